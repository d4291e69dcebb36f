"""`whiten` for one signal and a small state, unrolled over the entries that its matrices have.

The general kernel spends most of its time on the loops over a few states. Here each of its two
passes is traced for one pattern of matrices. The start is left to the general kernel.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Tensor
from bayes_gest.compiler.pick import PICK
from bayes_gest.compiler.recursion import recur
from bayes_gest.kernels.jit.tracing import Objects, TracedLoop, trace
from bayes_gest.ops.states import WHITEN

# Above about this many products a step, compiling takes longer than a short fit saves.
_MOST_PRODUCTS = 2500

type ConstantEntries = tuple[tuple[float | None, ...], ...]
"""A matrix, with None for each entry that is not always the same."""


def _entries(examples: Array) -> ConstantEntries:
    same = (examples == examples[0]).all(axis=0)
    entries = examples[0].astype(object)
    entries[~same] = None
    return tuple(map(tuple, entries))


def _unknown(entries: ConstantEntries) -> tuple[Array, ...]:
    return np.nonzero(np.isnan(np.array(entries, float)))


def _filled(entries: ConstantEntries, values: Objects) -> Objects:
    matrix = np.array(entries, object)
    matrix[_unknown(entries)] = values
    return matrix


class Pattern(NamedTuple):
    """What is known of a state equation whatever the parameters and the time."""

    system: ConstantEntries
    """The transition, with the loading beside it."""
    design: ConstantEntries

    @classmethod
    def of(cls, transitions: Array, loadings: Array, design: Array) -> "Pattern | None":
        """Read it from matrices at random parameters, or return None if unrolling would not pay."""
        m, r = loadings.shape[1:]
        if design.shape[1] > 1 or not r or m * m * (r + 2) > _MOST_PRODUCTS:
            return None
        return cls(_entries(np.concatenate([transitions, loadings], axis=2)), _entries(design))


def _symmetric(m: int) -> Array:
    """Return each entry's place in a list of the upper triangle."""
    places = np.zeros((m, m), np.int64)
    places[np.triu_indices(m)] = range(m * (m + 1) // 2)
    return np.maximum(places, places.T)


@cache
def _passes(pattern: Pattern) -> tuple[TracedLoop, TracedLoop]:
    """Trace the two passes. Row t of their series holds the site at t and the shocks at t + 1."""
    m = len(pattern.system)
    r = len(pattern.system[0]) - len(pattern.system)
    upper = np.triu_indices(m)
    places = _symmetric(m)

    def matrices(constants: Objects, row: Objects) -> tuple[Objects, Objects, Objects]:
        system = _filled(pattern.system, constants)
        return system[:, :m], system[:, m:].T, _filled(pattern.design, row)[0]

    def gather(carried: Objects, constants: Objects, row: Objects, *site: Objects) -> Any:
        transition, columns, design = matrices(constants, row)
        shift, weight = site
        vector = carried[:m]
        matrix = carried[m:][places]
        gains = []
        shares = []
        for column in columns:
            cross = matrix @ column
            share = 1.0 / (1.0 + cross @ column)
            gain = cross * share
            pull = vector @ column
            vector = vector - gain * pull
            matrix = (matrix - np.outer(gain, cross))[upper][places]
            gains += [*gain, share * pull]
            shares.append(share)
        matrix = transition.T @ (matrix @ transition) + np.outer(weight * design, design)
        return [*(vector @ transition + shift * design), *matrix[upper]], gains, shares

    def scatter(carried: Objects, constants: Objects, row: Objects, *rows: Objects) -> Any:
        transition, columns, design = matrices(constants, row)
        gains, shares, z = rows
        state = transition @ carried
        shocks = np.zeros(r, object)
        for j, (*gain, centre) in reversed(list(enumerate(gains.reshape(r, m + 1)))):
            shocks[j] = centre + z[j] * shares[j].sqrt() - gain @ state
            state = state + columns[j] * shocks[j]
        return state, [design @ carried], shocks

    common = len(_unknown(pattern.system)[0]), len(_unknown(pattern.design)[0])
    return (
        trace(gather, [m + len(upper[0]), *common, 1, 1], backwards=True),
        trace(scatter, [m, *common, r * (m + 1), r, r]),
    )


def whiten_unrolled(
    pattern: Pattern,
    z: Tensor,
    site: tuple[Tensor, Tensor],
    design: Array,
    dynamics: tuple[Tensor, Tensor, Tensor],
    first: int,
    hold: Hold,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the graphs of the signal (n, 1), the sum of the two terms of `whiten`, and its shocks.

    ``site`` is the shift and the weight, each (n, 1), and ``design`` is (n, 1, m). ``dynamics`` is
    the transition, the loading and a proper start of ``first`` columns.
    """
    gather, scatter = _passes(pattern)
    transition, loading, start = dynamics
    m = len(pattern.system)
    r = scatter.widths[-1]
    entries = _unknown(pattern.system)
    places = first + np.arange(len(design) * r).reshape(-1, r)
    is_shock = entries[1] >= m
    constants = PICK(loading, np.where(is_shock, entries[0] * r + entries[1] - m, -1)[None])
    if not is_shock.all():
        constants += PICK(transition, np.where(is_shock, -1, entries[0] * m + entries[1])[None])
    rows = hold("", design[:, 0, _unknown(pattern.design)[1]])
    carried, gains, shares = recur(gather, np.zeros((1, gather.widths[0])), constants, rows, *site)
    state, terms, first_shocks, *_ = WHITEN(
        z[:first],
        PICK(carried, np.arange(m)[None]),
        PICK(carried, m + _symmetric(m))[None],
        np.eye(m)[None],
        np.zeros((1, m, m)),
        np.zeros((m, 0)),
        start,
        np.ones(first),
        (),
    )
    # The shocks past the end have no information, so with z = 0 they are 0 and add nothing.
    later = PICK(z[None], hold("", places))
    _, signal, shocks = recur(scatter, state, constants, rows, gains, shares, later)
    log_prior = terms.sum() + 0.5 * (pt.log(shares) - shocks**2).sum()
    return signal, log_prior, pt.concatenate([first_shocks, shocks[:-1].ravel()])
