"""Checked input and the time axis."""

from bayes_gest.series.axis import TimeAxis
from bayes_gest.series.frames import column_names
from bayes_gest.series.panel.table import Panel
from bayes_gest.series.reading import read_table
from bayes_gest.series.table import Table

__all__ = ["Panel", "Table", "TimeAxis", "column_names", "read_table"]
