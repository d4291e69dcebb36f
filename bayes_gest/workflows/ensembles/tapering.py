"""The upper tail of an automatic ensemble that was saved in format 3 or earlier.

Its members are of plain logarithms, whose means need not exist. The taper is part of that mixture.
"""

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.structure import Engine
from bayes_gest.workflows.ensembles.support import ResponseRange, response_of

_LARGEST = 1e300


def tapered(draws: Array, engine: Engine, y: Array, support: ResponseRange) -> Array:
    """Let draws (S, steps, 1) grow as their logarithm, far above both y (n,) and their median."""
    knees = taper_knees(draws, np.arange(draws.shape[1]), engine, y, support)
    return draws if knees is None else bent(draws, knees, is_rounded=support.is_whole)


def taper_knees(
    draws: Array, steps: Array, engine: Engine, y: Array, support: ResponseRange
) -> Array | None:
    """Return where the taper begins for draws (S, R, 1), which are ``steps`` (R,) past y's end.

    It stops rising after half as many steps as y has. None stands for a member with no taper.
    """
    is_curved = engine.response is not None or response_of(engine).operation in ("log", "sqrt")
    if support.least < 0 or not is_curved:
        return None
    medians = np.median(np.minimum(draws, _LARGEST), axis=0)
    is_far = steps > len(y) // 2
    if not is_far.all():
        medians[is_far] = medians[np.where(is_far, -np.inf, steps).argmax()]
    return np.asarray(2 * np.maximum(medians, np.nanmax(y)) + 5 * support.is_whole)


def bent(values: Array, knees: Array, *, is_rounded: bool) -> Array:
    """Let values grow as their logarithm above the ``knees``."""
    values = np.minimum(values, _LARGEST)
    values = np.where(values > knees, knees * (1 + np.log(np.maximum(values / knees, 1))), values)
    return np.round(values) if is_rounded else values
