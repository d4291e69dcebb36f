"""The search for the highest of the many modes that regimes give a likelihood or a posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.errors import NumericalError
from bayes_gest.inference.multistart import explore
from bayes_gest.inference.optimise import (
    Mode,
    Objective,
    best_start,
    longest_steps,
    maximise_locally,
)
from bayes_gest.processes.switching.labels import MarkovParameters, is_rising
from bayes_gest.processes.switching.markov_chain import TRANSITION

_BUDGET = 6e6
"""The microseconds that the optimiser's runs may take, by `Objective.cost`."""

_WELL_SEPARATED = 4.0
"""Regimes this many standard errors apart in a parameter never swap when they are ordered by it."""


class Collapse(NamedTuple):
    """A regime whose scale has shrunk onto some times, and a message that says so."""

    times: int
    message: str


class BestMode(NamedTuple):
    """The highest mode at which no regime has collapsed, and a warning of any that is higher."""

    mode: Mode
    problem: str | None


def _starts(objective: Objective, parameters: MarkovParameters, times: int) -> Array:
    """Fit the model with equal regimes, and return starts that separate them at random."""
    steps = parameters.steps()
    scale = parameters.scale()
    count = parameters.count
    longest = longest_steps(parameters)
    rng = np.random.default_rng(0)
    places = [np.r_[parameters.slices[k]] for k in parameters.switching if k in parameters.slices]
    # Each of these indexes one element of a switching parameter, in every regime.
    elements = [element for at in places for element in at.reshape(count, -1).T]
    # The directions along which the regimes stay equal.
    tied_directions = np.column_stack(
        [steps[:, element].sum(axis=1) for element in elements]
        + [
            steps[:, place]
            for item in parameters.free
            if not {"regime", "move"} & set(item.dims)
            for place in np.r_[parameters.slices[item.name]]
        ]
        + [np.zeros((parameters.size, 0))]
    )
    x = best_start(objective, parameters)
    x = maximise_locally(objective, x, tied_directions, tolerance=1e-2, longest=longest, rounds=3).x
    # A standard deviation that one regime has no use for may be needed by one of several.
    x = np.where(parameters.by_number("closed"), np.maximum(x, parameters.start() - 2), x)
    curvatures = np.diag(objective.curvature(x, tied_directions))[: len(elements)]
    # Regimes can be told apart at about the standard error that one observation would give.
    reach = np.minimum(0.3 * np.sqrt(times / np.maximum(curvatures, 1e-12)), 4.0)
    affordable = _BUDGET / (40 * objective.cost * (parameters.size + 1))
    most_starts = 10 * count * (count - 1) ** 2 + 8 * len(elements)
    starts = np.tile(x, (int(np.clip(affordable, 6, most_starts)), 1))
    for index, start in enumerate(starts):
        used = rng.random(len(elements)) < 0.6
        used[index % len(elements)] = True
        for element, size in zip(elements, reach * used * (0.5, 1.0, 1.5)[index % 3], strict=True):
            size = min(size, 1.0) if parameters.by_number("is_bounded")[element[0]] else size
            start[element] += scale[element] * size * rng.standard_normal(count)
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
) -> BestMode:
    """Optimise from many starts. If the regimes' order ``is_confined``, prefer a mode in order."""
    x = parameters.start()
    longest = longest_steps(parameters)
    steps = parameters.steps()
    if any(name in parameters.slices for name in parameters.switching):
        starts = _starts(objective, parameters, times)
    else:
        starts = None
    optima, _ = explore(objective, parameters, x, folded=False, tolerance=1e-3, starts=starts)
    if is_confined and len(optima):
        in_order = is_rising(parameters.key(parameters.draws_at(optima)))
        optima = optima[np.argsort(~in_order, stable=True)]
    worst = Collapse(0, "")
    for optimum in optima if len(optima) else [x]:
        collapsed = collapse(parameters.constrain(optimum)[0])
        if collapsed is None:
            mode = maximise_locally(
                objective, optimum, steps, tolerance=1e-3, longest=longest, rounds=3
            )
            collapsed = collapse(parameters.constrain(mode.x)[0])
            if collapsed is None:
                # Any mixture can collapse on an observation or two, which needs no warning.
                problem = f"{worst.message} This result is the highest mode at which none does."
                return BestMode(mode, problem if worst.times >= 5 else None)
        worst = max(worst, collapsed)
    raise NumericalError(worst.message)


def order_for_sampling(parameters: MarkovParameters, mode: Mode) -> MarkovParameters:
    """Order the regimes by the first switching parameter, or one that separates them better."""

    def separation(name: str) -> float:
        """Return the smallest gap between neighbouring regimes, in standard errors."""
        places = np.r_[parameters.slices[name]]
        places = places[np.argsort(mode.x[places])]
        errors = np.linalg.norm(np.diff(mode.basis[places], axis=0), axis=1)
        return float((np.diff(mode.x[places]) / errors).min())

    names = parameters.switching[: 1 if parameters.is_confined else None]
    separations = {name: separation(name) for name in names if parameters.can_order(name)}
    if not separations or not (parameters.is_confined or parameters.are_alike(with_priors=True)):
        origin = parameters.constrain_each(mode.x)[0]
        return MarkovParameters(parameters.values(), parameters.switching, origin)
    first = next(iter(separations))
    best = max(separations, key=separations.__getitem__)
    name = best if separations[first] < min(_WELL_SEPARATED, separations[best] / 1.5) else first
    unit = np.linalg.norm(mode.basis[parameters.slices[name]], axis=1).max()
    return parameters.ordered(name, mode.x, float(unit))
