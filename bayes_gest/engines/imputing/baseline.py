"""Imputation after a baseline, in which nothing that a row is judged by reads a later row.

Every missing value is given the covariates' observed values in the baseline, and the responses
before the row that is judged. The anchor comes from the baseline too.
"""

import numpy as np

from bayes_gest.arrays import Array, Values
from bayes_gest.engines.imputing.covariate import Covariate
from bayes_gest.engines.imputing.integral import Integral
from bayes_gest.engines.imputing.probes import Anchor
from bayes_gest.errors import DataError

_FEWEST_COLOURS = 16
"""Beyond the lags' reach. To choose the number by trial would read the later rows."""


def check_after_baseline(integral: Integral, rows: int) -> None:
    """Refuse the missing values that cannot be imputed without the rows after the one judged."""
    table = integral.engine.observations.table
    for covariate in integral.covariates.each:
        _refuse_late_values(covariate, rows)
        if not integral.is_exact and (read := _later_values_read(integral, covariate, rows)).size:
            raise DataError(
                f"`{covariate.column}` is missing at {table.label(read.min())}, after the "
                "baseline, and a response that is to be judged reads it. Only a normal response "
                "whose mean is linear in it can be judged there without being used to impute it "
                "first. Fill it in with what was known then, make the responses that read it "
                "missing, or leave `baseline` out."
            )


def _refuse_late_values(covariate: Covariate, rows: int) -> None:
    """Refuse a row that takes its cell's value from a later time, after the baseline."""
    table = covariate.table
    given = np.setdiff1d(np.arange(len(table)), covariate.missing)
    heads, earliest = np.unique(covariate.heads[given], return_index=True)
    sources = given[earliest]
    is_late = (sources >= rows) & (table.steps[sources] > table.steps[heads])
    if is_late.any():
        late = is_late.argmax()
        raise DataError(
            f"`{covariate.column}` has one value for each {covariate.sharing}, which is missing at "
            f"{table.label(heads[late])} and first given at {table.label(sources[late])}, after "
            "the baseline. That row would change earlier verdicts. Give the value in the earlier "
            "rows too, or in none."
        )


def _later_values_read(integral: Integral, covariate: Covariate, rows: int) -> Array:
    """Find the rows after the baseline whose unknown values an observed response reads."""
    table = covariate.table
    observed = np.flatnonzero(integral.engine.observations.observed)
    lags = {
        lag
        for part in integral.engine.parts.values()
        for expression in part.predictor.formula.expressions
        for column, lag in expression.lags()
        if column == covariate.column
    }
    is_read = np.zeros(len(table), bool)
    for lag in lags:
        earlier = table.before(observed, lag) if lag else observed
        is_read[covariate.heads[earlier[earlier >= 0]]] = True
    later = covariate.unknown[covariate.unknown >= rows]
    return np.asarray(later[is_read[later]])


def anchor_after_baseline(integral: Integral, values: Values, past: Anchor | None) -> Anchor:
    """Extend the baseline's own anchor, if it has one, by the prior of the later values."""
    covariates = integral.covariates
    assert covariates.baseline is not None
    prior = covariates.prior(values)
    centre = prior.mean.copy()
    sds = prior.sds()
    colours = integral.reach + _FEWEST_COLOURS
    if past is not None:
        is_past = covariates.rows < covariates.baseline
        centre[is_past] = past.centre
        sds[is_past] = past.sds
        colours = max(colours, *past.counts)
    # Where some states tie series together and others do not, values of one colour get confused.
    keys = integral.engine.observations.table.layout.keys
    groupings = {states.by for states in integral.engine.shared_states()}
    if integral.is_static or not (groupings <= {keys} or groupings <= {()}):
        colours = covariates.size
    return integral.anchor_at(centre, sds, colours)
