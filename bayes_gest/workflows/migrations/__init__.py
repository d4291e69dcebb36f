"""Restate a fit of an earlier file format in the present one, as the model that it was.

Each step takes a fit from one format to the next. Where a default has changed, the step writes the
old one out as an option, so that nothing else in the package knows about earlier formats.

Formats 2 and 3 only added parts, which an earlier file lacks and does not need.
"""

from typing import Any

from bayes_gest.data import Table
from bayes_gest.results.storage import FORMAT, Saved
from bayes_gest.workflows.migrations.format_3 import from_format_3
from bayes_gest.workflows.migrations.format_4 import from_format_4
from bayes_gest.workflows.migrations.holidays import with_old_holidays
from bayes_gest.workflows.migrations.student_noise import with_bounded_degrees
from bayes_gest.workflows.migrations.zero_starts import with_starts_held_by_zero


def migrate(saved: Saved, family: Any) -> Saved:
    """Bring a saved fit up to the present format. A custom family is needed to build its model."""
    if saved.format <= 3:
        saved = from_format_3(saved, family)
    if saved.format <= 4:
        saved = from_format_4(saved)
    if saved.format <= 5:
        saved = with_bounded_degrees(saved)
        saved = with_starts_held_by_zero(saved)
    return saved._replace(format=FORMAT)


def migrate_ensemble(record: dict[str, Any], version: int, table: Table) -> dict[str, Any]:
    """Bring an ensemble's record up to the present format. A stack's has never changed."""
    if "statement" not in record:
        return record
    if version <= 3:
        # `auto` modelled no closed times, and tapered the upper tail of its draws.
        record = record | {"closures": {}, "is_tapered": True}
    if version <= 4:
        formula, *others = record["statement"]
        record = record | {"statement": [with_old_holidays(formula, table), *others]}
    return record
