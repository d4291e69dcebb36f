"""A change to the inside leaves likelihoods, gradients, scores and default priors as they were."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.frozen import measures

FROZEN = measures.read()


@pytest.mark.parametrize("case", FROZEN, ids=str)
def test_values_are_as_they_were_frozen(case):
    frozen = FROZEN[case]
    model = measures.model_of(case, frozen["responses"])
    assert measures.priors_of(model) == json.loads(str(frozen["priors"]))
    found = measures.measure(case, model)
    # An approximation may stop its search, or place its nodes, a little differently.
    tolerance = 1e-7 if "exact" in model.engine.likelihoods else 2e-3
    for name, values in found.items():
        if np.size(frozen[name]):
            assert_allclose(values, frozen[name], rtol=1e-7, atol=tolerance, err_msg=name)
