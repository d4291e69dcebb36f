"""The unrolled whitening against the general kernel, and traced recursions against plain loops."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_gest as bg
from bayes_gest.arrays import interpret, keep
from bayes_gest.compiler.recursion import recur
from bayes_gest.kernels.jit.tracing import trace
from bayes_gest.kernels.whitening.whiten import whiten
from bayes_gest.ops.whitening import Pattern, whiten_unrolled
from tests.support.gradients import check_gradient
from tests.support.kernels import GAPS, RNGS, SCALES, assert_close, stable


def step(carried, constants, row):
    """Use every operation, a number, a constant that is not used, and a result twice."""
    (a, b), c = carried, constants[0]
    new = np.sqrt(1.0 + (a * c - row[0]) * (a * c - row[0]))
    return [new, 2.0 - 3.0 / new + b * row[1]], [new, new * b, 7.0]


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("n", [1, 4, 5])
def test_a_recursion_is_its_plain_loop_and_has_its_gradient(backwards, n):
    rng = np.random.default_rng(n)
    inputs = {"first": (1, 2), "constants": (1, 2), "rows": (n, 2)}
    inputs = {name: rng.normal(size=shape) for name, shape in inputs.items()}
    recursion, weights = trace(step, [2, 2, 2], backwards=backwards), rng.normal(size=(n, 3))
    carried, made = inputs["first"][0], np.empty((n, 3))
    for t in range(n)[:: -1 if backwards else 1]:
        carried, made[t] = step(carried, inputs["constants"][0], inputs["rows"][t])
    last, series = interpret([], recur(recursion, *inputs.values()))()
    assert_close(last, [carried], 1e-14)
    assert_close(series, made, 1e-14)

    def cost(**variables):
        last, series = recur(recursion, *variables.values())
        return last.prod() + (weights * series).sum()

    check_gradient(cost, inputs)


def test_a_recursion_refuses_arrays_of_the_wrong_shape():
    outputs = recur(trace(step, [2, 2, 2]), np.ones((1, 2)), np.ones((1, 2)), np.ones((4, 1)))
    with pytest.raises(ValueError, match="wrong shape"):
        interpret([], outputs)()


@settings(max_examples=4)  # each compiles four loops
@given(RNGS, st.integers(1, 12), st.integers(2, 5), st.integers(1, 3), GAPS, SCALES)
def test_unrolled_whitening_equals_the_general_kernel(rng, n, m, r, gaps, scale):
    system = np.c_[stable(rng, m), rng.normal(size=(m, r)) * (rng.random((m, r)) < 0.7)]
    moving = rng.random(system.shape) < 0.5
    systems = np.array([system, system + moving])
    design = rng.integers(2, size=m) + (rng.random(m) < 0.4) * rng.normal(size=(n, 1, m))
    design = design * scale
    pattern = Pattern.of(systems[..., :m], systems[..., m:], design)
    start, z = rng.normal(size=(m, m - 1)), rng.normal(size=m - 1 + (n - 1) * r)
    shift = rng.normal(size=(n, 1)) / scale
    weight = rng.exponential(size=(n, 1)) * (rng.random((n, 1)) >= gaps) / scale**2

    def graph(z, shift, weight, system, start):
        dynamics = system[:, :m], system[:, m:], start
        site = shift / scale, weight / scale**2
        return whiten_unrolled(pattern, z, site, design, dynamics, m - 1, keep)

    inputs = {"z": z, "shift": shift * scale, "weight": weight * scale**2}
    inputs |= {"system": system, "start": start}
    found = interpret([], list(graph(*map(pt.as_tensor, inputs.values()))))()
    dynamics = system[None, :, :m], system[:, m:], start
    signal, terms, shocks, *_ = whiten(
        z, shift, weight[..., None], design, *dynamics, np.ones(m - 1), []
    )
    assert_close(found[0], signal)
    assert_close(found[2], shocks)
    assert_close(found[1], terms.sum())

    def cost(**variables):
        signal, terms, _ = graph(**variables)
        return (signal * shift).sum() + 0.7 * terms

    check_gradient(cost, inputs)


@pytest.mark.parametrize(
    "terms", ["trend(damped=True) + varying(x)", "cycle() + seasonal(4)", "arima(1, 1, 1) + ar(2)"]
)
def test_a_terms_pattern_holds_at_other_parameters(terms):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(4, 30), "x": rng.normal(size=30)})
    engine = bg.GEST(f"y ~ {terms}", data, family="PO").engine
    states, parameters = engine.parts["mu"], engine.parameters
    known = np.array(Pattern.of(*states.examples(), states.design).system, float)
    values = parameters.constrain(3 * rng.normal(size=parameters.size))[0]
    system = np.concatenate(states.dynamics(values)[:2], axis=1)
    assert 0 < np.isnan(known).mean() < 0.5
    np.testing.assert_array_equal(system[~np.isnan(known)], known[~np.isnan(known)])
