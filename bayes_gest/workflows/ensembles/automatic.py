"""`auto`: read the data, fit the candidates, and weight them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arguments import Seed
from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    NumericalError,
    holding_warnings,
    warn,
)
from bayes_gest.models import GaussianSSM
from bayes_gest.models.inputs import Inputs
from bayes_gest.models.plain import to_plain
from bayes_gest.models.statement import gaussian_scale, read_formula
from bayes_gest.progress import progress, shows_progress
from bayes_gest.results import Fit
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.settings import own_settings
from bayes_gest.structure import Engine
from bayes_gest.terms.design import Design
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.formula import Formula
from bayes_gest.workflows.ensembles.candidates import Candidate, Catalogue
from bayes_gest.workflows.ensembles.closures import Closures
from bayes_gest.workflows.ensembles.endings import FinalOutliers
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.fitting import fit_candidate
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.ensembles.respondents import AutomaticRespondent
from bayes_gest.workflows.ensembles.screening import Season, is_learnable, possible_seasons
from bayes_gest.workflows.ensembles.support import ResponseRange
from bayes_gest.workflows.ensembles.tapering import tapered
from bayes_gest.workflows.ensembles.weighting import RollingOrigins
from bayes_gest.workflows.sampling import seed_for, start_seed

_LEAST_OBSERVATIONS = 3
_FAILURES = (DataError, FormulaError, NumericalError, np.linalg.LinAlgError, FloatingPointError)
_DEFERRED: ContextVar[tuple[int, Mapping[str, Any]] | None] = ContextVar("deferred", default=None)


@shows_progress
def auto(
    formula: str,
    data: Any,
    period: Any = None,
    *,
    time: str | None = None,
    spacing: str = "calendar",
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Ensemble:
    """Fit a few models that suit a series, and weight them by how they forecast it.

    Parameters
    ----------
    formula : str
        A response, such as ``"sales"``, or one with covariates: ``"sales ~ price + promotion"``.
        Trends and seasons are chosen for you.
    data
        As for any builder. A missing response is NaN.
    period : number, word or list of them, optional
        The seasons, in steps or as ``"day"``, ``"week"``, ``"month"`` or ``"year"``; 1 for none.
        Each is used. By default the day, the week and the year are used if the data show them.
    time : str, optional
        The column that holds the time, if the index does not.
    spacing : {"calendar", "rows"}
        Whether a period with no row is a missing observation, or does not exist.
    random_seed : int or numpy.random.Generator, optional
        For the fits.
    progressbar : bool
        Whether to show progress.

    Returns
    -------
    Ensemble
        It prints each candidate's weight, and the line of code that builds it.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> ensemble = bg.auto("drivers", bg.datasets.load("seatbelts"), progressbar=False)
    >>> ensemble.forecast_table(12).shape
    (12, 9)
    """
    statement = Statement(formula, to_plain(period), time, spacing)
    deferred = _DEFERRED.get()
    table = statement.read(data)
    seed = deferred[0] if deferred and random_seed is None else start_seed(random_seed)
    members = Automatic(statement, table, seed, deferred[1] if deferred else {})
    members.is_seeded = random_seed is not None
    members.statement.seasons(table)
    if not deferred:
        members.settle(progressbar=progressbar)
    return Ensemble(members)


@contextmanager
def deferring(seed: int, options: Mapping[str, Any]) -> Iterator[None]:
    """Let `auto` fit only when its fits are needed, and by default with this seed.

    `fit_many` can then see what a function asks for, and find it in a file.
    """
    token = _DEFERRED.set((seed, options))
    try:
        yield
    finally:
        _DEFERRED.reset(token)


@dataclass(frozen=True)
class Statement:
    """The user's arguments to `auto`, as plain data."""

    formula: str
    period: Any
    time: str | None
    spacing: str

    @cached_property
    def parsed(self) -> Formula:
        """The formula, checked for what `auto` cannot use."""
        is_bare = isinstance(self.formula, str) and "~" not in self.formula
        parsed = read_formula(f"{self.formula} ~ 1" if is_bare else self.formula)
        if len(parsed.responses) > 1:
            raise FormulaError("`auto` takes one response. For several series, use `fit_many`.")
        refused = [call.text for call in parsed.calls]
        refused += [f"offset({x.text})" for x in parsed.offsets]
        columns = set(parsed.responses[0].columns)
        refused += [x.text for x in parsed.fixed_expressions if columns.intersection(x.columns)]
        if parsed.intercept is False:
            refused.append("0")
        if refused:
            text = refused[0]
            raise FormulaError(
                f"`auto` takes a response and covariates, and not `{text}`: it chooses the scale, "
                "the level, the seasons and the dependence itself. Drop that term, or build "
                "models with it and `stack` their fits."
            )
        return parsed

    @property
    def sides(self) -> tuple[str, str]:
        """The response and the covariates, as they were written."""
        response, _, effects = self.formula.partition("~")
        return response.strip(), "" if effects.strip() == "1" else effects.strip()

    @property
    def inputs(self) -> Inputs:
        """The reader of the data. It is given the periods in steps, which can set the calendar."""
        given = self.period if isinstance(self.period, list) else [self.period]
        in_steps = [
            period for period in given if type(period) in (int, float) and 2 <= period < np.inf
        ]
        seasons = [read_formula(f"seasonal({period})", response=False) for period in in_steps]
        return Inputs([self.parsed, *seasons], {})

    def read(self, data: Any) -> Table:
        """Check the data."""
        if self.spacing == "continuous":
            raise FormulaError(
                '`auto` needs whole steps. Use spacing="rows", or `stack` your own models.'
            )
        with own_settings():
            return self.inputs.check(self.inputs.read(data, self.time, self.spacing))

    def seasons(self, table: Table) -> list[Season]:
        """Return the periods to look for."""
        return possible_seasons(self.period, table)


class Chosen(NamedTuple):
    """The candidates that were fitted, their weights, and why any other failed."""

    fits: dict[str, Fit]
    weights: Array
    dropped: dict[str, str]
    closures: Closures
    is_tapered: bool = False


@dataclass(eq=False)
class Automatic(Members):
    """The ensemble of a statement and its data. ``options``, if any, are for each `fit`."""

    statement: Statement
    data: Table
    seed: int
    options: Mapping[str, Any] = field(default_factory=dict)
    chosen: Chosen | None = None
    is_seeded: bool = False
    paths_a_draw = 5

    @property
    def fits(self) -> dict[str, Fit]:
        return self.settle().fits

    @property
    def weights(self) -> Array:
        return self.settle().weights

    @property
    def dropped(self) -> dict[str, str]:
        return self.settle().dropped

    @property
    def responses(self) -> Sequence[Expression]:
        return self.statement.parsed.responses

    @property
    def size(self) -> int:
        return 2000

    @property
    def closures(self) -> Closures:
        """When the series is closed."""
        return self.settle().closures

    @property
    def table(self) -> Table:
        return self.data

    @cached_property
    def support(self) -> ResponseRange:
        """The values that the response takes when it is open."""
        return self._support(self.table_of(None))

    def _support(self, table: Table) -> ResponseRange:
        response = self.responses[0]
        return ResponseRange.of(response.evaluate(table), is_column=response.operation == "column")

    @property
    def models(self) -> list[Any]:
        return [GaussianSSM(self.statement.parsed.text, self.data)]

    def table_of(self, name: Any) -> Table:
        return self.engine.observations.table if len(self.closures.hidden) else self.data

    def continuing(self, earlier: Members, name: Any) -> Table:
        assert isinstance(earlier, Automatic)
        return earlier.closures.hide(self.data)

    def futures(self, steps: Any, data: Any) -> dict[Any, Table]:
        future = self.statement.inputs.future(self.data, steps, data)
        return dict.fromkeys(self.fits, self.closures.hide(future))

    def common(self, engine: Engine, draws: Array, table: Table, first: int | None) -> Array:
        draws = super().common(engine, draws, table, first)
        if self.settle().is_tapered:
            draws = tapered(draws, engine, self.observations.values[:, 0], self.support)
        draws = self.support.observe(draws, engine)
        if first is None:
            was_closed = np.isin(np.arange(len(table)), self.closures.rows)
            return np.where(was_closed[:, None], 0.0, draws)
        return draws

    def respondent(self, name: Any, count: int) -> Respondent:
        plain = super().respondent(name, count)
        is_tapered = self.settle().is_tapered
        return AutomaticRespondent(
            plain.source, plain.sample, plain.forecaster, self.support, self.closures, is_tapered
        )

    @property
    def rounds(self) -> bool:
        return self.support.is_whole

    def recorded_as(self, engine: Engine, y: Array) -> tuple[Array, Array]:
        return self.support.observed_as(y, engine)

    def chosen_events(self, engine: Engine) -> list[int]:
        stated = self.statement.parsed.fixed_expressions
        written = {part.value for expression in stated for part in expression.walk()}
        starts = engine.parts["mu"].predictor.design.starts
        return [row for when, row in starts.items() if when not in written]

    def untested(self, earlier: Members) -> Array:
        assert isinstance(earlier, Automatic)
        first = len(earlier.data)
        is_closed = np.isin(np.arange(len(self.data)), earlier.closures.rows)
        is_closed[first:] = earlier.closures.open_probability(self.data, first) == 0
        return is_closed

    def draw_open(self, future: Table, count: int, rng: Rng) -> Array:
        return self.closures.draw_open(future, len(self.data), count, rng)

    def open_probability(self, future: Table) -> Array:
        return self.closures.open_probability(future, len(self.data))

    def before(
        self, rows: int, seed: int, options: Mapping[str, Any], last: Members | None = None
    ) -> "Automatic":
        return self._remade(data=self.data.head(rows), seed=seed, options=options or self.options)

    def appended(self, new_rows: Any) -> "Automatic":
        return self._remade(data=self.statement.inputs.append(self.data, new_rows))

    def changed(self, change: Callable[[Table], Table]) -> "Automatic":
        return self._remade(data=change(self.data))

    def _remade(self, **changes: Any) -> "Automatic":
        members = replace(self, chosen=None, **changes)
        members.settle()
        return members

    def request(self) -> dict[str, Any]:
        """Return what the call of `auto` asked for, apart from its data."""
        given = self.statement
        statement = [given.formula, given.period, given.time, given.spacing]
        return {"statement": statement, "given_seed": self.seed if self.is_seeded else None}

    def record(self) -> dict[str, Any]:
        return self.request() | {
            "seed": self.seed,
            "options": to_plain(self.options),
            "dropped": self.dropped,
            "closures": asdict(self.closures),
            "is_tapered": self.settle().is_tapered,
        }

    def describe(self) -> tuple[str, list[str]]:
        remarks = [f"Dropped `{name}`: {reason}" for name, reason in self.dropped.items()]
        remarks += self.closures.describe(self.data)
        if self.statement.period is None and self.data.axis.index.dtype.kind in "iuO":
            remarks.append("The times are not dates, so no season was tried. `period` gives one.")
        return f"Automatic ensemble of {self.names[0]}", remarks

    def settle(self, *, progressbar: bool = False) -> Chosen:
        """Fit and weight the candidates, unless that has been done."""
        if self.chosen is None:
            with own_settings():
                self.chosen = self._choose(progressbar)
        return self.chosen

    def _response(self) -> tuple[Array, Array]:
        """Return the usable responses (n,) and the covariates (n, k)."""
        formula = self.statement.parsed
        table = self.data
        y = self.responses[0].evaluate(table)
        design = Design(formula, table, responses=self.responses, has_level=True, stated=())
        y = np.where(design.usable, y, np.nan)
        count = int(np.count_nonzero(~np.isnan(y)))
        if count < _LEAST_OBSERVATIONS:
            noun = "observation" if count == 1 else "observations"
            raise DataError(
                f"`{self.names[0]}` has {count} usable {noun}, and `auto` "
                f"needs {_LEAST_OBSERVATIONS} to tell its level from its noise."
            )
        gaussian_scale(y[:, None])
        return y, design.matrix

    def _seasons(self, y: Array, closures: Closures) -> list[Season]:
        """Return the seasons that the open times can show."""
        seasons = []
        for season in self.statement.seasons(self.data):
            if season.steps == closures.anchored:
                seasons.append(season._replace(harmonics=int(season.steps // 2)))
            elif is_learnable(season, y):
                seasons.append(season)
            elif self.statement.period is not None:
                warn(
                    f"The data span too few cycles of the period {season.written} to learn it: "
                    "less than one. So the forecast has no such season.",
                    DataWarning,
                )
        return seasons

    def _catalogue(self) -> tuple[Catalogue, Closures]:
        """Return the candidates for the open times, and the closures."""
        y, covariates = self._response()
        closures = Closures()
        if self._support(self.data).least == 0:
            closures = Closures.of(y, covariates, self.statement.seasons(self.data), self.data)
        y[closures.rows] = np.nan
        table = closures.hide(self.data)
        seasons = self._seasons(y, closures)
        response, effects = self.statement.sides
        support = self._support(table)
        return Catalogue(response, effects, y, covariates, seasons, table, support), closures

    def _fit(self, name: str, candidate: Candidate, table: Table) -> Fit:
        shared = {"time": self.statement.time, "spacing": self.statement.spacing}
        model = candidate.builder(candidate.formula, table, **candidate.options, **shared)
        return fit_candidate(model, seed_for(self.seed, name), self.options)

    def _choose(self, progressbar: bool) -> Chosen:
        whole, closures = self._catalogue()
        outliers = whole.final_outliers()
        table = whole.table
        catalogue = _without_outliers(whole, outliers, outliers.pulses(table))
        candidates = catalogue.choose()
        fits = dict[str, Fit]()
        dropped = dict[str, str]()
        with progress("Fitting candidates", len(candidates), progressbar) as report:
            for done, (name, candidate) in enumerate(candidates.items()):
                with _dropping(name, dropped):
                    fits[name] = self._fit(name, candidate, table)
                report(done + 1)
        weights = _weights(fits, catalogue, dropped)
        if weights and outliers.shift_start is not None:
            best = max(weights, key=weights.__getitem__)
            name = f"{best} with a shift"
            shifted = _without_outliers(whole, outliers, outliers.shift(table))
            with _dropping(name, dropped):
                fits[name] = self._fit(name, shifted.choose()[best], table)
                weights = {k: (1 - outliers.shift_probability) * v for k, v in weights.items()}
                weights[name] = outliers.shift_probability
        _report(self.names[0], list(weights), dropped)
        kept = {name: fits[name] for name in weights}
        return Chosen(kept, np.array(list(weights.values())), dropped, closures)


def _without_outliers(catalogue: Catalogue, outliers: FinalOutliers, terms: list[str]) -> Catalogue:
    """Hide the final outliers from a catalogue, and add the terms that account for them."""
    if not outliers.rows:
        return catalogue
    y = catalogue.y.copy()
    y[list(outliers.rows)] = np.nan
    return replace(catalogue, y=y, effects=" + ".join(filter(None, [catalogue.effects, *terms])))


def _weights(
    fits: Mapping[str, Fit], catalogue: Catalogue, dropped: dict[str, str]
) -> dict[str, float]:
    """Weight the fits. Any whose forecasts fail is added to ``dropped``."""
    if len(fits) < 2:
        return dict.fromkeys(fits, 1.0)
    trial = RollingOrigins.of(
        fits, catalogue.y, catalogue.seasons[0].steps if catalogue.seasons else 1
    )
    losses = dict[str, Array]()
    for name, fit in fits.items():
        with _dropping(name, dropped):
            losses[name] = trial.losses(fit, catalogue.support)
    if not losses:
        return {}
    is_robust = any(name.endswith("heavy tails") for name in losses)
    weights = trial.weights(np.array(list(losses.values())), is_robust=is_robust)
    return dict(zip(losses, weights.tolist(), strict=True))


@contextmanager
def _dropping(name: str, dropped: dict[str, str]) -> Iterator[None]:
    try:
        # A candidate is judged by its diagnostics, and then kept or dropped.
        with holding_warnings(ConvergenceWarning):
            yield
    except _FAILURES as error:
        dropped[name] = str(error)


def _report(response: str, kept: list[str], dropped: dict[str, str]) -> None:
    if dropped:
        name, reason = next(iter(dropped.items()))
        if not kept:
            raise NumericalError(
                f"No model of `{response}` could be fitted. For `{name}`: {reason}"
            )
        warn(
            f"{len(dropped)} of {len(dropped) + len(kept)} candidates failed, and were dropped "
            f"(see `.dropped`). For `{name}`: {reason}"
        )
    if kept == ["exact pattern"]:
        warn(
            f"`{response}` is constant, or follows an exact pattern. The forecast continues it, "
            "and its intervals have no width, since the data show no noise.",
            DataWarning,
        )
