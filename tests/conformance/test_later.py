"""`update` is a refit, and a loaded fit is the fit."""

import numpy as np
import pytest
import xarray as xr

import bayes_gest as bg
from bayes_gest.results.updating import Weighted
from tests.conformance.cases import FEW, each_case, is_quick_to_integrate
from tests.conformance.features import of_kind
from tests.support.fits import quietly
from tests.support.stated import cheapest_log_likelihood, fit_at


def split(data, times):
    is_later = data["t"].isin(data["t"].unique()[-times:])
    return data[~is_later], data[is_later]


def sampled(model, draws, seed):
    return quietly(model.fit, draws, tune=100, chains=1, random_seed=seed, progressbar=False)


@each_case(quick=is_quick_to_integrate, one_in=1)
def test_rows_that_come_later_are_read_as_they_would_have_been(case):
    earlier, later = split(case.data(), 11)
    model, whole = case.model(earlier), case.shared_model()
    table = model.engine.observations.table
    for rows in split(later, 5):
        table = model.inputs.append(table, rows.sample(frac=1, random_state=1))
    # A spline keeps the knots of the first rows.
    longer = model.rebuilt(table) if "spline" in case else model.on(table)
    assert longer.engine.observations.table.index.equals(whole.engine.observations.table.index)
    expected = cheapest_log_likelihood(whole, case.truth())
    # A wide normal stands for some flat starts, and keeps the width of the first rows too.
    assert cheapest_log_likelihood(longer, case.truth()) == pytest.approx(expected, abs=0.01)


@each_case(quick=FEW.__contains__)
def test_an_update_has_the_last_states_of_a_fit_to_all_the_rows(case):
    earlier, later = split(case.data(), 2)
    updated = sampled(case.model(earlier, priors=case.fixed()), 300, seed=1)
    for rows in split(later, 1):
        updated = quietly(updated.update, rows)
    found, found_error = last_mean(updated)
    expected, expected_error = last_mean(sampled(updated.model, 300, seed=2))
    assert np.array_equal(np.isnan(found), np.isnan(expected))
    assert not (abs(found - expected) > 4.5 * np.hypot(found_error, expected_error) + 1e-8).any()


def last_mean(fit):
    """Return the posterior mean of mu at the last time, and its Monte Carlo error."""
    draws = fit.states()["mu"].isel(time=-1).values[0]
    draws = draws.reshape(len(draws), -1)
    # Resampling puts the copies of a draw side by side, so batches allow for those too.
    batch_means = draws.reshape(30, -1, draws.shape[1]).mean(axis=1)
    return draws.mean(axis=0), batch_means.std(axis=0, ddof=1) / np.sqrt(30)


def has_an_exact_likelihood(case):
    if "imputed covariate" in case:  # A draw's weight is given its imputed values.
        return False
    has_states = bool(of_kind(case.features, "state"))
    is_linear_gaussian = "normal" in case and ("GaussianSSM" in case or "RegimeSSM" in case)
    is_plain = not any(name in case for name in ("groups", "censoring", "weights"))
    return (is_linear_gaussian and is_plain) or not has_states


@each_case(where=has_an_exact_likelihood)
def test_an_update_weights_each_draw_by_its_likelihood_of_the_later_rows(case):
    earlier, later = split(case.data(), 11)
    model = case.model(earlier)
    weighted = Weighted.equally(fit_at(model, case.truth(), draws=2).source.trace)
    longer = model
    for rows in split(later, 5):
        table = longer.engine.observations.table
        longer = model.on(model.inputs.append(table, rows))
        weighted = weighted.updated(longer.engine, len(table), np.random.default_rng(0))
    expected = longer.log_likelihood(case.truth()) - model.log_likelihood(case.truth())
    assert weighted.log_ratios == pytest.approx(expected, abs=1e-7)


@each_case(quick=is_quick_to_integrate, one_in=1)
def test_a_loaded_fit_has_the_model_and_the_draws(case, tmp_path):
    model = case.shared_model()
    fit = fit_at(model, case.truth(), draws=4)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert str(loaded.model) == str(model)
    assert loaded.model.specification() == model.specification()
    xr.testing.assert_identical(*(_posterior(result) for result in (loaded, fit)))
    expected = cheapest_log_likelihood(model, case.truth())
    assert cheapest_log_likelihood(loaded.model, case.truth()) == pytest.approx(expected, rel=1e-9)


def _posterior(fit):
    return fit.source.groups(with_log_likelihood=False)["posterior"]


@each_case(quick=FEW.__contains__)
def test_a_loaded_fit_gives_the_same_states_and_updates(case, tmp_path):
    earlier, later = split(case.data(), 1)
    fit = sampled(case.model(earlier, priors=case.fixed()), 30, seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.states(), fit.states())
    updates = [quietly(result.update, later) for result in (loaded, fit)]
    xr.testing.assert_identical(*(result.states() for result in updates))
