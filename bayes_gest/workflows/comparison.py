"""Rank fits of the same data."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import arviz as az
import numpy as np
import pandas as pd

from bayes_gest.errors import DataError
from bayes_gest.results import Fit, criteria
from bayes_gest.results.checks import choice


def compare(fits: Mapping[Any, Fit], ic: str = "waic") -> pd.DataFrame:
    """Rank fits of the same data by how well each predicts one step ahead.

    Only the times that every model scores are counted: a model with a longer lag scores
    fewer.

    Parameters
    ----------
    fits : dict of Fit
        The fits, by name.
    ic : {"waic", "loo"}
        The criterion.

    Returns
    -------
    pandas.DataFrame
        ArviZ's comparison table, unrounded and best first, which ``az.plot_compare`` takes.
        ``attrs["times"]`` is the number of times scored.

    Examples
    --------
    >>> import bayes_gest as bg
    >>> nile = bg.datasets.load("nile")
    >>> fits = {
    ...     formula: bg.GaussianSSM(formula, nile).fit(chains=2, random_seed=1, progressbar=False)
    ...     for formula in ["flow ~ 1", "flow ~ rw()"]
    ... }
    >>> bg.compare(fits).index[0]
    'flow ~ rw()'
    """
    choice(ic, "ic", ("waic", "loo"))
    _check_fits(fits)
    scored = [fit._checked_scores().times for fit in fits.values()]
    times = reduce(lambda left, right: left[left.isin(right)], scored)
    _check_same_data(fits, times)
    if times.empty:
        raise DataError("There is no time that every model scores, so they cannot be compared.")

    scores = {}
    for (name, fit), own in zip(fits.items(), scored, strict=True):
        shared = own.isin(times)
        if ic == "loo":
            scores[name] = criteria.loo(fit._scores.log_likelihood[..., shared], fit._efficiency)
        else:
            whole = fit._scores.waic
            scores[name] = whole.of(whole.elpd_i[shared], whole.p_i[shared], whole.n_samples)
    table = az.compare(scores, round_to="none")
    for name, score in scores.items():
        if ic == "waic" and score.warning:
            count = int((score.p_i > criteria.LARGE_PENALTY).sum())
            table.loc[name, "diag_elpd"] = f"{count} p_waic > {criteria.LARGE_PENALTY}"
    table.attrs = {"ic": ic, "times": len(times)}
    return table


def _check_fits(fits: Any) -> None:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('`compare` takes a dict of fits by name, as in {"a": fit_a, "b": fit_b}.')
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ValueError(
                f"`{name}` is of type {type(fit).__name__}, and `compare` needs what `model.fit()` "
                "returns. Maximum likelihood estimates have `aic` and `bic` instead."
            )


def _check_same_data(fits: Mapping[Any, Fit], times: pd.Index) -> None:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        # The columns must agree throughout, and what the models make of them where it is scored.
        for left, right in zip(_responses(first, times), _responses(fit, times), strict=True):
            if reason := _difference(left, right):
                raise DataError(
                    f"`{first_name}` and `{name}` were fitted to different data: {reason}. Their "
                    "scores cannot be compared; fit both to the same rows of the same response."
                )


def _responses(fit: Fit, times: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    observations = fit._engine.observations
    table = observations.table
    given = table.frame[sorted(table.responses)].dropna(how="all")
    modelled = pd.DataFrame(observations.values, table.axis.index, list(observations.names))
    return given, modelled.loc[times].sort_index(axis=1)


def _difference(left: pd.DataFrame, right: pd.DataFrame) -> str | None:
    if left.shape[1] != right.shape[1]:
        return f"one has {left.shape[1]} series and the other {right.shape[1]}"
    if len(left) != len(right):
        return f"one has {len(left)} observed times and the other {len(right)}"
    if not left.index.isin(right.index).all():
        return "their times differ"
    same = np.isclose(left, right, rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    return None if same.all() else f"the responses differ at {left.index[int(same.argmin())]}"
