"""Count the outcomes below a forecast quantile, and test their rate and their independence."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import log_expit, logit
from scipy.stats import chi2

from bayes_gest.arrays import Array

_DEGREES_OF_FREEDOM = {"kupiec": 1, "independence": 1, "christoffersen": 2}
_COARSE = 0.1
"""By what share of the tail the nearest draw's probability may miss the level."""
_LEAST = 1e-9
"""Stands for the probability of falling below the least value, whose log odds are infinite."""
_SHIFTS = np.linspace(-40, 40, 81)


class Ranks(NamedTuple):
    """What any quantile's exceedance needs of one forecast."""

    below: float
    cdf: float
    """The forecast's P(Y < y) and P(Y <= y) of the outcome, or its limit; NaN if it is missing."""
    side: float
    step: int
    """The position of the origin on the time axis."""
    jumps: Array
    """The same two probabilities (2, k) of each value that has a probability of its own."""
    draws: int | None = None
    """The number of draws, if the forecast has no closed form."""
    excluded: float = 0.0
    """The probability of an end, such as 0, that a censored outcome is known not to be."""

    @classmethod
    def of(cls, draws: Array, outcome: float, side: float, step: int) -> "Ranks":
        """Rank an outcome among one row's draws (S,)."""
        counts = np.unique(draws, return_counts=True)[1]
        cumulative = counts.cumsum()
        jumps = np.array([cumulative - counts, cumulative])[:, counts > 1] / len(draws)
        if np.isnan(outcome):
            return cls(np.nan, np.nan, side, step, jumps, len(draws))
        below = float(np.mean(draws < outcome))
        cdf = float(np.mean(draws <= outcome))
        return cls(below, cdf, side, step, jumps, len(draws))

    def at(self, level: float) -> tuple[float, float]:
        """Return the probability of an exceedance after and before the outcome is known.

        The first is 0 or 1, unless the outcome could lie on either side of the quantile: because
        it is censored, or because the draws are too few to place that quantile.
        """
        reach = level - 1e-12
        jump = self.jumps[0, (self.jumps[0] < reach) & (reach <= self.jumps[1])]
        least = 0.5 / self.draws if self.draws else _LEAST
        probability = max(jump[0], least) if len(jump) else level
        if np.isnan(self.cdf):
            return np.nan, probability

        is_below = self.cdf < reach
        if self.side < 0 and not is_below:
            share = max(probability - self.excluded, 0.0) / max(self.cdf - self.excluded, _LEAST)
            return min(share, 1.0), probability
        if self.side > 0 and is_below:
            share = max(probability - self.below, 0.0) / max(1 - self.excluded - self.below, _LEAST)
            return min(share, 1.0), probability
        if self.draws and not (len(jump) or self.side):
            # A new value falls in each of the S + 1 spaces between S draws with equal probability.
            spaces = level * (self.draws + 1)
            tail = min(level, 1 - level) * (self.draws + 1)
            if abs(np.ceil(reach * self.draws) - spaces) > _COARSE * tail:
                return float(np.clip(spaces - self.cdf * self.draws, 0, 1)), level
        return float(is_below), probability


def exceedance_table(forecasts: pd.DataFrame, ranks: list[Ranks], level: float) -> pd.DataFrame:
    """Return a row for each horizon of each series. ``ranks`` go with the rows of ``forecasts``."""
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must be a probability such as 0.01, not {level!r}.")
    hits, probabilities = np.array([rank.at(float(level)) for rank in ranks]).T
    keys = [k for k in ("series", "group", "replicate") if k in forecasts]
    keys = [*(k for k in keys if forecasts[k].nunique() > 1), "horizon"]
    rows = forecasts[keys].fillna({"replicate": 0})
    rows = rows.assign(hit=hits, probability=probabilities, step=[rank.step for rank in ranks])
    tests = {key: _tests(group.dropna()) for key, group in rows.groupby(keys, observed=True)}
    index = pd.MultiIndex.from_tuples(list(tests), names=keys)
    return pd.DataFrame(list(tests.values()), index if keys[1:] else index.get_level_values(0))


def _tests(rows: pd.DataFrame) -> dict[str, float]:
    """Forecasts h steps ahead overlap, so each set of every h-th origin is tested by itself."""
    count = rows["hit"].sum()
    count = int(count) if count % 1 == 0 else count
    result = {"n": len(rows), "count": count, "expected": rows["probability"].sum()}
    horizon = int(rows["horizon"].iloc[0]) if len(rows) else 1
    sets = [_ratios(subset, horizon) for _, subset in rows.groupby(rows["step"] % horizon)]
    for name, degrees in _DEGREES_OF_FREEDOM.items():
        known = [ratios[name] for ratios in sets if not np.isnan(ratios[name])]
        largest = max(known, default=np.nan)
        result[name] = largest
        result[f"{name}_p_value"] = np.minimum(len(known) * chi2.sf(largest, degrees), 1.0)
    return result


def _ratios(rows: pd.DataFrame, horizon: int) -> dict[str, float]:
    hits = rows["hit"].to_numpy()
    log_odds = logit(rows["probability"].to_numpy())
    kupiec = 2 * _largest_log_ratio(hits, log_odds)
    later = np.flatnonzero(np.diff(rows["step"]) == horizon) + 1
    follows = hits[later - 1] > rows["probability"].to_numpy()[later - 1]
    apart = sum(
        _largest_log_ratio(hits[at], log_odds[at]) for at in (later[follows], later[~follows])
    )
    independence = max(2 * (apart - _largest_log_ratio(hits[later], log_odds[later])), 0.0)
    independence = independence if len(later) else np.nan
    return {"kupiec": kupiec, "independence": independence, "christoffersen": kupiec + independence}


def _largest_log_ratio(hits: Array, log_odds: Array) -> float:
    """Maximise the log likelihood ratio over a shift of every log odds.

    The shift rescales the forecast on each side of its quantile. So an outcome that lies below
    with probability w has the ratio w p' / p + (1 - w) (1 - p') / (1 - p).
    """

    def log_ratio(shift: float) -> float:
        below = np.exp(log_expit(log_odds + shift) - log_expit(log_odds))
        above = np.exp(log_expit(-log_odds - shift) - log_expit(-log_odds))
        return float(np.log(hits * below + (1 - hits) * above).sum())

    best = max(_SHIFTS, key=log_ratio)
    result = minimize_scalar(
        lambda shift: -log_ratio(shift), bounds=(best - 1, best + 1), options={"xatol": 1e-9}
    )
    return max(-float(result.fun), 0.0)
