"""Bring a saved fit back."""

import json
import os
from typing import Any

from bayes_gest.errors import DataError, FormulaError
from bayes_gest.models import restore
from bayes_gest.progress import shows_progress
from bayes_gest.results import Fit, storage
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.ensembles.saving import restore_ensemble
from bayes_gest.workflows.migrations import migrate, migrate_ensemble


@shows_progress
def load(path: str | os.PathLike[str], family: Any = None, *, progressbar: bool = True) -> Any:
    """Read a fit or an ensemble that ``save`` wrote. The file is only data: loading runs no code.

    Parameters
    ----------
    path : str or path
        The netCDF file.
    family : Family, optional
        The custom family that the model used, if any: a file cannot hold its code.

    Returns
    -------
    Fit or Ensemble

    Examples
    --------
    >>> import tempfile
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    >>> fit = model.fit(chains=2, random_seed=1, progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/nile.nc")
    ...     bg.load(f"{folder}/nile.nc").summary().equals(fit.summary())
    True
    """
    return restored(*storage.read(path), path, family)


def restored(
    record: dict[str, Any] | None, members: list[storage.Saved], path: object, family: Any = None
) -> Any:
    """Make the fit or the ensemble that was read from a file."""
    fits = [_fit(saved, path, family) for saved in members]
    specifications = [saved.specification for saved in members]
    if family is not None and '"custom":' not in json.dumps(specifications):
        raise ValueError(f"The model in `{path}` has no custom family, so leave out `family`.")
    if record is None:
        return fits[0]
    record = migrate_ensemble(record, members[0].format, members[0].table)
    return _ensemble(record, fits, path)


def _ensemble(record: dict[str, Any], fits: list[Fit], path: object) -> Ensemble:
    try:
        return restore_ensemble(record, fits)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The record of the ensemble in `{path}` is damaged ({error!r})."
        ) from error


def _fit(saved: storage.Saved, path: object, family: Any) -> Fit:
    try:
        saved = migrate(saved, family)
        model = restore(saved.specification, saved.table, saved.reference_rows, family=family)
        model = model.holding(saved.trace)
    except (DataError, FormulaError) as error:
        raise type(error)(f"The model in `{path}` cannot be rebuilt. {error}") from error
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DataError(
            f"The statement of the model in `{path}` is damaged ({error!r})."
        ) from error
    wanted = {item.name: item.shape for item in model.engine.parameters.free}
    if wanted != {name: draws.shape[2:] for name, draws in saved.trace.parameters.items()}:
        raise DataError(
            f"The draws in `{path}` are of {sorted(saved.trace.parameters)}, which do not match "
            f"the parameters of its model, {sorted(wanted)}."
        )
    return model.fit_class(model, saved.trace, saved.weighted)
