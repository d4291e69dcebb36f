"""The likelihood by importance sampling from a Gaussian approximation of the states."""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.gaussians.interface import Gaussian
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.series import Start
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError

_MOST_PAIRS = 4000
_LEAST_PAIRS = 100
_NUMBERS = 2**20
_REFINEMENTS = 6


class ImportanceSampler:
    """Batches of antithetic pairs of paths. Independent units are weighted apart.

    The same normals serve every value of the parameters, and the proposal takes a fixed number of
    steps, so that the estimate can be maximised.
    """

    def __init__(self, structure: Structure, start: Start = "flat") -> None:
        self.structure = structure
        self.start = start
        n = structure.n
        self.pairs = int(np.clip(_NUMBERS // n, _LEAST_PAIRS, _MOST_PAIRS))
        units = np.zeros(n, np.int64) if structure.units is None else structure.units
        self._members = csr_array((np.ones(n), (units, np.arange(n))))
        self._first_normals: Array | None = None

    @property
    def cost(self) -> float:
        """Roughly the microseconds that a batch takes."""
        return 0.2 * self.pairs * self.structure.n

    @np.errstate(all="ignore")
    def estimate(self, values: Values, batches: int = 1) -> tuple[float, float]:
        """Return the log-likelihood and its Monte Carlo standard error, or NaN."""
        conditional = Conditional(self.structure, values, self.start)
        try:
            proposal = conditional.matched(steps=_REFINEMENTS, tolerance=0.0)
        except NumericalError:
            return np.nan, np.nan
        by_batch = [
            self._log_weights(conditional, proposal, self._normals(proposal, batch))
            for batch in range(batches)
        ]
        log_weights = np.hstack(by_batch)
        count = log_weights.shape[1]
        log_means = logsumexp(log_weights, axis=1, keepdims=True) - np.log(count)
        variance = np.exp(log_weights - log_means).var(axis=1, ddof=1).sum() / count
        constant = proposal.log_width + conditional.prior.log_density(proposal.shocks)
        return float(constant + log_means.sum()), float(np.sqrt(variance))

    def _normals(self, proposal: Gaussian, batch: int) -> Array:
        """Return a batch's standard normals. The first are kept, as most calls need no others."""
        if batch == 0 and self._first_normals is not None:
            return self._first_normals
        shape = proposal.normals_per_draw, self.pairs
        normals = np.random.default_rng(batch).standard_normal(shape)
        if batch == 0:
            self._first_normals = normals
        return normals

    def _log_weights(self, conditional: Conditional, proposal: Gaussian, normals: Array) -> Array:
        """Return the log of each pair's mean weight in each unit, (units, pairs).

        A weight is the likelihood over the sites, which are scaled to 1 at the proposal's mean.
        """
        deviations = proposal.deviations(normals)
        linear = self._members @ np.einsum("nk,knc->nc", proposal.pull, deviations)
        weights = 0.5 * proposal.sites.own_weights
        square = self._members @ np.einsum("nk,knc,knc->nc", weights, deviations, deviations)
        sides = []
        for sign in (1.0, -1.0):
            predictors = conditional.named(proposal.predictors + sign * deviations.T)
            density = self._members @ conditional.response.log_density(predictors).T
            sides.append(density - sign * linear + square)
        return np.asarray(np.logaddexp(*sides) - np.log(2))
