"""`impact`: read its arguments, and run the study."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arguments import Seed
from bayes_gest.arrays import Array
from bayes_gest.errors import DataError, suggest
from bayes_gest.series import Panel, Table
from bayes_gest.series.spans import has_spans
from bayes_gest.workflows.ensembles.ensemble import Ensemble
from bayes_gest.workflows.interventions.counterfactual import Study
from bayes_gest.workflows.interventions.effects import Impact
from bayes_gest.workflows.sampling import check_options, start_seed


def impact(
    model: Any,
    start: Any,
    end: Any = None,
    level: float = 0.95,
    *,
    treated: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Impact:
    """Measure an intervention against a forecast of what would have been without it.

    The model is stated afresh from the data before ``start``, so that no later response reaches its
    priors, its scaling or its knots. Its covariates are the controls: they are taken as known, and
    must not have been affected themselves.

    Parameters
    ----------
    model
        An unfitted model of the whole series, with no term for the intervention; or an `Ensemble`,
        whose members and weights are then made afresh.
    start, end : time
        The first and the last time that were affected; by default ``end`` is the last in the data.
        A year or a month stands for all the times within it.
    level : float
        The probability of the intervals.
    treated : label or list, optional
        In a panel, the series that were affected. The others are fitted at all times, as controls.
    random_seed : int or numpy.random.Generator, optional
        For the fit and the forecast.
    progressbar : bool
        Whether to show progress.
    **options
        For ``model.fit``, such as ``draws`` and ``chains``.

    Returns
    -------
    Impact
        With ``summary()``, ``effects``, ``plot()`` and ``placebo()``. It prints as a paragraph.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> model = bg.GaussianSSM("flow ~ 1", bg.datasets.load("nile"))
    >>> result = bg.impact(model, 1899, chains=2, random_seed=1, progressbar=False)
    >>> round(float(result.summary().loc["average", "relative"]), 1)
    -0.2
    """
    members = model.source if isinstance(model, Ensemble) else None
    model = members.models[0] if members else model
    if not hasattr(model, "rebuilt"):
        advice = " Pass `fit.model`." if hasattr(model, "model") else ""
        raise ValueError(f"`impact` takes an unfitted model, not a {type(model).__name__}.{advice}")
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, not {level!r}.")
    check_options(options)
    options["progressbar"] = progressbar
    table = model.engine.observations.table
    first, stop = _window(table, start, end)
    study = Study(model, _treated(table, treated, first), start_seed(random_seed), options, members)
    return Impact(study, first, stop, float(level))


def _window(table: Table, start: Any, end: Any) -> tuple[int, int]:
    """Return the position of the first time affected, and of the one after the last."""
    axis = table.axis
    try:
        # A date inside a week or a quarter would leave a row that is partly affected in the fit.
        first = axis.position(start, onward=not has_spans(table))
    except DataError as error:
        raise DataError(f"`start` cannot be placed. {error}") from None
    if not table.rows_before(first):
        raise DataError(f"start={start!r} leaves no rows to fit. Choose a later time.")
    try:
        stop = len(axis) if end is None else axis.last_position(end) + 1
    except DataError as error:
        raise DataError(f"`end` cannot be placed. {error}") from None
    if stop <= first:
        raise DataError(f"end={end!r} comes before start={start!r}.")
    return first, stop


def _treated(table: Table, treated: Any, first: int) -> Array:
    """Mark the rows (n,) of the treated series."""
    if not (isinstance(table, Panel) and table.layout.keys):
        if treated is not None:
            raise ValueError(
                "`treated` names series of a panel, and this model has no group=. Write its "
                "controls as covariates."
            )
        return np.ones(len(table), bool)
    codes, labels = table.groups
    names = pd.Index(labels.astype(str))
    wanted = list(treated) if pd.api.types.is_list_like(treated) else [treated]
    if treated is None or not wanted:
        raise ValueError(
            f"For a panel, `treated` must name the series that were affected. {suggest('', names)}"
        )
    found = names.get_indexer(pd.Index([_spelt(label) for label in wanted]))
    for label, code in zip(wanted, found, strict=True):
        if code < 0:
            raise ValueError(
                f"`treated` names {label!r}, which is not a series. {suggest(label, names)}"
            )
        if code not in codes[: table.rows_before(first)]:
            raise DataError(f"{table.name_of(code)} has no rows before {table.axis.label(first)}.")
    return np.isin(codes, found)


def _spelt(label: Any) -> str:
    return ":".join(map(str, label)) if isinstance(label, tuple) else str(label)
