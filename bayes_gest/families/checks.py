"""Checks of what a user passes to a family."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_gest.errors import DataError, FormulaError, suggest
from bayes_gest.families.definition import Definition


def check_names(family: Definition, *names: str) -> None:
    """Refuse a parameter that the family lacks."""
    for name in names:
        if name not in family.roles:
            raise FormulaError(
                f"The {family.name} family has no parameter `{name}`. {suggest(name, family.roles)}"
            )


def check_trials(family: Definition, trials: Any) -> None:
    """Require trials exactly where the family has them."""
    if family.support.needs_trials and trials is None:
        raise FormulaError(f"The {family.name} family needs `trials`, the number of trials.")
    if trials is not None and not family.support.needs_trials:
        raise FormulaError(f"The {family.name} family takes no `trials`: leave them out.")


def checked_parameters(
    family: Definition, given: Mapping[str, Any]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the natural-scale parameters in order, and the trials (0 if there are none)."""
    check_trials(family, given.get("trials"))
    check_names(family, *(name for name in given if name != "trials"))
    arrays = []
    for name, role in family.roles.items():
        if name not in given:
            raise FormulaError(f"The {family.name} family needs a value for `{name}`.")
        array = _numbers(name, given[name])
        bad = ~((array > role.bounds[0]) & (array < role.bounds[1]))
        if bad.any():
            raise ValueError(
                f"`{name}` is {array[bad][0]:.15g}, but the {family.name} family needs it to be "
                f"{describe(role.bounds)}."
            )
        arrays.append(array)
    check_condition(family, arrays)
    trials = _numbers("trials", given["trials"] if family.support.needs_trials else 0.0)
    bad = ~(_is_count(trials) | np.isnan(trials))
    if bad.any():
        raise ValueError(
            f"`trials` is {exactly(trials[bad][0])}, but must be a count of 0 or more."
        )
    return arrays, trials


def check_condition(family: Definition, values: Sequence[Any]) -> None:
    """Refuse parameters, given in order, that cannot go together."""
    if family.condition is not None and not np.all(family.condition[1](*values)):
        raise FormulaError(f"The {family.name} family needs {family.condition[0]}.")


def check_response(
    family: Definition, y: Any, trials: Any, column: str, label: Callable[[int], str]
) -> None:
    """Raise `DataError` at the first row whose value or number of trials is impossible."""
    check_trials(family, trials)
    y = np.asarray(y, dtype=float)
    support = family.support
    trials = np.broadcast_to(np.asarray(0 if trials is None else trials, dtype=float), y.shape)
    bad_trials = ~_is_count(trials) & ~(np.isnan(y) & np.isnan(trials))
    bad = bad_trials | ~(support.contains(y, trials) | np.isnan(y))
    if not bad.any():
        return
    row = int(np.argmax(bad))
    if bad_trials[row]:
        raise DataError(
            f"`{column}` has {exactly(trials[row])} trials at {label(row)}, but the number of "
            "trials must be a whole number of 0 or more."
        )
    there = f", which is {trials[row]:.15g} there" if support.needs_trials else ""
    name = "Poisson" if family.name == "poisson" else family.name
    value = y[row]
    is_nearly_whole = np.isfinite(value) and (
        0 < abs(value - np.rint(value)) < 1e-9 * max(abs(value), 1)
    )
    if is_nearly_whole and support.discrete:
        advice = "That looks like rounding error: round the column."
    else:
        advice = "Correct it, mark it missing (NaN) or choose another family."
    raise DataError(
        f"`{column}` is {exactly(value)} at {label(row)}, but the {name} family needs "
        f"{support.wording}{there}. {advice}"
    )


def exactly(value: float) -> str:
    """Write a number with every digit that sets it apart from its neighbours."""
    return repr(float(value)).removesuffix(".0")


def describe(bounds: tuple[float, float]) -> str:
    """Put an open range into words."""
    lower, upper = bounds
    if np.isfinite(upper):
        return f"between {lower:g} and {upper:g}"
    return f"finite and above {lower:g}" if np.isfinite(lower) else "finite"


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must be numbers, not {given!r}.") from None


def _is_count(x: np.ndarray) -> np.ndarray:
    return (x >= 0) & (x == np.floor(x)) & np.isfinite(x)
