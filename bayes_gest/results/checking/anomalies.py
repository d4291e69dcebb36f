"""The observations that their one-step predictive distributions do not allow for.

An outbreak would hide its own later weeks twice over: the filter would follow it, and the fit would
take it for noise. So each anomaly is set aside before the next time is tested, and the model is
fitted again without them.
"""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri
from scipy.stats import false_discovery_control

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import ConvergenceWarning, DataError, DataWarning, warn
from bayes_gest.results.checking.outbreaks import find_outbreaks
from bayes_gest.results.checking.peers import typical_first
from bayes_gest.results.checking.probing import Cell, Prober
from bayes_gest.results.checking.refitting import Refit, refit
from bayes_gest.results.scoring import warn_if_inexact
from bayes_gest.results.source import Source
from bayes_gest.structure import OneStep

_LENIENT_RATE = 0.2
"""An observation that is a discovery at this false discovery rate is a suspect."""
_CHANCE_SUSPECTS = 3
"""So is one as far out as this many would be by chance."""
_STILL_OUT = 0.025
"""The tail probability that continues a run."""
_CAPPED_TAIL = 0.001
"""A residual counts as no further out than this in a scan, so that one spike makes no outbreak."""
_MOST_REFITS = 3


class Sweep(NamedTuple):
    """Each observation (n, p) against the earlier ones that were not set aside.

    ``tail`` is the probability of a value as far out on the same side, and a two-sided p-value of
    at most ``threshold`` is an anomaly. ``changes`` start the runs that were too long to set aside.
    The model fails to follow some of those, whose observations are then ``unfollowed``.
    """

    expected: Array
    tail: Array
    is_high: Array
    threshold: float
    aside: tuple[Cell, ...]
    changes: tuple[Cell, ...]
    unfollowed: tuple[Cell, ...]

    @property
    def left_out(self) -> tuple[Cell, ...]:
        """What the model should not learn its parameters from."""
        return tuple(sorted({*self.aside, *self.unfollowed}))

    @property
    def flagged(self) -> Array:
        """Mark the anomalies."""
        return np.asarray(2 * self.tail <= self.threshold)

    def restored(self, order: Array) -> "Sweep":
        """Return the sweep by the rows of the data, which were tested in this order."""

        def placed(cells: tuple[Cell, ...]) -> tuple[Cell, ...]:
            return tuple((int(order[row]), response) for row, response in cells)

        places = np.argsort(order)
        return Sweep(
            self.expected[places],
            self.tail[places],
            self.is_high[places],
            self.threshold,
            placed(self.aside),
            placed(self.changes),
            placed(self.unfollowed),
        )


class Anomalies(NamedTuple):
    """The table for the user, and the tests that it came from."""

    table: pd.DataFrame
    sweep: Sweep
    prober: Prober
    longest: int


def _tails(predictive: OneStep) -> Array:
    """Stack the mean, the smaller tail probability, and whether that is the upper: (3, n, p)."""
    below = predictive.cdf
    above = 1 - predictive.cdf_below
    # A float cannot show how far a distribution function is from 1 beyond this.
    return np.stack(
        [predictive.mean, np.clip(np.minimum(below, above), 2.0**-53, 0.5), above < below]
    )


class _Runs:
    """Links each tested cell, by its flat position, to the one before it in its series."""

    def __init__(self, prober: Prober) -> None:
        table = prober.table
        n, p = prober.values.shape
        groups = table.groups.codes
        cells = np.flatnonzero(~np.isnan(prober.predictive(()).cdf))
        series = (groups[:, None] * p + np.arange(p)).ravel()[cells]
        in_turn = np.argsort(series, kind="stable")
        self.cells = cells[in_turn]
        self.series = series[in_turn]
        self.steps = np.repeat(table.steps, p)
        self.previous = np.full(n * p, -1)
        self.previous[cells] = pd.Series(cells).groupby(series).shift(fill_value=-1)

    def ending(self, at: int, members: Array, is_high: Array) -> list[int]:
        """Return the unbroken members before a cell that lie on its side, the earliest first."""
        run = []
        before = self.previous[at]
        while before >= 0 and members[before] and is_high[before] == is_high[at]:
            run.append(int(before))
            before = self.previous[before]
        return run[::-1]

    def count_times(self, cells: list[int]) -> int:
        """Count the times of some cells of one series, whose replicates count once."""
        return len(np.unique(self.steps[cells]))

    @property
    def is_new_time(self) -> Array:
        """Mark the cells that are not a replicate of the one before."""
        is_later = np.diff(self.steps[self.cells], prepend=-1) != 0
        return np.asarray(is_later | (np.diff(self.series, prepend=-1) != 0))

    def long_runs(self, members: Array, longest: int) -> Array:
        """Return the members that lie in runs of over ``longest`` times, unless they are most."""
        inside = members[self.cells]
        is_first = np.diff(inside, prepend=False) | (np.diff(self.series, prepend=-1) != 0)
        run = np.cumsum(is_first)
        times_in_run = np.bincount(run, is_first | self.is_new_time)
        long = self.cells[inside & (times_in_run[run] > longest)]
        return long if 2 * len(long) <= len(self.cells) else long[:0]


def _cells(positions: Array, responses: int) -> tuple[Cell, ...]:
    return tuple(divmod(at, responses) for at in np.sort(positions).tolist())


def _sweep(prober: Prober, threshold: float, longest: int) -> Sweep:
    """Test the observations in order.

    An anomaly starts a run, which is set aside for as long as it stays about as far out, even where
    the growing uncertainty of the forecast would let it pass.
    """
    n, p = prober.values.shape
    y = prober.values.ravel()
    runs = _Runs(prober)
    tests = np.full((3, n * p), np.nan)
    first = 0
    changes = list[Cell]()
    expected, tail, is_high = tests  # views, which follow each update of `tests`
    is_aside, is_lasting = np.zeros((2, n * p), bool)

    def continued_run(at: int, members: Array) -> list[int]:
        """Return the run that a cell continues, or none if the cell is back near its forecast."""
        run = runs.ending(at, members, is_high)
        typical_error = np.median(np.abs(y[run] - expected[run])) if run else np.nan
        return run if tail[at] < _STILL_OUT or abs(y[at] - expected[at]) > typical_error / 2 else []

    while True:
        aside = _cells(np.flatnonzero(is_aside), p)
        tests[:, first:] = _tails(prober.predictive(aside)).reshape(3, -1)[:, first:]
        for at in range(first, n * p):
            before = runs.previous[at]
            if before >= 0 and is_lasting[before] and is_high[before] == is_high[at]:
                is_lasting[at] = tail[at] < _STILL_OUT
            run = continued_run(at, is_aside) if before >= 0 and is_aside[before] else []
            if not is_lasting[at] and (run or 2 * tail[at] <= threshold):
                break
        else:
            shaped = tests.reshape(3, n, p)
            unfollowed = _cells(runs.long_runs(is_lasting, longest), p)
            is_above = shaped[2] == 1
            return Sweep(
                shaped[0], shaped[1], is_above, threshold, aside, tuple(changes), unfollowed
            )
        is_aside[at] = True
        first = at + 1
        if runs.count_times([*run, at]) > longest:
            # A lasting change: give the run back to the filter, and test again from its start.
            changes.append(divmod(run[0], p))
            is_aside[run[0] :] = False
            is_lasting[run[0]] = True
            first = run[0] + 1


def _discoveries(tail: Array, level: float) -> int:
    return int((false_discovery_control(2 * tail[~np.isnan(tail)]) <= level).sum())


def _sweep_at_fdr(prober: Prober, level: float, longest: int) -> Sweep:
    """Sweep at Benjamini and Hochberg's threshold, which itself depends on what is set aside."""
    tail = _tails(prober.predictive(()))[1]
    tried = dict[int, Sweep]()
    tests = np.count_nonzero(~np.isnan(tail))
    while (count := max(_discoveries(tail, level), 1)) not in tried:
        tried[count] = _sweep(prober, level * count / tests, longest)
        tail = tried[count].tail
    # If the counts cycle, take the stricter of the last one tried and the one that it led to.
    last_count = list(tried)[-1]
    return tried[min(count, last_count)]


def _suspects(prober: Prober, level: float, longest: int) -> tuple[Cell, ...]:
    """Return what to leave out of the second fit. The anomalies have widened the first."""
    tail = _tails(prober.predictive(()))[1]
    lenient = max(level, _LENIENT_RATE)
    tests = np.count_nonzero(~np.isnan(tail))
    threshold = max(lenient * _discoveries(tail, lenient), _CHANCE_SUSPECTS) / tests
    return _sweep(prober, min(threshold, max(level, 0.05)), longest).left_out


def _outbreaks(prober: Prober, longest: int) -> tuple[tuple[Cell, ...], int]:
    """Return the cells of the stretches that a scan finds, and the longest that is over."""
    predictive = prober.predictive(())
    runs = _Runs(prober)
    if not len(runs.cells):
        raise DataError("Every observation lies in the diffuse period, so none can be tested.")
    scores = ndtri(
        np.clip((predictive.cdf_below + predictive.cdf) / 2, _CAPPED_TAIL, 1 - _CAPPED_TAIL)
    )
    scores, values, expected = (
        x.ravel()[runs.cells] for x in (scores, prober.values, predictive.mean)
    )
    replicates = 1 / runs.is_new_time.mean()
    outbreaks = find_outbreaks(
        scores, values, expected, runs.series, round(2 * longest * replicates)
    )
    marked = _cells(runs.cells[outbreaks.marked], prober.values.shape[1])
    return marked, round(outbreaks.longest_ended / replicates)


def find_anomalies(source: Source, level: float, longest: int | None) -> Anomalies:
    """Test a result's observations, or recall having done so."""
    if not (isinstance(level, Real) and 0 < level < 0.5):
        raise ValueError(
            f"`level` is the share of false alarms to allow, above 0 and below 0.5, not {level!r}."
        )
    table = source.engine.observations.table
    longest = None if longest is None else whole_number(longest, "longest")
    if (level, longest) not in source.anomalies:
        source.anomalies[level, longest] = _search(source, table, level, longest)
    found: Anomalies = source.anomalies[level, longest]
    warn_if_inexact(found.prober.resolved)
    _warn_of_changes(table, found.sweep, found.longest)
    _warn_of_starts(source, found.prober, found.sweep)
    return found


def _search(source: Source, table: Table, level: float, longest: int | None) -> Anomalies:
    screening = Prober(source, table, is_rough=True)
    order = np.arange(len(table))
    if not table.is_series and not np.diff(table.steps).all():
        order = typical_first(screening, table)
        screening = screening.on(table.reordered(order))
    default_longest = max(len(table.axis) // 10, 12)
    outbreaks, longest_ended = _outbreaks(screening, longest or default_longest)
    if longest is None:
        # What has come and gone is no lasting change. Doubled, as a scan misses its faint ends.
        longest = max(default_longest, 2 * longest_ended)
    is_absorbed = source.absorbed()[order, None] & ~np.isnan(screening.values)
    absorbed = _cells(np.flatnonzero(is_absorbed), is_absorbed.shape[1])
    left_out = tuple(sorted({*_suspects(screening, level, longest), *outbreaks, *absorbed}))
    prober, sweep = _refit_until_stable(source, screening, left_out, level, longest)
    if sweep.aside in prober.failures:
        raise prober.failures[sweep.aside]
    listed = _tabulate(source, prober, sweep, order, level)
    return Anomalies(listed, sweep.restored(order), prober, longest)


def _refit_until_stable(
    source: Source, screening: Prober, left_out: tuple[Cell, ...], level: float, longest: int
) -> tuple[Prober, Sweep]:
    """Fit and test in turn, until the fit leaves out just what the tests set aside."""
    last = None
    for _ in range(_MOST_REFITS):
        fitted = refit(source, last.prober if last else screening, left_out)
        # If the model cannot do without them, the last fit that it could make must serve.
        last = fitted or last or Refit(Prober(source, screening.table), [])
        sweep = _sweep_at_fdr(last.prober, level, longest)
        if sweep.left_out == left_out:
            break
        left_out = sweep.left_out
    assert last is not None
    for problem in last.problems:
        warn(f"The model was fitted again without the anomalies. {problem}", ConvergenceWarning)
    return last.prober, sweep


def _warn_of_changes(table: Table, sweep: Sweep, longest: int) -> None:
    if sweep.changes:
        starts = ", and from ".join(table.label(row) for row, _ in sweep.changes[:3])
        warn(
            f"From {starts}, the response stays unusual for more than {longest} times. That is "
            "taken as a lasting change, which the model follows as well as it can. Give the "
            "formula a step() there, or raise `longest` if it is one long outbreak.",
            DataWarning,
        )


def _warn_of_starts(source: Source, prober: Prober, sweep: Sweep) -> None:
    """Say so if several anomalies vanish once the untested first observations are left out."""
    is_untested = ~source.engine.scored[:, None] & ~np.isnan(prober.values)
    if (
        prober.has_starts
        or len(sweep.aside) < 2
        or not 0 < 3 * is_untested.sum() < len(is_untested)
    ):
        return
    try:
        cells = [(row, response) for row, response in np.argwhere(is_untested).tolist()]
        later = Prober(source, prober.table_with(dict.fromkeys(cells, np.nan)))
        tail = _sweep(later, sweep.threshold, len(is_untested)).tail
    except DataError:  # the model cannot start without them
        return
    if (sweep.flagged & (tail > 0.05)).sum() > 1:
        warn(
            f"Some of these anomalies are unusual only beside the first {is_untested.sum()} "
            "observations, which start the filter and may be the odd ones. `fit()` tests those.",
            DataWarning,
        )


def _tabulate(
    source: Source, prober: Prober, sweep: Sweep, order: Array, level: float
) -> pd.DataFrame:
    """List the anomalies in the order of the data, whose rows were tested in this ``order``."""
    places = np.argsort(order)
    original_rows, series = np.nonzero(sweep.flagged[places])
    rows = places[original_rows]
    cells = list(zip(rows.tolist(), series.tolist(), strict=True))
    limits = [
        [
            prober.quantile(tuple(x for x in sweep.aside if x < cell), cell, probability)
            for cell in cells
        ]
        for probability in (level / 2, 1 - level / 2)
    ]
    columns = {"observed": prober.values[rows, series], "expected": sweep.expected[rows, series]}
    columns |= {"lower": np.array(limits[0], float), "upper": np.array(limits[1], float)}
    columns["tail_probability"] = sweep.tail[rows, series]
    table = pd.DataFrame(columns, source.engine.observations.table.index[original_rows])
    names = source.engine.observations.names
    if len(names) == 1:
        return table
    return table.set_index(pd.Index(np.array(names)[series], name="series"), append=True)
