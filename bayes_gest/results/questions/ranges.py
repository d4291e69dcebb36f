"""A curve is known only over the range of the covariate that it was fitted to."""

from collections.abc import Iterator

import numpy as np

from bayes_gest.arrays import Array
from bayes_gest.data import Table
from bayes_gest.errors import DataError, DataWarning, warn
from bayes_gest.structure import Engine
from bayes_gest.terms.expressions import Evaluator, Expression
from bayes_gest.terms.splines import Spline

_FREE = 0.1
"""A curve may be followed beyond its range by this share of it, with nothing said."""
_MOST = 1.0
_UNKNOWN = "The data say nothing of the curve so far out: check the value's units."


def _curves(engine: Engine) -> Iterator[tuple[Expression, float, float]]:
    """Yield what each curve reads, and the ends of its range."""
    for name, part in engine.parts.items():
        for term in engine.terms(name):
            if isinstance(term, Spline):
                yield term.x, term.lower, term.lower + term.range
        for basis, _ in part.predictor.design.cross_bases:
            if basis.knots is not None:
                yield basis.x, basis.knots[0], basis.knots[-1]


def _excursions(engine: Engine, table: Table, rows: Array) -> Iterator[tuple[float, str]]:
    """Yield how far outside each curve's range the rows go, as a share of it, and say where."""
    for x, lower, upper in _curves(engine):
        values = Evaluator(table).values(x, rows)
        beyond = np.nan_to_num(np.maximum(lower - values, values - upper) / (upper - lower))
        worst = int(beyond.argmax())
        where = (
            f"`{x.text}` is {values[worst]:g}, outside the range of its spline, which was fitted "
            f"from {lower:g} to {upper:g}"
        )
        yield float(beyond[worst]), where


def check_ranges(engine: Engine, table: Table, rows: Array) -> None:
    """Warn of rows that lie outside a curve's range, and refuse those that lie far outside."""
    for share, where in _excursions(engine, table, rows):
        if share > _MOST:
            raise DataError(f"{where}. {_UNKNOWN}")
        if share > _FREE:
            warn(f"{where}. The curve goes on there as a straight line.", DataWarning)


def check_future_ranges(engine: Engine, future: Table) -> None:
    """Warn of a forecast's rows that lie far outside a curve's range."""
    rows = np.arange(len(engine.observations), len(future))
    for share, where in _excursions(engine, future, rows) if len(rows) else ():
        if share > _MOST:
            warn(f"{where}. {_UNKNOWN}", DataWarning)
