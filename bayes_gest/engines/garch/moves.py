"""Local Metropolis moves of the whitened states z of a GARCH model, given its parameters.

A move adds a bump to the path: a change over a short window of time. `kernels.garch.bumps` has the
shapes and the proposals.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.engines.garch.engine import GarchEngine
from bayes_gest.inference.nuts import Sites
from bayes_gest.kernels.garch import bumps
from bayes_gest.kernels.garch.problem import GRID
from bayes_gest.kernels.garch.pulses import find_pulses
from bayes_gest.kernels.kalman.gaussian import apply
from bayes_gest.kernels.whitening.inverse import whitened_change
from bayes_gest.ops.states import WHITEN, WHITEN_SCALAR
from bayes_gest.processes.recursions.variance.moments import t_shape, two_piece_moments
from bayes_gest.structure.whitened import WhitenedStates

_LEAST_LOG_TAIL = -1e12


class Conditioning(NamedTuple):
    """What the parameters fix: parts of `Given`, a `VarianceEquation`, and the errors' shape."""

    transition: Tensor
    loading: Tensor
    start: Tensor
    mean: Tensor
    shift: Tensor
    weight: Tensor
    level: Tensor
    weights: Tensor
    pending: Tensor
    corr: Tensor
    power: Tensor
    premium: Tensor
    nu: Tensor
    tau: Tensor


class WhitenedPath(NamedTuple):
    """The path that some z stand for, and the map to it, as `whiten` returns them."""

    signal: Array
    shocks: Array
    pivots: Array
    gains: Array


class Bumps(NamedTuple):
    """The moves of one sweep, as `add_bumps` takes them."""

    table: Array
    frequencies: Array


class PathMoves:
    """Moves z by adding bumps to the path that it stands for.

    A bump's direction is one column of the shocks. With several series there are two more ``kinds``
    of direction. One moves that column's first series alone. The other also moves the rest, by the
    regression of their errors on its error, so that it can mirror all the errors before a shared
    burst.
    """

    def __init__(self, engine: GarchEngine, whitened: WhitenedStates) -> None:
        self.whitened = whitened
        self.y = y = engine.observations.values
        self._engine = engine
        self._sides = engine.observations.sides
        weights = None if engine.response is None else engine.response.weights
        if weights is None:
            weights = np.ones(len(y) if self._sides.any() else 0)
        self._row_weights = np.array(weights, float)
        self._tails: tuple[tuple[float, ...] | None, Array] = None, np.zeros(0)
        states = whitened.states
        seen, patterns = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        self._patterns = patterns.ravel()
        self._both_seen = seen[:, :, None] & seen[:, None, :]
        self._is_scalar = states.size == states.shocks == 1 and bool((states.design == 1).all())
        self.kinds = 3 if states.p > 1 else 1
        by_term = [np.repeat(np.arange(states.p), term.size) for term in states.terms]
        self._state_series = np.concatenate(by_term)
        is_loaded = states.examples()[1][0] != 0
        self._shock_series = self._state_series[is_loaded.argmax(axis=0)]
        self._is_same_shock = is_loaded.T @ is_loaded

    def conditioning(self, values: Values, sites: Sites, hold: Hold = keep) -> Conditioning:
        """Return what the moves need of the parameters, as numbers or as graphs."""
        given = self.whitened.given(values, sites, hold)
        shapes = {name: values[name] for name in self._engine.recursion.shapes}
        one = np.ones(())
        return Conditioning(
            *given.dynamics,
            given.mean,
            given.shift,
            given.weight,
            *self._engine.equation(values, hold),
            shapes.get("nu", one),
            shapes.get("tau", one),
        )

    def whiten(self, given: Conditioning, z: Array) -> WhitenedPath:
        """Map z to its path."""
        if self._is_scalar:
            system = np.array([given.transition[0, 0], given.loading[0, 0], given.start[0, 0]])
            signal, _, shocks, record = WHITEN_SCALAR.kernel(
                z, given.shift[:, 0], given.weight[:, 0, 0], system
            )
            information, _, inverse_pivots = record
            gains = information * inverse_pivots
            gains[0] *= system[2]
            gains[1:] *= system[1]
            return WhitenedPath(signal[:, None], shocks, 1 / inverse_pivots, gains[:, None])
        states = self.whitened.states
        signal, _, shocks, _, pivots, gains, *_ = WHITEN.kernel(
            z,
            given.shift,
            given.weight,
            states.design,
            given.transition[None],
            given.loading,
            given.start,
            np.ones(self.whitened.first),
            states.free,
        )
        return WhitenedPath(signal, shocks, pivots, gains)

    def pulses(self, given: Conditioning) -> bumps.Pulses:
        """Return the pulse in each direction."""
        states = self.whitened.states
        loading = given.loading
        directions = np.eye(states.shocks)
        if states.p > 1:
            alone = loading * (self._state_series[:, None] == self._shock_series)
            lengths = np.linalg.norm(alone, axis=0)
            error_cov = np.linalg.pinv(given.weight.mean(axis=0))
            slopes = error_cov[np.ix_(self._shock_series, self._shock_series)] * self._is_same_shock
            together = (alone / np.where(lengths > 0, lengths, 1.0)) @ slopes
            others = np.linalg.lstsq(loading, np.hstack([alone, together]))[0]
            directions = np.vstack([directions, others.T])
        lengths, coefficients, moved, first_shocks = find_pulses(
            given.transition, given.start, directions @ loading.T
        )
        moved = moved[:, : lengths.max(initial=0)]
        signals = np.ascontiguousarray(moved @ states.design.mT[:, None])
        return bumps.Pulses(directions, lengths, coefficients, signals, first_shocks)

    def _errors(self, given: Conditioning) -> bumps.Errors:
        recursion = self._engine.recursion
        p = self.y.shape[1]
        family = bumps.NORMAL
        constants = np.zeros(0)
        if recursion.family.name == "power_exponential":
            scale = np.exp(0.5 * (gammaln(1 / given.nu) - gammaln(3 / given.nu)))
            family = bumps.POWER_EXPONENTIAL
            constants = np.array([given.nu, scale])
        elif (shape := t_shape(recursion.family, {"nu": given.nu, "tau": given.tau})) is not None:
            skew, degrees = shape
            family = bumps.STUDENT_T
            constants = np.array([degrees, skew, *two_piece_moments(skew, degrees)])
        precisions = 1.0 * self._both_seen
        if p > 1:
            precisions *= np.linalg.inv(np.where(self._both_seen, given.corr[0], np.eye(p)))
        return bumps.Errors(
            np.array(given.level.T, order="C"),
            np.array(given.weights[0], order="C"),
            np.array(given.pending, order="C"),
            recursion.kind,
            float(given.power),
            float(given.premium),
            family,
            constants,
            precisions,
            self._patterns,
            self._row_weights,
            self._sides,
            self._log_tails(given),
        )

    def _log_tails(self, given: Conditioning) -> Array:
        """Tabulate both tails of the standardised errors, if any row is censored."""
        if not self._sides.any():
            return np.zeros((0, len(GRID)))
        shapes = tuple(float(getattr(given, name)) for name in self._engine.recursion.shapes)
        if shapes != self._tails[0]:
            family = self._engine.recursion.family
            linked = {"mu": 0.0, "sigma": 0.0}
            for name, value in zip(self._engine.recursion.shapes, shapes, strict=True):
                linked[name] = family.links[name].forward(value)
            tails = [family.log_density(GRID, linked, side=side) for side in (-1, 1)]
            self._tails = shapes, np.fmax(tails, _LEAST_LOG_TAIL)
        return self._tails[1]

    def sweep(self, given: Conditioning, z: Array, plan: Bumps, rng: Rng) -> tuple[Array, float]:
        """Try each bump. Returns the new z, and the change in log p(y, z | parameters)."""
        if not len(plan.table):
            return z, 0.0
        old = self.whiten(given, z)
        path = bumps.NoisePath(
            old.shocks.copy(),
            np.ascontiguousarray(self.y - given.mean - old.signal),
            np.array(given.weight, order="C"),
            np.ascontiguousarray(given.shift - apply(given.weight, old.signal)),
        )
        log_ratio = bumps.add_bumps(path, self._errors(given), self.pulses(given), *plan, rng)
        change = whitened_change(
            path.shocks - old.shocks,
            old.pivots,
            old.gains,
            given.transition[None],
            given.loading,
            given.start,
        )
        return z + change, log_ratio
