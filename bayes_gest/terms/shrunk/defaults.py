"""The parameters of `sparse` and `holidays`, with priors sized by the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from bayes_gest.arrays import Array
from bayes_gest.errors import DataError
from bayes_gest.parameters import POSITIVE, STEP_SHARE, Parameter
from bayes_gest.parameters.parameter import Coords
from bayes_gest.parameters.shrinkage import Exchangeable, Horseshoe, Shrinkage, Shrunk
from bayes_gest.priors import Prior
from bayes_gest.terms.shrunk.calls import Sparse
from bayes_gest.terms.shrunk.columns import ShrunkBlock, window_suffix
from bayes_gest.terms.term import Scale


class Rough(NamedTuple):
    """The error (p,) with which one observation measures a predictor, and some effects (p, k)."""

    noise: Array
    effects: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, observed: Array, columns: Array, scale: Scale) -> "Rough":
        """Guess them from the changes over one row or over seven, whichever are smaller."""
        noise = scale.size.copy()
        effects = np.zeros((observed.shape[1], columns.shape[1]))
        if not scale.link:
            return cls(noise, effects)
        for lag in (1, 7):
            linked = scale.link(observed)
            column_changes = columns[lag:] - columns[:-lag]
            for i, changes in enumerate((linked[lag:] - linked[:-lag]).T):
                kept = np.isfinite(changes)
                sd = median_abs_deviation(changes[kept], scale="normal") if kept.any() else 0.0
                if 0 < sd / np.sqrt(2) < noise[i]:
                    noise[i] = sd / np.sqrt(2)
                    effects[i] = np.linalg.lstsq(column_changes[kept], changes[kept])[0]
        return cls(noise, effects)


def block_parameters(
    prefix: str,
    block: ShrunkBlock,
    names: Sequence[str],
    columns: Array,
    large: Array,
    rough: Rough,
    series: Coords,
) -> list[Parameter]:
    """Return a term's hyperparameters and then its coefficients.

    ``columns`` are at the observed times. ``large`` (p,) is a large effect on the predictor.
    """
    call = block.call
    name = f"{prefix}_{block.name}"
    large, noise, guesses = (x if series else x[0] for x in (large, *rough))
    shrinkage: Shrinkage
    if isinstance(call, Sparse):
        for part, column in zip(block.parts, columns.T, strict=True):
            if not np.ptp(column):
                raise DataError(f"`{call.text}`: `{part.text}` never changes where there are data.")
        # Piironen and Vehtari's global scale, at which `expected` effects escape the shrinkage.
        centre = call.expected / (len(names) - call.expected) * noise / np.sqrt(len(columns))
        prior = Prior("LogNormal", mu=np.log(centre), sigma=1.5)
        hyperparameters = [Parameter(f"{name}_scale", prior, 3 * centre, POSITIVE, series)]
        correlations = np.atleast_2d(np.corrcoef(columns.T))
        shrinkage = Horseshoe(
            call.text,
            (hyperparameters[0].name,),
            columns.std(axis=0),
            np.asarray(large),
            correlations,
            guesses,
        )
    else:
        if not columns.any():
            raise DataError(
                f"`{call.text}`: no holiday falls where there are data, so none can be learnt."
            )
        offsets, kinds = np.unique([part.offset for part in block.parts], return_inverse=True)
        precision = columns.var(axis=0) * len(columns) / np.asarray(noise)[..., None] ** 2
        seen = columns.any(axis=0)
        means = np.zeros((*np.shape(large), len(offsets)))
        for kind in np.unique(kinds[seen]):
            means[..., kind] = np.median(guesses[..., seen & (kinds == kind)], axis=-1)
        deviations = (guesses - means[..., kinds]) * seen
        start = np.maximum(np.quantile(np.abs(deviations[..., seen]), 0.6, axis=-1), noise / 10)
        prior = Prior("HalfNormal", sigma=large / 2)
        mean_prior = Prior("Normal", mu=0.0, sigma=large)
        hyperparameters = [Parameter(f"{name}_sd", prior, start, POSITIVE, series)]
        for j, suffix in enumerate(map(window_suffix, offsets.tolist())):
            mean_name = f"{name}_mean{suffix}"
            step = STEP_SHARE * large
            hyperparameters.append(
                Parameter(mean_name, mean_prior, means[..., j], coords=series, scale=step)
            )
        # A guess from changes has twice the variance of an estimate, and must clearly stand out:
        # further among many, since the largest of k squared normals is near 2 log k.
        threshold = max(12.0, 4 * np.log(seen.sum()) + 2)
        excess = np.maximum(deviations**2 - threshold / np.maximum(precision, 1e-300), 0) / 5
        shrinkage = Exchangeable(
            call.text, tuple(x.name for x in hyperparameters), kinds, precision, excess
        )
        guesses = means[..., kinds] + deviations
    return hyperparameters + [
        Parameter(coefficient, Shrunk(shrinkage, j), guesses[..., j], coords=series)
        for j, coefficient in enumerate(names)
    ]
