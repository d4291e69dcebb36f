"""Terms that repeat: seasons of a known period, and cycles of an unknown one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_gest.arguments import flag
from bayes_gest.arrays import Array, Tensor, Values, namespace
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.priors import Prior
from bayes_gest.series import Table
from bayes_gest.terms.term import Context, Shock, Term, damped_over


def _rotation(frequency: Tensor) -> Tensor:
    xp, angle = namespace(frequency), 2 * np.pi * frequency
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


class Seasonal(Term):
    """Effects that sum to noise over a period, or with ``harmonics``, waves that drift."""

    keyword = "seasonal"

    def __init__(
        self, context: Context, period: Any, harmonics: Any = None, fixed: Any = False
    ) -> None:
        super().__init__(context)
        if isinstance(period, bool) or not isinstance(period, int | float) or period < 2:
            raise context.error("`period` must be a number of steps, 2 or more")
        self.period, self.fixed = period, flag(fixed, "fixed", context.error)
        self.is_dummy = harmonics is None
        if self.is_dummy and (period != int(period) or period > 1000):
            raise context.error(
                "a period that is not a whole number up to 1000 needs `harmonics`, as in "
                f"seasonal({period:g}, harmonics={min(3, int(period // 2))})"
            )
        most = min(int(period // 2), 500)
        count = most if self.is_dummy else context.whole("harmonics", harmonics, 1, most)
        self._set(np.arange(1, count + 1) / period)
        self.description = f"{'fixed' if fixed else 'evolving'} season of period {period:g}"

    def _set(self, frequencies: Array) -> None:
        self.frequencies = frequencies
        # A wave of period 2 only changes sign, so it has no second state.
        self.widths = [1 if frequency == 0.5 else 2 for frequency in frequencies]
        self.size = sum(self.widths)
        self.diffuse = range(self.size)
        count = 1 if self.is_dummy else self.size
        self.shocks = () if self.fixed else (Shock("sd", count, unit=0.5 / np.sqrt(count)),)

    def transition(self, own: Values) -> Tensor:
        if self.is_dummy:
            return np.vstack([-np.ones(self.size), np.eye(self.size)[:-1]])
        return self.over(1.0, own)[0]

    def over(self, length: float, own: Values) -> tuple[Tensor, Tensor]:
        if self.is_dummy or (1 in self.widths and length % 1):
            return super().over(length, own)
        waves = zip(length * self.frequencies, self.widths, strict=True)
        return block_diag(
            *(_rotation(turns)[:width, :width] for turns, width in waves)
        ), length**0.5

    def selection(self, shock: Shock, own: Values) -> Tensor:
        return np.eye(self.size, shock.width)

    def design(self, table: Table) -> Array:
        if self.is_dummy:
            return np.eye(1, self.size)
        return np.hstack([np.eye(1, width) for width in self.widths])

    def start_widths(self) -> Array:
        return np.full(self.size, 0.5)


def share_frequencies(seasons: Sequence[Seasonal]) -> None:
    """Give each frequency to one season only, since the data cannot split it between two.

    A week of hours holds the daily waves: its seventh harmonic is the day's first.
    """
    taken = np.zeros(0)
    for season in sorted(seasons, key=lambda season: (not season.is_dummy, season.period)):
        shared = np.isclose(season.frequencies[:, None], taken, rtol=1e-9, atol=0).any(axis=1)
        if shared.all():
            raise season.context.error("another season already has all of its frequencies")
        if shared.any() and season.is_dummy:
            raise season.context.error(
                "it overlaps a shorter season. Give it `harmonics`, and the shared ones are dropped"
            )
        season._set(season.frequencies[~shared])
        taken = np.concatenate([taken, season.frequencies])


class Cycle(Term):
    """A pair of states that turn by 2 pi / period and shrink by ``damping`` at each step."""

    keyword = "cycle"
    description = "damped cycle"
    size = 2
    stationary = (0, 1)
    shocks = (Shock("sd", 2, order=0, damped_by="damping"),)

    def coefficients(self) -> dict[str, Parameter]:
        series, longest = self.context.series, max(self.context.span / 2, 4.0)
        middle = np.sqrt(2.0 * longest)
        period = Prior("LogNormal", mu=np.log(middle), sigma=max(1.0, np.log(middle / 2) / 1.5))
        # Even steps in frequency tell short periods apart, and even ratios long ones.
        grid = sorted([*1 / np.linspace(0.02, 0.49, 60), *np.geomspace(2.2, longest, 40)])
        damping = Prior("Beta", alpha=3.0, beta=1.5)
        return {
            "period": Parameter(
                f"{self.name}_period", period, middle, Interval(2.0), series, other_starts=grid
            ),
            "damping": Parameter(f"{self.name}_damping", damping, 0.9, Interval(0.0, 1.0), series),
        }

    def transition(self, own: Values) -> Tensor:
        return own["damping"][..., None, None] * _rotation(1.0 / own["period"][..., None, None])

    def over(self, length: float, own: Values) -> tuple[Tensor, Tensor]:
        longer = {"damping": own["damping"] ** length, "period": own["period"] / length}
        return self.transition(longer), damped_over(length, own["damping"])

    def selection(self, shock: Shock, own: Values) -> Tensor:
        return np.eye(2)
