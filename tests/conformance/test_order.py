"""The order of rows, of future rows, of columns and of categories changes nothing."""

from functools import cache

import numpy as np
import pandas as pd

from tests.conformance.arrangements import (
    EXACT,
    Arranged,
    as_it_is,
    assert_same_likelihood,
    assert_same_priors,
    assert_same_rows,
    is_cheap,
)
from tests.conformance.cases import each_case, is_quick_to_integrate

FORECAST_DRAWS = 4000
"""An estimate's forecast has at least so many."""


def shuffle(frame):
    """Shuffle the rows and reverse the categories, but for the reference, which names effects."""
    frame = frame.sample(frac=1, random_state=0).iloc[:, ::-1].reset_index(drop=True)
    for column in {"g", "site", "plot"}.intersection(frame):
        frame[column] = pd.Categorical(frame[column], sorted(set(frame[column]), reverse=True))
    return frame.assign(kind=pd.Categorical(frame["kind"], ["high", "middle", "low"]))


def latest_first(frame):
    """Reverse the times and the series. Replicates keep their order."""
    keys = [key for key in ("t", "g") if key in frame]
    return frame.sort_values(keys, ascending=False, kind="stable")


@cache
def shuffled(case):
    return Arranged(case, shuffle)


def shares_times(case):
    return "groups" in case or "replicates" in case


@each_case(quick=is_quick_to_integrate, one_in=1)
def test_the_priors_and_the_likelihood_ignore_order(case):
    assert_same_priors(shuffled(case))
    assert_same_likelihood(shuffled(case))


@each_case(quick=is_cheap, one_in=2)
def test_scores_errors_and_forecasts_ignore_the_order_of_rows(case):
    assert_same_rows(Arranged(case, latest_first))


@each_case(where=shares_times, quick=is_cheap, one_in=2)
def test_the_score_of_a_time_ignores_the_order_of_its_rows(case):
    """Each row is scored given the earlier rows of its time, so only their total is fixed.

    Outside Gaussian models a series' first row has a wide start and not a flat one, so it tells a
    little to the rows after it. It has no score, and the rest of its time have no fixed total.
    """
    found, expected = (arranged.scores for arranged in (shuffled(case), as_it_is(case)))
    if "GaussianSSM" not in case:
        found, expected = (scores[~scores["beside a start"]] for scores in (found, expected))

    def assert_same_totals(summand):
        totals = [summand(scores).groupby(scores["time"]).sum() for scores in (found, expected)]
        pd.testing.assert_series_equal(*totals, **EXACT)

    assert_same_totals(lambda scores: scores["score"])
    if "GaussianSSM" in case:  # The sum is the time's Mahalanobis distance.
        assert_same_totals(lambda scores: scores["error 0"] ** 2)


@each_case(where=shares_times, quick=is_cheap, one_in=2)
def test_a_forecast_ignores_the_order_of_series_and_replicates(case):
    """The random numbers go to other series, so two forecasts are independent samples."""
    found, expected = shuffled(case).forecast, as_it_is(case).forecast
    assert found.index.equals(expected.index)
    standard_error = expected["sd"] * np.sqrt(2 / FORECAST_DRAWS)
    assert (abs(found["mean"] - expected["mean"]) <= 4 * standard_error).all()
    # An sd has the standard error of a mean if the kurtosis is 5.
    assert (abs(found["sd"] - expected["sd"]) <= 4 * standard_error).all()


@each_case("covariates", where=lambda case: "GammaBetaSSM" not in case, quick=is_cheap, one_in=2)
def test_another_reference_category_is_the_same_model(case):
    """GammaBetaSSM is left out: the proper prior of its first level is that of the reference."""
    data = case.data()
    model = case.model(data.assign(kind=pd.Categorical(data["kind"], ["low", "high", "middle"])))
    truth = case.truth()
    low = truth.pop("mu_kind_low")
    truth |= {"mu_kind_high": -low, "mu_kind_middle": truth["mu_kind_middle"] - low}
    if "mu_intercept" in truth:
        truth["mu_intercept"] = truth["mu_intercept"] + low
    method = "laplace" if "laplace" in model.engine.likelihoods else None
    found = model.log_likelihood(truth, method=method)
    np.testing.assert_allclose(found, as_it_is(case).log_likelihood, **EXACT)
