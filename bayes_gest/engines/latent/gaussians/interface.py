"""What Newton's method, importance sampling and the whitening ask of a solver.

There are N rows, and k predictors that have states. A site stands in for one row's likelihood, and
is Gaussian in that row's predictors. The states' prior times the sites is then Gaussian too.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.structure import Paths


def times(weight: Array, predictors: Array) -> Array:
    """Multiply each row's matrix (N, k, k) by its vector (N, k)."""
    return np.asarray(np.einsum("tij,tj->ti", weight, predictors))


def diagonal(weights: Array) -> Array:
    """Put each row's weights (N, k) on the diagonal of a matrix."""
    return weights[:, :, None] * np.eye(weights.shape[1])


class Quadratic(NamedTuple):
    """The log of each row's site: slope' d - d' weight d / 2, where d = predictors - centre."""

    centre: Array
    slope: Array
    weight: Array

    @classmethod
    def about_zero(cls, weight: Array, shift: Array) -> "Quadratic":
        """Return the sites whose slopes at 0 are ``shift``."""
        return cls(np.zeros(shift.shape), shift, weight)

    @property
    def shift(self) -> Array:
        """The slopes (N, k) at 0."""
        return self.slope + times(self.weight, self.centre)

    @property
    def own_weights(self) -> Array:
        """The diagonal (N, k) of the weights."""
        return np.asarray(np.einsum("tii->ti", self.weight))

    def slope_at(self, predictors: Array) -> Array:
        """Return the slopes (N, k) at other predictors."""
        return self.slope - times(self.weight, predictors - self.centre)

    def total_at(self, predictors: Array) -> float:
        """Return the sum of the sites' logs."""
        halfway = (self.centre + predictors) / 2
        return float((self.slope_at(halfway) * (predictors - self.centre)).sum())

    def concave(self) -> "Quadratic":
        """Return sites with the same slopes, and positive diagonal weights for an ascent step."""
        weights = self.own_weights
        raised = np.maximum(-weights, 0.25 * self.slope**2)
        return self._replace(weight=diagonal(np.where(weights > 0, weights, raised)))


class StatePrior(ABC):
    """The states' prior at one value of the parameters, as a linear map from independent shocks."""

    means: Array
    """The predictors (N, k) when every shock is 0."""
    precision: Array
    """1 for each standard normal shock, and 0 for each flat one."""
    tolerance: float
    """The change in a predictor, as a share of its size, that is within the solver's rounding."""

    @abstractmethod
    def given(self, sites: Quadratic) -> "Gaussian":
        """Multiply the prior by some sites, whose weights may be negative."""

    def log_density(self, shocks: Array) -> float:
        """Return the log density of some shocks, less that of zeros."""
        return -0.5 * float(self.precision @ shocks**2)


class Gaussian(ABC):
    """A prior times some sites. ``predictors`` (N, k) and ``shocks`` are its mean."""

    prior: StatePrior
    sites: Quadratic
    predictors: Array
    shocks: Array
    is_proper: bool
    """Whether it is a distribution. If it is not, nothing else means anything."""

    @property
    @abstractmethod
    def log_width(self) -> float:
        """The log of its integral, less `StatePrior.log_density` and the sites' at the mean.

        A flat start has a density of 1 in the diffuse states.
        """

    @property
    def log_integral(self) -> float:
        """The log of its integral: the log-likelihood, if the sites were the data's."""
        at_mean = self.prior.log_density(self.shocks) + self.sites.total_at(self.predictors)
        return self.log_width + at_mean

    @property
    def pull(self) -> Array:
        """The sites' slopes (N, k) at the mean, which the prior balances."""
        return self.sites.slope_at(self.predictors)

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The predictors' variances, (N, k)."""

    @property
    @abstractmethod
    def normals_per_draw(self) -> int:
        """The number of standard normals that one deviation takes."""

    @abstractmethod
    def deviations(self, normals: Array) -> Array:
        """Map C columns of standard normals to draws of the predictors less the mean, (k, N, C)."""

    @abstractmethod
    def smoother_trace(self) -> float:
        """Return the trace of the matrix that smooths the working responses, sum_t tr(V W)."""

    @abstractmethod
    def smoothed(self) -> tuple[Paths, Paths]:
        """Return the mean path of each term and of each of the k predictors, and their errors."""

    @abstractmethod
    def start_squares(self) -> Array:
        """Return the mean squares of mu's diffuse states, as the wide start's standard normals."""
