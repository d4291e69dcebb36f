"""Criteria from an emulated filter, against those from the filter at every draw."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import bayes_gest as bg
from bayes_gest.draws import count_draws
from bayes_gest.engines.gaussian import GaussianEngine
from bayes_gest.inference.records import Trace
from bayes_gest.results.emulation.densities import emulate
from bayes_gest.structure import Resolved

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ

ROWS = 60
DRAWS = 2000
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"y": RNG.normal(size=ROWS), "x": RNG.normal(size=ROWS)})


def waic_and_error(densities):
    """Return WAIC, and its Monte Carlo standard error by the bootstrap over independent draws."""

    def waic(values):
        return (logsumexp(values, axis=0) - np.log(len(values)) - values.var(axis=0, ddof=1)).sum()

    rng = np.random.default_rng(0)
    return waic(densities), np.std([waic(rng.choice(densities, len(densities))) for _ in range(40)])


def regression_fit():
    """Draw exactly from the posterior of a regression with flat priors, and score each draw."""
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(ROWS), DATA["x"]])
    best, (squares,), *_ = np.linalg.lstsq(design, DATA["y"])
    sigma = np.sqrt(squares / rng.chisquare(ROWS - 2, DRAWS))
    errors = rng.multivariate_normal(np.zeros(2), np.linalg.inv(design.T @ design), DRAWS)
    slopes = best + sigma[:, None] * errors
    draws = {"mu_intercept": slopes[:, 0], "mu_x": slopes[:, 1], "sigma": sigma}
    trace = Trace(
        {name: x.reshape(2, -1) for name, x in draws.items()},
        {},
        attrs={"method": "nuts", "seed": 0},
    )
    densities = stats.norm.logpdf(DATA["y"].to_numpy(), slopes @ design.T, sigma[:, None])
    return bg.Fit(bg.GaussianSSM("y ~ x", DATA), trace), densities


@pytest.fixture
def filtered(monkeypatch):
    """Make the Kalman filter seem costly, and count the draws that it runs at."""
    counts = []
    density = GaussianEngine.one_step_density

    def counted(engine, draws):
        counts.append(count_draws(draws))
        return density(engine, draws)

    monkeypatch.setattr(GaussianEngine, "one_step_density", counted)
    monkeypatch.setattr(GaussianEngine, "resolved", lambda engine, _: Resolved(engine, seconds=1.0))
    return counts


def test_every_criterion_is_within_its_monte_carlo_error_from_a_few_draws(filtered):
    fit, densities = regression_fit()
    expected, error = waic_and_error(densities)
    assert fit.waic().n_samples == DRAWS
    assert fit.waic().elpd == pytest.approx(expected, abs=error)

    groups = {"log_likelihood": {"y": densities.reshape(2, -1, ROWS)}}
    exact = az.from_dict(groups | {"posterior": fit.source.trace.parameters})
    for found in fit.loo(), az.loo(fit.idata):
        assert found.elpd == pytest.approx(az.loo(exact).elpd, abs=error)
    scaled = az.psense(exact, group="likelihood")
    for name, found in fit.sensitivity()["likelihood"].items():
        assert found == pytest.approx(float(scaled[name]), rel=0.05)
    means = fit.summary()["mean"]
    centre = means["mu_intercept"] + means["mu_x"] * DATA["x"]
    totals = densities.sum(axis=1)
    dic = 2 * stats.norm.logpdf(DATA["y"], centre, means["sigma"]).sum() - 4 * totals.mean()
    assert fit.dic() == pytest.approx(dic, abs=4 * totals.std() / np.sqrt(DRAWS))
    assert sum(filtered) < DRAWS / 10


def test_a_filter_that_is_not_smooth_runs_once_at_every_draw(filtered, monkeypatch):
    smooth = GaussianEngine.one_step_density

    def ripples(sigma):
        return 0.3 * np.sin(1e6 * sigma)[:, None] * (np.arange(ROWS) == 40)

    def rough(engine, draws):
        return smooth(engine, draws) + ripples(draws["sigma"])

    monkeypatch.setattr(GaussianEngine, "one_step_density", rough)
    fit, densities = regression_fit()
    densities += ripples(fit.source.sample.draws["sigma"])
    assert fit.waic().elpd == pytest.approx(waic_and_error(densities)[0], abs=1e-9)
    assert sum(filtered) == DRAWS


def test_a_rough_filter_supplies_what_the_regression_cannot():
    columns = np.random.default_rng(0).normal(size=(DRAWS, 2))
    sharp = np.sign(np.sin(9 * columns[:, :1]))
    densities = np.hstack([sharp + 0.1 * columns[:, 1:], -0.1 * columns**2])
    every = np.arange(DRAWS)
    assert emulate(columns, densities.__getitem__, lambda: sharp[:, :0], every) is None
    emulator = emulate(columns, densities.__getitem__, lambda: sharp, every)
    assert_allclose(emulator(every), densities, atol=0.05)


def test_the_posterior_needs_no_filter(monkeypatch, tmp_path):
    for method in "starts", "resolved", "one_step_density":
        monkeypatch.setattr(GaussianEngine, method, None)
    fit, _ = regression_fit()
    tree = fit.idata
    assert_array_equal(tree.posterior["sigma"], fit.source.trace.parameters["sigma"])
    assert len(az.summary(tree)) == 3
    assert "log_likelihood" in repr(tree)
    assert "log_likelihood" in tree._repr_html_()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(TypeError, match="not callable"):
        tree.log_likelihood["y"].load()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This fit may be unreliable")  # Few draws keep it quick.
def test_a_level_with_a_moving_scale_has_the_waic_of_every_draw():
    inflation = bg.datasets.load("us_inflation").iloc[:150, 0].rename("y").reset_index(drop=True)
    fit = bg.GEST("y ~ rw()", inflation, sigma="rw()").fit(
        250, random_seed=1, cores=1, progressbar=False
    )
    scores = fit.source.scores
    assert scores.emulator is not None
    densities = scores.resolved.engine.one_step_density(scores.whole_sample.draws)
    expected, error = waic_and_error(densities)
    assert fit.waic().elpd == pytest.approx(expected, abs=2 * error)
