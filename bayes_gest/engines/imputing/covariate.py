"""One covariate's own model: linear and Gaussian, with its states integrated out."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import pytensor.tensor as pt
from scipy.stats import norm

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, namespace
from bayes_gest.data import Table
from bayes_gest.draws import count_draws, run_starts, take
from bayes_gest.engines.latent.layers.predictors import Layered
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.errors import DataError
from bayes_gest.kernels.kalman.scalar import scalar_ends
from bayes_gest.kernels.kalman.steps import LOG_2PI
from bayes_gest.ops.kalman import scalar_density
from bayes_gest.ops.panel import CHAIN_FILTER
from bayes_gest.progress import track
from bayes_gest.structure.forecasting.forward import adding, run_forward
from bayes_gest.structure.normal import draw_final
from bayes_gest.terms.imputed import imputed_key

type Sharing = Literal["series", "time", "time and series", "row"]
"""What a covariate has one value for. The rows that share a value are a cell."""

SCALES = {"log": "exp", "log1p": "expm1"}
"""The functions of a covariate that may be modelled, and their inverses."""

_FEWEST_REPEATS = 3
"""So many rows must repeat their cell's value before that is taken to be no accident."""


def _heads(table: Table, sharing: Sharing) -> Array:
    """Return the first row of each row's cell."""
    if sharing == "row":
        return np.arange(len(table))
    by_series = table.groups.codes * len(table.axis) * (sharing != "time")
    cells = by_series + table.steps * (sharing != "series")
    _, firsts, places = np.unique(cells, return_index=True, return_inverse=True)
    return firsts[places]


def _given(table: Table, column: str) -> Array:
    values = table.numbers(column)
    values[table.missing_rows(column)] = np.nan
    return values


def by_cell(table: Table, column: str, sharing: Sharing) -> Array:
    """Put each cell's earliest value at its first row, and NaN in every other row."""
    given = _given(table, column)
    rows = np.flatnonzero(~np.isnan(given))
    heads, earliest = np.unique(_heads(table, sharing)[rows], return_index=True)
    values = np.full(len(table), np.nan)
    values[heads] = given[rows[earliest]]
    return values


def _disagreeing_rows(table: Table, column: str, sharing: Sharing) -> Array:
    given = _given(table, column)
    of_cell = by_cell(table, column, sharing)[_heads(table, sharing)]
    return np.flatnonzero((given != of_cell) & ~np.isnan(given))


def find_sharing(table: Table, column: str) -> Sharing:
    """Tell a patient's age, or the weather over all the shops, from what each row has alone."""
    count = len(table) - len(table.missing_rows(column))
    candidates: tuple[Sharing, ...] = "series", "time", "time and series"
    for sharing in () if table.is_series else candidates:
        repeats = count - np.count_nonzero(~np.isnan(by_cell(table, column, sharing)))
        if repeats >= _FEWEST_REPEATS and not len(_disagreeing_rows(table, column, sharing)):
            return sharing
    return "row"


class Covariate:
    """x = a predictor with at most one layer of states + normal noise, for x or its logarithm.

    The first row of each cell stands for it. The response reads x itself, noise and all.

    Attributes
    ----------
    observed : (n,)
        The modelled value of each cell that has one, and otherwise NaN.
    is_modelled : (n,)
        Marks the rows that have a density.
    unknown
        Those of them that have no value, series by series.
    missing
        The rows whose values `key` holds: all at which the data give none.
    """

    def __init__(self, part: Layered, noise: str, sharing: Sharing, table: Table) -> None:
        self.part = part
        self.noise = noise
        self.sharing = sharing
        self.table = table
        (self.expression,) = part.predictor.responses
        (self.column,) = self.expression.columns
        self.key = imputed_key(self.column)
        self.heads = _heads(table, sharing)
        self.missing = table.missing_rows(self.column)
        self.observed = part.predictor.observed[:, 0]
        is_head = self.heads == np.arange(len(table))
        self.is_modelled = is_head & part.predictor.usable
        unknown = np.flatnonzero(is_head & np.isnan(self.observed))
        if not self.is_modelled[unknown].all():
            row = unknown[self.is_modelled[unknown].argmin()]
            raise DataError(
                f"`{self.column}` is missing at {table.label(row)}, where a lag in its own formula "
                "has nothing to read. Drop that row, or the lag."
            )
        self.series = table.groups.codes * (sharing != "time")
        self.unknown = unknown[np.argsort(self.series[unknown], kind="stable")]

    def on(self, table: Table) -> "Covariate":
        """Return the same model on more or fewer rows."""
        about = table.about(self.column, by_cell(table, self.column, self.sharing))
        return Covariate(self.part.on(about, about.groups), self.noise, self.sharing, table)

    def describe(self) -> list[str]:
        """State the model in words."""
        each = "" if self.sharing == "row" else f", one value for each {self.sharing}"
        return [
            f"{self.expression.text} ~ normal({self.part.describe()}, {self.noise}){each}: "
            f"{len(self.unknown):,} imputed"
        ]

    @property
    def has_one_value_a_cell(self) -> bool:
        """Whether no later row has given a cell a second value."""
        return not len(_disagreeing_rows(self.table, self.column, self.sharing))

    def check_cells(self) -> None:
        """Refuse later rows that give a cell a second value."""
        rows = _disagreeing_rows(self.table, self.column, self.sharing)
        if len(rows):
            raise DataError(
                f"`{self.column}` had one value for each {self.sharing} in the rows that the model "
                f"was stated on, but has another at {self.table.label(rows[0])}. State the model "
                "again on all the rows."
            )

    # The two scales.

    def natural(self, modelled: Tensor) -> Tensor:
        """Map modelled values to the column's own."""
        if self.expression.operation not in SCALES:
            return modelled
        return getattr(namespace(modelled), SCALES[self.expression.operation])(modelled)

    def modelled(self, natural: Array) -> Array:
        """Invert `natural`."""
        if self.expression.operation not in SCALES:
            return natural
        function: Callable[[Array], Array] = getattr(np, self.expression.operation)
        return function(natural)

    def completed(self, unknown: Tensor, hold: Hold) -> Tensor:
        """Return `observed` (..., n) with values for the `unknown` rows, and 0 for other NaN."""
        known = np.nan_to_num(self.observed)
        if not len(self.unknown):
            return hold("", known)
        if namespace(unknown) is pt:
            return pt.as_tensor(hold("", known))[hold("", self.unknown)].set(unknown)
        values = np.tile(known, (*unknown.shape[:-1], 1))
        values[..., self.unknown] = unknown
        return values

    def imputed(self, completed: Tensor, hold: Hold) -> dict[str, Tensor]:
        """Return what predictors read of `completed` values."""
        if not len(self.missing):
            return {}
        return {self.key: self.natural(completed[..., hold("", self.heads[self.missing])])}

    def path(self, draws: Draws, table: Table, first: int = 0) -> Array:
        """Return a table's column (S, rows) from row ``first`` on, with the imputed values."""
        path = np.tile(table.numbers(self.column)[first:], (count_draws(draws), 1))
        missing = table.missing_rows(self.column)
        places = np.flatnonzero(missing >= first)
        if len(places):
            path[:, missing[places] - first] = draws[self.key][:, places]
        return path

    # Densities.

    @property
    def _is_one_state(self) -> bool:
        """Whether the scalar filter serves, which is several times as quick."""
        return self.table.is_series and self.part.states.is_one_state

    def graph(self, values: Values, completed: Tensor, hold: Hold) -> Tensor:
        """Return the graph of the log density of `completed` values."""
        residuals = completed - self.part.offset(values, hold)
        sigma = values[self.noise]
        if not self.part.layers:
            densities = -0.5 * ((residuals / sigma) ** 2 + LOG_2PI) - pt.log(sigma)
            return (densities * hold("", 1.0 * self.is_modelled)).sum()
        gaps = hold("", np.where(self.is_modelled, 0.0, np.nan))
        if self._is_one_state:
            system = self.part.states.system(values, hold)
            system = system._replace(obs_var=sigma**2 * np.ones((1, 1)))
            return scalar_density((residuals + gaps)[:, None], system).sum()
        (layer,) = self.part.layers
        chain = layer.chain(values, hold, flat=True)
        return CHAIN_FILTER.run(residuals + gaps, sigma**2 + gaps, layer.is_free, *chain)[0].sum()

    def errors(self, values: Values, seen: Array) -> "Errors":
        """Return the distribution of the values less their fixed effects, at the rows ``seen``."""
        return Errors(self.part, values, values[self.noise], seen)

    # Later rows.

    def continued(self, draws: Draws, earlier: Array | None, rng: Rng) -> dict[str, Array]:
        """Draw the missing values that the draws lack, given all the others.

        The draws' own are for the first missing rows: of all, or of the ``earlier`` ones.
        """
        drawn = draws.get(self.key, np.zeros((count_draws(draws), 0)))
        if drawn.shape[1] >= len(self.missing):
            return {}
        rows = self.missing if earlier is None else np.intersect1d(self.missing, earlier)
        rows = rows[: drawn.shape[1]]
        values = self.with_drawn(drawn, rows)
        wanted = self.unknown[np.isnan(values[0, self.unknown])]
        if len(wanted):
            values[:, wanted] = self._draw(draws, values, wanted, rng)
        imputed = self.natural(values[:, self.heads[self.missing]])
        imputed[:, np.searchsorted(self.missing, rows)] = drawn
        return {self.key: imputed}

    def with_drawn(self, drawn: Array, rows: Array) -> Array:
        """Return `observed` (S, n), with the imputed values (S, rows) of some missing rows."""
        values = np.tile(self.observed, (len(drawn), 1))
        heads = self.heads[rows]
        places = np.flatnonzero(np.isnan(self.observed[heads]))
        values[:, heads[places]] = self.modelled(drawn[:, places])
        return values

    def log_ratios(self, draws: Draws, residuals: Array, seen: Array, earlier: Array) -> Array:
        """Return the log density (S,) of residuals at the rows ``seen``, given the ``earlier``."""
        ratios = np.empty(len(residuals))
        if not self.part.layers:
            sigma = draws[self.noise][:, None]
            return np.asarray(norm.logpdf(residuals[:, seen & ~earlier], scale=sigma).sum(axis=1))
        for index in track(range(len(residuals))):
            values = take(draws, index)
            ratios[index] = self.errors(values, seen).log_density(residuals[index])
            ratios[index] -= self.errors(values, earlier).log_density(residuals[index])
        return ratios

    def _draw(self, draws: Draws, values: Array, wanted: Array, rng: Rng) -> Array:
        """Draw (S, wanted) given the values (S, n) that are not NaN."""
        offsets = np.broadcast_to(self.part.offsets(draws, slice(None)), values.shape)
        noise = draws[self.noise][:, None] * rng.standard_normal((len(values), len(wanted)))
        residuals = np.where(self.is_modelled, values - offsets, np.nan)
        if not self.part.layers:
            return np.asarray(offsets[:, wanted] + noise)
        if self._is_one_state and wanted[0] == len(self.table) - len(wanted):
            return self._forecast(draws, residuals[:, : wanted[0]], noise, rng)
        signals = np.empty(noise.shape)
        names = [self.noise, *(item.name for item in self.part.parameters)]
        starts = np.flatnonzero(run_starts({name: draws[name] for name in names}))
        for run in track(np.split(np.arange(len(values)), starts[1:])):
            errors = self.errors(take(draws, run[0]), ~np.isnan(residuals[0]))
            signals[run] = errors.draw_signals(residuals[run].T, rng)[wanted].T
        return np.asarray(offsets[:, wanted] + signals + noise)

    def _forecast(self, draws: Draws, residuals: Array, noise: Array, rng: Rng) -> Array:
        """Do as `_draw` for the rows after the last value, with one filter for all the draws."""
        states = self.part.states
        first = residuals.shape[1]
        system = [draws[self.noise] ** 2, *(matrix[:, 0, 0] for matrix in states.stacked(draws))]
        final = scalar_ends(residuals.T, system, len(states.diffuse)).T[..., None]
        start = {"mu": draw_final(final, 1, rng)}
        emit = adding(noise[..., None], first)
        return run_forward({"mu": states}, draws, emit, rng, first, start)[0][..., 0]


class Errors:
    """A covariate less its fixed effects, at one value of the parameters and at some rows."""

    def __init__(self, part: Layered, values: Values, sigma: float, seen: Array) -> None:
        self._part = part
        self._variance = np.square(sigma)
        self._seen = seen
        self._solver = None
        if part.layers:
            noise = np.where(seen, self._variance, np.nan)
            self._solver = Solver(part.chains(values, flat=True), noise)

    def log_density(self, residuals: Array) -> float:
        """Return the log density of residuals (n,)."""
        if self._solver is not None:
            return self._solver.log_likelihood(residuals) + self._part.volume
        squares = residuals[self._seen] ** 2 / self._variance
        return -0.5 * float((squares + np.log(self._variance) + LOG_2PI).sum())

    def precision_times(self, columns: Array) -> Array:
        """Multiply columns (n, C) by the precision."""
        if self._solver is not None:
            return self._solver.precision_times(columns)
        return np.where(self._seen[:, None], columns / self._variance, 0.0)

    def mean_signal(self, residuals: Array) -> Array:
        """Return what the states are expected to add (n,), given residuals (n,)."""
        if self._solver is None:
            return np.zeros(len(residuals))
        return self._solver.last.signals(self._solver.means(residuals[:, None])[0])[:, 0]

    def draw_signals(self, residuals: Array, rng: Rng) -> Array:
        """Draw what the states add (n, C), given each column of residuals."""
        assert self._solver is not None
        self.check_starts()
        (shocks,) = self._solver.draw(residuals, residuals.shape[1], rng)
        return self._solver.last.signals(shocks)

    def check_starts(self) -> None:
        """Refuse a path whose diffuse start the rows do not determine."""
        if self._solver is None or not self._part.layers[0].diffuse:
            return
        (layer,) = self._part.layers
        units = layer.levels.codes[self._solver.diffuse_rows]
        counts = np.bincount(units, minlength=len(layer.firsts))
        if (counts < len(layer.diffuse)).any():
            raise DataError(
                f"The values of `{self._part.predictor.responses[0].text}` in "
                f"{layer.name_of(int(counts.argmin()))} cannot determine the start of "
                f"`{self._part.describe()}`: they are too few, or the terms overlap. Give more, or "
                "impute with a stationary term such as ar(1)."
            )
