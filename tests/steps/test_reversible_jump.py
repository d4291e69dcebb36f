"""The reversible-jump step, against priors and posteriors that are known exactly."""

from collections import Counter
from functools import cache

import cloudpickle
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import bayes_gest as bg
from bayes_gest.kernels.regimes.likelihood import evaluate, refilter
from bayes_gest.kernels.regimes.sweep import COUNTED_RECUT, RECUT, REDRAW
from bayes_gest.steps.reversible_jump_chain import JumpChain
from tests.support.posteriors import assert_mean
from tests.support.regimes import (
    assert_matches,
    enumerate_posterior,
    enumerate_prior,
    four_regimes,
    sample,
)

COUNTS = np.array([5, 3, 6, 4, 7, 2, 1, 2, np.nan, 0, 2, 1, 4, 6, 3, 5, 2, 4])
LEVELS = np.array([0.1, 0.4, 0.2, 0.6, 0.3, 2.9, -1.8, np.nan, 2.4, -0.7, 1.0, 1.2, 0.9, 1.3])
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def nodes(lower, upper, count):
    x, weights = np.polynomial.legendre.leggauss(count)
    return lower + (upper - lower) * (x + 1) / 2, weights * (upper - lower) / 2


def poisson_model(**options):
    """The prior's width is left out of its compiled density, so a birth must put it back."""
    priors = {"mu_intercept": bg.Prior("Uniform", lower=-1.0, upper=2.5)}
    options = options or {"max_regimes": 4, "rate": 1.5}
    data = pd.DataFrame({"y": COUNTS})
    return bg.RegimeSSM("y ~ 1", data, family="poisson", min_length=3, priors=priors, **options)


@cache
def poisson_posterior(counts=(1, 2, 3, 4)):
    x, weights = nodes(-1.0, 2.5, 60)
    density = np.nan_to_num(stats.poisson.logpmf(COUNTS[:, None], np.exp(x)))

    def evidence(regimes):
        return np.prod([np.exp(density[a:b].sum(axis=0)) @ weights / 3.5 for a, b in regimes])

    return enumerate_posterior(enumerate_prior(18, counts, 3, 1.5), 18, evidence)


def level_model():
    """The noise switches, under a prior that loses a third to truncation. The level's is shared."""
    priors = {
        "sigma": bg.Prior("Normal", mu=0.5, sigma=1.2),
        "mu_rw_sd": bg.Prior("HalfNormal", sigma=0.3),
    }
    options = {"switching": ["sigma"], "min_length": 3, "max_regimes": 3, "priors": priors}
    return bg.RegimeSSM("y ~ rw()", pd.DataFrame({"y": LEVELS}), **options)


@cache
def level_posterior():
    (root, weights), (step, step_weights) = nodes(0.0, 6.0**0.5, 20), nodes(0.0, 1.3, 14)
    sigma, weights = root**2, 2 * root * weights
    weights = weights * stats.norm.pdf(sigma, 0.5, 1.2) / stats.norm.sf(0, 0.5, 1.2)
    step_weights = step_weights * stats.halfnorm.pdf(step, scale=0.3)

    def evidence(regimes):
        shock, *noise = np.meshgrid(step**2, *[sigma**2] * len(regimes), indexing="ij", sparse=True)
        mean, cov, density = LEVELS[0], noise[0], 1.0
        for variance, (start, stop) in zip(noise, regimes, strict=True):
            for y in LEVELS[max(start, 1) : stop]:
                cov = cov + shock
                if not np.isnan(y):
                    spread = cov + variance
                    density = density * np.exp(-0.5 * (y - mean) ** 2 / spread) / np.sqrt(spread)
                    mean, cov = mean + cov / spread * (y - mean), cov * variance / spread
        for _ in regimes:
            density = density @ weights
        return density @ step_weights

    return enumerate_posterior(enumerate_prior(14, (1, 2, 3), 3), 14, evidence)


EXACT = {"no states": (poisson_model, poisson_posterior), "states": (level_model, level_posterior)}


@pytest.mark.parametrize("case", EXACT)
def test_posterior_matches_enumeration(case):
    model, exact = EXACT[case]
    draws = sample(model(), 2500).source.trace.parameters
    assert_matches(draws["n_regimes"], draws["change_points"], exact())


@pytest.mark.parametrize("case", EXACT)
def test_enumeration_notices_a_dropped_proposal_ratio(case):
    model, exact = EXACT[case]
    chain = JumpChain(model().engine.posterior().jumps, 1, 300, np.random.default_rng(0))
    chain.run(300)

    def check():
        record = chain.run(4000)
        assert_matches(record.n_regimes[None], record.edges[None, :, 1:], exact())

    check()
    chain.plan = chain.plan._replace(reversible=False)
    with pytest.raises(AssertionError):
        check()


@pytest.mark.parametrize("counts", [(1, 2, 3, 4), (3,)])
def test_recuts_alone_match_enumeration(counts):
    """The cells are merged in threes, so that a time is also drawn within its cell."""
    model = poisson_model(regimes=3) if len(counts) == 1 else poisson_model()
    chain = JumpChain(model.engine.posterior().jumps, 3, 100, np.random.default_rng(0))
    chain.run(100)
    cuts, shares = chain.plan.cuts, np.zeros(len(chain.plan.kinds))
    kept = np.r_[0, np.arange(1, len(cuts.evidence) - 1, 3), len(cuts.evidence) - 1]
    evidence = np.ascontiguousarray(cuts.evidence[np.ix_(kept, kept)])
    cuts = cuts._replace(bounds=np.r_[cuts.bounds[kept], 19], evidence=evidence)
    shares[[RECUT, COUNTED_RECUT, REDRAW]] = len(counts) > 1, 1, 1
    chain.plan = chain.plan._replace(kinds=np.cumsum(shares) / shares.sum(), cuts=cuts)
    record = chain.run(6000)
    assert_matches(record.n_regimes[None], record.edges[None, :, 1:], poisson_posterior(counts))


def test_known_count_matches_enumeration():
    fit = sample(poisson_model(regimes=3), 1500)
    points = fit.source.trace.parameters["change_points"]
    assert_matches(np.full(points.shape[:2], 3), points, poisson_posterior((3,)))
    assert "birth_acceptance_rate" not in fit.idata.sample_stats


def without_likelihood(model):
    """The proposals still learn from the data, so they are far from the prior."""
    posterior = model.engine.posterior()
    jumps = posterior.jumps
    posterior.jumps = jumps._replace(problem=jumps.problem._replace(power=0.0))
    return posterior


def assert_prior(counts, points, exact):
    """A chi-square test of the count, and one of the whole table with rare cells pooled."""
    seen = Counter(tuple(row[: count - 1]) for count, row in zip(counts, points, strict=True))
    assert set(seen) <= set(exact)
    found = np.array([seen[c] for c in exact])
    expected = len(counts) * np.array(list(exact.values()))
    by_count = np.array([len(c) for c in exact])
    by_place = np.unique(np.cumsum(expected) // 10, return_inverse=True)[1]
    for cells in (by_count, by_place):
        assert (
            stats.chisquare(np.bincount(cells, found), np.bincount(cells, expected)).pvalue > 1e-3
        )


def test_step_returns_the_prior_without_a_likelihood():
    with poisson_model().build() as built:
        step = bg.steps.ReversibleJump(rng=0)
    jumps = step._posterior.jumps
    step._posterior.jumps = jumps._replace(problem=jumps.problem._replace(power=0.0))
    point, points = built.initial_point(), []
    for _ in range(300 + 12000):
        point, _ = step.step(point)
        points.append(point)
    counts, places = (
        np.array([p[k] for p in points[300::4]]) for k in ("n_regimes", "change_points")
    )
    assert_prior(counts, places, enumerate_prior(18, range(1, 5), 3, 1.5))


def test_garch_prior_is_returned_though_stationarity_truncates_it():
    options = {"errors": "garch", "min_length": 3, "max_regimes": 4}
    model = bg.RegimeSSM("y ~ rw()", pd.DataFrame({"y": LEVELS}), **options)
    posterior = without_likelihood(model)
    record = JumpChain(posterior.jumps, 4, 300, np.random.default_rng(0)).run(16300)
    kept = slice(300, None, 8)
    assert_prior(
        record.n_regimes[kept], record.edges[kept, 1:], enumerate_prior(14, range(1, 5), 3)
    )
    # A uniform alpha below 1 - beta multiplies beta's Beta(1, 0.1) by 1 - beta: a Beta(1, 1.1).
    assert_mean(posterior.values(record.free[300:])["beta"][None, :, 0], 1 / 2.1)


def test_a_move_filters_only_until_it_rejoins():
    jumps = bg.RegimeSSM("y ~ rw()", four_regimes(0)).engine.posterior().jumps
    old, new, fresh = jumps.empty(), jumps.empty(), jumps.empty()
    for state, edge in ((old, 700), (new, 710), (fresh, 710)):
        state.n_regimes[0], state.edges[:3] = 2, (0, edge, 2000)
        state.free[:2] = np.log([[2.0, 9.0], [1.0, 3.0]])
        evaluate(jumps.problem, state)
    new.density[:] = np.nan
    gain, start, stop = numba_call(refilter, jumps.problem, old, new, 700, 710)
    assert 650 < start <= 700
    assert stop < 850
    assert gain == pytest.approx(fresh.density.sum() - old.density.sum(), abs=1e-7)


def numba_call(function, *arguments):
    """Steps of a kernel have no entry from Python."""
    return numba.njit(lambda *given: function(*given))(*arguments)


def test_pymc_chooses_the_step_and_honours_added_factors():
    with poisson_model().build() as built:
        pm.Potential("penalty", -0.7 * built["n_regimes"])
        idata = pm.sample(2000, tune=300, chains=2, cores=1, random_seed=1, **QUIET)
    exact = {c: chance * np.exp(-0.7 * len(c)) for c, chance in poisson_posterior().items()}
    exact = {c: weight / sum(exact.values()) for c, weight in exact.items()}
    posterior = idata.posterior
    assert_matches(posterior["n_regimes"].values, posterior["change_points"].values, exact)
    assert (posterior["mu_intercept"].count("regime") == posterior["n_regimes"]).all()
    for move in ("birth", "death", "position", "recut", "local"):
        assert 0 < idata.sample_stats[f"{move}_acceptance_rate"].mean() < 1


def test_a_built_model_starts_at_any_count():
    start = make_initial_point_fn(model=poisson_model().build(), overrides={"n_regimes": 3})(0)
    assert start["change_points"].tolist() == [6, 12, 0]


def test_step_survives_pickling():
    with level_model().build() as built:
        step = bg.steps.ReversibleJump(rng=3)
    twin, point = cloudpickle.loads(cloudpickle.dumps(step)), built.initial_point()
    np.testing.assert_equal(twin.step(point), step.step(point))


@pytest.mark.slow
def test_parallel_pymc_chains_are_reproducible_and_distinct():
    with level_model().build():
        first, second = (
            pm.sample(
                100,
                tune=50,
                chains=2,
                cores=cores,
                random_seed=1,
                step=bg.steps.ReversibleJump(),
                **QUIET,
            ).posterior["mu_rw_sd"]
            for cores in (2, 1)
        )
    np.testing.assert_array_equal(first, second)
    assert (first[0] != first[1]).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_built_model_has_the_density_that_the_sweep_samples():
    with level_model().build() as built:
        step = bg.steps.ReversibleJump(rng=0)
    log_density, point, gaps, counts = built.compile_logp(), built.initial_point(), [], set()
    for _ in range(50):
        point, _ = step.step(point)
        unused = stats.norm.logpdf(point["regime_free"][point["n_regimes"] :]).sum()
        gaps.append(log_density(point) - unused - evaluate(step._chain.problem, step._chain.state))
        counts.add(int(point["n_regimes"]))
    assert len(counts) > 1
    np.testing.assert_allclose(gaps, 0.0, atol=1e-8)
    with built:
        prior = pm.sample_prior_predictive(20, random_seed=1).prior
    assert (prior["sigma"].count("regime") == prior["n_regimes"]).all()


def test_step_refuses_other_models_and_variables():
    with pm.Model():
        pm.Normal("x")
        with pytest.raises(ValueError, match="RegimeSSM"):
            bg.steps.ReversibleJump()
    with level_model().build() as built, pytest.raises(ValueError, match="together"):
        bg.steps.ReversibleJump([built["n_regimes"]])
    with pm.do(built, {"mu_rw_sd": 0.1}), pytest.raises(ValueError, match="RegimeSSM"):
        bg.steps.ReversibleJump()
