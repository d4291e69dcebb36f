"""The likelihood of one series with diffuse states, from its differences.

Let d(B) be the characteristic polynomial of their fixed transition. Then d(B) y owes nothing to the
start, and is a moving average whose autocovariances are linear in the variances. On a short series
that costs a tenth of the Kalman filter, most of whose time goes on the diffuse period.

A state that is an AR(1), as a damped slope is, adds autocovariances at every lag. The cost is then
quadratic in the length, and there is no graph.
"""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep, matmul
from bayes_gest.compiler.kernel import KernelOp
from bayes_gest.kernels.kalman.toeplitz import (
    moving_average,
    moving_average_adjoint,
    moving_averages,
)
from bayes_gest.structure.states import States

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
    into autocovariances. ``lasting`` has, for each AR(1) state, the weights (lags, its lags) on its
    own autocovariances. ``constant`` is what the diffuse period adds to the log-likelihood.
    """

    states: States
    y: Array
    rows: slice
    polynomial: Array
    shocked: Array
    weights: Array
    lasting: dict[int, Array]
    constant: float

    @classmethod
    def of(cls, states: States, y: Array) -> "Differenced | None":
        """Return None unless y (n, p) has no gaps, and the states and the rounding allow it."""
        seen = np.flatnonzero(~np.isnan(y[:, 0]))
        diffuse = states.diffuse
        m = len(diffuse)
        others = np.setdiff1d(np.arange(states.size), diffuse)
        longest = min(80 + 6 * states.size**2, _LONGEST // 2) if len(others) else _LONGEST
        is_plain = states.p == len(states.design) == 1 < states.size and not states.has_drift
        if not (is_plain and 0 < m < len(seen) == np.ptp(seen) + 1 <= longest):
            return None
        transitions, loadings = states.examples()
        if not _are_separate(transitions, loadings, others) or states.start_shocks != len(others):
            return None
        transition = transitions[0][diffuse]
        design = states.design[0, 0]
        count = len(seen) - m
        polynomial = np.ones(1)
        for place in states.places.values():
            in_term = np.intersect1d(np.r_[place], diffuse)
            block = transitions[0][np.ix_(in_term, in_term)]
            polynomial = np.convolve(polynomial, _characteristic(block))
        views = np.array(
            [design[diffuse] @ np.linalg.matrix_power(transition[:, diffuse], j) for j in range(m)]
        )

        def autocov(response: Array) -> Array:
            """Return the autocovariances of d(B) times noise that has this impulse response."""
            ma_coefficients = np.convolve(polynomial, response)[: m + 1]
            return np.correlate(ma_coefficients, ma_coefficients, "full")[m:]

        is_shocked = loadings.any(axis=(0, 2))[diffuse]
        weights = [
            *(autocov(np.r_[0.0, view]) for view in views.T[is_shocked]),
            autocov(np.ones(1)),
        ]
        inputs = {int(k): autocov(np.r_[design[k], views @ transition[:, k]]) for k in others}
        # A sum of covariances is conditioned no worse than the worst of them.
        if not all(_is_well_conditioned(gamma, count) for gamma in [*weights, *inputs.values()]):
            return None
        return cls(
            states,
            y,
            slice(seen[0], seen[-1] + 1),
            polynomial,
            diffuse[is_shocked],
            np.transpose(weights),
            {k: _autocov_map(gamma, max(count, m + 1)) for k, gamma in inputs.items()},
            -float(np.linalg.slogdet(views)[1]),
        )

    def _differences(self, y: Tensor) -> Tensor:
        """Apply d(B) along the last axis."""
        m = len(self.polynomial) - 1
        lags = np.flatnonzero(self.polynomial).tolist()
        return sum(self.polynomial[j] * y[..., m - j : -j or None] for j in lags)

    def _variances(self, loading: Tensor) -> Tensor:
        return (loading[..., self.shocked, :] ** 2).sum(axis=-1)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log-likelihood, as a number or as a graph, if no state is `lasting`."""
        residual = hold("", self.y) - self.states.predictor.offset(values, hold)
        start, stop = (hold("", np.array(end)) for end in (self.rows.start, self.rows.stop))
        autocov = matmul(
            self.weights[:, :-1], self._variances(self.states.dynamics(values).loading)
        )
        autocov = autocov + self.weights[:, -1] * values["sigma"] ** 2
        return _DENSITY.run(self._differences(residual[start:stop, 0]), autocov)[0] + self.constant

    def totals(self, draws: Draws) -> Array:
        """Return the log-likelihood of each draw."""
        transition, loading, start = self.states.dynamics(draws)
        variances = [self._variances(loading), draws["sigma"][:, None] ** 2]
        autocov = np.hstack(variances) @ self.weights.T
        for k, weights in self.lasting.items():
            powers = np.vander(np.ravel(transition[..., k, k]), weights.shape[1], increasing=True)
            with_state = (start[..., k, :] ** 2).sum(axis=-1, keepdims=True) * powers @ weights.T
            with_state[:, : autocov.shape[1]] += autocov
            autocov = with_state
        residual = self.y - self.states.predictor.distinct_offsets(draws)
        x = self._differences(residual[:, self.rows, 0])
        return np.asarray(moving_averages(x, autocov) + self.constant)


def _are_separate(transitions: Array, loadings: Array, others: Array) -> bool:
    """Tell whether every shock moves one state, and only ``others`` vary, each as an AR(1)."""
    rest = transitions.copy()
    rest[:, others, others] = 0.0
    has_separate_shocks = all((np.count_nonzero(loadings, axis=axis) <= 1).all() for axis in (1, 2))
    return bool(has_separate_shocks and (rest == rest[0]).all() and not rest[:, others].any())


def _characteristic(transition: Array) -> Array:
    """Return the characteristic polynomial, whose nearly whole coefficients are made whole."""
    polynomial = np.poly(transition).real if len(transition) else np.ones(1)
    return np.where(abs(polynomial - polynomial.round()) < 1e-9, polynomial.round(), polynomial)


def _is_well_conditioned(autocov: Array, count: int) -> bool:
    total, *record = moving_average(np.zeros(count), autocov)
    trace = -2 * moving_average_adjoint(1.0, *record)[1][0]
    return bool(np.isfinite(total) and 0 < trace * autocov[0] < _WORST_CONDITION)


def _autocov_map(autocov: Array, count: int) -> Array:
    """Return what turns a process's autocovariances into ``count`` of those of its filtered form.

    ``autocov`` is what the filter would make of white noise.
    """
    lags = np.arange(count)[:, None]
    reach = np.arange(1 - len(autocov), len(autocov))
    weights = np.zeros((count, count + len(autocov)))
    np.add.at(weights, (lags, np.abs(lags - reach)), autocov[np.abs(reach)])
    return weights
