"""Priors that are stated with the units taken out, against a change of variables by differences."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.parameters.densities import log_prior_densities
from tests.support.stated import fit_at

RNG = np.random.default_rng(0)
UNEVEN = {"t": np.arange(40) * 6.0, "y": RNG.normal(size=40), "g": ["a", "b"] * 20}
RETURNS = {"y": 0.01 * RNG.normal(size=80)}


def uneven(formula, **options):
    return bg.GaussianSSM(formula, UNEVEN, time="t", spacing="continuous", **options)


def volatility(variance, **options):
    return bg.GarchSSM("y ~ 1", RETURNS, variance=variance, **options)


def log_variance():
    rough = np.log(volatility("egarch").engine.recursion.typical_variance)
    assert rough == pytest.approx(np.log(np.var(RETURNS["y"])), abs=0.1)
    return rough


def shocks_over_a_gap(values):
    return values["mu_ar_sd"] * np.sqrt(sum(values["mu_ar_phi"] ** (2 * k) for k in range(6)))


# The model, the parameter, and the function of it that has the stated prior.
MODELS = {
    "ar": (lambda: uneven("y ~ ar(1)"), "mu_ar_sd", shocks_over_a_gap),
    "cycle": (
        lambda: uneven("y ~ cycle(60)"),
        "mu_cycle_damping",
        lambda values: values["mu_cycle_damping"] ** 6,
    ),
    "egarch": (
        lambda: volatility("egarch"),
        "omega",
        lambda values: values["omega"] - (1 - values["beta"]) * log_variance(),
    ),
    "egarch(1, 2)": (
        lambda: volatility("egarch", q=2),
        "omega",
        lambda values: values["omega"] - (1 - values["beta"].sum(-1)) * log_variance(),
    ),
    "aparch": (
        lambda: volatility("aparch"),
        "omega",
        lambda values: values["omega"] / np.exp(log_variance() * values["power"] / 2),
    ),
}


def distribution(key):
    if key == "ar":
        in_steps = bg.GaussianSSM("y ~ ar(1)", {"y": UNEVEN["y"]})
        return stats.halfnorm(scale=in_steps.priors["mu_ar_sd"].arguments["sigma"])
    if key == "cycle":
        return stats.beta(3, 1.5)
    return stats.lognorm(2.5, scale=0.1) if key == "aparch" else stats.norm(0, 3)


@pytest.mark.parametrize("key", MODELS)
def test_the_draws_and_the_density_are_those_of_the_unitless_value(key):
    make, name, unitless = MODELS[key]
    model = make()
    expected = distribution(key)
    draws = model.engine.parameters.draw(2000, np.random.default_rng(1))
    assert stats.kstest(unitless(draws), expected.cdf).pvalue > 1e-3

    step = 1e-6 * abs(draws[name])
    slope = (unitless(draws | {name: draws[name] + step}) - unitless(draws)) / step
    found = log_prior_densities(model.engine.parameters, draws)[name]
    np.testing.assert_allclose(found, expected.logpdf(unitless(draws)) + np.log(slope), atol=1e-4)


@pytest.mark.parametrize("key", MODELS)
def test_a_saved_fit_keeps_the_prior(key, tmp_path):
    model = MODELS[key][0]()
    draws = model.engine.parameters.draw(1, np.random.default_rng(1))
    fit = fit_at(model, {name: values[0] for name, values in draws.items()}, draws=2)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert str(loaded.model) == str(model)
    for name, density in fit.source.log_prior.items():
        np.testing.assert_allclose(loaded.source.log_prior[name], density, rtol=1e-12)


def test_the_built_model_draws_from_it():
    make, _, unitless = MODELS["ar"]
    model = make()
    built = model.build()
    names = ["mu_ar_sd", "mu_ar_phi"]
    draws = pm.draw([built[name] for name in names], 1000, random_seed=1, mode="FAST_COMPILE")
    values = unitless(dict(zip(names, draws, strict=True)))
    assert stats.kstest(values, distribution("ar").cdf).pvalue > 1e-3


def test_a_stated_prior_and_by_group_leave_the_parameter_to_itself():
    stated = uneven("y ~ ar(1)", priors={"mu_ar_sd": bg.Prior("HalfNormal", sigma=2.0)})
    assert "mu_ar_sd" not in stated.engine.parameters.tied
    for name in ("mu_ar_sd", "mu_ar_phi"):
        pooled = uneven("y ~ ar(1, by=g)", group="g", by_group=[name])
        assert not pooled.engine.parameters.conversions
        assert np.isfinite(pooled.simulate(random_seed=1)["y"]).any()
