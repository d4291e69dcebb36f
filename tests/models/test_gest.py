import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import bayes_gest as bg
from bayes_gest.kernels.kalman.gaussian import run_filter
from tests.support import classics
from tests.support.posteriors import assert_converged, assert_mean
from tests.support.shared import reference_values

QUIET = {"progressbar": False, "random_seed": 1}
KNOWN = reference_values("nongaussian")
RUNS = {run["name"]: run["posterior"] for run in reference_values("posteriors")["runs"]}
POLIO = [(73, KNOWN["polio_poisson_ar1"]), (0, KNOWN["polio_poisson_ar1_uncentred"])]
HALF_NORMAL, UNIFORM = bg.Prior("HalfNormal", sigma=1), bg.Prior("Uniform", lower=-1, upper=1)


def check_likelihoods(model, params, case):
    assert model.log_likelihood(params) == pytest.approx(case["laplace_direct_newton"], abs=1e-5)
    pointwise = model.engine.one_step_density(classics.one_draw(params))
    assert pointwise.sum() == pytest.approx(case["exact_by_quadrature"], abs=0.3)


@pytest.mark.parametrize(("centre", "case"), POLIO, ids=["centred", "uncentred"])
def test_polio_likelihoods_and_mode(centre, case):
    params = classics.polio_params(case)
    check_likelihoods(classics.polio(centre), params, case)
    mode = classics.polio(centre, priors=params).mle().states()["mu_ar"]
    np.testing.assert_allclose(mode[np.array(case["mode"]["t"]) - 1], case["mode"]["a"], atol=1e-6)


@pytest.mark.parametrize("case", KNOWN["stochastic_volatility"]["cases"], ids=lambda c: c["series"])
def test_volatility_likelihoods(case):
    model = classics.pound_dollar(case["series"] == "demeaned")
    check_likelihoods(model, classics.volatility_params(case), case)


def test_polio_estimates():
    best, estimate = POLIO[1][1]["ml_laplace"], classics.polio().mle()
    assert estimate.log_likelihood == pytest.approx(best["loglik"], abs=1e-6)
    assert estimate.params == pytest.approx(classics.polio_params(best), abs=1e-4)


def test_van_drivers_with_a_diffuse_effect():
    case = KNOWN["van_drivers"]
    formula = "van_killed ~ rw() + seasonal(12) + varying(law)"
    model = classics.vans(formula, priors={"mu_varying_sd": 0})
    found = model.log_likelihood({"mu_rw_sd": np.sqrt(0.0006), "mu_seasonal_sd": 0})
    assert found == pytest.approx(case["at_fixed_parameters"]["laplace_loglik"], abs=1e-5)
    estimate, best = model.mle(), case["ml_laplace_fixed_seasonal"]
    assert estimate.log_likelihood == pytest.approx(best["loglik"], abs=1e-5)
    assert estimate.params["mu_rw_sd"] == pytest.approx(best["sd_level"], rel=1e-4)
    assert estimate.params["mu_seasonal_sd"] == 0
    law = estimate.states().isel(time=0)
    assert law["mu_varying"] == pytest.approx(best["mode"]["law"], abs=1e-5)
    assert law["mu_varying_se"] == pytest.approx(best["mode"]["law_se"], abs=1e-5)
    assert list(np.flatnonzero(~model.engine.scored)) == [*range(12), 169]


def check_posterior(model, run, names, draws):
    posterior = model.fit(draws, **QUIET).source.trace.parameters
    for ours, (theirs, factor) in names.items():
        known = RUNS[run][theirs]
        assert_mean(factor * posterior[ours], known["mean"], known["mcse_mean"], ours)
        for level in (5, 50, 95):
            share = level / 100
            error = np.sqrt(
                share * (1 - share) / known.get("ess_of_weighted_mean", known["ess_bulk"])
            )
            assert_mean(factor * posterior[ours] < known[f"q{level:02}"], share, error, ours)


def test_polio_posterior_matches_bssm():
    theirs = ["Intcpt", "Trend", "CosAnnual", "SinAnnual", "CosSemiAnnual", "SinSemiAnnual"]
    names = {f"mu_{a}": (b, 1) for a, b in zip(classics.POLIO_EFFECTS, theirs, strict=True)}
    priors = dict.fromkeys(names, bg.Prior("Normal", mu=0, sigma=10))
    model = classics.polio(73, priors=priors | {"mu_ar_sd": HALF_NORMAL, "mu_ar_phi": UNIFORM})
    names |= {"mu_ar_sd": ("sigma", 1), "mu_ar_phi": ("phi", 1)}
    check_posterior(model, "polio_bssm_is2", names, 1000)


@pytest.mark.slow
def test_van_posterior_matches_bssm():
    priors = {"mu_rw_sd": HALF_NORMAL, "mu_seasonal_sd": HALF_NORMAL}
    model = classics.vans(priors=priors | {"mu_law": bg.Prior("Normal", mu=0, sigma=10)})
    names = {
        "mu_rw_sd": ("sd_level", 1),
        "mu_seasonal_sd": ("sd_seasonal", 1),
        "mu_law": ("law", 1),
    }
    check_posterior(model, "van_bssm_is2", names, 1000)


@pytest.mark.slow
def test_volatility_posterior_matches_stochvol():
    priors = {
        "sigma_intercept": bg.Prior("Normal", mu=0, sigma=1),
        "sigma_ar_phi": UNIFORM,
        "sigma_ar_sd": bg.Prior("HalfNormal", sigma=0.5),
    }
    names = {"sigma_intercept": ("mu", 2), "sigma_ar_phi": ("phi", 1), "sigma_ar_sd": ("sigma", 2)}
    check_posterior(classics.pound_dollar(priors=priors), "sv_stochvol_common_priors", names, 2000)


@pytest.mark.parametrize(
    "model",
    [
        classics.polio,
        pytest.param(classics.vans, marks=pytest.mark.slow),
        pytest.param(classics.pound_dollar, marks=pytest.mark.slow),
    ],
)
def test_defaults_converge(model):
    assert_converged(model().fit(**QUIET))


def test_a_model_without_states_is_a_glm():
    data = bg.datasets.load("seatbelts")
    regressors = sm.add_constant(data[["law"]])
    counts = bg.GEST("van_killed ~ law + offset(log(kms))", data, family="PO").mle()
    glm = sm.GLM(data["van_killed"], regressors, sm.families.Poisson(), exposure=data["kms"]).fit()
    np.testing.assert_allclose(
        counts.summary()[["estimate", "se"]].T, [glm.params, glm.bse], rtol=1e-4
    )
    assert counts.log_likelihood == pytest.approx(glm.llf)

    options = {"family": "binomial", "trials": "drivers", "links": {"mu": "probit"}}
    shares = bg.GEST("drivers_killed ~ law", data, **options).mle()
    outcomes = np.c_[data["drivers_killed"], data["drivers"] - data["drivers_killed"]]
    glm = sm.GLM(outcomes, regressors, sm.families.Binomial(sm.families.links.Probit())).fit()
    np.testing.assert_allclose(shares.summary()["estimate"], glm.params, rtol=1e-4)


def test_laplace_and_the_filter_are_exact_for_a_normal_mean():
    """Weights of 1 send a normal model down the general path, where Kalman gives the answer."""
    data = np.log(bg.datasets.load("seatbelts")[["drivers", "kms"]]).assign(one=1.0).iloc[:60]
    data.iloc[[20, 21, 40], 0] = np.nan
    formula = "drivers ~ trend() + ar(2, drivers=[kms]) + seasonal(4, fixed=True)"
    general, exact = bg.GEST(formula, data, weights="one"), bg.GEST(formula, data)
    params = {"mu_trend_level_sd": 0.02, "mu_trend_slope_sd": 0.001, "sigma": 0.01}
    params |= {"mu_ar_sd": 0.1, "mu_ar_phi": [0.5, -0.2], "mu_ar_drivers": [0.3]}
    assert general.log_likelihood(params) == pytest.approx(exact.log_likelihood(params), abs=1e-8)
    values = exact.engine.parameters.complete(params)
    known = run_filter(*exact.engine.problem(values, exact.engine.observations.values))
    draws, seen = classics.one_draw(params), general.engine.scored
    np.testing.assert_allclose(
        general.engine.one_step_density(draws)[0, seen], known.log_density[seen], atol=1e-3
    )
    law = general.engine.one_step(draws)
    np.testing.assert_allclose(law.variance[0, seen], known.variance[seen], rtol=1e-3)
    cdf = stats.norm.cdf(known.innovation / np.sqrt(known.variance))
    np.testing.assert_allclose(law.cdf[0, seen], cdf[seen], atol=1e-3)


def test_two_moving_parameters_against_a_dense_laplace_and_a_particle_filter():
    rng, n = np.random.default_rng(0), 25
    y = rng.gamma(4.0, 0.5, n)
    model = bg.GEST("y ~ ar(1)", pd.DataFrame({"y": y}), family="gamma", sigma="ar(1)")
    params = {"mu_intercept": 0.6, "mu_ar_phi": 0.7, "mu_ar_sd": 0.2}
    params |= {"sigma_intercept": -0.7, "sigma_ar_phi": 0.5, "sigma_ar_sd": 0.2}

    def density(y, first, second):
        shape = np.exp(-2 * (second - 0.7))
        return stats.gamma.logpdf(y, shape, scale=np.exp(first + 0.6) / shape)

    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    priors = [stats.multivariate_normal(cov=0.04 * phi**lags / (1 - phi**2)) for phi in (0.7, 0.5)]

    def joint(a):
        return density(y, a[:n], a[n:]).sum() + priors[0].logpdf(a[:n]) + priors[1].logpdf(a[n:])

    mode = bg.GEST("y ~ ar(1)", pd.DataFrame({"y": y}), family="GA", sigma="ar(1)", priors=params)
    mode = np.concatenate([mode.mle().states()[name] for name in ("mu_ar", "sigma_ar")])
    assert np.abs(sm.tools.numdiff.approx_fprime(mode, joint, centered=True)).max() < 1e-5
    hessian = sm.tools.numdiff.approx_hess1(mode, joint, epsilon=1e-5)
    expected = joint(mode) + n * np.log(2 * np.pi) - 0.5 * np.linalg.slogdet(-hessian)[1]
    assert model.log_likelihood(params) == pytest.approx(expected, abs=1e-3)

    phi, count, terms = np.array([[0.7], [0.5]]), 100_000, []
    particles = 0.2 / np.sqrt(1 - phi**2) * rng.normal(size=(2, count))
    for value in y:
        weights = np.exp(density(value, *particles))
        terms.append(np.log(weights.mean()))
        chosen = rng.choice(count, count, p=weights / weights.sum())
        particles = phi * particles[:, chosen] + 0.2 * rng.normal(size=(2, count))
    found = model.engine.one_step_density(classics.one_draw(params))[0]
    np.testing.assert_allclose(found, terms, atol=0.03)


def test_a_gap_and_trailing_missing_counts():
    """Missing counts are not zeros, and times after the last count are only a forecast."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(20, 90).astype(float)
    counts[30:60] = np.nan
    models = [
        bg.GEST("y ~ rw()", pd.DataFrame({"y": np.r_[counts, [np.nan] * extra]}), family="PO")
        for extra in (0, 40)
    ]
    assert models[0].priors == models[1].priors
    short, long = (model.fit(**QUIET) for model in models)
    row = short.summary().loc["mu_rw_sd"]
    assert_mean(long.source.trace.parameters["mu_rw_sd"], row["mean"], row["mcse_mean"])
    level = short.states()["mu_rw"]
    assert_mean((level[..., 44] + level[..., 45] - level[..., 29] - level[..., 60]), 0.0)
    assert np.exp(level.mean(["chain", "draw"])).min() > 17


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_a_heavy_tailed_series_scales_the_answer(scale):
    def model(factor):
        data = factor * bg.datasets.load("nile")
        return bg.GEST("flow ~ rw()", data, family="student_t", priors={"nu": 6})

    plain, scaled = model(1).fit(500, **QUIET), model(scale).fit(500, **QUIET)
    for name, row in plain.summary().iterrows():
        assert_mean(
            scaled.source.trace.parameters[name] / scale, row["mean"], row["mcse_mean"], name
        )
        expected = scale * model(1).mle().params[name]
        assert model(scale).mle().params[name] == pytest.approx(expected, rel=1e-4)
