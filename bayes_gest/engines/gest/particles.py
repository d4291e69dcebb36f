"""A GEST's likelihood by particles of its predictors, which make no Gaussian approximation."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.engines.gest.predictive import PredictiveFilter, Resolution
from bayes_gest.engines.gest.quadrature import Prediction
from bayes_gest.engines.gest.structure import Structure
from bayes_gest.statespace.particles import RUNS, particle_count, resample

_FROM_PRIOR = 0.1


def _propose(mean: Array, variance: Array, rng: Rng) -> tuple[Array, Array]:
    """Draw x (k, N) near its posterior, or now and then from its prior; add the log ratios."""
    usable = np.isfinite(mean) & (variance > 0)
    mean, sd = np.where(usable, mean, 0.0), np.sqrt(np.where(usable, 1.2 * variance, 1.0))
    x = rng.standard_normal(mean.shape)
    x = np.where(rng.random(mean.shape[1]) < _FROM_PRIOR, x, mean + sd * x)
    gain = (0.5 * (x**2 - ((x - mean) / sd) ** 2) - np.log(sd)).sum(axis=0)
    return x, -np.logaddexp(np.log(_FROM_PRIOR), np.log1p(-_FROM_PRIOR) + gain)


@np.errstate(all="ignore")
def particle_totals(structure: Structure, draw: Draws, rows: Array, effort: int = 1) -> Array:
    """Return each run's log density of the times ``rows``, for one draw.

    Given the predictors the states are Gaussian, with one covariance for all the particles.
    """
    plain, rng = PredictiveFilter(structure, draw, Resolution()), np.random.default_rng(0)
    transition, state_cov, start, cov = (x[0] for x in plain.equation)
    count = effort * RUNS * particle_count(structure.n, 20 * int(np.prod(plain.quadrature.counts)))
    mean, totals, offsets = np.tile(start, (count, 1)), np.zeros(RUNS), plain.offsets()
    for t in range(structure.n):
        if t:
            mean = mean @ transition.T + plain.pushes(t)
            cov = transition @ (cov + cov.T) @ transition.T / 2 + state_cov
        if np.isnan(structure.response.y[t]):
            continue
        design = plain.design(t)
        root, gains = np.zeros((len(design), len(design))), np.zeros(design.shape)
        for j, row in enumerate(design):
            if (variance := row @ cov @ row) > 0:
                gains[j] = cov @ row / np.sqrt(variance)
            root[j:, j], cov = design[j:] @ gains[j], cov - np.outer(gains[j], gains[j])
        static = {name: np.broadcast_to(x[t], count) for name, x in offsets.items()}
        centre = design @ mean.T + np.stack([static.pop(name) for name in structure.names])
        roots = np.broadcast_to(root[..., None], (*root.shape, count))
        prediction = Prediction(t, structure.names, static, centre, roots)
        update = plain.quadrature.update(prediction)
        x, log_weight = _propose(update.mean, np.einsum("iis->is", update.cov), rng)
        log_weight += structure.response.log_density_at(t, prediction.at(list(x)))
        density, kept = resample(log_weight, rng)
        totals, mean = totals + density * rows[t], (mean + x.T @ gains)[kept]
    return totals
