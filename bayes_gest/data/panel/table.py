"""A table whose rows are observations, and not steps: several series, replicates, uneven times."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_gest.arrays import Array
from bayes_gest.data.columns import Column
from bayes_gest.data.levels import Levels
from bayes_gest.data.table import Layout, Table
from bayes_gest.data.time.axis import TimeAxis

__all__ = ["Layout", "Levels", "Panel", "series_codes", "table_from"]


@dataclass(frozen=True, eq=False)
class Panel(Table):
    """Rows in order of time, and then of series. A step of the axis may have any number of them.

    ``groupings`` are the columns that are read only as labels.
    """

    def future(
        self, steps: Any, data: Any = None, lags: Mapping[str, float] | None = None
    ) -> "Panel":
        """Add rows for a forecast. In continuous time, ``steps`` may be the times themselves."""
        from bayes_gest.data.panel.later import future_panel

        return future_panel(self, steps, data, lags or {})

    def append(self, rows: Any) -> "Panel":
        from bayes_gest.data.panel.later import longer_panel

        return longer_panel(self, rows)

    def to_dataset(self) -> xr.Dataset:
        metadata = {"layout": self.layout._asdict(), "groupings": self.groupings}
        return (
            super()
            .to_dataset()
            .assign(steps=("row", self.steps))
            .assign_attrs(panel=json.dumps(metadata))
        )

    def _time_dimension(self) -> str:
        return "step"

    @classmethod
    def around(cls, table: Table, dataset: xr.Dataset) -> "Panel":
        """Add what `to_dataset` stored beside an ordinary table's parts."""
        metadata = json.loads(dataset.attrs["panel"])
        layout = Layout(**metadata["layout"] | {"keys": tuple(metadata["layout"]["keys"])})
        parts = {item.name: getattr(table, item.name) for item in fields(Table)}
        steps = dataset["steps"].values.astype(np.int64)
        groupings = tuple(metadata["groupings"])
        return cls(**parts | {"_steps": steps, "layout": layout, "groupings": groupings})

    def lengthened(self, axis: TimeAxis, columns: Mapping[str, Column], steps: Array) -> "Panel":
        """Return the panel with these rows, which must begin with its present ones."""
        present = np.ones(len(steps), bool)
        return replace(self, axis=axis, _columns=columns, _present=present, _steps=steps)


def series_codes(table: Table) -> Array:
    """Number each row's series (n,), of which a plain table has one."""
    return table.groups.codes


def table_from(dataset: xr.Dataset) -> Table:
    """Rebuild a table or a panel from its ``to_dataset``."""
    table = Table.from_dataset(dataset)
    return Panel.around(table, dataset) if "panel" in dataset.attrs else table
