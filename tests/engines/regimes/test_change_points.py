"""The prior of the change points, against enumeration."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from bayes_gest.processes.switching.change_points import ChangePoints
from tests.support.regimes import enumerate_prior


@pytest.mark.parametrize(("n", "min_length", "rate"), [(9, 1, 1.0), (14, 3, 2.5), (12, 4, 0.3)])
def test_weights_normalise_the_prior_exactly(n, min_length, rate):
    changes = ChangePoints(1, 5, min_length, rate)
    weights = changes.log_weights(n)
    for points, chance in enumerate_prior(n, changes.possible(n), min_length, rate).items():
        found = np.exp(weights[len(points) + 1]) * np.diff([0, *points, n]).prod()
        assert found == pytest.approx(chance, rel=1e-12)


def test_draws_follow_the_prior():
    exact = enumerate_prior(14, range(1, 5), 3, 2.0)
    counts, points = ChangePoints(1, 4, 3, 2.0).draw(14, 6000, np.random.default_rng(0))
    seen = Counter(tuple(row[: count - 1]) for count, row in zip(counts, points, strict=True))
    assert set(seen) <= set(exact)
    assert chisquare([seen[c] for c in exact], [6000 * p for p in exact.values()]).pvalue > 1e-3
