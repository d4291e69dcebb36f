"""Put names and coordinates on an engine's arrays."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.inference.records import Trace
from bayes_gest.statespace import Engine

_DIMENSIONS = ("chain", "draw", "time")


def distinct_names(
    names: Iterable[str], taken: Collection[str], suffix: str, spell: Callable[[str], str] = str
) -> dict[str, str]:
    """Map each name to its spelling, with a suffix added if that is taken."""
    result = {name: name for name in names}
    for name in result:
        label = spell(name)
        while label in taken or (label != name and label in result.values()):
            label += suffix
        result[name] = label
    return result


def tree_names(names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
    """Name variables for a DataTree, which reads a slash, or dots alone, as a path."""
    return distinct_names(
        names, (*_DIMENSIONS, *taken), "_", lambda name: re.sub(r"/|^\.\.?$", "_", name)
    )


def to_dataset(
    engine: Engine,
    responses: Array | None,
    paths: Mapping[str, Array],
    index: pd.Index,
    chains: int | None = None,
    columns: Mapping[str, Array] | None = None,
) -> xr.Dataset:
    """Label responses (S, n, p), each under its own name, and paths (S, n) or (S, n, p).

    A response named like a dimension gains an underscore; a path named like a response gains
    ``_path``. ``columns`` (S, n) lie behind transformed responses, and give way to both.
    """
    observations = engine.observations
    coords: dict[str, Any] = {"time": index}
    if observations.series and any(path.ndim == 3 for path in paths.values()):
        coords["series"] = list(observations.names)
    arrays = {}
    if responses is not None:
        names = distinct_names(observations.names, [*_DIMENSIONS, *observations.series], "_")
        arrays = {name: responses[..., i] for i, name in enumerate(names.values())}
    names = distinct_names(paths, [*_DIMENSIONS, *coords, *arrays], "_path")
    arrays |= {names[name]: path for name, path in paths.items()}
    names = distinct_names(columns or (), [*_DIMENSIONS, *coords, *arrays], "_")
    arrays |= {names[name]: values for name, values in (columns or {}).items()}

    count = len(next(iter(arrays.values())))
    leading = {"draw": count} if chains is None else {"chain": chains, "draw": count // chains}
    variables = {
        name: (
            (*leading, *("time", "series")[: values.ndim - 1]),
            values.reshape(*leading.values(), *values.shape[1:]),
        )
        for name, values in arrays.items()
    }
    return xr.Dataset(variables, {dim: np.arange(size) for dim, size in leading.items()} | coords)


def trace_shape(trace: Trace) -> tuple[int, int]:
    """Return the numbers of chains, and of draws in each."""
    first = next(iter([*trace.parameters.values(), *trace.stats.values(), *trace.latent.values()]))
    return first.shape[0], first.shape[1]


def sampler_groups(engine: Engine, trace: Trace) -> dict[str, xr.Dataset]:
    """Return the ``posterior`` and ``sample_stats`` groups, which own their arrays."""
    chains, draws = trace_shape(trace)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = xr.Dataset(coords=coords, attrs=dict(trace.attrs))
    for name, label in tree_names(engine.parameters.slices, engine.parameters.coords).items():
        item = engine.parameters[name]
        own = {dim: list(labels) for dim, labels in item.coords.items()}
        values = np.array(trace.parameters[name])
        posterior[label] = xr.DataArray(values, coords | own, (*coords, *own))
    stats = {
        name: ((*coords, *(f"{name}_{i}" for i in range(values.ndim - 2))), np.array(values))
        for name, values in trace.stats.items()
    }
    return {"posterior": posterior, "sample_stats": xr.Dataset(stats, coords)}


def response_group(engine: Engine, values: Array, rows: Array, **coords: Array) -> xr.Dataset:
    """Label responses (..., rows, p) for ArviZ. ``coords`` are those of the leading axes."""
    observations = engine.observations
    names = tree_names(observations.names).values()
    variables = {name: ((*coords, "time"), values[..., i]) for i, name in enumerate(names)}
    return xr.Dataset(variables, {**coords, "time": observations.table.axis.index[rows]})


def observed_group(engine: Engine) -> xr.Dataset:
    """Return the ``observed_data`` group."""
    rows = engine.observations.rows
    return response_group(engine, engine.observations.values[rows], rows)
