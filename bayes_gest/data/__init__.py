"""Checked input and the time axis."""

from bayes_gest.data.levels import Levels
from bayes_gest.data.reading.first import read_table
from bayes_gest.data.reading.future import with_future
from bayes_gest.data.reading.later import with_rows
from bayes_gest.data.source import column_names
from bayes_gest.data.table import Layout, Table
from bayes_gest.data.time.axis import TimeAxis

__all__ = [
    "Layout",
    "Levels",
    "Table",
    "TimeAxis",
    "column_names",
    "read_table",
    "with_future",
    "with_rows",
]
