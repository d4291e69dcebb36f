"""On data simulated from a model, its checks pass; on other data, they fail."""

import numpy as np
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.results.checking.diagnostics import ljung_box
from bayes_gest.workflows.scores import COVERAGES, coverage
from tests.support.fits import CASES, ESTIMABLE, known, simulate


@pytest.mark.parametrize("name", CASES)
def test_residuals_are_independent_and_standard_normal(name):
    estimate = known(name, simulate(name, 1500, seed=1))
    residuals = np.reshape(estimate.residuals().dropna().to_numpy(), -1)
    assert stats.kstest(residuals, "norm").pvalue > 1e-3
    assert abs(residuals.std() - 1) < 4 / np.sqrt(2 * len(residuals))
    assert ljung_box(residuals, 10)[1] > 1e-3
    assert ljung_box(residuals**2, 10)[1] > 1e-3
    squares = np.reshape(estimate.residuals("pearson").dropna().to_numpy(), -1) ** 2
    assert abs(squares.mean() - 1) < 4 * stats.sem(squares)


@pytest.mark.study
@pytest.mark.parametrize("name", ESTIMABLE)
def test_forecast_intervals_cover_at_their_rates(name):
    covered, repeats = [], 120
    for seed in range(repeats):
        frame = simulate(name, 64, seed)
        past, future = frame.iloc[:60], frame.iloc[60:]
        draws = known(name, past).forecast(4, future[["x"]], seed, draws=200)["y"].values[0]
        covered.append([coverage(draws, future["y"].to_numpy(), mass) for mass in COVERAGES])
    rates = np.array(COVERAGES)[:, None]
    assert (
        abs(np.mean(covered, axis=0) - rates) < 4 * np.sqrt(rates * (1 - rates) / repeats)
    ).all()


def test_a_missing_trend_and_missing_overdispersion_are_flagged():
    flat = bg.GaussianSSM("y ~ x", simulate("gaussian", 200)).mle()
    assert flat.diagnose().loc["Ljung-Box", "p_value"] < 1e-6
    counts = bg.GEST("y ~ x", simulate("gest", 400), family="poisson").mle()
    row = counts.diagnose(groups=1).filter(like="Z variance", axis=0).iloc[0]
    assert row["flagged"]
    assert "too narrow" in row["reading"]


def test_auxiliary_residuals_of_counts_tell_an_outlier_from_a_break():
    frame = simulate("gest", 200)
    frame["y"] = np.random.default_rng(0).poisson(np.where(np.arange(200) < 120, 20, 45))
    frame.iloc[50, 1] = 60
    estimate = bg.GEST("y ~ rw()", frame, family="poisson", priors={"mu_rw_sd": 0.05}).mle()
    assert estimate.residuals("auxiliary").idxmax().tolist() == list(frame.index[[50, 120]])
