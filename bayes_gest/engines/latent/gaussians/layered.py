"""The solver of any panel: a `Solver` for each predictor, and conjugate gradients between them.

A `Solver` takes sites that are positive, and on one predictor alone. With B those weights and S the
signals' prior covariance, it applies (S^-1 + B)^-1. That preconditions the equations of any other
weights W, whose matrix is S^-1 + B + D with D = W - B.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.gaussians.interface import (
    Gaussian,
    Quadratic,
    StatePrior,
    diagonal,
    times,
)
from bayes_gest.engines.latent.layers.layer import Layer, LayerChain
from bayes_gest.engines.latent.layers.solver import Shocks, Solver, signal_of
from bayes_gest.engines.latent.series import Start, widening
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.structure import Paths

LEAST_WEIGHT = 1e-7
"""A site's weight is at least this, over the square of its predictor's size."""
_MOST_ITERATIONS = 50
_CONVERGED = 1e-8
"""The share of its first squared norm at which a residual is small enough."""
_PROBES = 16
_MOST_LEVERAGE = 0.9
# The joint curvature is a dense matrix for each independent unit. This bounds the sum of n^3.
_MOST_DENSE_WORK = 1e9


def started(
    layer: Layer, chain: LayerChain, values: Values, start: Start, wider: float
) -> LayerChain:
    """Make the diffuse states of a layer's flat or wide chain start in this way."""
    if start in ("flat", "wide") or not layer.diffuse:
        return chain
    loading = np.array(chain.loading)
    first_kinds = slice(layer.kind[layer.is_first].max() + 1)
    diffuse_shocks = slice(len(layer.diffuse))
    if start == "given":
        lead = layer.lead(values)[:, layer.diffuse]
        loading[first_kinds, layer.diffuse, diffuse_shocks] = square_root(lead @ lead.mT)
    else:
        loading[first_kinds, :, diffuse_shocks] *= wider
    return chain._replace(loading=loading)


class LayeredPrior(StatePrior):
    """The shocks are those of each layer of each predictor, end to end."""

    tolerance = 1e-8

    def __init__(self, structure: Structure, values: Values, start: Start) -> None:
        self.structure = structure
        self.values = values
        self.chains: dict[str, list[LayerChain]] = {}
        self.means = np.empty((structure.n, len(structure.names)))
        self.volume = 0.0
        for index, (name, part) in enumerate(structure.dynamic.items()):
            wider = widening(structure.response, name)
            pairs = zip(part.layers, part.chains(values, flat=start == "flat"), strict=True)
            self.chains[name] = [started(*pair, values, start, wider) for pair in pairs]
            self.means[:, index] = part.offset(values, centred=start != "flat")
            if part.is_series and part.states.has_drift:
                driven = part.states.driven(values, part.states.dynamics(values).transition)
                self.means[:, index] += (part.states.design[:, 0] * driven).sum(axis=1)
            if start == "flat":
                self.volume += part.volume
        is_flat = [chain.is_flat for chains in self.chains.values() for chain in chains]
        self.precision = 1.0 - np.concatenate(is_flat)
        self.seen = ~np.isnan(structure.response.y)

    def by_layer(self, shocks: Array) -> dict[str, Shocks]:
        """Split a vector of all the shocks into a column for each layer of each predictor."""
        ends = np.cumsum([layer.count for layer in self.structure.layers])
        columns = iter(np.split(shocks[:, None], ends[:-1]))
        return {name: [next(columns) for _ in chains] for name, chains in self.chains.items()}

    def floored(self, weights: Array) -> Array:
        """Raise the weights (N, k) of the observed rows to the least that a `Solver` takes."""
        least = LEAST_WEIGHT / self.structure.sizes**2
        return np.where(self.seen[:, None], np.maximum(weights, least), 0.0)

    def solvers(self, weights: Array) -> dict[str, Solver]:
        """Return each predictor's solver, under `floored` weights."""
        noises = 1 / np.where(self.seen[:, None], weights, np.nan)
        pairs = zip(self.chains.items(), noises.T, strict=True)
        parts = self.structure.parts
        return {name: parts[name].solver(chains, noise) for (name, chains), noise in pairs}

    @np.errstate(all="ignore")
    def given(self, sites: Quadratic) -> "LayeredGaussian":
        if np.isnan(sites.weight).any() or not np.isfinite(sites.slope).all():
            return self._improper(sites)
        weights = sites.own_weights
        is_diagonal = np.count_nonzero(sites.weight) == np.count_nonzero(weights)
        is_separable = is_diagonal and bool((weights >= 0).all())
        base = self.floored(weights if is_separable else sites.concave().own_weights)
        solvers = self.solvers(base)
        try:
            shocks, signals = _regress(solvers, sites.centre - self.means + sites.slope / base)
            if is_separable:
                floored = sites._replace(weight=diagonal(base))
                return LayeredGaussian(self, floored, shocks, signals, solvers)
            rest = sites.weight - diagonal(base)
            residual = times(rest, sites.centre - self.means - signals)
            more_shocks, more_signals = _conjugate_gradients(solvers, base, rest, residual)
        except np.linalg.LinAlgError:
            return self._improper(sites)
        return LayeredGaussian(self, sites, shocks + more_shocks, signals + more_signals)

    def _improper(self, sites: Quadratic) -> "LayeredGaussian":
        return LayeredGaussian(self, sites, self.precision * np.nan, self.means * np.nan)


def _regress(solvers: Mapping[str, Solver], observations: Array) -> tuple[Array, Array]:
    """Return the mean of all the shocks and of the signals (N, k), given noisy signals (N, k)."""
    shocks = []
    signals = []
    for solver, column in zip(solvers.values(), observations.T, strict=True):
        means = solver.means(column[:, None])
        shocks += means
        signals.append(signal_of(solver.chains, means))
    return np.concatenate(shocks)[:, 0], np.hstack(signals)


def _conjugate_gradients(
    solvers: Mapping[str, Solver], base: Array, rest: Array, residual: Array
) -> tuple[Array, Array]:
    """Solve (S^-1 + B + D) signals = residual, where B is ``base`` and D is ``rest``.

    S^-1 is never applied: each direction is (S^-1 + B)^-1 times a ``source``, kept beside it.
    Returns the shocks and the signals, or raises `LinAlgError` if the matrix is not positive.
    """
    source = residual
    direction_shocks, direction = _regress(solvers, residual / base)
    shocks = np.zeros(direction_shocks.shape)
    signals = np.zeros(direction.shape)
    first_square = square = (residual * direction).sum()
    for _ in range(_MOST_ITERATIONS):
        if square <= _CONVERGED * abs(first_square):
            break
        image = source + times(rest, direction)
        curvature = (direction * image).sum()
        if not curvature > 0:
            raise np.linalg.LinAlgError
        length = square / curvature
        shocks += length * direction_shocks
        signals += length * direction
        residual = residual - length * image
        new_shocks, new_direction = _regress(solvers, residual / base)
        new_square = (residual * new_direction).sum()
        kept = new_square / square
        source = residual + kept * source
        direction_shocks = new_shocks + kept * direction_shocks
        direction = new_direction + kept * direction
        square = new_square
    return shocks, signals


class LayeredGaussian(Gaussian):
    """Its mean is that of the sites. Its spread is that of their positive diagonal alone.

    ``solvers`` are given if the sites have nothing else.
    """

    prior: LayeredPrior

    def __init__(
        self,
        prior: LayeredPrior,
        sites: Quadratic,
        shocks: Array,
        signals: Array,
        solvers: dict[str, Solver] | None = None,
    ) -> None:
        self.prior = prior
        self.sites = sites
        self.shocks = shocks
        self.predictors = prior.means + signals
        self.is_proper = bool(np.isfinite(signals).all())
        self._structure = prior.structure
        self._exact_solvers = solvers

    @cached_property
    def _weights(self) -> Array:
        return self.prior.floored(self.sites.own_weights)

    @cached_property
    def solvers(self) -> dict[str, Solver]:
        """Each predictor's solver."""
        return self._exact_solvers or self.prior.solvers(self._weights)

    @property
    def log_width(self) -> float:
        total = self.prior.volume
        for solver in self.solvers.values():
            noise = solver.noise[solver.noise > 0]
            total += solver.normaliser + 0.5 * float((LOG_2PI + np.log(noise)).sum())
        return total if self._exact_solvers else total + self._gain_from_the_rest()

    def _gain_from_the_rest(self) -> float:
        """Return what `log_width` gains from the weights D that the solvers lack.

        With V the signals' covariance under the solvers, it is -log det(I + V D) / 2. It is NaN at
        a saddle point, and is left out where it would be too much work.
        """
        seen = self._structure.response.rows
        count = len(self.solvers)
        units = self._structure.units
        units = np.zeros(len(seen), np.int64) if units is None else units[seen]
        lengths = np.bincount(units)
        longest = int(lengths.max())
        size = count * longest
        if len(lengths) * size**3 > _MOST_DENSE_WORK:
            return 0.0
        places = pd.Series(units).groupby(units).cumcount().to_numpy()
        rest = np.zeros((len(lengths), longest, count, count))
        rest[units, places] = (self.sites.weight - diagonal(self._weights))[seen]
        covariances = np.zeros((len(lengths), count, longest, longest))
        for index, solver in enumerate(self.solvers.values()):
            # The posterior mean is V y / noise, and one column serves a row of every unit.
            columns = np.zeros((len(solver.noise), longest))
            columns[seen, places] = solver.noise[seen]
            signals = signal_of(solver.chains, solver.means(columns))
            covariances[units, index, places] = signals[seen]
        product = np.einsum("uirs,usij->uirjs", covariances, rest).reshape(-1, size, size)
        signs, logs = np.linalg.slogdet(np.eye(size) + product)
        return -0.5 * float(logs.sum()) if (signs > 0).all() else np.nan

    @cached_property
    @np.errstate(divide="ignore")
    def variances(self) -> Array:
        """They are estimated from a few draws, and kept below those of the sites themselves."""
        normals = np.random.default_rng(0).standard_normal((self.normals_per_draw, _PROBES))
        estimates = (self.deviations(normals) ** 2).mean(axis=-1).T
        return np.asarray(np.minimum(estimates, _MOST_LEVERAGE / self._weights))

    @property
    def normals_per_draw(self) -> int:
        return sum(solver.width for solver in self.solvers.values())

    def deviations(self, normals: Array) -> Array:
        solvers = self.solvers.values()
        ends = np.cumsum([solver.width for solver in solvers])
        pairs = zip(solvers, np.split(normals, ends[:-1]), strict=True)
        return np.array([signal_of(solver.chains, solver.deviations(z)) for solver, z in pairs])

    def smoother_trace(self) -> float:
        total = 0.0
        for solver in self.solvers.values():
            signals = (signal_of(solver.chains, root) for root in solver.roots())
            variance = sum((signal**2).sum(axis=1) for signal in signals)
            # A row with no noise is fitted exactly.
            leverage = np.divide(variance, solver.noise, solver.seen * 1.0, where=solver.noise > 0)
            total += leverage.sum()
        return float(total)

    def smoothed(self) -> tuple[Paths, Paths]:
        shocks = self.prior.by_layer(self.shocks)
        paths = dict[str, Array]()
        errors = dict[str, Array]()
        for index, (name, part) in enumerate(self._structure.dynamic.items()):
            solver = self.solvers[name]
            paths |= {k: path[0] for k, path in part.paths(solver.chains, shocks[name]).items()}
            paths[name] = self.predictors[:, index]
            for root in solver.roots():
                for k, deviation in part.paths(solver.chains, root, level=False).items():
                    errors[k] = np.hypot(errors.get(k, 0.0), np.linalg.norm(deviation, axis=0))
        return paths, errors

    def start_squares(self) -> Array:
        mu = self._structure.parts["mu"]
        solver = self.solvers["mu"]
        normals = np.random.default_rng(0).standard_normal((solver.width, _PROBES))
        by_layer: Sequence[Shocks] = (
            self.prior.by_layer(self.shocks)["mu"],
            mu.centres(self.prior.values),
            solver.deviations(normals),
        )
        squares = [
            ((mean - centre + deviation)[layer.flat_places.ravel()] ** 2).mean(axis=1)
            for layer, mean, centre, deviation in zip(mu.layers, *by_layer, strict=True)
        ]
        return np.concatenate(squares)
