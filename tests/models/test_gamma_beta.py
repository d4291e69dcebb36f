"""GammaBetaSSM against reference values, brute-force Monte Carlo and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.arrays import interpret
from bayes_gest.engines.gamma_beta.conjugates import CONJUGATES
from bayes_gest.processes.recursions.gamma_level import UNOBSERVED, Level, Terms, filter_levels
from tests.support.counts import SEASON, assert_sample_mean, polio_data, repeated
from tests.support.gradients import check_gradient
from tests.support.shared import reference_data, reference_values
from tests.support.stated import estimate_at

NAMES = {"GED": "power_exponential", "GGamma": "generalized_gamma"}
COUNTS = np.array([0.0, 3, 1, 1, 0, 0, 14, 1])
TRUTHS = {
    "poisson": {},
    "borel_tanner": {},
    "gamma": {"chi": 3.0},
    "weibull": {"nu": 2.0},
    "pareto": {"rho": 0.5},
    "normal": {},
    "laplace": {},
    "inverse_gaussian": {"theta": 1.5},
    "rayleigh": {},
    "power_exponential": {"nu": 1.4},
    "generalized_gamma": {"chi": 1.5, "nu": 1.5},
}


def equation_12(case, data, columns):
    """The likelihood in plain arithmetic, from the family's three functions."""
    family = CONJUGATES[NAMES.get(case["family"], case["family"].lower())]
    factors = np.exp(data[columns].to_numpy() @ np.array(case.get("beta", [])))
    shape, rate, total = case["a0"], case["b0"], 0.0
    for y, g in zip(data["y"], factors, strict=True):
        log_factor, power, log_exposure = family.terms(y, case.get("shape", {}))
        shape, rate = case["w"] * shape, case["w"] * rate
        total += log_factor + power * np.log(g) + shape * np.log(rate) - special.gammaln(shape)
        shape, rate = shape + power, rate + g * np.exp(log_exposure)
        total += special.gammaln(shape) - shape * np.log(rate)
    return total


@pytest.mark.parametrize("case", reference_values("ngssm")["cases"], ids=lambda c: c["family"])
def test_every_reference_likelihood(case):
    beta = case.get("beta", [])
    if case["data"] == "polio":
        data = polio_data().rename(columns={"cases": "y"})
        columns = list(data.columns[6 - len(beta) :])
    else:
        if case["data"].startswith("Nile"):
            y, x = bg.datasets.load("nile")["flow"].to_numpy() / 1000, np.arange(100) >= 28
        else:
            raw = reference_data("pound_dollar")["returns"].to_numpy()
            y, x = raw - raw.mean(), np.arange(1, 946) / 945
        data, columns = pd.DataFrame({"y": y, "x": x * 1.0}), ["x"] * len(beta)
    options = {"family": NAMES.get(case["family"], case["family"]), "a0": case["a0"]}
    model = bg.GammaBetaSSM(f"y ~ {' + '.join(columns) or 1}", data, b0=case["b0"], **options)
    params = {f"mu_{column}": value for column, value in zip(columns, beta, strict=True)}
    params |= {"discount": case["w"], **case.get("shape", {})}
    slack = 1e-8
    if case["data"].startswith("pound"):
        # The reference read 15 digits of each return, and the file has 9: allow what that can do.
        given = pt.dmatrix()
        total = model.engine.density(model.engine.parameters.complete(params), given).sum()
        slopes = interpret([given], pt.grad(total, given))(y[:, None])[:, 0]
        slack += np.abs(slopes - slopes.mean()) @ (5e-9 * 10 ** np.floor(np.log10(np.abs(raw))))
        assert slack < 2e-6
    assert model.log_likelihood(params) == pytest.approx(case["loglik"], abs=slack)
    assert model.log_likelihood(params) == pytest.approx(equation_12(case, data, columns), abs=1e-9)
    terms = model.engine.one_step_density(repeated(model, params))
    assert_allclose(terms[0, :3], case["first_three_terms"], rtol=0, atol=1e-8)
    last = bg.GammaBetaSSM(model._formula, data, b0=case["b0"], priors=params, **options).mle()
    assert float(last.states()["mu_level"][-1]) == pytest.approx(case["a_n"] / case["b_n"])


@pytest.mark.parametrize("counts", [False, True])
def test_the_adjoint(counts):
    rng, seen = np.random.default_rng(0), np.array([1.0, 1, 0, 0, 1, 1, 1, 1])

    is_first = 1.0 * np.isin(np.arange(8), [0, 5])

    def total(log_exposure, predictor, log_discount, log_shape, log_rate, power=COUNTS):
        terms = Terms(0.0, power * seen, log_exposure + (1 - seen) * UNOBSERVED).of_level(predictor)
        filtered = filter_levels(terms, log_discount, Level(log_shape, log_rate), is_first)
        return filtered.log_density @ np.linspace(0.5, 2, 8)

    inputs = {"log_exposure": rng.normal(size=8), "predictor": rng.normal(size=8)}
    inputs |= {"log_discount": -rng.random(8), "log_shape": -1.0, "log_rate": 0.4}
    check_gradient(total, inputs | ({} if counts else {"power": rng.gamma(2, size=8)}))


def simulated(family, n):
    """A simulated series with a covariate and a gap, and its true parameters."""
    data = pd.DataFrame({"y": 1.0 + np.arange(n) % 3, "x": np.sin(np.arange(n))})
    truth = {"mu_x": 0.3, "discount": 0.95, **TRUTHS[family]}
    level = {"borel_tanner": 0.3, "pareto": 4.0}.get(family, 2.0)
    options = {"family": family, "a0": 30.0, "b0": 30 / level}
    options["priors"] = {"theta": 0.0} if CONJUGATES[family].signed else None
    data["y"] = bg.GammaBetaSSM("y ~ x", data, **options).simulate(truth, random_seed=2)["y"][0]
    data.loc[[7, 8], "y"] = np.nan
    return data, truth


@pytest.mark.filterwarnings("ignore:The likelihood is flat in `rho`")
@pytest.mark.parametrize("family", TRUTHS)
def test_each_family_recovers_a_simulated_series(family):
    data, truth = simulated(family, 500)
    model = bg.GammaBetaSSM("y ~ x", data, family=family)
    estimate = model.mle()
    gain = 2 * (estimate.log_likelihood - model.log_likelihood(truth))
    assert 0 < gain < stats.chi2.isf(1e-4, len(truth) + 1)
    assert stats.kstest(estimate.residuals().dropna(), "norm").pvalue > 1e-4
    assert np.isfinite(estimate.forecast(3, {"x": 0.0}, 1, draws=50)["y"]).all()
    assert estimate.plot().axes[0].has_data()

    draws = repeated(model, truth)
    terms = model.engine.one_step_density(draws)
    assert_allclose(model.engine.update(5, draws, {}, None).log_ratios, terms[:, 5:].sum())

    def total(**values):
        values = {**model.engine.parameters.fixed, **values}
        return model.engine.total(values)

    check_gradient(total, truth | ({"rho": 0.45} if family == "pareto" else {}))
    assert pickle.loads(pickle.dumps(model)).log_likelihood(truth) == model.log_likelihood(truth)


@pytest.mark.filterwarnings("ignore:The likelihood is flat in `discount`")
@pytest.mark.parametrize("family", ["normal", "weibull", "inverse_gaussian", "power_exponential"])
def test_the_default_start_follows_the_units(family):
    data, _ = simulated(family, 150)
    moved = data.assign(y=1e-4 * data["y"], x=data["x"] + 50)
    first, second = (bg.GammaBetaSSM("y ~ x", d, family=family).mle() for d in (data, moved))
    assert second.log_likelihood - first.log_likelihood == pytest.approx(148 * np.log(1e4))
    assert second.params["discount"] == pytest.approx(first.params["discount"], abs=1e-5)


SHORT = pd.DataFrame({"y": [2, 0, np.nan, 4, 1], "x": [0.3, -1.0, 0.0, 0.8, 0.1]})
FIXED = {"discount": 0.7, "mu_x": 0.5}


def short():
    return bg.GammaBetaSSM("y ~ x", SHORT, family="poisson", a0=3, b0=2, priors=FIXED)


def test_smoothing_matches_brute_force_monte_carlo():
    """Run assumptions A2 and A3 forward, and weight each path by the data."""
    rng, count = np.random.default_rng(0), 200_000
    shape, level, levels, weights = 3.0, rng.gamma(3.0, 1 / 2, count), [], np.ones(count)
    for y, x in SHORT.to_numpy():
        levels.append(level := level * rng.beta(0.7 * shape, 0.3 * shape, count) / 0.7)
        shape = 0.7 * shape + np.nan_to_num(y)
        weights *= 1.0 if np.isnan(y) else stats.poisson.pmf(y, level * np.exp(0.5 * x))

    def features(levels):
        return np.hstack([levels, levels**2, levels[:, 1:] * levels[:, :-1], levels < 1])

    brute, shares = features(np.array(levels).T), weights / weights.sum()
    expected = shares @ brute
    error = np.sqrt(shares**2 @ (brute - expected) ** 2)
    model = short()
    ours = features(model.engine.paths(repeated(model, {}, 8000), rng)["mu_level"])
    gap = np.abs(ours.mean(axis=0) - expected)
    assert (gap < 4 * np.hypot(error, ours.std(axis=0) / np.sqrt(len(ours)))).all()
    states = model.mle().states()
    exact = np.r_[states["mu_level"], states["mu_level"] ** 2 + states["mu_level_se"] ** 2]
    assert (np.abs(exact - expected[:10]) < 4 * error[:10]).all()
    assert_sample_mean(weights, np.exp(model.log_likelihood({})))


def test_forecasts_by_simulation_and_by_the_closed_approximation():
    shape, rate = 3.0, 2.0
    for y, x in SHORT.to_numpy():
        shape, rate = 0.7 * shape + np.nan_to_num(y), 0.7 * rate + np.exp(0.5 * x) * (y >= 0)

    def law(shape, rate):
        return stats.nbinom(shape, rate / (rate + 1))

    counts, estimate = np.arange(60), short().mle()
    first = law(0.7 * shape, 0.7 * rate).pmf(counts)
    second = law(0.7 * (0.7 * shape + counts[:, None]), 0.7 * (0.7 * rate + 1)).pmf(counts)
    y = estimate.forecast(2, {"x": 0.0}, 1, draws=10_000)["y"].values[0]
    assert_sample_mean(y[:, 0, None] == counts[:5], first[:5])
    assert_sample_mean(y[:, 1, None] == counts[:5], (first @ second)[:5])
    assert_sample_mean(y.prod(axis=1), (first * counts) @ second @ counts)
    y = estimate.forecast(6, {"x": 0.0}, 1, draws=10_000, approximate=True)["y"].values[0]
    assert_sample_mean(
        y[:, 5, None] == counts[:5], law(0.7**6 * shape, 0.7**6 * rate).pmf(range(5))
    )
    with pytest.raises(ValueError, match="Only GammaBetaSSM"):
        bg.GLARMA("y ~ 1", SHORT, family="poisson").mle().forecast_table(2, approximate=True)


def test_irregular_times_discount_by_the_power_of_the_gap():
    data = pd.DataFrame({"y": [2, 0, 4, 1, 3]}, index=[1, 2, 5, 6, 10])
    options = {"family": "poisson", "a0": 3, "b0": 2}
    with pytest.warns(bg.DataWarning, match="no row"):
        expected = bg.GammaBetaSSM("y ~ 1", data, **options).log_likelihood({"discount": 0.7})
    elapsed = bg.GammaBetaSSM("y ~ 1", data, spacing="elapsed", **options)
    assert elapsed.log_likelihood({"discount": 0.7}) == pytest.approx(expected)

    hours = np.array([0, 1, 2, 3, 5.37])
    data.index = pd.Timestamp("2020-01-01") + pd.to_timedelta(hours, unit="h")
    shape, rate, expected = 3.0, 2.0, 0.0
    for y, gap in zip(data["y"], np.diff(hours, prepend=-1), strict=True):
        shape, rate = 0.7**gap * shape, 0.7**gap * rate
        expected += stats.nbinom.logpmf(y, shape, rate / (rate + 1))
        shape, rate = shape + y, rate + 1
    elapsed = pickle.loads(
        pickle.dumps(bg.GammaBetaSSM("y ~ 1", data, spacing="elapsed", **options))
    )
    assert elapsed.log_likelihood({"discount": 0.7}) == pytest.approx(expected)


def test_a_discount_of_one_is_the_static_conjugate_model():
    y = polio_data()["cases"]
    model = bg.GammaBetaSSM("cases ~ 1", y, family="poisson", a0=2, b0=3, priors={"discount": 1})
    expected = special.gammaln(2 + y.sum()) - special.gammaln(y + 1).sum()
    expected += 2 * np.log(3) - (2 + y.sum()) * np.log(3 + len(y))
    assert model.log_likelihood({}) == pytest.approx(expected)
    assert_allclose(model.mle().states()["mu"], (2 + y.sum()) / (3 + len(y)))
    assert np.ptp(model.simulate(random_seed=1)["mu"].values) < 1e-12


def test_a_run_of_zeros_does_not_underflow():
    data = pd.DataFrame({"y": np.r_[1, np.zeros(999), 1]})
    model = bg.GammaBetaSSM("y ~ 1", data, family="poisson", a0=1, b0=1)
    last = model.engine.one_step_density(repeated(model, {"discount": 0.1}))[0, -1]
    # As the shape a vanishes, P(1) = a / (rate + 1), and the rate settles at w / (1 - w).
    assert last == pytest.approx(np.log(1.1) + 1000 * np.log(0.1) - np.log(1 / 9 + 1))


def test_pearson_and_deviance_residuals():
    estimate = bg.GammaBetaSSM("cases ~ 1", polio_data(), family="poisson", a0=1, b0=1).mle()
    y, discount, shape, rate = (
        polio_data()["cases"].to_numpy(),
        estimate.params["discount"],
        [1],
        [1],
    )
    for value in y[:-1]:
        shape, rate = [*shape, discount * shape[-1] + value], [*rate, discount * rate[-1] + 1]
    law = stats.nbinom(discount * np.array(shape), 1 / (1 + 1 / (discount * np.array(rate))))
    assert_allclose(estimate.residuals("pearson"), (y - law.mean()) / law.std())
    assert_allclose(estimate.residuals("deviance"), sm.families.Poisson().resid_dev(y, law.mean()))

    flow = bg.datasets.load("nile")["flow"]
    fixed = {"chi": 40.0, "discount": 0.8}
    estimate = bg.GammaBetaSSM("flow ~ 1", flow, family="gamma", a0=1e-9, priors=fixed).mle()
    deviance = sm.families.Gamma().resid_dev(flow, flow.ewm(alpha=0.2).mean().shift(), scale=1 / 40)
    assert_allclose(estimate.residuals("deviance")[1:], deviance[1:], atol=1e-7)
    assert estimate.residuals("pearson").isna().tolist() == [True] + [False] * 99


@pytest.mark.filterwarnings("ignore:The likelihood is flat in `discount`, `rho`")
def test_petrobras_is_compared_across_families():
    data = reference_data("petrobras")
    with pytest.raises(bg.DataError, match="exactly 0 at 30 of its times.*every model"):
        bg.GammaBetaSSM("returns ~ 1", data, family="gamma", squared=True)
    with pytest.raises(bg.NumericalError, match="deviance is infinite"):
        bg.GammaBetaSSM("returns ~ 1", data, family="normal").mle().residuals("deviance")
    data = data.mask(data == 0)
    names = ["generalized_gamma", "gamma", "normal", "laplace", "pareto", "inverse_gaussian"]
    found = {
        name: bg.GammaBetaSSM(
            "returns ~ 1", data, family=name, squared=not CONJUGATES[name].signed
        ).mle()
        for name in names
    }
    heights = {name: estimate.log_likelihood for name, estimate in found.items()}
    # The order of the paper's table 3, but for its last two, which are both far behind.
    assert sorted(names, key=heights.get, reverse=True)[:4] == names[:4]
    assert max(heights["pareto"], heights["inverse_gaussian"]) < heights["laplace"] - 100
    nested = {"discount": found["normal"].params["discount"], "chi": 0.5}
    assert found["gamma"].model.log_likelihood(nested) == pytest.approx(heights["normal"])
    squares = bg.GammaBetaSSM("returns ~ 1", data**2, family="gamma").mle()
    jacobian = np.log(data["returns"].abs()).sum()
    assert squares.log_likelihood + jacobian == pytest.approx(heights["gamma"])


def test_rio_fits_with_pollutants():
    data = reference_data("rio_respiratory")
    estimate = bg.GammaBetaSSM("resp_under5 ~ so2 + co + pm", data, family="poisson").mle()
    glm = sm.GLM(
        data["resp_under5"], sm.add_constant(data[["so2", "co", "pm"]]), sm.families.Poisson()
    )
    assert estimate.aic < glm.fit().aic - 50
    assert (estimate.summary()["se"] > 0).all()
    # A Gaussian random walk on the log scale should find the same effects, as in table 2.
    walk = bg.GEST("resp_under5 ~ rw() + so2 + co + pm", data, family="poisson").mle().summary()
    effects = estimate.summary().drop("discount")
    assert (np.abs(effects["estimate"] - walk["estimate"][effects.index]) < effects["se"]).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"family": "weibul"}, bg.FormulaError, "Did you mean `weibull`"),
        ({"family": "negative_binomial"}, bg.FormulaError, "no family"),
        ({"family": "gamma"}, bg.DataError, "is 0 at 1970-01.*exactly 0 at 64"),
        ({"family": "pareto"}, bg.DataError, "needs values above 0"),
        ({"family": "borel_tanner"}, bg.DataError, "counts of 1 or more"),
        ({"family": "borel_tanner", "priors": {"rho": 1.5}}, bg.FormulaError, "whole number"),
        ({"formula": "trend ~ 1", "family": "gamma"}, bg.DataError, "squared=True"),
        ({"formula": "trend ~ 1"}, bg.DataError, "`trend` is -0.072 at 1970-01"),
        ({"formula": f"cases ~ rw() + {SEASON}"}, bg.FormulaError, "only fixed effects"),
        ({"squared": True}, bg.FormulaError, "family of positive numbers"),
        ({"spacing": "elapse"}, bg.FormulaError, "Did you mean `elapsed`"),
        ({"a0": 0}, bg.FormulaError, "`a0` must be a number above 0"),
        ({"priors": {"discount": 1.2}}, bg.FormulaError, "at most 1"),
    ],
)
def test_bad_statements(options, error, message):
    defaults = {"formula": "cases ~ 1", "data": polio_data(), "family": "poisson"}
    with pytest.raises(error, match=message):
        bg.GammaBetaSSM(**defaults | options)


def test_a_location_is_fixed_at_zero_until_it_is_given_a_prior():
    data, _ = simulated("normal", 300)
    data["y"] += 10
    with pytest.warns(bg.DataWarning, match="centred on `theta` = 0"):
        bg.GammaBetaSSM("y ~ x", data, family="normal")
    priors = {"theta": bg.Prior("Normal", mu=0, sigma=20)}
    theta = (
        bg.GammaBetaSSM("y ~ x", data, family="normal", priors=priors).mle().summary().loc["theta"]
    )
    assert abs(theta["estimate"] - 10) < 4 * theta["se"] < 1


def weighted_panel():
    """Two simulated series with replicates. One starts late and lacks a time."""
    rng = np.random.default_rng(0)
    spans = {"a": range(8), "b": [2, 3, 5, 6, 7]}
    keys = [(t, g) for g, span in spans.items() for t in span for _ in range(rng.integers(1, 4))]
    frame = pd.DataFrame(keys, columns=["t", "g"])
    columns = {"y": rng.weibull(1.5, len(frame)), "x": rng.normal(size=len(frame))}
    return frame.assign(**columns, w=rng.choice([0.5, 1, 2], len(frame)))


def test_every_shape_at_once_agrees_with_quadrature():
    frame, limit = weighted_panel(), 1.2
    shape = {"group": "g", "replicates": True, "censor_above": limit, "weights": "w", "time": "t"}
    model = bg.GammaBetaSSM("y ~ x", frame, family="weibull", a0=3.0, b0=2.0, **shape)
    params = {"mu_x": 0.3, "discount": 0.8, "nu": 1.5}
    levels = np.exp(np.linspace(-25, 4, 6000))
    total, filtered_means = 0.0, {}
    for label, series in frame.groupby("g"):
        mean, variance, last = 3 / 2, 3 / 4, series["t"].min() - 1
        for t, rows in series.groupby("t"):
            # Discounting keeps the mean, and the level given the past is the gamma of its moments.
            variance, last = variance / 0.8 ** (t - last), t
            mass = stats.gamma.pdf(levels, mean**2 / variance, scale=variance / mean) * levels
            mass /= mass.sum()
            for y, x, w in rows[["y", "x", "w"]].to_numpy():
                law = stats.weibull_min(1.5, scale=(levels * np.exp(0.3 * x)) ** (-1 / 1.5))
                mass *= (law.sf(limit) if y >= limit else law.pdf(y)) ** w
            total += np.log(mass.sum())
            mean = np.average(levels, weights=mass)
            variance = np.average((levels - mean) ** 2, weights=mass)
            filtered_means[t, label] = mean
    assert model.log_likelihood(params) == pytest.approx(total, abs=1e-7)
    found = estimate_at(model, params).states(filtered=True)["mu_level"]
    for (t, label), mean in filtered_means.items():
        assert_allclose(found.sel(time=t, group=label).dropna("replicate"), mean, rtol=1e-7)
    check_gradient(lambda **values: model.engine.total(values), params)


def test_each_series_of_a_panel_is_its_own_model():
    rng = np.random.default_rng(0)
    frames = {
        label: pd.DataFrame({"t": times, "g": label, "y": rng.poisson(size, len(times))})
        for label, times, size in [("a", range(3, 20), 2.0), ("b", range(20), 300.0)]
    }
    options, params = {"family": "poisson", "time": "t"}, {"discount": 0.7}
    whole = bg.GammaBetaSSM("y ~ 1", pd.concat(frames.values()), group="g", **options)
    each = {label: bg.GammaBetaSSM("y ~ 1", rows, **options) for label, rows in frames.items()}
    total = sum(model.log_likelihood(params) for model in each.values())
    assert whole.log_likelihood(params) == pytest.approx(total)
    together = estimate_at(whole, params)
    for label, model in each.items():
        alone = estimate_at(model, params)
        for name in ("mu", "mu_se"):
            assert_allclose(
                together.states()[name].sel(group=label).dropna("time"), alone.states()[name]
            )
        table = together.forecast_table(1).set_index("group")
        means = table["mean"], alone.forecast_table(1)["mean"].item()
        assert means[0][label] == pytest.approx(means[1])


@pytest.mark.parametrize(
    ("options", "log_tail"),
    [
        ({"family": "laplace", "censor_below": -1.0}, np.log(0.5) - 3 * np.log1p(2**0.5 / 2)),
        ({"family": "weibull", "squared": True, "censor_below": -1.0}, np.log(0.5 / 1.5**3)),
    ],
)
def test_a_signed_family_may_be_censored_away_from_its_centre(options, log_tail):
    model = bg.GammaBetaSSM("y ~ 1", {"y": [-2.0, 0.5, 1.0]}, a0=3.0, b0=2.0, **options)
    params = {"discount": 1.0} | ({"nu": 1.0} if "squared" in options else {})
    assert model.engine.one_step_density(repeated(model, params))[0, 0] == pytest.approx(log_tail)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson", "censor_above": 3},
        {"family": "gamma", "censor_above": 3},
        {"family": "weibull", "censor_below": 1},
        {"family": "laplace", "censor_below": 1, "priors": {"theta": 0}},
    ],
)
def test_a_tail_that_is_not_conjugate_is_refused(options):
    with pytest.raises(bg.FormulaError, match=r"`censor_(above|below)`.*no longer be gamma"):
        bg.GammaBetaSSM("y ~ 1", {"y": [1.0, 2, 5, 2]}, **options)


def test_a_new_series_is_forecast_from_a_level_of_shape_one():
    """A precision that is Gamma(w, rate) makes a Student's t with 2 w degrees of freedom."""
    returns = bg.datasets.load("dem_gbp")["returns"].to_numpy()[:40]
    data = pd.DataFrame({"g": np.repeat([0, 1], 20), "t": [*range(20)] * 2, "y": returns})
    model = bg.GammaBetaSSM("y ~ 1", data, family="normal", time="t", group="g")
    values = model.engine.parameters.constrain(model.engine.parameters.start())[0]
    estimate = estimate_at(model, values | {"discount": 0.8})
    future = pd.DataFrame({"g": [7], "t": [20]})
    table = estimate.forecast_table(1, future, quantiles=(0.5, 0.75, 0.975))
    median, quartile, far = table.loc[table["group"] == 7].iloc[0, -3:]
    ratio = stats.t.ppf(0.975, 1.6) / stats.t.ppf(0.75, 1.6)
    assert (far - median) / (quartile - median) == pytest.approx(ratio, rel=1e-3)
    assert np.isfinite(estimate.forecast(1, future, random_seed=0)["y"].sel(group=7)).all()
