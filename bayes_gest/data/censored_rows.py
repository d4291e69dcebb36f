"""What the rows of a table show, between them, about its censoring."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.censoring import LIMITS, SIDES, STRICT
from bayes_gest.data.table import Table


def with_exact_ends(table: Table) -> Table:
    """Note in a table's censoring whether its zeros, or its ones, are recorded apart."""
    if (censoring := table.censoring) is None:
        return table
    sides = [s for s in (-1, 1) if s in censoring.exact_sides or _shows_exact_end(table, s)]
    if tuple(sides) == censoring.exact_sides:
        return table
    return replace(table, censoring=replace(censoring, exact_sides=tuple(sides)))


def _shows_exact_end(table: Table, side: int) -> bool:
    """Tell whether an end, such as 0, is recorded as itself where the values near it are hidden.

    A stretch with no limit has exact zeros too, which say nothing of the censored rows. Such a
    stretch is recognised by other exact values that even the mildest limit would have hidden.
    """
    assert table.censoring is not None and table.sides is not None
    values = table.numbers(table.responses[0])
    end = table.censoring.end(side)
    is_end = (values == end) & (table.sides == 0)
    is_hidden = (table.sides == side) & (values != end)
    if not (is_end.any() and is_hidden.any()):
        return False
    mildest = (side * values[is_hidden]).max()
    is_shown = (side * values > mildest) & (table.sides == 0) & ~is_end
    if not is_shown.any():
        return True
    votes = pd.Series(np.select([is_hidden, is_shown], [1.0, -1.0], np.nan))
    by_series = votes.groupby(table.groups.codes)
    # Each zero looks at the nearest hidden or shown value before it and after it in its series.
    # It votes against if either is shown, and in favour if it finds only hidden ones.
    vote = np.fmin(by_series.ffill(), by_series.bfill())[is_end]
    return bool((vote > 0).sum() >= max((vote < 0).sum() / 4, 2))


def row_limits(table: Table, side: int) -> tuple[Array, Array]:
    """Return the limit (n,) on one side at each row, or NaN, and whether that limit is strict.

    Text and flags give the limits of the censored rows alone. Another row takes that of the
    nearest row of its series that shows one. A row with no response keeps the last stated limit.
    """
    censoring = table.censoring
    assert censoring is not None and table.sides is not None
    values = table.numbers(table.responses[0])
    is_censored = table.sides == side
    is_strict = is_censored & (np.abs(table.numbers(SIDES)) == STRICT)
    limit = censoring.limit(side)
    stated = np.full(len(table), limit if isinstance(limit, float) else np.nan)
    if side in censoring.limit_sides:
        stated = table.numbers(LIMITS[side])
        earlier = pd.Series(stated).groupby(table.groups.codes).ffill().to_numpy()
        stated = np.where(np.isnan(values), earlier, stated)
    is_exact = (table.sides == 0) & ~np.isnan(values)
    if not is_censored.any() or not np.isnan(stated[is_exact]).all():
        return np.where(is_censored, values, stated), is_strict
    is_exact &= ~((values == censoring.end(side)) & (side in censoring.exact_sides))
    donors = _donors(table, side * values, is_censored, is_exact)
    return np.where(donors < 0, np.nan, values[donors]), is_strict[donors] & (donors >= 0)


def _donors(table: Table, depth: Array, is_censored: Array, is_exact: Array) -> Array:
    """Return the censored row whose limit each row takes, or -1. ``depth`` grows past a limit."""
    ranked = np.flatnonzero(is_censored)
    ranked = ranked[np.argsort(depth[ranked], kind="stable")]
    # For an exact value: the median of the limits that would not have hidden it.
    passed = np.searchsorted(depth[ranked], depth)
    fallback = np.append(ranked, -1)[(passed + len(ranked)) // 2]

    def contradicts(donors: Array) -> Array:
        return np.asarray(is_exact & (donors >= 0) & (depth > depth[donors]))

    # An exact value past the nearest limit shows that another limit held there, or none.
    is_witness = contradicts(_nearest(table, is_censored))
    shown = np.where(is_witness, fallback, np.arange(len(table)))
    donors = shown[_nearest(table, is_censored | is_witness)]
    return np.where(contradicts(donors), fallback, donors)


def _nearest(table: Table, marked: Array) -> Array:
    """Return the marked row that is nearest in time to each row: in its series, if that has one."""
    series = table.groups.codes
    times = table.clock[table.steps]
    rows = pd.DataFrame({"time": times, "series": series})
    candidates = rows.assign(row=np.arange(len(table)))[marked]
    anywhere = pd.merge_asof(rows, candidates, on="time", direction="nearest")["row"]
    within = pd.merge_asof(rows, candidates, on="time", by="series", direction="nearest")["row"]
    nearest = within.fillna(anywhere).to_numpy(np.int64)
    return np.where(marked, np.arange(len(table)), nearest)
