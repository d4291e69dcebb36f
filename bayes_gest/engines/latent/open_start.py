"""What a flat start needs of the data, and how a filter's proper start stands in for it.

The proper start is widened until the flat start's posterior lies well inside it. A Gaussian
approximation then gives the small difference between the two starts' likelihoods.
"""

import numpy as np

from bayes_gest.arrays import Values
from bayes_gest.engines.latent.laplace import Conditional, state_prior
from bayes_gest.engines.latent.series import widening
from bayes_gest.engines.latent.structure import Structure
from bayes_gest.errors import NumericalError
from bayes_gest.terms.cycles import Seasonal

FLAT_ADVICE = (
    "A flat start needs data that bound it, which they do not when all counts are 0 in a "
    "series, or for a walk in a tail parameter. `fit()` has a proper start."
)
OPEN_START = (
    "The data hardly bound where the states start, as when long runs of zeros or of successes are "
    "cleanly separated. Under a flat start the likelihood then keeps rising with the states' "
    "standard deviation. Fix that in `priors`, or use `fit()`, which has a proper start."
)
# The start spans _SPAN root mean squares of that posterior. One widening multiplies it by a factor
# from _LEAST_STEP to _MOST_STEP.
_SPAN = 3.0
_LEAST_STEP = 1.5
_MOST_STEP = 20.0
_UNBOUNDED = 100.0
"""An observed predictor is not bounded if its standard deviation is so many times its size."""


def needed_stretch(structure: Structure, values: Values) -> float:
    """Return the factor by which mu's wide start should widen at these values, or 1."""
    is_diffuse = any(layer.diffuse for layer in structure.parts["mu"].layers)
    if not is_diffuse or widening(structure.response, "mu") > 1:
        return 1.0
    try:
        squares = Conditional(structure, values).matched().start_squares()
    except NumericalError:
        return 1.0
    factor = _SPAN * np.sqrt(np.nan_to_num(squares, nan=0.0).max())
    return 1.0 if factor < _LEAST_STEP else float(min(factor, _MOST_STEP))


def flat_gain(structure: Structure, values: Values) -> float:
    """Return what the log-likelihood gains when a flat start replaces the filters' wide one.

    It is that of Gaussian sites that imitate the data. Their errors all but cancel, since either
    start is much wider than what the data allow.
    """
    if not structure.has_diffuse_start:
        return 0.0
    try:
        sites = Conditional(structure, values, "wide").matched(steps=6).sites
    except NumericalError:
        return np.nan
    flat = state_prior(structure, values, "flat").given(sites)
    wide = state_prior(structure, values, "filters").given(sites)
    return flat.log_integral - wide.log_integral if flat.is_proper else np.nan


def start_volume(structure: Structure, values: Values) -> float:
    """Return the log of the likelihood's integral over the starting values, over its peak.

    That is the ratio of two Gaussian integrals with the same sites: from a flat start, and from a
    given one.
    """
    if not structure.has_diffuse_start:
        return 0.0
    flat = Conditional(structure, values).best()
    given = state_prior(structure, values, "given").given(flat.sites)
    return flat.log_width - given.log_width


def is_start_bounded(structure: Structure, values: Values) -> bool:
    """Tell whether the states settle under a flat start, or else drift without end."""
    conditional = Conditional(structure, values)
    try:
        first = conditional.matched(steps=40)
        second = conditional.matched(first.sites, steps=10)
    except NumericalError:
        return False
    changes = np.abs(second.predictors - first.predictors) / conditional.sds(second)
    variances = second.variances[structure.response.rows]
    return bool(changes.max() < 1.0 and (variances < (_UNBOUNDED * structure.sizes) ** 2).all())


def closed_season(structure: Structure) -> str | None:
    """Name a season with a time whose counts are all 0, or all successes."""
    response = structure.response
    table = structure.table
    if not response.family.discrete or table.unit is not None:
        return None
    rows = response.rows
    terms = structure.parts["mu"].terms
    seasons = [term for term in terms if isinstance(term, Seasonal) and term.is_dummy]
    edges = {"0": 0.0} | ({} if response.trials is None else {"all of its trials": response.trials})
    for season in seasons:
        phase = season.part(table)[table.steps[rows]]
        for words, edge in edges.items():
            closed = ~np.isin(phase, phase[(response.y != edge)[rows]])
            if closed.any() and not closed.all():
                return (
                    f"The response is {words} at {table.label(rows[closed.argmax()])} and at "
                    f"that time of every season of `{season.context.text}`, so the effect of that "
                    "time has no finite maximum. Use `fit()`, or drop those rows."
                )
    return None
