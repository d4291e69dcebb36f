"""A regression with exponentially smoothed errors, which chooses seasons and sizes priors.

Smoothing the response and every column alike gives the innovations of a local level with a drift,
so one least-squares fit for each smoothing constant scores every number of harmonics. A level
that follows autocorrelated errors would follow a long season too, so ARMA errors are also tried.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.signal import lfilter
from scipy.stats import median_abs_deviation, norm

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.data.seasons import CalendarPeriod
from bayes_gest.errors import DataError
from bayes_gest.terms.periods import read_period

SMOOTHING = (0.0, 0.03, 0.1, 0.3, 0.6, 1.0)
_ARMA = [
    (phi, theta)
    for phi in (0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98)
    for theta in (-0.3, 0.0, 0.3, 0.6, 0.8)
    if theta < phi
]
_LEAST_FOR_ARMA = 30
_LEAST_CYCLES = 1.5
MOST_HARMONICS = 12
_ROUNDING = 1e-11
_FALSE_ALARMS = 0.0005
"""The share of normal series that would be taken to have an outlier, were the errors' sd known."""


class Season(NamedTuple):
    """A period as a formula writes it, its length in steps, and its number of harmonics."""

    period: str | float
    steps: float
    harmonics: int = 0
    """Before a screen, the fewest that it may choose."""

    @property
    def written(self) -> str:
        """The period's text in a formula."""
        return repr(self.period)

    def turns(self, table: Table) -> Array:
        """Return the share of the period that has passed at each time."""
        if isinstance(self.period, str):
            return CalendarPeriod.of(self.period, table.axis).turns(table.axis)
        return np.arange(len(table)) / self.steps

    def parts(self, table: Table) -> Array | None:
        """Number each time's place in the period; None if it has no such places."""
        if isinstance(self.period, str):
            calendar = CalendarPeriod.of(self.period, table.axis)
            return None if calendar.parts is None else calendar.part(table.axis)
        return None if self.steps % 1 else np.arange(len(table)) % int(self.steps)


class SmoothedErrors(NamedTuple):
    """A model of a regression's errors: a smoothed level, and an ARMA(1, 1) if ``phi`` is not 0."""

    smoothing: float
    phi: float = 0.0
    theta: float = 0.0

    def innovations(self, columns: Array) -> Array:
        """Filter each column. An ARMA's unknown start is projected out."""
        columns = smoothed(columns, self.smoothing)
        if not self.phi:
            return columns
        columns = lfilter([1.0, -self.phi], [1.0, -self.theta], columns, axis=0)
        start = self.theta ** np.arange(len(columns))
        return np.asarray(columns - np.outer(start, start @ columns) / (start @ start))

    def penalty(self, count: int) -> float:
        """Return BIC's penalty for an ARMA's coefficient and start."""
        return 2 * float(np.log(count)) if self.phi else 0.0


class Regression(NamedTuple):
    """A least-squares fit: its errors' sd, its coefficients, and the design's pseudo-inverse."""

    noise: float
    coefficients: Array
    residuals: Array
    inverse: Array


class Screen(NamedTuple):
    """What the regression found. ``noise`` is the standard deviation of its one-step errors."""

    seasons: tuple[Season, ...]
    generous: tuple[Season, ...]
    """The same, but with every harmonic of a short season, and with a long one that is in doubt."""
    noise: float
    drift: float
    drift_error: float
    is_exact: bool
    has_outliers: bool
    is_autoregressive: bool
    """Whether ARMA errors, which revert to the level, beat independent ones by BIC."""

    @property
    def significant_drift(self) -> float:
        """The size of the drift that is beyond two standard errors."""
        return float(np.sqrt(max(self.drift**2 - 4 * self.drift_error**2, 0.0)))


def possible_seasons(period: Any, table: Table) -> list[Season]:
    """Read the user's periods, or find the calendar's. The shortest comes first.

    A period that the user names has at least one harmonic.
    """
    if period is None:
        given = _calendar(table)
    else:
        given = list(period) if isinstance(period, list | tuple | np.ndarray) else [period]
        given = [entry.item() if isinstance(entry, np.generic) else entry for entry in given]
    seasons = {}
    for entry in given:
        if isinstance(entry, bool) or entry != 1:
            parsed = read_period(entry, table, lambda text: ValueError(f"{text}, not {entry!r}."))  # noqa: B023
            steps = parsed.steps if isinstance(parsed, CalendarPeriod) else parsed
            if not np.isfinite(steps):
                raise ValueError(f"`period` must be finite, not {entry!r}.")
            seasons[steps] = Season(entry, steps, harmonics=int(period is not None))
    return [seasons[steps] for steps in sorted(seasons)]


def _calendar(table: Table) -> list[str | float]:
    index = table.axis.index
    words = list[str | float]()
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
    """Tell whether the observations span enough cycles to tell a season from a trend.

    One cycle is enough for a season that is known to be there.
    """
    span = np.ptp(np.flatnonzero(~np.isnan(y))) + 1
    return bool(span >= (season.steps if season.harmonics else _LEAST_CYCLES * season.steps + 2))


def screen(
    y: Array, covariates: Array, seasons: Sequence[Season], table: Table, *, is_sparse: bool
) -> Screen:
    """Fit y (n,), which may have gaps, choosing each season's harmonics in turn."""
    rows = np.flatnonzero(~np.isnan(y))
    floor = _ROUNDING * (np.abs(y[rows]).max() or 1.0)
    y = y[rows] - y[rows].mean()
    columns = regressors(rows, covariates, (), table)
    chosen = list[Season]()
    generous = list[Season]()
    taken_frequencies = np.zeros(0)
    for season in seasons:
        waves, orders = _waves(season, season.turns(table)[rows], taken_frequencies)
        if season.harmonics > 1:
            # The caller fixed these harmonics, since the rows that determine some are not in y.
            count = wanted = season.harmonics
            added = orth(waves - waves.mean(axis=0), rcond=1e-8)
        else:
            is_strict = is_sparse or season.steps > 24
            count, doubtful, most = _harmonics(y, columns, waves, orders, floor, strict=is_strict)
            if season.harmonics and most:
                count = max(count, int(orders[0]))
            is_short = season.steps <= MOST_HARMONICS and len(y) >= 2.5 * season.steps
            wanted = most if is_short and season is seasons[0] else count or doubtful
            added = waves[:, orders <= count]
        if wanted:
            generous.append(season._replace(harmonics=wanted))
        if count:
            chosen.append(season._replace(harmonics=count))
            columns = np.hstack([columns, added])
            taken_frequencies = np.r_[taken_frequencies, np.arange(1, count + 1) / season.steps]
    augmented = np.column_stack([columns, y])
    fits = [regression(smoothed(augmented, smoothing)) for smoothing in SMOOTHING]
    noise, coefficients, residuals, inverse = min(fits, key=lambda fit: fit.noise)
    robust_sd = median_abs_deviation(residuals, scale="normal")
    # The smaller the sample, the more its median absolute deviation errs.
    limit = norm.isf(_FALSE_ALARMS / 2 / len(y)) * (1 + 10 / len(y))
    has_outliers = 1e-3 * noise < robust_sd < np.abs(residuals).max() / limit and len(y) >= 12
    is_autoregressive = noise > floor and any(
        regression(errors.innovations(augmented)).noise
        < noise * np.exp(-errors.penalty(len(y)) / 2 / len(y))
        for errors in _best_arma(columns, y)
    )
    return Screen(
        tuple(chosen),
        tuple(generous),
        noise=max(noise, floor),
        drift=float(coefficients[0]) / len(table),
        drift_error=noise * float(np.linalg.norm(inverse[0])) / len(table),
        is_exact=noise <= floor,
        has_outliers=bool(has_outliers),
        is_autoregressive=is_autoregressive,
    )


def regressors(rows: Array, covariates: Array, seasons: Sequence[Season], table: Table) -> Array:
    """Return, at some rows, a linear trend, a constant, the covariates and the Fourier terms."""
    x = covariates[rows] - covariates[rows].mean(axis=0)
    x = orth(x / np.maximum(np.abs(x).max(axis=0), 1e-300)) if x.size else x
    columns = np.column_stack([(rows - rows.mean()) / len(table), np.ones(len(rows)), x])
    if columns.shape[1] > len(rows) - 2:  # Their priors must then do what the data cannot.
        columns = columns[:, :2]
    for season in seasons:
        waves, orders = _waves(season, season.turns(table)[rows], np.zeros(0))
        columns = np.hstack([columns, waves[:, orders <= season.harmonics]])
    return columns


def _best_arma(columns: Array, y: Array) -> list[SmoothedErrors]:
    """Return the ARMA errors that suit a regression's residuals, or none if the rows are few."""
    if len(y) - columns.shape[1] < _LEAST_FOR_ARMA:
        return []
    residuals = (y - columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0])[:, None]
    grid = [SmoothedErrors(smoothing, *arma) for smoothing in SMOOTHING[:2] for arma in _ARMA]
    return [min(grid, key=lambda errors: np.square(errors.innovations(residuals)).sum())]


def _waves(season: Season, turns: Array, taken: Array) -> tuple[Array, Array]:
    """Return the cosines and sines that no shorter season has, and the harmonic of each."""
    orders = np.arange(1, min(int(season.steps // 2), MOST_HARMONICS) + 1)
    orders = orders[~np.isclose(orders[:, None] / season.steps, taken).any(axis=1)]
    angles = 2 * np.pi * turns[:, None] * orders
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(turns), -1)
    # A wave of two steps has no sine.
    kept = np.ravel([[True, 2 * order != season.steps] for order in orders]).astype(bool)
    return waves[:, kept], np.repeat(orders, 2)[kept]


def _harmonics(
    y: Array, columns: Array, waves: Array, orders: Array, floor: float, *, strict: bool
) -> tuple[int, int, int]:
    """Return the harmonics that the data show, that they leave in doubt, and that they determine.

    The first is chosen by AICc, or if ``strict`` by BIC.
    A long season's waves can mimic correlated errors, and any can mimic chance runs of zeros.
    """
    n, known = columns.shape
    room = max(n - known - 4, 0)
    full_design = np.hstack([columns, waves[:, :room]])
    # Gaps at the same places in every cycle leave the higher waves undetermined.
    is_undetermined = np.abs(np.diag(np.linalg.qr(full_design, "r")))[known:] < 0.05 * np.sqrt(n)
    usable = orders < orders[
        np.r_[is_undetermined, np.ones(len(orders) - len(is_undetermined), bool)]
    ].min(initial=99)
    counts = np.r_[0, np.unique(orders[usable])]
    sizes = known + np.searchsorted(orders, counts, "right")
    arma = _best_arma(columns, y) + _best_arma(full_design, y)
    deviances = np.full(len(sizes), np.inf)
    for errors in dict.fromkeys([*map(SmoothedErrors, SMOOTHING), *arma]):
        root = np.linalg.qr(errors.innovations(np.column_stack([full_design, y])), "r")
        squares = np.cumsum(root[::-1, -1] ** 2)[::-1][sizes]
        deviance = n * np.log(np.maximum(squares / n, floor**2)) + errors.penalty(n)
        deviances = np.minimum(deviances, deviance)
    corrected = sizes * n / np.maximum(n - sizes - 1, 1)
    shown = np.argmin(deviances + (np.log(n) if strict else 2.0) * corrected)
    # A penalty of 3 for each column is a test of one harmonic at the 5% level.
    doubtful = np.argmin(deviances + 3.0 * corrected)
    return int(counts[shown]), int(counts[doubtful]), int(counts[-1])


def smoothed(columns: Array, smoothing: float) -> Array:
    """Return each column's one-step errors under exponential smoothing."""
    return np.asarray(lfilter([1.0, -1.0], [1.0, smoothing - 1.0], columns, axis=0))


def regression(columns: Array) -> Regression:
    """Regress the last column on the others."""
    x = columns[:, :-1]
    y = columns[:, -1]
    inverse = np.linalg.pinv(x, rtol=1e-9)
    coefficients = inverse @ y
    residuals = y - x @ coefficients
    noise = float(np.sqrt(residuals @ residuals / max(len(y) - x.shape[1], 1)))
    return Regression(noise, coefficients, residuals, inverse)
