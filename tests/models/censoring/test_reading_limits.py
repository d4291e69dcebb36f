"""What text, flags and columns say of a censored response, against SciPy's probabilities."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from tests.support.saved import censored
from tests.support.stated import estimate_at, fit_at

RATE = {"mu_intercept": np.log(3.0)}
POISSON = stats.poisson(3.0)
NORMAL = {"mu_intercept": 100.0, "sigma": 15.0}
VALUES = np.array([94.0, 120.0, 90.0, 101.0, np.nan, 97.0])
FLAGS = np.array([True, False, True, False, False, False])


def counts(column, formula="y ~ 1", **options):
    return bg.GEST(formula, {"y": column}, family="poisson", **options)


@pytest.mark.parametrize(
    ("texts", "probability"),
    [
        (
            ["<5", " < 5", "\uff1c5", "<4.5", "<=4", "< = 4", "=<4", "≤4", "≦\u00a04"],
            POISSON.cdf(4),
        ),
        ([">4", "> 4.0", ">4.5", ">=5", "=>5", "≥ 5", "⩾5"], POISSON.sf(4)),
        (["<1", "<=0"], POISSON.pmf(0)),
    ],
)
def test_a_strict_sign_leaves_its_count_out(texts, probability):
    found = counts([*texts, "2"]).log_likelihood(RATE)
    assert found == pytest.approx(len(texts) * np.log(probability) + POISSON.logpmf(2))


def test_a_strict_sign_survives_a_transform_and_rounding():
    found = counts(["<25", "36"], "sqrt(y) ~ 1").log_likelihood(RATE)
    assert found == pytest.approx(POISSON.logcdf(4) + POISSON.logpmf(6))
    law = stats.norm(100, 15)
    model = bg.GEST("y ~ 1", {"y": ["<90", "<=90", "100", "110"]}, resolution=10)
    exact = np.log(np.diff(law.cdf([95, 105, 115])) / 10).sum()
    assert model.log_likelihood(NORMAL) == pytest.approx(law.logcdf([85, 95]).sum() + exact)


@pytest.mark.parametrize("limit", [4, 80])
def test_a_limit_beside_exact_zeros_starts_at_one(limit):
    law = stats.poisson(0.75 * limit)
    found = counts(["0", f"<={limit}", "90"]).log_likelihood({"mu_intercept": np.log(law.mean())})
    assert found == pytest.approx(np.log(law.cdf(limit) - law.pmf(0)) + law.logpmf([0, 90]).sum())


def test_the_zeros_of_a_stretch_with_no_limit_say_nothing_of_the_rest():
    shown = [1, 0, 3, 0, 2, 0]
    found = counts([*map(str, shown), "<5", "6", "<5"]).log_likelihood(RATE)
    assert found == pytest.approx(POISSON.logpmf([*shown, 6]).sum() + 2 * POISSON.logcdf(4))


def test_a_stated_limit_hides_zeros_unless_the_family_models_them():
    found = counts([0, 4, 6], censor_below=4).log_likelihood(RATE)
    assert found == pytest.approx(2 * POISSON.logcdf(4) + POISSON.logpmf(6))
    law, params = stats.gamma(4, 0, 0.25), {"mu_intercept": 0.0, "sigma": 0.5, "nu": 0.2}
    trace, exact = 0.8 * law.cdf(0.7), 0.8 * law.pdf(2)
    for data, limit, chances in [
        (["0", "<0.7", "2"], None, [0.2, trace, exact]),
        ([0, 0.7, 2], 0.7, [0.2, trace, exact]),
        ([0, 0, 2], 0.7, [0.2 + trace, 0.2 + trace, exact]),
    ]:
        model = bg.GEST("y ~ 1", {"y": data}, family="zero_adjusted_gamma", censor_below=limit)
        assert model.log_likelihood(params) == pytest.approx(np.log(chances).sum())


def test_a_limit_beside_exact_ones_stops_short_of_them():
    model = bg.GEST("y ~ 1", {"y": ["1", ">0.9", "0.5"]}, family="one_inflated_beta")
    law = stats.beta(3, 3)
    found = model.log_likelihood({"mu_intercept": 0.0, "sigma": 6.0, "nu": 0.3})
    assert found == pytest.approx(np.log([0.3, 0.7 * law.sf(0.9), 0.7 * law.pdf(0.5)]).sum())


def test_residuals_beside_exact_zeros_keep_to_their_own_range():
    y = POISSON.rvs(600, random_state=0)
    model = counts(np.where((y > 0) & (y < 3), "<3", y.astype(str)))
    ranks = stats.norm.cdf(np.ravel(estimate_at(model, RATE).residuals()))[(y > 0) & (y < 3)]
    assert POISSON.pmf(0) < ranks.min() < ranks.max() < POISSON.cdf(2)


def test_a_backtest_beside_exact_zeros_knows_that_a_limit_is_not_zero():
    model = counts(["0", "<3", "5", "<3"], priors={"mu_intercept": 0.0})
    result = bg.backtest(model, 3, draws=200, chains=1, random_seed=0, progressbar=False)
    law = stats.poisson(1.0)
    inside = (0.9 - law.cdf(0)) / (law.cdf(2) - law.cdf(0))
    assert result.forecasts["coverage_80"].item() == pytest.approx(inside)


def test_a_first_zero_in_later_rows_changes_the_earlier_limits_too():
    early, late = ["<5", "6", "<5", "7"], ["0", "<5"]
    fit = counts(early).fit(200, method="laplace", chains=1, random_seed=0, progressbar=False)
    updated = fit.update({"y": late})
    assert updated.source.weighted is None
    assert updated.model.log_likelihood(RATE) == counts(early + late).log_likelihood(RATE)


@pytest.mark.parametrize(
    "flags",
    [
        FLAGS,
        FLAGS.astype(int),
        np.where(np.isnan(VALUES), np.nan, FLAGS),
        pd.array([True, False, True, False, None, False], dtype="boolean"),
        np.where(FLAGS, "TRUE", "FALSE"),
        pd.Categorical(np.where(FLAGS, " Yes", "no")),
    ],
)
@pytest.mark.parametrize("keyword", ["censor_below", "censor_above"])
def test_a_flag_makes_its_row_a_limit(flags, keyword):
    model = bg.GEST("y ~ 1", pd.DataFrame({"y": VALUES, "flag": flags}), **{keyword: "flag"})
    law = stats.norm(100, 15)
    tails = law.logcdf(VALUES) if keyword == "censor_below" else law.logsf(VALUES)
    expected = np.nansum(np.where(FLAGS, tails, law.logpdf(VALUES)))
    assert model.log_likelihood(NORMAL) == pytest.approx(expected)


def test_later_flags_are_flags_though_they_are_all_one():
    model = bg.GEST("y ~ 1", {"y": VALUES, "flag": FLAGS * 1}, censor_below="flag")
    table = model.inputs.append(model.engine.observations.table, {"y": [80.0], "flag": [1]})
    gain = model.on(table).log_likelihood(NORMAL) - model.log_likelihood(NORMAL)
    assert gain == pytest.approx(stats.norm.logcdf(80, 100, 15))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"y": [1, 2, 3], "c": [True, None, False]}, {"censor_below": "c"}, "`c` flags.*missing"),
        ({"y": [1, 2, 3], "c": ["yes", "maybe", "no"]}, {"censor_below": "c"}, "'maybe' at"),
        ({"y": [0.5, 2, 3], "c": [1, 0, 0]}, {"censor_below": "c"}, r"astype\(bool\)"),
        ({"y": [5, 2, 3], "c": [1, 0, 0]}, {"censor_below": "c"}, r"astype\(bool\)"),
        ({"y": [0.5, 2, 3], "c": [1, None, None]}, {"censor_below": "c"}, r"astype\(bool\)"),
        ({"y": [-1, 2, 3], "c": [0, 0, 0]}, {"censor_below": "c"}, r"astype\(bool\)"),
        ({"y": [">1", "2"], "c": [True, False]}, {"censor_below": "c"}, "both below and above"),
        ({"y": ["<LOD", "2"]}, {}, "censored but has no limit"),
        ({"y": ["<0", "2"]}, {"family": "poisson"}, "to -1 or less"),
        ({"y": [">5", "2"]}, {"family": "binomial", "trials": 5}, "to 6 or more"),
        ({"y": [1, 2]}, {"censor_below": np.array([True, False])}, "column's name"),
        ({"y": [1, 2]}, {"sized_by": "recorded"}, "has no limit"),
    ],
)
def test_the_cause_is_named(data, options, message):
    with pytest.raises((bg.DataError, bg.FormulaError), match=message):
        bg.GEST("y ~ 1", data, **options)


@pytest.mark.parametrize("builder", [bg.GaussianSSM, bg.GarchSSM, bg.MarkovSSM, bg.RegimeSSM])
def test_other_builders_read_limits_from_text(builder):
    model = builder("y ~ 1", {"y": ["3", "≤2", "5", "4"] * 5})
    assert list(model.engine.has_mass) == [False, True, False, False] * 5


def test_auto_names_censoring():
    with pytest.raises(bg.DataError, match=r"'≤2' at .*censored value.*GEST"):
        bg.auto("y", {"y": ["3", "≤2", "5", "4"] * 5})


def test_lags_read_what_would_be_recorded():
    """With almost no noise, y is 0.5 max(last y, -1) - 2, which settles at -2.5 and not at -4."""
    params = {"mu_intercept": -2.0, "mu_lag(y, 1)": 0.5, "sigma": 1e-3}
    model = bg.GEST("y ~ lag(y, 1)", {"y": ["2", "<-1", "1", "0", "<-1", "3"]})
    forecast = estimate_at(model, params).forecast_table(4, random_seed=0)
    assert_allclose(forecast["mean"], [-0.5, -2.25, -2.5, -2.5], atol=0.01)
    assert_allclose(model.simulate(params, random_seed=0)["y"][0, -1], -2.5, atol=0.01)


def test_an_exact_row_takes_the_limit_of_its_stretch():
    column = ["0.1", "3", "0.2", "<0.7", "2", "<0.7", "0.5", "<0.3", "4", "<0.3"]
    fit = fit_at(bg.GEST("log(y) ~ 1", {"y": column}), {"mu_intercept": -4.0, "sigma": 0.1})
    tree = fit.posterior_predictive()
    drawn = tree.posterior_predictive["y"].values[0]
    assert (drawn[:, 3:] == [0.7, 0.7, 0.7, 0.3, 0.3, 0.3, 0.3]).all()
    assert (drawn[:, :3] < 0.1).all() and (tree.uncensored_predictive["y"] < 0.1).all()
    assert tree.constant_data["y"].values.tolist() == ["<" not in text for text in column]


def test_replicated_counts_keep_their_zeros():
    fit = fit_at(counts(["0", "<5", "6", "<5"]), {"mu_intercept": 0.0}, draws=100)
    drawn = fit.posterior_predictive().posterior_predictive["y"].values
    assert set(drawn[drawn < 5]) == {0, 4}


def test_an_earlier_file_is_the_model_that_it_was():
    expected = json.loads(censored.PATH.with_suffix(".json").read_text())
    for name, figure in censored.figures(bg.load(censored.PATH)).items():
        assert_allclose(figure, expected[name], rtol=1e-6)
