"""WAIC and leave-one-out estimates of the expected log predictive density."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.special import logsumexp

from bayes_gest.arrays import Array
from bayes_gest.inference.weights import smooth_weights
from bayes_gest.results.labelled import along
from bayes_gest.settings import own_settings

LARGE_PENALTY = 0.4
"""Above this pointwise p_waic, WAIC is unreliable (Vehtari, Gelman and Gabry 2017)."""
_LEAST_WEIGHT = 1e-9
"""Keeps the log score finite in a search where only one model allows some time."""


@dataclass(kw_only=True, repr=False)
class WAIC(az.ELPDData):
    """WAIC on the log scale, so that higher is better, with its pointwise parts."""

    p_i: xr.DataArray
    _kind: ClassVar[str] = "waic"

    @classmethod
    def of(cls, elpd_i: xr.DataArray, p_i: xr.DataArray, draws: int) -> "WAIC":
        """Total the pointwise values."""
        return cls(
            elpd=float(elpd_i.sum()),
            se=float(np.sqrt(elpd_i.size * elpd_i.values.var())),
            p=float(p_i.sum()),
            n_samples=draws,
            n_data_points=elpd_i.size,
            scale="log",
            warning=bool((p_i > LARGE_PENALTY).any()),
            good_k=None,
            elpd_i=elpd_i,
            p_i=p_i,
        )

    def _footer(self) -> str:
        if not self.warning:
            return ""
        return (
            f"\n\np_waic exceeds {LARGE_PENALTY} at {int((self.p_i > LARGE_PENALTY).sum())} of the "
            "times (see `p_i`), where WAIC may be optimistic. Check with `loo()`."
        )


@dataclass(kw_only=True, repr=False)
class ConditionalWAIC(WAIC):
    """WAIC given the smoothed states. Its own kind stops ArviZ from ranking it against WAIC."""

    _kind: ClassVar[str] = "conditional_waic"


def waic(densities: Iterable[Array], index: pd.Index, kind: type[WAIC] = WAIC) -> WAIC:
    """Compute WAIC in one pass over chunks (draws, times) of log densities.

    elpd_i = log mean_s p[s, i] - var_s log p[s, i]. The variances are pooled by Chan's formula.
    """
    count = 0
    log_total = np.full(len(index), -np.inf)
    mean, squares = np.zeros((2, len(index)))
    for chunk in densities:
        size = len(chunk)
        log_total = np.logaddexp(log_total, logsumexp(chunk, axis=0))
        shift = chunk.mean(axis=0) - mean
        squares += size * chunk.var(axis=0) + shift**2 * count * size / (count + size)
        count += size
        mean += shift * size / count
    dim, coords = along(index)
    penalty = xr.DataArray(squares / max(count - 1, 1), coords, dim)
    return kind.of(log_total - np.log(count) - penalty, penalty, count)


@own_settings()
def relative_efficiency(posterior: xr.Dataset) -> float:
    """Return the mean effective sample size over the number of draws, as ArviZ's `loo` has it."""
    if posterior.sizes["chain"] == 1 or not posterior.data_vars:
        return 1.0
    with np.errstate(all="ignore"):
        sizes = az.ess(posterior, method="mean")
    mean = np.concatenate([size.values.ravel() for size in sizes.data_vars.values()]).mean()
    return float(mean / (posterior.sizes["chain"] * posterior.sizes["draw"])) if mean > 0 else 1.0


@own_settings()
def loo(log_likelihood: xr.DataArray, efficiency: float) -> az.ELPDData:
    """Run ArviZ's `loo`, allowing for times whose density is the same in every draw."""
    values = log_likelihood.values.reshape(-1, log_likelihood.shape[-1])
    log_weights = np.empty_like(values)
    pareto_k = np.empty(values.shape[1])
    for time in range(len(pareto_k)):
        log_weights[:, time], pareto_k[time] = smooth_weights(-values[:, time], efficiency)
    return az.loo(
        xr.DataTree.from_dict({"log_likelihood": log_likelihood.to_dataset()}),
        pointwise=True,
        reff=efficiency,
        log_weights=log_likelihood.copy(data=log_weights.reshape(log_likelihood.shape)),
        pareto_k=log_likelihood.isel(chain=0, draw=0, drop=True).copy(data=pareto_k),
    )


def stacking_weights(pointwise: Array) -> Array:
    """Return the mixture of models with the highest log score, from their scores (models, times).

    Each time's best score is taken off first. That leaves the weights the same, and keeps a time
    that every model finds very unlikely from underflowing, as it does in ArviZ.
    """
    densities = np.exp(pointwise - pointwise.max(axis=0))

    # With the sum of the weights as a penalty, the minimum has a sum of 1 with no constraint.
    def loss(weights: Array) -> tuple[float, Array]:
        mixture = weights @ densities
        gradient = 1 - (densities / mixture).mean(axis=1)
        return weights.sum() - np.log(mixture).mean(), gradient

    count = len(densities)
    weights = minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        method="SLSQP",
        bounds=[(_LEAST_WEIGHT, None)] * count,
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x
    weights = np.where(weights > 2 * _LEAST_WEIGHT, weights, 0.0)
    return np.asarray(weights / weights.sum())
