"""A range that holds its upper end."""

from dataclasses import dataclass

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.parameters.domains import Interval, Shape
from bayes_gest.priors import format_numbers


@dataclass(frozen=True, eq=False)
class UpTo(Interval):
    """One number above ``lower``. A stated value may sit on ``upper``."""

    def contains(self, value: Array, shape: Shape, values: Values) -> Array:
        return np.asarray((value > self.lower) & (value <= self.upper))

    def describe(self) -> str:
        return f"above {format_numbers(self.lower)} and at most {format_numbers(self.upper)}"
