"""A prior on the covariance of random effects, which no shift of their covariates alters.

It is stated for effects on orthonormal columns: the intercept at the covariates' means, and then
each slope less its regression on the columns before it.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm

from bayes_gest.arrays import Array, Hold, Rng, Tensor, Values, keep
from bayes_gest.parameters.domains import SD, Correlation
from bayes_gest.parameters.parameter import Parameter
from bayes_gest.parameters.tied import joint_of
from bayes_gest.priors import Prior


def _mapped(matrix: Tensor, sd: Tensor, corr: Tensor) -> tuple[Tensor, Tensor]:
    """Return the standard deviations and the correlations of ``matrix @ effects``."""
    rows = matrix * sd[..., None, :]
    half = (rows[..., :, :, None] * corr[..., None, :, :]).sum(axis=-2)
    cov = (half[..., :, None, :] * rows[..., None, :, :]).sum(axis=-1)
    sds = (half * rows).sum(axis=-1) ** 0.5
    return sds, cov / (sds[..., :, None] * sds[..., None, :])


@dataclass(frozen=True, eq=False)
class CentredCovariance:
    """``root @ effects`` has standard deviations under ``sd_prior``, and LKJ correlations."""

    sd: str
    corr: str
    root: Array
    sd_prior: Prior
    corr_prior: Prior

    def centre(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Return the values to which the priors apply, under the two parameters' names."""
        return self._map(hold("", self.root), values)

    def solve(self, values: Values, hold: Hold = keep) -> dict[str, Tensor]:
        """Invert `centre`."""
        return self._map(hold("", np.linalg.inv(self.root)), values)

    def _map(self, matrix: Tensor, values: Values) -> dict[str, Tensor]:
        sd, corr = _mapped(matrix, values[self.sd], values[self.corr])
        return {self.sd: sd, self.corr: corr}

    def log_prior(self, values: Values, hold: Hold = keep) -> Tensor:
        """Return the log density of the centred values, which are the ones that samplers move."""
        centred = self.centre(values, hold)
        corr = Correlation(len(self.root))
        log_sd = SD.log_prior(self.sd_prior, centred[self.sd], hold)
        return log_sd + corr.log_prior(self.corr_prior, centred[self.corr], hold)

    def draw(self, count: int, rng: Rng) -> dict[str, Array]:
        """Draw both parameters."""
        size = len(self.root)
        sds = self.sd_prior.draw((count, size), rng)
        corr = Correlation(size).propose(self.corr_prior, (size, size), count, rng)
        return self.solve({self.sd: sds, self.corr: corr})

    def variables(self, items: Mapping[str, Parameter]) -> dict[str, Tensor]:
        """Add both parameters to the PyMC model in context."""
        pairs = (self.sd, self.sd_prior), (self.corr, self.corr_prior)
        centred = {
            name: items[name].domain.variable(
                f"{name}_centred", prior, items[name].shape, items[name].dims, {}
            )
            for name, prior in pairs
        }
        uncentred = self.solve(centred)
        return {
            name: pm.Deterministic(name, value, dims=items[name].dims)
            for name, value in uncentred.items()
        }


def centred_covariances(items: Mapping[str, Parameter]) -> dict[str, CentredCovariance]:
    """Map each parameter to its `CentredCovariance`, if the user has replaced neither prior."""
    joints = {name: joint_of(item.prior) for name, item in items.items()}
    kept = {name: joint for name, joint in joints.items() if isinstance(joint, CentredCovariance)}
    return {name: joint for name, joint in kept.items() if joint.sd in kept and joint.corr in kept}
