import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from bayes_gest.arrays import INTERPRETED, evaluate, interpret
from bayes_gest.errors import NumericalError
from bayes_gest.kernels.kalman.gaussian import run_filter
from bayes_gest.ops import kalman_loglik, kalman_smoother, simulation_smoother
from bayes_gest.ops.matrices import read_matrices
from tests.support.dense import dense_posterior, random_problem, rescaled, time_blocks
from tests.support.gradients import check_gradient
from tests.support.kalman_cases import CASES, case_data

COVARIANCES = ("obs_cov", "state_cov", "initial_cov")
LEVEL = {"design": [[1.0]], "obs_cov": [[1.0]], "transition": [[1.0]], "state_cov": [[0.5]]}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_kfas(case):
    fixed, selection = case["at_fixed_parameters"], np.array(case["R"])
    y = case_data(case["name"]).to_numpy()
    matrices = {"design": case["Z"], "transition": case["T"], "obs_cov": fixed["H"]}
    matrices["state_cov"] = selection @ fixed["Q"] @ selection.T
    assert evaluate(kalman_loglik(y, **matrices)).sum() == pytest.approx(fixed["loglik"], abs=1e-8)
    mean, cov = kalman_smoother(y, **matrices)
    for state in fixed["states"]:
        t = state["t"] - 1
        np.testing.assert_allclose(mean[t], state["smoothed_mean"], rtol=1e-6)
        if "smoothed_cov" in state:
            np.testing.assert_allclose(cov[t], state["smoothed_cov"], rtol=1e-6)
        else:
            np.testing.assert_allclose(np.diag(cov[t]), state["smoothed_var"], rtol=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    p=st.integers(1, 3),
    diffuse=st.lists(st.booleans(), min_size=1, max_size=7),
    varying=st.booleans(),
    gaps=st.sampled_from([0.0, 0.2, 0.6]),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
)
def test_matches_the_dense_gaussian(seed, p, diffuse, varying, gaps, scale):
    y, matrices = rescaled(*random_problem(seed, 16, p, len(diffuse), varying, gaps), scale)
    matrices["diffuse"] = np.array(diffuse)
    loglik, mean, cov = dense_posterior(y, **matrices)
    assert evaluate(kalman_loglik(y, **matrices)).sum() == pytest.approx(loglik, abs=1e-7)
    found_mean, found_cov = kalman_smoother(y, **matrices)
    np.testing.assert_allclose(found_mean, mean, atol=1e-7 * np.abs(mean).max())
    np.testing.assert_allclose(found_cov, time_blocks(cov, len(diffuse)), atol=1e-7 * cov.max())


def test_each_term_is_a_one_step_density():
    y, matrices = random_problem(3, p=1, gaps=0.0)
    matrices["diffuse"] = True
    totals = [dense_posterior(y[:t], **matrices)[0] for t in range(3, len(y) + 1)]
    np.testing.assert_allclose(evaluate(kalman_loglik(y, **matrices))[3:], np.diff(totals))


@pytest.mark.parametrize("diffuse", [[False] * 3, [True, False, True], [True] * 3], ids=str)
@pytest.mark.parametrize(("p", "varying"), [(1, False), (2, False), (2, True)])
def test_gradient_of_weighted_terms(p, varying, diffuse):
    y, matrices = random_problem(1, p=p, varying=varying)
    weights = np.random.default_rng(2).normal(size=len(y))

    def cost(**variables):
        return (weights * kalman_loglik(y, diffuse=diffuse, **variables)).sum()

    check_gradient(cost, matrices, symmetric=COVARIANCES)


@pytest.mark.parametrize("mode", [INTERPRETED, "NUMBA"], ids=["interpreted", "numba"])
def test_gradient_through_steady_stretches(mode):
    y, matrices = random_problem(5, n=400, p=1, gaps=0.0)
    y[[150, 151, 300]] = np.nan
    design = matrices.pop("design")
    source = run_filter(*read_matrices(y, design=design, diffuse=True, **matrices)[:2]).source
    assert len(set(source)) < 250

    def cost(**variables):
        return kalman_loglik(y, design=design, diffuse=True, **variables).sum()

    check_gradient(cost, matrices, symmetric=COVARIANCES, mode=mode)
    expected = dense_posterior(y, design=design, diffuse=True, **matrices)[0]
    assert evaluate(cost(**matrices)) == pytest.approx(expected, abs=1e-8)


def test_gradient_when_the_start_is_already_steady():
    y = np.random.default_rng(0).normal(size=60)
    check_gradient(
        lambda **variables: kalman_loglik(y, **LEVEL | variables).sum(),
        {"state_cov": [[0.5]], "initial_cov": [[1.0]]},
    )


def test_zero_observation_variance_is_a_random_walk():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    exact = LEVEL | {"obs_cov": [[0.0]]}
    expected = -0.5 * (np.log(2 * np.pi * 0.5) + np.diff(y) ** 2 / 0.5)
    np.testing.assert_allclose(evaluate(kalman_loglik(y, **exact)), [0, *expected], atol=1e-12)
    np.testing.assert_allclose(kalman_smoother(y, **exact)[0][:, 0], y)
    check_gradient(lambda **q: kalman_loglik(y, **exact | q).sum(), {"state_cov": [[0.5]]})


def test_a_slow_cycle_keeps_its_digits():
    angles = 2 * np.pi * np.arange(1, 5) / 365.25
    turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
    y = np.random.default_rng(0).normal(size=300)
    system = {"design": [[1.0] + [1.0, 0.0] * 4], "transition": block_diag(1.0, *turns)}
    noise = {"obs_cov": [[1.0]], "state_cov": 1e-2 * np.eye(9)}
    loglik, mean, _ = dense_posterior(y, **system, **noise)
    assert evaluate(kalman_loglik(y, **system, **noise)).sum() == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(kalman_smoother(y, **system, **noise)[0], mean, atol=1e-7)
    check_gradient(lambda **v: kalman_loglik(y, **system, **v).sum(), noise, symmetric=COVARIANCES)


def test_simulation_smoother_has_the_joint_posterior():
    y, matrices = random_problem(7, n=6, m=2)
    matrices["diffuse"] = [True, False]
    _, mean, cov = dense_posterior(y, **matrices)
    count = 4000
    draws = simulation_smoother(y, draws=count, random_seed=1, **matrices).reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean.ravel()).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    errors = np.sqrt((1 + np.eye(len(cov))) / count)
    assert np.abs((np.cov(white) - np.eye(len(cov))) / errors).max() < 4


def test_works_on_data_held_in_a_model():
    y = np.array([1.0, np.nan, 2.0, 0.5])
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        data = pm.Data("data", np.nan_to_num(y)) + np.where(np.isnan(y), np.nan, 0.0)
        density = kalman_loglik(data, **LEVEL | {"obs_cov": [[sd**2]]})
        pm.Potential("likelihood", density.sum())
    found = interpret(model.value_vars, model.potentiallogp)(np.log(2.0))
    assert found == pytest.approx(dense_posterior(y, **LEVEL | {"obs_cov": [[4.0]]})[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": np.eye(2)}, "`transition` must have shape"),
        ({"design": np.ones((2, 1, 1))}, "each time"),
        ({"design": 1.0}, "must be a matrix"),
        ({"state_cov": [[-1.0]]}, "positive semi-definite"),
        ({"obs_cov": [[np.nan]]}, "finite"),
        ({"diffuse": [0]}, "`diffuse` must be"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        kalman_loglik([1.0, 2.0, 3.0], **LEVEL | change)


def test_lengths_unknown_to_the_graph_are_checked_when_it_runs():
    obs_cov = pt.tensor3("obs_cov")
    run = interpret([obs_cov], kalman_loglik([1.0, 2.0, 3.0], **LEVEL | {"obs_cov": obs_cov}))
    with pytest.raises(ValueError, match="`obs_cov` must have shape"):
        run(np.ones((2, 1, 1)))


def test_smoothers_refuse_an_improper_posterior():
    with pytest.raises(NumericalError, match="diffuse"):
        kalman_smoother([np.nan, np.nan], **LEVEL)
    with pytest.raises(NumericalError, match="position 1"):
        kalman_smoother([1.0, 2.0], **LEVEL | {"obs_cov": [[0.0]], "state_cov": [[0.0]]})
