import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bayes_gest as bg
from tests.support.classics import nile
from tests.support.kalman_cases import CASES, case_data
from tests.support.posteriors import assert_converged, assert_mean
from tests.support.shared import reference_values

QUIET = {"progressbar": False, "random_seed": 1}
TERMS = {
    "local_level": "rw()",
    "local_linear_trend": "trend()",
    "level_seasonal": "rw() + seasonal(12)",
    "level_slope_seasonal": "trend() + seasonal(12)",
}


def case_model(case, **options):
    data = case_data(case["name"])
    terms = next(terms for name, terms in TERMS.items() if name in case["name"])
    return bg.GaussianSSM(f"{' + '.join(data)} ~ {terms}", data, **options)


def case_params(given):
    if "H" in given:
        params = {}
        for sd, corr, cov in [("sigma", "sigma_corr", "H"), ("mu_rw_sd", "mu_rw_corr", "Q")]:
            params[sd] = np.sqrt(np.diag(given[cov]))
            params[corr] = given[cov] / np.outer(params[sd], params[sd])
        return params
    level = "mu_trend_level_sd" if "var_slope" in given else "mu_rw_sd"
    names = {"var_obs": "sigma", "var_level": level, "var_slope": "mu_trend_slope_sd"}
    return {names.get(name, "mu_seasonal_sd"): np.sqrt(value) for name, value in given.items()}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_likelihood_states_and_estimates_match_kfas(case):
    fixed, best = case["at_fixed_parameters"], case["maximum_likelihood"]
    params = case_params(fixed["parameters"])
    assert case_model(case).log_likelihood(params) == pytest.approx(fixed["loglik"], abs=1e-8)

    states = case_model(case, priors=params).mle().states()
    level = "mu_trend" if "mu_trend" in states else "mu_rw"
    for state in fixed["states"]:
        found = states.isel(time=state["t"] - 1)
        count = found[level].size
        variances = state.get("smoothed_var") or np.diag(state["smoothed_cov"])
        np.testing.assert_allclose(found[level], state["smoothed_mean"][:count], rtol=1e-6)
        np.testing.assert_allclose(found[f"{level}_se"] ** 2, variances[:count], rtol=1e-6)

    estimate = case_model(case).mle()
    assert estimate.log_likelihood == pytest.approx(best["loglik"], abs=1e-8)
    for name, value in case_params(best["parameters"]).items():
        np.testing.assert_allclose(estimate.params[name], value, rtol=1e-5)


def test_a_model_without_states_is_least_squares():
    data = bg.datasets.load("seatbelts")
    estimate = bg.GaussianSSM("drivers ~ law + kms + petrol_price", data).mle()
    ols = sm.OLS(data["drivers"], sm.add_constant(data[["law", "kms", "petrol_price"]])).fit()
    table = estimate.summary().iloc[:4]
    assert estimate.log_likelihood == pytest.approx(ols.llf, abs=1e-8)
    np.testing.assert_allclose(table["estimate"], ols.params, rtol=1e-5)
    np.testing.assert_allclose(table["se"], ols.bse * np.sqrt(ols.df_resid / ols.nobs), rtol=1e-3)


def test_nile_posterior_matches_quadrature():
    exact = reference_values("posteriors")["nile_exact"]
    priors = {
        "sigma": bg.Prior("HalfNormal", sigma=200),
        "mu_rw_sd": bg.Prior("HalfNormal", sigma=100),
    }
    posterior = nile(priors=priors).fit(4000, **QUIET).source.trace.parameters
    for ours, theirs in [("sigma", exact["sd_y"]), ("mu_rw_sd", exact["sd_level"])]:
        assert_mean(posterior[ours], theirs["mean"], label=ours)
        assert_mean((posterior[ours] - theirs["mean"]) ** 2, theirs["sd"] ** 2, label=ours)
        assert_mean(posterior[ours] < theirs["q05"], 0.05, label=ours)


@pytest.fixture(scope="module")
def fit():
    return nile().fit(**QUIET)


def test_defaults_converge(fit):
    assert_converged(fit)


def test_the_seed_alone_sets_the_draws(fit):
    assert nile().fit(cores=1, **QUIET).summary().equals(fit.summary())
    assert not nile().fit(random_seed=2, progressbar=False).summary().equals(fit.summary())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_the_series_scales_the_answer(fit, scale):
    model = bg.GaussianSSM("flow ~ rw()", scale * bg.datasets.load("nile"))
    scaled = model.fit(**QUIET)
    for name, row in fit.summary().iterrows():
        assert_mean(
            scaled.source.trace.parameters[name] / scale, row["mean"], row["mcse_mean"], name
        )
    for name, value in nile().mle().params.items():
        assert model.mle().params[name] == pytest.approx(scale * value, rel=1e-5)


def test_a_gap_is_bridged():
    data = bg.datasets.load("nile").astype(float)
    data.iloc[40:70] = np.nan
    level = bg.GaussianSSM("flow ~ rw()", data).fit(250, tune=200, **QUIET).states()["mu"]
    # Across a gap, a random walk's posterior mean is the line between its ends.
    line = (level.isel(time=39) + level.isel(time=70)) / 2
    assert_mean(level.isel(time=[54, 55]).mean("time") - line, 0.0)
    assert level.mean(["chain", "draw"]).min() > 700


def test_trailing_missing_values_change_nothing(fit):
    data = bg.datasets.load("nile").reindex(pd.RangeIndex(1871, 2001))
    longer = bg.GaussianSSM("flow ~ rw()", data)
    assert longer.priors == nile().priors
    pd.testing.assert_frame_equal(longer.fit(**QUIET).summary(), fit.summary())


def test_state_draws_have_the_smoothed_moments():
    case = next(case for case in CASES if "diffuse_phase" in case["name"])
    model = case_model(case, priors=case_params(case["at_fixed_parameters"]["parameters"]))
    draws, exact = model.fit(500, **QUIET).states()["mu"], model.mle().states()
    for t in (0, 16, 191):
        for series in ("front", "rear"):
            own, known = (x.isel(time=t).sel(series=series) for x in (draws, exact))
            assert_mean(own, float(known["mu"]))
            assert_mean((own - known["mu"]) ** 2, float(known["mu_se"]) ** 2)


def test_a_normal_gest_takes_the_exact_path():
    data = bg.datasets.load("nile")
    params = {"mu_rw_sd": 38.0, "sigma": 120.0}
    exact = nile().log_likelihood(params)
    assert bg.GEST("flow ~ rw()", data).log_likelihood(params, method="exact") == exact
    varying = bg.GEST("flow ~ rw()", data, sigma="step(1899)")
    logs = {"mu_rw_sd": 38.0, "sigma_intercept": np.log(120.0), "sigma_step(1899)": 0.0}
    assert varying.log_likelihood(logs, method="exact") == pytest.approx(exact)


def test_degenerate_series_get_clear_errors():
    constant = bg.GaussianSSM("y ~ rw()", pd.DataFrame({"y": [3.0] * 20}))
    for estimate in (constant.fit, constant.mle):
        with pytest.raises(bg.DataError, match="`y` is 3 wherever"):
            estimate()
    line = pd.DataFrame({"x": np.arange(20.0), "y": 2 * np.arange(20.0)})
    with pytest.raises(bg.NumericalError, match="`sigma`"):
        bg.GaussianSSM("y ~ x", line).mle()
    with pytest.raises(bg.NumericalError, match="not finite"):
        nile().log_likelihood({"mu_rw_sd": 0, "sigma": 0})
