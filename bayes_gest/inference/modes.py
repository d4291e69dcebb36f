"""Several modes of a posterior: finding them, and giving each its share of the draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array, Rng
from bayes_gest.inference.mixture import Mixture
from bayes_gest.inference.multistart import explore
from bayes_gest.inference.optimise import EDGE, Mode, Objective, climb, longest_steps
from bayes_gest.parameters import Parameters
from bayes_gest.priors import format_numbers

_LEAST_MASS = 0.002
"""Laplace's estimate of a mass can be ten times out, so modes this light are kept."""

_DEEPEST = 15.0
_MOST_MODES = 6
_MOST_ROUNDS = 24
_UNMOVED = 0.02


def find_modes(objective: Objective, parameters: Parameters, first: Mode) -> list[Mode]:
    """Return the modes of a log posterior that hold any mass, the heaviest first."""
    if not (parameters.size and np.isfinite(first.value)):
        return [first]
    modes = [first]
    longest = longest_steps(parameters)
    steps = parameters.steps()

    def is_new(x: Array) -> bool:
        return all(np.linalg.norm(np.linalg.solve(m.basis, x - m.x)) > 1.0 for m in modes)

    ends, heights = explore(objective, parameters, first.x, folded=False, tolerance=1e-2)
    for end, height in zip(ends, heights, strict=True):
        if height < max(mode.value for mode in modes) - _DEEPEST or len(modes) == _MOST_MODES:
            break
        if is_new(end):
            mode = climb(objective, end, steps, tolerance=1e-3, longest=longest, rounds=3)
            inside = np.abs(mode.x - parameters.start())[longest == 3.0].max(initial=0.0) < EDGE
            if mode.converged and inside and is_new(mode.x):
                modes.append(mode)
    masses = softmax([mode.log_mass for mode in modes])
    return [modes[j] for j in np.argsort(-masses) if masses[j] > _LEAST_MASS]


def start_apart(modes: Sequence[Mode], rng: Rng) -> Array:
    """Draw a chain's start: beyond the bulk of some mode, a light one more often than its due."""
    mode = modes[rng.choice(len(modes), p=softmax([0.5 * mode.log_mass for mode in modes]))]
    steps = rng.uniform(1, 3, len(mode.x)) * rng.choice([-1.0, 1.0], len(mode.x))
    # A long step along a flat logarithm would leave the range in which the model can be computed.
    return np.asarray(mode.x + mode.basis @ (steps * 6 / max(6.0, np.linalg.norm(steps))))


class Mixed(NamedTuple):
    """Draws of the free numbers (S, size) after `mix_modes`, and a warning if it fell short."""

    x: Array
    problem: str | None = None


def mix_modes(
    log_density: Callable[[Array], Array],
    x: Array,
    modes: Sequence[Mode],
    parameters: Parameters,
    rng: Rng,
    rounds: int = _MOST_ROUNDS,
) -> Mixed:
    """Give every draw some Metropolis moves, proposed independently from all the modes.

    Chains seldom cross between modes, so their shares reflect only where they started. These moves
    leave the posterior as it is. They go on until as many draws enter each mode as leave it, and
    nearly every draw has been replaced since. ``log_density`` takes a row for each draw.
    """
    if len(modes) < 2:
        return Mixed(x)
    laplace = Mixture.of(modes)
    proposal = laplace._replace(weights=np.full(len(modes), 1 / len(modes))).split()
    x, heights, unmoved = x.copy(), log_density(x), np.ones(len(x), bool)
    for done in range(rounds):
        if done in (0, 2, 5):
            proposal = proposal.fitted(x, np.full(len(x), 1 / len(x)))
            # A mode that no chain reached must still be proposed.
            weights = np.maximum(proposal.weights, laplace.split().weights)
            proposal = proposal._replace(weights=weights / weights.sum())
        new = proposal.draw(len(x), rng)
        values = log_density(new)
        ratios = values - heights + proposal.log_density(x) - proposal.log_density(new)
        taken = ratios > -rng.exponential(size=len(x))
        flowing = _is_flowing(x[taken], new[taken], laplace)
        x[taken], heights[taken], unmoved = new[taken], values[taken], (unmoved & ~taken) | flowing
        if unmoved.mean() < _UNMOVED:
            break
    if flowing:
        return Mixed(x, _several(modes, parameters))
    if unmoved.mean() < 5 * _UNMOVED or laplace.weights[1] < 0.02:
        return Mixed(x)
    return Mixed(x, _several(modes, parameters) if _are_apart(x, laplace) else None)


def _is_flowing(old: Array, new: Array, laplace: Mixture) -> bool:
    """Tell whether some mode gained or lost more draws than chance would let it in equilibrium."""
    left, entered = (laplace.log_terms(x).argmax(axis=0) for x in (old, new))
    lost, gained = (
        np.bincount(own[left != entered], minlength=len(laplace.weights)) for own in (left, entered)
    )
    return bool(np.any(np.abs(gained - lost) > 3 * np.sqrt(gained + lost)))


def _are_apart(x: Array, laplace: Mixture) -> bool:
    """Tell whether the chains failed to pass freely between the two heaviest modes."""
    nearest = laplace.log_terms(x).argmax(axis=0)
    return bool(np.count_nonzero(np.diff(nearest == 0)) < 0.01 * len(x))


def _several(modes: Sequence[Mode], parameters: Parameters) -> str:
    first, second = modes[:2]
    widths = sum(np.linalg.norm(mode.basis, axis=1) for mode in (first, second))
    name = parameters.owner(int(np.abs((first.x - second.x) / widths).argmax()))
    one, other = (format_numbers(parameters.constrain(m.x)[0][name]) for m in (first, second))
    return (
        f"The posterior has several modes, with `{name}` near {one} and near {other}, and the "
        "draws may not visit them in proportion. Choose between them with a prior."
    )
