"""The exact GARCH state-space model at one value of the parameters, as its filters take it."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from bayes_gest.arrays import Array, Rng, Values
from bayes_gest.engines.garch.errors import GarchErrors
from bayes_gest.engines.garch.news import NewsErrors
from bayes_gest.kernels.garch.gaussian_sum import Rule, gaussian_sum_filter
from bayes_gest.kernels.garch.news import ALPHA, BETA, EGARCH, EXPECTED, GAMMA, GARCH
from bayes_gest.kernels.garch.particles import particle_filter
from bayes_gest.kernels.garch.problem import GRID, Predictions, StateEquation, Variances
from bayes_gest.kernels.kalman import gaussian
from bayes_gest.kernels.kalman.gaussian import LinearSystem
from bayes_gest.ops.garch import Garch
from bayes_gest.ops.matrices import with_noise
from bayes_gest.statespace import States
from bayes_gest.terms.term import WIDE

_FLAT = 1000.0
"""A start this many innovations wide is as good as flat, and costs only six digits."""

_NORMAL = np.zeros((0, len(GRID)))


class GaussianSum(NamedTuple):
    """The deterministic filter. Its fields are those of `Rule`, with a count of normal nodes."""

    cells: int
    reach: float
    branches: int
    nodes: int
    least: float


class Swarm(NamedTuple):
    """The particle filter. Equal seeds give common random numbers."""

    size: int
    seed: int = 0


type Resolution = GaussianSum | Swarm


class Ending(NamedTuple):
    """A mixture of normals over the states and the pending terms, one step past the end."""

    shares: Array
    means: Array
    covs: Array
    """One for each component, or one for all."""


def _own(array: Array) -> Array:
    """Copy an array into the one type for which the kernels are compiled."""
    return np.array(array, float, order="C")


@cache
def _rule(resolution: GaussianSum) -> Rule:
    places, masses = hermegauss(resolution.nodes)
    nodes = np.column_stack([places, masses / masses.sum()])
    return Rule(resolution.cells, resolution.reach, resolution.branches, nodes, resolution.least)


def garch_variances(garch: Garch, table: Array = _NORMAL) -> Variances:
    """Lay out GARCH coefficients, whose row t sets the variance of time t."""
    lags, p = garch.memory.shape[:2]
    times = max(len(garch.alpha), len(garch.gamma), len(garch.beta))
    by_time = np.zeros((times, p, 4, lags))
    for row, given in zip((ALPHA, GAMMA, BETA), garch[1:4], strict=True):
        by_time[:, :, row, : given.shape[-1]] = given
    by_time[:, :, EXPECTED] = by_time[:, :, ALPHA] + by_time[:, :, GAMMA] / 2
    weights = np.empty(by_time.shape)
    pending = np.zeros((p, lags))
    for j in range(lags):
        weights[..., j] = by_time[np.minimum(np.arange(times) + j + 1, times - 1), :, :, j]
        for ahead in range(j + 1):
            felt = by_time[min(ahead, times - 1), :, :EXPECTED, j]
            pending[:, ahead] += (felt * garch.memory[ahead - j - 1]).sum(axis=1)
    return Variances(_own(garch.omega), weights, pending, _own(garch.corr), GARCH, 2.0, 0.0, table)


@np.errstate(all="ignore")
def _table(errors: GarchErrors, values: Values, *, with_cdf: bool) -> Array:
    if not errors.shapes:
        return _NORMAL
    law = {"mu": 0.0, "sigma": 1.0, **{name: values[name] for name in errors.shapes}}
    rows = [np.fmax(errors.family.logpdf(GRID, **law), -1e12)]
    if with_cdf:
        rows.append(np.log(np.fmax(errors.family.cdf(GRID, **law), 1e-300)))
    return np.array(rows)


def variances_of(errors: GarchErrors, values: Values, *, with_cdf: bool = False) -> Variances:
    """Lay out the errors' recursion and distribution at one value of the parameters."""
    table = _table(errors, values, with_cdf=with_cdf)
    if not isinstance(errors, NewsErrors):
        return garch_variances(errors.coefficients(values), table)
    level, weights, (power, premium), pending = errors.bound(values)
    arrays = level[:, None], weights[None, None], pending[None], np.ones((1, 1, 1))
    level, weights, pending, corr = map(_own, arrays)
    return Variances(
        level, weights, pending, corr, errors.kind, float(power), float(premium), table
    )


def _first_variances(variances: Variances) -> Array:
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
    sizes = np.sqrt(noise + np.nan_to_num(medians))
    wider = _FLAT * float(np.max(sizes / (WIDE * mu.predictor.scale.size)))
    return mean, system.start_cov + wider**2 * mu.wide @ mu.wide.T, mu.start_volume(wider)


@dataclass(frozen=True)
class ExactFilter:
    """``y`` (n, p) is the response less its fixed effects."""

    y: Array
    equation: StateEquation
    variances: Variances
    volume: float = 0.0
    """What turns its log-likelihood into that of a flat start."""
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
            mean, cov, volume = _nearly_flat(y, system, _first_variances(variances), mu, values)
        arrays = system.design, system.transition, system.state_cov, system.drift
        equation = StateEquation(*map(_own, (*arrays, np.vstack([cov, mean]))))
        return cls(_own(y), equation, variances, volume, system if len(system.diffuse) else None)

    @property
    def states(self) -> int:
        """The number of states."""
        return self.equation.start.shape[1]

    @property
    def is_gaussian(self) -> bool:
        """Whether the errors are normal, with variances that owe nothing to the data."""
        variances = self.variances
        return not (len(variances.table) or variances.weights[:, :, :BETA].any())

    @property
    def has_more_than_cells_show(self) -> bool:
        """Whether the latest error of each series leaves some states or lags open."""
        p, lags = self.variances.pending.shape
        return self.states != p or lags > 1

    @property
    def _size(self) -> int:
        """The length of the Gaussian sum's state."""
        return self.states + self.variances.pending.size + self.y.shape[1]

    def _branches(self, resolution: GaussianSum) -> float:
        return float(resolution.branches * resolution.cells ** self.y.shape[1])

    def numbers(self, resolution: GaussianSum) -> float:
        """Reckon the memory that a sum takes."""
        return 2 * self._branches(resolution) * self._size**2

    def seconds(self, resolution: Resolution) -> float:
        """Reckon the cost of a run from its sizes."""
        n, p = self.y.shape
        is_normal = not len(self.variances.table)
        news = 1.0 if self.variances.kind == GARCH else 1.5
        if isinstance(resolution, Swarm):
            each = (0.045 if is_normal else 0.1) * news + 0.005 * self.states
            return 1e-6 * n * p * resolution.size * each
        nodes = resolution.nodes if is_normal else 70
        each = 0.35 + 0.05 * nodes * news + 5e-4 * self._size**2 * (5 + resolution.nodes)
        return 1e-3 + 1e-6 * n * p * self._branches(resolution) * each

    def _extended(self) -> StateEquation:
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

    def run(self, resolution: Resolution, *, in_full: bool = False) -> tuple[Predictions, Ending]:
        """Filter the data. The cdfs and the filtered states come only ``in_full``."""
        n, p = self.y.shape
        m = self.states
        out = Predictions(
            np.zeros(n),
            np.full((n, p), np.nan),
            np.full((n, p), np.nan),
            np.full((n, p), np.nan),
            np.zeros((n, p)),
            np.zeros((n if in_full else 0, m + 1, m)),
        )
        if isinstance(resolution, Swarm):
            rng = np.random.default_rng(resolution.seed)
            means, pending, cov = particle_filter(
                self.y, self.equation, self.variances, resolution.size, rng, out
            )
            covs = np.pad(cov, (0, pending.shape[1]))[None]
            ending = Ending(np.full(len(means), 1 / len(means)), np.hstack([means, pending]), covs)
        else:
            shares, laws = gaussian_sum_filter(
                self.y, self._extended(), self.variances, _rule(resolution), out
            )
            laws = laws[shares != 0, :, :-p]
            ending = Ending(shares[shares != 0], laws[:, -1], laws[:, : -p - 1])
        out.log_density[np.isnan(self.y).all(axis=1).argmin()] += self.volume
        if self.diffuse is not None and self.is_gaussian:
            out = self._from_flat_start(self.diffuse, out)
        return out, ending

    def _from_flat_start(self, system: LinearSystem, found: Predictions) -> Predictions:
        """Predict again by the Kalman filter, which given known variances needs no stand-in."""
        sd = np.sqrt(found.error_variance)
        cov = sd[:, :, None] * self.variances.corr * sd[:, None, :]
        system = with_noise(system, cov, self.y.shape[1], self.states)
        log_density, innovation, variance = gaussian.run_filter(
            self.y - self.variances.premium * sd, system
        )[:3]
        cdf = ndtr(innovation / np.sqrt(variance))
        return found._replace(
            log_density=log_density, innovation=innovation, variance=variance, cdf=cdf
        )

    def total(self, resolution: Resolution) -> float:
        """Return the log-likelihood."""
        return float(self.run(resolution)[0].log_density.sum())

    def draw_ending(self, ending: Ending, count: int, rng: Rng) -> tuple[Array, Array]:
        """Draw the states (count, m) and the pending terms (count, p, L) past the end.

        A pending term that must be positive is log-normal, with its component's two moments.
        """
        chosen = rng.choice(len(ending.shares), count, p=ending.shares)
        which = chosen % len(ending.covs)
        means = ending.means[chosen]
        normals = rng.standard_normal(means.shape)
        noise = np.matvec(gaussian.square_root(ending.covs)[which], normals)
        m = self.states
        pending = means[:, m:] + noise[:, m:]
        if self.variances.kind != EGARCH:
            mean = np.maximum(means[:, m:], 1e-100)
            variance = np.maximum(np.diagonal(ending.covs, axis1=1, axis2=2)[which, m:], 1e-300)
            log_variance = np.log1p(variance / mean**2)
            shock = noise[:, m:] * np.sqrt(log_variance / variance)
            pending = mean * np.exp(shock - log_variance / 2)
        return means[:, :m] + noise[:, :m], pending.reshape(count, *self.variances.pending.shape)

    def garch_memory(self, pending: Array) -> Array:
        """Return a history (S, L, p, 3) of GARCH errors that leaves these terms (S, p, L) pending.

        Each of its errors is as large as its own standard deviation, and negative half the time.
        """
        weights = self.variances.weights[-1]
        lags = weights.shape[-1]
        felt = np.pad(weights[:, EXPECTED] + weights[:, BETA], [(0, 0), (0, lags)])
        # pending[k] = sum_j felt[k + j] variance[-1 - j]
        hankel = felt[:, np.add.outer(np.arange(lags), np.arange(lags))]
        variances = np.matvec(np.linalg.pinv(hankel), pending)
        return np.asarray(variances.mT[:, ::-1, :, None] * np.array([1.0, 0.5, 1.0]))
