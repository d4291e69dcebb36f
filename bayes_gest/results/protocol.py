"""What a result needs of the model that made it."""

from typing import Any, Protocol, Self

from bayes_gest.series import Table
from bayes_gest.statespace import Engine


class Model(Protocol):
    """A statement of a model, bound to its data. ``str(model)`` gives it in words."""

    @property
    def engine(self) -> Engine:
        """What does the computing."""

    @property
    def fit_class(self) -> Any:
        """`Fit`, or a subclass with the same constructor."""

    @property
    def reference_rows(self) -> int:
        """How many leading rows the default priors and the encodings came from."""

    def on(self, table: Table) -> Self:
        """Return the model with the same priors and encodings on other rows."""

    def rebuilt(self, table: Table) -> Self:
        """Make the same statement afresh, from this table alone."""

    def specification(self) -> dict[str, Any]:
        """Return the builder, formula and options as plain data."""

    def fit(self, *args: Any, **options: Any) -> Any:
        """Sample the posterior."""
