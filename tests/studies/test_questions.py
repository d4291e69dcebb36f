"""Simulation studies of `impact`, `anomalies` and `sparse`. Run with -s to see the figures."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import bayes_gest as bg
from benchmarks import impact
from tests.support.competitions import evenly
from tests.support.fits import quietly
from tests.support.manual_rows import write_rows

pytestmark = pytest.mark.study
WEEKS, LEVEL = 104, 0.05


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("kind", ["normal", "counts", "heavy"])
def test_intervals_cover_the_cumulative_effect(kind, stated):
    """With 800 series, 92% and 98% are 3.9 standard errors from 95%.

    The default prior is wider than the drift's own distribution, and covers close to 98%. So it
    fails only if it is shown to cover more.
    """
    count = 800
    rows = [impact.ours(kind, seed, stated=stated) for seed in range(count)]
    truth = np.array([impact.study(kind, seed)[1] for seed in range(count)])
    coverage = impact.measures(rows, truth)["coverage of 95% intervals"]
    print(f"\n{kind}, stated {stated}: {coverage:.3f}")
    most = 0.98 if stated else binom.ppf(0.999, count, 0.98) / count
    assert 0.92 <= coverage <= most


def test_real_series_are_covered_at_a_false_start_or_else_warned_of():
    covered, warned = [], []
    for _, _, data in evenly(150, (12,)):
        model = bg.GaussianSSM("log(y) ~ rw() + fourier(12, 3)", data)
        options = {"draws": 300, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        result = quietly(bg.impact, model, len(data) - 12, **options)
        total = result.summary().loc["cumulative"]
        covered.append(total["lower"] <= 0 <= total["upper"])
        warned.append("too narrow" in str(result))
    print(f"\n{pd.crosstab(warned, covered, rownames=['warned'], colnames=['covered'])}")
    silent = np.compress(np.logical_not(warned), covered)
    assert len(silent) > 0.8 * len(covered)
    assert silent.sum() >= binom.ppf(0.01, len(silent), 0.95)


def weekly_counts(kind, seed, outbreak):
    """Return a model of about 10 cases a week, and the four weeks, if any, that have 30 more."""
    rng = np.random.default_rng([seed, outbreak])
    rate = 10 * np.exp(0.4 * np.sin(2 * np.pi * np.arange(WEEKS) / 52))
    if kind == "drifting":
        rate *= np.exp(rng.normal(0, 0.03, WEEKS).cumsum())
    else:
        rate *= rng.gamma(20, 1 / 20, WEEKS)
    planted = rng.integers(10, WEEKS - 4) + np.arange(4 * outbreak)
    rate[planted] += 30
    terms, family = ("rw() + ", "poisson") if kind == "drifting" else ("", "NBI")
    data = pd.DataFrame({"y": rng.poisson(rate)})
    return bg.GEST(f"y ~ {terms}fourier(52, 1)", data, family=family), planted


def alarms(kind, count, outbreak):
    """Return each series' share of false alarms, and whether each planted week was found."""
    false = []
    found = []
    for seed in range(count):
        model, planted = weekly_counts(kind, seed, outbreak)
        fit = model.fit(250, chains=2, cores=1, random_seed=seed, progressbar=False)
        flagged = fit.anomalies(LEVEL).index
        false.append((~flagged.isin(planted)).sum() / max(len(flagged), 1))
        found.extend(np.isin(planted, flagged))
    return false, found


@pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")
@pytest.mark.parametrize(
    ("kind", "model", "count"),
    [
        ("overdispersed", "`fourier(52, 1)`, `NBI`", 100),
        ("drifting", "`rw() + fourier(52, 1)`, Poisson", 25),
    ],
    ids=["overdispersed", "drifting"],
)
def test_anomalies_hold_their_false_discovery_rate_and_find_outbreaks(kind, model, count):
    quiet, _ = alarms(kind, count, False)
    false, found = alarms(kind, count, True)
    rates = [f"{np.mean(quiet):.0%}", f"{np.mean(false):.1%}", f"{np.mean(found):.0%}"]
    write_rows(f"anomalies.{kind}", [[f"{kind}: {model}", str(count), *rates]])
    for shares in quiet, false:
        assert np.mean(shares) <= LEVEL + 2 * np.std(shares) / np.sqrt(count)
    assert np.mean(found) >= 0.8


def controls(times, count, seed, *, twins=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(times, count))
    if twins:
        x[:, -2:] = x[:, [0]] + 0.01 * rng.normal(size=(times, 2))
    data = pd.DataFrame(x).add_prefix("x")
    y = 10 + x[:, :3] @ [2, -1.5, 1] + rng.normal(0, 0.1, times).cumsum() + rng.normal(size=times)
    return bg.GaussianSSM(f"y ~ rw() + sparse({', '.join(data)})", data.assign(y=y))


@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_sparse_finds_three_controls_among_fifty(seed):
    fit = controls(100, 50, seed).fit(cores=1, random_seed=seed, progressbar=False)
    draws = fit.idata.posterior.to_dataset()[[f"mu_x{j}" for j in range(50)]]
    lower, upper = draws.quantile([0.025, 0.975]).to_dataarray().values.T
    print(f"\nseed {seed}: largest other mean {abs(draws.mean().to_dataarray()[3:]).max():.2f}")
    assert np.flatnonzero(lower * upper > 0).tolist() == [0, 1, 2]


@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
def test_sparse_converges_with_more_controls_than_times_and_near_duplicates():
    draws = controls(60, 80, 0, twins=True).fit(cores=1, random_seed=0, progressbar=False).idata
    twins = draws.posterior.to_dataset()[["mu_x0", "mu_x78", "mu_x79"]].to_dataarray()
    total = twins.sum("variable")
    assert abs(total.mean() - 2) < 3 * total.std() < 1
    assert (twins.mean(["chain", "draw"]) > 0.3).all()
    assert not draws.sample_stats["diverging"].any()
