"""An emulator of the one-step log densities, which checks itself at draws that it has not seen.

Each time's density is smooth in the parameters. So the filter runs at a few dozen draws, and a
regression gives the rest. A quick filter, where there is one, runs at every draw, and a time may
regress only its gap from that. This serves the first times, which depend sharply on the starts.

WAIC is a constant plus the mean over draws s of their influence, to first order:

    influence[s] = sum over t of p[s, t] / mean(p[:, t]) - (log p[s, t] - mean(log p[:, t]))^2.

Its spread gives the Monte Carlo error of WAIC from every draw. The emulator's own error comes from
how far it moves the influence of draws that were held out, and must be no larger. Otherwise the
filter runs at more draws, and in the end at all that can be afforded.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import logsumexp

from bayes_gest.arrays import Array
from bayes_gest.results.emulation.regression import Regression, coordinates, outermost

_NEGLIGIBLE = 0.05
"""The nats by which WAIC may always be out."""
_NEGLIGIBLE_AT_A_DRAW = 0.1
"""The same for a log density or their total, as a root mean square over draws."""
_FEWEST_DRAWS = 48
_DRAWS_FOR_EACH_DIMENSION = 5
_MOST_DRAWS = 800
"""The regression's own cost grows with the cube of its draws."""
_UNEXPLAINED = 0.3
"""The share of its spread over draws by which one log density may be out."""
_UNEXPLAINED_TOTAL = 0.5
"""The same for a draw's total, of which power scaling and DIC read only averages."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Emulator:
    """The log densities (S, n), from their ``values`` at the positions ``known``.

    ``rough`` (S, n or fewer) are a quick filter's at the first times. The rest is as for
    `Regression`.
    """

    def __init__(
        self, systems: Sequence[Array], known: Array, values: Array, is_typical: Array, rough: Array
    ) -> None:
        n_times = values.shape[1]
        n_rough = rough.shape[1]
        gaps = values[:, :n_rough] - rough[known]
        functions = np.column_stack([values, gaps, values.sum(axis=1)])
        self._regression = Regression(systems, known, functions, is_typical)
        errors, gap_errors, _ = np.split(self._regression.errors, [n_times, -1])
        self._by_gap = np.flatnonzero(gap_errors < errors[:n_rough])
        self._rough = rough[:, self._by_gap]
        # Small errors add up over many times. If the total's own regression is nearer than their
        # sum, the difference is shared among the times by their errors.
        left_out, gaps_left_out, total_left_out = np.hsplit(
            self._regression.left_out, [n_times, -1]
        )
        left_out = left_out.copy()
        left_out[:, self._by_gap] = gaps_left_out[:, self._by_gap]
        self._shares = np.zeros(n_times)
        if (total_left_out**2).mean() < (left_out.sum(axis=1) ** 2).mean():
            self._shares = (left_out**2).sum(axis=0) / (left_out**2).sum()

    def __call__(self, positions: Array) -> Array:
        """Return the log densities (positions, n) of some draws."""
        predicted = self._regression.predict(positions)
        densities, gaps, totals = np.hsplit(predicted, [len(self._shares), -1])
        densities[:, self._by_gap] = self._rough[positions] + gaps[:, self._by_gap]
        densities += (totals - densities.sum(axis=1, keepdims=True)) * self._shares
        return densities


def first_count(columns: Array) -> int:
    """Return how many draws the filter runs at first, for these values (S, k) of the parameters."""
    return max(_FEWEST_DRAWS, _DRAWS_FOR_EACH_DIMENSION * (columns.shape[1] + 2))


def emulate(
    columns: Array, exact: Callable[[Array], Array], rough: Callable[[], Array], affordable: Array
) -> Emulator | None:
    """Return an emulator that has passed its check, or None if that would take too many draws.

    Parameters
    ----------
    columns : (S, k)
        The values that the densities depend on, each of which varies.
    exact
        Gives the log densities at the positions of some draws. It is asked for some of them again.
    rough
        Gives a quick filter's at every draw, for as many of the first times as it can.
    affordable
        The positions of evenly spaced draws, as many as the filter may run at.
    """
    total = len(columns)
    most = min(len(affordable), total // 2, _MOST_DRAWS)
    count = first_count(columns)
    if count > most or not columns.shape[1]:
        return None
    systems = coordinates(columns)
    # The outermost draws keep the regression from extrapolating. The others stand for all.
    outer = outermost(systems[0], count // 4)
    typical = _scattered(np.setdiff1d(affordable, outer))
    order = np.concatenate([outer, typical])
    is_typical = np.arange(len(order)) >= len(outer)
    quick = rough()

    while True:
        values = exact(order[:count])
        seen = count - count // 3
        trial = Emulator(systems, order[:seen], values[:seen], is_typical[:seen], quick)
        excess = _excess(values[len(outer) :], trial(order[seen:count]), total)
        if excess <= 1:
            return Emulator(systems, order[:count], values, is_typical[:count], quick)
        if count == most:
            return None
        wanted = count * np.fmin(np.maximum(excess**2, 2), 4)
        count = int(wanted) if 1.25 * wanted < most else most


def _scattered(positions: Array) -> Array:
    """Order some positions so that any first few are spread over all the chains."""
    return positions[np.argsort(np.arange(len(positions)) * _GOLDEN_RATIO % 1)]


@np.errstate(over="ignore", invalid="ignore")
def _excess(typical: Array, emulated: Array, total: int) -> float:
    """Return the largest of an emulator's errors, each over what it may be.

    ``emulated`` are its log densities for the last of some ``typical`` draws, out of ``total``.
    """
    held_out = typical[-len(emulated) :]
    mean = typical.mean(axis=0)
    log_mean = logsumexp(typical, axis=0) - np.log(len(typical))

    def influence(densities: Array) -> Array:
        return np.asarray((np.exp(densities - log_mean) - (densities - mean) ** 2).sum(axis=1))

    monte_carlo_error = influence(typical).std() / np.sqrt(total)
    moves = influence(emulated) - influence(held_out)
    residuals = emulated - held_out
    noise = moves.std() / np.sqrt(len(typical))
    bias = np.maximum(abs(moves.mean()) - 2 * moves.std() / np.sqrt(len(moves)), 0.0)
    error = np.hypot(noise, bias)
    # LOO reads each time's densities, and power scaling each draw's total.
    by_time = np.sqrt((residuals**2).mean(axis=0))
    of_totals = np.sqrt((residuals.sum(axis=1) ** 2).mean())
    allowed_by_time = np.maximum(_UNEXPLAINED * typical.std(axis=0), _NEGLIGIBLE_AT_A_DRAW)
    allowed_total = max(_UNEXPLAINED_TOTAL * typical.sum(axis=1).std(), _NEGLIGIBLE_AT_A_DRAW)
    ratios = [
        error / max(monte_carlo_error, _NEGLIGIBLE),
        (by_time / allowed_by_time).max(),
        of_totals / allowed_total,
    ]
    return float(np.max(ratios))
