"""The engine of every model whose predictors are fixed by its parameters and its own past."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, is_symbolic, keep
from bayes_gest.data import Table
from bayes_gest.draws import (
    as_draw,
    batches,
    count_draws,
    run_starts,
    stack_batches,
    stack_distinct,
    stack_draws,
    take,
)
from bayes_gest.engines.base.effects import CentredEffects
from bayes_gest.engines.base.family import FamilyEngine
from bayes_gest.engines.base.marginal import MarginalEngine
from bayes_gest.errors import NumericalError
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.driver import Driver, Walk
from bayes_gest.processes.recursions.recursion import Numbers, Recursion
from bayes_gest.processes.recursions.timeline import Visits
from bayes_gest.structure import Observations, OneStep, Paths, Reweighting, States
from bayes_gest.structure.asking import OneStepAt, family_at
from bayes_gest.structure.forecasting.common_numbers import realign
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.forecasting.forward import ExplosionError, History
from bayes_gest.structure.forecasting.memories import recalled
from bayes_gest.structure.forecasting.own_ends import own_ends
from bayes_gest.structure.response import Respond, Response
from bayes_gest.terms.limits import CensoringLimits

_LARGEST_COUNT = 2.0**53
"""Beyond this, whole numbers are not exact."""
_NUMBERS_AT_ONCE = 2**15
"""The densities of so many rows and draws stay in the processor's cache."""
_MOST_REMEMBERED = 3000
"""A fit keeps at most so many numbers for each draw, to speed its next update."""
_FEWEST_WALKING = 400
_MOST_WALKED = 3000
"""With fewer draws, or more rows, the compiled loop is quicker than a walk of them all at once."""
_NUMBERS_A_WALK = 2**21
_RECENT_TIMES = 300
_FORGOTTEN = 1e-9
"""Two walks whose memories differ by less than this share have forgotten where they began."""

type TakeResponses = Callable[[Array, Numbers], Array]
"""Gives the responses (S, rows) that a walk takes in, at some rows and their predictors."""


class RecursionEngine(MarginalEngine, FamilyEngine):
    """y ~ family, each of whose predictors is fixed effects plus what some recursions add.

    The likelihood is exact, and there are no states to sample. A parameter of the family with no
    part is the constant of its name, or if there is none, is left to the recursions. A part that
    is no parameter of the family holds covariates, whose `CentredEffects` the recursions may read.
    """

    feeds_back = True
    path_names: ClassVar[Mapping[str, str | None]] = {}
    """Other names for the paths of the family's parameters; None for a constant not to be shown."""

    def __init__(
        self,
        parts: dict[str, States],
        parameters: Parameters,
        respond: Respond,
        recursions: Sequence[Recursion],
    ) -> None:
        self.parameters = parameters
        self._respond = respond
        self._bind(parts)
        self.family = self.response.family
        self._constants = [
            name for name in self.family.parameters if name in parameters and name not in parts
        ]
        example = {
            name: np.broadcast_to(item.start, item.shape) for name, item in parameters.items()
        }
        self.driver = Driver(recursions, self.family, example, tuple(parts))

    def _bind(self, parts: dict[str, States]) -> None:
        super()._bind(parts)
        table = self.observations.table
        response = self.response = self._respond(table, self.observations.values[:, 0])
        self.y = response.y
        names = self.observations.names
        self.observations = Observations.on_grid(table, names, self.y[:, None], response.sides)

    @cached_property
    def scored(self) -> Array:
        return self.observations.observed

    @cached_property
    def timeline(self) -> Visits:
        """The order in which the recursions take in the observations."""
        response = self.response
        return Visits(self.observations.table, self.y, response.trials, response.weights)

    @cached_property
    def _effects(self) -> dict[str, CentredEffects]:
        others = {k: part for k, part in self.parts.items() if k not in self.family.parameters}
        return {name: CentredEffects(part.predictor) for name, part in others.items()}

    def describe(self) -> list[str]:
        family = self.family
        lines = [f"{self.observations.names[0]} ~ {family.name}({', '.join(family.parameters)})"]
        for name in family.parameters:
            terms = [self.parts[name].predictor.describe()] if name in self.parts else []
            terms += [recursion.name for recursion in self.driver.adding_to(name)]
            if terms:
                link = family.links[name].name
                left = name if link == "identity" else f"{link}({name})"
                lines.append(f"{left} = {' + '.join(terms)}")
        for recursion in self.driver.recursions:
            lines += recursion.describe()
        return [*lines, *self.observations.describe_censoring(), *self.response.describe_rounding()]

    # One value of the parameters, through the compiled loop.

    def _inputs(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the predictors before the recursions add to them, and the covariates' effects."""
        inputs = {name: self.family.links[name].forward(values[name]) for name in self._constants}
        for name, part in self.parts.items():
            if name in self._effects:
                inputs[name] = self._effects[name](values, hold)
                continue
            predictor = part.predictor
            inputs[name] = predictor.offset(values, hold)[:, 0]
            if not set(predictor.coefficients) - {predictor.intercept}:
                inputs[name] = inputs[name] + hold("", np.zeros(len(self.y)))
        return inputs

    def _run(self, values: Values, hold: Hold = keep, y: Tensor = None) -> dict[str, Tensor]:
        """Return the family's predictors, and unless they are a graph, the recursions' paths."""
        return self.driver.run(values, self._inputs(values, hold), self.timeline, hold, y)

    def _predictors(self, outputs: Values) -> dict[str, Tensor]:
        return {name: outputs[name] for name in self.family.parameters}

    @np.errstate(all="ignore")
    def _log_density(self, outputs: Values, response: Response) -> Array:
        """Return the log-density (..., n). Past an explosion it is minus infinity."""
        density = response.log_density(self._predictors(outputs))
        return np.where(self._is_sound(outputs) & (density < np.inf), density, -np.inf)

    def _graph(self, outputs: Values, hold: Hold, y: Tensor = None) -> Tensor:
        """Return the graph of the log-density (n,), which is minus infinity past a limit."""
        density = self.response.graph(outputs, hold, y)
        if not self.scored.all():
            zeros = pt.as_tensor(hold("", np.zeros(len(self.y))))
            density = zeros[hold("", self.response.rows)].set(density)
        return pt.switch(self._is_sound(outputs), density, -np.inf)

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        if is_symbolic(y, *values.values()):
            y = pt.as_tensor(y)[:, 0]
            density = self._graph(self._run(values, hold, y), hold, y)
            return pt.switch(density < np.inf, density, -np.inf)
        response = replace(self.response, y=np.where(self.scored, y[:, 0], np.nan))
        return self._log_density(self._run(values, y=response.y), response)

    def total(self, values: Values, hold: Hold = keep) -> Tensor:
        outputs = self._run(values, hold)
        if not is_symbolic(*outputs.values()):
            return self._log_density(outputs, self.response).sum()
        if np.isfinite(list(self.driver.limits.values())).any():
            return self._graph(outputs, hold).sum()
        # A predictor that is not finite spoils the density by itself, and a sampler rejects it.
        return self.response.graph(outputs, hold).sum()

    def _run_each(self, draws: Draws) -> dict[str, Array]:
        """Return `_run` for each draw: (S, n), or (S, 1) for a constant."""
        outputs = stack_draws(self._run, self.prepared(draws))
        return {name: value.reshape(len(value), -1) for name, value in outputs.items()}

    def one_step_density(self, draws: Draws) -> Array:
        chunks = batches(draws, _NUMBERS_AT_ONCE // len(self.y))
        densities = [self._log_density(self._run_each(chunk), self.response) for chunk in chunks]
        return np.concatenate(densities)

    def totals(self, draws: Draws) -> Array:
        chunks = batches(draws, _NUMBERS_AT_ONCE // len(self.y))
        return np.concatenate([self.one_step_density(chunk).sum(axis=1) for chunk in chunks])

    # Explosions.

    def _is_sound(self, outputs: Values) -> Tensor:
        """Mark the rows at which no recursion has exploded, as numbers or as a graph."""
        is_sound = np.ones(1, bool)
        for name, limit in self.driver.limits.items():
            is_sound = (abs(outputs[name]) < limit) & is_sound
        return is_sound

    def _first_explosion(self, outputs: Values) -> int | None:
        """Find the first row (the last axis) at which some draw's recursion has exploded."""
        is_sound = np.atleast_2d(self._is_sound(outputs)).all(axis=0)
        return None if is_sound.all() else int(is_sound.argmin())

    def _explain_explosion(self, row: int) -> str:
        remedies = dict.fromkeys(recursion.remedy for recursion in self.driver.recursions)
        return (
            f"The recursion explodes at {self.observations.table.label(row)}: it has driven a "
            f"predictor beyond what a number can hold. {' '.join(remedies)}"
        )

    def explain_failure(self, values: Values) -> str | None:
        row = self._first_explosion(self._run(values))
        return None if row is None else self._explain_explosion(row)

    def _check(self, outputs: Values, rows: Array) -> None:
        if (place := self._first_explosion(outputs)) is not None:
            raise NumericalError(self._explain_explosion(rows[place]))

    # Paths, and the distributions that they give.

    def _shown(self, outputs: Values) -> Paths:
        """Put the predictors (S, 1 or rows) on their natural scales, after the other paths."""
        shape = outputs["mu"].shape
        paths = {name: path for name, path in outputs.items() if name not in self.family.parameters}
        for name, natural in self.response.natural(outputs).items():
            if shown := self.path_names.get(name, name):
                paths[shown] = np.broadcast_to(natural, shape)
        return paths

    def _natural(self, draws: Draws, paths: Paths) -> Paths:
        """Return the family's parameters, by their own names."""
        names = {name: self.path_names.get(name, name) for name in self.family.parameters}
        return {k: paths[shown] if shown else draws[k][:, None] for k, shown in names.items()}

    def paths(self, draws: Draws, rng: Rng | None = None) -> Paths:
        outputs = self._run_each(draws)
        self._check(outputs, np.arange(len(self.y)))
        return self._shown(outputs)

    def filtered(self, draws: Draws, rng: Rng) -> Paths:
        return self.paths(draws)

    def smooth(self, values: Values) -> tuple[Paths, Paths]:
        return {name: path[0] for name, path in self.paths(as_draw(values)).items()}, {}

    def one_step(self, draws: Draws) -> OneStep:
        return self._independent(self._natural(draws, self.paths(draws)))

    @np.errstate(all="ignore")
    def one_step_at(self, draws: Draws) -> OneStepAt:
        outputs = self._run_each(draws)
        natural = self.response.natural(outputs)
        natural["mu"] = np.where(self._is_sound(outputs), natural["mu"], np.nan)
        return family_at(self.response, natural)

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        return super().fitted(draws, self._natural(draws, paths))

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return super().replicate(draws, self._natural(draws, paths), rng)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        return super().conditional_density(draws, self._natural(draws, paths), first)

    def emission(
        self, draws: Draws, future: Table, responses: Array, paths: Paths
    ) -> Emission | None:
        return super().emission(draws, future, responses, self._natural(draws, paths))

    # Many draws, one time after another.

    def _memory(self, draws: Draws) -> Array:
        """Return each draw's memory after the last row."""
        if memory := recalled(draws, len(self.y)):
            return memory["recursions"]
        is_new = run_starts(draws)
        if is_new.sum() < _FEWEST_WALKING or not self.driver.recursions:
            return self._memory_of_each(draws)
        return self._recent_memory(take(draws, is_new), _RECENT_TIMES)[is_new.cumsum() - 1]

    def _recent_memory(self, draws: Draws, times: int) -> Array:
        """Do as `_memory` from the last so many times alone, where the earlier ones are forgotten.

        Each draw walks from two starts. If they end apart, it goes further back.
        """
        count = count_draws(draws)
        table = self.observations.table
        first = table.rows_before(len(table.axis) - times)
        if count < _FEWEST_WALKING or len(table) - first > _MOST_WALKED:
            return self._memory_of_each(draws)

        def walked(start: Array | None) -> Array:
            def walk(batch: Draws) -> Values:
                return {"memory": self._take_in(first, batch, start)}

            return stack_batches(walk, draws, _NUMBERS_A_WALK // (len(table) - first))["memory"]

        memory = walked(None)
        is_doubtful = ~np.isfinite(memory).reshape(count, -1).all(axis=1)
        if first:
            other = walked(self._memory_of_each(take(draws, slice(1))))
            is_doubtful |= ~np.isclose(memory, other, _FORGOTTEN, 0.0).reshape(count, -1).all(
                axis=1
            )
        if is_doubtful.any():
            doubtful = take(draws, is_doubtful)
            memory[is_doubtful] = (
                self._recent_memory(doubtful, 3 * times)
                if first
                else self._memory_of_each(doubtful)
            )
        return memory

    def _memory_of_each(self, draws: Draws) -> Array:
        """Do as `_memory` by the compiled loop, which takes one draw at a time."""

        def last_memory(values: Values) -> Values:
            memory = self.driver.last_memory(values, self._inputs(values), self.timeline)
            if not np.isfinite(memory).all():
                cause = self.explain_failure(values)
                raise NumericalError(cause or self._explain_explosion(len(self.y) - 1))
            return {"memory": memory}

        return stack_distinct(last_memory, draws, self.prepared)["memory"]

    def _inputs_of_draws(self, draws: Draws, rows: Any, lagged: Array | None = None) -> Values:
        """Return the inputs (S, rows) of the parts. ``lagged`` responses are for one row."""
        inputs = {}
        for name, part in self.parts.items():
            if name in self._effects:
                inputs[name] = self._effects[name].of_draws(draws, rows, lagged)
            else:
                offsets = part.predictor.offsets(draws, count_draws(draws), rows, lagged)
                inputs[name] = offsets[..., 0]
        return inputs

    @np.errstate(all="ignore")
    def _walk(
        self,
        walk: Walk,
        draws: Draws,
        first: int,
        respond: TakeResponses | None,
        history: History | None = None,
    ) -> dict[str, Array]:
        """Go through the rows from ``first`` on, and return `_run`'s outputs there, (S, rows).

        With a ``history`` the responses are drawn, and the formulas lag those. With no ``respond``
        the observed ones are taken in, and only the walk's memory is wanted.
        """
        timeline = walk.timeline
        times = timeline.times_from(first)
        earliest = min(timeline.rows[visits].min() for visits in times)
        known = self._inputs_of_draws(draws, slice(earliest, None))
        if history is not None:
            for name in known.keys() - self._effects.keys():
                centre = self.parts[name].predictor.scale.centre
                known[name][:, ~history.drawn[earliest:]] = centre
        links = self.family.links
        constants = self._constant_inputs(draws)
        outputs: dict[str, Array] = {}
        for visits in times:
            rows = timeline.rows[visits]
            if history is not None and history.values is not None and history.drawn[rows[0]]:
                inputs = self._inputs_of_draws(draws, slice(rows[0], rows[0] + 1), history.values)
            else:
                inputs = {name: values[:, rows - earliest] for name, values in known.items()}
            predicted = walk.predict(visits, {**constants, **inputs})
            is_row = timeline.is_row[visits]
            y = np.zeros((count_draws(draws), len(visits)))
            if respond is None:
                y[:, is_row] = self.y[rows[is_row]]
            elif is_row.any():
                now = {**predicted.predictors, **self.driver.paths(predicted)}
                later_rows = rows[is_row] - first
                for name, value in now.items():
                    if name not in outputs:
                        outputs[name] = np.empty((len(y), len(self.y) - first), order="F")
                    outputs[name][:, later_rows] = np.broadcast_to(value, y.shape)[:, is_row]
                predictors = {name: outputs[name][:, later_rows] for name in links}
                y[:, is_row] = respond(rows[is_row], predictors)
            walk.absorb(visits, predicted, y)
        return outputs

    def _draw_from(
        self, first: int, draws: Draws, memory: Array | None, weights: Array | None, rng: Rng
    ) -> tuple[Array, Paths]:
        """Draw the rows from ``first`` on. The recursions take each in as it would be recorded."""
        table = self.observations.table
        family = self.family
        history = History(self.parts, count_draws(draws), first)
        is_taken_in = history.drawn if weights is None else history.drawn & (weights > 0)
        placeholders = np.where(is_taken_in, 0.0, np.nan)
        timeline = Visits(table, placeholders, self.response.trials, weights)
        limits = self._limits()
        responses = np.empty((count_draws(draws), len(table) - first, 1))
        largest_mean = _LARGEST_COUNT if family.discrete else np.inf
        has_exploded = np.zeros(len(responses), bool)
        explosions: list[int] = []

        def respond(rows: Array, predictors: Numbers) -> Array:
            natural = self.response.natural(predictors)
            is_sound = self._is_sound(predictors) & (natural["mu"] <= largest_mean)
            if not is_sound.all():
                explosions.append(rows[is_sound.all(axis=0).argmin()])
                has_exploded[~is_sound.all(axis=1)] = True
                if first or has_exploded.all():
                    raise NumericalError(self._explain_explosion(explosions[0]))
            if explosions:  # The others go on, since a plot of the prior shows them.
                stand_ins = np.where(has_exploded, has_exploded.argmin(), np.arange(len(responses)))
                natural = {name: values[stand_ins] for name, values in natural.items()}
            drawn = self._draw(natural, rows, natural["mu"].shape, rng)
            responses[:, rows - first] = drawn
            history.record(rows[0], drawn[:, 0])
            realign(rng)
            return drawn[..., 0] if limits is None else limits.recorded(drawn[..., 0], rows)

        walk = Walk(self.driver, draws, timeline, memory)
        outputs = self._walk(walk, draws, first, respond, history)
        if explosions:
            responses[has_exploded] = np.nan
            raise ExplosionError(self._explain_explosion(explosions[0]), responses)
        return responses, self._shown(outputs)

    def forecast(self, draws: Draws, future: Table, rng: Rng) -> tuple[Array, Paths]:
        ends = own_ends(self, future)
        if ends is None:
            return self.on(future)._draw_from(len(self.y), draws, self._memory(draws), None, rng)
        ended = self if ends.ended is None else self.on(ends.ended)
        later = self.on(ends.future)
        # Every scenario shares these steps, so they need no slow common numbers.
        plain_rng = np.random.default_rng(rng.integers(2**63))
        memory = later._pass_through(ends.passed, draws, ended._memory(draws), plain_rng)
        first = len(ends.future) - (len(future) - len(self.y))
        return later._draw_from(first, draws, memory, None, rng)

    @np.errstate(all="ignore")
    def _pass_through(self, steps: list[Array], draws: Draws, memory: Array, rng: Rng) -> Array:
        """Go on from a memory by drawing the rows of some steps, and return the memory then."""
        placeholders = np.where(History(self.parts, 1, len(self.y)).drawn, 0.0, np.nan)
        timeline = Visits(self.observations.table, placeholders, self.response.trials)
        walk = Walk(self.driver, draws, timeline, memory)
        limits = self._limits()
        for rows in steps:
            visits = timeline.visits_of_rows[rows]
            inputs = {**self._constant_inputs(draws), **self._inputs_of_draws(draws, rows)}
            predicted = walk.predict(visits, inputs)
            shape = count_draws(draws), len(rows)
            predictors = {k: np.broadcast_to(x, shape) for k, x in predicted.predictors.items()}
            self._check(predictors, rows)
            y = self._draw(self.response.natural(predictors), rows, shape, rng)[..., 0]
            walk.absorb(visits, predicted, y if limits is None else limits.recorded(y, rows))
        return walk.memory

    def _constant_inputs(self, draws: Draws) -> dict[str, Array]:
        links = self.family.links
        return {name: links[name].forward(draws[name])[:, None] for name in self._constants}

    def _limits(self) -> CensoringLimits | None:
        table = self.observations.table
        if table.censoring is None:
            return None
        return CensoringLimits.of(self.mu.predictor.responses[0], table, whole=self.family.discrete)

    def simulate(self, draws: Draws, rng: Rng) -> tuple[Array, Paths]:
        return self._draw_from(0, draws, None, self.response.weights, rng)

    def _take_in(self, start: int, draws: Draws, memory: Array | None) -> Array:
        """Go on from a memory through the rows from ``start``, and return the memory then."""
        walk = Walk(self.driver, draws, self.timeline, memory)
        self._walk(walk, draws, start, None)
        return walk.memory

    def memories(self, draws: Draws, origins: Sequence[int], rng: Rng) -> Iterator[Draws]:
        table = self.observations.table
        memory = self.on(table.head(origins[0]))._memory(draws)
        yield {"recursions": memory}
        for start, stop in pairwise(origins):
            memory = self.on(table.head(stop))._take_in(start, draws, memory)
            yield {"recursions": memory}

    @np.errstate(all="ignore")
    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        if self.timeline.splits_a_cell(start):
            return self.update_by_filtering(start, draws)
        earlier = memory.get("recursions")
        if earlier is None:
            earlier = self.on(self.observations.table.head(start))._memory(draws)
        walk = Walk(self.driver, draws, self.timeline, earlier)
        outputs = self._walk(walk, draws, start, lambda rows, _: self.y[rows])
        later = self.response.at(slice(start, None))
        log_ratios = later.log_density(self._predictors(outputs)).sum(axis=1)
        if not np.isfinite(log_ratios).all():
            return None
        is_small = walk.memory[0].size <= _MOST_REMEMBERED
        return Reweighting(log_ratios, {}, {"recursions": walk.memory} if is_small else {})
