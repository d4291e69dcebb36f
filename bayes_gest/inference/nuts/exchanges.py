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

    ``twins`` (size, size) has the sign with which two coordinates may swap, and 0 elsewhere.
    """
    (indices,) = np.nonzero(twins.any(axis=1))
    # A coordinate may also stay put, or else exact duplicates would only take turns.
    signs = twins[np.ix_(indices, indices)] + np.eye(len(indices))
    choices = np.count_nonzero(signs, axis=1)
    rows = np.arange(len(x))
    logp = log_density(x)
    x = x.copy()

    def pick(weights: Array) -> Array:
        totals = weights.cumsum(axis=1)
        return np.asarray((totals < rng.random((len(x), 1)) * totals[:, -1:]).sum(axis=1))

    for _ in range(_ROUNDS):
        # The large effects are the ones to move. A swap carries each one's weight along with it.
        one = pick(x[:, indices] ** 8 + 1e-9)
        other = pick(np.abs(signs[one]))
        new = x.copy()
        sign = signs[one, other]
        new[rows, indices[one]] = sign * x[rows, indices[other]]
        new[rows, indices[other]] = sign * x[rows, indices[one]]
        new_logp = log_density(new)
        log_ratios = new_logp - logp + np.log(choices[one] / choices[other])
        accepted = log_ratios > -rng.exponential(size=len(x))
        x[accepted] = new[accepted]
        logp[accepted] = new_logp[accepted]
    return x
