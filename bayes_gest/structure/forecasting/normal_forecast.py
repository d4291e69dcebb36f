"""The forecast of a linear Gaussian model, in closed form at every horizon.

With u = (states, lagged responses, running total), each response is y = H u + c + noise, and the
next u is linear in (u, y) and the shocks. So the mean and covariance of u step forward exactly.
A response that is missing stays in u as any other unknown, and the later ones correct it.
"""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws
from bayes_gest.structure.forecasting.emissions import NormalForecast
from bayes_gest.structure.forecasting.forward import times
from bayes_gest.structure.normal import draw_final
from bayes_gest.structure.states import States
from bayes_gest.structure.updating import Filters

_MOST_STATE_STEPS = 3000
"""A step costs the cube of the number of states for each draw, and a simulated one the square."""


def restart_row(mu: States, first: int) -> int | None:
    """Return the last row, up to ``first``, whose lagged responses are all observed.

    It is None if there is none, or if the model is not linear in the responses that feed back.
    """
    predictor = mu.predictor
    if any(term.has_feedback for term in predictor.terms) or not predictor.design.has_linear_lags:
        return None
    lags = _longest_lag(mu)
    missing = np.isnan(predictor.observed[:first]).any(axis=1)
    rows = (row for row in range(first, lags - 1, -1) if not missing[row - lags : row].any())
    return next(rows, None)


def is_affordable(mu: States, first: int, draws: int) -> bool:
    """Tell whether the closed form of so many distinct draws is about as fast as simulation."""
    steps = len(mu.predictor.table) - first
    return draws == 1 or (mu.size + _longest_lag(mu) * mu.p) * steps <= _MOST_STATE_STEPS


class LaggedFilter:
    """The mean (S, size) and the covariance of u, before the row ``t`` is observed.

    It starts from the ``filters`` at a row whose lags are observed. ``noise`` (S, rows, p, p) is
    the covariance of the responses given the states, from that row on.
    """

    def __init__(self, mu: States, draws: Draws, filters: Filters, noise: Array, t: int) -> None:
        self.mu = mu
        self.t = t
        self._draws = draws
        self._noise = iter(noise.swapaxes(0, 1))
        self._state_cov = filters.state_cov
        self._lags = _longest_lag(mu)
        self._states = slice(mu.size)
        self._lagged = slice(mu.size, mu.size + self._lags * mu.p)
        transition = filters.transition if len(mu.free) else filters.transition[:1]
        self._step = _step_matrix(transition, self._lags, mu.p)

        size = self._lagged.stop + mu.p
        self._mean = np.zeros((len(noise), size))
        self._mean[:, self._states] = filters.mean
        self._mean[:, self._lagged] = mu.predictor.observed[t - self._lags : t][::-1].ravel()
        self._cov = np.zeros((len(noise), size, size))
        self._cov[:, self._states, self._states] = filters.cov

    def learn(self, stop: int) -> None:
        """Take in what is observed of the rows up to ``stop``."""
        while self.t < stop:
            y = self.mu.predictor.observed[self.t]
            mean, cov = self._with_response()
            seen = self._mean.shape[1] + np.flatnonzero(~np.isnan(y))
            gain = np.linalg.solve(cov[:, seen][:, :, seen], cov[:, seen]).mT
            mean += times(gain, y[~np.isnan(y)] - mean[:, seen])
            self._advance(mean, cov - gain @ cov[:, seen])
        total = slice(self._lagged.stop, None)
        self._cov[:, total] = 0.0
        self._cov[:, :, total] = 0.0

    def forecast(self) -> NormalForecast:
        """Forecast all the rows that are left."""
        p = self.mu.p
        means = []
        covs = []
        while self.t < len(self.mu.predictor.table):
            mean, cov = self._with_response()
            means.append(mean[:, -p:].copy())
            covs.append(cov[:, -p:, -p:].copy())
            self._advance(mean, cov)
        total_variance = np.diagonal(self._cov, axis1=1, axis2=2)[:, -p:]
        return NormalForecast(np.stack(means, axis=1), np.stack(covs, axis=1), total_variance)

    def draw(self, rng: Rng) -> tuple[Array, dict[int, Array]]:
        """Draw the states (S, m), and jointly with them the lagged responses (S, p), by row."""
        size = self._lagged.stop
        stacked = np.concatenate([self._cov, self._mean[:, None]], axis=1)
        drawn = draw_final(stacked, size, rng)
        lagged = drawn[:, self._lagged].reshape(len(drawn), self._lags, -1).swapaxes(0, 1)
        return drawn[:, self._states], {self.t - 1 - lag: y for lag, y in enumerate(lagged)}

    def _with_response(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of (u, y) at this row."""
        mu = self.mu
        if mu.has_drift:
            self._mean[:, self._states] += mu.pushes(self._draws, self.t)
        design = np.zeros((len(self._mean), mu.p, self._mean.shape[1]))
        design[..., self._states] = mu.design[self.t % len(mu.design)]
        constant, design[..., self._lagged] = _linear_offsets(mu, self._draws, self.t, self._lags)
        cross = design @ self._cov
        variance = cross @ design.mT + next(self._noise)
        mean = np.hstack([self._mean, constant + times(design, self._mean)])
        return mean, np.block([[self._cov, cross.mT], [cross, variance]])

    def _advance(self, mean: Array, cov: Array) -> None:
        self._mean = times(self._step, mean)
        self._cov = self._step @ cov @ self._step.mT
        self._cov[:, self._states, self._states] += self._state_cov
        self.t += 1


def _longest_lag(mu: States) -> int:
    return max((lag for _, lag in mu.predictor.design.response_lags), default=0)


def _step_matrix(transition: Array, lags: int, p: int) -> Array:
    """Return the matrices that take (u, y) to the next u, before its shocks."""
    states = transition.shape[-1]
    total = states + lags * p
    size = total + p
    step = np.zeros((len(transition), size, size + p))
    step[:, :states, :states] = transition
    if lags:
        step[:, states : states + p, size:] = np.eye(p)
        step[:, states + p : total, states : total - p] = np.eye((lags - 1) * p)
    step[:, total:, total:size] = np.eye(p)
    step[:, total:, size:] = np.eye(p)
    return step


def _linear_offsets(mu: States, draws: Draws, t: int, lags: int) -> tuple[Array, Array]:
    """Return the fixed effects (S, p) when every lag is 0, and their slopes (S, p, lags p)."""
    predictor = mu.predictor
    count = count_draws(draws)
    history = np.zeros((1, t, mu.p))
    constant = predictor.offsets(draws, count, slice(t, t + 1), history)[:, 0]
    slopes = np.zeros((count, mu.p, lags * mu.p))
    for series, lag in predictor.design.response_lags:
        # A change of the response's own size keeps the digits of the difference.
        change = np.nanmax(np.abs(predictor.observed[:, series])) or 1.0
        history[0, t - lag, series] = change
        changed = predictor.offsets(draws, count, slice(t, t + 1), history)[:, 0]
        history[0, t - lag, series] = 0.0
        slopes[..., (lag - 1) * mu.p + series] = (changed - constant) / change
    return constant, slopes
