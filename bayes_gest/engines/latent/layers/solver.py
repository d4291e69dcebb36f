"""The exact posterior of several layers' shocks, given their summed signals plus normal noise.

The Kalman filter integrates the last layer out, unit by unit. The other layers' shocks are then
the coefficients of one ridge regression, whose errors have that layer's covariance. Layers that are
joined into one chain leave no others, and the filter takes them all.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve

from bayes_gest.arrays import Array, Rng
from bayes_gest.engines.latent.layers.joined import JoinedLayers
from bayes_gest.engines.latent.layers.layer import LayerChain
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.panel.filter import (
    DIFFUSE_PRECISION,
    LASTING,
    chain_filter,
    precision_times,
)
from bayes_gest.kernels.panel.whiten import chain_whiten

type Shocks = list[Array]
"""Each layer's shocks, (K, C) for C columns."""

_BLOCK = 2**21
_MOST_EXACT = 4000
_RANDOM = 1000
_LEAST_NOISE = 1e-8
"""Below this share of the observations' variance, a row's weight would cost too many digits."""


class FilterRecord(NamedTuple):
    """The results of `chain_filter`, by name."""

    log_density: Array
    scalars: Array
    gains: Array
    filtered: Array
    tape: Array
    roots: Array
    folded: Array
    fold_steps: Array


def signal_of(chains: Sequence[LayerChain], shocks: Sequence[Array]) -> Array:
    """Sum some layers' signals, (N, C)."""
    return np.asarray(
        sum(chain.signals(layer_shocks) for chain, layer_shocks in zip(chains, shocks, strict=True))
    )


def unit_columns(size: int, rows: int) -> Iterator[Array]:
    """Yield an identity matrix in blocks of columns, each small enough to map to ``rows`` rows."""
    width = max(_BLOCK // max(rows, size), 8)
    for first in range(0, size, width):
        yield np.eye(size, min(width, size - first), -first)


class Solver:
    """``noise`` (N,) has each row's variance, and is NaN where the row is not observed."""

    def __init__(
        self, chains: Sequence[LayerChain], noise: Array, joined: JoinedLayers | None = None
    ) -> None:
        self.chains = chains
        self.joined = joined
        self.seen = ~np.isnan(noise)
        self.noise = np.nan_to_num(noise)
        self.is_flat = [chain.is_flat for chain in chains]
        self._ends = np.cumsum([len(mask) for mask in self.is_flat])
        if joined is None:
            *self.others, self.last = chains
            self._is_last_flat = self.is_flat[-1]
        else:
            self.others = []
            self.last = joined.chain(chains, flat=any(mask.any() for mask in self.is_flat))
            self._is_last_flat = self.last.is_flat

    def _filter(self, y: Array) -> FilterRecord:
        y = np.where(self.seen, y, np.nan)
        return FilterRecord(*chain_filter(y, self.noise, LASTING, *self.last))

    @cached_property
    def _record(self) -> FilterRecord:
        """That of the filter on zeros, which serves any observations."""
        return self._filter(np.zeros(len(self.noise)))

    @property
    def precisions(self) -> Array:
        """One over each row's variance, given the other layers and its unit's earlier rows."""
        return self._record.scalars[:, DIFFUSE_PRECISION]

    @property
    def diffuse_rows(self) -> Array:
        """The rows that reveal the last layer's flat shocks, unit by unit."""
        return np.asarray(self.last.rows[(self.seen & (self.precisions == 0))[self.last.rows]])

    def _weighted_given_starts(self, columns: Array) -> Array:
        design, transition, _, *layout = self.last
        return np.asarray(
            precision_times(
                columns, self._record.scalars, self._record.gains, design, transition, *layout
            )
        )

    @cached_property
    def _inverse_roots(self) -> Array:
        """A factor (units, flat, flat) of the covariance of the last layer's flat shocks."""
        return np.linalg.inv(self._record.roots[..., :-1])

    def _fit_last(self, columns: Array) -> tuple[Array, Array | float]:
        """Regress columns on the last layer's flat shocks, by generalised least squares.

        Returns the residuals times their precision, and that layer's shocks with the rest at 0.
        """
        weighted = self._weighted_given_starts(columns)
        units, flat, _ = self._record.roots.shape
        if not flat:
            return weighted, 0.0
        is_flat = self._is_last_flat
        scores = self.last.gathered(weighted)[is_flat].reshape(units, flat, -1)
        starts = self._inverse_roots @ (self._inverse_roots.mT @ scores)
        shocks = np.zeros((len(is_flat), columns.shape[1]))
        shocks[is_flat] = starts.reshape(units * flat, -1)
        return self._weighted_given_starts(columns - self.last.signals(shocks)), shocks

    def _weighted(self, columns: Array) -> Array:
        """Multiply columns by the precision that the observations have under the last layer."""
        return self._fit_last(columns)[0]

    def _gathered(self, columns: Array) -> Array:
        return np.concatenate([chain.gathered(columns) for chain in self.others])

    def _split(self, shocks: Array) -> Shocks:
        return np.split(shocks, self._ends[: len(self.others) - 1])

    @cached_property
    def hessian(self) -> Array:
        """The posterior precision of the shocks of all layers but the last."""
        if not self.others:
            return np.zeros((0, 0))
        blocks = [
            self._gathered(self._weighted(signal_of(self.others, self._split(block))))
            for block in unit_columns(self._ends[-2], len(self.noise))
        ]
        return np.asarray(np.hstack(blocks) + np.diag(~np.concatenate(self.is_flat[:-1])))

    @cached_property
    def _root(self) -> Array:
        try:
            return np.linalg.cholesky(self.hessian)
        except np.linalg.LinAlgError:
            return self.hessian * np.nan

    def regress(self, columns: Array) -> tuple[Shocks, Array]:
        """Return the posterior means of all layers but the last, and the columns' residuals."""
        columns = np.where(self.seen[:, None], columns, 0.0)
        if not self.others:
            return [], columns
        scores = self._gathered(self._weighted(columns))
        shocks = self._split(cho_solve((self._root, True), scores, check_finite=False))
        return shocks, columns - signal_of(self.others, shocks)

    def precision_times(self, columns: Array) -> Array:
        """Multiply columns (N, C) by the precision of the observations."""
        return self._weighted(self.regress(columns)[1])

    def means(self, columns: Array) -> Shocks:
        """Return every layer's posterior mean, for each column of observations."""
        shocks, residuals = self.regress(columns)
        score, starts = self._fit_last(residuals)
        last = starts + self.last.gathered(score) * ~self._is_last_flat[:, None]
        return [*shocks, *self._by_layer(last)]

    @property
    def normaliser(self) -> float:
        """The log-likelihood of zeros. A flat shock has a density of 1."""
        flat = sum(mask.sum() for mask in self.is_flat[: len(self.others)])
        return float(
            self._record.log_density.sum()
            - np.log(np.diag(self._root)).sum()
            + 0.5 * LOG_2PI * flat
        )

    def log_likelihood(self, y: Array) -> float:
        """Return the log-density of observations (N,)."""
        if not self.others:
            return float(self._filter(y).log_density.sum())
        shocks, residuals = self.regress(y[:, None])
        squares = sum(
            (mean[~flat] ** 2).sum() for mean, flat in zip(shocks, self.is_flat, strict=False)
        )
        fall = self._record.log_density - self._filter(residuals[:, 0]).log_density
        return float(self.normaliser - fall.sum() - 0.5 * squares)

    @property
    def width(self) -> int:
        """The standard normals that one deviation takes."""
        return int(self._ends[-1]) + len(self.noise)

    def deviations(self, normals: Array) -> Shocks:
        """Map standard normals (width, C) to draws less their mean."""
        return self._drawn(0.0, normals)

    def draw(self, y: Array, count: int, rng: Rng) -> Shocks:
        """Draw from the posterior given observations: (N, 1), or (N, count) if they differ."""
        is_noisy = self.noise[self.seen].min() > _LEAST_NOISE * y[self.seen].var()
        if count == 1 and is_noisy and not self.others:
            shocks = self._whitened(y[:, 0], rng)
            if all(np.isfinite(layer_shocks).all() for layer_shocks in shocks):
                return shocks
        return self._drawn(y, rng.standard_normal((self.width, count)))

    def _whitened(self, y: Array, rng: Rng) -> Shocks:
        """Make one draw in one pass. It needs noise in every row, and starts that are distinct."""
        weight = self.seen / np.where(self.seen, self.noise, 1.0)
        normals = rng.standard_normal(len(self._is_last_flat))
        shocks = chain_whiten(normals, np.where(self.seen, weight * y, 0.0), weight, *self.last)[2]
        return self._by_layer(shocks[:, None])

    def _by_layer(self, shocks: Array) -> Shocks:
        """Share the last chain's shocks among the layers that it has."""
        return [shocks] if self.joined is None else self.joined.by_layer(shocks)

    def _drawn(self, y: Array | float, normals: Array) -> Shocks:
        """Add to prior draws the mean given y less their responses, as Durbin and Koopman do."""
        *parts, errors = np.split(normals, self._ends)
        prior = [
            layer_shocks * ~flat[:, None]
            for layer_shocks, flat in zip(parts, self.is_flat, strict=True)
        ]
        simulated = signal_of(self.chains, prior) + np.sqrt(self.noise)[:, None] * errors
        means = self.means(y - simulated)
        return [layer_shocks + mean for layer_shocks, mean in zip(prior, means, strict=True)]

    def roots(self) -> Iterator[Shocks]:
        """Yield the columns of a factor of the posterior covariance; a random one if large."""
        rng = np.random.default_rng(0)
        size = self.width if self.width <= _MOST_EXACT else _RANDOM
        for block in unit_columns(size, self.width):
            if size < self.width:
                block = rng.standard_normal((self.width, block.shape[1])) / np.sqrt(size)
            yield self.deviations(block)
