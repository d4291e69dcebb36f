"""The best cut of a series, and the restarts that use it."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.steps.segmentation import best_segments
from tests.support.regimes import sample


@pytest.mark.parametrize(("count", "shortest"), [(1, 1), (2, 3), (3, 1), (4, 2), (4, 3)])
def test_the_cut_is_the_best_of_all(count, shortest):
    densities = np.random.default_rng(count).normal(size=(12, 3))
    cuts = [(0, *inner, 12) for inner in combinations(range(1, 12), count - 1)]
    heights = {
        cut: sum(densities[a:b].sum(axis=0).max() for a, b in pairwise(cut))
        for cut in cuts
        if np.diff(cut).min() >= shortest
    }
    edges, taken = best_segments(np.r_[np.zeros((1, 3)), densities.cumsum(axis=0)], count, shortest)
    found = sum(densities[a:b, k].sum() for (a, b), k in zip(pairwise(edges), taken, strict=True))
    assert found == pytest.approx(max(heights.values()))
    assert found == pytest.approx(heights[tuple(edges)])


def test_with_too_few_regimes_every_chain_finds_the_best_changes():
    """The simulated series has 24 levels. Least squares gives the best six, by brute force."""
    rng = np.random.default_rng(0)
    levels = rng.normal(0, 10, 24)
    y = pd.Series(np.repeat(levels, 40) + rng.normal(size=960), name="y")
    sums = np.r_[0, y.cumsum()[39::40]]
    cuts = np.array([(0, *inner, 24) for inner in combinations(range(1, 24), 5)])
    explained = (np.diff(sums[cuts]) ** 2 / np.diff(cuts)).sum(axis=1)
    fit = sample(bg.RegimeSSM("y ~ 1", y, switching=["mu_intercept"], regimes=6), 50, 6)
    found = np.median(fit.source.points, axis=1)
    assert np.abs(found - 40 * cuts[explained.argmax(), 1:-1]).max() <= 5
