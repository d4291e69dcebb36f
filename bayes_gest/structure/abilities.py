"""What only some engines can do. An engine opts in by having the methods; it inherits nothing.

Each function here asks an engine, and gives the general answer if the engine has none of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayes_gest.arrays import Array, Draws, Hold, Rng, Tensor, Values, keep
from bayes_gest.data import Table
from bayes_gest.inference.records import Likelihood, Maximum
from bayes_gest.structure.engine import Engine, OneStep
from bayes_gest.structure.forecasting.emissions import Emission, NormalForecast
from bayes_gest.structure.observations import Paths
from bayes_gest.terms.expressions import Expression
from bayes_gest.terms.term import Term


class Resolved(NamedTuple):
    """An engine whose one-step densities and forecasts have been checked."""

    engine: Engine
    """The same model, with its filter as fine as those draws need. `on` keeps that choice."""
    most_draws: int = 2**62
    """How many draws a filter so fine can score in reasonable time."""
    problem: str | None = None
    """Sentences for a warning, with the size of the error, if it is too large."""


@runtime_checkable
class Approximate(Protocol):
    """Its filter is not exact."""

    def resolved(self, draws: Draws) -> Resolved:
        """Check the one-step densities at a few of these draws, and refine them if need be."""

    def fit_problems(self, draws: Draws, method: str | None = None) -> list[str]:
        """Say where a fit rests on a poor approximation. An estimate names its ``method``."""


def resolved(engine: Engine, draws: Draws) -> Resolved:
    """Return the engine with its filter checked at these draws."""
    return engine.resolved(draws) if isinstance(engine, Approximate) else Resolved(engine)


def fit_problems(engine: Engine, draws: Draws, method: str | None = None) -> list[str]:
    """Say where a fit rests on a poor approximation."""
    return engine.fit_problems(draws, method) if isinstance(engine, Approximate) else []


class Reweighting(NamedTuple):
    """What some new rows do to draws from the posterior of the earlier rows."""

    log_ratios: Array
    """(S,): the log importance ratio of each draw, up to a constant."""
    latent: Draws
    """The latent arrays, lengthened to cover the new rows."""
    memory: Draws
    """Whatever would speed the next call, such as the filter's last state. It may be empty."""


@runtime_checkable
class Updates(Protocol):
    """It takes in new rows without filtering the old ones again, or has latent arrays to extend."""

    def update(self, start: int, draws: Draws, memory: Draws, rng: Rng) -> Reweighting | None:
        """Take draws given the rows before ``start`` on to all the rows; None asks for a refit.

        ``memory`` is what the call that ended at ``start`` returned, or empty.
        """


def update_by_filtering(engine: Engine, start: int, draws: Draws) -> Reweighting | None:
    """Weight the draws by filtering from the beginning, which cannot lengthen latent arrays."""
    observed = engine.observations.observed[start:]
    if set(draws) - set(engine.parameters) or (observed & ~engine.scored[start:]).any():
        return None
    return Reweighting(engine.one_step_density(draws)[:, start:][:, observed].sum(axis=1), {}, {})


@runtime_checkable
class ScoresAhead(Protocol):
    """It integrates the states out of a forecast's density at every horizon."""

    def forecast_density(self, draws: Draws, actual: Table) -> Array | None:
        """Score the rows that ``actual`` adds, or return None if this formula rules that out."""


def closed_forecast_density(engine: Engine, draws: Draws, actual: Table) -> Array | None:
    """Score each row that ``actual`` adds given only the engine's rows, (S, steps), if it can.

    The mean over draws of its exponential is the predictive density.
    """
    return engine.forecast_density(draws, actual) if isinstance(engine, ScoresAhead) else None


def filtered_density(engine: Engine, draws: Draws, actual: Table, row: int) -> Array:
    """Score one later row, (S,), by the filter, to which the rows between are missing."""
    table = actual.head(row + 1).hiding(len(engine.observations), row)
    parameters = {name: draws[name] for name in engine.parameters}
    if isinstance(engine, Breaks):
        return engine.density_ahead(parameters, table)
    return engine.on(table).one_step_density(parameters)[:, row]


def density_given_paths(engine: Engine, draws: Draws, actual: Table, paths: Paths) -> Array:
    """Score each row that ``actual`` adds, (S, steps), given the ``paths`` of a forecast."""
    start = len(engine.observations)
    padded = {
        name: np.concatenate([np.repeat(path[:, :1], start, axis=1), path], axis=1)
        for name, path in paths.items()
    }
    return engine.on(actual).conditional_density(draws, padded)[:, start:]


@runtime_checkable
class Counts(Protocol):
    """Some of its responses have a probability, and not a density."""

    @property
    def has_mass(self) -> Array:
        """Mark those times, (n,)."""


def has_mass(engine: Engine) -> Array:
    """Mark the times (n,) whose score is a probability."""
    if isinstance(engine, Counts):
        return engine.has_mass
    return np.zeros(len(engine.observations), bool)


@runtime_checkable
class HasFamily(Protocol):
    """Its responses come from a `Family`, perhaps with trials and prior weights."""

    response: Any
    """With ``family``, and ``trials`` and ``weights`` that are (n,) or None."""


@runtime_checkable
class Emits(Protocol):
    """It knows the distribution that each future response was drawn from."""

    def emission(
        self, draws: Draws, future: Table, responses: Array, paths: Paths
    ) -> Emission | None:
        """Return those of what `forecast` drew, or None if this model has no closed form."""


def emission(
    engine: Engine, draws: Draws, future: Table, responses: Array, paths: Paths
) -> Emission | None:
    """Return the distribution of each response of a forecast, given the rest of its path."""
    if isinstance(engine, Emits):
        return engine.emission(draws, future, responses, paths)
    if not isinstance(engine, HasFamily):
        return None
    family = engine.response.family
    later: Any = engine.on(future) if family.needs_trials else engine
    rows = slice(len(engine.observations), None)
    return Emission.of_family(family, later.response.arguments(paths, rows))


@runtime_checkable
class ForecastsNormally(Protocol):
    """Given its parameters, its forecast may be normal at every horizon."""

    def normal_forecast(self, draws: Draws, future: Table) -> NormalForecast | None:
        """Forecast the rows that ``future`` adds, or return None if they must be simulated."""


@runtime_checkable
class Imputes(Protocol):
    """It can draw the missing responses that a forecast lags given all the data, later rows too."""

    def forecast_imputing(
        self, draws: Draws, future: Table, rng: Rng
    ) -> tuple[Array, Paths] | None:
        """Do as `Engine.forecast`, or return None if this formula rules that out."""


@runtime_checkable
class Skips(Protocol):
    """Its filter may integrate a missing response out, and not put a stand-in for it."""

    @property
    def integrates_gaps(self) -> bool:
        """Whether it does, if no response is lagged: a density after a gap is then a forecast's."""


def integrates_gaps(engine: Engine) -> bool:
    """Tell whether the one-step density after some missing rows is that of a forecast."""
    has_feedback = any(part.predictor.has_feedback for part in engine.parts.values())
    return isinstance(engine, Skips) and engine.integrates_gaps and not has_feedback


@runtime_checkable
class Derives(Protocol):
    """Its summary adds functions of the parameters."""

    def derived(self, draws: Draws) -> dict[str, Array]:
        """Return them by name, (S,) or (S, p) each."""


@runtime_checkable
class Diffuse(Protocol):
    """Its states may have a diffuse start."""

    def starts(self, draws: Draws, rng: Rng) -> Draws:
        """Draw the starting values for posterior draws, to be added to them."""


@runtime_checkable
class Differentiable(Protocol):
    """Its one-step densities can be a graph."""

    def density(self, values: Values, y: Tensor, hold: Hold = keep) -> Tensor:
        """Return log p(y[t] | y[:t]), (n,), as numbers or as a graph, as the values are."""


@runtime_checkable
class Estimates(Protocol):
    """It has point estimators that maximise none of its likelihoods."""

    @property
    def estimators(self) -> Mapping[str, Callable[[], Maximum]]:
        """Those estimators, by the name of the method."""


@runtime_checkable
class Smooths(Protocol):
    """Its smoothed paths are linear in the data, or nearly."""

    def edf(self, values: Values) -> float:
        """Return their effective number of parameters."""


@runtime_checkable
class Intervenes(Protocol):
    """It has exact auxiliary residuals."""

    def interventions(self, draws: Draws) -> tuple[Array, Array]:
        """Return the t statistics (S, n, p) of a pulse and of a step; NaN where there is none."""


@runtime_checkable
class Deviances(Protocol):
    """Its predictive distributions have a deviance."""

    def deviance_residuals(self, draws: Draws) -> Array:
        """Return the signed roots (S, n, p) of the one-step deviances."""


class Serial(NamedTuple):
    """The unconstrained parameters whose value 0 leaves the responses independent."""

    coefficients: tuple[str, ...] = ()
    unidentified: str | None = None
    """What the data could then say nothing about, in words."""


@runtime_checkable
class Dependent(Protocol):
    """It nests the model of independent responses."""

    @property
    def serial(self) -> Serial:
        """What a test of serial dependence tests."""


@runtime_checkable
class ClosedForm(Protocol):
    """Its forecasts have a closed-form approximation."""

    def approximated(self) -> Engine:
        """Return the engine whose `forecast` draws from it."""


@runtime_checkable
class Explains(Protocol):
    """Its likelihood has a way of its own to fail."""

    def explain_failure(self, values: Values) -> str | None:
        """Say why the likelihood is not finite at these values, if that is the cause."""


class Place(NamedTuple):
    """Where the entries of a flat path lie: each dimension's labels, and their places there."""

    coords: Mapping[str, Any]
    cells: Sequence[Array]


@runtime_checkable
class Pools(Protocol):
    """Its rows are observations, of which a time may have several."""

    def places(self, first: int = 0) -> dict[str, Place]:
        """Lay out the paths from a row on. One not listed has a value for each row, like ""."""

    def one_step_density(self, draws: Draws, learnt: int | None = None) -> Array:
        """Score each row. With ``learnt``, condition only on the first so many rows.

        Of those, a row is given only the ones at earlier times.
        """

    def one_step(self, draws: Draws, learnt: int | None = None) -> OneStep:
        """Return the predictive distributions, with ``learnt`` as for their densities."""

    def shared_states(self) -> list[tuple[tuple[str, ...], Array, Array]]:
        """Return each grouping that has states: its columns, and each row's unit and state (N,)."""

    def terms(self, name: str) -> Sequence[Term]:
        """Return the state terms of a predictor, of every grouping."""

    def random_slopes(self, name: str) -> list[Expression]:
        """Return what the random effects of a predictor read."""

    def count_starts(self) -> int:
        """Count the starting values of the diffuse states."""

    def likelihood_of(self, rows: Array) -> Likelihood:
        """Return the likelihood of some rows given the others."""

    def undetermined(self) -> dict[str, Array]:
        """Mark the entries of each filtered path that still rest on a diffuse start."""


@runtime_checkable
class Breaks(Protocol):
    """Its parameters take new values at some times."""

    @property
    def breaks(self) -> tuple[int, ...] | None:
        """The positions of those times, or None if they are unknown."""

    def density_ahead(self, draws: Draws, table: Table) -> Array:
        """Score the last row of a longer table, (S,), allowing for changes as a forecast does."""
