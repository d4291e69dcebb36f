"""Splitting by windows, against Kalman updates written out for every pair."""

import numpy as np
import pytest
from scipy import special, stats

from bayes_gest.filtering.windows import Weights, Windows, split
from bayes_gest.kernels.mixture.windows import NEGLIGIBLE, SPACING, lay_windows, merge_pieces


def mixture(rng, count, m):
    roots = rng.normal(size=(count, m, m))
    log = np.log(rng.dirichlet(np.full(count, 20.0)))
    return log, rng.normal(size=(count, m)), roots @ roots.mT + 0.1 * np.eye(m)


def moments(log, mean, cov):
    weights = special.softmax(log)
    gaps = mean - weights @ mean
    return weights @ mean, np.tensordot(weights, cov + gaps[:, :, None] * gaps[:, None], 1)


@pytest.mark.parametrize(("count", "m"), [(1, 1), (5, 1), (4, 3), (7, 6)])
def test_windows_against_their_plain_twin(count, m):
    rng = np.random.default_rng(count)
    (log, mean, cov), row = mixture(rng, count, m), rng.normal(size=m)
    centre, cross, variance = mean @ row, cov @ row, cov @ row @ row
    pieces = lay_windows([0, count], log, centre, variance, [15.0], [np.inf], [0.3], 500, True)
    ends = np.append(np.flatnonzero(pieces[:, 1]), len(pieces))
    found = merge_pieces(ends, pieces, mean, cov, cross)

    weights = np.exp(log)
    overlap = stats.norm.pdf(centre[:, None], centre, np.sqrt(variance[:, None] + variance))
    tau = 0.3 / (2 * np.sqrt(np.pi) * (weights @ overlap @ weights))
    total, expected = variance + tau**2, []
    for place in weights @ centre + SPACING * tau * np.arange(-200, 200):
        own = log + np.log(SPACING * tau) + stats.norm.logpdf(place, centre, np.sqrt(total))
        if own.max() >= -15:
            own[own < own.max() - NEGLIGIBLE] = -np.inf
            gain = cross / total[:, None]
            updated = mean + gain * (place - centre)[:, None]
            left = cov - gain[:, :, None] * cross[:, None]
            expected.append((special.logsumexp(own), *moments(own, updated, left)))
    for ours, theirs in zip(found, zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_splitting_on_two_signals_keeps_each_draw_s_moments():
    log, mean, cov = mixture(np.random.default_rng(0), 7, 3)
    weights = Weights(np.repeat([0, 1], [3, 4]), log).times(0.0)[1]
    axes = [Windows(row[None], np.full(2, np.inf), np.full(2, 0.4), 100) for row in np.eye(3)[:2]]
    after, *states, _ = split(weights, mean, cov, axes, np.full(2, 16.0))
    for draw in range(2):
        old, new = weights.owner == draw, after.owner == draw
        assert new.sum() > 50
        found = moments(after.log[new], *(x[new] for x in states))
        for ours, theirs in zip(found, moments(log[old], mean[old], cov[old]), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=5e-3)


def test_a_normal_keeps_its_density_twenty_deviations_out():
    one, axis = (
        Weights(np.zeros(1, int), np.zeros(1)),
        Windows(np.ones((1, 1)), np.ones(1), np.full(1, 0.3), 500),
    )
    weights, mean, cov, _ = split(
        one, np.zeros((1, 1)), np.ones((1, 1, 1)), [axis], np.full(1, 300)
    )
    found = special.logsumexp(weights.log + stats.norm.logpdf(20, mean[:, 0], cov[:, 0, 0] ** 0.5))
    assert found == pytest.approx(stats.norm.logpdf(20), abs=1e-3)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_signal_that_cannot_be_split_keeps_one_window(value):
    pieces = lay_windows(
        [0, 2], [-1.0, -2.0], [3.0, 3.0], [value] * 2, [9.0], [1.0], [0.3], 50, True
    )
    np.testing.assert_array_equal(pieces, [[0, 1, -1, 0, 0], [1, 0, -2, 0, 0]])
