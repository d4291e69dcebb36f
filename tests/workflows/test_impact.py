"""`impact`, against dense Gaussian formulas and on awkward input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_gest as bg
from bayes_gest.workflows.interventions.accumulation import variance_ratio
from tests.support import fits

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")

QUICK = {"draws": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}
MANY = QUICK | {"draws": 4000}
KNOWN = {"mu_rw_sd": 0.3, "sigma": 1.0}
START, WIDE = 40, 1e7


def series(n=55, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    y = 20 + rng.normal(0, 0.3, n).cumsum() + 2 * x + rng.normal(size=n)
    index = pd.date_range("2000-01", periods=n, freq="MS")
    return pd.DataFrame({"y": y + 3 * (np.arange(n) >= START), "x": x}, index)


def total_given(cov, y, seen, wanted):
    """The mean and sd of a sum of some elements of a centred normal vector, given others."""
    weights = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, wanted)].sum(axis=1))
    variance = cov[np.ix_(wanted, wanted)].sum() - weights @ cov[np.ix_(seen, wanted)].sum(axis=1)
    return weights @ y[seen], np.sqrt(variance)


def assert_normal(row, observed, mean, sd, level=0.95, draws=4000):
    """Within four Monte Carlo standard errors, which for these quantiles are below 2.7 sd/root."""
    error, z = 4 * sd / np.sqrt(draws), stats.norm.ppf((1 + level) / 2)
    assert row["observed"] == pytest.approx(observed)
    assert row["expected"] == pytest.approx(mean, abs=error)
    assert row["lower"] == pytest.approx(observed - mean - z * sd, abs=2.7 * error)
    assert row["upper"] == pytest.approx(observed - mean + z * sd, abs=2.7 * error)


def test_the_total_is_that_of_the_dense_gaussian_and_skips_gaps():
    data = series()
    data.iloc[[10, 43], 0] = np.nan
    model = bg.GaussianSSM("y ~ rw() + x", data.drop(data.index[47]), priors=KNOWN | {"mu_x": 2})
    result = bg.impact(model, "2003-05", "2004-04", 0.9, **MANY)
    t, wanted = np.arange(55), [k for k in range(40, 52) if k not in (43, 47)]
    cov = WIDE + 0.09 * np.minimum.outer(t, t) + np.eye(55)
    seen, left = [k for k in range(40) if k != 10], (data.y - 2 * data.x).to_numpy()
    mean, sd = total_given(cov, left, seen, wanted)
    table, observed = result.summary(), data.y.iloc[wanted].sum()
    mean += 2 * data.x.iloc[wanted].sum()
    assert_normal(table.loc["cumulative"], observed, mean, sd, 0.9)
    assert table.loc["average", "effect"] == pytest.approx(table.loc["cumulative", "effect"] / 10)
    assert table.loc["average", "relative"] == pytest.approx(observed / mean - 1, abs=0.003)
    assert result.effects.dims == ("chain", "draw", "time")
    assert np.flatnonzero(result.effects.isnull().any(["chain", "draw"])).tolist() == [3, 7]
    assert float(result.effects.sum("time").mean()) == pytest.approx(table.effect.iloc[1])
    assert "2 of 12 values are missing" in str(result)
    assert "the controls (`x`) were not themselves affected" in str(result)


def test_the_tail_probability_is_one_sided():
    data = pd.DataFrame({"y": [0.0] * 10 + [0.75] * 4})
    model = bg.GaussianSSM("y ~ 1", data, priors={"mu_intercept": 0, "sigma": 1})
    row = bg.impact(model, 10, **MANY).summary().loc["cumulative"]
    assert row["tail_probability"] == pytest.approx(stats.norm.sf(1.5), abs=4 * 0.25 / 4000**0.5)
    assert row[["relative", "relative_lower", "relative_upper"]].isna().all()


def test_a_logged_response_is_reported_on_its_own_scale():
    data = series().assign(people=np.linspace(1, 2, 55))
    priors = {"mu_intercept": 3.0, "sigma": 0.5}
    result = bg.impact(bg.GaussianSSM("log(y) ~ 1", data, priors=priors), "2003-05", **MANY)
    law, row = stats.lognorm(0.5, scale=np.exp(3)), result.summary().loc["average"]
    assert row["observed"] == pytest.approx(data.y[START:].mean())
    assert row["expected"] == pytest.approx(law.mean(), abs=4 * law.std() / np.sqrt(15 * 4000))
    model = bg.GaussianSSM("log(y / people) ~ 1", data, priors=priors)
    rate = bg.impact(model, "2003-05", **MANY).summary().loc["average"]
    assert rate["observed"] == pytest.approx((data.y / data.people)[START:].mean())
    assert rate["expected"] == pytest.approx(row["expected"])


def test_a_mean_that_a_few_draws_would_decide_gives_way_to_the_median():
    model = bg.GaussianSSM("log(y) ~ 1", series(41), priors={"mu_intercept": 3.0, "sigma": 4.0})
    with pytest.warns(bg.BayesGestWarning, match="is its median"):
        expected = bg.impact(model, "2003-05", **MANY).summary().loc["average", "expected"]
    assert np.log(expected) == pytest.approx(3.0, abs=4 * 1.26 * 4 / np.sqrt(4000))


def test_nothing_after_the_start_reaches_priors_scaling_or_knots():
    data = series()
    other = data.copy()
    other.iloc[START:] = other.iloc[START:] * [1e4, 50]
    other.iloc[START, 1] = data.iloc[START, 1]
    one, two = (
        bg.impact(bg.GaussianSSM("y ~ spline(x)", own), "2003-05", **QUICK, method="laplace")
        for own in (data, other)
    )
    assert one.fit.model.priors == bg.GaussianSSM("y ~ spline(x)", data[:START]).priors
    assert one.fit.summary().equals(two.fit.summary())
    first = [own.y.iloc[START] - x.effects[..., 0] for own, x in ((data, one), (other, two))]
    np.testing.assert_allclose(*first, atol=1e-8)


def panel(effect=3.0):
    rng = np.random.default_rng(1)
    t, g = np.indices((30, 3)).reshape(2, -1)
    y = rng.normal(0, 1, 30).cumsum()[t] + rng.normal(size=90) + effect * (g == 0) * (t >= 22)
    return pd.DataFrame({"t": t, "g": np.array(list("abc"))[g], "y": y})


def test_a_panel_learns_its_shared_path_from_the_untreated_series():
    def run(data, treated="a"):
        priors = {"mu_rw_sd": 1.0, "sigma": 1.0}
        model = bg.GaussianSSM("y ~ rw()", data, time="t", group="g", priors=priors)
        return bg.impact(model, 22, treated=treated, **QUICK | {"draws": 1000})

    data = panel()
    hidden, t = ((data.g == "a") & (data.t >= 22)).to_numpy(), data.t.to_numpy()
    cov = WIDE + np.minimum.outer(t, t) + np.eye(90)
    mean, sd = total_given(cov, data.y.to_numpy(), *map(np.flatnonzero, (~hidden, hidden)))
    result = run(data)
    assert_normal(result.summary().loc["cumulative"], data.y[hidden].sum(), mean, sd, draws=1000)
    assert run(panel(1e6)).summary().expected.equals(result.summary().expected)
    assert run(data, ["a", "b"]).effects.group.values.tolist() == ["a", "b"]
    for treated, message in (None, "must name the series"), ("aa", "Did you mean `a`"):
        with pytest.raises(ValueError, match=message):
            run(data, treated)


def test_placebos_are_the_same_analysis_and_end_before_the_start():
    model = bg.GaussianSSM("y ~ rw() + x", series(), priors=KNOWN | {"mu_x": 2})
    result = bg.impact(model, "2003-05", "2003-10", **QUICK)
    table = result.placebo(3)
    assert table.index.strftime("%Y-%m").tolist() == ["2001-11", "2002-05", "2002-11"]
    assert table.end.max() == pd.Timestamp("2003-04")
    again = bg.impact(model, "2002-05", "2002-10", **QUICK).summary().loc["cumulative"]
    assert table.iloc[1, 1:].tolist() == again.tolist()
    with pytest.raises(bg.DataError, match="room for 22 placebos"):
        result.placebo(23)
    data, pointwise, cumulative = result.plot().axes
    running = result.effects.cumsum("time").median(["chain", "draw"])
    np.testing.assert_allclose(cumulative.lines[1].get_ydata(), running)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ rw() + law", {}, "`law` is 0 in every row"),
        ("y ~ rw() + law", {"priors": {"mu_law": bg.Prior("Normal")}}, "`law` is 0 in every row"),
        ("y ~ rw() + sparse(x, law)", {}, "`law` never changes"),
        ("y ~ rw() + varying(law)", {}, "`law` never changes"),
        ("y ~ rw() + step('2003-05')", {}, "intervention of '2003-05'"),
        ("y ~ rw() + pulse('2004-01')", {}, "intervention of '2004-01'"),
        ("y ~ kind", {}, "a category that the model was not built with"),
        ("y ~ 1", {"breaks": ["2003-09"]}, "`breaks` is at 2003-09"),
    ],
)
def test_a_term_that_only_later_data_could_teach_is_refused(formula, options, message):
    data = series().assign(law=np.arange(55) >= START, kind=["a", "b"] * 25 + ["c"] * 5)
    model = (bg.RegimeSSM if "breaks" in options else bg.GaussianSSM)(formula, data, **options)
    with pytest.raises(bg.DataError, match=message):
        bg.impact(model, "2003-05", **QUICK)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "2000-01"}, "leaves no rows to fit"),
        ({"start": "2010"}, "`start` cannot be placed"),
        ({"end": "2002"}, "comes before start"),
        ({"end": "2030"}, "`end` cannot be placed"),
        ({"level": 95}, "between 0 and 1"),
        ({"treated": "y"}, "has no group="),
        ({"chain": 2}, "Did you mean `chains`"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        bg.impact(bg.GaussianSSM("y ~ rw()", series()), **{"start": "2003-05"} | arguments)


def test_what_cannot_be_compared_is_refused():
    data = series()
    with pytest.raises(bg.DataError, match="censored at 2003-0"):
        bg.impact(bg.GEST("y ~ x", data, censor_above=data.y[40:44].max()), "2003-05")
    data.iloc[START:44, 0] = np.nan
    with pytest.raises(bg.DataError, match="never observed from 2003-05 to 2003-08"):
        bg.impact(bg.GaussianSSM("y ~ rw()", data, priors=KNOWN), "2003-05", "2003-08", **QUICK)


def test_a_weekend_starts_on_monday_and_a_month_ends_on_its_last_day():
    data = series().set_axis(pd.bdate_range("2024-01-01", periods=55))
    model = bg.GaussianSSM("y ~ rw()", data, priors=KNOWN)
    times = bg.impact(model, "2024-02-17", "2024-02", **QUICK).effects.indexes["time"]
    assert times.equals(pd.bdate_range("2024-02-19", "2024-02-29"))


@pytest.mark.slow
@pytest.mark.parametrize("name", fits.CASES)
def test_every_builder_agrees_with_its_own_forecast(name):
    data, build = fits.data_of(name), fits.CASES[name].build
    result = fits.quietly(bg.impact, build(data), data.index[70], **fits.SAMPLING, random_seed=0)
    drawn = result.fit.forecast(10, data[["x"]].iloc[70:], random_seed=1)["y"].values.sum(axis=-1)
    table = result.summary()
    row = (table.loc["y"] if name == "multivariate" else table).loc["cumulative"]
    assert row["observed"] == pytest.approx(data.y[70:].sum())
    assert row["expected"] == pytest.approx(drawn.mean(), abs=4 * drawn.std() * np.sqrt(2 / 200))
    assert len(result.plot().axes) == 3 * len(table) // 2
    assert "were not themselves affected" in str(result)


def test_a_missing_slope_is_warned_of_and_a_stated_one_is_not():
    data = series()
    data["y"] = 0.1 * data["y"] + 0.5 * np.arange(55)
    with pytest.warns(bg.BayesGestWarning, match="interval for `y` is probably too narrow"):
        result = bg.impact(bg.GaussianSSM("y ~ rw() + x", data), "2003-05", **QUICK)
    assert "too narrow" in str(result)
    result = bg.impact(bg.GaussianSSM("y ~ trend() + x", data), "2003-05", **QUICK)
    assert "too narrow" not in str(result)


@pytest.mark.parametrize(("times", "steps"), [(48, 12), (200, 5)])
def test_independent_errors_fail_the_variance_ratio_at_its_level(times, steps):
    noise = np.random.default_rng(0).normal(size=(2000, times))
    ratios, chances = np.transpose([variance_ratio(own, steps) for own in noise])
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert stats.binomtest((chances < 0.025).sum(), len(noise), 0.025).pvalue > 0.001


def test_an_automatic_ensemble_is_sampled_as_auto_itself_would():
    data = series()
    result = bg.impact(bg.auto("y ~ x", data, progressbar=False), data.index[START])
    direct = bg.auto("y ~ x", data[:START], progressbar=False)
    found, expected = (
        {fit.source.trace.attrs["method"] for fit in ensemble.fits.values()}
        for ensemble in (result.fit, direct)
    )
    assert found == expected
