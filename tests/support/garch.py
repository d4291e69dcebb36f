"""Plain references for the GARCH state-space model, and simulated series from it."""

import numpy as np
import pandas as pd
from scipy import integrate, stats
from scipy.special import logsumexp

import bayes_gest as bg
from tests.support.dense import dense_posterior


def simulate_level(n, seed, omega, alpha, beta, mu_rw_sd, gamma=0.0, corr=None):
    """A random walk plus GJR errors, as columns `y` and, for two series, `z`."""
    rng, p = np.random.default_rng(seed), np.size(omega)
    omega, alpha, beta = (np.broadcast_to(x, p).astype(float) for x in (omega, alpha, beta))
    noise = rng.multivariate_normal(np.zeros(p), np.eye(p) if corr is None else corr, n)
    variance, errors = omega / (1 - alpha - gamma / 2 - beta), np.empty((n, p))
    for t in range(n):
        errors[t] = np.sqrt(variance) * noise[t]
        variance = omega + (alpha + gamma * (errors[t] < 0)) * errors[t] ** 2 + beta * variance
    level = np.cumsum(mu_rw_sd * rng.standard_normal((n, p)), axis=0)
    return pd.DataFrame(level + errors, columns=["y", "z"][:p])


def dense_filter(y, *, omega, alpha, beta, gamma, corr, first=1, **matrices):
    """Omar's log-likelihood, with each error's moments from the joint Gaussian of the rows so far.

    Weights are (p, lags). The ``first`` rows settle the diffuse states and say nothing of errors.
    """
    n, p = y.shape
    rest = omega / (1 - alpha.sum(1) - gamma.sum(1) / 2 - beta.sum(1))
    past, covs = [np.array([rest, rest / 2, rest])] * 3, []
    for t in range(n):
        variance = omega + sum(
            weights[:, j] * past[-1 - j][kind]
            for kind, weights in enumerate([alpha, gamma, beta])
            for j in range(weights.shape[1])
        )
        covs.append(corr * np.sqrt(np.outer(variance, variance)))
        moments = np.array([variance, variance / 2, variance])
        if t >= first:
            own = {k: v[: t + 1] if np.ndim(v) == 3 else v for k, v in matrices.items()}
            total, means, cov = dense_posterior(y[: t + 1], obs_cov=np.array(covs), **own)
            m = means.shape[1]
            design = np.broadcast_to(own["design"], (t + 1, p, m))[t]
            sds = np.sqrt(np.diag(design @ cov[-m:, -m:] @ design.T))
            for i in np.flatnonzero(~np.isnan(y[t])):
                mean = y[t, i] - design[i] @ means[-1]
                moments[:2, i] = mean**2 + sds[i] ** 2, _negative_square(mean, sds[i])
        past.append(moments)
    return total


def _negative_square(mean, sd):
    def integrand(x):
        return (mean + sd * x) ** 2 * np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, -12, np.clip(-mean / sd, -12, 12), epsabs=1e-13)[0]


def particle_filter(y, params, count, seed, family="normal", **shapes):
    """One-step log-densities and cdfs of the exact local level GJR(1, 1) model, by particles.

    Half are proposed from the state equation and half from the errors' law.
    """
    rng, law = np.random.default_rng(seed), bg.families.get(family)
    omega, alpha, beta, sd = (params[name] for name in ("omega", "alpha", "beta", "mu_rw_sd"))
    gamma = params.get("gamma", 0.0)
    variance = np.full(count, omega / (1 - alpha - gamma / 2 - beta))
    z = law.random(count, rng, mu=0.0, sigma=np.sqrt(variance), **shapes)
    level, density, cdf = y[0] - z, np.zeros(len(y)), np.full(len(y), np.nan)
    for t in range(1, len(y)):
        variance = omega + (alpha + gamma * (z < 0)) * z**2 + beta * variance
        moved = level + sd * rng.standard_normal(count)
        if np.isnan(y[t]):
            # A missing error counts as its variance, with half of gamma.
            level, z = moved, np.sqrt(variance * (1 + gamma / (2 * alpha)))
            continue
        errors = {"mu": 0.0, "sigma": np.sqrt(variance), **shapes}
        drawn = law.random(count, rng, **errors)
        cdf[t] = stats.norm.cdf(y[t] - drawn, level, sd).mean()
        z = np.where(rng.random(count) < 0.5, y[t] - moved, drawn)
        state, error = stats.norm.logpdf(y[t] - z, level, sd), law.logpdf(z, **errors)
        weights = state + error - np.logaddexp(state, error) + np.log(2)
        density[t] = logsumexp(weights) - np.log(count)
        share = np.cumsum(np.exp(weights - density[t]))
        kept = np.searchsorted(share, np.arange(count) + rng.random()).clip(max=count - 1)
        z, variance = z[kept], variance[kept]
        level = y[t] - z
    return density, cdf
