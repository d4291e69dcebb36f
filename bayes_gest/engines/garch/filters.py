"""The exact GARCH state-space model at one value of the parameters, as its filters take it."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.kernels.garch.gaussian_sum import Rule, gaussian_sum_filter
from bayes_gest.kernels.garch.particles import particle_filter
from bayes_gest.kernels.garch.problem import GRID, Predictions, StateEquation, Variances
from bayes_gest.kernels.garch.volatility import BETA, EGARCH, GARCH, VarianceEquation
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.matrices import with_noise
from bayes_gest.processes.recursions.variance.recursion import VarianceRecursion
from bayes_gest.structure import States
from bayes_gest.structure.response import Response
from bayes_gest.terms.term import WIDE

_FLAT = 1000.0
"""A start with an sd of this many innovations is effectively flat, and loses only six digits."""
_NEAR = 4.0
"""Where censoring rules that out, a start is this many times as wide as its posterior."""

_NORMAL = np.zeros((0, len(GRID)))
"""The empty density table, which tells the kernels that the errors are normal."""


class GaussianSum(NamedTuple):
    """The deterministic filter. Its fields are those of `Rule`, with a count of normal nodes."""

    cells: int
    reach: float
    branches: int
    nodes: int
    least: float


class ParticleSettings(NamedTuple):
    """The particle filter. Equal seeds give common random numbers."""

    size: int
    seed: int = 0


type GarchResolution = GaussianSum | ParticleSettings


class FinalMixture(NamedTuple):
    """A mixture of normals over the states and the pending terms, one step past the end."""

    weights: Array
    means: Array
    covs: Array
    """One for each component, or one for all."""


def _kernel_array(array: Array) -> Array:
    """Copy an array into the one type for which the kernels are compiled."""
    return np.array(array, float, order="C")


@cache
def _rule(resolution: GaussianSum) -> Rule:
    points, weights = hermegauss(resolution.nodes)
    nodes = np.column_stack([points, weights / weights.sum()])
    return Rule(resolution.cells, resolution.reach, resolution.branches, nodes, resolution.least)


def variances_of(equation: VarianceEquation, kind: int = GARCH) -> Variances:
    """Lay out an equation at one value of the parameters, for normal errors and plain rows."""
    level, weights, pending, corr = map(_kernel_array, equation[:4])
    power = float(equation.power)
    premium = float(equation.premium)
    return Variances(
        level, weights, pending, corr, kind, power, premium, _NORMAL, np.ones(1), np.zeros(1)
    )


@np.errstate(all="ignore")
def with_errors(
    variances: Variances,
    recursion: VarianceRecursion,
    values: Values,
    response: Response | None,
    *,
    with_cdf: bool,
) -> Variances:
    """Add the errors' distribution, and the weights and the censoring of one series' rows."""
    if response is not None:
        weights = np.where(np.isnan(response.y), 1.0, response.weights_at(slice(None)))
        sides = np.zeros(1) if response.sides is None else _kernel_array(response.sides)
        variances = variances._replace(row_weights=weights, sides=sides)
    is_censored = variances.sides.any()
    if not (recursion.shapes or is_censored or (variances.row_weights != 1).any()):
        return variances
    family = recursion.family
    arguments = {"mu": 0.0, "sigma": 1.0, **{name: values[name] for name in recursion.shapes}}
    rows = [family.logpdf(GRID, **arguments)]
    if is_censored:
        linked = {name: link.forward(arguments[name]) for name, link in family.links.items()}
        rows += [family.log_density(GRID, linked, side=side) for side in (-1, 1)]
    elif with_cdf:
        rows.append(np.log(np.fmax(family.cdf(GRID, **arguments), 1e-300)))
    return variances._replace(table=np.fmax(rows, -1e12))


def _first_variances(variances: Variances) -> Array:
    """Return each series' variance at the first time. g is sd^power, or for EGARCH log sd^2."""
    g = variances.level[0] + variances.pending[:, 0]
    return np.asarray(np.exp(g) if variances.kind == EGARCH else g ** (2 / variances.power))


def _nearly_flat(
    y: Array, system: LinearSystem, noise: Array, mu: States, values: Values
) -> tuple[Array, Array, float]:
    """Return the mean and covariance of a start that stands for a flat one, and its log volume.

    It is centred where a Kalman smoother with a constant ``noise`` puts the start, and is sized by
    that filter's innovations. So it does not depend on the level or the units of the data.
    """
    system = system._replace(obs_var=noise[None])
    filtered = gaussian.run_filter(y, system)
    mean = np.array(system.start_mean)
    centre = mu.start_centre(values)
    if filtered.identified:
        centre = gaussian.smooth_means(system, filtered)[0]
    mean[system.diffuse] = centre[system.diffuse]
    # The sort puts NaN last, so this is each series' median.
    squares = np.sort(filtered.innovation**2, axis=0)
    medians = squares[np.isfinite(squares).sum(axis=0) // 2, np.arange(len(noise))]
    innovation_sd = np.sqrt(noise + np.nan_to_num(medians))
    widening = _FLAT * float(np.max(innovation_sd / (WIDE * mu.predictor.scale.size)))
    return mean, system.start_cov + widening**2 * mu.wide @ mu.wide.T, mu.start_volume(widening)


def _near_the_posterior(
    y: Array, system: LinearSystem, noise: Array, is_censored: Array
) -> tuple[Array, Array, float] | None:
    """Do as `_nearly_flat` if a censored row would be the first to reveal a diffuse state.

    Such a row leaves its error, and so the next variance, as wide as the start, and no filter could
    then resolve the small part that later rows keep. So the start is only a few times as wide as a
    Kalman smoother's posterior, and its volume allows for that as if that posterior were exact.
    """
    system = system._replace(obs_var=noise[None])
    filtered = gaussian.run_filter(y, system)
    if not (filtered.identified and np.isinf(filtered.variance[is_censored]).any()):
        return None
    exact_values = np.where(is_censored[:, None], np.nan, y)
    is_enough = gaussian.run_filter(exact_values, system).identified
    diffuse = np.ix_(system.diffuse, system.diffuse)
    posterior_cov = gaussian.smooth_covariances(exact_values if is_enough else y, system)[0][
        diffuse
    ]
    mean = np.array(system.start_mean)
    mean[system.diffuse] = gaussian.smooth_means(system, filtered)[0, system.diffuse]
    cov = np.array(system.start_cov)
    cov[diffuse] += _NEAR**2 * posterior_cov
    return mean, cov, 0.5 * np.linalg.slogdet(2 * np.pi * (1 + _NEAR**2) * posterior_cov)[1]


@dataclass(frozen=True)
class ExactFilter:
    """``y`` (n, p) is the response less its fixed effects."""

    y: Array
    equation: StateEquation
    variances: Variances
    volume: float = 0.0
    """Added to the log-likelihood, to turn it into that of a flat start."""
    diffuse: LinearSystem | None = None
    """The system with that flat start, if it has one."""

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, y: Array, system: LinearSystem, variances: Variances, mu: States, values: Values
    ) -> "ExactFilter":
        """Set up the filter of a system of ``mu``, whose start may be diffuse.

        ``values`` are those that hold at the first time.
        """
        mean = system.start_mean
        cov = system.start_cov
        volume = 0.0
        if len(system.diffuse):
            noise = _first_variances(variances)
            is_censored = variances.sides != 0
            near = _near_the_posterior(y, system, noise, is_censored) if is_censored.any() else None
            mean, cov, volume = near or _nearly_flat(y, system, noise, mu, values)
        arrays = system.design, system.transition, system.state_cov, system.drift
        start = np.vstack([cov, mean])
        equation = StateEquation(*map(_kernel_array, (*arrays, start)))
        diffuse = system if len(system.diffuse) else None
        return cls(_kernel_array(y), equation, variances, volume, diffuse)

    @property
    def states(self) -> int:
        """The number of states."""
        return self.equation.start.shape[1]

    @property
    def is_gaussian(self) -> bool:
        """Whether the errors are normal, with variances that do not depend on the data."""
        variances = self.variances
        return not (len(variances.table) or variances.weights[:, :, :BETA].any())

    @property
    def needs_particle_check(self) -> bool:
        """Whether the latest error of each series leaves some states or lags undetermined."""
        p, lags = self.variances.pending.shape
        return self.states != p or lags > 1

    @property
    def _size(self) -> int:
        """The length of the Gaussian sum's state."""
        return self.states + self.variances.pending.size + self.y.shape[1]

    def _branches(self, resolution: GaussianSum) -> float:
        return float(resolution.branches * resolution.cells ** self.y.shape[1])

    def memory_size(self, resolution: GaussianSum) -> float:
        """Estimate how many floats a Gaussian sum keeps in memory."""
        return 2 * self._branches(resolution) * self._size**2

    def seconds(self, resolution: GarchResolution) -> float:
        """Estimate the seconds that a run takes, from its sizes alone."""
        n, p = self.y.shape
        is_normal = not len(self.variances.table)
        recursion_cost = 1.0 if self.variances.kind == GARCH else 1.5
        if isinstance(resolution, ParticleSettings):
            unit_cost = (0.045 if is_normal else 0.1) * recursion_cost + 0.005 * self.states
            return 1e-6 * n * p * resolution.size * unit_cost
        nodes = resolution.nodes if is_normal else 70
        unit_cost = (
            0.35 + 0.05 * nodes * recursion_cost + 5e-4 * self._size**2 * (5 + resolution.nodes)
        )
        return 1e-3 + 1e-6 * n * p * self._branches(resolution) * unit_cost

    def _augmented_equation(self) -> StateEquation:
        """Return the equation of the states, the pending terms and the standardised errors."""
        equation = self.equation
        corr = self.variances.corr
        p, lags = self.variances.pending.shape
        m = self.states
        size = self._size
        design = np.zeros((len(equation.design), p, size))
        design[..., :m] = equation.design
        transition = np.zeros((len(equation.transition), size, size))
        transition[:, :m, :m] = equation.transition
        slots = m + np.arange(p * lags).reshape(p, lags)
        transition[:, slots, np.roll(slots, -1, axis=1)] = 1.0
        state_cov = np.zeros((max(len(equation.state_cov), len(corr)), size, size))
        state_cov[:, :m, :m] = equation.state_cov
        state_cov[:, -p:, -p:] = np.concatenate([corr[1:], corr[-1:]])
        drift = np.zeros((len(equation.drift), size))
        drift[:, :m] = equation.drift
        start = np.zeros((size + 1, size))
        start[[*range(m), size], :m] = equation.start
        start[size, slots] = self.variances.pending
        start[size - p : size, -p:] = corr[0]
        return StateEquation(design, transition, state_cov, drift, start)

    def _no_predictions(self, rows: int, *, in_full: bool) -> Predictions:
        p = self.y.shape[1]
        m = self.states
        return Predictions(
            np.zeros(rows),
            np.full((rows, p), np.nan),
            np.full((rows, p), np.nan),
            np.full((rows, p), np.nan),
            np.zeros((rows, p)),
            np.zeros((rows if in_full else 0, m + 1, m)),
        )

    def run(
        self, resolution: GarchResolution, *, in_full: bool = False, asked: Array | None = None
    ) -> tuple[Predictions, FinalMixture]:
        """Filter the data. The cdfs and the filtered states come only ``in_full``.

        With values that are ``asked``, laid out as y is, the predictions are of those.
        """
        n, p = self.y.shape
        out = self._no_predictions(n, in_full=in_full)
        others = _kernel_array(self.y[:0] if asked is None else asked)
        answers = self._no_predictions(len(others), in_full=True)
        if isinstance(resolution, ParticleSettings):
            rng = np.random.default_rng(resolution.seed)
            means, pending, cov = particle_filter(
                self.y, self.equation, self.variances, resolution.size, rng, out, others, answers
            )
            covs = np.pad(cov, (0, pending.shape[1]))[None]
            mixture = FinalMixture(
                np.full(len(means), 1 / len(means)), np.hstack([means, pending]), covs
            )
        else:
            equation = self._augmented_equation()
            weights, moments = gaussian_sum_filter(
                self.y, equation, self.variances, _rule(resolution), out, others, answers
            )
            moments = moments[weights != 0, :, :-p]
            mixture = FinalMixture(weights[weights != 0], moments[:, -1], moments[:, : -p - 1])
        if asked is not None:
            return answers, mixture
        first_observed = np.isnan(self.y).all(axis=1).argmin()
        out.log_density[first_observed] += self.volume
        if self.diffuse is not None and self.is_gaussian:
            out = self._from_flat_start(self.diffuse, out)
        return out, mixture

    def _from_flat_start(self, system: LinearSystem, predictions: Predictions) -> Predictions:
        """Predict again by the exact diffuse Kalman filter, since the variances are known."""
        sd = np.sqrt(predictions.error_variance)
        cov = sd[:, :, None] * self.variances.corr * sd[:, None, :]
        system = with_noise(system, cov, self.y.shape[1], self.states)
        y = self.y - self.variances.premium * sd
        log_density, innovation, variance = gaussian.run_filter(y, system)[:3]
        cdf = ndtr(innovation / np.sqrt(variance))
        return predictions._replace(
            log_density=log_density, innovation=innovation, variance=variance, cdf=cdf
        )

    def total(self, resolution: GarchResolution) -> float:
        """Return the log-likelihood."""
        return float(self.run(resolution)[0].log_density.sum())

    def draw_final_state(self, mixture: FinalMixture, count: int, rng: Rng) -> tuple[Array, Array]:
        """Draw the states (count, m) and the pending terms (count, p, L) past the end.

        A pending term that must be positive is log-normal, with its component's two moments.
        """
        components = rng.choice(len(mixture.weights), count, p=mixture.weights)
        cov_index = components % len(mixture.covs)
        means = mixture.means[components]
        normals = rng.standard_normal(means.shape)
        noise = np.matvec(gaussian.square_root(mixture.covs)[cov_index], normals)
        m = self.states
        pending = means[:, m:] + noise[:, m:]
        if self.variances.kind != EGARCH:
            mean = np.maximum(means[:, m:], 1e-100)
            variance = np.maximum(
                np.diagonal(mixture.covs, axis1=1, axis2=2)[cov_index, m:], 1e-300
            )
            log_variance = np.log1p(variance / mean**2)
            shock = noise[:, m:] * np.sqrt(log_variance / variance)
            pending = mean * np.exp(shock - log_variance / 2)
        return means[:, :m] + noise[:, :m], pending.reshape(count, *self.variances.pending.shape)
