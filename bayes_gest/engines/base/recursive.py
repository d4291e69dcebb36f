"""What is common to models that sum up the past in a few numbers, updated exactly at each time."""

from abc import abstractmethod

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, stack_distinct
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.structure import Paths, Reweighting, States
from bayes_gest.structure.forecasting.forward import History, run_forward


class RecursiveEngine(MarginalEngine):
    """One series, whose predictor ``mu`` has only fixed effects.

    A kernel filters the whole series for one draw. Past the end, to forecast or to update, all the
    draws take one step at a time together. Their ``memory`` is arrays with an axis of draws, and
    ``predictor`` and ``y`` are (S,).
    """

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        self.y = self.observations.values[:, 0]

    def predictor(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the fixed effects and offsets, (n,)."""
        offset = self.mu.predictor.offset(values, hold)[:, 0]
        varies = set(self.mu.predictor.coefficients) - {self.mu.predictor.intercept}
        return offset if varies else offset + hold("", np.zeros(len(self.y)))

    @abstractmethod
    def _first_memory(self, draws: Draws) -> Draws:
        """Return the memory that a simulation starts from."""

    @abstractmethod
    def _last_memory(self, values: Values) -> Values:
        """Return one draw's memory after the last row."""

    @abstractmethod
    def _next_density(self, memory: Draws, draws: Draws, t: int, predictor: Array) -> Array:
        """Return the log-density of the response observed at time t."""

    @abstractmethod
    def _next_draw(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, rng: Rng
    ) -> tuple[Array, Paths]:
        """Draw the response at time t, and each path's value there."""

    @abstractmethod
    def _absorb(
        self, memory: Draws, draws: Draws, t: int, predictor: Array, y: Array, paths: Paths
    ) -> Draws:
        """Return the memory after time t. ``y`` may be NaN; ``paths`` are empty unless drawn."""

    def _memory(self, draws: Draws) -> Draws:
        return stack_distinct(self._last_memory, draws, self.prepared)

    @np.errstate(all="ignore")
    def _run(
        self, draws: Draws, memory: Draws, first: int, rng: Rng, learn: bool = True
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on. Without ``learn`` the memory takes them as missing."""
        steps: list[Paths] = []
        learnt = History(self.parts, 1, first).drawn & learn

        def emit(rows: slice, predictors: Values) -> Array:
            nonlocal memory
            t = rows.start
            predictor = predictors["mu"][:, 0, 0]
            y, paths = self._next_draw(memory, draws, t, predictor, rng)
            seen = y if learnt[t] else y * np.nan
            memory = self._absorb(memory, draws, t, predictor, seen, paths)
            steps.append(paths)
            return y[:, None, None]

        y, *_ = run_forward(self.parts, draws, emit, rng, first, stepwise=True)
        return y, {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        return self.on(future)._run(draws, self._memory(draws), len(self.y), rng)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._run(draws, self._first_memory(draws), 0, rng)

    @np.errstate(all="ignore")
    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        memory = memory or self.on(self.observations.table.head(start))._memory(draws)
        count = count_draws(draws)
        predictors = self.mu.predictor.offsets(draws, count, slice(start, None))[:, :, 0]
        ratios = np.zeros(count)
        for t, predictor in enumerate(predictors.T, start):
            if not np.isnan(self.y[t]):
                ratios += self._next_density(memory, draws, t, predictor)
            memory = self._absorb(memory, draws, t, predictor, np.full(count, self.y[t]), {})
        return Reweighting(ratios, {}, memory) if np.isfinite(ratios).all() else None
