"""A block of coefficients is one vector in a graph, and has the density of its named parts."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import toposort
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import interpret, stack_last, unstack_last
from bayes_gest.compiler.interpreter import run_tape
from bayes_gest.inference.target import Target

ROWS = 900


def simulated(count):
    rng = np.random.default_rng(0)
    times = pd.date_range("2022-01-03", periods=ROWS)
    frame = pd.DataFrame(rng.normal(size=(ROWS, count)), times).add_prefix("x")
    y, z = rng.normal(size=(2, ROWS))
    return frame.assign(y=y, z=z, k=rng.poisson(4, ROWS), g=rng.permutation(ROWS) % count)


def columns(count, joint=" + "):
    return joint.join(f"x{j}" for j in range(count))


def each_coefficient(count, prior):
    return {f"mu_x{j}": prior(j) for j in range(count)}


def plain(count, builder=bg.GaussianSSM, left="y", **options):
    return builder(f"{left} ~ {columns(count)}", simulated(count), **options)


MODELS = {
    "plain": plain,
    "sparse": lambda k: bg.GaussianSSM(f"y ~ rw() + sparse({columns(k, ', ')})", simulated(k)),
    "categories": lambda k: bg.GaussianSSM("y ~ C(g)", simulated(k)),
    "holidays": lambda k: bg.GaussianSSM(f"y ~ holidays('US', after={k // 10 + 3})", simulated(k)),
    "two responses": lambda k: plain(k, left="y + z"),
    "own priors": lambda k: plain(
        k, priors=each_coefficient(k, lambda j: bg.Prior("HalfNormal", sigma=1 + j))
    ),
    "half fixed": lambda k: plain(k, priors={f"mu_x{j}": 0.1 for j in range(0, k, 2)}),
    "in sigma": lambda k: bg.GEST("y ~ 1", simulated(k), sigma=columns(k)),
    "counts with a level": lambda k: bg.GEST(
        f"k ~ rw() + {columns(k)}", simulated(k), family="poisson"
    ),
    "GLARMA": lambda k: plain(k, bg.GLARMA, "k", family="poisson", ar=[1]),
    "GARCH": lambda k: plain(k, bg.GarchSSM),
    "gamma-beta": lambda k: plain(k, bg.GammaBetaSSM, "k", family="poisson"),
    "switching": lambda k: plain(k, bg.MarkovSSM, switching=["sigma", *each_coefficient(k, float)]),
}


def count_nodes(graph):
    return len(list(toposort([graph])))


def sampled_graph(model):
    density = model.engine.joint_density()
    parameters = density.parameters.within_priors
    values, jacobian = parameters.constrain(pt.tensor(shape=(parameters.size,)))
    variables = {variable.name: pt.vector() for variable in density.latent.variables}
    likelihood = density.log_joint(values, variables, density.latent.no_sites())
    return parameters.log_prior(values) + jacobian + likelihood


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_does_not_grow_with_the_coefficients(name):
    few, many = (count_nodes(sampled_graph(MODELS[name](count))) for count in (70, 100))
    assert many <= few


@pytest.mark.parametrize("name", ["plain", "sparse", "categories"])
def test_nor_does_that_of_a_built_model(name):
    built = [MODELS[name](count).build() for count in (40, 70)]
    few, many = (count_nodes(rewrite_pregrad(model.logp())) for model in built)
    assert many <= few


@pytest.mark.parametrize("name", ["plain", "categories", "own priors", "half fixed"])
def test_the_tape_has_the_density_of_the_regression(name):
    model = MODELS[name](70)
    parameters = model.engine.parameters.within_priors
    predictor = model.engine.parts["mu"].predictor
    y = model.engine.observations.values[:, 0]

    def graph(x, hold):
        values = parameters.constrain(pt.specify_shape(x, (parameters.size,)), hold)[0]
        return model.engine.joint_density().log_likelihood(values, hold)

    def by_hand(x):
        values = parameters.constrain(x)[0]
        mean = predictor.design.matrix @ [values[name] for name in predictor.coefficients]
        return stats.norm.logpdf(y, mean, values["sigma"]).sum()

    target = Target(graph, parameters.size)
    assert target.compiled.function is run_tape.compiled
    x, other, direction = np.random.default_rng(1).normal(0, 0.1, (3, parameters.size))
    value, gradient = target(x)
    assert_allclose(value - target(other)[0], by_hand(x) - by_hand(other), rtol=1e-9)
    slope = (by_hand(x + 1e-5 * direction) - by_hand(x - 1e-5 * direction)) / 2e-5
    assert_allclose(gradient @ direction, slope, rtol=1e-6)


def test_priors_that_are_taken_together_keep_their_own_arguments():
    priors = each_coefficient(9, lambda j: bg.Prior("Laplace", mu=j, b=1 + j))
    parameters = plain(9, priors=priors | {"mu_intercept": 0, "sigma": 1}).engine.parameters
    x = np.linspace(-2, 2, 9)
    found = interpret([], parameters.log_prior(parameters.constrain(x)[0]))()
    assert_allclose(found, stats.laplace.logpdf(x, np.arange(9), 1 + np.arange(9)).sum())


def test_a_built_model_has_the_same_prior_and_likelihood():
    model = plain(40, priors={"sigma": 1.0})
    built = model.build()
    names = model.engine.parts["mu"].predictor.coefficients
    outputs = [
        rewrite_pregrad(built.logp()),
        *built.replace_rvs_by_values([built[k] for k in names]),
    ]
    evaluate = interpret(built.value_vars, outputs)
    joint = model.engine.parameters[names[0]].prior.joint
    gaps = []
    for residuals in np.random.default_rng(0).normal(0, 0.3, (3, 41)):
        density, *coefficients = evaluate(residuals)
        prior = stats.norm.logpdf(joint.root @ (coefficients - joint.mean), 0, joint.scale).sum()
        gaps.append(
            density - prior - model.log_likelihood(dict(zip(names, coefficients, strict=True)))
        )
    assert_allclose(gaps, gaps[0], rtol=1e-9)


def test_stacking_keeps_any_order_and_any_regime():
    whole = pt.tensor(shape=(2, 12))
    other = pt.dscalar()
    entries = [value[1] for value in unstack_last(whole, list("abcdefghijkl")).values()]
    order = [5, 4, 0, 1, 2, 11, 9, 9, 7]
    stacked = stack_last([entries[order[0]], other, *(entries[j] for j in order[1:])])
    numbers = np.arange(24.0).reshape(2, 12)
    assert_allclose(
        interpret([whole, other], stacked)(numbers, -1), np.insert(numbers[1, order], 1, -1)
    )
    assert count_nodes(stacked) < len(order)


def test_a_formula_may_name_500_controls():
    names = [f"sales_of_store_no_{j}" for j in range(500)]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 501)), columns=[*names, "y"])
    model = bg.GaussianSSM(f"y ~ sparse({', '.join(names)})", frame)
    assert {f"mu_{name}" for name in names} <= set(model.priors)
