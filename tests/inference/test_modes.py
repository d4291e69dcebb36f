"""Several maxima: `mle()` finds the highest, and a posterior's are sampled in proportion."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import bayes_gest as bg
from bayes_gest.inference.modes import mix_modes
from bayes_gest.inference.multistart import Coordinates, ascend
from bayes_gest.inference.optimise import Mode
from bayes_gest.parameters import Parameter, Parameters
from tests.support.competitions import evenly
from tests.support.fits import quietly
from tests.support.posteriors import assert_mean


def arima(formula, data):
    return quietly(bg.GaussianSSM(formula, data, priors={"sigma": 0}).mle).log_likelihood


@pytest.mark.parametrize("index", range(4))
def test_mle_of_an_arima_is_above_statsmodels_and_the_nested_models(index):
    drivers = np.log(bg.datasets.load("seatbelts")[["drivers"]]).set_axis(["y"], axis=1)
    data = [drivers, *(own for *_, own in evenly(3))][index]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = SARIMAX(np.diff(data["y"]), order=(2, 0, 2)).fit(disp=0, maxiter=300).llf
    found, *nested = (arima(f"y ~ arima({p}, 1, {q})", data) for p, q in [(2, 2), (2, 1), (1, 2)])
    assert found > max(peer, *nested) - 0.01


def two_waves(n=200):
    t, noise = np.arange(n), np.random.default_rng(5).normal(size=n)
    return np.sin(2 * np.pi * t / 7) + np.sin(2 * np.pi * t / 30.4 + 1) + noise


HELD = {"mu_cycle_sd": 0.1, "mu_cycle_damping": 0.99, "sigma": 1.2}
PERIODS = np.r_[np.arange(2.05, 12, 0.02), np.arange(12, 80, 0.2)]


@pytest.fixture(scope="module")
def cycle():
    """A cycle of unknown period, and its dense Gaussian log-likelihood at each of `PERIODS`."""
    y = two_waves()
    t, logs = np.arange(len(y)), []
    for period in PERIODS:
        cov = linalg.toeplitz(0.01 / (1 - 0.99**2) * 0.99**t * np.cos(2 * np.pi * t / period))
        root = linalg.cholesky(cov + 1.44 * np.eye(len(y)), lower=True)
        logs.append(stats.norm.logpdf(linalg.solve_triangular(root, y, lower=True)).sum())
        logs[-1] -= np.log(root.diagonal()).sum()
    return bg.GaussianSSM("y ~ 0 + cycle()", pd.DataFrame({"y": y}), priors=HELD), np.array(logs)


def test_mle_of_a_period_is_the_highest_on_a_grid(cycle):
    model, logs = cycle
    assert model.mle().log_likelihood > logs.max() - 1e-6


@pytest.mark.parametrize(
    "method", ["nuts", "laplace", pytest.param("gibbs", marks=pytest.mark.slow)]
)
def test_two_periods_are_sampled_in_proportion(cycle, method):
    model, logs = cycle
    prior = model.priors["mu_cycle_period"].arguments
    logs = logs + stats.lognorm.logpdf(PERIODS, prior["sigma"], scale=np.exp(prior["mu"]))
    right = special.softmax(logs + np.log(np.gradient(PERIODS)))[PERIODS > 12].sum()
    assert 0.1 < right < 0.9
    with warnings.catch_warnings():
        warnings.simplefilter("error", bg.ConvergenceWarning)
        fit = model.fit(method=method, cores=1, progressbar=False, random_seed=1)
    assert_mean(fit.source.trace.parameters["mu_cycle_period"] > 12, right)


@pytest.mark.slow
def test_two_periods_of_sampled_states_are_in_proportion_or_named(cycle):
    """A t with a million degrees of freedom is the normal, but its states are sampled."""
    model, logs = cycle
    prior = model.priors["mu_cycle_period"].arguments
    logs = logs + stats.lognorm.logpdf(PERIODS, prior["sigma"], scale=np.exp(prior["mu"]))
    right = special.softmax(logs + np.log(np.gradient(PERIODS)))[PERIODS > 12].sum()
    data, priors = pd.DataFrame({"y": two_waves()}), HELD | {"nu": 1e6}
    fit = bg.GEST("y ~ 0 + cycle()", data, family="TF", priors=priors).fit(
        cores=1, progressbar=False, random_seed=1
    )
    assert_mean(fit.source.trace.parameters["mu_cycle_period"] > 12, right)


def empty_mode(share, estimate, rounds=24):
    """Mix draws that all lie in the first of two normal modes. Laplace misjudges the second."""
    parameters = Parameters([Parameter("a", bg.Prior("Flat"), 0.0)])
    pairs = [(-50.0, 1 - estimate), (50.0, estimate)]
    modes = [Mode(np.array([x]), np.log(mass), np.eye(1), True) for x, mass in pairs]
    rng = np.random.default_rng(0)

    def log_density(rows):
        return special.logsumexp(stats.norm.logpdf(rows, [-50, 50]), b=[1 - share, share], axis=1)

    return mix_modes(log_density, rng.normal(-50, size=(4000, 1)), modes, parameters, rng, rounds)


@pytest.mark.parametrize(
    ("share", "estimate"), [(0.26, 0.26), (0.05, 0.05), (0.3, 0.03), (0.05, 0.4), (0.8, 0.1)]
)
def test_a_mode_that_no_chain_reached_gets_its_share(share, estimate):
    x, problem = empty_mode(share, estimate)
    assert problem is None
    assert abs((x > 0).mean() - share) < 4 * np.sqrt(share * (1 - share) / len(x))


@pytest.mark.parametrize(("share", "is_right"), [(0.3, True), (0.5, False)])
def test_chains_that_cross_freely_are_only_checked(share, is_right):
    """Both modes have heavier tails than a proposal, which is therefore slow to replace draws."""
    parameters = Parameters([Parameter("a", bg.Prior("Flat"), 0.0)])
    modes = [Mode(np.array([x]), 0.0, np.eye(1), True) for x in (-500.0, 500.0)]
    rng = np.random.default_rng(0)
    calls = []

    def log_density(rows):
        calls.append(1)
        return special.logsumexp(stats.t.logpdf(rows, 1.5, [-500, 500]), b=[0.7, 0.3], axis=1)

    x = np.where(rng.random((4000, 1)) < share, 500, -500) + rng.standard_t(1.5, (4000, 1))
    x = mix_modes(log_density, x, modes, parameters, rng).x
    assert (len(calls) == 4) == is_right
    assert abs((x > 0).mean() - 0.3) < 4 * np.sqrt(0.21 / len(x))


def test_modes_whose_shares_are_still_changing_are_named():
    assert "several modes" in empty_mode(0.8, 0.03, rounds=2).problem


def test_modes_that_the_moves_cannot_join_are_named():
    parameters = Parameters([Parameter("a", bg.Prior("Flat"), 0.0)])
    modes = [Mode(np.array([x]), 0.0, np.eye(1), True) for x in (-50.0, 50.0)]
    rng = np.random.default_rng(0)
    x = np.repeat([-50.0, 50.0], 200)[:, None] + rng.normal(size=(400, 1))

    def only_where_they_are(rows):
        return np.where((rows == x)[:, 0], 0.0, -np.inf)

    moved, problem = mix_modes(only_where_they_are, x, modes, parameters, rng)
    assert (moved == x).all()
    assert "several modes, with `a` near -50 and near 50" in problem


def test_chains_start_apart():
    """With one step of warm-up, the first draws are still spread more widely than the posterior."""
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    options = {"cores": 1, "progressbar": False, "random_seed": 1}
    first = quietly(model.fit, 1, tune=1, chains=40, **options).source.trace.parameters["sigma"]
    assert first.std() > model.fit(method="laplace", **options).summary().loc["sigma", "sd"]


def test_a_search_in_step_finds_each_starts_own_maximum():
    def heights(x):
        return -((x[:, 0] ** 2 - 1) ** 2) - 10 * (x[:, 1] - x[:, 0] ** 3) ** 2

    def slopes(x, known):
        return np.transpose([heights(x + h) - heights(x - h) for h in 1e-6 * np.eye(2)]) / 2e-6

    ends, values = ascend(heights, slopes, np.array([[2.0, 3.0], [-0.5, -2.0], [np.nan, 0]]), 1e-12)
    np.testing.assert_allclose(ends[:2], [[1, 1], [-1, -1]], atol=1e-4)
    np.testing.assert_allclose(values[:2], 0, atol=1e-9)


def test_folded_coordinates_reach_the_edges_and_come_back():
    parameters = bg.GaussianSSM("flow ~ arima(2, 1, 1)", bg.datasets.load("nile")).engine.parameters
    space, free = Coordinates(parameters, folded=True), parameters.start() + 0.3
    np.testing.assert_allclose(space.unconstrained(space.points(free)), free, atol=1e-7)
    edge = parameters.constrain(space.unconstrained(np.where(space.zero, 0.0, np.pi / 2)))[0]
    assert edge["sigma"] < 1e-6 and edge["mu_arima_theta"] == pytest.approx(1)
