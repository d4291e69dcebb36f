"""Rows as users give them: whole rows, words for new series, and no time or an unusual one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.stated import estimate_at, fit_at

SLOPES = {"mu_intercept": 1.0, "mu_arm": 0.5, "mu_month": 0.1, "mu_arm:month": 0.2, "sigma": 0.5}


@pytest.fixture(scope="module")
def trial():
    frame = pd.DataFrame({"id": np.arange(6).repeat(3), "month": np.tile([3, 6, 9], 6)})
    frame["arm"] = frame["id"] % 2
    frame["y"] = np.random.default_rng(0).normal(2, 1, 18)
    return frame.assign(sex=np.where(frame["id"] < 2, "f", "m")).drop(index=[5, 17])


def stated(frame, formula="y ~ arm * month + (1 | id)", **params):
    model = bg.GaussianSSM(formula, frame, time="month", group="id")
    return estimate_at(model, SLOPES | {"mu_id_sd": 1.0} | params)


def test_a_row_of_the_data_may_be_given_in_any_form(trial):
    estimate = stated(trial)
    row = trial.drop(columns="sex").iloc[[4]]
    wanted = estimate.predict(row, random_seed=0)["y"]
    for form in trial.iloc[4], row.iloc[0], row.iloc[0].to_dict(), row.to_dict("list"):
        assert_allclose(estimate.predict(form, random_seed=0)["y"], wanted)


def test_a_new_series_may_be_named_in_words_although_the_others_are_numbered(trial):
    estimate = stated(trial)
    rows = {"id": ["new", 6, "other", "new", 2], "month": 6, "arm": 1}
    predicted = estimate.predict(rows, random_seed=0)
    assert predicted["group"].values.tolist() == rows["id"]
    assert estimate.predict_table(rows)["group"].tolist() == rows["id"]
    same_series = np.equal.outer([0, 1, 2, 0], [0, 1, 2, 0])
    assert_allclose(np.cov(predicted["mu"][0, :, :4].T), same_series, atol=4.5 * np.sqrt(2 / 4000))
    by_id = estimate.contrast({"arm": 1}, {"arm": 0}, rows, by="id").loc["difference"]
    assert set(by_id.index) == set(rows["id"])
    with pytest.raises(bg.DataError, match="reads the values of `id`"):
        stated(trial, "y ~ arm * month + id + (1 | id)", mu_id=0.0).predict(rows)


def test_a_time_that_is_only_a_covariate_may_have_any_value(trial):
    estimate = stated(trial)
    months = np.array([0, 3, 5, 7.5, 10])
    found = estimate.contrast({"arm": 1}, {"arm": 0}, {"month": months}, by="month")
    assert_allclose(found.loc["difference", "mean"], 0.5 + 0.2 * months)
    mu = estimate.predict({"id": 1, "month": months}, random_seed=0)["mu"].values[0]
    assert_allclose(mu - mu[:, :1], np.broadcast_to(0.3 * months, mu.shape), atol=1e-12)
    own = trial.query("id == 1")
    effect = (own["y"] - 1.5 - 0.3 * own["month"]).sum() / (len(own) + 0.25)
    assert abs(mu[:, 0].mean() - 1.5 - effect) < 4.5 * mu[:, 0].std() / np.sqrt(len(mu))


@pytest.mark.parametrize(
    ("term", "params"),
    [("ar(1)", {"mu_ar_phi": 0.5, "mu_ar_sd": 1.0}), ("pulse(6)", {"mu_pulse(6)": 0.0})],
)
def test_a_time_off_the_steps_is_refused_where_steps_are_counted(trial, term, params):
    estimate = stated(trial, f"y ~ arm * month + (1 | id) + {term}", **params)
    with pytest.raises(bg.DataError, match="falls between two steps"):
        estimate.predict({"id": 1, "month": 5})
    with pytest.raises(bg.DataError, match="begins at 3"):
        estimate.predict({"id": 1, "month": 0})


def test_each_visit_of_a_panel_may_have_an_effect_of_its_own(trial):
    estimate = bg.GaussianSSM("y ~ arm * C(month)", trial, time="month", group="id").mle()
    means = trial.pivot_table("y", "month", "arm")
    found = estimate.contrast({"arm": 1}, {"arm": 0}, by="month").loc["difference", "mean"]
    assert_allclose(found, means[1] - means[0], atol=1e-4)
    assert_allclose(estimate.effect("month", by="arm")["mean"].unstack(), means, atol=1e-4)
    with pytest.raises(bg.DataError, match="a category that the model was not built with"):
        estimate.predict({"id": 1, "month": 5})


def test_a_contrast_with_no_time_is_at_the_fitted_times(trial):
    estimate = stated(trial)
    settings = {"arm": 1}, {"arm": 0}
    found = estimate.contrast(*settings, {"id": [0, 1]}, by="id").loc["difference", "mean"]
    assert_allclose(found, 0.5 + 0.2 * np.array([6, 4.5]))
    with pytest.raises(bg.DataError, match="does not say when"):
        estimate.contrast(*settings, {"id": 99})


def test_a_contrast_splits_by_a_column_that_only_its_data_have(trial):
    estimate = stated(trial)
    settings = {"arm": 1}, {"arm": 0}
    wanted = 0.5 + 0.2 * trial.groupby("sex")["month"].mean()
    for rows in trial[::-1], trial.to_dict("list"):
        found = estimate.contrast(*settings, rows, by="sex").loc["difference", "mean"]
        assert found.to_dict() == pytest.approx(wanted.to_dict())


def test_the_next_step_of_a_lagged_response_may_be_asked_under_several_covariates():
    frame = pd.DataFrame({"x": [0.0, 1, 0, 2], "y": [1.0, 2, 0, 4]})
    model = bg.GaussianSSM("y ~ 0 + lag(y, 1) + x", frame)
    fit = fit_at(model, {"mu_lag(y, 1)": 0.5, "mu_x": 1.0, "sigma": 1.0}, draws=2)
    assert_allclose(fit.predict({"time": 4, "x": [0, 3]})["mu"][0, 0], [2, 5])
    with pytest.raises(bg.DataError, match="later responses"):
        fit.predict({"time": [4, 4, 5], "x": [0, 3, 0]})
