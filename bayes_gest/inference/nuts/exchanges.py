"""Metropolis moves that hand an effect from one covariate to its near-duplicate.

Under a sparse prior each of them can carry the effect alone. Those are separate modes, and chains
that all start near one would agree with each other and be wrong.
"""

from collections.abc import Callable

import numpy as np

from bayes_gest.arrays import Array, Rng

_ROUNDS = 16


def exchange(log_density: Callable[[Array], Array], x: Array, twins: Array, rng: Rng) -> Array:
    """Give every draw (S, size) some swaps, which leave the posterior as it is.

    ``twins`` (size, size) has the sign with which two free numbers may swap, and 0 elsewhere.
    """
    (places,) = np.nonzero(twins.any(axis=1))
    # A number may also stay put, or else exact duplicates would only take turns.
    signs = twins[np.ix_(places, places)] + np.eye(len(places))
    choices = np.count_nonzero(signs, axis=1)
    rows = np.arange(len(x))
    x, heights = x.copy(), log_density(x)

    def pick(weights: Array) -> Array:
        totals = weights.cumsum(axis=1)
        return np.asarray((totals < rng.random((len(x), 1)) * totals[:, -1:]).sum(axis=1))

    for _ in range(_ROUNDS):
        # The large effects are the ones to move. A swap carries each one's weight along with it.
        one = pick(x[:, places] ** 8 + 1e-9)
        other = pick(np.abs(signs[one]))
        new = x.copy()
        sign = signs[one, other]
        new[rows, places[one]] = sign * x[rows, places[other]]
        new[rows, places[other]] = sign * x[rows, places[one]]
        values = log_density(new)
        ratios = values - heights + np.log(choices[one] / choices[other])
        taken = ratios > -rng.exponential(size=len(x))
        x[taken], heights[taken] = new[taken], values[taken]
    return x
