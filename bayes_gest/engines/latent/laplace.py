"""Gaussian approximations to the posterior of the states, at one value of the parameters."""

from contextlib import suppress

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.gaussians.banded import BandedPrior
from bayes_gest.engines.latent.gaussians.interface import Gaussian, Quadratic, StatePrior, diagonal
from bayes_gest.engines.latent.gaussians.layered import LayeredPrior
from bayes_gest.engines.latent.series import Start
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.filtering.quadrature import hermite_rule

_NODES, _WEIGHTS = hermite_rule(7)
_MOST_STEPS = 200


def state_prior(structure: Structure, values: Values, start: Start) -> StatePrior:
    """Return the states' prior, in the form that the quickest solver takes."""
    if structure.series is not None:
        return BandedPrior(structure.series, values, start)
    return LayeredPrior(structure, values, start)


class Conditional:
    """The posterior of the states given the parameters. Predictors with states are (..., N, k)."""

    def __init__(self, structure: Structure, values: Values, start: Start = "flat") -> None:
        self.structure = structure
        self.response = structure.response
        self.prior = state_prior(structure, values, start)
        self._values = values
        self._static = structure.static(values)
        self._sizes = structure.sizes

    def named(self, predictors: Array) -> dict[str, Array]:
        """Join the predictors with states to those without."""
        names = self.structure.names
        return self._static | {name: predictors[..., i] for i, name in enumerate(names)}

    def best(self) -> Gaussian:
        """Return the exact posterior, or the expansion at the mode, or else the matched one."""
        if self.structure.is_gaussian:
            return self._exact()
        try:
            return self._find_mode(None)[0]
        except NumericalError:  # as for a density with a kink
            return self.matched(steps=40, tolerance=1e-6)

    @np.errstate(divide="ignore")
    def _exact(self) -> Gaussian:
        y = np.nan_to_num(self.response.y)[:, None]
        noise = np.nan_to_num(self.structure.noise(self._values), nan=np.inf)
        return self.prior.given(Quadratic(y, np.zeros(y.shape), 1 / noise[:, None, None]))

    # The expansion at the mode.

    def mode(self, guess: Quadratic | None = None) -> tuple[Gaussian, float]:
        """Return the expansion at the mode, and Laplace's approximation to the log-likelihood."""
        gaussian, log_joint = self._find_mode(guess)
        log_width = gaussian.log_width
        if np.isnan(log_width):
            raise NumericalError("the states are at a saddle point, and not at a mode")
        return gaussian, log_joint + log_width

    def _find_mode(self, guess: Quadratic | None) -> tuple[Gaussian, float]:
        try:
            return self._newton(guess)
        except NumericalError:
            if guess is not None:
                raise
            return self._newton(self.matched(self._rough()).sites)

    def _expand(self, predictors: Array, shocks: Array) -> tuple[float, Quadratic]:
        """Return the joint log density without constants, and the likelihood's Taylor expansion."""
        value, gradient, curvature = self.response.derivatives(
            self.named(predictors), self.structure.names
        )
        value += self.prior.log_density(shocks)
        is_finite = np.isfinite(value + gradient.sum() + curvature.sum())
        return value if is_finite else -np.inf, Quadratic(predictors, gradient, curvature)

    def _first_point(self, guess: Quadratic | None) -> tuple[Array, float, Quadratic]:
        """Return the shocks from which Newton's method starts, and what `_expand` gives there."""
        if guess is not None and (warm := self.prior.given(guess)).is_proper:
            log_joint, expansion = self._expand(warm.predictors, warm.shocks)
            if np.isfinite(log_joint):
                return warm.shocks, log_joint, expansion
        shocks = np.zeros(len(self.prior.precision))
        return shocks, *self._expand(self.prior.means, shocks)

    @np.errstate(all="ignore")
    def _newton(self, guess: Quadratic | None) -> tuple[Gaussian, float]:
        """Return the expansion at the mode, and the joint log density there."""
        shocks, log_joint, expansion = self._first_point(guess)
        if not np.isfinite(log_joint):
            raise NumericalError("the density is not finite at the states' prior mean")
        for _ in range(_MOST_STEPS):
            step = self.prior.given(expansion)
            is_exact = step.is_proper
            if not is_exact:
                step = self.prior.given(expansion.concave())
            move = step.predictors - expansion.centre
            size = np.abs(move / self._sizes).max()
            if is_exact and size < self.prior.tolerance:
                return step, log_joint
            step_length = min(1.0, 3.0 / size) if size > 0 else 0.0
            while step_length > 1e-10:
                trial_shocks = shocks + step_length * (step.shocks - shocks)
                reached, trial = self._expand(expansion.centre + step_length * move, trial_shocks)
                # Close to the mode the gain is below rounding, and Newton's step can be trusted.
                is_trusted = is_exact and size < 1e-5 and np.isfinite(reached)
                if reached > log_joint or is_trusted:
                    break
                step_length /= 2
            else:
                break
            shocks = trial_shocks
            log_joint = reached
            expansion = trial
        raise NumericalError("the states have no mode that Newton's method could find")

    # Sites that are matched by least squares.

    @np.errstate(all="ignore")
    def sds(self, gaussian: Gaussian) -> Array:
        """Return each predictor's standard deviation (N, k), kept within plausible bounds."""
        sds = np.nan_to_num(np.sqrt(gaussian.variances))
        return np.asarray(np.clip(sds, 1e-4 * self._sizes, self._sizes))

    @np.errstate(all="ignore")
    def _rises(self, predictors: Array, sds: Array) -> Array:
        """Return the log density's rise (nodes, N, k) across each predictor's normal."""
        names = self.structure.names
        centre = self.named(predictors)
        rises = np.empty((len(_NODES), *sds.shape))
        for i, name in enumerate(names):
            grid = centre[name] + _NODES[:, None] * sds[:, i]
            means = [centre["mu"]]
            if name != "mu" and "mu" in names:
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
        return rises

    @np.errstate(invalid="ignore")
    def best_quadratics(self, predictors: Array, sds: Array) -> tuple[Array, Array]:
        """Return the slope and the curvature (N, k) of the best quadratic near each predictor.

        The fit is by least squares under a normal with these standard deviations, so it needs no
        derivatives and is not misled by a kink or by the curvature at one point.
        """
        rises = self._rises(predictors, sds)
        slope = np.tensordot(_WEIGHTS * _NODES, rises, 1) / sds
        curvature = np.tensordot(_WEIGHTS * (1 - _NODES**2), rises, 1) / sds**2
        return slope, curvature

    def matched(
        self, guess: Quadratic | None = None, steps: int = 12, tolerance: float = 1e-2
    ) -> Gaussian:
        """Return a Gaussian close to the posterior, with diagonal, non-negative weights."""
        current = self._checked(self._first_guess() if guess is None else guess)
        for _ in range(steps):
            slope, curvature = self.best_quadratics(current.predictors, self.sds(current))
            weight = self._non_negative(curvature)
            step = self._checked(Quadratic(current.predictors, slope, weight))
            move = step.predictors - current.predictors
            size = np.abs(move / self._sizes).max()
            step_length = min(0.7, 1.0 / max(size, 1e-300))
            # Damping the mean directly keeps a wild step short, whatever its weights.
            damped = Quadratic(
                current.predictors + step_length * move,
                (1 - step_length) * current.pull + step_length * step.pull,
                0.3 * current.sites.weight + 0.7 * weight,
            )
            current = self._checked(damped)
            if size < tolerance:
                break
        return current

    def matched_from_both_sides(self) -> Gaussian:
        """Return the better of the matched Gaussians from two guesses, by their bounds.

        Under heavy tails the usual guess can take a shift for a run of outliers. The other guess
        follows every observation.
        """
        usual = self.matched(steps=25)
        if "mu" not in self.structure.names or self.response.family.discrete:
            return usual
        anchors = self.response.anchors[0]
        is_known = np.isfinite(anchors)
        centre, slope, weight = (array.copy() for array in usual.sites)
        centre[is_known, -1] = anchors[is_known]
        slope[is_known, -1] = 0.0
        weight[is_known, -1, -1] = np.quantile(weight[:, -1, -1], 0.9)
        candidates = [usual]
        with suppress(NumericalError):
            candidates.append(self.matched(Quadratic(centre, slope, weight), steps=25))
        bounds = [self.bound(gaussian.sites) for gaussian in candidates]
        return candidates[int(np.argmax(np.nan_to_num(bounds, nan=-np.inf)))]

    def bound(self, sites: Quadratic) -> float:
        """Return the variational bound on the log-likelihood under some diagonal sites.

        Unlike Laplace's approximation it is smooth in the parameters for any density.
        """
        gaussian = self.prior.given(sites)
        if not gaussian.is_proper:
            return np.nan
        sds = self.sds(gaussian)
        log_joint = self.response.log_density(self.named(gaussian.predictors)).sum()
        log_joint += self.prior.log_density(gaussian.shocks)
        mean_rises = np.tensordot(_WEIGHTS, self._rises(gaussian.predictors, sds), 1)
        excess = mean_rises + 0.5 * sites.own_weights * sds**2
        return float(log_joint + gaussian.log_width + excess.sum())

    def _checked(self, sites: Quadratic) -> Gaussian:
        gaussian = self.prior.given(sites)
        if not (gaussian.is_proper and np.isfinite(gaussian.predictors).all()):
            raise NumericalError("the density is not finite near the states' mode")
        return gaussian

    def _non_negative(self, curvature: Array) -> Array:
        """Turn curvatures (N, k) into weights. Only in one series are the rows neighbours."""
        if self.structure.series is not None:
            return diagonal(spread_deficits(curvature))
        return diagonal(np.maximum(curvature, -0.1 * curvature))

    def _rough(self) -> Quadratic:
        means = self.prior.means
        is_seen = ~np.isnan(self.response.y)
        return Quadratic(means, np.zeros(means.shape), diagonal(is_seen[:, None] / self._sizes**2))

    def _first_guess(self) -> Quadratic:
        try:
            mode = self._newton(None)[0]
        except NumericalError:
            # A density with a kink has no Newton mode, but the matched sites can still find it.
            return self._rough()
        return Quadratic(mode.predictors, mode.pull, self._non_negative(mode.sites.own_weights))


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
