"""One-step distributions with unknown change points integrated out, against enumeration."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayes_gest as bg
from bayes_gest.draws import take
from bayes_gest.engines.regimes.garch_scores import IntegratedGarchRegimes
from bayes_gest.engines.regimes.integrated import IntegratedLinear, integrated
from bayes_gest.engines.regimes.integrated_garch import ExactAtNodes
from bayes_gest.engines.regimes.nodes import RegimeQuadrature
from bayes_gest.kernels.regimes.forward import forward_independent
from bayes_gest.processes.switching.change_points import ChangePoints
from bayes_gest.results.sample import Sample
from bayes_gest.workflows.log_scores import filtered_density
from tests.support.fits import quietly
from tests.support.manual_rows import write_rows
from tests.support.posteriors import assert_mean
from tests.support.regimes import enumerate_prior, sample


def one_step_by_enumeration(prior, n, log_evidence):
    """``log_evidence`` takes the segments that a cut makes of the first times."""
    totals = [0.0]
    for seen in range(1, n + 1):
        terms = [
            np.log(weight) + log_evidence(list(pairwise([0, *(t for t in cut if t < seen), seen])))
            for cut, weight in prior.items()
        ]
        totals.append(logsumexp(terms))
    return np.diff(totals)


@pytest.mark.parametrize(
    ("fewest", "most", "min_length", "spread"),
    [(1, 4, 1, 2.0), (1, 5, 3, 2.0), (3, 3, 2, 2.0), (2, 2, 2, 2000.0), (1, 3, 2, 2000.0)],
)
def test_forward_algorithm_sums_over_every_cut(fewest, most, min_length, spread):
    """With the wide spread, the cuts that win have first fallen thousands of nats behind."""
    n, rng = 10, np.random.default_rng(0)
    emission = spread * rng.standard_normal((n, 4))
    log_weights = np.r_[-np.inf, np.log([0.2, 0.5, 0.3])]

    def log_evidence(segments):
        first, *later = (emission[start:stop].sum(axis=0) for start, stop in segments)
        return first[0] + sum(logsumexp(each + log_weights) for each in later)

    changes = ChangePoints(fewest, most, min_length, 1.7)
    prior = enumerate_prior(n, changes.possible(n), min_length, 1.7)
    found = forward_independent(emission, log_weights, changes.chain(n), min_length, np.zeros(n))
    np.testing.assert_allclose(found[0], one_step_by_enumeration(prior, n, log_evidence), atol=1e-8)


def at_values(model, params, size=512):
    """Integrate a model's change points out at one value, on nodes that know only the prior."""
    parameters = model.engine.parameters
    quadrature = RegimeQuadrature(parameters, parameters.draw(20, np.random.default_rng(0)))
    draws = {name: np.asarray(x)[None] for name, x in parameters.complete(params).items()}
    return integrated(model.engine, quadrature, size), draws


def test_counts_match_a_fine_grid_whatever_the_draw_says_of_the_future():
    y = np.array([1, 0, 2, np.nan, 9, 7, 8, 1, 2])
    priors = {"mu_intercept": bg.Prior("Normal", mu=1.0, sigma=1.5)}
    data = pd.DataFrame({"y": y})
    model = bg.RegimeSSM(
        "y ~ 1", data, family="poisson", max_regimes=4, min_length=2, priors=priors
    )
    grid = np.linspace(-9, 11, 401)
    on_grid = np.nan_to_num(stats.poisson.logpmf(y[:, None], np.exp(grid)))
    log_prior = stats.norm.logpdf(grid, 1.0, 1.5) + np.log(0.05)

    def log_evidence(segments):
        total = np.nansum(stats.poisson.logpmf(y[: segments[0][1]], np.exp(0.2)))
        for start, stop in segments[1:]:
            total += np.logaddexp.reduce(log_prior + on_grid[start:stop].sum(axis=0))
        return total

    expected = one_step_by_enumeration(enumerate_prior(9, range(1, 5), 2), 9, log_evidence)
    for points, rates in ([4, 7], [0.2, 2.1, 0.4]), ([], [0.2]):
        engine, draws = at_values(model, {"change_points": points, "mu_intercept": rates})
        np.testing.assert_allclose(engine.one_step_density(draws)[0], expected, atol=1e-3)
    law, seen = engine.one_step(draws), ~np.isnan(y)
    np.testing.assert_allclose((law.cdf - law.cdf_below)[0, seen, 0], np.exp(expected[seen]), 2e-3)


def test_normal_means_and_their_residuals_match_dense_covariances():
    y = np.array([0.3, -0.8, 0.1, 4.2, 3.1, np.nan, 3.9, 0.5, -0.2])
    x = np.linspace(-1, 1, 9)
    priors = {"mu_intercept": bg.Prior("Normal", mu=1.0, sigma=2.0), "mu_x": 0.5, "sigma": 0.7}
    model = bg.RegimeSSM(
        "y ~ x", pd.DataFrame({"y": y, "x": x}), max_regimes=3, min_length=2, priors=priors
    )

    def log_evidence(segments, y=y):
        total = 0.0
        for start, stop in segments:
            rest = (y - 0.5 * x)[start:stop]
            rest = rest[~np.isnan(rest)] - (1.0 if start else -0.1)
            cov = 0.49 * np.eye(len(rest)) + (4.0 if start else 0.0)
            total += stats.multivariate_normal.logpdf(rest, cov=cov) if len(rest) else 0.0
        return total

    expected = one_step_by_enumeration(enumerate_prior(9, [1, 2, 3], 2), 9, log_evidence)
    engine, draws = at_values(model, {"change_points": [3], "mu_intercept": [-0.1, 3.0]})
    np.testing.assert_allclose(engine.one_step_density(draws)[0], expected, atol=1e-3)

    def cdf_at(value):
        moved = pd.DataFrame({"y": np.where(np.arange(9) == 4, value, y), "x": x})
        other = bg.RegimeSSM("y ~ x", moved, max_regimes=3, min_length=2, priors=priors)
        engine, draws = at_values(other, {"change_points": [], "mu_intercept": [-0.1]})
        return engine.one_step(draws).cdf[0, 4, 0]

    slope = (cdf_at(y[4] + 1e-4) - cdf_at(y[4] - 1e-4)) / 2e-4
    assert np.log(slope) == pytest.approx(expected[4], abs=1e-3)


class TwoValues:
    """A prior with two equally likely regimes, after the first."""

    def __init__(self, each):
        self.each = each

    def rule(self, nodes, values):
        return self.each, np.array([-np.inf, np.log(0.5), np.log(0.5)])


_CORRELATIONS = [[[1, r], [r, 1]] for r in (0.2, 0.7, -0.4)]
_GARCH = {"omega": [0.3, 2.0, 0.1], "alpha": [0.2, 0.1, 0.4], "beta": [0.5, 0.3, 0.2]}
LINEAR = {
    "level": ("a ~ rw()", {}, {"sigma": [0.5, 2.0, 1.0], "mu_rw_sd": [0.3, 0.1, 1.0]}, 0.1),
    "autoregression": (
        "a ~ ar(1)",
        {"priors": {"sigma": 0.5, "mu_ar_sd": 0.6}},
        {"mu_intercept": [0.0, 2.0, -1.0], "mu_ar_phi": [0.5, 0.2, 0.8]},
        0.1,
    ),
    "two series": (
        "a + b ~ 1",
        {"priors": {"mu_intercept": [0.0, 0.5]}},
        {"sigma": [[0.5, 1.0], [2.0, 1.0], [1.0, 3.0]], "sigma_corr": _CORRELATIONS},
        1e-8,
    ),
    "garch": ("a ~ 1", {"errors": "garch", "priors": {"mu_intercept": 0.2}}, _GARCH, 0.1),
}


def sum_over_paths(given, each):
    """Return the one-step densities by every cut and list of values, and the likeliest of those."""
    n, changes = len(given.observations), given.parameters.changes
    paths, weights = [], []
    for cut, weight in enumerate_prior(n, changes.possible(n), changes.min_length).items():
        for later in product([1, 2], repeat=len(cut)):
            params = {name: np.array(x)[[0, *later]] for name, x in each.items()}
            paths.append(given.parameters.complete(params | {"change_points": list(cut)}))
            weights.append(np.log(weight) + len(cut) * np.log(0.5))
    draws = {name: np.array([values[name] for values in paths]) for name in paths[0]}
    draws[given.mu.start_key] = np.zeros((len(paths), len(given.mu.diffuse)))
    joint = given.one_step_density(draws).cumsum(axis=1) + np.array(weights)[:, None]
    return np.diff(logsumexp(joint, axis=0), prepend=0), take(draws, [joint[:, -1].argmax()])


def on_two_values(given, each):
    each = given.parameters.single.broadcast({k: np.array(x, float) for k, x in each.items()}, 3)
    return IntegratedLinear(given, TwoValues(each), None)


@pytest.mark.parametrize("case", LINEAR)
def test_linear_models_match_the_sum_over_cuts_and_values(case):
    """States and GARCH variances are merged at each change, so only two series are exact."""
    formula, options, each, allowed = LINEAR[case]
    scales = np.repeat([0.6, 2.0], [5, 6])[:, None]
    data = pd.DataFrame(scales * np.random.default_rng(3).standard_normal((11, 2)), columns=[*"ab"])
    data.loc[7, "a"] = np.nan
    options = options | {"switching": list(each), "max_regimes": 3, "min_length": 3}
    given = bg.RegimeSSM(formula, data, **options).engine
    expected, likeliest = sum_over_paths(given, each)
    found = on_two_values(given, each).one_step_density(likeliest)[0]
    assert np.abs(found - expected).sum() < allowed


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_bursty_garch_around_a_level_matches_the_sum_of_exact_filters(seed):
    each = {"omega": [0.02, 0.5, 0.05], "alpha": [0.9, 0.8, 0.3], "beta": [0.05, 0.1, 0.3]}
    options = {"switching": list(each), "priors": {"mu_rw_sd": 0.5}, "errors": "garch"}
    options |= {"max_regimes": 2, "min_length": 5}
    truth = {name: x[:2] for name, x in each.items()} | {"change_points": [60]}
    template = bg.RegimeSSM("y ~ rw()", {"y": np.sin(np.arange(120))}, **options)
    y = template.simulate(truth, random_seed=seed)["y"].values[0]
    engine = bg.RegimeSSM("y ~ rw()", {"y": y - y[0]}, **options).engine
    given = IntegratedGarchRegimes(engine.parts, engine.parameters, None, engine.recursion)
    expected, likeliest = sum_over_paths(given, each)
    merged = on_two_values(given, each)
    exact = ExactAtNodes(merged, take(likeliest, 0))
    errors = [(x.one_step_density(likeliest)[0] - expected).sum() for x in (merged, exact)]
    print(f"The errors of Omar's variances and of exact filters are {np.round(errors, 2)}.")
    assert abs(errors[1]) < 0.5
    assert 0.8 < stats.norm.ppf(exact.one_step(likeliest).cdf).std() < 1.2


def test_a_backtest_scores_a_jump_as_the_new_regime_that_a_forecast_allows():
    y = np.r_[np.random.default_rng(0).standard_normal(38), np.nan, 9.0]
    priors = {"mu_intercept": bg.Prior("Normal", mu=0.0, sigma=5.0), "sigma": 1.0}
    whole = bg.RegimeSSM("y ~ 1", {"y": y}, priors=priors, min_length=1).engine
    table = whole.observations.table
    engine = whole.on(table.head(38))
    values = engine.parameters.complete({"change_points": [], "mu_intercept": [0.0]})
    densities = np.exp(filtered_density(engine, Sample.repeat(values, 1500).draws, table, 39))
    changing = 1 - (1 - 0.5 / 38) ** 2
    expected = changing * stats.norm.pdf(9, 0, np.sqrt(26)) + (1 - changing) * stats.norm.pdf(9)
    assert_mean(densities[None], expected)


def test_anomalies_are_not_hidden_by_regimes_of_their_own():
    y = np.random.default_rng(0).standard_normal(120) + 4 * (np.arange(120) >= 60)
    y[[25, 90, 91]] += 9
    fit = sample(bg.RegimeSSM("y ~ 1", {"y": y}), 150, 2)
    assert quietly(fit.anomalies).index.tolist() == [25, 90, 91]


def drifting(rng):
    return rng.normal(0, 0.5, 100).cumsum() + rng.standard_normal(100)


def abrupt(rng):
    """Two changes of two to four standard deviations, at least 15 times apart."""
    first = rng.integers(15, 55)
    changes = first, rng.integers(first + 15, 86)
    jumps = rng.choice([-1, 1], 2) * rng.uniform(2, 4, 2)
    return (np.arange(100)[:, None] >= changes) @ jumps + rng.standard_normal(100)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(
    ("simulate", "truth", "description"),
    [
        (drifting, "level", "a random walk with steps of sd 0.5"),
        (abrupt, "regimes", "two jumps of 2 to 4"),
    ],
    ids=["level", "regimes"],
)
def test_compare_puts_the_true_model_first(simulate, truth, description):
    """Of 150 series, a rate of 3 in 4 wins 112 with an error of 5.3, and a coin 75 with 6.1."""
    leads = []
    for seed in range(150):
        data = pd.DataFrame({"y": simulate(np.random.default_rng([28, seed]))})
        models = {"level": bg.GaussianSSM("y ~ rw()", data), "regimes": bg.RegimeSSM("y ~ 1", data)}
        elpd = bg.compare({name: sample(model, 250, 2) for name, model in models.items()})["elpd"]
        leads.append(2 * elpd[truth] - elpd.sum())
    wins = np.sum(np.array(leads) > 0)
    write_rows(f"regimes.compare_{truth}", [[description, f"{wins} of {len(leads)}"]])
    assert wins >= stats.binom.ppf(0.001, len(leads), 0.75)
