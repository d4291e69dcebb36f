"""One model's distribution of the response at some rows, given a draw of all that is latent."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data import Table
from bayes_gest.data.reading.asked import AskedRows
from bayes_gest.data.reading.placing import Placed, Sheet, place
from bayes_gest.errors import DataError, DataWarning, NumericalError, warn
from bayes_gest.results.questions import own_scale
from bayes_gest.results.questions.own_scale import Inverse, OwnScale
from bayes_gest.results.questions.ranges import check_ranges
from bayes_gest.results.sample import Sample
from bayes_gest.results.source import Source
from bayes_gest.structure import Engine
from bayes_gest.structure.forecasting.emissions import Emission
from bayes_gest.structure.prediction.changes import (
    Change,
    Changes,
    counts_steps,
    covariates_read,
    is_differenced,
)
from bayes_gest.structure.prediction.drawer import AtAnchors
from bayes_gest.structure.prediction.from_paths import PathDrawer


@dataclass(frozen=True, eq=False)
class Respondent:
    """A fitted model that answers with some draws, alone or as a member of an ensemble.

    ``forecaster`` returns the engine for a forecast that no drawn path leads up to.
    """

    source: Source
    sample: Sample
    forecaster: Callable[[], Engine]

    @property
    def table(self) -> Table:
        """The fitted rows."""
        return self.source.engine.observations.table

    @property
    def covariates(self) -> list[str]:
        """The columns that the expected response may depend on."""
        read = [*covariates_read(self.source.engine), self.trials]
        return [name for name in self.table.covariates if name in read]

    @property
    def trials(self) -> str | float | None:
        """The number of trials, or their column, if the family has them."""
        model: Any = self.source.model
        response = self.source.engine.response
        if response is None or response.trials is None:
            return None
        stated = model.statement[1].get("trials")
        return stated if isinstance(stated, str) else float(response.trials[0])

    def place(self, asked: AskedRows) -> Placed:
        """Find the asked rows' anchors."""
        model: Any = self.source.model
        engine = self.source.engine
        if named := set(asked.written).intersection(asked.columns, covariates_read(engine)):
            raise DataError(
                f"The formula reads the values of `{min(named)}`, which are numbers, so `data` "
                "cannot name a new one in words."
            )
        return place(
            self.table,
            asked,
            model.inputs.lags,
            feeds_back=engine.feeds_back or is_differenced(engine),
            counts_steps=counts_steps(engine, model.inputs.formulas),
        )

    def recorded(self, values: Array, *, is_rounded: bool) -> Array:
        """Return what would be recorded of the column's values, which may be left unrounded."""
        return values

    @property
    def alters_values(self) -> bool:
        """Whether `recorded` changes any."""
        return False

    def tapered(self, placed: Placed, draws: Array, expected: Array) -> tuple[Array, Array] | None:
        """Return the draws (S, R) and their expected values (S, R, 1), if their tail is tapered."""
        return None

    def openings(self, placed: Placed, count: int, rng: Rng) -> tuple[Array, Array] | None:
        """Return each row's probability (R,) of not being closed, and draws (count, R) of that."""
        return None


class Asking:
    """Draws at the anchors of some placed rows. Those that are not `is_known` are left out.

    Attributes
    ----------
    is_known : (R,)
        False where a lag of the row is not known.
    placed
        The other rows.
    """

    def __init__(self, respondent: Respondent, placed: Placed, *, needs_spread: bool) -> None:
        self.respondent = respondent
        is_forecast = (placed.anchors >= placed.first).all()
        engine = self.engine = respondent.forecaster() if is_forecast else respondent.source.engine
        self.scales = [OwnScale(engine, i) for i in range(len(engine.observations.names))]
        table = placed.table
        self._drawer = engine.row_drawer(placed) or PathDrawer(engine, table, placed.first)
        lags = covariates_read(engine)
        self._reads_other_rows = bool(self._drawer.driven()) or any(map(max, lags.values()))
        self.is_known = self._known(placed, {(k, lag) for k in lags for lag in lags[k]})
        self.placed = placed.take(np.flatnonzero(self.is_known))
        self._anchors, self.places = np.unique(self.placed.anchors, return_inverse=True)
        needs_spread |= any(scale.column for scale in self.scales)
        self._changes = Changes(
            engine, self._drawer, placed, respondent.trials, needs_spread=needs_spread
        )
        self._has_mean: dict[int, bool] = {}

    def _known(self, placed: Placed, reads: set[tuple[str, int]]) -> Array:
        lacking = {f"`{k}` {lag} back": x for (k, lag), x in sorted(placed.lacking(reads).items())}
        lacking["an earlier response or covariate"] = ~self._drawer.usable[placed.anchors]
        is_unknown = np.any(list(lacking.values()), axis=0)
        if not is_unknown.any():
            return np.asarray(~is_unknown)
        row = int(is_unknown.argmax())
        what = next(words for words, marks in lacking.items() if marks[row])
        problem = (
            f"The row at {placed.table.label(placed.anchors[row])} reads {what}, which neither the "
            "fitted rows nor `data` hold. A covariate can be given by a row for that time."
        )
        if is_unknown.all():
            raise DataError(problem)
        warn(f"{is_unknown.sum():,} of the rows cannot be predicted. {problem}", DataWarning)
        return np.asarray(~is_unknown)

    def sheets(self, placed: Placed, is_kept: Array) -> Iterator[Sheet]:
        """Lay out the covariates of some rows. Those that are not kept only lend theirs to lags."""
        numbers = is_kept.cumsum() - 1
        for sheet in placed.sheets(reads_other_rows=self._reads_other_rows):
            if is_kept[sheet.positions].any():
                yield sheet.keeping(is_kept[sheet.positions], numbers[sheet.positions])

    def change(self, sheets: Iterable[Sheet], positions: Array | slice = slice(None)) -> Change:
        """Compare sheets with the anchors of the known rows at some positions."""

        def checked(sheet: Sheet) -> Sheet:
            check_ranges(self.engine, sheet.table, sheet.rows)
            return sheet

        anchors = self.placed.anchors[positions]
        return self._changes.of(map(checked, sheets), anchors, self.places[positions])

    @property
    def width(self) -> int:
        """Roughly how many numbers one draw at the anchors takes."""
        return self._drawer.width

    def draw(self, draws: Draws, rng: Rng) -> AtAnchors:
        """Draw all that is latent at the anchors, given all the data."""
        engine = self.engine
        fitted_rng, placed_rng = rng.spawn(2)
        fitted = engine.with_covariates(draws, engine.observations.table, fitted_rng)
        if fitted is not draws:  # An estimate's imputed values make every draw another model.
            fitted = engine.roughly_completed(fitted, rng)
        placed = engine.with_covariates(fitted, self.placed.table, placed_rng)
        return self._drawer.draw(fitted, placed, self._anchors, rng)

    def distribution(self, drawn: AtAnchors, change: Change) -> Emission:
        """Return the distribution of the responses (S, rows, p) under a change."""
        engine = self.engine
        needed = {*engine.links, "sigma", "volatility"}
        paths = {
            name: path.take(change.places, axis=1)
            for name, path in drawn.paths.items()
            if name in needed and name not in drawn.predictors
        }
        for name, predictor in change.predictors(drawn).items():
            paths[name] = engine.observations.as_path(engine.links[name].inverse(predictor))
            self._check_range(name, paths[name], change)
        emission = engine.distribution(drawn.draws, paths, change.trials)
        assert emission is not None
        return emission

    def _check_range(self, name: str, values: Array, change: Change) -> None:
        response = self.engine.response
        lower, upper = -np.inf, np.inf
        if response is not None and response.family.links.get(name) is self.engine.links[name]:
            lower, upper = response.family.bounds(name)
        if values.min() >= lower and values.max() <= upper and np.isfinite(values.sum()):
            return
        is_inside = (values >= lower) & (values <= upper) & (np.abs(values) < 1e290)
        row = self._anchors[change.places[np.argwhere(~is_inside)[0][1]]]
        raise NumericalError(
            f"`{name}` leaves its range at {self.placed.table.label(row)} in some draws. Ask about "
            "covariates nearer to the fitted ones, or use a link that keeps it inside."
        )

    def inverse(self, scale: OwnScale, drawn: AtAnchors, change: Change) -> Inverse:
        """Return what takes a response at the changed rows to its column."""
        return scale.inverse(self.placed.table, self._anchors[change.places], drawn.forecast)

    def expected(self, emission: Emission, drawn: AtAnchors, change: Change) -> Array:
        """Return each response's expected value (S, rows, p), on its own scale."""
        means = [
            self._expected(scale, scale.of_series(emission), self.inverse(scale, drawn, change))
            for scale in self.scales
        ]
        return means[0][..., None] if len(means) == 1 else np.stack(means, axis=-1)

    def _expected(self, scale: OwnScale, emission: Emission, inverse: Inverse) -> Array:
        respondent = self.respondent
        if respondent.alters_values:
            return own_scale.expected(
                emission, lambda values: respondent.recorded(inverse(values), is_rounded=False)
            )
        if scale.column is None:
            return own_scale.centre(emission)
        if scale.index not in self._has_mean:
            self._has_mean[scale.index] = own_scale.has_mean(emission, inverse)
            if not self._has_mean[scale.index]:
                warn(
                    f"The tails of `{scale.response.text}` are so heavy that `{scale.column}` has "
                    "no mean. In its place stands its value at the centre of the distribution."
                )
        if not self._has_mean[scale.index]:
            return inverse(own_scale.centre(emission))
        return own_scale.expected(emission, inverse, is_plain_log=scale.is_plain_log)

    @property
    def has_means(self) -> bool:
        """Whether every value that `expected` has returned is a true mean."""
        return all(self._has_mean.values())
