"""From format 4 to 5: holidays that meet, the starts of paths by group, censoring and energies."""

import copy
from dataclasses import replace

from bayes_gest.inference.records import ENERGY, Trace
from bayes_gest.results.storage import Saved
from bayes_gest.workflows.migrations.formulas import (
    Specification,
    rewrite_calls,
    rewrite_formulas,
    with_argument,
)
from bayes_gest.workflows.migrations.holidays import with_old_holidays
from bayes_gest.workflows.migrations.starts import keep_old_starts


def from_format_4(saved: Saved) -> Saved:
    """Restate a fit of format 4 in format 5."""
    specification = restated(saved.specification, saved)
    return _set_thinned_energies_aside(saved._replace(specification=specification))


def restated(specification: Specification, saved: Saved) -> Specification:
    """Return a specification of format 4 with its defaults written out."""
    specification = copy.deepcopy(specification)
    table = saved.table
    rewrite_formulas(specification, lambda _, text: with_old_holidays(text, table))
    if not table.is_series:
        keep_old_starts(specification, table.head(saved.reference_rows))
    rewrite_formulas(specification, lambda _, text: rewrite_calls(text, "varying", _unscaled))
    if table.censoring is not None:
        # The states' centre and wide start, which no file holds, took the limits for values.
        specification["options"]["sized_by"] = "recorded"
    return specification


def _unscaled(call: str) -> str:
    """The draws of a varying coefficient's start were in its own units, whatever their size."""
    return with_argument(call, "scale=1")


def _set_thinned_energies_aside(saved: Saved) -> Saved:
    """A lengthened run kept every so many energies, which ArviZ would take for successive ones."""
    if int(saved.trace.attrs.get("thin", 1)) == 1:
        return saved

    def renamed(trace: Trace) -> Trace:
        names = ["thinned_energy" if name == ENERGY else name for name in trace.stats]
        return replace(trace, stats=dict(zip(names, trace.stats.values(), strict=True)))

    weighted = saved.weighted and replace(saved.weighted, trace=renamed(saved.weighted.trace))
    return saved._replace(trace=renamed(saved.trace), weighted=weighted)
