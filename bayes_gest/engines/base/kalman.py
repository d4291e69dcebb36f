"""What is common to models that are linear and Gaussian given their parameters."""

from abc import abstractmethod

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, each_draw, keep
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import Filtered, LinearSystem
from bayes_gest.kernels.kalman.interventions import intervention_statistics
from bayes_gest.ops.kalman import checked_filter, filter_density, scalar_density
from bayes_gest.statespace.engine import OneStep
from bayes_gest.statespace.observations import Paths


class KalmanEngine(MarginalEngine):
    """The Kalman filter and smoother give its likelihood, residuals and smoothed states."""

    @abstractmethod
    def problem(self, values: Values, y: Tensor, hold: Hold = keep) -> tuple[Tensor, LinearSystem]:
        """Return y less its fixed effects, and the system that is left."""

    @abstractmethod
    def _paths(self, values: Values, states: Array) -> Paths:
        """Name the paths (n, p) of one draw of the states."""

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        problem = self.problem(values, y, hold)
        if self.mu.p == self.mu.size == 1:
            return scalar_density(*problem)
        return filter_density(*problem, self.mu.free)

    def _filter(self, values: Values) -> Filtered:
        return gaussian.run_filter(*self.problem(values, self.observations.values))

    def one_step(self, draws: Draws) -> OneStep:
        both = each_draw(lambda values: np.array(self._filter(values)[1:3]), self.prepared(draws))
        innovation, variance = both[:, 0], both[:, 1]
        cdf = ndtr(innovation / np.sqrt(variance))
        return OneStep(self.observations.values - innovation, variance, cdf, cdf)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        y, system = self.problem(values, self.observations.values)
        means = self._paths(values, gaussian.smooth_means(system, checked_filter(y, system)))
        cov = gaussian.smooth_covariances(y, system)[:, : self.mu.size, : self.mu.size]
        errors = self.mu.errors(cov)
        return self.observations.as_paths(means), self.observations.as_paths(errors)

    def interventions(self, draws: Draws) -> tuple[Array, Array]:
        y, draws = self.observations.values, self.prepared(draws)
        both = each_draw(lambda values: intervention_statistics(*self.problem(values, y)), draws)
        return both[:, 0], both[:, 1]
