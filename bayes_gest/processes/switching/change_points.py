"""The prior of the number of regimes and of the times at which they change."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import lgamma, log

import numpy as np
from scipy.special import gammaln, softmax, xlogy

from bayes_gest.arrays import Array, Rng
from bayes_gest.errors import DataError
from bayes_gest.kernels.regimes.forward import ENDS, MARKS, MATURES_MARKED


def _log_choose(total: Array | int, taken: Array) -> Array:
    return np.asarray(gammaln(total + 1) - gammaln(taken + 1) - gammaln(total - taken + 1))


@dataclass(frozen=True)
class ChangePoints:
    """From ``fewest`` to ``most`` regimes, each of at least ``min_length`` times.

    The number less one is Poisson(``rate``), truncated. Given the number, positions have
    probability proportional to the product of the regimes' lengths, unless ``breaks`` fix them.
    A change point is the position of the first time of a new regime.
    """

    fewest: int
    most: int
    min_length: int
    rate: float = 1.0
    breaks: tuple[int, ...] | None = None
    is_limited: bool = True
    """If not, ``most`` is only the room that arrays have, and a sampler may go beyond it."""

    @property
    def is_counted(self) -> bool:
        """Whether the number of regimes is known."""
        return self.fewest == self.most

    def possible(self, n: int) -> range:
        """Return the numbers of regimes that n times can hold."""
        return range(self.fewest, min(self.most, n // self.min_length) + 1)

    def check_room(self, n: int) -> None:
        """Refuse a series too short for the fewest regimes."""
        if not self.possible(n):
            regimes = "regimes" if self.fewest > 1 else "regime"
            raise DataError(
                f"{n} times cannot hold {self.fewest} {regimes} of at least "
                f"{self.min_length} times each. Lower `regimes` or `min_length`, or use more data."
            )

    def check_breaks(self, n: int, name: str, label: Callable[[int], str]) -> None:
        """Refuse breaks outside the data, out of order or too close."""
        breaks = self.breaks or ()
        for position in breaks:
            if not 0 <= position < n:
                raise DataError(
                    f"`{name}` has position {position}, which is outside the data: their "
                    f"positions run from 0 to {n - 1}."
                )
        for first, second in pairwise(breaks):
            if second <= first:
                raise DataError(
                    f"`{name}` must be in increasing order with no repeats, but {label(second)} "
                    f"follows {label(first)}."
                )
        if not breaks:
            return
        for start, stop in pairwise((0, *breaks, n)):
            if stop - start < self.min_length:
                until = "the end" if stop == n else label(stop)
                raise DataError(
                    f"`{name}` are too close to each other or to an end: the regime from "
                    f"{label(start)} until {until} has {stop - start} times, and `min_length` is "
                    f"{self.min_length}. Move or drop one, or lower `min_length`."
                )

    def log_count(self, n: int) -> Array:
        """Return the log probability of 0, 1, ... ``most`` regimes."""
        result = np.full(self.most + 1, -np.inf)
        for count in self.possible(n):
            result[count] = (count - 1) * log(self.rate) - lgamma(count)
        return np.asarray(result - np.logaddexp.reduce(result))

    def _log_terms(self, count: int, n: int) -> Array:
        """Split the sum over positions of the product of lengths, and return the terms' logs.

        A length L + e is (L - 1) + (e + 1), and e + 1 counts the ways to cut e in two. If j
        regimes take the first part, the n - count L spare times fall into 2 count - j bins.
        """
        spare = n - count * self.min_length
        j = np.arange(count + 1)
        bars = 2 * count - j - 1
        log_ways = _log_choose(count, j) + _log_choose(spare + bars, bars)
        return np.asarray(log_ways + xlogy(j, self.min_length - 1))

    def log_weights(self, n: int) -> Array:
        """Return, by count, what turns a sum of log lengths into the exact joint log prior."""
        result = self.log_count(n)
        for count in self.possible(n):
            result[count] -= np.logaddexp.reduce(self._log_terms(count, n))
        return result

    @np.errstate(invalid="ignore")
    def chain(self, n: int) -> Array:
        """Return the prior as a Markov chain, (3, n + 1, regimes), for the forward algorithm.

        A regime's length counts the ways to mark one of its times. So let a regime be unmarked and
        then marked, and end only once it is marked. For the step into each time, these are the
        probabilities that a marked regime ends, that an unmarked one is marked, and that one which
        reaches ``min_length`` is marked already.
        """
        min_length = self.min_length
        regimes = self.possible(n)[-1]
        log_weights = self.log_weights(n)
        chain = np.zeros((3, n + 1, regimes))
        # The log weights of all ways to go on: from the start of the next regime at each time,
        # and from this regime once it has taken up each time.
        starting = np.full(n + 1, -np.inf)
        for regime in reversed(range(regimes)):
            ended = np.r_[starting[:n], log_weights[regime + 1]]
            marked = np.r_[np.logaddexp.accumulate(ended[:0:-1])[::-1], -np.inf]
            unmarked = np.r_[np.logaddexp.accumulate(marked[:0:-1])[::-1], -np.inf]
            mature = np.logaddexp(log(min_length) + marked, unmarked)
            chain[ENDS, 1:, regime] = np.exp(ended[1:] - marked[:-1])
            chain[MARKS, 1:, regime] = np.exp(marked[1:] - unmarked[:-1])
            chain[MATURES_MARKED, :, regime] = np.exp(log(min_length) + marked - mature)
            starting = np.r_[mature[min_length - 1 :], np.full(min_length - 1, -np.inf)]
        return np.nan_to_num(chain)

    def draw(self, n: int, size: int, rng: Rng) -> tuple[Array, Array]:
        """Draw numbers of regimes (size,) and change points (size, most - 1), 0 where unused."""
        counts = rng.choice(self.most + 1, size, p=softmax(self.log_count(n)))
        points = np.zeros((size, self.most - 1), np.int64)
        for row, count in zip(points, counts.tolist(), strict=True):
            spare = n - count * self.min_length
            # Draw a term of `_log_terms`, then share out the spare times by stars and bars.
            with_one_bin = rng.choice(count + 1, p=softmax(self._log_terms(count, n)))
            bins = np.cumsum(2 - (rng.permutation(count) < with_one_bin))
            bars = np.sort(rng.choice(spare + bins[-1] - 1, bins[-1] - 1, replace=False))
            filled = (bars - np.arange(len(bars)))[bins[:-1] - 1]
            row[: count - 1] = filled + self.min_length * np.arange(1, count)
        return counts, points
