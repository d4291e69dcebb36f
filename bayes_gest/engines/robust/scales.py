"""The random scales of a linear model's variances: their priors and full conditionals.

The noise has variance sigma^2 error[t] / precision[t], and the shocks that leave time t have
shock[t] times their covariance. 1 / error is Gamma(nu / 2, nu / 2), which makes the noise Student's
t, and 1 / shock likewise. The precision is a gamma-beta level that starts with mean 1, and with the
shape 1 / (2 (1 - discount)) that unbroken observations keep it at.
"""

from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep, namespace
from bayes_gest.families import algebra as xp
from bayes_gest.families.special import log_rising_ratio
from bayes_gest.inference.nuts import Sites
from bayes_gest.ops.states import PROPAGATE
from bayes_gest.processes.recursions.gamma_level import (
    TINY,
    UNOBSERVED,
    FilteredLevels,
    Level,
    Terms,
    draw_levels,
    evolve,
    filter_levels,
)
from bayes_gest.structure.density import Distributed, Expanded, LatentVariables

ERROR_DEGREES = "nu"
SHOCK_DEGREES = "mu_shock_nu"


class Scales(NamedTuple):
    """The three scales, with time as their last axis. One that the model lacks is all 1."""

    error: Tensor
    shock: Tensor
    precision: Tensor

    @classmethod
    def read(cls, values: Values, n: int) -> "Scales":
        """Pick them from among latent arrays or a model's variables."""
        return cls(*(values.get(key, np.ones(n)) for key in LATENT))


LATENT = {"error_scale": ERROR_DEGREES, "shock_scale": SHOCK_DEGREES, "precision": "discount"}
"""The name of each scale's latent array, and the parameter whose presence calls for it."""


def student_density(squares: Tensor, count: Tensor, degrees: Tensor) -> Tensor:
    """Return the t log-density of ``count`` values with one scale, from their sum of squares."""
    constant = log_rising_ratio(degrees / 2, count / 2) - count / 2 * np.log(2 * np.pi)
    return constant - (degrees + count) / 2 * xp.log1p(squares / degrees)


def draw_scale(squares: Array, count: Tensor, degrees: Tensor, rng: Rng) -> Array:
    """Draw the scale of ``count`` t values given their sum of squares; for 0, from its prior."""
    return np.asarray((degrees + squares) / rng.chisquare(degrees + count, squares.shape))


def filter_precision(values: Values, squares: Tensor, seen: Tensor) -> FilteredLevels:
    """Run the gamma-beta filter on errors^2 / error scale. ``seen`` is 1 where y is observed."""
    log_shape = -xp.log(2 * (1 - values["discount"]))
    log_exposure = xp.where(seen > 0, xp.log(squares / 2 + TINY), UNOBSERVED)
    terms = Terms(0.0, 0.5 * seen, log_exposure).of_level(-2 * xp.log(values["sigma"]))
    is_first = 1.0 * (namespace(seen).arange(seen.shape[0]) < 1)
    start = Level(log_shape, log_shape)
    return filter_levels(terms, xp.log(values["discount"]), start, is_first)


def draw_precision(values: Values, squares: Array, seen: Array, rng: Rng) -> Array:
    """Draw the precision's whole path, with the arguments of `filter_precision`."""
    filtered = filter_precision(values, squares, seen).after
    return np.exp(draw_levels(filtered, np.full(len(seen), np.log(values["discount"])), rng))


def level_shapes(discount: Tensor, seen: Array) -> Tensor:
    """Return the shape (n,) of the precision's level after each time."""
    is_first = np.arange(len(seen)) == 0
    increments = 0.5 * seen + is_first * (0.5 * discount / (1 - discount))
    return PROPAGATE.run(discount * np.ones((1, 1, 1)), increments[:, None])[:, 0]


def draw_ahead(draws: Draws, steps: int, precision: Array, shape: Array, rng: Rng) -> Scales:
    """Draw the scales (S, steps) of observed times, from a last precision and its shape."""
    zeros = np.zeros((len(precision), steps))
    error, shock = (
        draw_scale(zeros, 0, draws[name][:, None], rng) if name in draws else zeros + 1
        for name in (ERROR_DEGREES, SHOCK_DEGREES)
    )
    log_growth = np.zeros_like(zeros)
    if "discount" in draws:
        for t in range(steps):
            log_growth[:, t] = evolve(np.log(shape), np.log(draws["discount"]), rng)
            shape = draws["discount"] * shape + 0.5
    return Scales(error, shock, precision[:, None] * np.exp(log_growth.cumsum(axis=1)))


class RandomScales(LatentVariables):
    """The scales that some parameters call for. ``seen`` is 1 where y is observed.

    The precision is its start, times the share that each step keeps of it over the discount.
    """

    def __init__(self, parameters: Container[str], seen: Array) -> None:
        self._keys = [key for key, name in LATENT.items() if name in parameters]
        self._seen = seen

    @property
    def variables(self) -> Sequence[Distributed]:
        n = len(self._seen)
        variables = [
            Distributed(key, "InverseGamma", partial(_half_degrees, LATENT[key]), (n,), ("time",))
            for key in self._keys
            if key != "precision"
        ]
        if "precision" in self._keys:
            variables.append(Distributed("precision_start", "Gamma", _start_shapes, ()))
            variables.append(Distributed("precision_kept", "Beta", self._kept_shapes, (n - 1,)))
        return variables

    def _kept_shapes(self, values: Values) -> tuple[Tensor, Tensor]:
        discount = values["discount"]
        shapes = level_shapes(discount, self._seen)[:-1]
        return discount * shapes, (1 - discount) * shapes

    def expand(self, values: Values, variables: Values, sites: Sites, hold: Hold) -> Expanded:
        scales = {key: variables[key] for key in self._keys if key != "precision"}
        if "precision" in self._keys:
            kept = variables["precision_kept"]
            log_growth = xp.log(kept / values["discount"]).cumsum()
            log_growth = namespace(kept).concatenate([np.zeros(1), log_growth])
            scales["precision"] = variables["precision_start"] * xp.exp(log_growth)
        return Expanded({**values, **scales})

    def shown(self, given: Values) -> Mapping[str, Tensor]:
        return {"precision": given["precision"]} if "precision" in self._keys else {}

    def stored(self, values: Values, variables: Values, sites: Sites) -> dict[str, Array]:
        given = self.expand(values, variables, sites, keep).given
        return {key: given[key] for key in self._keys}


def _half_degrees(name: str, values: Values) -> tuple[Tensor, Tensor]:
    return values[name] / 2, values[name] / 2


def _start_shapes(values: Values) -> tuple[Tensor, Tensor]:
    shape = 0.5 * values["discount"] / (1 - values["discount"])
    return shape, shape
