"""Paths given the data up to each time, as a fit and an estimate show them."""

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.errors import NumericalError
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine, Paths

_DRAWS = 2000


class FilteredPaths:
    """The paths of an engine's filter, with NaN where the data so far do not fix one."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        with np.errstate(all="ignore"):
            self._undetermined = engine.undetermined()

    def _checked(self, paths: Paths) -> Paths:
        for name, path in paths.items():
            if not (np.isfinite(path) | self._undetermined.get(name, False)).all():
                raise NumericalError(
                    f"The filtered path `{name}` is not finite. Narrow the priors."
                )
        return {k: np.where(self._undetermined.get(k, False), np.nan, x) for k, x in paths.items()}

    @np.errstate(all="ignore")
    def draw(self, draws: Draws, rng: Rng) -> Paths:
        """Draw the paths, (S, n, ...)."""
        return self._checked(self._engine.filtered(draws, rng))

    @np.errstate(all="ignore")
    def means(self, values: Values, rng: Rng) -> tuple[Paths, Paths]:
        """Return their means and standard errors (1, n, ...), from draws if need be."""
        if moments := self._engine.filtered_means(values):
            means, errors = (
                self._checked({name: path[None] for name, path in moment.items()})
                for moment in moments
            )
            return means, errors
        first = self.draw(Sample.repeat(values, 1).draws, rng)
        change_moments = dict[str, Array]()
        for draws in Sample.repeat(values, _DRAWS).chunks(self._engine.observations.values.size):
            for name, path in self.draw(draws, rng).items():
                change = path - first[name]
                change_moments[name] = (
                    change_moments.get(name, 0.0)
                    + np.array([change, change**2]).sum(axis=1) / _DRAWS
                )
        variances = {
            k: np.maximum(square - mean**2, 0.0) for k, (mean, square) in change_moments.items()
        }
        return (
            {name: first[name] + mean for name, (mean, _) in change_moments.items()},
            {name: np.sqrt(x)[None] for name, x in variances.items() if np.any(x > 0)},
        )
