"""The three forms of each density agree, and their derivatives match differences."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import special, stats

from bayes_gest import families
from tests.families.cases import (
    CODES,
    differences,
    moving_end,
    on_link_scale,
    parameter_sets,
    reference_case,
    with_far_tails,
)


def _agree(exact, approximate, size):
    """Differences of a function this large have a rounding error in proportion."""
    assert np.isfinite(exact).all()
    assert np.all(np.abs(exact - approximate) <= 1e-6 * (np.abs(exact) + size))


@pytest.mark.parametrize("code", CODES)
def test_derivatives_match_differences_far_into_the_tails(code):
    family, y, parameters = with_far_tails(code)
    clear = y > moving_end(code, parameters) + 0.01  # A difference must not step over the end.
    y, parameters = y[clear], {name: values[clear] for name, values in parameters.items()}
    predictors, trials, names = (
        on_link_scale(family, parameters),
        parameters.get("trials"),
        family.parameters,
    )
    value, gradient, hessian = family.derivatives(y, predictors, names, trials)
    assert_allclose(value, family.logpdf(y, **parameters), rtol=1e-9, atol=1e-8)
    assert np.isfinite(gradient).all() and np.isfinite(hessian).all()
    # At its mode a two-piece or power-exponential density has no second derivative.
    smooth = (np.abs(y - parameters["mu"]) > 1e-3) | family.discrete
    if code == "NET":  # Nor has this one where its pieces join.
        z = np.abs(y - parameters["mu"]) / parameters["sigma"]
        smooth &= np.abs((z - parameters["nu"]) * (z - parameters["tau"])) > 1e-3
    size = 1 + np.abs(value) + family.discrete * y
    step = 1e-5 if family.discrete else 1e-5 / np.clip(np.abs(y) / 1e3, 1, 1e3)
    for i, name in enumerate(names):
        slope = differences(lambda p: family.log_density(y, p, trials), predictors, name, step)
        _agree(gradient[smooth, i], slope[smooth], size[smooth])
        row = differences(
            lambda p: family.derivatives(y, p, names, trials)[1], predictors, name, step
        )
        _agree(hessian[smooth, i], row[smooth], (size + np.abs(gradient).max(axis=1))[smooth, None])


@pytest.mark.parametrize("code", CODES)
def test_the_graph_and_its_gradient_match_the_arrays(code):
    family, y, parameters = with_far_tails(code)
    predictors, trials = on_link_scale(family, parameters), parameters.get("trials")
    inputs = {name: pt.dvector(name) for name in predictors}
    logp = family.logp(y, inputs, trials)
    outputs = [logp, *pytensor.grad(logp.sum(), list(inputs.values()))]
    with np.errstate(all="ignore"):
        found = pytensor.function(list(inputs.values()), outputs, mode=Mode("py", None))(
            **predictors
        )
    value, gradient, _ = family.derivatives(y, predictors, family.parameters, trials)
    assert_allclose(found[0], value, rtol=1e-9, atol=1e-8)
    assert_allclose(np.transpose(found[1:]), gradient, rtol=1e-7, atol=1e-6)


@pytest.mark.parametrize("code", CODES)
def test_derivatives_are_finite_and_silent_at_extreme_parameters(code):
    family, y, _ = reference_case(code)
    centre = parameter_sets(code)[0]
    for name, link in family.links.items():
        if link.name == "identity" or (code == "NET" and name in family.fixed):
            continue
        # Further out, these tail powers take the log-density itself beyond the doubles.
        steep = name in ("nu", "tau") and not family.discrete and code not in ("TF", "TF2", "SST")
        steep |= name == "nu" and code.endswith("NBF")
        reach = 2.5 if steep or code.startswith(("WEI", "GU", "RG", "GG")) else 30.0
        predictors = on_link_scale(family, centre) | {name: np.array([[-reach], [reach]])}
        with warnings.catch_warnings(action="error"):
            found = family.derivatives(y[:3], predictors, family.parameters, centre.get("trials"))
            density = family.log_density(y[:3], predictors, centre.get("trials"))
        natural = {name: link.inverse(predictors[name]) for name, link in family.links.items()}
        inside = np.broadcast_to(y[:3] > moving_end(code, natural), density.shape)
        assert all(np.isfinite(part[inside]).all() for part in (*found, density)), name
        assert np.all(density[~inside] == -np.inf)


def test_derivatives_follow_the_order_asked_for():
    family, y, parameters = reference_case("SST")
    predictors = on_link_scale(family, parameters)
    _, gradient, hessian = family.derivatives(y, predictors, family.parameters)
    _, some, block = family.derivatives(y, predictors, ["tau", "sigma"])
    assert_allclose(some, gradient[:, [3, 1]])
    assert_allclose(block, hessian[:, [3, 1]][:, :, [3, 1]])
    assert family.derivatives(y, predictors, [])[2].shape == (len(y), 0, 0)


def test_long_arrays_and_broadcast_views_give_the_same_derivatives():
    family, y = families.get("NBI"), np.arange(500.0)
    constant = {"mu": 3.0, "sigma": -1.0}
    views = {name: np.broadcast_to(value, y.shape) for name, value in constant.items()}
    short = family.derivatives(y[:50], constant, family.parameters)
    for expected, found in zip(short, family.derivatives(y, views, family.parameters), strict=True):
        assert_allclose(found[:50], expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_a_large_grid_is_cut_into_pieces_without_changing_it(order):
    rng = np.random.default_rng(0)
    mu, trials, y = (
        array.transpose(order)
        for array in (rng.normal(size=(7, 1, 6001)), np.full((1, 1, 1), 5.0), np.ones((1, 3, 1)))
    )
    expected = stats.binom.logpmf(y, 5, special.expit(mu))
    assert_allclose(families.get("BI").log_density(y, {"mu": mu}, trials), expected)
