"""The estimators beyond the default, against published values and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import bayes_gest as bg
from tests.support import classics
from tests.support.posteriors import assert_mean
from tests.support.shared import reference_data, reference_values

KNOWN = reference_values("nongaussian")
SEASONS = {
    "none": "",
    "factor": " + C(m)",
    "waves": " + fourier(12, 2)",
    "state": " + seasonal(12)",
}

# Djennad (2014), tables 9.7 to 9.10 and 9.16: the model, its terms and season, then the level's
# variance, the law's effect, df and conditional AIC. The thesis's df counts an intercept too.
LOCAL = [
    ("m1", "rw()", "none", 0.0009535645, None, 10.61, 965.53),
    ("m2", "rw()", "factor", 0.0009204082, None, 22.24, 958.12),
    ("m15", "rw()", "waves", 0.0009076958, None, 15.00, 951.35),
    ("m3", "rw()", "state", 0.0009120539, None, 21.77, 957.64),
    ("m4", "rw() + law", "none", 0.0005873255, -0.3156, 9.67, 965.02),
    ("m5", "rw() + law", "factor", 0.0005943976, -0.2662, 21.32, 958.20),
    ("m16", "rw() + law", "waves", 0.0005771665, -0.27792, 14.08, 951.27),
    ("m6", "rw() + law", "state", 0.0005843044, -0.2697, 20.94, 957.84),
    ("m20", "rw(2)", "none", 1.979532e-07, None, 4.48, 963.79),
    ("m21", "rw(2)", "factor", 1.923868e-07, None, 15.57, 954.26),
    ("m22", "rw(2)", "waves", 1.88806e-07, None, 8.53, 947.58),
    ("m24", "rw(2) + law", "none", 6.798457e-08, -0.2162, 4.89, 964.10),
    ("m25", "rw(2) + law", "factor", 7.800994e-08, -0.17751, 16.04, 955.17),
    ("m26", "rw(2) + law", "waves", 6.995681e-08, -0.18796, 8.97, 948.36),
    ("p1", "rw()", "none", 0.2188918, None, 43.96, 495.52),
    ("p2", "rw()", "waves", 0.07116778, None, 28.74, 494.94),
    ("p3", "rw()", "factor", 0.08117827, None, 38.33, 496.73),
    ("p4", "rw()", "state", 0.07903896, None, 41.95, 493.12),
]


def local(name, terms, season, **options):
    data = bg.datasets.load("polio" if name[0] == "p" else "seatbelts")
    formula = f"{'cases' if name[0] == 'p' else 'van_killed'} ~ {terms}{SEASONS[season]}"
    return bg.GEST(formula, data.assign(m=data.index.month), family="PO", **options).mle("local")


@pytest.mark.parametrize(
    "row", [pytest.param(r, id=r[0], marks=[pytest.mark.slow] * (r[2] == "factor")) for r in LOCAL]
)
def test_local_estimates_reproduce_djennad(row):
    """The thesis truncates df and AIC, and its cycles stop at a change in deviance of 0.001."""
    estimate, (variance, law, df, aic) = local(*row[:3]), row[3:]
    assert estimate.params["mu_rw_sd"] ** 2 == pytest.approx(variance, rel=1e-3)
    assert estimate.params.get("mu_law") == pytest.approx(law, abs=2e-4)
    assert estimate.edf + 1 == pytest.approx(df, abs=0.011)
    assert estimate.conditional_aic + 2 == pytest.approx(aic, abs=0.02)


@pytest.mark.parametrize(
    ("terms", "variances", "law", "df", "aic"),
    [
        ("rw(2)", (8.15026e-08, 6.076289e-08), None, 16.04, 956.11),
        ("rw(2) + law", (2.061154e-09, 7.11798e-09), -0.2437, 15.12, 955.89),
    ],
    ids=["m23", "m27"],
)
def test_djennads_other_two_rows_stop_short_of_the_maximum(terms, variances, law, df, aic):
    fixed = dict(zip(["mu_rw_sd", "mu_seasonal_sd"], np.sqrt(variances), strict=True))
    theirs, ours = local("m", terms, "state", priors=fixed), local("m", terms, "state")
    assert theirs.params.get("mu_law") == pytest.approx(law, abs=2e-4)
    assert theirs.deviance == pytest.approx(aic - 2 * df, abs=0.03)  # both are truncated
    assert ours.log_likelihood > theirs.log_likelihood


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is flat in `nu`")
def test_local_estimates_with_two_moving_parameters_follow_them():
    rng, n = np.random.default_rng(0), 400
    mu, sigma = np.sin(np.arange(n) / 50), np.exp(np.cos(np.arange(n) / 40) - 1)
    data = pd.DataFrame({"y": mu + sigma * rng.standard_t(6, n)})
    estimate = bg.GEST("y ~ rw()", data, family="TF", sigma="rw()").mle("local")
    states = estimate.states()
    for name, truth in {"mu": mu, "sigma": sigma}.items():
        assert (np.abs(states[name] - truth) < 2 * states[f"{name}_se"]).mean() > 0.9
    # A constant is fitted given the smoothed paths, which absorb some of the tails.
    grid = np.geomspace(2, 1e4, 30)[:, None]
    densities = stats.t.logpdf(data["y"], grid, states["mu"], states["sigma"]).sum(axis=1)
    assert estimate.deviance <= -2 * densities.max()


# Djennad's tables 5.1, 5.5 and 5.7, as variances. Tables 5.2, 5.4 and 5.6 are KFAS cases.
@pytest.mark.parametrize(
    ("name", "formula", "variances", "loglik"),
    [
        ("norway_finland", "log(norway) ~ rw()", [0.0047030, 0.00326821], 28.7933),
        (
            "uk_inflation",
            "inflation ~ rw() + seasonal(4)",
            [2.1241e-05, 4.34e-07, 3.3713e-05],
            665.8873,
        ),
    ],
)
def test_gaussian_estimates_reproduce_djennad(name, formula, variances, loglik):
    estimate = bg.GaussianSSM(formula, reference_data(name)).mle()
    np.testing.assert_allclose(np.square(list(estimate.params.values())), variances, rtol=2e-3)
    assert estimate.log_likelihood == pytest.approx(loglik, abs=1e-4)


def test_djennads_finnish_estimates_are_a_lower_peak():
    data, formula = np.log(reference_data("norway_finland")), "finland ~ trend()"
    held = bg.GaussianSSM(formula, data, priors={"mu_trend_level_sd": 0}).mle()
    assert held.log_likelihood == pytest.approx(26.740, abs=1e-3)
    assert held.params["sigma"] ** 2 == pytest.approx(0.00320085, rel=1e-3)
    assert held.params["mu_trend_slope_sd"] ** 2 == pytest.approx(0.00153302, rel=1e-3)
    best = bg.GaussianSSM(formula, data).mle()
    peer = sm.tsa.UnobservedComponents(
        data["finland"].to_numpy(), "lltrend", use_exact_diffuse=True
    )
    variances = np.square(
        [best.params[k] for k in ("sigma", "mu_trend_level_sd", "mu_trend_slope_sd")]
    )
    assert best.log_likelihood == pytest.approx(peer.loglike(variances) + np.log(2 * np.pi))
    assert best.log_likelihood > held.log_likelihood + 0.7


@pytest.mark.parametrize(
    ("response", "level", "season", "phi"),
    [("earnings", 0.01963217, 0.05032152, 1.035), ("log(earnings)", 0.00358159, 0.00099529, 1.019)],
)
def test_earnings_reproduce_djennad(response, level, season, phi):
    formula = f"{response} ~ 0 + ar(1, stationary=False) + seasonal(4)"
    params = bg.GaussianSSM(formula, bg.datasets.load("johnson_johnson")).mle().params
    assert params["mu_ar_sd"] ** 2 == pytest.approx(level, rel=1e-3)
    assert params["mu_seasonal_sd"] ** 2 == pytest.approx(season, rel=1e-3)
    assert (params["mu_ar_phi"], params["sigma"]) == pytest.approx((phi, 0), abs=5e-4)


def check_importance(model, params, exact, exact_error=0.0):
    estimate = model(priors=params).mle("importance")
    assert 0 < estimate.monte_carlo_error < 0.05
    assert abs(estimate.log_likelihood - exact) < 4 * np.hypot(
        estimate.monte_carlo_error, exact_error
    )
    assert model().log_likelihood(params, method="importance") == estimate.log_likelihood


def test_importance_sampling_matches_quadrature_and_kfas():
    case = KNOWN["polio_poisson_ar1_uncentred"]
    check_importance(classics.polio, classics.polio_params(case), case["exact_by_quadrature"])
    known = KNOWN["van_drivers"]["at_fixed_parameters"]["importance_sampling"]
    check_importance(
        lambda **options: classics.vans(
            "van_killed ~ rw() + seasonal(12) + varying(law)", **options
        ),
        {"mu_rw_sd": np.sqrt(0.0006), "mu_seasonal_sd": 0, "mu_varying_sd": 0},
        known["loglik"],
        known["mc_se"],
    )


@pytest.mark.slow
def test_importance_estimates_reproduce_dunsmuir():
    params = classics.polio().mle("importance").params
    found = params["mu_trend"], params["mu_ar_phi"], params["mu_ar_sd"] ** 2
    assert found == pytest.approx((-3.75, 0.66, 0.27), abs=0.005)


def test_profile_intervals_of_a_normal_sample_have_their_closed_form():
    y = np.random.default_rng(0).normal(3, 2, 30)
    table = bg.GaussianSSM("y ~ 1", pd.DataFrame({"y": y})).mle().profile(level=0.9)
    drop = stats.chi2.ppf(0.9, 1) / 30
    reach = y.std() * np.sqrt(np.expm1(drop))
    np.testing.assert_allclose(
        table.loc["mu_intercept"], y.mean() + np.array([0, -reach, reach]), rtol=1e-4
    )
    ends = [optimize.brentq(lambda r: np.log(r) + 1 / r - 1 - drop, *b) for b in [(0.1, 1), (1, 9)]]
    np.testing.assert_allclose(table.loc["sigma"], y.std() * np.sqrt([1, *ends]), rtol=1e-4)


def test_profile_of_a_correlation_has_its_closed_form():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40)
    estimate = bg.GaussianSSM("a + b ~ 1", pd.DataFrame(y, columns=["a", "b"])).mle()
    r = np.corrcoef(y.T)[0, 1]
    for end in estimate.profile("sigma_corr").iloc[0, 1:]:
        statistic = 40 * np.log((1 - end * r) ** 2 / (1 - end**2) / (1 - r**2))
        assert statistic == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_profile_of_a_spread_estimated_at_zero():
    data, formula = bg.datasets.load("seatbelts"), "log(drivers) ~ rw() + seasonal(12)"
    estimate = bg.GaussianSSM(formula, data).mle()
    value, lower, upper = estimate.profile("mu_seasonal_sd").iloc[0]
    held = bg.GaussianSSM(formula, data, priors={"mu_seasonal_sd": upper}).mle()
    assert value == lower == 0
    assert 2 * (estimate.log_likelihood - held.log_likelihood) == pytest.approx(3.8415, abs=1e-3)
    with pytest.raises(bg.FormulaError, match="Did you mean `sigma`"):
        estimate.profile("sigm")


def test_edf_is_the_trace_of_the_hat_matrix():
    estimate = classics.nile().mle()
    steps = np.diff(np.eye(100), axis=0) * estimate.params["sigma"] / estimate.params["mu_rw_sd"]
    hat = np.linalg.inv(np.eye(100) + steps.T @ steps)
    assert estimate.edf == pytest.approx(np.trace(hat) + 1)
    y = bg.datasets.load("nile")["flow"].to_numpy()
    deviance = -2 * stats.norm.logpdf(y, hat @ y, estimate.params["sigma"]).sum()
    assert estimate.conditional_aic == pytest.approx(deviance + 2 * estimate.edf)

    counts = bg.GEST("cases ~ rw()", bg.datasets.load("polio"), family="PO").mle()
    weight, steps = np.diag(counts.states()["mu"]), np.diff(np.eye(168), axis=0)
    hat = np.linalg.solve(weight + steps.T @ steps / counts.params["mu_rw_sd"] ** 2, weight)
    assert counts.edf == pytest.approx(np.trace(hat))


def test_laplace_draws_match_known_posteriors():
    exact = reference_values("posteriors")["nile_exact"]
    priors = {
        "sigma": bg.Prior("HalfNormal", sigma=200),
        "mu_rw_sd": bg.Prior("HalfNormal", sigma=100),
    }
    fit = classics.nile(priors=priors).fit(method="laplace", random_seed=1)
    assert fit.idata.posterior.attrs["pareto_k"] < 0.7
    assert "Pareto k" in repr(fit)
    assert_mean(fit.idata.posterior["mu_rw_sd"], exact["sd_level"]["mean"])

    case = KNOWN["van_drivers"]["at_fixed_parameters"]
    priors = {"mu_rw_sd": np.sqrt(0.0006), "mu_law": bg.Prior("Normal", mu=0, sigma=100)}
    model = classics.vans("van_killed ~ rw() + seasonal(12, fixed=True) + law", priors=priors)
    law, known = (
        model.fit(method="laplace", random_seed=1).source.trace.parameters["mu_law"],
        case["posterior_law"],
    )
    assert_mean(law, known["mean"], known["mc_se"])
    assert_mean((law - known["mean"]) ** 2, known["sd"] ** 2)


def test_stationary_moments_follow_theorems_1_and_2():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 50) + 1})
    params = {"mu_intercept": 0.5, "mu_ar_phi": [0.5, 0.2], "mu_ar_sd": 0.4}
    params |= {"sigma_intercept": -0.3, "sigma_ar_phi": 0.8, "sigma_ar_sd": 0.2}
    first, second = sm.tsa.ArmaProcess([1, -0.5, -0.2]).acovf(1)[0] * 0.16, 0.04 / 0.36

    def moments(family, **more):
        model = bg.GEST("y ~ ar(2)", data, family=family, sigma="ar(1)")
        return tuple(model.stationary_moments(params | more).values())

    assert moments("SST", nu=1.4, tau=6) == pytest.approx((0.5, first + np.exp(-0.6 + 2 * second)))
    mean, square = np.exp(0.5 + first / 2), np.exp(1 + 2 * first)
    variance = square - mean**2 + mean + square * np.exp(-0.3 + second / 2)
    assert moments("NBI") == pytest.approx((mean, variance))
    with pytest.raises(bg.FormulaError, match="not stationary"):
        bg.GEST("y ~ rw()", data, family="PO").stationary_moments({"mu_rw_sd": 1})


def test_a_whole_weight_repeats_an_observation():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": rng.poisson(5, 40), "x": rng.normal(size=40), "w": rng.integers(0, 4, 40)}
    )
    weighted = bg.GEST("y ~ x", data, family="PO", weights="w").mle()
    repeated = bg.GEST(
        "y ~ x", data.loc[data.index.repeat(data["w"])].reset_index(), family="PO"
    ).mle()
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-4, atol=1e-6)
    with pytest.raises(bg.DataError, match="`x` is -"):
        bg.GEST("y ~ 1", data, family="PO", weights="x")
