"""Link functions, which carry a parameter from its natural range to its predictor's scale."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayes_gest.arrays import is_symbolic
from bayes_gest.errors import FormulaError, suggest
from bayes_gest.families import algebra as xp
from bayes_gest.families.algebra import Function, Number
from bayes_gest.families.special import log_ndtr, log_one_less_exp, log_softplus
from bayes_gest.families.values import Logged, Offset, Plain, Probability, Value, from_logit


@dataclass(frozen=True)
class Link:
    """A monotone map from a parameter to its predictor, on NumPy arrays or PyTensor variables."""

    name: str
    range: tuple[float, float] = field(repr=False)
    """The open interval of parameter values that the link can reach."""
    _forward: Function = field(repr=False, compare=False)
    parameter: Callable[[Number], Value] = field(repr=False, compare=False)
    """The inverse link, as the densities take it."""
    slope: Callable[[float], float] | None = field(default=None, repr=False, compare=False)
    """The derivative of a link whose predictor has the parameter's units; otherwise None."""

    def forward(self, value: Number) -> Number:
        """Return the predictor at which the parameter has this value."""
        if is_symbolic(value):
            return self._forward(xp.as_tensor(value))
        with np.errstate(all="ignore"):
            return self._forward(np.asarray(value, dtype=float))[()]

    def inverse(self, predictor: Number) -> Number:
        """Return the parameter at this predictor; an array never rounds onto an end of `range`."""
        if is_symbolic(predictor):
            return self.parameter(xp.as_tensor(predictor)).value
        lower, upper = self.range
        with np.errstate(all="ignore"):
            value = self.parameter(np.asarray(predictor, dtype=float)).value
            if np.isinf(lower):
                return value[()]
            return np.clip(
                value, np.nextafter(lower, upper) + 1e-300, min(np.nextafter(upper, lower), 1e300)
            )

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return get_link, (self.name,)


def _probit(p: Number) -> Number:
    return -np.sqrt(2) * pt.erfcinv(2 * p) if is_symbolic(p) else special.ndtri(p)


def _from_cloglog(predictor: Number) -> Value:
    return Probability(log_one_less_exp(predictor), -xp.exp(predictor))


def _from_softplus(predictor: Number) -> Value:
    return Logged(log_softplus(predictor))


def _shifted_log(bound: int) -> Link:
    return Link(
        f"logshiftto{bound}",
        (float(bound), np.inf),
        lambda value: xp.log(value - bound),
        lambda predictor: Offset(bound, Logged(predictor)),
    )


REAL = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
UNIT = (0.0, 1.0)

LINKS = {
    link.name: link
    for link in (
        Link("identity", REAL, lambda value: value, Plain, lambda _: 1.0),
        Link("log", POSITIVE, xp.log, Logged),
        Link("logit", UNIT, lambda p: xp.log(p) - xp.log1p(-p), from_logit),
        Link("probit", UNIT, _probit, lambda x: Probability(log_ndtr(x), log_ndtr(-x))),
        Link("cloglog", UNIT, lambda p: xp.log(-xp.log1p(-p)), _from_cloglog),
        _shifted_log(1),
        _shifted_log(2),
        Link("sqrt", POSITIVE, xp.sqrt, lambda x: Plain(xp.square(x)), lambda v: 0.5 / v**0.5),
        Link("inverse", REAL, lambda value: 1 / value, lambda x: Plain(1 / x), lambda v: v**-2),
        Link(
            "softplus",
            POSITIVE,
            lambda value: value + xp.log1mexp(-value),
            _from_softplus,
            lambda value: -1 / np.expm1(-value),
        ),
    )
}


def get_link(name: str | Link) -> Link:
    """Return the link of this name, in any letter case."""
    if isinstance(name, Link):
        return name
    if not isinstance(name, str) or name.lower() not in LINKS:
        raise FormulaError(f"There is no link `{name}`. {suggest(name, LINKS)}")
    return LINKS[name.lower()]
