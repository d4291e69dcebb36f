"""A filter's proper start, widened until a flat start's posterior lies well inside it.

A Gaussian approximation then gives the small difference between the two starts' likelihoods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.inference.records import Likelihood, Verdict

# The start spans _SPAN root mean squares of that posterior. One widening multiplies it by a factor
# from _LEAST_STEP to _MOST_STEP.
_SPAN = 3.0
_LEAST_STEP = 1.5
_MOST_STEP = 20.0
_MOST_STRETCH = 12.0
"""A start that has widened by more, and is still too narrow, is running away."""
_OPEN_START = (
    "The data hardly bound where the states start, as when long runs of zeros or of successes are "
    "cleanly separated. Under a flat start the likelihood then keeps rising with the states' "
    "standard deviation. Fix that in `priors`, or use `fit()`, which has a proper start."
)


class WideStartLikelihoods(ABC):
    """The likelihoods of a model whose filters start ``stretch`` times as wide as they would."""

    stretch = 1.0

    @abstractmethod
    def _start_squares(self, values: Values) -> Array:
        """Return the mean squares of the proper start's standard normals, under a flat start."""

    @abstractmethod
    def _stretched(self, factor: float) -> Self:
        """Return a copy whose start is so many times as wide."""

    def covering(self, values: Values) -> Self:
        """Return these likelihoods, with the start widened if these values need that."""
        squares = np.nan_to_num(self._start_squares(values), nan=0.0)
        factor = float(min(_SPAN * np.sqrt(squares.max(initial=0.0)), _MOST_STEP))
        if factor < _LEAST_STEP:
            return self
        widened = self._stretched(factor)
        widened.stretch = factor * self.stretch
        return widened

    def _widening(
        self, likelihood: Likelihood, remake: Callable[[Self, Values], Likelihood]
    ) -> Likelihood:
        """Make a likelihood's check first see that its start is wide enough."""

        def check(values: Values | None) -> Verdict:
            assert likelihood.check is not None
            if values is None or (widened := self.covering(values)) is self:
                return likelihood.check(values)
            if self.stretch > _MOST_STRETCH:
                return Verdict(problem=_OPEN_START)
            return Verdict(remake(widened, values))

        return likelihood._replace(check=check)
