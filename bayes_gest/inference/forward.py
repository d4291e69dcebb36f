"""Run a model forward in time for many draws at once, to forecast or to simulate."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_gest.arrays import Array, Draws, take
from bayes_gest.inference.engine import Paths
from bayes_gest.inference.states import Dynamics, States

type Emit = Callable[[slice, Mapping[str, Array]], Array]
"""Draws the responses (S, rows, p) at some times from each predictor's values (S, rows, p)."""


def stack_dynamics(states: States, draws: Draws, count: int) -> Dynamics:
    """Return each draw's state equation. A transition that all share has a leading axis of 1."""
    transition, loading, start = states.dynamics(take(draws, slice(count)))
    counts = count if len(states.free) else 1, count, count
    matrices = zip((transition, loading, start), counts, strict=True)
    return Dynamics(*(np.broadcast_to(x, (own, *x.shape[-2:])).copy() for x, own in matrices))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each draw's vector (S, k) by its matrix, from a stack of 1 or S."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray(np.einsum("sij,sj->si", matrices, vectors))


def draw_noise(factors: Array, rng: np.random.Generator) -> Array:
    """Draw a normal vector (S, m) for each factor of a covariance, (S, m, r)."""
    return times(factors, rng.standard_normal((len(factors), factors.shape[-1])))


def run_forward(
    parts: Mapping[str, States],
    draws: Draws,
    count: int,
    emit: Emit,
    rng: np.random.Generator,
    *,
    first: int = 0,
    states: Mapping[str, Array] | None = None,
    stepwise: bool = False,
    shock_scales: Array | None = None,
) -> tuple[Array, dict[str, Array], Paths]:
    """Draw the rows from ``first`` to the end of the parts' table.

    ``states`` are each part's states (S, m) at ``first``, before the known inputs of that time.
    Without them, stationary states start in their law and diffuse ones at their centre. ``emit``
    is called for one time after another if ``stepwise`` or if responses feed back, else once.
    ``shock_scales`` (S, rows) multiply the shocks that leave each time.

    Returns the responses, each predictor, and each term's path, all (S, rows, p).
    """
    observed = next(iter(parts.values())).predictor.observed
    n, p = observed.shape
    rows, shape = slice(first, n), (count, n - first, p)
    history = None
    if any(part.predictor.has_feedback for part in parts.values()):
        history = np.repeat(observed[None], count, axis=0)
    stepwise = stepwise or history is not None
    dynamics = {name: stack_dynamics(part, draws, count) for name, part in parts.items()}
    state = {
        name: parts[name].simulated_start(draws) + draw_noise(own.start, rng)
        for name, own in dynamics.items()
    } | dict(states or {})
    signals = {name: part.predictor.offsets(draws, count, rows) for name, part in parts.items()}
    paths = {name: np.empty(shape) for part in parts.values() for name in part.views}
    responses = np.empty(shape)

    for t in range(first, n):
        now = slice(t - first, t - first + 1)
        for name, part in parts.items():
            if part.predictor.design.has_feedback:
                signals[name][:, now] = part.predictor.offsets(
                    draws, count, slice(t, t + 1), history
                )
            if not part.size:
                continue
            own = state[name] + part.pushes(draws, t, history) if part.has_drift else state[name]
            signals[name][:, t - first] += own @ part.design[t % len(part.design)].T
            for path, (view, constant) in part.views.items():
                paths[path][:, t - first] = own @ view[t % len(view)].T + constant
            shocks = draw_noise(dynamics[name].loading, rng)
            shocks = shocks if shock_scales is None else shocks * shock_scales[:, now]
            state[name] = times(dynamics[name].transition, own) + shocks
        if stepwise:
            responses[:, now] = emit(slice(t, t + 1), {k: v[:, now] for k, v in signals.items()})
        if history is not None:
            history[:, t] = responses[:, t - first]
    return (responses if stepwise else emit(rows, signals)), signals, paths
