"""`make test` compiles with bounds checks, and these show that they reach every kind of access."""

import os

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from bayes_gest.kernels.linalg.covariance import cholesky_adjoint
from bayes_gest.kernels.linalg.propagate import propagate, propagate_adjoint
from bayes_gest.ops.states import PROPAGATE

pytestmark = pytest.mark.skipif(
    os.environ.get("NUMBA_BOUNDSCHECK") != "1", reason="needs the bounds checks of `make test`"
)


def test_an_element_past_the_end_is_refused():
    with pytest.raises(IndexError):
        propagate(np.ones((2, 1, 1)), np.ones((5, 1)))


def test_a_row_past_the_end_is_refused():
    with pytest.raises(IndexError):
        propagate_adjoint(np.ones((4, 1)), np.ones((1, 1, 1)), np.ones((5, 1)))


def test_a_short_row_is_refused():
    with pytest.raises(IndexError):
        cholesky_adjoint(np.ones((3, 2)), np.eye(3))


def test_the_error_comes_out_of_a_compiled_graph():
    push = pt.dmatrix("push")
    run = pytensor.function([push], PROPAGATE(np.ones((2, 1, 1)), push).sum(), mode="NUMBA")
    assert run(np.ones((2, 1))) == 3.0
    with pytest.raises(IndexError):
        run(np.ones((5, 1)))
