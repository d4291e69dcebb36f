"""The upper tail of an automatic ensemble that was saved in format 3 or earlier.

Its members are of plain logarithms, whose means need not exist. The taper is part of that mixture.
"""

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.structure import Engine
from bayes_gest.workflows.ensembles.support import ResponseRange, response_of


def tapered(draws: Array, engine: Engine, y: Array, support: ResponseRange) -> Array:
    """Let draws (S, steps, 1) grow as their logarithm, far above both y (n,) and their median."""
    is_curved = engine.response is not None or response_of(engine).operation in ("log", "sqrt")
    if support.least < 0 or not is_curved:
        return draws
    draws = np.minimum(draws, 1e300)
    steps = np.minimum(np.arange(draws.shape[1]), len(y) // 2)
    high = 2 * np.maximum(np.median(draws, axis=0)[steps], np.nanmax(y)) + 5 * support.is_whole
    draws = np.where(draws > high, high * (1 + np.log(np.maximum(draws / high, 1))), draws)
    return np.round(draws) if support.is_whole else draws
