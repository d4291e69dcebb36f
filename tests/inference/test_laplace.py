"""Importance sampling from Student t laws, with standard deviations on the square-root scale."""

import numpy as np
import pytest
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.inference.mixture import RootMixture
from bayes_gest.inference.optimise import Mode
from tests.support.competitions import evenly
from tests.support.posteriors import assert_mean


def test_weighted_roots_give_a_half_normal_beside_a_normal():
    """The proposal is wide enough for a tenth of it to be cut off at 0."""
    modes = [Mode(np.array([x, 0.0]), 0.0, np.diag([1.5, 1.0]), True) for x in (0.3, -1.0)]
    proposal = RootMixture.of(modes, np.array([True, False]))
    x = proposal.draw(400_000, np.random.default_rng(0))
    target = stats.norm.logpdf(np.exp(x[:, 0])) + x[:, 0] + stats.norm.logpdf(x[:, 1], 0.5)
    weights = special.softmax(target - proposal.log_density(x))
    assert weights @ np.exp(x[:, 0]) == pytest.approx(np.sqrt(2 / np.pi), abs=0.005)
    assert weights @ (x[:, 0] < np.log(0.1)) == pytest.approx(stats.halfnorm.cdf(0.1), abs=0.003)
    assert weights @ x[:, 1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize("index", range(6))
def test_business_series_get_the_posterior_of_nuts(index):
    _, period, data = evenly(6, periods=(4, 12))[index]
    model = bg.GaussianSSM(f"y ~ trend() + seasonal({period})", data)
    options = {"cores": 1, "random_seed": 0, "progressbar": False}
    exact, quick = model.fit(**options).summary(), model.fit(method="laplace", **options)
    for name, draws in quick.source.trace.parameters.items():
        assert_mean(draws, exact.loc[name, "mean"], exact.loc[name, "mcse_mean"], name)
