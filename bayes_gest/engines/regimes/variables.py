"""Unknown change points as variables of a PyMC model.

A model's dimension cannot change, so it has room for the most regimes. An unused regime's
unconstrained parameters are standard normal, and play no other part. The named parameters are
deterministic.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Rng, Tensor
from bayes_gest.engines.regimes.posterior import RegimePosterior
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS
from bayes_gest.processes.switching.change_points import ChangePoints
from bayes_gest.steps.reversible_jump_path import SHOCKS, StatePath


def add_variables(posterior: RegimePosterior) -> dict[str, Tensor]:
    """Add the parameters to the model in context, marked for `ReversibleJump`."""
    parameters = posterior.parameters
    changes = posterior.changes
    model = pm.modelcontext(None)
    slots = np.arange(changes.most)
    count = pt.constant(changes.most, dtype="int64")
    if not changes.is_counted:
        count = pm.Categorical(COUNT, np.exp(changes.log_count(parameters.n)))
    others = {} if changes.is_counted else {COUNT: count}
    if changes.breaks is None:
        others[POINTS] = _change_points(changes, parameters.n, count)
    free = _unconstrained(posterior, count)
    if posterior.jumps.has_path:
        others[SHOCKS] = _shocks(posterior, count)
    for variable in model.free_RVs:
        variable.tag.regimes = model.rvs_to_values[variable].tag.regimes = posterior

    used = free[pt.minimum(slots, count - 1)]
    values = posterior.values(pt.specify_shape(used, (changes.most, posterior.size)))
    for name, value in values.items():
        dims = parameters[name].dims
        if name in parameters.switching:
            value = pt.switch((slots < count).reshape((-1, *[1] * (len(dims) - 1))), value, np.nan)
        pm.Deterministic(name, value, dims=dims or None)
    return {**parameters.fixed, **values, **others}


def _shocks(posterior: RegimePosterior, count: Tensor) -> Tensor:
    """Return the states' standard normal shocks. A diffuse state's is flat, and drawn as 0."""
    path = StatePath(posterior.jumps.problem)
    proper = np.ones(path.size)
    proper[path.first - path.flat : path.first] = 0.0
    return _joint_variable(
        SHOCKS,
        np.zeros(path.size),
        count,
        lambda shocks, _: (proper * pm.logp(pm.Normal.dist(), shocks)).sum(),
        lambda _, rng: proper * rng.standard_normal(path.size),
    )


def _change_points(changes: ChangePoints, n: int, count: Tensor) -> Tensor:
    slots = np.arange(changes.most)
    log_normaliser = changes.log_weights(n)
    possible = list(changes.possible(n))
    log_normaliser[possible] -= changes.log_count(n)[possible]

    def log_density(points: Tensor, count: Tensor) -> Tensor:
        lengths = pt.diff(pt.concatenate([[0], pt.switch(slots[1:] < count, points, n), [n]]))
        log_lengths = pt.switch(lengths >= changes.min_length, pt.log(lengths), -np.inf)
        total = pt.switch(slots < count, log_lengths, 0.0).sum()
        return total + pt.as_tensor(log_normaliser)[count.clip(0, changes.most)]

    def draw(count: Array, rng: Rng) -> Array:
        points = replace(changes, fewest=int(count), most=int(count)).draw(n, 1, rng)[1][0]
        return np.pad(points, (0, changes.most - int(count)))

    def evenly_spaced(count: Tensor) -> Tensor:
        return (slots[1:] < count) * (slots[1:] * n // count)

    return _joint_variable(POINTS, slots[1:], count, log_density, draw, evenly_spaced, "change")


def _unconstrained(posterior: RegimePosterior, count: Tensor) -> Tensor:
    """Return every slot's unconstrained parameters, (slots, size)."""
    changes = posterior.changes
    n_switching = posterior.n_switching
    start = posterior.jumps.start
    slots = changes.most
    fewest = changes.fewest
    log_counts = posterior.jumps.problem.log_counts
    log_mass = (changes.log_weights(posterior.parameters.n)[fewest] - log_counts[fewest]) / fewest

    def switching_log_density(free: Tensor, count: Tensor) -> Tensor:
        vectors = [pt.concatenate([free[r], start[n_switching:]]) for r in range(slots)]
        log_priors = pt.stack([posterior.log_priors(vector)[1][0] for vector in vectors]) - log_mass
        unused = pm.logp(pm.Normal.dist(), free).sum(axis=1)
        return pt.switch(np.arange(slots) < count, log_priors, unused).sum()

    def draw(count: Array, rng: Rng) -> Array:
        return posterior.free(posterior.single.draw(slots, rng))

    template = np.tile(start[:n_switching], (slots, 1))
    free = _joint_variable(
        "regime_free",
        template,
        count,
        switching_log_density,
        lambda *given: draw(*given)[:, :n_switching],
    )
    if posterior.size == n_switching:
        return free
    shared = _joint_variable(
        "shared_free",
        start[n_switching:],
        count,
        lambda free, count: posterior.log_priors(pt.concatenate([start[:n_switching], free]))[1][1],
        lambda *given: draw(*given)[0, n_switching:],
    )
    return pt.concatenate(
        [free, pt.broadcast_to(shared, (slots, posterior.size - n_switching))], axis=1
    )


def _joint_variable(
    name: str,
    template: Array,
    count: Tensor,
    log_density: Callable[[Tensor, Tensor], Tensor],
    draw: Callable[[Array, Any], Array],
    start: Callable[[Tensor], Tensor] | None = None,
    dims: str | None = None,
) -> Tensor:
    """Add an array with one density given the count. It starts at the template by default."""
    core = ",".join("ij"[: template.ndim])
    shape = template.shape
    return pm.CustomDist(
        name,
        template,
        count,
        logp=lambda value, _, count: log_density(pt.specify_shape(value, shape), count),
        random=lambda _, count, rng, size: draw(count, rng),
        support_point=lambda _, size, first, count: first if start is None else start(count),
        signature=f"({core}),()->({core})",
        dtype=template.dtype.name,
        dims=dims,
    )
