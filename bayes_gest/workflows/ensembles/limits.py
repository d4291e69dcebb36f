"""Keep the draws of `auto`'s candidates to values that the response could take."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.statespace import Engine
from bayes_gest.statespace.abilities import HasFamily


class Limits(NamedTuple):
    """What the data show of the response. ``least`` is minus infinity if it may be anything."""

    least: float
    largest: float
    is_whole: bool
    times: int

    @classmethod
    def of(cls, y: Array, *, is_column: bool) -> "Limits":
        """Read y (n,). A response that the user transformed is taken to be any real number."""
        seen = y[~np.isnan(y)]
        least = float(seen.min()) if is_column and seen.min() >= 0 else -np.inf
        return cls(least, float(seen.max()), least >= 0 and not np.any(seen % 1), len(y))

    def apply(self, draws: Array, engine: Engine) -> Array:
        """Return a candidate's draws (S, steps, ...) within the limits. Their order is kept."""
        if self.least < 0:
            return draws
        has_log = isinstance(engine, HasFamily) or response_scale(engine) == "log"
        if has_log or response_scale(engine) == "sqrt":
            draws = self._tapered(draws)
        if self.least > 0 and not has_log:
            # A hyperbola joins the identity smoothly, and never reaches 0.
            low = self.least / 2
            draws = np.where(draws < low, low / (2 - np.minimum(draws / low, 1)), draws)
        draws = np.maximum(draws, 0.0)
        return np.round(draws) if self.is_whole else draws

    def _tapered(self, draws: Array) -> Array:
        """Let draws grow only as their logarithm, far above both the data and the median.

        Growth is trusted to compound for half as long as it has been seen.
        """
        draws = np.minimum(draws, 1e300)
        steps = np.minimum(np.arange(draws.shape[1]), self.times // 2)
        high = 2 * np.maximum(np.median(draws, axis=0)[steps], self.largest) + 5 * self.is_whole
        return np.where(draws > high, high * (1 + np.log(np.maximum(draws / high, 1))), draws)


def response_scale(engine: Engine) -> str:
    """Name the outermost function of the response; "column" if it has none."""
    return engine.parts["mu"].predictor.responses[0].operation
