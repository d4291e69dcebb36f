"""The values that `auto`'s response can take, and how a normal candidate is observed on them."""

from typing import NamedTuple

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.structure import Engine
from bayes_gest.terms.expressions import Expression


class ResponseRange(NamedTuple):
    """What the data show of the response. ``least`` is minus infinity if it may be anything."""

    least: float
    is_whole: bool

    @classmethod
    def of(cls, y: Array, *, is_column: bool) -> "ResponseRange":
        """Read y (n,). A response that the user transformed is taken to be any real number."""
        seen = y[~np.isnan(y)]
        if not is_column or seen.min() < 0:
            return cls(-np.inf, is_whole=False)
        return cls(float(seen.min()), is_whole=not np.any(seen % 1))

    def observe(self, values: Array, engine: Engine) -> Array:
        """Return what would be recorded of a candidate's values: censored at 0, and rounded.

        The map is fixed and monotone, and leaves every observation as it is.
        """
        if self.least < 0 or engine.response is not None:
            return values
        if self.least > 0 and not is_logarithmic(engine):
            # A hyperbola joins the identity smoothly, and never reaches 0.
            low = self.least / 2
            values = np.where(values < low, low / (2 - np.minimum(values / low, 1)), values)
        if not self.is_whole:
            return np.asarray(np.maximum(values, 0.0))
        return np.asarray(np.maximum(np.round(values), 1.0 if is_logarithmic(engine) else 0.0))

    @np.errstate(all="ignore")
    def observed_as(self, y: Array, engine: Engine) -> tuple[Array, Array]:
        """Return the least and the greatest of a candidate's values that `observe` turns into y."""
        if self.least < 0:
            return y, y
        if engine.response is not None:
            y = np.round(y) if engine.response.family.discrete else y
            return y, y
        half = 0.5 if self.is_whole else 0.0
        floor = 1.0 if self.is_whole and is_logarithmic(engine) else 0.0
        ends = np.array(
            [np.where(y <= floor, -np.inf, y - half), np.where(y < floor, -np.inf, y + half)]
        )
        if self.least > 0 and not is_logarithmic(engine):
            low = self.least / 2
            ends = np.where(ends < low, low * (2 - low / np.maximum(ends, 0.0)), ends)
        return ends[0], ends[1]


def response_of(engine: Engine) -> Expression:
    """Return a candidate's response, as its formula writes it."""
    return engine.parts["mu"].predictor.responses[0]


def is_logarithmic(engine: Engine) -> bool:
    """Tell whether a candidate's scale has no value at 0."""
    return response_of(engine).operation in ("log", "log_expm1")
