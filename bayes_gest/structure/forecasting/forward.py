"""Run a model forward in time for many draws at once, to forecast or to simulate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, take
from bayes_gest.errors import NumericalError
from bayes_gest.structure.forecasting.common_numbers import realign
from bayes_gest.structure.observations import Paths
from bayes_gest.structure.states import Dynamics, States

type Emit = Callable[[slice, Mapping[str, Array]], Array]
"""Draws the responses (S, rows, p) at some times from each predictor's values (S, rows, p)."""


class ExplosionError(NumericalError):
    """Some simulated series have exploded. They are NaN in ``responses`` (S, n, p)."""

    def __init__(self, message: str, responses: Array) -> None:
        super().__init__(message)
        self.responses = responses

    def __reduce__(self) -> tuple[type, tuple[str]]:
        """Cross to another process as the plain error."""
        return NumericalError, (str(self),)


@dataclass(frozen=True, eq=False)
class ImputedTable(Table):
    """A table with draws (S, p) of the responses at some of the times where they are missing."""

    imputed: dict[int, Array] = field(default_factory=dict, repr=False)


class History:
    """The responses that feed back on each path, from a run that starts at the time ``first``.

    Attributes
    ----------
    values : (S, n, p) or None
        None if nothing feeds back.
    drawn : (n,)
        False where a predictor lacks a lag. What is drawn there is a stand-in, and is not kept.
    """

    def __init__(self, parts: Mapping[str, States], count: int, first: int) -> None:
        predictors = [part.predictor for part in parts.values()]
        observed = predictors[0].observed
        table = predictors[0].table
        self._as_recorded = predictors[0].as_recorded
        self.drawn = np.ones(len(table), bool)
        for predictor in predictors:
            design = predictor.design
            started = np.arange(len(table)) >= design.reach
            self.drawn &= started if design.has_feedback else design.usable
            for term in predictor.terms:
                self.drawn &= ~np.isnan(term.row_design(table)).any(axis=1)
        # A forecast is given every observation; a simulation only the lags that it starts from.
        self._replaced = self.drawn[:, None] & (np.isnan(observed) | (first == 0))
        self.values: Array | None = None
        if not any(predictor.has_feedback for predictor in predictors):
            return
        if not first and any(predictor.design.has_feedback for predictor in predictors):
            observed = pd.DataFrame(observed).bfill().ffill().to_numpy()
        self._stand_in = np.fmax.reduce(observed, axis=0)
        self.values = np.repeat(observed[None], count, axis=0)
        if isinstance(table, ImputedTable):
            for t, responses in table.imputed.items():
                self.record(t, responses)

    def record(self, t: int, responses: Array) -> None:
        """Keep the responses (S, p) that were drawn at a time."""
        if self.values is not None:
            # A path that has overflowed is refused later, and until then must not stop the others.
            responses = np.where(np.isfinite(responses), responses, self._stand_in)
            recorded = self._as_recorded(responses, t)
            self.values[:, t] = np.where(self._replaced[t], recorded, self.values[:, t])

    def offsets(self, part: States, draws: Draws, count: int, t: int) -> Array:
        """Return a predictor without its states (S, p) at a time."""
        if not self.drawn[t]:
            return np.broadcast_to(part.predictor.scale.centre, (count, part.p))
        return part.predictor.offsets(draws, count, slice(t, t + 1), self.values)[:, 0]


def stack_dynamics(states: States, draws: Draws, count: int) -> Dynamics:
    """Return each draw's state equation. A transition that all share has a leading axis of 1."""
    transition, loading, start = states.dynamics(take(draws, slice(count)))
    counts = count if len(states.free) else 1, count, count
    matrices = zip((transition, loading, start), counts, strict=True)
    return Dynamics(*(np.broadcast_to(x, (length, *x.shape[-2:])).copy() for x, length in matrices))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each draw's vector (S, k) by its matrix, from a stack of 1 or S."""
    if len(matrices) == 1:
        return np.asarray(vectors @ matrices[0].T)
    return np.asarray(np.einsum("sij,sj->si", matrices, vectors))


def draw_noise(factors: Array, rng: Rng) -> Array:
    """Draw a normal vector (S, m) for each factor of a covariance, (S, m, r)."""
    return times(factors, rng.standard_normal((len(factors), factors.shape[-1])))


def adding(noise: Array, first: int) -> Emit:
    """Emit mu plus noise (S, rows, p) that is already drawn for the rows from ``first``."""
    return lambda rows, now: now["mu"] + noise[:, rows.start - first : rows.stop - first]


def run_forward(
    parts: Mapping[str, States],
    draws: Draws,
    emit: Emit,
    rng: Rng,
    first: int = 0,
    states: Mapping[str, Array] | None = None,
    *,
    stepwise: bool = False,
    shock_scales: Array | None = None,
) -> tuple[Array, dict[str, Array], Paths]:
    """Draw the rows from ``first`` to the end of the parts' table.

    ``states`` are each part's states (S, m) at ``first``, before the known inputs of that time.
    Without them, stationary states start from their stationary distribution and diffuse ones at
    their centre. ``emit`` is called for one time after another if ``stepwise`` or if responses
    feed back, else once.
    ``shock_scales`` (S, rows) multiply the shocks that leave each time.

    Returns the responses, each predictor, and each term's path, all (S, rows, p).
    """
    count = count_draws(draws)
    n, p = next(iter(parts.values())).predictor.observed.shape
    rows = slice(first, n)
    shape = (count, n - first, p)
    history = History(parts, count, first)
    stepwise = stepwise or history.values is not None
    dynamics = {name: stack_dynamics(part, draws, count) for name, part in parts.items()}
    state = {
        name: parts[name].simulated_start(draws) + draw_noise(equation.start, rng)
        for name, equation in dynamics.items()
    } | dict(states or {})
    signals = {name: part.predictor.offsets(draws, count, rows) for name, part in parts.items()}
    paths = {name: np.empty(shape) for part in parts.values() for name in part.views}
    responses = np.empty(shape)

    for t in range(first, n):
        now = slice(t - first, t - first + 1)
        for name, part in parts.items():
            if part.predictor.design.has_feedback or not history.drawn[t]:
                signals[name][:, t - first] = history.offsets(part, draws, count, t)
            if not part.size:
                continue
            current = state[name]
            if part.has_drift:
                current = current + part.pushes(draws, t, history.values)
            signals[name][:, t - first] += current @ part.design[t % len(part.design)].T
            for path, (view, constant) in part.views.items():
                paths[path][:, t - first] = current @ view[t % len(view)].T + constant
            shocks = draw_noise(dynamics[name].loading, rng)
            if shock_scales is not None:
                shocks = shocks * shock_scales[:, now]
            state[name] = times(dynamics[name].transition, current) + shocks
        if stepwise:
            responses[:, now] = emit(slice(t, t + 1), {k: v[:, now] for k, v in signals.items()})
            history.record(t, responses[:, t - first])
            realign(rng)
    return (responses if stepwise else emit(rows, signals)), signals, paths
