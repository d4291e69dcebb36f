"""A regression with exponentially smoothed errors, which chooses seasons and sizes priors.

Smoothing the response and every column alike gives the innovations of a local level with a drift,
so one least-squares fit for each smoothing constant scores every number of harmonics.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation, norm

from bayes_gest.arrays import Array
from bayes_gest.errors import DataError
from bayes_gest.series import Table
from bayes_gest.series.seasons import CalendarPeriod
from bayes_gest.terms.periods import read_period

_SMOOTHING = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)
_LEAST_CYCLES = 1.5
_MOST_HARMONICS = 12
_ROUNDING = 1e-11
_FALSE_ALARMS = 0.0005
"""The share of normal series that would be taken to have an outlier, were the errors' sd known."""


class Season(NamedTuple):
    """A period as a formula writes it, its length in steps, and how many waves it is given."""

    period: str | float
    steps: float
    harmonics: int = 0

    @property
    def written(self) -> str:
        """The period's text in a formula."""
        return repr(self.period)

    def turns(self, table: Table) -> Array:
        """Return the share of the period that has passed at each time."""
        if isinstance(self.period, str):
            return CalendarPeriod.of(self.period, table.axis).turns(table.axis)
        return np.arange(len(table)) / self.steps


class Screen(NamedTuple):
    """What the regression found. ``noise`` is the standard deviation of its one-step errors."""

    seasons: tuple[Season, ...]
    generous: tuple[Season, ...]
    """The same, but with every wave of a short season, whether or not the data show it."""
    noise: float
    drift: float
    drift_error: float
    is_exact: bool
    has_outliers: bool


def possible_seasons(period: Any, table: Table) -> list[Season]:
    """Read the user's periods, or find the calendar's. The shortest comes first."""
    if period is None:
        given = _calendar(table)
    else:
        given = list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
        given = [own.item() if isinstance(own, np.generic) else own for own in given]
    seasons = {}
    for own in given:
        if isinstance(own, bool) or own != 1:
            found = read_period(own, table, lambda text: ValueError(f"{text}, not {own!r}."))  # noqa: B023
            steps = found.steps if isinstance(found, CalendarPeriod) else found
            if not np.isfinite(steps):
                raise ValueError(f"`period` must be finite, not {own!r}.")
            seasons[steps] = Season(own, steps)
    return [seasons[steps] for steps in sorted(seasons)]


def _calendar(table: Table) -> list[str | float]:
    index, words = table.axis.index, list[str | float]()
    if index.dtype.kind == "f" and 1500 < index[0] < 2500:  # years with fractions
        return [k for k in (4, 12) if abs(k * table.axis.step.size - 1) < 0.05]
    for word in ("day", "week", "year"):
        try:
            CalendarPeriod.of(word, table.axis)
        except DataError:
            continue
        words.append(word)
    return words


def is_learnable(season: Season, y: Array) -> bool:
    """Tell whether the observations span enough cycles to tell a season from a trend."""
    return bool(np.ptp(np.flatnonzero(~np.isnan(y))) + 1 >= _LEAST_CYCLES * season.steps + 2)


def screen(
    y: Array, covariates: Array, seasons: Sequence[Season], table: Table, *, is_sparse: bool
) -> Screen:
    """Fit y (n,), which may have gaps, choosing each season's harmonics in turn."""
    rows = np.flatnonzero(~np.isnan(y))
    floor = _ROUNDING * (np.abs(y[rows]).max() or 1.0)
    y, x = y[rows] - y[rows].mean(), covariates[rows] - covariates[rows].mean(axis=0)
    x = orth(x / np.maximum(np.abs(x).max(axis=0), 1e-300)) if x.size else x
    columns = np.column_stack([(rows - rows.mean()) / len(table), np.ones(len(rows)), x])
    if columns.shape[1] > len(rows) - 2:  # Their priors must then do what the data cannot.
        columns = columns[:, :2]
    chosen, generous, taken = list[Season](), list[Season](), np.zeros(0)
    for season in seasons:
        waves, orders = _waves(season, season.turns(table)[rows], taken)
        count, most = _harmonics(
            y, columns, waves, orders, floor, strict=is_sparse or season.steps > 24
        )
        is_short = season.steps <= _MOST_HARMONICS and len(y) >= 2.5 * season.steps
        if wanted := most if is_short and season is seasons[0] else count:
            generous.append(season._replace(harmonics=wanted))
        if count:
            chosen.append(season._replace(harmonics=count))
            columns = np.hstack([columns, waves[:, orders <= count]])
            taken = np.r_[taken, np.arange(1, count + 1) / season.steps]
    fits = [_regression(_smoothed(np.column_stack([columns, y]), own)) for own in _SMOOTHING]
    noise, slope, error, residuals = min(fits, key=lambda fit: fit[0])
    usual = median_abs_deviation(residuals, scale="normal")
    # The smaller the sample, the more its median absolute deviation errs.
    limit = norm.isf(_FALSE_ALARMS / 2 / len(y)) * (1 + 10 / len(y))
    has_outliers = 1e-3 * noise < usual < np.abs(residuals).max() / limit and len(y) >= 12
    drift = slope / len(table), error / len(table)
    return Screen(
        tuple(chosen),
        tuple(generous),
        max(noise, floor),
        *drift,
        noise <= floor,
        bool(has_outliers),
    )


def _waves(season: Season, turns: Array, taken: Array) -> tuple[Array, Array]:
    """Return the cosines and sines that no shorter season has, and the harmonic of each."""
    orders = np.arange(1, min(int(season.steps // 2), _MOST_HARMONICS) + 1)
    orders = orders[~np.isclose(orders[:, None] / season.steps, taken).any(axis=1)]
    angles = 2 * np.pi * turns[:, None] * orders
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(turns), -1)
    # A wave of two steps has no sine.
    kept = np.ravel([[True, 2 * order != season.steps] for order in orders]).astype(bool)
    return waves[:, kept], np.repeat(orders, 2)[kept]


def _harmonics(
    y: Array, columns: Array, waves: Array, orders: Array, floor: float, *, strict: bool
) -> tuple[int, int]:
    """Choose by AICc, or if ``strict`` by BIC. Also returns the most that the data determine.

    A long season's waves can mimic correlated errors, and any can mimic chance runs of zeros.
    """
    n, known = columns.shape
    room = max(n - known - 4, 0)
    both = np.hstack([columns, waves[:, :room]])
    # Gaps at the same places in every cycle leave the higher waves undetermined.
    lost = np.abs(np.diag(np.linalg.qr(both, "r")))[known:] < 0.05 * np.sqrt(n)
    usable = orders < orders[np.r_[lost, np.ones(len(orders) - len(lost), bool)]].min(initial=99)
    counts = np.r_[0, np.unique(orders[usable])]
    sizes = known + np.searchsorted(orders, counts, "right")
    squares = np.full(len(sizes), np.inf)
    for smoothing in _SMOOTHING:
        root = np.linalg.qr(_smoothed(np.column_stack([both, y]), smoothing), "r")
        squares = np.minimum(squares, np.cumsum(root[::-1, -1] ** 2)[::-1][sizes])
    penalty = (np.log(n) if strict else 2.0) * sizes * n / np.maximum(n - sizes - 1, 1)
    best = np.argmin(n * np.log(np.maximum(squares / n, floor**2)) + penalty)
    return int(counts[best]), int(counts[-1])


def _smoothed(columns: Array, smoothing: float) -> Array:
    return np.asarray(lfilter([1.0, -1.0], [1.0, smoothing - 1.0], columns, axis=0))


def _regression(columns: Array) -> tuple[float, float, float, Array]:
    """Regress the last column. Returns the errors' sd, the first slope, its error, and them."""
    x, y = columns[:, :-1], columns[:, -1]
    inverse = np.linalg.pinv(x, rtol=1e-9)
    residuals = y - x @ (inverse @ y)
    noise = float(np.sqrt(residuals @ residuals / max(len(y) - x.shape[1], 1)))
    return noise, float(inverse[0] @ y), noise * float(np.linalg.norm(inverse[0])), residuals
