"""The keywords that give data their shape in any builder: series, replicates, limits, weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_gest.arguments import flag
from bayes_gest.data import Layout
from bayes_gest.data.censoring import Censoring
from bayes_gest.errors import FormulaError
from bayes_gest.families import Family
from bayes_gest.models import statement
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula
from bayes_gest.terms.limits import value_at


def read_shape(
    formulas: Sequence[Formula], options: Mapping[str, Any], family: Family
) -> dict[str, Any]:
    """Check those of a builder's ``options``, and return them as keywords of `Model._state`."""
    weights = options.get("weights")
    if not (weights is None or isinstance(weights, str)):
        raise FormulaError("`weights` must be the name of a column.")
    if len(formulas[0].responses) > 1:
        _check_several_responses(options)
        return {"layout": read_layout(formulas, options)}
    return {
        "layout": read_layout(formulas, options),
        "censoring": read_censoring(options, family, formulas[0].responses[0]),
        "weights": weights,
        "is_binary": _is_binary(formulas[0].responses[0], options, family),
    }


def _is_binary(response: Expression, options: Mapping[str, Any], family: Family) -> bool:
    has_one_trial = family.name == "binomial" and options.get("trials") in (None, 1)
    return has_one_trial and response.operation == "column"


def _check_several_responses(options: Mapping[str, Any]) -> None:
    """Refuse limits and weights for a row of correlated responses."""
    way_out = "Stack the responses in a long frame and pass `group=`, or fit each in turn."
    for name in ("censor_below", "censor_above"):
        if options.get(name) is not None:
            raise FormulaError(
                f"`{name}` is for one response. Several have correlated noise, so a row with two "
                f"censored values is a multivariate normal tail, with no closed form. {way_out}"
            )
    if options.get("weights") is not None:
        raise FormulaError(
            "`weights` is for one response. Several have correlated noise, so a row's density is "
            f"no product with a factor for each value to be weighted. {way_out}"
        )


def read_names(value: Any, option: str) -> tuple[str, ...]:
    """Read an option that takes a name, a list of names or None."""
    if value is None:
        return ()
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise FormulaError(f"`{option}` takes a name or a list of names, not {value!r}.")
    return tuple(dict.fromkeys(names))


def read_layout(formulas: Sequence[Formula], options: Mapping[str, Any]) -> Layout | None:
    """Check the options for panels. Returns None if the data are one series of whole steps."""
    keys = read_names(options.get("group"), "group")
    replicates = flag(options.get("replicates", False), "replicates", FormulaError)
    is_continuous = options["spacing"] == "continuous"
    unit = options.get("unit")
    if unit is not None and not is_continuous:
        raise FormulaError('`unit` is the step of spacing="continuous". Pass that too, or drop it.')
    if read_names(options.get("by_group"), "by_group") and not keys:
        raise FormulaError("`by_group` needs several series: name their column with group=.")
    if not (keys or replicates or is_continuous or any(formula.groupings for formula in formulas)):
        return None
    statement.one_response(formulas[0], "A model with groups, replicates or continuous time")
    _check_lags(formulas, has_one_row_a_step=not (replicates or is_continuous))
    return Layout(keys, replicates, unit)


def _check_lags(formulas: Sequence[Formula], *, has_one_row_a_step: bool) -> None:
    """Refuse what a panel's formulas cannot read."""
    modelled = set(formulas[0].responses[0].columns)
    expressions = [expression for formula in formulas for expression in formula.expressions]
    if any(modelled.intersection(expression.columns) for expression in expressions):
        raise FormulaError(
            "With groups, replicates or continuous time, a formula cannot read the response. For "
            "dependence on a series' own past, use ar(1, by=g)."
        )
    lagged = [
        node
        for expression in (*expressions, *formulas[0].responses)
        for node in expression.walk()
        if node.operation == "lag"
    ]
    if lagged and (not has_one_row_a_step or modelled.intersection(lagged[-1].columns)):
        raise FormulaError(
            f"`{lagged[-1].text}` needs one row a step, and in a panel cannot be of the response. "
            "Make the lag a column of the data."
        )


def read_censoring(options: Mapping[str, Any], family: Family, response: Expression) -> Censoring:
    """Combine the limits with the column's values at which the family ends in a point mass."""
    ends = (_mass_at_end(family, response, -1), _mass_at_end(family, response, 1))
    has_zeros_apart = family.name.startswith(("zero_inflated", "zero_adjusted"))
    models_ends = bool(family.support.atoms) or has_zeros_apart
    return Censoring(options.get("censor_below"), options.get("censor_above"), ends, models_ends)


def _mass_at_end(family: Family, response: Expression, side: int) -> float | None:
    """Return the column's 0 or 1, if the response reaches a point mass there from inside."""
    support = family.support
    end = support.lower if side < 0 else support.upper
    if not (end in support.atoms or (family.discrete and side < 0)):
        return None
    for value in (0.0, 1.0):
        inside = value_at(response, value - side / 2)
        if value_at(response, value) == end and side * inside < side * end:
            return value
    return None
