"""A forecast that goes on from the filter's memory is the one that filters all its rows."""

import numpy as np
from numpy.testing import assert_allclose

from bayes_gest.structure.forecasting.imputation import forecast_over_gaps
from bayes_gest.structure.forecasting.memories import recalled, remembering
from bayes_gest.workflows.origins import origins_from
from tests.conformance.cases import FEW, each_case


def two_draws(case):
    """Return the truth, and the same with other fixed effects and noise."""
    parameters = case.shared_model().engine.parameters
    values = parameters.complete(case.truth())
    scaled = [name for name in ("mu_x", "sigma", "omega", "discount") if name in values]
    other = values | {name: 0.9 * values[name] for name in scaled}
    return {name: np.stack([values[name], other[name]]) for name in values}


def forecast(engine, draws, future):
    """Return the moments, or else a path. A singular covariance has more than one root."""
    if normal := engine.normal_forecast(draws, future):
        return normal.mean, normal.sd
    return forecast_over_gaps(engine, draws, future, np.random.default_rng(1))[1]["mu"]


@each_case(quick=FEW.__contains__, one_in=1)
def test_a_forecast_from_a_memory_is_that_of_the_rows_so_far(case):
    engine = case.shared_model().engine
    table = engine.observations.table
    draws = two_draws(case)
    origins = origins_from(table, 0)[-9:-2:2]
    memories = engine.memories(draws, origins, np.random.default_rng(0))
    for origin, memory in zip(origins, memories, strict=True) if memories else ():
        earlier = engine.on(table.head(origin))
        future = table.head(table.rows_before(table.steps[origin] + 2)).hiding(origin)
        remembered = remembering(draws, origin, memory)
        assert recalled(remembered, origin).keys() == memory.keys()
        found, expected = (forecast(earlier, given, future) for given in (remembered, draws))
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@each_case(quick=FEW.__contains__, one_in=1)
def test_the_density_of_the_last_rows_given_their_paths_needs_no_earlier_path(case):
    engine = case.shared_model().engine
    draws = two_draws(case)
    first = origins_from(engine.observations.table, 0)[-3]
    paths = engine.simulate(draws, np.random.default_rng(0))[1]
    rows = len(engine.observations)
    later = {name: path[:, first:] for name, path in paths.items() if path.shape[1] == rows}
    with np.errstate(all="ignore"):
        expected = engine.conditional_density(draws, paths)[:, first:]
        assert_allclose(engine.conditional_density(draws, later, first), expected)
