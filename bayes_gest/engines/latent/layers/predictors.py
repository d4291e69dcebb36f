"""A distribution parameter's predictor: its fixed effects, and its layers of states."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Tensor, Values, keep
from bayes_gest.data import Levels, Table
from bayes_gest.draws import count_draws
from bayes_gest.engines.latent.layers.components import Component, Path, View
from bayes_gest.engines.latent.layers.continuation import Continuation
from bayes_gest.engines.latent.layers.joined import JoinedLayers, is_quick_to_join, should_join
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain, filter_purpose
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.kernels.panel.chain import propagate
from bayes_gest.ops.panel import CHAIN_FILTER
from bayes_gest.parameters import Parameter, Parameters
from bayes_gest.structure import Paths, States
from bayes_gest.structure.records import Place
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.term import WIDE, Term


def diffuse_terms(layers: Sequence[Layer]) -> list[Term]:
    """Return the terms that have diffuse states, each with only those that are."""
    paths = [part for layer in layers for part in layer.components if isinstance(part, Path)]
    return [path.term.with_diffuse(path.diffuse) for path in paths if path.diffuse]


def start_effects(layers: Sequence[Layer], rows: int) -> Array:
    """Return the effect (N, q) of every layer's diffuse states, which no parameter changes."""
    columns = [np.zeros((rows, 0))]
    for layer in (layer for layer in layers if layer.diffuse):
        parameters = Parameters(
            item for component in layer.components for item in component.parameters()
        )
        values = parameters.constrain(parameters.start())[0]
        for name in (name for name in values if "group" in parameters[name].dims):
            values[name] = np.resize(
                values[name], (len(layer.groups.labels), values[name].shape[1])
            )
        columns.append(layer.start_effects(values))
    return np.hstack(columns)


def _unit_dim(layer: Layer) -> str:
    """Name the dimension of a layer's units, so that it differs from every other dimension."""
    keys = layer.table.layout.keys
    if layer.by == keys:
        return "group"
    name = ":".join(layer.by)
    if name in ("time", "chain", "draw", "replicate") or (layer.by == ("group",) and keys):
        return f"{name}_level"
    return name


class Layered:
    """A predictor with layers of states.

    ``layers`` are in the order that they are whitened, and the last has the most shocks.
    The coefficients in ``pooled`` differ by series. If the layers are one path, the ``predictor``
    holds their terms too, and `states` is their state equation.
    """

    def __init__(
        self, predictor: Predictor, layers: Sequence[Layer], groups: Levels, pooled: Sequence[str]
    ) -> None:
        self.predictor = predictor
        self.layers = layers
        self._joined: dict[int, JoinedLayers | None] = {}
        self.groups = groups
        self.name = predictor.name
        self.pooled = pooled
        self.coefficients = [f"{k}_typical" if k in pooled else k for k in predictor.coefficients]
        ends = np.cumsum([0, *(len(layer.diffuse) for layer in layers)])
        self._starts = [slice(*ends[i : i + 2]) for i in range(len(layers))]
        for layer, span in zip(layers, self._starts, strict=True):
            root = WIDE * predictor.scale.size[0] * predictor.start.root[span, span]
            layer.wide = np.eye(layer.size)[:, layer.diffuse] @ root
            predictor.usable &= layer.usable

    @classmethod
    def of_series(cls, predictor: Predictor, by: tuple[str, ...] = ()) -> "Layered":
        """Make one layer of the terms that a predictor holds."""
        table = predictor.table
        paths = [Path(term) for term in predictor.terms]
        layers = [Layer(predictor.name, by, paths, table, table.groups)] if paths else []
        return cls(predictor, layers, table.groups, ())

    @property
    def is_series(self) -> bool:
        """Whether it has states, and `states` describes them."""
        return bool(self.predictor.terms)

    @cached_property
    def states(self) -> States:
        """The states of the terms that the predictor holds."""
        return States(self.predictor)

    @property
    def components(self) -> list[Component]:
        """Those of every layer."""
        return [component for layer in self.layers for component in layer.components]

    @property
    def terms(self) -> list[Term]:
        """The state terms of every grouping."""
        return [component.term for component in self.components if isinstance(component, Path)]

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters of the states, and then the coefficients."""
        outside = [] if self.is_series else self.components
        shaping = [item for component in outside for item in component.parameters()]
        return [*shaping, *self.predictor.parameters]

    def describe(self) -> str:
        """List the terms in words."""
        held = self.predictor.describe()
        if self.is_series or not self.layers:
            return held
        words = [part.describe(layer.by) for layer in self.layers for part in layer.components]
        return " + ".join(words if held == "0" else [held, *words])

    def on(self, table: Table, groups: Levels) -> "Layered":
        """Return the same predictor on more or fewer rows."""
        layers = [layer.on(table, groups) for layer in self.layers]
        if not layers or (self.is_series and layers[0].is_one_path):
            predictor = self.predictor.on(table)
        else:
            predictor = self.predictor.on(table, start_effects(layers, len(table)))
        return Layered(predictor, layers, groups, self.pooled)

    def stretched(self, factor: float) -> "Layered":
        """Return a copy whose wide start is so many times as wide."""
        result = copy.copy(self)
        result.states = copy.copy(self.states)
        result.states.wide = factor * self.states.wide
        result.layers = [copy.copy(layer) for layer in self.layers]
        for layer in result.layers:
            layer.wide = factor * layer.wide
        return result

    def matrix(self, *, centred: bool) -> Array:
        """Return the design of `offset`."""
        return self.predictor.centred_matrix if centred else self.predictor.design.matrix

    def _column(self, name: str) -> Array:
        return self.predictor.design.matrix[:, self.predictor.coefficients.index(name)]

    def offset(self, values: Values, hold: Hold = keep, *, centred: bool = False) -> Tensor:
        """Return all but the states, (1 or N,); ``centred`` adds the mean of their wide start."""
        common = self.predictor.centred_offset if centred else self.predictor.offset
        total = common(self._typical(values), hold)[:, 0]
        for name in self.pooled:
            deviation = (values[name] - values[f"{name}_typical"])[hold("", self.groups.codes)]
            total = total + deviation * hold("", self._column(name))
        return total

    def offsets(self, draws: Draws, rows: slice) -> Array:
        """Return `offset` for many draws at some rows, (1 or S, rows)."""
        count = count_draws(draws) if self.coefficients else 1
        total = self.predictor.offsets(self._typical(draws), count, rows)[..., 0]
        for name in self.pooled:
            deviations = draws[name] - draws[f"{name}_typical"][:, None]
            total = total + deviations[:, self.groups.codes[rows]] * self._column(name)[rows]
        return total

    def _shocks_at(self, starts: Array) -> list[Array]:
        """Return each layer's shocks (K, 1) that only start the diffuse states at these values."""
        result = [np.zeros((layer.count, 1)) for layer in self.layers]
        for layer, shocks, span in zip(self.layers, result, self._starts, strict=True):
            if layer.diffuse:
                shocks[layer.flat_places, 0] = np.linalg.solve(
                    layer.wide[layer.diffuse], starts[span]
                )
        return result

    def _typical(self, values: Values) -> Values:
        """Put each pooled coefficient at its typical value."""
        if not self.pooled:
            return values
        return {**values, **{name: values[f"{name}_typical"] for name in self.pooled}}

    def centres(self, values: Values) -> list[Array]:
        """Return the shocks at the mean of the wide start."""
        return self._shocks_at(self.predictor.start_centre(self._typical(values))[0])

    def start_shocks(self, index: int, values: Values) -> Array:
        """Return those (..., flat) that start each unit of a layer, for one value or for draws."""
        layer = self.layers[index]
        starts = self.predictor.start_centre(self._typical(values))[..., 0, self._starts[index]]
        return np.linalg.solve(layer.wide[layer.diffuse], starts.T).T

    def simulated_centres(self, values: Values) -> list[Array]:
        """Return the shocks whose level puts the predictor about the data's centre."""
        terms = diffuse_terms(self.layers)
        level = np.concatenate([np.zeros(0), *(term.level_direction() for term in terms)])
        return self._shocks_at(-self.predictor.mean_effect(self._typical(values))[0] * level)

    def chains(self, values: Values, *, flat: bool) -> list[LayerChain]:
        """Return each layer's matrices."""
        return [layer.chain(values, flat=flat) for layer in self.layers]

    def solver(self, chains: Sequence[LayerChain], noise: Array) -> Solver:
        """Return the solver of those chains, or of the last few."""
        return Solver(chains, noise, self.joined(len(self.layers) - len(chains)))

    def joined(self, first: int = 0) -> JoinedLayers | None:
        """Return the layers from the ``first`` on as one chain, if they are best solved so."""
        if first not in self._joined:
            layers = self.layers[first:]
            self._joined[first] = JoinedLayers(layers) if should_join(layers) else None
        return self._joined[first]

    @property
    def sampled_if_gaussian(self) -> Sequence[Layer]:
        """The layers that a Gaussian model samples, since no quick filter takes them."""
        return [] if is_quick_to_join(self.layers) else self.layers[:-1]

    def log_densities(self, values: Values, y: Tensor, noise: Tensor, hold: Hold) -> Tensor:
        """Filter the other layers' signal plus noise, and return each row's log density (N,)."""
        layers = self.layers[len(self.sampled_if_gaussian) :]
        chains = [layer.chain(values, hold, flat=True) for layer in layers]
        joined = self.joined(len(self.sampled_if_gaussian))
        chain = joined.chain(chains, hold, flat=True) if joined else chains[0]
        return CHAIN_FILTER.run(y, noise, filter_purpose(layers), *chain)[0]

    @property
    def volume(self) -> float:
        """The log Jacobian that turns a density of 1 for flat shocks into 1 for diffuse states."""
        logs = (len(x.firsts) * np.linalg.slogdet(x.wide[x.diffuse])[1] for x in self.layers)
        return float(sum(logs))

    @cached_property
    def _views(self) -> list[tuple[int, slice, str, View]]:
        return [
            (index, place, *item)
            for index, layer in enumerate(self.layers)
            for component, place in zip(layer.components, layer.places, strict=True)
            for item in component.views(layer.table).items()
        ]

    def _shown(self, layer: Layer, place: slice, first: int) -> Array:
        """Return the steps at which a component is reported, for the rows from ``first`` on."""
        moves = layer.components[layer.places.index(place)].moves
        if moves:
            first_time = layer.table.steps[first - 1] + 1 if first else 0
            wanted = layer.time >= first_time
        else:
            wanted = layer.is_first
        return np.flatnonzero(wanted & np.isin(layer.unit, layer.levels.codes[first:]))

    def paths(
        self, chains: Sequence[LayerChain], shocks: Sequence[Array], *, level: bool = True
    ) -> Paths:
        """Return each path (C, length), and under its name the signal."""
        propagated = [
            propagate(columns, True, *chain) for chain, columns in zip(chains, shocks, strict=True)
        ]
        signal = np.sum([signals for signals, _ in propagated], axis=0).T
        return {self.name: signal} | self.shown([x for _, x in propagated], level=level)

    def paths_after(
        self,
        first: int,
        continuations: Sequence[Continuation],
        shocks: Sequence[Array],
        runs: Sequence[tuple[Values, slice]],
    ) -> Paths:
        """Do the same from row ``first`` on. Each run is a value, and its columns of the shocks."""
        signals = []
        states = []
        for continuation, columns in zip(continuations, shocks, strict=True):
            by_run = [continuation.run(values, columns[:, run]) for values, run in runs]
            signals.append(np.concatenate([x for x, _ in by_run], axis=-1))
            states.append(np.concatenate([x for _, x in by_run], axis=-1))
        places = [continuation.places for continuation in continuations]
        return {self.name: np.sum(signals, axis=0).T} | self.shown(states, first, places)

    def shown(
        self,
        states: Sequence[Array],
        first: int = 0,
        places: Sequence[Array] = (),
        *,
        level: bool = True,
        moving: bool = False,
    ) -> Paths:
        """Return each term's path, or each ``moving`` one's, from the states (steps, m, C).

        If those are of only some of each layer's steps, ``places`` say where a step lies in them.
        """
        paths = {}
        for index, place, name, view in self._views:
            layer = self.layers[index]
            if moving and not layer.components[layer.places.index(place)].moves:
                continue
            if view.by_row:
                steps = layer.step[first:]
                weights = view.weights[first:]
            else:
                steps = self._shown(layer, place, first)
                weights = view.weights[layer.time[steps] % len(view.weights)]
            if places:
                steps = places[index][steps]
            path = np.nan_to_num(weights) @ states[index][steps, place]
            paths[name] = (
                path.reshape(-1, path.shape[-1]).T
                + level * view.has_level * self.predictor.level[0]
            )
        return paths

    def places(self, first: int) -> dict[str, Place]:
        """Say where the entries of those paths lie, for all but those with one for each row."""
        result = {}
        for index, place, name, view in self._views:
            if view.by_row:
                continue
            layer = self.layers[index]
            steps = self._shown(layer, place, first)
            axes: dict[str, tuple[Any, Array]] = {}
            if layer.components[layer.places.index(place)].moves:
                axes["time"] = layer.table.axis.index, layer.time[steps, None]
            if layer.by:
                axes[_unit_dim(layer)] = layer.levels.labels, layer.unit[steps, None]
            axes |= {dim: (labels, np.arange(len(labels))) for dim, labels in view.coords.items()}
            cells = np.broadcast_arrays(*(cell for _, cell in axes.values()))
            result[name] = Place({k: x for k, (x, _) in axes.items()}, [x.ravel() for x in cells])
        return result
