"""The sets of values that a response can take."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Support:
    """An open interval with perhaps a point mass at either end, or a range of whole numbers."""

    wording: str
    """Completes "the family needs ..."."""
    lower: float
    upper: float
    discrete: bool = False
    atoms: tuple[float, ...] = ()
    needs_trials: bool = False

    def top(self, trials: Any) -> Any:
        """Return the upper end, which is the number of trials where there is one."""
        return trials if self.needs_trials else self.upper

    def contains(self, y: Any, trials: Any = None) -> Any:
        """Tell which values lie in the set."""
        if self.discrete:
            return (y >= self.lower) & (y <= self.top(trials)) & (y == np.floor(y)) & (y < np.inf)
        return ((y > self.lower) & (y < self.upper)) | np.isin(y, self.atoms)

    def pull_inside(self, draws: np.ndarray) -> np.ndarray:
        """Move draws off an open end that they have rounded onto, where data may not be."""
        if self.discrete:
            return draws
        lower = self.lower
        upper = self.upper
        return np.clip(
            draws,
            lower if lower in self.atoms else np.nextafter(lower, upper) + 1e-300,
            upper if upper in self.atoms else np.nextafter(upper, lower),
        )

    @property
    def point(self) -> float:
        """A value that is always in the set."""
        if self.discrete:
            return self.lower
        return self.lower + 0.5 if np.isfinite(self.lower) else 0.0


def categories(count: int) -> Support:
    """Return the labels 1, ..., count."""
    return Support(f"a category from 1 to {count}", 1.0, float(count), discrete=True)


REAL_LINE = Support("finite numbers", -np.inf, np.inf)
ABOVE_ZERO = Support("values above 0", 0.0, np.inf)
ABOVE_ONE = Support("values above 1", 1.0, np.inf)
FROM_ZERO = Support("values of 0 or more", 0.0, np.inf, atoms=(0.0,))
PROPORTIONS = Support("values above 0 and below 1", 0.0, 1.0)
PROPORTIONS_AND_ZERO = Support("values of 0 or more and below 1", 0.0, 1.0, atoms=(0.0,))
PROPORTIONS_AND_ONE = Support("values above 0 and up to 1", 0.0, 1.0, atoms=(1.0,))
PROPORTIONS_AND_ENDS = Support("values from 0 to 1", 0.0, 1.0, atoms=(0.0, 1.0))
COUNTS = Support("counts of 0 or more", 0.0, np.inf, discrete=True)
COUNTS_FROM_ONE = Support("counts of 1 or more", 1.0, np.inf, discrete=True)
SUCCESSES = Support(
    "counts from 0 to the number of trials", 0.0, np.inf, discrete=True, needs_trials=True
)
