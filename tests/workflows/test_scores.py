import numpy as np
import pytest
from scipy import stats

from bayes_gest.workflows.scores import coverage, crps


def test_crps_is_its_definition_over_pairs_of_draws():
    draws = np.random.default_rng(0).gamma(2, size=50)
    pairs = np.abs(draws[:, None] - draws).sum() / (50 * 49)
    assert crps(draws, 1.3) == pytest.approx(np.abs(draws - 1.3).mean() - pairs / 2)


def test_crps_of_a_normal_forecast_has_its_closed_form():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert crps(draws, 0.7) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("mass", [0.5, 0.8, 0.95])
def test_a_true_forecast_of_counts_covers_at_exactly_its_rate(mass):
    draws = np.repeat([0, 1, 2, 3], [50, 30, 15, 5])
    assert coverage(draws[:, None], draws, mass).mean() == pytest.approx(mass)


def test_a_continuous_value_is_inside_or_outside():
    draws = np.arange(100.0)[:, None]
    assert coverage(draws, np.array([5.5, 50.5, 95.5, 200]), 0.8).tolist() == [0, 1, 0, 0]


def test_censored_values_are_covered_at_the_nominal_rate():
    rng = np.random.default_rng(0)
    draws, y = rng.normal(size=(4000, 1)), rng.normal(size=4000)
    covered = coverage(draws, np.clip(y, 0.2, 1.0), 0.8, (y > 1.0) * 1 - (y < 0.2))
    assert abs(covered.mean() - 0.8) < 4 * np.sqrt(2 * 0.16 / 4000)
