"""Keep each of many fits in a file, and know when a file is the very fit that is asked for."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from bayes_gest.errors import DataError, FormulaError
from bayes_gest.kernels.jit.cache import PACKAGE, source_digest
from bayes_gest.results import Fit, storage
from bayes_gest.results.protocol import StatedModel
from bayes_gest.workflows.ensembles.automatic import Automatic
from bayes_gest.workflows.ensembles.ensemble import Ensemble, write_ensemble
from bayes_gest.workflows.loading import restored

_PACKAGES_THAT_AFFECT_DRAWS = (
    "bayes-gest",
    "arviz-stats",
    "numba",
    "numpy",
    "pymc",
    "pytensor",
    "scipy",
)


def describe_run(options: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
    """Collect what decides every fit's draws, apart from its model and data."""
    settings = {name: value for name, value in options.items() if name != "cores"}
    versions = {name: _version(name) for name in _PACKAGES_THAT_AFFECT_DRAWS}
    code = {
        "source": source_digest(PACKAGE / "__init__.py"),
        "fastmath": pytensor.config.numba__fastmath,
    }
    return {**settings, "random_seed": seed, **versions, **code}


def request(run: Mapping[str, Any], model: StatedModel | None) -> str:
    """Write what a file must record to stand for this model's fit."""
    family = None if model is None else _custom_density(model)
    return json.dumps({**run, "family": family}, sort_keys=True, default=str)


def file_for(folder: Path, name: str) -> Path:
    """Name a file readably. The hash separates names that differ only in case or punctuation."""
    readable = "-".join(re.findall(r"\w+", name, re.ASCII))[:60]
    return folder / f"{readable}_{hashlib.sha256(name.encode()).hexdigest()[:10]}.nc"


def resume(
    build: Callable[[], Any], path: Path, run: Mapping[str, Any]
) -> tuple[Fit | Ensemble, list[str]] | None:
    """Return what a file holds, and its warnings, if nothing that decided it has changed."""
    try:
        record, (saved, *others) = storage.read(path)
    except (OSError, DataError):
        return None
    if record is not None:
        # Only by fitting its members could a stack be seen to be the one that is asked for.
        if "statement" not in record or record.get("request") != request(run, None):
            return None
        return _resume_automatic(build(), record, [saved, *others], path)
    model = build()
    if (
        hasattr(model, "fit_class")
        and saved.trace.attrs.get("request") == request(run, model)
        and saved.weighted is None
        and saved.specification == json.loads(json.dumps(model.specification()))
        and saved.table.to_dataset().identical(model.engine.observations.table.to_dataset())
    ):
        return model.fit_class(model, saved.trace), json.loads(str(saved.trace.attrs["warnings"]))
    return None


def _resume_automatic(
    built: Any, record: dict[str, Any], members: list[storage.Saved], path: Path
) -> tuple[Ensemble, list[str]] | None:
    if not (isinstance(built, Ensemble) and isinstance(built.source, Automatic)):
        return None
    asked = built.source
    if any(record.get(key) != value for key, value in asked.request().items()):
        return None
    try:
        ensemble = restored(record, members, path)
    except (DataError, FormulaError):
        return None
    assert isinstance(ensemble, Ensemble)
    if not ensemble.source.table.to_dataset().identical(asked.data.to_dataset()):
        return None
    return ensemble, record["warnings"]


def keep(result: Fit | Ensemble, path: Path, run: Mapping[str, Any], messages: list[str]) -> None:
    """Save a result. Whatever goes wrong must not cost those that are in memory."""
    try:
        if isinstance(result, Ensemble):
            more = {"request": request(run, None), "warnings": messages}
            write_ensemble(path, result.source, more)
        else:
            result.save(path)
    except Exception as error:
        messages.append(f"The fit could not be saved, so a rerun will repeat it: {error}")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _custom_density(model: StatedModel) -> str | None:
    """Hash a custom family's graph, and its values on the data in case an Op hides its code."""
    engine = model.engine
    if engine.response is None or not engine.response.family.custom:
        return None
    response = engine.response
    family = response.family
    y = response.y
    trials = response.trials
    symbols = {name: pt.dvector(name) for name in family.parameters}
    graph = family.logp(pt.dvector("y"), symbols, None if trials is None else pt.dvector("trials"))
    digest = hashlib.sha256(str(pytensor.dprint(graph, file="str")).encode())
    for leaf in graph_inputs([graph]):
        if isinstance(leaf, Constant) and isinstance(leaf.data, np.ndarray):
            digest.update(leaf.data.tobytes())
    linked = {k: family.links[k].forward(v) for k, v in family.start(y, trials).items()}
    rows = response.rows
    values = family.log_density(y[rows], linked, None if trials is None else trials[rows])
    digest.update(values.tobytes())
    return digest.hexdigest()
