"""The order in which to test the rows of a time, where they may share a state.

A row is predicted from the earlier rows of its time. If a wrong one came first, a large shared
innovation would cover for it, and the next row would take the blame. So the rows that agree best
with their peers go first, and the odd ones are judged against those. Labels play no part.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.results.checking.probing import Prober

_SMALLEST_TAIL = 1e-15


def in_testing_order(prober: Prober) -> tuple[Prober, Array]:
    """Return a prober of the rows in that order, and the order."""
    table = prober.table
    if np.diff(table.steps).all():
        return prober, np.arange(len(table))
    order = _typical_first(prober, table)
    return prober.on(prober.rows.reordered(order)), order


def _typical_first(prober: Prober, table: Table) -> Array:
    """Return the rows in order of time, and within a time from the most typical to the least."""
    scores = _scores(prober)
    cells = table.steps * len(table.groups.labels) + table.groups.codes
    replicate_median = _group_medians(scores, cells)
    time_median = _group_medians(replicate_median, table.steps)
    return np.lexsort(
        (np.abs(scores - replicate_median), np.abs(replicate_median - time_median), table.steps)
    )


def _scores(prober: Prober) -> Array:
    """Return each row's normal score (n,) given the earlier times alone; NaN if it is missing."""
    member = max(prober.members, key=lambda member: member.weight)
    count = len(prober.table)
    total = np.zeros(count)
    for draws in member.sample.chunks(count):
        predictive = member.engine.one_step_by_time(draws)
        mid_cdf = ((predictive.cdf_below + predictive.cdf) / 2)[..., 0]
        total += ndtri(np.clip(mid_cdf, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL)).sum(axis=0)
    return np.where(np.isnan(prober.values[:, 0]), np.nan, total / len(member.sample))


def _group_medians(scores: Array, groups: Array) -> Array:
    """Return the median (n,) of each row's group: of the two middle ones, the least surprising."""
    grouped = pd.Series(scores).groupby(groups)
    lower = grouped.quantile(0.5, interpolation="lower")[groups].to_numpy()
    upper = grouped.quantile(0.5, interpolation="higher")[groups].to_numpy()
    return np.asarray(np.clip(0.0, lower, upper))
