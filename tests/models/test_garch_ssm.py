"""GarchSSM against published values, `arch`, GaussianSSM and closed forms."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from arch import univariate
from scipy import integrate, optimize

import bayes_gest as bg
from bayes_gest.processes.recursions.variance.moments import negative_share
from tests.support.fits import quietly
from tests.support.garch import simulate_level
from tests.support.shared import reference_data

TRUTH = {"omega": 0.5, "alpha": 0.2, "beta": 0.6, "mu_rw_sd": 0.4}


@pytest.fixture(scope="module")
def frame():
    frame = simulate_level(150, 0, [0.5, 1.0], 0.2, 0.6, 0.4)
    frame.iloc[[0, 30, 31], 0], frame.iloc[[31, 70], 1] = np.nan, np.nan
    return frame.assign(x=np.random.default_rng(1).normal(size=150))


def test_omars_filter_on_the_heart_rate():
    icu = reference_data("icu_4min")
    model = bg.GarchSSM("hr ~ rw()", icu, likelihood="filter")
    given = {"omega": 1.2, "alpha": 0.3, "beta": 0.65, "mu_rw_sd": 0.6**0.5}
    assert model.log_likelihood(given) == pytest.approx(-4344.3063065, abs=1e-7)
    estimate = model.mle()
    found = [estimate.params[name] for name in ("omega", "alpha", "beta")]
    found.append(estimate.log_likelihood)
    assert found == pytest.approx([3.582, 0.448, 0.247, -4167.184], abs=5e-4)
    # The reference has 4.283, which is a thousandth of a standard error from the maximum.
    held = bg.GarchSSM("hr ~ rw()", icu, likelihood="filter", priors={"mu_rw_sd": 4.283**0.5}).mle()
    assert 0 <= estimate.log_likelihood - held.log_likelihood < 1e-5
    gaussian = bg.GaussianSSM("hr ~ rw()", icu).mle()
    assert gaussian.log_likelihood == pytest.approx(-4209.206, abs=5e-4)


def test_the_mark_against_the_pound():
    estimate = bg.GarchSSM("returns ~ 1", bg.datasets.load("dem_gbp")).mle()
    omega, alpha, beta = (estimate.params[name] for name in ("omega", "alpha", "beta"))
    expected = [0.0110, 0.1487, 0.8058, -1106.9485]
    assert [omega, alpha, beta, estimate.log_likelihood] == pytest.approx(expected, abs=5e-5)
    derived = estimate.summary()["estimate"][["persistence", "unconditional_variance"]]
    assert list(derived) == pytest.approx([alpha + beta, omega / (1 - alpha - beta)])


@pytest.mark.parametrize(
    ("p", "o", "q", "family"),
    [(1, 1, 1, "normal"), (2, 0, 1, "normal"), (1, 0, 2, "normal"), (2, 2, 0, "student_t")],
)
def test_arch_has_the_same_likelihood_and_no_higher_one(p, o, q, family):
    data = bg.datasets.load("dem_gbp")
    model = bg.GarchSSM("returns ~ 1", data, p=p, q=q, asymmetric=o > 0, family=family)
    estimate, y = quietly(model.mle), data["returns"].to_numpy()
    names = ["mu_intercept", "omega", "alpha", "gamma", "beta", "nu"]
    ours = np.hstack([estimate.params[name] for name in names if name in estimate.params])
    law = univariate.Normal() if family == "normal" else univariate.StudentsT()
    shares = np.repeat([1.0, 0.5, 1.0], [p, o, q])

    def peer(x):
        weights, variance = x[1 : 2 + len(shares)], np.empty(len(y))
        rest, bounds = weights[0] / (1 - weights[1:] @ shares), np.tile([0, 1e9], (len(y), 1))
        univariate.GARCH(p, o, q).compute_variance(weights, y - x[0], variance, rest, bounds)
        return law.loglikelihood(x[2 + len(shares) :], y - x[0], variance), variance

    assert estimate.log_likelihood == pytest.approx(peer(ours)[0], abs=1e-8)
    np.testing.assert_allclose(estimate.states()["volatility"] ** 2, peer(ours)[1], rtol=1e-10)
    lower = np.r_[-1, 1e-6, [0] * p, [-1] * o, [0] * q, 2.1][: len(ours)]
    best = optimize.minimize(
        lambda x: -peer(x)[0], 0.97 * ours, method="Nelder-Mead", bounds=optimize.Bounds(lower, 99)
    )
    assert -best.fun < estimate.log_likelihood + 1e-5


@pytest.mark.parametrize("likelihood", ["filter", "exact"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ rw()",
        "y ~ x",
        "y ~ ar()",
        "y ~ trend(damped=True) + seasonal(4) + lag(y, 1)",
        "y ~ ar(2, drivers=[x]) + varying(x)",
        "y + z ~ x",
        "y + z ~ rw() + cycle()",
    ],
)
def test_without_alpha_and_beta_it_is_gaussian(frame, formula, likelihood):
    gaussian = bg.GaussianSSM(formula, frame)
    parameters = gaussian.engine.parameters
    params = parameters.constrain(parameters.start() + 0.2)[0]
    own = {name: value for name, value in params.items() if name != "sigma"}
    own |= {"omega": params["sigma"] ** 2, "alpha": 0, "beta": 0}
    garch = bg.GarchSSM(formula, frame, likelihood=likelihood, priors=own)
    assert garch.log_likelihood({}) == pytest.approx(gaussian.log_likelihood(params), abs=1e-9)
    ours, theirs = garch.mle(), bg.GaussianSSM(formula, frame, priors=params).mle()
    np.testing.assert_allclose(ours.states()["mu"], theirs.states()["mu"], atol=1e-7)
    np.testing.assert_allclose(ours.residuals(), theirs.residuals(), atol=1e-6)


def test_asymmetry_by_series_and_independent_series(frame):
    both = TRUTH | {"gamma": 0.1, "sigma_corr": 0, "mu_rw_corr": 0}
    build = partial(bg.GarchSSM, data=frame, likelihood="filter")
    apart = build("y ~ rw()").log_likelihood(TRUTH)
    apart += build("z ~ rw()", asymmetric=True).log_likelihood(TRUTH | {"gamma": 0.1})
    for asymmetric in ("z", ["z"], [False, True]):
        model = pickle.loads(pickle.dumps(build("y + z ~ rw()", asymmetric=asymmetric)))
        assert model.log_likelihood(both) == pytest.approx(apart, abs=1e-9)
    assert list(model.engine.parameters["gamma"].elements()) == ["gamma[z]"]


@pytest.mark.parametrize("likelihood", ["filter", "exact"])
def test_forecasts_carry_the_recursion_forward(frame, likelihood):
    shocked, priors = frame.copy(), TRUTH | {"gamma": 0.1}
    shocked.loc[149, "y"] -= 8
    options = {"asymmetric": True, "likelihood": likelihood, "priors": priors}
    forecast = bg.GarchSSM("y ~ rw()", shocked, **options).mle().forecast(6, random_seed=0)
    variance = forecast["volatility"].to_numpy().reshape(-1, 6) ** 2
    longer = bg.GarchSSM("y ~ rw()", shocked.reindex(range(156)), **options).mle().states()
    expected = longer["volatility"].to_numpy()[150:] ** 2
    assert expected[0] > 3 * 0.5 / 0.15
    np.testing.assert_allclose(expected[1:], 0.5 + 0.85 * expected[:-1])
    error = variance.std(axis=0) / np.sqrt(len(variance))
    if likelihood == "exact":  # its smoothed variance is a mean of 1,000 draws, a third effective
        error = np.hypot(error, variance[:, 0].std() * 0.85 ** np.arange(6) / np.sqrt(333))
    assert np.all(np.abs(variance.mean(axis=0) - expected) < 4 * error + 1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ rw() + x", {"asymmetric": True}),
        ("y ~ x", {"family": "skew_t", "p": 2}),
        ("y + z ~ ar(drivers=[x]) + varying(x)", {"q": 3}),
    ],
)
def test_new_rows_resume_the_filter(frame, formula, options):
    engine = bg.GarchSSM(formula, frame, likelihood="filter", **options).engine
    rng = np.random.default_rng(0)
    draws = engine.parameters.draw(3, rng)
    density, memory = engine.one_step_density(draws), {}
    for start, end in [(69, 70), (70, 71), (71, 150)]:
        later = engine.on(engine.observations.table.head(end))
        ratios, _, memory = later.update(start, draws, memory, rng)
        np.testing.assert_allclose(ratios, density[:, start:end].sum(axis=1), rtol=1e-9)


def test_simulated_errors_follow_the_recursion(frame):
    model = bg.GarchSSM("y ~ rw()", frame, asymmetric=True, family="skew_t")
    params = TRUTH | {"gamma": -0.1, "nu": 1.3, "tau": 12}
    drawn = model.simulate(params, steps=2000, draws=5, random_seed=0)
    z, variance = (drawn["y"] - drawn["mu"]).to_numpy(), drawn["volatility"].to_numpy() ** 2
    following = 0.5 + (0.2 - 0.1 * (z < 0)) * z**2 + 0.6 * variance
    np.testing.assert_allclose(variance[:, 1:], following[:, :-1])
    squares = z**2 / variance
    assert abs(squares.mean() - 1) < 4 * squares.std() / 100


@pytest.mark.parametrize(("nu", "tau"), [(1.0, 5.0), (0.6, 4.0), (1.8, 9.0)])
def test_a_skew_t_has_its_own_share_of_negative_variance(nu, tau):
    def integrand(z):
        return z**2 * np.exp(bg.families.get("skew_t").logpdf(z, mu=0, sigma=1, nu=nu, tau=tau))

    assert negative_share(nu, tau) == pytest.approx(integrate.quad(integrand, -np.inf, 0)[0], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"p": 0}, "`p` must be a whole number from 1"),
        ("y ~ 1", {"q": 1.5}, "`q` must be a whole number from 0"),
        ("y ~ 1", {"likelihood": "exakt"}, "exact"),
        ("y ~ 1", {"family": "poisson"}, "GEST"),
        ("y ~ 1", {"asymmetric": 1}, "`asymmetric` must be"),
        ("y + z ~ 1", {"asymmetric": "x"}, "names `x`"),
        ("y + z ~ 1", {"asymmetric": [True]}, "a flag for each"),
        ("y + z ~ 1", {"family": "student_t"}, "Several responses"),
        ("y ~ rw()", {"family": "student_t", "likelihood": "filter"}, "needs normal errors"),
    ],
)
def test_bad_options_are_named(frame, formula, options, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.GarchSSM(formula, frame, **options)


@pytest.mark.parametrize("method", ["mle", "fit"])
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([3.0] * 50, {}, "`y` is 3 wherever"),
        ([np.nan] * 50, {}, "`y`"),
        ([1.0, 2.0, 0.5], {"p": 3}, "looks back 3"),
    ],
)
def test_series_that_cannot_be_fitted(y, options, message, method):
    with pytest.raises(bg.DataError, match=message):
        getattr(bg.GarchSSM("y ~ rw()", pd.DataFrame({"y": y}), **options), method)()


def test_a_column_with_no_value_is_named(frame):
    with pytest.raises(bg.DataError, match="`z`"):
        bg.GarchSSM("y + z ~ rw()", frame.assign(z=np.nan))


def test_the_default_is_the_exact_model(frame):
    default = bg.GarchSSM("y ~ rw()", frame).log_likelihood(TRUTH)
    assert default == bg.GarchSSM("y ~ rw()", frame, likelihood="exact").log_likelihood(TRUTH)
    assert default != bg.GarchSSM("y ~ rw()", frame, likelihood="filter").log_likelihood(TRUTH)


def test_a_power_exponential_is_refused_a_value_that_it_could_spike_on():
    y = np.random.default_rng(0).normal(size=200) * (np.arange(200) % 4 > 0)
    with pytest.raises(bg.DataError, match="exactly 0 at 50 of its 200"):
        bg.GarchSSM("y ~ 1", {"y": y}, family="ged").mle()


@pytest.mark.parametrize("likelihood", ["filter", pytest.param("exact", marks=pytest.mark.slow)])
@pytest.mark.parametrize("fault", ["run", "spike"])
def test_hostile_series_give_a_finite_fit(fault, likelihood):
    data = simulate_level(120, 3, **TRUTH)
    if fault == "run":
        data.loc[40:70, "y"] = data.loc[40, "y"]
    else:
        data.loc[60, "y"] += 1000 * 2.5**0.5
    model = bg.GarchSSM("y ~ rw()", data, likelihood=likelihood)
    fit = quietly(model.fit, 50, tune=100, chains=1, random_seed=0, progressbar=False)
    assert np.isfinite(fit.waic().elpd)
    for result in (fit, quietly(model.mle)):
        assert np.isfinite(result.states().to_dataarray()).all()
        assert np.isfinite(result.forecast(3, random_seed=0).to_dataarray()).all()
        assert np.isfinite(result.residuals()[1:]).all()


@pytest.mark.parametrize("formula", ["y ~ rw()", "y ~ ar(1)", "y ~ seasonal(2)"])
def test_one_state_of_any_kind_with_constant_variance_is_the_gaussian_model(formula):
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=40) + np.tile([2, -2], 20)})
    gaussian = bg.GaussianSSM(formula, data)
    own = {name: 0.5 for name in gaussian.priors if name != "sigma"}
    found = bg.GarchSSM(formula, data).log_likelihood(own | {"omega": 4, "alpha": 0, "beta": 0})
    assert found == pytest.approx(gaussian.log_likelihood(own | {"sigma": 2}))


def test_a_series_with_no_garch_in_it_mixes_well():
    """Its mean variance is known closely, while alpha and beta are hardly known at all."""
    y = pd.Series(np.random.default_rng(0).normal(size=2000), name="y")
    fit = bg.GarchSSM("y ~ 1", y).fit(1000, cores=1, random_seed=0, progressbar=False)
    assert fit.summary()["ess_bulk"].min() > 800
    assert fit.summary().loc["unconditional_variance", "mean"] == pytest.approx(y.var(), rel=0.03)
