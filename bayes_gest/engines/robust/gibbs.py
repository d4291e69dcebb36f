"""The Gibbs sampler of a linear model with random scales (Gamerman, Santos and Franco, section 5).

A sweep alternates Metropolis moves on some parameters, with something integrated out, and an exact
draw of that thing: the states by forward filtering and backward sampling, the precision by its own
backward pass, and the t scales from their inverse-gamma conditionals.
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
from bayes_gest.inference.gibbs import Chain, ParameterBlock, run_chains
from bayes_gest.inference.optimise import Mode, Objective
from bayes_gest.inference.pilot import checked_modes, first_guess
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.kalman import filter_density
from bayes_gest.parameters import Parameters

_SWEEPS_PER_DRAW = 2


class Residuals(NamedTuple):
    """The squared errors and squared shocks of a path of the states."""

    errors: Array
    """(n,), and 0 where y is missing."""
    shocks: Array
    """(k, n - 1), for the k shocks that are not fixed at 0."""


class RobustConditionals:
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
        self.only_in_shocks = list(
            dict.fromkeys(name for name, is_nonstationary in columns if is_nonstationary)
        )
        """The standard deviations that play no part in the distribution of the first state."""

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
            increments = states[1:] - states[:-1] @ transition.T - system.drift[: len(y) - 1]
            unit_loading = loading[:, self._moving] / [values[name] for name in self.shock_sds]
            gram = unit_loading.T @ unit_loading
            shocks = np.linalg.solve(gram, unit_loading.T @ increments.T) ** 2
        errors = (y - gaussian.apply(self.mu.design, states))[:, 0]
        return states, Residuals(np.where(self.seen, errors**2, 0.0), shocks)

    def tails(self, values: Values, scales: Scales, residuals: Residuals, rng: Rng) -> Scales:
        """Draw the scales of the errors and of the shocks."""
        error, shock, precision = scales
        if ERROR_DEGREES in values:
            squares = residuals.errors * precision / values["sigma"] ** 2
            error = draw_scale(squares, self.seen, values[ERROR_DEGREES], rng)
        if SHOCK_DEGREES in values:
            # Nothing is known of the shock that leaves the last time.
            squares = np.append(self.shock_squares(values, residuals.shocks), 0.0)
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

    def precision(self, values: Values, scales: Scales, residuals: Residuals, rng: Rng) -> Scales:
        """Draw the precision."""
        if "discount" not in values:
            return scales
        precision = draw_precision(values, residuals.errors / scales.error, self.seen, rng)
        # Far into a gap at the end, where nothing reads it, it may round to 0.
        return scales._replace(precision=np.maximum(precision, 1e-100))


def _blocks(conditionals: RobustConditionals, parameters: Parameters) -> list[ParameterBlock]:
    """Return the blocks that are moved given the scales, the residuals and the scaled errors."""
    seen = conditionals.seen
    shock_sds = conditionals.shock_sds

    def linear(values: Values, hold: Hold, *scales: Tensor) -> Tensor:
        return conditionals.density(values, Scales(*scales), hold("", conditionals.y), hold).sum()

    def tails(values: Values, hold: Hold, errors: Tensor, shocks: Tensor) -> Tensor:
        total = 0.0
        if ERROR_DEGREES in values:
            log_density = student_density(errors / values["sigma"] ** 2, 1.0, values[ERROR_DEGREES])
            total += (hold("", seen) * (log_density - pt.log(values["sigma"]))).sum()
        if SHOCK_DEGREES in values:
            squares = conditionals.shock_squares(values, shocks.reshape((len(shock_sds), -1)))
            log_density = student_density(squares, float(len(shock_sds)), values[SHOCK_DEGREES])
            total += (log_density - sum(pt.log(values[name]) for name in shock_sds)).sum()
        return total

    def drift(values: Values, hold: Hold, squares: Tensor) -> Tensor:
        return filter_precision(values, squares, hold("", seen))[0].sum()

    tail_names = []
    if ERROR_DEGREES in parameters:
        tail_names += [ERROR_DEGREES, "sigma"]
    if SHOCK_DEGREES in parameters:
        tail_names += [SHOCK_DEGREES, *conditionals.only_in_shocks]
    drift_names = ["discount", "sigma"] if "discount" in parameters else []
    return [
        ParameterBlock(
            parameters, [name for name in parameters if name not in LATENT.values()], linear
        ),
        ParameterBlock(parameters, tail_names, tails),
        ParameterBlock(parameters, drift_names, drift),
    ]


def _modes(block: ParameterBlock, ones: Scales) -> list[Mode]:
    """Fit the model with every scale at 1, and give the other parameters a wide start."""
    parameters = block.parameters
    guess = first_guess(parameters)
    others = np.setdiff1d(np.arange(parameters.size), block.places)

    def log_density(x: Array) -> float:
        steps = (x - guess.x)[others] / guess.basis[others, others]
        held = np.array(x)
        held[others] = guess.x[others]
        return block.at(held, ones) - 0.5 * float(steps @ steps)

    return checked_modes(Objective(log_density), parameters) if len(block.places) else [guess]


def sample_robust(
    conditionals: RobustConditionals, parameters: Parameters, sampling: Sampling
) -> Trace:
    """Run the chains, and keep the scales that the model has as latent arrays."""
    parameters = parameters.within_priors
    ones = Scales.read({}, len(conditionals.seen))
    linear, tails, drift = _blocks(conditionals, parameters)

    def sweeps(chain: Chain) -> Iterator[Values]:
        scales = ones
        rng = chain.rng
        values = parameters.constrain(chain.x)[0]

        def move(block: ParameterBlock, given: Sequence[Array]) -> None:
            nonlocal values
            if len(block.places):
                chain.move(block, given)
                values = parameters.constrain(chain.x)[0]

        while True:
            move(linear, scales)
            _, residuals = conditionals.states(values, scales, rng)
            squares = residuals.errors * scales.precision, residuals.shocks.ravel()
            move(tails, squares)
            scales = conditionals.tails(values, scales, residuals, rng)
            move(drift, [residuals.errors / scales.error])
            scales = conditionals.precision(values, scales, residuals, rng)
            scales = conditionals.exchange(values, scales, rng)
            stacked = np.array(scales)
            if not np.isfinite(stacked).all():
                raise NumericalError(
                    "The noise has shrunk to nothing, as when the model fits the data exactly. "
                    "Simplify the model, or narrow the priors of `sigma` and `discount`."
                )
            kept = zip(LATENT, stacked.clip(1e-37, 1e37).astype(np.float32), strict=True)
            yield {key: scale for key, scale in kept if LATENT[key] in parameters}

    thinned = sampling._replace(thin=_SWEEPS_PER_DRAW * sampling.thin)
    x, latent = run_chains(sweeps, _modes(linear, ones), thinned)
    return Trace(parameters.free_values(x), {}, latent)
