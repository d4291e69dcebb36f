"""The distribution of each future response, given all else that was drawn on its path.

A forecast is the mixture of these over the paths. Its moments and quantiles are far more exact
than those of the drawn responses, and they show when a moment does not exist.
"""

import re
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Values
from bayes_gest.families import Family

NUMERICAL_COST = 1000
"""The cost of a distribution whose cdf or moments take a quadrature or a long sum."""

_NUMERICAL = re.compile(
    "box_cox|sinh_arcsinh|logit_normal|skew_t_[12]|skew_power_exponential(_[12])?$|generalized_"
    "(beta_1|inverse_gaussian|poisson)|double_|sichel|poisson_inverse_gaussian|beta_binomial|"
    "beta_negative_binomial|waring|yule|borel_tanner|logarithmic|discrete_burr"
)


class ResponseFamily(Protocol):
    """The part of a `Family` that summarises a forecast. The parameters broadcast."""

    @property
    def discrete(self) -> bool:
        """Whether the response takes whole numbers only."""

    def mean(self, **parameters: Any) -> Any:
        """Return the mean: infinite if one tail is too heavy to have one, NaN if both are."""

    def variance(self, **parameters: Any) -> Any:
        """Return the variance: infinite if a tail is too heavy to have one."""

    def cdf(self, y: Any, **parameters: Any) -> Any:
        """Return P(Y <= y)."""

    def cdf_below(self, y: Any, **parameters: Any) -> Any:
        """Return P(Y < y)."""


class UncheckedNormal:
    """The normal distribution, with no checks. Its standard deviation may be 0."""

    discrete = False

    def mean(self, **parameters: Any) -> Any:
        """Return ``mu``."""
        return parameters["mu"]

    def variance(self, **parameters: Any) -> Any:
        """Return the square of ``sigma``."""
        return parameters["sigma"] ** 2

    def cdf(self, y: Any, **parameters: Any) -> Any:
        """Return P(Y <= y)."""
        return self._probability(y, parameters, at_point_mass=1.0)

    def cdf_below(self, y: Any, **parameters: Any) -> Any:
        """Return P(Y < y)."""
        return self._probability(y, parameters, at_point_mass=0.0)

    @np.errstate(all="ignore")
    def _probability(self, y: Any, parameters: Values, at_point_mass: float) -> Array:
        probability = ndtr((y - parameters["mu"]) / parameters["sigma"])
        return np.where(np.isnan(probability), at_point_mass, probability)


class Emission(NamedTuple):
    """A distribution, and its parameters: each broadcasts to the responses' (S, rows, p)."""

    distribution: ResponseFamily
    parameters: Values

    @classmethod
    def normal(cls, mean: Array, sd: Array) -> "Emission":
        """Make a normal one."""
        return cls(UncheckedNormal(), {"mu": mean, "sigma": sd})

    @classmethod
    def of_family(cls, family: Family, parameters: Values) -> "Emission":
        """Make one of a single series, from parameters that broadcast to (S, rows)."""
        columns = {name: np.asarray(value, float)[..., None] for name, value in parameters.items()}
        if family.name == "normal":
            return cls.normal(columns["mu"], columns["sigma"])
        for name in family.parameters:
            # A link can round a parameter onto the end of its open range.
            lower, upper = family.bounds(name)
            inside = np.nextafter([lower, upper], [upper, lower])
            columns[name] = np.clip(columns[name], *inside)
        return cls(family, columns)


class NormalForecast(NamedTuple):
    """Each draw's ``mean`` (S, rows, p) and ``cov`` (S, rows, p, p) of the responses at a time.

    ``total_variance`` (S, p) is that of each series' sum over the rows.
    """

    mean: Array
    cov: Array
    total_variance: Array

    @property
    def sd(self) -> Array:
        """The standard deviations, (S, rows, p)."""
        return np.sqrt(np.maximum(np.diagonal(self.cov, axis1=-2, axis2=-1), 0.0))

    def log_density(self, y: Array) -> Array:
        """Return the log density (S, rows) of what is observed in each row of y (rows, p)."""
        density = np.zeros(self.mean.shape[:2])
        for row, values in enumerate(y):
            seen = np.flatnonzero(~np.isnan(values))
            error = (values - self.mean[:, row])[:, seen]
            cov = self.cov[:, row][:, seen][:, :, seen]
            squares = (error * np.linalg.solve(cov, error[..., None])[..., 0]).sum(axis=1)
            density[:, row] = -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + squares)
        return density


def evaluation_cost(distribution: ResponseFamily) -> int:
    """Return roughly how many normal cdfs take as long as one value of this distribution's."""
    if isinstance(distribution, UncheckedNormal):
        return 1
    if isinstance(distribution, Family) and (
        distribution.custom or _NUMERICAL.search(distribution.name)
    ):
        return NUMERICAL_COST
    return 10
