"""What a result needs of the model that made it."""

from typing import Any, Protocol, Self

from bayes_gest.data import Table
from bayes_gest.inference.records import Trace
from bayes_gest.structure import Engine


class RowReader(Protocol):
    """Reads later rows as a model read its first."""

    def future(self, table: Table, steps: Any, data: Any = None) -> Table:
        """Add the times of a forecast, and the covariates that it reads."""

    def append(self, table: Table, rows: Any) -> Table:
        """Add observed rows."""


class StatedModel(Protocol):
    """A statement of a model, bound to its data. ``str(model)`` gives it in words."""

    @property
    def engine(self) -> Engine:
        """What does the computing."""

    @property
    def inputs(self) -> RowReader:
        """What it reads of the data."""

    @property
    def fit_class(self) -> Any:
        """`Fit`, or a subclass with the same constructor."""

    @property
    def reference_rows(self) -> int:
        """How many leading rows the default priors and the encodings came from."""

    def on(self, table: Table) -> Self:
        """Return the model with the same priors and encodings on other rows."""

    def holding(self, trace: Trace) -> Self:
        """Return the model whose arrays have the shapes of these draws."""

    def rebuilt(self, table: Table) -> Self:
        """Make the same statement afresh, from this table alone."""

    def restated(self, table: Table) -> Self:
        """Make the same statement with the same priors, but with this table's encodings."""

    def specification(self) -> dict[str, Any]:
        """Return the builder, formula and options as plain data."""

    def fit(self, *args: Any, **options: Any) -> Any:
        """Sample the posterior."""
