"""The exact GARCH state-space model with its states integrated out, by `garch_moments`."""

import numpy as np
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Values
from bayes_gest.inference.garch_errors import GarchErrors, two_piece_moments
from bayes_gest.kernels.garch_moments import garch_moments
from bayes_gest.kernels.gaussian import LinearSystem
from bayes_gest.ops.garch import Garch, GarchFiltered

_STEPS = np.arange(6.0, -150.0, -1.0)


def normal_scales(values: Values, shapes: tuple[str, ...]) -> tuple[Array, float]:
    """Write a standardised error as a shifted mixture of normals, or of half-normals.

    A t is a normal whose precision is gamma; the trapezoid rule covers the log of that precision.
    """
    if not shapes:
        return np.array([[[0.0, 1.0]]]), 0.0
    degrees, skew = values[shapes[-1]], values["nu"] if len(shapes) == 2 else np.float64(1.0)
    log_precision = _STEPS * np.sqrt(2 / (degrees + 2))
    log_weights = 0.5 * degrees * (log_precision - np.expm1(log_precision))
    log_weights -= logsumexp(log_weights)
    mean, sd = two_piece_moments(skew, degrees)
    stretches = np.array([1 / skew, skew] if len(shapes) == 2 else [1.0])[:, None]
    mass, scales = np.log(stretches / stretches.sum()), stretches * np.exp(-0.5 * log_precision)
    return np.stack([mass + log_weights, scales / sd], axis=-1), float(-mean / sd)


def moment_filter(
    y: Array,
    system: LinearSystem,
    garch: Garch,
    errors: GarchErrors,
    values: Values,
    *,
    depth: float,
    with_cdf: bool,
) -> tuple[GarchFiltered, Array]:
    """Filter y (n, p) from a proper start. Returns the cdf of each element too."""
    p, m, lags = errors.series, len(system.start_mean), errors.lags
    size, series = m + p * (lags + 2), np.arange(p)
    places = m + lags * series
    transition, state_cov = np.zeros((2, size, size))
    transition[:m, :m], state_cov[:m, :m] = system.transition[0], system.state_cov[0]
    start, drift = np.zeros((size + 1, size)), np.zeros((len(system.drift), size))
    start[:m, :m], start[size, :m] = system.start_cov, system.start_mean
    drift[:, :m], drift[:, places], start[size, places] = system.drift, garch.omega, garch.omega[0]
    design = np.zeros((len(system.design), p, size))
    design[:, :, :m] = system.design
    # State k of a series is the part of the variance k steps ahead that is already known.
    for k in range(lags - 1):
        transition[places + k, places + k + 1] = 1.0
    sources = size - 2 * p + series, size - p + series, places
    for kind, (weights, source) in enumerate(zip(garch[1:4], sources, strict=True)):
        for j in range(weights.shape[-1]):
            transition[places + j, source] = weights[0, :, j]
            for k in range(j + 1):
                start[size, places + k] += weights[0, :, j] * garch.memory[k - j - 1, :, kind]
    *laws, history, final, cdf = garch_moments(
        y,
        design,
        transition[None],
        state_cov,
        drift,
        start,
        places,
        garch.omega[0] / (1 - garch.beta[0].sum(axis=-1)),
        garch.corr[0],
        *normal_scales(values, errors.shapes),
        any(errors.orders.asymmetric),
        depth,
        with_cdf,
    )
    history, final = np.concatenate([garch.memory, history]), final[[*range(m), size], :m]
    return GarchFiltered(laws[0], laws[1], laws[2], history, final), cdf
