"""Summaries of draws, and what they say about the sampler."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_gest.arrays import Array
from bayes_gest.settings import own_settings

_LARGEST_R_HAT = 1.01
_LEAST_ESS_PER_CHAIN = 100
_TAIL_PROBABILITY = 0.89
"""ArviZ's default, fixed here so that a user's setting cannot change how long the chains run."""


class TooShort(str):
    """A problem that chains about ``factor`` times as long might not have."""

    factor: float

    @classmethod
    def by(cls, factor: float, message: str) -> "TooShort":
        """Attach the factor to a message."""
        problem = cls(message)
        problem.factor = factor
        return problem


def shortfall(problems: list[str]) -> float:
    """Return how many times longer the chains seem to need to be; 1 if length would not help."""
    return max([1.0, *(problem.factor for problem in problems if isinstance(problem, TooShort))])


@own_settings()
def summarise(elements: Mapping[str, Array]) -> pd.DataFrame:
    """Return ArviZ's summary, unrounded, with a row for each (chain, draw) array."""
    # With nothing to summarise, a stand-in gives the empty table its columns.
    arrays = list(elements.values()) or [np.arange(8.0).reshape(2, 4)]
    stacked = xr.Dataset(
        {"value": (("chain", "draw", "element"), np.stack(arrays, -1, dtype=float))}
    )
    with np.errstate(all="ignore"):
        table = az.summary(stacked, round_to="none")
    return pd.DataFrame(table.to_numpy(float)[: len(elements)], list(elements), list(table.columns))


@np.errstate(all="ignore")
def diagnostics(elements: Mapping[str, Array]) -> pd.DataFrame:
    """Return the columns of `summarise` that every fit is checked by, in a third of its time."""
    columns: dict[str, Any] = {
        "sd": np.std,
        "r_hat": array_stats.rhat,
        "ess_bulk": array_stats.ess,
        "ess_tail": partial(array_stats.ess, method="tail", prob=_TAIL_PROBABILITY),
    }
    rows = [
        [float(statistic(draws.astype(float))) for statistic in columns.values()]
        for draws in elements.values()
    ]
    return pd.DataFrame(rows, list(elements), list(columns), float)


def sampling_problems(
    summary: pd.DataFrame, stats: Mapping[str, Array], chains: int, *, approximate: bool = False
) -> list[str]:
    """Describe bad `diagnostics` and divergences, and say what to do.

    ``approximate`` draws have no warm-up to lengthen.
    """
    problems = list[str]()
    r_hat = summary["r_hat"][summary["r_hat"] > _LARGEST_R_HAT]
    if len(r_hat):
        message = (
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {_worst(r_hat.idxmax(), r_hat)}, "
            f"and should be at most {_LARGEST_R_HAT}."
        )
        problems.append(TooShort.by((r_hat.max() - 1) / (_LARGEST_R_HAT - 1), message))
    needed = _LEAST_ESS_PER_CHAIN * chains
    # A chain that never moves has no variance, and ArviZ counts each of its draws as effective.
    sizes = summary[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0).where(summary["sd"] > 0, 1)
    sizes = sizes[sizes < needed]
    if len(sizes):
        message = (
            f"The effective sample size is {sizes.min():.0f} for {_worst(sizes.idxmin(), sizes)}, "
            f"and should be at least {needed}."
        )
        problems.append(TooShort.by(needed / max(sizes.min(), 1), message))
    if problems:
        remedy = ', or use method="nuts"' if approximate else " and `tune`"
        problems.append(
            f"Raise `draws`{remedy}; if that does not help, the data may not tell the terms "
            "apart, so drop one or narrow its prior."
        )
    if divergences := int(np.sum(stats.get("diverging", 0))):
        problems.append(
            f"{divergences} of {stats['diverging'].size} draws diverged, so the sampler may have "
            "missed part of the posterior. Refit with a higher `target_accept`, such as 0.99, or "
            "narrow the priors."
        )
    return problems


def _worst(name: object, failing: pd.Series) -> str:
    others = len(failing) - 1
    return f"`{name}`" + (f" (the worst of {others + 1} parameters)" if others else "")
