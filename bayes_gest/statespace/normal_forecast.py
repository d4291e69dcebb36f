"""The forecast of a linear Gaussian model, in closed form at every horizon.

With u = (states, lagged responses, running total), each response is y = H u + c + noise, and the
next u is linear in (u, y) and the shocks. So the mean and covariance of u step forward exactly.
"""

import numpy as np

from bayes_gest.arrays import Array, Draws
from bayes_gest.draws import count_draws
from bayes_gest.statespace.emissions import NormalForecast
from bayes_gest.statespace.forward import times
from bayes_gest.statespace.states import States
from bayes_gest.statespace.updating import Filters

_MOST_STATE_STEPS = 3000
"""A step costs the cube of the number of states for each draw, and a simulated one the square."""


def has_normal_forecast(mu: States, first: int) -> bool:
    """Tell whether the rows from ``first`` on are linear in the responses that feed back."""
    predictor = mu.predictor
    if any(term.has_feedback for term in predictor.terms) or not predictor.design.has_linear_lags:
        return False
    lags = _longest_lag(mu)
    return lags <= first and not np.isnan(predictor.observed[first - lags : first]).any()


def is_affordable(mu: States, first: int, draws: int) -> bool:
    """Tell whether the closed form of so many distinct draws is about as fast as simulation."""
    steps = len(mu.predictor.table) - first
    return draws == 1 or (mu.size + _longest_lag(mu) * mu.p) * steps <= _MOST_STATE_STEPS


def normal_forecast(
    mu: States, draws: Draws, filters: Filters, noise: Array, first: int
) -> NormalForecast:
    """Forecast the rows from ``first`` on, from the filters there.

    ``noise`` (S, rows, p, p) is the covariance of the responses given the states.
    """
    count, rows, p, _ = noise.shape
    lags = _longest_lag(mu)
    states = slice(mu.size)
    lagged = slice(mu.size, mu.size + lags * p)
    size = lagged.stop + p

    mean = np.zeros((count, size))
    mean[:, states] = filters.mean
    mean[:, lagged] = mu.predictor.observed[first - lags : first][::-1].ravel()
    cov = np.zeros((count, size, size))
    cov[:, states, states] = filters.cov
    step = _step_matrix(filters.transition if len(mu.free) else filters.transition[:1], lags, p)

    means = np.empty((count, rows, p))
    covs = np.empty((count, rows, p, p))
    for row, t in enumerate(range(first, first + rows)):
        if mu.has_drift:
            mean[:, states] += mu.pushes(draws, t)
        design = np.zeros((count, p, size))
        design[..., states] = mu.design[t % len(mu.design)]
        constant, design[..., lagged] = _linear_offsets(mu, draws, t, lags)
        cross = design @ cov
        means[:, row] = constant + times(design, mean)
        covs[:, row] = cross @ design.mT + noise[:, row]

        mean = times(step, np.hstack([mean, means[:, row]]))
        cov = step @ np.block([[cov, cross.mT], [cross, covs[:, row]]]) @ step.mT
        cov[:, states, states] += filters.state_cov
    return NormalForecast(means, covs, np.diagonal(cov, axis1=1, axis2=2)[:, -p:])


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
