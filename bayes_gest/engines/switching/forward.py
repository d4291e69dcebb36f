"""Run a model forward for many draws at once, each in its own regime at each time."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take
from bayes_gest.processes.switching.filter_steps import REPEAT, FilterSteps
from bayes_gest.processes.switching.layout import SwitchingParameters, in_regimes
from bayes_gest.structure import Paths, States
from bayes_gest.structure.forecasting.common_numbers import realign
from bayes_gest.structure.forecasting.forward import History, draw_noise, stack_dynamics, times

type EmitRow = Callable[[int, Draws, Array], tuple[Array, Paths]]
"""Draws the responses (S, p) at a step, and other paths, given its parameters and predictor."""

type NextRegime = Callable[[int, Array | None], Array]
"""Gives each draw's regime (S,) at a step, from the regime before it if there was one."""


class ForwardRun:
    """Draws the rows from ``first`` on, a chain at a time.

    Attributes
    ----------
    responses, paths
        What has been drawn, each (S, rows, p).
    """

    def __init__(
        self,
        parts: Mapping[str, States],
        parameters: SwitchingParameters,
        steps: FilterSteps,
        draws: Draws,
        rng: Rng,
        first: int = 0,
    ) -> None:
        self._mu = parts["mu"]
        self._parameters = parameters
        self._steps = steps
        self._draws = draws
        self._rng = rng
        self._first = first
        self._count = count_draws(draws)
        self.history = History(parts, self._count, first)
        self.responses = np.empty((self._count, len(steps.of_row) - first, self._mu.p))
        self.paths = dict[str, Array]()

    def run(
        self,
        span: range,
        next_regime: NextRegime,
        emit: EmitRow,
        regime: Array | None = None,
        state: Array | None = None,
        *,
        is_behind: bool = False,
    ) -> None:
        """Draw some steps of one chain, after the ``regime`` (S,) of the step before them.

        ``state`` (S, m) is at the first of them, before its known inputs. If it ``is_behind``, it
        is at the time before. By default it starts afresh.
        """
        if not span:
            return
        mu = self._mu
        rng = self._rng
        switching = self._parameters.switching
        regime = next_regime(span.start, regime)
        current = in_regimes(self._draws, switching, regime)
        transition, loading, start = stack_dynamics(mu, current, self._count)
        if state is None:
            state = mu.simulated_start(current) + draw_noise(start, rng)
        elif is_behind:
            state = times(transition, state) + draw_noise(loading, rng)
        for step in span:
            if step > span.start and self._steps.kind[step] != REPEAT:
                earlier_regime = regime
                regime = next_regime(step, earlier_regime)
                switched = np.flatnonzero(regime != earlier_regime)
                if len(switched):
                    current = in_regimes(self._draws, switching, regime)
                    dynamics = stack_dynamics(mu, take(current, switched), len(switched))
                    loading[switched] = dynamics.loading
                    if len(mu.free):
                        transition[switched] = dynamics.transition
                state = times(transition, state) + draw_noise(loading, rng)
            row = int(self._steps.row[step])
            if mu.has_drift:
                state = state + mu.pushes(current, row, self.history.values)
            offset = self.history.offsets(mu, current, self._count, row)
            responses, paths = emit(step, current, offset + state @ _at_row(mu.design, row).T)
            if not self._steps.is_blank[step]:
                self.history.record(row, responses)
                shown = self._parameters.shown(current, regime, mu.p)
                self._keep(row, responses, shown | paths, state)
            realign(rng)

    def _keep(self, row: int, responses: Array, paths: Paths, state: Array) -> None:
        if row < self._first:
            return
        for name, (view, level) in self._mu.views.items():
            paths[name] = state @ _at_row(view, row).T + level
        self.responses[:, row - self._first] = responses
        for name, value in paths.items():
            if name not in self.paths:
                self.paths[name] = np.empty_like(self.responses)
            self.paths[name][:, row - self._first] = value


def _at_row(stack: Array, row: int) -> Array:
    return np.asarray(stack[row % len(stack)])
