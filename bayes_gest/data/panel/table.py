"""The names under which some modules still import parts of a table."""

import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.levels import Levels
from bayes_gest.data.table import Layout, Table

__all__ = ["Layout", "Levels", "Panel", "series_codes", "table_from"]


class Panel(Table):
    """A table that is not one series."""


def series_codes(table: Table) -> Array:
    """Number each row's series."""
    return table.groups.codes


def table_from(dataset: xr.Dataset) -> Table:
    """Rebuild a table from its ``to_dataset``."""
    return (Panel if "panel" in dataset.attrs else Table).from_dataset(dataset)
