"""Hamilton's autoregression under every history of the regimes.

    mu[t] = mean[t] + sum of phi[j] (y - mean)[t - j], with each mean in its own time's regime

A history is the regimes at a time and at some times before it, written as a number in base K with
the present regime first. Arrays are (..., K or M histories, 1 or rows).
"""

from collections.abc import Sequence

import numpy as np

from bayes_gest.arrays import Array, Tensor, namespace


def lagged_regimes(count: int, histories: int, order: int) -> Array:
    """Return each history's regime now, and at each of ``order`` times before, (order + 1, M)."""
    units = histories // count ** np.arange(1, order + 2)
    return np.asarray(np.arange(histories) // units[:, None] % count)


def _extended(newer: Tensor, older: Tensor, count: int, older_count: int) -> Tensor:
    """Add each newer regime's term to each older history's."""
    histories = np.arange(count * older_count)
    return newer[..., histories // older_count, :] + older[..., histories % older_count, :]


def _weighted_lags(phi: Tensor, deviations: Sequence[Tensor], count: int) -> Tensor:
    """Return the autoregression's sum under each history of the earlier regimes."""
    order = len(deviations)
    total = None
    for lag in range(order, 0, -1):
        coefficient = phi if order == 1 else phi[..., lag - 1]
        term = coefficient[..., None, None] * deviations[lag - 1]
        total = term if total is None else _extended(term, total, count, count ** (order - lag))
    return total


def autoregressive_means(
    means: Tensor, deviations: Sequence[Tensor], phi: Tensor, count: int, *, phi_switches: bool
) -> Tensor:
    """Return mu under each history, from the means and each lag's deviations in each regime."""
    order = len(deviations)
    if not phi_switches:
        return _extended(means, _weighted_lags(phi, deviations, count), count, count**order)
    by_regime = []
    for regime in range(count):
        coefficients = phi[..., regime] if order == 1 else phi[..., regime, :]
        lags = _weighted_lags(coefficients, deviations, count)
        by_regime.append(means[..., regime : regime + 1, :] + lags)
    return namespace(*by_regime).concatenate(by_regime, axis=-2)
