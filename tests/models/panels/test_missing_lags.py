"""A panel's lags that reach a row it does not have, against arithmetic and against one series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_gest as bg
from tests.support.stated import estimate_at

PRIORS = {"mu_intercept": 100.0, "mu_lag(x, 1)": 2.0, "sigma": 0.5}
GROUPED = {"time": "t", "group": "g"}


def ragged():
    """`early` ends at 9, `gap` skips 5, and `late` starts at 3."""
    rng = np.random.default_rng(0)
    times = {"early": range(10), "full": range(12), "gap": set(range(12)) - {5}}
    times["late"] = range(3, 12)
    frame = pd.DataFrame([(t, g) for g in times for t in times[g]], columns=["t", "g"])
    return frame.assign(x=rng.uniform(4, 6, len(frame)), y=rng.normal(110, 1, len(frame)))


FRAME = ragged()
X = FRAME.pivot(index="t", columns="g", values="x")


@pytest.fixture(scope="module")
def estimate():
    return bg.GaussianSSM("y ~ lag(x, 1)", FRAME, priors=PRIORS, **GROUPED).mle()


def test_a_series_that_ended_early_takes_its_last_value(estimate):
    wanted = 100 + 2 * X.ffill().iloc[-1]
    table = estimate.forecast_table(1).set_index("group")
    assert_allclose(table["mean"], wanted)
    assert_allclose(estimate.risk(0.5)["value_at_risk"], wanted, atol=1e-4)
    assert_allclose(estimate.forecast(1, draws=2)["mu"][0, 0, 0], wanted)


def test_a_lag_needs_no_value_for_the_last_step(estimate):
    table = estimate.forecast_table(3, {"x": [1.0, 2.0]}).query("group == 'full'")
    assert_allclose(table["mean"], 100 + 2 * np.array([X["full"][11], 1, 2]))


def test_a_new_series_has_no_forecast_until_its_lag_has_a_row(estimate):
    later = pd.DataFrame({"g": ["full", "full", "new", "new"], "t": [12, 13] * 2, "x": 3.0})
    with pytest.warns(bg.DataWarning, match="`x` does at 12 in `g` new"):
        table = estimate.forecast_table(2, later).set_index(["group", "time"])
        drawn = estimate.forecast(2, later, draws=3).sel(group="new")
        risk = estimate.risk(0.05, 2, later)["value_at_risk"]
    assert table.loc[("new", 12), "mean":].isna().all()
    assert table.loc[("new", 13), "mean"] == pytest.approx(106)
    for name in ("y", "mu"):
        assert_array_equal(drawn[name].isnull().all(["chain", "draw"]), [True, False])
    assert risk.isna().droplevel("level").to_dict() == {"full": False, "new": True}


def test_a_future_step_that_a_lag_reads_cannot_be_skipped(estimate):
    later = pd.DataFrame({"g": "full", "t": [12, 14], "x": 3.0})
    with pytest.raises(bg.DataError, match="at 14 in `g` full reads `x` at 13"):
        estimate.forecast_table(3, later)


@pytest.mark.parametrize(
    "formula, sigma, hidden",
    [
        ("y ~ lag(x, 1):x", "1", ["mu"]),
        ("y ~ offset(lag(x, 1))", "1", ["mu"]),
        ("y ~ spline(lag(x, 1))", "1", ["mu", "mu_spline"]),
        ("y ~ varying(lag(x, 1))", "1", ["mu"]),
        ("y ~ (0 + lag(x, 1) | g)", "1", ["mu"]),
        ("y ~ 1", "lag(x, 1)", ["sigma"]),
    ],
)
def test_a_row_without_its_lag_is_not_simulated(formula, sigma, hidden):
    model = bg.GEST(formula, FRAME, sigma=sigma, **GROUPED)
    parameters = model.engine.parameters
    drawn = model.simulate(parameters.constrain(parameters.start())[0], draws=2, random_seed=0)
    for name in ("y", *hidden):
        assert_array_equal(drawn[name][0].isnull(), X.isna() | X.shift().isna())


def test_states_are_hidden_where_one_series_hides_them():
    frame = FRAME.assign(y=FRAME["y"].mask((FRAME["g"] == "gap") & (FRAME["t"] == 6)))
    panel = bg.GaussianSSM("y ~ lag(x, 1)", frame, priors=PRIORS, **GROUPED).mle().states()["mu"]
    with pytest.warns(bg.DataWarning, match="no row"):
        alone = bg.GaussianSSM("y ~ lag(x, 1)", frame.query("g == 'gap'"), time="t", priors=PRIORS)
    wanted = alone.mle().states()["mu"].where(X["gap"].notna().to_numpy())
    assert_allclose(panel.sel(group="gap"), wanted)


@pytest.mark.parametrize(
    "term, wanted",
    [("lag(lag(x, 1), 1)", X["gap"][4]), ("lag(t, 1)", 5.0), ("lag(ramp(2), 1)", 4.0)],
)
def test_a_lag_passes_over_a_row_that_it_does_not_read(term, wanted):
    priors = {"mu_intercept": 0.0, "sigma": 1.0}
    model = bg.GaussianSSM(f"y ~ offset({term})", FRAME, priors=priors, **GROUPED)
    assert model.mle().states()["mu"].sel(group="gap", time=6) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "builder, option", [(bg.GarchSSM, "variance_drivers"), (bg.MarkovSSM, "transition")]
)
def test_a_driver_of_one_series_takes_its_last_value_across_a_gap(builder, option):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": range(40), "x": rng.normal(size=40), "y": rng.normal(size=40)})
    frame.loc[37:38, "x"] = 3.0
    frame.loc[38, "y"] = np.nan
    options = {"time": "t", option: "lag(x, 2)"}
    whole = builder("y ~ 1", frame, **options)
    with pytest.warns(bg.DataWarning, match="no row"):
        skipped = builder("y ~ 1", frame.drop(38), **options)
    parameters = whole.engine.parameters
    values = parameters.constrain(parameters.start() + 0.5)[0]
    found, wanted = (
        estimate_at(model, values).forecast(1, random_seed=0, draws=200)["y"]
        for model in (skipped, whole)
    )
    assert_allclose(found, wanted)


@pytest.mark.slow
def test_a_fit_and_its_workflows_show_no_value_for_a_row_without_its_lag():
    newcomer = pd.DataFrame({"t": [10, 11], "g": "new", "x": 5.0, "y": 110.0})
    back = pd.DataFrame({"t": [11], "g": "early", "x": 5.0, "y": 110.0})
    frame = pd.concat([FRAME, newcomer, back])
    model = bg.GaussianSSM("y ~ lag(x, 1)", frame, priors=PRIORS, **GROUPED)
    options = {"random_seed": 0, "progressbar": False, "cores": 1}
    fit = model.fit(**options)

    predictions = fit.posterior_predictive()["predictions"]["y"]
    assert predictions.size
    assert predictions.isnull().all()

    forecasts = bg.backtest(model, start=10, horizon=2, **options).forecasts
    blank = forecasts[forecasts["mean"].isna()]
    assert set(zip(blank["group"], blank["time"], strict=True)) == {("new", 10), ("early", 11)}
    assert forecasts["mean"].dropna().between(108, 112).all()

    updated = fit.update(pd.DataFrame({"t": [12], "g": "full", "x": 1.0, "y": 110.0}))
    means = updated.forecast_table(1).set_index("group")["mean"]
    assert_allclose(means[["full", "gap"]], 100 + 2 * np.array([1.0, X["gap"][11]]))

    effect = bg.impact(model, start=9, treated=["early"], **options)
    assert effect.effects.dropna("time")["time"].values.tolist() == [9]

    later = pd.DataFrame({"g": ["full", "newer"], "x": 5.0})
    stack = bg.stack({"one": fit, "two": fit})
    with pytest.warns(bg.DataWarning, match="newer"):
        assert stack.forecast_table(1, later)["mean"].isna().tolist() == [False, True]
        assert stack.risk(0.1, 1, later)["value_at_risk"].isna().tolist() == [False, True]
        assert stack.forecast(1, later)["y"].sel(group="newer").isnull().all()
        assert fit.plot("forecast", steps=3, data=later).axes
