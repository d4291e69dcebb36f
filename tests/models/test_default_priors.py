"""Default priors do not depend on how a design is written, and a conflict with them is named."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.inference.laplace import LogPosterior
from bayes_gest.inference.prior_conflict import prior_conflicts
from bayes_gest.parameters import POSITIVE, Parameter, Parameters
from tests.support.fits import quietly
from tests.support.posteriors import assert_mean

QUICK = {"draws": 500, "chains": 2, "method": "laplace", "random_seed": 1, "progressbar": False}
YEAR = np.arange(1990.0, 2020.0)
LAW = 1.0 * (YEAR >= 2005)


def frame(seed=0, year=YEAR):
    rng = np.random.default_rng(seed)
    bend = 0.5 * (YEAR - 2005) - LAW * (YEAR - 2005)
    columns = {"year": year, "law": LAW, "z": rng.normal(size=30), "g": list("abc") * 10}
    counts = rng.poisson(np.exp(4 + 0.2 * bend))
    return pd.DataFrame({"y": 50 + bend + rng.normal(size=30), "count": counts, **columns})


def conjugate(design, y, sigma, centre, size):
    """The posterior under the prior exp(-mean((design b - centre)^2) / (2 size^2))."""
    share = sigma**2 / (len(y) * size**2)
    inverse = np.linalg.pinv(design)
    return inverse @ (y + share * centre) / (1 + share), sigma**2 * inverse @ inverse.T / (
        1 + share
    )


@pytest.mark.parametrize("method", ["laplace", "nuts", "gibbs"])
def test_a_slope_change_far_from_zero_has_its_conjugate_posterior(method):
    data, names = frame(), ["mu_intercept", "mu_year", "mu_law", "mu_year:law"]
    model = bg.GaussianSSM("y ~ year*law", data, priors={"sigma": 4.0})
    draws = quietly(model.fit, **QUICK | {"method": method, "cores": 1}).source.trace.parameters
    design, y = np.c_[np.ones(30), YEAR, LAW, YEAR * LAW], data["y"].to_numpy()
    mean, cov = conjugate(design, y, 4.0, y.mean(), 2.5 * y.std())
    for name, centre, variance in zip(names, mean, np.diag(cov), strict=True):
        assert_mean(draws[name], centre, label=name)
        assert_mean((draws[name] - centre) ** 2, variance, label=name)


def test_a_curvature_far_from_zero_is_that_of_least_squares():
    y = 1e6 - 0.05 * (YEAR - 2005) ** 2 + np.random.default_rng(0).normal(size=30)
    slopes, cov = np.polyfit(YEAR - 2005, y, 2, cov=True)
    fit = bg.GaussianSSM("y ~ year + I(year**2)", frame().assign(y=y)).fit(**QUICK)
    row = fit.summary().loc["mu_I(year ** 2)"]
    assert abs(row["mean"] - slopes[0]) < 0.25 * cov[0, 0] ** 0.5
    assert row["sd"] == pytest.approx(cov[0, 0] ** 0.5, rel=0.2)


def prior_of_fit(model):
    """The default prior's mean and covariance of the fixed effects' sum, less any level's share."""
    predictor, parameters = model.engine.mu.predictor, model.engine.parameters
    (law,) = [own for own in parameters.conditionals if own.names[0] in predictor.coefficients]
    each = [law.split(law.mean + step) for step in [0 * law.sd, *np.diag(law.sd)]]
    first, *moved = (predictor.centred_offset(law.solve(own))[:, 0] for own in each)
    return first, np.transpose(moved - first) @ (moved - first)


BUILDERS = {
    "gaussian": lambda terms, data: bg.GaussianSSM(f"y ~ {terms}", data),
    "trend": lambda terms, data: bg.GaussianSSM(f"y ~ rw() + seasonal(4) + {terms}", data),
    "arima": lambda terms, data: bg.GarchSSM(f"y ~ arima(1, 1, 0) + {terms}", data),
    "gest": lambda terms, data: bg.GEST(f"count ~ rw() + {terms}", data, family="poisson"),
    "glarma": lambda terms, data: bg.GLARMA(f"count ~ {terms}", data, family="poisson", ma=[1]),
}


@pytest.mark.parametrize("builder", BUILDERS)
@pytest.mark.parametrize("seed", range(3))
def test_shifting_rescaling_or_mixing_covariates_leaves_the_prior_of_the_fit(builder, seed):
    rng, data = np.random.default_rng(seed), frame(seed)
    moved = data.assign(year=(YEAR - rng.uniform(0, 4000)) * 10 ** rng.uniform(-3, 3))
    moved["z"] = data["z"] * 10 ** rng.uniform(-3, 3) + rng.normal() * moved["year"]
    terms = "year*law + I(year**2) + z"
    (mean, cov), other = (prior_of_fit(BUILDERS[builder](terms, own)) for own in (data, moved))
    np.testing.assert_allclose(other[0], mean, atol=1e-4 * cov.max() ** 0.5)
    np.testing.assert_allclose(other[1], cov, atol=1e-4 * cov.max())


def test_cell_means_have_the_prior_of_contrasts():
    one, other = (prior_of_fit(bg.GaussianSSM(f, frame())) for f in ("y ~ g + z", "y ~ 0 + g + z"))
    for own, expected in zip(one, other, strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-8)


@pytest.mark.parametrize(
    "make",
    [
        lambda data: bg.GEST("count ~ rw() + year*law", data, family="poisson"),
        lambda data: bg.GEST("count ~ ar(drivers=[year, I(year**2)])", data, family="poisson"),
        lambda data: bg.GEST("y ~ year*law", data, sigma="rw() + year"),
        lambda data: bg.GammaBetaSSM("count ~ year*law", data, family="poisson"),
        lambda data: bg.GaussianSSM("y + count ~ rw() + year*law", data),
        lambda data: bg.RegimeSSM("y ~ year*law", data, breaks=[12], switching=["mu_intercept"]),
    ],
    ids=["states", "drivers", "sigma", "gamma-beta", "two series", "regimes"],
)
def test_fitted_values_and_scores_do_not_depend_on_the_calendars_zero(make):
    fits = [quietly(make(frame(year=own)).fit, **QUICK) for own in (YEAR, (YEAR - 2005) / 10)]
    first, second = (fit.states()["mu"] for fit in fits)
    gap = (first - second).mean(("chain", "draw")) / first.std(("chain", "draw"))
    assert float(abs(gap).max()) < 0.3
    assert fits[0].waic().elpd == pytest.approx(fits[1].waic().elpd, abs=1.0)


def test_the_wide_start_of_a_varying_coefficient_leaves_room_for_a_year():
    """With no shocks the coefficient is a fixed slope, and the level an intercept."""
    data, still = frame().assign(y=lambda d: d["y"] + 3 * (YEAR - 2005)), {"mu_varying_sd": 0}
    priors = still | {"mu_rw_sd": 0, "sigma": 3.0, "nu": 1e6}
    engine = bg.GEST("y ~ rw() + varying(year)", data, family="TF", priors=priors).engine
    mode = Conditional(engine.structure, engine.parameters.fixed, "wide").mode()[0]
    line = np.polyval(np.polyfit(YEAR, data["y"], 1), YEAR)
    np.testing.assert_allclose(mode.predictors[:, 0], line, atol=0.01)


@pytest.mark.parametrize("name", ["mu_intercept", "mu_year", "mu_year:law"])
def test_a_named_prior_keeps_its_meaning_and_the_rest_follow_it(name):
    model = bg.GaussianSSM(
        "y ~ year*law", frame(), priors={name: bg.Prior("Normal", mu=3, sigma=0.5)}
    )
    with model.build():
        built = pm.draw(
            [pm.modelcontext(None)[k] for k in model.priors], 1000, 1, mode="FAST_COMPILE"
        )
    simulated = model.simulate(draws=1000, random_seed=1)
    assert stats.kstest(simulated[name], stats.norm(3, 0.5).cdf).pvalue > 0.001
    for key, draws in zip(model.priors, built, strict=True):
        own = simulated[key].values.reshape(1000, -1)[:, 0]
        assert stats.ks_2samp(draws, own).pvalue > 0.001, key


def test_a_fixed_slope_leaves_the_intercept_free_to_meet_the_data():
    data = frame()
    fit = bg.GaussianSSM("y ~ year + z", data, priors={"mu_year": 0.2}).fit(**QUICK)
    expected = np.linalg.lstsq(np.c_[np.ones(30), data["z"]], data["y"] - 0.2 * YEAR)[0][0]
    row = fit.summary().loc["mu_intercept"]
    assert abs(row["mean"] - expected) < 0.25 * row["sd"]


def test_the_built_model_has_the_samplers_prior():
    model = bg.GaussianSSM(
        "y ~ year*law", frame(), priors={"mu_law": bg.Prior("Normal", mu=0, sigma=9)}
    )
    parameters, built = model.engine.parameters, model.build()
    density, rng = LogPosterior(parameters, model.engine.likelihood()), np.random.default_rng(0)
    rows = parameters.start() + parameters.scale() * rng.normal(size=(3, parameters.size))
    logp, theirs = built.compile_logp(mode="FAST_COMPILE"), []
    for row in rows:
        values = parameters.constrain(row)[0]
        theirs.append(logp({"sigma_log__": np.log(values.pop("sigma")), **values}))
    assert np.ptp(density.at(rows) - theirs) < 1e-6


def test_switching_coefficients_are_drawn_about_the_shared_ones():
    model = bg.RegimeSSM("y ~ year", frame(), regimes=2, switching=["mu_intercept"])
    mu = model.simulate(draws=400, random_seed=1)["mu"]
    assert float(mu.std()) < 5 * frame()["y"].std()


def test_a_default_prior_in_conflict_is_named():
    data = pd.DataFrame({"y": np.repeat([0, 10**8], 4), "x": np.repeat([0, 1], 4)})
    with pytest.warns(bg.ConvergenceWarning, match="default prior of `mu_x` conflicts"):
        fit = bg.GEST("y ~ x", data, family="poisson").fit(**QUICK)
    named = {"mu_x": bg.Prior("Normal", mu=0, sigma=5)}
    assert "`mu_x` conflicts" not in repr(
        quietly(bg.GEST("y ~ x", data, family="poisson", priors=named).fit, **QUICK)
    )
    assert "conflicts" in repr(fit)


def test_a_wide_start_in_conflict_is_named():
    y = np.random.default_rng(0).normal(0, np.exp(np.linspace(0, 60, 40)))
    model = bg.GEST("y ~ 0", pd.DataFrame({"y": y}), sigma="rw()", priors={"sigma_rw_sd": 2})
    with pytest.warns(bg.ConvergenceWarning, match="prior of the start of `sigma` conflicts"):
        model.fit(**QUICK)


@pytest.mark.parametrize(
    ("estimate", "error", "conflicts"),
    [
        (8.0, 0.7, True),
        (15.0, 3.0, True),
        (8.0, 0.01, False),
        (2.0, 1.0, False),
        (0.0, 50.0, False),
    ],
)
def test_a_conflict_is_a_surprise_that_moves_the_posterior(estimate, error, conflicts):
    """A normal likelihood on the log of a standard log-normal."""
    share = 1 / (1 + error**2)
    logs = np.random.default_rng(0).normal(share * estimate, error * share**0.5, 4000)
    for prior, draws, item in [
        (bg.Prior("Normal", mu=0, sigma=1), logs, {}),
        (bg.Prior("LogNormal", mu=0, sigma=1), np.exp(logs), {"domain": POSITIVE}),
    ]:
        parameters = Parameters([Parameter("a", prior, 1.0, **item)])
        assert bool(prior_conflicts(parameters, {"a": draws}, ["a"])) == conflicts
        assert not prior_conflicts(parameters, {"a": draws}, [])


def test_a_tiny_standard_deviation_is_no_conflict():
    draws = {"a": np.abs(np.random.default_rng(0).normal(0, 1e-7, 4000))}
    parameters = Parameters([Parameter("a", bg.Prior("HalfNormal", sigma=1), 1.0, POSITIVE)])
    assert not prior_conflicts(parameters, draws, ["a"])


def test_garch_beta_has_a_nearly_flat_marginal():
    model = bg.GarchSSM("y ~ 1", frame())
    beta = model.simulate(steps=2, draws=4000, random_seed=1)["beta"]
    assert stats.kstest(beta, stats.beta(1, 1.1).cdf).pvalue > 0.001


@pytest.mark.parametrize("sd", [0.0, 1.0])
def test_the_default_prior_of_a_counts_level_follows_a_still_one_and_a_restless_one(sd):
    rng = np.random.default_rng(0)
    level = rng.normal(0, sd, 60).cumsum()
    counts = {"y": rng.poisson(np.exp(level - level.min() + 1))}
    fit = bg.GEST("y ~ rw()", counts, family="poisson").fit(random_seed=0, progressbar=False)
    assert not fit.source.problems()
    assert fit.summary().loc["mu_rw_sd", "mean"] == pytest.approx(np.diff(level).std(), abs=0.06)


def test_a_slot_that_holds_different_regimes_in_different_draws_is_no_conflict():
    model = bg.RegimeSSM("y ~ 0", {"y": np.random.default_rng(0).normal(size=50)}, regimes=2)
    parameters = model.engine.parameters
    scale = parameters["sigma"].prior.arguments["sigma"]
    # Both values are plausible under the half-normal prior; five times its scale is not.
    mixed = scale * np.tile([[0.5, 0.5], [2.8, 0.5]], (50, 1))
    far = scale * np.random.default_rng(1).normal([5.0, 0.5], [0.3, 0.05], (100, 2))
    assert not prior_conflicts(parameters, {"sigma": mixed}, ["sigma"])
    assert prior_conflicts(parameters, {"sigma": far}, ["sigma"])
