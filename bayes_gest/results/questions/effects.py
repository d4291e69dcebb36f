"""The expected response, averaged over some rows, under several settings of the covariates.

Every setting reads the same draws of all that is latent, so a contrast has no noise from those.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import ndtri
from scipy.stats import qmc

from bayes_gest.arrays import Array, Draws
from bayes_gest.data.columns import Column
from bayes_gest.data.reading.asked import AskedRows, is_time, read_asked, read_values
from bayes_gest.data.reading.placing import Placed, Sheet, with_values
from bayes_gest.errors import DataError, suggest
from bayes_gest.inference.population import shared_parameters
from bayes_gest.kernels.kalman.gaussian import square_root
from bayes_gest.results.questions.asking import Asking, Respondent
from bayes_gest.results.questions.predictions import resized, rows_for
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Maximised
from bayes_gest.structure.forecasting.emissions import NUMERICAL_COST, evaluation_cost
from bayes_gest.structure.prediction.changes import Change, covariates_read
from bayes_gest.structure.prediction.drawer import AtAnchors

LAG = "lag"
"""What ``by`` calls the lag at which a covariate is changed."""

MAX_EFFECT_ROWS = 20_000_000
"""The most rows to average over: those of the data, times the settings, times any lags."""

_BUDGET = 150_000_000
"""How many expected values may be computed, over all the draws: a few seconds' worth."""
_LEAST_DRAWS = 256
_ESTIMATE_DRAWS = 1024

type Setting = Mapping[str, Any]


class Averages(NamedTuple):
    """Expected responses (S, settings, cells, p), and the labels of the cells and the responses.

    ``draws`` give the intervals, and ``central`` the means. They differ only for an estimate, whose
    means are at the estimated parameters.
    """

    draws: Array
    central: Array
    cells: pd.DataFrame
    names: list[str]


def check_read(respondents: Sequence[Respondent], names: Sequence[str]) -> None:
    """Refuse to set what no model reads as a covariate."""
    table = respondents[0].table
    known = dict.fromkeys(name for respondent in respondents for name in respondent.covariates)
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"A covariate is named by a string, not by {name!r}.")
        if name in known or is_time(table, name):
            continue
        if name in table.responses:
            raise DataError(f"`{name}` is a response, and not a covariate that can be set.")
        if name in table.label_columns:
            raise DataError(
                f"`{name}` only groups the rows, so it has no effect to set. Use by={name!r} to "
                "see each group, or `predict`."
            )
        advice = suggest(name, known) if known else "It has none."
        raise DataError(f"The model has no covariate `{name}`. {advice}")


def read_by(by: Any) -> list[str]:
    """Check the names by which to split the rows."""
    names = [] if by is None else [by] if isinstance(by, str) else by
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"`by` must be the name of a column, or a list of names, not {by!r}.")
    return list(dict.fromkeys(names))


def averages(
    respondents: Sequence[Respondent], settings: Sequence[Setting], data: Any, by: Sequence[str]
) -> Averages:
    """Average each model's expected response, and pool their draws."""
    check_read(respondents, list(dict.fromkeys(name for x in settings for name in x)))
    lags = _lags(respondents, settings, by)
    parts = []
    total = sum(len(respondent.sample) for respondent in respondents)
    for respondent in respondents:
        rows = rows_for(respondent, respondents, data)
        parts.append(_Averaging(respondent, settings, rows, by, lags))
    wanted = np.clip(_BUDGET // max(part.cost for part in parts), _LEAST_DRAWS, None)
    answers = [part.averages(min(wanted / total, 1.0)) for part in parts]
    first = answers[0]
    if len(answers) == 1:
        return first
    cells = first.cells
    for answer in answers[1:] if by else ():
        cells = cells.merge(answer.cells)

    def aligned(answer: Averages) -> Array:
        numbered = answer.cells.assign(**{" place": np.arange(len(answer.cells))})
        places = cells.merge(numbered)[" place"].to_numpy() if by else [0]
        return answer.draws[:, :, places][..., [answer.names.index(k) for k in first.names]]

    draws = np.concatenate(list(map(aligned, answers)))
    return Averages(draws, draws, cells, first.names)


def _lags(
    respondents: Sequence[Respondent], settings: Sequence[Setting], by: Sequence[str]
) -> Array:
    """Return the lags to split by; none unless ``by`` asks for them."""
    if LAG not in by or LAG in respondents[0].table.covariates:
        return np.zeros(0, np.int64)
    reads = [covariates_read(respondent.source.engine) for respondent in respondents]
    names = [name for name in settings[0] if not is_time(respondents[0].table, name)]
    lags = {lag for read in reads for name in names for lag in read.get(name, ())}
    if not any(lags):
        raise DataError(
            f'by="lag" splits the effect of a lagged covariate, but the formula has no lag of '
            f"`{next(iter(settings[0]))}`."
        )
    return np.array(sorted(lags))


class _Averaging:
    """One model's averages. Settings that give the same time, or none, share their rows."""

    def __init__(
        self,
        respondent: Respondent,
        settings: Sequence[Setting],
        data: Any,
        by: Sequence[str],
        lags: Array,
    ) -> None:
        self._respondent = respondent
        self._lags = lags
        table = respondent.table
        engine = respondent.source.engine
        own = [name for name in settings[0] if name in table.covariates or is_time(table, name)]
        values: dict[str, Any] = {
            name: read_values(table, name, [x[name] for x in settings]) for name in own
        }
        times = values.pop(table.axis.name, None) if is_time(table, table.axis.name) else None

        if data is None:
            rows = engine.observations.rows
            asked = AskedRows.of_table(table, rows)
            weights = np.ones(len(rows))
            if engine.response is not None:
                weights *= engine.response.weights_at(rows)
        else:
            asked = read_asked(table, data, is_averaged=True, is_timed=times is None, by=by)
            weights = np.ones(len(asked.times))
        count = len(asked.times)
        size = count * len(settings) * max(len(lags), 1)
        if size > MAX_EFFECT_ROWS:
            raise DataError(
                f"{len(settings):,} settings of {count:,} rows make {size:,} to average over, and "
                f"the limit is {MAX_EFFECT_ROWS:,}. Give fewer `values`."
            )
        self._check_by(by, [*values, *([] if times is None else [table.axis.name])], asked.written)

        blocks = np.zeros(len(settings), np.int64)
        if data is None and times is None:
            placed = Placed.of_table(table, rows)
        else:
            # A covariate that is set need not be given.
            firsts = {
                k: x[np.zeros(count, np.int64)] for k, x in values.items() if k not in asked.columns
            }
            asked = asked._replace(columns={**asked.columns, **firsts})
            if times is not None:
                blocks, distinct = pd.factorize(times)
                asked = asked.take(np.tile(np.arange(count), len(distinct)))
                asked = asked._replace(times=distinct.repeat(count))
            placed = respondent.place(asked)
            # Its lags are set too, so they are known wherever there is a row.
            everywhere = dict.fromkeys(values, np.ones(len(placed.table), bool))
            placed = replace(placed, is_known={**placed.is_known, **everywhere})
        self._asking = asking = Asking(respondent, placed, needs_spread=False)

        is_kept = asking.is_known.reshape(-1, count).all(axis=0)
        if not is_kept.any():
            raise DataError(
                "No row has all its lags at every one of these times. Give fewer times."
            )
        positions = (asking.is_known.cumsum() - 1).reshape(-1, count)[:, is_kept]
        self._changes = []
        for index, block in enumerate(blocks):
            sheets = asking.sheets(placed.take(block * count + np.arange(count)), is_kept)
            setting = {name: column[[index]] for name, column in values.items()}
            self._changes.append(self._change(sheets, setting, positions[block]))
        written = asked.take(np.flatnonzero(is_kept)).written
        self._split(asking.placed.take(positions[0]), written, weights[is_kept], by)

    def _check_by(self, by: Sequence[str], set_names: Sequence[str], given: Iterable[str]) -> None:
        table = self._respondent.table
        known = [*table.covariates, table.axis.name, *given, *([LAG] if len(self._lags) else [])]
        for name in by:
            if name in set_names:
                raise DataError(f"`{name}` is set in every row, so it cannot also split them.")
            if name not in known:
                raise DataError(
                    f"`by` names `{name}`, which the model does not read, and so did not keep. "
                    f"{suggest(name, known)} Or give `contrast` some `data` that have the column."
                )

    def _change(
        self, sheets: Iterator[Sheet], values: Mapping[str, Column], positions: Array
    ) -> Change:
        asking = self._asking
        if len(self._lags):
            by_lag = (x for sheet in sheets for x in self._by_lag(sheet, values, len(positions)))
            return asking.change(by_lag, np.tile(positions, len(self._lags)))
        lasting = (x._replace(table=with_values(x.table, values, slice(None))) for x in sheets)
        return asking.change(lasting, positions)

    def _by_lag(self, sheet: Sheet, values: Mapping[str, Column], count: int) -> Iterator[Sheet]:
        """Set the values at steps so far apart that each row reads them at just one lag."""
        period = int(self._lags[-1]) + 1
        steps = sheet.table.steps
        for phase in range(period):
            lags = (steps[sheet.rows] - phase) % period
            is_read = np.isin(lags, self._lags)
            if is_read.any():
                table = with_values(sheet.table, values, np.flatnonzero(steps % period == phase))
                positions = np.searchsorted(self._lags, lags) * count + sheet.positions
                yield sheet._replace(table=table).keeping(is_read, positions)

    def _split(
        self, placed: Placed, written: Mapping[str, pd.Index], weights: Array, by: Sequence[str]
    ) -> None:
        """Make the matrix (cells, rows) that averages the rows of each cell."""
        table = placed.table
        columns = {table.axis.name: table.axis.index[table.steps[placed.anchors]], **placed.columns}
        columns |= written
        repeats = max(len(self._lags), 1)
        labels = pd.DataFrame(
            {name: columns[name] for name in by if name in columns}, range(len(weights))
        )
        labels = labels.iloc[np.tile(np.arange(len(weights)), repeats)].reset_index(drop=True)
        if len(self._lags):
            labels[LAG] = self._lags.repeat(len(weights))
        codes: Array = np.zeros(len(labels), np.int64)
        if by:
            codes = labels.groupby(list(by), observed=True, dropna=False).ngroup().to_numpy()
        self._cells = labels.iloc[np.unique(codes, return_index=True)[1]][list(by)]
        weights = np.tile(weights, repeats)
        shares = weights / np.bincount(codes, weights)[codes]
        self._shares = csr_array((shares, (codes, np.arange(len(codes)))))

    @property
    def cost(self) -> int:
        """Roughly how many plain expected values take as long as one draw's."""
        asking = self._asking
        response = asking.engine.response
        is_numerical = response is not None and evaluation_cost(response.family) == NUMERICAL_COST
        each = sum(scale.cost(asking.engine) for scale in asking.scales) * (
            10 if is_numerical else 1
        )
        return int(self._shares.shape[1]) * len(self._changes) * each

    def _average(self, drawn: AtAnchors, change: Change) -> Array:
        """Return the averages (S, cells, p) under one setting."""
        expected = self._asking.expected(self._asking.distribution(drawn, change), drawn, change)
        return np.stack([x @ self._shares.T for x in np.moveaxis(expected, -1, 0)], axis=-1)

    def _draws(self, sample: Sample, *, is_rough: bool = False) -> Array:
        asking = self._asking
        rng = self._respondent.source.rng("effects")

        def of_chunk(draws: Draws) -> dict[str, Array]:
            drawn = asking.draw(
                asking.engine.roughly_completed(draws, rng) if is_rough else draws, rng
            )
            return {"": np.stack([self._average(drawn, x) for x in self._changes], axis=1)}

        return sample.collect(of_chunk, max(asking.width, self._shares.shape[1]))[""]

    def averages(self, share: float) -> Averages:
        """Compute them from a share of the draws."""
        source = self._respondent.source
        sample = self._respondent.sample
        names = [scale.name for scale in self._asking.scales]
        cells = self._cells.reset_index(drop=True)
        if not isinstance(source, Maximised):
            draws = self._draws(resized(sample, share))
            return Averages(draws, draws, cells, names)
        count = min(2 ** int(np.log2(share * len(sample))), _ESTIMATE_DRAWS)
        central = self._draws(Sample.repeat(source.maximum.values, count))
        around = _around(source, count)
        draws = central if around is None else self._draws(around, is_rough=True)
        return Averages(draws, central, cells, names)


def _around(source: Maximised, count: int) -> Sample | None:
    """Spread the unconstrained parameters evenly over the estimate's normal distribution."""
    maximum = source.maximum
    if maximum.covariance is None or not maximum.covariance.any():
        return None
    parameters = shared_parameters(source.engine.parameters, maximum.values)
    root = square_root(maximum.covariance)
    uniforms = qmc.Sobol(root.shape[1], rng=source.rng("around")).random(count)
    normals = ndtri(np.clip(uniforms, 0.5 / count, 1 - 0.5 / count))
    points = parameters.unconstrain(maximum.values) + normals @ root.T
    return Sample(parameters.draws_at(points), 1, np.arange(count))
