"""The intervals that a rounded response stands for, on the scale on which it is modelled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.censoring import SIDES, STRICT
from bayes_gest.data.rounding import Grid, Widths, find_widths, has_ties
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.families import Family
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.priors import Prior
from bayes_gest.structure.response import Intervals, Response
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.limits import evaluate_at
from bayes_gest.terms.predictor import Predictor
from bayes_gest.terms.transforms import slope

_ON_GRID = 0.2
"""A limit this share of a step past a level counts as that level, since levels may be uneven."""
_INSIDE = 1 - 1e-9
"""An interval stops this share of the way to the end of the family's range."""


@dataclass(frozen=True, eq=False)
class Recording:
    """The resolution of the ``column`` behind a response, or with no column, of the response."""

    widths: Widths
    response: Expression
    column: str | None
    levels: Array
    """The uncensored values among the reference rows, sorted, which show where the grid lies."""

    def intervals(self, table: Table, y: Array, family: Family) -> Intervals:
        """Return the intervals of the responses y (n,). A point mass stays exact."""
        recorded = y if self.column is None else table.numbers(self.column)
        width = self.widths(recorded)
        ends = recorded + np.outer([-0.5, 0.5], width)
        if table.sides is not None and self.column is not None:
            is_strict = np.abs(table.numbers(SIDES)) == STRICT
            limits = self._limits(recorded, width, table.sides, is_strict)
            ends = np.where(table.sides == 0, ends, limits)
        if self.column is not None:
            ends = np.array([evaluate_at(self.response, self.column, table, end) for end in ends])
            # The Jacobian of a transformed response then gives a density of the column exactly.
            width = width * np.abs(slope(self.response, self.column, table))
        support = family.support
        ends = np.clip(
            np.where(np.isfinite(ends) & ~np.isin(y, support.atoms), ends, y),
            y - _INSIDE * (y - support.lower),
            y + _INSIDE * (support.upper - y),
        )
        lower, upper = np.sort(ends, axis=0)
        width = np.where(np.isfinite(width) & (width > 0), width, upper - lower)
        return Intervals(lower, upper, np.where(upper > lower, width, 0.0))

    @np.errstate(all="ignore")
    def _limits(self, limit: Array, width: Array, sides: Array, is_strict: Array) -> Array:
        """Return where the values begin that are recorded at or past each limit."""
        if not len(self.levels):
            return limit
        midpoints = (self.levels[1:] + self.levels[:-1]) / 2
        nearest = self.levels[np.searchsorted(midpoints, limit)]
        distance = sides * (limit - nearest) / width
        steps = np.where(is_strict, np.floor(distance + _ON_GRID) + 1, np.ceil(distance - _ON_GRID))
        # A recorded value keeps its whole interval, even if it is the limit, as 0.5 beside <=0.5.
        steps = np.where(distance >= 0, np.maximum(steps, 1.0), steps)
        return np.where(width > 0, nearest + sides * (steps - 0.5) * width, limit)


def read_resolution(resolution: Any, family: Family) -> float | None:
    """Check the argument ``resolution``."""
    if resolution is None:
        return None
    is_number = isinstance(resolution, Real) and not isinstance(resolution, bool)
    if not (is_number and 0 <= float(resolution) < np.inf):
        raise FormulaError(
            "`resolution` is the step in which the response was recorded, such as 0.1, or 0 for "
            f"exact values: not {resolution!r}."
        )
    if resolution and family.discrete:
        raise FormulaError(
            f"`resolution` is for rounded measurements, but the {family.name} family gives each "
            "count its own probability. Drop it, or choose a continuous family."
        )
    return float(resolution)


def stated_recording(response: Expression, table: Table, step: float) -> Recording:
    """Return the recording of a response whose first column is rounded to this step."""
    column = _recorded_column(response, table)
    if column is None:
        raise FormulaError(
            f"`resolution` needs a response that rises or falls with its column, and "
            f"`{response.text}` does not. Make it a column of the data."
        )
    return Recording(Grid(step), response, column, _levels(table, table.numbers(column)))


def find_recording(response: Expression, table: Table, y: Array) -> Recording | None:
    """Return the recording that the data show, if a scale could shrink on the ties of y (n,).

    y is NaN where it is missing, censored or at a point mass.
    """
    if not has_ties(table.end_to_end(y, 1)):
        return None
    column = _recorded_column(response, table)
    if column is not None:
        recorded = np.where(np.isnan(y), np.nan, table.numbers(column))
        if widths := find_widths(table.end_to_end(recorded, 1)):
            return Recording(widths, response, column, _levels(table, recorded))
    widths = None if table.censoring else find_widths(table.end_to_end(y, 1))
    return None if widths is None else Recording(widths, response, None, _levels(table, y))


def above_rounding(item: Parameter, response: Response, mu: Predictor, priors: Any) -> Parameter:
    """Keep a regime's ``sigma`` above the least that rounded values show, unless it has a prior.

    A normal with a standard deviation of width / sqrt(2 pi) has a greatest density of 1 / width,
    which is that of an interval with all the probability. So ties gain no more than they should.
    """
    family = response.family
    if item.name != "sigma" or item.shape or family.discrete or item.is_fixed:
        return item
    y = np.where(response.has_mass, np.nan, response.y)
    if (recording := find_recording(mu.responses[0], mu.table, y)) is None:
        return item
    levels, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    width = np.median(recording.intervals(mu.table, y, family).width[y == levels[counts.argmax()]])
    start_values = family.start(y)
    sd, halved_sd = (
        np.sqrt(family.variance(**start_values | {"sigma": share * start_values["sigma"]}))
        for share in (1.0, 0.5)
    )
    if not (width > 0 and 0.4 < halved_sd / sd < 0.6):  # `sigma` is not a scale in this family
        return item
    least_sigma = float(start_values["sigma"] / sd * width / np.sqrt(2 * np.pi))
    prior = Prior(
        "TruncatedNormal",
        mu=0.0,
        sigma=1.5 * max(start_values["sigma"], least_sigma),
        lower=least_sigma,
    )
    # A saved model states its default prior, and is still the same model.
    stated = priors.get("sigma", prior) if isinstance(priors, Mapping) else prior
    if not (isinstance(stated, Prior) and stated == prior):
        return item
    start = max(float(item.start), 1.5 * least_sigma)
    return replace(item, prior=prior, start=start, domain=Interval(least_sigma))


def _levels(table: Table, recorded: Array) -> Array:
    is_uncensored = table.sides is None or table.sides == 0
    return np.unique(recorded[~np.isnan(recorded) & is_uncensored])


def _recorded_column(response: Expression, table: Table) -> str | None:
    """Name the response's first column, if the response is a monotone function of it."""
    if not response.unlagged_columns:
        return None
    column = response.unlagged_columns[0]
    try:
        slope(response, column, table)
    except DataError:
        return None
    return column
