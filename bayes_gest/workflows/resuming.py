"""Keep each of many fits in a file, and know when a file is the very fit that is asked for."""

import hashlib
import json
import re
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from bayes_gest.errors import DataError
from bayes_gest.kernels.jit.cache import PACKAGE, source_digest
from bayes_gest.results import Fit, storage
from bayes_gest.results.protocol import Model
from bayes_gest.statespace.abilities import HasFamily

_DECIDING = ("bayes-gest", "arviz-stats", "numba", "numpy", "nutpie", "pymc", "pytensor", "scipy")


def describe_run(options: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
    """Collect what decides every fit's draws, apart from its model and data."""
    settings = {name: value for name, value in options.items() if name != "cores"}
    versions = {name: _version(name) for name in _DECIDING}
    code = {
        "source": source_digest(PACKAGE / "__init__.py"),
        "fastmath": pytensor.config.numba__fastmath,
    }
    return {**settings, "random_seed": seed, **versions, **code}


def request(run: Mapping[str, Any], model: Model) -> str:
    """Write what a file must record to stand for this model's fit."""
    return json.dumps({**run, "family": _custom_density(model)}, sort_keys=True, default=str)


def file_for(folder: Path, name: str) -> Path:
    """Name a file readably. The hash parts names that differ only in case or punctuation."""
    readable = "-".join(re.findall(r"\w+", name, re.ASCII))[:60]
    return folder / f"{readable}_{hashlib.sha256(name.encode()).hexdigest()[:10]}.nc"


def resume(model: Model, path: Path, run: Mapping[str, Any]) -> tuple[Fit, list[str]] | None:
    """Return a saved fit and its warnings, if nothing that decided it has changed."""
    try:
        saved = storage.read(path)
    except (OSError, DataError):
        return None
    if (
        saved.trace.attrs.get("request") == request(run, model)
        and saved.weighted is None
        and saved.specification == json.loads(json.dumps(model.specification()))
        and saved.table.to_dataset().identical(model.engine.observations.table.to_dataset())
    ):
        return model.fit_class(model, saved.trace), json.loads(str(saved.trace.attrs["warnings"]))
    return None


def keep(fit: Fit, path: Path, messages: list[str]) -> None:
    """Save a fit. Whatever goes wrong must not cost the fits that are in memory."""
    try:
        fit.save(path)
    except Exception as error:
        messages.append(f"The fit could not be saved, so a rerun will repeat it: {error}")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _custom_density(model: Model) -> str | None:
    """Hash a custom family's graph, and its values on the data in case an Op hides its code."""
    engine = model.engine
    if not (isinstance(engine, HasFamily) and engine.response.family.custom):
        return None
    response = engine.response
    family, y, trials = response.family, response.y, response.trials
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
