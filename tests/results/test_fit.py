import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayes_gest as bg
from bayes_gest.inference.records import Trace
from bayes_gest.results import check_convergence, sample, scoring
from tests.support.fits import data_of, diffuse_elpd, estimate_of, fit_of, later_rows
from tests.support.memory import run_measured

NILE = bg.datasets.load("nile")


def afresh(name="gaussian"):
    """A fit with nothing computed yet."""
    return bg.Fit(fit_of(name).model, fit_of(name).source.trace)


def with_draws(sigma, diverging=0):
    model = bg.GaussianSSM("flow ~ rw()", NILE, priors={"mu_rw_sd": 38.0})
    stats = {"diverging": (np.arange(sigma.size) < diverging).reshape(sigma.shape)}
    return bg.Fit(model, Trace({"sigma": sigma}, stats, attrs={"method": "nuts", "seed": 0}))


GOOD = np.random.default_rng(0).normal(120, 10, (4, 1000))
LAST_CHAIN = np.eye(4)[:, [3]]


def test_good_draws_give_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_convergence(with_draws(GOOD))
        check_convergence(with_draws(GOOD[:1]))


@pytest.mark.parametrize(
    ("sigma", "diverging", "message"),
    [
        (GOOD + 8 * LAST_CHAIN, 0, r"R-hat is 1\.0\d+ for `sigma`.*Raise `draws`"),
        (GOOD[:, :60], 0, r"effective sample size is \d+ for `sigma`, and should be at least 400"),
        (GOOD[:, :2], 0, "effective sample size"),
        (np.full((4, 1000), 120.0), 0, "effective sample size is 1 "),
        (GOOD, 3, "3 of 4000 draws diverged.*`target_accept`"),
        (GOOD[:, :60] + 30 * LAST_CHAIN, 3, "R-hat.*effective.*diverged"),
    ],
)
def test_bad_draws_give_one_warning_with_advice(sigma, diverging, message):
    with pytest.warns(bg.ConvergenceWarning, match=message) as caught:
        check_convergence(with_draws(sigma, diverging))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("method", "advice"),
    [("nuts", "`draws` and `tune`;"), ("laplace", '`draws`, or use method="nuts";')],
)
def test_the_advice_names_only_arguments_that_the_method_takes(method, advice):
    fit = with_draws(GOOD[:, :60])
    with pytest.warns(bg.ConvergenceWarning, match=advice):
        check_convergence(
            bg.Fit(fit.model, replace(fit.source.trace, attrs={"method": method, "seed": 0}))
        )


def test_the_posterior_has_only_free_parameters_and_arviz_plots_it():
    idata = with_draws(GOOD[:, :10]).idata
    assert list(idata.posterior.data_vars) == ["sigma"]
    assert az.plot_trace(idata).viz["figure"].item().axes


def test_pointwise_likelihood_of_a_model_without_states_is_the_density():
    draws = {"sigma": GOOD[:, :5], "mu_intercept": 8 * GOOD[:, 5:10]}
    trace = Trace(draws, {}, attrs={"method": "nuts", "seed": 0})
    fit = bg.Fit(bg.GaussianSSM("flow ~ 1", NILE), trace)
    law = stats.norm(draws["mu_intercept"][..., None], draws["sigma"][..., None])
    assert_allclose(fit.idata.log_likelihood["flow"], law.logpdf(NILE["flow"]))
    assert fit.waic(conditional=True).elpd == pytest.approx(fit.waic().elpd)


def test_a_summary_or_a_save_does_not_compute_the_likelihood(monkeypatch, tmp_path):
    fit = afresh()
    monkeypatch.setattr(fit.model.engine, "one_step_density", None)
    fit.save(tmp_path / "fit.nc")
    assert len(fit.summary()) == 3


def test_every_parameter_may_be_fixed(tmp_path):
    model = bg.GaussianSSM("flow ~ rw()", NILE, priors={"sigma": 123.0, "mu_rw_sd": 38.0})
    fit = model.fit(20, chains=2, progressbar=False)
    assert fit.summary().empty
    assert "No parameter is free" in repr(fit)
    assert (fit.idata.posterior["sigma"] == 123.0).all()
    assert_allclose(diffuse_elpd(fit), model.log_likelihood({}))
    assert fit.waic().n_data_points == fit.loo().n_data_points == 100
    fit.update({"flow": [800]}).save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").states()["mu"].shape == (2, 20, 101)


def test_changing_what_a_fit_returns_does_not_change_the_fit():
    fit = afresh()
    fit.idata.posterior["sigma"].values[:] = 1
    fit.idata.log_likelihood["y"].values[:] = 0
    fit.waic().elpd_i.values[:] = 0
    table = fit.summary()
    table.iloc[:] = 0
    assert fit.summary().equals(fit_of("gaussian").summary())
    assert fit.waic().elpd == fit_of("gaussian").waic().elpd


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_long_series_is_thinned_with_a_warning_but_waic_uses_every_draw(monkeypatch):
    whole = fit_of("gaussian")
    expected, pointwise = whole.waic(), whole.idata.log_likelihood["y"]
    monkeypatch.setattr(sample, "MOST_NUMBERS", 4000)
    monkeypatch.setattr(scoring, "MOST_NUMBERS", 4000)
    monkeypatch.setattr(sample, "CHUNK_NUMBERS", 700)
    fit = afresh()
    assert_allclose(fit.waic().elpd_i, expected.elpd_i)
    with pytest.warns(bg.BayesGestWarning, match="Only 50 evenly spaced draws of the 200"):
        assert fit.loo().n_samples == 50
    assert_array_equal(fit.idata.log_likelihood["y"], pointwise)
    for compute in fit.states, fit.posterior_predictive, lambda: fit.forecast(30, {"x": 0}):
        with pytest.warns(bg.BayesGestWarning, match="evenly spaced"):
            compute()


@pytest.mark.slow
def test_a_fit_of_100_000_points_stays_under_a_gigabyte():
    script = """
import numpy as np, pandas as pd, bayes_gest as bg
from bayes_gest.structure.engine import Trace
rng = np.random.default_rng(0)
y = pd.Series(0.1 * rng.normal(size=100_000).cumsum() + rng.normal(size=100_000), name="y")
draws = {"sigma": rng.normal(1, 0.002, (4, 250)), "mu_rw_sd": rng.normal(0.1, 0.002, (4, 250))}
fit = bg.Fit(bg.GaussianSSM("y ~ rw()", y), Trace(draws, {}, attrs={"seed": 0}))
assert fit.waic().n_samples == 1000
fit.plot().canvas.draw()
"""
    assert run_measured(script)[1] < 1e9


def test_peak_memory_is_the_scripts_own():
    assert 1e8 < run_measured("held = b'x' * 10**8")[1] < 1.5e8


@pytest.mark.parametrize(
    ("method", "call"),
    [
        ("one_step_density", lambda fit: fit.waic()),
        ("one_step_density", lambda fit: fit.idata.log_likelihood["y"].values),
        ("conditional_density", lambda fit: fit.waic(conditional=True)),
        ("paths", lambda fit: fit.states()),
        ("fitted", lambda fit: fit.plot()),
        ("replicate", lambda fit: fit.posterior_predictive()),
        ("one_step", lambda fit: fit.residuals()),
        ("forecast", lambda fit: fit.forecast(8, {"x": 0})),
    ],
)
def test_a_numerical_failure_is_an_error_that_names_the_time(monkeypatch, method, call):
    fit = afresh()
    original = getattr(fit.model.engine, method)

    def spoil(value):
        if isinstance(value, dict):
            return {name: spoil(item) for name, item in value.items()}
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(spoil, value))
        value = value.copy()
        value[-1, 6] = np.nan
        return value

    monkeypatch.setattr(fit.model.engine, method, lambda *given: spoil(original(*given)))
    with pytest.raises(bg.NumericalError, match="1907-03" if method == "forecast" else "1900-07"):
        call(fit)


def test_draws_that_are_not_finite_are_refused():
    with pytest.raises(bg.NumericalError, match="`sigma`"):
        with_draws(np.full((2, 5), np.inf))


def test_pearson_residuals_need_a_variance():
    priors = {"mu_intercept": 900.0, "sigma": 150.0, "nu": 1.5}
    estimate = bg.GEST("flow ~ 1", NILE, family="TF", priors=priors).mle()
    with pytest.raises(bg.NumericalError, match='kind="quantile"'):
        estimate.residuals("pearson")
    assert_allclose(estimate.residuals(), stats.norm.ppf(stats.t(1.5, 900, 150).cdf(NILE["flow"])))


def test_a_far_outlier_has_a_large_finite_residual():
    model = bg.GaussianSSM("flow ~ 1", NILE, priors={"mu_intercept": 900.0, "sigma": 1.0})
    assert model.mle().residuals().abs().max() == pytest.approx(8.2, abs=0.05)


@pytest.mark.parametrize(
    ("column", "label"),
    [("mu", "mu"), ("mu_rw", "mu_rw"), ("time", "time_"), ("draw", "draw_"), ("a/b é", "a/b é")],
)
def test_a_response_of_any_name_is_kept(column, label, tmp_path):
    frame = data_of("gaussian").rename(columns={"y": column}).rename_axis("month")
    model = bg.GaussianSSM(f"`{column}` ~ rw() + x", frame)
    fit = bg.Fit(model, fit_of("gaussian").source.trace)
    forecast, usual = (one.forecast(2, {"x": 0}, 1) for one in (fit, fit_of("gaussian")))
    assert_array_equal(forecast[label], usual["y"])
    assert len(forecast) == len(usual)
    assert_array_equal(*fit.idata.observed_data.data_vars.values(), frame[column].dropna())
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bg.load(tmp_path / "fit.nc").forecast(2, {"x": 0}, 1), forecast)


def test_counts_stay_whole_for_arviz():
    tree = fit_of("gest").posterior_predictive()
    assert tree.observed_data["y"].dtype == tree.posterior_predictive["y"].dtype == np.int64
    assert az.plot_ppc_rootogram(tree).viz["figure"].item().axes


def test_arviz_estimates_densities_of_series_with_gaps():
    plot = az.plot_ppc_dist(fit_of("multivariate").posterior_predictive(), num_samples=2)
    lines = [line for ax in plot.viz["figure"].item().axes for line in ax.lines]
    assert len(lines) == 6
    assert all(np.isfinite(line.get_xydata()).all() for line in lines)


def test_an_estimate_counts_only_free_parameters():
    estimate = bg.GaussianSSM("flow ~ rw()", NILE, priors={"mu_rw_sd": 38.0}).mle()
    assert estimate.params["mu_rw_sd"] == 38.0
    assert type(estimate.params["sigma"]) is float
    assert list(estimate.summary().index) == ["sigma"]
    # Those are sigma and the level's start.
    assert estimate.bic - estimate.aic == pytest.approx(2 * (np.log(100) - 2))
    assert estimate_of("multivariate").params["sigma_corr"].shape == (2, 2)


def test_another_seed_gives_other_states():
    fit = fit_of("gaussian")
    other = bg.Fit(fit.model, replace(fit.source.trace, attrs={"seed": 5}))
    assert not np.isin(other.states()["mu"], fit.states()["mu"]).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forecast(0), "`steps` must be a whole number of 1 or more"),
        (lambda fit: fit.forecast(2.5), "`steps`"),
        (lambda fit: fit.forecast(2, {"x": 0}, random_seed=-1), "`random_seed`"),
        (lambda fit: fit.forecast_table(2, quantiles=[5, 95]), "between 0 and 1"),
        (lambda fit: fit.residuals("person"), "Did you mean `pearson`"),
        (lambda fit: fit.waic("conditional"), "True or False"),
        (lambda fit: fit.update(later_rows(fit, 1)[["y"]]), "no column `x`"),
        (lambda fit: fit.update(data_of("gaussian").iloc[-1:].shift(-3, freq="D")), "1906-07-29"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit_of("gaussian"))
