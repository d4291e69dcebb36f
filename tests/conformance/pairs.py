"""Find which pairs of features can be stated, and choose cases that cover them.

``python -m tests.conformance.pairs`` writes `plan.json` and the manual's table. It keeps the cases
that are there, so that a new feature adds cases and changes none.
"""

import json
from functools import cache
from itertools import combinations, product

import bayes_gest as bg
from tests.conformance import table
from tests.conformance.cases import CASES, PLAN, Case
from tests.conformance.features import BUILDERS, FAMILIES, FEATURES, of_kind, with_needs

_MOST_FEATURES = 10
_MOST_STATE_TERMS = 3


def all_pairs():
    """Every pair, but for two builders or two families."""
    return [
        pair
        for pair in combinations(FEATURES, 2)
        if len(of_kind(pair, "builder")) < 2 and len(of_kind(pair, "family")) < 2
    ]


def pairs_in(cases):
    return {pair for names in cases for pair in combinations(names, 2)}


@cache
def _rows(names):
    return Case(names).whole_rows(times=30)


@cache
def refusal(names):
    """Return the reason that a builder gives for refusing these features, or None."""
    imputed = [name for name in names if name == "imputed covariate"]
    rows = _rows((*of_kind(names, "family"), *of_kind(names, "data"), *imputed))
    try:
        Case(names).model(rows)
    except (bg.FormulaError, bg.DataError) as error:
        return str(error)
    return None


def completions(pair):
    """The smallest models with a pair, in each builder and family that it leaves open."""
    builders = of_kind(pair, "builder") or [feature.name for feature in BUILDERS]
    families = of_kind(pair, "family") or [feature.name for feature in FAMILIES]
    return [with_needs([*pair, *others]) for others in product(builders, families)]


def smallest_model(pair):
    return next((names for names in completions(pair) if refusal(names) is None), None)


def _grown(names, uncovered):
    """Add features, each time the one that covers the most new pairs."""
    while True:
        larger = [
            with_needs([*names, name])
            for name, feature in FEATURES.items()
            if name not in names and feature.kind not in ("builder", "family")
        ]
        gains = {option: len(pairs_in([option]) & uncovered) for option in larger}
        allowed = (
            option
            for option in sorted(gains, key=gains.get, reverse=True)
            if gains[option] > len(pairs_in([names]) & uncovered)
            and len(option) <= _MOST_FEATURES
            and len(of_kind(option, "state")) <= _MOST_STATE_TERMS
            and refusal(option) is None
        )
        if (best := next(allowed, None)) is None:
            return names
        names = best


def plan():
    smallest = {pair: smallest_model(pair) for pair in all_pairs()}
    cases = [case.features for case in CASES if refusal(case.features) is None]
    uncovered = {pair for pair, names in smallest.items() if names} - pairs_in(cases)
    # Pairs that need a builder or a family come first, and the others fill those cases.
    for pair in sorted(smallest, key=lambda pair: pair[0] in ("GEST", "normal")):
        if pair in uncovered:
            starts = [names for names in completions(pair) if refusal(names) is None]
            grown = [_grown(names, uncovered) for names in starts]
            cases.append(max(grown, key=lambda names: len(pairs_in([names]) & uncovered)))
            uncovered -= pairs_in(cases[-1:])
    return sorted(cases, key=lambda names: [list(FEATURES).index(name) for name in names])


if __name__ == "__main__":
    planned = plan()
    lines = ",\n".join(f"  {json.dumps(names)}" for names in planned)
    PLAN.write_text(f"[\n{lines}\n]\n")
    table.PAGE.write_text(table.current_page(pairs_in(planned)), encoding="utf-8")
