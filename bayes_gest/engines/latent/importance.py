"""The likelihood by importance sampling from a Gaussian approximation of the states."""

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.series import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.kernels.whitening.covariances import whitened_deviations

_MOST_PAIRS = 4000
_LEAST_PAIRS = 100
_NUMBERS = 2**20
_REFINEMENTS = 6


class ImportanceSampler:
    """Antithetic pairs of paths. The same normals serve every value of the parameters, and the
    proposal takes a fixed number of steps, so that the estimate can be maximised."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.pairs = int(np.clip(_NUMBERS // structure.n, _LEAST_PAIRS, _MOST_PAIRS))
        self._normals: Array | None = None

    def estimate(self, values: Values) -> tuple[float, float]:
        """Return the log-likelihood and its Monte Carlo standard error, or NaN."""
        structure = self.structure
        conditional = Conditional(self.structure, values)
        try:
            proposal = conditional.approximation(steps=_REFINEMENTS, tolerance=0.0)
        except NumericalError:
            return np.nan, np.nan
        if self._normals is None:
            shape = len(proposal.shocks), self.pairs
            self._normals = np.random.default_rng(0).standard_normal(shape)
        transition, loading, start, precision = conditional.joint
        system = structure.design, transition[None], loading, start
        deviations = whitened_deviations(
            structure.n, self._normals, *system, proposal.pivots, proposal.gains
        )
        # weight = p(y | eta) / site(eta) * the sites' own likelihood, with eta = mean + deviation
        weight = np.einsum("tii->it", proposal.weight)
        linear = np.tensordot(proposal.shift.T - weight * proposal.predictors.T, deviations, 2)
        square = 0.5 * np.tensordot(weight, deviations**2, 2)
        log_weights = np.empty((2, self.pairs))
        for side, sign in enumerate((1.0, -1.0)):
            predictors = conditional.named(proposal.predictors + sign * deviations.T)
            density = structure.response.log_density(predictors).sum(axis=-1)
            log_weights[side] = density - sign * linear + square
        pair_weights = np.exp(log_weights - log_weights.max()).mean(axis=0)
        constant = proposal.terms.sum() + 0.5 * LOG_2PI * (precision == 0).sum() + log_weights.max()
        error = pair_weights.std(ddof=1) / pair_weights.mean() / np.sqrt(self.pairs)
        return float(constant + np.log(pair_weights.mean())), float(error)
