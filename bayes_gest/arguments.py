"""Checks on what users pass in. ``error`` makes the exception from its message."""

from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_gest.errors import suggest

type Seed = int | np.random.Generator | None
type Error = Callable[[str], Exception]


def is_whole(value: Any) -> bool:
    """Tell whether a value is an integer, and not True or False."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def whole_number(
    value: Any, name: str, least: int = 1, most: float = np.inf, error: Error = ValueError
) -> int:
    """Check that an argument is an integer from ``least`` to ``most``, and return it."""
    if not (is_whole(value) and least <= value <= most):
        bounds = f"from {least} to {most:,}" if most < np.inf else f"of {least} or more"
        raise error(f"`{name}` must be a whole number {bounds}, not {value!r}.")
    return int(value)


def positive(value: Any, name: str, error: Error = ValueError) -> float:
    """Check that an argument is a finite number above 0, and return it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise error(f"`{name}` must be a number above 0, and {value!r} is no positive number.")
    return float(value)


def flag(value: Any, name: str, error: Error = ValueError) -> bool:
    """Check that an argument is True or False, and return it."""
    if not isinstance(value, bool | np.bool_):
        raise error(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def choice(value: Any, name: str, known: Collection[str], error: Error = ValueError) -> str:
    """Check that an argument is one of the ``known`` names, and return it."""
    if not isinstance(value, str) or value not in known:
        raise error(f"`{name}` cannot be {value!r}. {suggest(value, known)}")
    return value


def generator(random_seed: Seed) -> np.random.Generator:
    """Turn the user's seed into a generator."""
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"`random_seed` must be a whole number of 0 or more, or a NumPy generator, not "
            f"{random_seed!r}."
        ) from None
