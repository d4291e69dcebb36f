"""Tests that residuals are independent and standard normal, each with a plain reading."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from bayes_gest.arguments import whole_number
from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import DataError, NumericalError

_LEVEL = 0.05
_LEAST_RESIDUALS = 8
"""What D'Agostino's test of skewness needs."""
_LEAST_WEIGHT = 0.05
"""A floor on the share of an autocorrelation's variance that is left after estimation."""

# What a Z statistic says of the model when it is far below zero, and far above.
_Z_READINGS = {
    "mean": ("The model predicts too high", "The model predicts too low"),
    "variance": (
        "The predictive distribution is too wide",
        "The predictive distribution is too narrow",
    ),
    "skewness": ("The data lean further left than the model", "The data lean further right"),
    "kurtosis": ("The model's tails are too heavy", "The model's tails are too light"),
}


class Finding(NamedTuple):
    """A test's result, with what to conclude if it rejects and if it does not."""

    test: str
    statistic: float
    p_value: float
    bad: str
    good: str


def autocorrelations(values: Array, lags: int) -> Array:
    """Return the autocorrelations at lags 1 to ``lags``. A missing value keeps its place."""
    centred = np.nan_to_num(values - np.nanmean(values))
    return _lagged_products(centred, lags) / (centred @ centred)


def autocorrelation_errors(values: Array, lags: int) -> Array:
    """Return their standard errors under independence, which fall with the pairs at each lag."""
    seen = (~np.isnan(values)).astype(float)
    count = seen.sum()
    return np.asarray(np.sqrt(_lagged_products(seen, lags) / (count * (count + 2))))


def _lagged_products(values: Array, lags: int) -> Array:
    return np.array([values[lag:] @ values[:-lag] for lag in range(1, lags + 1)])


class Uncertainty(NamedTuple):
    """The residuals (S, n, ...) at other values of the parameters.

    A statistic's covariance over those values, times ``inflation``, is what the parameters'
    uncertainty gives it.
    """

    residuals: Array
    inflation: float = 1.0


def ljung_box(
    values: Array, lags: int, uncertainty: Uncertainty | None = None
) -> tuple[float, float]:
    """Return Q = n (n + 2) sum r[k]^2 / pairs[k], and its p-value; pairs[k] <= n - k.

    Estimation absorbs some autocorrelation. The standardised r[k] have covariance I - C, where C is
    their covariance over the uncertainty of the parameters (Box and Pierce 1970; Li and Mak 1994).
    So Q is a weighted sum of chi-squares, which is matched by its mean and variance. For an ARMA
    model and many lags, that takes p + q from the degrees of freedom.
    """
    errors = autocorrelation_errors(values, lags)
    if not errors.any():
        raise DataError(f"No two residuals are within {lags} steps of each other. Raise `lags`.")

    def standardised(residuals: Array) -> Array:
        return np.asarray(autocorrelations(residuals, lags)[errors > 0] / errors[errors > 0])

    statistic = float((standardised(values) ** 2).sum())
    weights = np.ones(np.count_nonzero(errors))
    if uncertainty is not None and len(uncertainty.residuals) > 1:
        varied_correlations = np.array(
            [standardised(residuals) for residuals in uncertainty.residuals]
        )
        absorbed = uncertainty.inflation * np.atleast_2d(np.cov(varied_correlations.T, ddof=0))
        weights = np.clip(1 - np.linalg.eigvalsh(absorbed), _LEAST_WEIGHT, 1.0)
    scale = (weights**2).sum() / weights.sum()
    return statistic, float(stats.chi2.sf(statistic / scale, weights.sum() / scale))


def z_statistics(values: Array) -> dict[str, float]:
    """Test for mean 0, variance 1, skewness 0 and kurtosis 3, as Royston and Wright do."""
    variance = 2 / (9 * (len(values) - 1))
    return {
        "mean": np.sqrt(len(values)) * values.mean(),
        "variance": (values.var(ddof=1) ** (1 / 3) - (1 - variance)) / np.sqrt(variance),
        "skewness": stats.skewtest(values).statistic,
        "kurtosis": stats.kurtosistest(values).statistic,
    }


def time_groups(values: Array, groups: int | None, table: Table) -> dict[str, Array]:
    """Split the residuals into consecutive groups of equal size, named by their times."""
    rows = np.flatnonzero(~np.isnan(values))
    groups = min(max(len(rows) // 20, 1), 6) if groups is None else whole_number(groups, "groups")
    if len(rows) < _LEAST_RESIDUALS * groups:
        raise DataError(
            f"There are {len(rows)} residuals, and each of {groups} group(s) needs "
            f"{_LEAST_RESIDUALS}. " + ("Lower `groups`." if groups > 1 else "Fit a longer series.")
        )
    # A time is never cut in two.
    label = table.axis.label
    steps = table.steps
    first_rows = [part[0] for part in np.array_split(rows, groups)]
    cuts = np.unique(np.searchsorted(steps[rows], steps[first_rows]))[1:]
    return {
        f"{label(steps[part[0]])} to {label(steps[part[-1]])}": values[part]
        for part in np.split(rows, cuts)
        if len(part) >= _LEAST_RESIDUALS
    }


def _along_series(
    values: Array, table: Table, lags: int, uncertainty: Uncertainty
) -> Iterator[Finding]:
    """Test the autocorrelations within each series, pooled over the series of a panel."""
    values = table.end_to_end(values, lags)
    varied = np.array([table.end_to_end(residuals, lags) for residuals in uncertainty.residuals])
    yield Finding(
        "Ljung-Box",
        *ljung_box(values, lags, uncertainty._replace(residuals=varied)),
        f"Residuals are correlated within {lags} lags: add a trend, seasonal or ar term.",
        f"No sign of correlation within {lags} lags.",
    )
    yield Finding(
        "Ljung-Box on squares",
        *ljung_box(values**2, lags, uncertainty._replace(residuals=varied**2)),
        "Large residuals come in clusters: let the variance vary over time.",
        "No sign that large residuals cluster.",
    )


def _across_series(
    values: Array, table: Table, lags: int | None, uncertainty: Uncertainty, *, is_shared: bool
) -> Iterator[Finding]:
    """Test for errors that the rows of one time share, which the tests within series dilute.

    A one-way analysis of variance by time comes first, then Ljung-Box on each time's pooled error.
    """
    rows = np.flatnonzero(~np.isnan(values))
    steps = table.steps[rows]
    by_time = pd.Series(values[rows]).groupby(steps)
    time_count = by_time.ngroups
    if time_count < 2 or len(rows) - time_count < _LEAST_RESIDUALS:
        return
    means = by_time.transform("mean").to_numpy()
    between = ((means - means.mean()) ** 2).sum() / (time_count - 1)
    within = ((values[rows] - means) ** 2).sum() / (len(rows) - time_count)
    with np.errstate(divide="ignore"):
        ratio = between / within
    yield Finding(
        "rows of one time",
        ratio,
        stats.f.sf(ratio, time_count - 1, len(rows) - time_count),
        "The rows of one time err together: add a shared path, or a random effect of the time.",
        "No sign that the rows of one time err together.",
    )

    # Where the model has a shared state, the k-th row of a time sees about 1 / k of its shock.
    weights = 1 / (by_time.cumcount().to_numpy() + 1) if is_shared else np.ones(len(rows))
    norms = np.sqrt(np.bincount(steps, weights**2))
    norms[norms == 0] = np.nan

    def pooled(residuals: Array) -> Array:
        return np.asarray(np.bincount(steps, weights * residuals[rows]) / norms)

    lags = min(10, time_count // 5) if lags is None else min(lags, time_count - 1)
    if time_count < _LEAST_RESIDUALS or not _has_pairs(norms, lags):
        return
    varied = np.array([pooled(residuals) for residuals in uncertainty.residuals])
    yield Finding(
        "Ljung-Box on shared errors",
        *ljung_box(pooled(values), lags, uncertainty._replace(residuals=varied)),
        f"What the rows of a time share is correlated within {lags} lags: add a trend, seasonal "
        "or ar term with no `by`.",
        f"No sign that the shared errors are correlated within {lags} lags.",
    )


def _has_pairs(values: Array, lags: int) -> bool:
    """Tell whether any two values are within so many places of each other."""
    return bool((np.diff(np.flatnonzero(~np.isnan(values))) <= lags).any())


def _findings(
    values: Array,
    table: Table,
    lags: int | None,
    groups: int | None,
    uncertainty: Uncertainty,
    *,
    is_shared: bool,
) -> Iterator[Finding]:
    periods = time_groups(values, groups, table)
    seen = values[~np.isnan(values)]
    if any(np.ptp(part) < 1e-9 for part in periods.values()):
        raise NumericalError("The residuals are constant over a period, so they cannot be tested.")
    series_lags = min(10, len(seen) // 5) if lags is None else whole_number(lags, "lags")
    if series_lags >= len(seen):
        raise ValueError(f"`lags` is {lags}, but there are only {len(seen)} residuals.")
    # In a cross-section no series has two residuals, however many lags are taken.
    is_cross_section = not table.is_series and (
        np.bincount(table.groups.codes, ~np.isnan(values)).max() < 2
    )
    if lags is not None or not is_cross_section:
        yield from _along_series(values, table, series_lags, uncertainty)
    yield from _across_series(values, table, lags, uncertainty, is_shared=is_shared)
    normality = stats.jarque_bera(seen)
    yield Finding(
        "normality",
        normality.statistic,
        normality.pvalue,
        f"Residuals have skewness {stats.skew(seen):.2f} and kurtosis "
        f"{stats.kurtosis(seen) + 3:.2f}, not 0 and 3: look for outliers, or try another family.",
        "The family's shape suits the data.",
    )
    third = round(len(seen) / 3)
    ratio = (seen[-third:] ** 2).sum() / (seen[:third] ** 2).sum()
    yield Finding(
        "heteroscedasticity",
        ratio,
        2 * stats.f.sf(max(ratio, 1 / ratio), third, third),
        f"Residuals in the last third have {ratio:.2g} times the variance of the first: "
        "transform the data, or let the variance vary.",
        "The first and last thirds have a like variance.",
    )
    for period, part in periods.items():
        for moment, score in z_statistics(part).items():
            yield Finding(
                f"Z {moment}, {period}",
                score,
                2 * stats.norm.sf(abs(score)),
                f"{_Z_READINGS[moment][int(score > 0)]} in this period.",
                f"The {moment} is as the model expects.",
            )


def diagnose(
    residuals: pd.DataFrame,
    table: Table,
    lags: int | None,
    groups: int | None,
    uncertainty: Uncertainty | None = None,
    *,
    is_shared: bool = False,
) -> pd.DataFrame:
    """Test each column of residuals. Several series add a level to the index.

    ``is_shared`` says whether the model has the rows of one time share a state.
    """
    tables = {}
    uncertainty = uncertainty or Uncertainty(np.zeros((0, *residuals.shape)))
    for series, (name, column) in enumerate(residuals.items()):
        of_series = uncertainty._replace(residuals=uncertainty.residuals[..., series])
        findings = _findings(column.to_numpy(), table, lags, groups, of_series, is_shared=is_shared)
        tests = pd.DataFrame(findings).set_index("test")
        flagged = tests["p_value"] < _LEVEL
        reading = tests["bad"].where(flagged, tests["good"])
        tables[name] = tests[["statistic", "p_value"]].assign(flagged=flagged, reading=reading)
    return pd.concat(tables, names=["series"]) if len(tables) > 1 else tables.popitem()[1]
