"""Ctrl-C stays a `KeyboardInterrupt` when it lands inside Numba's own Python code."""

from functools import partial

import numba.core.serialize
import pytest

import bayes_gest as bg

NILE = bg.datasets.load("nile")


class Failing(dict):
    """Stands in for the table that Numba reads each time that compiled code returns an array."""

    def __init__(self, error):
        self.error = error

    def __getitem__(self, key):
        raise self.error


@pytest.fixture(scope="module")
def calls():
    model = bg.GaussianSSM("flow ~ rw()", NILE)
    fit = partial(model.fit, method="laplace", random_seed=0)
    return {"fit": fit, "mle": model.mle, "residuals": fit().residuals}


@pytest.mark.parametrize("call", ["fit", "mle", "residuals"])
def test_an_interrupt_in_compiled_code_is_raised_as_itself(calls, call, monkeypatch):
    monkeypatch.setattr(numba.core.serialize, "_unpickled_memo", Failing(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        calls[call]()


def test_another_error_there_is_not_taken_for_one(calls, monkeypatch):
    monkeypatch.setattr(numba.core.serialize, "_unpickled_memo", Failing(MemoryError()))
    with pytest.raises(SystemError):
        calls["mle"]()
