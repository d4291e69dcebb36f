"""The closed form for a normal response about a moving mean, against a fine grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest import families
from bayes_gest.filtering import predictive
from bayes_gest.filtering.quadrature import Prediction, Quadrature
from bayes_gest.structure.response import Response

Y = 1.3
CENTRE = np.array([-0.4, 0.2])
ROOT = np.array([[0.3, 0.0], [0.2, 0.9]])


@pytest.mark.parametrize("weight", [None, 0.4])
def test_an_update_and_a_prediction_are_those_of_a_grid(weight):
    weights = None if weight is None else np.array([weight, weight])
    response = Response(families.get("normal"), np.array([Y, 0.0]), weights=weights)
    quadrature = Quadrature(response, [15, 7])
    prediction = Prediction(0, ("sigma", "mu"), {}, CENTRE[:, None], ROOT[..., None])
    assert quadrature.is_conjugate(prediction)
    update = quadrature.update(prediction)

    x = np.array(np.meshgrid(*[np.linspace(-8, 8, 401)] * 2)).reshape(2, -1)
    prior = stats.norm.pdf(x).prod(axis=0) * 0.04**2
    log_sigma, mu = CENTRE[:, None] + ROOT @ x
    mass = prior * stats.norm.pdf(Y, mu, np.exp(log_sigma)) ** (weight or 1)
    assert_allclose(update.log_density, np.log(mass.sum()), atol=1e-6)
    assert_allclose(update.mean[:, 0], np.average(x, axis=1, weights=mass), atol=1e-6)
    assert_allclose(update.cov[..., 0], np.cov(x, aweights=mass, ddof=0), atol=1e-6)

    cdf = prior @ stats.norm.cdf(Y, mu, np.exp(log_sigma))
    variance = prior @ (np.exp(2 * log_sigma) + (mu - CENTRE[1]) ** 2)
    found = predictive.of_gaussians(quadrature, prediction, update)[:, 0]
    assert_allclose(found, [CENTRE[1], variance, cdf, cdf], atol=1e-6)
