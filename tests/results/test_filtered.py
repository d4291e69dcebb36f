"""Paths given the data up to each time."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.fits import CASES, data_of, fit_of, known
from tests.support.markov import at
from tests.support.panels import random_panel

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")


def test_a_structural_model_agrees_with_statsmodels_once_the_data_determine_it():
    y = np.log(bg.datasets.load("johnson_johnson")["earnings"])
    y.iloc[30] = np.nan
    params = {"sigma": 0.05, "mu_trend_level_sd": 0.04, "mu_trend_slope_sd": 0.002}
    params |= {"mu_seasonal_sd": 0.03}
    peer = sm.tsa.UnobservedComponents(y.to_numpy(), "lltrend", seasonal=4, use_exact_diffuse=True)
    peer = peer.filter(np.square(list(params.values())))
    found = at(bg.GaussianSSM("earnings ~ trend() + seasonal(4)", y), params).states(filtered=True)
    assert np.isnan(found["mu_trend"][:4]).all()
    assert_allclose(found["mu"][:4], y[:4], atol=1e-6)
    assert_allclose(found["mu_trend"][4:], peer.level.filtered[4:], atol=1e-6)
    assert_allclose(found["mu_seasonal_se"][4:] ** 2, peer.seasonal.filtered_cov[4:], rtol=1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("breaks", "regimes")])
def test_later_data_change_nothing(name):
    frame = data_of(name)
    whole, result = (known(name, frame) for _ in range(2))
    early = at(result.model.on(result.model.engine.observations.table.head(50)), result.params)
    whole, early = (own.states(filtered=True).isel(time=slice(50)) for own in (whole, early))
    # Those from 2,000 draws each have their Monte Carlo errors.
    errors = 4 * np.sqrt(2 / 2000) * whole["mu_se"].values if name == "gest" else 0.0
    assert not (np.abs(whole["mu"] - early["mu"]) > errors + 1e-9).any()
    assert np.isfinite(whole["mu"][2:]).all()


@pytest.mark.parametrize("name", CASES)
def test_at_the_last_time_a_fit_has_its_smoothed_mean(name):
    fit = fit_of(name)
    smoothed, filtered = (fit.states(filtered=own)["mu"].isel(time=-1) for own in (False, True))
    draws = ("chain", "draw")
    # The effective size of these short chains is about a third of their length.
    errors = np.hypot(smoothed.std(draws), filtered.std(draws)) / np.sqrt(200 / 3)
    assert (np.abs(smoothed.mean(draws) - filtered.mean(draws)) <= 4 * errors).all()


@pytest.mark.parametrize(
    ("builder", "options", "own"),
    [
        (bg.GEST, {"family": "student_t"}, {"nu": 1e4}),
        (bg.GaussianSSM, {"shocks": "student_t"}, {"mu_shock_nu": 1e4}),
        (bg.MarkovSSM, {}, {"transition": [[0.9, 0.1], [0.2, 0.8]]}),
        (bg.RegimeSSM, {"breaks": [1899]}, {}),
    ],
)
def test_other_filters_are_kalmans_where_their_model_is_gaussian(builder, options, own):
    nile, params = bg.datasets.load("nile")[:40], {"mu_rw_sd": 38.0, "sigma": 123.0}
    wanted = at(bg.GaussianSSM("flow ~ rw()", nile), params).states(filtered=True)
    found = at(builder("flow ~ rw()", nile, **options), params | own).states(filtered=True)
    assert (np.abs(found["mu"] - wanted["mu"]) < 4 * wanted["mu_se"] / np.sqrt(2000)).all()
    assert_allclose(found["mu_se"], wanted["mu_se"], rtol=4 / np.sqrt(4000))


def test_a_panel_is_smoothed_as_far_as_each_time():
    frame = random_panel(1)
    model = bg.GaussianSSM("y ~ rw() + ar(1, by=g) + (1 | g)", frame, time="t", group="g")
    params = {"mu_rw_sd": 0.4, "mu_ar_sd": 0.6, "mu_ar_phi": 0.5, "mu_g_sd": 1.0, "sigma": 0.5}
    found, table = at(model, params).states(filtered=True), model.engine.observations.table
    assert "mu_g" not in found
    wanted = at(model.on(table.head(table.rows_before(6))), params).states().isel(time=-1)
    for name in ("mu", "mu_rw", "mu_ar"):
        gap = np.abs(found[name].sel(time=wanted["time"]) - wanted[name]) / wanted[f"{name}_se"]
        assert gap.max() < 4 / np.sqrt(2000)
