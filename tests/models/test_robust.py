"""GaussianSSM with random scales, against brute-force Monte Carlo, simulation and cp6_sales."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from tests.support.counts import assert_sample_mean, repeated
from tests.support.posteriors import assert_converged, assert_mean

ALL = {"family": "student_t", "shocks": "student_t", "variance": "drifting"}
QUIET = {"random_seed": 1, "progressbar": False}
SHORT = pd.DataFrame({"y": [0.0, 0.4, 3.5, 0.2, np.nan, -0.5, 4.0, 4.3, 3.6, 4.1]})
CP6 = bg.datasets.load("cp6_sales")
BOUNDED = bg.families.get("student_t").with_links({"nu": "logshiftto2"})
few_draws = pytest.mark.filterwarnings("ignore:This fit may be unreliable")


def brute_force(y, values, count, rng, resample=False):
    """Draw a local level's scales from the paper's (18) to (20), and filter given each draw.

    Returns each time's log-density (n, count), and the scales and filtered means at each time.
    """
    w = values["discount"]
    shape = 0.5 / (1 - w) * np.ones(count)
    precision, mean, variance, rows = rng.gamma(shape, 1 / shape), 0.0, 0.0, []
    for t, value in enumerate(y):
        precision = precision * rng.beta(w * shape, (1 - w) * shape) / w
        shape = w * shape + 0.5 * (not np.isnan(value))
        error, shock = (values[k] / rng.chisquare(values[k], count) for k in ("nu", "mu_shock_nu"))
        noise = values["sigma"] ** 2 * error / precision
        variance, density = variance + shock * values["mu_rw_sd"] ** 2, np.zeros(count)
        if t == 0:
            mean, variance = np.full(count, value), noise
        elif not np.isnan(value):
            density = stats.norm.logpdf(value, mean, np.sqrt(variance + noise))
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (value - mean), gain * noise
        rows.append([density, error, shock, precision, mean])
        if resample:
            kept = rng.choice(count, count, p=special.softmax(density))
            precision, mean, variance = precision[kept], mean[kept], variance[kept]
    return np.swapaxes(rows, 0, 1)


@cache
def short_fit():
    return bg.GaussianSSM("y ~ rw()", SHORT, **ALL).fit(800, tune=200, chains=2, **QUIET)


@few_draws
def test_gibbs_matches_importance_sampling_from_the_prior():
    fit, rng = short_fit(), np.random.default_rng(0)
    values = fit.model.engine.parameters.draw(150_000, rng)
    density, error, shock, precision, mean = brute_force(SHORT["y"], values, 150_000, rng)
    weights, states = special.softmax(np.nan_to_num(density.sum(axis=0), nan=-np.inf)), fit.states()
    pairs = {name: (fit.idata.posterior[name], values[name]) for name in fit.model.priors}
    pairs |= {
        "outlier": (np.log(states["error_inflation"][..., 2]), np.log(error[2])),
        "break": (np.log(states["shock_inflation"][..., 6]), np.log(shock[6])),
        "drift": (np.log(states["sigma"][..., 9]), np.log(values["sigma"] / precision[9] ** 0.5)),
        "level": (states["mu"][..., 9], mean[9]),
        "forecast": (fit.forecast(2, random_seed=1)["y"][..., 1], mean[9]),
    }
    for label, (ours, theirs) in pairs.items():
        theirs = np.where(weights > 0, theirs, 0.0)
        expected = weights @ theirs
        assert_mean(ours, expected, np.sqrt(weights**2 @ (theirs - expected) ** 2), label)


VALUES = {"mu_rw_sd": 0.4, "sigma": 0.5, "nu": 4.0, "mu_shock_nu": 5.0, "discount": 0.9}


@pytest.mark.parametrize(
    ("y", "changes", "each", "whole"),
    [
        (CP6["sales"], {"mu_rw_sd": 14, "sigma": 14, "mu_shock_nu": 4, "discount": 0.95}, 0.3, 0.5),
        (SHORT["y"], {}, 0.5, 1.5),
    ],
)
def test_the_filter_is_within_its_documented_error_of_a_particle_filter(y, changes, each, whole):
    model, values = bg.GaussianSSM("y ~ rw()", y.rename("y"), **ALL), VALUES | changes
    density = brute_force(y, values, 50_000, np.random.default_rng(0), resample=True)[0]
    expected = special.logsumexp(density, axis=1) - np.log(50_000)
    ours = model.engine.one_step_density(repeated(model, values))[0]
    assert_allclose(ours[1:], expected[1:], atol=each)
    assert model.log_likelihood(values) == pytest.approx(expected.sum(), abs=whole)


def test_the_filter_is_exact_where_the_answer_is_known():
    data = SHORT.assign(x=np.arange(10.0) % 3)
    formula = "y ~ trend() + ar(1, drivers=[x])"
    params = {"mu_trend_level_sd": 0.3, "mu_trend_slope_sd": 0.1, "mu_ar_sd": 0.5, "sigma": 0.7}
    params |= {"mu_ar_phi": 0.6, "mu_ar_drivers": 0.4}
    limit = {"nu": 1e8, "mu_shock_nu": 1e8, "discount": 1 - 1e-8}
    assert bg.GaussianSSM(formula, data, **ALL).log_likelihood(params | limit) == pytest.approx(
        bg.GaussianSSM(formula, data).log_likelihood(params), abs=1e-3
    )

    y, law = SHORT.assign(y=SHORT["y"] ** 5), stats.t(3.5, 1.0, 0.5)
    model = bg.GaussianSSM("y ~ 1", y, family="student_t")
    draws = repeated(model, {"mu_intercept": 1.0, "sigma": 0.5, "nu": 3.5})
    seen, step = y["y"].notna(), model.engine.one_step(draws)
    assert_allclose(
        model.engine.one_step_density(draws)[0, seen], law.logpdf(y["y"][seen]), atol=1e-3
    )
    assert_allclose(step.cdf[0, seen, 0], law.cdf(y["y"][seen]), atol=1e-4)
    assert_allclose(step.variance[0, seen], law.var())

    drifting = bg.GaussianSSM("y ~ 0", SHORT, variance="drifting")
    exact = bg.GammaBetaSSM(
        "y ~ 1", SHORT, family="normal", a0=5, b0=5 * 1.5**2, priors={"theta": 0}
    )
    assert drifting.log_likelihood({"sigma": 1.5, "discount": 0.9}) == pytest.approx(
        exact.log_likelihood({"discount": 0.9}), abs=1e-3
    )


def filter_on_a_grid(y, values, noise):
    """Return a local level's log-likelihood after its first time, by sums over a fine grid."""
    grid, step = np.linspace(-25, 30, 2201, retstep=True)
    moves = step * stats.norm.pdf(grid[:, None], grid, values["mu_rw_sd"])
    masses = np.ones(len(grid))
    terms = []
    for t in range(len(y)):
        masses = moves @ masses
        if not np.isnan(y[t]):
            masses = masses * noise(t, grid)
            terms.append(np.log(masses.sum()))
            masses = masses / masses.sum()
    return sum(terms[1:])


@pytest.mark.parametrize("nu", [1.5, 4.0])
def test_t_noise_is_gests_model(nu):
    ours, gest = (
        builder("y ~ rw()", SHORT, family="student_t") for builder in (bg.GaussianSSM, bg.GEST)
    )
    assert ours.priors == gest.priors
    values = {"mu_rw_sd": 0.8, "sigma": 0.5, "nu": nu}
    assert ours.log_likelihood(values) == pytest.approx(gest.log_likelihood(values), abs=1e-9)
    y = SHORT["y"].to_numpy()
    expected = filter_on_a_grid(y, values, lambda t, grid: stats.t.pdf(y[t], nu, grid, 0.5))
    # Both filters are approximations, and this series is a hard one: an outlier, then a break.
    error = abs(ours.log_likelihood(values) - expected)
    assert error < abs(ours.log_likelihood(values, method="filter") - expected) / 2 < 0.5


def test_every_builder_gives_the_degrees_of_freedom_one_prior():
    data = bg.datasets.load("nile")
    models = [
        builder("flow ~ 1", data, family="student_t")
        for builder in (bg.GaussianSSM, bg.GEST, bg.GarchSSM, bg.MarkovSSM, bg.RegimeSSM)
    ]
    priors = [model.priors["nu"] for model in models]
    priors.append(bg.GaussianSSM("flow ~ rw()", data, shocks="student_t").priors["mu_shock_nu"])
    assert set(priors) == {bg.Prior("Gamma", alpha=2.0, beta=0.1)}


def test_censored_and_weighted_rows_have_their_likelihood():
    data = SHORT.assign(y=SHORT["y"].clip(upper=4.0), w=[1, 2, 0.5, 1, 1, 0, 1, 3, 1, 1])
    model = bg.GaussianSSM("y ~ rw()", data, censor_above=4.0, weights="w")
    values = {"mu_rw_sd": 1.5, "sigma": 0.8}
    y = data["y"].where(data["w"] > 0).to_numpy()

    def noise(t, grid):
        factor = stats.norm.sf if y[t] == 4.0 else stats.norm.pdf
        return factor(y[t], grid, 0.8) ** data["w"][t]

    expected = filter_on_a_grid(y, values, noise)
    assert model.log_likelihood(values, method="gaussian_sum") == pytest.approx(expected, abs=0.05)


def test_t_noise_of_series_that_share_nothing_adds_up():
    values = {"mu_intercept": 1.0, "sigma": 0.5, "nu": 3.0}
    data = SHORT.assign(t=np.arange(10) // 2, g=list("ab") * 5)
    expected = np.nansum(stats.t.logpdf(data["y"], 3.0, 1.0, 0.5))
    for shape in {"group": "g"}, {"replicates": True}:
        model = bg.GaussianSSM("y ~ 1", data, family="student_t", time="t", **shape)
        assert model.log_likelihood(values) == pytest.approx(expected)


def test_simulated_noise_and_shocks_have_their_laws():
    model = bg.GaussianSSM("y ~ rw()", SHORT, **ALL)
    series = model.simulate(VALUES, draws=3000, random_seed=1)
    noise = ((series["y"] - series["mu"]) / series["sigma"]).values.ravel()
    shocks = series["mu"].diff("time") / 0.4
    assert stats.kstest(noise, stats.t(4).cdf).pvalue > 1e-4
    assert stats.kstest(shocks.values.ravel(), stats.t(5).cdf).pvalue > 1e-4
    standard = shocks / np.sqrt(series["shock_inflation"])
    assert stats.kstest(standard.values.ravel(), "norm").pvalue > 1e-4
    precision = brute_force(np.zeros(10), VALUES, 3000, np.random.default_rng(0))[3, -1]
    assert stats.ks_2samp(series["sigma"][:, -1], 0.5 / np.sqrt(precision)).pvalue > 1e-4


def test_the_built_model_has_the_scales_and_their_likelihood():
    built = bg.GaussianSSM("y ~ rw()", SHORT, **ALL, priors=VALUES).build()
    error, shock, precision, *free = pm.draw(
        [built[name] for name in ("error_scale", "shock_scale", "precision")] + built.free_RVs,
        draws=1500,
        random_seed=1,
        mode="FAST_COMPILE",
    )
    theirs = brute_force(SHORT["y"], VALUES, 1500, np.random.default_rng(0))
    for ours, expected in zip((error, shock, precision), theirs[1:4], strict=True):
        assert stats.ks_2samp(ours[:, -1], expected[-1]).pvalue > 1e-4
    density = interpret(built.free_RVs, pm.logp(built["y"], SHORT["y"].dropna().to_numpy()).sum())
    walk, seen = np.r_[0, np.cumsum(0.4**2 * shock[0, :-1])], SHORT["y"].notna()
    cov = np.minimum.outer(walk, walk) + np.diag(0.5**2 * error[0] / precision[0])
    steps = np.diff(np.eye(10)[seen], axis=0)
    expected = stats.multivariate_normal(cov=steps @ cov @ steps.T).logpdf(
        steps @ SHORT["y"].fillna(0)
    )
    assert density(*(draws[0] for draws in free)) == pytest.approx(expected)


@few_draws
def test_a_fit_does_what_other_fits_do(tmp_path):
    fit = short_fit()
    assert (fit.waic().n_data_points, fit.residuals().count()) == (9, 8)
    assert fit.residuals().count() == 8
    assert fit.posterior_predictive().predictions.sizes["time"] == 1
    assert np.isfinite(fit.waic(conditional=True).elpd)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(2, random_seed=1), fit.forecast(2, random_seed=1))


def test_an_estimate_smooths_and_forecasts():
    estimate = bg.GaussianSSM("y ~ rw()", SHORT, **ALL, priors=VALUES).mle()
    states = estimate.states()
    assert int(states["error_inflation"].argmax("time")) == 2
    assert int(states["shock_inflation"].argmax("time")) == 6
    ahead = estimate.forecast(1, random_seed=1, draws=5000)["y"].values.ravel()
    longer = bg.GaussianSSM("y ~ rw()", pd.DataFrame({"y": [*SHORT["y"], 5.0]}), **ALL)
    assert_sample_mean(ahead < 5.0, longer.engine.one_step(repeated(longer, VALUES)).cdf[0, -1, 0])


@pytest.mark.slow
@few_draws
def test_the_outlier_and_the_breaks_of_cp6_sales_are_flagged():
    """With the paper's 3 degrees of freedom and its discount."""
    priors = {"nu": 3, "mu_shock_nu": 3, "discount": 0.98}
    model = bg.GaussianSSM("sales ~ rw()", CP6, **ALL, priors=priors)
    medians = model.fit(300, tune=150, chains=2, **QUIET).states().median(("chain", "draw"))
    errors, shocks = (medians[name].to_series() for name in ("error_inflation", "shock_inflation"))
    assert errors.idxmax() == pd.Timestamp("1955-12")
    assert errors.max() > 5 * errors.median()
    assert set(shocks.nlargest(2).index.strftime("%Y-%m")) == {"1957-01", "1958-01"}


@pytest.mark.slow
@few_draws
def test_a_simulated_drifting_variance_is_recovered():
    rng, time = np.random.default_rng(0), np.arange(400)
    sigma = np.exp(np.sin(2 * np.pi * time / 400))
    data = pd.DataFrame({"y": np.cumsum(rng.normal(0, 0.1, 400)) + rng.normal(0, sigma)})
    model = bg.GaussianSSM("y ~ rw()", data, variance="drifting")
    fit = model.fit(200, tune=100, chains=2, **QUIET)
    low, middle, high = np.log(fit.states()["sigma"]).quantile(
        [0.025, 0.5, 0.975], ("chain", "draw")
    )
    assert np.mean((low < np.log(sigma)) & (np.log(sigma) < high)) > 0.9
    assert np.sqrt(np.mean((middle - np.log(sigma)) ** 2)) < 0.25 * np.log(sigma).std()
    assert fit.waic().elpd > bg.GaussianSSM("y ~ rw()", data).mle().log_likelihood + 50


@pytest.mark.slow
def test_cp6_sales_converges_at_the_default_settings():
    assert_converged(bg.GaussianSSM("sales ~ rw()", CP6, **ALL).fit(**QUIET))


@pytest.mark.study
def test_gibbs_matches_nuts_with_several_shocks_and_a_stationary_start():
    data = bg.datasets.load("nile")[:40].assign(x=np.arange(40.0) % 2)
    options = {"family": "student_t", "shocks": "student_t"}
    model = bg.GaussianSSM("flow ~ rw() + ar(1) + x", data, **options)
    ours = model.fit(chains=2, **QUIET).idata.posterior
    with model.build():
        theirs = pm.sample(1500, chains=2, cores=1, target_accept=0.95, quiet=True, random_seed=1)
    for name in model.priors:
        draws = theirs.posterior[name].squeeze().values
        assert_mean(ours[name].squeeze(), draws.mean(), float(az.mcse(draws)), name)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ rw()", {"family": "student"}, "Did you mean `student_t`"),
        ("y ~ rw()", {"family": "poisson"}, "GEST takes other families"),
        ("y ~ rw()", {"variance": True}, "`variance` cannot be True"),
        ("y + z ~ rw()", {"variance": "drifting"}, "is for one series"),
        ("y ~ 1", {"shocks": "student_t"}, "needs a term with shocks"),
        ("y ~ rw()", {"shocks": "student_t", "priors": {"mu_rw_sd": 0}}, "not fixed at 0"),
        ("y ~ rw()", {"variance": "drifting", "priors": {"sigma": 0}}, "must be some noise"),
        ("y ~ rw()", {"shocks": "student_t", "priors": {"mu_shock_nu": 2}}, "must be above 2"),
        ("y ~ rw()", {"family": BOUNDED, "priors": {"nu": 2}}, "must be above 2"),
        ("y + z ~ rw()", {"family": "student_t"}, "cannot have the correlations"),
        ("y + z ~ rw()", {"censor_below": 0}, "multivariate normal tail"),
        ("y + z ~ rw()", {"weights": "z"}, "`weights` is for one response"),
        ("y ~ rw()", {"variance": "drifting", "weights": "z"}, "with `weights`.*conjugate"),
        ("y ~ rw()", {"shocks": "student_t", "censor_below": 0}, "with censoring.*mixture"),
        ("y ~ rw()", {"shocks": "student_t", "replicates": True}, "replicates.*mixture"),
    ],
)
def test_bad_statements(formula, options, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.GaussianSSM(formula, SHORT.assign(z=np.arange(10.0) % 4), **options)
