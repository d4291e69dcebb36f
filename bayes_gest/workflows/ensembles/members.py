"""Fits of the same data with their weights, and draws from their mixture.

Workflows read this as ``ensemble.source``, which is internal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayes_gest.arrays import Array, Rng
from bayes_gest.data import Table
from bayes_gest.draws import take
from bayes_gest.results import Fit
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting.forecasts import Forecast, draw_forecast, own_scale
from bayes_gest.results.questions.asking import Respondent
from bayes_gest.results.sample import MOST_NUMBERS, Sample
from bayes_gest.structure import Engine, Observations
from bayes_gest.structure.unknown import Unknown
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.predictor import evaluate_responses


class Members(ABC):
    """What a stack and an automatic ensemble share."""

    paths_a_draw: ClassVar[int] = 1
    """How many future paths start from each draw of the static parameters."""

    @property
    @abstractmethod
    def fits(self) -> Mapping[Any, Fit]:
        """The fits, by name."""

    @property
    @abstractmethod
    def weights(self) -> Array:
        """Their weights, in that order."""

    @property
    @abstractmethod
    def responses(self) -> Sequence[Expression]:
        """What is forecast."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of paths in a forecast."""

    @abstractmethod
    def table_of(self, name: Any) -> Table:
        """Return the data that a member reads. Every such table has the same rows."""

    @abstractmethod
    def futures(self, steps: Any, data: Any) -> dict[Any, Table]:
        """Lengthen each member's table by the times of a forecast."""

    @abstractmethod
    def before(
        self, rows: int, seed: int, options: Mapping[str, Any], last: "Members | None" = None
    ) -> "Members":
        """Make the ensemble afresh from the first rows. ``last`` may lend it draws to reweight."""

    @abstractmethod
    def appended(self, new_rows: Any) -> "Members":
        """Return the ensemble with later rows added."""

    @abstractmethod
    def changed(self, change: Callable[[Table], Table]) -> "Members":
        """Make the ensemble afresh from the same rows, with some responses changed."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return as plain data what, with the fits, makes the ensemble again."""

    @abstractmethod
    def describe(self) -> tuple[str, list[str]]:
        """Return a headline's start, and the remarks that follow the members."""

    @property
    def models(self) -> list[Any]:
        """Models of all the rows, each of whose terms must be learnt at any earlier origin."""
        return [fit.model for fit in self.fits.values()]

    def problems(self) -> list[str]:
        """Say which members may be unreliable, and why."""
        return []

    @property
    def dropped(self) -> dict[str, str]:
        """Why each candidate that failed did."""
        return {}

    @property
    def engine(self) -> Engine:
        """The first member's, which lays out the rows as any would."""
        return next(iter(self.fits.values())).source.engine

    @property
    def table(self) -> Table:
        """The first member's data."""
        return self.engine.observations.table

    @property
    def names(self) -> tuple[str, ...]:
        """The responses' names."""
        return tuple(response.text for response in self.responses)

    @cached_property
    def observations(self) -> Observations:
        """The responses, on the scale on which they are forecast."""
        return self.observed(self.table)

    def observed(self, table: Table) -> Observations:
        """Return the responses of any rows."""
        values = evaluate_responses(self.responses, table)
        return Observations.on_grid(table, self.names, values, table.sides)

    def shares(self, size: int) -> dict[Any, int]:
        """Divide some draws between the members, leaving out any that get none."""
        counts = np.diff(np.round(np.r_[0, np.cumsum(self.weights)] * size)).astype(int)
        return {name: int(count) for name, count in zip(self.fits, counts, strict=True) if count}

    def common(self, engine: Engine, draws: Array, table: Table, first: int | None) -> Array:
        """Put a member's draws (S, rows, p) on the ensemble's scale."""
        member_names = engine.observations.names
        if set(member_names) == set(self.names):
            return draws[..., [member_names.index(name) for name in self.names]]
        with np.errstate(over="ignore"):
            columns = own_scale(engine, draws, table, first)
        columns |= dict(zip(member_names, np.moveaxis(draws, -1, 0), strict=True))
        return np.stack([columns[name] for name in self.names], axis=-1)

    @property
    def rounds(self) -> bool:
        """Whether `common` rounds every member's draws to whole numbers."""
        return False

    def recorded_as(self, engine: Engine, y: Array) -> tuple[Array, Array]:
        """Return the least and the greatest untransformed draw that `common` would turn into y."""
        return y, y

    def chosen_events(self, engine: Engine) -> list[int]:
        """Return the rows of the interventions that a member has, although no user stated them."""
        return []

    def untested(self, earlier: "Members") -> Array:
        """Mark the rows (n,) of which the members of an earlier ensemble can say nothing."""
        observed = [fit.source.engine.observations.observed for fit in self.fits.values()]
        return np.asarray(~np.all(observed, axis=0))

    def draw(self, futures: Mapping[Any, Table], rng: Rng, size: int | None = None) -> Forecast:
        """Draw the rows that each member's table adds. A row that is closed is 0."""
        drawn = self.draw_if_open(futures, rng, size)
        is_open = self.draw_open(drawn.table, len(drawn.responses), rng)
        return drawn._replace(responses=np.where(is_open[..., None], drawn.responses, 0.0))

    def unknown_ahead(self, futures: Mapping[Any, Table]) -> Array:
        """Mark the added rows that any member lacks a lag for."""
        by_member = [
            Unknown.ahead(fit.source.engine, futures[name]) for name, fit in self.fits.items()
        ]
        return np.asarray(np.any([unknown.responses for unknown in by_member], axis=0))

    def open_probability(self, future: Table) -> Array:
        """Return the probability that each added row is open, which is independent of its value."""
        return np.ones(len(future) - len(self.table))

    def draw_open(self, future: Table, count: int, rng: Rng) -> Array:
        """Draw whether each added row is open, (count, rows)."""
        return np.ones((count, len(future) - len(self.table)), bool)

    def draw_if_open(
        self, futures: Mapping[Any, Table], rng: Rng, size: int | None = None
    ) -> Forecast:
        """Draw the added rows as if each were open. Every path comes whole from one member."""
        first = len(self.table)
        future = futures[next(iter(self.fits))]
        rows = np.arange(first, len(future))
        parts = []
        # Each member keeps a few paths beside its responses.
        size = min(size or self.size, max(MOST_NUMBERS // (8 * len(rows) * len(self.names)), 100))
        seeds = dict(zip(self.fits, rng.integers(2**62, size=len(self.fits)), strict=True))
        for name, count in self.shares(size).items():
            engine = self.fits[name].source.engine
            sample = self.sample_of(name, count)
            forecast = draw_forecast(
                engine, sample, futures[name], np.random.default_rng(seeds[name])
            )
            parts.append(self.common(engine, forecast.responses, futures[name], first))
        draws = rng.permutation(np.concatenate(parts))
        unknown = self.unknown_ahead(futures)
        finite(draws[:, ~unknown], "The forecast", future, rows[~unknown])
        draws[:, unknown] = np.nan
        return Forecast(draws, {}, future.index[rows], Sample({}, 1, np.arange(len(draws))), future)

    def sample_of(self, name: Any, count: int) -> Sample:
        """Take evenly spaced draws of a member's, repeating them if need be."""
        whole = self.fits[name].source.sample
        distinct = -(-count // self.paths_a_draw)
        places = (np.arange(count) // self.paths_a_draw + 0.5) * len(whole) / distinct
        return Sample(take(whole.draws, places.astype(int)), 1, np.arange(count))

    def respondent(self, name: Any, count: int) -> Respondent:
        """Return a member as it answers questions, with so many draws."""
        source = self.fits[name].source
        return Respondent(source, self.sample_of(name, count), lambda: source.engine)

    def continuing(self, earlier: "Members", name: Any) -> Table:
        """Return all the rows, as a member of an ensemble of the first rows reads them."""
        return self.table_of(name)

    def futures_of(self, earlier: "Members", stop: int) -> dict[Any, Table]:
        """Lengthen the tables of an ensemble of the first rows, with the covariates here."""
        first = len(earlier.table)
        return {
            name: self.continuing(earlier, name).head(stop).hiding(first) for name in earlier.fits
        }

    def ahead(self, earlier: "Members", stop: int, rng: Rng, size: int | None = None) -> Forecast:
        """Let an ensemble of the first rows forecast up to a row, given the covariates here."""
        return earlier.draw(self.futures_of(earlier, stop), rng, size)
