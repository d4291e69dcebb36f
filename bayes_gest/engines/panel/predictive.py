"""Each observation's predictive distribution, given all the rows of earlier times.

Outside a Gaussian model the states are kept Gaussian by expectation propagation among the rows of
each time, which for a single row is the assumed-density filter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.gest.quadrature import Prediction, Quadrature, hermite_rule, on_axis
from bayes_gest.engines.gest.structure import widening
from bayes_gest.engines.panel.filtering import Equations, Filter
from bayes_gest.engines.panel.layers import Layer
from bayes_gest.engines.panel.predictors import Layered
from bayes_gest.engines.panel.structure import Structure
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.statespace import Paths

_SWEEPS, _GRADED = 3, 32
_FLAT = 1e3
"""A start this many times as wide as the wide one stands for a flat one."""

type Normals = dict[str, tuple[Array, Array]]
"""The mean and variance (S, rows) of each predictor that has states."""


class Turn(NamedTuple):
    """Some rows, their predictors and log-densities, and the log-density (S,) of all together."""

    rows: Array
    predicted: Normals
    log_density: Array
    joint: Array


def start_key(layer: Layer) -> str:
    """Name where draws may hold a layer's starting values, (S, units, flat)."""
    return f"{layer.key} starting values"


def local_layer(part: Layered, *, exact: bool) -> Layer | None:
    """Choose the layer whose units the filter keeps apart."""
    layer = max(part.layers, key=lambda own: (len(own.firsts) > 1) * len(own.firsts) * own.size)
    forgets = any(other.moves for other in part.layers if other is not layer)
    return None if len(layer.firsts) == 1 or (exact and forgets) else layer


def cost(structure: Structure, *, exact: bool) -> tuple[float, int]:
    """Return roughly the seconds that a draw takes, and the numbers that it holds."""
    n, seconds, numbers = len(structure.response.y), 5e-4, 0
    for part in structure.dynamic.values():
        local = local_layer(part, exact=exact)
        size = sum(len(x.firsts) * x.size for x in part.layers if x is not local)
        m, times = local.size if local else 0, len(part.layers[0].table.axis)
        each = 2e-7 + 2e-8 * m * (m + size) + 4e-10 * size**2 + 1e-8 * size
        seconds += (n * each + times * 1e-8 * size**2) * (1 if structure.is_gaussian else _SWEEPS)
        numbers += 4 * size**2 + (len(local.firsts) if local else 0) * (m + 4) * (m + size)
    quadrature = 0 if structure.is_gaussian else 2e-6 * 5 ** (len(structure.dynamic) - 1)
    return seconds + n * quadrature * _SWEEPS, numbers + 4 * n


def _log_normal(error: Array, variance: Array) -> Array:
    return np.asarray(-0.5 * (LOG_2PI + np.log(variance) + error**2 / variance))


class PanelFilter:
    """The filter for some draws, from their starting values if they have any."""

    def __init__(
        self, structure: Structure, draws: Draws, *, exact: bool, wider: float | None = None
    ) -> None:
        self.structure, self.response, self.count = (
            structure,
            structure.response,
            count_draws(draws),
        )
        each, n = [take(draws, s) for s in range(self.count)], len(self.response.y)
        offsets = [structure.offsets(values) for values in each]
        self.offsets = {
            k: np.array([np.broadcast_to(x[k], n) for x in offsets]) for k in offsets[0]
        }
        self.noise = np.array([structure.noise(x) for x in each]) if structure.is_gaussian else None
        first = structure.layers[0]
        # Independent units need not wait for each other's times.
        is_apart = structure.units is not None and all(layer.moves for layer in structure.layers)
        self._own_turns = (
            np.arange(len(first.unit)) - np.flatnonzero(first.is_first)[first.unit]
            if is_apart
            else None
        )
        self.turns = first.table.steps if self._own_turns is None else self._own_turns[first.step]
        self.filters, self.equations = {}, {}
        for name, part in structure.dynamic.items():
            local, centres = local_layer(part, exact=exact), [part.centres(x) for x in each]
            width = wider or (_FLAT if structure.is_gaussian else widening(self.response, name))
            self.equations[name] = own = [
                self._equations(layer, each, [c[i] for c in centres], width)
                for i, layer in enumerate(part.layers)
            ]
            joint = [x for x in own if x.layer is not local]
            self.filters[name] = Filter(
                joint, next((x for x in own if x.layer is local), None), self.count
            )
        k = len(self.filters)
        self.quadrature = Quadrature(self.response, [*[5 if k == 2 else 3] * (k - 1), 15], _GRADED)

    def _equations(
        self, layer: Layer, each: list[dict[str, Array]], centres: list[Array], wider: float
    ) -> Equations:
        chains, flat = [layer.chain(values, flat=False) for values in each], len(layer.diffuse)
        loading, starts = (
            np.array([x.loading for x in chains]),
            layer.kind[layer.is_first].max() + 1,
        )
        start = np.array([own[layer.flat_places, 0] for own in centres]) @ layer.wide.T
        is_given = start_key(layer) in each[0]
        loading[:, :starts, :, :flat] *= 0.0 if is_given else wider
        cov = loading @ loading.mT
        if is_given:
            start[..., layer.diffuse] = [values[start_key(layer)] for values in each]
            lead = np.array([layer.lead(values) for values in each])
            cov[:, :starts] += lead @ lead.mT
        design = np.array([x.design for x in (chains if layer.has_free_design else chains[:1])])
        when = layer.time if self._own_turns is None else self._own_turns
        turns = pd.Series(when).groupby(when).indices
        return Equations(layer, design, np.array([x.transition for x in chains]), cov, start, turns)  # type: ignore[arg-type]

    def steps(self, learnt: int | None = None) -> Iterator[Turn]:
        """Yield the observed rows, a time or more at once. It learns from the first ``learnt``."""
        for _, met in self._turns(learnt):
            yield from met

    def _turns(self, learnt: int | None = None) -> Iterator[tuple[int, list[Turn]]]:
        seen = self.response.rows
        observed = pd.Series(seen).groupby(self.turns[seen]).indices
        for turn in range(self.turns.max() + 1):
            for own in self.filters.values():
                own.predict(turn)
            rows = seen[observed.get(turn, [])]
            is_learnt = rows < (len(self.turns) if learnt is None else learnt)
            parts = (rows[~is_learnt], False), (rows[is_learnt], True)
            yield turn, [self._meet(part, learns=learns) for part, learns in parts if len(part)]

    def filtered(self, rng: Rng) -> Paths:
        """Draw each moving term's path and each linked parameter's, given the rows so far."""
        parts, linked = self.structure.dynamic, {k: x.copy() for k, x in self.offsets.items()}
        states = {x.key: np.zeros((len(x.unit), x.size, self.count)) for x in self.structure.layers}
        by_turn = pd.Series(self.turns).groupby(self.turns).indices
        for turn, _ in self._turns():
            rows = np.asarray(by_turn.get(turn, []), np.int64)
            for name, own in self.filters.items():
                signal, drawn = own.draw(turn, rows, rng)
                linked[name][:, rows] += signal
                for layer, steps, values in drawn:
                    states[layer.key][steps] = np.moveaxis(values, 0, -1)
        for part in parts.values():
            linked |= part.shown([states[layer.key] for layer in part.layers], moving=True)
        return linked

    def _marginals(self, rows: Array, states: dict[str, object] | None = None) -> Normals:
        found = {k: own.marginal(rows, states and states[k]) for k, own in self.filters.items()}  # type: ignore[arg-type]
        return {
            k: (mean + self.offsets[k][:, rows], variance) for k, (mean, variance) in found.items()
        }

    @np.errstate(all="ignore")
    def _meet(self, rows: Array, *, learns: bool) -> Turn:
        predicted, joint = self._marginals(rows), np.zeros(self.count)
        if self.noise is not None:
            (mean, variance), y, own = predicted["mu"], self.response.y[rows], self.filters["mu"]
            if learns:
                own.state, joint = own.given(
                    rows, y - self.offsets["mu"][:, rows], self.noise[:, rows]
                )
            variance = variance + self.noise[:, rows]
            return Turn(rows, {"mu": (mean, variance)}, _log_normal(y - mean, variance), joint)
        floors = {
            k: (1e-7 * part.predictor.scale.size[0]) ** 2
            for k, part in self.structure.dynamic.items()
        }
        cavity = predicted = {
            k: (mean, variance + floors[k]) for k, (mean, variance) in predicted.items()
        }
        is_apart, densities, states = (
            all(x.are_independent(rows) for x in self.filters.values()),
            [],
            {},
        )
        for _ in range(_SWEEPS if learns and not is_apart else 1):
            update = self.quadrature.update(self._prediction(rows, cavity))
            densities.append(update.log_density.reshape(self.count, -1))
            joint, sites = densities[-1].sum(axis=1), {}
            for i, (name, (mean, variance)) in enumerate(cavity.items() if learns else ()):
                shift, left = (
                    update.mean[i].reshape(mean.shape),
                    update.cov[i, i].reshape(mean.shape),
                )
                gain = np.clip(1 / left - 1, 1e-4, 1e12)  # a site may not widen the states
                y, noise = mean + np.sqrt(variance) * shift * (1 + 1 / gain), variance / gain
                states[name], evidence = self.filters[name].given(
                    rows, y - self.offsets[name][:, rows], noise
                )
                joint, sites[name] = (
                    joint + evidence - _log_normal(y - mean, variance + noise).sum(axis=1),
                    (y, noise),
                )
            if learns and not is_apart:
                found = self._marginals(rows, states)  # type: ignore[arg-type]
                cavity = {k: _without(*found[k], *sites[k], floors[k]) for k in found}
        for name, state in states.items():
            self.filters[name].state = state
        return Turn(rows, predicted, densities[0], joint)

    def _prediction(self, rows: Array, normals: Normals) -> Prediction:
        static = {k: x[:, rows].ravel() for k, x in self.offsets.items() if k not in normals}
        centre, variance = (
            np.array([own[i].ravel() for own in normals.values()]) for i in range(2)
        )
        root = np.eye(len(normals))[..., None] * np.sqrt(variance)
        return Prediction(np.tile(rows, self.count), tuple(normals), static, centre, root)

    def log_density(self, learnt: int | None = None) -> Array:
        """Return each row's log-density (S, N); 0 where it is missing."""
        result = np.zeros((self.count, len(self.turns)))
        for turn in self.steps(learnt):
            result[:, turn.rows] = turn.log_density
        return result

    @np.errstate(all="ignore")
    def laws(self) -> Array:
        """Return the fields of `OneStep`, (4, S, N)."""
        result = np.full((4, self.count, len(self.turns)), np.nan)
        for rows, predicted, *_ in self.steps():
            if self.noise is not None:
                mean, variance = predicted["mu"]
                cdf = ndtr((self.response.y[rows] - mean) / np.sqrt(variance))
                result[:, :, rows] = mean, variance, cdf, cdf
                continue
            prediction = self._prediction(rows, predicted)
            # The cdf is nearly a step in a predictor that the observation pins down.
            left = self.quadrature.update(prediction).cov[-1, -1]
            counts = np.select([left > 0.4, left > 0.04, left > 0.002], [15, 81, 361], 1201)
            found = np.empty((4, len(counts)))
            for count in np.unique(counts):
                chosen = np.flatnonzero(counts == count)
                for part in np.array_split(chosen, len(chosen) * count // 2**17 + 1):
                    found[:, part] = self._law(prediction.take(part), count)
            result[:, :, rows] = found.reshape(4, self.count, -1)
        return result

    def _law(self, prediction: Prediction, count: int) -> Array:
        response, family, counts = (
            self.response,
            self.response.family,
            [*self.quadrature.counts[:-1], count],
        )
        rules = [
            [on_axis(x, axis, len(counts)) for x in hermite_rule(own)]
            for axis, own in enumerate(counts)
        ]
        weight = np.prod(np.broadcast_arrays(*(rule[1] for rule in rules)), axis=0)
        law = response.arguments(
            response.natural(prediction.at([rule[0] for rule in rules])), prediction.t
        )

        def average(values: Array) -> Array:
            return np.asarray((weight * values).sum(axis=tuple(range(len(counts)))))

        means = family.mean(**law)
        variance = family.variance(**law) + (means - average(means)) ** 2
        below, cdf = map(average, response.cdfs(law, prediction.t))
        return np.array([average(means), average(variance), below.clip(max=1), cdf.clip(max=1)])


def _without(
    mean: Array, variance: Array, y: Array, noise: Array, floor: float
) -> tuple[Array, Array]:
    """Take a row's own site out of its predictor's posterior."""
    kept = np.maximum(1 - variance / noise, 1e-9)
    return mean + (mean - y) * variance / noise / kept, variance / kept + floor
