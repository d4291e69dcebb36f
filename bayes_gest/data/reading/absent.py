"""The periods for which the data have no row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_gest.data.table import Table
from bayes_gest.errors import DataWarning, warn

_MANY_ABSENT = 3
# Rows of 0 may have been dropped from a count if at least this share of its rows are 1, and this
# share of its periods are absent.
_TELLING_SHARE = 0.05


def as_series(table: Table) -> Table:
    """Give every step of one series a row. An inserted row has no response."""
    if len(table) == len(table.axis):
        return replace(table, _steps=None)
    absent = np.setdiff1d(np.arange(len(table.axis)), table.steps, assume_unique=True)
    message = (
        f"{absent.size} of {len(table.axis)} periods (in steps of {table.axis.step}) "
        f"{'has' if absent.size == 1 else 'have'} no row, the first at "
        f"{table.axis.label(absent[0])}. The response is treated as missing there"
    )
    if table.covariates:
        message += ", and covariates carry their last value forward"
    message += '. Pass spacing="rows" to take one step a row instead.'
    warn(message + _advice_on_zeros(table, absent.size), DataWarning)
    latest_rows = np.searchsorted(table.steps, np.arange(len(table.axis)), side="right") - 1
    present = table.present[latest_rows]
    present[absent] = False
    return replace(table.reordered(latest_rows), _present=present, _steps=None).without(absent)


def warn_of_absent_rows(table: Table) -> None:
    """Point out a panel's periods with no row, and counts that have no row in place of a 0."""
    spans = pd.Series(table.steps).groupby(table.groups.codes).agg(["min", "max"])
    periods = int((spans["max"] - spans["min"] + 1).sum())
    absent = periods - len(table)
    advice = _advice_on_zeros(table, absent)
    axis = table.axis
    if empty := len(axis) - len(np.unique(table.steps)):
        warn(
            f"{empty} of {len(axis)} periods (in steps of {axis.step}) have no row, and are taken "
            f'as missing. If the times are uneven, pass spacing="continuous".{advice}',
            DataWarning,
        )
    elif advice and table.unit is None:
        share_of_ones = max(np.mean(table.numbers(name) == 1) for name in table.responses)
        if min(share_of_ones, absent / periods) >= _TELLING_SHARE:
            warn(
                f"The series have no row for {absent} of the {periods} periods that they span, "
                f"which are taken as missing.{advice}",
                DataWarning,
            )


def _advice_on_zeros(table: Table, absent: int) -> str:
    """Return a sentence for counts that may lack their zeros, as those of transactions do."""
    for name in table.responses:
        values = table.numbers(name)
        observed = values[~np.isnan(values)]
        is_positive_count = observed.size and (observed >= 1).all() and not (observed % 1).any()
        if is_positive_count and absent >= _MANY_ABSENT:
            return (
                f" `{name}` is a count that is never 0: if the absent periods mean none, fill "
                "them with 0, or its level will be too high."
            )
    return ""
