"""Put several models' scores on one footing: the same times, of the same columns, in one unit."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array
from bayes_gest.data.labels import find_labels
from bayes_gest.errors import DataError
from bayes_gest.structure import Engine
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.transforms import slope


class Alignment(NamedTuple):
    """The times that every model scores, and what to add to each model's log densities there."""

    times: pd.Index
    log_jacobians: dict[Any, Array]


def align(engines: Mapping[Any, Engine], scored: Mapping[Any, Array]) -> Alignment:
    """Refuse models that cannot be ranked. ``scored`` are the rows that each has a score for."""
    indexes = [_index(engine)[scored[name]] for name, engine in engines.items()]
    if len({index.nlevels for index in indexes}) > 1:
        raise DataError(
            "The models lay out their rows differently. Use the same `group` and `replicates`."
        )
    columns = _shared_columns(engines)
    times = reduce(lambda left, right: left[_positions(left, right) >= 0], indexes)
    if times.empty:
        raise DataError("There is no time that every model scores, so they cannot be compared.")
    _check_same_measure(engines, times)
    try:
        slopes = {k: _log_slopes(k, engine, columns[k], times) for k, engine in engines.items()}
    except DataError:
        # Models of the very same response need no Jacobian to be ranked against each other.
        first, *others = (_modelled(engine, times) for engine in engines.values())
        if any(_difference(first, other) for other in others):
            raise
        return Alignment(times, {name: np.zeros(len(times)) for name in engines})
    # With several series, a row's score must be of the same ones in every model.
    missing = np.isnan(list(slopes.values()))
    kept = (missing == missing[0]).all(axis=(0, 2))
    return Alignment(
        times[kept], {k: np.nansum(log_slopes[kept], axis=1) for k, log_slopes in slopes.items()}
    )


def rows_at(engine: Engine, times: pd.Index) -> Array:
    """Return the positions of some of an engine's times. A panel's are found by label."""
    return _positions(times, _index(engine))


def _positions(wanted: pd.Index, index: pd.Index) -> Array:
    """Find rows in an index whose series may be in another order, and labelled by another type."""
    if wanted.nlevels != index.nlevels:
        return np.full(len(wanted), -1)
    if isinstance(wanted, pd.MultiIndex) and "group" in wanted.names and "group" in index.names:
        wanted_codes, wanted_labels = wanted.get_level_values("group").factorize()
        codes, labels = index.get_level_values("group").factorize()
        found = find_labels(wanted_labels, labels, "One model's `group`")
        wanted = _with_series(wanted, found[wanted_codes])
        index = _with_series(index, codes)
    return np.asarray(index.get_indexer(wanted))


def _with_series(index: pd.Index, series: Array) -> pd.Index:
    return pd.MultiIndex.from_frame(index.to_frame(index=False).assign(group=series))


def _index(engine: Engine) -> pd.Index:
    """Label the rows. Replicates have no labels, so they are numbered in order of their values."""
    table = engine.observations.table
    if not table.layout.replicates:
        return table.index
    keys = [_weights(engine, np.arange(len(table))), *map(table.numbers, table.responses[::-1])]
    order = np.lexsort([*keys, table.groups.codes, table.steps])
    levels = table.index.to_frame(index=False)
    ordered = levels.iloc[order]
    ranks = ordered.groupby(list(levels.columns.drop("replicate"))).cumcount()
    return pd.MultiIndex.from_frame(levels.assign(replicate=ranks))


def _responses(engine: Engine) -> Sequence[Expression]:
    return engine.parts["mu"].predictor.responses


def _modelled(engine: Engine, times: pd.Index) -> pd.DataFrame:
    observations = engine.observations
    values = observations.values[rows_at(engine, times)]
    return pd.DataFrame(values, times, list(observations.names)).sort_index(axis=1)


def _columns(engine: Engine) -> dict[str, pd.DataFrame]:
    """Return the observed values of the responses' columns: each one's first, then the others."""
    table = engine.observations.table
    read = [response.unlagged_columns for response in _responses(engine)]
    leading = [columns[0] for columns in read if columns]
    names = leading + [name for columns in read for name in columns]
    index = _index(engine)
    return {name: pd.DataFrame(table.numbers(name), index).dropna() for name in names}


def _shared_columns(engines: Mapping[Any, Engine]) -> dict[Any, list[str]]:
    """Find a column for each series that every model explains, under each model's name for it."""
    (first_name, first), *others = engines.items()
    columns = _columns(first)
    count = len(_responses(first))
    shared = {column: {first_name: column} for column in columns}
    for name, engine in others:
        unmatched = _columns(engine)
        reasons = []
        if len(_responses(engine)) != count:
            reasons.append(f"one has {count} series and the other {len(_responses(engine))}")
            shared.clear()
        for column in list(shared):
            nearest = sorted(unmatched, key=column.__ne__)
            differences = [_difference(columns[column], unmatched[other]) for other in nearest]
            if None in differences:
                shared[column][name] = nearest[differences.index(None)]
                del unmatched[shared[column][name]]
            else:
                reasons += [reason for reason in differences[:1] if reason]
                del shared[column]
        if len(shared) < count and reasons:
            raise DataError(
                f"`{first_name}` and `{name}` were fitted to different data: {reasons[0]}. Their "
                "scores cannot be compared; fit both to the same rows of the same column, and "
                "write any transformation in the formula, as in log(y)."
            )
    return {name: [names[name] for names in shared.values()][:count] for name in engines}


def _difference(left: pd.DataFrame, right: pd.DataFrame) -> str | None:
    if len(left) != len(right):
        return f"one has {len(left)} observed times and the other {len(right)}"
    positions = _positions(left.index, right.index)
    if (positions < 0).any():
        return f"their times{' or series' if 'group' in left.index.names else ''} differ"
    same = np.isclose(left, right.iloc[positions], rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    return None if same.all() else f"the responses differ at {left.index[int(same.argmin())]}"


def _weights(engine: Engine, rows: Array) -> Array:
    weights = None if engine.response is None else engine.response.weights
    return np.ones(len(rows)) if weights is None else weights[rows]


def _check_same_measure(engines: Mapping[Any, Engine], times: pd.Index) -> None:
    (first_name, first), *others = engines.items()
    first_rows = rows_at(first, times)
    for name, engine in others:
        rows = rows_at(engine, times)
        label = first.observations.table.label
        unequal = ~np.isclose(
            _weights(first, first_rows), _weights(engine, rows), rtol=1e-12, atol=0
        )
        if unequal.any():
            raise DataError(
                f"`{first_name}` and `{name}` have different `weights` at "
                f"{label(first_rows[unequal.argmax()])}. A weight multiplies the log density, so "
                "their scores cannot be compared. Give every model the same weights, or none."
            )
        unlike = first.has_mass[first_rows] != engine.has_mass[rows]
        if unlike.any():
            row = first_rows[unlike.argmax()]
            mass, density = (first_name, name) if first.has_mass[row] else (name, first_name)
            raise DataError(
                f"At {label(row)} `{mass}` gives the response a probability, and `{density}` a "
                "density, which depends on its units. Their scores cannot be compared: rank "
                "discrete families against discrete ones, and zero-adjusted against zero-adjusted."
            )


def _log_slopes(name: Any, engine: Engine, columns: list[str], times: pd.Index) -> Array:
    """Return log |d response / d column| (times, columns), weighted; NaN where it is unobserved.

    Each response must bring in one more column. The Jacobian is then triangular, and its
    determinant is the product of these slopes.
    """
    table = engine.observations.table
    rows = rows_at(engine, times)
    waiting = dict(enumerate(_responses(engine)))
    remaining = set(columns)
    result = np.zeros((len(rows), len(columns)))
    advice = "so its score cannot be put on the scale of the others. Model the column itself"
    while waiting:
        new_columns = {
            i: remaining.intersection(expression.unlagged_columns)
            for i, expression in waiting.items()
        }
        series = next((i for i, added in new_columns.items() if len(added) == 1), None)
        if series is None:
            raise DataError(
                f"The responses of `{name}` do not each bring in one more of the columns "
                f"{', '.join(f'`{column}`' for column in columns)}, {advice}."
            )
        response = waiting.pop(series)
        (column,) = new_columns[series]
        remaining.remove(column)
        try:
            slopes = slope(response, column, table)[rows]
        except DataError as error:
            raise DataError(f"In `{name}`, {error}, {advice}, or a monotone function.") from None
        with np.errstate(divide="ignore"):
            # A probability is the same on any scale.
            logs = np.where(engine.has_mass[rows], 0.0, np.log(np.abs(slopes)))
        seen = ~np.isnan(engine.observations.values[rows, series])
        bad = seen & ~np.isfinite(logs)
        if bad.any():
            row = rows[bad.argmax()]
            raise DataError(
                f"In `{name}`, `{response.text}` has no finite, non-zero slope at "
                f"{table.label(row)}, where `{column}` is {table.numbers(column)[row]:g}, "
                f"{advice}, or shift it, as log1p does."
            )
        result[:, columns.index(column)] = np.where(seen, logs, np.nan) * _weights(engine, rows)
    return result
