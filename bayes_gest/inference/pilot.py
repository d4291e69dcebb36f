"""The search for a posterior's mode that comes before sampling, and the check of what it found."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.errors import NumericalError
from bayes_gest.inference.modes import find_modes
from bayes_gest.inference.optimise import (
    EDGE,
    Mode,
    Objective,
    best_start,
    longest_steps,
    maximise_locally,
)
from bayes_gest.parameters import Parameters

_ROUNDS = 12


def first_guess(parameters: Parameters) -> Mode:
    """Return the starting values, with a plausible step in each."""
    return Mode(parameters.start(), 0.0, parameters.steps(), False)


def run_pilot(
    objective: Objective, parameters: Parameters, refit: Callable[[Array], None] | None = None
) -> list[Mode]:
    """Return the modes, the heaviest first. ``refit`` changes the objective to suit a point."""
    mode = first_guess(parameters)
    objective = tethered(objective, parameters)
    if refit is not None:
        refit(mode.x)
    mode = _settle(objective, parameters, mode._replace(x=best_start(objective, parameters)), refit)
    if refit is None:
        return find_modes(objective, parameters, mode)
    modes = find_modes(objective, parameters, mode._replace(value=objective.at(mode.x)))
    if modes[0].x is not mode.x:
        refit(modes[0].x)
        mode = _settle(objective, parameters, modes[0], refit)
        modes = find_modes(objective, parameters, mode._replace(value=objective.at(mode.x)))
    return modes


def tethered(objective: Objective, parameters: Parameters) -> Objective:
    """Add a quadratic penalty that keeps parameters with no useful mode near their starts.

    Only the search for a mode sees it, never a sampler.
    """
    precisions = parameters.tether()
    start = parameters.start()
    if not precisions.any():
        return objective

    def penalty(x: Array) -> Array:
        return np.asarray(0.5 * (x - start) ** 2 @ precisions)

    def with_gradient(x: Array) -> tuple[float, Array]:
        assert objective.with_gradient is not None
        value, gradient = objective.with_gradient(x)
        return value - float(penalty(x)), gradient - precisions * (x - start)

    return objective._replace(
        value=lambda x: objective.value(x) - float(penalty(x)),
        with_gradient=with_gradient if objective.with_gradient else None,
        many=lambda rows: objective.at_each(rows) - penalty(rows),
    )


def checked_modes(
    objective: Objective, parameters: Parameters, refit: Callable[[Array], None] | None = None
) -> list[Mode]:
    """Run the pilot, and check what it found."""
    modes = run_pilot(objective, parameters, refit)
    check_mode(modes[0].value, travel(parameters, modes[0].x))
    return modes


def _settle(
    objective: Objective, parameters: Parameters, mode: Mode, refit: Callable[[Array], None] | None
) -> Mode:
    """Maximise, and refit the objective, until the mode stays put."""
    longest = longest_steps(parameters)
    for _ in range(_ROUNDS):
        last = mode.x
        mode = maximise_locally(
            objective, last, mode.basis, tolerance=1e-2, longest=longest, rounds=4
        )
        if refit is None:
            break
        refit(mode.x)
        if np.linalg.norm(np.linalg.solve(mode.basis, mode.x - last)) < 0.5:
            break
    return mode


def travel(parameters: Parameters, x: Array) -> dict[str, float]:
    """Measure how far each parameter that is a log or a logit lies from its start."""
    distances = np.abs(x - parameters.start())
    domains = parameters.domains
    return {
        name: distances[at].max()
        for name, at in parameters.slices.items()
        if domains[name].is_bounded
    }


def check_mode(log_density: float, distances: Mapping[str, float]) -> None:
    """Refuse a posterior with no density, or whose logs or logits have travelled without end."""
    if not np.isfinite(log_density):
        raise NumericalError(
            "The data have no finite density at the starting values. Check the fixed values "
            "and the priors: with every standard deviation at 0, for one, nothing can vary."
        )
    for name, distance in distances.items():
        if distance > EDGE:
            raise NumericalError(
                f"The posterior of `{name}` has no mode: it runs to the edge of its range, as "
                "when a model fits the data exactly. Fix it in `priors`, or simplify the model."
            )
