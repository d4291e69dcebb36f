"""Layers that are joined into one chain, and shared paths that are too long for a dense matrix."""

import tracemalloc

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from bayes_gest.arrays import interpret, keep
from bayes_gest.engines.latent.layers.joined import JoinedLayers
from bayes_gest.engines.latent.layers.solver import Solver
from bayes_gest.engines.latent.one_chain import OneChainFilter
from bayes_gest.engines.latent.whitening.curvature import EarlierLayers
from bayes_gest.kernels.panel.whiten import chain_whiten
from tests.models.panels.test_dense import CASES, SDS, model_of
from tests.support.panels import dense_log_likelihood, random_panel

LAYERED = [
    "rw() + rw(by=g)",
    "trend() + ar(1, by=g) + (1 | g)",
    "trend(by=region) + cycle(5) + (1 | rater)",
    "rw() + seasonal(5.5, harmonics=1) + varying(x, by=g)",
]


def stated(terms, continuous=False):
    frame = random_panel(1, continuous=continuous, replicates=True)
    engine = model_of(terms, frame, continuous, replicates=True).engine
    parameters = engine.parameters
    if terms not in CASES:
        return frame, engine, parameters.constrain(parameters.start())[0]
    return frame, engine, parameters.complete(CASES[terms][0] | {"sigma": 0.8})


def hours(times, series=3):
    t, g = np.indices((times, series)).reshape(2, -1)
    return pd.DataFrame({"t": t, "g": g, "y": np.random.default_rng(0).poisson(5, len(t))})


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("terms", LAYERED)
def test_the_one_chain_has_the_posterior_of_the_dense_regression(terms, continuous, flat):
    _, engine, values = stated(terms, continuous)
    structure = engine.structure
    chains = structure.parts["mu"].chains(values, flat=flat)
    dense = Solver(chains, structure.noise(values))
    joined = Solver(chains, structure.noise(values), JoinedLayers(structure.layers))
    y = structure.response.y
    assert joined.log_likelihood(y) == pytest.approx(dense.log_likelihood(y), abs=1e-7)
    for found, wanted in zip(joined.means(y[:, None]), dense.means(y[:, None]), strict=True):
        assert_allclose(found, wanted, atol=1e-7)


def test_parameters_that_differ_by_series_reach_the_one_chain():
    engine = model_of("ar(1) + rw(by=g)", random_panel(4), by_group=["mu_rw_sd"]).engine
    values = engine.parameters.constrain(engine.parameters.start())[0] | {"mu_rw_sd": SDS}
    mu = engine.structure.parts["mu"]
    problem = mu.chains(values, flat=True), engine.structure.noise(values)
    y = engine.structure.response.y
    assert mu.joined() is not None
    assert mu.solver(*problem).log_likelihood(y) == pytest.approx(
        Solver(*problem).log_likelihood(y)
    )


@pytest.mark.parametrize("terms", LAYERED[1:3])
def test_a_gaussian_panel_of_few_series_samples_no_states(terms):
    frame, engine, values = stated(terms)
    density = engine.joint_density()
    assert not density.latent.variables
    parameters = engine.parameters
    x = pt.tensor(shape=(parameters.size,))
    total = density.log_joint(parameters.constrain(x)[0], {}, {}, keep)
    point = parameters.unconstrain(values)
    found, gradient = interpret([x], [total, pt.grad(total, x)])(point)
    wanted = dense_log_likelihood(frame["y"], CASES[terms][1](frame, False), 0.8)
    assert found + engine.structure.parts["mu"].volume == pytest.approx(wanted, abs=1e-7)

    def exact(unconstrained):
        return engine.likelihoods["exact"]().evaluate(parameters.constrain(unconstrained)[0])

    slopes = [(exact(point + h) - exact(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    assert_allclose(gradient, slopes, atol=1e-5)


@pytest.mark.parametrize("learnt", [None, 40])
@pytest.mark.parametrize("has_starts", [False, True])
@pytest.mark.parametrize("terms", ["(1 + x | g)", "rw(by=g)", *LAYERED[1:3]])
def test_the_compiled_scores_are_those_of_the_mixture_filter(terms, has_starts, learnt):
    _, engine, values = stated(terms)
    draws = {name: np.asarray(value)[None] for name, value in values.items()}
    if has_starts:
        draws |= engine.starts(draws, np.random.default_rng(0))
    rows = engine.observations.observed if has_starts else engine.scored
    chain = OneChainFilter.of(engine.structure)
    found, wanted = (
        [x.log_density(draws, learnt), *x.one_step(draws, learnt)] for x in (chain, engine._filter)
    )
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours[:, rows], theirs[:, rows], rtol=1e-5, atol=1e-5)


def test_one_draw_at_a_time_has_the_mean_and_the_spread_of_the_dense_regression():
    _, engine, values = stated(LAYERED[2])
    mu = engine.structure.parts["mu"]
    problem = mu.chains(values, flat=True), engine.structure.noise(values)
    y = engine.structure.response.y[:, None]
    dense = Solver(*problem)
    sd = np.linalg.norm(np.hstack([np.concatenate(root) for root in dense.roots()]), axis=1)
    solver = mu.solver(*problem)
    rng = np.random.default_rng(0)
    draws = np.hstack([np.concatenate(solver.draw(y, 1, rng)) for _ in range(2000)])
    z = (draws - np.concatenate(dense.means(y))) / sd[:, None]
    assert np.abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(2000)
    assert np.abs(z.var(axis=1) - 1).max() < 4.5 * np.sqrt(2 / 2000)


@pytest.mark.parametrize("terms", LAYERED[1:3])
def test_the_curvature_of_the_earlier_layers_is_that_of_the_dense_regression(terms):
    _, engine, values = stated(terms)
    structure = engine.structure
    chains = structure.parts["mu"].chains(values, flat=True)
    dense = Solver(chains, structure.noise(values))
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 2, (len(chains) - 1, structure.n))

    def shocks(z, predictor):
        by_layer = []
        for chain, weight in zip(chains, weights, strict=False):
            normals, z = np.split(z, [len(chain.is_flat)])
            signal, _, layer_shocks, *_ = chain_whiten(normals, -weight * predictor, weight, *chain)
            predictor = predictor + signal
            by_layer.append(layer_shocks)
        return np.concatenate(by_layer)

    root = np.transpose([shocks(z, np.zeros(structure.n)) for z in np.eye(len(dense.hessian))])
    earlier = EarlierLayers(chains[:-1], weights, Solver(chains[-1:], structure.noise(values)))
    eigenvalues, directions = earlier.curvatures
    found = (directions * eigenvalues) @ directions.T
    assert_allclose(found, root.T @ dense.hessian @ root, atol=1e-7)
    offset = rng.normal(size=structure.n)
    wanted = np.concatenate(dense.regress(-offset[:, None])[0])[:, 0]
    assert_allclose(shocks(earlier.mean(offset), offset), wanted, atol=1e-6)


@pytest.mark.parametrize("terms", ["rw() + ar(1, by=g)", "trend() + seasonal(2, by=g)"])
def test_a_year_of_hours_takes_no_dense_matrix(terms):
    def evaluate():
        model = bg.GaussianSSM(f"y ~ {terms}", hours(8760), time="t", group="g")
        parameters = model.engine.parameters
        assert np.isfinite(model.log_likelihood(parameters.constrain(parameters.start())[0]))

    evaluate()
    tracemalloc.start()
    evaluate()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8760**2


def test_the_diffuse_rows_wait_for_a_late_series_and_a_late_covariate():
    frame = hours(400, 2).query("g == 0 or t >= 250").eval("x = 1.0 * (t >= 320)")
    model = model_of("rw(by=g) + varying(x)", frame)
    rows = model.engine.observations.table.steps[~model.engine.scored]
    assert rows.tolist() == [0, 250, 320, 320]


def test_many_long_series_with_a_shared_path_are_refused_with_the_way_out():
    with pytest.raises(bg.DataError, match=r"5,001 shocks.*61 states at one time.*fewer series"):
        bg.GaussianSSM("y ~ rw() + ar(1, by=g)", hours(5001, 60), time="t", group="g")
