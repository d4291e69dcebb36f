"""The distribution of a response whose ``mu`` is gamma, in the form that forecasts summarise."""

from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.gamma_beta.conjugates import Conjugate
from bayes_gest.processes.recursions.gamma_level import Level


class Compound:
    """Its parameters are the family's, and the ``log_shape`` and ``log_rate`` of ``mu``."""

    def __init__(self, family: Conjugate) -> None:
        self.family = family
        self.discrete = family.discrete

    def mean(self, **parameters: Any) -> Array:
        """Return the mean, which is not finite if it does not exist."""
        return self._moments(parameters)[0]

    def variance(self, **parameters: Any) -> Array:
        """Return the variance, which is infinite if it does not exist."""
        return self._moments(parameters)[1]

    @np.errstate(all="ignore")
    def cdf(self, y: Any, **parameters: Any) -> Array:
        """Return P(Y <= y), at any real y."""
        y = np.floor(y) if self.discrete else y
        cdf = self.family.cdf(y, _level(parameters), parameters)
        if self.family.signed or self.discrete:
            return np.where(np.isnan(cdf), 0.5, cdf)  # a square has no density at its centre
        edge = parameters[self.family.edge] if self.family.edge else 0.0
        return np.where(y > edge, cdf, 0.0)

    def cdf_below(self, y: Any, **parameters: Any) -> Array:
        """Return P(Y < y)."""
        return self.cdf(np.ceil(y) - 1 if self.discrete else y, **parameters)

    @np.errstate(all="ignore")
    def _moments(self, parameters: dict[str, Any]) -> tuple[Array, Array]:
        return self.family.moments(_level(parameters), parameters)


def _level(parameters: dict[str, Any]) -> Level:
    return Level(parameters["log_shape"], parameters["log_rate"])


class GivenMu:
    """The family itself, whose parameters include ``mu``: the limit of a gamma with no spread."""

    def __init__(self, family: Conjugate) -> None:
        self.family = family
        self.discrete = family.discrete
        self._compound = Compound(family)

    @np.errstate(all="ignore")
    def random(self, size: tuple[int, ...], rng: Rng, **parameters: Any) -> Array:
        """Draw responses."""
        return self.family.draw(np.broadcast_to(np.log(parameters["mu"]), size), parameters, rng)

    @np.errstate(all="ignore")
    def mean(self, **parameters: Any) -> Array:
        """Return the mean, or the median if there may be no mean."""
        return self.family.centre(parameters["mu"], parameters)

    def variance(self, **parameters: Any) -> Array:
        """Return the variance, which is infinite if it may not exist."""
        return self._compound.variance(**_sharp(parameters))

    def cdf(self, y: Any, **parameters: Any) -> Array:
        """Return P(Y <= y)."""
        return self._compound.cdf(y, **_sharp(parameters))

    def cdf_below(self, y: Any, **parameters: Any) -> Array:
        """Return P(Y < y)."""
        return self._compound.cdf_below(y, **_sharp(parameters))


def _sharp(parameters: dict[str, Any]) -> dict[str, Any]:
    """Add a gamma distribution of ``mu`` whose relative variance is 1e-9."""
    log_shape = np.full(np.shape(parameters["mu"]), np.log(1e9))
    return parameters | {"log_shape": log_shape, "log_rate": log_shape - np.log(parameters["mu"])}
