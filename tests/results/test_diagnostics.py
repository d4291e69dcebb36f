import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import bayes_gest as bg
from bayes_gest.errors import DataError, NumericalError
from bayes_gest.results.checking.auxiliary import approximate_statistics
from bayes_gest.results.checking.diagnostics import diagnose, ljung_box, z_statistics
from bayes_gest.results.checking.residuals import quantile_residuals
from bayes_gest.results.plots.checks import pit_heights
from bayes_gest.structure import OneStep
from tests.support.tables import on_times

NOISE = np.random.default_rng(0).normal(size=600)


def table_of(values, lags=None, groups=None):
    table = on_times(pd.RangeIndex(len(values)))
    return diagnose(pd.DataFrame({"y": values}), table, lags, groups)


@pytest.mark.parametrize(
    ("values", "test", "reading"),
    [
        (signal.lfilter([1], [1, -0.4], NOISE), "Ljung-Box", "correlated"),
        (NOISE * np.tile(np.repeat([0.5, 1.5], 20), 15), "Ljung-Box on squares", "clusters"),
        (NOISE**3, "normality", "another family"),
        (NOISE * np.linspace(0.5, 1.5, 600), "heteroscedasticity", "last third"),
        (NOISE * np.linspace(1.5, 0.5, 600), "heteroscedasticity", "last third"),
        (NOISE + 0.6, "Z mean, 0 to 99", "too low"),
        (NOISE * 0.6, "Z variance, 500 to 599", "too wide"),
        (np.exp(NOISE), "Z skewness, 0 to 99", "right"),
        (NOISE**3, "Z kurtosis, 0 to 99", "too light"),
    ],
)
def test_each_fault_is_flagged_and_read(values, test, reading):
    row = table_of(values).loc[test]
    assert row["flagged"]
    assert reading in row["reading"]


def test_z_statistics_are_standard_normal_for_normal_residuals():
    samples = np.random.default_rng(1).normal(size=(400, 80))
    scores = pd.DataFrame([z_statistics(sample) for sample in samples])
    assert_allclose(scores.mean(), 0, atol=4 / np.sqrt(400))
    assert_allclose(scores.std(), 1, atol=4 / np.sqrt(800))


def test_ljung_box_keeps_its_size_across_gaps():
    rng = np.random.default_rng(2)
    samples = np.where(rng.random((500, 200)) < 0.4, np.nan, rng.normal(size=(500, 200)))
    statistics = [ljung_box(sample, 5)[0] for sample in samples]
    assert np.mean(statistics) == pytest.approx(5, abs=4 * np.sqrt(10 / 500))


def test_randomised_residuals_and_the_pit_of_counts_are_calibrated():
    rng = np.random.default_rng(3)
    law = stats.poisson(0.7)
    y = law.rvs((5000, 1), random_state=rng)
    residuals = quantile_residuals(OneStep(y, y, law.cdf(y - 1), law.cdf(y)), rng)
    assert stats.kstest(residuals.ravel(), "norm").pvalue > 1e-3
    heights = pit_heights(law.cdf(y - 1).ravel(), law.cdf(y).ravel())
    assert_allclose(heights, 1, atol=4 * np.sqrt(9 / 5000))


def test_approximate_auxiliary_residuals_are_exact_for_a_steady_local_level():
    # With gain K, innovations v = L^-1 y, where L has ones on its diagonal and K below it.
    lower = np.eye(60) + 0.3 * np.tri(60, k=-1)
    y = lower @ NOISE[:60]
    law = OneStep((y - NOISE[:60])[:, None], *np.ones((3, 60, 1)))
    found = approximate_statistics(y[:, None], law, NOISE[:60, None])
    for statistics, regressors in zip(found, [np.eye(60), np.tri(60)], strict=True):
        whitened = np.linalg.solve(lower, regressors)
        assert_allclose(statistics[:, 0], NOISE[:60] @ whitened / np.linalg.norm(whitened, axis=0))


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        (NOISE[:5], {}, DataError, "longer series"),
        (NOISE[:50], {"groups": 10}, DataError, "Lower `groups`"),
        (NOISE[:50], {"lags": 50}, ValueError, "only 50 residuals"),
        (NOISE[:50], {"lags": 0}, ValueError, "`lags` must be a whole number"),
        (np.zeros(50), {}, NumericalError, "constant"),
    ],
)
def test_what_cannot_be_tested_is_refused(values, options, error, message):
    with pytest.raises(error, match=message):
        table_of(values, **options)


def test_ljung_box_loses_a_degree_of_freedom_for_each_autoregressive_coefficient():
    y = signal.lfilter([1], [1, -0.3, -0.2], np.random.default_rng(2).normal(size=3000))
    model = bg.GaussianSSM("y ~ lag(y, 1) + lag(y, 2)", {"y": y})
    for result in model.mle(), model.fit(400, chains=1, method="laplace", random_seed=0):
        row = result.diagnose(lags=10).loc["Ljung-Box"]
        assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 8), abs=0.06)
        assert row["p_value"] < stats.chi2.sf(row["statistic"], 9)


@pytest.mark.study
@pytest.mark.parametrize("formula", ["y ~ ar(2)", "y ~ rw()"])
def test_ljung_box_has_uniform_p_values_under_an_estimated_model(formula):
    def p_value(seed):
        shocks, noise = np.random.default_rng(seed).normal(size=(2, 250))
        if formula == "y ~ rw()":
            model = bg.GaussianSSM(formula, {"y": (0.7 * shocks.cumsum() + noise)[50:]})
        else:
            y = signal.lfilter([1], [1, -0.5, -0.2], shocks)[50:]
            model = bg.GaussianSSM(formula, {"y": y}, priors={"sigma": 0})
        return model.mle().diagnose(lags=5).loc["Ljung-Box", "p_value"]

    assert stats.kstest([p_value(seed) for seed in range(300)], "uniform").pvalue > 0.001
