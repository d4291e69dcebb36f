"""What every model with change points does, whatever its errors."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.engines.regimes.posterior import RegimePosterior, Sweepable
from bayes_gest.engines.regimes.sampler import sample_regimes
from bayes_gest.engines.regimes.variables import JumpVariables
from bayes_gest.engines.switching.engine import SwitchingEngine
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.processes.switching.change_parameters import COUNT, RegimeParameters
from bayes_gest.processes.switching.new_regimes import (
    change_probability,
    draw_change_times,
    revisit_regimes,
    with_new_regimes,
)
from bayes_gest.structure import Paths
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.records import Reweighting, SharedStates


class RegimeEngine(SwitchingEngine):
    """The change points are positions on the time axis, and all the series share them."""

    parameters: RegimeParameters
    allows_changes: bool | None = None
    """Whether a forecast may hold change points. None allows them if their number is unknown."""

    @abstractmethod
    def sweepable(self) -> Sweepable:
        """Return the likelihood in the form that the compiled sweep takes."""

    def on(self, table: Table) -> Self:
        engine = super().on(table)
        engine.parameters = self.parameters.over(len(table.axis))
        return engine

    def with_slots(self, most: int) -> Self:
        """Return the engine with room for another number of regimes."""
        engine = self.on(self.observations.table)
        engine.parameters = self.parameters.with_slots(most)
        return engine

    def allowing(self, changes: bool) -> Self:
        """Return the engine whose forecasts may, or may not, hold further change points."""
        engine = copy.copy(self)
        engine.allows_changes = changes
        return engine

    @property
    def breaks(self) -> tuple[int, ...] | None:
        return self.parameters.changes.breaks

    def shared_states(self) -> list[SharedStates]:
        if self.breaks is not None and not self.mu.size:
            return []
        times = self.observations.table.steps
        return [SharedStates((), np.zeros_like(times), times)]

    def describe_path(self) -> list[str]:
        changes = self.parameters.changes
        axis = self.observations.table.axis
        names = ", ".join(self.parameters.switching)
        if changes.breaks is not None:
            known = ", ".join(axis.label(t) for t in changes.breaks if t < len(axis))
            return [f"{names}: new values at {known}" if known else "one regime"]
        count = f"{COUNT} = {changes.most}"
        if not changes.is_counted:
            most = min(changes.most, len(axis) // changes.min_length)
            count = f"{COUNT} - 1 ~ Poisson({changes.rate:g})"
            if changes.is_limited:
                count += f", up to {most} regimes"
        return [
            f"{names}: new values in each regime",
            count,
            f"change_points ~ product of the regimes' lengths, each {changes.min_length} or more",
        ]

    @property
    def is_swept(self) -> bool:
        """Whether it takes the compiled sweep of reversible-jump moves, and not NUTS."""
        return self.breaks is None

    @property
    def samplers(self) -> Mapping[str, Callable[[Sampling], Trace]]:
        if not self.is_swept:
            return super().samplers
        return {"reversible_jump": partial(sample_regimes, self.posterior())}

    def posterior(self) -> RegimePosterior:
        """Return the posterior over unknown change points, which compiles on first use."""
        self.parameters.changes.check_room(self.parameters.n)
        return RegimePosterior(self.parameters, self.sweepable())

    def joint_density(self) -> JointDensity:
        if not self.is_swept:
            return super().joint_density()
        variables = JumpVariables(self.posterior())
        return replace(super().joint_density(), latent=variables, total=None, offer=variables.mark)

    def data_by_time(self, blocks: Array, padding: Array) -> Array:
        """Lay the rows' blocks (n, width) side by side, so that the sweep has a row for each time.

        A time with fewer rows than another is filled with the ``padding``.
        """
        times = self.observations.table.steps
        columns = np.arange(len(times)) - np.searchsorted(times, times)
        data = np.tile(padding, (self.parameters.n, columns.max() + 1, 1))
        data[times, columns] = blocks
        return data.reshape(len(data), -1)

    def run_regimes(
        self,
        draws: Draws,
        rng: Rng,
        first: int = 0,
        state: Array | None = None,
        memory: Array | None = None,
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on.

        ``state`` (S, m) is at the time after the earlier rows, before its known inputs, and
        ``memory`` is what the `emitter` goes on from.
        """
        first_step = int(self.steps.of_row[first - 1]) + 1 if first else 0
        first_time = int(self.steps.time[first_step])
        draws, regimes = self._regimes_from(first_time, draws, rng)

        def next_regime(step: int, _: Array | None) -> Array:
            return regimes[:, self.steps.time[step] - first_time]

        run = self.forward_run(draws, rng, first)
        span = range(first_step, len(self.steps))
        run.run(span, next_regime, self.emitter(rng, memory), state=state)
        return run.responses, self.observations.as_paths(run.paths)

    def _regimes_from(self, first: int, draws: Draws, rng: Rng) -> tuple[Draws, Array]:
        """Return the draws with any regimes that the future adds, and their regimes (S, times)."""
        times = np.arange(first, self.parameters.n)
        changes = self.parameters.changes
        if not first or self.allows_changes is False:
            return draws, self.parameters.regimes_at(draws, times)
        if not changes.is_counted:
            # A separate stream keeps the other random numbers the same for any number of regimes.
            change_rng = np.random.default_rng(rng.integers(2**63))
            so_far = self.parameters.over(first)
            starts = draw_change_times(so_far, draws, len(times), change_rng)
            draws = with_new_regimes(so_far, draws, starts, change_rng)
        index = self.parameters.regimes_at(draws, times)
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
        unchanged = later.density_by_time(draws)[:, -1]
        steps = len(table.axis) - parameters.n
        if parameters.changes.is_counted or not steps:
            return unchanged
        rng = np.random.default_rng(len(table))
        starts = draw_change_times(parameters, draws, steps, rng, at_least_one=True)
        with np.errstate(all="ignore"):
            with_change = with_new_regimes(parameters, draws, starts, rng)
            changed = later.density_by_time(with_change)[:, -1]
            log_no_change = steps * np.log1p(-change_probability(parameters, draws))
            changed = np.fmax(changed + np.log(-np.expm1(log_no_change)), -np.inf)
        return np.asarray(np.logaddexp(unchanged + log_no_change, changed))

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self.run_regimes(draws, rng)

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        # No reweighting can put a change point among the new rows.
        if self.breaks is None:
            return None
        return self.update_by_filtering(start, draws)
