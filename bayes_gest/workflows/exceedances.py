"""Count the outcomes below a forecast quantile, and test their rate and their independence."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logit
from scipy.stats import chi2

from bayes_gest.arrays import Array
from bayes_gest.errors import warn

_DEGREES = {"kupiec": 1, "independence": 1, "christoffersen": 2}
_COARSE = 0.1
"""By what share of the tail the nearest draw's probability may miss the level."""


class Ranks(NamedTuple):
    """What any quantile's exceedance needs of one forecast's draws, at a quarter of their size."""

    smaller: Array
    """For each sorted draw, how many are strictly smaller."""
    outcome: int
    """How many are at or below the outcome, or its limit; -1 if it is missing."""
    side: float
    step: int
    """The position of the origin on the time axis."""

    @classmethod
    def of(cls, draws: Array, outcome: float, side: float, step: int) -> "Ranks":
        """Rank one row's draws (S,)."""
        ordered = np.sort(draws)
        rank = -1 if np.isnan(outcome) else int(np.searchsorted(ordered, outcome, "right"))
        return cls(np.searchsorted(ordered, ordered).astype(np.uint16), rank, side, step)

    def at(self, level: float) -> tuple[float, float, bool]:
        """Return 1 for an exceedance (NaN if unknown), its chance, and if draws are too few."""
        count = len(self.smaller)
        place = max(int(np.ceil(level * count - 1e-9)), 1)
        hit, below = self.outcome < place, int(self.smaller[place - 1])
        known = self.outcome >= 0 and self.side != (1 if hit else -1)
        # A new value falls under the k-th of S others with probability k / (S + 1).
        chance = place / (count + 1)
        coarse = abs(chance - level) > _COARSE * min(level, 1 - level)
        if np.count_nonzero(self.smaller == below) > 1:
            return hit if known else np.nan, max(below, 0.5) / count, False
        return hit if known else np.nan, chance if coarse else level, coarse


def exceedance_table(forecasts: pd.DataFrame, ranks: list[Ranks], level: float) -> pd.DataFrame:
    """Return a row for each horizon of each series. ``ranks`` go with the rows of ``forecasts``."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a probability such as 0.01, not {level!r}.")
    hits, chances, coarse = np.array([own.at(float(level)) for own in ranks], float).T
    if coarse.any():
        warn(
            f"A forecast of {len(ranks[int(coarse.argmax())].smaller)} draws has no exact "
            f"{level:g} quantile. The nearest draw stands for it, and is tested at its own "
            f"probability, {chances[coarse.argmax()]:.3g}."
        )
    if hidden := sum(own.outcome >= 0 for own in ranks) - int((~np.isnan(hits)).sum()):
        warn(
            f"{hidden} censored outcomes could lie on either side of the quantile, and are left "
            "out, which biases the count. Choose a `level` further from the limit."
        )
    keys = [k for k in ("series", "group", "replicate") if k in forecasts]
    keys = [*(k for k in keys if forecasts[k].nunique() > 1), "horizon"]
    rows = forecasts[keys].fillna({"replicate": 0})
    rows = rows.assign(hit=hits, chance=chances, step=[own.step for own in ranks])
    found = {key: _tests(own.dropna()) for key, own in rows.groupby(keys, observed=True)}
    index = pd.MultiIndex.from_tuples(list(found), names=keys)
    return pd.DataFrame(list(found.values()), index if keys[1:] else index.get_level_values(0))


def _tests(rows: pd.DataFrame) -> dict[str, float]:
    """Forecasts h steps ahead overlap, so each set of every h-th origin is tested by itself."""
    result = {"n": len(rows), "count": int(rows["hit"].sum()), "expected": rows["chance"].sum()}
    horizon = int(rows["horizon"].iloc[0]) if len(rows) else 1
    sets = [_ratios(own, horizon) for _, own in rows.groupby(rows["step"] % horizon)]
    for name, degrees in _DEGREES.items():
        known = [own[name] for own in sets if not np.isnan(own[name])]
        largest = max(known, default=np.nan)
        result[name] = largest
        result[f"{name}_p_value"] = np.minimum(len(known) * chi2.sf(largest, degrees), 1.0)
    return result


def _ratios(rows: pd.DataFrame, horizon: int) -> dict[str, float]:
    hits, odds = rows["hit"].to_numpy(), logit(rows["chance"].to_numpy())
    kupiec = max(2 * (_maximum(hits, odds) - _log_likelihood(hits, odds)), 0.0)
    later = np.flatnonzero(np.diff(rows["step"]) == horizon) + 1
    apart = sum(
        _maximum(hits[at], odds[at]) for at in (later[hits[later - 1] == k] for k in (0, 1))
    )
    independence = max(2 * (apart - _maximum(hits[later], odds[later])), 0.0)
    independence = independence if len(later) else np.nan
    return {"kupiec": kupiec, "independence": independence, "christoffersen": kupiec + independence}


def _log_likelihood(hits: Array, odds: Array) -> float:
    return float(log_expit((2 * hits - 1) * odds).sum())


def _maximum(hits: Array, odds: Array) -> float:
    """Maximise over a shift of every log odds. With equal chances, that is the observed rate."""
    if hits.sum() in (0, len(hits)):
        return 0.0
    shift = brentq(lambda x: expit(odds + x).sum() - hits.sum(), -60, 60)
    return _log_likelihood(hits, odds + shift)
