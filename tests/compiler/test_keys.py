"""Code that another version cached is not loaded if it names a module that this one lacks."""

import sys

import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from bayes_gest.compiler import kernel, mode, vectorised
from bayes_gest.ops.states import CHOLESKY


def vector_loop():
    x = ps.float64()
    return vectorised.VectorLoop(ps.Composite([x], [ps.exp(x)]))(pt.vector())


@pytest.mark.parametrize(
    ("module", "make"),
    [
        (mode, lambda: mode.CheckShape((3,))(pt.vector())),
        (kernel, lambda: CHOLESKY(pt.matrix())),
        (vectorised, vector_loop),
    ],
)
def test_a_key_changes_when_its_module_moves(module, make, monkeypatch):
    node = make().owner

    def key():
        return numba_funcify_and_cache_key(node.op, node=node)[1]

    here = key()
    assert key() == here
    monkeypatch.setitem(sys.modules, "elsewhere", module)
    monkeypatch.setattr(module, "__name__", "elsewhere")
    assert key() != here
