"""One order for the rows of a time, whatever order the data or their labels have.

A row is expanded given the rows before it, and its curvature is cut to rank one. So an expansion
that is not exact depends a little on the order within a time.
"""

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table


def canonical_order(table: Table) -> Array:
    """Order the rows of each time by the numbers that they and their series hold."""
    names = (*table.responses, *table.imputed_columns)
    columns = [np.nan_to_num(table.numbers(name), posinf=0.0, neginf=0.0) for name in names]
    codes = table.groups.codes
    # Irrational weights tell apart two series that have the same values at other times.
    of_series = [np.bincount(codes, x * np.sqrt(table.steps + np.pi))[codes] for x in columns]
    covariates = sorted(set(table.covariates) - set(table.label_columns))
    others = [table.numbers(name) for name in covariates if not table.is_categorical(name)]
    return np.lexsort((table.steps, *of_series, *columns, *others)[::-1])


def shared_by_time(steps: Array, gaps: Array, is_observed: Array) -> Array:
    """Share each time's total of ``gaps`` (n,) among its observed rows; none if one is NaN."""
    totals = np.bincount(steps, np.where(is_observed, gaps, 0.0))
    shares = totals / np.maximum(np.bincount(steps, is_observed), 1)
    return np.where(is_observed & np.isfinite(shares[steps]), shares[steps], 0.0)
