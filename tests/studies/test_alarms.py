"""A simulation study of alarms after a baseline. Run with -s to see the figures."""

import numpy as np
import pytest

import bayes_gest as bg
from tests.support.manual_rows import write_rows

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")]

BASELINE, QUIET, OUTBREAK = 156, 104, 20
WEEKS = BASELINE + QUIET + OUTBREAK
LEVEL = 0.01
SHAPES = {"fast": 5.0 * (np.arange(OUTBREAK) < 4), "slow": np.linspace(0.25, 5, OUTBREAK)}
"""What an outbreak adds in each week, in one-step standard deviations."""


def simulated(kind, seed):
    """Return a builder, and a quiet series with the standard deviations of its one-step errors."""
    rng = np.random.default_rng([seed, len(kind)])
    season = np.sin(2 * np.pi * np.arange(WEEKS) / 52)
    if kind == "counts":
        mean = 50 * np.exp(0.4 * season)
        y = rng.poisson(mean * rng.gamma(20, 1 / 20, WEEKS))
        sd = np.sqrt(mean + mean**2 / 20)
        return lambda y: bg.GEST("y ~ fourier(52, 1)", {"y": np.round(y)}, family="NBI"), y, sd
    if kind == "drifting":
        y = 3 * season + rng.normal(0, 0.07, WEEKS).cumsum() + rng.normal(size=WEEKS)
        return lambda y: bg.GaussianSSM("y ~ rw() + fourier(52, 1)", {"y": y}), y, np.ones(WEEKS)
    y = rng.normal(size=WEEKS).cumsum()
    return lambda y: bg.GaussianSSM("y ~ rw()", {"y": y}, priors={"sigma": 0}), y, np.ones(WEEKS)


def flags(kind, seed, shape):
    """Mark the alarms of the weeks after the baseline."""
    builder, y, sd = simulated(kind, seed)
    y = y + sd * np.r_[np.zeros(WEEKS - OUTBREAK), SHAPES[shape]]
    found = builder(y).mle().anomalies(LEVEL, baseline=BASELINE - 1, side="upper")
    return np.isin(np.arange(BASELINE, WEEKS), found.index)


@pytest.mark.parametrize(
    ("kind", "model", "count"),
    [
        ("counts", "about 50 cases a week: `fourier(52, 1)`, `NBI`", 40),
        ("drifting", "a level that drifts by 0.07 of the noise: `rw() + fourier(52, 1)`", 40),
        ("walk", "a random walk with no noise: `rw()`", 40),
    ],
    ids=["counts", "drifting", "walk"],
)
def test_outbreaks_are_found_at_the_stated_false_alarm_rate(kind, model, count):
    fast = np.array([flags(kind, seed, "fast") for seed in range(count // 2)])
    slow = np.array([flags(kind, seed, "slow") for seed in range(count // 2, count)])
    rates = np.r_[fast, slow][:, :QUIET].mean(axis=1)
    error = rates.std() / np.sqrt(count)
    found_fast = fast[:, QUIET : QUIET + 4].any(axis=1)
    found_slow = slow[:, QUIET:].any(axis=1)
    delay = np.median(np.where(found_slow, slow[:, QUIET:].argmax(axis=1) + 1, np.inf))
    shares = [f"{x.mean():.0%}" for x in (found_fast, fast[:, QUIET], found_slow)]
    cells = [model, str(count), f"{rates.mean():.2%} ± {error:.2%}", *shares]
    write_rows(f"alarms.{kind}", [[*cells, f"{delay:g}" if np.isfinite(delay) else "none"]])
    assert abs(rates.mean() - LEVEL) < 3.5 * error
    assert found_fast.mean() > 0.85
    # A rise of a quarter of a step a week is one that a random walk often makes.
    assert found_slow.mean() > 0.85 or kind == "walk"
