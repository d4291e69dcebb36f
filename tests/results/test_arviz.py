"""ArviZ's own functions give the right answers on the trees that a fit hands to it."""

import copy
import json
import pickle
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.results import sample, scoring
from bayes_gest.results.convergence import diagnostics
from bayes_gest.results.updating import select
from bayes_gest.structure import Engine, Resolved
from bayes_gest.structure.dither import dither
from tests.support.saved import thinned
from tests.support.stated import fit_at

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ

ROWS = 30
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.normal(size=ROWS), "x": np.r_[0.0, RNG.normal(size=ROWS - 1)]})


def fit_with(model, **draws):
    """Make a fit of some draws (chain, draw), with no sampler."""
    stats = {} if draws else {"diverging": np.zeros((2, 200), bool)}
    return bg.Fit(model, Trace(draws, stats, attrs={"method": "nuts", "seed": 0}))


def conjugate_fit(prior_mean=0.5, prior_sd=0.2, length=1000):
    """Draw exactly from the posterior of a normal mean."""
    priors = {"sigma": 1.0, "mu_intercept": bg.Prior("Normal", mu=prior_mean, sigma=prior_sd)}
    precision = ROWS + prior_sd**-2
    mean = (DATA["y"].sum() + prior_mean / prior_sd**2) / precision
    draws = np.random.default_rng(1).normal(mean, precision**-0.5, (2, length))
    return fit_with(bg.GaussianSSM("y ~ 1", DATA, priors=priors), mu_intercept=draws)


@pytest.mark.parametrize("name", ["observation", "group", "time", "chain", "draw", "sample"])
@pytest.mark.parametrize("left", ["{}", "log({})"])
def test_a_response_may_be_named_like_a_dimension(name, left):
    values = np.exp(DATA["y"])
    data = pd.DataFrame({"t": np.repeat(range(10), 3), "g": list("abc") * 10, name: values})
    formula = left.format(name) + " ~ 1"
    model = bg.GaussianSSM(formula, data, time="t", group="g", priors={"sigma": 1.0})
    fit = fit_with(model, mu_intercept=np.random.default_rng(1).normal(0, 0.2, (2, 50)))
    tree = fit.posterior_predictive()
    assert_allclose(tree.observed_data[f"{name}_"], values)
    assert tree.posterior_predictive[f"{name}_"].dims == ("chain", "draw", "observation")
    assert list(tree.observed_data["group"].values) == list(data["g"])
    assert list(fit.idata.log_likelihood) == list(fit.idata.observed_data)
    assert az.extract(tree, "posterior_predictive", var_names=f"{name}_").sizes["sample"] == 100


@pytest.mark.parametrize("name", ["chain", "draw", "sample"])
def test_a_built_response_gives_way_to_the_dimensions_of_draws(name):
    (response,) = bg.GaussianSSM(f"{name} ~ 1", {name: DATA["y"]}).build().observed_RVs
    assert response.name == f"{name}_observed"


@pytest.mark.parametrize("count", [40, 400, 4000, 40_000])
def test_dithering_gives_arviz_a_light_tail_within_rounding(count):
    levels = np.array([0.0, -1.0, -0.9189, 3.0, -745.3, -1e7])
    constant = np.tile(levels, (count, 1))
    constant[::7, 2] = np.nextafter(levels[2], 0)
    varying = np.random.default_rng(0).normal(size=(count, 1))
    dithered = dither(np.hstack([constant, varying]))
    assert_array_equal(dithered[:, -1:], varying)
    assert_allclose(dithered[:, :-1], constant, rtol=2e-14, atol=2e-14)
    density = xr.DataArray(dithered[None, :, :-1], dims=("chain", "draw", "time"))
    assert (density.azstats.psislw(dim=("chain", "draw"))[1] < 0.35).all()


def test_loo_takes_a_density_that_no_parameter_affects():
    model = bg.GaussianSSM("y ~ 0 + x", DATA, priors={"sigma": 1.0})
    fit = fit_with(model, mu_x=np.random.default_rng(1).normal(0, 0.15, (2, 200)))
    theirs = az.loo(fit.idata)
    assert theirs.elpd_i[0] == pytest.approx(stats.norm.logpdf(DATA["y"][0]), abs=1e-13)
    assert_allclose(theirs.elpd_i, fit.loo().elpd_i)
    assert az.compare({"a": fit.idata, "b": fit.idata})["diag_elpd"].eq("").all()


def test_loo_takes_a_model_with_no_free_parameter():
    fit = fit_with(bg.GaussianSSM("y ~ 1", DATA, priors={"sigma": 1.0, "mu_intercept": 0.0}))
    assert az.loo(fit.idata).elpd == pytest.approx(stats.norm.logpdf(DATA["y"]).sum())


def test_a_uniform_prior_has_no_pull():
    priors = {"sigma": 1.0, "mu_intercept": bg.Prior("Uniform", lower=-5, upper=5)}
    draws = np.random.default_rng(1).normal(DATA["y"].mean(), ROWS**-0.5, (2, 200))
    fit = fit_with(bg.GaussianSSM("y ~ 1", DATA, priors=priors), mu_intercept=draws)
    assert az.psense(fit.idata, group="prior")["mu_intercept"] < 1e-4


def test_loo_takes_the_diffuse_steps_of_a_built_model():
    model = bg.GaussianSSM("y ~ rw()", DATA, priors={"mu_rw_sd": 0.1})
    built = model.build()
    density = interpret(built.value_vars, built.logp(built.observed_RVs, sum=False)[0])
    log_sigmas = np.random.default_rng(1).normal(0, 0.1, 400)
    values = np.array([density(log_sigma) for log_sigma in log_sigmas])
    exact = model.log_likelihood({"sigma": np.exp(log_sigmas[0])})
    assert values[0].sum() == pytest.approx(exact, rel=1e-13)
    assert np.ptp(values[:, 0]) < 1e-13
    groups = {"posterior": {"sigma": log_sigmas[None]}, "log_likelihood": {"y": values[None]}}
    assert az.loo(az.from_dict(groups)).pareto_k[0] < 0.5


@pytest.fixture(params=["memory", "filter"])
def thinned_fit(request, monkeypatch):
    if request.param == "memory":
        monkeypatch.setattr(sample, "MOST_NUMBERS", 600 * ROWS)
        monkeypatch.setattr(scoring, "MOST_NUMBERS", 600 * ROWS)
    else:
        monkeypatch.setattr(Engine, "resolved", lambda engine, _: Resolved(engine, 40))
    return conjugate_fit()


def test_psense_has_every_draw_where_the_scores_are_thinned(thinned_fit):
    draws = thinned_fit.idata.posterior["mu_intercept"].values
    density = stats.norm.logpdf(DATA["y"].to_numpy(), draws[..., None])
    prior = stats.norm.logpdf(draws, 0.5, 0.2)
    groups = {"posterior": draws, "log_likelihood": density, "log_prior": prior}
    direct = az.from_dict({group: {"mu_intercept": values} for group, values in groups.items()})
    assert draws.shape == (2, 1000)
    for group in "prior", "likelihood":
        found, wanted = (az.psense(tree, group=group) for tree in (thinned_fit.idata, direct))
        assert found["mu_intercept"] == pytest.approx(float(wanted["mu_intercept"]))
        assert found["mu_intercept"] > 0.05


def test_unknown_change_points_keep_every_draw_through_both_their_filters(monkeypatch):
    monkeypatch.setattr(Engine, "resolved", lambda engine, _: Resolved(engine, 10))
    model = bg.RegimeSSM("y ~ 1", DATA, regimes=2, switching=["mu_intercept"])
    fit = fit_at(model, {"sigma": 1.0, "mu_intercept": [0.0, 0.5], "change_points": [15]}, 30)
    assert fit.waic().n_samples == 10
    assert fit.idata.log_likelihood["y"].values.shape == (1, 30, ROWS)


def test_costly_densities_are_computed_once_and_only_if_read(thinned_fit, monkeypatch, tmp_path):
    counts, density = [], scoring.Scores._density

    def counted(self, draws):
        counts.append(len(draws["sigma"]))
        return density(self, draws)

    monkeypatch.setattr(scoring.Scores, "_density", counted)
    tree = thinned_fit.idata
    assert "log_likelihood" in repr(copy.deepcopy(tree))
    thinned_fit.save(tmp_path / "fit.nc")
    assert not counts
    one = tree.log_likelihood["y"][1, 7].values
    assert_allclose(one, stats.norm.logpdf(DATA["y"], tree.posterior["mu_intercept"][1, 7]))
    az.psense(tree, group="likelihood")
    az.loo(tree)
    assert sum(counts) == 1 + 2000
    few = pickle.loads(pickle.dumps(tree.log_likelihood["y"][1, 5:9, :3]))
    assert_array_equal(few[2], one[:3])


def test_every_group_is_thinned_alike_beyond_what_memory_allows(monkeypatch):
    whole = conjugate_fit().idata
    monkeypatch.setattr(sample, "MOST_NUMBERS", 125 * ROWS)
    monkeypatch.setattr(scoring, "MOST_NUMBERS", 125 * ROWS)
    with pytest.warns(bg.BayesGestWarning, match="Only 500 evenly spaced draws of the 2,000"):
        tree = conjugate_fit().idata
    for group in "posterior", "log_likelihood", "log_prior":
        xr.testing.assert_allclose(tree[group].to_dataset(), whole[group].dataset.thin(draw=4))
    xr.testing.assert_equal(tree["full_posterior"].dataset, whole["posterior"].dataset)
    assert np.isfinite(az.psense(tree, group="likelihood")["mu_intercept"])


def bfmi(energy):
    return az.bfmi(az.from_dict({"sample_stats": {"energy": energy}}))["energy"].values


def test_thinning_hides_no_low_bfmi():
    # The BFMI of an AR(1) is 2 (1 - phi).
    energy = signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(4, 9000)))
    kept = Sampling(1000, None, 4, 1, 0, False, thin=9).thinned({"energy": energy})["energy"]
    assert kept.shape == (4, 1000)
    assert_allclose(bfmi(kept), bfmi(energy), rtol=0.05)
    assert (bfmi(kept) < 0.3).all()


def test_an_old_files_thinned_energies_are_not_taken_for_transitions():
    fit = bg.load(thinned.PATH)
    means = json.loads(thinned.PATH.with_suffix(".json").read_text())
    assert fit.summary()["mean"].to_dict() == pytest.approx(means)
    assert "energy" not in fit.idata.sample_stats
    assert fit.idata.sample_stats["thinned_energy"].shape == (2, 50)


def test_resampling_keeps_the_bfmi_and_the_divergences_of_the_run():
    energy = np.random.default_rng(0).normal(size=(2, 6))
    diverging = np.isin(np.arange(12), [1, 4, 11]).reshape(2, 6)
    trace = Trace({"a": energy}, {"energy": energy, "diverging": diverging})
    moved = select(trace, np.repeat([0, 4, 7, 9], 3), 0.1)
    assert_array_equal(bfmi(moved.stats["energy"]), bfmi(energy))
    assert_array_equal(np.flatnonzero(moved.stats["diverging"]), [3, 11])
    only = replace(trace, stats={"diverging": np.arange(12).reshape(2, 6) == 7})
    assert select(only, np.repeat([0, 4, 7, 9], 3), 0.1).stats["diverging"].sum() == 1


def test_loo_pit_is_each_values_place_given_all_the_others():
    # With a flat start the precision of y is D' Cov(D y)^-1 D, where D takes differences.
    difference = np.diff(np.eye(ROWS), axis=0)
    covariance = 0.4**2 * np.eye(ROWS - 1) + difference @ difference.T
    precision = difference.T @ np.linalg.solve(covariance, difference)
    wanted = stats.norm.cdf(precision @ DATA["y"] / np.sqrt(np.diag(precision)))
    model = bg.GaussianSSM("y ~ rw()", DATA, priors={"mu_rw_sd": 0.4})
    tree = fit_with(model, sigma=np.ones((2, 2000))).posterior_predictive()
    found = az.loo_pit(tree)["y"].values
    weights = np.exp(-tree.log_likelihood["y"].values.reshape(-1, ROWS))
    weights /= weights.sum(axis=0)
    below = tree.posterior_predictive["y"].values.reshape(-1, ROWS) < DATA["y"].to_numpy()
    error = np.sqrt((weights**2 * (below - wanted) ** 2).sum(axis=0))
    assert (np.abs(found - wanted) < 4 * error).all()
    assert (np.abs(below.mean(axis=0) - wanted) > 4 * error).any()  # the weights matter


def test_a_model_with_no_noise_has_replicates_but_no_density_of_them():
    model = bg.GaussianSSM("y ~ rw()", DATA, priors={"sigma": 0.0})
    tree = fit_with(model, mu_rw_sd=np.ones((2, 10))).posterior_predictive()
    assert set(tree.children) == {"observed_data", "posterior_predictive"}


@pytest.mark.parametrize("ic", ["waic", "loo"])
@pytest.mark.parametrize("method", ["pseudo-BMA", "BB-pseudo-BMA"])
def test_the_method_of_comparison_changes_only_the_weights(method, ic):
    fits = {"near": conjugate_fit(0.0, length=100), "far": conjugate_fit(0.6, length=100)}
    default = bg.compare(fits, ic)
    with az.rc_context({"stats.ic_compare_method": method}):
        table = bg.compare(fits, ic)
    pd.testing.assert_frame_equal(table.drop(columns="weight"), default.drop(columns="weight"))
    theirs = az.compare({k: getattr(fit, ic)() for k, fit in fits.items()}, method, round_to="none")
    assert_allclose(table["weight"], theirs["weight"])


def test_the_width_of_intervals_does_not_decide_convergence():
    elements = {"a": np.random.default_rng(0).normal(size=(2, 100))}
    with az.rc_context({"stats.ci_prob": 0.99}):
        wide = diagnostics(elements)
    pd.testing.assert_frame_equal(wide, diagnostics(elements))
