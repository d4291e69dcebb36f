import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

import bayes_gest as bg
from bayes_gest.inference.ridges import find_ridges


@pytest.mark.parametrize("logit", [4.0, 0.0], ids=["persistent", "not"])
def test_the_change_of_variable_has_its_jacobian(logit):
    model = bg.GEST("returns ~ 1", bg.datasets.load("dem_gbp"), sigma="ar(leverage=True)")
    parameters, rng = model.engine.parameters, np.random.default_rng(0)
    (ridge,) = find_ridges(parameters)
    centre, basis = rng.normal(size=parameters.size), rng.normal(0, 0.1, (parameters.size,) * 2)
    centre[ridge.phi] = logit
    ridge.fit(centre, basis)
    points = centre + rng.normal(0, 0.7, (5, parameters.size))
    changed, jacobians = ridge.apply(points, centre)
    assert np.allclose(changed, points) == (logit == 0)
    for x, jacobian in zip(points, jacobians, strict=True):
        slopes = approx_fprime(x, lambda x: ridge.apply(x, centre)[0], centered=True)
        assert jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-6)
