"""One-step predictive distributions of rows of which some are set aside.

One pass of each member's filter gives the distribution of every response, set aside or not, and at
any value: see `Engine.one_step_at`.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.draws import take
from bayes_gest.results.checking.plausible import plausible_values
from bayes_gest.results.checking.residuals import past_limits
from bayes_gest.results.checking.subject import Rows, Subject
from bayes_gest.results.sample import MOST_NUMBERS, Sample
from bayes_gest.results.source import Maximised, Source
from bayes_gest.structure import Engine, OneStep, Resolved
from bayes_gest.structure.asking import OneStepAt
from bayes_gest.terms.expressions import Evaluator, Expression, undo
from bayes_gest.terms.limits import evaluate_at
from bayes_gest.terms.transforms import slope, untransformed

_DRAWS = 60
_ROUGH_DRAWS = 16
_LEAST_WEIGHT = 1e-6
_SETTLED = 1e-6
"""A stand-in has settled once it is within so many standard deviations of the expected value."""
_NODES, _NODE_WEIGHTS = hermegauss(15)


def column_of(response: Expression) -> str:
    """Name the column that is changed to change a response."""
    return (response.unlagged_columns or response.columns)[0]


def with_columns(
    table: Table, responses: Sequence[Expression], cells: Array, values: Array
) -> Table:
    """Return a table with other ``values`` (n, p) in the responses' columns, at marked cells."""
    for response, is_changed, column in zip(responses, cells.T, values.T, strict=True):
        if is_changed.any():
            table = table.with_value(column_of(response), is_changed, column[is_changed])
    return table


def as_columns(table: Table, responses: Sequence[Expression], values: Array) -> Array:
    """Return what each response's column must hold (n, p) for it to have these values.

    What has no inverse, such as abs(y) or I(y > 0), leaves its own values as they are.
    """
    known = partial(Evaluator(table).values, rows=np.arange(len(table)))
    columns = np.array(values)
    for index, response in enumerate(responses):
        name = column_of(response)
        solved = undo(response, name, values[:, index], known, table.numbers(name))
        if solved is not None:
            columns[:, index] = solved
    return np.where(np.isfinite(columns), columns, np.nan)


def _is_all_censored(table: Table) -> bool:
    """Tell whether no exact value is left, without which no engine takes a table."""
    if table.sides is None:
        return False
    return bool(table.sides[~np.isnan(table.numbers(table.responses[0]))].all())


def _with_starts(source: Source, sample: Sample, count: int) -> Sample:
    """Add draws of the diffuse states' starting values, and ``count`` of them to a lone value."""
    engine = source.engine
    rng = source.rng("starts")
    if len(sample) == 1 and not engine.scored[engine.observations.rows].all():
        sample = Sample.repeat(take(sample.draws, 0), count)
    given = sample
    if isinstance(source, Maximised) and engine.response is not None:
        # Each other value of the parameters would need its own sample of the states.
        given = Sample.repeat(source.maximum.values, len(sample))
    starts = given.collect(lambda draws: engine.starts(draws, rng), engine.observations.values.size)
    return Sample({**sample.draws, **starts}, sample.chains, sample.labels)


@np.errstate(all="ignore")
def _mixed(parts: Iterable[tuple[OneStep, float]], centre: Array) -> OneStep:
    """Mix distributions (S, n, p), each of a weight, without those that a filter has lost.

    The moments are summed about a ``centre`` (n, p), so that large means do not cancel.
    """
    totals = np.zeros((6, *centre.shape))
    for (mean, variance, below, cdf), weight in parts:
        is_kept = ~np.isnan(below + cdf)
        error = mean - centre
        terms = [np.ones(error.shape), error, error**2, variance, below, cdf]
        for total, term in zip(totals, terms, strict=True):
            total += weight * np.where(is_kept, term, 0.0).sum(axis=0)
    error, square, variance, below, cdf = totals[1:] / totals[0]
    return OneStep(centre + error, variance + np.fmax(square - error**2, 0.0), below, cdf)


class Member:
    """A few draws of one fit, and its checked filter. `read` gives it the rows to test."""

    engine: Engine

    def __init__(
        self, source: Source, weight: float, draws: int, *, is_checked: bool, with_starts: bool
    ) -> None:
        engine = source.engine
        self.weight = weight
        if isinstance(source, Maximised):
            sample = plausible_values(source, draws, may_drift=not with_starts)
        else:
            sample = source.sample.at_most(draws)
        self.has_starts = with_starts and bool(engine.count_starts())
        if self.has_starts:
            sample = _with_starts(source, sample, draws)
        elif not with_starts:  # Latent arrays have the length of the fitted rows.
            parameters = {name: sample.draws[name] for name in engine.parameters}
            sample = Sample(parameters, sample.chains, sample.labels)
        self.resolved = engine.resolved(sample.draws) if is_checked else Resolved(engine)
        if not with_starts:
            engine_after = self.resolved.engine.as_baseline(sample.draws)
            self.resolved = self.resolved._replace(engine=engine_after)
        self.sample = sample.at_most(self.resolved.most_draws)
        self.responses = engine.parts["mu"].predictor.responses
        # A lag of a missing response would leave the next time untested.
        self.needs_stand_ins = any(
            part.predictor.design.has_feedback for part in engine.parts.values()
        )
        self.needs_stand_ins |= any(lag for each in self.responses for _, lag in each.lags())

    def read(self, table: Table) -> "Member":
        """Return the member on other rows."""
        member = copy.copy(self)
        member.engine = self.resolved.engine.on(table)
        vars(member).pop("has_started", None)
        return member

    @cached_property
    def has_started(self) -> Array:
        """Mark the rows (n,) that are not spent on the filter's start."""
        engine = self.engine
        if self.has_starts:
            return np.ones(len(engine.observations), bool)
        is_after_start = np.cumsum(engine.scored) > 0
        return np.where(engine.observations.observed, engine.scored, is_after_start)

    @property
    def rounding(self) -> Array:
        """How far (2, n, 1) each response's rounding interval reaches below and above it."""
        response = self.engine.response
        if response is None or response.intervals is None:
            return np.zeros((2, 1, 1))
        return np.nan_to_num(np.array(response.intervals[:2]) - response.y)[..., None]


class _Pass:
    """A member's filter over a table, with its distributions on the scale of the mixture."""

    def __init__(self, member: Member, table: Table, prober: "Prober") -> None:
        self._member = member
        self._prober = prober
        self._table = table
        self._engine = member.engine
        if table is not member.engine.observations.table:
            self._engine = member.resolved.engine.on(table)
        usable = [part.predictor.usable for part in self._engine.parts.values()]
        self.is_predicted = np.all([member.has_started, *usable], axis=0)
        names = prober.subject.observations.names
        self._is_transformed = set(self._engine.observations.names) != set(names)
        self._places = [
            names.index(column_of(response) if self._is_transformed else response.text)
            for response in member.responses
        ]
        is_small = 8 * len(member.sample) * prober.values.size <= MOST_NUMBERS
        self._kept = list(self._functions()) if is_small else None

    def _functions(self) -> Iterator[OneStepAt]:
        return map(self._engine.one_step_at, self._member.sample.chunks(self._prober.values.size))

    def at(self, y: Array, *, is_observed: bool) -> OneStep:
        """Return the fields (n, p) at some values. Those that are observed may be rounded."""
        lower, upper = self._prober.subject.recorded_as(self._engine, y)
        reach = self._member.rounding if is_observed else np.zeros(2)
        is_falling = self._is_falling()
        lower = lower[:, self._places]
        upper = upper[:, self._places]
        ends = np.where(is_falling, upper, lower), np.where(is_falling, lower, upper)
        mean, variance, below, cdf = self._at_own_scale(ends[1], reach[1], is_falling)
        if reach.any() or not np.array_equal(lower, upper, equal_nan=True):
            below = self._at_own_scale(ends[0], reach[0], is_falling).cdf_below
        if is_observed:
            below, cdf = past_limits(below, cdf, self._member.engine.observations.sides[:, None])
        if self._is_transformed:
            mean, variance = self._untransformed(mean, variance)
        cdfs = np.where(is_falling, 1 - cdf, below), np.where(is_falling, 1 - below, cdf)
        return OneStep(*np.array([mean, variance, *cdfs])[..., np.argsort(self._places)])

    def _is_falling(self) -> Array:
        """Mark the member's responses (p,) that fall as the mixture's rise."""
        if not self._is_transformed:
            return np.zeros(len(self._places), bool)
        slopes = [slope(each, column_of(each), self._table) for each in self._member.responses]
        return np.asarray(np.any(np.array(slopes) < 0, axis=1))

    def _at_own_scale(self, y: Array, shift: Array, is_falling: Array) -> OneStep:
        """Mix the draws' distributions at values of the mixture's, in the member's order."""
        modelled = y
        if self._is_transformed:
            pairs = zip(self._member.responses, y.T, strict=True)
            modelled = np.column_stack(
                [evaluate_at(e, column_of(e), self._table, x) for e, x in pairs]
            )
        is_asked = ~np.isnan(y) & self.is_predicted[:, None]
        is_outside = is_asked & ~np.isfinite(modelled)
        modelled = np.where(is_asked & ~is_outside, modelled + shift, np.nan)
        functions = self._kept or self._functions()
        mean, variance, *cdfs = _mixed(
            ((at(modelled), 1.0) for at in functions), np.nan_to_num(modelled)
        )
        outside = (y > self._prober.typical[self._places]) != is_falling
        cdfs = [np.where(is_outside, outside, np.where(is_asked, cdf, np.nan)) for cdf in cdfs]
        return OneStep(mean, variance, *cdfs)

    @np.errstate(all="ignore")
    def _untransformed(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the moments of the columns, were the transformed responses normal."""
        sd = np.sqrt(np.where(np.isfinite(variance), variance, 0.0))
        nodes = np.moveaxis(mean + sd * _NODES[:, None, None], -1, 0)
        pairs = zip(self._member.responses, nodes, strict=True)
        solved = [untransformed(response, self._table, x) or ("", x) for response, x in pairs]
        columns = np.stack([values for _, values in solved], axis=-1)
        mean = np.average(columns, axis=0, weights=_NODE_WEIGHTS)
        return mean, np.average((columns - mean) ** 2, axis=0, weights=_NODE_WEIGHTS)


class Predictive:
    """The distribution of each cell (n, p), given the earlier ones that are not ``aside``.

    A member that cannot do with missing responses has the ``stand_ins`` in their columns.
    """

    def __init__(self, prober: "Prober", aside: Array, stand_ins: Array) -> None:
        self.prober = prober
        self.aside = aside
        self.stand_ins = stand_ins
        self.has_stand_ins = False
        responses = prober.subject.responses
        self._passes = []
        for member in prober.members:
            whole = member.engine.observations.table
            table = with_columns(whole, responses, aside, np.full(aside.shape, np.nan))
            if aside.any() and (member.needs_stand_ins or _is_all_censored(table)):
                table = with_columns(whole, responses, aside, stand_ins)
                self.has_stand_ins = True
            self._passes.append(_Pass(member, table, prober))
        self.is_predicted = np.all([x.is_predicted for x in self._passes], axis=0)[:, None]
        self._filled = prober.table
        self.values = prober.values
        """What is tested. A response that lags its own column lags the stand-ins."""
        if self.has_stand_ins:
            self._filled = with_columns(prober.table, responses, aside, stand_ins)
            self.values = np.where(np.isnan(prober.values), np.nan, self._responses(prober.table))

    def _responses(self, now: Table) -> Array:
        """Evaluate the responses (n, p) on a table's columns, with the stand-ins for their lags."""
        columns = {response: column_of(response) for response in self.prober.subject.responses}
        return np.column_stack(
            [evaluate_at(x, name, self._filled, now.numbers(name)) for x, name in columns.items()]
        )

    def at(self, y: Array, *, is_observed: bool = False) -> OneStep:
        """Return the distributions (n, p) at some values, which are NaN where none is wanted."""
        parts = [x.at(y, is_observed=is_observed) for x in self._passes]
        if len(parts) > 1:
            weights = [member.weight for member in self.prober.members]
            # A member on another scale has no moments at a value outside that scale's range.
            is_known = ~np.isnan([part.mean for part in parts])
            means = np.ma.masked_array([part.mean for part in parts], ~is_known)
            centre = np.ma.filled(np.ma.average(means, axis=0, weights=weights), np.nan)
            filled = [
                (np.where(known, part.mean, centre), np.where(known, part.variance, 0.0), *part[2:])
                for part, known in zip(parts, is_known, strict=True)
            ]
            as_draws = [OneStep(*np.array(fields)[:, None]) for fields in filled]
            parts = [_mixed(zip(as_draws, weights, strict=True), centre)]
        return OneStep(*np.where(self.is_predicted & ~np.isnan(y), parts[0], np.nan))

    @cached_property
    def tests(self) -> OneStep:
        """The distributions at the responses. A missing one has only its moments."""
        is_missing = np.isnan(self.values)
        asked = np.where(is_missing, self.prober.least, self.values)
        first = self.prober.first
        asked[:first] = np.where(self.aside[:first], asked[:first], np.nan)
        mean, variance, *cdfs = self.at(asked, is_observed=True)
        return OneStep(mean, variance, *np.where(is_missing, np.nan, cdfs))

    @property
    def is_lost(self) -> Array:
        """Mark the responses (n, p) that the filter fails at, as after a recursion explodes."""
        is_lost = self.is_predicted & ~np.isnan(self.values) & np.isnan(self.tests.cdf)
        is_lost[: self.prober.first] = False
        return np.asarray(is_lost)

    @property
    def _expected(self) -> Array:
        return np.round(self.tests.mean) if self.prober.is_whole else self.tests.mean

    @property
    def is_unsettled(self) -> Array:
        """Mark the stand-ins (n, p) that are not yet the expected values."""
        if not self.has_stand_ins:
            return np.zeros(self.aside.shape, bool)
        variance = np.nan_to_num(self.tests.variance, posinf=0.0)
        is_near = np.abs(self._responses(self._filled) - self._expected) <= _SETTLED * variance**0.5
        return np.asarray(self.aside & np.isfinite(self._expected) & ~is_near)

    @property
    def next_stand_ins(self) -> Array:
        """The columns' values (n, p) for the next pass: the expected ones, unless these are."""
        expected = as_columns(self._filled, self.prober.subject.responses, self._expected)
        is_kept = self.has_stand_ins & self.aside & ~self.is_unsettled
        return np.where(is_kept, self.stand_ins, expected)


class Prober:
    """Filters some ``rows`` at the parameters of a ``subject`` that may not have seen them all.

    It tests the rows from ``first`` on. If that is all of them, it is given the diffuse states'
    starting values. The first observations are then tested too, and one that is wrong does not make
    its season look wrong ever after.
    """

    def __init__(
        self, subject: Subject, rows: Rows, *, is_rough: bool = False, first: int = 0
    ) -> None:
        self.subject = subject
        self.first = first
        self._last: Predictive | None = None
        # Anomalies can make a filter's check very slow. A panel's also chooses what it can afford.
        is_checked = not is_rough or not rows.table.is_series
        most_draws = _ROUGH_DRAWS if is_rough else _DRAWS
        self._kept = np.flatnonzero(subject.weights > _LEAST_WEIGHT).tolist()
        self.members = []
        for index in self._kept:
            weight = subject.weights[index]
            draws = min(max(round(2 * weight * most_draws), _ROUGH_DRAWS), most_draws)
            source = subject.sources[index]
            self.members.append(
                Member(source, weight, draws, is_checked=is_checked, with_starts=not first)
            )
        self.is_whole = all(subject.is_whole(member.resolved.engine) for member in self.members)
        fitted = subject.observations.values
        self.least = np.nanmin(fitted, axis=0)
        self.typical = np.nanquantile(fitted, 0.5, axis=0, method="lower")
        self.extent = np.nanmax(fitted, axis=0) - self.least
        self._read(rows)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the passes, which hold functions, and belong to these rows alone."""
        return {name: x for name, x in vars(self).items() if name != "whole"} | {"_last": None}

    def on(self, rows: Rows) -> "Prober":
        """Return a prober of other rows, at the same parameters."""
        prober = copy.copy(self)
        prober._read(rows)
        return prober

    def _read(self, rows: Rows) -> None:
        self.rows = rows
        self.table = rows.table
        self.values = rows.values
        tables = [rows.by_member[index] for index in self._kept]
        self.members = [x.read(table) for x, table in zip(self.members, tables, strict=True)]

    @cached_property
    def whole(self) -> Predictive:
        """The distributions with nothing set aside."""
        shape = self.values.shape
        return Predictive(self, np.zeros(shape, bool), np.full(shape, np.nan))

    def predictive(self, aside: Array, stand_ins: Array | None = None) -> Predictive:
        """Return the distributions with some cells (n, p) set aside.

        The stand-ins are by default the values that are expected with none aside.
        """
        if not aside.any():
            return self.whole
        if stand_ins is None:
            needs_them = any(member.needs_stand_ins for member in self.members)
            needs_them |= self.table.sides is not None
            stand_ins = self.whole.next_stand_ins if needs_them else np.full(aside.shape, np.nan)
        last = self._last
        if last is not None and np.array_equal(last.aside, aside):
            is_same = np.array_equal(last.stand_ins[aside], stand_ins[aside], equal_nan=True)
            if is_same or not last.has_stand_ins:
                return last
        self._last = Predictive(self, aside, stand_ins)
        return self._last

    def explain_failure(self, row: int) -> str:
        """Say why the filter has no distribution at a row."""
        causes = (x.engine.explain_failure(take(x.sample.draws, 0)) for x in self.members)
        fallback = f"The one-step distribution at {self.table.label(row)} is not finite."
        return next(filter(None, causes), fallback)
