"""One-step distributions at values other than those that a filter learns from.

A test of a response that has been set aside needs that, and so does a quantile. The values are
exact, (n, p), and NaN where nothing is asked.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from bayes_gest.arrays import Array, Values
from bayes_gest.kernels.kalman.gaussian import LinearSystem, run_filter
from bayes_gest.structure.records import OneStep
from bayes_gest.structure.response import Response

type OneStepAt = Callable[[Array], OneStep]

_DEAFENING = 1e40
"""A Kalman filter learns nothing from a noise so many times its system's variances."""


def normal_at(mean: Array, variance: Array) -> OneStepAt:
    """Return the function for normal distributions (S, n, p)."""

    @np.errstate(all="ignore")
    def at(y: Array) -> OneStep:
        cdf = ndtr((y - mean) / np.sqrt(variance))
        return OneStep(mean, variance, cdf, cdf)

    return at


def family_at(response: Response, natural: Values) -> OneStepAt:
    """Return the function for a response's family, at parameters (..., 1 or n).

    Where they have left their ranges, as after an explosion, the fields are NaN.
    """
    family = response.family
    shape = np.broadcast_shapes(response.y.shape, *(natural[k].shape for k in family.parameters))
    is_valid = np.ones(shape, bool)
    valid = {}
    for name in family.parameters:
        lower, upper = family.bounds(name)
        is_inside = (natural[name] > lower) & (natural[name] < upper)
        is_valid &= is_inside
        stand_in = natural[name].flat[is_inside.argmax()]
        valid[name] = np.where(is_inside, natural[name], stand_in)

    @np.errstate(all="ignore")
    def at(y: Array) -> OneStep:
        fields = np.full((4, *shape), np.nan)
        rows = np.flatnonzero(~np.isnan(y[:, 0]))
        if len(rows) and is_valid.any():
            at_rows = {k: x if x.shape[-1] == 1 else x[..., rows] for k, x in valid.items()}
            arguments = response.arguments(at_rows, rows)
            cdfs = Response(family, y[:, 0], response.trials).cdfs(arguments, rows)
            moments = family.mean(**arguments), family.variance(**arguments)
            for field, values in zip(fields, (*moments, *cdfs), strict=True):
                field[..., rows] = values
        return OneStep(*np.where(is_valid, fields, np.nan)[..., None])

    return at


def predicted_signal(y: Array, system: LinearSystem) -> tuple[Array, Array]:
    """Return the Kalman filter's mean and variance (n, p) of each element, missing or not.

    A missing one is given a value of 0 and a noise that drowns it, so the filter records its
    prediction and passes on. It has none until the diffuse states have been folded in.
    """
    is_missing = np.isnan(y)
    if is_missing.any() and len(system.diffuse):
        is_missing[: run_filter(y, system).source[-1]] = False
    noise = np.broadcast_to(system.obs_var, y.shape)
    if is_missing.any():
        size = max(x.max(initial=0.0) for x in (noise, system.state_cov, system.start_cov))
        system = system._replace(obs_var=np.where(is_missing, _DEAFENING * size, noise))
        y = np.where(is_missing, 0.0, y)
    filtered = run_filter(y, system)
    design = np.broadcast_to(system.design, filtered.gain.shape)
    variance = np.array(filtered.variance)
    signal_variance = np.vecdot(filtered.gain[is_missing], design[is_missing])
    variance[is_missing] = signal_variance + noise[is_missing]
    return y - filtered.innovation, variance
