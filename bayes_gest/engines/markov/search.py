"""The search for the highest of the many modes that regimes give a likelihood or a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.markov.chain import TRANSITION
from bayes_gest.engines.markov.labels import MarkovParameters, is_rising
from bayes_gest.errors import NumericalError
from bayes_gest.inference.multistart import explore
from bayes_gest.inference.optimise import Mode, Objective, best_start, climb, longest_steps

_BUDGET = 6e6
"""The microseconds that the climbs may take, by `Objective.cost`."""

_APART = 4.0
"""Regimes this many standard errors apart in a parameter never swap when they are ordered by it."""


class Collapse(NamedTuple):
    """A regime whose scale has shrunk onto some times, and the words that say so."""

    times: int
    words: str


class Found(NamedTuple):
    """The highest mode at which no regime has collapsed, and a warning of any that is higher."""

    mode: Mode
    problem: str | None


def _starts(objective: Objective, parameters: MarkovParameters, times: int) -> Array:
    """Set the regimes apart at random, from where they are all the same and fit best."""
    steps = parameters.steps()
    scale = parameters.scale()
    count = parameters.count
    longest = longest_steps(parameters)
    rng = np.random.default_rng(0)
    places = [np.r_[parameters.slices[k]] for k in parameters.switching if k in parameters.slices]
    columns = [own for at in places for own in at.reshape(count, -1).T]
    together = np.column_stack(
        [steps[:, own].sum(axis=1) for own in columns]
        + [
            steps[:, place]
            for item in parameters.free
            if not {"regime", "move"} & set(item.dims)
            for place in np.r_[parameters.slices[item.name]]
        ]
        + [np.zeros((parameters.size, 0))]
    )
    x = best_start(objective, parameters)
    x = climb(objective, x, together, tolerance=1e-2, longest=longest, rounds=3).x
    # A standard deviation that one regime has no use for may be needed by one of several.
    x = np.where(parameters.by_number("closed"), np.maximum(x, parameters.start() - 2), x)
    curvatures = np.diag(objective.curvature(x, together))[: len(columns)]
    # What one observation says, which is about how far regimes must be apart to be seen.
    reach = np.minimum(0.3 * np.sqrt(times / np.maximum(curvatures, 1e-12)), 4.0)
    affordable = _BUDGET / (40 * objective.cost * (parameters.size + 1))
    starts = np.tile(
        x, (int(np.clip(affordable, 6, 10 * count * (count - 1) ** 2 + 8 * len(columns))), 1)
    )
    for index, start in enumerate(starts):
        used = (rng.random(len(columns)) < 0.6) | (np.arange(len(columns)) == index % len(columns))
        for own, size in zip(columns, reach * used * (0.5, 1.0, 1.5)[index % 3], strict=True):
            size = min(size, 1.0) if parameters.by_number("is_bounded")[own[0]] else size
            start[own] += scale[own] * size * rng.standard_normal(count)
        if TRANSITION in parameters.slices:
            chain = np.r_[parameters.slices[TRANSITION]]
            start[chain[:: count - 1]] = rng.uniform(0.0, 4.0, count)
            if index % 5 >= 3:  # regimes that hardly last, as in a cycle
                start[chain] = rng.uniform(-3.0, 3.0, len(chain))
                start[chain[:: count - 1]] = rng.uniform(-4.0, 0.0, count)
    return starts


def search(
    objective: Objective,
    parameters: MarkovParameters,
    collapse: Callable[[Values], Collapse | None],
    times: int,
    *,
    is_confined: bool,
) -> Found:
    """Climb from many starts. If the regimes' order ``is_confined``, prefer an end in order."""
    x = parameters.start()
    longest = longest_steps(parameters)
    steps = parameters.steps()
    if any(name in parameters.slices for name in parameters.switching):
        starts = _starts(objective, parameters, times)
    else:
        starts = None
    ends, _ = explore(objective, parameters, x, folded=False, tolerance=1e-3, starts=starts)
    if is_confined and len(ends):
        ends = ends[np.argsort(~is_rising(parameters.key(parameters.draws_at(ends))), stable=True)]
    worst = Collapse(0, "")
    for end in ends if len(ends) else [x]:
        if (found := collapse(parameters.constrain(end)[0])) is None:
            mode = climb(objective, end, steps, tolerance=1e-3, longest=longest, rounds=3)
            if (found := collapse(parameters.constrain(mode.x)[0])) is None:
                # Any mixture can shrink onto an observation or two, which is no news.
                problem = f"{worst.words} This result is the highest mode at which none does."
                return Found(mode, problem if worst.times >= 5 else None)
        worst = max(worst, found)
    raise NumericalError(worst.words)


def order_for_sampling(parameters: MarkovParameters, mode: Mode) -> MarkovParameters:
    """Order the regimes by the first parameter that switches, or by one that parts them better."""

    def apart(name: str) -> float:
        places = np.r_[parameters.slices[name]]
        places = places[np.argsort(mode.x[places])]
        errors = np.linalg.norm(np.diff(mode.basis[places], axis=0), axis=1)
        return float((np.diff(mode.x[places]) / errors).min())

    names = parameters.switching[: 1 if parameters.is_confined else None]
    gaps = {name: apart(name) for name in names if parameters.can_order(name)}
    if not gaps or not (parameters.is_confined or parameters.are_alike(with_priors=True)):
        origin = parameters.constrain_each(mode.x)[0]
        return MarkovParameters(parameters.values(), parameters.switching, origin)
    first = next(iter(gaps))
    best = max(gaps, key=gaps.__getitem__)
    name = best if gaps[first] < min(_APART, gaps[best] / 1.5) else first
    unit = np.linalg.norm(mode.basis[parameters.slices[name]], axis=1).max()
    return parameters.ordered(name, mode.x, float(unit))
