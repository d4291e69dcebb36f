"""Terms that repeat: seasons of a known period, and damped cycles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_gest.arguments import flag
from bayes_gest.arrays import Array, Tensor, Values, block_diagonal, namespace
from bayes_gest.data import Table
from bayes_gest.data.seasons import CalendarPeriod
from bayes_gest.parameters import Interval, Parameter
from bayes_gest.parameters.unitless import DecayOverGap, damped_over
from bayes_gest.priors import Prior
from bayes_gest.terms.periods import read_period
from bayes_gest.terms.term import Context, Shock, Term, zero_sum_root


def _rotation(frequency: Tensor) -> Tensor:
    xp = namespace(frequency)
    angle = 2 * np.pi * frequency
    return xp.cos(angle) * np.eye(2) + xp.sin(angle) * np.array([[0.0, 1.0], [-1.0, 0.0]])


def _wave_rows(turns: Array) -> Array:
    """Return the weights (n, 2) that read a wave's pair of states this far ahead."""
    return np.column_stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])


class Seasonal(Term):
    """A stochastic seasonal in dummy form, or with ``harmonics``, in trigonometric form.

    Dummy effects sum to noise over a period. Each harmonic is a wave that drifts.

    The states always move on by one step. Where the calendar does not, as at a clock change or a
    holiday, the design reads the pattern ahead or behind by the steps that it has slipped.
    """

    keyword = "seasonal"

    def __init__(
        self, context: Context, period: Any, harmonics: Any = None, fixed: Any = False
    ) -> None:
        super().__init__(context)
        period = read_period(period, context.table, context.error)
        self.is_dummy = harmonics is None
        self.calendar = period if isinstance(period, CalendarPeriod) else None
        if self.calendar:
            period = (self.is_dummy and self.calendar.parts) or self.calendar.steps
        self.period = period
        self.fixed = flag(fixed, "fixed", context.error)
        written = f'"{self.calendar.word}"' if self.calendar else f"{period:g}"
        undivided = self.calendar is not None and self.calendar.parts is None
        if self.is_dummy and context.gap is not None:
            raise context.error("in continuous time a season needs `harmonics`")
        if self.is_dummy and (undivided or period != int(period) or period > 1000):
            raise context.error(
                "a period that is not a whole number up to 1000 needs `harmonics`, as in "
                f"seasonal({written}, harmonics={min(3, int(period // 2))})"
            )
        most_harmonics = min(int(period // 2), 500) if context.gap is None else 500
        count = (
            most_harmonics
            if self.is_dummy
            else context.whole("harmonics", harmonics, 1, most_harmonics)
        )
        self._set_frequencies(np.arange(1, count + 1) / period)
        self.description = f"{'fixed' if fixed else 'evolving'} season of period {written}"

    def _set_frequencies(self, frequencies: Array) -> None:
        self.frequencies = frequencies
        # A wave of period 2 only changes sign, so it has no second state.
        is_whole = not np.any(self.context.table.clock % 1)
        self.widths = [1 if frequency == 0.5 and is_whole else 2 for frequency in frequencies]
        self.size = sum(self.widths)
        self.diffuse = range(self.size)
        count = 1 if self.is_dummy else self.size
        self.shocks = () if self.fixed else (Shock("sd", count, unit=0.5 / np.sqrt(count)),)

    def transition(self, parameters: Values) -> Tensor:
        if self.is_dummy:
            return np.vstack([-np.ones(self.size), np.eye(self.size)[:-1]])
        return self.over(1.0, parameters)[0]

    def over(self, length: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        if self.is_dummy or (1 in self.widths and np.any(length % 1)):
            return super().over(length, parameters)
        waves = zip(self.frequencies, self.widths, strict=True)
        blocks = [_rotation(np.multiply(length, f)[..., None, None])[..., :w, :w] for f, w in waves]
        return block_diagonal(blocks, [(w, w) for w in self.widths]), length**0.5

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(self.size, shock.width)

    def design(self, table: Table) -> Array:
        slip = self._slip(table)
        if self.is_dummy:
            # The states are the last period - 1 effects. The remaining one is minus their sum.
            effects = np.vstack([np.eye(self.size), -np.ones(self.size)])
            return effects[-slip.astype(int) % len(effects)]
        waves = zip(self.frequencies, self.widths, strict=True)
        return np.hstack([_wave_rows(frequency * slip)[:, :width] for frequency, width in waves])

    def part(self, table: Table) -> Array:
        """Number each time's place in a season that has an effect for each."""
        return np.asarray((np.arange(len(table.axis)) + self._slip(table)) % self.period)

    def _slip(self, table: Table) -> Array:
        """Return the steps by which the calendar is ahead at each time, or one 0 if it never is."""
        if self.calendar is None:
            return np.zeros(1)
        if self.is_dummy:
            part = self.calendar.part(table.axis)
            slip = (part - part[0] - table.clock) % self.period
        else:
            slip = self.calendar.slip(table.axis, self.period, table.clock)
        return slip if slip.any() else np.zeros(1)

    def start_widths(self) -> Array:
        return np.full(self.size, 0.5)

    def start_parts(self) -> dict[str, Array]:
        """A pattern with variance 1 at every time. With all its harmonics, both forms agree."""
        if self.is_dummy:
            return {"season": zero_sum_root(self.size + 1)[:-1]}
        variances = np.repeat(self.widths, self.widths) / self.size
        return {"season": np.diag(np.sqrt(variances))}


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
        season._set_frequencies(season.frequencies[~shared])
        taken = np.concatenate([taken, season.frequencies])


class Cycle(Term):
    """A pair of states that rotate by 2 pi / period and shrink by ``damping`` at each step."""

    keyword = "cycle"
    description = "damped cycle"
    size = 2
    stationary = (0, 1)
    shocks = (Shock("sd", 2, order=0, damped_by="damping"),)

    def __init__(self, context: Context, period: Any = None) -> None:
        super().__init__(context)
        known = None if period is None else read_period(period, context.table, context.error)
        self.calendar = known if isinstance(known, CalendarPeriod) else None
        self.period = known.steps if isinstance(known, CalendarPeriod) else known
        if known is not None:
            written = f'"{period}"' if self.calendar else f"{period:g}"
            self.description = f"damped cycle of period {written}"

    def design(self, table: Table) -> Array:
        if self.calendar is None:
            return np.eye(1, 2)
        slip = self.calendar.slip(table.axis, self.calendar.steps, table.clock)
        return _wave_rows((slip if slip.any() else slip[:1]) / self.calendar.steps)

    def coefficients(self) -> dict[str, Parameter]:
        series = self.context.series
        gap = self.context.gap or 1.0
        longest = max(self.context.span / gap / 2, 4.0)
        middle = np.sqrt(2.0 * longest)
        period_prior = Prior(
            "LogNormal", mu=np.log(middle * gap), sigma=max(1.0, np.log(middle / 2) / 1.5)
        )
        # Even steps in frequency tell short periods apart, and even ratios long ones.
        grid = sorted([*1 / np.linspace(0.02, 0.49, 60), *np.geomspace(2.2, longest, 40)])
        grid = [gap * x for x in grid]
        damping_prior = Prior("Beta", alpha=3.0 * gap, beta=1.5)
        items = {
            "period": Parameter(
                f"{self.name}_period",
                period_prior,
                middle * gap,
                Interval(2.0 * min(gap, 1.0)),
                series,
                other_starts=grid,
            ),
            "damping": Parameter(
                f"{self.name}_damping", damping_prior, 0.9 ** (1 / gap), Interval(0.0, 1.0), series
            ),
        }
        if gap != 1:
            name = items["damping"].name
            over_gap = DecayOverGap(name, (), Prior("Beta", alpha=3.0, beta=1.5), np.array(gap))
            items["damping"] = over_gap.applied_to(items["damping"])
        return items if self.period is None else {"damping": items["damping"]}

    def transition(self, parameters: Values) -> Tensor:
        return self._damped_rotation(1.0, parameters["damping"], parameters)

    def over(self, length: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        damping = parameters["damping"]
        return self._damped_rotation(length, damping**length, parameters), damped_over(
            length, damping
        )

    def _damped_rotation(self, length: Tensor, shrinkage: Tensor, parameters: Values) -> Tensor:
        period = parameters["period"] if self.period is None else np.asarray(self.period)
        return shrinkage[..., None, None] * _rotation((length / period)[..., None, None])

    def selection(self, shock: Shock, parameters: Values) -> Tensor:
        return np.eye(2)
