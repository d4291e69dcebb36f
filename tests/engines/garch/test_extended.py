"""EGARCH, APARCH, drivers and the premium, against the `arch` package and plain loops."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.univariate import EGARCH, ARCHInMean
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import bayes_gest as bg
from bayes_gest.engines.garch.filters import ParticleSettings
from tests.support.fits import fit_of
from tests.support.gradients import check_gradient
from tests.support.markov import at
from tests.support.stated import fit_at

FAMILIES = {"normal": "normal", "student_t": "t", "ged": "ged"}
VARIANCES = ("garch", "egarch", "aparch")
POUND = bg.datasets.load("dem_gbp")
VALUES = {
    "garch": {"omega": 0.02, "alpha": 0.1, "gamma": 0.1, "beta": 0.75},
    "egarch": {"omega": -0.12, "alpha": 0.3, "gamma": -0.1, "beta": 0.9},
    "aparch": {"omega": 0.03, "alpha": 0.15, "gamma": 0.3, "beta": 0.8, "power": 1.3},
}


def peer_of(returns, variance, family="normal", **orders):
    orders = {"p": 1, "o": 1, "q": 1} | orders
    return arch_model(returns.to_numpy(), vol=variance, dist=FAMILIES[family], **orders)


@pytest.mark.parametrize("variance", VARIANCES)
def test_the_gradient_with_lags_gaps_drivers_and_a_premium(variance):
    frame = POUND[:14].assign(x=np.sin(np.arange(14)))
    frame.iloc[4, 0] = np.nan
    options = {"variance_drivers": "x", "in_mean": True, "asymmetric": True, "p": 2, "q": 2}
    engine = bg.GarchSSM("returns ~ 1", frame, variance=variance, **options).engine
    params = VALUES[variance] | {"alpha": [0.1, 0.05], "gamma": [-0.05, 0.2], "beta": [0.4, 0.3]}
    params |= {"mu_intercept": 0.01, "mu_volatility": 0.3, "variance_x": -0.4}
    check_gradient(lambda **values: engine.total(values), params)


@pytest.mark.parametrize("variance", ["egarch", "aparch"])
def test_the_volatility_of_several_lags_is_archs_once_the_start_is_forgotten(variance):
    params = VALUES[variance] | {"alpha": [0.1, 0.05], "gamma": [-0.1, 0.2], "beta": [0.5, 0.3]}
    params = {"mu_intercept": 0.01, **params}
    peer = peer_of(POUND["returns"], variance, p=2, o=2, q=2).fix(np.hstack(list(params.values())))
    found = at(bg.GarchSSM("returns ~ 1", POUND, variance=variance, p=2, q=2), params).states()
    assert_allclose(found["volatility"][300:], peer.conditional_volatility[300:], rtol=1e-9)


def test_the_premium_is_archs():
    params = {"mu_intercept": 0.01, "mu_volatility": -0.2, **VALUES["egarch"]}
    peer = ARCHInMean(POUND["returns"].to_numpy(), volatility=EGARCH(1, 1, 1), form="vol")
    peer = peer.fix(list(params.values()))
    found = at(bg.GarchSSM("returns ~ 1", POUND, variance="egarch", in_mean=True), params).states()
    assert_allclose(found["volatility"][300:], peer.conditional_volatility[300:], rtol=1e-9)
    assert_allclose((POUND["returns"].to_numpy() - found["mu"])[300:], peer.resid[300:], atol=1e-9)


def test_ged_errors_of_power_two_and_aparch_of_power_two_are_garch():
    returns = POUND["returns"].mask(POUND.index % 50 == 7)
    params = {"mu_intercept": 0.0, "omega": 0.02, "alpha": 0.15, "beta": 0.75}
    wanted = bg.GarchSSM("returns ~ 1", returns).log_likelihood(params)
    ged = bg.GarchSSM("returns ~ 1", returns, family="ged")
    aparch = bg.GarchSSM("returns ~ 1", returns, variance="aparch", asymmetric=False)
    assert ged.log_likelihood(params | {"nu": 2}) == pytest.approx(wanted)
    assert aparch.log_likelihood(params | {"power": 2}) == pytest.approx(wanted)


def test_drivers_scale_omega_and_keep_the_variance_positive():
    frame = POUND[:200].assign(**{"the year": 1990 + np.arange(200) // 20})
    params = {"omega": 0.02, "alpha": 0.15, "beta": 0.75, "variance_the year": -2.0}
    model = bg.GarchSSM("returns ~ 0", frame, variance_drivers=["the year"])
    variance, square, total = 0.2, 0.2, 0.0
    for y, year in frame.to_numpy():
        variance = 0.02 * np.exp(-2 * (year - 1994.5)) + 0.15 * square + 0.75 * variance
        square, total = y**2, total + stats.norm.logpdf(y, scale=variance**0.5)
    assert model.log_likelihood(params) == pytest.approx(total)
    ahead = at(model, params).forecast(1, {"the year": 1993})["volatility"]
    assert_allclose(ahead**2, 0.02 * np.exp(3) + 0.15 * square + 0.75 * variance)
    with pytest.raises(bg.DataError, match="future values of `the year`"):
        at(model, params).forecast(1)


def test_updates_weigh_the_draws_by_the_new_rows_densities():
    engine, draws = fit_of("egarch").model.engine, fit_of("egarch").source.sample.draws
    first = engine.on(engine.observations.table.head(30)).update(15, draws, {}, None)
    second = engine.update(30, draws, first.memory, None)
    wanted = engine.one_step_density(draws)[:, 15:].sum(axis=1)
    assert_allclose(first.log_ratios + second.log_ratios, wanted)


def gaps_from_arch(name, variance, family, **options):
    """How far each estimate is from arch's, in its standard errors."""
    data = bg.datasets.load(name)
    options |= {"variance": variance, "family": family, "asymmetric": True, "spacing": "rows"}
    ours = bg.GarchSSM("returns ~ 1", data, **options).mle().params
    peer = peer_of(data["returns"], variance, family).fit(disp="off")
    names = ["mu_intercept", *VALUES[variance], *["nu"] * (family != "normal")]
    return np.abs([ours[k] for k in names] - peer.params) / peer.std_err


@pytest.mark.parametrize(
    ("name", "variance", "family"),
    [
        pytest.param(*case, marks=[] if case[0::2] == ("dem_gbp", "normal") else pytest.mark.slow)
        for case in [(n, v, f) for n in ("dem_gbp", "sp500") for v in VARIANCES for f in FAMILIES]
        if case != ("dem_gbp", "garch", "student_t")  # see the next test
    ],
)
def test_estimates_are_archs(name, variance, family):
    assert gaps_from_arch(name, variance, family).max() < 0.25


@pytest.mark.parametrize(
    ("name", "variance", "family"),
    [
        pytest.param(
            *case, marks=[] if case == ("dem_gbp", "garch", "student_t") else pytest.mark.slow
        )
        for case in [(n, v, f) for n in ("dem_gbp", "sp500") for v in VARIANCES for f in FAMILIES]
    ],
)
def test_from_archs_first_variance_every_estimate_is_archs(name, variance, family):
    assert gaps_from_arch(name, variance, family, initial_variance="backcast").max() < 0.05


@pytest.mark.parametrize("variance", ["garch", "egarch"])
def test_a_backcast_gives_archs_volatility_from_the_first_time(variance):
    frame = (POUND + 1e6).assign(year=1984 + np.arange(len(POUND)) / 250)
    slopes = np.polyfit(frame["year"], frame["returns"], 1)[::-1]
    params = dict(zip(["mu_intercept", "mu_year"], slopes, strict=True)) | VALUES[variance]
    if variance == "egarch":
        params["alpha"] = 0.0  # arch takes the news before the first time as 0
    options = {"variance": variance, "asymmetric": True, "initial_variance": "backcast"}
    found = at(bg.GarchSSM("returns ~ year", frame, **options), params).states()["volatility"]
    peer = arch_model(frame["returns"], frame[["year"]], "LS", vol=variance, o=1, rescale=False)
    assert_allclose(found, peer.fix(list(params.values())).conditional_volatility, rtol=1e-5)


@pytest.mark.parametrize("variance", VARIANCES)
def test_an_initial_variance_starts_simulations_and_is_saved(variance, tmp_path):
    params = {"mu_intercept": 0.0, **VALUES[variance], "gamma": 0.0}
    options = {"variance": variance, "asymmetric": True, "initial_variance": 9}
    model = bg.GarchSSM("returns ~ 1", POUND[:50], **options)
    first = {
        "garch": (0.02 + 0.85 * 9) ** 0.5,
        "egarch": np.exp((-0.12 + 0.9 * np.log(9)) / 2),
        # E |e|^1.3 for a normal e
        "aparch": (0.03 + (0.15 * stats.chi(1).expect(lambda e: e**1.3) + 0.8) * 3**1.3)
        ** (1 / 1.3),
    }[variance]
    assert_allclose(model.simulate(params, random_seed=0)["volatility"][0, 0], first)
    fit_at(model, params, 4).save(tmp_path / "fit.nc")
    assert_allclose(bg.load(tmp_path / "fit.nc").states()["volatility"][..., 0], first)


@pytest.mark.parametrize(
    ("formula", "given", "words"),
    [
        *(
            ("returns ~ 1", x, "`initial_variance` (must|cannot) be")
            for x in (0, -1.0, np.nan, np.inf, True, "mean", [1])
        ),
        ("returns ~ rw()", "backcast", "formula with states"),
        ("I(0 * returns + 3) ~ 1", "backcast", "first residuals are 0"),
        ("returns + I(returns ** 2) ~ 1", 1.0, "take one response"),
    ],
)
def test_a_bad_initial_variance_is_named(formula, given, words):
    with pytest.raises((bg.FormulaError, bg.DataError), match=words):
        bg.GarchSSM(formula, POUND, initial_variance=given)


def test_at_a_unit_root_the_first_variance_alone_parts_the_estimates_from_archs():
    """arch's persistence is 1 here, where the long-run variance that starts ours is infinite."""
    peer, y = peer_of(POUND["returns"], "garch", "student_t"), POUND["returns"].to_numpy()
    fitted, bounds = peer.fit(disp="off"), np.tile([0.0, np.inf], (len(y), 1))

    def deviance(steps):
        mean, *weights, nu = fitted.params.to_numpy() + steps * fitted.std_err.to_numpy()
        if (left := 1 - np.dot(weights[1:], [1, 0.5, 1])) <= 0 or min(weights) <= 0:
            return np.inf
        variance = peer.volatility.compute_variance(
            np.array(weights), y - mean, np.empty(len(y)), weights[0] / left, bounds
        )
        return -peer.distribution.loglikelihood([nu], y - mean, variance)

    best = minimize(deviance, [0, 0.5, -0.5, 0, -0.5, 0.5], method="Nelder-Mead", tol=1e-6).x
    ours = bg.GarchSSM("returns ~ 1", POUND, family="student_t", asymmetric=True).mle().params
    ours = [ours[name] for name in ("mu_intercept", *VALUES["garch"], "nu")]
    assert_allclose((ours - fitted.params) / fitted.std_err, best, atol=0.02)


@pytest.mark.parametrize("variance", VARIANCES)
def test_variance_forecasts_are_archs(variance):
    params = {"mu_intercept": 0.0, **VALUES[variance], "nu": 1.5}
    model = bg.GarchSSM("returns ~ 1", POUND, variance=variance, family="ged", asymmetric=True)
    ours = at(model, params).forecast(10, random_seed=0, draws=20_000)["volatility"].values[0] ** 2
    peer = peer_of(POUND["returns"], variance, "ged")
    peer.distribution = type(peer.distribution)(seed=0)
    theirs = peer.fix(list(params.values())).forecast(
        horizon=10, method="simulation", simulations=20_000
    )
    errors = 1e-9 + np.sqrt(2 / 20_000) * ours.std(axis=0)
    assert (np.abs(ours.mean(axis=0) - theirs.variance.values[-1]) < 4 * errors).all()


@pytest.mark.parametrize("variance", ["egarch", "aparch"])
def test_the_units_of_the_returns_do_not_matter(variance):
    percent, plain = (
        bg.GarchSSM("returns ~ 1", POUND[:600] * unit, variance=variance).mle()
        for unit in (1, 1e-2)
    )
    assert plain.log_likelihood - 600 * np.log(100) == pytest.approx(
        percent.log_likelihood, abs=1e-4
    )


def with_a_level(variance, family, sd, rows=150):
    params = {"mu_rw_sd": sd, "mu_volatility": 0.3, **VALUES[variance]}
    params |= {"student_t": {"nu": 4}, "ged": {"nu": 1.2}, "normal": {}}[family]
    options = {"variance": variance, "family": family, "in_mean": True, "asymmetric": True}
    y = bg.GarchSSM("returns ~ rw()", POUND[:rows], **options).simulate(params, random_seed=0)
    y = y["returns"][0].to_series().mask(lambda own: own.index % 40 == 5) + 1e6
    return bg.GarchSSM("returns ~ rw()", y, **options), params


def test_with_a_constant_variance_the_filter_is_kalmans():
    y = POUND["returns"][:80].cumsum().mask(lambda own: own.index == 9)
    params = {"mu_rw_sd": 0.3, "omega": np.log(0.04), "alpha": 0, "gamma": 0, "beta": 0}
    ours = at(bg.GarchSSM("returns ~ rw()", y, variance="egarch"), params)
    exact = at(bg.GaussianSSM("returns ~ rw()", y), {"mu_rw_sd": 0.3, "sigma": 0.2})
    assert ours.model.log_likelihood(params) == pytest.approx(
        exact.model.log_likelihood(exact.params), abs=5e-3
    )
    assert_allclose(ours.residuals(), exact.residuals(), atol=2e-3)
    for name in ("mu", "mu_se"):
        assert_allclose(*(own.states(filtered=True)[name] for own in (ours, exact)), atol=1e-3)


@pytest.mark.parametrize(
    ("variance", "family", "sd"),
    [
        ("egarch", "student_t", 0.2),
        *(
            pytest.param(v, f, sd, marks=pytest.mark.study)
            for v in VARIANCES
            for f in FAMILIES
            for sd in (0.05, 0.5)
        ),
    ],
)
def test_the_filter_is_within_a_nat_of_particles(variance, family, sd):
    model, params = with_a_level(variance, family, sd)
    engine = model.engine
    values = engine.parameters.complete(params)
    error = model.log_likelihood(params) - engine.exact_filter(values).total(
        ParticleSettings(12_000)
    )
    print(variance, family, sd, f"{error:.2f}")
    assert abs(error) < 1


@pytest.mark.study
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize("name", ["dem_gbp", "sp500"])
@pytest.mark.parametrize(
    "options",
    [
        {"variance": "egarch"},
        {"variance": "aparch", "family": "student_t"},
        {"family": "ged", "in_mean": True},
    ],
    ids=str,
)
def test_it_converges_at_default_settings(name, options):
    model = bg.GarchSSM("returns ~ 1", bg.datasets.load(name), spacing="rows", **options)
    assert model.fit(cores=1, random_seed=1, progressbar=False).summary()["r_hat"].max() <= 1.01


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1", {"variance": "egarh"}, "Did you mean `egarch`"),
        ("y + x ~ 1", {"variance": "aparch"}, "take one response"),
        ("y ~ rw()", {"in_mean": True, "likelihood": "filter"}, "Leave `likelihood` out"),
        ("y ~ 1", {"variance_drivers": ["abs(lag(y))"]}, "cannot read the response"),
        ("y ~ 1", {"variance_drivers": ["rw()"]}, "takes only covariates"),
        ("y ~ 1", {"variance_drivers": [1]}, "list of columns"),
        ("y ~ 1", {"in_mean": "yes"}, "True or False"),
    ],
)
def test_a_bad_statement_is_named(formula, options, message):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["y", "x"])
    with pytest.raises(bg.FormulaError, match=message):
        bg.GarchSSM(formula, frame, **options)


@pytest.mark.parametrize(
    "build",
    [
        bg.GarchSSM,
        lambda *given, **options: bg.GEST(*given, sigma="ar(1)", **options),
        lambda *given, **options: bg.GammaBetaSSM(
            *given, family="normal", priors={"theta": bg.Prior("Flat")}, **options
        ),
        lambda *given, **options: bg.MarkovSSM(*given, switching="sigma", **options),
        lambda *given, **options: bg.RegimeSSM(*given, errors="garch", **options),
    ],
)
@pytest.mark.filterwarnings("error::bayes_gest.DataWarning")
def test_prices_draw_a_warning_and_returns_do_not(build):
    index = bg.datasets.load("sp500")[-500:]
    build("returns ~ 1", index, spacing="rows")
    for response in ("close", "log(close)"):
        with pytest.warns(bg.DataWarning, match="looks like prices"):
            build(f"{response} ~ 1", index, spacing="rows")
