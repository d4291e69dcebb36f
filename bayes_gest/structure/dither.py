"""Log densities that differ between draws in their last bits, as ArviZ needs them to.

Pareto smoothing fits a tail to the most extreme draws of a density. ArviZ raises an error if those
are all equal, which they are wherever no parameter affects the density: at a diffuse step, at a
covariate of 0, or under a uniform prior. Logistic noise of a few roundings gives a tail whose
Pareto k is about 0, and weights that are equal to 13 digits. Both are the right answers.
"""

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Tensor, namespace

_SCALE = 4 * np.finfo(float).eps
"""Enough that the quartiles of a tail, which lie 0.29 scales apart or more, round differently."""
_ROUNDING = 1e-12
"""A log density that varies by less, relative to its size, varies only by rounding error."""
_LARGEST_SIZE = 1e12
"""Keeps the noise finite where the density is 0."""
_LEVELS = 2**20


def _add_noise(log_density: Tensor, uniform: Tensor) -> Tensor:
    xp = namespace(log_density, uniform)
    size = xp.floor(xp.minimum(abs(log_density), _LARGEST_SIZE)) + 1
    return log_density + _SCALE * size * xp.log(uniform / (1 - uniform))


@np.errstate(invalid="ignore")  # A density of 0 in every draw has no range.
def dither(log_density: Array) -> Array:
    """Return a copy of log densities (draws, ...), with noise in those whose lowest draws tie."""
    count = len(log_density)
    columns = np.array(log_density, float).reshape(count, -1)
    lowest = columns.min(axis=0)
    is_constant = columns.max(axis=0) - lowest < _ROUNDING * (1 + np.abs(lowest))
    columns[:, is_constant] = lowest[is_constant]
    shortest_tail = min(count // 5, np.sqrt(count))
    is_tied = (columns == lowest).sum(axis=0) >= max(shortest_tail, 5)
    uniform = (np.random.default_rng(0).permutation(count) + 0.5) / count
    columns[:, is_tied] = _add_noise(columns[:, is_tied], uniform[:, None])
    return columns.reshape(log_density.shape)


def dither_graph(log_density: Tensor) -> Tensor:
    """Do the same for the graph of one draw's log densities (n,). The noise has no gradient.

    A graph cannot see the other draws, so its noise comes from the late digits of its total.
    """
    total = log_density.sum()
    digits = pt.floor(pt.switch(abs(total) < _LARGEST_SIZE, total, 0.0) * 2.0**30)
    return _add_noise(log_density, (digits % _LEVELS + 0.5) / _LEVELS)
