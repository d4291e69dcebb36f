"""A formula's periods: words for the calendar's, and numbers that may have been meant as those."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from bayes_gest.arguments import positive
from bayes_gest.data import Table, TimeAxis
from bayes_gest.data.seasons import SECONDS, CalendarPeriod, in_steps
from bayes_gest.data.time.step import Step
from bayes_gest.errors import DataWarning, suggest, warn
from bayes_gest.terms.formula import Formula, Fourier

# The numbers that people write for a period, and the steps in which they would be right.
_CUSTOMARY_PERIODS = {
    4: ("year", "quarters"),
    5: ("week", "business days"),
    7: ("week", "days"),
    12: ("year", "months"),
    24: ("day", "hours"),
    30: ("month", "days"),
    48: ("day", "half hours"),
    52: ("year", "weeks"),
    168: ("week", "hours"),
    252: ("year", "trading days"),
    261: ("year", "business days"),
    365: ("year", "days"),
    1440: ("day", "minutes"),
    8766: ("year", "hours"),
}
# A year has 252 trading days for its 261 business days.
_NEAR = 0.04


def read_period(
    given: Any, table: Table, error: Callable[[str], Exception]
) -> float | CalendarPeriod:
    """Check a term's period."""
    if isinstance(given, str):
        if given not in SECONDS:
            raise error(f"`period` must be a number of steps or a word. {suggest(given, SECONDS)}")
        return in_steps(given, table)
    if table.unit is not None:
        return positive(given, "period", error)
    if isinstance(given, bool) or not isinstance(given, int | float) or given < 2:
        raise error('`period` must be a number of steps, 2 or more, or a word such as "week"')
    return given


def counted_periods(formulas: Iterable[Formula]) -> dict[str, float]:
    """Return the periods that are given in steps, by the term that has each."""
    return {
        text: period
        for formula in formulas
        for text, period in _periods(formula)
        if isinstance(period, int | float) and period >= 2
    }


def season_lengths(formulas: Iterable[Formula], table: Table) -> dict[str, float]:
    """Return the steps in each season, by the term that has it. A cycle is no season."""
    return {
        text: in_steps(period, table).steps if isinstance(period, str) else period
        for formula in formulas
        for text, period in _periods(formula)
        if isinstance(period, str | int | float) and not text.startswith("cycle")
    }


def _periods(formula: Formula) -> Iterator[tuple[str, Any]]:
    for call in formula.calls:
        if call.name in ("seasonal", "cycle"):
            yield call.text, call.kwargs.get("period", next(iter(call.args), None))
        elif call.name == "arima":
            seasonal = call.kwargs.get("seasonal", call.args[-1] if call.args else None)
            yield call.text, seasonal[-1] if isinstance(seasonal, tuple) and seasonal else None
    for effect in formula.effects:
        for factor in effect:
            if isinstance(factor, Fourier):
                period = factor.period
                written = f'"{period}"' if isinstance(period, str) else f"{period:g}"
                yield f"fourier({written}, {factor.harmonics})", period


def calendar_period(steps: float, step: Step, origin: Any) -> CalendarPeriod | None:
    """Return the day, week, month or year that has about this many steps."""
    periods = (CalendarPeriod.in_steps(word, step, origin) for word in SECONDS)
    return next((p for p in periods if p.steps >= 2 and _near(steps, p.steps)), None)


def check_periods(periods: dict[str, float], axis: TimeAxis, checked: int = 0) -> None:
    """Warn of periods that only look like the calendar's, unless the `checked` times showed it."""
    if not axis.has_dates:
        return
    for text, steps in periods.items():
        if meant := calendar_period(steps, axis.step, axis.index[0]):
            problem = _slipping(meant, steps, axis, checked)
            word = meant.word
        elif checked:
            continue
        else:
            problem, word = _wrong_unit(steps, axis)
        if problem:
            way = f'seasonal("{word}")' if text.startswith("arima") else f'"{word}" as the period'
            warn(f"`{text}` {problem}. To follow the calendar, use {way}.", DataWarning)


def _slipping(meant: CalendarPeriod, steps: float, axis: TimeAxis, checked: int) -> str | None:
    slip = np.abs(meant.slip(axis, steps))
    # Months and years are not whole numbers of days, and their waves are broad.
    slipped = slip > (0.5 if meant.is_whole else max(2.0, 0.03 * steps))
    if not slipped.any() or slipped[:checked].any():
        return None
    return (
        f"counts steps of {axis.step}, and from {axis.label(int(slipped.argmax()))} it is out of "
        f"time with the {meant.word}, by up to {slip.max():.2g} steps. Clock changes, absent rows "
        "and uneven months or years do that"
    )


def _wrong_unit(steps: float, axis: TimeAxis) -> tuple[str | None, str]:
    for number, (word, unit) in _CUSTOMARY_PERIODS.items():
        actual_steps = CalendarPeriod.in_steps(word, axis.step, axis.index[0]).steps
        # Four or twelve steps of a series shorter than a year are unlikely to mean a year.
        likely = actual_steps >= 2 and (word != "year" or number > 12 or len(axis) > actual_steps)
        if likely and abs(steps - number) <= 0.015 * number:
            problem = (
                f"repeats every {steps:g} steps, which would be a {word} in {unit}. But here a "
                f"step is {axis.step}, and a {word} has {actual_steps:.5g}"
            )
            return problem, word
    return None, ""


def _near(first: float, second: float) -> bool:
    return abs(first - second) <= _NEAR * second
