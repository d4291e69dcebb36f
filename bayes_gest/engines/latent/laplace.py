"""Gaussian approximations to the posterior of the states, at one value of the parameters."""

import copy
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.series import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.whitening.covariances import whitened_covariances
from bayes_gest.kernels.whitening.whiten import whiten

_NODES, _WEIGHTS = hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MOST_STEPS = 100


class Gaussian(NamedTuple):
    """Sites on the predictors, and the mean of the states under them."""

    weight: Array
    shift: Array
    predictors: Array
    terms: Array
    shocks: Array
    states: Array
    pivots: Array
    gains: Array
    targets: Array


class Conditional:
    """The posterior of the states given the parameters. ``proper`` chooses the wide start."""

    def __init__(self, structure: Structure, values: Values, *, proper: bool = False) -> None:
        self.structure = structure
        self.response = structure.response
        self.static = structure.static(values)
        self.joint = structure.joint(values, proper=proper)
        self.means = structure.means(values, self.joint)
        later = (structure.n - 1) * self.joint.loading.shape[1]
        self.precision = np.concatenate([self.joint.start_precision, np.ones(later)])
        self._sizes = np.array([p.predictor.scale.size[0] for p in structure.dynamic.values()])

    def solve(self, weight: Array, shift: Array) -> Gaussian:
        """Combine sites with the states' prior. The result is NaN if it is not a distribution."""
        transition, loading, start, start_precision = self.joint
        signal, *rest, _ = whiten(
            np.zeros(len(self.precision)),
            shift - _times(weight, self.means),
            weight,
            self.structure.design,
            transition[None],
            loading,
            start,
            start_precision,
            (),
        )
        return Gaussian(weight, shift, self.means + signal, *rest)

    def named(self, predictors: Array) -> dict[str, Array]:
        """Join the predictors with states (..., n, k) to those without."""
        return self.static | {
            name: predictors[..., i] for i, name in enumerate(self.structure.names)
        }

    def covariances(self, gaussian: Gaussian, views: Array | None = None) -> Array:
        """Return the covariance (n, k, k) of the predictors, or of other views of the state."""
        transition, loading, start, _ = self.joint
        views = self.structure.design if views is None else views
        arguments = transition[None], loading, start, gaussian.pivots, gaussian.gains
        return np.asarray(whitened_covariances(self.structure.n, views, *arguments))

    def _expand(self, predictors: Array, shocks: Array) -> tuple[float, Array, Array]:
        """Return the joint log-density without constants, and the likelihood's derivatives."""
        value, gradient, curvature = self.response.derivatives(
            self.named(predictors), self.structure.names
        )
        value -= 0.5 * float(self.precision @ shocks**2)
        finite = np.isfinite(value + gradient.sum() + curvature.sum())
        return value if finite else -np.inf, gradient, curvature

    def mode(self, guess: Gaussian | None = None) -> tuple[Gaussian, float]:
        """Find the mode by Newton's method. Returns the expansion there and the log-likelihood.

        The log-likelihood is Laplace's approximation, with a density of 1 for a flat start.
        """
        try:
            return self._newton(guess)
        except NumericalError:
            if guess is not None:
                raise
            return self._newton(self.approximation(self._rough()))

    @np.errstate(all="ignore")
    def _newton(self, guess: Gaussian | None) -> tuple[Gaussian, float]:
        predictors = self.means
        shocks = np.zeros(len(self.precision))
        log_joint = -np.inf
        if guess is not None:
            warm = self.solve(guess.weight, guess.shift)
            if np.isfinite(warm.terms).all():
                log_joint, gradient, curvature = self._expand(warm.predictors, warm.shocks)
        if np.isfinite(log_joint):
            predictors = warm.predictors
            shocks = warm.shocks
        else:
            log_joint, gradient, curvature = self._expand(predictors, shocks)

        for _ in range(_MOST_STEPS if np.isfinite(log_joint) else 0):
            step = self.solve(curvature, gradient + _times(curvature, predictors))
            exact = bool(np.isfinite(step.terms).all())
            if not exact:
                safe = _safe_weights(gradient, curvature)
                step = self.solve(safe, gradient + _times(safe, predictors))
            move = step.predictors - predictors
            size = np.abs(move / self._sizes).max()
            if exact and size < 1e-9:
                flat_count = (self.precision == 0).sum()
                return step, log_joint + float(step.terms[1]) + 0.5 * flat_count * LOG_2PI
            step_length = min(1.0, 3.0 / size) if size > 0 else 0.0
            while step_length > 1e-10:
                trial = (
                    predictors + step_length * move,
                    shocks + step_length * (step.shocks - shocks),
                )
                expansion = self._expand(*trial)
                # Close to the mode the gain is below rounding, and Newton's step can be trusted.
                is_trusted = exact and size < 1e-5 and np.isfinite(expansion[0])
                if expansion[0] > log_joint or is_trusted:
                    break
                step_length /= 2
            else:
                break
            predictors, shocks = trial
            log_joint, gradient, curvature = expansion
        raise NumericalError("the states have no mode that Newton's method could find")

    @np.errstate(all="ignore")
    def sds(self, gaussian: Gaussian) -> Array:
        """Return each predictor's standard deviation (n, k), kept within plausible bounds."""
        sds = np.sqrt(np.einsum("tii->ti", self.covariances(gaussian)))
        return np.asarray(np.clip(np.nan_to_num(sds), 1e-4 * self._sizes, self._sizes))

    @np.errstate(all="ignore")
    def _log_density_rises(self, gaussian: Gaussian) -> tuple[Array, Array]:
        """Return each predictor's sd (n, k), and the log-density's rise (nodes, n, k) across it."""
        sds = self.sds(gaussian)
        centre = self.named(gaussian.predictors)
        rises = np.empty((len(_NODES), *sds.shape))
        for i, name in enumerate(self.structure.names):
            grid = centre[name] + _NODES[:, None] * sds[:, i]
            means = [centre["mu"]]
            if name != "mu" and "mu" in self.structure.names:
                # Residuals from the mean's own centre would be too small, and so would the scale.
                means = [centre["mu"] + sign * sds[:, -1] for sign in (-1, 1)]
            by_mean = [
                self.response.log_density(centre | {"mu": mu} | {name: grid}) for mu in means
            ]
            log_densities = np.mean(by_mean, axis=0)
            # A link that can leave its parameter's range gives minus infinity at some nodes.
            log_densities = np.where(
                np.isneginf(log_densities), log_densities.max(axis=0) - 20.0, log_densities
            )
            rises[..., i] = log_densities - log_densities[len(_NODES) // 2]
        return sds, rises

    def matched_sites(self, gaussian: Gaussian) -> tuple[Array, Array]:
        """Return the slope and the curvature (n, k) of the best quadratic near each predictor.

        The fit is by least squares under the predictor's current Gaussian, so it needs no
        derivatives and is not misled by a kink or by the curvature at one point.
        """
        sds, rises = self._log_density_rises(gaussian)
        with np.errstate(invalid="ignore"):
            slope = np.tensordot(_WEIGHTS * _NODES, rises, 1) / sds
            return slope, np.tensordot(_WEIGHTS * (1 - _NODES**2), rises, 1) / sds**2

    def bound(self, sites: Gaussian) -> float:
        """Return the variational bound on the log-likelihood under some diagonal sites.

        Unlike Laplace's approximation it is smooth in the parameters for any density.
        """
        gaussian = self.solve(sites.weight, sites.shift)
        sds, rises = self._log_density_rises(gaussian)
        density = self.response.log_density(self.named(gaussian.predictors)).sum()
        excess = (
            np.tensordot(_WEIGHTS, rises, 1) + 0.5 * np.einsum("tii->ti", sites.weight) * sds**2
        )
        return float(density + excess.sum() + gaussian.terms.sum())

    def evidence(self, sites: Gaussian, start_precision: Array) -> float:
        """Return the sites' log-likelihood, up to a constant, under other precisions of the start.

        Each starting shock's density is 1 at its centre.
        """
        other = copy.copy(self)
        other.joint = self.joint._replace(start_precision=start_precision)
        found = other.solve(sites.weight, sites.shift)
        changes = found.predictors - sites.predictors
        slopes = sites.shift - _times(sites.weight, sites.predictors + 0.5 * changes)
        return float(found.terms.sum() + (slopes * changes).sum())

    def approximation(
        self, guess: Gaussian | None = None, steps: int = 12, tolerance: float = 1e-2
    ) -> Gaussian:
        """Return a Gaussian close to the posterior, with diagonal, non-negative weights."""
        current = self._first_guess() if guess is None else self.solve(guess.weight, guess.shift)
        for _ in range(steps):
            slope, curvature = self.matched_sites(current)
            weight = _diagonal(spread_deficits(curvature))
            step = self.solve(weight, slope + _times(weight, current.predictors))
            size = np.abs((step.predictors - current.predictors) / self._sizes).max()
            if not np.isfinite(size):
                raise NumericalError("the density is not finite near the states' mode")
            step_length = min(0.7, 1.0 / max(size, 1e-300))
            # Damping the mean directly keeps a wild step short, whatever its weights.
            goal = current.predictors + step_length * (step.predictors - current.predictors)
            pulls = [
                gaussian.shift - _times(gaussian.weight, gaussian.predictors)
                for gaussian in (current, step)
            ]
            weight = 0.3 * current.weight + 0.7 * weight
            pull = (1 - step_length) * pulls[0] + step_length * pulls[1]
            current = self.solve(weight, pull + _times(weight, goal))
            if size < tolerance:
                break
        return current

    def best_approximation(self) -> Gaussian:
        """Return the better of the approximations from two guesses, by their bounds.

        Under heavy tails the usual guess can take a shift for a run of outliers. The other guess
        follows every observation.
        """
        candidates = [self.approximation(steps=25)]
        anchors = self.response.anchors[0]
        if "mu" in self.structure.names and not self.response.family.discrete:
            weight = candidates[0].weight.copy()
            shift = candidates[0].shift.copy()
            is_known = np.isfinite(anchors)
            weight[is_known, -1, -1] = np.quantile(weight[:, -1, -1], 0.9)
            shift[is_known, -1] = (weight[:, -1, -1] * anchors)[is_known]
            with suppress(NumericalError):
                candidates.append(self.approximation(self.solve(weight, shift), steps=25))
        return max(
            candidates, key=lambda gaussian: np.nan_to_num(self.bound(gaussian), nan=-np.inf)
        )

    def _rough(self) -> Gaussian:
        weight = _diagonal(np.ones_like(self.means) / self._sizes**2)
        weight[np.isnan(self.response.y)] = 0.0
        return self.solve(weight, _times(weight, self.means))

    def _first_guess(self) -> Gaussian:
        try:
            mode = self._newton(None)[0]
        except NumericalError:
            # A density with a kink has no Newton mode, but the matched sites can still find it.
            return self._rough()
        weight = _diagonal(spread_deficits(np.einsum("tii->ti", mode.weight)))
        return self.solve(weight, mode.shift + _times(weight - mode.weight, mode.predictors))


def _times(weight: Array, predictors: Array) -> Array:
    return np.asarray(np.einsum("tij,tj->ti", weight, predictors))


def _diagonal(values: Array) -> Array:
    return values[:, :, None] * np.eye(values.shape[1])


def _safe_weights(gradient: Array, curvature: Array) -> Array:
    """Return positive weights for an ascent step, where the likelihood is not concave."""
    diagonal = np.einsum("tii->ti", curvature)
    return _diagonal(np.where(diagonal > 0, diagonal, np.maximum(-diagonal, 0.25 * gradient**2)))


def spread_deficits(weights: Array) -> Array:
    """Make weights (n, k) non-negative by taking each deficit from its neighbours.

    Clipping at 0 would overstate what the data say about a slowly moving shape parameter.
    """

    def forwards(values: Array) -> Array:
        running = np.maximum.accumulate(np.maximum(np.cumsum(values, axis=0), 0.0), axis=0)
        return np.diff(running, axis=0, prepend=0.0)

    if (weights >= 0).all():
        return weights
    # A tenth of the clipped weight stays, so that one huge deficit cannot erase its neighbours.
    shared = (forwards(weights) + forwards(weights[::-1])[::-1]) / 2
    return np.asarray(np.maximum(shared, 0.1 * np.maximum(weights, 0.0)))
