"""Run recursions over a table: compiled for one value, or time by time for many draws at once.

Both ways call the same two functions, `Driver.predict` and `Driver.absorb`. The driver gives only
the predictors. The density of the responses is the family's own, computed from them afterwards.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arguments import is_whole
from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, is_symbolic, keep
from bayes_gest.compiler.recursion import RecursionOp, differentiable
from bayes_gest.draws import count_draws
from bayes_gest.families import Family
from bayes_gest.families.algebra import Number, as_tensor
from bayes_gest.kernels.jit.tracing import Traced, loads, record, select
from bayes_gest.processes.recursions.recursion import Coefficients, Numbers, Past, Recursion, Row
from bayes_gest.processes.recursions.timeline import Tap, Visits

type Recall = Callable[[Tap], Number]

_NOTHING_CARRIED = np.zeros((1, 0))
_DATA_SERIES = 2
"""The response and `Visits.data`, which come before the inputs."""


class Predicted(NamedTuple):
    """The predictors of a time, and what each recursion's `Recursion.predict` returned."""

    predictors: dict[str, Number]
    outputs: list[Numbers]

    @property
    def changed(self) -> list[str]:
        """The predictors that a recursion has added to."""
        return [name for name in self.predictors if any(name in output for output in self.outputs)]


class TracedStep(NamedTuple):
    """The compiled loop, the taps that it reads, the series it makes, and what it predicts."""

    op: RecursionOp
    taps: tuple[Tap, ...]
    outputs: tuple[str, ...]
    predicted: Predicted


class Driver:
    """Some recursions that add to the predictors of one family.

    Parameters
    ----------
    recursions, family
    example
        Any one value of the parameters, which shows how many coefficients and memories there are.
    varying
        The inputs that have a value for each row. The family's other predictors are constants.
    """

    def __init__(
        self,
        recursions: Sequence[Recursion],
        family: Family,
        example: Values,
        varying: Collection[str] = ("mu",),
    ) -> None:
        self.recursions = tuple(recursions)
        self.family = family
        self._varying = tuple(varying)
        self._constant = tuple(name for name in family.parameters if name not in varying)
        self._example = self.coefficients(example)
        starts = [
            item.start(numbers) for item, numbers in zip(recursions, self._example, strict=True)
        ]
        names = [(index, name) for index, start in enumerate(starts) for name in start]
        self._places = {name: place for place, name in enumerate(names)}
        self._traces: dict[tuple[bool, bool], TracedStep] = {}

    @property
    def reach(self) -> int:
        """The longest lag that is read."""
        return max((tap.lag for tap in self._traced().taps), default=1)

    @cached_property
    def limits(self) -> dict[str, float]:
        """For each predictor that a recursion adds to, the size at which it has exploded."""
        return {
            name: min(recursion.largest_predictor for recursion in self.adding_to(name))
            for name in self._traced().predicted.changed
        }

    def adding_to(self, predictor: str) -> list[Recursion]:
        """Return the recursions that add to one of the family's predictors."""
        pairs = zip(self.recursions, self._traced().predicted.outputs, strict=True)
        return [recursion for recursion, output in pairs if predictor in output]

    def coefficients(self, values: Values, hold: Hold = keep) -> list[Coefficients]:
        """Return each recursion's coefficients."""
        return [recursion.coefficients(values, hold) for recursion in self.recursions]

    def start(self, coefficients: Sequence[Coefficients]) -> list[Tensor]:
        """Return every memory's value before a series begins."""
        pairs = zip(self.recursions, coefficients, strict=True)
        return self._in_order([recursion.start(numbers) for recursion, numbers in pairs])

    def _in_order(self, memories: Sequence[Numbers]) -> list[Number]:
        given = {(index, name) for index, memory in enumerate(memories) for name in memory}
        if unmatched := given.symmetric_difference(self._places):
            index, name = min(unmatched)
            raise TypeError(
                f"`start`, `absorb` and `skip` of {type(self.recursions[index]).__name__} must all "
                f"name the same memories, but only some have `{name}`."
            )
        return [memories[index][name] for index, name in self._places]

    def _past(self, index: int, recall: Recall) -> Past:
        def past(name: str, lag: int) -> Number:
            if (index, name) not in self._places or not (is_whole(lag) and lag > 0):
                raise TypeError(
                    f"{type(self.recursions[index]).__name__} reads `{name}` at lag {lag}. It can "
                    "read a memory that `start` names, at a whole lag of 1 or more."
                )
            return recall(Tap(self._places[index, name], int(lag)))

        return past

    def predict(
        self, coefficients: Sequence[Coefficients], recall: Recall, inputs: Numbers
    ) -> Predicted:
        """Add each recursion to the predictors of one time."""
        predictors = {name: inputs.get(name, 0.0) for name in self.family.parameters}
        inputs = {**inputs, **predictors}
        results = []
        for index, recursion in enumerate(self.recursions):
            output = recursion.predict(coefficients[index], self._past(index, recall), inputs)
            for name in predictors.keys() & output.keys():
                predictors[name] = predictors[name] + output[name]
            results.append(output)
        return Predicted(predictors, results)

    def absorb(
        self,
        coefficients: Sequence[Coefficients],
        recall: Recall,
        predicted: Predicted,
        y: Number,
        trials: Number,
        *,
        is_gap: bool = False,
    ) -> list[Number]:
        """Return every memory as one row leaves it, or as a gap does."""
        memories = []
        for index, recursion in enumerate(self.recursions):
            row = Row(y, trials, predicted.predictors, predicted.outputs[index], self.family)
            method = recursion.skip if is_gap else recursion.absorb
            memories.append(method(coefficients[index], self._past(index, recall), row))
        return self._in_order(memories)

    def paths(self, predicted: Predicted) -> dict[str, Number]:
        """Return the recursions' own paths."""
        paths: dict[str, Number] = {}
        for recursion, output in zip(self.recursions, predicted.outputs, strict=True):
            paths |= recursion.paths(output)
        return paths

    def _traced(self, *, is_graph: bool = False, is_complete: bool = False) -> TracedStep:
        key = is_graph, is_complete
        if key not in self._traces:
            self._traces[key] = self._trace(*key)
        return self._traces[key]

    def _trace(self, is_graph: bool, is_complete: bool) -> TracedStep:
        """Record a step. A graph's has an adjoint, and makes no paths, which no density reads."""
        constant_count = len(_flat(self._example)) + len(self._constant)
        widths = [0, constant_count, 1, 3, *[1] * len(self._varying)]
        _, constants, (y,), data, *series = map(loads, range(len(widths)), widths)
        trials, share, is_observed = (data[0], 1.0, True) if is_complete else data
        remaining = iter(constants)
        coefficients = [_refilled(numbers, remaining) for numbers in self._example]
        inputs = dict(zip(self._constant, remaining, strict=True))
        inputs |= {name: row[0] for name, row in zip(self._varying, series, strict=True)}
        recalled: dict[Tap, Traced] = {}

        def recall(tap: Tap) -> Traced:
            return recalled.setdefault(tap, Traced("load", len(widths), len(recalled)))

        predicted = self.predict(coefficients, recall, inputs)
        observed = self.absorb(coefficients, recall, predicted, y, trials)
        skipped = self.absorb(coefficients, recall, predicted, y, trials, is_gap=True)
        pairs = zip(observed, skipped, strict=True)
        memory = [share * select(is_observed, *pair) for pair in pairs]
        outputs = {name: predicted.predictors[name] for name in predicted.changed}
        if not is_graph:
            outputs |= self.paths(predicted)
        results = [[], *([value] for value in outputs.values()), memory]
        loop = record(results, [*widths, len(recalled)], data_count=_DATA_SERIES, has_history=True)
        op = differentiable(loop) if is_graph else RecursionOp(loop)
        return TracedStep(op, tuple(recalled), tuple(outputs), predicted)

    def _loop(
        self, values: Values, inputs: Values, timeline: Visits, hold: Hold, y: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Return the outputs (visits, 1) by name, and the history."""
        coefficients = self.coefficients(values, hold)
        constants = [*_flat(coefficients), *(inputs.get(name, 0.0) for name in self._constant)]
        y = hold("", timeline.y) if y is None else y[hold("", timeline.response_rows)]
        series = [self._at_visits(name, inputs[name], timeline, hold) for name in self._varying]
        arguments = [
            _NOTHING_CARRIED,
            _one_row(constants, hold),
            y[:, None],
            hold("", timeline.data),
            *(column[:, None] for column in series),
            _one_row(self.start(coefficients), hold),
        ]
        # Only a sampler runs a loop often enough to repay compiling another for complete data.
        is_graph = is_symbolic(*arguments)
        step = self._traced(is_graph=is_graph, is_complete=is_graph and timeline.is_complete)
        read, added = timeline.places(step.taps, len(self._places))
        _, *columns, history = step.op.run(*arguments, hold("", read), hold("", added))
        return dict(zip(step.outputs, columns, strict=True)), history

    def _at_visits(self, name: str, column: Tensor, timeline: Visits, hold: Hold) -> Tensor:
        """At an absent step a predictor keeps its last value, and any other input is 0."""
        if not timeline.has_absent_steps:
            return column
        column = column[hold("", timeline.rows)]
        return (
            column if name in self.family.parameters else column * hold("", 1.0 * timeline.is_row)
        )

    def run(
        self, values: Values, inputs: Values, timeline: Visits, hold: Hold = keep, y: Tensor = None
    ) -> dict[str, Tensor]:
        """Return every predictor as a graph; or as numbers, with the recursions' paths.

        Each is (n,), or if it is a constant that nothing adds to, as it came in ``inputs``. A
        predictor that is not among them is 0 before the recursions. ``y`` (n,) takes the place of
        the timeline's responses. The gradient is in ``values`` and ``inputs``.
        """
        results = {name: inputs.get(name, 0.0) for name in self.family.parameters}
        if not self.recursions:
            return results
        columns, _ = self._loop(values, inputs, timeline, hold, y)
        for name, column in columns.items():
            results[name] = column.squeeze(1)
            if timeline.has_absent_steps:
                results[name] = results[name][hold("", timeline.visits_of_rows)]
        return results

    def last_memory(self, values: Values, inputs: Values, timeline: Visits) -> Array:
        """Return the memory (series, reach, memories) from which a `Walk` goes on."""
        if not self.recursions:
            return np.zeros((timeline.series_count, 1, 0))
        _, history = self._loop(values, inputs, timeline, keep, None)
        return np.asarray(history[timeline.latest(self.reach)])


class Walk:
    """Many draws that take one time after another together, to simulate, forecast or update.

    For the visits of each time in `Visits.times_from`, call `predict` and then `absorb`. Their
    arrays broadcast to (S, visits).

    Attributes
    ----------
    memory : (S, series, reach, memories)
        Each series' latest memories. That of an age is at age % reach, so nothing is ever shifted.
        It starts as given, from `Driver.last_memory`. Any further series start afresh.
    """

    def __init__(
        self, driver: Driver, draws: Draws, timeline: Visits, memory: Array | None = None
    ) -> None:
        self._driver = driver
        self.timeline = timeline
        coefficients = driver.coefficients(draws)
        start = driver.start(coefficients)
        self._reach = driver.reach
        self.memory = np.empty((count_draws(draws), timeline.series_count, self._reach, len(start)))
        for place, value in enumerate(start):
            self.memory[..., place] = np.reshape(value, (-1, 1, 1))
        if memory is not None:
            self.memory[:, : memory.shape[1]] = memory
        columns = (np.reshape(value, (-1, 1)) for value in _flat(coefficients))
        self._coefficients = [_refilled(numbers, columns) for numbers in coefficients]

    def _recall(self, visits: Array) -> Recall:
        series = self.timeline.series[visits]
        age = self.timeline.age[visits]
        return lambda tap: self.memory[:, series, (age - tap.lag) % self._reach, tap.place]

    def predict(self, visits: Array, inputs: Numbers) -> Predicted:
        """Return the predictors at the visits of one time, from the inputs at their rows."""
        driver = self._driver
        if self.timeline.has_absent_steps:
            is_row = self.timeline.is_row[visits]
            others = inputs.keys() - set(driver.family.parameters)
            inputs = {**inputs, **{name: inputs[name] * is_row for name in others}}
        return driver.predict(self._coefficients, self._recall(visits), inputs)

    def absorb(self, visits: Array, predicted: Predicted, y: Array) -> None:
        """Take in the responses of that time, where the timeline says that they are observed."""
        timeline = self.timeline
        arguments = self._coefficients, self._recall(visits), predicted, y, timeline.trials[visits]
        memories = self._driver.absorb(*arguments)
        is_observed = timeline.is_observed[visits]
        if not is_observed.all():
            pairs = zip(memories, self._driver.absorb(*arguments, is_gap=True), strict=True)
            memories = [np.where(is_observed, *pair) for pair in pairs]
        cells: Any = slice(None), timeline.series[visits], timeline.age[visits] % self._reach
        for place, value in enumerate(memories):
            memory = self.memory[..., place]
            if timeline.has_replicates:
                memory[cells] = 0.0
                np.add.at(memory, cells, value * timeline.shares[visits])
            else:
                memory[cells] = value


def _flat(coefficients: Sequence[Coefficients]) -> list[Any]:
    """List every number among some recursions' coefficients."""
    numbers = []
    for of_recursion in coefficients:
        for value in of_recursion.values():
            numbers += value if isinstance(value, list) else [value]
    return numbers


def _refilled(coefficients: Coefficients, numbers: Iterator[Any]) -> Mapping[str, Any]:
    """Put the next numbers in the places of one recursion's coefficients."""
    return {
        name: [next(numbers) for _ in value] if isinstance(value, list) else next(numbers)
        for name, value in coefficients.items()
    }


def _one_row(numbers: Sequence[Tensor], hold: Hold) -> Tensor:
    if is_symbolic(*numbers):
        return pt.stack([as_tensor(number) for number in numbers])[None]
    return hold("", np.array([numbers], float))
