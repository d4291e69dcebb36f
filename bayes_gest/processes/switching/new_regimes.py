"""Regimes that start after the data end."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS, RegimeParameters


def draw_new_regimes(parameters: RegimeParameters, draws: Draws, rng: Rng) -> dict[str, Array]:
    """Draw one regime's parameters from their prior, given each draw's shared ones."""
    single = parameters.single
    count = count_draws(draws)
    shared = {name: draws[name] for name in single if name not in parameters.switching}
    # Only a shared parameter can have an improper prior, and what is drawn for it is dropped.
    improper = [p.name for p in single.free if "Flat" in getattr(p.prior, "distribution", "")]
    proper = single.with_priors({name: shared[name][0] for name in improper})
    values = proper.draw(count, rng) | shared
    for conditional in single.conditionals:
        if conditional.items[0].switches:
            values |= conditional.draw(values, count, rng)
    return values


def change_probability(parameters: RegimeParameters, draws: Draws) -> Array:
    """Return each draw's probability (S,) of a change at a later time, if one may come then.

    The prior expects ``rate`` changes in the n times, and a draw has seen k - 1. Their mean, per
    time, is the posterior rate of a Poisson process whose gamma prior counts for n times.
    """
    expected = (parameters.changes.rate + draws[COUNT] - 1) / 2
    # No change can come in the min_length - 1 times that follow one.
    open_times = parameters.n - expected * (parameters.changes.min_length - 1)
    return np.asarray(expected / np.maximum(open_times, expected))


def draw_change_times(
    parameters: RegimeParameters, draws: Draws, steps: int, rng: Rng, *, at_least_one: bool = False
) -> Array:
    """Mark the future times (S, steps) at which each draw starts a new regime."""
    probability = change_probability(parameters, draws)
    min_length = parameters.changes.min_length
    starts = np.zeros((len(probability), steps), bool)
    earliest = draws[POINTS].max(axis=1) + min_length - parameters.n
    for step in range(steps):
        step_probability = probability
        if at_least_one:
            given_one = probability / (1 - (1 - probability) ** (steps - step))
            step_probability = np.where(starts.any(axis=1), probability, given_one)
        starts[:, step] = (rng.random(len(step_probability)) < step_probability) & (
            step >= earliest
        )
        earliest[starts[:, step]] = step + min_length
    return starts


def with_new_regimes(parameters: RegimeParameters, draws: Draws, starts: Array, rng: Rng) -> Draws:
    """Add a regime from the prior at each of the future times that ``starts`` (S, steps) marks."""
    counts = draws[COUNT].astype(np.int64)
    totals = counts + starts.sum(axis=1)
    slots = max(parameters.changes.most, int(totals.max()))
    draw_index, steps = np.nonzero(starts)
    regimes = counts[draw_index] + starts.cumsum(axis=1)[draw_index, steps] - 1
    points = np.pad(draws[POINTS], ((0, 0), (0, slots - parameters.changes.most)))
    points[draw_index, regimes - 1] = parameters.n + steps
    extended = {**draws, COUNT: totals, POINTS: points}
    used = np.minimum(np.arange(slots), counts[:, None] - 1)
    for name in parameters.switching:
        extended[name] = draws[name][np.arange(len(counts))[:, None], used]
    if len(draw_index):
        values = draw_new_regimes(parameters, take(draws, draw_index), rng)
        for name in parameters.switching:
            extended[name][draw_index, regimes] = values[name]
    return extended


def revisit_regimes(index: Array, times: int, rng: Rng) -> Array:
    """Let each draw change at the rate that it has seen, to another of its own regimes.

    A model with a known number has no prior for further ones. ``index`` (S, steps) is each draw's
    regime in a future with no change, and ``times`` is the length of the data before it.
    """
    index = index.copy()
    regime = index[:, 0]
    n_regimes = regime + 1
    rate = (n_regimes - 1) / max(times - 1, 1)
    for step in range(index.shape[1]):
        change_uniforms, target_uniforms = rng.random((2, len(n_regimes)))
        jump = (change_uniforms < rate) * (1 + (target_uniforms * (n_regimes - 1)).astype(np.int64))
        regime = (regime + jump) % n_regimes
        index[:, step] = regime
    return index
