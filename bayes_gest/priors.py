"""A prior: a PyMC distribution by name, with its arguments."""

import inspect
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pymc as pm

from bayes_gest.errors import FormulaError, suggest


def _distributions() -> dict[str, Any]:
    found = {name: getattr(pm.distributions, name) for name in pm.distributions.__all__}
    return {
        name: value
        for name, value in found.items()
        if name in pm.distributions.continuous.__all__
        or name in {"LKJCorr", "Wishart", "Dirichlet"}
    }


_DISTRIBUTIONS = _distributions()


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
            numbers = np.asarray(value)
            if numbers.dtype.kind not in "iuf" or np.isnan(numbers).any():
                raise FormulaError(
                    f"`{name}` of the {distribution} prior must be numbers, not {value!r}."
                )
            self._arguments[name] = numbers.astype(float).tolist()

    @property
    def distribution(self) -> str:
        """The name of the PyMC distribution."""
        return self._distribution

    @property
    def arguments(self) -> Mapping[str, Any]:
        """Its arguments, as floats or lists of floats."""
        return MappingProxyType(self._arguments)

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


def format_numbers(value: Any) -> str:
    """Write a number, or nested lists of them, to four significant digits."""
    if np.ndim(value):
        return "[" + ", ".join(format_numbers(item) for item in value) + "]"
    return f"{value:.4g}"
