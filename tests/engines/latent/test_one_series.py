"""One series is a panel of one, and each of its special cases agrees with the general code."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from bayes_gest.engines.latent.laplace import Conditional
from bayes_gest.engines.latent.open_start import flat_gain, start_volume
from bayes_gest.engines.latent.whitening.layers import WhitenedLayers
from bayes_gest.structure.whitened import WhitenedStates
from tests.support.stated import estimate_at

NILE = pd.DataFrame({"flow": bg.datasets.load("nile")["flow"].to_numpy(), "t": range(100), "g": 1})
PARAMS = {"mu_rw_sd": 39.5, "sigma_intercept": 4.77, "sigma_ar_phi": 0.22, "sigma_ar_sd": 0.2}


def nile(formula="flow ~ rw()", data=NILE, **options):
    return bg.GEST(formula, data, time="t", sigma="ar(1)", **options)


def nile_by_kalman_particles(count=20_000):
    """Each particle is a path of log sigma with a Kalman filter. The sd is about 0.01 nats."""
    rng = np.random.default_rng(0)
    shock_sd, intercept, phi, sd = PARAMS.values()
    first, *later = NILE["flow"]
    path = rng.normal(0, sd / np.sqrt(1 - phi**2), count)
    mean = np.full(count, float(first))
    variance = np.exp(2 * (intercept + path))
    total = 0.0
    for y in later:
        path = phi * path + rng.normal(0, sd, count)
        variance = variance + shock_sd**2
        predicted = variance + np.exp(2 * (intercept + path))
        weights = stats.norm.pdf(y, mean, np.sqrt(predicted))
        total += np.log(weights.mean())
        mean = mean + variance / predicted * (y - mean)
        variance = variance - variance**2 / predicted
        quantiles = (rng.random() + np.arange(count)) / count
        kept = np.searchsorted(weights.cumsum() / weights.sum(), quantiles).clip(max=count - 1)
        path, mean, variance = path[kept], mean[kept], variance[kept]
    return total


def test_the_nile_has_one_log_likelihood_with_and_without_replicates_by_every_method():
    plain = nile()
    replicated = nile(replicates=True)
    exact = nile_by_kalman_particles()
    assert list(replicated.engine.likelihoods) == list(plain.engine.likelihoods)
    assert list(replicated.engine.estimators) == list(plain.engine.estimators)
    assert list(replicated.engine.samplers) == list(plain.engine.samplers)
    for method in plain.engine.likelihoods:
        found = plain.log_likelihood(PARAMS, method=method)
        assert replicated.log_likelihood(PARAMS, method=method) == pytest.approx(found, abs=1e-9)
        assert found == pytest.approx(exact, abs=0.5 if method in ("auto", "laplace") else 0.2)


def test_a_replicate_that_is_missing_leaves_that_log_likelihood():
    """The extra row sends the model through the general solver and the filter of a panel."""
    extra = pd.concat([NILE, NILE[-1:].assign(flow=np.nan)])
    general = nile(data=extra, replicates=True)
    assert general.engine.structure.series is None
    laplace = nile().log_likelihood(PARAMS, method="laplace")
    assert general.log_likelihood(PARAMS, method="laplace") == pytest.approx(laplace, abs=1e-6)
    exact = nile_by_kalman_particles()
    for method in ("importance", "filter", "particles"):
        assert general.log_likelihood(PARAMS, method=method) == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("flow ~ rw()", {"replicates": True}),
        ("flow ~ rw()", {"group": "g"}),
        ("flow ~ rw(by=g)", {"group": "g"}),
    ],
)
def test_one_group_has_the_priors_states_and_simulations_of_no_group(formula, options):
    plain = nile()
    panel = nile(formula, **options)
    assert list(map(str, panel.priors.items())) == list(map(str, plain.priors.items()))
    assert panel.log_likelihood(PARAMS) == pytest.approx(plain.log_likelihood(PARAMS), abs=1e-9)
    expected, found = (estimate_at(model, PARAMS).states() for model in (plain, panel))
    assert set(found) == set(expected)
    for name in expected:
        assert_allclose(found[name].values.ravel(), expected[name].values.ravel())
    expected, found = (model.simulate(PARAMS, random_seed=1) for model in (plain, panel))
    assert_allclose(found["flow"].values.ravel(), expected["flow"].values.ravel())


def test_a_second_series_can_join_a_panel_of_one():
    """With the level nearly known, a new series' count is Poisson about the first one's rate."""
    frame = pd.DataFrame({"y": np.full(30, 400), "t": range(30), "g": "a"})
    model = bg.GEST("y ~ trend()", frame, family="poisson", time="t", group="g")
    estimate = estimate_at(model, dict.fromkeys(model.priors, 1e-6))
    for names in (["a"], ["a", "b"]):
        later = pd.DataFrame({"g": names, "t": 30})
        table = estimate.forecast_table(1, later, random_seed=0)
        assert_allclose(table["mean"], 400, atol=2)


def test_a_spline_alone_is_filtered_row_by_row():
    """Its states never move, but the last row's filtered mean is its smoothed one."""
    x = np.random.default_rng(0).normal(size=40)
    frame = pd.DataFrame({"x": x, "y": np.round(300 * np.exp(np.sin(x)))})
    model = bg.GEST("y ~ spline(x)", frame, family="poisson")
    estimate = estimate_at(model, {"mu_intercept": 5.7, "mu_spline_sd": 0.5})
    filtered = estimate.states(filtered=True)["mu"].values
    assert_allclose(filtered[10:], frame["y"][10:], rtol=0.2)
    assert filtered[-1] == pytest.approx(estimate.states()["mu"].values[-1], rel=0.02)


def simulated(formula, **options):
    rng = np.random.default_rng(0)
    y = 10 + rng.normal(0, 0.3, 40).cumsum() + rng.standard_t(4, 40) * 0.5
    y[[5, 6]] = np.nan
    frame = pd.DataFrame({"y": y, "x": rng.normal(size=40), "t": range(40)})
    engine = bg.GEST(formula, frame, time="t", **options).engine
    return engine.structure, engine.parameters.constrain(engine.parameters.start())[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ trend() + seasonal(4) + x", {"family": "gamma"}),
        ("y ~ rw() + varying(x)", {"family": "student_t"}),
        ("y ~ ar(2) + spline(x)", {"sigma": "rw()"}),
    ],
)
def test_the_banded_solver_is_the_layered_one(formula, options):
    """The cases have weights that are positive, partly negative, and across two predictors."""
    series, values = simulated(formula, **options)
    banded, log_likelihood = Conditional(series, values).mode()
    layered, layered_log_likelihood = Conditional(series.as_panel(), values).mode()
    assert type(banded) is not type(layered)
    assert layered_log_likelihood == pytest.approx(log_likelihood, abs=1e-6)
    assert_allclose(layered.predictors, banded.predictors, atol=1e-6)
    for function, allowed in (start_volume, 1e-6), (flat_gain, 0.01):
        found = function(series.as_panel(), values)
        assert found == pytest.approx(function(series, values), abs=allowed)

    sites = banded.sites.concave()
    banded, layered = (gaussian.prior.given(sites) for gaussian in (banded, layered))
    assert layered.log_integral == pytest.approx(banded.log_integral, abs=1e-6)
    assert layered.smoother_trace() == pytest.approx(banded.smoother_trace(), abs=1e-6)
    for found, expected in zip(layered.smoothed(), banded.smoothed(), strict=True):
        assert found.keys() == expected.keys()
        for name, path in expected.items():
            assert_allclose(found[name], path, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("formula", ["y ~ rw()", "y ~ trend() + ar(1) + x"])
def test_the_whitening_of_one_series_is_that_of_its_layer(formula):
    """If the sites are the likelihood, z is standard normal, and what is left is the evidence."""
    series, values = simulated(formula, family="gamma")
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.5, 4, (series.n, 1, 1))
    shift = rng.normal(size=(series.n, 1))
    evidences = []
    for part in WhitenedStates(series.parts["mu"].states), WhitenedLayers(series, "mu"):
        for z in rng.normal(size=(3, part.size)):
            predictor, log_prior, _ = part.draw(values, z, part.sites(weight, shift))
            likelihood = (shift * predictor - 0.5 * weight[:, 0] * predictor**2).sum()
            evidences.append(log_prior + likelihood + 0.5 * z @ z)
    assert_allclose(evidences, evidences[0], atol=1e-7)


@pytest.mark.parametrize("sigma", [0.3, 0.0])
def test_a_panel_keeps_its_digits_under_a_yearly_season_in_daily_data(sigma):
    """The first rows are nearly collinear in the season's states."""
    rng = np.random.default_rng(0)
    t = np.arange(400)
    series = [
        pd.DataFrame({"t": t, "g": g, "y": np.sin(t / 58) + rng.normal(0, 0.3, 400)}) for g in "ab"
    ]
    params = {"mu_rw_sd": 0.1, "mu_seasonal_sd": 0.003}
    options = {"time": "t", "priors": {"sigma": sigma}}
    apart = [
        bg.GaussianSSM("y ~ rw() + seasonal(365.25, harmonics=3)", x, **options) for x in series
    ]
    formula = "y ~ rw(by=g) + seasonal(365.25, harmonics=3, by=g)"
    panel = bg.GaussianSSM(formula, pd.concat(series), group="g", **options)
    expected = sum(model.log_likelihood(params) for model in apart)
    assert panel.log_likelihood(params) == pytest.approx(expected, abs=1e-5)
    found = estimate_at(panel, params).states()["mu_rw"].sel(group="b")
    assert_allclose(found, estimate_at(apart[1], params).states()["mu_rw"], atol=1e-6)
