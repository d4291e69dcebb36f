"""The Gibbs sampler of a linear model with random scales (Gamerman, Santos and Franco, section 5).

A sweep alternates Metropolis moves on some parameters, with something integrated out, and an exact
draw of that thing: the states by forward filtering and backward sampling, the precision by its own
backward pass, and the t scales from their inverse-gamma laws.
"""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.engines.robust.scales import (
    ERROR_DEGREES,
    LATENT,
    SHOCK_DEGREES,
    Scales,
    draw_precision,
    draw_scale,
    filter_precision,
    student_density,
)
from bayes_gest.errors import NumericalError
from bayes_gest.inference.gibbs import Block, Chain, run_chains
from bayes_gest.inference.optimise import Mode, Objective
from bayes_gest.inference.pilot import checked_modes, first_guess
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.kalman import filter_density
from bayes_gest.parameters import Parameters

_SWEEPS_PER_DRAW = 2


class Residuals(NamedTuple):
    """What a path of the states leaves to the scales: the squares of the errors and the shocks."""

    errors: Array
    """(n,), and 0 where y is missing."""
    shocks: Array
    """(k, n - 1), for the k shocks that are not fixed at 0."""


class Conditionals:
    """The exact draws of a sweep. ``linear`` is the model with every scale at 1."""

    def __init__(self, linear: GaussianEngine) -> None:
        self.linear = linear
        self.mu = linear.mu
        self.y = linear.observations.values
        self.seen = 1.0 - np.isnan(self.y[:, 0])
        columns = [
            (f"{term.name}_{shock.name}", not term.stationary)
            for term in self.mu.terms
            for shock in term.shocks
            for _ in range(0 if shock.once else shock.width)
        ]
        self._moving = [linear.parameters.fixed.get(name, 1.0) > 0 for name, _ in columns]
        self.shock_sds = [name for name, _ in compress(columns, self._moving)]
        """The standard deviation of each shock that is not fixed at 0."""
        self.only_in_shocks = list(dict.fromkeys(name for name, alone in columns if alone))
        """The standard deviations that play no part in the law of the first state."""

    def shock_squares(self, values: Values, shocks: Tensor) -> Tensor:
        """Sum each time's squared shocks (k, n - 1), in units of their standard deviations."""
        return sum(shocks[i] / values[name] ** 2 for i, name in enumerate(self.shock_sds))

    def problem(
        self, values: Values, scales: Scales, y: Tensor, hold: Hold = keep
    ) -> tuple[Tensor, LinearSystem]:
        """Return y less its fixed effects, and the system given the scales."""
        y, system = self.linear.problem(values, y, hold)
        system = system._replace(
            obs_var=system.obs_var * (scales.error / scales.precision)[:, None]
        )
        if SHOCK_DEGREES in values:
            system = system._replace(state_cov=system.state_cov * scales.shock[:, None, None])
        return y, system

    def density(self, values: Values, scales: Scales, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return log p(y[t] | y[:t], scales), (n,)."""
        return filter_density(*self.problem(values, scales, y, hold), self.mu.free)

    def states(self, values: Values, scales: Scales, rng: Rng) -> tuple[Array, Residuals]:
        """Draw the states (n, m)."""
        y, system = self.problem(values, scales, self.y)
        states = np.zeros((len(y), 0))
        shocks = np.zeros((0, 0))
        if self.mu.size:
            transition, loading, start = self.mu.dynamics(values)
            roots = loading * np.sqrt(scales.shock)[:, None, None]
            states = gaussian.draw_states(y, system, rng, (start, roots))
        if SHOCK_DEGREES in values:
            moves = states[1:] - states[:-1] @ transition.T - system.drift[: len(y) - 1]
            entry = loading[:, self._moving] / [values[name] for name in self.shock_sds]
            shocks = np.linalg.solve(entry.T @ entry, entry.T @ moves.T) ** 2
        errors = (y - gaussian.apply(self.mu.design, states))[:, 0]
        return states, Residuals(np.where(self.seen, errors**2, 0.0), shocks)

    def tails(self, values: Values, scales: Scales, left: Residuals, rng: Rng) -> Scales:
        """Draw the scales of the errors and of the shocks."""
        error, shock, precision = scales
        if ERROR_DEGREES in values:
            squares = left.errors * precision / values["sigma"] ** 2
            error = draw_scale(squares, self.seen, values[ERROR_DEGREES], rng)
        if SHOCK_DEGREES in values:
            # Nothing is known of the shock that leaves the last time.
            squares = np.append(self.shock_squares(values, left.shocks), 0.0)
            counts = len(self.shock_sds) * (np.arange(len(squares)) < len(squares) - 1)
            shock = draw_scale(squares, counts, values[SHOCK_DEGREES], rng)
        return Scales(error, shock, precision)

    def exchange(self, values: Values, scales: Scales, rng: Rng) -> Scales:
        """Propose that the last observation's error and shock trade their variances.

        Given the states, a large last error stays an outlier, or a break, for ever. With the states
        integrated out, only the sum of the two variances matters to the likelihood.
        The trade is its own inverse, with a Jacobian of 1, so the scales' priors decide it.
        """
        last = int(np.flatnonzero(self.seen)[-1])
        if ERROR_DEGREES not in values or SHOCK_DEGREES not in values or not last:
            return scales
        design = self.mu.design[min(last, len(self.mu.design) - 1)]
        shock_variance = np.square(design @ self.mu.dynamics(values)[1]).sum()
        ratio = shock_variance * scales.precision[last] / values["sigma"] ** 2
        if not ratio > 0:
            return scales
        present = np.array([scales.error[last], scales.shock[last - 1]])
        proposed = present[::-1] * [ratio, 1 / ratio]
        shape = np.array([values[ERROR_DEGREES], values[SHOCK_DEGREES]]) / 2
        log_ratio = (shape + 1) @ np.log(present / proposed) + shape @ (1 / present - 1 / proposed)
        if log_ratio < -rng.exponential():
            return scales
        error = scales.error.copy()
        shock = scales.shock.copy()
        error[last], shock[last - 1] = proposed
        return Scales(error, shock, scales.precision)

    def precision(self, values: Values, scales: Scales, left: Residuals, rng: Rng) -> Scales:
        """Draw the precision."""
        if "discount" not in values:
            return scales
        own = draw_precision(values, left.errors / scales.error, self.seen, rng)
        # Far into a gap at the end, where nothing reads it, it may round to 0.
        return scales._replace(precision=np.maximum(own, 1e-100))


def _blocks(conditionals: Conditionals, own: Parameters) -> list[Block]:
    """Return the blocks that are moved given the scales, the residuals and the scaled errors."""
    seen = conditionals.seen
    shock_sds = conditionals.shock_sds

    def linear(values: Values, hold: Hold, *scales: Tensor) -> Tensor:
        return conditionals.density(values, Scales(*scales), hold("", conditionals.y), hold).sum()

    def tails(values: Values, hold: Hold, errors: Tensor, shocks: Tensor) -> Tensor:
        total = 0.0
        if ERROR_DEGREES in values:
            each = student_density(errors / values["sigma"] ** 2, 1.0, values[ERROR_DEGREES])
            total += (hold("", seen) * (each - pt.log(values["sigma"]))).sum()
        if SHOCK_DEGREES in values:
            squares = conditionals.shock_squares(values, shocks.reshape((len(shock_sds), -1)))
            each = student_density(squares, float(len(shock_sds)), values[SHOCK_DEGREES])
            total += (each - sum(pt.log(values[name]) for name in shock_sds)).sum()
        return total

    def drift(values: Values, hold: Hold, squares: Tensor) -> Tensor:
        return filter_precision(values, squares, hold("", seen))[0].sum()

    heavy = [ERROR_DEGREES, "sigma"] * (ERROR_DEGREES in own)
    heavy += [SHOCK_DEGREES, *conditionals.only_in_shocks] * (SHOCK_DEGREES in own)
    return [
        Block(own, [name for name in own if name not in LATENT.values()], linear),
        Block(own, heavy, tails),
        Block(own, ["discount", "sigma"] * ("discount" in own), drift),
    ]


def _modes(block: Block, ones: Scales) -> list[Mode]:
    """Fit the model with every scale at 1, and give the other parameters a wide start."""
    own = block.parameters
    guess = first_guess(own)
    others = np.setdiff1d(np.arange(own.size), block.places)

    def log_density(x: Array) -> float:
        steps = (x - guess.x)[others] / guess.basis[others, others]
        held = np.array(x)
        held[others] = guess.x[others]
        return block.at(held, ones) - 0.5 * float(steps @ steps)

    return checked_modes(Objective(log_density), own) if len(block.places) else [guess]


def sample_robust(exact: Conditionals, parameters: Parameters, sampling: Sampling) -> Trace:
    """Run the chains, and keep the scales that the model has as latent arrays."""
    own = parameters.within_priors
    ones = Scales.read({}, len(exact.seen))
    linear, tails, drift = _blocks(exact, own)

    def sweeps(chain: Chain) -> Iterator[Values]:
        scales = ones
        rng = chain.rng
        values = own.constrain(chain.x)[0]

        def move(block: Block, given: Sequence[Array]) -> Values:
            nonlocal values
            if len(block.places):
                chain.move(block, given)
                values = own.constrain(chain.x)[0]
            return values

        while True:
            _, left = exact.states(move(linear, scales), scales, rng)
            squares = left.errors * scales.precision, left.shocks.ravel()
            scales = exact.tails(move(tails, squares), scales, left, rng)
            scales = exact.precision(move(drift, [left.errors / scales.error]), scales, left, rng)
            scales = exact.exchange(values, scales, rng)
            if not np.isfinite(stacked := np.array(scales)).all():
                raise NumericalError(
                    "The noise has shrunk to nothing, as when the model fits the data exactly. "
                    "Simplify the model, or narrow the priors of `sigma` and `discount`."
                )
            kept = zip(LATENT, stacked.clip(1e-37, 1e37).astype(np.float32), strict=True)
            yield {key: scale for key, scale in kept if LATENT[key] in own}

    thinned = sampling._replace(thin=_SWEEPS_PER_DRAW * sampling.thin)
    x, latent = run_chains(sweeps, _modes(linear, ones), thinned)
    return Trace(own.free_values(x), {}, latent)
