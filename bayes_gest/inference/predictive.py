"""One-step predictive laws when the states cannot be integrated out exactly.

An assumed-density filter: the states are kept Gaussian, and each update matches their posterior
mean and covariance by adaptive Gauss-Hermite quadrature over the predictors. It is deterministic
and smooth in the parameters, so it adds no noise to WAIC's penalty.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayes_gest.arrays import Array, Draws, block_diagonal, count_draws
from bayes_gest.inference.engine import OneStep
from bayes_gest.inference.structure import Structure
from bayes_gest.kernels.moments import advance_moments

_MOST_REFINEMENTS = 60


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Return nodes and weights for the standard normal; evenly spaced ones if there are many."""
    if count > 50:
        nodes = np.linspace(-6.5, 6.5, count)
        weights = np.exp(-0.5 * nodes**2)
    else:
        nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def _on_axis(values: Array, axis: int, k: int) -> Array:
    """Shape a rule's values for a grid of k axes followed by an axis of draws."""
    return values.reshape([-1 if i == axis else 1 for i in range(k + 1)])


class Prediction(NamedTuple):
    """The predictors at one time: ``centre + root @ x`` for standard normal x, for each draw."""

    t: int
    names: Sequence[str]
    static: dict[str, Array]
    centre: Array
    root: Array

    def at(self, x: Sequence[Array], chosen: Array | slice = slice(None)) -> dict[str, Array]:
        """Return every predictor on a grid of x, for the chosen draws."""
        result = {name: value[chosen] for name, value in self.static.items()}
        for i, name in enumerate(self.names):
            result[name] = self.centre[i, chosen]
            for j in range(i + 1):
                result[name] = result[name] + self.root[i, j, chosen] * x[j]
        return result


class Update(NamedTuple):
    """The density (S,) of an observation, and the posterior mean (k, S) and covariance of x."""

    log_density: Array
    mean: Array
    cov: Array


class PredictiveFilter:
    """The filter for many draws at once, from the wide proper start that sampling uses."""

    def __init__(self, structure: Structure, draws: Draws) -> None:
        self.structure, self.response = structure, structure.response
        self.draws, self.count = draws, count_draws(draws)
        k = len(structure.names)
        few = 5 if k == 2 else 3
        self.counts = [
            13 if k == 1 else 7 if name in ("mu", "sigma") else few for name in structure.names
        ]

    def _offsets(self) -> dict[str, Array]:
        """Return each predictor without its states, (n, S)."""
        shape, parts = (self.structure.n, self.count), self.structure.parts
        return {
            name: parts[name]
            .predictor.offsets(self.draws, self.count, slice(None))[:, :, 0]
            .T.copy()
            if name in parts
            else np.broadcast_to(link.forward(self.draws[name]), shape)
            for name, link in self.response.family.links.items()
        }

    def steps(self, ahead: int = 0) -> Iterator[tuple[Prediction, Update | None]]:
        """Yield each time's prediction, and its update if y is observed.

        With ``ahead`` of 1 it ends by leaving the law of the next state in ``self.final``.
        """
        structure, count = self.structure, self.count
        k, m, offsets = len(structure.names), structure.size, self._offsets()
        joint = structure.joint(self.draws, proper=True)
        transition = joint.transition.reshape(-1, m, m)
        laws = [part.proper_law(self.draws) for part in structure.dynamic.values()]
        start = block_diagonal([law[1] for law in laws], [law[1].shape[-2:] for law in laws])
        centres = np.hstack([np.broadcast_to(x, (count, x.shape[-1])) for x, _ in laws])
        state_cov, start_cov = (
            np.broadcast_to(x @ x.mT, (count, m, m)).copy() for x in (joint.loading, start)
        )
        driven = {name: part for name, part in structure.dynamic.items() if part.has_drift}
        state = np.zeros((count, m)), np.zeros((count, m, m)), np.zeros((count, k, m))
        posterior = prior = np.zeros((k, count)), np.repeat(np.eye(k)[:, :, None], count, axis=2)

        for t in range(structure.n):
            push = np.zeros((count if driven else 1, m))
            for name, part in driven.items():
                push[:, structure.places[name]] = part.pushes(self.draws, t)
            push = push if t else centres
            noise, design = (
                state_cov if t else start_cov,
                structure.design[t % len(structure.design)],
            )
            mean, cov, gains, root, centre = advance_moments(
                *state, *posterior, transition, noise, push, design
            )
            state = mean, cov, gains
            static = {
                name: own[t] for name, own in offsets.items() if name not in structure.dynamic
            }
            centre += np.stack([offsets[name][t] for name in structure.names])
            prediction = Prediction(t, structure.names, static, centre, root)
            update = None if np.isnan(self.response.y[t]) else self._update(prediction)
            posterior = prior if update is None else update[1:]
            yield prediction, update
        if ahead:
            arguments = transition, state_cov, np.zeros((1, m)), np.zeros((k, m))
            mean, cov, *_ = advance_moments(*state, *posterior, *arguments)
            self.final = np.concatenate([cov, mean[:, None]], axis=1)

    @np.errstate(all="ignore")
    def _update(self, prediction: Prediction) -> Update:
        """Integrate on the prior's grid, then move and resize it where it fits badly."""
        k, count = prediction.centre.shape
        result = Update(np.empty(count), np.empty((k, count)), np.empty((k, k, count)))
        chosen: Array | slice = slice(None)
        middle, width = np.zeros((k, 1)), np.ones((k, 1))
        edge = np.array([[0.6 * _rule(nodes)[0][-1]] for nodes in self.counts])
        for _ in range(_MOST_REFINEMENTS):
            density, shift, cov = self._integrate(prediction, chosen, middle, width)
            result.log_density[chosen] = density
            result.mean[:, chosen] = mean = middle + width * shift
            result.cov[:, :, chosen] = width[:, None] * cov * width
            ratio = np.sqrt(np.maximum(np.einsum("iis->is", cov), 0.0))
            again = ~((np.abs(shift) < 0.5 * edge) & (ratio > 0.62) & (ratio < 1.4)).all(axis=0)
            if not again.any():
                break
            lost = ~(np.abs(shift) < edge)
            width = (width * np.where(lost, 1.3, np.clip(ratio, 0.3, 2.0)))[:, again]
            middle = np.where(np.isnan(mean), middle, mean)[:, again]
            chosen = np.arange(count)[chosen][again]
        return result

    def _integrate(
        self, prediction: Prediction, chosen: Array | slice, middle: Array, width: Array
    ) -> Update:
        """Return the density, and the posterior moments in the units of the grid."""
        k, x, log_weight = len(self.counts), [], np.log(width).sum(axis=0)
        for axis, count in enumerate(self.counts):
            nodes, weights = (_on_axis(part, axis, k) for part in _rule(count))
            x.append(middle[axis] + width[axis] * nodes)
            log_weight = log_weight + (np.log(weights) + 0.5 * (nodes**2 - x[-1] ** 2))
        mass = self.response.log_density_at(prediction.t, prediction.at(x, chosen)) + log_weight
        mass = mass.reshape(-1, mass.shape[-1])
        top = np.fmax.reduce(mass, axis=0)
        mass -= top
        # The floor drops NaN, and keeps clear of subnormal numbers, which are slow.
        np.exp(np.fmax(mass, -200.0, out=mass), out=mass)
        sums = _moment_table(tuple(self.counts)) @ mass
        mean = np.where(np.isfinite(top), sums[1 : k + 1] / sums[0], np.nan)
        cov = (sums[k + 1 :] / sums[0]).reshape(k, k, -1) - mean[:, None] * mean
        return Update(top + np.log(sums[0]), mean, cov)

    def log_density(self) -> Array:
        """Return log p(y[t] | y[:t]), (S, n)."""
        result = np.zeros((self.structure.n, self.count))
        for prediction, update in self.steps():
            if update is not None:
                result[prediction.t] = update.log_density
        return result.T

    def next_state(self) -> Array:
        """Return the covariance and the mean (S, m + 1, m) of the state one step past the end."""
        for _ in self.steps(ahead=1):
            pass
        return self.final

    @np.errstate(all="ignore")
    def laws(self) -> OneStep:
        """Return the one-step laws, as mixtures of the family over the predictors."""
        family, k = self.response.family, len(self.counts)
        result = np.full((4, self.count, self.structure.n, 1), np.nan)
        for prediction, update in self.steps():
            if update is None:
                continue
            # Where y says much about a predictor, the cdf is nearly a step in it.
            t, counts = prediction.t, list(self.counts)
            left = np.einsum("iis->is", update.cov).min(axis=1)
            if left.min() < 0.4:
                counts[left.argmin()] = int(np.clip(16 / np.sqrt(max(left.min(), 1e-6)), 51, 801))
            x, weight = list[Array](), np.ones(1)
            for axis, count in enumerate(counts):
                nodes, weights = (_on_axis(part, axis, k) for part in _rule(count))
                x, weight = [*x, nodes], weight * weights

            def average(values: Array, weight: Array = weight) -> Array:
                return np.asarray((weight * values).sum(axis=tuple(range(k))))

            law = self.response.arguments(self.response.natural(prediction.at(x)), t)
            means, y = family.mean(**law), self.response.y[t]
            mean = average(means)
            variance = average(family.variance(**law) + (means - mean) ** 2)
            cdf = average(family.cdf(y, **law))
            below = average(family.cdf_below(y, **law)) if self.response.has_mass[t] else cdf
            result[:, :, t, 0] = mean, variance, below, cdf
        return OneStep(*result)


@cache
def _moment_table(counts: tuple[int, ...]) -> Array:
    """Return 1, each coordinate and each product of two, at every point of a grid."""
    grid = np.stack(np.meshgrid(*(_rule(count)[0] for count in counts), indexing="ij"))
    grid = grid.reshape(len(counts), -1)
    return np.vstack(
        [np.ones(grid.shape[1]), grid, (grid[:, None] * grid).reshape(-1, grid.shape[1])]
    )
