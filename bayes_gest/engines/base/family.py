"""What is common to models whose responses are independent, from one family, given their paths."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.engines.base.predictors import PredictorEngine
from bayes_gest.errors import NumericalError
from bayes_gest.families import Family
from bayes_gest.structure import OneStep, Paths
from bayes_gest.structure.response import Response


class FamilyEngine(PredictorEngine):
    """One series. Its paths include each distribution parameter's, on its natural scale."""

    response: Response
    family: Family

    def fitted(self, draws: Draws, paths: Paths) -> Array:
        mean = self.family.mean(**self.response.arguments(paths, slice(None)))
        return np.where(np.isfinite(mean), mean, paths["mu"])[..., None]

    def _draw(self, natural: Values, rows: slice | Array, size: tuple[int, ...], rng: Rng) -> Array:
        """Draw responses, which are NaN on a path that a lag of the response has made overflow."""
        arguments = self.response.arguments(natural, rows)
        is_lost = ~np.isfinite(arguments["mu"])
        if is_lost.any() and not is_lost.all():
            stand_in = arguments["mu"][~is_lost][0]
            kept = {**natural, "mu": np.where(is_lost, stand_in, arguments["mu"])}
            return np.where(is_lost[..., None], np.nan, self._draw(kept, rows, size, rng))
        for name in self.family.parameters:
            lower, upper = self.family.bounds(name)
            if not np.all((arguments[name] > lower) & (arguments[name] < upper)):
                raise NumericalError(
                    f"`{name}` has left its range on some paths, so no response can be drawn. "
                    "Use a link that keeps it inside, smaller standard deviations or fewer steps."
                )
        return np.asarray(self.family.random(size, rng, **arguments))[..., None]

    def replicate(self, draws: Draws, paths: Paths, rng: Rng) -> Array:
        return self._draw(paths, slice(None), paths["mu"].shape, rng)

    def conditional_density(self, draws: Draws, paths: Paths, first: int = 0) -> Array:
        response = self.response.at(slice(first, None)) if first else self.response
        return response.log_density(response.linked(paths))

    def _independent(self, paths: Paths) -> OneStep:
        """Return the predictive distributions, where the past and the parameters fix the paths."""
        arguments = self.response.arguments(paths, slice(None))
        moments = self.family.mean(**arguments), self.family.variance(**arguments)
        cdfs = self.response.cdfs(arguments, slice(None))
        return OneStep(*(field[..., None] for field in (*moments, *cdfs)))
