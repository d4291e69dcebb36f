"""On data simulated from a model, its residuals are white noise and its scores are its likelihood.

Each case has a seed of its own, so the cases are independent, and are pooled for power.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bayes_gest.filtering.accuracy import tolerance
from bayes_gest.structure import Resolved
from tests.conformance.cases import CASES, PLAIN_WEIGHTS, each_case, is_quick_to_integrate

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.DataWarning")

# Each limit lets a right model fail its test, in any case or statistic, about once in 500 runs.
LIMIT_IN_A_CASE = 4.5
POOLED_LIMIT = 3.5


def seed_of(case, replication):
    return 1 + CASES.index(case) + replication * len(CASES)


@cache
def estimate_of(case, replication):
    """The first replication takes its filter on trust. The others' check it, as a user's would."""
    seed = seed_of(case, replication)
    estimate = case.estimate(case.data(seed, weights=PLAIN_WEIGHTS))
    # Estimates all randomise their residuals with the same numbers, which would tie the cases.
    estimate.source._seed = seed
    if replication == 0:
        estimate.source.resolved = Resolved(estimate.source.engine)
    return estimate


def long_residuals(estimate):
    """Return the residuals in the order in which they are conditioned, with times and series."""
    wide = pd.DataFrame(estimate.residuals())
    index = wide.index
    groups = index.get_level_values("group") if "group" in index.names else np.zeros(len(index))
    count = wide.shape[1]
    columns = {
        "z": wide.to_numpy().ravel(),
        "time": np.repeat(index.get_level_values(0), count),
        "group": np.repeat(groups, count),
        "response": np.tile(np.arange(count), len(wide)),
    }
    return pd.DataFrame(columns).dropna()


@cache
def moments(case, replication):
    """Return each residual, and what came before it in its series and at its time.

    The earlier rows of a time are summed, and scaled to a variance of 1.
    """
    rows = long_residuals(estimate_of(case, replication))
    at_time = rows.groupby("time")["z"]
    earlier = (at_time.cumsum() - rows["z"]) / np.sqrt(at_time.cumcount().replace(0, np.nan))
    previous = rows.groupby(["group", "response"])["z"].shift()
    return pd.DataFrame({"z": rows["z"], "along a series": previous, "within a time": earlier})


def z_scores(rows):
    """Return statistics that are standard normal if the residuals are white noise."""
    z = rows["z"]
    scores = {
        "mean": z.sum() / np.sqrt(len(z)),
        "variance": stats.norm.ppf(stats.chi2.cdf(z @ z, len(z))),
    }
    for name in ("along a series", "within a time"):
        before = rows[name].fillna(0)
        if before.any():
            scores[name] = z @ before / np.sqrt(before @ before)
    return pd.Series(scores)


def check_white_noise(rows):
    scores = z_scores(rows)
    assert (scores.abs() < POOLED_LIMIT).all(), scores
    assert stats.kstest(rows["z"], "norm").pvalue > 2 * stats.norm.sf(POOLED_LIMIT)


def check_flag_rates(estimates):
    """Tests of one table depend on each other, so the tables are the independent trials."""
    flags = []
    for estimate in estimates:
        flagged = estimate.diagnose()["flagged"]
        kinds = flagged.index.get_level_values("test").str.split(",").str[0]
        flags.append(flagged.groupby(kinds.to_numpy()).mean())
    flags = pd.DataFrame(flags)
    # A share of several tests varies no more than one test does.
    most = stats.binom.isf(0.0002, flags.count(), 0.05)
    assert (flags.sum() <= most).all(), flags.mean()
    shares = flags.mean(axis=1)
    assert abs(shares.mean() - 0.05) < POOLED_LIMIT * shares.sem(), flags.mean()


@each_case(quick=is_quick_to_integrate, one_in=1)
def test_residuals_are_standard_normal_and_independent(case):
    scores = z_scores(moments(case, 0))
    assert (scores.abs() < LIMIT_IN_A_CASE).all(), scores


def test_so_are_those_of_all_the_cases_together():
    check_white_noise(pd.concat([moments(case, 0) for case in CASES], ignore_index=True))


def test_diagnose_flags_at_its_stated_rate():
    check_flag_rates(estimate_of(case, 0) for case in CASES)


@pytest.mark.study
def test_both_hold_over_more_replications():
    runs = [(case, replication) for case in CASES for replication in range(1, 4)]
    check_white_noise(pd.concat([moments(*run) for run in runs], ignore_index=True))
    check_flag_rates(estimate_of(*run) for run in runs)


def is_cheap(case):
    """The likelihood of a non-Gaussian model with states checks itself, which takes seconds."""
    if "imputed covariate" in case:  # The covariate's later values inform its missing ones.
        return False
    if "GaussianSSM" in case:
        return not any(name in case for name in ("heavy tails", "censoring", "weights"))
    return "GLARMA" in case or "GammaBetaSSM" in case


@each_case(quick=is_cheap, one_in=3)
def test_the_scores_of_later_times_are_what_they_add_to_the_log_likelihood(case):
    """The earlier times take in any diffuse period, which has no scores."""
    estimate = estimate_of(case, 0 if is_cheap(case) else 1)
    model, truth = estimate.model, case.truth(estimate.model)
    table = model.engine.observations.table
    first = table.rows_before(2 * len(table.axis) // 3)
    added = model.log_likelihood(truth) - model.on(table.head(first)).log_likelihood(truth)
    engine = estimate.source.resolved.engine
    scores = engine.one_step_density(estimate.source.sample.draws)[0]
    # Otherwise there are three approximations, each kept within half of the stated tolerance.
    allowed = 1e-5 if is_cheap(case) else 1.5 * tolerance(len(table))
    assert scores[first:][engine.scored[first:]].sum() == pytest.approx(added, abs=allowed)
