"""Replicated responses, laid out for ArviZ."""

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.results import labelled
from bayes_gest.results.forecasting.forecasts import own_scale
from bayes_gest.results.sample import Sample
from bayes_gest.structure import Engine
from bayes_gest.terms.limits import CensoringLimits


def label_replicates(engine: Engine, sample: Sample, values: Array) -> xr.DataTree:
    """Split replicates (S, n, p) into the observed and the missing times, beside the data.

    Those of the observed times are censored as the data are.
    """
    table = engine.observations.table
    y = engine.observations.values
    rows = engine.observations.rows
    missing = np.setdiff1d(np.arange(len(y)), rows)
    columns = own_scale(engine, values, table)
    names = labelled.response_names(engine, columns)
    # ArviZ knows counts by their type, which has no NaN.
    is_counts = _are_whole(y[rows]) and _are_whole(values[:, rows])

    def typed(part: Array) -> Array:
        return part.astype(np.int64) if is_counts and _are_whole(part) else part

    dim = labelled.along(table.index)[0]
    observed = {names[name]: (dim, table.numbers(name)[rows]) for name in columns}
    groups = {
        "observed_data": labelled.response_group(engine, typed(y[rows]), rows).assign(observed)
    }
    coords = {"chain": np.arange(sample.chains), "draw": sample.labels}

    def group(responses: Array, raw_columns: dict[str, Array], part: Array) -> xr.Dataset:
        drawn = sample.by_chain(typed(responses[:, part]))
        untransformed = {
            names[name]: ((*coords, dim), sample.by_chain(column[:, part]))
            for name, column in raw_columns.items()
        }
        return labelled.response_group(engine, drawn, part, **coords).assign(untransformed)

    groups["posterior_predictive"] = group(values, columns, rows)
    if len(missing):
        groups["predictions"] = group(values, columns, missing)
    if table.censoring is not None:
        limits = CensoringLimits.of(
            engine.parts["mu"].predictor.responses[0], table, whole=is_counts
        )
        recorded = limits.recorded(values[..., 0])[..., None]
        untransformed = {
            name: CensoringLimits.of_column(table).recorded(x) for name, x in columns.items()
        }
        groups["uncensored_predictive"] = groups["posterior_predictive"]
        groups["posterior_predictive"] = group(recorded, untransformed, rows)
        # ArviZ reads a status under each variable's name: 1 for an exact value, 0 for a limit.
        status = (engine.observations.sides[rows] == 0).astype(np.int64)
        seen = groups["observed_data"]
        groups["constant_data"] = seen.copy(data=dict.fromkeys(seen, status))
    return xr.DataTree.from_dict(groups)


def _are_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())
