"""`anomalies` with a baseline, a side or every time, and of an ensemble."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from bayes_gest.results.checking import probing
from bayes_gest.results.checking.subject import OneFit
from bayes_gest.results.checking.sweeping import Rule, sweep
from tests.results.test_anomalies import QUICK, noise
from tests.support import fits

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning"),
    pytest.mark.filterwarnings("error::bayes_gest.DataWarning"),
]
KNOWN = {"sigma": 1.0, "mu_rw_sd": 0.3}


def walk(n, sd=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"y": rng.normal(0, sd, n).cumsum() + rng.normal(size=n)})


def one_at_a_time(y, cutoff, longest, first):
    """A plain local level filter, which applies the rule for runs as it goes. Returns its means."""
    mean, variance = y[0], 1.0
    means, run, lasting = [np.nan], [], None
    for t in range(1, len(y)):
        variance += 0.09
        error = y[t] - mean
        tail = stats.norm.sf(abs(error), scale=np.sqrt(variance + 1))
        means.append(mean)
        lasting = lasting if lasting == np.sign(error) and tail < 0.025 else None
        is_same_side = bool(run) and np.sign(error) == np.sign(run[0])
        if not (is_same_side and (tail < 0.025 or abs(error) > np.median(np.abs(run)) / 2)):
            run, before = [], (mean, variance - 0.09)
        seen = [y[t]]
        if t >= first and lasting is None and (run or tail <= cutoff):
            run.append(error)
            seen = []
        if len(run) > longest:
            seen, lasting = y[t + 1 - len(run) : t + 1], np.sign(error)
            mean, variance, run = before[0], before[1] + 0.09, []
        for step, value in enumerate(seen):
            variance += 0.09 * (step > 0)
            mean += variance / (variance + 1) * (value - mean)
            variance /= variance + 1
    return np.array(means)


def test_the_passes_end_where_one_time_after_another_would():
    data = walk(600)
    rng = np.random.default_rng(1)
    for start in rng.integers(50, 590, 25):
        data.loc[start : start + rng.integers(6), "y"] += rng.choice([-1, 1]) * rng.uniform(2, 8)
    data.loc[300:, "y"] += 15
    subject = OneFit(bg.GaussianSSM("y ~ rw()", data, priors=KNOWN).mle().source)
    prober = probing.Prober(subject, subject.rows_for(subject), first=40)
    swept = sweep(prober, Rule(0.005, 8, first=40), prober.whole)
    assert swept.changes and swept.aside.sum() > 30
    expected = one_at_a_time(data.y.to_numpy(), 0.005, 8, 40)
    np.testing.assert_allclose(swept.tests.mean[40:, 0], expected[40:], atol=1e-8)


@pytest.mark.parametrize("formula", ["y ~ rw()", "y ~ lag(y)"])
def test_the_passes_of_the_filter_do_not_grow_with_the_anomalies(formula, monkeypatch):
    calls = []
    at = probing.Predictive.at
    monkeypatch.setattr(probing.Predictive, "at", lambda *x, **y: calls.append(1) or at(*x, **y))
    data = noise(3000, a=(slice(20, None, 30), 12.0))
    found = bg.GaussianSSM(formula, data).mle().anomalies()
    assert set(range(20, 3000, 30)) <= set(found.index)
    assert len(calls) < 30


def test_later_rows_have_the_limits_of_a_filter_that_has_not_seen_the_outbreak():
    data = walk(150)
    data.loc[120:124, "y"] += 8
    data.loc[130, "y"] = np.nan
    estimate = bg.GaussianSSM("y ~ rw()", data, priors=KNOWN).mle()
    table = estimate.anomalies(baseline=99, every=True)
    assert table.index.tolist() == list(range(100, 150))
    peer = UnobservedComponents(data.y.mask(data.index.isin(range(120, 125))), "llevel")
    predicted = peer.smooth([1.0, 0.09]).get_prediction(100)
    np.testing.assert_allclose(table.expected, predicted.predicted_mean, atol=1e-5)
    np.testing.assert_allclose(table[["lower", "upper"]], predicted.conf_int(alpha=0.01), atol=1e-5)
    assert table.upper.equals(table.upper_threshold)
    assert table.anomaly.loc[120:124].all()
    listed = estimate.anomalies(baseline=99)
    pd.testing.assert_frame_equal(listed, table.loc[table.anomaly, listed.columns])


@pytest.mark.parametrize("side", ["upper", "lower"])
def test_one_side_has_all_the_false_alarms(side):
    law = stats.poisson(20)
    y = np.tile(np.random.default_rng(0).permutation(law.ppf(np.linspace(0.002, 0.998, 60))), 2)
    y[[70, 80]] = 2, 50
    data = pd.DataFrame({"y": y})
    estimate = bg.GEST("y ~ 1", data, family="poisson", priors={"mu_intercept": np.log(20)}).mle()
    table = estimate.anomalies(0.05, baseline=59, side=side, every=True)
    tails = law.sf(table.observed - 1) if side == "upper" else law.cdf(table.observed)
    np.testing.assert_allclose(table.tail_probability, tails, rtol=1e-6)
    assert table.anomaly.tolist() == (tails <= 0.05).tolist()
    limits = [-np.inf, law.ppf(0.95)] if side == "upper" else [law.ppf(0.05), np.inf]
    assert (table[["lower", "upper"]] == limits).all(axis=None)
    assert estimate.anomalies(side=side).index.tolist() == [80 if side == "upper" else 70]


def test_in_hindsight_every_time_has_the_threshold_of_the_false_discovery_rate():
    data = noise(200, a=(slice(0, 200, 40), 6.0))
    estimate = bg.GaussianSSM("y ~ 1", data, priors={"mu_intercept": 0, "sigma": 1}).mle()
    table = estimate.anomalies(every=True)
    assert table.index[table.anomaly].tolist() == [0, 40, 80, 120, 160]
    np.testing.assert_allclose(table.upper, stats.norm.isf(0.005), atol=1e-6)
    np.testing.assert_allclose(table.upper_threshold, stats.norm.isf(0.005 * 5 / 200), atol=1e-6)
    lines = estimate.plot("anomalies").axes[0].lines
    np.testing.assert_allclose(lines[-1].get_ydata(), table.upper_threshold)
    assert pickle.loads(pickle.dumps(estimate)).anomalies(every=True).equals(table)


@pytest.mark.parametrize("family", ["gamma", "ZAGA", "beta", "TF"])
def test_far_thresholds_are_the_familys_quantiles(family):
    law, priors = {
        "gamma": (stats.gamma(0.25, scale=4), {"mu_intercept": 0.0, "sigma": 2.0}),
        "ZAGA": (stats.gamma(4, scale=0.25), {"mu_intercept": 0.0, "sigma": 0.5, "nu": 0.2}),
        "beta": (stats.beta(0.5, 0.5), {"mu_intercept": 0.0, "sigma": 0.5**0.5}),
        "TF": (stats.t(1.5), {"mu_intercept": 0.0, "sigma": 1.0, "nu": 1.5}),
    }[family]
    y = np.random.default_rng(0).permutation(law.ppf(np.linspace(0.05, 0.95, 40)))
    estimate = bg.GEST("y ~ 1", {"y": y}, family=family, priors=priors).mle()
    table = estimate.anomalies(1e-4, baseline=29, every=True)
    limits = [0.0, law.isf(5e-5 / 0.8)] if family == "ZAGA" else law.ppf([5e-5, 1 - 5e-5])
    np.testing.assert_allclose(table[["lower", "upper"]], [limits] * 10, rtol=2e-3, atol=1e-9)


@pytest.mark.slow
def test_nothing_is_learnt_from_the_rows_after_the_baseline():
    data = walk(120)
    changed = pd.concat([data, 1e4 * noise(60)], ignore_index=True)
    first = bg.GaussianSSM("y ~ rw()", data).fit(**QUICK).anomalies(baseline=79, every=True)
    fit = bg.GaussianSSM("y ~ rw()", changed).fit(**QUICK | {"random_seed": 5})
    second = fit.anomalies(baseline=79, every=True)
    pd.testing.assert_frame_equal(second.loc[:119], first, rtol=1e-9)


def test_a_level_that_was_estimated_as_fixed_may_still_drift():
    estimate = bg.GaussianSSM("y ~ rw()", {"y": np.r_[np.resize([1.0, -1.0], 60), [np.nan] * 400]})
    estimate = estimate.mle()
    assert estimate.params["mu_rw_sd"] < 1e-3
    upper = estimate.anomalies(baseline=59, every=True).upper
    assert upper.iloc[-1] > 1.2 * upper.iloc[0]


def test_an_outbreak_in_the_baseline_does_not_hide_a_later_one():
    data = noise(a=(slice(40, 48), 15.0), b=(slice(120, 123), 6.0))
    found = bg.GaussianSSM("y ~ 1", data).mle().anomalies(1e-3, baseline=99, side="upper")
    assert found.index.tolist() == [120, 121, 122]


def test_a_lasting_change_takes_no_earlier_alarm_back():
    data = noise(a=(slice(110, None), 10.0))
    early = bg.GaussianSSM("y ~ rw()", data[:120], priors=KNOWN).mle()
    whole = bg.GaussianSSM("y ~ rw()", data, priors=KNOWN).mle()
    with pytest.warns(bg.DataWarning, match="From 110, the response stays unusual"):
        table = whole.anomalies(baseline=99, every=True)
    pd.testing.assert_frame_equal(table.loc[:119], early.anomalies(baseline=99, every=True))
    assert table.anomaly.loc[110:122].all() and (table.expected.loc[123:] > 9).all()


def test_the_level_is_held_back_once_a_slow_rise_sounds_an_alarm():
    # No value of this rise is ever far past its threshold while the filter follows it.
    y = np.r_[np.resize([0.5, -0.5], 100), 0.85 * np.arange(1, 13)]
    estimate = bg.GaussianSSM("y ~ rw()", {"y": y}, priors=KNOWN).mle()
    table = estimate.anomalies(baseline=99, side="upper", every=True)
    first = table.anomaly.idxmax()
    assert table.tail_probability[first] > 0.001 and table.anomaly.loc[first:].all()
    assert first < 108 and np.ptp(table.expected.loc[first:]) < 1e-12


def weekly(formula):
    weeks = pd.date_range("2021-01-04", periods=160, freq="W-MON")
    return bg.GaussianSSM(formula, noise(160).set_index(weeks)).mle()


def test_a_baseline_includes_all_of_the_period_that_it_names():
    estimate = weekly('y ~ fourier("year", 1)')
    for baseline in "2022", "2022-12", "2022-12-26", "2022-12-30":
        assert estimate.anomalies(baseline=baseline, every=True).index[0].date().isoformat() == (
            "2023-01-02"
        )


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        ('y ~ fourier("year", 1)', {"baseline": "2021-08"}, "too short to learn the season"),
        ("y ~ rw() + seasonal(6)", {"baseline": "2021-01-18"}, "too short to learn the season"),
        ("y ~ rw()", {"baseline": "2021-01-04"}, "baseline, up to 2021-01-04, is too short"),
        ('y ~ step("2023-05-01")', {"baseline": "2022"}, "intervention or a break at 2023-05-01"),
        ("y ~ 1", {"baseline": "2024-01-22"}, "leaves no row to judge"),
        ("y ~ 1", {"baseline": "2019"}, "2019"),
        ("y ~ 1", {"side": "high"}, "`side` cannot be 'high'"),
        ("y ~ 1", {"every": "yes"}, "`every` must be True or False"),
    ],
)
def test_bad_arguments_are_named(formula, arguments, message):
    with pytest.raises(ValueError, match=message):
        weekly(formula).anomalies(**arguments)


def test_a_stack_has_the_tails_of_its_mixture():
    data = pd.DataFrame({"y": 10 + stats.t(4).ppf(np.linspace(0.02, 0.98, 60))})
    data = data.sample(frac=1, random_state=0, ignore_index=True)
    members = {"y ~ 1": (10.0, 2.0), "log(y) ~ 1": (np.log(10), 0.08), "I(1 / y) ~ 1": (0.1, 0.012)}
    stack = bg.stack(
        {
            formula: bg.GaussianSSM(formula, data, priors={"mu_intercept": m, "sigma": sd}).fit(
                **QUICK
            )
            for formula, (m, sd) in members.items()
        }
    )
    stack.source.stacking = weights = np.array([0.2, 0.5, 0.3])
    stack.source.changed = lambda change: stack.source

    def cdf(y):
        parts = stats.norm.cdf(
            [y, np.log(y), -1 / y], [[10], [np.log(10)], [-0.1]], [[2], [0.08], [0.012]]
        )
        return weights @ parts

    table = stack.anomalies(every=True)
    at_data = cdf(data.y.to_numpy())
    np.testing.assert_allclose(table.tail_probability, np.minimum(at_data, 1 - at_data))
    np.testing.assert_allclose(cdf(table.upper.to_numpy()), 0.995, atol=1e-5)
    means = [10, 10 * np.exp(0.0032), stats.norm(0.1, 0.012).expect(np.reciprocal, lb=0.02, ub=0.2)]
    np.testing.assert_allclose(table.expected, weights @ means, rtol=1e-4)
    with pytest.raises(ValueError, match='`baseline` does not apply to a plot of kind "fit"'):
        stack.plot(baseline=30)


@pytest.mark.slow
def test_an_automatic_ensemble_finds_a_spike_in_its_last_row_and_a_zero_that_logs_cannot_read():
    data = pd.DataFrame({"y": np.round(200 * np.exp(walk(90, 0.5).y * 0.05))})
    data.loc[75, "y"] = 0
    data.loc[89, "y"] *= 3
    ensemble = bg.auto("y", data, random_seed=1, progressbar=False)
    assert ensemble.anomalies().index.tolist() == [75, 89]
    table = ensemble.anomalies(1e-3, baseline=59, every=True)
    assert table.index[table.anomaly].tolist() == [75, 89]
    assert not (table[["lower", "upper"]] % 1).any(axis=None)
    assert ensemble.plot("anomalies", level=1e-3, baseline=59).axes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayes_gest.BayesGestWarning")
@pytest.mark.parametrize("name", fits.CASES)
def test_every_builder_sounds_the_same_alarm_whatever_follows(name):
    data = fits.data_of(name)
    data.iloc[65, data.columns.get_loc("y")] += 60
    saved = fits.fit_of(name)
    tables = []
    for rows in 70, 80:
        # The saved draws say only how to sample the baseline.
        fit = type(saved)(fits.CASES[name].build(data[:rows]), saved.source.trace)
        tables.append(fit.anomalies(baseline=data.index[59], side="upper", every=True))
    pd.testing.assert_frame_equal(tables[1].iloc[: len(tables[0])], tables[0], rtol=1e-4)
    assert tables[0].anomaly.loc[[data.index[65]]].any()
