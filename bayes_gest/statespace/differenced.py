"""The likelihood of one series whose states are all diffuse, from its differences.

Let d(B) be the characteristic polynomial of a fixed transition. Then d(B) y owes nothing to the
start, and is a moving average whose autocovariances are linear in the variances. On a short series
that costs a tenth of the Kalman filter, most of whose time goes on the diffuse period.
"""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, matmul
from bayes_gest.kernels.kalman.toeplitz import (
    moving_average,
    moving_average_adjoint,
    moving_averages,
)
from bayes_gest.ops.compiler.kernel import KernelOp
from bayes_gest.statespace.states import States

_DENSITY = KernelOp(
    moving_average, ["total", "columns", "scores"], moving_average_adjoint, ["x", "autocov"]
)
_LONGEST = 1000
"""On a longer series the rank-one filter costs as little, and reaches a steady state."""
_WORST_CONDITION = 1e10
"""Rounding then moves the log-likelihood by about a millionth, and only with one variance left."""


@dataclass(frozen=True, eq=False)
class Differenced:
    """``polynomial`` has d's coefficients from lag 0, and ``rows`` are the observed times.

    ``weights`` (lags, shocks + 1) turn the variances of the ``shocked`` states and of the noise
    into autocovariances. ``constant`` is what the diffuse period adds to the log-likelihood.
    """

    states: States
    y: Array
    rows: slice
    polynomial: Array
    shocked: Array
    weights: Array
    constant: float

    @classmethod
    def of(cls, states: States, y: Array) -> "Differenced | None":
        """Return None unless y (n, p) has no gaps, and the states and the rounding allow it."""
        m, seen = states.size, np.flatnonzero(~np.isnan(y[:, 0]))
        is_fixed = states.p == len(states.design) == 1 and not (
            len(states.free) or states.has_drift
        )
        if not (
            is_fixed and 1 < m == len(states.diffuse) < len(seen) == np.ptp(seen) + 1 <= _LONGEST
        ):
            return None
        (transition, _), loading = states.examples()
        if (np.count_nonzero(loading, axis=1) > 1).any() or states.start_shocks:
            return None
        polynomial = np.ones(1)
        for place in states.places.values():
            own = np.poly(transition[place, place]).real
            polynomial = np.convolve(
                polynomial, np.where(abs(own - own.round()) < 1e-9, own.round(), own)
            )
        views = np.array(
            [states.design[0, 0] @ np.linalg.matrix_power(transition, j) for j in range(m)]
        )
        shocked = np.flatnonzero(loading.any(axis=(0, 2)))
        filters = [np.r_[np.convolve(polynomial, own)[:m], 0.0] for own in views.T[shocked]]
        weights = np.array([np.correlate(own, own, "full")[m:] for own in [*filters, polynomial]])
        # A sum of covariances is conditioned no worse than the worst of them.
        for autocov in weights:
            total, *record = moving_average(np.zeros(len(seen) - m), autocov)
            trace = -2 * moving_average_adjoint(1.0, *record)[1][0]
            if not (np.isfinite(total) and 0 < trace * autocov[0] < _WORST_CONDITION):
                return None
        constant = -float(np.linalg.slogdet(views)[1])
        return cls(
            states, y, slice(seen[0], seen[-1] + 1), polynomial, shocked, weights.T, constant
        )

    def _differences(self, y: Tensor) -> Tensor:
        """Apply d(B) along the last axis."""
        m, lags = len(self.polynomial) - 1, np.flatnonzero(self.polynomial).tolist()
        return sum(self.polynomial[j] * y[..., m - j : -j or None] for j in lags)

    def _variances(self, values: Values) -> Tensor:
        return (self.states.dynamics(values).loading[..., self.shocked, :] ** 2).sum(axis=-1)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log-likelihood, as a number or as a graph."""
        left = hold("", self.y) - self.states.predictor.offset(values, hold)
        start, stop = (hold("", np.array(end)) for end in (self.rows.start, self.rows.stop))
        autocov = matmul(self.weights[:, :-1], self._variances(values))
        autocov = autocov + self.weights[:, -1] * values["sigma"] ** 2
        return _DENSITY.run(self._differences(left[start:stop, 0]), autocov)[0] + self.constant

    def totals(self, draws: Draws) -> Array:
        """Return the log-likelihood of each draw."""
        autocov = np.hstack([self._variances(draws), draws["sigma"][:, None] ** 2]) @ self.weights.T
        left = self.y - self.states.predictor.distinct_offsets(draws)
        x = self._differences(left[:, self.rows, 0])
        return np.asarray(moving_averages(x, autocov) + self.constant)
