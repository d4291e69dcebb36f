"""With most values censored, default 95% intervals still cover the truth at least 90% of the time.

Each series has 100 values and a fixed limit. Constant parameters are integrated on a grid, under
the model's own default priors and a likelihood written here, which allows many series.
Default fits then confirm the grid, and take the model that has states.
"""

from functools import cache

import numpy as np
import pytest
from scipy import signal, special, stats

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.manual_rows import write_rows

pytestmark = pytest.mark.study

ROWS = 100
SHARES = [0.5, 0.8, 0.95]
# The least coverage is about 92%. Its standard error is then 0.43, so 90% is over four away.
SERIES = 4000


def log_prior(prior, values):
    arguments = prior.arguments
    if prior.distribution == "HalfNormal":
        return stats.halfnorm.logpdf(values, 0, arguments["sigma"])
    if prior.distribution == "HalfStudentT":
        return stats.t.logpdf(values, arguments["nu"], 0, arguments["sigma"])
    assert prior.distribution == "Normal"
    return stats.norm.logpdf(values, arguments["mu"], arguments["sigma"])


def censored_series(draw, law, share, side, count, seed):
    """Yield series with the limit that hides this share of a law, but none that is all hidden."""
    rng = np.random.default_rng([seed, round(100 * share), side + 1])
    limit = float(law.ppf(share) if side < 0 else law.isf(share))
    while count:
        y = draw(rng)
        if (side * (y - limit) < 0).any():
            count -= 1
            yield y, limit, {"censor_below" if side < 0 else "censor_above": limit}


def ranks_on_grid(log_density, axes, truth):
    """Return the posterior probability below each true value. The axes have even cells."""
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    ranks = []
    for place, (axis, value) in enumerate(zip(axes, truth, strict=True)):
        marginal = np.moveaxis(mass, place, 0).reshape(len(axis), -1).sum(axis=1)
        ranks.append(np.interp(value, axis, marginal.cumsum() - marginal / 2))
    return ranks


def coverage(ranks):
    return (np.abs(np.array(ranks) - 0.5) < 0.475).mean(axis=0)


def row_of(model, share, side, ranks):
    """Return the cells of the manual's table: the last is empty if there is no slope."""
    censored = f"{share:.0%} {'below' if side < 0 else 'above'}"
    covered = [f"{100 * rate:.0f}" for rate in coverage(ranks)]
    return [model, censored, f"{len(ranks):,}", *covered, ""][:6]


def stretched(centre, width, reach, count):
    """Return an axis that is finest at its centre, and the log of its cells' widths."""
    even = np.linspace(-1, 1, count) * np.arcsinh(reach / width)
    return centre + width * np.sinh(even), np.log(np.cosh(even))


LAWS = {
    "normal": lambda mu, sigma: stats.norm(mu, sigma),
    "lognormal": lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    "gamma": lambda mu, sigma: stats.gamma(sigma**-2, 0, np.exp(mu) * sigma**2),
}
TRUTHS = {"normal": (50.0, 4.0), "lognormal": (1.0, 0.8), "gamma": (1.0, 0.6)}


@cache
def grid(family, limit, side):
    """Return the axes, the log of the cells' sizes, and each cell's log probability of the tail."""
    truth = TRUTHS[family]
    mu, mu_cells = stretched(truth[0], truth[1] / 3, 40 * truth[1], 161)
    log_sigma, sigma_cells = stretched(np.log(truth[1]), 0.4, 5.0, 121)
    sigma = np.exp(log_sigma)
    law = LAWS[family](mu[:, None], sigma)
    with np.errstate(all="ignore"):
        tail = law.logcdf(limit) if side < 0 else law.logsf(limit)
    return mu, sigma, mu_cells[:, None] + log_sigma + sigma_cells, tail


def exact_log_likelihood(family, y, mu, sigma):
    """Up to a constant, from the sufficient statistics."""
    if family == "gamma":
        shape = sigma**-2
        rate = shape / np.exp(mu)
        constant = shape * np.log(rate) - special.gammaln(shape)
        return len(y) * constant + shape * np.log(y).sum() - rate * y.sum()
    y = np.log(y) if family == "lognormal" else y
    return -len(y) * (np.log(sigma) + (y.var() + (y.mean() - mu) ** 2) / (2 * sigma**2))


def constant_ranks(model, family, y, limit, side):
    mu, sigma, cells, tail = grid(family, limit, side)
    exact = y[side * (y - limit) < 0]
    density = cells + (len(y) - len(exact)) * tail
    density += exact_log_likelihood(family, exact, mu[:, None], sigma)
    density += log_prior(model.priors["mu_intercept"], mu)[:, None]
    density += log_prior(model.priors["sigma"], sigma)
    return ranks_on_grid(density, (mu, sigma), TRUTHS[family])


def constant_series(family, share, side, count, seed=0):
    law = LAWS[family](*TRUTHS[family])
    return censored_series(lambda rng: law.rvs(ROWS, rng), law, share, side, count, seed)


@pytest.mark.parametrize(
    ("family", "side"), [("normal", -1), ("lognormal", -1), ("gamma", -1), ("gamma", 1)]
)
def test_the_mean_and_the_spread_are_covered(family, side):
    ranks = {share: [] for share in SHARES}
    for share in SHARES:
        for y, limit, limits in constant_series(family, share, side, SERIES):
            model = bg.GEST("y ~ 1", {"y": y}, family=family, **limits)
            ranks[share].append(constant_ranks(model, family, y, limit, side))
    label = family.replace("log", "log-")
    rows = [row_of(label, share, side, ranks[share]) for share in SHARES]
    write_rows(f"coverage.{family}_{'below' if side < 0 else 'above'}", rows)
    assert min(coverage(own).min() for own in ranks.values()) >= 0.9


def covariate_ranks(share):
    """Return the ranks of the intercept, the spread and the slope."""
    # With a centred covariate, the joint prior is the product of its marginals.
    x = np.random.default_rng(0).permutation(np.repeat(stats.norm.ppf(np.arange(0.05, 1, 0.1)), 10))
    levels, level_of = np.unique(x, return_inverse=True)
    truth = 0.0, 1.0, 1.0
    intercept, intercept_cells = stretched(0.0, 0.4, 20.0, 45)
    slope, slope_cells = stretched(1.0, 0.4, 12.0, 41)
    log_sigma, sigma_cells = stretched(0.0, 0.3, 3.5, 37)
    sigma = np.exp(log_sigma)
    means = intercept[:, None, None] + slope[:, None] * levels[:, None, None, None]
    ranks, tails = [], None
    whole = stats.norm(0, np.sqrt(1 + x.var()))
    for y, limit, limits in censored_series(lambda rng: rng.normal(x), whole, share, -1, SERIES, 1):
        priors = bg.GEST("y ~ x", {"y": y, "x": x}, **limits).priors
        tails = special.log_ndtr((limit - means) / sigma) if tails is None else tails
        is_exact = y > limit
        density = np.tensordot(np.bincount(level_of[~is_exact], minlength=len(levels)), tails, 1)
        counts, sums = (np.bincount(level_of, w * is_exact) for w in (1.0, y))
        squares = y[is_exact] @ y[is_exact] + np.tensordot(counts, means**2, 1)
        squares -= 2 * np.tensordot(sums, means, 1)
        density -= squares / (2 * sigma**2) + is_exact.sum() * log_sigma
        density += (log_prior(priors["mu_intercept"], intercept) + intercept_cells)[:, None, None]
        density += (log_prior(priors["mu_x"], slope) + slope_cells)[:, None]
        density += log_prior(priors["sigma"], sigma) + log_sigma + sigma_cells
        ranks.append(ranks_on_grid(density, (intercept, slope, sigma), truth))
    return np.array(ranks)[:, [0, 2, 1]]


def test_a_covariate_is_covered_too():
    ranks = {share: covariate_ranks(share) for share in SHARES}
    rows = [row_of("normal, with a covariate", share, -1, ranks[share]) for share in SHARES]
    write_rows("coverage.covariate", rows)
    assert min(coverage(own).min() for own in ranks.values()) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("share", SHARES)
def test_default_fits_agree_with_the_grid(share):
    for seed, (y, limit, limits) in enumerate(constant_series("normal", share, -1, 4)):
        model = bg.GEST("y ~ 1", {"y": y}, **limits)
        fit = quietly(model.fit, cores=1, random_seed=seed, progressbar=False)
        ranks = constant_ranks(model, "normal", y, limit, -1)
        sizes = fit.summary()["ess_tail"]
        for name, truth, rank in zip(
            ("mu_intercept", "sigma"), TRUTHS["normal"], ranks, strict=True
        ):
            share_below = float((fit.idata.posterior[name] < truth).mean())
            error = np.sqrt(rank * (1 - rank) / sizes[name])
            assert share_below == pytest.approx(rank, abs=4 * error + 0.005)


@pytest.mark.parametrize("share", SHARES)
def test_an_autoregression_with_noise_is_covered_too(share):
    """Its mean is 0, and its whole spread 1. So few series can only rule out a clear shortfall."""

    def draw(rng):
        path = signal.lfilter([1], [1, -0.6], rng.normal(0, 0.64, 2 * ROWS))[ROWS:]
        return rng.normal(path, 0.6)

    ranks = []
    for y, _, limits in censored_series(draw, stats.norm(), share, -1, 40, 2):
        model = bg.GEST("y ~ ar(1)", {"y": y}, **limits)
        fit = quietly(model.fit, 1000, chains=1, random_seed=len(ranks), progressbar=False)
        draws = fit.source.trace.parameters
        variance = draws["sigma"] ** 2 + draws["mu_ar_sd"] ** 2 / (1 - draws["mu_ar_phi"] ** 2)
        ranks.append([np.mean(draws["mu_intercept"] < 0), np.mean(variance < 1)])
    row = row_of("normal AR(1) with noise", share, -1, ranks)
    write_rows(f"coverage.autoregression_{100 * share:.0f}", [row])
    assert (coverage(ranks) >= stats.binom.ppf(0.01, len(ranks), 0.95) / len(ranks)).all()
