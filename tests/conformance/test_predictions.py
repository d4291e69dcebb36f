"""Predictions and effects against simulated rows, and against models that were told the same."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest.engines.latent import split_hmc
from bayes_gest.results.estimate import Estimate
from bayes_gest.results.questions import effects
from bayes_gest.results.sample import Sample
from tests.conformance import features, frames
from tests.conformance.cases import FEW, at_rows, each_case
from tests.conformance.test_forecasts import (
    DATA_SETS,
    assert_standard_normal,
    covariates,
    recorded,
    split,
    with_carried_lags,
)
from tests.support.stated import estimate_at

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")

DRAWS = 64
AT_ONCE = ["x", "v", "s", "r", "b", "p", "o"]
"""The covariates that only their own row reads."""


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    def sample(self, draws=DRAWS):
        return Sample.repeat(self.source.maximum.values, draws)

    monkeypatch.setattr(Estimate, "_forecast_sample", sample)
    monkeypatch.setattr(effects, "_ESTIMATE_DRAWS", DRAWS)
    monkeypatch.setattr(split_hmc, "_MOST_DRAWS", 128)


def read_at_once(case):
    return [name for name in AT_ONCE if name in case.shared_model().engine.observations.table.names]


@each_case(where=read_at_once, quick=FEW.__contains__)
def test_a_covariate_may_be_given_in_the_question_or_in_the_data(case):
    """The row has no response, so both models have the same posterior, and draw it alike."""
    frame = case.data()
    row = frame.index[frame["t"] == frame["t"].unique()[20]][0]
    frame.loc[row, features.response_columns(case.features)] = np.nan
    changed = frame.copy()
    changed.loc[row, read_at_once(case)] = changed.loc[row, read_at_once(case)] / 2 + 0.3
    model = case.model(frame)
    told = model.on(
        model.inputs.read(changed, "t", case.statement.options.get("spacing", "calendar"))
    )
    asked = covariates(case, changed.loc[[row]])
    in_question, in_data = (
        estimate_at(each, case.truth(model)).predict(asked, random_seed=0) for each in (model, told)
    )
    for name in set(in_data) - {*case.responses, *features.response_columns(case.features)}:
        assert_allclose(in_question[name], in_data[name], rtol=1e-5, err_msg=name)
    unchanged = estimate_at(model, case.truth(model)).predict(covariates(case, frame.loc[[row]]), 0)
    assert not np.allclose(unchanged["mu"], in_data["mu"])


def has_covariate(case):
    return bool(read_at_once(case)) or "lagged covariate" in case


@each_case(where=has_covariate, quick=FEW[:3].__contains__, one_in=4)
def test_an_effect_is_the_average_prediction_at_the_fitted_rows(case):
    estimate = case.shared_estimate()
    engine = estimate.model.engine
    frame = case.data()
    frame = frame[frame["t"] <= frame["t"][frame["y"].notna()].max()]
    name = "u" if "lagged covariate" in case else read_at_once(case)[-1]
    effect = estimate.effect(name, [0.4])
    predicted = estimate.predict(covariates(case, frame).assign(**{name: 0.4}), random_seed=0)
    expected = predicted["expected"].values[0].reshape(DRAWS, len(frame), -1)
    weights = frame["w"] * frame[features.response_columns(case.features)].notna().any(axis=1)
    is_used = (weights > 0) & np.isfinite(expected[0, :, 0])
    assert is_used.sum() == engine.observations.observed.sum()
    averages = np.average(expected[:, is_used], axis=1, weights=weights[is_used])
    # Successive draws of a chain may be worth a fourth as many.
    error = averages.std(axis=0) * np.sqrt(2 / (DRAWS / 4))
    assert (np.abs(effect["mean"] - averages.mean(axis=0)) <= 4.5 * error + 1e-9).all()


@each_case(quick=FEW[-3:].__contains__, one_in=4)
def test_the_order_of_the_rows_changes_no_path(case):
    earlier, later, _ = split(case, case.simulated(), 2)
    estimate = case.estimate(recorded(case, earlier))
    rows = covariates(case, pd.concat([earlier[-12:], later])).drop_duplicates(
        ["t", "g"] if "groups" in case else "t"
    )
    order = np.random.default_rng(0).permutation(len(rows))
    straight = estimate.predict(rows, random_seed=0)
    shuffled = estimate.predict(rows.iloc[order], random_seed=0)
    assert_allclose(shuffled["mu"], straight["mu"].isel(row=order))
    assert (shuffled["time"] == rows["t"].to_numpy()[order]).all()
    assert np.isfinite(straight["mu"].isel(row=-1)).all()


@each_case(quick=lambda case: False, one_in=16)
def test_hidden_rows_fall_among_their_predictions_as_draws_do(case):
    """Sums and differences over the past and the future show that the rows share their paths."""
    frame = with_carried_lags(case, case.simulated())
    earlier, later, _ = split(case, frame, 3)
    model = case.model(recorded(case, earlier))
    truth = case.truth(model)
    spacing = case.statement.options.get("spacing", "calendar")
    uncensored = {"censor_below": None} if "censoring" in case else {}
    whole = case.model(recorded(case, earlier), **uncensored)
    whole = whole.on(whole.inputs.read(frame, "t", spacing))
    simulated = whole.simulate(truth, draws=DATA_SETS, random_seed=0)
    responses = np.stack([at_rows(simulated[name], frame) for name in case.responses], axis=-1)

    # A recursion takes a missing response for no news, which a simulated one was not.
    times = earlier["t"].unique()
    is_hidden = frame["t"].isin(times[-1:] if model.engine.feeds_back else times[[10, -1]])
    if model.engine.feeds_back and "groups" in case:
        is_hidden[:] = False
    is_asked = is_hidden | frame.index.isin(later.index)
    is_past = is_hidden[is_asked].to_numpy()
    totals = np.array([np.ones(len(is_past)), np.where(is_past, -1.0, is_past.mean() + 0.5)])
    columns = features.response_columns(case.features)
    rng = np.random.default_rng(1)
    ranks = []
    for values in responses:
        past = earlier.copy()
        past[columns] = frames.untransformed(case.features, values[: len(earlier)])
        past.loc[is_hidden[: len(past)], columns] = np.nan
        estimate = estimate_at(
            model.on(model.inputs.read(recorded(case, past), "t", spacing)), truth
        )
        predicted = estimate.predict(covariates(case, frame[is_asked]), random_seed=rng)
        drawn = sum(predicted[name].values[0] for name in case.responses)
        gaps = np.nan_to_num(drawn - values[is_asked].sum(axis=-1)) @ totals.T
        ties = np.sum(gaps == 0, axis=0)
        ranks.append(np.sum(gaps < 0, axis=0) + rng.random(len(totals)) * (ties + 1))
    assert_standard_normal(stats.norm.ppf(np.array(ranks) / (DRAWS + 1)))
