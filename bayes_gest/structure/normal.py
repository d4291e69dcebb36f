"""Draws and densities of a model that is linear and Gaussian given its parameters."""

import numpy as np
from scipy.stats import norm

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.draws import run_starts
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.structure.forecasting.forward import draw_noise
from bayes_gest.structure.states import States


def draw_given_variances(
    mu: States,
    values: Values,
    y: Array,
    system: LinearSystem,
    rng: Rng,
    handover: int | None = None,
) -> Array:
    """Draw the states (n, m) of a system from `with_noise`, whose noise may vary by time.

    ``handover`` is as for `gaussian.draw_states`.
    """
    m = mu.size
    factors = None
    if not m:
        return np.zeros((len(y), 0))
    if system.design.shape[-1] == m:
        _, loading, start = mu.dynamics(values)
        factors = start, loading[None]
    elif len(system.state_cov) > 1:
        # Cholesky factors of the noise cost far less than decomposing each time's whole matrix.
        roots = np.zeros(system.state_cov.shape)
        roots[:, :m, :m] = gaussian.square_root(system.state_cov[0, :m, :m])
        roots[:, m:, m:] = np.linalg.cholesky(system.state_cov[:, m:, m:])
        factors = gaussian.square_root(system.start_cov), roots
    return gaussian.draw_states(y, system, rng, factors, handover)[:, :m]


def draw_final(final: Array, size: int, rng: Rng) -> Array:
    """Draw the first ``size`` states from stacked covariances and means (S, m + 1, m)."""
    cov = final[:, :size, :size]
    is_new = run_starts({"cov": cov})  # repeats are decomposed once
    root = gaussian.square_root(cov[is_new])[np.cumsum(is_new) - 1]
    return np.asarray(final[:, -1, :size] + draw_noise(root, rng))


def normal_density(residual: Array, sigma: Array, corr: Array | None) -> Array:
    """Return the joint log-density (S, n) of the residuals (S, n, p) that are not NaN."""
    seen = ~np.isnan(residual[0])
    with np.errstate(all="ignore"):
        scaled = residual / sigma
        total = np.where(seen, norm.logpdf(scaled) - np.log(sigma), 0.0).sum(axis=-1)
    if corr is None:
        return np.asarray(total)
    for pattern in np.unique(seen, axis=0):
        rows = (seen == pattern).all(axis=1)
        seen_corr = corr[:, pattern][:, :, pattern]
        x = scaled[:, rows][:, :, pattern]
        excess = ((x @ np.linalg.inv(seen_corr) - x) * x).sum(axis=-1)
        total[:, rows] -= 0.5 * (excess + np.linalg.slogdet(seen_corr)[1][:, None])
    return np.asarray(total)
