"""Rank fits, or estimates, of the same data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from bayes_gest.arguments import choice
from bayes_gest.errors import ConvergenceWarning, DataError, FormulaError, NumericalError, warn
from bayes_gest.progress import shows_progress
from bayes_gest.results import Estimate, Fit, criteria
from bayes_gest.results.clusters import Clusters, joint_scores, standard_error
from bayes_gest.results.information import information
from bayes_gest.results.updating import sampling_options
from bayes_gest.settings import own_settings
from bayes_gest.structure import Engine
from bayes_gest.workflows.alignment import Alignment, align, rows_at
from bayes_gest.workflows.origins import Origins, first_origin

_OF_FITS = ("waic", "loo", "lfo")
_OF_ESTIMATES = ("aic", "bic")


@own_settings()
@shows_progress
def compare(
    fits: Mapping[Any, Fit | Estimate],
    ic: str | None = None,
    start: Any = None,
    *,
    progressbar: bool | None = None,
) -> pd.DataFrame:
    """Rank models of the same data by how well each predicts one step ahead.

    Only the times that every model scores are counted. A monotone transformation of the response
    adds its Jacobian, so ``log(y)`` is ranked against ``y``. Models with different weights are
    refused, and so are probabilities against densities.

    Parameters
    ----------
    fits : dict of Fit, or dict of Estimate
        By name.
    ic : {"waic", "loo", "lfo", "aic", "bic"}, optional
        The criterion: by default WAIC for fits, and AIC for estimates. Leave-future-out samples
        each model again, with its fit's settings, from the rows before each time alone.
    start : time or int, optional
        For ``"lfo"``, the first time to score, as for `backtest`. By default the last fifth of the
        series is scored.

    Returns
    -------
    pandas.DataFrame
        Best first, with the number of times scored as ``attrs["times"]``. For fits it is ArviZ's
        table, unrounded, which ``az.plot_compare`` takes. For estimates it has ``aic`` and ``bic``.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> nile = bg.datasets.load("nile")
    >>> models = {text: bg.GaussianSSM(text, nile) for text in ["flow ~ 1", "flow ~ rw()"]}
    >>> options = {"chains": 2, "random_seed": 1, "progressbar": False}
    >>> bg.compare({name: model.fit(**options) for name, model in models.items()}).index[0]
    'flow ~ rw()'
    >>> list(bg.compare({name: model.mle() for name, model in models.items()}))
    ['aic', 'bic']
    """
    results: Any = fits
    ic = _criterion(fits, ic)
    if start is not None and ic != "lfo":
        raise ValueError(
            f'`start` is the first time that ic="lfo" scores, and does not apply to ic="{ic}".'
        )
    if ic in _OF_ESTIMATES:
        table, times = _rank_estimates(results, ic)
    elif ic == "lfo":
        table, times = _rank_by_future(results, start)
    else:
        table, times = _rank_fits(results, ic)
    table.attrs = {"ic": ic, "times": len(times)}
    return table


def _criterion(fits: Any, ic: str | None) -> str:
    """Check what is compared, and choose a criterion that it has."""
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('`compare` takes a dict of fits by name, as in {"a": fit_a, "b": fit_b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit | Estimate):
            raise ValueError(
                f"`{name}` is of type {type(fit).__name__}, and `compare` needs what `model.fit()` "
                "or `model.mle()` returns."
            )
    estimates = [name for name, fit in fits.items() if isinstance(fit, Estimate)]
    if 0 < len(estimates) < len(fits):
        raise ValueError(
            f"`{estimates[0]}` is a maximum likelihood estimate among fits. Estimates have `aic` "
            "and `bic`, and fits an elpd: use `fit()` for every model, or `mle()` for every one."
        )
    known = _OF_ESTIMATES if estimates else _OF_FITS
    if ic is not None and choice(ic, "ic", _OF_FITS + _OF_ESTIMATES) not in known:
        raise ValueError(
            f'ic="{ic}" needs what `model.{"fit" if estimates else "mle"}()` returns. For these, '
            f"choose from {', '.join(f'`{name}`' for name in known)}."
        )
    return ic or known[0]


def _warn_of(name: Any, problem: str | None) -> None:
    if problem:
        warn(f"The score of `{name}` may be wrong. {problem}", ConvergenceWarning)


def _rank_fits(fits: Mapping[Any, Fit], ic: str) -> tuple[pd.DataFrame, pd.Index]:
    engines = {name: fit.source.engine for name, fit in fits.items()}
    times, jacobians = align(
        engines, {name: engine.observations.rows for name, engine in engines.items()}
    )
    scores = {}
    for name, fit in fits.items():
        _warn_of(name, fit.source.scores.resolved.problem)
        shared = np.searchsorted(fit.source.scores.rows, rows_at(engines[name], times))
        if ic == "loo":
            pointwise = fit.source.scores.log_likelihood[..., shared] + jacobians[name]
            scores[name] = criteria.loo(pointwise, fit.source.efficiency)
        else:
            whole = fit.source.scores.waic
            elpd_i = whole.elpd_i[shared] + jacobians[name]
            scores[name] = whole.of(elpd_i, whole.p_i[shared], whole.n_samples)
    return _ranked(scores, _clusters(engines, times)), times


def _clusters(engines: Mapping[Any, Engine], times: pd.Index) -> list[Clusters]:
    return [Clusters.of(engine, rows_at(engine, times)) for engine in engines.values()]


def _ranked(scores: Mapping[Any, Any], clusters: Sequence[Clusters] = ()) -> pd.DataFrame:
    """Return ArviZ's table, with weights and standard errors that allow for a panel's clusters."""
    names = list(scores)
    pointwise = np.array([score.elpd_i.values for score in scores.values()])
    clusters = clusters or [Clusters.none()] * len(scores)
    joint = joint_scores(pointwise, clusters)
    # ArviZ sees numbers for names, since pandas reads a tuple as several.
    numbered = {
        str(number): replace(score, elpd_i=xr.DataArray(joint[number]))
        for number, score in enumerate(scores.values())
    }
    is_stacking = az.rcParams["stats.ic_compare_method"].lower() == "stacking"
    method = "pseudo-BMA" if is_stacking else None
    table: pd.DataFrame = az.compare(numbered, method=method, round_to="none")
    order = [int(number) for number in table.index]
    if is_stacking:
        table["weight"] = criteria.stacking_weights(joint[order])
    best = order[0]
    table["se"] = [standard_error(pointwise[i], clusters[i]) for i in order]
    table["dse"] = [
        standard_error(pointwise[i] - pointwise[best], clusters[i], clusters[best]) for i in order
    ]
    table["p_worse"] = ndtr(-table["elpd_diff"] / table["dse"])
    for number, score in numbered.items():
        if isinstance(score, criteria.WAIC) and score.warning:
            count = int((score.p_i > criteria.LARGE_PENALTY).sum())
            table.loc[number, "diag_elpd"] = f"{count} p_waic > {criteria.LARGE_PENALTY}"
    return table.set_axis(pd.Index([names[i] for i in order], tupleize_cols=False))


def _rank_by_future(fits: Mapping[Any, Fit], start: Any) -> tuple[pd.DataFrame, pd.Index]:
    engines = {name: fit.source.engine for name, fit in fits.items()}
    whole = align(
        engines, {name: np.flatnonzero(engine.scored) for name, engine in engines.items()}
    )
    leader = next(iter(engines.values()))
    later = rows_at(leader, whole.times) >= first_origin(start, leader.observations.table)
    if not later.any():
        raise DataError("No time from `start` on is scored by every model. Choose an earlier one.")
    aligned = Alignment(whole.times[later], {k: v[later] for k, v in whole.log_jacobians.items()})
    scores = {}
    for name, fit in fits.items():
        try:
            scores[name] = _leave_future_out(name, fit, aligned)
        except (DataError, FormulaError, NumericalError) as error:
            raise type(error)(f"`{name}` has no leave-future-out score. {error}") from error
    return _ranked(scores, _clusters(engines, aligned.times)), aligned.times


def _leave_future_out(name: Any, fit: Fit, aligned: Alignment) -> az.ELPDData:
    rows = rows_at(fit.source.engine, aligned.times)
    seed = int(fit.source.rng("leave-future-out").integers(2**62))
    origins = Origins(fit.model, seed, sampling_options(fit.source.trace), in_turn=True)
    score = origins.leave_future_out(int(rows.min()), rows, fit)
    _warn_of(name, origins.problem())
    elpd_i = score.elpd_i + aligned.log_jacobians[name]
    # The same first time can be another row in a model that inserts missing periods.
    return replace(score, elpd=float(elpd_i.sum()), elpd_i=elpd_i, min_observations=0)


def _rank_estimates(estimates: Mapping[Any, Estimate], ic: str) -> tuple[pd.DataFrame, pd.Index]:
    engines = {name: estimate.source.engine for name, estimate in estimates.items()}
    observed = {name: engine.observations.rows for name, engine in engines.items()}
    times, jacobians = align(engines, observed)
    rows = []
    for name, estimate in estimates.items():
        _warn_of(name, estimate.source.resolved.problem)
        try:
            criterion = information(estimate.source, rows_at(engines[name], times))
        except NumericalError as error:
            raise NumericalError(f"`{name}` cannot be ranked. {error}") from error
        rows.append(np.array([criterion.aic, criterion.bic]) - 2 * jacobians[name].sum())
    table = pd.DataFrame(rows, pd.Index(list(estimates), tupleize_cols=False), list(_OF_ESTIMATES))
    return table.sort_values(ic, kind="stable"), times
