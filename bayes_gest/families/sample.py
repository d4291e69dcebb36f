"""Crude summaries of a response, from which starting values and default priors are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_gest.families.special import box_cox
from bayes_gest.families.support import Support


@dataclass(frozen=True)
class ResponseValues:
    """The observed values. Every summary is finite, even of one value, equal values or none."""

    y: np.ndarray
    trials: np.ndarray
    given: Mapping[str, float] = field(default_factory=dict)
    """The values that the user gave to parameters which are not estimated."""

    @classmethod
    def observed(cls, y: Any, trials: Any, support: Support) -> "ResponseValues":
        """Keep the values that are present and in the support."""
        y, trials = np.broadcast_arrays(
            np.asarray(y, dtype=float), np.asarray(1.0 if trials is None else trials, dtype=float)
        )
        kept = support.contains(y, trials)
        return cls(y[kept], trials[kept])

    def without(self, *values: float) -> "ResponseValues":
        """Leave out the point masses."""
        kept = ~np.isin(self.y, values)
        return ResponseValues(self.y[kept], self.trials[kept])

    @cached_property
    def logs(self) -> "ResponseValues":
        """The logarithms of the values."""
        return replace(self, y=np.log(self.y))

    @cached_property
    def powers(self) -> "ResponseValues":
        """The Box-Cox transform of the values, at the power given to `nu`, or else 0."""
        return replace(self, y=box_cox(self.logs.y, self.given.get("nu", 0.0)))

    @cached_property
    def power_size(self) -> float:
        """The change in `powers` when a typical value grows by its own size."""
        return float(self.geometric_mean ** self.given.get("nu", 0.0))

    @cached_property
    def least(self) -> float:
        return float(self.y.min()) if self.y.size else 0.0

    @cached_property
    def median(self) -> float:
        return float(np.median(self.y)) if self.y.size else 0.0

    @cached_property
    def mean(self) -> float:
        return float(np.mean(self.y)) if self.y.size else 0.0

    @cached_property
    def size(self) -> float:
        """The mean absolute value, or 1 if that is 0."""
        return float(np.mean(np.abs(self.y))) if self.y.any() else 1.0

    @cached_property
    def varies(self) -> bool:
        """Whether the values differ by more than rounding."""
        return bool(self.y.size and np.ptp(self.y) > 1e-14 * self.size)

    @cached_property
    def sd(self) -> float:
        """The standard deviation, or `size` if the values do not vary."""
        return float(np.std(self.y / self.size)) * self.size if self.varies else self.size

    @cached_property
    def robust_sd(self) -> float:
        """The standard deviation, capped at twice its estimate from the median deviation."""
        deviations = np.abs(self.y - self.median)
        deviations = deviations[deviations > 0]
        return min(self.sd, 2 * 1.4826 * float(np.median(deviations))) if self.varies else self.sd

    @cached_property
    def variation(self) -> float:
        """The coefficient of variation."""
        return self.sd / self.size

    @cached_property
    def log_sd(self) -> float:
        """The standard deviation of the logarithms."""
        return self.logs.sd if self.varies and self.logs.varies else 1.0

    @cached_property
    def geometric_mean(self) -> float:
        return float(np.exp(self.logs.mean))

    @cached_property
    def rate(self) -> float:
        """The mean count, with half an event added if there are none."""
        return self.mean or 0.5 / max(self.y.size, 1)

    @cached_property
    def dispersion(self) -> float:
        """The d in variance = mean + d mean^2, kept away from zero."""
        excess = self.variation**2 - 1 / self.rate if self.varies else 0.0
        return float(np.clip(excess, 0.1 / max(self.rate, 1.0), 10.0))

    @cached_property
    def success(self) -> float:
        """The share of trials that succeeded, kept away from 0 and 1."""
        return float((self.y.sum() + 0.5) / (self.trials.sum() + 1))

    @cached_property
    def proportion(self) -> float:
        """The mean of values between 0 and 1."""
        return self.mean or 0.5

    @cached_property
    def relative_sd(self) -> float:
        """The standard deviation of proportions, over the largest possible at their mean."""
        largest = np.sqrt(self.proportion * (1 - self.proportion))
        return min(float(self.sd / largest), 0.9) if self.varies else 0.3

    @cached_property
    def precision(self) -> float:
        """The a + b of the beta distribution with these moments."""
        return self.relative_sd**-2 - 1

    @cached_property
    def logit_sd(self) -> float:
        return replace(self, y=special.logit(self.y)).sd if self.varies else 1.0

    def share(self, value: float) -> float:
        """Return how often this value occurs, kept away from 0 and 1."""
        return float((np.count_nonzero(self.y == value) + 0.5) / (self.y.size + 1))

    @cached_property
    def share_between(self) -> float:
        """How often the value is neither 0 nor 1, kept away from 0."""
        return (self.without(0.0, 1.0).y.size + 0.5) / (self.y.size + 1)
