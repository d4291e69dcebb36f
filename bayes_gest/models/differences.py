"""How much a series changes from one observed time to the next, which sizes some defaults."""

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data import Table


def difference_moments(y: Array, table: Table) -> tuple[float, float]:
    """Return the mean and the mean square of those changes in y (n,), over all the series.

    Each replicate is paired with each of the time before, so their order does not matter. Both
    are NaN if no series is observed twice.
    """
    rows = np.flatnonzero(~np.isnan(y))
    times = pd.Series(y[rows]).groupby([table.groups.codes[rows], table.steps[rows]])
    changes = times.mean().groupby(level=0).diff()
    spreads = times.var(ddof=0)
    squares = changes**2 + spreads + spreads.groupby(level=0).shift()
    return float(changes.mean()), float(squares.mean())
