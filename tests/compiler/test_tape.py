"""A tape gives what its graph gives through NumPy, and leaves to Numba what it cannot hold."""

import numpy as np
import pytensor.tensor as pt
import pytest

from bayes_gest.arrays import interpret, keep
from bayes_gest.compiler import recording
from bayes_gest.compiler.interpreter import run_tape
from bayes_gest.inference.target import Target
from bayes_gest.ops.states import CHOLESKY

RNG = np.random.default_rng(0)
X, DATA, ROWS = RNG.uniform(0.2, 0.9, 6), RNG.normal(size=(11, 6)), np.array([4, 0, 4, 2])
GRAPHS = {
    "arithmetic": lambda x, d: ((d - x) ** 2 / (1 + x) - x**-0.5 * d + x ** x[::-1]).sum(),
    "functions": lambda x, d: (
        pt.gammaln(x + d**2) + pt.softplus(d * x) + pt.tanh(x) * pt.log1p(x) + pt.expm1(d * x)
    ).sum(),
    "choices": lambda x, d: (pt.where(d * x > 0.1, abs(d - x), pt.maximum(d, x)) ** 3).sum(),
    "products": lambda x, d: pt.sigmoid(d @ x).sum() + (d * x).max(axis=1).sum(),
    "repeated indices": lambda x, d: (pt.zeros(5)[ROWS].inc(x[ROWS] * d[0, :4]) ** 2).sum(),
    "joins": lambda x, d: (pt.concatenate([x[3:], x[:3]]).reshape((2, 3)).T * d[:3, :2]).sum() ** 2,
    "a kernel": lambda x, d: (CHOLESKY(pt.outer(x, x) + d.T @ d) * d[:6]).sum(),
}


def through_numpy(graph, data):
    x = pt.tensor(shape=(6,))
    cost = graph(x, keep("", data))
    return interpret([x], [cost, pt.grad(cost, x)])(X)


def target_of(graph):
    return Target(lambda x, hold: graph(x, hold("data", DATA)), 6)


def assert_same(found, wanted):
    for own, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-11)


@pytest.mark.parametrize("name", GRAPHS)
def test_a_tape_equals_its_graph_before_and_after_the_data_change(name):
    target = target_of(GRAPHS[name])
    assert target.compiled.function is run_tape.compiled
    assert_same(target(X), through_numpy(GRAPHS[name], DATA))
    for data in DATA[::-1] * 2, DATA[:8]:
        target.update({"data": data})
        assert_same(target(X), through_numpy(GRAPHS[name], data))


@pytest.mark.parametrize("shape", [(300, 6), (6, 300)])
def test_a_large_matrix_takes_no_slots(shape):
    def graph(x, d):
        d = d if shape[1] == 6 else d.T
        return pt.sigmoid(d @ x).sum() + ((pt.stack([x, x**2]) @ d.T) ** 2).sum()

    first, second = np.random.default_rng(0).normal(size=(2, *shape))
    target = Target(lambda x, hold: graph(x, hold("data", first)), 6)
    assert len(target.arguments[0]) < first.size
    assert_same(target(X), through_numpy(graph, first))
    target.update({"data": second})
    assert_same(target(X), through_numpy(graph, second))


def test_an_operation_that_the_tape_lacks_is_compiled():
    def graph(x, d):
        return (pt.cumprod(x) * d).sum()

    target = target_of(graph)
    assert target.compiled.function is not run_tape.compiled
    assert_same(target(X), through_numpy(graph, DATA))


def test_a_long_series_is_compiled(monkeypatch):
    monkeypatch.setattr(recording, "MOST_NUMBERS", 100)
    target = target_of(GRAPHS["arithmetic"])
    assert target.compiled.function is not run_tape.compiled
    assert_same(target(X), through_numpy(GRAPHS["arithmetic"], DATA))
