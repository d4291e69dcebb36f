"""Simulated series on which one Gaussian filters badly, each with a reference filter."""

import json
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_gest as bg
from tests.support import exact_filters as exact
from tests.support.shared import TESTS


class Setting(NamedTuple):
    y: np.ndarray
    formula: str
    options: dict
    params: dict
    paths: dict
    """The true predictors, whose first values give the starting values."""
    reference: Callable
    """Takes y, the predictors' equations and a seed."""

    def problem(self, given):
        """Return the engine and one draw, which holds starting values if they are ``given``."""
        data = pd.DataFrame({"y": self.y, "one": 1})
        engine = bg.GEST(self.formula, data, **self.options).engine
        values = dict(engine.parameters.complete(self.params))
        for name, path in self.paths.items() if given else ():
            part, own = engine.parts[name], exact.equation(engine, name, values)
            if q := len(part.diffuse):
                rows = [
                    own.design @ np.linalg.matrix_power(own.transition, t) for t in range(2 * q)
                ]
                target = path[: 2 * q] - own.offset
                values[part.start_key] = np.linalg.lstsq(np.array(rows)[:, part.diffuse], target)[0]
        return engine, {name: np.asarray(value, float)[None] for name, value in values.items()}

    def exact(self, given, seed=0):
        engine, draws = self.problem(given)
        values = {name: value[0] for name, value in draws.items()}
        return self.reference(self.y, [exact.equation(engine, k, values) for k in self.paths], seed)

    def flat(self, params):
        """Return a walk's log-likelihood from a flat start, by the reference filter.

        The reference must not depend on ``params``, other than through the equation.
        """
        own, width = exact.equation(self.problem(False)[0], "mu", params), 1e6
        terms = self.reference(self.y, [own._replace(root=np.array([[width]]))], 0)
        return terms.sum() + np.log(width * np.sqrt(2 * np.pi))


def walk(rng, sd, n):
    return np.cumsum(rng.normal(0, sd, n))


def on_grid(density, *grids):
    return lambda y, equations, _: exact.grid_filter(y, density, equations, grids)


def level(sd, sigma, nu, n=200, shift=0.0, base=0.0, gaps=False, drawn_sd=None):
    rng = np.random.default_rng(1)
    mu = base + walk(rng, drawn_sd or sd, n) + shift * (np.arange(n) >= n // 2)
    y = mu + sigma * rng.standard_t(nu, n)
    if gaps:
        y[40:70] = y[5::7] = np.nan
    margin = 12 * sigma + 25 * sd
    grid = np.arange(mu.min() - margin, mu.max() + margin, min(sigma / 3, sd / 2))
    reference = on_grid(lambda y, mu: stats.t.logpdf(y, nu, mu, sigma), grid)
    params = {"mu_rw_sd": sd, "sigma": sigma, "nu": nu}
    return Setting(y, "y ~ rw()", {"family": "TF"}, params, {"mu": mu}, reference)


def laplace_level():
    rng = np.random.default_rng(2)
    mu = walk(rng, 1.0, 200)
    y, grid = mu + rng.laplace(0, 0.2 / 2**0.5, 200), np.arange(mu.min() - 9, mu.max() + 9, 0.005)
    reference = on_grid(lambda y, mu: stats.laplace.logpdf(y, mu, 0.2 / 2**0.5), grid)
    params = {"mu_rw_sd": 1.0, "sigma": 0.2, "nu": 1.0}
    return Setting(y, "y ~ rw()", {"family": "PE"}, params, {"mu": mu}, reference)


def bernoulli(sd, n=300):
    rng = np.random.default_rng(3)
    mu = 8 * np.sin(np.arange(n) / 12) + rng.normal(0, sd, n)
    y = (rng.random(n) < special.expit(mu)).astype(float)
    grid = np.arange(-30 - 60 * sd, 30 + 60 * sd, 0.1)
    reference = on_grid(lambda y, mu: special.log_expit((2 * y - 1) * mu), grid)
    options = {"family": "BI", "trials": "one"}
    return Setting(y, "y ~ rw()", options, {"mu_rw_sd": sd}, {"mu": mu}, reference)


def poisson(sd, mu):
    y = np.random.default_rng(4).poisson(np.exp(mu)).astype(float)
    grid = np.arange(-30 - 60 * sd, 12, min(0.5 / y.max() ** 0.5, sd / 2))
    reference = on_grid(lambda y, mu: y * mu - np.exp(mu) - special.gammaln(y + 1), grid)
    return Setting(y, "y ~ rw()", {"family": "PO"}, {"mu_rw_sd": sd}, {"mu": mu}, reference)


def volatility(sd, outlier=0.0, n=500):
    rng = np.random.default_rng(5)
    h = np.zeros(n)
    for t in range(1, n):
        h[t] = 0.95 * h[t - 1] + sd * rng.normal()
    y = np.exp(h) * rng.normal(size=n) + outlier * (np.arange(n) == n // 2)
    grid = np.arange(-40 * sd, 40 * sd + 3, min(sd / 3, 0.05))
    reference = on_grid(lambda y, h: stats.norm.logpdf(y, 0, np.exp(h)), grid)
    params = {"mu_intercept": 0.0, "sigma_intercept": 0.0, "sigma_ar_phi": 0.95, "sigma_ar_sd": sd}
    return Setting(y, "y ~ 1", {"sigma": "ar(1)"}, params, {"sigma": h}, reference)


def mean_and_scale(sd, scale_sd, nu=None, n=200, shift=0.0, base=0.0, gaps=False):
    rng = np.random.default_rng(6)
    mu, h = base + walk(rng, sd, n) + shift * (np.arange(n) >= n // 2), walk(rng, scale_sd, n)
    y = mu + np.exp(h) * (rng.normal(size=n) if nu is None else rng.standard_t(nu, n))
    if gaps:
        y[40:70] = y[5::7] = np.nan
    params = {"mu_rw_sd": sd, "sigma_rw_sd": scale_sd} | ({} if nu is None else {"nu": nu})

    def reference(y, equations, seed):
        if not shift:
            return exact.rao_blackwellised(y, *equations, nu, 200_000, seed)
        law = stats.norm() if nu is None else stats.t(nu)
        grids = np.arange(mu.min() - 15, mu.max() + 15, 0.08), np.arange(-3, 5, scale_sd / 1.5)
        return exact.grid_filter(
            y, lambda y, mu, h: law.logpdf((y - mu) / np.exp(h)) - h, equations, grids
        )

    options = {"family": "NO" if nu is None else "TF", "sigma": "rw()"}
    return Setting(y, "y ~ rw()", options, params, {"mu": mu, "sigma": h}, reference)


def structural(period, sigma, nu=None, scale_sd=0.0, n=160):
    rng = np.random.default_rng(7)
    season = list(3 * np.sin(2 * np.pi * np.arange(period - 1) / period))
    while len(season) < n:
        season.append(rng.normal(0, 0.2) - sum(season[1 - period :]))
    mu = np.cumsum(walk(rng, 0.05, n)) + walk(rng, 0.5, n) + season
    h = np.log(sigma) + walk(rng, scale_sd, n)
    y = mu + np.exp(h) * (rng.normal(size=n) if nu is None else rng.standard_t(nu, n))
    params = {"mu_trend_level_sd": 0.5, "mu_trend_slope_sd": 0.05, "mu_seasonal_sd": 0.2}
    params |= {"sigma_rw_sd": scale_sd} if scale_sd else {"sigma": sigma, "nu": nu}

    def reference(y, equations, seed):
        scale, count = equations[1] if scale_sd else sigma, 100_000 if period < 12 else 20_000
        return exact.rao_blackwellised(y, equations[0], scale, nu, count, seed)

    paths, options = {"mu": mu}, {"family": "TF"}
    if scale_sd:
        paths, options = paths | {"sigma": h}, {"sigma": "rw()"}
    return Setting(y, f"y ~ trend() + seasonal({period})", options, params, paths, reference)


def moving_tails(with_mean, n=200):
    rng = np.random.default_rng(8)
    mu, h, g = walk(rng, 0.5, n) * with_mean, walk(rng, 0.1, n), np.full(n, 1.2)
    for t in range(1, n):
        g[t] = 1.2 + 0.9 * (g[t - 1] - 1.2) + 0.25 * rng.normal()
    y = mu + np.exp(h) * rng.standard_t(np.exp(g))
    params = {"sigma_rw_sd": 0.1, "nu_intercept": 1.2, "nu_ar_phi": 0.9, "nu_ar_sd": 0.25}
    options, paths = {"family": "TF", "sigma": "rw()", "nu": "ar(1)"}, {"sigma": h, "nu": g}
    if with_mean:

        def reference(y, equations, seed):
            return exact.rao_blackwellised(y, *equations, 50_000, seed)

        params, paths = params | {"mu_rw_sd": 0.5}, {"mu": mu} | paths
        return Setting(y, "y ~ rw()", options, params, paths, reference)
    reference = on_grid(
        lambda y, h, g: stats.t.logpdf(y, np.exp(g), 0, np.exp(h)),
        np.arange(-12, 12, 0.06),
        np.arange(-3, 5.5, 0.1),
    )
    return Setting(y, "y ~ 1", options, params | {"mu_intercept": 0.0}, paths, reference)


def dispersed_counts(n=200):
    rng = np.random.default_rng(9)
    mu, h = 1 + 2 * np.sin(np.arange(n) / 15), np.cos(np.arange(n) / 25) - 0.5
    y = rng.negative_binomial(np.exp(-h), special.expit(-h - mu)).astype(float)
    reference = on_grid(
        lambda y, mu, h: stats.nbinom.logpmf(y, np.exp(-h), special.expit(-h - mu)),
        np.arange(-14, 14, 0.08),
        np.arange(-22, 12, 0.15),
    )
    params, options = {"mu_rw_sd": 0.3, "sigma_rw_sd": 0.2}, {"family": "NBI", "sigma": "rw()"}
    return Setting(y, "y ~ rw()", options, params, {"mu": mu, "sigma": h}, reference)


def sparse_season(n=160):
    rng = np.random.default_rng(10)
    mu = 2 * np.sin(np.arange(n) / 10) - 1 + np.resize([1.0, 0.0, -1.5, 0.5], n)
    y = rng.poisson(np.exp(mu)).astype(float)

    def reference(y, equations, seed):
        def density(y, mu):
            return y * mu - np.exp(mu) - special.gammaln(y + 1)

        return exact.bootstrap_filter(y, density, equations, 1_000_000, seed)

    params = {"mu_rw_sd": 0.6, "mu_seasonal_sd": 0.3}
    return Setting(y, "y ~ rw() + seasonal(4)", {"family": "PO"}, params, {"mu": mu}, reference)


_TIMES = np.arange(200)
SETTINGS = {
    "t(1.5) noise, 0.1 of the shocks": partial(level, 1.0, 0.1, 1.5),
    "Cauchy noise, 0.02 of the shocks": partial(level, 1.0, 0.02, 1.0),
    "t(3) noise, 0.3 of the shocks, 1,000 times": partial(level, 1.0, 0.3, 3.0, 1000),
    "t(2) noise, 20 times the shocks": partial(level, 0.05, 1.0, 2.0),
    "t(2) noise, with gaps": partial(level, 1.0, 0.2, 2.0, gaps=True),
    "t(2) noise, level near a million": partial(level, 1.0, 0.2, 2.0, base=1e6),
    "t(4) noise, shift of 25 shocks": partial(level, 2.0, 1.0, 4.0, 100, 50.0, drawn_sd=0.5),
    "t(4) noise, shift of 60 shocks": partial(level, 0.5, 1.0, 4.0, shift=30.0),
    "t(3) noise, shift of 100 small shocks": partial(level, 0.1, 1.0, 3.0, shift=10.0),
    "t(10) sharp noise, shift of 30 shocks": partial(level, 1.0, 0.2, 10.0, shift=30.0),
    "Laplace noise, 0.2 of the shocks": laplace_level,
    "Bernoulli, sd 1": partial(bernoulli, 1.0),
    "Bernoulli, sd 3": partial(bernoulli, 3.0),
    "Poisson, sd 1.5": partial(poisson, 1.5, 5 * np.sin(_TIMES / 6) - 1),
    "Poisson, bursts among zeros": partial(poisson, 1.0, np.where(_TIMES % 50 > 45, 4.0, -6.0)),
    "Poisson, 150 zeros and then 20s": partial(poisson, 0.3, np.where(_TIMES < 150, -9.0, 3.0)),
    "Poisson, one count of 400 among 2s": partial(poisson, 0.1, np.where(_TIMES == 99, 6.0, 0.7)),
    "Poisson, level and season, sparse": sparse_season,
    "negative binomial, mean and dispersion": dispersed_counts,
    "volatility, sd 0.5": partial(volatility, 0.5),
    "volatility, sd 0.1, an outlier of 30": partial(volatility, 0.1, 30.0),
    "mean and scale": partial(mean_and_scale, 1.0, 0.1),
    "mean and fast scale": partial(mean_and_scale, 0.3, 0.3),
    "mean and scale, gaps, near a million": partial(mean_and_scale, 1, 0.15, base=1e6, gaps=True),
    "mean and scale, shift of 30 shocks": partial(mean_and_scale, 0.5, 0.1, shift=15.0),
    "mean and scale, t(3) noise": partial(mean_and_scale, 1.0, 0.1, 3.0),
    "mean and scale, t(4), shift of 30 shocks": partial(mean_and_scale, 0.5, 0.1, 4.0, shift=15.0),
    "trend and 4 seasons, t(2) noise": partial(structural, 4, 0.2, 2.0),
    "trend and 12 seasons, t(3) noise": partial(structural, 12, 0.5, 3.0),
    "trend and 4 seasons, moving scale": partial(structural, 4, 0.5, scale_sd=0.15),
    "scale and tails": partial(moving_tails, False),
    "mean, scale and tails": partial(moving_tails, True),
}
STARTS = {"given": True, "wide": False}


def references(setting):
    """Return each start's total over its scored times, and half the gap between two runs."""
    result = {}
    for start, given in STARTS.items():
        rows = counted(setting.problem(given)[0], given)
        totals = [setting.exact(given)[rows].sum()]
        if "on_grid" not in setting.reference.__qualname__:
            totals.append(setting.exact(given, seed=1)[rows].sum())
        result[start] = [round(float(x), 3) for x in (np.mean(totals), np.ptp(totals) / 2)]
    return result


def counted(engine, given):
    return ~np.isnan(engine.response.y) if given else engine.scored


def write_references():
    """Recompute tests/reference/filters.json, which takes about twelve minutes."""
    found = {name: references(make()) for name, make in SETTINGS.items()}
    (TESTS / "reference" / "filters.json").write_text(json.dumps(found, indent=1) + "\n")
