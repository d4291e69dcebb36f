"""Random sizes, gaps and scales for kernels, and a check of an adjoint that builds no graph."""

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st

few = settings(max_examples=25)

RNGS = st.integers(0, 10**6).map(np.random.default_rng)
GAPS = st.sampled_from([0.0, 0.2, 0.6])
SCALES = st.sampled_from([1e-6, 1.0, 1e6])
# Rows are taken in chunks of four, two and one, and seven needs them all.
STATES = st.integers(1, 7)


def covariance(rng, *shape):
    """Return positive definite matrices, (*shape, shape[-1])."""
    root = rng.normal(size=(*shape, shape[-1] + 2))
    return root @ np.swapaxes(root, -1, -2) / shape[-1]


def stable(rng, *shape):
    """Return transitions, (*shape, shape[-1]), with some zeros and a norm of at most 0.9."""
    matrices = rng.normal(size=(*shape, shape[-1])) * (rng.random((shape[-1],) * 2) < 0.7)
    return 0.9 * matrices / np.maximum(np.linalg.matrix_norm(matrices, ord=2, keepdims=True), 1)


def with_gaps(rng, values, share):
    """Return the values with about this share missing."""
    return np.where(rng.random(np.shape(values)) < share, np.nan, values)


def assert_close(found, expected, share=1e-9):
    """Compare arrays to within a share of the largest expected element, whatever its units."""
    size = np.abs(expected).max(initial=0.0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * size)


def check_adjoint(op, arguments, rng, *, symmetric=(), without=(), step=1e-6):
    """Compare a `KernelOp`'s adjoint with central differences of a random sum of its results.

    Each element moves in proportion to its size, so units do not matter and a zero stays zero.
    """

    def run(inputs):
        results = op.kernel(*inputs.values())
        return dict(zip(op.outputs, results if op.kernel.returns_tuple else [results], strict=True))

    inputs = dict(zip(op.kernel.inputs, arguments, strict=True))
    outputs = run(inputs)
    weights = {
        name: rng.normal(size=value.shape) / (np.abs(value).max(initial=0.0) or 1.0)
        for name, value in outputs.items()
        if f"{name}_bar" in op.adjoint.inputs
    }
    known = inputs | outputs | {f"{name}_bar": value for name, value in weights.items()}
    found = op.adjoint(*(known[name] for name in op.adjoint.inputs))
    for name, gradient in zip(
        op.gradients, found if op.adjoint.returns_tuple else [found], strict=True
    ):
        if name in without:
            continue
        value = np.asarray(inputs[name], float)
        noise = rng.normal(size=value.shape)
        noise = noise + np.swapaxes(noise, -1, -2) if name in symmetric else noise
        direction = noise * np.nan_to_num(value)
        above, below = (run(inputs | {name: value + h * direction}) for h in (step, -step))
        change = sum((weight * (above[key] - below[key])).sum() for key, weight in weights.items())
        parts = gradient * direction
        size = max(np.abs(parts).sum(), 1.0)
        assert abs(parts.sum() - change / (2 * step)) < 2e-6 * size, name
