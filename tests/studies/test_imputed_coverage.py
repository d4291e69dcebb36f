"""With a fifth of a covariate missing, 90% intervals for its effect cover at their rate.

The same model then keeps every day of a real series.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.posteriors import assert_converged
from tests.support.shared import reference_data

pytestmark = pytest.mark.study

ROWS = 100
EFFECT = 0.6
SERIES = 400


def simulated(family, seed):
    """The covariate explains most of the response, so that any shrinking would show."""
    rng = np.random.default_rng([seed, family == "poisson"])
    shocks = rng.normal(0, 0.7, ROWS)
    shocks[0] /= np.sqrt(1 - 0.6**2)
    x = signal.lfilter([1], [1, -0.6], shocks) + rng.normal(0, 0.3, ROWS)
    if family == "poisson":
        y = rng.poisson(np.exp(3 + EFFECT * x))
    else:
        y = EFFECT * x + np.cumsum(rng.normal(0, 0.05, ROWS)) + rng.normal(0, 0.2, ROWS)
    # One run of eight, and twelve others.
    run = rng.integers(ROWS - 8) + np.arange(8)
    x[run] = np.nan
    x[rng.choice(np.flatnonzero(~np.isnan(x)), 12, replace=False)] = np.nan
    return pd.DataFrame({"x": x, "y": y})


def rank_of_the_truth(family, seed):
    formula = "y ~ x" if family == "poisson" else "y ~ rw() + x"
    model = bg.GEST(formula, simulated(family, seed), family=family, impute={"x": "ar(1)"})
    fit = quietly(model.fit, 400, chains=1, cores=1, random_seed=seed, progressbar=False)
    return np.mean(fit.source.trace.parameters["mu_x"] < EFFECT)


def assert_covers(ranks):
    """A correct model fails either check once in 1,000."""
    covered = int(np.sum((ranks > 0.05) & (ranks < 0.95)))
    assert stats.binomtest(covered, len(ranks), 0.9).pvalue > 1e-3, covered / len(ranks)
    # An effect that was shrunk would lie below the truth, whose ranks would then be high.
    assert abs(ranks.mean() - 0.5) < 3.3 / np.sqrt(12 * len(ranks)), ranks.mean()


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_intervals_cover_and_the_effect_is_not_shrunk(family):
    assert_covers(np.array([rank_of_the_truth(family, seed) for seed in range(SERIES)]))


def test_chicago_keeps_the_days_that_lack_pm10():
    days = reference_data("chicago_deaths")
    terms = "date + fourier('year', 2) + distributed(temperature, 21, curve=True)"
    model = bg.GEST(
        f"deaths ~ {terms} + distributed(pm10, 7)",
        days,
        family="negative_binomial",
        impute={"pm10": "ar(1) + fourier('year', 2)"},
    )
    # Only the days before the longest lag are left out.
    assert len(model.engine.observations.rows) == len(days) - 21
    fit = model.fit(cores=1, random_seed=1, progressbar=False)
    assert_converged(fit)
    imputed = fit.states(["pm10"])["pm10"].std(["chain", "draw"]) > 1e-9
    assert np.array_equal(imputed, days["pm10"].isna())
