"""Run a model forward for many draws at once, each in its own regime at each time."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take
from bayes_gest.structure import Paths, States
from bayes_gest.structure.forecasting.common_numbers import realign
from bayes_gest.structure.forecasting.forward import History, draw_noise, stack_dynamics, times

type Emit = Callable[[int, Draws, Array], tuple[Array, Paths]]
"""Draws the responses (S, p) at a time, and other paths, given its parameters and predictor."""


def in_regimes(draws: Draws, switching: Sequence[str], regime: Array) -> Draws:
    """Return each draw's parameters in the regime (S,) that it is in."""
    draw_index = np.arange(len(regime))
    return {**draws, **{name: draws[name][draw_index, regime] for name in switching}}


def run_switching(
    parts: Mapping[str, States],
    draws: Draws,
    switching: Sequence[str],
    regime_at: Callable[[int, History], Array],
    emit: Emit,
    rng: Rng,
    first: int = 0,
    state: Array | None = None,
    *,
    is_behind: bool = False,
) -> tuple[Array, Paths]:
    """Draw the responses and the paths, all (S, rows, p), from the row ``first`` on.

    ``state`` (S, m) is at that time, before its known inputs. With ``is_behind`` it is at the time
    before.
    """
    mu = parts["mu"]
    count = count_draws(draws)
    n = len(mu.predictor.table)
    history = History(parts, count, first)
    responses = np.empty((count, n - first, mu.p))
    paths = dict[str, Array]()
    regime = regime_at(first, history)
    current = in_regimes(draws, switching, regime)
    transition, loading, start = stack_dynamics(mu, current, count)
    if state is None:
        state = mu.simulated_start(current) + draw_noise(start, rng)
    for row, t in enumerate(range(first, n)):
        previous_regime = regime
        if row:
            regime = regime_at(t, history)
        switched = np.flatnonzero(regime != previous_regime)
        if len(switched):
            current = in_regimes(draws, switching, regime)
            dynamics = stack_dynamics(mu, take(current, switched), len(switched))
            loading[switched] = dynamics.loading
            if len(mu.free):
                transition[switched] = dynamics.transition
        if row or is_behind:
            state = times(transition, state) + draw_noise(loading, rng)
        if mu.has_drift:
            state = state + mu.pushes(current, t, history.values)
        offset = history.offsets(mu, current, count, t)
        predictor = offset + state @ mu.design[t % len(mu.design)].T
        responses[:, row], now = emit(t, current, predictor)
        now |= {k: state @ view[t % len(view)].T + level for k, (view, level) in mu.views.items()}
        for name, value in now.items():
            if not row:
                paths[name] = np.empty_like(responses)
            paths[name][:, row] = value
        history.record(t, responses[:, row])
        realign(rng)
    return responses, paths
