"""Finite-difference checks of adjoints."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_gest.arrays import INTERPRETED


def check_gradient(function, inputs, *, symmetric=(), mode=INTERPRETED, step=1e-6, rtol=2e-6):
    """Compare the gradient of ``function(**inputs)``, a scalar, with central differences.

    Each input is moved along two random directions; a symmetric one stays symmetric.
    """
    rng = np.random.default_rng(0)
    inputs = {name: np.asarray(value, float) for name, value in inputs.items()}
    variables = {name: pt.tensor(name, shape=value.shape) for name, value in inputs.items()}
    cost = function(**variables)
    arguments = list(variables.values())
    compiled = pytensor.function(arguments, [cost, *pt.grad(cost, arguments)], mode=mode)
    for (name, value), gradient in zip(inputs.items(), compiled(**inputs)[1:], strict=True):
        for _ in range(2):
            direction = rng.normal(size=value.shape)
            if name in symmetric:
                direction = direction + np.swapaxes(direction, -1, -2)
            above, below = (
                compiled(**inputs | {name: value + sign * step * direction})[0] for sign in (1, -1)
            )
            size = np.abs(gradient * direction).sum()
            np.testing.assert_allclose(
                (gradient * direction).sum(),
                (above - below) / (2 * step),
                rtol=0,
                atol=rtol * max(size, 1.0),
                err_msg=name,
            )
