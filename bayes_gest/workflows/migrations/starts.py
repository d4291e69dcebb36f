"""How a path by group started up to format 4: wholly at 0, or wholly diffuse."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial

import numpy as np

from bayes_gest.data import Table
from bayes_gest.engines.latent.layers.starts import choose_starts, refines
from bayes_gest.models.assembly import By, terms_by_grouping
from bayes_gest.models.statement import read_formula
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.term import Scale, Term
from bayes_gest.workflows.migrations.formulas import (
    Specification,
    rewrite_calls,
    rewrite_formulas,
    with_argument,
)

type ChangedStarts = Callable[
    [str, Formula, Table, Sequence[Expression], Collection[str]], dict[str, str]
]
"""Gives the ``start`` that each term of a predictor had, by its text, if the default is another."""


def keep_old_starts(specification: Specification, table: Table) -> None:
    """Write ``start=`` into each term whose default start has changed."""
    write_starts(specification, table, _changed_starts)


def write_starts(specification: Specification, table: Table, changed: ChangedStarts) -> None:
    """Write into each formula the starts that ``changed`` finds for it."""
    stated = list(specification["resolved_priors"])
    responses = read_formula(specification["formula"], pools=True).responses

    def rewrite(name: str, text: str) -> str:
        formula = read_formula(text, response=name == "mu", pools=True)
        starts = changed(name, formula, table, responses, stated)
        for function in {call.name for call in formula.calls if call.text in starts}:
            text = rewrite_calls(text, function, partial(_with_start, starts=starts))
        return text

    rewrite_formulas(specification, rewrite)


def _with_start(text: str, starts: Mapping[str, str]) -> str:
    (call,) = read_formula(text, response=False, pools=True).calls
    if call.text not in starts:
        return text
    return with_argument(call.text, f"start={starts[call.text]!r}")


def _changed_starts(
    name: str,
    formula: Formula,
    table: Table,
    responses: Sequence[Expression],
    stated: Collection[str],
) -> dict[str, str]:
    """Return the ``start`` that each term had, by its text, where the default is another."""
    placeholder_scale = Scale(np.zeros(1), np.ones(1), np.ones(1))
    y = responses[0].evaluate(table)[:, None]
    terms = terms_by_grouping(name, formula, table, y, placeholder_scale)
    starts = choose_starts(name, terms, formula, table, responses, stated)
    changed = {}
    for by in terms:
        for term in (term for term in terms[by] if term in starts):
            kind = "zero" if _started_at_zero(term, by, terms, formula, table) else "diffuse"
            if any(start.kind != kind for start in starts[term]):
                changed[term.context.text] = kind
    return changed


def _started_at_zero(
    term: Term, by: By, terms: Mapping[By, Sequence[Term]], formula: Formula, table: Table
) -> bool:
    """Tell whether a term started at 0 in format 4.

    It did if a coarser term or random effect had a level too, or the same covariate or period.
    """
    levels = table.levels(by)

    def rank(key: By) -> tuple[int, int, int]:
        return len(table.levels(key).labels), len(key), list(terms).index(key)

    wider = [key for key in terms if rank(key) < rank(by) and refines(levels, table.levels(key))]
    coarser = [other for key in wider for other in terms[key]]
    random = [x.effects for x in formula.random if refines(levels, table.levels(x.by))]
    if term.has_level:
        return any(x.has_level for x in coarser) or any(x.intercept is not False for x in random)
    if hasattr(term, "x"):
        effects = [effect for part in (formula, *random) for effect in part.effects]
        return (term.x,) in effects or any(getattr(x, "x", None) == term.x for x in coarser)
    period = getattr(term, "period", 0)
    return any(getattr(x, "period", None) == period and x.diffuse for x in coarser)
