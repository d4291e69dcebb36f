"""A linear Gaussian system in NumPy: filter it, smooth it, and draw its states."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_gest.kernels.kalman.chandrasekhar import continue_filter
from bayes_gest.kernels.kalman.filter import kalman_filter
from bayes_gest.kernels.kalman.smoother import smoothed_covariances, smoothing_scores
from bayes_gest.kernels.linalg.propagate import propagate

type FloatArray = NDArray[np.float64]

_NONE = np.zeros(0, np.int64)


class LinearSystem(NamedTuple):
    """The system arguments of `kalman_filter`, in order: arrays, or variables in a graph."""

    design: Any
    obs_var: Any
    transition: Any
    state_cov: Any
    drift: Any
    start_mean: Any
    start_cov: Any
    diffuse: Any


class Filtered(NamedTuple):
    """The results of `kalman_filter`, by name."""

    log_density: FloatArray
    innovation: FloatArray
    variance: FloatArray
    gain: FloatArray
    source: NDArray[np.int64]
    start: FloatArray
    root: FloatArray
    folded: FloatArray
    updated: FloatArray
    predicted: FloatArray
    final: FloatArray

    @property
    def identified(self) -> bool:
        """Whether the data have pinned down every diffuse state."""
        return bool(np.all(np.diag(self.root) > 0))


def run_filter(y: FloatArray, system: LinearSystem, *, keep_all: bool = False) -> Filtered:
    """Filter y (n, p)."""
    return Filtered(*kalman_filter(y, *system, _NONE, keep_all))


def _run_by_rank_one(y: FloatArray, system: LinearSystem, handover: int) -> Filtered:
    """Return what `smooth_means` reads, with `continue_filter` running from ``handover`` on."""
    head = run_filter(y[:handover], system)
    _, scalars, gains, _, _, marks = continue_filter(
        head.log_density, head.final, y, *system[:5], _NONE
    )
    steady_from, end, _ = marks
    scalars[:handover, :2] = np.hstack([head.innovation, head.variance])
    scalars[end:] = np.nan
    gains[:handover] = head.gain[:, 0]
    later = np.minimum(np.arange(handover, len(y)), steady_from)
    return head._replace(
        innovation=scalars[:, :1],
        variance=scalars[:, 1:2],
        gain=gains[:-1, None],
        source=np.concatenate([head.source[:-1], later, head.source[-1:]]),
    )


def log_likelihoods(
    y: FloatArray,
    design: FloatArray,
    diffuse: FloatArray,
    obs_var: FloatArray,
    transition: FloatArray,
    state_cov: FloatArray,
    start_cov: FloatArray,
) -> FloatArray:
    """Filter S systems with no drift. All but ``design`` and ``diffuse`` have a leading axis of S.

    On a short series, checking the arguments of each call would cost more than the filter does.
    """
    stacks = y, obs_var, transition[:, None], state_cov[:, None], start_cov
    run = kalman_filter.compiled
    zeros = np.zeros((1, design.shape[-1]))
    design = np.ascontiguousarray(design)
    mean = zeros[0]
    systems = zip(*map(np.ascontiguousarray, stacks), strict=True)
    densities = [
        run(series, design, noise, matrix, shock_cov, zeros, mean, start, diffuse, _NONE, False)[0]
        for series, noise, matrix, shock_cov, start in systems
    ]
    return np.asarray(np.sum(densities, axis=1))


def apply(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    """Multiply each time's vector (..., n, k) by that time's matrix, from a stack of 1 or n."""
    if len(matrices) > 1:
        return np.einsum("tij,...tj->...ti", matrices[: vectors.shape[-2]], vectors)
    rows = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    return np.dot(rows, matrices[0].T).reshape(*vectors.shape[:-1], matrices.shape[1])


def _path(system: LinearSystem, start: FloatArray, shocks: FloatArray) -> FloatArray:
    push = np.concatenate([start[None], shocks + system.drift[: len(shocks)]])
    return propagate(system.transition, push)


def smooth_means(system: LinearSystem, filtered: Filtered) -> FloatArray:
    """Return E(a[t] | y), (n, m). The diffuse states must be identified."""
    scores, diffuse_mean = smoothing_scores(system.design, system.transition, *filtered[1:8])
    start = system.start_mean + system.start_cov @ scores[0]
    start[system.diffuse] += diffuse_mean
    return _path(system, start, apply(system.state_cov, scores[1:]))


def smooth_covariances(y: FloatArray, system: LinearSystem) -> FloatArray:
    """Return Var(a[t] | y), (n, m, m). The diffuse states must be identified."""
    record = run_filter(y, system, keep_all=True)
    return smoothed_covariances(
        system.design,
        system.transition,
        record.variance,
        record.gain,
        record.start,
        np.linalg.inv(record.root[:, :-1]),
        record.predicted,
    )


def first_moments(
    y: FloatArray, system: LinearSystem, handover: int
) -> tuple[FloatArray, FloatArray]:
    """Return the mean and covariance of a[0] given y, by the rank-one filter run backwards.

    Every state must be diffuse, with an invertible transition and no drift. The last state is then
    flat too, and a[t] = T^-1 (a[t + 1] - u[t]) is the same model. y has no missing value.
    """
    inverse = np.linalg.inv(system.transition)
    backwards = system._replace(
        transition=inverse, state_cov=inverse @ system.state_cov @ inverse.mT
    )
    y = y[::-1]
    head = run_filter(y[:handover], backwards)
    every_state = np.arange(len(system.diffuse))
    _, scalars, gains, changes, updated, marks = continue_filter(
        head.log_density, head.final, y, *backwards[:5], every_state
    )
    # Each step but the last takes F w w' from the predicted covariance.
    last = min(marks[0], len(y) - 1)
    falls = changes[handover:last] * np.sqrt(scalars[handover:last, 1:2])
    predicted = head.final[:-1] - falls.T @ falls
    return updated[-1, ::2], predicted - np.outer(gains[last], gains[last]) / scalars[-1, 1]


def square_root(cov: FloatArray) -> FloatArray:
    """Return L with L L' = cov, for covariances (..., m, m) that may be singular.

    It works on correlations, so that states in very different units keep their digits.
    """
    scale = np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 0.0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(cov / safe[..., :, None] / safe[..., None, :])
    return scale[..., :, None] * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def draw_states(
    y: FloatArray,
    system: LinearSystem,
    rng: np.random.Generator,
    factors: tuple[FloatArray, FloatArray] | None = None,
    handover: int | None = None,
) -> FloatArray:
    """Draw the states (n, m) given y, by Durbin and Koopman's mean correction.

    A draw of (a, y) with zero means, plus the smoothed mean of the data less that y, has the right
    distribution. ``factors`` are square roots of ``start_cov`` and ``state_cov``, if known.
    A system that suits the rank-one filter may name the time at which that takes over.
    """
    start, loading = factors or (square_root(system.start_cov), square_root(system.state_cov))
    shocks = apply(loading, rng.standard_normal((len(y) - 1, loading.shape[-1])))
    first = start @ rng.standard_normal(start.shape[-1])
    states = propagate(system.transition, np.concatenate([first[None], shocks]))
    noise = np.sqrt(system.obs_var) * rng.standard_normal(y.shape)
    rest = y - apply(system.design, states) - noise
    if handover is None:
        return states + smooth_means(system, run_filter(rest, system))
    return states + smooth_means(system, _run_by_rank_one(rest, system, handover))
