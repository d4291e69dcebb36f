"""The manual's nowcast, against simulated counts that were held out."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from tests.support.fits import quietly

DAYS = 30
SHARES = [0.2, 0.35, 0.25, 0.15, 0.05]
EPIDEMICS = 16


def held_out(seed):
    """Return draws (S, 4) of the cases still due on each incomplete day, and those that came."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(DAYS), range(5)], names=["day", "delay"])
    cells = index.to_frame(index=False)
    rate = 80 * np.exp(rng.normal(0, 0.08, DAYS).cumsum())
    cells["cases"] = rng.poisson(np.outer(rate, SHARES)).ravel()
    is_due = cells["day"] + cells["delay"] >= DAYS
    reports = cells.assign(cases=cells["cases"].mask(is_due))
    model = bg.GEST("cases ~ rw() + C(delay)", reports, family="poisson", time="day", group="delay")
    fit = quietly(model.fit, 400, tune=200, chains=1, random_seed=seed, progressbar=False)
    due = fit.predict(reports[is_due], random_seed=seed)["cases"].groupby("time").sum()
    return due.values[0], cells[is_due].groupby("day")["cases"].sum().to_numpy()


@pytest.mark.slow
def test_the_totals_of_late_reports_are_calibrated_and_sharp():
    draws, outcomes = map(np.array, zip(*map(held_out, range(EPIDEMICS)), strict=True))
    jitter = np.random.default_rng(0).random(outcomes.shape)
    below = (draws < outcomes[:, None]).sum(axis=1)
    ties = (draws == outcomes[:, None]).sum(axis=1)
    scores = stats.norm.ppf((below + jitter * (ties + 1)) / (draws.shape[1] + 1))
    # The days of one epidemic share its path, so each epidemic is one observation of a statistic.
    statistics = {0.0: scores, 1.0: scores**2, 0.9: abs(scores) < stats.norm.ppf(0.95)}
    for expected, values in statistics.items():
        by_epidemic = values.mean(axis=1)
        assert abs(by_epidemic.mean() - expected) < 4 * stats.sem(by_epidemic)
    # Poisson noise is the least that any nowcast can have.
    assert np.mean(draws.var(axis=1) / draws.mean(axis=1)) < 2
