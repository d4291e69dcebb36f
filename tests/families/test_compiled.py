"""The densities as NUTS runs them: rewritten, and compiled by Numba."""

import warnings

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import applys_between
from pytensor.tensor.elemwise import Elemwise

from bayes_gest import families
from bayes_gest.compiler.mode import compiling_mode
from tests.families.cases import CODES, on_link_scale, with_far_tails

# Between them these use every Op, every quadrature rule and every construction.
COMPILED = [
    "NO",
    "SST",
    "ST5",
    "SN1",
    "GG",
    "BCT",
    "BCPE",
    "GB1",
    "BEINF",
    "ZANBI",
    "ZIBB",
    "SICHEL",
    "DEL",
    "DPO",
    "NET",
    "ST2",
    "MN3",
]


def _graph(code):
    """Return the inputs, the log-density and its gradients, and what to call them with."""
    family, y, parameters = with_far_tails(code)
    inputs = {name: pt.dvector(name) for name in ["y", *parameters]}
    logp = family.logp(inputs["y"], inputs, inputs.get("trials"))
    outputs = [logp, *pytensor.grad(logp.sum(), [inputs[name] for name in family.parameters])]
    predictors = on_link_scale(family, parameters)
    expected = family.derivatives(y, predictors, family.parameters, parameters.get("trials"))
    return list(inputs.values()), outputs, {**parameters, **predictors, "y": y}, expected


def _compare(function, arguments, expected):
    with np.errstate(all="ignore"):
        value, *gradient = function(**arguments)
    assert_allclose(value, expected[0], rtol=1e-9, atol=1e-8)
    assert_allclose(np.transpose(gradient), expected[1], rtol=1e-7, atol=1e-6)


def _ops(code):
    inputs, outputs, _, _ = _graph(code)
    ops = (node.op for node in applys_between(inputs, outputs))
    return {type(op.scalar_op if isinstance(op, Elemwise) else op) for op in ops}


@pytest.mark.slow
def test_the_compiled_families_use_every_op_that_any_family_does():
    covered = set().union(*map(_ops, COMPILED))
    assert {code: missing for code in CODES if (missing := _ops(code) - covered)} == {}


@pytest.mark.slow
@pytest.mark.parametrize("code", COMPILED)
def test_numba_compiles_it_without_object_mode(code):
    inputs, outputs, arguments, expected = _graph(code)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*object mode")
        _compare(pytensor.function(inputs, outputs, mode=compiling_mode()), arguments, expected)


@pytest.mark.study
@pytest.mark.parametrize("code", [code for code in CODES if code not in COMPILED])
def test_rewriting_keeps_it_accurate(code):
    inputs, outputs, arguments, expected = _graph(code)
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "inplace")
    _compare(pytensor.function(inputs, outputs, mode=mode), arguments, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "parameters"),
    [
        ("NBI", {"mu": [4.0, 1e6, 1e6], "sigma": [1e-14, 1e-12, 0.3]}),
        ("SST", {"mu": 4.0, "sigma": 2.0, "nu": 1.5, "tau": [1e12, 1e30, 2 + 1e-9]}),
    ],
)
def test_fast_math_keeps_the_limits_accurate(code, parameters):
    family, y = families.get(code), np.array([7.0, 1e6 + 500, 1e6])
    predictors = {k: v + np.zeros(3) for k, v in on_link_scale(family, parameters).items()}
    inputs, outputs, _, _ = _graph(code)
    expected = family.derivatives(y, predictors, family.parameters)
    _compare(
        pytensor.function(inputs, outputs, mode=compiling_mode()), predictors | {"y": y}, expected
    )
