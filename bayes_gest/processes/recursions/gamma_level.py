"""The level of Gamerman, Santos and Franco: its exact filter, and its backward pass.

An observation's density is proportional to mu^power exp(-mu exposure), with mu = level g and
g = exp(predictor). The level given the past is Gamma(shape, rate). Both are discounted before each
time, and an observation adds its power to the shape and exposure g to the rate. They are kept as
logs, since a long gap or a long run of zeros would take them below the smallest float.

The step is written once, in `Level`. The filter traces it, and so derives its adjoint. It is no
`Recursion`, since what it carries is the distribution of a latent level: the rows of one time
update it in turn, and a forecast draws the level itself.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Rng, Tensor
from bayes_gest.compiler.recursion import RecursionOp, differentiable
from bayes_gest.families import algebra as xp
from bayes_gest.families.distributions.skewed import draw_log_gamma
from bayes_gest.families.special import log_rising
from bayes_gest.kernels.gamma_beta import sum_backwards
from bayes_gest.kernels.jit.tracing import Objects, trace

TINY = 1e-300
"""Stands in for an exposure of 0, so that its log and the gradient of that are finite."""

UNOBSERVED = -1e30
"""The log exposure of a missing row, whose power is 0. It leaves the level exactly as it was."""


class Terms(NamedTuple):
    """The parts of a density at y: factor mu^power exp(-mu exposure)."""

    log_factor: Tensor
    power: Tensor
    log_exposure: Tensor

    def of_level(self, predictor: Tensor) -> "Terms":
        """Return the same density in terms of the level, where mu = level exp(predictor)."""
        log_factor = self.log_factor + self.power * predictor
        return Terms(log_factor, self.power, self.log_exposure + predictor)


class Level(NamedTuple):
    """A gamma distribution, by the logs of its shape and its rate."""

    log_shape: Tensor
    log_rate: Tensor

    def discounted(self, log_discount: Tensor) -> "Level":
        """Keep the mean, and a share of the precision."""
        return Level(self.log_shape + log_discount, self.log_rate + log_discount)

    def growth(self, log_exposure: Tensor) -> Tensor:
        """Return the log of the factor by which an exposure multiplies the rate."""
        log_ratio = log_exposure - self.log_rate
        return np.maximum(log_ratio, 0.0) + np.log1p(np.exp(-abs(log_ratio)))

    def updated(self, power: Tensor, growth: Tensor) -> "Level":
        """Return the distribution given an observation."""
        has_power = power > 0.0
        shape = np.where(has_power, np.exp(self.log_shape) + power, 1.0)
        return Level(np.where(has_power, np.log(shape), self.log_shape), self.log_rate + growth)

    def log_density(self, terms: Terms, growth: Tensor = None) -> Tensor:
        """Return the log predictive density, the paper's equation (6)."""
        growth = self.growth(terms.log_exposure) if growth is None else growth
        shape = xp.exp(self.log_shape)
        has_power = terms.power > 0
        power = xp.where(has_power, terms.power, 1.0)
        # Gamma(shape) = Gamma(shape + 1) / shape holds its digits as the shape vanishes.
        rising = xp.gammaln(shape + power) - xp.gammaln(shape + 1) + self.log_shape
        of_power = xp.where(has_power, rising - power * (self.log_rate + growth), 0.0)
        return terms.log_factor + of_power - shape * growth

    @property
    def shape(self) -> Array:
        """The shape, kept above 0."""
        return np.asarray(np.maximum(np.exp(self.log_shape), TINY))

    def at(self, rows: Array | slice | int) -> "Level":
        """Select along the last axis."""
        return Level(self.log_shape[..., rows], self.log_rate[..., rows])

    def draw_log(self, rng: Rng) -> Array:
        """Draw the log of a value, which keeps its digits however small the shape is."""
        shape = self.shape
        return np.asarray(draw_log_gamma(rng, shape, shape.shape) - self.log_rate)

    def inverse_moment(self, order: Tensor) -> Array:
        """Return the mean of mu^-order."""
        shape = self.shape
        finite = np.exp(order * self.log_rate - log_rising(np.abs(shape - order), order))
        return np.where(shape > order, finite, np.inf)


class FilteredLevels(NamedTuple):
    """Each row's log density given the earlier ones, and the level before and after it."""

    log_density: Tensor
    before: Level
    power: Tensor
    growth: Tensor

    @property
    def after(self) -> Level:
        """The level given each row, for numbers only."""
        return self.before.updated(self.power, self.growth)


def _step(carried: Objects, start_shape: Objects, *row: Objects) -> list[list[Tensor]]:
    is_first, start_rate, log_discount, power, log_exposure = (entry[0] for entry in row)
    log_shape = np.where(is_first > 0.0, start_shape[0], carried[0])
    log_rate = np.where(is_first > 0.0, start_rate, carried[1])
    before = Level(log_shape, log_rate).discounted(log_discount)
    growth = before.growth(log_exposure)
    after = before.updated(power, growth)
    return [list(after), [before.log_shape], [before.log_rate], [growth]]


@cache
def _loop() -> RecursionOp:
    return differentiable(trace(_step, [2, 1, 1, 1, 1, 1, 1])._replace(data_count=1))


def filter_levels(
    terms: Terms, log_discount: Tensor, start: Level, is_first: Tensor
) -> FilteredLevels:
    """Filter series that are laid end to end, as numbers or as a graph.

    ``is_first`` (n,) is 1 where a series begins, from ``start``, and elsewhere 0. The start has one
    shape, and its rate and the other arguments may vary by row. A power of 0 has no gradient.
    """
    zeros = 0.0 * is_first
    terms = terms._replace(power=terms.power + zeros)
    rows = start.log_rate + zeros, log_discount + zeros, terms.power, terms.log_exposure + zeros
    _, *columns = _loop().run(
        np.zeros((1, 2)),
        start.log_shape + np.zeros((1, 1)),
        *(row[:, None] for row in (is_first, *rows)),
    )
    log_shape, log_rate, growth = (column[:, 0] for column in columns)
    before = Level(log_shape, log_rate)
    return FilteredLevels(before.log_density(terms, growth), before, terms.power, growth)


def evolve(log_shape: Array, log_discount: Array, rng: Rng) -> Array:
    """Draw the log of a level's next factor: Beta(w shape, (1 - w) shape) / w, for discount w."""
    with np.errstate(divide="ignore"):
        log_shares = log_discount, np.log(-np.expm1(log_discount))
    kept, lost = (
        Level(log_shape + log_share, np.zeros(())).draw_log(rng) for log_share in log_shares
    )
    return np.asarray(-np.logaddexp(0.0, lost - kept) - log_discount)


def draw_levels(after: Level, log_discount: Array, rng: Rng) -> Array:
    """Draw the log levels (n,) given all the data, from their filtered distributions.

    level[t] - discount level[t + 1] is Gamma((1 - discount) shape[t], rate[t]), by theorem 2 of
    Gamerman, Santos and Franco. A discount of 0 parts one series from the next.
    """
    log_increments = _increments(after, log_discount).draw_log(rng)
    return np.asarray(sum_backwards(log_discount, log_increments))


def smooth_levels(after: Level, log_discount: Array) -> tuple[Array, Array]:
    """Return the logs of the levels' means and standard deviations, given all the data."""
    log_shape, log_rate = _increments(after, log_discount)
    log_variance = sum_backwards(2 * log_discount, log_shape - 2 * log_rate)
    return sum_backwards(log_discount, log_shape - log_rate), log_variance / 2


@np.errstate(divide="ignore")
def _increments(after: Level, log_discount: Array) -> Level:
    """Return the distributions of level[t] - discount level[t + 1], and of the last level."""
    log_share_lost = np.append(np.log(-np.expm1(log_discount[1:])), 0.0)
    return Level(after.log_shape + log_share_lost, after.log_rate)
