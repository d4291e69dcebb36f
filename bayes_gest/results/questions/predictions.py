"""Draws of new responses at any rows, and a table of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array, Draws, Rng
from bayes_gest.data.reading.asked import read_asked
from bayes_gest.data.reading.placing import Placed
from bayes_gest.draws import count_draws, take
from bayes_gest.results.finite import finite
from bayes_gest.results.forecasting import predictive
from bayes_gest.results.labelled import distinct_names
from bayes_gest.results.questions.asking import Asking, Respondent
from bayes_gest.results.sample import MOST_NUMBERS, Sample
from bayes_gest.structure.forecasting.emissions import Emission, UncheckedNormal
from bayes_gest.structure.prediction.drawer import AtAnchors
from bayes_gest.structure.prediction.from_paths import along_rows

ROOM = 4
"""A prediction may take so many times the usual limit on a result, over all its variables."""

_TABLE_ARRAYS = 12
"""About how many arrays of every draw and row a table's moments take."""


class Predicted(NamedTuple):
    """One model's draws (S, R) or (S, R, p) at the asked rows. They are NaN where not ``is_known``.

    ``responses`` has each under its name in the formula, and under its column's. ``names`` are
    those on their own scales, like ``expected``.
    """

    responses: dict[str, Array]
    names: list[str]
    expected: Array
    emission: Emission
    sample: Sample
    is_known: Array
    has_means: bool


def rows_for(respondent: Respondent, respondents: Sequence[Respondent], data: Any) -> Any:
    """Leave out the entries of a dict that are for other members of an ensemble."""
    if not isinstance(data, dict):
        return data
    others = {name for other in respondents for name in other.table.covariates}
    others -= {*respondent.table.covariates, respondent.table.axis.name}
    return {name: values for name, values in data.items() if name not in others}


def predict(
    respondents: Sequence[Respondent], data: Any, rng: Rng, *, for_table: bool = False
) -> tuple[list[Predicted], pd.Index]:
    """Have each model predict, and label the rows. Draws are thinned alike to fit in memory."""
    asked = [read_asked(each.table, rows_for(each, respondents, data)) for each in respondents]
    placings = [each.place(rows) for each, rows in zip(respondents, asked, strict=True)]
    engine = respondents[0].source.engine
    arrays = _TABLE_ARRAYS if for_table else 3 + len(engine.links)
    width = arrays * len(placings[0].anchors) * len(engine.observations.names)
    total = sum(len(respondent.sample) for respondent in respondents)
    if len(respondents) == 1 and not for_table:
        advice = "Predict fewer rows at a time to keep them all."
        samples = [respondents[0].sample.within_memory(width, "the prediction", ROOM, advice)]
    else:
        wanted = max(total, predictive.PATHS if for_table else 0)
        share = min(wanted, ROOM * MOST_NUMBERS // width) / total
        samples = [resized(respondent.sample, share) for respondent in respondents]
    parts = [
        _predict_apart(replace(respondent, sample=sample), placed, stream)
        for respondent, sample, placed, stream in zip(
            respondents, samples, placings, rng.spawn(len(samples)), strict=True
        )
    ]
    return parts, _labels(placings[0], asked[0].written)


def resized(sample: Sample, share: float) -> Sample:
    """Take evenly spaced draws, or repeat each, as one chain."""
    count = max(round(share * len(sample)), 1)
    return Sample(take(sample.draws, np.arange(count) * len(sample) // count), 1, np.arange(count))


def _predict_apart(respondent: Respondent, placed: Placed, rng: Rng) -> Predicted:
    """Predict the series whose forecasts begin together, and put all the rows back in order."""
    positions, parts = zip(
        *((at, _predict(respondent, x, rng)) for at, x in placed.apart()), strict=True
    )
    first = parts[0]
    if len(parts) == 1:
        return first
    order = np.argsort(np.concatenate(positions))

    def joined(arrays: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
        return {k: np.concatenate([x[k] for x in arrays], axis=1)[:, order] for k in arrays[0]}

    parameters = joined([part.emission.parameters for part in parts])
    return first._replace(
        responses=joined([part.responses for part in parts]),
        expected=np.concatenate([part.expected for part in parts], axis=1)[:, order],
        emission=first.emission._replace(parameters=parameters),
        is_known=np.concatenate([part.is_known for part in parts])[order],
    )


def _predict(respondent: Respondent, placed: Placed, rng: Rng) -> Predicted:
    asking = Asking(respondent, placed, needs_spread=True)
    known = asking.placed
    change = asking.change(asking.sheets(placed, asking.is_known))
    # A forecast's own responses have fed back into its later rows, so they are the ones to show.
    is_forecast = (known.anchors >= known.first) & (known.repeats == 0)
    # Separate streams keep the paths of two scenarios alike, whatever their noise takes.
    path_rng, noise_rng, opening_rng = rng.spawn(3)
    emissions = list[Emission]()

    def draw(draws: Draws) -> dict[tuple[str, str], Array]:
        drawn = asking.draw(draws, path_rng)
        emission = asking.distribution(drawn, change)
        emissions[:] = [emission]
        shape = count_draws(draws), len(change.places), len(asking.scales)
        responses = _draw_responses(asking, emission, drawn, change.places, shape, noise_rng)
        if drawn.forecast is not None:
            is_shown = is_forecast & ~change.is_moved(drawn)
            responses[:, is_shown] = drawn.forecast[:, known.anchors[is_shown] - known.first]
        finite(responses, "The prediction", known.table, known.anchors)
        arrays = {("expected", ""): asking.expected(emission, drawn, change)}
        for scale in asking.scales:
            values = arrays["response", scale.response.text] = responses[..., scale.index]
            values = asking.inverse(scale, drawn, change)(values)
            arrays["response", scale.name] = respondent.recorded(values, is_rounded=True)
        for name, values in emission.parameters.items():
            arrays["parameter", name] = np.broadcast_to(values, shape)
        return arrays

    sample = respondent.sample
    width = max(asking.width, len(change.places) * len(asking.scales))
    arrays = sample.collect(draw, width)
    name = asking.scales[0].name
    tapered = respondent.tapered(known, arrays["response", name], arrays["expected", ""])
    if tapered is not None:
        arrays["response", name], arrays["expected", ""] = tapered
    if openings := respondent.openings(known, len(sample), opening_rng):
        arrays["expected", ""] *= openings[0][:, None]
        arrays["response", name] *= openings[1]
    by_kind: dict[str, dict[str, Array]] = {"response": {}, "parameter": {}, "expected": {}}
    for kind, name in list(arrays):
        by_kind[kind][name] = _spread(arrays.pop((kind, name)), asking.is_known)
    return Predicted(
        by_kind["response"],
        [scale.name for scale in asking.scales],
        by_kind["expected"][""],
        emissions[0]._replace(parameters=by_kind["parameter"]),
        sample,
        asking.is_known,
        asking.has_means and tapered is None,
    )


def _draw_responses(
    asking: Asking,
    emission: Emission,
    drawn: AtAnchors,
    places: Array,
    shape: tuple[int, ...],
    rng: Rng,
) -> Array:
    distribution, parameters = emission
    if not isinstance(distribution, UncheckedNormal):
        return np.array(distribution.random(shape, rng, **parameters))  # type: ignore[attr-defined]
    noise = rng.standard_normal(shape)
    if "sigma_corr" in drawn.draws:
        roots = np.linalg.cholesky(
            along_rows(asking.engine, "sigma_corr", drawn.draws, drawn.paths)
        )
        noise = np.matvec(roots if roots.shape[1] == 1 else roots[:, places], noise)
    return np.asarray(parameters["mu"] + parameters["sigma"] * noise)


def _spread(values: Array, is_known: Array) -> Array:
    """Put the known rows (S, known, ...) among all the asked ones."""
    if is_known.all():
        return values
    result = np.full((len(values), len(is_known), *values.shape[2:]), np.nan)
    result[:, is_known] = values
    return result


def _labels(placed: Placed, written: Mapping[str, pd.Index]) -> pd.Index:
    table = placed.table
    times = table.axis.index[table.steps[placed.anchors]]
    if not table.layout.keys:
        return times
    series: Any = table.groups.labels[table.groups.codes[placed.anchors]]
    if written.keys() & table.layout.keys:
        keys = [written.get(key, placed.columns[key]) for key in table.layout.keys]
        series = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys).to_flat_index()
    return pd.MultiIndex.from_arrays([times, series], names=["time", "group"])


def _in_order(part: Predicted, names: Sequence[str]) -> Array:
    return part.expected[..., [part.names.index(name) for name in names]]


def label(parts: Sequence[Predicted], rows: pd.Index, rng: Rng, *, is_mixture: bool) -> xr.Dataset:
    """Name the draws. A mixture's are shuffled into one chain, and have only what all share."""
    first = parts[0]
    responses: Mapping[str, Array] = first.responses
    others = {"expected": first.expected, **first.emission.parameters}
    others.pop("trials", None)
    chains = first.sample.chains
    labels = first.sample.labels
    if is_mixture:
        labels = np.arange(sum(len(part.sample) for part in parts))
        chains = 1
        order = rng.permutation(labels)
        is_known = np.all([part.is_known for part in parts], axis=0)

        def mixed(arrays: list[Array]) -> Array:
            joined = np.concatenate(arrays)[order]
            joined[:, ~is_known] = np.nan
            return joined

        shared = [name for name in responses if all(name in part.responses for part in parts)]
        responses = {name: mixed([part.responses[name] for part in parts]) for name in shared}
        others = {"expected": mixed([_in_order(part, first.names) for part in parts])}

    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": labels}
    coords["row"] = np.arange(len(rows))
    coords |= {str(name): ("row", rows.get_level_values(str(name))) for name in rows.names}
    if len(first.names) > 1:
        coords["series"] = first.names
    else:
        others = {name: values[..., 0] for name, values in others.items()}
    names = distinct_names(responses, list(coords), "_")
    arrays = {names[name]: values for name, values in responses.items()}
    names = distinct_names(others, [*coords, *arrays], "_")
    arrays |= {names[name]: values for name, values in others.items()}
    dims = "chain", "draw", "row", "series"
    variables = {
        name: (dims[: values.ndim + 1], values.reshape(chains, len(labels), *values.shape[1:]))
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, coords)


def tabulate(
    parts: Sequence[Predicted], labels: pd.Index, levels: Array, *, is_mixture: bool
) -> pd.DataFrame:
    """Summarise the responses on their own scales, in the columns of a forecast's table."""
    names = parts[0].names
    is_known = np.all([part.is_known for part in parts], axis=0)
    is_known &= np.all([np.isfinite(part.expected[0]).all(axis=-1) for part in parts], axis=0)
    # A row that is not known borrows another's draws, and is then hidden.
    rows = (
        slice(None)
        if is_known.all()
        else np.where(is_known, np.arange(len(is_known)), is_known.argmax())
    )

    def simulated(part: Predicted) -> predictive.Simulated:
        responses = np.stack([part.responses[name][:, rows] for name in names], axis=-1)
        starts = predictive.first_paths(part.sample, 1)
        if not is_mixture and len(part.responses) == len(names):
            parameters = {name: x[:, rows] for name, x in part.emission.parameters.items()}
            return predictive.Simulated(
                responses, part.emission._replace(parameters=parameters), starts
            )
        if not part.has_means:
            return predictive.Simulated(responses, None, starts)
        means = _in_order(part, names)[:, rows]
        return predictive.Simulated(
            responses, None, starts, moments=lambda: (means, (responses - means) ** 2)
        )

    mixture = predictive.Predictive(list(map(simulated, parts)), ~is_known)
    return predictive.tabulate(mixture, mixture.moments(), labels, names, levels)
