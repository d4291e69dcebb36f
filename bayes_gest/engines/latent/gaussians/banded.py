"""The solver of one series: a Kalman smoother on the joint state of all its predictors.

It takes any weights in one pass, and its variances are exact.
"""

from functools import cached_property

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.engines.latent.gaussians.interface import Gaussian, Quadratic, StatePrior
from bayes_gest.engines.latent.series import Series, Start
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.whitening.covariances import whitened_covariances, whitened_deviations
from bayes_gest.kernels.whitening.whiten import whiten
from bayes_gest.structure import Paths


class BandedPrior(StatePrior):
    """The shocks are those of the start, and then those of each later time."""

    tolerance = 1e-9

    def __init__(self, series: Series, values: Values, start: Start) -> None:
        self.series = series
        self.values = values
        joint = series.joint(values, start)
        self.system = joint.transition[None], joint.loading, joint.start
        self.start_precision = joint.start_precision
        self.means = series.means(values, joint)
        later = (series.n - 1) * joint.loading.shape[1]
        self.precision = np.concatenate([joint.start_precision, np.ones(later)])

    def given(self, sites: Quadratic) -> "BandedGaussian":
        return BandedGaussian(self, sites)


class BandedGaussian(Gaussian):
    """``states`` (n, m) is the mean of the joint state, less its path when every shock is 0."""

    prior: BandedPrior

    def __init__(self, prior: BandedPrior, sites: Quadratic) -> None:
        self.prior = prior
        self.sites = sites
        self._series = prior.series
        signal, self._terms, self.shocks, self.states, self._pivots, self._gains, *_ = whiten(
            np.zeros(len(prior.precision)),
            sites.slope_at(prior.means),
            sites.weight,
            prior.series.design,
            *prior.system,
            prior.start_precision,
            (),
        )
        self.predictors = prior.means + signal
        self.is_proper = bool(np.isfinite(self._terms).all())

    @property
    def log_width(self) -> float:
        flat_count = np.count_nonzero(self.prior.start_precision == 0)
        return float(self._terms[1] + 0.5 * LOG_2PI * flat_count)

    def _covariances(self, views: Array) -> Array:
        """Return the covariances (n, v, v) of some views (1 or n, v, m) of the state."""
        record = self._pivots, self._gains
        return np.asarray(whitened_covariances(self._series.n, views, *self.prior.system, *record))

    @cached_property
    def variances(self) -> Array:
        return np.asarray(np.einsum("tii->ti", self._covariances(self._series.design)))

    @property
    def normals_per_draw(self) -> int:
        return len(self.shocks)

    def deviations(self, normals: Array) -> Array:
        series = self._series
        record = self._pivots, self._gains
        return np.asarray(
            whitened_deviations(series.n, normals, series.design, *self.prior.system, *record)
        )

    def smoother_trace(self) -> float:
        return float((self._covariances(self._series.design) * self.sites.weight).sum())

    def smoothed(self) -> tuple[Paths, Paths]:
        series = self._series
        values = self.prior.values
        state_cov = self._covariances(np.eye(series.size)[None])
        states = {
            name: self.states[:, series.places[name]] + part.expected(values)
            for name, part in series.dynamic.items()
        }
        covariances = {name: state_cov[:, place, place] for name, place in series.places.items()}
        return series.paths(values, states), series.errors(covariances)

    def start_squares(self) -> Array:
        series = self._series
        mu = series.parts["mu"]
        states = np.arange(series.size)[series.places["mu"]][mu.diffuse]
        view = np.linalg.solve(mu.wide[mu.diffuse], np.eye(series.size)[states])
        variances = np.diag(self._covariances(view[None])[0])
        return np.asarray((view @ self.states[0]) ** 2 + variances)

    def draw_starts(self, count: int, rng: Rng) -> Draws:
        """Draw the diffuse states' starting values, as `Engine.starts` does."""
        series = self._series
        values = self.prior.values
        cov = self._covariances(np.eye(series.size)[None])[0]
        first = rng.multivariate_normal(self.states[0], cov, count, check_valid="ignore")
        starts = dict[str, Array]()
        for name, part in series.dynamic.items():
            if len(part.diffuse):
                states = first[:, series.places[name]] + part.start_centre(values)
                starts[part.start_key] = part.draw_start(values, states, rng)
        return starts
