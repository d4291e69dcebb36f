"""The paragraph that an `Impact` prints as."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_gest.data import Table
from bayes_gest.workflows.interventions.counterfactual import Counterfactual, Study
from bayes_gest.workflows.interventions.stretches import most_extreme

_UNLIKELY = 0.05
"""A two-sided probability up to this is evidence of an effect, whatever the level."""
_LIKELY = 0.1
"""Above this the evidence is weak or none. Between the two it is borderline."""
_STANDS_OUT = 0.01
"""A stretch is a second look at the same data, so it must pass a stricter test than the total."""
_MOST_LISTED = 4


def finding(
    counterfactual: Counterfactual, response: int, summary: pd.DataFrame, level: float
) -> str:
    """Give the effect on one response, and say how strong the evidence for it is."""
    average, total = (row for _, row in summary.iterrows())
    means = _written(
        [average["observed"], average["expected"]], average["lower"], average["upper"], ""
    )
    effect, lower, upper = _estimate(average["effect"], average["lower"], average["upper"])
    shares = [100 * total[key] for key in ("relative", "relative_lower", "relative_upper")]
    share = ""
    if np.isfinite(shares).all():
        share = ", or {}% ({}% to {}%)".format(*_estimate(*shares))
    summed = "{} in all ({} to {})".format(*_estimate(*total[["effect", "lower", "upper"]]))
    steps = counterfactual.table.steps[counterfactual.rows]
    rows_share_times = len(np.unique(steps)) < len(steps)
    per_row = " a row" if rows_share_times else ""
    name = counterfactual.names[response]
    return (
        f"{_period(counterfactual)}{_gaps(counterfactual, response)}, `{name}` averaged "
        f"{means[0]}{per_row}, where {means[1]} was expected without the "
        f"intervention. The effect is {effect} on average ({_percent(level)} interval {lower} to "
        f"{upper}){share}, and {summed}. {_evidence(counterfactual, response, total, level)}"
    )


def verdict(probability: float, *, holds_zero: bool, level: float) -> str:
    """Word a two-sided probability so that neither it nor the interval is contradicted."""
    if holds_zero and probability > _LIKELY:
        return "That could well be chance"
    if probability > _LIKELY:
        return "The interval leaves out 0, but the evidence is weak"
    if probability > _UNLIKELY:
        return "The evidence is borderline"
    if holds_zero:
        return f"There is evidence of an effect, but it falls short of the {_percent(level)} level"
    return "Chance is unlikely to explain that"


def _evidence(counterfactual: Counterfactual, response: int, total: pd.Series, level: float) -> str:
    tail = total["tail_probability"]
    probability = min(2 * tail, 1.0)
    holds_zero = total["lower"] <= 0 <= total["upper"]
    words = verdict(probability, holds_zero=holds_zero, level=level)
    stretch = _stretch(counterfactual, response) if holds_zero or probability > _UNLIKELY else ""
    if stretch and holds_zero and probability > _LIKELY:
        words = "The total alone shows no clear effect"
    return (
        f"{words}: with no effect, a total so far out, on either side, has probability "
        f"{_probability(probability, is_bound=tail * counterfactual.draw_count < 1)}.{stretch}"
    )


def _stretch(counterfactual: Counterfactual, response: int) -> str:
    """Describe the times at which an effect is plain, if there are any."""
    effects = counterfactual.effects_by_time()[..., response]
    positions = np.flatnonzero(~np.isnan(effects[:, 0]))
    if len(positions) < 2:
        return ""
    first, last, probability = most_extreme(effects[positions])
    if probability > _STANDS_OUT:
        return ""
    inside = np.isin(counterfactual.table.steps[counterfactual.rows], positions[first : last + 1])
    inside &= ~np.isnan(counterfactual.compared[:, response])
    observed = counterfactual.compared[inside, response].sum()
    totals = counterfactual.draws[..., inside, response].sum(axis=-1)
    least, median, most = np.quantile(totals, [0.025, 0.5, 0.975])
    seen, expected = _written([observed, median], least, most, "")
    label = counterfactual.table.axis.label
    when = f"at {label(positions[first])}"
    if last > first:
        when = f"from {label(positions[first])} to {label(positions[last])}"
    name = counterfactual.names[response]
    return (
        f" But {when}, `{name}` came to {seen}, where about {expected} was "
        "expected: with no effect, any stretch so far out has probability "
        f"{_probability(probability, is_bound=probability * counterfactual.draw_count < 1)}."
    )


def _period(counterfactual: Counterfactual) -> str:
    table = counterfactual.table
    schedule = counterfactual.schedule
    is_counted = np.isin(schedule.series, counterfactual.counted_series)
    starts = schedule.counted[is_counted]
    first = table.axis.label(starts.min())
    last = table.axis.label(schedule.stop - 1)
    if starts.min() == starts.max():
        return f"From {first} to {last}"
    if len(starts) > _MOST_LISTED:
        latest = table.axis.label(starts.max())
        return f"From the start of each of {len(starts)} series ({first} to {latest}) up to {last}"
    each = [
        _place(table, start, code)
        for start, code in sorted(zip(starts, schedule.series[is_counted], strict=True))
    ]
    return f"From {_listed(each)} up to {last}"


def _gaps(counterfactual: Counterfactual, response: int) -> str:
    count = np.isnan(counterfactual.compared[:, response]).sum()
    if not count:
        return ""
    is_missing = np.isnan(counterfactual.observed[counterfactual.rows, response])
    state = "missing" if is_missing.sum() == count else "missing or cannot be compared"
    return f" ({count:,} of {len(counterfactual.rows):,} values are {state})"


def omissions(counterfactual: Counterfactual) -> list[str]:
    """Name the rows and the treated series that the totals leave out."""
    table = counterfactual.table
    schedule = counterfactual.schedule
    sentences = []
    rows = np.setdiff1d(schedule.hidden_rows(table), counterfactual.rows)
    cells = sorted(set(zip(table.steps[rows], table.groups.codes[rows], strict=True)))
    if len(set(schedule.hidden)) > 1:
        places = [_place(table, position, code) for position, code in cells]
    else:
        places = list(dict.fromkeys(table.axis.label(position) for position, _ in cells))
    if schedule.ends_partly:
        places.append(table.axis.label(schedule.stop))
    if places:
        sentences.append(
            f"The data at {_listed(places)} may be only partly affected, and are neither fitted "
            "nor counted."
        )
    uncounted = np.setdiff1d(schedule.series, counterfactual.counted_series)
    if len(uncounted):
        sentences.append(
            f"Nothing is counted for {_listed(list(map(table.name_of, uncounted)))}, with no "
            f"affected value up to {table.axis.label(schedule.stop - 1)}."
        )
    return sentences


def assumption(counterfactual: Counterfactual, study: Study) -> str:
    """Say what was taken as unaffected."""
    table = counterfactual.table
    options = study.model.statement[1]
    not_controls = [options.get(name) for name in ("weights", "censor_below", "censor_above")]
    if not table.is_series:
        not_controls += [*table.groupings, *table.layout.keys]
    covariates = [f"`{name}`" for name in table.covariates if name not in not_controls]
    controls = _shortened(covariates)
    is_treated_later = np.isin(counterfactual.control_series, counterfactual.schedule.series)
    if not is_treated_later.all():
        controls.append("the untreated series")
    if is_treated_later.any():
        controls.append("the treated series before their starts")
    if not controls:
        return (
            "With no controls, this assumes that the series would have gone on as before, and "
            "that nothing else affected it at the same time."
        )
    return (
        f"This assumes that the controls ({', '.join(controls)}) were not themselves affected, "
        "and that the response would have gone on following them as before."
    )


def _place(table: Table, position: int, code: int) -> str:
    return f"{table.axis.label(position)} in {table.name_of(code)}"


def _shortened(items: list[str]) -> list[str]:
    if len(items) <= _MOST_LISTED:
        return items
    return [*items[:_MOST_LISTED], f"{len(items) - _MOST_LISTED} more"]


def _listed(items: list[str]) -> str:
    *others, last = _shortened(items)
    return f"{', '.join(others)} and {last}" if others else last


def _percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def _probability(value: float, *, is_bound: bool) -> str:
    """Write two digits, or more where those would round onto a threshold that it lies above."""
    digits = 2
    while any(float(f"{value:.{digits}g}") <= limit < value for limit in (_UNLIKELY, _LIKELY)):
        digits += 1
    text = np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"at most {text}" if is_bound else text


def _estimate(estimate: float, lower: float, upper: float) -> list[str]:
    """Write an estimate and the two ends of its interval, with their signs."""
    return _written([estimate, lower, upper], lower, upper, "+")


def _written(values: Sequence[float], lower: float, upper: float, sign: str) -> list[str]:
    """Write numbers to the second digit of an interval's width, and none as 0 that is not."""
    width = (upper - lower) or max(map(abs, values)) or 1.0
    decimals = max(1 - _exponent(width), 0)
    texts = []
    for value in values:
        is_lost = value != 0 and round(value, decimals) == 0 and abs(value) > 1e-9 * width
        places = -_exponent(value) if is_lost else decimals
        texts.append(f"{value:{sign}z,.{places}f}")
    return texts


def _exponent(value: float) -> int:
    return int(np.floor(np.log10(abs(value))))
