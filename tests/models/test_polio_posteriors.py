"""The exact-likelihood models under NUTS: convergence, known posteriors and one comparison."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from tests.support.classics import polio
from tests.support.counts import POLIO, polio_data
from tests.support.posteriors import assert_converged, assert_mean
from tests.support.shared import reference_data

QUIET = {"random_seed": 1, "progressbar": False}
BUILDERS = {
    "glarma": lambda data, **options: bg.GLARMA(
        POLIO, data, family="negative_binomial", ma=[1, 2], residuals="score", **options
    ),
    "gamma-beta": lambda data, **options: bg.GammaBetaSSM(POLIO, data, family="poisson", **options),
}


@cache
def fit_of(name):
    return BUILDERS[name](polio_data()).fit(**QUIET)


@pytest.mark.parametrize("name", BUILDERS)
def test_polio_converges_at_the_default_settings(name):
    assert_converged(fit_of(name))


@pytest.mark.parametrize("name", BUILDERS)
def test_the_posterior_and_dic_match_importance_sampling(name):
    """Weight draws from a wide t law about the posterior by the prior and the NumPy likelihood."""
    fit = fit_of(name)
    engine, free = fit.model.engine, fit.model.engine.parameters
    draws = fit.source.sample.draws
    sampled = np.array([free.unconstrain({k: v[i] for k, v in draws.items()}) for i in range(500)])
    proposal = stats.multivariate_t(sampled.mean(axis=0), 1.1 * np.cov(sampled.T), df=10, seed=0)
    x = proposal.rvs(6000)
    values, jacobian = free.constrain(x)
    heights = engine.one_step_density(values).sum(axis=1)
    log_weights = heights + jacobian - proposal.logpdf(x)
    for item in free.free:
        prior = evaluate(pm.logp(item.prior.dist(), values[item.name]))
        log_weights += prior.reshape(len(x), -1).sum(axis=1)
    weights = special.softmax(log_weights)

    def moments(numbers):
        numbers = np.where(weights > 0, numbers, 0.0)
        return (mean := weights @ numbers), np.sqrt(weights**2 @ (numbers - mean) ** 2)

    for item in free.free:
        for label, index in item.elements().items():
            ours = fit.idata.posterior[item.name].values[..., *index]
            assert_mean(ours, *moments(values[item.name][:, *index]), label)
    deviance = -2 * fit.idata.log_likelihood["cases"].sum("time").values
    assert_mean(deviance, *moments(-2 * heights), "deviance")
    at_mean = -2 * fit.model.log_likelihood({k: v.mean(axis=0) for k, v in draws.items()})
    assert fit.dic() == pytest.approx(2 * deviance.mean() - at_mean)
    assert fit.dic() == pytest.approx(fit.model.mle().aic, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILDERS)
def test_a_fit_updates_saves_and_loads(name, tmp_path):
    data = polio_data()
    fit = BUILDERS[name](data[:-3]).fit(**QUIET).update(data[-3:-2]).update(data[-2:])
    assert "reweighted" in repr(fit)
    whole = fit_of(name).summary()
    assert_allclose((fit.summary()["mean"] - whole["mean"]) / whole["sd"], 0, atol=0.15)
    fit.save(tmp_path / "fit.nc")
    future = data.iloc[:3, 1:].reset_index(drop=True)
    loaded = bg.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(3, future, 1), fit.forecast(3, future, 1))
    assert loaded.residuals("deviance").corr(loaded.residuals("pearson")) > 0.9
    assert loaded.plot("pit").axes[0].has_data()


def test_one_table_ranks_the_three_kinds_of_model():
    fits = {name: fit_of(name) for name in BUILDERS} | {"gest": polio(centre=73).fit(**QUIET)}
    table = bg.compare(fits)
    assert table.attrs["times"] == 168
    assert_allclose(table["elpd"], [fits[name].waic().elpd for name in table.index])
    # Only the gamma-beta model's level does not revert, and polio's outbreaks pass quickly.
    assert table.index[-1] == "gamma-beta"


@pytest.mark.slow
@pytest.mark.parametrize("residuals", ["pearson", "score"])
def test_poisson_glarma_converges_on_polio(residuals):
    model = bg.GLARMA(POLIO, polio_data(), family="poisson", ma=[1, 2, 5], residuals=residuals)
    assert_converged(model.fit(**QUIET))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This fit may be unreliable")
def test_nuts_rejects_the_explosions_that_a_free_power_allows():
    model = bg.GLARMA(POLIO, polio_data(), family="poisson", ma=[1, 2, 5], residuals="power")
    fit = model.fit(**QUIET)
    assert fit.idata.sample_stats["diverging"].mean() < 0.01
    assert fit.summary()["r_hat"].max() <= 1.01
    assert np.isfinite(fit.states().to_dataarray()).all()
    assert np.isfinite(fit.waic().elpd)


@pytest.mark.slow
def test_one_table_ranks_families_of_returns_and_of_their_squares():
    data = reference_data("petrobras").replace(0.0, np.nan)
    fits = {
        name: bg.GammaBetaSSM("returns ~ 1", data, family=name, squared=squared).fit(**QUIET)
        for name, squared in {"generalized_gamma": True, "laplace": False, "pareto": True}.items()
    }
    assert list(bg.compare(fits).index) == list(fits) == sorted(fits, key=lambda k: fits[k].dic())
    for fit in fits.values():
        assert_converged(fit)
