"""Prices, where a model of volatility expects returns."""

import numpy as np

from bayes_gest.errors import DataWarning, warn
from bayes_gest.terms.predictor import Predictor

_MIN_ROWS = 30
_PRICE_AUTOCORRELATION = 0.9


def warn_of_prices(mu: Predictor) -> None:
    """Warn of a response that wanders, beside a mean that has no states or lags to follow it."""
    if mu.terms or mu.has_feedback:
        return
    for response, y in zip(mu.responses, mu.observed.T, strict=True):
        rows = mu.usable & ~np.isnan(y)
        if rows.sum() < _MIN_ROWS:
            continue
        design = np.c_[np.ones(len(y)), mu.design.matrix][rows]
        y = (y - mu.design.offset)[rows]
        residuals = y - design @ np.linalg.lstsq(design, y)[0]
        if np.diff(residuals).var() < 2 * (1 - _PRICE_AUTOCORRELATION) * residuals.var():
            correlation = np.corrcoef(residuals[1:], residuals[:-1])[0, 1]
            warn(
                f"`{response.text}` looks like prices, not returns: each value is near the last "
                f"(a correlation of {correlation:.2f}), and the model "
                "would take its wandering for volatility. Model the returns, 100 times the "
                "differences of the logarithms, or give the mean a level with rw().",
                DataWarning,
            )
