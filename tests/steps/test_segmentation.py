"""The move that redraws many change points at once."""

from itertools import combinations, pairwise

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from bayes_gest.kernels.regimes.recut import Cuts, draw_cuts
from tests.support.posteriors import assert_mean
from tests.support.regimes import sample


@pytest.mark.parametrize("changes", [-1, 1, 3])
def test_cuts_are_drawn_in_proportion_to_their_evidence(changes):
    rng, last = np.random.default_rng(0), 7
    evidence = np.where(np.tri(last + 1, k=-1), rng.normal(size=(last + 1, last + 1)), -np.inf)
    weights = {
        cut: np.exp(sum(evidence[b, a] - 0.4 for a, b in pairwise((0, *cut, last))))
        for count in (range(last) if changes < 0 else [changes])
        for cut in combinations(range(1, last), count)
    }
    room = np.zeros((4, last + 1)), np.zeros(last + 1, np.int64)
    drawn = np.zeros((5000, last + 1), np.int64)
    draw_cuts(Cuts(np.arange(last + 2), np.zeros(0), evidence, -0.4, *room), changes, drawn, rng)
    for cell in range(1, last):
        chance = sum(weight for cut, weight in weights.items() if cell in cut)
        assert_mean(drawn[None, :, cell], chance / sum(weights.values()))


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


def test_a_chain_passes_between_two_far_cuts_that_fit_equally_well():
    """Two simulated episodes mirror each other, and there are regimes for the peak of only one.

    By symmetry each is as likely to have it.
    """
    stairs = np.repeat([0.0, 30.0, 40.0, 30.0, 0.0], [40, 10, 10, 10, 40])
    half = stairs + np.random.default_rng(0).normal(size=110)
    data = pd.DataFrame({"y": np.r_[half, half[::-1]]})
    options = {"switching": ["mu_intercept"], "priors": {"sigma": 1.0}}
    fit = sample(bg.RegimeSSM("y ~ 1", data, regimes=7, **options), 300, 2)
    first_has_it = (fit.source.points < 110).sum(axis=-1) == 4
    assert np.abs(np.diff(first_has_it.astype(int))).sum(axis=1).min() > 20
    assert_mean(first_has_it, 0.5)
