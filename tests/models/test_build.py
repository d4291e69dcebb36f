"""PyMC's own functions work on a built model, and it is the model that `fit` samples."""

import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import INTERPRETED, interpret
from tests.conformance.posteriors import pilot_at
from tests.support.classics import nile
from tests.support.posteriors import assert_mean

QUIET = {"progressbar": False, "random_seed": 1}


def gappy(name, column):
    data = bg.datasets.load(name)[column].astype(float)
    data.iloc[[10, 11, 50]] = np.nan
    return data


MODELS = {
    "gaussian": lambda: bg.GaussianSSM("flow ~ rw()", gappy("nile", ["flow"])),
    "poisson": lambda: bg.GEST("cases ~ rw()", gappy("polio", ["cases"]), family="poisson"),
    "bivariate": lambda: bg.GaussianSSM(
        "front + rear ~ ar(2) + law",
        gappy("seatbelts", ["front", "rear"]).assign(law=np.arange(192) > 168),
    ),
}


@pytest.mark.parametrize(
    "name", ["gaussian", "poisson", pytest.param("bivariate", marks=pytest.mark.study)]
)
def test_pymc_samples_scores_and_predicts(name):
    model = MODELS[name]()
    with model.build():
        idata = pm.sample(500, tune=400, chains=2, cores=1, target_accept=0.9, **QUIET)
        few = idata.isel(draw=slice(50))
        pm.compute_log_likelihood(few, progressbar=False)
        predicted = pm.sample_posterior_predictive(few, **QUIET)
    y = model.engine.observations.values
    y = y[~np.isnan(y).all(axis=1)]
    (density,) = few.log_likelihood.data_vars.values()
    (replicates,) = predicted.posterior_predictive.data_vars.values()
    assert density.shape == (2, 50, len(y))
    assert np.corrcoef(replicates.mean(["chain", "draw"]).values.ravel(), y.ravel())[0, 1] > 0.5

    draw = few.posterior.isel(chain=1, draw=7)
    if name == "poisson":
        rate = draw["mu"].sel(time=density["observed_time"])
        np.testing.assert_allclose(density[1, 7], stats.poisson.logpmf(y[:, 0], rate))
    else:
        params = {name: draw[name].values for name in model.priors}
        assert float(density[1, 7].sum()) == pytest.approx(model.log_likelihood(params))
    ours = model.fit(**QUIET)
    for item in model.engine.parameters.free:
        for label, index in item.elements().items():
            row = ours.summary().loc[label]
            assert_mean(
                idata.posterior[item.name].values[:, :, *index],
                row["mean"],
                row["mcse_mean"],
                label,
            )


def test_a_built_model_can_be_extended():
    with nile().build() as model:
        pm.Potential("tie", -((model["sigma"] / model["mu_rw_sd"] - 3) ** 2))
    point = [np.log(40.0), np.log(80.0)]
    assert interpret(model.value_vars, model.potentiallogp)(*point) == pytest.approx(-1)
    assert list(model.coords["time"]) == list(range(1871, 1971))


def start_of(model):
    point = make_initial_point_fn(model=model, jitter_rvs=set(), return_transformed=True)(0)
    return [point[value.name] for value in model.value_vars]


@pytest.mark.parametrize("prior", [bg.Prior("Flat"), bg.Prior("Cauchy", alpha=0, beta=100)])
def test_a_prior_centred_on_the_edge_of_its_range_gives_a_finite_start(prior):
    data = bg.datasets.load("nile")
    model = bg.GaussianSSM("flow ~ 1", data, priors={"sigma": prior}).build()
    assert np.isfinite(interpret(model.value_vars, model.logp())(*start_of(model)))


def test_built_factors_have_the_order_and_the_signs_of_a_fits():
    data = dict(zip("abc", np.random.default_rng(0).normal(size=(3, 20)), strict=True))
    model = bg.GaussianSSM("a + b + c ~ factor(2)", data)
    built, count = model.build(), 500
    variables = [built["mu_factor_phi"], built["mu_factor_loading"]]
    phi, loading = pm.draw(variables, count, random_seed=0, mode=INTERPRETED)
    anchors = model.engine.parameters["mu_factor_loading"].domain.anchors
    assert (loading[:, anchors, [0, 1]] > 0).all()
    assert (loading < 0).any(axis=0).sum() == 4
    assert (phi[:, 0] > phi[:, 1]).all()
    # The larger of two numbers that are uniform on (-1, 1) has mean 1/3 and variance 2/9.
    np.testing.assert_allclose(phi.mean(axis=0), [1 / 3, -1 / 3], atol=4 * (2 / 9 / count) ** 0.5)


def test_a_covariate_may_be_named_like_the_whitened_states():
    data = bg.datasets.load("polio").iloc[:30].assign(z=np.cos(np.arange(30)))
    model = bg.GEST("cases ~ rw() + z", data, family="poisson")
    with pilot_at(model.engine.parameters.complete({"mu_rw_sd": 0.1, "mu_z": 0.0})):
        built = model.build()
    assert (built["mu_z"].ndim, built["mu_z_states"].ndim) == (0, 1)
