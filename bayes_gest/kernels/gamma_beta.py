"""The backward sum by which a gamma-beta level is smoothed and drawn."""

import numpy as np

from bayes_gest.kernels.jit.compile import Vector, kernel


@kernel
def sum_backwards(log_weights: Vector, log_parts: Vector) -> Vector:
    """Return the logs of x[t] = weights[t + 1] x[t + 1] + parts[t], with 0 past the end."""
    result = log_parts.copy()
    for t in range(len(result) - 2, -1, -1):
        result[t] = np.logaddexp(log_weights[t + 1] + result[t + 1], result[t])
    return result
