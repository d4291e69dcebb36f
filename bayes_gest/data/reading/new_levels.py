"""The labels of a forecast's rows, in a grouping that its `data` leaves out.

They are new levels. Which rows share one decides the spread of any sum, so they share as the
fitted rows did: over time, between series, and between replicates.
"""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column, join
from bayes_gest.data.labels import exact_numbers
from bayes_gest.data.levels import Levels
from bayes_gest.data.table import Table
from bayes_gest.errors import DataError


def new_labels(known: Column, numbers: Array) -> Column:
    """Return a label for each of the numbers 0, 1, 2, ..., which no known row has."""
    if isinstance(known, pd.Categorical):
        labels = [f"<new {number + 1}>" for number in range(numbers.max() + 1)]
        return pd.Categorical.from_codes(numbers, pd.Index(labels, dtype="str"))
    first = known.max().item() + 1
    return exact_numbers([first + number for number in numbers.tolist()], "its column")


def future_labels(table: Table, name: str, steps: Array, examples: Array) -> Column:
    """Label rows at some future ``steps``.

    ``examples`` has a row of each one's series, which for a new series is past the table's end.
    """
    known = table.column(name)
    codes = table.levels([name]).codes
    is_old = examples < len(table)
    if table.layout.keys and table.groups.first_change(codes) is None:
        both = join(known, new_labels(known, _numbered(examples[~is_old])))
        places = np.where(is_old, examples, len(table) + np.cumsum(~is_old) - 1)
        return both[places]

    blocks = _blocks(table, codes)
    is_common = len(blocks) > 1 and not blocks.any()
    if is_common and _levels(codes).first_change(table.steps) is not None:
        raise DataError(
            f"The forecast needs future values of `{name}`, which all the series share for "
            "several steps. Give them in `data`: one value, or one for each step."
        )
    series = table.groups.codes[np.where(is_old, examples, 0)]
    block = blocks[series] if is_common else np.where(is_old, blocks[series], examples)
    replicate: Array = np.zeros(len(steps), np.int64)
    if _levels(table.steps, table.groups.codes).first_change(codes) is not None:
        replicate = pd.Series(steps).groupby([steps, examples]).cumcount().to_numpy()
    period = np.zeros_like(steps) if _persists(table, codes) else steps
    return new_labels(known, _numbered(period, block, replicate))


def _numbered(*keys: Array) -> Array:
    """Number the distinct combinations of some keys."""
    return np.unique(np.transpose(keys), axis=0, return_inverse=True)[1]


def _levels(*keys: Array) -> Levels:
    codes = _numbered(*keys)
    return Levels(codes, pd.RangeIndex(codes.max() + 1))


def _blocks(table: Table, codes: Array) -> Array:
    """Number each series by those that had its label at every time, or else each by itself."""
    series = table.groups.codes
    count = len(table.groups.labels)
    cells = _numbered(table.steps, codes)
    size = count + cells.max() + 1
    links = coo_array((np.ones(len(series)), (series, count + cells)), shape=(size, size))
    blocks = connected_components(links, directed=False)[1][:count]
    is_consistent = _levels(table.steps, blocks[series]).first_change(codes) is None
    return np.asarray(blocks) if is_consistent else np.arange(count)


def _persists(table: Table, codes: Array) -> bool:
    """Tell whether a series' label is usually the one that it had at its time before."""
    order = np.argsort(table.groups.codes, kind="stable")
    is_next = (np.diff(table.groups.codes[order]) == 0) & (np.diff(table.steps[order]) > 0)
    is_same = np.diff(codes[order]) == 0
    return bool(2 * (is_next & is_same).sum() > is_next.sum())
