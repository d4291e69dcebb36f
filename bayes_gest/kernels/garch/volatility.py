"""The variance equations of GARCH, EGARCH and APARCH, each written once.

    g[t] = level[t] + sum_j (news_j(z[t - 1 - j]) + beta[j] g[t - 1 - j])

              g is              the news of an error z is
    GARCH     sd^2              (alpha + gamma [z < 0]) z^2
    EGARCH    log sd^2          alpha (|e| - sqrt(2 / pi)) + gamma e,  for e = z / sd
    APARCH    sd^power          alpha (|z| - gamma z)^power

The three functions of news have no branch, so they take floats, arrays of draws and traced values
alike. The steps in `processes.recursions.variance` call them, and so does `added`, for the kernels
that filter or move the states.

The memory is a term for each lag: ``pending[k]`` is what earlier times have already added to g,
k steps ahead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayes_gest.kernels.jit.compile import Matrix, inlined

GARCH, EGARCH, APARCH = range(3)
ALPHA, GAMMA, BETA, EXPECTED = range(4)
MEAN_ABS_NORMAL = math.sqrt(2.0 / math.pi)


class VarianceEquation(NamedTuple):
    """The equations of p series with L lags, as numbers or as graphs.

    An axis of times has one row if nothing varies. Draws add a leading axis to each field.
    """

    level: Any
    """(times, p)"""
    weights: Any
    """(times, p, 4, L): alpha, gamma, beta, and the expected news of a missing error, which is a
    share of g except in EGARCH. Row t weighs the error of time t."""
    pending: Any
    """(p, L), at the first time."""
    corr: Any
    """(times, p, p): the correlation of the errors."""
    power: Any = 2.0
    premium: Any = 0.0
    """The mean of the response gains this multiple of sd."""


def garch_news(z: Any, alpha: Any, gamma: Any) -> Any:
    """Return the news of an error in the GJR form of GARCH."""
    return (alpha + gamma * (z < 0.0)) * (z * z)


def egarch_news(e: Any, alpha: Any, gamma: Any) -> Any:
    """Return the news of a standardised error in EGARCH."""
    return alpha * (abs(e) - MEAN_ABS_NORMAL) + gamma * e


def aparch_news(z: Any, alpha: Any, gamma: Any, power: Any) -> Any:
    """Return the news of an error in APARCH."""
    base = abs(z) - gamma * z
    is_positive = 1.0 * (base > 0.0)
    # A base of 0 is taken as 1 and then dropped, which keeps the log and its slope finite.
    return alpha * is_positive * np.exp(power * np.log(base + (1.0 - is_positive)))


_garch_news = inlined(garch_news)
_egarch_news = inlined(egarch_news)
_aparch_news = inlined(aparch_news)


@inlined
def log_sd_of(g: float, kind: int, power: float) -> float:
    """Return the log of the standard deviation."""
    return 0.5 * g if kind == EGARCH else math.log(g) / power


@inlined
def added(g: float, sd: float, z: float, weights: Matrix, j: int, kind: int, power: float) -> float:
    """Return what a time adds to g, j + 1 steps later. Its error may be NaN."""
    alpha = weights[ALPHA, j]
    gamma = weights[GAMMA, j]
    persistence = weights[BETA, j] * g
    if math.isnan(z):
        return float(persistence + weights[EXPECTED, j] * (1.0 if kind == EGARCH else g))
    if kind == GARCH:
        return float(persistence + _garch_news(z, alpha, gamma))
    if kind == EGARCH:
        return float(persistence + _egarch_news(z / sd, alpha, gamma))
    return float(persistence + _aparch_news(z, alpha, gamma, power))
