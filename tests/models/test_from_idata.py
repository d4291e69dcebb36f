"""`Model.from_idata`. `conformance/test_build.py` takes every kind of model through it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.backends.arviz import find_constants

import bayes_gest as bg
from tests.support.built import draws_by_hand
from tests.support.fits import quietly

NILE = bg.datasets.load("nile").assign(dam=lambda frame: 1.0 * (np.arange(len(frame)) >= 28))


def nile_model(formula="flow ~ rw()", data=NILE, **options):
    return bg.GaussianSSM(formula, data, **options)


def by_hand(model=None, **changes):
    """Independent draws near the Nile's posterior, with the constants of a built model."""
    rng = np.random.default_rng(0)
    draws = {"sigma": rng.normal(122, 10, (2, 400)), "mu_rw_sd": rng.gamma(8, 5, (2, 400))}
    groups = {"posterior": {k: v for k, v in (draws | changes).items() if v is not None}}
    if model is not None:
        groups["constant_data"] = find_constants(model.build())
    return az.from_dict(groups)


@pytest.fixture(scope="module")
def extended():
    """An outside measurement pins `sigma` at 100, where the series alone says 122."""
    model = nile_model()
    with model.build() as built:
        bias = pm.Normal("bias", 0, 0.1)
        pm.Normal("gauge", built["sigma"] + bias, 1.0, observed=100.0)
        idata = pm.sample(
            400, tune=300, chains=2, cores=1, random_seed=1, nuts_sampler="pymc", progressbar=False
        )
    return idata, quietly(model.from_idata, idata)


def test_a_fit_has_the_draws_and_the_statistics_of_an_extended_model(extended):
    idata, fit = extended
    assert sorted(fit.idata.posterior.data_vars) == ["mu_rw_sd", "sigma"]
    assert np.array_equal(fit.idata.posterior["sigma"], idata.posterior["sigma"])
    assert np.array_equal(fit.idata.sample_stats["energy"], idata.sample_stats["energy"])
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(100, abs=1)
    assert "(pymc)" in str(fit)


def test_it_scores_as_pymc_does(extended):
    idata, fit = extended
    theirs = pm.compute_log_likelihood(
        idata.isel(draw=slice(3)), model=fit.model.build(), progressbar=False
    )
    draws = {name: values[:3] for name, values in fit.source.sample.draws.items()}
    ours = fit.model.engine.one_step_density(draws)
    np.testing.assert_allclose(ours[:, 1:], theirs.log_likelihood["flow"][0, :, 1:], rtol=1e-10)


def test_it_forecasts_compares_saves_and_loads(extended, tmp_path):
    _, fit = extended
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(x.forecast(3, random_seed=1) for x in (loaded, fit)))
    table = quietly(bg.compare, {"pinned": loaded, "free": nile_model().from_idata(by_hand())})
    assert set(table.index) == {"pinned", "free"}


def test_a_loaded_model_knows_its_draws(extended, tmp_path):
    idata, fit = extended
    fit.save(tmp_path / "fit.nc")
    again = quietly(bg.load(tmp_path / "fit.nc").model.from_idata, idata.isel(draw=slice(50)))
    assert again.idata.posterior.sizes["draw"] == 50


def test_sampling_again_says_that_it_leaves_the_extension_out(extended):
    _, fit = extended
    with pytest.warns(UserWarning, match="without anything that was added"):
        refitted = fit.source.refitted(fit.model.engine.observations.table)
    assert refitted.trace.attrs["method"] == "nuts"


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"formula": "flow ~ rw() + dam"}, "another model"),
        ({"family": "student_t"}, "another model"),
        ({"data": NILE.iloc[:-1]}, "other data"),
        ({"priors": {"sigma": bg.Prior("HalfNormal", sigma=5)}}, "other priors"),
    ],
)
def test_draws_of_something_else_are_refused_though_their_names_fit(other, cause):
    with pytest.raises(bg.DataError, match=cause):
        nile_model().from_idata(by_hand(nile_model(**other)))


def test_draws_with_another_covariate_are_refused():
    other = nile_model("flow ~ rw() + dam", NILE.assign(dam=NILE["dam"].shift(1, fill_value=0.0)))
    with pytest.raises(bg.DataError, match="other data"):
        nile_model("flow ~ rw() + dam").from_idata(by_hand(other, mu_dam=np.zeros((2, 400))))


def test_other_responses_are_refused_without_the_checksums(extended):
    idata = extended[0].copy()
    del idata["constant_data"]
    with pytest.raises(bg.DataError, match="does not hold this model's `flow`"):
        nile_model(data=NILE + 1).from_idata(idata)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": None}, "no `sigma`"),
        ({"sigma": np.ones((2, 400, 3))}, r"`sigma` has shape \(3,\)"),
        ({"sigma": -np.ones((2, 400))}, "`sigma` must be"),
        ({"sigma": np.full((2, 400), np.nan)}, "`sigma` are not finite"),
    ],
)
def test_bad_draws_are_named(changes, message):
    with pytest.raises(bg.DataError, match=message):
        nile_model().from_idata(by_hand(**changes))


def test_a_latent_variable_is_needed_too():
    with pytest.raises(bg.DataError, match="no `error_scale`"):
        nile_model(family="student_t").from_idata(by_hand(nu=np.full((2, 400), 5.0)))


def test_only_a_tree_with_a_posterior_is_taken():
    with pytest.raises(TypeError, match="`posterior` group"):
        nile_model().from_idata(by_hand().posterior.to_dataset())


def test_chains_that_disagree_are_warned_of():
    apart = np.random.default_rng(0).normal([[100], [140]], 1, (2, 400))
    with pytest.warns(bg.ConvergenceWarning, match="R-hat"):
        nile_model().from_idata(by_hand(sigma=apart))


@pytest.fixture(scope="module")
def whitened():
    model = bg.GEST("cases ~ rw()", bg.datasets.load("polio")[:40], family="poisson")
    return model, draws_by_hand(model.build(), np.random.default_rng(0))[0]


def test_without_its_sites_the_pilot_fit_finds_them_again(whitened):
    model, idata = whitened
    bare = xr.DataTree.from_dict({"posterior": idata.posterior.to_dataset()})
    states = quietly(model.from_idata, bare).states()
    np.testing.assert_allclose(states["mu"], idata.posterior["mu"], rtol=1e-8)


def test_states_that_another_pilot_fit_whitened_are_refused(whitened):
    _, idata = whitened
    bare = xr.DataTree.from_dict({"posterior": idata.posterior.to_dataset()})
    other = bg.GEST("cases ~ rw()", bg.datasets.load("polio")[40:80], family="poisson")
    with pytest.raises(bg.DataError, match="do not give their `mu`"):
        other.from_idata(bare)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_sampled_states_come_back_from_any_nuts(whitened, sampler):
    model, _ = whitened
    with model.build():
        idata = pm.sample(
            50, tune=100, chains=1, random_seed=1, nuts_sampler=sampler, progressbar=False
        )
    fit = quietly(model.from_idata, idata)
    np.testing.assert_allclose(fit.states()["mu"], idata.posterior["mu"], rtol=1e-8)
    assert np.isfinite(fit.forecast(3, random_seed=1)["cases"]).all()


@pytest.mark.slow
def test_an_unknown_number_of_regimes_comes_back(tmp_path):
    model = bg.RegimeSSM("flow ~ 1", NILE)
    with model.build():
        idata = pm.sample(60, tune=60, chains=1, random_seed=1, progressbar=False)
    quietly(model.from_idata, idata).save(tmp_path / "fit.nc")
    fit = bg.load(tmp_path / "fit.nc")
    for name in ("n_regimes", "mu_intercept"):
        np.testing.assert_array_equal(fit.idata.posterior[name], idata.posterior[name])
    # The flow fell in 1899, from about 1,100 to about 850.
    level = fit.states()["mu"].mean(("chain", "draw"))
    assert level.sel(time=1890) - level.sel(time=1910) > 150
    assert np.isfinite(fit.forecast(3, random_seed=1)["flow"]).all()
