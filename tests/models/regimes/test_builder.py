"""RegimeSSM: its likelihood, its statement, and what it draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.arrays import evaluate as evaluate_graph
from bayes_gest.kernels.regimes.likelihood import evaluate
from tests.support.posteriors import assert_mean
from tests.support.regimes import sample

NILE = bg.datasets.load("nile")
POINTS = [30, 57]
FILTERED = {"errors": "garch", "likelihood": "filter"}


def frame(n=90):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "z", "x"])
    data["count"], data["tries"] = rng.poisson(4.0, n).astype(float), 20.0
    data.loc[[1, 29, 30], ["y", "count"]] = np.nan
    data.loc[[0, 30, 60], "z"] = np.nan
    return data


def test_likelihood_is_the_dense_normal_density():
    """The step into a time, and the noise at it, both belong to that time's regime."""
    data, regime = frame(), np.searchsorted(POINTS, np.arange(90), "right")
    params = {
        "mu_intercept": [0.3, -0.5, 1.0],
        "mu_x": 0.4,
        "mu_ar_sd": [0.5, 1.5, 0.2],
        "mu_ar_phi": [0.8, -0.3, 0.5],
        "sigma": [1.0, 0.4, 2.0],
    }
    switching = [name for name in params if name != "mu_x"]
    level, sd, phi, sigma = (np.array(params[name])[regime] for name in switching)
    sd[0] /= np.sqrt(1 - phi[0] ** 2)
    loading = np.linalg.inv(np.eye(90) - np.diag(phi[1:], -1)) * sd
    seen, cov = data["y"].notna().to_numpy(), loading @ loading.T + np.diag(sigma**2)
    law = stats.multivariate_normal((level + 0.4 * data["x"])[seen], cov[seen][:, seen])
    expected = pytest.approx(law.logpdf(data["y"][seen]), abs=1e-9)
    known = bg.RegimeSSM("y ~ ar() + x", data, breaks=POINTS, switching=switching)
    assert known.log_likelihood(params) == expected
    for options in ({}, {"regimes": 3}):
        unknown = bg.RegimeSSM("y ~ ar() + x", data, switching=switching, **options)
        assert unknown.log_likelihood(params | {"change_points": POINTS}) == expected


def test_garch_variance_carries_across_a_break():
    y, params = (
        frame()["x"].to_numpy(),
        {"omega": [0.2, 1.0], "alpha": [0.3, 0.1], "beta": [0.6, 0.2]},
    )
    variance, square, expected = 2.0, 2.0, 0.0
    for t, value in enumerate(y):
        omega, alpha, beta = (each[t >= 40] for each in params.values())
        variance = omega + alpha * square + beta * variance
        square, expected = (
            (value - 0.1) ** 2,
            expected + stats.norm.logpdf(value, 0.1, variance**0.5),
        )
    model = bg.RegimeSSM("x ~ 1", frame(), breaks=[40], errors="garch")
    assert model.log_likelihood(params | {"mu_intercept": [0.1, 0.1]}) == pytest.approx(expected)


@pytest.mark.parametrize("errors", ["gaussian", "garch"])
def test_equal_regimes_are_the_model_without_any(errors):
    builder, options = bg.GaussianSSM, {}
    if errors == "garch":
        builder, options = bg.GarchSSM, {"likelihood": "filter"}
    plain = builder("y + z ~ rw() + x", frame(), **options)
    model = bg.RegimeSSM("y + z ~ rw() + x", frame(), breaks=POINTS, errors=errors, **options)
    values = {k: v[0] for k, v in plain.engine.parameters.draw(1, np.random.default_rng(1)).items()}
    repeated = values | {k: np.stack([values[k]] * 3) for k in model.engine.parameters.switching}
    assert model.log_likelihood(repeated) == pytest.approx(plain.log_likelihood(values), abs=1e-9)


SWEEPS = [
    ("y ~ rw()", {}),
    ("y ~ rw()", FILTERED),
    ("y + z ~ rw() + x", FILTERED | {"switching": ["omega", "sigma_corr", "mu_x"]}),
    *(
        pytest.param(*case, marks=pytest.mark.slow)
        for case in [
            ("y ~ varying(x)", {"switching": ["mu_intercept", "mu_varying_sd"]}),
            ("y + z ~ 1", {"errors": "garch"}),
            ("y ~ trend() + seasonal(4)", {"priors": {"sigma": 0.0}}),
            ("y ~ ar(2, drivers=[x]) + lag(y, 1)", {"switching": ["mu_ar_phi", "mu_ar_drivers"]}),
            ("count ~ x + offset(x)", {"family": "negative_binomial"}),
            ("count ~ 1", {"family": "binomial", "trials": "tries"}),
        ]
    ),
]


@pytest.mark.parametrize(("formula", "options"), SWEEPS)
def test_sweep_and_results_share_one_likelihood(formula, options):
    engine = bg.RegimeSSM(formula, frame(), regimes=3, **options).engine
    posterior, rng = engine.posterior(), np.random.default_rng(0)
    jumps, own = posterior.jumps, posterior.n_switching
    state = jumps.empty()
    state.n_regimes[0], state.edges[:] = 3, (0, *POINTS, 90)
    state.free[:, :own] += 0.3 * jumps.width[:own] * rng.normal(size=(3, own))
    state.free[:, own:] += 0.3 * jumps.width[own:]
    evaluate(jumps.problem, state)
    values = engine.parameters.complete(posterior.values(state.free) | {"change_points": POINTS})
    draws = {name: value[None] for name, value in values.items()}
    np.testing.assert_allclose(state.density, engine.one_step_density(draws)[0], atol=1e-8)
    paths = engine.paths(draws, rng)
    simulated, simulated_paths = engine.simulate(draws, rng)
    assert simulated.shape == engine.replicate(draws, paths, rng).shape
    assert {k: v.shape for k, v in paths.items()} == {
        k: v.shape for k, v in simulated_paths.items()
    }
    if not engine.parameters.fixed:  # with no noise there is no density given the states
        assert np.isfinite(engine.conditional_density(draws, paths)).all()


def test_drawn_states_have_the_smoothed_law():
    corr = [[[1, r], [r, 1]] for r in (0.8, -0.7, 0.0)]
    params = {"mu_rw_sd": [[0.1, 1], [2, 0.1], [0.3, 0.3]], "mu_rw_corr": 0.5}
    params |= {"sigma": [[1, 2], [0.3, 1], [3, 0.2]], "sigma_corr": corr}
    switching = ["mu_rw_sd", "sigma", "sigma_corr"]
    engine = bg.RegimeSSM("y + z ~ rw()", frame(), breaks=POINTS, switching=switching).engine
    values, rng = engine.parameters.complete(params), np.random.default_rng(0)
    draws = {k: np.broadcast_to(v, (600, *v.shape)) for k, v in values.items()}
    paths, (means, errors) = engine.paths(draws, rng), engine.smooth(values)
    scaled = (paths["mu"] - means["mu"]) / errors["mu"]
    for t in (0, 29, 30, 56, 57, 89):
        assert_mean(scaled[None, :, t, 0], 0.0)
        assert_mean(scaled[None, :, t, 1] ** 2, 1.0)
    noise = (engine.replicate(draws, paths, rng) - paths["mu"]) / paths["sigma"]
    assert_mean(noise[None, :, 29].prod(axis=-1), 0.8)
    assert_mean(noise[None, :, 30].prod(axis=-1), -0.7)


def test_simulation_changes_at_the_break():
    params = {"mu_rw_sd": [0.1, 2.0], "omega": [1.0, 6.0], "alpha": [0.2, 0.1], "beta": [0.3, 0.2]}
    model = bg.RegimeSSM("y ~ rw()", frame(), errors="garch")
    drawn = model.simulate(params | {"change_points": [20]}, steps=25, draws=2000, random_seed=0)
    steps, squares = drawn["mu"].diff("time").values ** 2, (drawn["y"] - drawn["mu"]).values ** 2
    assert_mean(steps[None, :, 18], 0.1**2)
    assert_mean(steps[None, :, 19], 2.0**2)
    assert_mean(squares[None, :, 19], 2.0)
    assert_mean(squares[None, :, 20], 6.0 + 0.3 * 2.0)


def test_simulation_from_the_prior_draws_the_regimes_too():
    drawn = bg.RegimeSSM("flow ~ rw()", NILE, rate=2.0).simulate(draws=400, random_seed=0)
    assert_mean(drawn["n_regimes"].values[None], 3.0)
    changes = (drawn["sigma"].diff("time") != 0).sum("time")
    assert (changes == drawn["n_regimes"] - 1).all()
    assert (drawn["change_points"].count("change") == changes).all()


def test_known_breaks_give_each_regime_its_own_estimate():
    coal = bg.datasets.load("coal")
    estimate = bg.RegimeSSM("disasters ~ 1", coal, family="poisson", breaks=[1891]).mle()
    rates = [coal.loc[:1890, "disasters"].mean(), coal.loc[1891:, "disasters"].mean()]
    np.testing.assert_allclose(np.exp(estimate.params["mu_intercept"]), rates, rtol=1e-4)
    assert_mean(estimate.forecast(2, random_seed=0)["disasters"][..., 1], rates[1])


@pytest.mark.slow
def test_known_breaks_are_sampled_by_nuts():
    priors = {"sigma": 130.0, "mu_intercept": bg.Prior("Normal", mu=900.0, sigma=50.0)}
    model = bg.RegimeSSM(
        "flow ~ 1", NILE[:-1], breaks=[1899], switching="mu_intercept", priors=priors
    )
    fit = sample(model).update(NILE[-1:])
    for regime, flow in enumerate(np.split(NILE["flow"].to_numpy(), [28])):
        mean = (900 / 50**2 + flow.sum() / 130**2) / (1 / 50**2 + len(flow) / 130**2)
        assert_mean(fit.idata.posterior["mu_intercept"].sel(regime=regime), mean)
    assert fit.regimes()["change_probability"].sel(time=1899) == 1


@pytest.mark.slow
def test_nuts_and_the_sweep_agree_on_garch_regimes():
    """Two regimes that each need half of the series have only one place to change."""
    options = FILTERED | {"min_length": 45, "switching": ["omega", "alpha", "beta"]}
    known = bg.RegimeSSM("y ~ rw()", frame(), breaks=[45], **options)
    nuts = sample(known).summary()
    sweep = (
        sample(bg.RegimeSSM("y ~ rw()", frame(), regimes=2, **options)).summary().loc[nuts.index]
    )
    errors = np.hypot(nuts["mcse_mean"], sweep["mcse_mean"])
    assert (abs(nuts["mean"] - sweep["mean"]) < 4 * errors).all()
    built = known.build()
    assert np.isfinite(built.compile_logp()(built.initial_point()))


@pytest.mark.parametrize(
    ("formula", "options", "switching"),
    [
        ("y ~ trend() + x", {}, {"mu_trend_level_sd", "mu_trend_slope_sd", "sigma"}),
        ("y + z ~ rw()", {"priors": {"mu_rw_sd": 0.1}}, {"sigma"}),
        ("y ~ spline(x)", {"errors": "garch"}, {"mu_intercept", "omega", "alpha", "beta"}),
        ("y ~ ar() + x", {}, {"mu_intercept", "mu_ar_sd", "sigma"}),
        ("y + z ~ x", {}, {"mu_intercept", "sigma"}),
        ("count ~ x", {"family": "poisson"}, {"mu_intercept"}),
        ("y ~ x", {"family": "student_t"}, {"mu_intercept", "sigma"}),
    ],
)
def test_the_intercept_and_the_variances_switch_by_default(formula, options, switching):
    parameters = bg.RegimeSSM(formula, frame(), **options).engine.parameters
    assert {name for name, item in parameters.items() if "regime" in item.dims} == switching


def test_a_shift_in_the_mean_alone_is_found_by_default():
    y = np.random.default_rng(0).normal(size=120) + 3.0 * (np.arange(120) >= 60)
    found = sample(bg.RegimeSSM("y ~ 1", pd.DataFrame({"y": y})), 200, 2).regimes()
    assert found["change_probability"][58:63].sum() > 0.95


def test_by_default_the_number_of_regimes_has_no_limit(tmp_path):
    levels = 8.0 * (-1.0) ** np.arange(14)
    y = np.repeat(levels, 12) + np.random.default_rng(0).normal(size=168)
    model = bg.RegimeSSM("y ~ 1", pd.DataFrame({"y": y}))
    fit = sample(model, 50, 2, tune=100)
    assert fit.regimes()["change_point"].values.tolist() == list(range(12, 168, 12))
    assert fit.regimes()["probability"][-1] == 0
    fit.save(tmp_path / "fit.nc")
    assert bg.load(tmp_path / "fit.nc").regimes().equals(fit.regimes())
    params = {"mu_intercept": levels, "sigma": np.ones(14), "change_points": range(12, 168, 12)}
    expected = stats.norm.logpdf(y, np.repeat(levels, 12)).sum()
    assert model.log_likelihood(params) == pytest.approx(expected)


def test_breaks_are_times_or_positions():
    def found(data, breaks):
        return bg.RegimeSSM(f"{data.columns[0]} ~ 1", data, breaks=breaks).engine.parameters.changes

    assert found(NILE, [1899]).breaks == found(NILE, np.array([28])).breaks == (28,)
    daily = frame(2100)[["x"]].set_index(pd.date_range("2019-12-01", periods=2100))
    for breaks in ([31], "2020", ["2020-01-01"], pd.DatetimeIndex(["2020-01-01"])):
        assert found(daily, breaks).breaks == (31,)
    with pytest.raises(bg.DataError, match="a year or a position"):
        found(daily, [2020])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [1850]}, "1850 is outside the data"),
        ({"breaks": [-3]}, "positions, from 0 to 99"),
        ({"breaks": [1920, 1899]}, "increasing order.*1899 follows 1920"),
        ({"breaks": [1899, 1899]}, "no repeats"),
        ({"breaks": [1899, 1901]}, "too close.*from 1899 until 1901 has 2 times"),
        ({"breaks": [1871]}, "too close"),
        ({"breaks": [1969]}, "until the end has 2 times"),
        ({"breaks": [1899], "regimes": 2}, "`regimes` or `breaks`, not both"),
        ({"regimes": 21}, "100 times cannot hold 21 regimes of at least 5"),
        ({"max_regimes": 30}, "can hold only 20"),
        ({"min_length": 51}, "can hold only 1"),
        ({"regimes": 0}, "`regimes` must be a whole number of 1 or more"),
        ({"regimes": 2, "rate": 3}, "`rate` is for an unknown number"),
        ({"rate": 0}, "positive number"),
        ({"errors": "arch"}, "Did you mean `garch`"),
        ({"likelihood": "exact"}, 'is for `errors="garch"`'),
        ({"errors": "garch", "likelihood": "filtre"}, "Did you mean `filter`"),
        ({"switching": ["sigam"]}, "Did you mean `sigma`"),
        ({"switching": []}, "No parameter switches"),
        ({"switching": ["sigma"], "priors": {"sigma": 1.0}}, "fixed by `priors`"),
        ({"errors": "garch", "switching": ["alpha"]}, "switch together"),
        ({"family": "gamma"}, "no state terms"),
        ({"priors": {"n_regimes": 2}}, "cannot set `n_regimes`"),
        ({"trials": 3}, "trials"),
    ],
)
def test_bad_statements_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        bg.RegimeSSM("flow ~ rw()", NILE, **options)


def test_bad_requests_are_refused():
    model = bg.RegimeSSM("flow ~ 1", NILE, switching=["mu_intercept"], max_regimes=3)
    params = {"mu_intercept": [1000, 900], "sigma": 100}
    for changes, message in [
        ({}, "no value for `change_points`"),
        ({"change_points": [1899]}, "outside the data"),
        ({"change_points": [10.5]}, "list of positions"),
        ({"change_points": [10, 20]}, "has shape \\(3,\\)"),
        ({"change_points": [10, 20, 30]}, "make 4 regimes"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.log_likelihood(params | changes)
    with pytest.raises(bg.FormulaError, match="known `breaks`"):
        model.mle()
    with pytest.raises(bg.FormulaError, match="must be proper"):
        bg.RegimeSSM("flow ~ 1", NILE, priors={"sigma": bg.Prior("HalfFlat")}).fit()


def test_a_run_of_equal_values_is_refused_or_fitted_soundly():
    stuck = NILE.astype(float)
    stuck["flow"] += np.random.default_rng(0).random(100)  # so that no rounding explains the run
    stuck.iloc[40:55] = 900.0
    with pytest.raises(bg.NumericalError, match="`sigma` runs to 0"):
        sample(bg.RegimeSSM("flow ~ rw()", stuck), 200, 2)
    fit = sample(bg.RegimeSSM("flow ~ rw()", stuck, min_length=20), 200, 2)
    assert fit.summary().filter(like="sigma", axis=0)["mean"].min() > 1


@pytest.mark.parametrize("switching", ["sigma", "mu_rw_sd", "mu_ar_phi"])
def test_a_model_large_enough_for_the_rank_one_filter_still_switches(switching):
    n, change = 60, 35
    y = np.random.default_rng(0).normal(size=n) * np.where(np.arange(n) < change, 1, 5)
    params = {"sigma": 1, "mu_rw_sd": 0.2, "mu_seasonal_sd": 0.1, "mu_ar_sd": 2, "mu_ar_phi": 0.1}
    params[switching] = params[switching] * np.array([1.0, 8.0])
    formula, data = "y ~ rw() + seasonal(12) + ar()", pd.DataFrame({"y": y})
    model = bg.RegimeSSM(formula, data, breaks=[change], switching=[switching])

    later = (np.arange(n + 1) >= change).astype(int)
    at = {k: np.broadcast_to(v, 2)[later] for k, v in params.items()}
    transition, state_cov = np.zeros((2, n, 13, 13))
    transition[:, 0, 0], transition[:, 1, 1:12], transition[:, 2:12, 1:11] = 1, -1, np.eye(10)
    transition[:, 12, 12] = at["mu_ar_phi"][1:]
    for i, name in {0: "mu_rw_sd", 1: "mu_seasonal_sd", 12: "mu_ar_sd"}.items():
        state_cov[:, i, i] = at[name][1:] ** 2
    expected = bg.ops.kalman_loglik(
        y,
        design=np.eye(13)[[0, 1, 12]].sum(axis=0)[None],
        obs_cov=at["sigma"][:-1, None, None] ** 2,
        transition=transition,
        state_cov=state_cov,
        initial_cov=np.diag([0.0] * 12 + [4 / (1 - 0.1**2)]),
        diffuse=np.arange(13) < 12,
    )
    assert model.log_likelihood(params) == pytest.approx(evaluate_graph(expected).sum(), abs=1e-8)
