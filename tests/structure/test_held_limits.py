"""The limits of censored rows are data, so another data set needs no new compilation."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest import families
from bayes_gest.inference import target
from bayes_gest.structure.response import Response


@pytest.mark.parametrize(
    ("name", "side", "size"),
    [("poisson", -1, 4), ("poisson", -1, 200), ("poisson", 1, 4), ("normal", -1, 4)],
)
def test_other_limits_give_the_same_graph(name, side, size):
    family = families.get(name)
    structures = []
    for count in (12, 17):
        y = np.random.default_rng(count).poisson(size, count) + 1.0
        sides = side * (np.arange(count) % 2)
        held = {}

        def hold(_, data, held=held):
            variable = target._placeholder(data)
            held[variable] = data
            return variable

        x = pt.dscalar()
        predictors = dict.fromkeys(family.parameters, x[None])
        graph = Response(family, y, sides=sides).graph(predictors, hold)
        structures.append(target._structure([x, *held], graph))
        law = stats.poisson(size) if family.discrete else stats.norm(np.log(size), size)
        tail = law.logcdf(y) if side < 0 else law.logsf(y - 1)
        wanted = np.where(sides, tail, law.logpmf(y) if family.discrete else law.logpdf(y))
        found = target.interpret([x, *held], graph)(np.log(size), *held.values())
        assert_allclose(found, wanted, rtol=1e-5)
    assert structures[0] == structures[1]
