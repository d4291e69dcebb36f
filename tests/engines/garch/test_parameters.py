"""The map from free numbers onto the stationary region."""

import numpy as np
import pymc as pm
import pytest

from bayes_gest import FormulaError, Prior
from bayes_gest.arrays import INTERPRETED, evaluate
from bayes_gest.parameters import Parameters
from bayes_gest.processes.recursions.variance.stationarity import (
    Orders,
    garch_parameters,
    keep_stationary,
)

CASES = [
    (1, 1, [False], {}),
    (2, 0, [True], {}),
    (2, 2, [True, False, True], {}),
    (1, 1, [True], {"beta": 0.9}),
    (2, 1, [True], {"gamma": [-0.3, 0.2]}),
    (1, 2, [True, True], {"beta": Prior("Uniform", lower=0.3, upper=0.45)}),
    (1, 1, [True], {"gamma": Prior("HalfNormal", sigma=1), "alpha": 0.05}),
]


def make(p, q, asymmetric, priors):
    series = {"series": list("abc")[: len(asymmetric)]} if len(asymmetric) > 1 else {}
    items = garch_parameters(1.0, series, p, q, asymmetric)
    return keep_stationary(Parameters(items).with_priors(priors)).within_priors


@pytest.mark.parametrize("case", CASES)
def test_every_free_vector_is_stationary_and_the_edge_is_reached(case):
    parameters, orders = make(*case), Orders(*case[:2], tuple(case[2]))
    values, jacobian = parameters.constrain(
        np.random.default_rng(0).normal(0, 3, (500, parameters.size))
    )
    alpha, gamma, beta = (orders.total(name, values) for name in ("alpha", "gamma", "beta"))
    assert np.isfinite(jacobian).all()
    assert 0.999 < np.max(alpha + gamma / 2 + beta) < 1
    for item in parameters.free:
        assert item.domain.contains(values[item.name], item.shape, values).all()


@pytest.mark.parametrize("case", CASES)
def test_the_map_inverts_and_has_the_right_jacobian(case):
    parameters = make(*case)
    x = np.random.default_rng(1).normal(size=parameters.size)

    def flat(free):
        values = parameters.constrain(free)[0]
        return np.concatenate([np.ravel(values[item.name]) for item in parameters.free])

    values, jacobian = parameters.constrain(x)
    slopes = [(flat(x + h) - flat(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    assert jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
    np.testing.assert_allclose(parameters.unconstrain(values), x, atol=1e-9)


@pytest.mark.parametrize("case", [CASES[2], CASES[3], CASES[5]])
def test_a_built_model_has_the_same_prior(case):
    parameters, rng, gaps = make(*case), np.random.default_rng(2), []
    with pm.Model(coords=parameters.coords) as model:
        parameters.variables()
    names = [item.name for item in parameters.free]
    outputs = [model.logp(), *model.replace_rvs_by_values([model[name] for name in names])]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode=INTERPRETED)
    for _ in range(3):
        point = {
            v.name: rng.normal(size=parameters[name].shape)
            for v, name in zip(model.value_vars, names, strict=True)
        }
        density, *found = function(point)
        values = parameters.fixed | dict(zip(names, found, strict=True))
        jacobian = parameters.constrain(parameters.unconstrain(values))[1]
        gaps.append(density - evaluate(parameters.log_prior(values)) - jacobian)
    assert np.ptp(gaps) < 1e-9


@pytest.mark.parametrize(
    "priors",
    [
        {"alpha": 0.5, "gamma": 0.0, "beta": 0.5},
        {"alpha": 0.1, "gamma": -0.2},
        {"beta": 1.0},
        {"alpha": 0.6, "gamma": 0.0, "beta": Prior("Uniform", lower=0.5, upper=0.9)},
    ],
)
def test_priors_that_leave_no_stationary_process_are_refused(priors):
    with pytest.raises(FormulaError, match="stationary"):
        make(1, 1, [True], priors)
