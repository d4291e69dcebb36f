"""Each method of a result, on each builder."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import bayes_gest as bg
from tests.support.fits import (
    CASES,
    ESTIMABLE,
    ROWS,
    SAVED,
    data_of,
    diffuse_elpd,
    estimate_of,
    fit_of,
    later_rows,
    quietly,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Estimated shape parameter", "ignore:Variables .* discrete"
)
RESULTS = [(name, fit_of) for name in CASES] + [(name, estimate_of) for name in ESTIMABLE]
SCENARIO = {"x": [0.0, 1.0, 2.0]}


@pytest.fixture(params=CASES)
def name(request):
    return request.param


def responses(name):
    return list(data_of(name).columns.drop("x"))


def missing_times(name):
    return data_of(name)[responses(name)].isna().all(axis=1).sum()


def test_the_saved_fit_gives_what_it_gave_when_it_was_made(name):
    expected = json.loads((SAVED / f"{name}.json").read_text())
    assert fit_of(name).summary()["mean"].to_dict() == pytest.approx(expected["mean"], rel=1e-9)
    # An approximate filter may be improved, but not by enough to alter a comparison.
    assert diffuse_elpd(fit_of(name)) == pytest.approx(expected["elpd"], abs=0.1)


def test_summary_agrees_with_arviz(name):
    fit = fit_of(name)
    assert set(fit.idata.children) == {
        "posterior",
        "sample_stats",
        "observed_data",
        "log_likelihood",
        "log_prior",
    }
    with np.errstate(all="ignore"):
        theirs = az.summary(fit.idata, round_to="none")
    shared = fit.summary().index.intersection(theirs.index)
    assert len(shared) >= 2
    if "n_regimes" in shared:  # The other rows are given the most probable number.
        shared = ["n_regimes"]
    assert_allclose(fit.summary().loc[shared], theirs.loc[shared, fit.summary().columns])


def test_waic_and_loo_follow_from_the_pointwise_likelihood(name):
    fit = fit_of(name)
    (pointwise,) = fit.idata.log_likelihood.data_vars.values()
    assert not pointwise["time"].isin(data_of(name).index[[20, 21]]).any()
    values = pointwise.values.reshape(-1, pointwise.sizes["time"])
    elpd = np.log(np.exp(values).mean(axis=0)).sum() - values.var(axis=0, ddof=1).sum()
    assert fit.waic().elpd == pytest.approx(elpd)
    assert fit.loo().elpd == pytest.approx(az.loo(fit.idata, reff=fit.source.efficiency).elpd)
    assert np.isfinite(az.loo(fit.idata).elpd)
    assert fit.waic(conditional=True).n_data_points == ROWS - missing_times(name)


def test_compare_and_arviz_take_the_fit(name):
    fit = fit_of(name)
    table = bg.compare({"one": fit, "other": fit})
    assert_allclose(table["elpd"], fit.waic().elpd)
    assert_allclose(az.compare({"a": fit.waic(), "b": fit.waic()})["weight"], 0.5)
    assert az.plot_compare(table).viz["figure"].item().axes


def test_states_are_the_same_on_every_call(name):
    states = fit_of(name).states()
    assert states["mu"].dims[:3] == ("chain", "draw", "time")
    assert states.indexes["time"].equals(data_of(name).index)
    xr.testing.assert_identical(states, fit_of(name).states())


def test_replicates_resemble_the_data(name):
    tree = fit_of(name).posterior_predictive()
    assert tree.predictions.sizes["time"] == missing_times(name)
    for series in responses(name):
        observed = tree.observed_data[series]
        means = tree.posterior_predictive[series].where(observed.notnull()).mean("time")
        assert means.min() < observed.mean() < means.max()
    figure = az.plot_ppc_dist(tree, num_samples=2, kind="ecdf").viz["figure"].item()
    assert all(np.isfinite(line.get_xydata()).all() for ax in figure.axes for line in ax.lines)


@pytest.mark.parametrize(("name", "result_of"), RESULTS)
def test_forecasts_continue_the_time_axis_and_follow_the_scenario(name, result_of):
    result = result_of(name)
    options = {"draws": 100} if result_of is estimate_of else {}
    forecast = result.forecast(3, SCENARIO, 1, **options)
    assert list(forecast.indexes["time"]) == list(pd.date_range("1906-09", periods=3, freq="MS"))
    assert all(forecast[series].dims == ("chain", "draw", "time") for series in responses(name))
    xr.testing.assert_identical(forecast, result.forecast(3, SCENARIO, 1, **options))
    higher = result.forecast(3, {"x": [0.0, 1.0, 5.0]}, 1, **options)
    assert higher["y"][..., 2].mean() > forecast["y"][..., 2].mean()
    with pytest.raises(bg.DataError, match="future values of `x`"):
        result.forecast(3)


def test_preparing_draws_changes_no_density(name):
    engine, draws = fit_of(name).model.engine, fit_of(name).source.sample.at_most(2).draws
    plain = engine.on(engine.observations.table)
    plain.prepared = dict
    assert_allclose(*(own.one_step_density(draws)[:, own.scored] for own in (engine, plain)))


def test_an_engine_on_other_rows_remembers_nothing_of_its_own(name):
    model = fit_of(name).model
    assert len(model.engine.scored) == ROWS
    shorter = model.engine.observations.table.head(ROWS - 10)
    assert_array_equal(model.on(shorter).engine.scored, model.rebuilt(shorter).engine.scored)


def test_the_forecast_table_summarises_the_forecast(name):
    table = fit_of(name).forecast_table(3, SCENARIO, 1, quantiles=[0.9])
    forecast = fit_of(name).forecast(3, SCENARIO, 1)
    for series, rows in table.groupby("series"):
        draws = forecast[series].values.reshape(-1, 3)
        error = 4 / np.sqrt(len(draws))
        assert_array_equal(rows["time"], forecast["time"])
        assert (np.abs(rows["mean"] - draws.mean(axis=0)) < error * draws.std(axis=0)).all()
        assert ((draws <= rows["90%"].to_numpy()).mean(axis=0) > 0.9 - 0.3 * error).all()
        assert ((draws < rows["90%"].to_numpy()).mean(axis=0) < 0.9 + 0.3 * error).all()


@pytest.mark.parametrize(("name", "result_of"), RESULTS)
def test_residuals_and_their_tests(name, result_of):
    result = result_of(name)
    for kind in ("quantile", "pearson", "standardised", "auxiliary"):
        residuals = pd.DataFrame(result.residuals(kind))
        assert residuals.index.equals(data_of(name).index)
        assert residuals.iloc[[20, 21]].isna().all(axis=None)
        assert (residuals.count() >= ROWS - 5).all()
        assert np.nanmax(np.abs(residuals)) < 6
    assert_array_equal(result.residuals(), result.residuals())
    assert result.diagnose()["p_value"].between(1e-5, 1).all()


@pytest.mark.parametrize("name", ESTIMABLE)
def test_the_estimate_is_a_maximum_with_states(name):
    estimate, model = estimate_of(name), fit_of(name).model
    assert estimate.log_likelihood == pytest.approx(model.log_likelihood(estimate.params))
    assert estimate.log_likelihood > model.log_likelihood(CASES[name].truth)
    assert estimate.summary().loc[lambda t: t.index.str.startswith("mu_x"), "se"].gt(0).all()
    assert estimate.states()["mu"].dims[0] == "time"
    assert estimate.plot(ax=Figure()).axes[0].get_title("left") == "y"


@pytest.mark.parametrize("kind", ["fit", "residuals", "worm", "pit", "forecast", "prior"])
def test_every_plot_draws_something_in_each_panel(name, kind):
    options = {"forecast": {"data": SCENARIO}, "prior": {"random_seed": 0}}.get(kind, {})
    figure = fit_of(name).plot(kind, **options)
    assert figure.axes
    assert all(ax.has_data() and ax.get_title("left") for ax in figure.axes)


@pytest.mark.parametrize(("name", "result_of"), RESULTS)
def test_a_notebook_shows_the_summary(name, result_of):
    for shown in repr(result_of(name)), result_of(name)._repr_html_():
        assert "mu_x" in shown
        assert "1900-01 to 1906-08" in shown


def test_update_then_save_and_load(name, tmp_path):
    fit = fit_of(name)
    updated = quietly(fit.update, later_rows(fit, 1))
    assert updated.model.priors == fit.model.priors
    assert len(data_of(name)) == ROWS
    updated.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert loaded.summary().equals(updated.summary())
    forecast = loaded.forecast(3, SCENARIO, 1)
    assert forecast.indexes["time"][0] == pd.Timestamp("1906-10")
    xr.testing.assert_identical(forecast, updated.forecast(3, SCENARIO, 1))
