import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from bayes_gest.results import criteria

RNG = np.random.default_rng(0)
DENSITIES = stats.norm.logpdf(RNG.normal(size=30), RNG.normal(0, 0.2, (600, 1)))


def labelled(values):
    coords = {"chain": [0, 1], "draw": np.arange(300), "time": np.arange(values.shape[1])}
    return xr.DataArray(values.reshape(2, 300, -1), coords, tuple(coords), "y")


@pytest.mark.parametrize("cuts", [[], [1, 2, 350]])
@pytest.mark.parametrize("shift", [0, -1e6])
def test_waic_is_its_formula_however_the_draws_are_split(cuts, shift):
    result = criteria.waic(np.split(DENSITIES + shift, cuts), pd.RangeIndex(30))
    penalty = DENSITIES.var(axis=0, ddof=1)
    pointwise = np.log(np.exp(DENSITIES).mean(axis=0)) - penalty
    assert_allclose(result.elpd_i - shift, pointwise, rtol=1e-8)
    assert_allclose([result.p, result.se], [penalty.sum(), np.sqrt(30) * pointwise.std()], 1e-7)
    assert (result.n_samples, result.n_data_points, result.kind) == (600, 30, "waic")


def test_waic_says_where_it_is_unreliable():
    assert "exceeds" not in str(criteria.waic([DENSITIES], pd.RangeIndex(30)))
    wild = np.column_stack([DENSITIES, np.linspace(-5, 0, 600)])
    assert "exceeds 0.4 at 1 of" in str(criteria.waic([wild], pd.RangeIndex(31)))


def test_loo_is_arvizs():
    posterior = xr.Dataset({"mu": labelled(DENSITIES).isel(time=0, drop=True).cumsum("draw") % 20})
    tree = xr.DataTree.from_dict(
        {"log_likelihood": labelled(DENSITIES).to_dataset(), "posterior": posterior}
    )
    ours = criteria.loo(labelled(DENSITIES), criteria.relative_efficiency(posterior))
    theirs = az.loo(tree, pointwise=True)
    assert_allclose(ours.elpd_i, theirs.elpd_i)
    assert_allclose(ours.pareto_k, theirs.pareto_k)


def test_loo_takes_a_density_that_no_parameter_affects():
    result = criteria.loo(labelled(np.column_stack([DENSITIES, np.full(600, -2.0)])), 1.0)
    assert result.elpd_i[-1] == pytest.approx(-2.0)
    assert not result.warning


def test_smoothed_weights_move_draws_to_the_target():
    draws = np.random.default_rng(1).normal(size=4000)
    log_weights, k = criteria.smooth_weights(stats.norm.logpdf(draws, 0.5) + draws**2 / 2)
    error = np.sqrt(np.exp(2 * log_weights) @ (draws - 0.5) ** 2)
    assert abs(np.exp(log_weights) @ draws - 0.5) < 4 * error
    assert k < 0.5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_weights_that_are_not_numbers_are_never_trusted(bad):
    assert criteria.smooth_weights(np.append(DENSITIES[:, 0], bad))[1] == np.inf
    assert criteria.smooth_weights(np.full(100, -np.inf))[1] == np.inf
