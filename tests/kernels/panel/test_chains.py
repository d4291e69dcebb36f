"""Chains of states against one dense normal, and their adjoints against differences."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.kernels.panel.chain import gather, propagate
from bayes_gest.kernels.panel.filter import FIXED, FREE, FREE_TRANSITION, LASTING
from bayes_gest.ops.panel import CHAIN_FILTER, CHAIN_WHITEN
from tests.support.gradients import check_gradient

N = 23
CASES = pytest.mark.parametrize(("m", "flat"), [(1, 0), (1, 1), (3, 0), (3, 1), (3, 2)])


def chains(m, flat):
    """Two chains, with steps of two kinds that have none, one or several rows."""
    rng, kinds = np.random.default_rng(m), np.array([0, 1, 2, 1, 1, 0, 2, 2, 1])
    transition = rng.normal(0, 0.5, (3, m, m)) * np.array([0, 1, 1])[:, None, None]
    widths, ends = np.where(kinds, min(m, 2), m), [3, 3, 8, 9, 12, 13, 13, 20, N]
    layout = np.column_stack([kinds, widths, flat * (kinds == 0), ends])
    matrices = {"design": rng.normal(size=(N, m)), "transition": transition}
    matrices["loading"] = rng.normal(size=(3, m, m))
    is_flat = np.concatenate([np.arange(width) < own for _, width, own, _ in layout])
    return matrices, (layout, rng.permutation(N)), is_flat, rng


def dense_map(design, transition, loading, layout, rows):
    state, result = (
        np.zeros((design.shape[1], layout[:, 1].sum())),
        np.zeros((N, layout[:, 1].sum())),
    )
    shock = first = 0
    for kind, width, _, end in layout:
        state = transition[kind] @ state
        state[:, shock : shock + width] += loading[kind, :, :width]
        result[rows[first:end]] = design[rows[first:end]] @ state
        shock, first = shock + width, end
    return result


@CASES
def test_the_filter_and_the_maps_are_those_of_the_dense_normal(m, flat):
    matrices, layout, is_flat, rng = chains(m, flat)
    chain, noise, y = (*matrices.values(), *layout), rng.uniform(0.2, 1, N), rng.normal(size=N)
    whole, seen = dense_map(*chain), np.arange(N) != 4
    assert_allclose(propagate(np.eye(len(is_flat)), False, *chain)[0], whole, atol=1e-13)
    assert_allclose(gather(np.eye(N), *chain), whole.T, atol=1e-13)
    proper, x = whole[seen][:, ~is_flat], whole[seen][:, is_flat]
    cov = proper @ proper.T + np.diag(noise[seen])
    inverse = np.linalg.inv(cov)
    gram = x.T @ inverse @ x
    effects = np.linalg.solve(gram, x.T @ inverse)
    wanted = stats.multivariate_normal(x @ effects @ y[seen], cov).logpdf(y[seen])
    wanted -= 0.5 * np.linalg.slogdet(gram / (2 * np.pi))[1]
    density, *_, fold_steps = CHAIN_FILTER.run(np.where(seen, y, np.nan), noise, FIXED, *chain)
    assert density.sum() == pytest.approx(wanted, abs=1e-10)
    assert (fold_steps < len(layout[0])).all()
    lasting, *_ = CHAIN_FILTER.run(np.where(seen, y, np.nan), noise, LASTING, *chain)
    assert_allclose(lasting, density, atol=1e-10)
    precision = Solver([LayerChain(*chain)], np.where(seen, noise, np.nan)).precision_times(
        np.eye(N)
    )
    assert_allclose(precision[seen][:, seen], inverse - inverse @ x @ effects, atol=1e-10)


@CASES
def test_whitening_draws_the_dense_posterior(m, flat):
    matrices, layout, is_flat, rng = chains(m, flat)
    chain, shift, weight = (*matrices.values(), *layout), rng.normal(size=N), rng.uniform(0.2, 2, N)
    whole, size = dense_map(*chain), len(is_flat)
    cov = np.linalg.inv(np.diag(~is_flat) + whole.T @ (weight[:, None] * whole))
    signal, total, mean, *_ = CHAIN_WHITEN.run(np.zeros(size), shift, weight, *chain)
    root = np.array([CHAIN_WHITEN.run(z, shift, weight, *chain)[2] - mean for z in np.eye(size)])
    assert_allclose(mean, cov @ whole.T @ shift, atol=1e-10)
    assert_allclose(root.T @ root, cov, atol=1e-10)
    assert_allclose(signal, whole @ mean, atol=1e-10)
    assert total == pytest.approx(0.5 * (np.linalg.slogdet(cov)[1] - ~is_flat @ mean**2))


@CASES
def test_adjoints(m, flat):
    matrices, layout, is_flat, rng = chains(m, flat)
    weights, y, positive = rng.normal(size=N), rng.normal(size=N), rng.uniform(0.2, 2, N)
    moves = np.array([0.0, 1, 1])[:, None, None]

    def whitened(z, shift, weight, design, transition, loading):
        signal, total, *_ = CHAIN_WHITEN(
            z, shift, weight, design, moves * transition, loading, *layout
        )
        return (weights * signal).sum() + 0.7 * total

    def filtered(y, noise, design, transition, loading, purpose=FREE):
        # No parameter sets the loading of a flat shock.
        loading = np.eye(m) * (1 - moves) + moves * loading if flat else loading
        y = y + np.where(np.arange(N) == 4, np.nan, 0.0)
        chain = design, moves * transition, loading, *layout
        return (weights * CHAIN_FILTER(y, noise, purpose, *chain)[0]).sum()

    sites = {"z": rng.normal(size=len(is_flat)), "shift": y, "weight": positive}
    check_gradient(whitened, sites | matrices)
    check_gradient(filtered, {"y": y, "noise": positive} | matrices)
    given = {"y": y, "noise": positive, "loading": matrices["loading"]}
    design = matrices["design"] * (rng.random((N, m)) < 0.8)
    free_transition = partial(filtered, design=design, purpose=FREE_TRANSITION)
    check_gradient(free_transition, given | {"transition": matrices["transition"]})
