"""Value at risk and expected shortfall, from draws of the future."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_gest.arrays import Array

DRAWS = 40_000
"""The paths to draw: the 1% quantile of a normal then has an error of 0.02 standard deviations."""


def read_levels(levels: float | Sequence[float]) -> Array:
    """Check the user's probabilities."""
    own = np.atleast_1d(levels)
    if own.dtype.kind != "f" or own.ndim > 1 or not len(own) or not ((own > 0) & (own < 1)).all():
        raise ValueError(f"`levels` must be numbers between 0 and 1, not {levels!r}.")
    return own


def summed(responses: Array, times: pd.Index, names: Sequence[str]) -> dict[Any, Array]:
    """Sum draws (S, rows, p) over the rows of each series."""
    if "group" not in times.names:
        return {name: responses[..., i].sum(axis=1) for i, name in enumerate(names)}
    codes, groups = times.get_level_values("group").factorize()
    return {group: responses[:, codes == i, 0].sum(axis=1) for i, group in enumerate(groups)}


def risk_table(totals: Mapping[Any, Array], levels: Array, times: pd.Index) -> pd.DataFrame:
    """Tabulate each series' draws (S,), as `summed` gave them for these times.

    The shortfall is the mean of the tail's share of the draws: a count on its edge enters in part.
    """
    rows, by = [], "group" if "group" in times.names else "series" if len(totals) > 1 else None
    for draws in totals.values():
        for level in levels:
            sign, share = (1, level) if level <= 0.5 else (-1, 1 - level)
            if share * len(draws) < 5:
                raise ValueError(
                    f"A level of {level:g} is too far out for {len(draws):,} simulated paths. Keep "
                    f"`levels` at least {5 / len(draws):.2g} from 0 and 1."
                )
            limit = np.quantile(draws, level, method="inverted_cdf")
            beyond = np.maximum(sign * (limit - draws), 0.0).mean() / share
            rows.append((limit, limit - sign * beyond))
    index = pd.MultiIndex.from_product([pd.Index(list(totals), tupleize_cols=False), levels])
    table = pd.DataFrame(
        rows, index.set_names([by, "level"]), ["value_at_risk", "expected_shortfall"]
    )
    return table if by else table.droplevel(0)
