"""`impact` finds a planted effect, and what would have been is what was simulated.

Each series of a panel has its own start, and every start falls inside a day. An effect is planted
in every row that it touches. If none of those reaches the fit, the total from before the planting
is one more draw of what would have been: so with no effect, one is found at the stated rate.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from tests.conformance.cases import CASES, FEW, PLAIN_WEIGHTS, each_case
from tests.conformance.planting import own_seed, planted

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")

SAMPLING = {"draws": 100, "tune": 100, "chains": 1, "cores": 1, "progressbar": False}
CHANCE = 0.001
"""A true property fails each pooled test with at most that chance."""


class Study(NamedTuple):
    """A result, the counted rows that it was given, and their total before the planting."""

    result: object
    counted: pd.DataFrame
    total: float


QUICK = [case for case in FEW if "imputed covariate" not in case]
QUICK += [case for case in CASES if "imputed covariate" in case and "GammaBetaSSM" in case]
"""With the imputed case that is cheapest to fit."""


def starts_of(case, data):
    """Return the arguments of `impact`, and each row's start."""
    times = data["t"].unique()
    early, late = times[[-8, -5]] + pd.Timedelta("1h")
    if "groups" not in case:
        return {"start": early}, pd.Series(early, data.index)
    treated = {"north": early, "west": late}
    return {"treated": treated}, pd.to_datetime(data["g"].map(treated))


def can_explode(case):
    """Under a log link a lagged response may run away, where its coefficients are not fixed."""
    has_regimes = "RegimeSSM" in case or "MarkovSSM" in case
    has_log_link = any(name in case for name in ("counts", "positive", "exact zeros"))
    return has_regimes and has_log_link and "lagged response" in case


@cache
def study(case):
    """Return None if the call is refused for that reason."""
    data = case.data(own_seed(case), weights=PLAIN_WEIGHTS)
    arguments, starts = starts_of(case, data)
    length = pd.Timedelta(days=0 if "continuous time" in case else 1)
    changed = planted(case, data, data["t"] + length > starts)
    if "trials" in case:
        changed = changed.assign(
            n=data["n"], y=np.minimum(changed["y"], most_successes(case, data))
        )
    model = case.model(changed, priors=case.fixed())
    try:
        result = bg.impact(model, **arguments, **SAMPLING, random_seed=0)
    except bg.NumericalError as error:
        assert can_explode(case) and "explosive" in str(error)
        return None
    counted = changed[(data["t"] > starts) & data["y"].notna() & (data["w"] > 0)]
    # The effect lifts every value past the limit, so what would have been is the uncensored one.
    uncensored = by_row(case.simulated(own_seed(case)))["y"]
    total = uncensored[by_row(data).index[counted.index]].sum()
    return Study(result, counted, total)


def by_row(frame):
    """Index by time, by a covariate that tells the series apart, and by replicate."""
    return frame.set_index(["t", "x", frame.groupby(["t", "x"]).cumcount()])


def most_successes(case, data):
    return data["n"] ** (2 if "transformed response" in case else 1)


def first_response(case, result):
    if "several responses" in case:
        return result.summary().loc["y"], result.effects.sel(series="y")
    return result.summary(), result.effects


@each_case(quick=QUICK.__contains__)
def test_a_planted_effect_is_found_in_the_rows_that_are_wholly_affected(case):
    result, counted, _ = study(case) or pytest.skip("What would have been has no finite total.")
    summary, _ = first_response(case, result)
    assert summary.loc["cumulative", "observed"] == pytest.approx(counted["y"].sum())
    assert summary.loc["average", "observed"] == pytest.approx(counted["y"].mean())
    assert summary.loc["cumulative", "lower"] > 0
    assert "Chance is unlikely" in str(result)


@each_case(where=lambda case: "trials" not in case, quick=QUICK.__contains__)
def test_no_affected_row_is_fitted(case):
    """With trials a planted value may also be an ordinary one, so it does not mark its row."""
    result, counted, _ = study(case) or pytest.skip("What would have been has no finite total.")
    fitted = result.fit.source.engine.observations.table.numbers("y")
    assert np.nanmax(fitted) < counted["y"].min()


@pytest.mark.parametrize(
    "cases", [QUICK, pytest.param(CASES, marks=pytest.mark.study)], ids=["few", "all"]
)
def test_with_no_effect_one_is_found_at_the_stated_rate(cases):
    rng, ranks = np.random.default_rng(0), []
    for case in filter(study, cases):
        result, counted, total = study(case)
        effects = first_response(case, result)[1].stack(sample=["chain", "draw"])
        totals = counted["y"].sum() - effects.sum([x for x in effects.dims if x != "sample"]).values
        ties = np.isclose(totals, total, rtol=1e-9)
        below = np.sum((totals < total) & ~ties)
        ranks.append((below + rng.random() * (ties.sum() + 1)) / (len(totals) + 1))
    scores = stats.norm.ppf(ranks)
    assert 2 * stats.norm.sf(abs(scores.sum()) / np.sqrt(len(scores))) > CHANCE
    assert CHANCE / 2 < stats.chi2.sf(scores @ scores, len(scores)) < 1 - CHANCE / 2


@each_case("censoring")
def test_a_censored_total_is_refused(case):
    data = case.data(own_seed(case), weights=PLAIN_WEIGHTS)
    arguments, starts = starts_of(case, data)
    row = data.index[(data["t"] > starts) & (data["w"] > 0) & data["y"].notna()][0]
    data.loc[row, "y"] = data.loc[row, "limit"] / 2 if "counts" not in case else 0
    with pytest.raises(bg.DataError, match="censored at .* so its total is not known"):
        bg.impact(case.model(data, priors=case.fixed()), **arguments)
