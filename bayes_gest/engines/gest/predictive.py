"""One-step predictive distributions when the states cannot be integrated out exactly.

An assumed-density filter. The states are a Gaussian, or a sum of narrow Gaussians, and each update
matches a component's posterior mean and covariance by quadrature over the predictors. Nothing in it
is random, so it adds no noise to WAIC's penalty.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, block_diagonal
from bayes_gest.draws import batches, count_draws
from bayes_gest.engines.latent.series import Series, widening
from bayes_gest.filtering import quadrature
from bayes_gest.filtering.quadrature import Prediction, Quadrature, Update
from bayes_gest.filtering.windows import Weights, Windows, split
from bayes_gest.kernels.mixture.moments import advance_moments
from bayes_gest.structure import OneStep
from bayes_gest.structure.filtered import draw_each
from bayes_gest.structure.normal import draw_final

_DEEPEST = 5000.0


class Resolution(NamedTuple):
    """How finely the filter works. The default is one Gaussian."""

    split: Mapping[str, float] = {}
    """The predictors along which the states are split, each with a window's share of its sd."""
    depth: float = 0.0
    """How far below the largest a component's log weight may be, if no surprise is coming."""
    memory: float = 0.0
    """The share of the extra depth for a surprise that is needed one step earlier."""
    most: int = 1
    """The most windows along one predictor."""
    graded: int = 0
    """The nodes of the rule for a sharp likelihood."""


class Step(NamedTuple):
    """The components at one time. ``update`` is None where y is missing."""

    prediction: Prediction
    update: Update | None
    weights: Weights
    log_density: Array
    gains: Array


class Scouting(NamedTuple):
    """What a filter of one Gaussian finds at each time, (n, S), and its evaluations for a draw."""

    log_density: Array
    surprise: Array
    reach: Array
    evaluations: float

    def take(self, draws: Array) -> "Scouting":
        """Keep some of the draws."""
        density, surprise, reach = (values[:, draws] for values in self[:3])
        return Scouting(density, surprise, reach, self.evaluations)


class PredictiveFilter:
    """The filter for many draws, from their starting values or else a wide start."""

    def __init__(
        self,
        structure: Series,
        draws: Draws,
        resolution: Resolution,
        scouted: Scouting | None = None,
    ) -> None:
        self._scouted = scouted
        self.structure = structure
        self.response = structure.response
        self.resolution = resolution
        self.draws = draws
        self.count = count_draws(draws)
        self.pieces = 0
        self._updated: tuple[Any, ...] = ()  # the weights and moments after the latest step
        k = len(structure.names)
        few = 5 if k == 2 else 3
        if k == 1:
            counts = [13]
        else:
            counts = [7 if name in ("mu", "sigma") else few for name in structure.names]
        if resolution.split:
            fineness = [resolution.split.get(name, 1.0) for name in structure.names]
            counts = [3 if width < 0.75 else few for width in fineness[:-1]]
            counts.append(5 if fineness[-1] < 0.75 else 7)
        self.quadrature = Quadrature(self.response, counts, resolution.graded)

    def offsets(self) -> dict[str, Array]:
        """Return each predictor without its states, (n, S)."""
        shape = (self.structure.n, self.count)
        parts = self.structure.parts
        offsets = {}
        for name, link in self.response.family.links.items():
            if name in parts:
                by_draw = parts[name].predictor.offsets(self.draws, self.count, slice(None))
                offsets[name] = by_draw[:, :, 0].T.copy()
            else:
                offsets[name] = np.broadcast_to(link.forward(self.draws[name]), shape)
        return offsets

    @cached_property
    def equation(self) -> tuple[Array, Array, Array, Array]:
        """The transition (1 or S, m, m), the shocks' covariance, and the start's moments."""
        structure = self.structure
        count = self.count
        m = self.structure.size
        joint = structure.joint(self.draws)
        starts = [
            part.proper_start_moments(self.draws, widening(self.response, name))
            for name, part in structure.dynamic.items()
        ]
        factors = [factor for _, factor in starts]
        start = block_diagonal(factors, [factor.shape[-2:] for factor in factors])
        centres = np.hstack([np.broadcast_to(x, (count, x.shape[-1])) for x, _ in starts])
        state_cov, start_cov = (
            np.broadcast_to(x @ x.mT, (count, m, m)).copy() for x in (joint.loading, start)
        )
        return joint.transition.reshape(-1, m, m), state_cov, centres, start_cov

    def design(self, t: int) -> Array:
        """Return the predictors' weights on the states, (k, m)."""
        return np.asarray(self.structure.design[t % len(self.structure.design)])

    def pushes(self, t: int) -> Array:
        """Return what known inputs add to the states, (1 or S, m)."""
        driven = {name: part for name, part in self.structure.dynamic.items() if part.has_drift}
        push = np.zeros((self.count if driven else 1, self.structure.size))
        for name, part in driven.items():
            push[:, self.structure.places[name]] = part.pushes(self.draws, t)
        return push

    @np.errstate(all="ignore")
    def scout(self) -> Scouting:
        """Run a filter of one Gaussian, and smooth its predictors."""
        transition = self.equation[0]
        anchors = self.response.anchors[0]
        steps = list(self.steps())
        surprise, reach = np.zeros((2, self.structure.n, self.count))
        work = self.quadrature.evaluations / self.count
        score = np.zeros((self.count, self.structure.size))
        for prediction, update, *_, gains in reversed(steps):
            t = prediction.t
            score = (score[:, None] @ transition)[:, 0]
            smoothed = later = np.einsum("skm,sm->ks", gains, score)
            if update is not None:
                smoothed = update.mean + np.einsum("ijs,js->is", update.cov, later)
                pull = smoothed - later
                for i in reversed(range(len(pull))):
                    known = (prediction.root[i + 1 :, i] * pull[i + 1 :]).sum(axis=0)
                    pull[i] = (pull[i] - known) / prediction.root[i, i]
                score = score + np.where(np.isfinite(pull), pull, 0.0).T @ self.design(t)
                if "mu" in prediction.names and np.isfinite(anchors[t]):
                    best = prediction.at(list(update.mean)) | {"mu": anchors[t]}
                    surprise[t] = self.response.log_density_at(t, best) - update.log_density
            reach[t] = np.fmax(smoothed**2, 0.0).sum(axis=0)
        surprise = np.nan_to_num(surprise, nan=_DEEPEST).clip(0.0, _DEEPEST)
        surprise -= 1.0 + np.median(surprise, axis=0)
        density = np.array([step.log_density for step in steps])
        return Scouting(density, surprise, np.sqrt(0.5 * reach), work)

    def _depths(self) -> Array:
        """Return how deep (n, S) the tails must be kept for the observations still to come.

        They must reach the scout's smoothed predictors, and the paths that would gain by following
        the observations that it took for outliers.
        """
        scouted = (
            self._scouted or PredictiveFilter(self.structure, self.draws, Resolution()).scout()
        )
        depths = (np.sqrt(self.resolution.depth) + scouted.reach) ** 2
        coming = np.zeros(self.count)
        for t in reversed(range(self.structure.n)):
            coming = np.maximum(scouted.surprise[t] + self.resolution.memory * coming, 0.0)
            depths[t] += coming
        self.quadrature.evaluations += round(scouted.evaluations * self.count)
        return np.fmin(depths, _DEEPEST)

    def _windows(self, t: int) -> list[Windows]:
        resolution = self.resolution
        links = self.response.family.links
        result = []
        for name, row in zip(self.structure.names, self.design(t), strict=True):
            if name not in resolution.split:
                continue
            # A link without units bends the likelihood within about 1, however wide the states
            # are. But the next shock blurs any detail that is finer than itself.
            widest = np.sqrt(1.0 + self.equation[1] @ row @ row)
            widest += 0.0 if links[name].slope is None else np.inf
            fineness = resolution.split[name]
            part = self.structure.dynamic[name]
            is_open = len(part.diffuse) == 1 and part.start_key not in self.draws
            if is_open and t == self.response.rows[0]:
                # A heavy tail spreads the first posterior across its window, however wide that is.
                fineness /= widening(self.response, name)
            result.append(Windows(row, widest, fineness, resolution.most))
        return result

    def steps(self, ahead: int = 0) -> Iterator[Step]:
        """Yield each time's prediction, and its update if y is observed.

        With ``ahead`` of 1 it ends by leaving the components of the next state in ``self.final``.
        """
        structure = self.structure
        count = self.count
        offsets = self.offsets()
        k = len(structure.names)
        m = structure.size
        splits = bool(self.resolution.split)
        transition, state_cov, centres, start_cov = self.equation
        depths = self._depths() if splits else None
        weights = Weights(np.arange(count), np.zeros(count))
        zero_design = np.zeros((k, m))
        state = np.zeros((count, m)), np.zeros((count, m, m)), np.zeros((count, k, m))
        posterior = _standard(k, count)
        zero_log_density = np.zeros(count)

        def by_component(values: Array) -> Array:
            return values[weights.owner] if splits else values

        def advance(noise: Array, push: Array, design: Array) -> tuple[Array, ...]:
            equation = (x if len(x) == 1 else by_component(x) for x in (transition, noise, push))
            return tuple(advance_moments(*state, *posterior, *equation, design))

        for t in range(structure.n):
            noise, push = (state_cov, self.pushes(t)) if t else (start_cov, centres)
            if depths is None:
                mean, cov, gains, root, centre = advance(noise, push, self.design(t))
            else:
                mean, cov, *_ = advance(noise, push, zero_design)
                weights, mean, cov, pieces = split(weights, mean, cov, self._windows(t), depths[t])
                mean, cov, gains, root, centre = _factor(mean, cov, self.design(t))
                self.pieces += pieces
            state = mean, cov, gains
            static = {
                name: by_component(x[t])
                for name, x in offsets.items()
                if name not in structure.dynamic
            }
            centre += np.stack([by_component(offsets[name][t]) for name in structure.names])
            prediction = Prediction(t, structure.names, static, centre, root)
            if np.isnan(self.response.y[t]):
                posterior = _standard(k, len(mean))
                self._updated = weights, *state, *posterior
                yield Step(prediction, None, weights, zero_log_density, gains)
                continue
            update = self.quadrature.update(prediction)
            before = weights
            density = update.log_density
            posterior = update[1:]
            if splits:
                density, weights = weights.times(density)
                # A component that the observation rules out has no moments.
                posterior = tuple(np.where(np.isneginf(weights.log), 0.0, x) for x in posterior)
            self._updated = weights, *state, *posterior
            yield Step(prediction, update, before, density, gains)
        if ahead:
            mean, cov, *_ = advance(state_cov, np.zeros((1, m)), zero_design)
            self.final = weights, np.concatenate([cov, mean[:, None]], axis=1)

    def _batches(self) -> Iterator["PredictiveFilter"]:
        """Share the draws among filters whose components fit in memory."""
        axes = len(self.resolution.split)
        m = self.structure.size
        size = max(min(2**17 // (8**axes * (m * m + 20)), 2**23 // (self.structure.n * m), 256), 4)
        if not axes or self.count <= size:
            yield self
            return
        for draws in batches(self.draws, size):
            yield PredictiveFilter(self.structure, draws, self.resolution)

    def log_density(self) -> Array:
        """Return log p(y[t] | y[:t]), (S, n)."""
        return np.hstack([[x.log_density for x in batch.steps()] for batch in self._batches()]).T

    def next_state(self, count: int, rng: Rng) -> Array:
        """Draw states (count, m) one step past the end: one for each draw, or all for the one."""
        finals = []
        repeats = count // self.count
        for batch in self._batches():
            for _ in batch.steps(ahead=1):
                pass
            weights, final = batch.final
            draws = np.repeat(np.arange(batch.count), repeats)
            finals.append(final[weights.choose(draws, rng) if self.resolution.split else draws])
        return draw_final(np.concatenate(finals), self.structure.size, rng)

    def filtered_states(self, count: int, rng: Rng) -> Array:
        """Draw each time's states (count, n, m) given the data so far, as `next_state` does."""
        by_batch = []
        m = self.structure.size
        identity_step = np.eye(m)[None], np.zeros((1, m, m)), np.zeros((1, m))
        for batch in self._batches():
            draws = np.repeat(np.arange(batch.count), count // self.count)
            states = []
            for _ in batch.steps():
                weights, *moments = batch._updated
                mean, cov, *_ = advance_moments(*moments, *identity_step, 0 * self.design(0))
                chosen = weights.choose(draws, rng) if self.resolution.split else draws
                states.append(draw_each(np.concatenate([cov, mean[:, None]], axis=1)[chosen], rng))
            by_batch.append(np.stack(states, axis=1))
        return np.concatenate(by_batch)

    def laws(self) -> OneStep:
        """Return the predictive distributions, as mixtures of the family over the predictors."""
        return OneStep(*np.concatenate([batch._one_step() for batch in self._batches()], axis=1))

    @np.errstate(all="ignore")
    def _one_step(self) -> Array:
        family = self.response.family
        response = self.response
        result = np.full((4, self.count, self.structure.n, 1), np.nan)
        for prediction, update, weights, *_ in self.steps():
            if update is None:
                continue
            t = prediction.t
            if self.resolution.split:
                # A tail probability comes from the components that the observation favours.
                kept = np.maximum(weights.log, weights.times(update.log_density)[1].log) > -14
                prediction = prediction.take(kept)
                weights = Weights(weights.owner[kept], weights.log[kept]).times(0.0)[1]
            x, weight = self._grid(prediction, update)

            def average(values: Array, weight: Array = weight, weights: Weights = weights) -> Array:
                return weights.average((weight * values).sum(axis=tuple(range(weight.ndim - 1))))

            predictors = self.quadrature.floored(prediction, prediction.at(x), prediction)
            arguments = response.arguments(response.natural(predictors), t)
            means = family.mean(**arguments)
            mean = average(means)
            variance = average(family.variance(**arguments) + (means - mean[weights.owner]) ** 2)
            below, cdf = map(average, response.cdfs(arguments, t))
            result[:, :, t, 0] = mean, variance, np.minimum(below, 1.0), np.minimum(cdf, 1.0)
        return result

    def _grid(self, prediction: Prediction, update: Update) -> tuple[list[Array], Array]:
        """Return nodes and weights for the cdf, which is nearly a step where y says much."""
        counts = list(self.quadrature.counts)
        graded = self.resolution.graded
        variances = np.einsum("iis->is", update.cov).min(axis=1)
        if variances.min() < 0.4 and not graded:
            needed = 16 / np.sqrt(max(variances.min(), 1e-6))
            counts[variances.argmin()] = int(np.clip(needed, 51, 801))
        x = list[Array]()
        weights = list[Array]()
        for axis, count in enumerate(counts):
            nodes, weight = (
                quadrature.on_axis(part, axis, len(counts))
                for part in quadrature.hermite_rule(count)
            )
            x.append(nodes)
            weights.append(weight)
        if graded:
            line, shape = prediction.given([nodes[..., 0, :] for nodes in x[:-1]], slice(None))
            line = line._replace(static=self.quadrature.floored(prediction, line.static, line))
            found = self.quadrature.spike(line)
            if found is not None and (found[1] < 1.0).any():
                spike, width, _ = found
                near = (np.abs(spike) < 8.0) & (width > 0.0) & (width < 2.0)
                rule = quadrature.graded_rule(
                    np.where(near, spike, 0), np.where(near, width, 2), graded
                )
                x[-1], log_weight = (
                    np.moveaxis(array.reshape(-1, *shape), 0, -2) for array in rule
                )
                weights[-1] = np.exp(log_weight) / np.exp(log_weight).sum(axis=-2, keepdims=True)
        return x, np.prod(np.broadcast_arrays(*weights), axis=0)


def _standard(k: int, count: int) -> tuple[Array, ...]:
    """Return the moments of x when nothing is observed."""
    return np.zeros((k, count)), np.repeat(np.eye(k)[:, :, None], count, axis=2)


def _factor(mean: Array, cov: Array, design: Array) -> tuple[Array, ...]:
    """Split states by the signals, as `advance_moments` does, without moving them."""
    count, m = mean.shape
    k = len(design)
    identity_step = np.eye(m)[None], np.zeros((1, m, m)), np.zeros((1, m))
    unmoved = np.zeros((count, k, m)), *_standard(k, count)
    return tuple(advance_moments(mean, cov, *unmoved, *identity_step, design))
