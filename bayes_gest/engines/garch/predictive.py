"""The exact GARCH state-space model with its states integrated out, by deterministic filters."""

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.engines.garch.errors import Shape, two_piece_moments
from bayes_gest.kernels.garch.mixture import garch_mixture
from bayes_gest.kernels.garch.moments import garch_moments
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import Garch, GarchFiltered

WIDER = 30.0
"""A start this much wider than the sampler's is as good as flat, and still costs few digits."""

_STEPS = np.arange(6.0, -90.0, -1.0)


def normal_scales(shape: Shape | None) -> tuple[Array, float]:
    """Write a standardised error as a shifted mixture of normals, or of half-normals.

    A t is a normal whose precision is gamma; the trapezoid rule covers the log of that precision.
    """
    if shape is None:
        return np.ones((1, 1, 2)), 0.0
    skew, degrees = shape
    log_precision = _STEPS * np.sqrt(2 / (degrees + 2))
    stretches = np.array([1.0] if skew == 1 else [1 / skew, skew])[:, None]
    weights = stretches * np.exp(0.5 * degrees * (log_precision - np.expm1(log_precision)))
    mean, sd = two_piece_moments(skew, degrees)
    variances = (stretches / sd) ** 2 * np.exp(-log_precision)
    return np.stack([weights / weights.sum(), variances], axis=-1), float(-mean / sd)


def recursion(garch: Garch) -> tuple[Array, Array]:
    """Return alpha, gamma and beta by lag (p, 3, depth), and the variances' start (p, depth)."""
    depth, p = garch.memory.shape[:2]
    lags, pending = np.zeros((p, 3, depth)), np.zeros((p, depth))
    for kind, weights in enumerate(garch[1:4]):
        lags[:, kind, : weights.shape[-1]] = weights[0]
    # Column k is the part of the variance k steps ahead that is already known.
    for back in range(depth):
        pending[:, : depth - back] += (lags[:, :, back:] * garch.memory[-1 - back, ..., None]).sum(
            1
        )
    pending[:, 0] += garch.omega[0]
    return lags, pending


def predictive_filter(
    y: Array, system: LinearSystem, garch: Garch, shape: Shape | None, least: float, with_cdf: bool
) -> tuple[GarchFiltered, Array]:
    """Filter y (n, p) from a proper start. Returns the cdf of each element too."""
    lags, pending = recursion(garch)
    if y.shape[1] > 1:
        results = _several(y, system, garch, lags, pending)
    else:
        equation = system.transition, system.state_cov[0], *system[4:7]
        variance = garch.omega[0, 0], lags[0], pending[0], *normal_scales(shape)
        results = garch_mixture(y, system.design, *equation, *variance, least, with_cdf)
    filtered = GarchFiltered(*results[:5])
    return filtered._replace(history=np.concatenate([garch.memory, filtered.history])), results[5]


def _several(
    y: Array, system: LinearSystem, garch: Garch, lags: Array, pending: Array
) -> tuple[Array, ...]:
    """Run `garch_moments`, whose state holds the variances and the squared errors too."""
    (p, depth), m = pending.shape, len(system.start_mean)
    size, series = m + p * (depth + 2), np.arange(p)
    places = m + depth * series
    transition, state_cov = np.zeros((2, size, size))
    transition[:m, :m], state_cov[:m, :m] = system.transition[0], system.state_cov[0]
    for k in range(depth):
        transition[places + k, places + k + 1] = k < depth - 1
        for kind, source in enumerate([size - 2 * p + series, size - p + series, places]):
            transition[places + k, source] = lags[:, kind, k]
    start, drift = np.zeros((size + 1, size)), np.zeros((len(system.drift), size))
    start[:m, :m], start[size, : -2 * p] = system.start_cov, np.r_[system.start_mean, pending.flat]
    drift[:, :m], drift[:, places] = system.drift, garch.omega
    design = np.pad(system.design, [(0, 0), (0, 0), (0, size - m)])
    floor = garch.omega[0] / (1 - lags[:, 2].sum(axis=-1))
    variances = places, floor, garch.corr[0], garch.gamma.size > 0
    *laws, final, cdf = garch_moments(
        y, design, transition[None], state_cov, drift, start, *variances
    )
    return *laws, final[[*range(m), size], :m], cdf
