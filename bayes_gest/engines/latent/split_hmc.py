"""Draws of a panel's shocks given its parameters, by split Hamiltonian Monte Carlo.

The posterior is a Gaussian approximation N(centre, S) times exp(remainder), where the remainder is
the rows' log density less that of the pseudo-observations. With S as the inverse mass matrix, the
Gaussian part moves exactly, by rotating a position x (from the centre) towards its velocity v:

    x, v  <-  x cos h + v sin h,  v cos h - x sin h.

Between rotations the remainder's gradient g kicks the velocity by h S g, as the smoother computes.
So one step serves a posterior that is nearly Gaussian, and Metropolis's test makes any other exact.
Many chains run side by side as columns, and independent units are accepted one by one.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.engines.latent.gaussians.layered import LayeredGaussian
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.layers.solver import Solver, signal_of
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import ConvergenceWarning, warn

_MOST_DRAWS = 4096
_FEWEST_DRAWS = 256
_FEWEST_CHAINS = 32
_NUMBERS = 2**22
"""The size of all the draws, which sets how many there are."""

_TRIAL_TRANSITIONS = 4
_LEAST_ACCEPTANCE = 0.6
_MOST_STEPS = 128
_MOST_WIDENINGS = 8
_TOO_NARROW = 2.5
"""The ratio of a signal's variance to the approximation's at which that is widened."""

_WANTED_SHARE = 0.25
"""The effective share of the draws at which the chains stop."""

_BUDGET = 1e8
"""The rows, times the chains, times the steps, past which the chains are not made longer."""

_STEP_OVERHEAD = 2000
"""What a step costs beside its rows, in the same units."""

_FEWEST_EFFECTIVE = 100


class _Point(NamedTuple):
    """One predictor's shocks (K, C), all its layers' in a row, and their signal (N, C)."""

    shocks: Array
    signal: Array

    def mixed(self, weight: Array | float, other: "_Point", other_weight: Array) -> "_Point":
        """Return a weighted sum, with a weight for each chain."""
        return _Point(
            weight * self.shocks + other_weight * other.shocks,
            weight * self.signal + other_weight * other.signal,
        )


class _Sampler:
    """The chains, which all start at the approximation's mean."""

    def __init__(self, structure: Structure, values: Values, chains: int, rng: Rng) -> None:
        self.structure = structure
        self.rng = rng
        self.chains = chains
        conditional = Conditional(structure.as_panel(), values)
        gaussian = conditional.matched(steps=40)
        assert isinstance(gaussian, LayeredGaussian)
        self.solvers = dict(gaussian.solvers)
        self.means = gaussian.prior.by_layer(gaussian.shocks)
        self.centres = conditional.named(gaussian.predictors)
        self.pulls = dict(zip(structure.names, gaussian.pull.T, strict=True))
        self.sds = dict(zip(structure.names, conditional.sds(gaussian).T, strict=True))

        rows = len(structure.response.y)
        units = structure.units
        self.row_units = np.zeros(rows, np.int64) if units is None else units
        self.members = csr_array((np.ones(rows), (self.row_units, np.arange(rows))))
        self.shock_units = {}
        for name, part in structure.dynamic.items():
            if units is None:
                self.shock_units[name] = np.zeros(sum(x.count for x in part.layers), np.int64)
            else:
                (layer,) = part.layers
                lengths = np.diff(layer.firsts, append=layer.count)
                self.shock_units[name] = np.repeat(np.arange(len(lengths)), lengths)
        self.position = {
            name: _Point(np.zeros((len(places), chains)), np.zeros((rows, chains)))
            for name, places in self.shock_units.items()
        }
        self.remainder = self._remainder(self.position)

    def _point(self, name: str, shocks: list[Array]) -> _Point:
        return _Point(np.concatenate(shocks), signal_of(self.solvers[name].chains, shocks))

    def _velocity(self, name: str) -> _Point:
        """Draw from the approximation, less its mean."""
        solver = self.solvers[name]
        normals = self.rng.standard_normal((solver.width, self.chains))
        return self._point(name, solver.deviations(normals))

    def _predictors(self, position: dict[str, _Point]) -> dict[str, Array]:
        """Return every predictor: (C, N) if it has states."""
        moved = {name: self.centres[name] + x.signal.T for name, x in position.items()}
        return self.centres | moved

    def _site_slope(self, name: str, predictor: Array) -> Array:
        """Return the slope (C, N) of the pseudo-observations' log density."""
        solver = self.solvers[name]
        fall = (predictor - self.centres[name]) / solver.noise
        return np.where(solver.seen, self.pulls[name] - fall, 0.0)

    def _remainder(self, position: dict[str, _Point]) -> Array:
        """Return each unit's remainder, (units, C)."""
        predictors = self._predictors(position)
        by_row = self.structure.response.log_density(predictors)
        for name, point in position.items():
            # The rise of a quadratic from the centre is its slope halfway, times the distance.
            halfway = (self.centres[name] + predictors[name]) / 2
            by_row = by_row - self._site_slope(name, halfway) * point.signal.T
        return np.asarray(self.members @ by_row.T)

    def _gradient(self, name: str, predictors: dict[str, Array]) -> Array:
        """Return the remainder's slope (N, C) in a signal.

        The chains are exact for any function of the position here, so a difference will serve. It
        needs no derivative of the family, and smooths a kink.
        """
        step = 0.01 * self.sds[name]
        above, below = (
            self.structure.response.log_density(predictors | {name: predictors[name] + shift})
            for shift in (step, -step)
        )
        slope = (above - below) / (2 * step) - self._site_slope(name, predictors[name])
        return np.ascontiguousarray(np.where(np.isfinite(slope), slope, 0.0).T)

    def transition(self, steps: int) -> Array:
        """Move every chain by about a quarter turn. Returns the share that each unit accepted."""
        angle = self.rng.uniform(0.25 * np.pi, 0.75 * np.pi, self.chains) / steps
        position = dict(self.position)
        velocity = {name: self._velocity(name) for name in position}

        def rotate(angle: Array) -> None:
            for name, x in position.items():
                position[name] = x.mixed(np.cos(angle), velocity[name], np.sin(angle))
                velocity[name] = velocity[name].mixed(np.cos(angle), x, -np.sin(angle))

        # A rotation keeps the Gaussian energy, and a kick adds h g'v + h^2 g'Sg / 2 to it.
        added_energy = np.zeros(self.remainder.shape)
        for step in range(steps):
            rotate(angle if step else angle / 2)
            predictors = self._predictors(position)
            for name, solver in self.solvers.items():
                gradient = self._gradient(name, predictors)
                kick = self._point(name, solver.means(gradient * solver.noise[:, None]))
                halfway = velocity[name].signal + angle / 2 * kick.signal
                added_energy += angle * (self.members @ (gradient * halfway))
                velocity[name] = velocity[name].mixed(1.0, kick, angle)
        rotate(angle / 2)

        remainder = self._remainder(position)
        log_ratio = remainder - self.remainder - added_energy
        is_accepted = np.isfinite(log_ratio) & (
            np.log(self.rng.random(log_ratio.shape)) < log_ratio
        )
        self.remainder = np.where(is_accepted, remainder, self.remainder)
        for name, old in self.position.items():
            self.position[name] = _Point(
                np.where(is_accepted[self.shock_units[name]], position[name].shocks, old.shocks),
                np.where(is_accepted[self.row_units], position[name].signal, old.signal),
            )
        return np.asarray(is_accepted.mean(axis=1))

    def warm_up(self) -> int:
        """Fit the approximation's width and the steps of a transition, and return those."""
        steps = self._enough_steps(1)
        for _ in range(_MOST_WIDENINGS):
            if not self._widen(steps):
                break
            steps = self._enough_steps(steps)
        return steps

    def _enough_steps(self, steps: int) -> int:
        """Double the steps until every unit accepts most transitions."""
        while True:
            shares = np.mean([self.transition(steps) for _ in range(_TRIAL_TRANSITIONS)], axis=0)
            if shares.min() >= _LEAST_ACCEPTANCE or steps == _MOST_STEPS:
                return steps
            steps *= 2

    def _widen(self, steps: int) -> bool:
        """Weaken the pseudo-observations of any rows that the chains spread far beyond.

        Beside a sharp limit the approximation is much too narrow, and the chains would only creep.
        Its mean stays where it is. Returns whether there were such rows.
        """
        sampled_variance = dict.fromkeys(self.position, np.zeros(()))
        assumed_variance = dict(sampled_variance)
        for _ in range(_TRIAL_TRANSITIONS):
            self.transition(steps)
            for name, point in self.position.items():
                sampled_variance[name] = sampled_variance[name] + point.signal.var(axis=1)
                assumed_variance[name] = assumed_variance[name] + self._velocity(name).signal.var(
                    axis=1
                )
        is_widened = False
        for name, solver in self.solvers.items():
            is_narrow = solver.seen & (
                sampled_variance[name] > _TOO_NARROW * assumed_variance[name]
            )
            if not is_narrow.any():
                continue
            noise = solver.noise * np.where(
                is_narrow, sampled_variance[name] / assumed_variance[name], 1.0
            )
            noise = np.where(solver.seen, noise, np.nan)
            self.solvers[name] = Solver(solver.chains, noise, solver.joined)
            is_widened = True
        self.remainder = self._remainder(self.position)
        return is_widened

    def run(self, length: int, thinning: int, steps: int) -> tuple[Draws, float]:
        """Return ``length`` draws of each chain, and the least effective size of a signal."""
        shocks: dict[str, list[Array]] = {name: [] for name in self.position}
        sums = squares = np.zeros(())
        for _ in range(length):
            for _ in range(thinning):
                self.transition(steps)
            for name, point in self.position.items():
                shocks[name].append(point.shocks.T)
            signals = np.concatenate([point.signal for point in self.position.values()])
            sums = sums + signals
            squares = squares + (signals**2).mean(axis=1)
        chain_means = sums / length
        variance = squares / length - chain_means.mean(axis=1) ** 2
        between = chain_means.var(axis=1, ddof=1)
        effective = self.chains * np.min(variance / between, where=between > 0, initial=length)

        draws = {}
        for name, part in self.structure.dynamic.items():
            ends = np.cumsum([layer.count for layer in part.layers])
            deviations = np.split(np.concatenate(shocks[name]), ends[:-1], axis=1)
            means = self.means[name]
            for layer, mean, deviation in zip(part.layers, means, deviations, strict=True):
                draws[layer.key] = mean.T + deviation
        return draws, float(effective)


@np.errstate(all="ignore")
def sample_shocks(structure: Structure, values: Values) -> Draws:
    """Draw each layer's shocks (S, K) from a flat start. The draws are the same on every call."""
    size = max(len(structure.response.y), sum(layer.count for layer in structure.layers))
    count = int(np.clip(_NUMBERS // size, _FEWEST_DRAWS, _MOST_DRAWS))
    chains = max(count // 32, _FEWEST_CHAINS)
    sampler = _Sampler(structure, values, chains, np.random.default_rng(0))
    steps = sampler.warm_up()
    length = count // chains
    cost = length * steps * (size * chains + _STEP_OVERHEAD)
    thinning = 1
    while True:
        draws, effective = sampler.run(length, thinning, steps)
        thinning *= 2
        if effective >= _WANTED_SHARE * count or thinning * cost > _BUDGET:
            break
    if effective < min(_FEWEST_EFFECTIVE, _WANTED_SHARE * count):
        warn(
            f"At these estimates the states are hard to sample: the draws of one are worth only "
            f"{effective:.0f} independent ones, so the forecast is rough. `fit()` may do better.",
            ConvergenceWarning,
        )
    return draws
