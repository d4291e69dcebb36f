"""A layer: the components that share a grouping, as one chain of states for each of its units."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, is_symbolic, keep, namespace
from bayes_gest.data import Levels, Table
from bayes_gest.data.limits import MAX_STEPS
from bayes_gest.engines.latent.layers.components import Component, Factors, Path
from bayes_gest.errors import DataError
from bayes_gest.kernels.panel.chain import FLAT, WIDTH, gather, propagate
from bayes_gest.kernels.panel.filter import FIXED, FREE, FREE_TRANSITION


class LayerChain(NamedTuple):
    """A layer's system matrices and layout, as the kernels take them: numbers or a graph."""

    design: Tensor
    transition: Tensor
    loading: Tensor
    layout: Tensor
    rows: Tensor

    @property
    def is_flat(self) -> Array:
        """Mark the shocks that have a flat prior."""
        widths = self.layout[:, WIDTH]
        return np.asarray(_joined_ranges(widths) < np.repeat(self.layout[:, FLAT], widths))

    def signals(self, shocks: Array) -> Array:
        """Map shocks (K, C) to signals (N, C)."""
        return np.asarray(propagate(shocks, False, *self)[0])

    def gathered(self, columns: Array) -> Array:
        """Apply the transpose of that map."""
        return np.asarray(gather(columns, *self))


def filter_purpose(layers: Sequence["Layer"]) -> int:
    """Say what the filter of some layers must record for the gradient in their parameters."""
    if any(layer.has_free_design for layer in layers):
        return FREE
    return FREE_TRANSITION if any(layer.is_free for layer in layers) else FIXED


def without_flat(layout: Array) -> Array:
    """Return a layout whose flat shocks are standard normal like the rest."""
    return np.asarray(layout * (np.arange(layout.shape[1]) != FLAT))


def _joined_ranges(lengths: Array) -> Array:
    """Join the ranges from 0 up to each length."""
    return np.asarray(np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths))


def _from_blocks(shape: tuple[int, ...], blocks: Sequence[tuple[slice, slice, Tensor]]) -> Tensor:
    """Return zeros with some blocks written in, each at its rows and columns of the last axes."""
    result: Tensor = np.zeros(shape)
    for rows, columns, block in sorted(blocks, key=lambda placed: is_symbolic(placed[2])):
        if columns.stop == columns.start:
            continue
        if is_symbolic(block):
            result = pt.as_tensor(result)[:, rows, columns].set(block * np.ones((shape[0], 1, 1)))
        else:
            result[:, rows, columns] = block
    return result


def _slices(widths: Sequence[int], first: int = 0) -> list[slice]:
    ends = np.cumsum([first, *widths]).tolist()
    return [slice(*ends[i : i + 2]) for i in range(len(widths))]


class Layer:
    """A unit's chain runs from its first row to its last, or is one step if nothing in it moves.

    The shocks of all the chains form one vector. The parameters in ``pooled`` differ by series.

    Attributes
    ----------
    name
        That of its predictor.
    key, start_key
        Where draws hold its shocks (S, count), and may hold its starting values (S, units, flat).
    is_one_path
        Whether it is the terms of one series, of which row t observes step t. It then has a step
        for each row, even if nothing moves.
    levels
        The units, and each row's.
    unit, time, kind : (J,)
        Each step's unit, its position on the time axis, and its place among the matrices.
    step : (N,)
        Each row's step.
    layout : (J, 4)
        The steps as the kernels take them, with flat starts.
    count
        The number of shocks of all the chains.
    width
        The most shocks that a step has.
    firsts : (units,)
        Where each unit's shocks begin among them.
    wide : (size, flat)
        The columns by which the diffuse states start: a factor of their wide proper covariance.
    """

    def __init__(
        self,
        name: str,
        by: tuple[str, ...],
        components: Sequence[Component],
        table: Table,
        groups: Levels,
        pooled: Sequence[str] = (),
        known: Any = (),
    ) -> None:
        self.name = name
        self.key = f"{name} shocks by {':'.join(by)}"
        self.start_key = f"{self.key} starting values"
        self.by = by
        self.components = components
        self.pooled = pooled
        self.table = table
        self.groups = groups
        self.levels = table.levels(by, _present(table, by, known))
        self.places = _slices([component.size for component in components])
        self.size = self.places[-1].stop
        are_terms = all(isinstance(component, Path) for component in components)
        self.is_one_path = are_terms and len(self.levels.labels) == 1 and _is_one_series(table)
        self.moves = self.is_one_path or any(component.moves for component in components)
        self.is_free = any(component.is_free for component in components)
        self.has_free_design = any(isinstance(component, Factors) for component in components)
        pairs = zip(components, self.places, strict=True)
        self.diffuse = [place.start + i for component, place in pairs for i in component.diffuse]
        self.wide = np.eye(self.size)[:, self.diffuse]
        self._starts = _slices(
            [component.start_shocks for component in components], len(self.diffuse)
        )
        self._shocks = _slices([component.shocks for component in components])
        self.width = max(self._starts[-1].stop, self._shocks[-1].stop)
        self._lay_steps()
        self._designs = [component.design(table) for component in components]
        self.usable = ~np.isnan(np.hstack(self._designs)).any(axis=1)
        self._designs = list(map(np.nan_to_num, self._designs))

    def on(self, table: Table, groups: Levels) -> "Layer":
        """Return the layer on more or fewer rows. New units come last."""
        known = self.levels.labels
        return Layer(self.name, self.by, self.components, table, groups, self.pooled, known)

    def _lay_steps(self) -> None:
        table = self.table
        codes = self.levels.codes
        count = len(self.levels.labels)
        n = len(table.axis)
        firsts = np.unique(codes, return_index=True)[1]
        cells = codes * n + table.steps
        begins = np.arange(count) * n + table.steps[firsts]
        if not self.moves:
            steps = begins
        elif table.unit is not None:
            steps = np.unique(cells)
        else:
            lasts = len(codes) - 1 - np.unique(codes[::-1], return_index=True)[1]
            lengths = cells[lasts] - begins + 1
            if lengths.sum() * self.size > MAX_STEPS and not table.is_series:
                raise DataError(
                    f"`{self.components[0].text}` has {lengths.sum() * self.size:,} states over "
                    f"all times, and the limit is {MAX_STEPS:,}. If the rows are sparse, use "
                    'spacing="continuous".'
                )
            steps = np.repeat(begins, lengths) + _joined_ranges(lengths)
        self.unit, self.time = np.divmod(steps, n)
        self.step = np.searchsorted(steps, cells, side="right") - 1
        self.is_first = np.diff(self.unit, prepend=-1) > 0
        self._series = self.groups.codes[firsts] if self.pooled else np.zeros(1, np.int64)
        variant = self.unit if self.pooled else np.zeros_like(self.unit)
        gaps = np.diff(table.clock[self.time], prepend=0.0)
        distinct_gaps, gap_codes = np.unique(gaps, return_inverse=True)
        pairs = (variant * len(distinct_gaps) + gap_codes)[~self.is_first]
        distinct_pairs, kinds = np.unique(pairs, return_inverse=True)
        self._moving = self._series[distinct_pairs // len(distinct_gaps)]
        self._lengths = distinct_gaps[distinct_pairs % len(distinct_gaps)]
        self.kind = variant.copy()
        self.kind[~self.is_first] = len(self._series) + kinds
        widths = np.where(self.is_first, self._starts[-1].stop, self._shocks[-1].stop)
        ends = np.bincount(self.step, minlength=len(steps)).cumsum()
        self.layout = np.column_stack([self.kind, widths, self.is_first * len(self.diffuse), ends])
        self._rows = np.argsort(self.step, kind="stable")
        self.count = int(widths.sum())
        self.firsts = (widths.cumsum() - widths)[self.is_first]

    @cached_property
    def shock_steps(self) -> Array:
        """Each shock's step, (count,)."""
        return np.repeat(np.arange(len(self.unit)), self.layout[:, WIDTH])

    @property
    def flat_places(self) -> Array:
        """Where each unit's diffuse starts lie among the shocks, (units, flat)."""
        return np.asarray(self.firsts[:, None] + np.arange(len(self.diffuse)))

    def _values_of(self, values: Values, series: Array, hold: Hold) -> Values:
        """Return the values, with an axis of these series on each parameter in ``pooled``."""
        if not self.pooled:
            return values
        return {**values} | {
            name: values[name][hold("", series)]
            if values[name].ndim
            else values[name] * np.ones(len(series))
            for name in self.pooled
        }

    def _step_matrices(
        self, values: Values, series: Array, lengths: Array, width: int, hold: Hold
    ) -> tuple[Tensor, Tensor]:
        """Return the transition and the loading of each kind of step after a unit's first."""
        series_values = self._values_of(values, series, hold)
        m = self.size
        steps = [
            component.step(series_values, None if self.table.unit is None else lengths)
            for component in self.components
        ]
        parts = list(zip(self.places, self._shocks, steps, strict=True))
        return (
            _from_blocks((len(series), m, m), [(rows, rows, step[0]) for rows, _, step in parts]),
            _from_blocks(
                (len(series), m, width), [(rows, at, step[1]) for rows, at, step in parts]
            ),
        )

    def chain(self, values: Values, hold: Hold = keep, *, flat: bool) -> LayerChain:
        """Return the matrices at some values, with a ``flat`` start or a wide one."""
        m = self.size
        width = self.width
        series_values = self._values_of(values, self._series, hold)
        starts = [
            (*at, x.start(series_values))
            for *at, x in zip(self.places, self._starts, self.components, strict=True)
        ]
        wide = slice(0, m), slice(0, len(self.diffuse)), hold("", self.wide) if self.diffuse else 0
        loading = _from_blocks((len(self._series), m, width), [wide, *starts])  # type: ignore[list-item]
        transition: Tensor = np.zeros((len(self._series), m, m))
        if len(self._moving):
            later = self._step_matrices(values, self._moving, self._lengths, width, hold)
            transition, loading = (
                namespace(*x).concatenate(x) for x in zip((transition, loading), later, strict=True)
            )
        pairs = zip(self.components, self._designs, strict=True)
        designs = [
            x.loaded(hold("", design), values, self.groups.codes, hold) for x, design in pairs
        ]
        design = (
            designs[0] if len(designs) == 1 else namespace(*designs).concatenate(designs, axis=1)
        )
        layout = self.layout if flat else without_flat(self.layout)
        return LayerChain(design, transition, loading, hold("", layout), hold("", self._rows))

    def lead(self, values: Values) -> Array:
        """Return how the shocks just before the first step move the diffuse states, by unit.

        As in `States.lead`, a walk of order d has those of d steps.
        """
        gap = np.median(self._lengths) if len(self._lengths) else 1.0
        gaps = np.full(len(self._series), gap)
        width = self._shocks[-1].stop
        transition, loading = self._step_matrices(values, self._series, gaps, width, keep)
        orders = np.array([order for component in self.components for order in component.orders])
        is_diffuse = np.isin(np.arange(self.size), self.diffuse)[:, None]
        columns = []
        for steps_back in range(int(orders.max(initial=1))):
            columns.append(loading * (is_diffuse & (orders > steps_back)))
            loading = transition @ loading
        return np.concatenate(columns, axis=-1)

    def start_effects(self, values: Values) -> Array:
        """Return the effect (N, flat) on each row of its own unit's diffuse states."""
        shocks = np.zeros((self.count, len(self.diffuse)))
        shocks[self.flat_places] = np.linalg.inv(self.wide[self.diffuse])
        return self.chain(values, flat=True).signals(shocks)

    def extended(self, earlier: "Layer", shocks: Array, rng: Rng) -> Array:
        """Add draws from the prior to the shocks (K, C) of the same layer on earlier rows."""
        lengths = np.diff(earlier.firsts, append=earlier.count)
        result = rng.standard_normal((self.count, shocks.shape[1]))
        result[np.repeat(self.firsts[: len(lengths)], lengths) + _joined_ranges(lengths)] = shocks
        return result

    def name_of(self, unit: int) -> str:
        """Name a unit in a message."""
        return f"`{':'.join(self.by)}` {self.levels.labels[unit]}" if self.by else "the data"


def _is_one_series(table: Table) -> bool:
    """Tell whether a table has one series, with one row at each of its whole steps."""
    if table.unit is not None or len(table.groups.labels) > 1:
        return False
    return np.array_equal(table.steps, np.arange(len(table.axis)))


def _present(table: Table, by: tuple[str, ...], known: Any) -> Any:
    """Return those of the ``known`` labels that the table has, in their order."""
    return known[known.isin(table.levels(by).labels)] if len(known) else ()
