"""The reversible-jump kernels, against SciPy's densities and plain sums."""

import numba
import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayes_gest as bg
from bayes_gest.kernels.regimes.proposals import Atlas, locate, log_proposal
from bayes_gest.steps.reversible_jump_chain import JumpChain
from tests.support.kernels import GAPS, RNGS, SCALES, assert_close, covariance, few, with_gaps


@numba.njit
def proposal_density(atlas, own, root, mean, free):
    return log_proposal(atlas, own, root, mean, free)


@few
@given(RNGS, st.integers(2, 30), st.integers(1, 3), st.integers(0, 2), SCALES)
def test_a_proposal_is_one_damped_step_of_scoring_from_the_best_entry(rng, n, own, shared, scale):
    size, entries = own + shared, 4
    heights, scores = rng.normal(size=(n + 2, entries)), rng.normal(size=(entries, n + 2, size))
    atlas = Atlas(
        scale * rng.normal(size=(entries, size)),
        rng.normal(size=(entries, 1 + size)) / np.r_[1.0, [scale] * size],
        heights.cumsum(axis=0),
        scores.cumsum(axis=1) / scale,
        covariance(rng, entries, size) / scale**2,
        scale * rng.normal(size=size),
        scale * rng.uniform(0.5, 2.0, size),
        1,
    )
    start, stop = np.sort(rng.choice(n + 1, 2, replace=False))
    free, root, mean = scale * rng.normal(size=size), np.zeros((size, size)), np.zeros(size)
    locate(atlas, start, stop, own, free, root, mean)

    best = np.argmax(heights[start + 1 : stop + 1].sum(axis=0) + atlas.priors[:, 0])
    information, point, width = (
        (stop - start) * atlas.information[best],
        atlas.points[best],
        atlas.width[:own],
    )
    precision = information[:own, :own] + np.diag(width**-2)
    slope = scores[best, start + 1 : stop + 1].sum(axis=0) / scale + atlas.priors[best, 1:]
    step = np.linalg.solve(precision, slope[:own] - information[:own, own:] @ (free - point)[own:])
    excess = np.sqrt(2 * step @ precision @ step / (stop - start))
    share = min(np.log1p(excess) / excess, np.abs(width / step).min())
    assert_close(mean[:own], point[:own] + share * step)
    near = stats.multivariate_t(mean[:own], np.linalg.inv(precision), df=6)
    wide = stats.multivariate_t(atlas.centre[:own], np.diag(width**2), df=3)
    expected = np.log(0.9 * near.pdf(free[:own]) + 0.1 * wide.pdf(free[:own]))
    assert_close(proposal_density(atlas, own, root, mean, free), expected)


@few
@given(RNGS, st.integers(20, 80), st.integers(2, 5), GAPS, st.sampled_from([3.0, 3e3, 3e6]))
def test_sweeps_keep_valid_regimes_and_their_plain_densities(rng, n, shortest, gaps, scale):
    counts = with_gaps(rng, rng.poisson(scale * rng.choice([1, 3], 4).repeat(20)[:n]), gaps)
    counts[:3] = rng.poisson(scale, 3) + 1
    options = {"family": "poisson", "min_length": shortest, "max_regimes": 4}
    model = bg.RegimeSSM("y ~ 1", pd.DataFrame({"y": counts}), **options)
    chain = JumpChain(model.engine.posterior().jumps, 1, 5, rng)
    record = chain.run(10)
    assert record.accepted.sum() > 0
    for count, edges in zip(record.n_regimes, record.edges, strict=True):
        lengths = np.diff(np.r_[edges[:count], n])
        assert edges[0] == 0
        assert count <= 4
        assert lengths.min() >= shortest
    rates = np.exp(record.free[-1, :count, 0]).repeat(lengths)
    expected = np.nan_to_num(stats.poisson.logpmf(counts, rates))
    np.testing.assert_allclose(chain.state.density, expected, rtol=1e-9, atol=1e-12 * scale)
