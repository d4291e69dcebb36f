"""The whitening of one series whose rounded values are sampled beside its moving mean."""

from collections.abc import Mapping

from bayes_gest.arrays import Array, Hold, Tensor, Values, keep
from bayes_gest.draws import extended
from bayes_gest.engines.base.unrounding import Unrounding
from bayes_gest.engines.gest.integration import GestWhitening
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.series import Structure
from bayes_gest.inference.nuts import Sites
from bayes_gest.structure.whitened import WhitenedStates


class UnroundedWhitening(GestWhitening):
    """z ends with the normals of an `Unrounding`."""

    def __init__(
        self, structure: Structure, parts: Mapping[str, WhitenedStates], *, samples_values: bool
    ) -> None:
        self._unrounding = Unrounding(structure.response, samples_values=samples_values)
        super().__init__(Structure(self._unrounding.exact, structure.parts), parts)
        self.size += self._unrounding.size

    def _with_moves(self, values: Values, z: Tensor, hold: Hold) -> Values:
        moves = self._unrounding.moves(z[hold("", self.ends[-1]) :], hold)
        return extended(values, {self.parts["mu"].moves_key: moves[:, None]})

    def _matched_apart(self, conditional: Conditional) -> Sites:
        sites = super()._matched_apart(conditional)
        weight, shift, following = self._unrounding.widened(
            sites["mu_weight"][:, 0, 0], sites["mu_shift"][:, 0], sites
        )
        widened = self.parts["mu"].sites(weight[:, None, None], shift[:, None])
        return {**sites, **widened, **following}

    def log_joint(self, values: Values, z: Tensor, sites: Sites, hold: Hold) -> Tensor:
        return super().log_joint(self._with_moves(values, z, hold), z, sites, hold)

    def _log_density(self, predictors: Values, z: Tensor, hold: Hold) -> Tensor:
        return self._unrounding.log_density(predictors, z[hold("", self.ends[-1]) :], hold)

    def latent(self, values: Values, z: Array, sites: Sites) -> dict[str, Array]:
        return super().latent(self._with_moves(values, z, keep), z, sites)
