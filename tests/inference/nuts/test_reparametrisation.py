import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime

import bayes_gest as bg
from bayes_gest.inference.nuts.reparametrisation import Reparametrisation


@pytest.mark.parametrize("mirror", [True, False])
@pytest.mark.parametrize("logit", [4.0, 0.0], ids=["persistent", "not"])
@pytest.mark.parametrize("sigma", ["ar()", "ar(leverage=True)", "ar(2) + lag(returns, 1)"])
def test_the_changes_of_variable_have_their_jacobian(sigma, logit, mirror):
    model = bg.GEST("returns ~ 1", bg.datasets.load("dem_gbp"), sigma=sigma)
    parameters, rng = model.engine.parameters, np.random.default_rng(0)
    rounding, size = Reparametrisation(parameters, has_states=True), parameters.size
    centre, basis = rng.normal(size=size), rng.normal(0, 0.1, (size, size))
    centre[parameters.slices["sigma_ar_phi"].start] = logit
    points = rng.normal(0, 0.7, (5, size))

    def free(offsets):
        return parameters.unconstrain(rounding.constrain(centre, offsets)[0])

    np.testing.assert_allclose([free(x) for x in points], centre + points)
    rounding.fit(centre, basis, mirror=mirror)
    assert not np.allclose([free(x) for x in points], centre + points)
    for x, jacobian in zip(points, rounding.constrain(centre, points)[1], strict=True):
        own = np.linalg.slogdet(approx_fprime(x, free, centered=True))[1]
        assert jacobian == pytest.approx(own + parameters.constrain(free(x))[1], abs=1e-6)
