"""The GARCH filter against the dense joint Gaussian, and its adjoints against differences."""

import numpy as np
import pytensor.tensor as pt
import pytest

from bayes_gest.arrays import evaluate
from bayes_gest.ops import garch_loglik, kalman_loglik
from tests.support.garch import dense_filter
from tests.support.gradients import check_gradient

N = 14
WEIGHTS = {
    "omega": np.array([0.4, 0.9]),
    "alpha": np.array([[0.2, 0.1], [0.3, 0.05]]),
    "gamma": np.array([[0.15, -0.05], [-0.2, 0.1]]),
    "beta": np.array([[0.3, 0.1, 0.1], [0.1, 0.2, 0.05]]),
}
CORR = np.array([[1.0, -0.4], [-0.4, 1.0]])
LEVEL = {"design": [[1.0]], "transition": [[1.0]], "state_cov": [[0.3]]}


def data(p):
    y = 2 * np.random.default_rng(p).standard_normal((N, p))
    y[5], y[8, 0], y[9, -1] = np.nan, np.nan, np.nan
    return y


def weights(p):
    return {name: value[:p] for name, value in WEIGHTS.items()}


def system(p, m):
    rng = np.random.default_rng(m)
    root = rng.normal(size=(m, m))
    return {
        "design": rng.normal(size=(N, p, m)),
        "transition": 0.5 * rng.normal(size=(m, m)),
        "state_cov": root @ root.T / m,
        "state_intercept": rng.normal(size=m),
        "initial_mean": rng.normal(size=m),
        "initial_cov": np.eye(m) + 0.2,
    }


@pytest.mark.parametrize(
    ("p", "matrices", "first"),
    [
        (1, LEVEL, 1),
        (1, LEVEL | {"transition": [[0.7]], "initial_cov": [[2.0]], "initial_mean": [0.5]}, 0),
        (1, system(1, 3), 0),
        (1, system(1, 3) | {"diffuse": True}, 3),
        (2, system(2, 3), 0),
        (2, system(2, 4) | {"diffuse": True}, 2),
        (2, system(2, 3) | {"diffuse": np.array([True, False, False])}, 0),
    ],
)
def test_the_filter_matches_the_dense_joint_gaussian(p, matrices, first):
    arguments = weights(p) | matrices | {"corr": CORR[:p, :p]}
    found = evaluate(garch_loglik(data(p), **arguments))
    assert found[5] == 0
    assert found.sum() == pytest.approx(dense_filter(data(p), first=first, **arguments), abs=1e-8)


def test_a_diffuse_state_that_is_seen_late_is_the_limit_of_a_wide_one():
    design = np.ones((N, 1, 2))
    design[:7, 0, 1] = 0.0
    arguments = weights(1) | {"design": design, "transition": np.eye(2), "state_cov": np.eye(2)}
    wide = evaluate(garch_loglik(data(1), initial_cov=1e8 * np.eye(2), **arguments)).sum()
    flat = evaluate(garch_loglik(data(1), **arguments)).sum()
    assert flat == pytest.approx(wide + np.log(2 * np.pi * 1e8), abs=1e-5)


def test_a_yearly_cycle_in_daily_data_keeps_its_digits():
    angles = np.outer(np.arange(500), [1, 2, 3]) * 2 * np.pi / 365.25
    design = np.hstack([np.ones((500, 1)), np.sin(angles), np.cos(angles)])[:, None]
    matrices = {"design": design, "transition": np.eye(7), "state_cov": 1e-4 * np.eye(7)}
    y = np.random.default_rng(0).standard_normal(500)
    expected = evaluate(kalman_loglik(y, obs_cov=[[0.8]], **matrices)).sum()
    found = evaluate(garch_loglik(y, omega=0.8, alpha=0.0, **matrices)).sum()
    assert found == pytest.approx(expected, abs=1e-6)


def late_design():
    design = system(2, 3)["design"]
    design[:4, :, 2] = 0.0
    return {"design": design, "transition": np.eye(3), "diffuse": True}


@pytest.mark.parametrize(
    ("p", "free", "fixed"),
    [
        (1, {}, {}),
        (1, {"state_cov": [[0.3]]}, {"design": [[1.0]], "transition": [[1.0]]}),
        (
            1,
            {"transition": [[0.7]], "state_cov": [[1]], "initial_cov": [[2]], "initial_mean": [1]},
            {"design": [[1.0]]},
        ),
        (2, system(2, 3) | {"corr": CORR}, {}),
        (2, system(2, 3) | {"corr": CORR}, {"diffuse": True}),
        (2, {"state_cov": np.eye(3), "corr": CORR}, late_design()),
    ],
)
def test_the_adjoint_matches_finite_differences(p, free, fixed):
    weight = np.random.default_rng(0).normal(size=N)
    check_gradient(
        lambda y, **given: (weight * garch_loglik(data(p) + y, **given, **fixed)).sum(),
        {"y": np.zeros((N, p))} | weights(p) | free,
        symmetric=["state_cov", "initial_cov", "corr"],
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"omega": 0.0}, "`omega` must be positive"),
        ({"alpha": -0.1}, "`alpha` must be 0 or more"),
        ({"gamma": -0.3}, r"`alpha` \+ `gamma` must be"),
        ({"beta": 0.8}, "must be below 1"),
        ({"gamma": [0.1, 0.1]}, "as many as `alpha`"),
        ({"omega": [1.0, 2.0]}, "`omega` must have shape"),
        ({"corr": [[2.0]]}, "correlation matrix"),
    ],
)
def test_bad_coefficients_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        garch_loglik(data(1), **{"omega": 1.0, "alpha": 0.2, "beta": 0.5} | change)


def test_a_variable_outside_the_stationary_region_has_no_density():
    density = garch_loglik(data(1), omega=1.0, alpha=pt.constant(0.6), beta=0.5, **LEVEL)
    assert np.isneginf(evaluate(density)).all()
