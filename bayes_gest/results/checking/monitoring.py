"""Alarms as they would have sounded: a model learnt from a baseline judges each later row in turn.

Nothing that decides a verdict reads a later row. The priors, the encodings, the parameters and the
choice of filter come from the baseline, and the seed is fixed. The cutoff is the same for each row,
where a false discovery rate would tie it to all the others.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    NumericalError,
    holding_warnings,
    warn,
)
from bayes_gest.results.checking.anomalies import (
    Search,
    count_sides,
    default_longest,
    search_in_hindsight,
)
from bayes_gest.results.checking.peers import in_testing_order
from bayes_gest.results.checking.probing import Prober
from bayes_gest.results.checking.subject import Subject
from bayes_gest.results.checking.sweeping import Rule, sweep
from bayes_gest.terms.periods import season_lengths

_BASELINE_RATE = 0.01
"""The false discovery rate at which the baseline's own anomalies are left out of its fit."""
_ASIDE_SHARE = 0.02
"""An alarm is set aside if its tail is within this share of the cutoff, or the series leans.

A false alarm may be a true move of the level. Each that was set aside would leave the filter
behind, and so raise more of them.
"""


class Baseline(NamedTuple):
    """A model of the first ``rows``, on all the rows in this ``order``."""

    rows: int
    prober: Prober
    order: Array
    aside: Array
    """Marks the baseline's own anomalies, (n, p)."""


def baseline_rows(table: Table, baseline: Any) -> int:
    """Count the rows up to a time and at it. A year, a month or a day includes all of itself."""
    axis = table.axis
    times = axis.position(baseline, onward=True) + 1
    if axis.step.unit != "label":
        times = max(int(axis.index.searchsorted(axis.span(baseline)[1], side="right")), 1)
    rows = table.rows_before(times)
    if rows == len(table):
        raise DataError(
            f"baseline={baseline!r} leaves no row to judge: the data end at "
            f"{axis.label(len(axis) - 1)}. Choose an earlier time."
        )
    return rows


def _check_baseline(subject: Subject, rows: int) -> None:
    """Refuse a baseline that cannot show a season, or that ends before a stated event."""
    table = subject.observations.table
    last = int(table.steps[rows - 1])
    ending = table.axis.label(last)
    seen = table.steps[:rows][subject.observations.observed[:rows]]
    span = np.ptp(table.clock[seen]) + 1 if len(seen) else 0.0
    for source in subject.sources:
        source.engine.check_baseline(rows)
        formulas = [predictor.formula for predictor in source.engine.predictors]
        for text, length in season_lengths(formulas, table).items():
            if span < np.floor(length):
                raise DataError(
                    f"The baseline, up to {ending}, is too short to learn the season of `{text}`: "
                    f"its observations span {span:.4g} steps, and one cycle takes {length:.4g}. "
                    "Choose a later `baseline`, best with two cycles or more, or drop that term."
                )
        if (event := max(subject.events(source.engine), default=0)) > last:
            raise DataError(
                f"The model has an intervention or a break at {table.axis.label(event)}, of which "
                f"the baseline, up to {ending}, shows nothing. Drop it, or choose a later "
                "`baseline`."
            )


def learn_baseline(subject: Subject, rows: int, longest: int | None) -> Baseline:
    """Fit the first rows afresh, and then again without their own anomalies."""
    _check_baseline(subject, rows)
    table = subject.observations.table
    ending = table.axis.label(int(table.steps[rows - 1]))
    try:
        with holding_warnings(ConvergenceWarning) as problems:
            first = subject.before(rows)
        past = search_in_hindsight(first, _BASELINE_RATE, "both", longest)
    except (DataError, FormulaError, NumericalError) as error:
        raise type(error)(
            f"The baseline, up to {ending}, is too short or too poor to learn the model from. "
            f"{error} A later `baseline` gives it more rows."
        ) from error
    fitted = past.prober.subject
    for problem in problems if fitted is first else ():
        warn(f"The model was fitted to the baseline. {problem}", ConvergenceWarning)
    prober, order = in_testing_order(Prober(fitted, subject.rows_for(fitted), first=rows))
    aside = np.zeros(prober.values.shape, bool)
    aside[past.order] = past.sweep.aside
    return Baseline(rows, prober, order, aside[order])


def monitor(baseline: Baseline, level: float, side: str, longest: int | None) -> Search:
    """Judge the rows after a baseline."""
    prober = baseline.prober
    longest = longest or default_longest(int(prober.table.steps[baseline.rows - 1]) + 1)
    cutoff = level / count_sides(side)
    rule = Rule(_ASIDE_SHARE * cutoff, longest, baseline.rows, rising_cutoff=cutoff)
    swept = sweep(prober, rule, prober.predictive(baseline.aside))
    return Search(prober, baseline.order, swept, cutoff, longest)
