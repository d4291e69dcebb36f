"""The tables of effects and contrasts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.containers import is_column
from bayes_gest.data.reading.asked import is_time, read_values
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.results.questions.effects import LAG, Averages, averages, check_read

_GRID = 25
"""How many values show the effect of a covariate that takes many."""
_FEW = 12
_BY_LAG_QUANTILES = (0.01, 0.1, 0.5, 0.9, 0.99)


def reader_of(respondents: Sequence[Respondent], x: str) -> Respondent:
    """Return a model that reads a covariate."""
    check_read(respondents, [x])
    return next((each for each in respondents if x in each.covariates), respondents[0])


def fitted_values(respondent: Respondent, x: str) -> pd.Index:
    """Return a covariate, or the time, at the rows that were fitted and have it."""
    table = respondent.table
    rows = respondent.source.engine.observations.rows
    if is_time(table, x):
        return table.axis.index[table.steps[rows]]
    return pd.Index(table.column(x)[rows]).dropna()


def _default_values(respondent: Respondent, x: str, by: Sequence[str]) -> pd.Index:
    """Return every label, or a grid over the range of a covariate that takes many values."""
    seen: Any = fitted_values(respondent, x)
    distinct = seen.unique()
    if is_time(respondent.table, x):
        table = respondent.table
        clock = table.clock[table.axis.find(distinct)]
        nearest = np.searchsorted(clock, np.linspace(clock[0], clock[-1], _GRID))
        return distinct if len(distinct) <= _GRID else distinct[np.unique(nearest)]
    if seen.dtype.kind != "f" or len(distinct) <= _FEW:
        return pd.Index(distinct.sort_values().tolist())
    if LAG in by:
        return pd.Index(np.unique(np.quantile(seen, _BY_LAG_QUANTILES, method="inverted_cdf")))
    grid = np.linspace(seen.min(), seen.max(), _GRID)
    return pd.Index(grid if (seen % 1).any() else np.unique(np.round(grid)))


def effect_frame(
    respondents: Sequence[Respondent], x: str, values: Any, by: Sequence[str], level: float
) -> pd.DataFrame:
    """Tabulate the average expected response at each value of a covariate."""
    reader = reader_of(respondents, x)
    if values is None:
        values = _default_values(reader, x, by)
    values = list(values) if is_column(values) else [values]
    labels = pd.Index(list(read_values(reader.table, x, values)), name=x)
    found = averages(respondents, [{x: value} for value in values], None, by)
    return _frame(found, labels, _intervals(found.central, found.draws, level))


def contrast_frame(
    respondents: Sequence[Respondent],
    first: Any,
    second: Any,
    data: Any,
    by: Sequence[str],
    level: float,
) -> pd.DataFrame:
    """Tabulate the difference and the ratio of the averages under two settings."""
    for name, setting in ("first", first), ("second", second):
        if not isinstance(setting, Mapping) or not setting or any(map(is_column, setting.values())):
            raise ValueError(
                f'`{name}` must give some covariates one value each, as in {{"dose": 1}}, not '
                f"{setting!r}."
            )
    check_read(respondents, [*first, *second])
    if unmatched := set(first) ^ set(second):
        raise ValueError(
            f"Only one of the two settings gives `{min(unmatched)}`. Give it a value in both, "
            "which may be the same."
        )
    found = averages(respondents, [first, second], data, by)

    @np.errstate(all="ignore")
    def compared(means: Array) -> Array:
        return np.stack([means[:, 0] - means[:, 1], means[:, 0] / means[:, 1]], axis=1)

    draws = compared(found.draws)
    columns = _intervals(compared(found.central), draws, level)
    no_change = np.array([0.0, 1.0])[:, None, None]
    columns["probability_above"] = (draws > no_change).mean(axis=0)
    # A ratio means nothing if what it divides by may have either sign.
    divisors = found.draws[:, 1]
    has_ratio = (divisors > 0).all(axis=0) | (divisors < 0).all(axis=0)
    for values in columns.values():
        values[1, ~has_ratio] = np.nan
    return _frame(found, pd.Index(["difference", "ratio"], name="contrast"), columns)


def _intervals(central: Array, draws: Array, level: float) -> dict[str, Array]:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {"mean": central.mean(axis=0), "lower": lower, "upper": upper}


def _frame(found: Averages, labels: pd.Index, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Label columns (labels, cells, p)."""
    label, cell, series = np.indices(columns["mean"].shape).reshape(3, -1)
    levels = [labels[label], *(pd.Index(found.cells[name])[cell] for name in found.cells)]
    if len(found.names) > 1:
        levels.append(pd.Index(found.names, name="series")[series])
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
