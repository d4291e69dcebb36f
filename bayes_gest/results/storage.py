"""A fit as one netCDF file, which holds only arrays and JSON.

The groups ``posterior``, ``sample_stats`` and ``observed_data`` are for ArviZ. A fit is rebuilt
from the root's attributes, from ``table`` and ``trace``. An updated fit adds ``weighted`` and
``memory``. An ensemble has those groups for each member, under ``member_0`` and so on.
"""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_gest.data import Table
from bayes_gest.errors import DataError
from bayes_gest.inference.records import Trace
from bayes_gest.results.updating import SOURCE, Weighted, select

FORMAT = 6

_TRACE_PARTS = ("parameters", "stats", "latent")
_HASHED_GROUPS = ("table", "trace", "weighted", "memory")
_DIGEST = "bayes_gest_digest"
_FIRST_FORMAT_WITH_DIGEST = 5


class Saved(NamedTuple):
    """All that a file holds of a fit."""

    specification: dict[str, Any]
    table: Table
    reference_rows: int
    trace: Trace
    weighted: Weighted | None
    format: int = FORMAT
    """The format that it is stated in. `workflows.migrations` brings an earlier one up to date."""


def write(path: str | os.PathLike[str], saved: Saved, groups: Mapping[str, xr.Dataset]) -> None:
    """Write a fit, and ArviZ's groups."""
    _write(path, _nodes(saved) | {name: _for_netcdf(group) for name, group in groups.items()})


def write_several(
    path: str | os.PathLike[str], record: Mapping[str, Any], members: Sequence[Saved]
) -> None:
    """Write an ensemble. A member with no table of its own has the first one's."""
    nodes = {"": xr.Dataset(attrs={"ensemble": json.dumps(record)})}
    for number, saved in enumerate(members):
        member_nodes = _nodes(saved)
        if number and saved.table is members[0].table:
            del member_nodes["table"]
        nodes |= {
            f"member_{number}/{name}".rstrip("/"): node for name, node in member_nodes.items()
        }
    _write(path, nodes)


def _nodes(saved: Saved) -> dict[str, xr.Dataset]:
    attrs = {
        "specification": json.dumps(saved.specification),
        "reference_rows": saved.reference_rows,
    }
    nodes = {"": xr.Dataset(attrs=attrs), "table": saved.table.to_dataset()}
    if saved.weighted is None:
        nodes["trace"] = _pack(saved.trace)
    else:
        # The resampled latent arrays are copies of the weighted ones, and can be large.
        nodes["trace"] = _pack(saved.weighted.trace)
        arrays = {"log_ratios": saved.weighted.log_ratios, "kept": saved.trace.stats[SOURCE]}
        nodes["weighted"] = xr.Dataset(
            {name: ("sample", values.ravel()) for name, values in arrays.items()},
            attrs={"pareto_k": saved.trace.attrs["pareto_k"]},
        )
        nodes["memory"] = _pack(Trace({}, {}, saved.weighted.memory))
    return nodes


def _write(path: str | os.PathLike[str], nodes: Mapping[str, xr.Dataset]) -> None:
    """Write to a temporary file and rename it, so that the path never holds a partial one."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"`{path}` is a folder. Give the name of a file, such as fit.nc.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to `{path}`: there is no folder `{target.parent}`.")
    tree = xr.DataTree.from_dict({f"/{name}": node for name, node in nodes.items()})
    tree.attrs["bayes_gest_format"] = FORMAT
    tree.attrs[_DIGEST] = _digest(tree)
    # A checksum turns a damaged array into an error.
    encoding = {
        node.path: {
            k: {"fletcher32": True} for k, array in node.data_vars.items() if _has_numbers(array)
        }
        for node in tree.leaves
    }
    # HDF5 crashes the process if a write fails, as on a full disk, so it writes to memory alone.
    content = tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    partial = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any] | None, list[Saved]]:
    """Read a file whole, and close it. Returns an ensemble's record, or None, and the fits."""
    source = Path(path).expanduser()
    source.open("rb").close()  # A missing or forbidden file keeps its usual error.
    try:
        with xr.open_datatree(source, engine="h5netcdf", decode_cf=False) as tree:
            version = _checked_format(tree.attrs.get("bayes_gest_format"), path)
            if version >= _FIRST_FORMAT_WITH_DIGEST or _DIGEST in tree.attrs:
                _check_digest(tree, path)
            if "ensemble" not in tree.attrs:
                return None, [_saved(tree, None, version)]
            record = json.loads(tree.attrs["ensemble"])
            members = [_saved(tree["member_0"], None, version)]
            for number in range(1, len(record["names"])):
                members.append(_saved(tree[f"member_{number}"], members[0].table, version))
            return record, members
    except DataError:
        raise
    except (OSError, RuntimeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"`{path}` cannot be read as a saved fit: it is cut short, damaged, or not a netCDF "
            f"file ({error}). Copy or save it again."
        ) from error


def _saved(tree: Any, table: Table | None, version: int) -> Saved:
    trace = _unpack(tree["trace"].to_dataset())
    weighted = None
    if "weighted" in tree.children:
        group = tree["weighted"].to_dataset()
        memory = _unpack(tree["memory"].to_dataset()).latent
        weighted = Weighted(trace, group["log_ratios"].values, memory)
        trace = select(trace, group["kept"].values, float(group.attrs["pareto_k"]))
    if table is None or "table" in tree.children:
        table = Table.from_dataset(tree["table"].to_dataset().load())
    specification = json.loads(tree.attrs["specification"])
    reference_rows = int(tree.attrs["reference_rows"])
    return Saved(specification, table, reference_rows, trace, weighted, version)


def _digest(tree: xr.DataTree) -> str:
    """Hash all that a fit is rebuilt from, so that the draws stay with their model and data.

    Everything is hashed as text or in 64 bits, since netCDF does not keep every type.
    """
    digest = hashlib.sha256()
    for node in sorted(tree.subtree, key=lambda node: node.path):
        if node.is_leaf and node.name not in _HASHED_GROUPS:
            continue
        attributes = {name: str(value) for name, value in node.attrs.items() if name != _DIGEST}
        digest.update(json.dumps([node.path, attributes], sort_keys=True).encode())
        for name in sorted(map(str, node.variables)):
            values = node.variables[name].values
            if values.dtype.kind in "biu":
                digest.update(np.ascontiguousarray(values, "<i8").data)
            elif values.dtype.kind == "f":
                digest.update(np.ascontiguousarray(values, "<f8").data)
            else:
                digest.update(json.dumps(values.astype(str).tolist()).encode())
    return digest.hexdigest()


def _check_digest(tree: xr.DataTree, path: object) -> None:
    if tree.attrs.get(_DIGEST) != _digest(tree):
        raise DataError(
            f"`{path}` was edited or damaged after it was saved: its model, data and draws no "
            "longer belong together. Use the original file, or fit the changed model."
        )


def _has_numbers(array: xr.DataArray) -> bool:
    return array.size > 0 and array.dtype.kind in "biuf"


def _checked_format(found: Any, path: object) -> int:
    if not isinstance(found, int | np.integer):
        raise DataError(
            f"`{path}` was not written by `fit.save`. If it holds draws, `xarray.open_datatree` "
            "will open it."
        )
    if found > FORMAT:
        raise DataError(
            f"`{path}` is in format {found}, which is newer than this release of bayes-gest "
            f"reads ({FORMAT}). Upgrade bayes-gest."
        )
    return int(found)


def _pack(trace: Trace) -> xr.Dataset:
    """Number the arrays, since netCDF does not allow every name, and list the names in JSON."""
    arrays = [(part, k, v) for part in _TRACE_PARTS for k, v in getattr(trace, part).items()]
    variables = {
        f"array_{i}": ([f"axis_{axis}_of_{size}" for axis, size in enumerate(values.shape)], values)
        for i, (_, _, values) in enumerate(arrays)
    }
    layout = {
        "arrays": [(part, name, values.dtype.name) for part, name, values in arrays],
        "attrs": {name: np.asarray(value).item() for name, value in trace.attrs.items()},
    }
    return xr.Dataset(variables, attrs={"layout": json.dumps(layout)})


def _unpack(dataset: xr.Dataset) -> Trace:
    layout = json.loads(dataset.attrs["layout"])
    parts: dict[str, Any] = {part: {} for part in _TRACE_PARTS}
    for i, (part, name, dtype) in enumerate(layout["arrays"]):
        parts[part][name] = dataset[f"array_{i}"].values.astype(dtype, copy=False)
    return Trace(**parts, attrs=layout["attrs"])


def _for_netcdf(group: xr.Dataset) -> xr.Dataset:
    """Do without time zones, far dates and very large integers, which netCDF's readers lack."""
    for name, coordinate in group.coords.items():
        if coordinate.ndim == 1 and isinstance(times := coordinate.to_index(), pd.DatetimeIndex):
            group = group.assign_coords({name: (coordinate.dims, _readable_times(times))})
    large = {k: str(v) for k, v in group.attrs.items() if isinstance(v, int) and v >= 2**63}
    return group.assign_attrs(large)


def _readable_times(times: pd.DatetimeIndex) -> Any:
    """Return times in UTC, and as text if xarray could not decode them to nanoseconds."""
    if times.tz is not None:
        times = times.tz_convert(None)
    if times.min() < pd.Timestamp.min or times.max() > pd.Timestamp.max:
        return np.datetime_as_string(times.to_numpy(), unit="auto")
    return times
