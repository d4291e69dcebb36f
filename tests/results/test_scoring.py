"""Scores given the starting values, and the check that an approximate filter makes of itself."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import solve_triangular

import bayes_gest as bg
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.results import criteria
from bayes_gest.structure import Resolved
from tests.support.fits import CASES, SAVED, data_of, fit_of, quietly
from tests.support.stated import estimate_at, fit_at

N = 30
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"y": 50 + RNG.normal(size=N).cumsum() + RNG.normal(size=N), "z": RNG.normal(size=N).cumsum()}
)
DATA.loc[[0, 7], "y"] = np.nan
SUMS = np.tri(N)
ONES, TIME = np.ones((N, 1)), np.arange(N)[:, None]
SEASON = np.column_stack([f(2 * np.pi * TIME / 5) for f in (np.cos, np.sin)])
WALK = {"mu_rw_sd": 0.7, "sigma": 1.2}
WALK_COV = 0.7**2 * SUMS @ SUMS.T + 1.2**2 * np.eye(N)
TWICE_COV = 0.2**2 * SUMS @ SUMS @ SUMS.T @ SUMS.T + 1.2**2 * np.eye(N)


def dense_waic(y, effects, cov):
    """Return each time's elpd and penalty when y = effects @ starts + noise, with flat starts."""
    seen = ~np.isnan(y)
    root = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    y, effects = (solve_triangular(root, x[seen], lower=True) for x in (y, effects))
    hat = effects @ np.linalg.pinv(effects)
    residual, leverage = y - hat @ y, np.diag(hat)
    penalty = residual**2 * leverage + leverage**2 / 2
    mean = stats.norm.logpdf(residual, 0, np.sqrt(1 + leverage)) - np.log(np.diag(root))
    return mean - penalty, penalty


def waic_error(fit):
    """The Monte Carlo standard error of each time's elpd, from 20 batches of the draws."""
    (values,) = fit.idata.log_likelihood.data_vars.values()
    batches = values.values.reshape(20, -1, values.sizes["time"])
    each = [criteria.waic([batch], values.indexes["time"]).elpd_i.values for batch in batches]
    return stats.sem(np.sum(each, axis=1))


@pytest.mark.parametrize(
    ("build", "params", "effects", "cov"),
    [
        (lambda: bg.GaussianSSM("y ~ rw()", DATA), WALK, ONES, WALK_COV),
        (
            lambda: bg.GaussianSSM("y ~ arima(0, 1, 0)", DATA),
            {"mu_arima_sd": 0.7, "sigma": 1.2},
            ONES,
            WALK_COV,
        ),
        (
            lambda: bg.RegimeSSM("y ~ rw()", DATA, breaks=[15]),
            {"mu_rw_sd": [0.7, 0.7], "sigma": [1.2, 1.2]},
            ONES,
            WALK_COV,
        ),
        (
            lambda: bg.GarchSSM("y ~ rw()", DATA),
            {"mu_rw_sd": 0.7, "omega": 1.2**2 / 2, "alpha": 0.0, "beta": 0.5},
            ONES,
            WALK_COV,
        ),
        (
            lambda: bg.GaussianSSM("y ~ rw() + seasonal(5, harmonics=1, fixed=True)", DATA),
            WALK,
            np.hstack([ONES, SEASON]),
            WALK_COV,
        ),
        (
            lambda: bg.GaussianSSM("y ~ rw(order=2)", DATA),
            {"mu_rw_sd": 0.2, "sigma": 1.2},
            np.hstack([ONES, TIME]),
            TWICE_COV,
        ),
        (
            lambda: bg.GaussianSSM("y ~ arima(0, 2, 0)", DATA),
            {"mu_arima_sd": 0.2, "sigma": 1.2},
            np.hstack([ONES, TIME]),
            TWICE_COV,
        ),
    ],
    ids=["rw", "arima", "regimes", "garch", "season", "second order", "arima of second order"],
)
def test_every_wording_of_a_model_has_the_waic_of_the_dense_formula(build, params, effects, cov):
    fit = fit_at(build(), params, 1000)
    elpd, _ = dense_waic(DATA["y"].to_numpy(), effects, cov)
    assert fit.waic().n_data_points == N - 2
    assert abs(fit.waic().elpd - elpd.sum()) < 4 * waic_error(fit)


def test_a_season_of_coefficients_has_the_waic_of_a_season_of_states():
    flat = {f"mu_fourier_5_{wave}1": bg.Prior("Flat") for wave in ("cos", "sin")}
    model = bg.GaussianSSM("y ~ rw() + fourier(5, 1)", DATA, priors=WALK | flat)
    fit = quietly(model.fit, 1000, chains=1, method="laplace", random_seed=0, progressbar=False)
    elpd, _ = dense_waic(DATA["y"].to_numpy(), np.hstack([ONES, SEASON]), WALK_COV)
    assert abs(fit.waic().elpd - elpd.sum()) < 4 * waic_error(fit)


def test_several_series_are_scored_given_all_their_starting_values():
    params = {"mu_rw_sd": [0.7, 0.4], "mu_rw_corr": 0.5, "sigma": [1.2, 0.6], "sigma_corr": -0.3}
    fit = fit_at(bg.GaussianSSM("y + z ~ rw()", DATA), params, 20)
    walk, noise = (
        np.outer(params[sd], params[sd]) * [[1, params[corr]], [params[corr], 1]]
        for sd, corr in [("mu_rw_sd", "mu_rw_corr"), ("sigma", "sigma_corr")]
    )
    cov = np.kron(SUMS @ SUMS.T, walk) + np.kron(np.eye(N), noise)
    y, states = DATA.to_numpy().ravel(), fit.model.engine.mu
    seen = ~np.isnan(y)
    means = np.tile(fit.source.scores.sample.draws[states.start_key] + states.predictor.level, N)
    law = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)])
    assert_allclose(
        fit.idata.log_likelihood["y_z"].sum("time")[0], law.logpdf((y - means)[:, seen])
    )


def test_a_long_series_with_no_gaps_is_scored_exactly_given_its_starting_values():
    """Its likelihood takes the rank-one filter, which does not hold from a given start."""
    n, params = 400, {"mu_rw_sd": 0.02, "sigma": 1.2}
    y = pd.Series(np.random.default_rng(0).normal(size=n), name="y")
    fit = fit_at(bg.GaussianSSM("y ~ rw() + seasonal(5, harmonics=2, fixed=True)", y), params, 4)
    states, angles = fit.model.engine.mu, 2 * np.pi * np.arange(n) / 5
    waves = [np.ones(n), *(f(k * angles) for k in (1, 2) for f in (np.cos, np.sin))]
    means = fit.source.scores.sample.draws[states.start_key] @ waves + states.predictor.level
    root = np.linalg.cholesky(0.02**2 * np.tri(n) @ np.tri(n).T + 1.2**2 * np.eye(n))
    scores = solve_triangular(root, (y.to_numpy() - means).T, lower=True).T
    wanted = stats.norm.logpdf(scores) - np.log(np.diag(root))
    assert_allclose(fit.idata.log_likelihood["y"][0], wanted)


@pytest.mark.parametrize("sd", [0.7, 1e-3], ids=["soon forgotten", "never forgotten"])
@pytest.mark.parametrize("slope", [0.0, 0.6], ids=["constant noise", "growing noise"])
def test_a_long_series_starting_value_has_the_law_of_least_squares(sd, slope):
    n, noise = 2000, np.random.default_rng(0).normal(size=(2, 2000))
    steps = np.arange(1, n + 1)
    sigma = np.exp(slope * steps / n)
    frame = pd.DataFrame({"y": sd * noise[0].cumsum() + sigma * noise[1], "x": steps / n})
    params = {"mu_rw_sd": sd, "sigma_intercept": 0.0, "sigma_x": slope}
    fit = fit_at(bg.GEST("y ~ rw()", frame, sigma="x"), params, 1000)
    states, y = fit.model.engine.mu, frame["y"]
    cov = sd**2 * np.minimum.outer(steps, steps) + np.diag(sigma**2)
    weights = np.linalg.solve(cov, np.ones(n))
    starts = fit.source.scores.sample.draws[states.start_key][:, 0] + states.predictor.level
    scores = (starts - weights @ y / weights.sum()) * weights.sum() ** 0.5
    assert stats.kstest(scores, "norm").pvalue > 0.001


def test_dic_counts_a_starting_value_as_one_parameter():
    fit = fit_at(bg.GaussianSSM("y ~ rw(order=2)", DATA), {"mu_rw_sd": 0.2, "sigma": 1.2}, 1000)
    deviance = -2 * fit.idata.log_likelihood["y"].sum("time").values.ravel()
    assert abs(fit.dic() - deviance.mean() - 2) < 4 * stats.sem(deviance)


@pytest.mark.parametrize("name", CASES)
def test_every_observed_time_is_scored_and_the_same_after_loading(name):
    fit = fit_of(name)
    observed = data_of(name).drop(columns="x").dropna(how="all").index
    assert fit.waic().elpd_i.indexes["time"].equals(observed)
    assert_array_equal(bg.load(SAVED / f"{name}.nc").waic().elpd_i, fit.waic().elpd_i)


@pytest.mark.parametrize("name", ["gaussian", "regimes"])
def test_problems_noted_with_the_draws_are_shown(name):
    fit = fit_of(name)
    trace = replace(
        fit.source.trace, attrs={**fit.source.trace.attrs, "problems": "There are two modes."}
    )
    assert type(fit)(fit.model, trace).source.problems() == [
        *fit.source.problems(),
        "There are two modes.",
    ]


@pytest.fixture
def checks(monkeypatch):
    """Make a Gaussian model's filter report an error, and shift its scores and its forecasts."""
    calls = []

    class Checked(GaussianEngine):
        def resolved(self, draws):
            calls.append(self.mu.start_key in draws)
            finer = copy.copy(self)
            finer.__class__ = Finer
            return Resolved(finer, 40, "The filter is 9 out.")

        def fit_problems(self, draws, method=None):
            return []

    class Finer(Checked):
        def one_step_density(self, draws):
            return super().one_step_density(draws) + 100

        def forecast_density(self, draws, actual):
            return super().forecast_density(draws, actual) + 100

        def forecast(self, draws, future, rng):
            responses, paths = super().forecast(draws, future, rng)
            return responses + 1000, paths

    monkeypatch.setattr("bayes_gest.models.gaussian_ssm.GaussianEngine", Checked)
    return calls


def warned_once(call):
    with pytest.warns(bg.ConvergenceWarning, match="The filter is 9 out") as record:
        result = call()
    assert sum("9 out" in str(warning.message) for warning in record) == 1
    return result


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_scores_and_residuals_use_the_checked_filter_and_pass_on_its_warning(checks):
    model = bg.GaussianSSM("y ~ rw()", DATA)
    fit = fit_at(model, WALK, 120)
    assert warned_once(fit.waic).elpd > 90 * (N - 3)
    pointwise = warned_once(fit.idata.log_likelihood["y"].load)
    assert_array_equal(pointwise["draw"], np.arange(120))
    assert warned_once(fit.loo).n_samples == 40
    for call in fit.waic, fit.loo, fit.dic, fit.residuals, fit.diagnose, lambda: fit.plot("pit"):
        warned_once(call)
    assert warned_once(lambda: bg.compare({"a": fit}))["elpd"].item() > 0
    assert checks == [True, False]
    assert fit.forecast(1)["y"].mean() < 100
    assert warned_once(lambda: estimate_at(model, WALK).forecast(1))["y"].mean() > 1000


def test_a_backtest_checks_its_filter_only_where_it_samples(checks):
    model = bg.GaussianSSM("y ~ rw()", DATA, priors={"mu_rw_sd": 0.7})
    options = {"draws": 300, "chains": 1, "method": "laplace", "progressbar": False}
    result = warned_once(lambda: bg.backtest(model, 22, random_seed=0, **options))
    # Each fit is checked on all the rows for its scores, and on its own for its forecasts, which
    # later rows must not reach. The fit to all the rows is checked too.
    assert len(checks) == 2 * len(result.refits) + 1 < 8
    assert (result.forecasts["log_score"] > 90).all()
    assert (result.lfo.elpd_i > 90).all()
