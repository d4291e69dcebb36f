"""Up to format 5, a term with ``start="zero"`` counted as holding the starts of later terms."""

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from bayes_gest.data import Table
from bayes_gest.engines.latent.layers.starts import choose_starts
from bayes_gest.errors import DataError
from bayes_gest.models.assembly import terms_by_grouping
from bayes_gest.results.storage import Saved
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula, TermCall
from bayes_gest.terms.term import Scale
from bayes_gest.workflows.migrations.starts import write_starts


def with_starts_held_by_zero(saved: Saved) -> Saved:
    """Write ``start=`` into each term whose default start rested on such a term."""
    if saved.table.is_series:
        return saved
    specification = copy.deepcopy(saved.specification)
    write_starts(specification, saved.table.head(saved.reference_rows), _changed_starts)
    return saved._replace(specification=specification)


def _is_zero(call: TermCall) -> bool:
    return call.kwargs.get("start") == "zero"


def _changed_starts(
    name: str,
    formula: Formula,
    table: Table,
    responses: Sequence[Expression],
    stated: Collection[str],
) -> dict[str, str]:
    """Return the ``start`` that each term had, by its text, where the default is another."""
    if not any(map(_is_zero, formula.calls)):
        return {}
    placeholder_scale = Scale(np.zeros(1), np.ones(1), np.ones(1))
    y = responses[0].evaluate(table)[:, None]
    terms = terms_by_grouping(name, formula, table, y, placeholder_scale)
    # A random start holds what a start at 0 did.
    holding = tuple(
        replace(call, kwargs={**call.kwargs, "start": "random"}) if _is_zero(call) else call
        for call in formula.calls
    )
    old = choose_starts(name, terms, replace(formula, calls=holding), table, responses, stated)
    new = choose_starts(name, terms, formula, table, responses, stated)
    unstated = {call.text for call in formula.calls if "start" not in call.kwargs}
    changed = {}
    for term, starts in old.items():
        text = term.context.text
        kinds = [start.kind for start in starts]
        if text not in unstated or kinds == [start.kind for start in new[term]]:
            continue
        if len(set(kinds)) > 1:
            raise DataError(
                f"In this file a part of `{text}` starts about that of a term which starts at 0, "
                "and no formula can state that. Fit the model again."
            )
        changed[text] = kinds[0]
    return changed
