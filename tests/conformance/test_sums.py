"""A table's sums are those of the forecast's paths, on the response's own scale."""

import numpy as np

from tests.conformance import features
from tests.conformance.cases import FEW, each_case
from tests.conformance.test_forecasts import covariates, recorded, split
from tests.support.fits import quietly

DRAWS = 2000
LEAST_EFFECTIVE = 500
"""Of those and the table's paths, which may start from a chain's draws of the states."""


def is_quick(case):
    return "GLARMA" in case if "imputed covariate" in case else case in FEW[:4]


@each_case(quick=is_quick)
def test_the_grand_running_total_has_the_quantiles_of_summed_draws(case):
    earlier, later, horizon = split(case, case.simulated(), 3)
    estimate = case.estimate(recorded(case, earlier))
    options = {"data": covariates(case, later), **horizon}
    table = quietly(
        estimate.forecast_table, random_seed=1, by=[], cumulative=True, long=True, **options
    )
    forecast = quietly(estimate.forecast, random_seed=2, draws=DRAWS, **options)
    columns = [forecast[name].values for name in features.response_columns(case.features)]
    totals = sum(np.nansum(column.reshape(DRAWS, -1), axis=1) for column in columns)
    last = table[table["time"] == table["time"].max()].tail(5)
    levels, values = last[["quantile", "value"]].to_numpy().T
    margin = 4.5 * np.sqrt(levels * (1 - levels) / LEAST_EFFECTIVE)
    assert (np.mean(totals[:, None] <= values + 1e-9, axis=0) > levels - margin).all()
    assert (np.mean(totals[:, None] < values - 1e-9, axis=0) < levels + margin).all()
