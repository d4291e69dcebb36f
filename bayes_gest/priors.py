"""A prior: a PyMC distribution by name, with its arguments."""

import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform

from bayes_gest.arrays import INTERPRETED, Array, Hold, Rng, Tensor, evaluate, keep
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.settings import own_settings

_DISTRIBUTIONS: dict[str, Any] = {
    name: getattr(pm, name)
    for name in [*pm.distributions.continuous.__all__, "LKJCorr"]
    if name not in {"Interpolated", "PolyaGamma"}
}
_PLAIN_SUPPORTS = {"Normal": -np.inf, "HalfNormal": 0.0, "HalfStudentT": 0.0}


class Prior:
    """A PyMC distribution by name, to use as the prior of a parameter.

    A prior that is wider than its parameter's range is truncated to that range.

    Parameters
    ----------
    distribution : str
        The name of a continuous PyMC distribution, such as ``"HalfNormal"``.
    **arguments
        Its arguments as PyMC names them: numbers, or one number for each element of a
        parameter that has several.

    Examples
    --------
    >>> Prior("HalfNormal", sigma=0.1)
    Prior("HalfNormal", sigma=0.1)
    """

    __slots__ = ("_arguments", "_distribution")
    is_tied: ClassVar[bool] = False
    """Whether it is one parameter's part of a joint default prior."""

    def __init__(self, distribution: str, **arguments: Any) -> None:
        if not isinstance(distribution, str) or distribution not in _DISTRIBUTIONS:
            raise FormulaError(
                f"`{distribution}` is not the name of a continuous PyMC distribution. "
                + suggest(distribution, _DISTRIBUTIONS)
            )
        signature = inspect.signature(_DISTRIBUTIONS[distribution].dist).parameters.values()
        known = [item.name for item in signature if "VAR" not in item.kind.name]
        self._distribution = distribution
        self._arguments: dict[str, Any] = {}
        for name, value in arguments.items():
            if name not in known:
                raise FormulaError(
                    f"The {distribution} prior has no argument `{name}`. {suggest(name, known)}"
                )
            numbers = as_numbers(value)
            if np.isnan(numbers).any():
                raise FormulaError(
                    f"`{name}` of the {distribution} prior must be numbers, not {value!r}."
                )
            self._arguments[name] = numbers.tolist()

    @property
    def distribution(self) -> str:
        """The name of the PyMC distribution."""
        return self._distribution

    @property
    def arguments(self) -> Mapping[str, Any]:
        """Its arguments, as floats or lists of floats."""
        return MappingProxyType(self._arguments)

    @property
    def _plain_support(self) -> tuple[float, float] | None:
        """The support, if the arguments give it and are plainly valid, with no need of a graph."""
        match self._distribution, self._arguments, len(self._arguments):
            case "HalfNormal", {"sigma": float(sigma)}, 1 if sigma > 0:
                return 0.0, np.inf
            case "Uniform", {"lower": float(lower), "upper": float(upper)}, 2 if lower < upper:
                return lower, upper
        return None

    @own_settings()
    def dist(self, hold: Hold = keep, **extra: Any) -> Tensor:
        """Return the unnamed PyMC variable, its arguments passed through ``hold``."""
        arguments = {name: hold("", np.asarray(value)) for name, value in self._arguments.items()}
        return _DISTRIBUTIONS[self._distribution].dist(**arguments, **extra)

    @own_settings()
    def draw(self, shape: tuple[int, ...], rng: Rng) -> Array:
        """Draw an array of the given shape."""
        if self._distribution in {"Flat", "HalfFlat"}:
            raise FormulaError(f"{self} is improper, so it cannot be drawn from. Pass `params`.")
        seed = int(rng.integers(2**62))
        return np.asarray(pm.draw(self.dist(shape=shape), random_seed=seed, mode=INTERPRETED))

    def support(self) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest value that the prior allows."""
        if self._distribution in _PLAIN_SUPPORTS:  # a graph would take milliseconds to say so
            return _PLAIN_SUPPORTS[self._distribution], np.inf
        if self._plain_support:
            return self._plain_support
        variable = self.dist()
        transform = _default_transform(variable.owner.op, variable)
        if transform is None:
            return -np.inf, np.inf
        if hasattr(transform, "args_fn"):
            lower, upper = transform.args_fn(*variable.owner.inputs)
        else:
            lower, upper = (transform.backward(np.float64(end)) for end in (-np.inf, np.inf))
        return (
            -np.inf if lower is None else evaluate(lower),
            np.inf if upper is None else evaluate(upper),
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Prior)
            and self._distribution == other._distribution
            and self._arguments == other._arguments
        )

    def __hash__(self) -> int:
        return hash((self._distribution, tuple(sorted(self._arguments))))

    def __repr__(self) -> str:
        arguments = [f"{name}={format_numbers(value)}" for name, value in self._arguments.items()]
        return "Prior(" + ", ".join([f'"{self._distribution}"', *arguments]) + ")"


def as_numbers(value: Any) -> Array:
    """Return a user's value as floats, or NaN if it is text, ragged or otherwise not numbers."""
    try:
        numbers = np.asarray(value)
    except ValueError:
        return np.array(np.nan)
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else np.array(np.nan)


def format_numbers(value: Any) -> str:
    """Write a number, or nested lists of them, to four significant digits."""
    if np.ndim(value):
        return "[" + ", ".join(format_numbers(item) for item in value) + "]"
    return f"{value:.4g}"
