"""The Gibbs sampler of a linear model with random scales (Gamerman, Santos and Franco, section 5).

A sweep alternates Metropolis moves on some parameters, with something integrated out, and an exact
draw of that thing: the states by forward filtering and backward sampling, the precision by its own
backward pass, and the t scales from their inverse-gamma laws.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from rich.console import Console
from rich.progress import Progress

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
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
from bayes_gest.inference.modes import start_apart
from bayes_gest.inference.optimise import Objective, Peak
from bayes_gest.inference.pilot import check_peak, first_guess, run_pilot, travel
from bayes_gest.inference.records import Sampling, Trace
from bayes_gest.inference.target import compile_once
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.kalman import filter_density
from bayes_gest.parameters import Parameters
from bayes_gest.steps.ffbs import FFBS
from bayes_gest.steps.ffbs_metropolis import Metropolis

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
        self.linear, self.mu, self.y = linear, linear.mu, linear.observations.values
        self.seen = 1.0 - np.isnan(self.y[:, 0])
        columns = [
            (f"{term.name}_{shock.name}", not term.stationary)
            for term in self.mu.terms
            for shock in term.shocks
            for _ in range(0 if shock.once else shock.width)
        ]
        self._moving = [linear.parameters.fixed.get(name, 1.0) > 0 for name, _ in columns]
        self.spreads = [name for name, _ in compress(columns, self._moving)]
        """The standard deviation of each shock that is not fixed at 0."""
        self.only_in_shocks = list(dict.fromkeys(name for name, alone in columns if alone))
        """The standard deviations that play no part in the law of the first state."""

    def shock_squares(self, values: Values, shocks: Tensor) -> Tensor:
        """Sum each time's squared shocks (k, n - 1), in units of their standard deviations."""
        return sum(shocks[i] / values[name] ** 2 for i, name in enumerate(self.spreads))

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

    def states(
        self, values: Values, scales: Scales, rng: np.random.Generator
    ) -> tuple[Array, Residuals]:
        """Draw the states (n, m)."""
        y, system = self.problem(values, scales, self.y)
        states, shocks = np.zeros((len(y), 0)), np.zeros((0, 0))
        if self.mu.size:
            transition, loading, start = self.mu.dynamics(values)
            roots = loading * np.sqrt(scales.shock)[:, None, None]
            states = gaussian.draw_states(y, system, rng, (start, roots))
        if SHOCK_DEGREES in values:
            moves = states[1:] - states[:-1] @ transition.T - system.drift[: len(y) - 1]
            entry = loading[:, self._moving] / [values[name] for name in self.spreads]
            shocks = np.linalg.solve(entry.T @ entry, entry.T @ moves.T) ** 2
        errors = (y - gaussian.apply(self.mu.design, states))[:, 0]
        return states, Residuals(np.where(self.seen, errors**2, 0.0), shocks)

    def tails(
        self, values: Values, scales: Scales, left: Residuals, rng: np.random.Generator
    ) -> Scales:
        """Draw the scales of the errors and of the shocks."""
        error, shock, precision = scales
        if ERROR_DEGREES in values:
            squares = left.errors * precision / values["sigma"] ** 2
            error = draw_scale(squares, self.seen, values[ERROR_DEGREES], rng)
        if SHOCK_DEGREES in values:
            # Nothing is known of the shock that leaves the last time.
            squares = np.append(self.shock_squares(values, left.shocks), 0.0)
            counts = len(self.spreads) * (np.arange(len(squares)) < len(squares) - 1)
            shock = draw_scale(squares, counts, values[SHOCK_DEGREES], rng)
        return Scales(error, shock, precision)

    def precision(
        self, values: Values, scales: Scales, left: Residuals, rng: np.random.Generator
    ) -> Scales:
        """Draw the precision."""
        if "discount" not in values:
            return scales
        own = draw_precision(values, left.errors / scales.error, self.seen, rng)
        # Far into a gap at the end, where nothing reads it, it may round to 0.
        return scales._replace(precision=np.maximum(own, 1e-100))


class _Block:
    """Some parameters, and their compiled log posterior given ``arity`` vectors."""

    def __init__(
        self,
        parameters: Parameters,
        names: Sequence[str],
        arity: int,
        likelihood: Callable[..., Tensor],
    ) -> None:
        slices = [parameters.slices[name] for name in names if name in parameters.slices]
        self.places = np.r_[*slices, 0:0].astype(int)
        if not slices:
            return
        held: dict[Tensor, Array] = {}

        def hold(_: str, data: Array) -> Tensor:
            data = np.array(data, order="C")
            shape = [1 if length == 1 else None for length in data.shape]
            held[variable := pt.tensor(dtype=data.dtype.name, shape=shape)] = data
            return variable

        x, *given = (pt.dvector() for _ in range(arity + 1))
        values, jacobian = parameters.constrain(pt.specify_shape(x, (parameters.size,)), hold)
        total = parameters.log_prior(values, hold) + jacobian + likelihood(values, hold, *given)
        self._function = compile_once([x, *given, *held], total, gradient=False).function
        self._held = list(held.values())

    def at(self, x: Array, given: Sequence[Array]) -> float:
        """Return the log posterior, or minus infinity where it cannot be computed."""
        value = float(self._function(x, *given, *self._held)[0])
        return value if abs(value) < np.inf else -np.inf

    def along(self, x: Array, given: Sequence[Array]) -> Callable[[Array], float]:
        """Return it as a function of this block's numbers, which are written into x."""

        def log_density(own: Array) -> float:
            x[self.places] = own
            return self.at(x, given)

        return log_density


class Sampler:
    """The compiled blocks, and a peak to start from."""

    def __init__(self, conditionals: Conditionals, parameters: Parameters) -> None:
        self.conditionals, self.parameters = conditionals, parameters.within_priors
        own, seen = self.parameters, conditionals.seen

        def linear(values: Values, hold: Hold, *scales: Tensor) -> Tensor:
            y = hold("", conditionals.y)
            return conditionals.density(values, Scales(*scales), y, hold).sum()

        def tails(values: Values, hold: Hold, errors: Tensor, shocks: Tensor) -> Tensor:
            total, spreads = 0.0, conditionals.spreads
            if ERROR_DEGREES in values:
                sigma, mask = values["sigma"], hold("", seen)
                each = student_density(errors / sigma**2, 1.0, values[ERROR_DEGREES])
                total += (mask * (each - pt.log(sigma))).sum()
            if SHOCK_DEGREES in values:
                squares = conditionals.shock_squares(values, shocks.reshape((len(spreads), -1)))
                each = student_density(squares, float(len(spreads)), values[SHOCK_DEGREES])
                total += (each - sum(pt.log(values[name]) for name in spreads)).sum()
            return total

        def drift(values: Values, hold: Hold, squares: Tensor) -> Tensor:
            return filter_precision(values, squares, hold("", seen))[0].sum()

        shapes = ERROR_DEGREES, SHOCK_DEGREES, "discount"
        heavy = [ERROR_DEGREES, "sigma"] * (ERROR_DEGREES in own)
        heavy += [SHOCK_DEGREES, *conditionals.only_in_shocks] * (SHOCK_DEGREES in own)
        self.blocks = [
            _Block(own, [name for name in own if name not in shapes], 3, linear),
            _Block(own, heavy, 2, tails),
            _Block(own, ["discount", "sigma"] * ("discount" in own), 1, drift),
        ]
        self.ones = Scales.read({}, len(seen))
        self.modes = self._modes()
        self.centre, self.root = self.modes[0].x, self.modes[0].basis

    def _modes(self) -> list[Peak]:
        """Fit the model with every scale at 1, and give the other parameters a wide start."""
        own, block = self.parameters, self.blocks[0]
        guess, others = first_guess(own), np.setdiff1d(np.arange(own.size), block.places)

        def log_density(x: Array) -> float:
            steps, held = (x - guess.x)[others] / guess.basis[others, others], np.array(x)
            held[others] = guess.x[others]
            return block.at(held, self.ones) - 0.5 * float(steps @ steps)

        if not len(block.places):
            return [guess]
        modes = run_pilot(Objective(log_density), own)
        check_peak(modes[0].value, travel(own, modes[0].x))
        return modes

    @np.errstate(all="ignore")
    def chain(
        self,
        draws: int,
        tune: int,
        thin: int,
        rng: np.random.Generator,
        advance: Callable[[], None],
    ) -> tuple[Array, Array]:
        """Return the free numbers (draws, size) and the scales (3, draws, n) of one chain."""
        exact, scales = self.conditionals, self.ones
        x = start_apart(self.modes, rng) if len(self.centre) else self.centre.copy()
        walkers = {
            block: Metropolis(self.centre[at], np.linalg.cholesky(self.root[at] @ self.root[at].T))
            for block in self.blocks
            if len(at := block.places)
        }

        def move(index: int, given: Sequence[Array], tuning: bool, values: Values) -> Values:
            if (block := self.blocks[index]) not in walkers:
                return values
            density = block.along(x, given)
            x[block.places] = walkers[block].sweep(x[block.places], density, rng, tune=tuning)[0]
            return self.parameters.constrain(x.copy())[0]

        values: Values = self.parameters.constrain(x.copy())[0]
        free, kept = np.empty((draws, len(x))), np.empty((3, draws, len(exact.y)), np.float32)
        for draw in range(-tune, draws):
            for _ in range(1 if draw < 0 else _SWEEPS_PER_DRAW * thin):
                values = move(0, scales, draw < 0, values)
                _, left = exact.states(values, scales, rng)
                squares = left.errors * scales.precision, left.shocks.ravel()
                values = move(1, squares, draw < 0, values)
                scales = exact.tails(values, scales, left, rng)
                values = move(2, [left.errors / scales.error], draw < 0, values)
                scales = exact.precision(values, scales, left, rng)
            if not np.isfinite(scales).all():
                raise NumericalError(
                    "The noise has shrunk to nothing, as when the model fits the data exactly. "
                    "Simplify the model, or narrow the priors of `sigma` and `discount`."
                )
            if draw >= 0:
                free[draw], kept[:, draw] = x, np.clip(scales, 1e-37, 1e37)
            advance()
        return free, kept


def sample_robust(conditionals: Conditionals, parameters: Parameters, sampling: Sampling) -> Trace:
    """Run the chains. Their sweeps hold Python's lock, so they take turns."""
    sampler = Sampler(conditionals, parameters)
    tune = FFBS.default_tune_steps if sampling.tune is None else sampling.tune
    with Progress(console=Console(stderr=True), disable=not sampling.progressbar) as bar:
        task = bar.add_task("Sampling", total=sampling.chains * (tune + sampling.draws))
        chains = [
            sampler.chain(sampling.draws, tune, sampling.thin, rng, lambda: bar.advance(task))
            for rng in np.random.default_rng(sampling.seed).spawn(sampling.chains)
        ]
    values = sampler.parameters.constrain(np.stack([free for free, _ in chains]))[0]
    latent = {
        key: np.stack([scales[index] for _, scales in chains])
        for index, (key, name) in enumerate(LATENT.items())
        if name in parameters
    }
    return Trace({item.name: values[item.name] for item in parameters.free}, {}, latent)
