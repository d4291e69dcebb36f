"""Put names and coordinates on an engine's arrays."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.errors import suggest
from bayes_gest.inference.records import Trace
from bayes_gest.results.panel_layout import PanelLayout
from bayes_gest.structure import Engine
from bayes_gest.structure.observed import SAMPLE_DIMENSIONS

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


def response_names(engine: Engine, columns: Iterable[str] = ()) -> dict[str, str]:
    """Name the responses, and any ``columns`` that lie behind them, in ArviZ's groups.

    xarray would take one that is named like a dimension or a coordinate for that coordinate.
    """
    observations = engine.observations
    dim, coords = along(observations.table.index[:0])
    return tree_names([*observations.names, *columns], [*SAMPLE_DIMENSIONS, dim, *coords])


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
    ``_path``. ``columns`` (S, n) lie behind transformed responses, and give way to both. ``index``
    labels the engine's last rows, or for one series, any.
    """
    observations = engine.observations
    if engine.observations.is_panel:
        return _panel_dataset(
            engine, responses, paths, len(observations) - len(index), chains, columns or {}
        )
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


def _panel_dataset(
    engine: Engine,
    responses: Array | None,
    paths: Mapping[str, Array],
    first: int,
    chains: int | None,
    columns: Mapping[str, Array],
) -> xr.Dataset:
    """Label a panel's rows from ``first``."""
    places = engine.places(first)
    taken = [*_DIMENSIONS, *(dim for place in places.values() for dim in place.coords)]
    named = {} if responses is None else {engine.observations.names[0]: responses[..., 0]}
    layout = PanelLayout(places, first)
    taken += layout.names_of_rows()
    arrays: dict[str, xr.DataArray] = {}
    for variables, suffix in (named, "_"), (paths, "_path"), (columns, "_"):
        for name, label in distinct_names(variables, [*taken, *arrays], suffix).items():
            arrays[label] = layout.label(
                name if variables is paths else "", variables[name], chains
            )
    return xr.merge([x.rename(name) for name, x in arrays.items()], join="outer", compat="override")


def labelled_size(engine: Engine, paths: Mapping[Any, Array], first: int = 0) -> int:
    """Count the numbers that one draw of some paths takes once it is labelled."""
    if not engine.observations.is_panel:
        return sum(path.size for path in paths.values())
    return sum(map(PanelLayout(engine.places(first), first).size, paths))


def chosen_paths(names: Any, known: Collection[str]) -> list[str]:
    """Check the names of the paths that the user asks for. None asks for all."""
    if names is None:
        return list(known)
    wanted = list(names) if pd.api.types.is_list_like(names) else [names]
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise ValueError(
            f'`names` must be the name of a path, such as "mu", or a list of some, not {names!r}. '
            "For the filtered paths, write `filtered=True`."
        )
    for name in wanted:
        if name not in known:
            raise ValueError(f"This model has no path `{name}`. {suggest(name, known)}")
    return wanted


def along(index: pd.Index) -> tuple[str, dict[str, Any]]:
    """Return the dimension of some rows, and their coordinates."""
    if index.nlevels == 1:
        return "time", {"time": index}
    return "observation", {
        k: ("observation", index.get_level_values(k)) for k in map(str, index.names)
    }


def trace_shape(trace: Trace) -> tuple[int, int]:
    """Return the numbers of chains, and of draws in each."""
    first = next(iter([*trace.parameters.values(), *trace.stats.values(), *trace.latent.values()]))
    return first.shape[0], first.shape[1]


def sampler_groups(engine: Engine, trace: Trace) -> dict[str, xr.Dataset]:
    """Return the ``posterior`` and ``sample_stats`` groups, which own their arrays.

    ArviZ cannot take an empty posterior, so a model with no free parameter shows its fixed ones.
    """
    chains, draws = trace_shape(trace)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    posterior = xr.Dataset(coords=coords, attrs=dict(trace.attrs))
    shown = engine.parameters.slices or engine.parameters.fixed
    for name, label in tree_names(shown, engine.parameters.coords).items():
        item = engine.parameters[name]
        item_coords = {dim: list(labels) for dim, labels in item.coords.items()}
        if item.is_fixed:
            values = np.full((chains, draws, *item.shape), engine.parameters.fixed[name])
        else:
            values = np.array(trace.parameters[name])
        posterior[label] = xr.DataArray(values, coords | item_coords, (*coords, *item_coords))
    stats = {
        name: ((*coords, *(f"{name}_{i}" for i in range(values.ndim - 2))), np.array(values))
        for name, values in trace.stats.items()
    }
    return {"posterior": posterior, "sample_stats": xr.Dataset(stats, coords)}


def response_group(engine: Engine, values: Array, rows: Array, **coords: Array) -> xr.Dataset:
    """Label responses (..., rows, p) for ArviZ. ``coords`` are those of the leading axes."""
    observations = engine.observations
    names = response_names(engine).values()
    dim, labels = along(observations.table.index[rows])
    variables = {name: ((*coords, dim), values[..., i]) for i, name in enumerate(names)}
    return xr.Dataset(variables, {**coords, **labels})


def observed_group(engine: Engine) -> xr.Dataset:
    """Return the ``observed_data`` group."""
    rows = engine.observations.rows
    return response_group(engine, engine.observations.values[rows], rows)
