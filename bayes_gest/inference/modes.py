"""Several modes of a posterior: finding them, and giving each its share of the draws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_gest.arrays import Array, Rng
from bayes_gest.inference.mixture import StudentMixture
from bayes_gest.inference.multistart import explore
from bayes_gest.inference.optimise import EDGE, Mode, Objective, longest_steps, maximise_locally
from bayes_gest.parameters import Parameters
from bayes_gest.priors import format_numbers

_LEAST_MASS = 0.002
"""Laplace's estimate of a mass can be ten times out, so modes this light are kept."""

_LARGEST_DROP = 15.0
"""A maximum whose log density is this far below the highest is ignored."""
_MOST_MODES = 6
_MOST_ROUNDS = 24
_UNMOVED = 0.02
_CHECKING_ROUNDS = 3
"""The rounds that check the shares of chains which pass freely between the modes."""


def find_modes(objective: Objective, parameters: Parameters, first: Mode) -> list[Mode]:
    """Return the modes of a log posterior that hold any mass, the heaviest first."""
    if not (parameters.size and np.isfinite(first.value)):
        return [first]
    modes = [first]
    longest = longest_steps(parameters)
    steps = parameters.steps()

    def is_new(x: Array) -> bool:
        return all(np.linalg.norm(np.linalg.solve(m.basis, x - m.x)) > 1.0 for m in modes)

    maxima, log_densities = explore(objective, parameters, first.x, folded=False, tolerance=1e-2)
    for x_maximum, log_density in zip(maxima, log_densities, strict=True):
        highest = max(mode.value for mode in modes)
        if log_density < highest - _LARGEST_DROP or len(modes) == _MOST_MODES:
            break
        if is_new(x_maximum):
            mode = maximise_locally(
                objective, x_maximum, steps, tolerance=1e-3, longest=longest, rounds=3
            )
            inside = np.abs(mode.x - parameters.start())[longest == 3.0].max(initial=0.0) < EDGE
            if mode.converged and inside and is_new(mode.x):
                modes.append(mode)
    masses = softmax([mode.log_mass for mode in modes])
    return [modes[j] for j in np.argsort(-masses) if masses[j] > _LEAST_MASS]


def start_apart(modes: Sequence[Mode], rng: Rng) -> Array:
    """Draw an overdispersed start for a chain: beyond the bulk of a mode, favouring light modes."""
    mode = modes[rng.choice(len(modes), p=softmax([0.5 * mode.log_mass for mode in modes]))]
    steps = rng.uniform(1, 3, len(mode.x)) * rng.choice([-1.0, 1.0], len(mode.x))
    # A long step along a flat logarithm would leave the range in which the model can be computed.
    return np.asarray(mode.x + mode.basis @ (steps * 6 / max(6.0, np.linalg.norm(steps))))


class Mixed(NamedTuple):
    """Unconstrained draws (S, size) after `mix_modes`, and a warning if it fell short."""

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
    nearly every draw has been replaced since. If the chains did cross freely, a few rounds that
    leave the shares as they were are enough. ``log_density`` takes a row for each draw.
    """
    if len(modes) < 2:
        return Mixed(x)
    laplace = StudentMixture.of(modes)
    proposal = laplace._replace(weights=np.full(len(modes), 1 / len(modes))).split()
    logp = log_density(x)
    first = x
    x = x.copy()
    unmoved = np.ones(len(x), bool)
    for done in range(rounds):
        if done in (0, 2, 5):
            proposal = proposal.fitted(x, np.full(len(x), 1 / len(x)))
            # A mode that no chain reached must still be proposed.
            weights = np.maximum(proposal.weights, laplace.split().weights)
            proposal = proposal._replace(weights=weights / weights.sum())
        new = proposal.draw(len(x), rng)
        new_logp = log_density(new)
        log_ratios = new_logp - logp + proposal.log_density(x) - proposal.log_density(new)
        accepted = log_ratios > -rng.exponential(size=len(x))
        flowing = _has_net_flow(x[accepted], new[accepted], laplace)
        x[accepted] = new[accepted]
        logp[accepted] = new_logp[accepted]
        unmoved = (unmoved & ~accepted) | flowing
        if unmoved.mean() < _UNMOVED:
            break
        is_checked = done + 1 == _CHECKING_ROUNDS and _cross_freely(first, laplace)
        if is_checked and not _has_net_flow(first, x, laplace):
            return Mixed(x)
    if flowing:
        return Mixed(x, _several_modes_warning(modes, parameters))
    if unmoved.mean() < 5 * _UNMOVED or laplace.weights[1] < 0.02:
        return Mixed(x)
    return Mixed(x, _several_modes_warning(modes, parameters) if _are_apart(x, laplace) else None)


def _has_net_flow(old: Array, new: Array, laplace: StudentMixture) -> bool:
    """Tell whether a mode's net gain or loss of draws is too large for a chain in equilibrium."""
    left, entered = (laplace.log_terms(x).argmax(axis=0) for x in (old, new))
    lost, gained = (
        np.bincount(labels[left != entered], minlength=len(laplace.weights))
        for labels in (left, entered)
    )
    return bool(np.any(np.abs(gained - lost) > 3 * np.sqrt(gained + lost)))


def _cross_freely(x: Array, laplace: StudentMixture) -> bool:
    """Tell whether the chains crossed the edge of every mode often, for its share of the draws."""
    nearest = laplace.log_terms(x).argmax(axis=0)
    is_in = nearest == np.arange(len(laplace.weights))[:, None]
    crossings = np.count_nonzero(np.diff(is_in), axis=1)
    fewer = np.minimum(is_in.sum(axis=1), (~is_in).sum(axis=1))
    return bool((crossings > np.maximum(0.2 * fewer, 20)).all())


def _are_apart(x: Array, laplace: StudentMixture) -> bool:
    """Tell whether the chains failed to pass freely between the two heaviest modes."""
    nearest = laplace.log_terms(x).argmax(axis=0)
    return bool(np.count_nonzero(np.diff(nearest == 0)) < 0.01 * len(x))


def _several_modes_warning(modes: Sequence[Mode], parameters: Parameters) -> str:
    first, second = modes[:2]
    widths = sum(np.linalg.norm(mode.basis, axis=1) for mode in (first, second))
    name = parameters.owner(int(np.abs((first.x - second.x) / widths).argmax()))
    one, other = (format_numbers(parameters.constrain(m.x)[0][name]) for m in (first, second))
    return (
        f"The posterior has several modes, with `{name}` near {one} and near {other}, and the "
        "draws may not visit them in proportion. Choose between them with a prior."
    )
