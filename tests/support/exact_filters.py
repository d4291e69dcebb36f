"""Slow filters that share no code with GEST's: only the model's matrices are taken from it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats


class Equation(NamedTuple):
    offset: float
    design: np.ndarray
    transition: np.ndarray
    loading: np.ndarray
    mean: np.ndarray
    root: np.ndarray


def equation(engine, name, values):
    part, values = engine.parts[name], {k: np.asarray(v, float) for k, v in values.items()}
    offset, design = part.predictor.offset(values)[0, 0], part.design[0, 0]
    return Equation(offset, design, *part.dynamics(values)[:2], *part.proper_start_moments(values))


def grid_filter(y, density, equations, grids):
    """Filter one state for each predictor. Sums of positive terms keep tails down to 1e-300."""
    p, moves, terms = 1.0, [], np.zeros(len(y))
    mesh = np.meshgrid(*grids, indexing="ij", sparse=True)
    for own, x, axis in zip(equations, grids, mesh, strict=True):
        step, phi, sd = x[1] - x[0], own.transition[0, 0], abs(own.loading[0, 0])
        assert step < 0.9 * sd
        p = p * step * stats.norm.pdf(axis, own.offset + own.mean[0], linalg.norm(own.root))
        if phi == 1 and len(grids) == 1:
            half = min(int(36 * sd / step), len(x) // 2 - 1)
            moves.append(step * stats.norm.pdf(step * np.arange(-half, half + 1), 0, sd))
        else:
            moves.append(step * stats.norm.pdf(x[:, None], own.offset + phi * (x - own.offset), sd))
    for t, value in enumerate(y):
        if not np.isnan(value):
            with np.errstate(all="ignore"):
                log = np.log(p) + density(value, *mesh)
            terms[t] = special.logsumexp(log)
            p = np.exp(log - terms[t])
        for axis, move in enumerate(moves):
            if move.ndim == 1:
                p = np.convolve(p, move, "same")
            else:  # Dropping tiny terms keeps clear of subnormal numbers, which are slow.
                kept, held = (np.where(x > 1e-150, x, 0.0) for x in (move, p))
                p = np.moveaxis(np.tensordot(kept, held, (1, axis)), 0, axis)
    return terms


def resample(log, rng):
    edges = np.cumsum(special.softmax(log))
    return np.searchsorted(edges, (np.arange(len(log)) + rng.random()) / len(log)) % len(log)


class Cloud:
    """Particles of one predictor's states."""

    def __init__(self, own, count, rng):
        self.own, self.rng = own, rng
        self.states = own.mean + rng.normal(size=(count, own.root.shape[1])) @ own.root.T

    def predictor(self):
        return self.own.offset + self.states @ self.own.design

    def advance(self, chosen):
        shocks = self.rng.normal(size=(len(chosen), self.own.loading.shape[1]))
        self.states = self.states[chosen] @ self.own.transition.T + shocks @ self.own.loading.T


def bootstrap_filter(y, density, equations, count, seed):
    rng, terms = np.random.default_rng(seed), np.zeros(len(y))
    clouds = [Cloud(own, count, rng) for own in equations]
    for t, value in enumerate(y):
        log = density(value, *(cloud.predictor() for cloud in clouds))
        terms[t], chosen = special.logsumexp(log) - np.log(count), resample(log, rng)
        for cloud in clouds:
            cloud.advance(chosen)
    return terms


def rao_blackwellised(y, mu, sigma, nu, count, seed):
    """Draw the scales of normal or t noise, and give each particle a Kalman filter of the mean.

    ``sigma`` and ``nu`` are numbers, or the equations of their logs. Half the t's precisions are
    proposed as if the whole innovation were noise, so that outliers are reached.
    """
    rng, terms = np.random.default_rng(seed), np.zeros(len(y))
    clouds = [Cloud(x, count, rng) if isinstance(x, Equation) else None for x in (sigma, nu)]
    mean, cov = np.tile(mu.mean, (count, 1)), np.tile(mu.root @ mu.root.T, (count, 1, 1))
    for t, value in enumerate(y):
        chosen = np.arange(count)
        if not np.isnan(value):
            scale, degrees = (
                x if cloud is None else np.exp(cloud.predictor())
                for x, cloud in zip((sigma, nu), clouds, strict=True)
            )
            error, noise, log = value - mu.offset - mean @ mu.design, scale**2, 0.0
            if degrees is not None:
                prior = stats.gamma(degrees / 2, scale=2 / degrees)
                far = stats.gamma((degrees + 1) / 2, scale=2 / (degrees + error**2 / noise))
                both = (own.rvs(count, random_state=rng) for own in (prior, far))
                precision = np.where(rng.random(count) < 0.5, *both)
                log = -np.logaddexp(0, far.logpdf(precision) - prior.logpdf(precision)) + np.log(2)
                noise = noise / precision
            cross = cov @ mu.design
            total = cross @ mu.design + noise
            log = log + stats.norm.logpdf(error, 0, np.sqrt(total))
            terms[t], chosen = special.logsumexp(log) - np.log(count), resample(log, rng)
            gain = cross / total[:, None]
            mean, cov = mean + gain * error[:, None], cov - gain[:, :, None] * cross[:, None]
        mean = mean[chosen] @ mu.transition.T
        cov = mu.transition @ cov[chosen] @ mu.transition.T + mu.loading @ mu.loading.T
        for cloud in filter(None, clouds):
            cloud.advance(chosen)
    return terms
