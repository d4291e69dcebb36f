"""Effects and contrasts against statsmodels, and against their formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import bayes_gest as bg
from tests.support.stated import estimate_at, fit_at


def rows(count=300, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=count), "d": rng.integers(2, size=count)})
    frame["arm"] = rng.choice(["a", "b", "c"], count)
    frame["exposure"] = rng.uniform(1, 3, count)
    linear = 0.3 + 0.5 * frame["x"] + 0.6 * frame["d"]
    frame["count"] = rng.poisson(np.exp(linear) * frame["exposure"])
    frame["event"] = 1 * (rng.logistic(size=count) < linear)
    frame["y"] = np.exp(linear + rng.normal(0, 0.5, count))
    return frame


@pytest.mark.parametrize(
    ("response", "family", "peer"),
    [("count", "poisson", smf.poisson), ("event", "bernoulli", smf.logit)],
)
def test_contrasts_are_the_average_marginal_effects_of_statsmodels(response, family, peer):
    frame = rows()
    theirs = peer(f"{response} ~ d + x", frame).fit(disp=0).get_margeff(dummy=True)
    estimate = bg.GEST(f"{response} ~ d + x", frame, family=family).mle()
    discrete = estimate.contrast({"d": 1}, {"d": 0}).loc["difference"]
    assert discrete["mean"] == pytest.approx(theirs.margeff[0], rel=1e-4)
    # The delta method is symmetric, and ours follows the curve of the link.
    assert_allclose(
        discrete[["lower", "upper"]], theirs.conf_int()[0], atol=0.2 * theirs.margeff_se[0]
    )
    moved = [estimate.predict(frame.assign(x=frame["x"] + h))["expected"] for h in (1e-5, -1e-5)]
    assert float((moved[0] - moved[1]).mean()) / 2e-5 == pytest.approx(theirs.margeff[1], rel=1e-4)


def test_an_effect_goes_through_interactions_and_offsets_and_splits_by_a_column():
    frame = rows()
    offset = np.log(frame["exposure"])
    theirs = smf.poisson("count ~ arm * x + I(x**2)", frame, offset=offset).fit(disp=0)
    formula = "count ~ arm * x + I(x**2) + offset(log(exposure))"
    estimate = bg.GEST(formula, frame, family="poisson").mle()
    ours = estimate.effect("x", [-1, 2], by="arm")["mean"]
    for x in -1, 2:
        means = theirs.predict(frame.assign(x=x), offset=offset).groupby(frame["arm"]).mean()
        assert_allclose(ours[x], means, rtol=1e-4)
    arms = [theirs.predict(frame.assign(arm=arm), offset=offset).mean() for arm in "abc"]
    assert estimate.effect("arm")["mean"].to_dict() == pytest.approx(
        dict(zip("abc", arms, strict=True)), rel=1e-4
    )
    doubled = estimate.contrast({"exposure": 2}, {"exposure": 1}).loc["ratio"]
    assert_allclose(doubled, [2, 2, 2, 1])


def test_the_mean_of_a_logged_response_has_the_effect_on_its_spread_too():
    frame = rows()
    model = bg.GEST("log(y) ~ x", frame, sigma="d")
    params = {"mu_intercept": 0.3, "mu_x": 0.5, "sigma_intercept": -1.0, "sigma_d": 0.7}
    effect = estimate_at(model, params).effect("d")["mean"]
    sds = np.exp([-1.0, -0.3])
    assert_allclose(effect, np.exp(0.3 + 0.5 * frame["x"]).mean() * np.exp(sds**2 / 2))


@pytest.mark.parametrize(
    ("response", "family", "params", "mean"),
    [
        ("sqrt(y)", "normal", {"mu_intercept": 3.0, "sigma": 0.4}, 9.16),
        ("sqrt(y)", "gamma", {"mu_intercept": np.log(3), "sigma": 0.5}, 9 * 1.25),
        (
            "log(y)",
            "logistic",
            {"mu_intercept": 0.0, "sigma": 0.2},
            0.2 * np.pi / np.sin(0.2 * np.pi),
        ),
        ("log1p(y)", "gamma", {"mu_intercept": 0.0, "sigma": 0.25}, (15 / 16) ** -16 - 1),
        ("sqrt(y)", "logistic", {"mu_intercept": 5.0, "sigma": 0.3}, 25 + (0.3 * np.pi) ** 2 / 3),
        ("I(y / 10)", "gamma", {"mu_intercept": np.log(3), "sigma": 0.5}, 30.0),
    ],
)
def test_the_expected_value_is_that_of_the_column(response, family, params, mean):
    model = bg.GEST(f"{response} ~ 1", rows(30), family=family)
    predicted = fit_at(model, params, draws=2).predict({"time": [3]})
    assert_allclose(predicted["expected"], mean, rtol=2e-3)


def test_the_exponential_of_a_t_has_no_mean():
    model = bg.GEST("log(y) ~ d", rows(30), family="student_t")
    estimate = estimate_at(model, {"mu_intercept": 1.0, "mu_d": 0.5, "sigma": 0.3, "nu": 6.0})
    with pytest.warns(bg.BayesGestWarning, match="`y` has no mean"):
        assert_allclose(estimate.effect("d")["mean"], np.exp([1.0, 1.5]))


def test_a_lasting_change_is_the_sum_of_its_lags():
    model = bg.GEST("count ~ x + lag(x, [1, 3])", rows(60), family="poisson")
    slopes = {"mu_x": 0.1, "mu_lag(x, 1)": 0.3, "mu_lag(x, 3)": -0.2}
    estimate = estimate_at(model, {"mu_intercept": 1.0, **slopes})
    settings = {"x": 1.5}, {"x": 0.5}
    assert estimate.contrast(*settings).loc["ratio", "mean"] == pytest.approx(np.exp(0.2))
    by_lag = estimate.contrast(*settings, by="lag").loc["ratio", "mean"]
    assert by_lag.to_dict() == pytest.approx({0: np.exp(0.1), 1: np.exp(0.3), 3: np.exp(-0.2)})


def test_earlier_responses_stay_as_they_were_observed():
    frame = rows(60)
    lagged = bg.GaussianSSM("y ~ lag(y, 1) + x", frame)
    params = {"mu_intercept": 0.0, "mu_lag(y, 1)": 0.8, "mu_x": 0.5, "sigma": 1.0}
    effect = estimate_at(lagged, params).effect("x", [0, 1])["mean"]
    assert_allclose(effect, 0.8 * frame["y"][:-1].mean() + np.array([0, 0.5]))

    glarma = bg.GLARMA("count ~ x", frame, family="poisson", ma=[1])
    estimate = estimate_at(glarma, {"mu_intercept": 1.2, "mu_x": 0.4, "theta": [0.2]})
    ratio = estimate.contrast({"x": 1}, {"x": 0}).loc["ratio", "mean"]
    assert ratio == pytest.approx(np.exp(0.4))


def test_a_driver_acts_through_its_state():
    model = bg.GaussianSSM("y ~ ar(1, drivers=x)", rows(20))
    params = {"mu_intercept": 2.0, "mu_ar_phi": 0.5, "mu_ar_sd": 1.0, "mu_ar_drivers": [0.3]}
    by_time = estimate_at(model, params | {"sigma": 1.0}).contrast({"x": 1}, {"x": 0}, by="time")
    wanted = lfilter([0.3], [1, -0.5], np.arange(20) > 0)
    assert_allclose(by_time.loc["difference", "mean"], wanted, atol=1e-9)


def test_a_switching_coefficient_has_each_regime_s_effect():
    model = bg.RegimeSSM("y ~ x", rows(20), breaks=[8], switching=["mu_x"])
    estimate = estimate_at(model, {"mu_intercept": 1.0, "mu_x": [0.5, 2.0], "sigma": 1.0})
    by_time = estimate.contrast({"x": 1}, {"x": 0}, by="time").loc["difference", "mean"]
    assert_allclose(by_time, np.where(np.arange(20) < 8, 0.5, 2.0))


def test_what_drives_the_variance_is_refused_only_where_it_would_move_the_mean():
    frame = rows(60)
    params = {"mu_intercept": 1.0, "mu_x": 0.5, "omega": 0.1, "alpha": 0.1, "beta": 0.5}
    plain, logged = (bg.GarchSSM(f"{y} ~ x", frame, variance_drivers="x") for y in ("y", "log(y)"))
    params |= {name: 0.1 for name in plain.priors if name not in params}
    assert_allclose(estimate_at(plain, params).effect("x", [0, 2])["mean"], [1, 2])
    with pytest.raises(bg.DataError, match="drives the recursion of the variance"):
        estimate_at(logged, params).effect("x", [0, 2])


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(40).repeat(4), "month": np.tile([0, 2, 4, 6], 40)})
    frame["treated"] = frame["id"] % 2
    frame["y"] = rng.normal(size=40).repeat(4) + rng.normal(0, 0.5, 160)
    frame["y"] += 10 + 0.3 * frame["treated"] * frame["month"]
    options = {"time": "month", "group": "id", "spacing": "continuous"}
    return frame, bg.GaussianSSM("y ~ treated * month + (1 | id)", frame, **options).mle()


def test_the_effect_at_month_five_may_be_asked_in_three_ways(trial):
    frame, estimate = trial
    theirs = smf.mixedlm("y ~ treated * month", frame, groups="id").fit(reml=False)
    wanted = theirs.t_test(np.array([[0, 1, 0, 5.0]]))
    by_rows = estimate.contrast({"treated": 1}, {"treated": 0}, data={"month": 5})
    by_setting = estimate.contrast({"treated": 1, "month": 5}, {"treated": 0, "month": 5})
    by_time = estimate.contrast({"treated": 1}, {"treated": 0}, {"month": [3, 5]}, by="month")
    for found in by_rows, by_setting, by_time.xs(5, level="month"):
        difference = found.loc["difference"]
        assert difference["mean"] == pytest.approx(wanted.effect[0], rel=1e-3)
        assert_allclose(
            difference[["lower", "upper"]], wanted.conf_int()[0], atol=0.1 * wanted.sd.item()
        )


def test_the_probability_above_is_that_of_the_normal_estimate(trial):
    estimate = trial[1]
    row = estimate.summary().loc["mu_treated"]
    found = estimate.contrast({"treated": 1}, {"treated": 0}, {"month": 0})["probability_above"]
    assert_allclose(found, stats.norm.cdf(row["estimate"] / row["se"]), atol=0.02)


def test_the_plot_has_a_curve_for_each_group_and_a_rug(trial):
    (ax,) = trial[1].plot("effect", x="month", by="treated").axes
    effect = trial[1].effect("month", by="treated")["mean"].unstack()
    assert_allclose([line.get_ydata() for line in ax.lines], effect.T)
    assert len(ax.collections[-1].get_segments()) == 160


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.effect("treatd"), r"no covariate `treatd`.*treated"),
        (lambda fit: fit.effect("y"), "`y` is a response"),
        (lambda fit: fit.effect("id"), "`id` only groups the rows"),
        (lambda fit: fit.effect("treated", ["yes"]), "`treated`"),
        (lambda fit: fit.effect("treated", []), "no values"),
        (lambda fit: fit.effect("treated", [np.nan]), "`treated` is missing"),
        (lambda fit: fit.effect("treated", by="sex"), "`by` names `sex`"),
        (lambda fit: fit.effect("treated", by="treated"), "cannot also split"),
        (lambda fit: fit.effect("treated", by="lag"), "no lag of `treated`"),
        (lambda fit: fit.effect("treated", level=95), "`level` must be"),
        (lambda fit: fit.effect("month", np.arange(200_000)), "limit is 20,000,000"),
        (lambda fit: fit.contrast({"treated": 1, "month": 1}, {"treated": 0}), "Only one"),
        (lambda fit: fit.contrast({"treated": [0, 1]}, {"treated": 0}), "one value each"),
        (lambda fit: fit.plot("effect"), "needs a covariate"),
        (lambda fit: fit.plot("fit", x="month"), "`x` does not apply"),
        (lambda fit: fit.predict({"month": 1}), "no column `id`"),
        (lambda fit: fit.predict({"id": 1, "treated": 1}), "does not say when"),
        (lambda fit: fit.predict({"id": 99, "month": 1}), "needs `treated` at 1 in `id` 99"),
        (lambda fit: fit.predict({"id": 1, "month": 1, "treatd": 1}), "no covariate `treatd`"),
        (lambda fit: fit.predict({"id": [], "month": []}), "has no rows"),
        (lambda fit: fit.predict({"id": 1, "month": np.ones(1_000_001)}), "limit is 1,000,000"),
    ],
)
def test_bad_input_is_named(trial, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(trial[1])


def test_a_spline_is_its_curve_and_is_not_followed_far_outside_its_range():
    frame = rows(80).assign(y=lambda d: np.sin(2 * d["x"]) + 0.1 * np.log(d["y"]))
    model = bg.GaussianSSM("y ~ spline(x)", frame)
    estimate = estimate_at(model, {"mu_intercept": 0.0, "mu_spline_sd": 0.3, "sigma": 0.1})
    smoothed = estimate.states()
    effect = estimate.effect("x", frame["x"][:6])
    errors = (effect["mean"].to_numpy() - smoothed["mu"][:6]) / smoothed["mu_se"][:6]
    assert np.abs(errors).max() < 4.5 / np.sqrt(1024)
    with pytest.warns(bg.DataWarning, match="`x` is 4, outside the range of its spline"):
        estimate.effect("x", [4])
    with pytest.raises(bg.DataError, match="`x` is 40, outside the range of its spline"):
        estimate.predict({"x": [40]})
    with pytest.warns(bg.DataWarning, match="`x` is 40, outside the range of its spline"):
        estimate.forecast(1, {"x": 40})
