"""Make a `Fit` of draws that PyMC took from a built model.

The draws' names and shapes cannot tell `y ~ rw() + x` from `y ~ rw()` extended in PyMC, nor one
series from another. So a built model carries checksums among its data, which PyMC copies to
``constant_data``. The sites that give whitened states their meaning travel in the same way.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any
from urllib.parse import unquote
from zlib import crc32

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayes_gest.arrays import Array, Draws, evaluate, keep
from bayes_gest.data import Table
from bayes_gest.draws import as_draw, count_draws, take
from bayes_gest.errors import DataError
from bayes_gest.inference.nuts import Sites
from bayes_gest.inference.records import Trace, latent_type
from bayes_gest.parameters import Parameters
from bayes_gest.processes.switching.change_parameters import COUNT, POINTS
from bayes_gest.results import Fit, check_convergence
from bayes_gest.results.protocol import StatedModel
from bayes_gest.results.sample import Sample
from bayes_gest.results.updating import FROM_PYMC
from bayes_gest.structure import Observations
from bayes_gest.structure.density import JointDensity
from bayes_gest.structure.pymc_model import SITE_PREFIX

CHECKSUMS = "bayes_gest::checksums"

_DIFFERENCES = (
    "another model: the builder, the formula or an option differs",
    "this model on other data: a time, a response or a covariate differs",
    "this model with other priors",
)
_ADVICE = "Call `from_idata` on the model whose `build()` was sampled."


def with_checksums(built: pm.Model, model: StatedModel) -> pm.Model:
    """Record in a built model which statement, data and priors it has."""
    with built:
        pm.Data(CHECKSUMS, _checksums(model))
    return built


def fit_from_idata(model: StatedModel, idata: Any) -> Fit:
    """Check that some draws are of this model, and make its `Fit` of them."""
    if not (isinstance(idata, xr.DataTree) and "posterior" in idata.children):
        raise TypeError(
            "`idata` must be a DataTree with a `posterior` group, as `pm.sample` returns."
        )
    posterior = _group(idata, "posterior")
    constants = _group(idata, "constant_data")
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise DataError("The posterior has no draws along the dimensions `chain` and `draw`.")
    _check_checksums(model, constants)
    _check_responses(model.engine.observations, _group(idata, "observed_data"))

    free = _read(posterior, model.engine.parameters.slices)
    trace = Trace(free, _statistics(posterior, _group(idata, "sample_stats")))
    model = model.holding(trace)
    _check_shapes(free, {item.name: item.shape for item in model.engine.parameters.free})
    trace = replace(trace, parameters=_fill_unused_regimes(free, model.engine.parameters))
    _check_finite(trace.parameters)
    sample = Sample.of(model.engine, trace)
    _check_ranges(model.engine.parameters, sample.draws)

    latent = _latent_arrays(model.engine.joint_density(), sample, posterior, constants)
    # What is drawn later, such as the states, then differs from one set of draws to another.
    seed = crc32(b"".join(values.tobytes() for values in free.values()))
    trace = replace(trace, latent=latent, attrs={"method": FROM_PYMC, "seed": seed})
    if problems := model.engine.fit_problems(Sample.of(model.engine, trace).draws):
        trace = replace(trace, attrs={**trace.attrs, "problems": " ".join(problems)})
    fit: Fit = model.fit_class(model, trace)
    check_convergence(fit)
    return fit


def _group(idata: xr.DataTree, name: str) -> xr.Dataset:
    return idata[name].to_dataset() if name in idata.children else xr.Dataset()


def _checksums(model: StatedModel) -> Array:
    """Return a checksum for each of `_DIFFERENCES`."""
    specification = model.specification()
    # A fit saved by an earlier version lacks the options that have come since, all of them unset.
    options = {
        name: value
        for name, value in specification["options"].items()
        if name != "priors" and value is not None and value is not False
    }
    formula = "".join(specification["formula"].split())
    statement = json.dumps([specification["builder"], formula, options], sort_keys=True)
    # Priors are taken to the digits that they are shown with, which no machine's rounding changes.
    priors = str(model).partition("\nPriors\n")[2]
    parts = statement.encode(), _as_bytes(model.engine.observations.table), priors.encode()
    return np.array([crc32(part) >> 1 for part in parts], np.int32)


def _as_bytes(table: Table) -> bytes:
    """Return the times and the columns, with every NaN written in the same way."""
    parts = []
    for variable in table.to_dataset().data_vars.values():
        values = variable.to_numpy()
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), np.nan, values)
        parts.append(values.tobytes() if values.dtype.kind != "O" else str(list(values)).encode())
    return b"".join(parts)


def _check_checksums(model: StatedModel, constants: xr.Dataset) -> None:
    if CHECKSUMS not in constants:
        return
    pairs = zip(constants[CHECKSUMS].to_numpy(), _checksums(model), _DIFFERENCES, strict=True)
    for theirs, ours, difference in pairs:
        if theirs != ours:
            raise DataError(f"These draws are of {difference}. {_ADVICE}")


def _check_responses(observations: Observations, observed: xr.Dataset) -> None:
    """Look for each response among the observed variables, of which the user may have added any."""
    if not observed.data_vars:
        return
    arrays = [array.to_numpy() for array in observed.data_vars.values()]
    rows = observations.values[observations.rows]
    of_this_length = [array for array in arrays if array.shape[:1] == (len(rows),)]
    columns = [column for array in of_this_length for column in array.reshape(len(rows), -1).T]
    for name, response in zip(observations.names, rows.T, strict=True):
        if not any(np.allclose(column, response, 1e-12, 0.0, equal_nan=True) for column in columns):
            raise DataError(
                f"These draws are of other data: `observed_data` does not hold this model's "
                f"`{name}`. {_ADVICE}"
            )


def _read(posterior: xr.Dataset, names: Collection[str]) -> dict[str, Array]:
    """Return copies (chain, draw, ...) of some variables."""
    if missing := [f"`{name}`" for name in names if name not in posterior.data_vars]:
        raise DataError(
            f"The posterior has no {', '.join(missing)}. It needs every parameter and latent "
            "variable of the built model, so leave none out of `var_names`."
        )
    arrays = {}
    for name in names:
        if not {"chain", "draw"} <= set(posterior[name].dims):
            raise DataError(f"`{name}` lacks the dimensions `chain` and `draw`.")
        arrays[name] = posterior[name].transpose("chain", "draw", ...).to_numpy().copy()
    return arrays


def _check_shapes(arrays: Draws, shapes: Mapping[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if arrays[name].shape[2:] != shape:
            raise DataError(
                f"A draw of `{name}` has shape {arrays[name].shape[2:]}, but in this model its "
                f"shape is {shape}. {_ADVICE}"
            )


def _check_finite(arrays: Draws) -> None:
    for name, values in arrays.items():
        if not np.isfinite(values).all():
            raise DataError(f"Some draws of `{name}` are not finite.")


def _check_ranges(parameters: Parameters, draws: Draws) -> None:
    for item in parameters.free:
        if not np.all(item.domain.contains(draws[item.name], item.shape, draws)):
            raise DataError(
                f"`{item.name}` must be {item.domain.describe()}, but some of its draws are not."
            )


def _fill_unused_regimes(free: Draws, parameters: Parameters) -> Draws:
    """Repeat a draw's last regime in the slots that it does not use, where PyMC shows NaN."""
    if COUNT not in free:
        return free
    counts = free[COUNT][..., None]
    filled = dict(free)
    for item in parameters.free:
        if item.name == POINTS:
            filled[POINTS] = np.where(np.arange(item.shape[0]) < counts - 1, free[POINTS], 0)
        elif item.dims[:1] == ("regime",):
            used = np.minimum(np.arange(item.shape[0]), counts - 1)
            used = used.reshape(*used.shape, *[1] * (len(item.shape) - 1))
            filled[item.name] = np.take_along_axis(free[item.name], used, axis=2)
    return filled


def _statistics(posterior: xr.Dataset, stats: xr.Dataset) -> dict[str, Array]:
    """Return the statistics that are one number a draw, and whether any step diverged."""
    # The posterior may have been thinned or cut apart from its statistics.
    stats = stats.reindex_like(posterior[["chain", "draw"]]) if stats else stats
    arrays = {
        str(name): array.transpose("chain", "draw").to_numpy().copy()
        for name, array in stats.data_vars.items()
        if set(array.dims) == {"chain", "draw"} and array.dtype.kind in "biuf"
    }
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays["diverging"] = np.zeros(shape, bool)
    if "diverging" in stats:
        flags = stats["diverging"].transpose("chain", "draw", ...).to_numpy()
        arrays["diverging"] = (flags == 1).reshape(*shape, -1).any(axis=2)
    return arrays


def _latent_arrays(
    density: JointDensity, sample: Sample, posterior: xr.Dataset, constants: xr.Dataset
) -> dict[str, Array]:
    """Turn the draws of the latent variables into the arrays (chain, draw, ...) of a fit."""
    latent = density.latent
    shapes = {variable.name: variable.shape for variable in latent.variables}
    by_chain = _read(posterior, shapes)
    _check_shapes(by_chain, shapes)
    _check_finite(by_chain)
    variables = {name: x.reshape(len(sample), *shapes[name]) for name, x in by_chain.items()}
    if not variables:
        return {}

    sites = {
        unquote(str(name).removeprefix(SITE_PREFIX)): site.to_numpy()
        for name, site in constants.data_vars.items()
        if str(name).startswith(SITE_PREFIX)
    }
    if density.normals and not sites:
        sites = dict(density.settle_sites())
        _check_paths(density, take(sample.draws, 0), take(variables, 0), sites, posterior)

    arrays: dict[str, Array] = {}
    first = 0
    for chunk in sample.chunks(len(density.observations)):
        draws = density.prepared(chunk)
        for index in range(count_draws(draws)):
            stored = latent.stored(take(draws, index), take(variables, first + index), sites)
            for name, value in as_draw(stored).items():
                if name not in arrays:
                    is_float = value.dtype.kind == "f"
                    dtype = latent_type(len(sample) * value.size) if is_float else value.dtype
                    arrays[name] = np.empty((len(sample), *value.shape[1:]), dtype)
                arrays[name][first + index] = value[0]
        first += count_draws(draws)
    return {name: sample.by_chain(values) for name, values in arrays.items()}


def _check_paths(
    density: JointDensity, values: Draws, variables: Draws, sites: Sites, posterior: xr.Dataset
) -> None:
    """Check sites from a new pilot fit: they must give the first draw the paths that it has."""
    values = {name: pt.as_tensor(value) for name, value in values.items()}
    variables = {name: pt.as_tensor(value) for name, value in variables.items()}
    given = density.latent.expand(values, variables, sites, keep).given
    for name, graph in density.latent.shown(given).items():
        if name not in posterior:
            continue
        ours = evaluate(graph)
        theirs = posterior[name].isel(chain=0, draw=0).to_numpy()
        tolerance = 1e-3 * np.nanstd(ours)
        if ours.shape != theirs.shape or not np.allclose(theirs, ours, 1e-9, tolerance, True):
            raise DataError(
                f"In this model the whitened states of these draws do not give their `{name}`. "
                f"Keep the group `constant_data`, which says how they were whitened. {_ADVICE}"
            )
