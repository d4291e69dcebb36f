"""A distribution parameter's predictor in a panel: its fixed effects, and its layers of states."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep, namespace
from bayes_gest.data import Panel
from bayes_gest.data.panel.table import Levels
from bayes_gest.engines.latent.layers.components import Path, View
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.kernels.panel.chain import propagate
from bayes_gest.parameters import Parameters
from bayes_gest.structure import Paths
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
    The coefficients in ``pooled`` differ by series.
    """

    def __init__(
        self, predictor: Predictor, layers: Sequence[Layer], groups: Levels, pooled: Sequence[str]
    ) -> None:
        self.predictor = predictor
        self.layers = layers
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

    def on(self, table: Panel, groups: Levels) -> "Layered":
        """Return the same predictor on more or fewer rows."""
        layers = [layer.on(table, groups) for layer in self.layers]
        return Layered(self.predictor.on(table), layers, groups, self.pooled)

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        effects = start_effects(self.layers, len(self.groups.codes))
        start = self.predictor.start
        return effects @ (start.constant * self.predictor.uncarried[0]), effects @ start.slopes

    def matrix(self, *, centred: bool) -> Array:
        """Return the design of `offset`."""
        return np.asarray(self.predictor.design.matrix - (self._centred[1] if centred else 0.0))

    def offset(self, values: Values, hold: Hold = keep, *, centred: bool = False) -> Tensor:
        """Return everything but the states, (N,); ``centred`` adds the mean of their wide start."""
        design = self.predictor.design
        slopes = [values[name] for name in self.coefficients]
        known = self.predictor.level[0] + design.offset + (self._centred[0] if centred else 0.0)
        total = hold("", known)
        if slopes:
            xp = namespace(*slopes)
            total = total + xp.dot(hold("", self.matrix(centred=centred)), xp.stack(slopes))
        for name in self.pooled:
            deviation = (values[name] - values[f"{name}_typical"])[hold("", self.groups.codes)]
            column = design.matrix[:, self.predictor.coefficients.index(name)]
            total = total + deviation * hold("", column)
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
        return {**values, **{name: values[f"{name}_typical"] for name in self.pooled}}

    def centres(self, values: Values) -> list[Array]:
        """Return the shocks at the mean of the wide start."""
        return self._shocks_at(self.predictor.start_centre(self._typical(values))[0])

    def simulated_centres(self, values: Values) -> list[Array]:
        """Return the shocks whose level puts the predictor about the data's centre."""
        terms = diffuse_terms(self.layers)
        level = np.concatenate([np.zeros(0), *(term.level_direction() for term in terms)])
        return self._shocks_at(-self.predictor.mean_effect(self._typical(values))[0] * level)

    def chains(self, values: Values, *, flat: bool) -> list[LayerChain]:
        """Return each layer's matrices."""
        return [layer.chain(values, flat=flat) for layer in self.layers]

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
        self,
        chains: Sequence[LayerChain],
        shocks: Sequence[Array],
        first: int,
        *,
        level: bool = True,
    ) -> Paths:
        """Return each path (C, length) from row ``first`` on, and under its name the signal."""
        propagated = [
            propagate(columns, True, *chain) for chain, columns in zip(chains, shocks, strict=True)
        ]
        signal = np.sum([signals[first:] for signals, _ in propagated], axis=0).T
        return {self.name: signal} | self.shown([x for _, x in propagated], first, level=level)

    def shown(
        self, states: Sequence[Array], first: int = 0, *, level: bool = True, moving: bool = False
    ) -> Paths:
        """Return each term's path, or each ``moving`` one's, from the states (steps, m, C)."""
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
