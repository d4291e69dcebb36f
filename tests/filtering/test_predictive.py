"""GEST's one-step filter against exact grids and long particle filters."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.draws import take
from bayes_gest.engines.latent.series import widening
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.filtering import correction, resolution
from bayes_gest.filtering.accuracy import tolerance
from bayes_gest.filtering.latent_particles import particles_of
from bayes_gest.inference.records import Sampling
from tests.support import exact_filters as exact
from tests.support import hard_settings as hard
from tests.support.classics import one_draw
from tests.support.manual_rows import write_rows
from tests.support.shared import reference_data, reference_values

KNOWN = reference_values("filters")
QUICK = [
    "Cauchy noise, 0.02 of the shocks",
    "t(4) noise, shift of 25 shocks",
    "Poisson, 150 zeros and then 20s",
    "mean and fast scale",
]
SLOW = [
    "t(2) noise, with gaps",
    "t(10) sharp noise, shift of 30 shocks",
    "Laplace noise, 0.2 of the shocks",
    "Bernoulli, sd 3",
    "Poisson, one count of 400 among 2s",
    "Poisson, level and season, sparse",
    "volatility, sd 0.1, an outlier of 30",
    "mean and scale, gaps, near a million",
    "trend and 4 seasons, t(2) noise",
    "scale and tails",
]


def refined(engine, rung=0):
    engine = copy.copy(engine)
    engine.resolution = resolution.ladder(engine.structure.names)[rung]
    return engine


def repeated(draw, count):
    return {name: np.repeat(value, count, axis=0) for name, value in draw.items()}


def errors_in(name):
    """Check a hard setting from each start. Return its times, and both filters' errors by start."""
    plain = {}
    chosen = {}
    for start, is_given in hard.STARTS.items():
        engine, draw = hard.SETTINGS[name]().problem(is_given)
        resolved = engine.resolved(draw)
        rows = hard.counted(engine, is_given)
        expected = KNOWN[name][start][0]
        plain[start] = engine.one_step_density(draw)[0, rows].sum() - expected
        chosen[start] = resolved.engine.one_step_density(draw)[0, rows].sum() - expected
        assert resolved.most_draws >= 100, start
        assert abs(chosen[start]) < tolerance(rows.sum()), start
        assert resolved.problem is None, start
    return len(rows), plain, chosen


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_hard_settings_are_within_tolerance(name):
    errors_in(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean and fast scale", "mean and scale, shift of 30 shocks"])
def test_a_posterior_is_within_tolerance_though_its_mean_is_split_at_one_draw(name):
    engine, draw = hard.SETTINGS[name]().problem(True)
    sds = draw["mu_rw_sd"] * np.linspace(0.9, 1.1, 24)
    resolved = engine.resolved(repeated(draw, 24) | {"mu_rw_sd": sds})
    rows = hard.counted(engine, True)
    found = resolved.engine.one_step_density(draw)[0, rows].sum()
    assert found == pytest.approx(KNOWN[name]["given"][0], abs=tolerance(rows.sum()))
    assert resolved.problem is None


@pytest.mark.study
def test_every_hard_setting_is_within_tolerance():
    rows = []
    for name in hard.SETTINGS:
        times, plain, chosen = errors_in(name)
        errors = [f"{plain['given']:z.1f}", f"{chosen['given']:z.2f}", f"{chosen['wide']:z.2f}"]
        rows.append([name, f"{times:,}", *errors])
    write_rows("hard", rows)


def test_a_stored_reference_is_what_the_grid_gives():
    name = "t(4) noise, shift of 25 shocks"
    assert hard.references(hard.SETTINGS[name]()) == KNOWN[name]


def test_an_easy_model_keeps_one_gaussian_and_every_draw():
    y = np.random.default_rng(0).poisson(9, 120)
    engine = bg.GEST("y ~ rw() + seasonal(4)", pd.DataFrame({"y": y}), family="poisson").engine
    draws = {"mu_rw_sd": np.linspace(0.01, 0.1, 50), "mu_seasonal_sd": np.full(50, 0.01)}
    resolved = engine.resolved(draws)
    assert (resolved.engine.resolution.split, resolved.problem) == ({}, None)
    assert resolved.most_draws > 10**4


def test_the_choice_survives_other_rows_and_any_batch_of_draws():
    engine, draw = hard.level(1.0, 0.1, 1.5, n=30).problem(given=True)
    draws = repeated(draw, 300) | {"sigma": np.linspace(0.05, 0.5, 300)}
    fine = engine.resolved(draws).engine
    assert fine.resolution.split
    assert not engine.resolution.split
    whole, last = fine.one_step_density(draws), {k: v[-1:] for k, v in draws.items()}
    np.testing.assert_allclose(fine.one_step_density(last)[0], whole[-1], atol=1e-9)
    shorter = fine.on(engine.observations.table.head(20))
    np.testing.assert_allclose(shorter.one_step_density(last)[0], whole[-1, :20], atol=1e-3)


def test_particles_correct_a_filter_that_does_not_settle_and_add_no_noise(monkeypatch):
    setting = hard.SETTINGS["t(4) noise, shift of 25 shocks"]()
    (engine, draw), expected = setting.problem(given=True), setting.exact(given=True)
    monkeypatch.setattr(resolution, "_ONE", [(0.5, resolution.Resolution({}, 4, 0.0, 4, 32))])
    resolved = engine.resolved(draw)
    assert abs(refined(engine).one_step_density(draw).sum() - expected.sum()) > 2
    found = resolved.engine.one_step_density(repeated(draw, 2))
    assert found[0].sum() == pytest.approx(expected.sum(), abs=0.5)
    np.testing.assert_allclose(found[0], expected, atol=0.5)
    np.testing.assert_allclose(found[0], found[1], atol=1e-9)
    assert resolved.problem is None


def test_an_error_is_stated_only_if_the_particles_are_too_noisy_to_remove_it():
    def correct(noise):
        def run(values, particles, seed):
            return np.outer([-1, 0, 1, -1, 0, 1], [noise, 0.0]) + np.array([0.0, 30.0])

        filter_, rows = correction.Particles(run, 1e-4), np.ones(2, bool)
        return correction.find_correction(
            filter_, lambda _: np.zeros((1, 2)), {"x": np.ones(1)}, rows
        )

    assert correct(0.1).problem is None
    assert correct(0.1).terms.sum() == pytest.approx(30, abs=0.01)
    assert "about 31 nats too low" in correct(2.0).problem


def test_the_cdf_and_the_forecast_just_after_a_shift():
    """The state is then bimodal: the last two responses were outliers, or the level has moved."""
    sd, sigma, nu, grid = 1.0, 0.3, 3.0, np.arange(-25, 35, 0.05)
    y = np.append(np.random.default_rng(0).normal(0, 0.5, 12), [8.0, 8.2])
    params, points = {"mu_rw_sd": sd, "sigma": sigma, "nu": nu}, [0.0, 4.0, 8.0]
    longer = [
        bg.GEST("y ~ rw()", pd.DataFrame({"y": [*y, point]}), family="TF").engine
        for point in points
    ]
    engine, draw = longer[0].on(longer[0].observations.table.head(len(y))), one_draw(params)
    equations, rng = [exact.equation(engine, "mu", params)], np.random.default_rng(1)
    future, count = longer[0].observations.table, 20_000
    ahead = refined(engine, 1).forecast(repeated(draw, count), future, rng)[0]
    for point, own in zip(points, longer, strict=True):

        def density(value, mu, point=point):  # infinity stands for "at most the point"
            law = stats.t(nu, mu, sigma)
            return law.logcdf(point) if np.isinf(value) else law.logpdf(value)

        cdf = np.exp(exact.grid_filter(np.append(y, np.inf), density, equations, [grid])[-1])
        assert refined(own, 1).one_step(draw).cdf[0, -1, 0] == pytest.approx(cdf, abs=3e-3)
        assert (ahead < point).mean() == pytest.approx(cdf, abs=4 * 0.5 / np.sqrt(count))


@pytest.mark.parametrize("rung", [0, 1])
def test_a_sum_gives_the_kalman_filter_s_laws_when_the_scale_hardly_moves(rung):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": 1e6 + hard.walk(rng, 1.0, 30), "x": rng.normal(size=30)})
    data.loc[[0, 9, 10], "y"] = np.nan
    formula = "y ~ rw() + ar(1, drivers=[x])"
    params = {"mu_rw_sd": 1.0, "mu_ar_sd": 0.3, "mu_ar_phi": 0.5, "mu_ar_drivers": [0.4]}
    moving = {"sigma_intercept": np.log(0.2), "sigma_ar_phi": 0.5, "sigma_ar_sd": 1e-4}
    engine = refined(bg.GEST(formula, data, sigma="ar(1)").engine, rung)
    kalman, seen = bg.GaussianSSM(formula, data).engine, data["y"].notna()
    ours, theirs = (
        one_draw(
            dict(own.parameters.complete(params | more))
            | {own.mu.start_key: 1e6 - own.mu.predictor.level * np.ones(1)}
        )
        for own, more in ((engine, moving), (kalman, {"sigma": 0.2}))
    )
    found, expected = engine.one_step_density(ours), kalman.one_step_density(theirs)
    np.testing.assert_allclose(found[0, seen], expected[0, seen], atol=0.01)
    for found, expected in zip(engine.one_step(ours), kalman.one_step(theirs), strict=True):
        np.testing.assert_allclose(found[0, seen], expected[0, seen], atol=0.01, rtol=0)


@pytest.mark.parametrize("family", ["LOGNO", "GA", "BE", "ZIP", "BI", "SN1"])
def test_a_sharp_likelihood_is_found_in_any_family(family):
    law, rng = bg.families.get(family), np.random.default_rng(0)
    fixed = {"sigma": 0.03, "nu": 2.0}
    fixed = {name: fixed[name] for name in law.parameters[1:]}
    trials = {"trials": 2000} if law.needs_trials else {}
    eta = hard.walk(rng, 0.4, 25) + 6 * (family == "ZIP")
    y = law.random(25, rng, mu=law.links["mu"].inverse(eta), **fixed, **trials)
    options = {"trials": "n"} if trials else {}
    data, params = pd.DataFrame({"y": y, "n": 2000}), fixed | {"mu_rw_sd": 0.4}
    engine = refined(bg.GEST("y ~ rw()", data, family=family, **options).engine)

    def density(value, eta):
        return law.logpdf(value, mu=law.links["mu"].inverse(eta), **fixed, **trials)

    grid = np.arange(eta.min() - 3, eta.max() + 3, 0.005)
    start = exact.equation(engine, "mu", params)
    start = start._replace(root=widening(engine.response, "mu") * start.root)
    expected = exact.grid_filter(y, density, [start], [grid])
    np.testing.assert_allclose(engine.one_step_density(one_draw(params))[0], expected, atol=0.01)


@pytest.mark.parametrize(
    "name",
    [
        "Poisson, level and season, sparse",
        "Poisson, one count of 400 among 2s",
        "t(10) sharp noise, shift of 30 shocks",
        "mean, scale and tails",
    ],
)
def test_the_particles_are_right_even_where_a_plain_filter_s_would_die(name):
    engine, draw = hard.SETTINGS[name]().problem(given=True)
    rows = hard.counted(engine, True)
    found = correction.measure(
        particles_of(LatentSteps(engine.structure)), take(draw, 0), rows, 1000, 0
    )
    expected, spread = KNOWN[name]["given"]
    assert abs(found.terms.sum() - expected) < 5 * np.hypot(found.noise, spread) < 1.5


def test_only_an_estimate_by_laplace_s_method_warns_of_its_error():
    setting = hard.SETTINGS["Bernoulli, sd 3"]()
    engine, draw = setting.problem(given=False)
    (problem,) = engine.fit_problems(draw, method="laplace")
    error = engine.likelihoods["laplace"]().evaluate(take(draw, 0)) - setting.flat(setting.params)
    stated = float(problem.split("about ")[1].split(" nats too low")[0])
    assert stated == pytest.approx(-error, abs=0.6)
    trace = engine.samplers["nuts"](Sampling(20, 20, chains=1, cores=1, seed=0, progressbar=False))
    latent = {name: value[0, :1] for name, value in trace.latent.items()}
    assert not engine.fit_problems(draw | latent)
    assert not engine.fit_problems(draw, method="importance")
    counts = hard.poisson(0.1, 3 + np.sin(np.arange(100) / 9)).problem(given=False)
    assert not counts[0].fit_problems(counts[1], method="laplace")


@pytest.mark.slow
def test_a_rounded_river_whose_noise_vanishes_has_the_scores_of_a_grid():
    data = reference_data("river_flow")[["flow"]][:170].reset_index(drop=True)
    engine = bg.GEST("flow ~ rw()", data, family="gamma", sigma="rw()").engine
    params, (lower, upper, width) = (
        {"mu_rw_sd": 0.05, "sigma_rw_sd": 0.7},
        engine.response.intervals,
    )

    def density(t, mu, sigma):
        # Below this scale an interval is a box on the grid, whatever the scale.
        levels, places = np.unique(np.maximum(sigma, -7.5), return_inverse=True)
        shape, t = np.exp(-2 * levels), int(t)
        below, above = (special.gammainc(shape, shape * x[t] / np.exp(mu)) for x in (lower, upper))
        return np.log(np.maximum(above - below, 0) / width[t])[:, places.ravel()]

    flows = np.log(data["flow"])
    grids = np.arange(flows.min() - 1, flows.max() + 1, 0.003), np.arange(-30, 3, 0.5)
    equations = [exact.equation(engine, name, params) for name in ("mu", "sigma")]
    expected = exact.grid_filter(np.arange(170.0), density, equations, grids)[engine.scored]
    resolved = engine.resolved(one_draw(params))
    found = resolved.engine.one_step_density(one_draw(params))[0, engine.scored]
    assert found.sum() == pytest.approx(expected.sum(), abs=1.0)
    assert resolved.problem is None
    assert np.isfinite(resolved.engine.one_step(one_draw(params)).cdf).all()
