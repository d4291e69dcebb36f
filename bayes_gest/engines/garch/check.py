"""How far the GARCH filters are from the exact model's one-step densities."""

from functools import partial

import numpy as np

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.predictive import predictive_filter, recursion
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.ops.garch import garch_filter
from bayes_gest.statespace import States
from bayes_gest.statespace.accuracy import in_words, tolerance
from bayes_gest.statespace.particles import RUNS, particle_count, proven_error, resample

# The filter of two moments has 2^p nodes.
_MOST_SERIES = 5


def _stretch(mu: States, values: Values, y: Array, rows: slice) -> tuple[Array, LinearSystem]:
    """Return some rows as a series of their own, which starts as a sampler's does."""
    values = {name: value for name, value in values.items() if name != mu.start_key}
    system = mu.proper_system(mu.system(values), values, 1.0)[0]
    design, drift = (x if len(x) == 1 else x[rows] for x in (system.design, system.drift))
    return (y - mu.predictor.offset(values))[rows], system._replace(design=design, drift=drift)


def omar_error(
    mu: States, errors: GarchErrors, values: Values, y: Array, rows: slice = slice(None)
) -> float:
    """Return the log-likelihood of some rows by Omar's filter, less that of the exact model."""
    (y, system), garch = _stretch(mu, values, y, rows), errors.coefficients(values)
    if not (garch.alpha.any() or garch.gamma.any()):
        return 0.0  # The variances are then known.
    total = float(garch_filter(y, system, garch).log_density.sum())
    if mu.p > _MOST_SERIES:
        return proven_error(
            total, partial(particle_totals, y, system, errors, values), tolerance(len(y))
        )
    return total - float(predictive_filter(y, system, garch, None, 1e-4, False)[0][0].sum())


def omar_problem(errors: Array, times: int, slack: float, advice: str) -> str | None:
    """Word a warning, if a few draws' errors are over ``slack`` tolerances."""
    if np.abs(errors).mean() <= slack * tolerance(times):
        return None
    return (
        "The GARCH filter is approximate where mu has states, and here its log-likelihood is "
        f"{in_words(errors, times)}, against that of the exact model at the same parameters. "
        f"{advice}"
    )


def exact_error(mu: States, errors: GarchErrors, values: Values, y: Array) -> float:
    """Return what particles prove of the error of `predictive_filter`'s log-likelihood."""
    (y, system), garch = _stretch(mu, values, y, slice(None)), errors.coefficients(values)
    total = predictive_filter(y, system, garch, errors.shape(values), 1e-4, False)[0][0].sum()
    allowed = tolerance(int((~np.isnan(y)).any(axis=1).sum()))
    return proven_error(total, partial(particle_totals, y, system, errors, values), allowed)


def _normal(x: Array, variance: Array | float) -> Array:
    return np.asarray(-0.5 * (LOG_2PI + np.log(variance) + x**2 / variance))


def either_law(
    errors: GarchErrors, values: Values, gap: Array, signal: float, sd: Array, rng: Rng
) -> tuple[Array, Array]:
    """Draw errors, half from their own law and half from the signal's. Returns log weights too."""
    law = {"mu": 0.0, "sigma": 1.0, **{name: values[name] for name in errors.shapes}}
    noise, drawn = rng.standard_normal(len(gap)), errors.family.random(len(gap), rng, **law) * sd
    z = np.where((rng.random(len(gap)) < 0.5) & (signal > 0), drawn, gap + signal**0.5 * noise)
    own = errors.family.logpdf(z / sd, **law) - np.log(sd)
    return z, np.log(2) - np.logaddexp(-own, -_normal(gap - z, signal)) if signal > 0 else own


@np.errstate(all="ignore")
def particle_totals(
    y: Array, system: LinearSystem, errors: GarchErrors, values: Values, effort: int = 1
) -> Array:
    """Return each run's log-likelihood of the exact model, from a proper start.

    A particle is a path of the errors. Given it the signal is seen without noise, so the particles
    have their own means of the states and share one covariance.
    """
    garch, rng, (n, p) = errors.coefficients(values), np.random.default_rng(0), y.shape
    (lags, pending), transition = recursion(garch), system.transition[0]
    count = effort * RUNS * particle_count(n, 60 * p + len(transition) ** 2 // 8)
    mean, cov = np.tile(system.start_mean, (count, 1)), system.start_cov
    known, totals = np.tile(pending, (count, 1, 1)), np.zeros(RUNS)
    for t in range(n):
        seen, z, log_weight = np.flatnonzero(~np.isnan(y[t])), np.zeros((count, p)), np.zeros(count)
        root, white = np.linalg.cholesky(garch.corr[0][np.ix_(seen, seen)]), np.zeros((count, p))
        for j, i in enumerate(seen):
            row, sd = system.design[t % len(system.design), i], np.sqrt(known[:, i, 0])
            cross, gap = cov @ row, y[t, i] - mean @ row
            signal = max(cross @ row, 0.0)
            if errors.shapes:
                z[:, i], log_weight = either_law(errors, values, gap, signal, sd, rng)
            else:
                noise = rng.standard_normal(count)
                centre, variance = sd * (white[:, :j] @ root[j, :j]), (sd * root[j, j]) ** 2
                share = variance / (variance + signal)
                z[:, i] = centre + share * (gap - centre) + np.sqrt(share * signal) * noise
                white[:, j] = (z[:, i] - centre) / np.sqrt(variance)
                log_weight += _normal(gap - centre, variance + signal)
            if signal > 0:
                mean = mean + np.outer(gap - z[:, i], cross / signal)
                cov = cov - np.outer(cross, cross / signal)
        h, missing = known[:, :, :1], np.isnan(y[t])[:, None]
        square = np.where(missing, h, z[..., None] ** 2)
        negative = np.where(missing, h / 2, square * (z[..., None] < 0))
        later = np.concatenate([known[:, :, 1:], np.zeros((count, p, 1))], axis=2)
        known = later + square * lags[:, 0] + negative * lags[:, 1] + h * lags[:, 2]
        known[:, :, 0] += garch.omega[0]
        density, kept = resample(log_weight, rng)
        totals, known = totals + density, known[kept]
        mean = mean[kept] @ transition.T + system.drift[t % len(system.drift)]
        cov = transition @ (cov + cov.T) @ transition.T / 2 + system.state_cov[0]
    return totals
