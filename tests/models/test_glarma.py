"""GLARMA against the R package, the course's tables, a plain recursion and enumeration."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.data import with_future
from tests.support.counts import POLIO, assert_sample_mean, polio_data, repeated
from tests.support.gradients import check_gradient
from tests.support.shared import reference_data, reference_values

FITS = {fit["name"]: fit for fit in reference_values("glarma")["fits"]}
FAMILIES = {"Poi": "poisson", "NegBin": "negative_binomial", "Bin": "bernoulli"}
SHORT_OF_THE_PEAK = [name for name, fit in FITS.items() if fit["ar_lags"] and fit["ma_lags"]]
KINDS = ["pearson", "score", "identity", "power"]


def reference_model(name, **options):
    fit = FITS[name]
    if name.startswith("polio"):
        formula, data = POLIO, polio_data()
    elif name.startswith("boat"):
        data = reference_data("boat_race").assign(Diff2=lambda d: d["Diff"] ** 2)
        formula = "Camwin ~ Diff" + " + Diff2" * ("linear" not in name)
    else:
        data = reference_data("asthma")
        formula = "Count ~ " + " + ".join(f"`{column}`" for column in data.columns[1:])
    options |= {"ar": fit["ar_lags"], "ma": fit["ma_lags"], "residuals": fit["residuals"]}
    return bg.GLARMA(formula, data, family=FAMILIES[fit["family"]], spacing="rows", **options)


@pytest.mark.parametrize("name", [name for name in FITS if name not in SHORT_OF_THE_PEAK])
def test_every_fit_of_the_r_package(name):
    fit, estimate = FITS[name], reference_model(name).mle()
    values, errors = estimate.summary()[["estimate", "se"]].to_numpy(copy=True).T
    if fit["family"] == "NegBin":
        values[-1], errors[-1] = 1 / values[-1], errors[-1] / values[-1] ** 2
    assert_allclose(values, fit["estimate"], rtol=0, atol=1e-4)
    assert_allclose(errors, fit["se_numerical_hessian"], rtol=1e-3)
    assert estimate.log_likelihood == pytest.approx(fit["loglik"], abs=1e-6)
    assert estimate.aic == pytest.approx(fit["aic_counting_all_parameters"], abs=2e-6)
    assert float(estimate.states()["mu"][-1]) == pytest.approx(fit["last_fitted_mean"], abs=1e-4)
    if fit["residuals"] == "Pearson":
        assert_allclose(estimate.residuals("pearson")[:5], fit["first_five_residuals"], atol=1e-4)


@pytest.mark.parametrize("name", SHORT_OF_THE_PEAK)
def test_with_both_kinds_of_lag_the_r_package_stops_short_of_the_peak(name):
    """Its likelihood and curvature hold at its estimates, but the slope in theta there is not 0."""
    fit, model = FITS[name], reference_model(name)
    data, theirs, estimate = reference_data("boat_race"), np.array(fit["estimate"]), model.mle()
    design = np.vander(data["Diff"], len(theirs) - 2, increasing=True)
    power = {"Pearson": 0.5, "Score": 1.0, "Identity": 0.0}[fit["residuals"]]

    def plain(x):
        state, last, before, total = 0.0, 0.0, 0.0, 0.0
        for y, predictor in zip(data["Camwin"], design @ x[:-2], strict=True):
            state = x[-2] * (state + last) + x[-1] * before
            chance = special.expit(predictor + state)
            last, before = (y - chance) / (chance * (1 - chance)) ** power, last
            total += np.log(chance if y else 1 - chance)
        return total

    def height(x):
        return model.log_likelihood(dict(zip(estimate.params, x, strict=True)))

    assert [height(theirs), plain(theirs)] == pytest.approx([fit["loglik"]] * 2, abs=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(-sm.tools.numdiff.approx_hess3(theirs, height, 1e-5))))
    assert_allclose(errors, fit["se_numerical_hessian"], rtol=1e-3)
    assert abs(optimize.approx_fprime(theirs, plain)[-1]) > 0.1
    peak = optimize.minimize(
        lambda x: -plain(x), theirs, method="Nelder-Mead", tol=1e-7, options={"maxiter": 3000}
    )
    assert_allclose(estimate.summary()["estimate"], peak.x, rtol=0, atol=1e-4)
    assert estimate.log_likelihood == pytest.approx(-peak.fun, abs=1e-6)
    assert estimate.log_likelihood > fit["loglik"] + 1e-4


@pytest.mark.parametrize(
    ("name", "aic"),
    [
        ("polio_Poi_Pearson_ma125", 536.7),
        ("polio_Poi_Score_ma12", 520.9),
        ("polio_NegBin_Pearson_ma12", 509.5),
        ("polio_NegBin_Score_ma12", 504.2),
    ],
)
def test_the_four_polio_aics_of_the_course(name, aic):
    estimate = reference_model(name).mle()
    if "sigma" in estimate.params:  # The course does not count the dispersion as a parameter.
        assert round(estimate.aic - 2, 1) == aic
        estimate = reference_model(name, priors={"sigma": estimate.params["sigma"]}).mle()
    assert round(estimate.aic, 1) == aic


def test_the_estimated_power_of_the_course():
    data = polio_data()
    estimate = bg.GLARMA(POLIO, data, family="poisson", ma=[1, 2], residuals="power").mle()
    table = estimate.summary().loc[["theta[1]", "theta[2]", "power"], ["estimate", "se"]]
    assert_allclose(table, [[0.284, 0.058], [0.228, 0.051], [1.141, 0.194]], atol=5e-4)
    # The log-likelihood printed under that column, which omits the factorials, is of lags 1, 2, 5.
    estimate = bg.GLARMA(POLIO, data, family="poisson", ma=[1, 2, 5], residuals="power").mle()
    height = estimate.log_likelihood + special.gammaln(data["cases"] + 1).sum()
    assert height == pytest.approx(-111.55, abs=0.005)


def law_of(family, linked, trials, params):
    if family == "binomial":
        return stats.binom(trials, special.expit(linked))
    if family == "poisson":
        return stats.poisson(np.exp(linked))
    return stats.nbinom(1 / params["sigma"], 1 / (1 + params["sigma"] * np.exp(linked)))


def plain_laws(family, kind, data, params):
    """The law of each row of `small`'s model, straight from the definition."""
    state, error, laws = {}, {}, []
    for t, row in enumerate(data.itertuples()):
        state[t] = params["phi"][0] * (state.get(t - 2, 0) + error.get(t - 2, 0))
        state[t] += np.dot(params["theta"], [error.get(t - 1, 0), error.get(t - 3, 0)])
        linked = params["mu_intercept"] + params["mu_x"] * row.x + row.o + state[t]
        laws.append(law := law_of(family, linked, row.n, params))
        mean, variance = law.stats()
        score = variance if family == "binomial" else mean
        scale = {"pearson": variance**0.5, "score": score, "identity": 1.0}
        scale["power"] = variance ** params.get("power", 0)
        error[t] = 0.0 if np.isnan(row.y) or not variance else (row.y - mean) / scale[kind]
    return laws


def small(family, kind, rows=14):
    """A model with every feature: gaps, an offset, both kinds of lag, and a time with no trials."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.normal(size=14), "o": rng.normal(size=14) / 5})
    data["n"] = rng.integers(3, 9, 14)
    data["y"] = rng.binomial(data["n"], 0.3).astype(float)
    data.loc[[4, 5], "y"], data.loc[8, ["n", "y"]] = np.nan, 0
    params = {"mu_intercept": 0.2, "mu_x": -0.3, "phi": [0.15], "theta": [0.2, -0.1]}
    params |= {"sigma": 0.4} if family == "negative_binomial" else {}
    params |= {"power": 0.8} if kind == "power" else {}
    options = {"ar": [2], "ma": [1, 3], "residuals": kind}
    options["trials"] = "n" if family == "binomial" else None
    return bg.GLARMA("y ~ x + offset(o)", data[:rows], family=family, **options), data, params


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_the_filter_and_its_continuation_follow_the_definition(family, kind):
    model, data, params = small(family, kind)
    laws, draws = plain_laws(family, kind, data, params), repeated(model, params, 2)
    terms = np.nan_to_num([law.logpmf(y) for law, y in zip(laws, data["y"], strict=True)])
    assert model.log_likelihood(params) == pytest.approx(terms.sum(), abs=1e-10)
    cdf = [law.cdf(y) for law, y in zip(laws, data["y"], strict=True)]
    assert_allclose(model.engine.one_step(draws).cdf[0, :, 0], cdf, atol=1e-12)
    shorter = model.on(model.engine.observations.table.head(9))
    first = shorter.engine.update(2, draws, {}, None)
    second = model.engine.update(9, draws, first.memory, None)
    assert_allclose([first.log_ratios[0], second.log_ratios[0]], [sum(terms[2:9]), sum(terms[9:])])


@pytest.mark.parametrize(
    ("family", "kind"),
    [("binomial", "power"), ("poisson", "pearson"), ("negative_binomial", "power")],
)
def test_the_gradient(family, kind):
    model, _, params = small(family, kind)
    check_gradient(lambda **values: model.engine.total(values), params)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_a_forecast_matches_enumeration(family):
    model, data, params = small(family, "pearson", rows=12)
    first, mean, zero = plain_laws(family, "pearson", data, params)[12], 0.0, 0.0
    for y in range(int(first.ppf(1 - 1e-7)) + 1):
        data.loc[12, "y"] = y
        second = plain_laws(family, "pearson", data, params)[13]
        mean, zero = mean + first.pmf(y) * second.mean(), zero + first.pmf(y) * second.pmf(0)
    table = model.engine.observations.table
    future = with_future(table, 2, data[12:][list(table.covariates)])
    y, _ = model.engine.forecast(repeated(model, params, 5000), future, np.random.default_rng(1))
    assert_sample_mean(y[:, :, 0], [first.mean(), mean])
    assert_sample_mean(y[:, 1, 0] == 0, zero)


def test_estimates_recover_a_simulated_series_with_large_counts():
    truth = {"mu_intercept": 7.0, "phi": [0.7], "theta": [-0.69]}
    options = {"family": "poisson", "ar": [1], "ma": [1]}
    blank = bg.GLARMA("y ~ 1", pd.DataFrame({"y": np.full(600, 1000)}), **options)
    y = blank.simulate(truth, random_seed=1)["y"][0].to_pandas().rename("y")
    table = bg.GLARMA("y ~ 1", y, **options).mle().summary()
    assert (np.abs(table["estimate"] - np.hstack(list(truth.values()))) < 4 * table["se"]).all()


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_with_no_lags_it_is_the_glm(family):
    _, data, _ = small(family, "pearson")
    data = data.dropna().query("n > 0")
    theirs = {"poisson": sm.families.Poisson(), "binomial": sm.families.Binomial()}.get(
        family, sm.families.NegativeBinomial(alpha=0.4)
    )
    y = np.c_[data["y"], data["n"] - data["y"]] if family == "binomial" else data["y"]
    glm = sm.GLM(y, sm.add_constant(data["x"]), theirs, offset=data["o"]).fit(tol=1e-12)
    options = {"binomial": {"trials": "n"}, "negative_binomial": {"priors": {"sigma": 0.4}}}
    estimate = bg.GLARMA(
        "y ~ x + offset(o)", data, family=family, spacing="rows", **options.get(family, {})
    ).mle()
    assert estimate.log_likelihood == pytest.approx(glm.llf)
    assert_allclose(estimate.residuals("deviance"), glm.resid_deviance, atol=1e-5)


def test_the_tests_of_serial_dependence():
    data, fit = polio_data(), FITS["polio_Poi_Pearson_ma125"]
    glm = sm.GLM(data["cases"], sm.add_constant(data.iloc[:, 1:]), sm.families.Poisson()).fit()
    model = reference_model(fit["name"])
    estimate = model.mle()
    table = estimate.serial_dependence()

    def height(x):
        return model.log_likelihood(dict(zip(estimate.params, [*x[:6], x[6:]], strict=True)))

    x = np.array(fit["estimate"])
    covariance = np.linalg.inv(-sm.tools.numdiff.approx_hess3(x, height, 1e-4))[6:, 6:]
    expected = [2 * (fit["loglik"] - glm.llf), x[6:] @ np.linalg.solve(covariance, x[6:])]
    assert_allclose(table["statistic"], expected, rtol=1e-3)
    assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], 3))
    with pytest.warns(bg.BayesGestWarning, match="`power` could not be estimated"):
        bg.GLARMA(
            POLIO, data, family="poisson", ma=[1], residuals="power"
        ).mle().serial_dependence()
    with pytest.raises(ValueError, match="This model has none"):
        bg.GLARMA(POLIO, data, family="poisson").mle().serial_dependence()


def test_an_exploding_recursion_is_an_error_or_a_rejection():
    options = {"family": "poisson", "ma": [1], "residuals": "identity"}
    model = bg.GLARMA("cases ~ 1", polio_data(), **options)
    params = {"mu_intercept": 1.0, "theta": [3.0]}
    for call in model.log_likelihood, lambda p: model.simulate(p, draws=20, random_seed=1):
        with pytest.raises(bg.NumericalError, match=r"explodes at 197\d-\d\d"):
            call(params)
    with pytest.raises(bg.NumericalError, match="explodes"):
        model.engine.one_step(repeated(model, params))
    with pytest.raises(bg.NumericalError):
        bg.GLARMA("cases ~ 1", polio_data(), **options, priors={"theta": 3.0}).mle()
    built = model.build()
    log_density = interpret(built.value_vars, built.logp())
    with np.errstate(all="ignore"):
        assert log_density(1.0, [3.0]) == -np.inf
    assert np.isfinite(log_density(1.0, [0.05]))


def test_the_sampler_rejects_an_explosion_that_a_zero_would_hide():
    """After the outlier the predictor is -1000, at which the next count, 0, is certain."""
    data = pd.DataFrame({"y": [1, 1001, 0, 1]})
    model = bg.GLARMA("y ~ 1", data, family="poisson", ma=[1], residuals="identity")
    theta = pt.dvector()
    total = interpret([theta], model.engine.total({"mu_intercept": np.zeros(()), "theta": theta}))
    assert total([-1.0]) == -np.inf
    assert np.isfinite(total([-0.6]))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ar": 2}, bg.FormulaError, "list of lags"),
        ({"ma": [0]}, bg.FormulaError, "list of lags"),
        ({"ma": [2, 1]}, bg.FormulaError, "rising order"),
        ({"ma": [168]}, bg.DataError, "lag of 168 reaches past"),
        ({"residuals": "person"}, bg.FormulaError, "Did you mean `pearson`"),
        ({"residuals": "power"}, bg.FormulaError, "no `power` to estimate"),
        ({"family": "normal"}, bg.FormulaError, "GEST takes any"),
        ({"family": "bernouli"}, bg.FormulaError, "Did you mean `bernoulli`"),
        ({"family": "binomial"}, bg.FormulaError, "needs `trials`"),
        ({"family": "bernoulli"}, bg.DataError, "`cases` is 3 at 1970-06"),
        ({"family": "bernoulli", "trials": 3}, bg.FormulaError, "one trial"),
        ({"trials": 3}, bg.FormulaError, "takes no `trials`"),
        ({"formula": "cases ~ rw()"}, bg.FormulaError, "only fixed effects"),
        ({"formula": "cases + trend ~ 1"}, bg.FormulaError, "one response"),
    ],
)
def test_bad_statements(options, error, message):
    with pytest.raises(error, match=message):
        bg.GLARMA(**{"formula": "cases ~ 1", "data": polio_data(), "family": "poisson"} | options)


@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("bernoulli", 1)])
def test_a_series_at_the_end_of_its_range_is_refused(family, value):
    model = bg.GLARMA("y ~ 1", pd.DataFrame({"y": [value] * 20}), family=family, ma=[1])
    with pytest.raises(bg.DataError, match="serial dependence cannot be estimated"):
        model.mle()


def test_a_prior_draw_that_explodes_is_an_error_with_a_way_out():
    options = {"family": "negative_binomial", "ma": [1], "residuals": "identity"}
    with pytest.raises(bg.NumericalError, match=r"explodes at .*narrower priors"):
        bg.GLARMA("cases ~ 1", polio_data(), **options).simulate(draws=100, random_seed=1)
