"""A costly likelihood's cross terms, from the scores of its times."""

import numpy as np
from numpy.testing import assert_allclose

from bayes_gest.inference.stencil import newton_on_stencils


def test_a_costly_regression_gets_the_covariance_of_least_squares():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 1)) + 0.3 * rng.normal(size=(2000, 4))
    y = design.sum(axis=1) + rng.normal(size=2000)

    def terms(points):
        return -0.5 * (y - points @ design.T) ** 2

    summit = newton_on_stencils(
        lambda points: terms(points).sum(axis=1),
        np.array([1.3, 0.8, 1.0, 0.9]),
        0.05 * np.eye(4),
        noise=0.002,
        cost=1.2e6,
        longest=np.ones(4),
        terms=terms,
    )
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert summit.converged
    assert_allclose(summit.x, np.linalg.lstsq(design, y)[0], atol=0.2 * errors.min())
    assert_allclose(np.linalg.norm(summit.basis, axis=1), errors, rtol=0.1)
