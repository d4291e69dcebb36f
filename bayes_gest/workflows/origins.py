"""Fits to the leading rows of a series, and leave-future-out scores from them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDDataLFO
from scipy.special import logsumexp

from bayes_gest.arguments import is_whole
from bayes_gest.arrays import Array, Draws
from bayes_gest.data import Table
from bayes_gest.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    NumericalError,
    holding_warnings,
)
from bayes_gest.inference.weights import smooth_weights
from bayes_gest.results import Fit, labelled
from bayes_gest.results.clusters import with_standard_error
from bayes_gest.results.protocol import StatedModel
from bayes_gest.results.updating import LEAST_DRAWS
from bayes_gest.structure import Engine, Resolved
from bayes_gest.workflows.log_scores import FORECAST_DRAWS, filtered_density
from bayes_gest.workflows.sampling import seed_for

_GOOD_PARETO_K = 0.7


class LaterDensities(NamedTuple):
    """The log densities (S, rows) of the rows after an origin, under the draws of one fit."""

    scores: Array
    joint: Array
    """The joint density of the rows up to and including each."""


class Origins:
    """Fits a model to its first rows as if the rest did not exist.

    An origin is the number of rows that have been seen. ``fits`` keeps those that the one-step
    scores needed.

    A panel's rows are scored as forecasts, from the earlier times alone; or if ``in_turn``, from
    the earlier rows of their own time too, as WAIC scores them.
    """

    def __init__(
        self, model: StatedModel, seed: int, options: Mapping[str, Any], *, in_turn: bool = False
    ) -> None:
        self._in_turn = in_turn
        self.model = model
        self.table = model.engine.observations.table
        self.seed = seed
        self.options = options
        self.fits: dict[int, Fit] = {}
        self.unreliable: dict[int, list[str]] = {}
        self._resolved: dict[int, Resolved] = {}
        self.exact_filters: set[int] = set()
        """The origins of the fits whose filter left nothing to choose."""
        self.forecast_ratios: dict[int, Array] = {}
        """For such fits, `LaterDensities.joint` of the draws that forecast."""
        self.report: Callable[[int], None] = lambda origin: None

    def _last(self, origin: int) -> str:
        return self.table.axis.label(int(self.table.steps[origin - 1]))

    def at(self, origin: int) -> AbstractContextManager[None]:
        """Make errors name the origin."""
        return naming_origin(self.table, origin)

    def fit(self, origin: int) -> Fit:
        """Make the model afresh from the rows seen, and sample it."""
        seed = seed_for(self.seed, f"fit {origin}")
        with self.at(origin), holding_warnings(ConvergenceWarning):
            model = self.model.rebuilt(self.table.head(origin))
            fit = model.fit(**self.options, random_seed=seed, progressbar=False)
        if problems := fit.source.problems():
            self.unreliable[origin] = problems
        return fit

    def resolved(self, fit: Fit) -> Resolved:
        """Check a sampled fit's filter, once, on all the rows that it may come to score."""
        origin = len(fit.source.engine.observations)
        if origin not in self._resolved:
            with self.at(origin):
                engine = fit.model.on(self.table).engine
                checked = engine.resolved(
                    {k: fit.source.sample.draws[k] for k in engine.parameters}
                )
            if checked.engine is engine and checked.most_draws >= len(fit.source.sample):
                self.exact_filters.add(origin)
            # Fewer draws than this could not be reweighted.
            most = max(checked.most_draws, 2 * (LEAST_DRAWS + fit.source.sample.chains))
            self._resolved[origin] = checked._replace(most_draws=most)
        return self._resolved[origin]

    def problem(self) -> str | None:
        """Say in one paragraph what went wrong in any of the fits and their filters."""
        sentences = []
        if self.unreliable:
            origin, problems = min(self.unreliable.items())
            sentences += [
                f"{len(self.unreliable)} of the backtest's fits may be unreliable, the first with "
                f"the data up to {self._last(origin)}.",
                *problems,
            ]
        of_filters = [checked.problem for checked in self._resolved.values() if checked.problem]
        if of_filters:
            sentences.append(of_filters[-1])
        return " ".join(sentences) or None

    def leave_future_out(self, start: int, rows: Array, whole: Fit | None = None) -> az.ELPDData:
        """Score some rows from ``start`` on, one step ahead, sampling again when weights fail.

        ``whole`` is a fit to all the rows. It gives only `p`, the gap between fitting and
        predicting.
        """
        refuse_foresight(self.model.engine, int(self.table.steps[start - 1]) + 1)
        fitted = self._densities(whole or self.fit(len(self.table)), start).scores
        draws = len(fitted)
        if draws < LEAST_DRAWS:
            raise ValueError(f"A backtest needs {LEAST_DRAWS} draws in all, not {draws}.")
        scores, pareto_ks, refits = self._reweighted_scores(start)
        dim, coords = labelled.along(self.table.index[rows])
        elpd_i = xr.DataArray(scores[rows], coords, dim)
        p_i = logsumexp(fitted[:, rows - start], axis=0) - np.log(draws) - elpd_i
        result = lfo_result(elpd_i, p_i, pareto_ks[rows], draws, start, refits[1:])
        return with_standard_error(result, self.model.engine, rows)

    def _reweighted_scores(self, start: int) -> tuple[Array, Array, list[int]]:
        """Weight the last fit's draws by the rows since (Buerkner, Gabry and Vehtari 2020).

        Returns each row's score and Pareto k, and the origins at which the model was sampled.
        """
        scores = np.zeros(len(self.table))
        pareto_ks = np.full(len(self.table), np.nan)
        # No reweighting can put a change point among the new rows.
        can_reweight = self.model.engine.breaks is not None
        refits: list[int] = []
        later = LaterDensities(np.empty((0, 0)), np.empty((0, 0)))
        for origin, stop in pairwise([*origins_from(self.table, start), len(self.table)]):
            pareto_k = np.inf
            if refits and can_reweight:
                log_weights, pareto_k = smooth_weights(later.joint[:, origin - refits[-1] - 1])
            if pareto_k <= _GOOD_PARETO_K:
                pareto_ks[origin:stop] = pareto_k
            else:
                self.report(origin)
                refits.append(origin)
                self.fits[origin] = self.fit(origin)
                later = self._densities(self.fits[origin], origin)
                if can_reweight and origin in self.exact_filters:
                    sample = replace(self.fits[origin].source.sample, draws={"joint": later.joint})
                    self.forecast_ratios[origin] = sample.at_most(FORECAST_DRAWS).draws["joint"]
                log_weights = np.full(len(later.scores), -np.log(len(later.scores)))
            densities = later.scores[:, origin - refits[-1] : stop - refits[-1]]
            scores[origin:stop] = logsumexp(log_weights[:, None] + densities, axis=0)
        return scores, pareto_ks, refits

    def _densities(self, fit: Fit, start: int) -> LaterDensities:
        resolved = self.resolved(fit)
        engine = resolved.engine
        sample = fit.source.sample.at_most(resolved.most_draws)
        steps = self.table.steps
        is_by_time = not self._in_turn and not np.diff(steps[start:]).all()
        may_break = engine.breaks is None and len(fit.source.engine.observations) == start

        def densities(draws: Draws) -> dict[str, Array]:
            parameters = {name: draws[name] for name in engine.parameters}
            in_turn = engine.one_step_density(parameters)
            scores = engine.density_by_time(parameters) if is_by_time else in_turn
            if may_break:
                # The fit is made afresh for each time, which may start a new regime.
                seen = engine.on(self.table.head(start))
                for row in np.flatnonzero(steps == steps[start]).tolist():
                    scores[:, row] = filtered_density(seen, draws, self.table, row)
            is_scored = engine.scored[start:]
            return {
                "scores": np.where(is_scored, scores[:, start:], 0.0),
                "joint": np.where(is_scored, in_turn[:, start:], 0.0).cumsum(axis=1),
            }

        with self.at(start):
            return LaterDensities(**sample.collect(densities, engine.observations.values.size))


def lfo_result(
    elpd_i: xr.DataArray,
    p_i: xr.DataArray,
    pareto_k: Array,
    draws: int,
    start: int,
    refits: list[int],
) -> az.ELPDData:
    """Return ArviZ's record of some one-step scores."""
    return ELPDDataLFO(
        elpd=float(elpd_i.sum()),
        se=float(np.sqrt(elpd_i.size * elpd_i.values.var())),
        p=float(p_i.values.sum()),
        n_samples=draws,
        n_data_points=elpd_i.size,
        scale="log",
        warning=False,
        good_k=_GOOD_PARETO_K,
        elpd_i=elpd_i,
        p_lfo_i=p_i,
        pareto_k=elpd_i.copy(data=pareto_k),
        forecast_horizon=1,
        min_observations=start,
        refits=np.array(refits),
        n_refits=len(refits),
    )


@contextmanager
def naming_origin(table: Table, origin: int) -> Iterator[None]:
    """Make errors name the origin."""
    try:
        yield
    except (DataError, FormulaError, NumericalError) as error:
        last = table.axis.label(int(table.steps[origin - 1]))
        raise type(error)(
            f"The backtest failed with the data up to {last}. "
            f"{error} A later `start` gives each fit more data."
        ) from error


def refuse_foresight(engine: Engine, start: int) -> None:
    """Refuse a model that is told of an event which the first fit's rows do not reach."""
    events = dict.fromkeys(engine.breaks or (), "one of its `breaks`")
    for part in engine.parts.values():
        events |= dict.fromkeys(part.predictor.design.starts.values(), "an intervention")
    if events and (last := max(events)) >= start:
        label = engine.observations.table.axis.label
        raise DataError(
            f"The model has {events[last]} at {label(last)}, which a forecast from the data up "
            f"to {label(start - 1)} could neither know of nor estimate. Choose a later `start`,"
            " or let a RegimeSSM find the change."
        )


def origins_from(table: Table, first: int) -> list[int]:
    """Return the number of rows before each time that has any, from a row on."""
    return [first + int(row) for row in np.unique(table.steps[first:], return_index=True)[1]]


def first_origin(start: Any, table: Table) -> int:
    """Return the number of rows before the first forecast."""
    axis = table.axis
    counts_rows = is_whole(start)
    if counts_rows and axis.index.dtype.kind in "if":
        counts_rows = start not in axis.index
    if start is None:
        first = len(axis) - max(len(axis) // 5, 1)
    elif counts_rows and start < len(axis):
        first = int(start)
    else:
        first = axis.position(start, onward=True)
    if first < 1:
        raise DataError(f"start={start!r} leaves no rows to fit. Choose a later time.")
    return table.rows_before(first)
