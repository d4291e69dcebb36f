"""The engine of formulas that have recursions among their terms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from bayes_gest.data import Table
from bayes_gest.engines.recursive import RecursionEngine
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.models import statement
from bayes_gest.models.statement import Responder
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.recursion import Recursion, RecursionContext
from bayes_gest.structure import States
from bayes_gest.terms.catalogue import make_all
from bayes_gest.terms.formula import Formula, TermCall
from bayes_gest.terms.keywords import TERMS
from bayes_gest.terms.predictor import Predictor


def recursion_calls(formulas: Mapping[str, Formula]) -> list[TermCall]:
    """Return the terms of some formulas that are recursions."""
    calls = (call for formula in formulas.values() for call in formula.calls)
    return [call for call in calls if issubclass(TERMS[call.name], Recursion)]


def recursion_engine(
    formulas: Mapping[str, Formula], table: Table, respond: Responder, options: Mapping[str, Any]
) -> RecursionEngine:
    """Make the engine, from the formula of each distribution parameter that has one."""
    _check_statement(formulas, table, options)
    family = respond.family
    responses = formulas["mu"].responses
    response = respond(table, responses[0].evaluate(table))
    stated = statement.stated(options["priors"])
    parts = {}
    recursions: list[Recursion] = []
    for name, formula in formulas.items():
        scale = statement.family_scale(response, name)
        context = partial(
            RecursionContext,
            table=table,
            responses=response.y[:, None],
            series={},
            scale=scale,
            family=family,
            predictor=name,
        )
        recursions += make_all(name, formula.calls, context)
        fixed = replace(formula, calls=())
        parts[name] = States(Predictor(name, fixed, table, responses, scale, stated=stated))
    items = [item for part in parts.values() for item in part.predictor.parameters]
    if clash := {item.name for item in items}.intersection(term.name for term in recursions):
        raise FormulaError(f"A term and a column are both `{clash.pop()}`: set `name=` on it.")
    items += [item for recursion in recursions for item in recursion.parameters()]
    for name in family.parameters:
        if name not in parts:
            items.append(statement.family_constant(response, name, parts["mu"].predictor))
    parameters = Parameters(items).with_priors(options["priors"])
    engine = RecursionEngine(parts, parameters, respond, recursions)
    check_reach(engine)
    return engine


def check_reach(engine: RecursionEngine) -> None:
    """Refuse a lag so long that it reads nothing but the start."""
    reach = engine.driver.reach
    longest = engine.timeline.age.max() + 1
    if engine.driver.recursions and reach >= longest:
        raise DataError(
            f"A lag of {reach} reaches past the {longest} times of "
            f"`{engine.observations.names[0]}`. Drop that lag."
        )


def _check_statement(
    formulas: Mapping[str, Formula], table: Table, options: Mapping[str, Any]
) -> None:
    calls = recursion_calls(formulas)
    first = calls[0].text
    latent = []
    for formula in formulas.values():
        latent += [call.text for call in formula.calls if call not in calls]
        latent += [effect.text for effect in formula.random]
    if latent:
        raise FormulaError(
            f"`{first}` cannot stand beside `{latent[0]}`. A recursion reads the predictors of "
            "earlier times, so each observation would depend on the whole path of what is latent, "
            "and that could not be integrated out one time after another. Keep one of the two."
        )
    if grouped := [call.text for call in calls if call.by]:
        raise FormulaError(
            f"`{grouped[0]}`: a recursion runs through each series of `group` by itself. Drop `by`."
        )
    if table.unit is not None:
        raise FormulaError(
            f'The lags of `{first}` count whole steps, so it has no spacing="continuous". Use '
            'spacing="rows", or a state term such as `ar(1)`, which is defined for any gap.'
        )
    if options.get("by_group"):
        raise FormulaError(
            f"With `{first}`, all series share their parameters, so drop `by_group`. A coefficient "
            "can differ by series as an interaction, as in C(g):x."
        )
