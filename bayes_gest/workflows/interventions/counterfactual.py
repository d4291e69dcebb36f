"""Draws of what would have been observed after some time, from a fit that never saw it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.models import Model
from bayes_gest.results import Fit
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting.predictive import simulate_chunks
from bayes_gest.results.forecasting.totals import undo_response
from bayes_gest.structure import Engine
from bayes_gest.structure.unknown import Unknown
from bayes_gest.terms.expressions import Expression
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.interventions.schedule import TreatmentSchedule
from bayes_gest.workflows.sampling import seed_for


class Counterfactual(NamedTuple):
    """What was and what would have been, on the responses' own scale.

    ``observed`` has every row of the table up to the end, and ``compared`` (rows, p) the ``rows``
    that are counted, with NaN where there is nothing to compare. ``draws`` is
    (chain, draw, rows, p). ``control_series`` are those that the fit saw after the first start.
    """

    table: Table
    schedule: TreatmentSchedule
    rows: Array
    names: tuple[str, ...]
    observed: Array
    compared: Array
    draws: Array
    control_series: Array
    fit: Any

    @property
    def draw_count(self) -> int:
        """The draws of all the chains."""
        return int(np.prod(self.draws.shape[:2]))

    @property
    def counted_series(self) -> Array:
        """The codes of the series that have a value to compare."""
        is_compared = ~np.isnan(self.compared).all(axis=1)
        return np.unique(self.table.groups.codes[self.rows[is_compared]])

    def effects_by_time(self) -> Array:
        """Sum draws (times, S, p) of the effect at each time up to the end; NaN if none counts."""
        effects = self.compared - self.draws.reshape(-1, *self.compared.shape)
        return sum_into(effects.swapaxes(0, 1), self.table.steps[self.rows], self.schedule.stop)


def sum_into(values: Array, places: Array, count: int) -> Array:
    """Sum the leading axis into ``count`` places. One that gets no number is NaN."""
    totals, counts = np.zeros((2, count, *values.shape[1:]))
    np.add.at(totals, places, np.nan_to_num(values))
    np.add.at(counts, places, ~np.isnan(values))
    return np.where(counts > 0, totals, np.nan)


@dataclass(frozen=True, eq=False)
class Study:
    """A model of the whole series, and how to fit it."""

    model: Model
    seed: int
    options: Mapping[str, Any]
    members: Members | None = None
    """An ensemble to use in place of the model, which is then its first member."""
    progressbar: bool = False
    """It is no option of the fit, since any option makes `auto` sample every candidate by NUTS."""

    @property
    def table(self) -> Table:
        """All the data."""
        return self.model.engine.observations.table

    def run(self, schedule: TreatmentSchedule) -> Counterfactual:
        """Draw the treated series from their starts on."""
        table = self.table.head(self.table.rows_before(schedule.stop))
        affected = schedule.hidden_rows(self.table)
        counted = schedule.counted_rows(self.table)
        if not len(counted):
            raise DataError(f"The treated series have no rows from {self._span(schedule)}.")
        _check_pasts(self.table.without(affected), schedule, affected)
        hidden = table.without(affected)
        blind = blind_model(self.model, hidden, schedule.last_hidden)
        usable = _usable(blind.on(table).engine, counted)
        # Untreated series stay in view, since they alone can show what happens to shared paths.
        first = table.rows_before(schedule.first_hidden)
        controls = np.setdiff1d(np.arange(first, len(table)), affected)
        seed, draw_seed = (
            seed_for(self.seed, f"{task} {schedule.first_hidden}") for task in ("fit", "draw")
        )
        rng = np.random.default_rng(draw_seed)
        fit: Any
        responses = blind.engine.parts["mu"].predictor.responses
        if self.members is not None:
            if len(controls) or schedule.last_hidden > schedule.first_hidden:
                raise DataError("An ensemble cannot use untreated series. Pass one of its models.")
            for model in self.members.models[1:]:
                member_table = model.engine.observations.table.head(len(table))
                blind_model(model, member_table, schedule.first_hidden)
            blind_members = self.members.before(first, seed, self.options)
            fit = Ensemble(blind_members)
            responses = self.members.responses
            draws = self.members.ahead(blind_members, len(table), rng).responses[None]
        elif len(affected) == len(table) - len(blind.engine.observations) and not len(controls):
            fit = blind.fit(**self.options, random_seed=seed, progressbar=self.progressbar)
            draws = _forecast(fit, hidden, affected, rng)
        else:
            fit = blind.on(hidden).fit(
                **self.options, random_seed=seed, progressbar=self.progressbar
            )
            draws = _impute(fit, hidden, affected, rng)

        flat = draws.reshape(-1, *draws.shape[2:])
        names, columns, drawn = zip(
            *(
                _own_scale(response, table, flat[..., i], affected)
                for i, response in enumerate(responses)
            ),
            strict=True,
        )
        observed = np.stack(columns, axis=-1)
        compared = np.where(usable[:, None], observed, np.nan)[counted]
        is_unseen = np.isnan(compared).all(axis=0)
        if is_unseen.any():
            name = names[is_unseen.argmax()]
            raise DataError(f"`{name}` is never observed from {self._span(schedule)}.")
        flat = np.stack(drawn, axis=-1)[:, np.isin(affected, counted)]
        flat = finite(flat, "What would have been", table, counted)
        draws = flat.reshape(*draws.shape[:2], *compared.shape)
        control_series = np.unique(
            self.table.groups.codes[controls[~np.isnan(observed[controls, 0])]]
        )
        return Counterfactual(
            self.table, schedule, counted, names, observed, compared, draws, control_series, fit
        )

    def _span(self, schedule: TreatmentSchedule) -> str:
        label = self.table.axis.label
        return f"{label(schedule.first_counted)} to {label(schedule.stop - 1)}"


def _check_pasts(hidden: Table, schedule: TreatmentSchedule, affected: Array) -> None:
    """Refuse a treated series that is never seen unaffected."""
    if not hidden.layout.keys:
        return
    codes = hidden.groups.codes
    seen = codes[~np.isnan(hidden.numbers(hidden.responses[0]))]
    is_unseen = np.isin(schedule.series, np.setdiff1d(codes[affected], seen))
    if is_unseen.any():
        place = is_unseen.argmax()
        raise DataError(
            f"{hidden.name_of(schedule.series[place])} is not observed before "
            f"{hidden.axis.label(schedule.hidden[place])}, so nothing shows what it would have "
            "been."
        )


def _usable(engine: Engine, counted: Array) -> Array:
    """Mark the rows (n,) whose response can be set against a forecast."""
    table = engine.observations.table
    usable = ~Unknown.of(engine, simulated=True).responses
    if engine.response is not None and engine.response.weights is not None:
        usable &= engine.response.weights > 0
    if table.sides is not None:
        censored = counted[(table.sides[counted] != 0) & usable[counted]]
        if len(censored):
            raise DataError(
                f"The response is censored at {table.label(censored[0])}, so its total is not "
                "known. Choose an earlier `end`, or model the recorded values with no censoring."
            )
    return usable


def blind_model(model: Model, table: Table, start: int) -> Model:
    """State the model afresh from the rows before a position, or say what those cannot teach."""
    label = table.axis.label
    engine = model.engine
    advice = (
        "`impact` measures the intervention itself, so leave out any term that stands for it, or "
        "choose a later `start`."
    )
    breaks = engine.breaks
    events = dict.fromkeys(breaks or (), "One of the model's `breaks`")
    for part in engine.parts.values():
        starts = part.predictor.design.starts
        events |= {at: f"The formula's intervention of {when!r}" for when, at in starts.items()}
    if events and (last := max(events)) >= start:
        when = engine.observations.table.axis.label(last)
        raise DataError(
            f"{events[last]} is at {when}, so it cannot be learnt from the data before "
            f"{label(start)}. {advice}"
        )
    try:
        blind = model.rebuilt(table.head(table.rows_before(start)))
        blind.engine.check_estimable()
        for part in blind.engine.parts.values():
            part.predictor.check_learnt(blind.engine.parameters.fixed)
        blind.on(table)
    except (DataError, FormulaError) as error:
        raise type(error)(
            f"The model cannot be learnt from the data before {label(start)}. {error} {advice}"
        ) from error
    return blind


def _forecast(fit: Fit, hidden: Table, affected: Array, rng: Rng) -> Array:
    engine = fit.source.engine
    width = len(affected) * len(engine.observations.names)
    sample = fit.source.sample.within_memory(width, "what would have been")
    chunks = simulate_chunks(engine, sample, hidden, rng, 1)
    return sample.by_chain(np.concatenate([responses for responses, _ in chunks]))


def _impute(fit: Fit, hidden: Table, affected: Array, rng: Rng) -> Array:
    """Draw the missing responses of a panel, given all the others."""
    source = fit.source

    def replicate(draws: Draws) -> dict[str, Array]:
        return {"y": source.engine.replicate(draws, source.paths(draws, rng), rng)[:, affected]}

    sample = source.sample.within_memory(len(affected), "what would have been")
    return sample.by_chain(sample.collect(replicate, len(hidden))["y"])


def _own_scale(
    response: Expression, table: Table, draws: Array, affected: Array
) -> tuple[str, Array, Array]:
    """Undo a response's transformation: its name, its data (n,), and draws at some rows."""
    first = int(affected[0])
    padded = np.repeat(response.evaluate(table)[None, first:], len(draws), axis=0)
    padded[:, affected - first] = draws
    untransformed, values = undo_response(response, table, padded, first)
    return untransformed.text, untransformed.evaluate(table), values[:, affected - first]
