"""What every model with regimes does, whatever its errors."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.data import Table
from bayes_gest.draws import count_draws
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.engines.base.predictors import PredictorEngine
from bayes_gest.engines.regimes.posterior import RegimePosterior, Sweepable
from bayes_gest.engines.regimes.sampler import sample_regimes
from bayes_gest.engines.regimes.variables import add_variables
from bayes_gest.engines.switching.forward import Emit, run_switching
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.processes.switching.change_parameters import COUNT, RegimeParameters, in_regime
from bayes_gest.processes.switching.change_points import ChangePoints
from bayes_gest.processes.switching.new_regimes import (
    change_probability,
    draw_change_times,
    revisit_regimes,
    with_new_regimes,
)
from bayes_gest.structure import Paths, Reweighting
from bayes_gest.structure.forecasting.forward import History
from bayes_gest.structure.observed import new_model, observe


class Timeline:
    """One value of the parameters, as numbers or as a graph, laid out over n times.

    ``each`` has every regime's values. ``index`` is the regime of each time, and ``next`` is that
    of the time after.
    """

    def __init__(self, parameters: RegimeParameters, values: Values, hold: Hold = keep) -> None:
        self.values = values
        self.switching = parameters.switching
        self.n = parameters.n
        count = parameters.count(values)
        points = parameters.points(values)
        slots = parameters.changes.most
        now = np.arange(self.n + 1)
        if is_symbolic(points):
            passed = (now[:, None] >= points) & (np.arange(1, slots) < count)
            index = passed.sum(axis=1)
        else:
            slots = int(count)
            index = np.searchsorted(points[: slots - 1], now, "right")
        self.each = [in_regime(values, self.switching, r) for r in range(slots)]
        self.index = index[:-1] if is_symbolic(index) else hold("", index[:-1])
        # The step out of a time belongs to the regime of the next.
        self.next = index[1:] if is_symbolic(index) else hold("", index[1:])

    def __getitem__(self, name: str) -> Tensor:
        """Return a parameter with a leading axis of 1 or n times."""
        value = self.values[name]
        if name not in self.switching:
            return value[None] if is_symbolic(value) else np.asarray(value)[None]
        return value[self.index]

    def join(self, parts: list[Tensor], *, leaving: bool = False) -> Tensor:
        """Take each time's row from its regime's array, whose leading axis is 1 or n times."""
        if not is_symbolic(*parts) and all(np.array_equal(parts[0], part) for part in parts[1:]):
            return parts[0]
        index = self.next if leaving else self.index
        xp = namespace(index, *parts)
        stacked = xp.stack(parts)
        shape = stacked.type.shape if xp is pt else stacked.shape
        if shape[1] == 1:
            return stacked[:, 0][index]
        return stacked[index, xp.arange(index.shape[0])]


class RegimeEngine(MarginalEngine):
    """``base`` is the model of a single regime, which checks the data and states the equations."""

    parameters: RegimeParameters
    allows_changes: bool | None = None
    """Whether a forecast may hold change points. None allows them if their number is unknown."""

    def __init__(self, base: PredictorEngine, parameters: RegimeParameters) -> None:
        self.base = base
        self.parameters = parameters
        self.parts = base.parts
        self.mu = base.mu
        self.observations = base.observations

    @abstractmethod
    def sweepable(self) -> Sweepable:
        """Return the likelihood in the form that the compiled sweep takes."""

    @abstractmethod
    def emitter(self, rng: Rng, memory: Array | None = None) -> Emit:
        """Return what draws the responses, one time after another."""

    def on(self, table: Table) -> Self:
        return self._with(self.base.on(table), self.parameters.changes)

    def _with(self, base: PredictorEngine, changes: ChangePoints) -> Self:
        single = self.parameters.single
        switching = self.parameters.switching
        engine = type(self)(
            base, RegimeParameters(single, switching, changes, len(base.observations))
        )
        engine.allows_changes = self.allows_changes
        return engine

    def allowing(self, changes: bool) -> Self:
        """Return the engine whose forecasts may, or may not, hold further change points."""
        engine = copy.copy(self)
        engine.allows_changes = changes
        return engine

    @property
    def breaks(self) -> tuple[int, ...] | None:
        return self.parameters.changes.breaks

    def check_estimable(self) -> None:
        self.base.check_estimable()

    def describe(self) -> list[str]:
        changes = self.parameters.changes
        axis = self.observations.table.axis
        lines = self.base.describe()
        names = ", ".join(self.parameters.switching)
        if changes.breaks is not None:
            known = ", ".join(axis.label(t) for t in changes.breaks if t < len(axis))
            return [*lines, f"{names}: new values at {known}" if known else "one regime"]
        count = f"{COUNT} = {changes.most}"
        if not changes.is_counted:
            most = min(changes.most, len(axis) // changes.min_length)
            count = f"{COUNT} - 1 ~ Poisson({changes.rate:g})"
            if changes.is_limited:
                count += f", up to {most} regimes"
        return [
            *lines,
            f"{names}: new values in each regime",
            count,
            f"change_points ~ product of the regimes' lengths, each {changes.min_length} or more",
        ]

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        if self.breaks is not None:
            return super().samplers
        return {"reversible_jump": partial(sample_regimes, self.posterior())}

    def prepared(self, draws: Draws) -> Draws:
        return draws  # a term can prepare only one value of each parameter for a draw

    def posterior(self) -> RegimePosterior:
        """Return the posterior over unknown change points, which compiles on first use."""
        self.parameters.changes.check_room(len(self.observations))
        return RegimePosterior(self.parameters, self.sweepable())

    def build(self) -> pm.Model:
        if self.breaks is not None:
            return super().build()

        with new_model(self.observations, self.parameters.coords) as model:
            posterior = self.posterior()
            values = add_variables(posterior)
            observe(self.observations, values, self.density, self._draw_response)
            posterior.factors = list(model.basic_RVs)
        return model

    def offset(self, timeline: Timeline, hold: Hold = keep) -> Tensor:
        """Return mu without its states, (1 or n, p)."""
        predictor = self.parts["mu"].predictor
        if set(timeline.switching).isdisjoint(predictor.coefficients):
            return predictor.offset(timeline.values, hold)
        return timeline.join([predictor.offset(values, hold) for values in timeline.each])

    def parameter_paths(self, values: Values) -> Paths:
        """Lay out switching parameters that have any leading axes as paths, each (..., p)."""
        paths = {}
        p = len(self.observations.names)
        for name in self.parameters.switching:
            item = self.parameters.single[name]
            value = values[name]
            if item.dims == ("series",):
                paths[name] = value
                continue
            for label, index in item.elements().items():
                paths[label] = np.repeat(value[(..., *index)][..., None], p, axis=-1)
        return paths

    def regime_index(self, draws: Draws, rows: Array) -> Array:
        """Return each draw's regime at some times, (S, rows)."""
        count = self.parameters.count(draws)
        points = self.parameters.points(draws)
        index = np.zeros((count_draws(draws), len(rows)), np.int64)
        for j in range(points.shape[-1]):
            index += (rows >= points[..., j, None]) & (j + 1 < np.asarray(count)[..., None])
        return index

    def run_regimes(
        self, draws: Draws, emit: Emit, rng: Rng, first: int = 0, state: Array | None = None
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on, from the states (S, m) there before its known inputs."""
        draws, index = self._regimes_from(first, draws, rng)

        def with_parameters(t: int, current: Draws, mu: Array) -> tuple[Array, Paths]:
            responses, paths = emit(t, current, mu)
            return responses, self.parameter_paths(current) | paths

        def regime_at(t: int, _: History) -> Array:
            return index[:, t - first]

        switching = self.parameters.switching
        responses, paths = run_switching(
            self.parts, draws, switching, regime_at, with_parameters, rng, first, state
        )
        return responses, self.observations.as_paths(paths)

    def _regimes_from(self, first: int, draws: Draws, rng: Rng) -> tuple[Draws, Array]:
        """Return the draws with any regimes that the future adds, and their regimes (S, rows)."""
        rows = np.arange(first, len(self.observations))
        single = self.parameters.single
        switching = self.parameters.switching
        changes = self.parameters.changes
        if not first or self.allows_changes is False:
            return draws, self.regime_index(draws, rows)
        if not changes.is_counted:
            # A separate stream keeps the other random numbers the same for any number of regimes.
            change_rng = np.random.default_rng(rng.integers(2**63))
            so_far = RegimeParameters(single, switching, changes, first)
            starts = draw_change_times(so_far, draws, len(rows), change_rng)
            draws = with_new_regimes(so_far, draws, starts, change_rng)
        index = self.regime_index(draws, rows)
        if changes.is_counted and self.allows_changes:
            index = revisit_regimes(index, first, rng)
        return draws, index

    def density_ahead(self, draws: Draws, table: Table) -> Array:
        """Score the last row of a longer table, (S,), allowing for changes as a forecast does.

        A change is rare but decides the score when it comes. So every draw is scored both with
        and without.
        """
        later = self.on(table)
        parameters = self.parameters
        unchanged = later.one_step_density(draws)[:, -1]
        if parameters.changes.is_counted:
            return unchanged
        steps = len(table) - parameters.n
        rng = np.random.default_rng(len(table))
        starts = draw_change_times(parameters, draws, steps, rng, at_least_one=True)
        with np.errstate(all="ignore"):
            with_change = with_new_regimes(parameters, draws, starts, rng)
            changed = later.one_step_density(with_change)[:, -1]
            log_no_change = steps * np.log1p(-change_probability(parameters, draws))
            changed = np.fmax(changed + np.log(-np.expm1(log_no_change)), -np.inf)
        return np.asarray(np.logaddexp(unchanged + log_no_change, changed))

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self.run_regimes(draws, self.emitter(rng), rng)

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        # No reweighting can put a change point among the new rows.
        if self.breaks is None:
            return None
        return self.update_by_filtering(start, draws)
