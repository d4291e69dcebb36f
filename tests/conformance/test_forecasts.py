"""Forecasts against the scores of a longer model, and against simulated futures."""

import warnings

import numpy as np
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.latent import split_hmc
from bayes_gest.results.forecasting.forecasts import draw_forecast
from bayes_gest.results.sample import Sample
from tests.conformance import features, frames
from tests.conformance.cases import FEW, PLAIN_WEIGHTS, at_rows, each_case
from tests.support.stated import estimate_at

DRAWS = 4000
LEAST_EFFECTIVE = 800
"""Of those, where the paths start from a chain's draws of the states."""
HORIZON = 6
DATA_SETS = 64
PATHS = 100


def split(case, frame, steps):
    """Return the rows before the last times, those at them, and how to ask for their forecast."""
    times = frame["t"].unique()[-steps:]
    is_later = frame["t"].isin(times)
    horizon = {"times": list(times)} if "continuous time" in case else {"steps": steps}
    return frame[~is_later], frame[is_later], horizon


def recorded(case, frame):
    return frames.as_recorded(case.features, frame, np.random.default_rng(0), PLAIN_WEIGHTS)


def covariates(case, frame):
    return frame.drop(columns=features.response_columns(case.features))


def assert_mean(terms, wanted, effective):
    error = terms.std() / np.sqrt(effective)
    assert abs(terms.mean() - wanted) <= 4.5 * error


@each_case(quick=FEW.__contains__)
def test_one_step_on_is_the_distribution_that_the_longer_model_scores_by(case):
    """A row is scored given the earlier rows of its own time too, so the first is compared."""
    earlier, later, horizon = split(case, case.simulated(), 1)
    earlier = recorded(case, earlier)
    if "lagged response" in case:
        # No row is scored whose lag is missing.
        earlier.loc[earlier.index[-1], "y"] = case.simulated()["y"].iloc[-2]
    elif ("GLARMA" in case or "GarchSSM" in case) and "groups" not in case:
        # A forecast simulates a last response that is missing, and a score passes over it.
        earlier["y"] = earlier["y"].fillna(
            {earlier.index[-1]: case.simulated()["y"].iloc[-len(later) - 1]}
        )
    model = case.model(earlier)
    truth = case.truth(model)
    row = len(model.engine.observations)
    later = later.iloc[:1].assign(limit=lambda frame: np.minimum(frame["limit"], frame["y"] / 2))
    longer = model.on(model.inputs.append(model.engine.observations.table, later))
    source = estimate_at(longer, truth).source
    law = source.resolved.engine.one_step(source.sample.draws)
    mean, variance, _, cdf = (field[0, row, 0] for field in law)

    estimate = estimate_at(model, truth)
    forecast = estimate.forecast(
        data=covariates(case, later), random_seed=0, draws=DRAWS, **horizon
    )
    draws = forecast[case.responses[0]].values.ravel()
    outcome = longer.engine.observations.values[row, 0]
    is_from_chains = model.engine.observations.is_panel and "GaussianSSM" not in case
    effective = LEAST_EFFECTIVE if is_from_chains else DRAWS
    assert_mean(draws, mean, effective)
    assert_mean((draws - mean) ** 2, variance, effective)
    assert abs(np.mean(draws <= outcome) - cdf) <= 4.5 * np.sqrt(cdf * (1 - cdf) / effective)


def with_carried_lags(case, frame):
    """Give the rows that go unrecorded the value that a forecast takes for their covariate."""
    earlier = split(case, frame.reset_index(names="row"), HORIZON)[0]
    is_absent = frame.index.isin(earlier["row"]) & ~frame.index.isin(recorded(case, earlier)["row"])
    if not is_absent.any():
        return frame
    lagged = frame[["u", "d"]].apply(lambda column: column.mask(is_absent))
    return frame.assign(**lagged.groupby(frame["g"]).ffill().fillna(0.0))


def normal_scores(case, frame, formula=None, unsaid=(), **options):
    """Rank totals of simulated futures among forecasts from their own pasts, (data sets, totals).

    The columns in ``unsaid`` are not given to the forecasts.
    """
    earlier, later, horizon = split(case, frame, HORIZON)
    model = case.model(recorded(case, earlier), formula, **options)
    truth = case.truth(model)
    spacing = case.statement.options.get("spacing", "calendar")
    uncensored = {"censor_below": None} if "censoring" in case else {}
    whole = case.model(recorded(case, earlier), formula, **options, **uncensored)
    whole = whole.on(whole.inputs.read(frame, "t", spacing))
    simulated = whole.simulate(truth, draws=DATA_SETS, random_seed=0)
    responses = np.stack([at_rows(simulated[name], frame) for name in case.responses], axis=-1)

    estimate = estimate_at(model, truth)
    engine = estimate._forecast_engine()
    sample = Sample.repeat(estimate.source.maximum.values, PATHS)
    given = covariates(case, later).drop(columns=list(unsaid))
    totals = [np.ones(len(later)), later["t"] == later["t"].max()]
    totals += [later["g"] == name for name in frames.SERIES] if "groups" in case else []
    totals = np.array(totals, float)
    rng = np.random.default_rng(1)
    columns = features.response_columns(case.features)
    ranks = []
    for values in responses:
        past = earlier.copy()
        past[columns] = frames.untransformed(case.features, values[: len(earlier)])
        table = model.inputs.read(recorded(case, past), "t", spacing)
        future = model.inputs.future(table, *horizon.values(), given)
        drawn = draw_forecast(engine.on(table), sample, future, rng).responses.sum(axis=-1)
        gaps = (drawn - values[len(earlier) :].sum(axis=-1)) @ totals.T
        ties = np.sum(gaps == 0, axis=0)
        ranks.append(np.sum(gaps < 0, axis=0) + rng.random(len(totals)) * (ties + 1))
    return stats.norm.ppf(np.array(ranks) / (PATHS + 1))


def assert_standard_normal(scores):
    """Each test has a level of 1 in 50,000, since there are several hundred."""
    assert np.abs(scores.mean(axis=0)).max() * np.sqrt(DATA_SETS) < stats.norm.isf(1e-5)
    lower, upper = stats.chi2.ppf([1e-5, 1 - 1e-5], DATA_SETS)
    squares = np.sum(scores**2, axis=0)
    assert lower < squares.min() and squares.max() < upper


@pytest.fixture
def short_chains(monkeypatch):
    """A rank among 100 paths needs few draws of the states."""
    monkeypatch.setattr(split_hmc, "_MOST_DRAWS", 128)


def is_ragged_gaussian_panel(case):
    return all(name in case for name in ("GaussianSSM", "rw", "groups", "ragged ends"))


@each_case(quick=is_ragged_gaussian_panel)
def test_sums_over_steps_and_series_have_the_spread_of_simulated_ones(case, short_chains):
    frame = case.whole_rows(times=frames.usual_times(case.features) + HORIZON)
    assert_standard_normal(normal_scores(case, with_carried_lags(case, frame)))


@each_case("GaussianSSM", "groups", quick=is_ragged_gaussian_panel)
def test_so_do_they_with_an_effect_for_each_time_that_is_left_unsaid(case):
    frame = case.whole_rows(times=frames.usual_times(case.features) + HORIZON)
    frame = with_carried_lags(case, frame).assign(day=frame["t"].astype(str).radd("day "))
    formula = f"{case.statement.formula} + (1 | day)"
    scores = normal_scores(case, frame, formula, ["day"], priors={"mu_day_sd": 2.0})
    assert_standard_normal(scores)


@each_case(
    "lagged covariate",
    where=lambda case: "distributed" not in case,  # whose lag 1 also hides the row after the gap
    quick=lambda case: "GaussianSSM" in case or "GLARMA" in case,
)
def test_a_lag_of_a_time_with_no_row_takes_the_last_value(case):
    """The forecast is as if the row were there, with that value and no response."""
    earlier, later, horizon = split(case, case.simulated(), 1)
    formula = case.statement.formula.replace("lag(u, 1)", "lag(u, 2)")
    later = later.iloc[:1]
    series = earlier.index[earlier["g"] == later["g"].item()] if "groups" in case else earlier.index
    responses = features.response_columns(case.features)
    filled = earlier.astype(dict.fromkeys(responses, float))
    filled.loc[series[-3:-1], "u"] = 10.0
    filled.loc[series[-2], responses] = np.nan
    carried = filled.columns.drop(["t", *responses])
    filled.loc[series[-2], carried] = filled.loc[series[-3], carried]

    def draws(frame):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* no row", bg.DataWarning)
            estimate = case.estimate(frame, formula=formula)
        data = covariates(case, later)
        forecast = estimate.forecast(data=data, random_seed=0, draws=2000, **horizon)
        return forecast[case.responses[0]].values.ravel()

    wanted = draws(filled)
    found = draws(filled.drop(series[-2]))
    assert_mean(found, wanted.mean(), LEAST_EFFECTIVE / 2)
