"""A compiled target is checked against its graph."""

import numpy as np
import pytest

import bayes_gest as bg
from bayes_gest.inference.target import Target


def test_compiled_code_that_disagrees_with_its_graph_is_refused():
    target, x = Target(lambda x, hold: -((x - hold("", np.arange(3.0))) ** 4).sum(), 3), np.ones(3)
    right = target.compiled
    target.compiled = right._replace(function=lambda x, *data: (np.array(-2.5), x))
    with pytest.raises(bg.NumericalError, match="is -2.5 where it should be -2"):
        target.verify(x)
    target.compiled = right
    target.verify(x)
