"""The predictive distribution of future rows, and its moments and quantiles.

It is a mixture with one component for each simulated path, or for each draw of a model whose
forecast is normal. Closed forms are averaged wherever the engine has them, and draws elsewhere.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array, Draws, Rng, Values
from bayes_gest.data import Table
from bayes_gest.draws import batches, count_draws, distinct, run_starts, stack_batches, take
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting import precision
from bayes_gest.results.forecasting.mixture import Components, Mixture
from bayes_gest.results.sample import CHUNK_NUMBERS, MOST_NUMBERS, Sample
from bayes_gest.structure import Engine
from bayes_gest.structure.forecasting.common_numbers import Stratified, stratified
from bayes_gest.structure.forecasting.emissions import NUMERICAL_COST, Emission, evaluation_cost
from bayes_gest.structure.forecasting.imputation import forecast_over_gaps
from bayes_gest.structure.forecasting.linked_moments import has_linked_moments, linked_moments
from bayes_gest.structure.forecasting.memories import recalled, remembering
from bayes_gest.structure.unknown import Unknown

PATHS = 4000
"""The fewest paths behind a table, however few draws a fit has."""

_BUDGET = 2**25
"""How many normal cdfs, or their like, a table may take for its closed forms: about a second."""

_FILTERED_AT_ONCE = 2**23
"""Draws times rows in one pass of a filter: 67 MB. Recursions are quickest on many draws."""

_EVALUATIONS_A_QUANTILE = 6
_RARE_SHARE = 1 / 200


class Simulated(NamedTuple):
    """One model's ``responses`` (N, rows, p), and the distributions that they were drawn from.

    ``starts`` are the first paths of each posterior draw. The ``emission`` `is_exact` if nothing
    else was simulated, and the responses are then not paths: each is drawn by itself.
    ``moments`` may give each path's mean and variance with more integrated out than the emission.
    """

    responses: Array
    emission: Emission | None
    starts: Array
    is_exact: bool = False
    moments: Callable[[], tuple[Array, Array] | None] | None = None


def predict(engine: Engine, sample: Sample, future: Table, rng: Rng, paths: int = 0) -> Simulated:
    """Return the rows that ``future`` adds in closed form, or else as `simulate` does."""
    if exact := closed_form(engine, sample, future, rng):
        return exact
    part = simulate(engine, sample, future, rng, paths)
    if not has_linked_moments(engine, future, part.emission, len(sample)):
        return part
    seed = int(rng.integers(2**63))
    return part._replace(moments=partial(_linked_moments, engine, sample, future, part, seed))


def _linked_moments(
    engine: Engine, sample: Sample, future: Table, part: Simulated, seed: int
) -> tuple[Array, Array] | None:
    assert part.emission is not None
    per_draw = len(part.responses) // len(sample)
    size = max(CHUNK_NUMBERS // max(engine.parts["mu"].size, 1) ** 2, 1)
    # A draw that holds its states gives all its paths the same moments.
    copies = per_draw if set(sample.draws) - set(engine.parameters) else 1
    parameters = take(part.emission.parameters, slice(None, None, copies))
    rng = np.random.default_rng(seed)
    by_chunk = [
        linked_moments(
            engine, draws, future, emission_parameters, Stratified(rng, count_draws(draws))
        )
        for draws, emission_parameters in zip(
            repeated(sample, per_draw // copies, size), batches(parameters, size), strict=True
        )
    ]
    if by_chunk[0] is None:
        return None
    means, variances = np.repeat(
        np.concatenate(list(filter(None, by_chunk)), axis=1), copies, axis=1
    )
    return means, variances


def closed_form(
    engine: Engine, sample: Sample, future: Table, rng: Rng, *, total: bool = False
) -> Simulated | None:
    """Return each draw's normal forecast, if it has one: of each row, or of their ``total``."""
    means = []
    sds = []
    for draws in batches(distinct(sample.draws), paths_at_once(engine, sample, future)):
        forecast = engine.normal_forecast(draws, future)
        if forecast is None:
            return None
        means.append(forecast.mean.sum(axis=1, keepdims=True) if total else forecast.mean)
        sds.append(np.sqrt(forecast.total_variance[:, None]) if total else forecast.sd)
    mean = np.concatenate(means)
    sd = np.concatenate(sds)
    responses = mean + sd * rng.standard_normal((len(sample), *mean.shape[1:]))
    finite(responses, "The forecast", future, np.arange(len(engine.observations), len(future)))
    return Simulated(responses, Emission.normal(mean, sd), first_paths(sample, 1), is_exact=True)


def simulate(engine: Engine, sample: Sample, future: Table, rng: Rng, paths: int = 0) -> Simulated:
    """Draw at least ``paths`` paths, as far as memory allows, and equally many from each draw."""
    cells = (len(future) - len(engine.observations)) * len(engine.observations.names)
    per_draw = max(min(-(-paths // len(sample)), MOST_NUMBERS // (8 * cells * len(sample))), 1)
    chunks = list(simulate_chunks(engine, sample, future, rng, per_draw))
    responses = np.concatenate([chunk for chunk, _ in chunks])
    first = chunks[0][1]
    if first is None:
        return Simulated(responses, None, first_paths(sample, per_draw))
    parameters = {
        name: np.concatenate(
            [np.broadcast_to(emitted.parameters[name], y.shape) for y, emitted in chunks if emitted]
        )
        for name in first.parameters
    }
    return Simulated(
        responses, first._replace(parameters=parameters), first_paths(sample, per_draw)
    )


def simulate_chunks(
    engine: Engine, sample: Sample, future: Table, rng: Rng, per_draw: int
) -> Iterator[tuple[Array, Emission | None]]:
    """Yield the responses and emissions of ``per_draw`` paths from every draw, a few at a time."""
    rows = np.arange(len(engine.observations), len(future))

    def draw(draws: Draws, rng: Rng) -> tuple[Array, Emission | None]:
        responses, paths = forecast_over_gaps(engine, draws, future, rng)
        finite(responses, "The forecast", future, rows)
        return responses, engine.emission(draws, future, responses, paths)

    return stratified(draw, repeated(sample, per_draw, paths_at_once(engine, sample, future)), rng)


def repeated(sample: Sample, per_draw: int, size: int) -> Iterator[Draws]:
    """Yield every draw ``per_draw`` times over, in chunks of a size."""
    index = np.repeat(np.arange(len(sample)), per_draw)
    for start in range(0, len(index), size):
        yield take(sample.draws, index[start : start + size])


def paths_at_once(engine: Engine, sample: Sample, future: Table) -> int:
    """Return the size of a chunk. Draws with a memory hold no earlier row, unless they lag one."""
    first = len(engine.observations)
    series = len(engine.observations.names)
    memory = recalled(sample.draws, first)
    if memory is None or any(part.predictor.has_feedback for part in engine.parts.values()):
        return max(CHUNK_NUMBERS // (len(future) * series), 1)
    remembered = sum(array[0].size for array in memory.values())
    return max(CHUNK_NUMBERS // ((len(future) - first) * series + remembered), 1)


def _with_memory(engine: Engine, sample: Sample) -> Sample:
    """Filter a posterior's draws once, for all the paths that will be drawn from them."""
    rows = len(engine.observations)
    draws = sample.draws
    holds_states = bool(set(draws) - set(engine.parameters))
    if holds_states or recalled(draws, rows) is not None or count_draws(distinct(draws)) == 1:
        return sample
    rng = np.random.default_rng(0)
    if engine.memories(draws, [rows], rng) is None:
        return sample

    def filtered(batch: Draws) -> Draws:
        memories = engine.memories(batch, [rows], rng)
        assert memories is not None
        return next(memories)

    count = -(-len(sample) * engine.observations.values.size // _FILTERED_AT_ONCE)
    memory = stack_batches(filtered, draws, -(-len(sample) // count))
    return replace(sample, draws=remembering(draws, rows, memory))


def first_paths(sample: Sample, per_draw: int) -> Array:
    """Return each draw's first path. An estimate is no sample, so its paths count one by one."""
    starts = np.flatnonzero(run_starts(sample.draws))
    return starts * per_draw if len(starts) > 1 else np.arange(len(sample) * per_draw)


class Moments(NamedTuple):
    """The ``mean`` and ``sd`` (rows, p), and whether more paths might change which are NaN."""

    mean: Array
    sd: Array
    is_in_doubt: bool


@dataclass(frozen=True, eq=False)
class Predictive:
    """The forecasts of some models, in which every path has the same weight.

    ``unknown`` marks the rows that lack a lag. Their draws are stand-ins, which nothing may show.
    """

    parts: Sequence[Simulated]
    unknown: Array | None = None

    @cached_property
    def responses(self) -> Array:
        """All the draws, (N, rows, p)."""
        return np.concatenate([part.responses for part in self.parts])

    @cached_property
    def starts(self) -> Array:
        """The first paths of each posterior draw."""
        ends = np.cumsum([len(part.responses) for part in self.parts])
        return np.concatenate(
            [
                part.starts + end - len(part.responses)
                for part, end in zip(self.parts, ends, strict=True)
            ]
        )

    @property
    def is_exact(self) -> bool:
        """Whether nothing that matters was simulated."""
        return all(part.is_exact for part in self.parts)

    @cached_property
    def conditional_moments(self) -> tuple[Array, Array]:
        """The mean and the variance (N, rows, p) of each component."""
        means, variances = zip(*map(conditional_moments, self.parts), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    @np.errstate(all="ignore")
    def moments(self) -> Moments:
        """Return the moments: NaN where one does not exist, or a few draws decide it."""
        means, variances = self.conditional_moments
        mean = means.mean(axis=0)
        squares = variances + (means - mean) ** 2
        sd = np.sqrt(squares.mean(axis=0))

        distances = precision.terms_of_mean(means, self.responses)
        has_mean = np.isfinite(mean) & ~precision.is_decided_by_few(distances, self.starts)
        has_sd = np.isfinite(sd) & ~precision.is_decided_by_few(squares, self.starts, power=0.5)
        doubts = np.isfinite(mean) & precision.is_in_doubt(distances)
        doubts |= np.isfinite(sd) & precision.is_in_doubt(squares, power=0.5)
        return Moments(
            np.where(has_mean, mean, np.nan),
            np.where(has_mean & has_sd, sd, np.nan),
            bool(doubts.any()) and not self.is_exact,
        )

    def mixture(self, row: int, series: int) -> Mixture | None:
        """Return the distribution of one response, if every model gives its components."""
        components = []
        for responses, emitted, *_ in self.parts:
            if emitted is None:
                return None
            parameters = {
                name: np.broadcast_to(value, responses.shape)[:, row, series]
                for name, value in emitted.parameters.items()
            }
            weight = 1 / len(self.responses)
            components.append(Components.merged(emitted.distribution, parameters, weight))
        return Mixture(components, self.responses[:, row, series])

    def mixtures(self, evaluations: int) -> Iterator[tuple[tuple[int, int], Mixture]]:
        """Yield each row and series, with its mixture, until so many cdfs of each are too slow.

        The earliest times come first. Later, more of the spread lies between the components, and
        the draws are nearly as exact.
        """
        spent = 0
        for row, series in np.ndindex(self.responses.shape[1:]):
            mixture = self.mixture(row, series)
            if mixture is None:
                return
            spent += evaluations * mixture.cost
            if spent > _BUDGET and not self.is_exact:
                return
            yield (row, series), mixture

    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles, (levels, rows, p). Those of counts are whole."""
        quantiles = np.quantile(self.responses, levels, axis=0, method="inverted_cdf")
        for cell, mixture in self.mixtures(_EVALUATIONS_A_QUANTILE * len(levels)):
            quantiles[:, *cell] = mixture.quantiles(levels)
        return np.asarray(quantiles)


def conditional_moments(part: Simulated) -> tuple[Array, Array]:
    """Return each component's mean and variance. A draw is a component with no variance."""
    if part.moments and (moments := part.moments()):
        return moments
    shape = part.responses.shape
    if part.emission is None:
        return part.responses, np.zeros(shape)
    distribution = part.emission.distribution
    parameters: Values = distinct(
        {name: np.broadcast_to(x, shape) for name, x in part.emission.parameters.items()}
    )
    cost = evaluation_cost(distribution) * count_draws(parameters) * shape[1] * shape[2]
    if evaluation_cost(distribution) == NUMERICAL_COST and 4 * cost > _BUDGET:
        return part.responses, np.zeros(shape)
    mean = np.broadcast_to(distribution.mean(**parameters), shape)
    variance = np.broadcast_to(distribution.variance(**parameters), shape)
    return _fill_rare_missing(mean), _fill_rare_missing(variance)


def _fill_rare_missing(moments: Array) -> Array:
    """Put the median for a moment (N, ...) that only a very few of the components lack.

    A posterior of a t's degrees of freedom reaches below 2 for any data. Whether a sample of it
    does would otherwise decide if an ordinary forecast has a standard deviation.
    """
    is_lacking = ~np.isfinite(moments)
    is_rare = is_lacking & (is_lacking.mean(axis=0) <= _RARE_SHARE)
    if not is_rare.any():
        return moments
    return np.where(is_rare, np.median(np.where(is_lacking, 0.0, moments), axis=0), moments)


type Method = Callable[[Engine, Sample, Table, Rng, int], Simulated]
"""`predict`, or where whole paths are needed, `simulate`."""

type Forecaster = Callable[[Method, Rng, int], Predictive]
"""Forecasts some rows, with at least so many paths."""


def model_forecaster(engine: Engine, sample: Sample, future: Table) -> Forecaster:
    """Return what forecasts the rows that ``future`` adds to one model's."""
    unknown = Unknown.ahead(engine, future).responses
    sample = _with_memory(engine, sample)

    def forecaster(method: Method, rng: Rng, paths: int) -> Predictive:
        return Predictive([method(engine, sample, future, rng, paths)], unknown)

    return forecaster


def settled_moments(predictive: Predictive, forecaster: Forecaster, rng: Rng) -> Moments:
    """Return a forecast's moments, or if any is in doubt, those of many more paths.

    ``rng`` must be independent of the forecast's seed, so that the seed cannot decide what is NaN.
    """
    moments = predictive.moments()
    if not moments.is_in_doubt:
        return moments
    return forecaster(predict, rng, precision.SETTLING_PATHS).moments()


def tabulate(
    predictive: Predictive, moments: Moments, times: pd.Index, names: Sequence[str], levels: Array
) -> pd.DataFrame:
    """Return a row for each series and time."""
    steps = np.tile(np.arange(len(times)), len(names))
    shown = [
        name
        for name in map(str, times.names)
        if name != "replicate" or times.get_level_values(name).max()
    ]
    columns = {"mean": moments.mean, "sd": moments.sd}
    for level, quantile in zip(levels, predictive.quantiles(levels), strict=True):
        columns[f"{100 * level:g}%"] = quantile
    if predictive.unknown is not None and predictive.unknown.any():
        columns = {k: np.where(predictive.unknown[:, None], np.nan, x) for k, x in columns.items()}
    return pd.DataFrame(
        {
            **{name: times.get_level_values(name)[steps] for name in shown},
            "series": np.repeat(names, len(times)),
            **{name: column.T.ravel() for name, column in columns.items()},
        }
    )
