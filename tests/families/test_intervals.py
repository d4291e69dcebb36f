"""The log probability of an interval, which rounded responses need, for every continuous family."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import stats

from bayes_gest import families
from tests.families.cases import CODES, differences, moving_end, on_link_scale, reference_case

CONTINUOUS = [code for code in CODES if not families.get(code).discrete]


def intervals(code):
    """Return intervals of four widths about some reference values, and their parameters."""
    family, y, parameters = reference_case(code)
    room = np.minimum(y - family.support.lower, family.support.upper - y)
    room = np.minimum(np.minimum(room, y - moving_end(code, parameters)), 5.0)
    rows = np.flatnonzero(room > 0.01)
    reach = room[rows] * np.resize([1e-3, 0.05, 0.4, 0.9], len(rows))
    parameters = {name: values[rows] for name, values in parameters.items()}
    return family, y[rows] - reach, y[rows] + reach, parameters


@pytest.mark.parametrize("code", CONTINUOUS)
def test_an_interval_matches_the_cdfs_and_its_gradient_matches_differences(code):
    family, lower, upper, parameters = intervals(code)
    predictors = on_link_scale(family, parameters)
    chance = family.cdf(upper, **parameters) - family.cdf(lower, **parameters)
    value, gradient, _ = family.derivatives(lower, predictors, family.parameters, upper=upper)
    assert_allclose(np.exp(value), chance, rtol=2e-4, atol=1e-9)
    assert_allclose(family.log_density(lower, predictors, upper=upper), value, atol=2e-4)
    for i, name in enumerate(family.parameters):
        slope = differences(
            lambda p: family.log_density(lower, p, upper=upper), predictors, name, 1e-4
        )
        assert_allclose(gradient[:, i], slope, rtol=2e-3, atol=1e-3)


LAWS = {
    "NO": ({}, lambda sigma: stats.norm(10, sigma)),
    "TF": ({"nu": 2.5}, lambda sigma: stats.t(2.5, 10, sigma)),
    "LA": ({}, lambda sigma: stats.laplace(10, sigma)),
    "LO": ({}, lambda sigma: stats.logistic(10, sigma)),
    "GU": ({}, lambda sigma: stats.gumbel_l(10, sigma)),
    "GA": ({}, lambda sigma: stats.gamma(sigma**-2, 0, 10 * sigma**2)),
}


def far_and_near(code):
    """Return intervals of width 1, at scales from far below it to far above."""
    shapes, law = LAWS[code]
    # SciPy's gamma cdf is wrong in the lower tail at shapes over a million.
    scales = np.geomspace(3e-3, 3, 25) if code == "GA" else np.geomspace(1e-4, 1e4, 25)
    sigma, distance = (x.ravel() for x in np.meshgrid(scales, [-5.0, -1.0, 0.0, 0.7, 4.0, 25.0]))
    # One end is some scales from the centre, and the other lies either way from it.
    end = 10 + distance * sigma * (10 if code == "GA" else 1)
    lower, sigma = np.r_[end, end - 1, 0 * end + 9.7], np.tile(sigma, 3)
    is_kept = (lower > 0.01) | (code != "GA")
    lower, sigma = lower[is_kept], sigma[is_kept]
    known = law(sigma)
    with np.errstate(over="ignore"):
        above = known.sf(lower) - known.sf(lower + 1)
        chance = np.where(lower > 10, above, known.cdf(lower + 1) - known.cdf(lower))
    is_kept = chance > 1e-280
    family = families.get(code)
    parameters = {"mu": 10.0, "sigma": sigma[is_kept], **shapes}
    predictors = on_link_scale(family, parameters)
    predictors["mu"] = np.full(is_kept.sum(), predictors["mu"])
    return family, lower[is_kept], predictors, np.log(chance[is_kept])


@pytest.mark.parametrize("code", LAWS)
def test_narrow_and_wide_intervals_match_scipy(code):
    family, lower, predictors, expected = far_and_near(code)
    tolerance = 1e-4 if code == "LA" else 1e-5
    assert_allclose(
        family.log_density(lower, predictors, upper=lower + 1), expected, atol=tolerance
    )
    found = family.derivatives(lower, predictors, ["sigma"], upper=lower + 1)
    assert_allclose(found[0], expected, atol=tolerance)
    slope = differences(
        lambda p: family.log_density(lower, p, upper=lower + 1), predictors, "sigma", 1e-4
    )
    assert_allclose(found[1][:, 0], slope, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("code", ["NO", "TF", "GA"])
def test_an_intervals_graph_matches_its_arrays(code):
    family, lower, predictors, _ = far_and_near(code)
    inputs = {name: pt.dvector(name) for name in ("mu", "sigma")}
    logp = family.logp(lower, predictors | inputs, upper=lower + 1)
    outputs = [logp, *pytensor.grad(logp.sum(), list(inputs.values()))]
    function = pytensor.function(list(inputs.values()), outputs, mode=Mode("py", None))
    with np.errstate(all="ignore"):
        found = function(predictors["mu"], predictors["sigma"])
    value, gradient, _ = family.derivatives(lower, predictors, list(inputs), upper=lower + 1)
    assert_allclose(found[0], value, rtol=1e-7, atol=1e-9)
    assert_allclose(np.transpose(found[1:]), gradient, rtol=1e-6, atol=1e-6)
