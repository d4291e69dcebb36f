"""Draws of what would have been observed after some time, from a fit that never saw it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.errors import DataError, FormulaError
from bayes_gest.results import Fit
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting.predictive import simulate_chunks
from bayes_gest.results.forecasting.totals import undo_response
from bayes_gest.results.protocol import Model
from bayes_gest.series import Table
from bayes_gest.statespace import Engine
from bayes_gest.statespace.abilities import Breaks, HasFamily
from bayes_gest.statespace.unknown import Unknown
from bayes_gest.terms.expressions import Expression
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.members import Members
from bayes_gest.workflows.sampling import seed_for


class Counterfactual(NamedTuple):
    """The treated rows of a table, on the responses' own scale.

    ``observed`` is (rows, p), with NaN where there is nothing to compare. ``draws`` is
    (chain, draw, rows from ``first`` on, p).
    """

    table: Table
    rows: Array
    first: int
    names: tuple[str, ...]
    observed: Array
    draws: Array
    fit: Any


@dataclass(frozen=True, eq=False)
class Study:
    """A model of the whole series, the rows (n,) of its treated series, and how to fit it."""

    model: Model
    treated: Array
    seed: int
    options: Mapping[str, Any]
    members: Members | None = None
    """An ensemble to use in place of the model, which is then the first of its own."""

    @property
    def table(self) -> Table:
        """All the data."""
        return self.model.engine.observations.table

    def run(self, start: int, stop: int) -> Counterfactual:
        """Draw the treated series at the positions of the axis from ``start`` up to ``stop``."""
        table = self.table.head(self.table.rows_before(stop))
        first, rows = table.rows_before(start), np.flatnonzero(self.treated[: len(table)])
        after = rows[rows >= first]
        before = blind_model(self.model, table, start)
        usable = self._usable(before.on(table).engine, after, start, stop)
        hidden = table.without(after)
        # Untreated series stay in view, since they alone can show what happens to shared paths.
        has_controls = len(after) < len(table) - first
        seed, rng = (seed_for(self.seed, f"{task} {start}") for task in ("fit", "draw"))
        fit: Any
        responses = before.engine.parts["mu"].predictor.responses
        if self.members is None:
            model = before.on(hidden) if has_controls else before
            fit = model.fit(**self.options, random_seed=seed)
            draw = _impute if has_controls else _forecast
            draws = draw(fit, hidden, after, np.random.default_rng(rng))
        elif has_controls:
            raise DataError("An ensemble cannot use untreated series. Pass one of its models.")
        else:
            for model in self.members.models[1:]:
                blind_model(model, model.engine.observations.table.head(len(table)), start)
            earlier, responses = (
                self.members.before(first, seed, self.options),
                self.members.responses,
            )
            drawn = self.members.ahead(earlier, len(table), np.random.default_rng(rng))
            fit, draws = Ensemble(earlier), drawn.responses[None]

        flat = draws.reshape(-1, *draws.shape[2:])
        names, observed, own = zip(
            *(_own_scale(x, table, flat[..., i], after) for i, x in enumerate(responses)),
            strict=True,
        )
        values = np.where(usable[:, None], np.stack(observed, axis=-1), np.nan)[rows]
        flat = finite(np.stack(own, axis=-1), "What would have been", table, after)
        for name in np.array(names)[np.isnan(values[rows >= first]).all(axis=0)]:
            raise DataError(f"`{name}` is never observed from {self._span(start, stop)}.")
        count = len(rows) - len(after)
        return Counterfactual(table, rows, count, names, values, flat.reshape(draws.shape), fit)

    def _span(self, start: int, stop: int) -> str:
        return f"{self.table.axis.label(start)} to {self.table.axis.label(stop - 1)}"

    def _usable(self, engine: Engine, after: Array, start: int, stop: int) -> Array:
        """Mark the rows (n,) whose response can be set against a forecast."""
        table = engine.observations.table
        if not len(after):
            raise DataError(f"The treated series have no rows from {self._span(start, stop)}.")
        if table.sides is not None and table.sides[after].any():
            row = after[np.flatnonzero(table.sides[after])[0]]
            raise DataError(
                f"The response is censored at {table.label(row)}, so its total is not known. Make "
                "that value missing, or choose an earlier `end`."
            )
        usable = ~Unknown.of(engine, simulated=True).responses
        weights = engine.response.weights if isinstance(engine, HasFamily) else None
        return usable if weights is None else usable & (weights > 0)


def blind_model(model: Model, table: Table, start: int) -> Model:
    """State the model afresh from the rows before a position, or say what those cannot teach."""
    label, engine = table.axis.label, model.engine
    advice = (
        "`impact` measures the intervention itself, so leave out any term that stands for it, or "
        "choose a later `start`."
    )
    events = dict.fromkeys(
        engine.breaks or () if isinstance(engine, Breaks) else (), "One of the model's `breaks`"
    )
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
        before = model.rebuilt(table.head(table.rows_before(start)))
        before.engine.check_estimable()
        for part in before.engine.parts.values():
            part.predictor.check_learnt(before.engine.parameters.fixed)
        before.on(table)
    except (DataError, FormulaError) as error:
        raise type(error)(
            f"The model cannot be learnt from the data before {label(start)}. {error} {advice}"
        ) from error
    return before


def _forecast(fit: Fit, hidden: Table, after: Array, rng: Rng) -> Array:
    engine = fit.source.engine
    width = len(after) * len(engine.observations.names)
    sample = fit.source.sample.within_memory(width, "what would have been")
    chunks = simulate_chunks(engine, sample, hidden, rng, 1)
    return sample.by_chain(np.concatenate([responses for responses, _ in chunks]))


def _impute(fit: Fit, hidden: Table, after: Array, rng: Rng) -> Array:
    """Draw the missing responses of a panel, given all the others."""
    source = fit.source

    def replicate(draws: Draws) -> dict[str, Array]:
        return {"y": source.engine.replicate(draws, source.paths(draws, rng), rng)[:, after]}

    sample = source.sample.within_memory(len(after), "what would have been")
    return sample.by_chain(sample.collect(replicate, len(hidden))["y"])


def _own_scale(
    response: Expression, table: Table, draws: Array, after: Array
) -> tuple[str, Array, Array]:
    """Undo a response's transformation: its name, its data (n,), and draws at some rows."""
    first = int(after[0])
    padded = np.repeat(response.evaluate(table)[None, first:], len(draws), axis=0)
    padded[:, after - first] = draws
    behind, values = undo_response(response, table, padded, first)
    return behind.text, behind.evaluate(table), values[:, after - first]
