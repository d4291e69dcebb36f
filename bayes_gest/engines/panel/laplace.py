"""Gaussian approximations to the posterior of a panel's states, at one value of the parameters.

Each predictor has its own, given the others' centres. Laplace's log-likelihood is corrected for
what ties them together.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.latent.layers.solver import Shocks, Solver, signal_of
from bayes_gest.engines.latent.structure import PanelStructure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.quadrature import hermite_rule
from bayes_gest.kernels.kalman.steps import LOG_2PI

_NODES, _WEIGHTS = hermite_rule(7)
_MOST_STEPS = 300
_PROBES = 16
# The joint curvature is a dense matrix for each independent unit. This bounds the sum of n^3.
_MOST_DENSE_WORK = 1e9
_MOST_PAIRS = 2000
_LEAST_PAIRS = 100
_NUMBERS = 2**21


class PanelGaussian(NamedTuple):
    """One predictor's states given pseudo-observations ``y`` of their signal, and their mean."""

    solver: Solver
    y: Array
    shocks: Shocks


class PanelConditional:
    """The posterior of the states given the parameters, from a ``flat`` start or the wide one."""

    def __init__(self, structure: PanelStructure, values: Values, *, flat: bool) -> None:
        self.structure = structure
        self.response = structure.response
        self.flat = flat
        self.offsets = structure.offsets(values, centred=not flat)
        self.chains = {k: part.chains(values, flat=flat) for k, part in structure.dynamic.items()}
        self._sizes = {k: part.predictor.scale.size[0] for k, part in structure.dynamic.items()}
        self._volume = flat * sum(part.volume for part in structure.dynamic.values())
        self._values = values

    def predictors(self, shocks: Mapping[str, Shocks]) -> dict[str, Array]:
        """Return every predictor (N,) at one column of shocks."""
        signals = {k: signal_of(self.chains[k], columns)[:, 0] for k, columns in shocks.items()}
        return {name: offset + signals.get(name, 0.0) for name, offset in self.offsets.items()}

    def _zeros(self) -> dict[str, Shocks]:
        return {
            k: [np.zeros((x.count, 1)) for x in part.layers]
            for k, part in self.structure.dynamic.items()
        }

    def _solve(self, name: str, at: Array, slope: Array, weight: Array) -> PanelGaussian:
        """Combine the prior with a quadratic of this slope and curvature about a predictor."""
        weight = np.maximum(weight, 1e-7 / self._sizes[name] ** 2)
        solver = Solver(self.chains[name], np.where(np.isnan(self.response.y), np.nan, 1 / weight))
        y = at - self.offsets[name] + slope / weight
        return PanelGaussian(solver, y, solver.means(y[:, None]))

    def exact(self) -> PanelGaussian:
        """Return the posterior of a Gaussian model."""
        solver = Solver(self.chains["mu"], self.structure.noise(self._values))
        y = self.response.y - self.offsets["mu"]
        return PanelGaussian(solver, y, solver.means(y[:, None]))

    def _log_joint(self, shocks: Mapping[str, Shocks]) -> float:
        """Return the log density of the data and the shocks, up to a constant."""
        total = self.response.log_density(self.predictors(shocks)).sum()
        for name, columns in shocks.items():
            total -= 0.5 * sum(
                (x[~chain.is_flat] ** 2).sum()
                for chain, x in zip(self.chains[name], columns, strict=True)
            )
        return float(total) if np.isfinite(total) else -np.inf

    def _derivatives(self, name: str, predictors: Values) -> tuple[Array, Array]:
        _, gradient, curvature = self.response.derivatives(predictors, [name])
        return gradient[:, 0], curvature[:, 0, 0]

    def mode(
        self, guess: Mapping[str, PanelGaussian] | None = None
    ) -> tuple[dict[str, PanelGaussian], float]:
        """Return the expansion at the mode, and Laplace's log-likelihood."""
        found, log_joint = self._newton(guess)
        widths = sum(map(_log_width, found.values())) + self._joint_correction(found)
        return found, log_joint + self._volume + widths

    def _joint_correction(self, found: Mapping[str, PanelGaussian]) -> float:
        """Return what the log of the posterior's width gains from the likelihood's whole curvature.

        The sites have no curvature across predictors, and none that is negative. With D the rest,
        and S the signals' covariance under the sites, the gain is -log det(I + S D) / 2. It is left
        out where that is too much work.
        """
        seen = self.response.rows
        count = len(found)
        units = self.structure.units
        units = np.zeros(len(seen), np.int64) if units is None else units[seen]
        lengths = np.bincount(units)
        longest = int(lengths.max())
        if len(lengths) * (count * longest) ** 3 > _MOST_DENSE_WORK:
            return 0.0
        predictors = self.predictors({name: part.shocks for name, part in found.items()})
        curvature = self.response.derivatives(predictors, list(found))[2][seen]
        if count == 1 and (curvature >= 0).all():
            return 0.0
        places = pd.Series(units).groupby(units).cumcount().to_numpy()
        rest = np.zeros((len(lengths), longest, count, count))
        rest[units, places] = curvature
        covariances = np.zeros((len(lengths), count, longest, longest))
        for index, (solver, *_) in enumerate(found.values()):
            rest[units, places, index, index] -= 1 / solver.noise[seen]
            # The posterior mean is S y / noise, and one column serves a row of every unit.
            columns = np.zeros((len(solver.noise), longest))
            columns[seen, places] = solver.noise[seen]
            signals = signal_of(solver.chains, solver.means(columns))
            covariances[units, index, places] = signals[seen]
        size = count * longest
        product = np.einsum("uirs,usij->uirjs", covariances, rest).reshape(-1, size, size)
        signs, logs = np.linalg.slogdet(np.eye(size) + product)
        if not (signs > 0).all():
            raise NumericalError("the states are at a saddle point, and not at a mode")
        return -0.5 * float(logs.sum())

    @np.errstate(all="ignore")
    def _newton(
        self, guess: Mapping[str, PanelGaussian] | None = None
    ) -> tuple[dict[str, PanelGaussian], float]:
        """Find the mode, a predictor at a time. Returns the expansion and the log density there."""
        starts = [self._zeros()]
        if guess:
            starts.append({name: gaussian.shocks for name, gaussian in guess.items()})
        scored = [(self._log_joint(start), start) for start in starts]
        log_joint, shocks = max(scored, key=lambda pair: pair[0])
        found = {}
        is_concave = {}
        for _ in range(_MOST_STEPS if np.isfinite(log_joint) else 0):
            largest = 0.0
            for name in shocks:
                predictors = self.predictors(shocks)
                slope, curvature = self._derivatives(name, predictors)
                positive_curvature = np.where(
                    curvature >= 0, curvature, np.maximum(-curvature, 0.25 * slope**2)
                )
                found[name] = self._solve(name, predictors[name], slope, positive_curvature)
                is_concave[name] = (curvature >= 0).all()
                goal = self.predictors({name: found[name].shocks})[name]
                size = np.abs(goal - predictors[name]).max() / self._sizes[name]
                largest = max(size, largest)
                step_length = min(1.0, 3.0 / size)
                while step_length > 1e-10:
                    trial = shocks | {name: _between(shocks[name], found[name].shocks, step_length)}
                    reached = self._log_joint(trial)
                    # Close to the mode the gain is below rounding, and the step can be trusted.
                    if reached > log_joint or size < 1e-5:
                        break
                    step_length /= 2
                else:
                    raise NumericalError("the states have no mode that Newton's method could find")
                shocks = trial
                log_joint = reached
            if largest < 1e-8:
                predictors = self.predictors(shocks)
                for name in (name for name, concave in is_concave.items() if not concave):
                    expansion = self._solve(
                        name, predictors[name], *self._derivatives(name, predictors)
                    )
                    found[name] = expansion._replace(shocks=shocks[name])
                return found, log_joint
        raise NumericalError("the states have no mode that Newton's method could find")

    @np.errstate(all="ignore")
    def matched(
        self, guess: Mapping[str, PanelGaussian] | None = None
    ) -> tuple[dict[str, PanelGaussian], dict[str, Array]]:
        """Fit each row's quadratic by least squares under the approximation, until that settles.

        It needs no derivatives, and is not misled by a kink. Also returns the predictors' sds.
        """
        found = dict(guess or {})
        n = len(self.response.y)
        for name, size in self._sizes.items():
            noise = found[name].solver.noise if guess else np.full(n, size**2)
            at = self.offsets[name] + (found[name].y if guess else 0.0)
            found[name] = self._solve(name, at, np.zeros(n), 1 / noise)
        shocks = {k: gaussian.shocks for k, gaussian in found.items()}
        sds = {}
        for _ in range(10 if guess else 40):
            sds = {k: self._sd(k, gaussian.solver) for k, gaussian in found.items()}
            largest = 0.0
            for name in found:
                predictors = self.predictors(shocks)
                slope, curvature = self._best_quadratic(name, predictors, sds)
                weight = (
                    0.7 * np.maximum(curvature, 0.1 * np.abs(curvature))
                    + 0.3 / found[name].solver.noise
                )
                found[name] = self._solve(
                    name, predictors[name], slope, np.nan_to_num(weight, posinf=1.0)
                )
                goal = self.predictors({name: found[name].shocks})[name]
                if not np.isfinite(goal).all():
                    raise NumericalError("the density is not finite near the states' mode")
                move = np.abs(goal - predictors[name])
                shocks[name] = _between(
                    shocks[name],
                    found[name].shocks,
                    min(0.85, 1.5 * self._sizes[name] / move.max()),
                )
                largest = max(largest, (move / sds[name]).max())
            if largest < 0.2:
                break
        return found, sds

    def _sd(self, name: str, solver: Solver) -> Array:
        normals = np.random.default_rng(0).standard_normal((solver.width, _PROBES))
        sd = np.sqrt(np.mean(signal_of(self.chains[name], solver.deviations(normals)) ** 2, axis=1))
        return np.asarray(np.clip(np.nan_to_num(sd), 1e-6 * self._sizes[name], self._sizes[name]))

    def _best_quadratic(
        self, name: str, centre: dict[str, Array], sds: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        """Return the slope and negative curvature of each row's least-squares quadratic."""
        grid = centre[name] + _NODES[:, None] * sds[name]
        means = [centre["mu"]]
        if name != "mu" and "mu" in sds:
            # Residuals from the mean's own centre would be too small, and so would the scale.
            means = [centre["mu"] + sign * sds["mu"] for sign in (-1, 1)]
        log_densities = np.mean(
            [self.response.log_density(centre | {"mu": mu} | {name: grid}) for mu in means], axis=0
        )
        log_densities = np.where(
            np.isneginf(log_densities), log_densities.max(axis=0) - 20.0, log_densities
        )
        rises = log_densities - log_densities[len(_NODES) // 2]
        slope = _WEIGHTS * _NODES @ rises / sds[name]
        curvature = _WEIGHTS * (1 - _NODES**2) @ rises / sds[name] ** 2
        return slope, curvature

    def best(self) -> dict[str, PanelGaussian]:
        """Return the exact posterior, the expansion at the mode, or else the matched one."""
        if self.structure.is_gaussian:
            return {"mu": self.exact()}
        try:
            return self._newton()[0]
        except NumericalError:
            return self.matched()[0]

    @np.errstate(all="ignore")
    def importance(
        self, found: Mapping[str, PanelGaussian], batches: int = 1
    ) -> tuple[float, float]:
        """Estimate the log-likelihood, and its error, from antithetic draws of an approximation.

        Independent units are weighted apart. The normals are the same at any parameters.
        """
        rng = np.random.default_rng(0)
        by_unit = np.vstack([self._log_weights(found, rng) for _ in range(batches)])
        means = logsumexp(by_unit, axis=0) - np.log(len(by_unit))
        error = np.sqrt(np.exp(by_unit - means).var(axis=0, ddof=1).sum() / len(by_unit))
        log_joint = self._log_joint({name: gaussian.shocks for name, gaussian in found.items()})
        laplace = log_joint + self._volume + sum(map(_log_width, found.values()))
        return float(laplace + means.sum()), float(error)

    def _log_weights(self, found: Mapping[str, PanelGaussian], rng: Rng) -> Array:
        """Return the log of the mean weight of each antithetic pair, (pairs, units)."""
        n = len(self.response.y)
        pairs = _pairs(self.structure)
        units = self.structure.units
        centre = self.predictors({k: gaussian.shocks for k, gaussian in found.items()})
        signals = {}
        linear, square = np.zeros((2, pairs, n))
        for name, (solver, y, _) in found.items():
            deviations = solver.deviations(rng.standard_normal((solver.width, pairs)))
            signals[name] = signal_of(self.chains[name], deviations).T
            weight = np.where(solver.seen, 1 / solver.noise, 0.0)
            linear += weight * (y + self.offsets[name] - centre[name]) * signals[name]
            square += 0.5 * weight * signals[name] ** 2
        members = csr_array(
            (np.ones(n), (np.arange(n), np.zeros(n, int) if units is None else units))
        )
        base = self.response.log_density(centre)
        sides = []
        for sign in (1, -1):
            moved = centre | {name: centre[name] + sign * x for name, x in signals.items()}
            sides.append(
                (self.response.log_density(moved) - base - sign * linear + square) @ members
            )
        return np.asarray(np.logaddexp(*sides) - np.log(2))


def _pairs(structure: PanelStructure) -> int:
    return int(np.clip(_NUMBERS // len(structure.response.y), _LEAST_PAIRS, _MOST_PAIRS))


def importance_cost(structure: PanelStructure) -> float:
    """Return roughly the microseconds that a batch of importance samples takes."""
    return 0.2 * _pairs(structure) * len(structure.response.y)


def _between(first: Shocks, second: Shocks, share: float) -> Shocks:
    return [a + share * (b - a) for a, b in zip(first, second, strict=True)]


def _log_width(gaussian: PanelGaussian) -> float:
    """Return the log of the integral over the shocks of prior times sites, over its peak."""
    solver = gaussian.solver
    return solver.normaliser + 0.5 * float((LOG_2PI + np.log(solver.noise[solver.seen])).sum())
