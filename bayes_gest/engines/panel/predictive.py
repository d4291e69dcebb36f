"""Each observation's predictive distribution, given the earlier rows, those of its time too.

Outside a Gaussian model, a normal site stands for each row's likelihood. The states pass from one
time to the next by expectation propagation, which does not depend on the order of the rows. A row
is predicted from sites that have seen no later row, which is the assumed-density filter.

A turn is one step of the filter: a time, or for independent units, the k-th step of each.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.draws import count_draws, take
from bayes_gest.engines.latent.layers.layer import Layer
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.series import widening
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.engines.panel.filtering import Equations, Filter, State
from bayes_gest.filtering.quadrature import Prediction, Quadrature, hermite_rule, on_axis
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.structure import Paths

_SWEEPS = 3
_GRADED = 32
_MOST_PASSES = 8
"""The most times that a time's rows are predicted again."""
_SETTLED = 0.02
"""A time's rows are predicted again until no predictor moves by so many standard deviations."""
_ASTRAY = 0.5
"""Propagation has gone astray if its last sweep moves a time's log-density by so many nats."""
_FLAT = 1e3
"""A start this many times as wide as the wide one stands for a flat one."""

type Normals = dict[str, tuple[Array, Array]]
"""The mean and variance (S, rows) of each predictor that has states."""
type Sites = dict[str, tuple[Array, Array]]
"""For each such predictor, the values and noise variances (S, rows) that stand for the rows."""


class Turn(NamedTuple):
    """Some rows, their predictors and log-densities, and the log-density (S,) of all together."""

    rows: Array
    predicted: Normals
    log_density: Array
    joint: Array | None = None
    """Only for rows that are learnt from."""


def local_layer(part: Layered, *, exact: bool) -> Layer | None:
    """Choose the layer whose units the filter keeps apart."""
    layer = max(
        part.layers,
        key=lambda candidate: (len(candidate.firsts) > 1) * len(candidate.firsts) * candidate.size,
    )
    forgets = any(other.moves for other in part.layers if other is not layer)
    return None if len(layer.firsts) == 1 or (exact and forgets) else layer


class _Posterior(NamedTuple):
    """The states given a time's rows, and the log-density (S,) of those rows together."""

    states: dict[str, State]
    joint: Array


def cost(structure: Structure, *, exact: bool) -> tuple[float, int]:
    """Return roughly the seconds that a draw takes, and the numbers that it holds."""
    n = len(structure.response.y)
    seconds = 5e-4
    numbers = 0
    for part in structure.dynamic.values():
        local = local_layer(part, exact=exact)
        size = sum(len(x.firsts) * x.size for x in part.layers if x is not local)
        m = local.size if local else 0
        times = len(part.layers[0].table.axis)
        row_seconds = 2e-7 + 2e-8 * m * (m + size) + 4e-10 * size**2 + 1e-8 * size
        sweeps = 1 if structure.is_gaussian else _SWEEPS
        seconds += (n * row_seconds + times * 1e-8 * size**2) * sweeps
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
        self.structure = structure
        self.response = structure.response
        self.count = count_draws(draws)
        by_draw = [take(draws, s) for s in range(self.count)]
        n = len(self.response.y)
        offsets = [structure.offsets(values) for values in by_draw]
        self.offsets = {
            k: np.array([np.broadcast_to(x[k], n) for x in offsets]) for k in offsets[0]
        }
        self.noise = (
            np.array([structure.noise(x) for x in by_draw]) if structure.is_gaussian else None
        )
        first = structure.layers[0]
        # Independent units need not wait for each other's times.
        is_apart = structure.units is not None and all(layer.moves for layer in structure.layers)
        self._unit_turns = None
        if is_apart:
            unit_starts = np.flatnonzero(first.is_first)[first.unit]
            self._unit_turns = np.arange(len(first.unit)) - unit_starts
        self.turns = first.table.steps if self._unit_turns is None else self._unit_turns[first.step]
        self.filters = {}
        self.equations = {}
        for name, part in structure.dynamic.items():
            local = local_layer(part, exact=exact)
            centres = [part.centres(x) for x in by_draw]
            width = wider or (_FLAT if structure.is_gaussian else widening(self.response, name))
            self.equations[name] = equations = [
                self._equations(layer, by_draw, [c[i] for c in centres], width)
                for i, layer in enumerate(part.layers)
            ]
            joint = [x for x in equations if x.layer is not local]
            apart = next((x for x in equations if x.layer is local), None)
            self.filters[name] = Filter(joint, apart, self.count)
        k = len(self.filters)
        outer_nodes = 5 if k == 2 else 3
        self.quadrature = Quadrature(self.response, [outer_nodes] * (k - 1) + [15], _GRADED)

    def _equations(
        self, layer: Layer, by_draw: list[dict[str, Array]], centres: list[Array], wider: float
    ) -> Equations:
        chains = [layer.chain(values, flat=False) for values in by_draw]
        flat = len(layer.diffuse)
        loading = np.array([x.loading for x in chains])
        starts = layer.kind[layer.is_first].max() + 1
        start = np.array([centre[layer.flat_places, 0] for centre in centres]) @ layer.wide.T
        is_given = layer.start_key in by_draw[0]
        loading[:, :starts, :, :flat] *= 0.0 if is_given else wider
        cov = loading @ loading.mT
        if is_given:
            start[..., layer.diffuse] = [values[layer.start_key] for values in by_draw]
            lead = np.array([layer.lead(values) for values in by_draw])
            cov[:, :starts] += lead @ lead.mT
        design = np.array([x.design for x in (chains if layer.has_free_design else chains[:1])])
        when = layer.time if self._unit_turns is None else self._unit_turns
        turns = pd.Series(when).groupby(when).indices
        return Equations(layer, design, np.array([x.transition for x in chains]), cov, start, turns)  # type: ignore[arg-type]

    def steps(self, learnt: int | None = None) -> Iterator[Turn]:
        """Yield the observed rows, a time or more at once.

        Given ``learnt``, it learns from only so many rows, and predicts each row as a forecast
        does: from the earlier times alone.
        """
        for _, turns in self._turns(learnt):
            yield from turns

    def _turns(self, learnt: int | None) -> Iterator[tuple[int, list[Turn]]]:
        seen = self.response.rows
        observed = pd.Series(seen).groupby(self.turns[seen]).indices
        for turn in range(self.turns.max() + 1):
            for filter_ in self.filters.values():
                filter_.predict(turn)
            rows = seen[observed.get(turn, [])]
            is_learnt = rows < (len(self.turns) if learnt is None else learnt)
            turns = []
            if not is_learnt.all():
                turns.append(self._forecast(rows[~is_learnt]))
            if is_learnt.any():
                turns.append(self._learn(rows[is_learnt], in_turn=learnt is None))
            yield turn, turns

    def totals(self) -> Array:
        """Return the log-density (S, N) of each turn's rows together, at the first of them."""
        result = np.zeros((self.count, len(self.turns)))
        for turn in self.steps(len(self.turns)):
            result[:, turn.rows[0]] = turn.joint
        return result

    def filtered(self, rng: Rng) -> Paths:
        """Draw each moving term's path and each linked parameter's, given the rows so far."""
        parts = self.structure.dynamic
        linked = {k: x.copy() for k, x in self.offsets.items()}
        states = {x.key: np.zeros((len(x.unit), x.size, self.count)) for x in self.structure.layers}
        by_turn = pd.Series(self.turns).groupby(self.turns).indices
        for turn, _ in self._turns(len(self.turns)):
            rows = np.asarray(by_turn.get(turn, []), np.int64)
            for name, filter_ in self.filters.items():
                signal, drawn = filter_.draw(turn, rows, rng)
                linked[name][:, rows] += signal
                for layer, steps, values in drawn:
                    states[layer.key][steps] = np.moveaxis(values, 0, -1)
        for part in parts.values():
            linked |= part.shown([states[layer.key] for layer in part.layers], moving=True)
        return linked

    @cached_property
    def _floors(self) -> dict[str, float]:
        """The least variance of each predictor, which keeps a quadrature's nodes apart."""
        parts = self.structure.dynamic
        return {name: (1e-7 * part.predictor.scale.size[0]) ** 2 for name, part in parts.items()}

    @np.errstate(all="ignore")
    def _forecast(self, rows: Array) -> Turn:
        """Predict some rows from the earlier times, and learn nothing."""
        if self.noise is not None:
            return self._gaussian_turn(rows, *self.filters["mu"].marginal(rows))
        predicted = self._predictors(rows, {k: x.marginal(rows) for k, x in self.filters.items()})
        return Turn(rows, predicted, self._match(rows, predicted)[0])

    @np.errstate(all="ignore")
    def _learn(self, rows: Array, *, in_turn: bool) -> Turn:
        """Predict some rows, ``in_turn`` or each apart, and then update the states."""
        are_dependent = not all(x.are_independent(rows) for x in self.filters.values())
        if self.noise is not None:
            filter_ = self.filters["mu"]
            noise = self.noise[:, rows]
            y = self.response.y[rows] - self.offsets["mu"][:, rows]
            if in_turn and are_dependent:
                turn = self._gaussian_turn(rows, *filter_.in_turn(rows, y, noise))
            else:
                turn = self._forecast(rows)
            filter_.state, joint = filter_.given(rows, y, noise)
            return turn._replace(joint=joint)

        predicted = self._predictors(rows, {k: x.marginal(rows) for k, x in self.filters.items()})
        density, sites = self._match(rows, predicted)
        if are_dependent:
            posterior = self._propagated(rows, predicted, sites)
        else:
            posterior = self._given(rows, predicted, density, sites)
        if are_dependent and in_turn:
            predicted, density, _ = self._in_turn(rows, predicted, sites)
            # The two approximations differ a little. The total is that of the finer.
            density[:, 1:] += (posterior.joint - density.sum(axis=1))[:, None] / (len(rows) - 1)
        for name, state in posterior.states.items():
            self.filters[name].state = state
        return Turn(rows, predicted, density, posterior.joint)

    def _gaussian_turn(self, rows: Array, mean: Array, variance: Array) -> Turn:
        """Score some rows of a Gaussian response, from their signals' means and variances."""
        assert self.noise is not None
        mean = mean + self.offsets["mu"][:, rows]
        variance = variance + self.noise[:, rows]
        density = _log_normal(self.response.y[rows] - mean, variance)
        return Turn(rows, {"mu": (mean, variance)}, density)

    def _predictors(self, rows: Array, signals: Normals) -> Normals:
        return {
            name: (mean + self.offsets[name][:, rows], variance + self._floors[name])
            for name, (mean, variance) in signals.items()
        }

    def _match(self, rows: Array, normals: Normals) -> tuple[Array, Sites]:
        """Return the rows' log-densities, and the sites that give each its posterior moments."""
        update = self.quadrature.update(self._prediction(rows, normals))
        sites = {}
        for i, (name, (mean, variance)) in enumerate(normals.items()):
            shift = update.mean[i].reshape(mean.shape)
            variance_ratio = update.cov[i, i].reshape(mean.shape)
            gain = np.clip(1 / variance_ratio - 1, 1e-4, 1e12)  # a site may not widen the states
            sites[name] = mean + np.sqrt(variance) * shift * (1 + 1 / gain), variance / gain
        return update.log_density.reshape(self.count, -1), sites

    def _given(self, rows: Array, cavity: Normals, density: Array, sites: Sites) -> _Posterior:
        """Learn from sites that were matched to a cavity, where the rows had that ``density``."""
        states = {}
        joint = density.sum(axis=1)
        for name, (y, noise) in sites.items():
            mean, variance = cavity[name]
            signal = y - self.offsets[name][:, rows]
            states[name], evidence = self.filters[name].given(rows, signal, noise)
            joint += evidence - _log_normal(y - mean, variance + noise).sum(axis=1)
        return _Posterior(states, joint)

    def _propagated(self, rows: Array, predicted: Normals, sites: Sites) -> _Posterior:
        """Learn by expectation propagation, from the sites that each row has alone.

        After a large shared shock, heavy tails make each row alone look like an outlier. Its site
        then has a slope and no curvature, and together they overshoot. Such a draw starts again
        from the sites that the rows have in turn.
        """
        posterior, change = self._sweeps(rows, sites)
        is_astray = ~(np.abs(change) < _ASTRAY)[:, None]
        if not is_astray.any():
            return posterior
        restart = {}
        for name, (y, noise) in self._in_turn(rows, predicted, sites)[2].items():
            first_y, first_noise = sites[name]
            restart[name] = np.where(is_astray, y, first_y), np.where(is_astray, noise, first_noise)
        return self._sweeps(rows, restart)[0]

    def _sweeps(self, rows: Array, sites: Sites) -> tuple[_Posterior, Array]:
        """Match each site again given the others. Also return the last change (S,) in the joint."""
        states = {
            name: self.filters[name].given(rows, y - self.offsets[name][:, rows], noise)[0]
            for name, (y, noise) in sites.items()
        }
        joints = []
        for _ in range(_SWEEPS - 1):
            cavity = {}
            for name, state in states.items():
                mean, variance = self.filters[name].marginal(rows, state)
                mean = mean + self.offsets[name][:, rows]
                cavity[name] = _cavity(mean, variance, *sites[name], self._floors[name])
            density, sites = self._match(rows, cavity)
            states, joint = self._given(rows, cavity, density, sites)
            joints.append(joint)
        return _Posterior(states, joint), joints[-1] - joints[-2]

    def _in_turn(
        self, rows: Array, predicted: Normals, sites: Sites
    ) -> tuple[Normals, Array, Sites]:
        """Return each row's predictors given the earlier rows, its log-density and its site.

        A pass matches all the sites at once, so the cost in Python does not grow with the rows.
        After k passes the first k + 1 rows are as if taken one by one, and the rest nearly so.
        """
        for _ in range(min(len(rows) - 1, _MOST_PASSES)):
            signals = {
                name: self.filters[name].in_turn(rows, y - self.offsets[name][:, rows], noise)
                for name, (y, noise) in sites.items()
            }
            earlier = predicted
            predicted = self._predictors(rows, signals)
            density, sites = self._match(rows, predicted)
            if all(_is_settled(earlier[name], predicted[name]) for name in predicted):
                break
        return predicted, density, sites

    def _prediction(self, rows: Array, normals: Normals) -> Prediction:
        static = {k: x[:, rows].ravel() for k, x in self.offsets.items() if k not in normals}
        centre, variance = (
            np.array([moments[i].ravel() for moments in normals.values()]) for i in range(2)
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
    def one_step_fields(self, learnt: int | None = None) -> Array:
        """Return the fields of `OneStep`, (4, S, N)."""
        result = np.full((4, self.count, len(self.turns)), np.nan)
        for rows, predicted, *_ in self.steps(learnt):
            if self.noise is not None:
                mean, variance = predicted["mu"]
                cdf = ndtr((self.response.y[rows] - mean) / np.sqrt(variance))
                result[:, :, rows] = mean, variance, cdf, cdf
                continue
            prediction = self._prediction(rows, predicted)
            # The cdf is nearly a step in a predictor that the observation pins down.
            variance_ratio = self.quadrature.update(prediction).cov[-1, -1]
            counts = np.select(
                [variance_ratio > 0.4, variance_ratio > 0.04, variance_ratio > 0.002],
                [15, 81, 361],
                1201,
            )
            fields = np.empty((4, len(counts)))
            for count in np.unique(counts):
                chosen = np.flatnonzero(counts == count)
                for part in np.array_split(chosen, len(chosen) * count // 2**17 + 1):
                    fields[:, part] = self._integrated_fields(prediction.take(part), count)
            result[:, :, rows] = fields.reshape(4, self.count, -1)
        return result

    def _integrated_fields(self, prediction: Prediction, count: int) -> Array:
        """Integrate the fields of `OneStep`, with ``count`` nodes on the last predictor."""
        response = self.response
        family = self.response.family
        counts = [*self.quadrature.counts[:-1], count]
        rules = [
            [on_axis(x, axis, len(counts)) for x in hermite_rule(nodes)]
            for axis, nodes in enumerate(counts)
        ]
        weight = np.prod(np.broadcast_arrays(*(rule[1] for rule in rules)), axis=0)
        arguments = response.arguments(
            response.natural(prediction.at([rule[0] for rule in rules])), prediction.t
        )

        def average(values: Array) -> Array:
            return np.asarray((weight * values).sum(axis=tuple(range(len(counts)))))

        means = family.mean(**arguments)
        variance = family.variance(**arguments) + (means - average(means)) ** 2
        below, cdf = map(average, response.cdfs(arguments, prediction.t))
        return np.array([average(means), average(variance), below.clip(max=1), cdf.clip(max=1)])


def _is_settled(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> bool:
    """Tell whether the means and standard deviations of some normals have stopped moving."""
    sd = np.sqrt(later[1])
    change = np.abs(later[0] - earlier[0]) + np.abs(sd - np.sqrt(earlier[1]))
    return not (change > _SETTLED * sd).any()


def _cavity(
    mean: Array, variance: Array, y: Array, noise: Array, floor: float
) -> tuple[Array, Array]:
    """Take a row's own site out of its predictor's posterior."""
    kept = np.maximum(1 - variance / noise, 1e-9)
    return mean + (mean - y) * variance / noise / kept, variance / kept + floor
