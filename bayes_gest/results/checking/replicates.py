"""Replicated responses, laid out for ArviZ."""

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.results import labelled
from bayes_gest.results.forecasting.forecasts import own_scale
from bayes_gest.results.sample import Sample
from bayes_gest.statespace import Engine


def label_replicates(engine: Engine, sample: Sample, values: Array) -> xr.DataTree:
    """Split replicates (S, n, p) into the observed and the missing times, beside the data."""
    table, y = engine.observations.table, engine.observations.values
    rows = engine.observations.rows
    missing = np.setdiff1d(np.arange(len(y)), rows)
    columns = own_scale(engine, values, table)
    names = labelled.response_names(engine, columns)
    # ArviZ knows counts by their type, which has no NaN.
    counts = _are_whole(y[rows]) and _are_whole(values[:, rows])

    def typed(part: Array) -> Array:
        return part.astype(np.int64) if counts and _are_whole(part) else part

    dim = labelled.along(table.index)[0]
    observed = {names[name]: (dim, table.numbers(name)[rows]) for name in columns}
    groups = {
        "observed_data": labelled.response_group(engine, typed(y[rows]), rows).assign(observed)
    }
    coords = {"chain": np.arange(sample.chains), "draw": sample.labels}
    for group, part in {"posterior_predictive": rows, "predictions": missing}.items():
        if len(part):
            drawn = sample.by_chain(typed(values[:, part]))
            own = {
                names[name]: ((*coords, dim), sample.by_chain(column[:, part]))
                for name, column in columns.items()
            }
            groups[group] = labelled.response_group(engine, drawn, part, **coords).assign(own)
    return xr.DataTree.from_dict(groups)


def _are_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < 2**53)).all())
