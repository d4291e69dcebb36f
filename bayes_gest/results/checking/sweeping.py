"""Test the observations in order, each given the earlier ones that were not set aside.

Filtering again after each anomaly would cost their number times the length. So a pass of the filter
takes a guess at all that is set aside, and the rule is then applied to all its tests. They are
right up to the first cell at which the rule departs from the guess, and what the rule says of the
later cells is the next guess. The result is exactly that of going one cell at a time. Anomalies
that are far apart are all settled by the same few passes.

A cell is a row and a response, and is counted along the flattened (n, p) array.
"""

from bisect import insort
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_gest.arrays import Array
from bayes_gest.results.checking.probing import Predictive, Prober
from bayes_gest.structure import OneStep

_STILL_OUT = 0.025
"""The tail probability that continues a run."""
_LEAD = 4
_LEANING = ndtri(0.95) * _LEAD**0.5
"""A series leans if its last `_LEAD` normal scores add up to this, as by chance 5% would."""
_SMALLEST_TAIL = 2.0**-53
"""A float cannot show how far a distribution function is from 1 beyond this."""


def tail_probability(tests: OneStep, side: str = "both") -> Array:
    """Return the probability of a value as far out on a side: by default, on the one it lies on."""
    above = 1 - tests.cdf_below
    if side == "both":
        return np.asarray(np.clip(np.minimum(tests.cdf, above), _SMALLEST_TAIL, 0.5))
    return np.asarray(np.clip(above if side == "upper" else tests.cdf, _SMALLEST_TAIL, 1.0))


def normal_scores(tests: OneStep, least_tail: float) -> Array:
    """Return the values on the normal scale, no further out than a tail probability."""
    middle = (tests.cdf_below + tests.cdf) / 2
    return np.asarray(ndtri(np.clip(middle, least_tail, 1 - least_tail)))


def is_high(tests: OneStep) -> Array:
    """Mark the values whose upper tail is the smaller."""
    return np.asarray(1 - tests.cdf_below < tests.cdf)


class Rule(NamedTuple):
    """A value whose smaller tail probability is at most ``cutoff`` starts a run.

    A run is set aside for as long as it stays about as far out, even where the growing uncertainty
    of the forecast would let it pass. One of more than ``longest`` times is a lasting change, and
    is given back to the filter.
    """

    cutoff: float
    longest: int
    first: int = 0
    """The first row that is judged. If it is not 0, no verdict is ever taken back."""
    rising_cutoff: float = 0.0
    """A milder cutoff, for a value whose series has been leaning to its side."""


class Stage(NamedTuple):
    """What was set aside when the cells before ``stop`` were tested, from the last stage's on."""

    stop: int
    aside: Array
    stand_ins: Array


class Sweep(NamedTuple):
    """The tests of every cell, and what came of them. Each array is (n, p)."""

    tests: OneStep
    values: Array
    stages: list[Stage]
    changes: list[int]
    """The rows that start the runs that were too long to set aside."""
    unfollowed: Array
    """Marks the observations of those that the model fails to follow."""
    failure: int | None
    """The row at which the filter fails, if setting the earlier anomalies aside does not help."""

    @property
    def aside(self) -> Array:
        """Mark what is set aside in the end."""
        return self.stages[-1].aside

    @property
    def left_out(self) -> Array:
        """Mark what the model should not learn its parameters from."""
        return np.asarray(self.aside | self.unfollowed)


class Chains:
    """The cells that have a test, one series after another and each in order of time."""

    def __init__(self, prober: Prober, is_tested: Array) -> None:
        table = prober.table
        p = is_tested.shape[1]
        self.series_of = (table.groups.codes[:, None] * p + np.arange(p)).ravel()
        self.step_of = np.repeat(table.steps, p)
        cells = np.flatnonzero(is_tested)
        self.cells = cells[np.argsort(self.series_of[cells], kind="stable")]
        self.series = self.series_of[self.cells]
        self._places = np.zeros(is_tested.size, np.int64)
        self._places[self.cells] = np.arange(len(self.cells))

    @property
    def is_new_time(self) -> Array:
        """Mark the cells that are not a replicate of the one before."""
        is_later = np.diff(self.step_of[self.cells], prepend=-1) != 0
        return np.asarray(is_later | (np.diff(self.series, prepend=-1) != 0))

    def following(self, cell: int, count: int) -> Array:
        """Return up to so many of the cells that follow one in its series."""
        later = self.cells[self._places[cell] + 1 :][:count]
        return np.asarray(later[self.series_of[later] == self.series_of[cell]])

    def leading_sums(self, values: Array, count: int) -> Array:
        """Sum flat values over up to so many cells before each in its series."""
        totals = np.r_[0.0, np.cumsum(values[self.cells])]
        places = np.arange(len(self.cells))
        firsts = np.maximum(places - count, np.searchsorted(self.series, self.series))
        sums = np.zeros(len(values))
        sums[self.cells] = totals[places] - totals[firsts]
        return sums

    def long_runs(self, members: Array, longest: int) -> Array:
        """Return the members that lie in runs of over ``longest`` times, unless they are most."""
        inside = members[self.cells]
        is_first = np.diff(inside, prepend=False) | (np.diff(self.series, prepend=-1) != 0)
        run = np.cumsum(is_first)
        times_in_run = np.bincount(run, is_first | self.is_new_time)
        long = self.cells[inside & (times_in_run[run] > longest)]
        return long if 2 * len(long) <= len(self.cells) else long[:0]


@dataclass
class _Run:
    """Cells of one series, in a row and on one side, with the sizes of their errors in order."""

    is_high: bool
    cells: list[int] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    steps: set[int] = field(default_factory=set)

    def goes_on(self, is_high: bool, tail: float, error: float) -> bool:
        middle = len(self.errors) // 2
        typical_error = (self.errors[middle] + self.errors[~middle]) / 2
        return is_high == self.is_high and (tail < _STILL_OUT or error > typical_error / 2)

    def add(self, cell: int, step: int, error: float) -> None:
        self.cells.append(cell)
        self.steps.add(step)
        insort(self.errors, error)


class _Verdicts(NamedTuple):
    """What the rule makes of some tests. The arrays are flat."""

    aside: Array
    is_lasting: Array
    runs: list[_Run]
    overlong: _Run | None
    """The first run to become too long, of those that are not known for changes."""


def _apply(
    rule: Rule, tests: OneStep, values: Array, chains: Chains, changes: set[int]
) -> _Verdicts:
    """Go through the tests in order. ``changes`` are the first cells of the known changes."""
    tails = tail_probability(tests).ravel()
    cells = np.flatnonzero(~np.isnan(tails))
    cells = cells[cells >= rule.first * values.shape[1]]
    sides = is_high(tests).ravel()
    lead = chains.leading_sums(np.nan_to_num(normal_scores(tests, _STILL_OUT)).ravel(), _LEAD)
    is_leaning = np.where(sides, lead, -lead) > _LEANING
    starts = (tails <= rule.cutoff) | (is_leaning & (tails <= rule.rising_cutoff))
    columns = chains.series_of, chains.step_of, tails, sides, np.abs(values - tests.mean), starts
    aside, is_lasting = np.zeros((2, len(tails)), bool)
    runs = []
    overlong = None
    open_runs: dict[int, _Run] = {}
    lasting_sides: dict[int, bool] = {}
    rows = zip(cells.tolist(), *(x.ravel()[cells].tolist() for x in columns), strict=True)
    for cell, series, step, tail, side, error, is_start in rows:
        run = open_runs.pop(series, None)
        has_lasted = lasting_sides.pop(series, None) == side and tail < _STILL_OUT
        if has_lasted or (cell in changes and not rule.first):
            lasting_sides[series] = side
            is_lasting[cell] = True
            continue
        if run is None or not run.goes_on(side, tail, error):
            if not is_start:
                continue
            run = _Run(side)
            runs.append(run)
        run.add(cell, step, error)
        aside[cell] = True
        if len(run.steps) <= rule.longest:
            open_runs[series] = run
            continue
        lasting_sides[series] = side
        if run.cells[0] in changes:
            aside[run.cells] = False
        elif overlong is None:
            overlong = run
    return _Verdicts(aside, is_lasting, runs, overlong)


def _next_guess(verdicts: _Verdicts, guess: Array, chains: Chains, longest: int) -> Array:
    """Take the rule's verdicts, and let each run that has outgrown the last guess double."""
    aside = verdicts.aside.copy()
    for run in verdicts.runs:
        if len(run.cells) > 1 and not guess[run.cells[-1]]:
            room = longest + 1 - len(run.steps)
            aside[chains.following(run.cells[-1], min(len(run.cells), room))] = True
    return aside


def _first(marks: Array, start: int) -> int:
    """Return the first marked cell from ``start`` on, or the number of cells if there is none."""
    later = marks.ravel()[start:]
    return start + int(later.argmax()) if later.any() else marks.size


def sweep(prober: Prober, rule: Rule, start: Predictive) -> Sweep:
    """Apply a rule. ``start`` is the first guess, and decides for the rows that are not judged."""
    shape = prober.values.shape
    size = prober.values.size
    first_judged = rule.first * shape[1]
    chains = Chains(prober, ~np.isnan(prober.values))
    found = np.full((5, size), np.nan)
    predictive = start
    stages = []
    changes = set[int]()
    settled = 0  # The cells before it have their final tests.
    while True:
        found[:, settled:] = np.reshape([*predictive.tests, predictive.values], (5, -1))[
            :, settled:
        ]
        *fields, values = found.reshape(5, *shape)
        tests = OneStep(*fields)
        guess = predictive.aside.ravel()
        verdicts = _apply(rule, tests, values, chains, changes)
        verdicts.aside[:first_judged] = guess[:first_judged]
        wrong = _first((verdicts.aside != guess) | predictive.is_unsettled.ravel(), settled)
        lost = _first(predictive.is_lost, settled)
        aside = _next_guess(verdicts, guess, chains, rule.longest)
        # Nothing that is set aside can blow a recursion up, so its next pass reaches further.
        aside[lost:] |= predictive.is_lost.ravel()[lost:]

        run = verdicts.overlong
        if run is not None and run.cells[-1] <= min(wrong, lost):
            changes.add(run.cells[0])
            aside[run.cells] = False
            settled = run.cells[-1 if rule.first else 0] + 1
            if rule.first:
                stages.append(Stage(settled, predictive.aside, predictive.stand_ins))
        elif wrong < lost:
            settled = wrong + 1
        else:
            break
        aside[:settled] = _apply(rule, tests, values, chains, changes).aside[:settled]
        aside[:first_judged] = guess[:first_judged]
        predictive = prober.predictive(aside.reshape(shape), predictive.next_stand_ins)

    stages.append(Stage(size, verdicts.aside.reshape(shape), predictive.stand_ins))
    unfollowed = np.zeros(size, bool)
    tested = Chains(prober, ~np.isnan(tests.cdf))
    unfollowed[tested.long_runs(verdicts.is_lasting, rule.longest)] = True
    starts = [cell // shape[1] for cell in sorted(changes)]
    failure = lost // shape[1] if lost < size else None
    return Sweep(tests, values, stages, starts, unfollowed.reshape(shape), failure)
