"""Checked input and the time axis."""

from bayes_gest.data.axis import TimeAxis
from bayes_gest.data.frames import column_names
from bayes_gest.data.levels import Levels
from bayes_gest.data.panel.table import Panel
from bayes_gest.data.reading import read_table
from bayes_gest.data.table import Layout, Table

__all__ = ["Layout", "Levels", "Panel", "Table", "TimeAxis", "column_names", "read_table"]
