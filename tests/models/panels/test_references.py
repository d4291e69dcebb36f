"""Classic panels against R's lme4 2.0.6 and nlme 3.1.170, and others against Python's peers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import minimize
from scipy.special import logsumexp
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import bayes_gest as bg
from tests.support.shared import SHARED

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")


def sleep():
    frame = bg.datasets.load("sleep")
    return bg.GaussianSSM(
        "reaction ~ day + (1 + day | subject)", frame, time="day", group="subject"
    )


def ovary():
    frame = bg.datasets.load("ovary")
    angle = 2 * np.pi * frame["cycle_time"]
    return bg.GaussianSSM(
        "follicles ~ s + c + ar(1, by=mare) + (1 | mare)",
        frame.assign(s=np.sin(angle), c=np.cos(angle)),
        time="cycle_time",
        group="mare",
        spacing="continuous",
        priors={"sigma": 0},
    )


def epilepsy():
    formula = "seizures ~ treatment + log(baseline) + (1 | patient)"
    frame = bg.datasets.load("epilepsy")
    return bg.GEST(formula, frame, family="poisson", time="visit", group="patient")


def factor_frame():
    """Four simulated series that share one AR(1)."""
    rng, path = np.random.default_rng(0), np.zeros(150)
    for t in range(1, 150):
        path[t] = 0.8 * path[t - 1] + rng.normal()
    values = np.outer(path, [1.0, 0.6, -0.8, 0.3]) + rng.normal(0, [0.5, 1, 0.7, 0.9], (150, 4))
    return pd.DataFrame(values, columns=list("abcd")).rename_axis("t")


def factor():
    long = factor_frame().reset_index().melt("t", value_name="y", var_name="g")
    return bg.GaussianSSM("y ~ 0 + factor(1)", long, time="t", group="g", by_group="sigma")


def tobit_frame():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    return pd.DataFrame({"x": x, "y": 1e6 + 0.5 + 2 * x + rng.normal(0, 1.5, 200)})


def tobit():
    return bg.GEST("y ~ x", tobit_frame(), censor_below=1e6, censor_above=1e6 + 4)


def test_sleep_agrees_with_lmer():
    estimate = sleep().mle()
    assert estimate.log_likelihood == pytest.approx(-875.96967, abs=1e-4)
    assert_allclose(estimate.params["mu_subject_sd"], [23.7798, 5.7168], rtol=2e-4)
    assert estimate.params["mu_subject_corr"][0, 1] == pytest.approx(0.0813, abs=1e-3)
    assert estimate.params["sigma"] == pytest.approx(25.5919, rel=1e-4)
    effects = estimate.states()["mu_subject"].sel(group=[308, 309])
    assert_allclose(effects, [[2.816, 9.076], [-40.048, -8.644]], atol=0.02)


def test_ovary_agrees_with_lme_and_its_continuous_autoregression():
    estimate = ovary().mle()
    p = estimate.params
    assert estimate.log_likelihood == pytest.approx(-777.44248, abs=1e-4)
    assert_allclose(
        [p["mu_intercept"], p["mu_s"], p["mu_c"]], [12.1862, -2.936, -0.8935], atol=1e-3
    )
    assert_allclose([p["mu_mare_sd"], p["mu_ar_sd"]], [2.65192, 3.61526], rtol=1e-3)
    assert np.log(p["mu_ar_phi"]) == pytest.approx(np.log(1.69127e-5), rel=1e-3)


def test_epilepsy_agrees_with_glmer():
    estimate = epilepsy().mle()
    assert estimate.log_likelihood == pytest.approx(-671.7128, abs=2e-3)
    assert_allclose(list(estimate.params.values()), [0.5231, -1.3838, -0.3343, 1.0104], atol=1e-3)


def test_a_factor_agrees_with_statsmodels_in_a_panel_and_in_a_wide_frame():
    wanted = DynamicFactor(factor_frame().to_numpy(), 1, 1).fit(disp=False, maxiter=500)
    estimate = bg.GaussianSSM("a + b + c + d ~ 0 + factor(1)", factor_frame()).mle()
    assert estimate.log_likelihood == pytest.approx(wanted.llf, abs=1e-3)
    loadings = np.ravel(estimate.params["mu_factor_loading"])
    assert_allclose(loadings, wanted.params[:4] * np.sign(wanted.params[0]), atol=5e-3)
    # Given each series' own sigma, the panel's likelihood does not read their population.
    params = {
        name: estimate.params[name] for name in ("mu_factor_loading", "mu_factor_phi", "sigma")
    }
    params |= {"sigma_typical": 1.0, "sigma_between": 1.0}
    assert factor().log_likelihood(params) == pytest.approx(wanted.llf, abs=1e-3)


def test_censored_regression_maximises_the_tobit_likelihood():
    x, y = tobit_frame()["x"], tobit_frame()["y"] - 1e6

    def cost(p):
        law = stats.norm(p[0] + p[1] * x, p[2])
        return -np.select([y <= 0, y >= 4], [law.logcdf(0), law.logsf(4)], law.logpdf(y)).sum()

    wanted = optimize.minimize(cost, [0, 1, 1], method="Nelder-Mead", tol=1e-9)
    estimate = tobit().mle()
    assert estimate.log_likelihood == pytest.approx(-wanted.fun, abs=1e-5)
    assert_allclose(np.subtract(list(estimate.params.values()), [1e6, 0, 0]), wanted.x, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("build", [sleep, ovary, epilepsy, factor, tobit])
def test_each_converges_at_default_settings_near_its_maximum(build):
    model = build()
    table, best = model.fit(random_seed=1, progressbar=False).summary(), model.mle().summary()
    shared = table.index.intersection(best.index)
    assert len(shared) >= 3
    assert (abs(table["mean"] - best["estimate"]) < table["sd"])[shared].all()


@pytest.mark.slow
def test_the_epilepsy_posterior_is_that_of_a_plain_pymc_model():
    frame, wide = bg.datasets.load("epilepsy"), bg.Prior("Normal", mu=0, sigma=3)
    frame = frame.assign(a=1.0 * (frame["treatment"] != "placebo"), b=np.log(frame["baseline"]))
    priors = {"mu_intercept": wide, "mu_a": wide, "mu_b": wide}
    priors["mu_patient_sd"] = bg.Prior("HalfNormal", sigma=1)
    with pm.Model():
        c, a, b = (pm.Normal(name, 0, 3) for name in list(priors)[:3])
        effects = pm.Normal("z", shape=59) * pm.HalfNormal("mu_patient_sd", 1)
        mu = c + a * frame["a"].values + b * frame["b"].values + effects[frame["patient"] - 1]
        pm.Poisson("y", pm.math.exp(mu), observed=frame["seizures"])
        wanted = pm.sample(3000, chains=2, cores=1, random_seed=0, progressbar=False)
    wanted = pm.stats.summary(wanted, var_names=list(priors), round_to="none")
    options = {"family": "poisson", "time": "visit", "group": "patient", "priors": priors}
    model = bg.GEST("seizures ~ a + b + (1 | patient)", frame, **options)
    found = model.fit(random_seed=0, progressbar=False).summary().loc[wanted.index]
    for what in ("mean", "sd"):
        error = np.hypot(found[f"mcse_{what}"], wanted[f"mcse_{what}"])
        assert (abs(found[what] - wanted[what]) < 4 * error).all()


@pytest.mark.slow
def test_polls_give_a_daily_level_and_pollster_effects():
    if not (path := SHARED / "data" / "reference" / "polls_2016.csv").exists():
        pytest.skip("the polls may not be redistributed, and ../shared/data/reference is absent")
    polls = pd.read_csv(path)
    model = bg.GaussianSSM("margin ~ rw() + (1 | pollster)", polls, time="date", replicates=True)
    states = model.fit(random_seed=1, progressbar=False).states().mean(("chain", "draw"))
    days = pd.date_range(polls["date"].min(), polls["date"].max())
    assert list(states["mu_rw"].indexes["time"]) == list(days)
    level = states["mu_rw"].sel(time=pd.to_datetime(polls["date"]).to_numpy()).to_numpy()
    leanings = (polls["margin"] - level).groupby(polls["pollster"]).agg(["mean", "size"])
    leanings = leanings[leanings["size"] >= 20]
    assert_allclose(
        states["mu_pollster"].sel(pollster=list(leanings.index)), leanings["mean"], atol=0.5
    )


@pytest.mark.parametrize("spread", [0.0, 0.6])
def test_a_coefficient_by_group_is_estimated_as_a_random_slope_is(spread):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(10), 6)
    x, slopes = rng.normal(size=60), 1 + spread * rng.normal(size=10)
    frame = pd.DataFrame({"g": group, "t": np.arange(60) % 6, "x": x})
    frame["y"] = slopes[group] * x + rng.normal(size=60)
    pooled = bg.GaussianSSM("y ~ x", frame, time="t", group="g", by_group="mu_x").mle()
    random = bg.GaussianSSM("y ~ x + (0 + x | g)", frame, time="t", group="g").mle()
    assert pooled.params["mu_x_between"] == pytest.approx(random.params["mu_g_sd"], abs=2e-3)
    assert pooled.aic == pytest.approx(random.aic, abs=1e-3)
    predicted = random.params["mu_x"] + random.states()["mu_g"].values
    assert_allclose(pooled.params["mu_x"], predicted, atol=2e-3)


def test_a_scale_by_group_is_estimated_as_by_quadrature():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(8, 15)) * np.exp(0.6 * rng.normal(size=(8, 1)))
    frame = pd.DataFrame(y).melt(ignore_index=False, var_name="t", value_name="y")
    model = bg.GaussianSSM("y ~ 0", frame.reset_index(), time="t", group="index", by_group="sigma")
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def loss(x):
        each = stats.norm.logpdf(y[..., None], 0, np.exp(x[0] + x[1] * nodes)).sum(axis=1)
        return -logsumexp(each, axis=1, b=weights / weights.sum()).sum()

    best, estimate = minimize(loss, [0.0, 0.5]), model.mle()
    found = np.log(estimate.params["sigma_typical"]), estimate.params["sigma_between"]
    # Laplace's method is out by about a fifth of a standard error, for 15 rows a series.
    assert_allclose(found, best.x, atol=0.25 * np.sqrt(np.diag(best.hess_inv)).min())
    assert estimate.log_likelihood == pytest.approx(-best.fun, abs=0.5)
