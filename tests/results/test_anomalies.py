"""`anomalies`, against SciPy's distributions and statsmodels' filter."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from tests.support import fits
from tests.workflows.test_impact import total_given

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::bayes_gest.DataWarning"),
]
QUICK = {"draws": 200, "chains": 1, "cores": 1, "progressbar": False, "random_seed": 0}


def noise(n=150, seed=0, **bumps):
    y = np.random.default_rng(seed).normal(size=n)
    for rows, size in bumps.values():
        y[rows] += size
    return pd.DataFrame({"y": y})


@pytest.mark.parametrize(
    ("family", "law", "priors", "odd"),
    [
        ("poisson", stats.poisson(20), {}, [45, 2, 50]),
        ("gamma", stats.gamma(4, scale=5), {"sigma": 0.5}, [120, 0.1, 150]),
        ("NBI", stats.nbinom(2, 2 / 22), {"sigma": 0.5}, [200, 300, 250]),
    ],
)
def test_independent_responses_have_their_familys_limits_and_tails(family, law, priors, odd):
    y = law.ppf(np.linspace(0.01, 0.99, 100))
    y[[10, 50, 90]] = odd
    priors = {"mu_intercept": np.log(20), **priors}
    found = bg.GEST("y ~ 1", pd.DataFrame({"y": y}), family=family, priors=priors).mle().anomalies()
    tails = np.minimum(law.cdf(y), law.sf(y - (family != "gamma")))
    assert found.index.tolist() == [10, 50, 90]
    np.testing.assert_allclose(found.tail_probability, tails[found.index], rtol=1e-4)
    np.testing.assert_allclose(found.expected, 20)
    np.testing.assert_allclose(found[["lower", "upper"]], [law.ppf([0.005, 0.995])] * 3, rtol=2e-3)


def test_the_threshold_is_benjamini_and_hochbergs():
    # Against a known mean, nothing that is set aside changes another time's test.
    data = noise(300, a=(slice(0, 300, 10), np.linspace(2, 5, 30)))
    estimate = bg.GaussianSSM("y ~ 1", data, priors={"mu_intercept": 0, "sigma": 1}).mle()
    adjusted = stats.false_discovery_control(2 * stats.norm.sf(data.y.abs()))
    for level in 0.01, 0.1:
        assert (
            estimate.anomalies(level).index.tolist() == np.flatnonzero(adjusted <= level).tolist()
        )


def test_later_weeks_are_tested_as_if_the_earlier_ones_were_missing():
    data = noise(a=(slice(100, 105), 8.0))
    model = bg.GaussianSSM("y ~ rw()", data, priors={"sigma": 1.0, "mu_rw_sd": 0.3})
    found = model.mle().anomalies()
    peer = UnobservedComponents(data.y[:100], "llevel").smooth([1.0, 0.09]).get_forecast(5)
    assert found.index.tolist() == list(range(100, 105))
    np.testing.assert_allclose(found.expected, peer.predicted_mean, atol=1e-5)
    np.testing.assert_allclose(found[["lower", "upper"]], peer.conf_int(alpha=0.01), atol=0.01)


@pytest.mark.parametrize(
    "formula",
    ["y ~ rw()", "y ~ lag(y)", "log(y) ~ rw()", pytest.param("abs(y) ~ 1", marks=pytest.mark.slow)],
)
def test_an_outbreak_does_not_hide_in_the_fit(formula):
    data = noise(a=(slice(100, 108), 8.0)) + 1e6
    result = bg.GaussianSSM(formula, data).fit(**QUICK)
    found = result.anomalies()
    assert found.index.tolist() == list(range(100, 108))
    assert (found.observed > found.upper).all() and (found.lower < found.expected).all()
    marked = result.plot("anomalies").axes[0].lines[1]
    assert marked.get_xdata().tolist() == found.index.tolist()


def test_a_lasting_change_is_named_and_not_flagged_for_ever():
    estimate = bg.GaussianSSM("y ~ rw()", noise(a=(slice(100, None), 10.0))).mle()
    with pytest.warns(bg.DataWarning, match="From 100, the response stays unusual"):
        found = estimate.anomalies()
    assert found.index[0] == 100 and len(found) < 5
    assert estimate.anomalies(longest=60).index.tolist() == list(range(100, 150))


def test_an_odd_first_season_is_blamed_and_not_the_later_ones():
    data = noise(72, a=(2, 12.0))
    priors = {"mu_rw_sd": 0.05, "mu_seasonal_sd": 0.01}
    estimate = bg.GaussianSSM("y ~ rw() + seasonal(6)", data, priors=priors).mle()
    assert estimate.anomalies().index.tolist() == [2]


def test_a_spike_that_would_blow_up_a_recursion_is_found():
    y = np.random.default_rng(0).poisson(3, 80)
    y[40] = 60
    model = bg.GLARMA("y ~ 1", pd.DataFrame({"y": y}), family="poisson", ar=[1])
    assert model.mle().anomalies().index.tolist() == [40]


def test_a_quiet_series_has_an_empty_table_and_gaps_are_not_tested():
    data = noise()
    data.iloc[20:30] = np.nan
    estimate = bg.GaussianSSM("y ~ 1", data).mle()
    assert list(estimate.anomalies()) == [
        "observed",
        "expected",
        "lower",
        "upper",
        "tail_probability",
    ]
    assert estimate.anomalies().empty
    assert estimate.plot("anomalies").axes[0].get_title("left") == "y: 0 flagged"
    for arguments, message in ({"level": 0.99}, "share of false alarms"), ({"longest": 0}, "whole"):
        with pytest.raises(ValueError, match=message):
            estimate.anomalies(**arguments)


@pytest.mark.slow
def test_several_series_are_told_apart():
    wide = noise(80, a=(slice(40, 43), 9.0)).assign(z=noise(80, 1, a=(60, -9.0)).y)
    found = bg.GaussianSSM("y + z ~ 1", wide).mle().anomalies()
    assert found.index.tolist() == [(40, "y"), (41, "y"), (42, "y"), (60, "z")]
    long = wide.reset_index().melt("index", var_name="g", value_name="v")
    estimate = bg.GaussianSSM("v ~ g", long, time="index", group="g").mle()
    assert estimate.anomalies().index.tolist() == found.index.tolist()
    assert len(estimate.plot("anomalies").axes) == 2


def test_a_censored_value_is_tested_by_its_limit():
    data = noise(a=(70, 20.0))
    priors = {"mu_intercept": 0, "sigma": 1}
    found = bg.GEST("y ~ 1", data, censor_above=5, priors=priors).mle().anomalies()
    assert found.index.tolist() == [70]
    assert found.tail_probability[70] == pytest.approx(stats.norm.sf(5), rel=1e-6)
    assert found.upper[70] == pytest.approx(stats.norm.isf(0.005), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", fits.CASES)
def test_every_builder_finds_a_spike(name):
    data = fits.data_of(name)
    data.iloc[60, data.columns.get_loc("y")] += 60
    fit = fits.quietly(fits.CASES[name].build(data).fit, **fits.SAMPLING, random_seed=0)
    found = fits.quietly(fit.anomalies)
    assert data.index[60] in found.index.get_level_values("time")
    assert ((found.observed > found.upper) | (found.observed < found.lower)).all()
    assert fit.plot("anomalies").axes


def epidemic(weeks):
    """Simulated counts near 170, which from week 25 grow sevenfold and fall again by week 46."""
    rate = 170 + 1100 * np.exp(-0.5 * ((np.arange(60) - 36) / 4) ** 2)
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.poisson(rate * rng.gamma(200, 1 / 200, 60))[:weeks]})


@pytest.mark.filterwarnings("ignore:From .* stays unusual")
@pytest.mark.parametrize("weeks", [33, 37, 44, 60])
@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ 1", "NBI"), ("log(y) ~ 1", "NO"), ("y ~ rw()", "NO")]
)
def test_an_epidemic_is_not_taken_for_dispersion_however_far_it_has_gone(weeks, formula, family):
    data = epidemic(weeks)
    found = bg.GEST(formula, data, family=family).mle().anomalies()
    rising = data.index[(data.y > 400) & (data.index <= 36)]
    assert set(rising) <= set(found.index)
    assert found.index.min() >= 25


FLAT, LINE = np.zeros(40), 0.1 * np.arange(40)


@pytest.mark.parametrize(
    ("builder", "formula", "options", "base", "spikes"),
    [
        (bg.GaussianSSM, "y ~ 1", {}, FLAT[:12], {8: 10}),
        (bg.GaussianSSM, "y ~ 1", {}, FLAT + 3, {5: 10, 15: 10, 25: 10, 35: 10}),
        (bg.GaussianSSM, "y ~ 1", {}, FLAT, {10: 1000, 30: -1}),
        (bg.GaussianSSM, "log(y) ~ rw()", {}, FLAT + 5, {39: 10}),
        (bg.GaussianSSM, "y ~ trend()", {}, LINE, {30: 10}),
        (bg.GEST, "y ~ 1", {"family": "poisson"}, FLAT, {30: 10}),
        (bg.GEST, "y ~ 1", {"censor_below": 1}, FLAT + 1, {30: 10}),
        (bg.GLARMA, "y ~ 1", {"family": "poisson", "ar": [1]}, FLAT, {30: 10}),
    ],
)
def test_spikes_are_found_where_the_rest_has_no_noise(builder, formula, options, base, spikes):
    y = base + pd.Series(spikes).reindex(range(len(base)), fill_value=0)
    found = builder(formula, pd.DataFrame({"y": y}), **options).mle().anomalies()
    assert found.index.tolist() == list(spikes)
    assert ((found.observed > found.upper) | (found.observed < found.lower)).all()


def test_a_fit_finds_the_spike_on_a_flat_series():
    y = np.where(np.arange(40) == 30, 10.0, 0.0)
    assert bg.GaussianSSM("y ~ 1", {"y": y}).fit(**QUICK).anomalies().index.tolist() == [30]


def shared_walk(count, sd, **layout):
    """Simulated rows on one random walk, and a function that finds their anomalies."""
    rng = np.random.default_rng(2)
    t, g = np.indices((20, count)).reshape(2, -1)
    y = rng.normal(0, sd, 20).cumsum()[t] + rng.normal(size=len(t))

    def anomalies(data):
        priors = {"mu_rw_sd": sd, "sigma": 1.0}
        return bg.GaussianSSM("y ~ rw()", data, time="t", priors=priors, **layout).mle().anomalies()

    return pd.DataFrame({"t": t, "g": g, "y": y}), anomalies


@pytest.mark.parametrize("layout", [{"group": "g"}, {"replicates": True}])
@pytest.mark.parametrize("odd", [0, 3])
def test_a_row_is_judged_against_its_peers_wherever_it_stands(layout, odd):
    data, anomalies = shared_walk(4, 10.0, **layout)
    row = 4 * 12 + odd
    data.loc[row, "y"] += 9
    found = anomalies(data)
    assert found.index.tolist() == [(12, odd)]
    cov = 1e7 + 100.0 * np.minimum.outer(data.t.values, data.t.values) + np.eye(80)
    others = np.setdiff1d(np.arange(4 * 13), row)
    mean, sd = total_given(cov, data.y.to_numpy(), others, [row])
    assert found.expected.item() == pytest.approx(mean, abs=1e-3)
    assert found.upper.item() == pytest.approx(stats.norm(mean, sd).isf(0.005), abs=0.005)


def test_one_odd_time_of_many_replicates_is_no_lasting_change():
    data, anomalies = shared_walk(13, 0.3, replicates=True)
    data.loc[data.t == 12, "y"] += 9
    assert anomalies(data).loc[12].index.tolist() == list(range(13))


@pytest.mark.study
def test_an_estimate_of_a_short_series_raises_false_alarms_at_the_stated_rate():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        y = rng.normal(0, 3, 30).cumsum() + rng.normal(size=30)
        estimate = fits.quietly(bg.GaussianSSM("y ~ rw()", {"y": y}).mle)
        alarms += not fits.quietly(estimate.anomalies, 0.05).empty
    print(f"any alarm: {alarms} of 200")
    assert stats.binom.sf(alarms - 1, 200, 0.05) > 0.001
