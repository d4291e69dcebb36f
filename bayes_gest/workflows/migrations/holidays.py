"""State a `holidays` term of format 4 or earlier as the term that it was."""

import pandas as pd

from bayes_gest.data import Table
from bayes_gest.data.spans import has_spans, is_monthly
from bayes_gest.data.time.step import DAY, clock
from bayes_gest.models.statement import read_formula
from bayes_gest.terms.shrunk.calls import Holidays
from bayes_gest.workflows.migrations.formulas import rewrite_calls


def with_old_holidays(formula: str, table: Table) -> str:
    """Effects that met on a day were added, and the dating of longer rows was guessed."""
    return rewrite_calls(formula, "holidays", lambda text: _as_it_was(text, table))


def _as_it_was(text: str, table: Table) -> str:
    (call,) = read_formula(text, response=False).shrunk
    assert isinstance(call, Holidays)
    arguments = [repr(call.region)]
    if call.before or call.after:
        arguments += [f"before={call.before}", f"after={call.after}"]
    if is_monthly(table):
        arguments.append("dated='month'")  # whatever the term said
    elif has_spans(table):
        arguments.append(f"dated={call.dated or _guessed_dating(table)!r}")
    return f"holidays({', '.join(arguments)}, overlap='add')"


def _guessed_dating(table: Table) -> str:
    """Guess, as format 4 did, whether a row is dated by the start or the end of its span."""
    axis = table.axis
    step = table.axis.step
    first = pd.Timestamp(clock(axis.index[0]))
    if axis.notation.periods:
        is_end = False
    elif step.unit in ("elapsed", "clock"):
        is_end = step.size % (7e9 * DAY) == 0 and first.weekday() >= 4
    elif step.unit == "month":
        is_quarters_last = step.size == 3 and first.month % 3 == 0
        is_end = step.anchor == "last weekday" or first.day >= 28 or is_quarters_last
    else:
        is_end = False
    return "end" if is_end else "start"
