"""Several series, replicates, limits and weights, against a sum over every path."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp, softmax

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from bayes_gest.draws import as_draw
from tests.support.markov import all_paths, at
from tests.support.posteriors import assert_mean
from tests.support.regimes import ragged_panel, weighted_autoregression_density

pytestmark = pytest.mark.filterwarnings("ignore:.* no row:bayes_gest.DataWarning")
TWO = np.array([[0.8, 0.2], [0.35, 0.65]])
MEANS = np.array([-1.0, 1.5])
SIGMAS = np.array([0.7, 1.3])
PANEL = {"time": "t", "group": "g", "replicates": True, "weights": "w"}


def graph_total(model, params):
    values = model.engine.parameters.complete(params)
    return evaluate(model.engine.total({k: pt.as_tensor(x) for k, x in values.items()}))


def censored_normal(rows, regime):
    law = stats.norm(MEANS[regime] + 0.4 * rows["x"].to_numpy(), SIGMAS[regime])
    return np.where(rows["y"] <= -0.5, law.logcdf(-0.5), law.logpdf(rows["y"]))


def censored_counts(rows, regime):
    law = stats.poisson(np.exp(MEANS[regime] + 0.4 * rows["x"].to_numpy()))
    return np.where(rows["count"] >= 4, law.logsf(3), law.logpmf(rows["count"]))


@pytest.mark.parametrize(
    ("response", "options", "log_density"),
    [
        ("y", {"censor_below": -0.5, "switching": ["mu_intercept", "sigma"]}, censored_normal),
        ("count", {"censor_above": 4, "family": "poisson"}, censored_counts),
    ],
)
def test_each_series_has_its_own_chain(response, options, log_density):
    frame = ragged_panel().assign(z=lambda rows: np.cos(rows["t"] + (rows["g"] == "a")))
    model = bg.MarkovSSM(f"{response} ~ x", frame, transition="z", **PANEL, **options)
    params = {"mu_intercept": MEANS, "mu_x": 0.4, "transition": TWO, "transition_z": [1.0, -0.5]}
    params |= {"sigma": SIGMAS} if response == "y" else {}
    result = at(model, params)
    regimes = result.regimes()
    by_time = model.engine.density_by_time(as_draw(model.engine.parameters.complete(params)))[0]
    centre = frame["z"][frame["y"].notna()].mean()
    ahead = result.forecast(1, {"x": 0.0, "z": centre}, 0, draws=4000)
    total = 0.0
    for name, rows in frame.groupby("g"):
        times = np.arange(rows["t"].min(), 7)
        centred = rows.groupby("t")["z"].first() - centre
        shifts = centred.reindex(times, fill_value=0.0).to_numpy()[:, None, None]
        moves = softmax(np.log(TWO) + shifts * np.array([[0, 1.0], [-0.5, 0]]), axis=-1)
        paths, prior = all_paths(moves, len(times))
        regime = paths[:, rows["t"] - times[0]]
        terms = np.nan_to_num(rows["w"].to_numpy() * log_density(rows, regime))
        total += logsumexp(prior + terms.sum(axis=1))
        smoothed = softmax(prior + terms.sum(axis=1)) @ paths
        found = regimes.sel(group=name, regime=1).dropna("time")
        assert found["time"].values.tolist() == list(range(times[0], rows["t"].max() + 1))
        assert_allclose(found["probability"], smoothed[: found.sizes["time"]], atol=1e-10)
        assert_mean(ahead["regime"].sel(group=name).values[..., 0], smoothed[-1])
        for place, (row, time) in enumerate(rows["t"].items()):
            earlier = prior + terms @ (rows["t"] < time).to_numpy()
            expected = logsumexp(earlier + terms[:, place]) - logsumexp(earlier)
            assert by_time[row] == pytest.approx(expected, abs=1e-10)
            so_far = softmax(prior + terms @ (rows["t"] <= time).to_numpy()) @ regime[:, place]
            assert found["filtered_probability"].sel(time=time) == pytest.approx(so_far)
    assert model.log_likelihood(params) == pytest.approx(total, abs=1e-9)
    assert graph_total(model, params) == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize("gaps", ["integrate", "restart"])
def test_autoregressions_do_not_read_across_series(gaps):
    rng = np.random.default_rng(0)
    series = {
        name: pd.DataFrame({"t": np.arange(start, 14), "y": rng.normal(0.5, 1.5, 14 - start)})
        for name, start in {"a": 0, "b": 3, "c": 1}.items()
    }
    series["a"].loc[[6, 12], "y"] = np.nan
    series["b"] = series["b"].drop([5, 10])
    params = {"mu_intercept": MEANS, "sigma": 0.8, "phi": [0.6, -0.3], "transition": TWO}
    options = {"time": "t", "order": 2, "gaps": gaps}
    frame = pd.concat([rows.assign(g=name) for name, rows in series.items()])
    panel = bg.MarkovSSM("y ~ 1", frame, group="g", **options)
    each = {name: bg.MarkovSSM("y ~ 1", rows, **options) for name, rows in series.items()}
    expected = sum(model.log_likelihood(params) for model in each.values())
    assert panel.log_likelihood(params) == pytest.approx(expected, abs=1e-6)
    ahead = at(panel, params).forecast(1, random_seed=0, draws=4000)["y"]
    for name, steps in {"a": 1, "b": 2, "c": 1}.items():
        alone = at(each[name], params).forecast(steps, random_seed=1, draws=4000)["y"]
        assert_mean(ahead.sel(group=name).values[..., 0] - alone.values[..., -1], 0.0)


def with_states():
    frame = ragged_panel()
    each = {"mu_intercept": MEANS, "mu_ar_phi": np.array([0.3, 0.8])}
    each |= {"mu_ar_sd": np.array([1.0, 0.3]), "sigma": SIGMAS}
    options = {"time": "t", "replicates": True, "weights": "w", "switching": list(each)}
    model = bg.MarkovSSM("y ~ ar(1)", frame, **options)
    paths, prior = all_paths(TWO, 6)

    def log_joint(rows):
        return prior + [weighted_autoregression_density(rows, x, *each.values()) for x in paths]

    return frame, model, each | {"transition": TWO}, paths, log_joint


def test_weighted_replicates_share_a_regime_and_a_state():
    frame, model, params, paths, log_joint = with_states()
    logs = log_joint(frame)
    assert model.log_likelihood(params) == pytest.approx(logsumexp(logs), abs=1e-3)
    engine = model.engine
    values = engine.parameters.complete(params)
    given_path = engine.total(values | {"regime": paths[11]})
    assert given_path == pytest.approx(logs[11] - all_paths(TWO, 6)[1][11])
    earlier = frame[frame["t"] < 3]
    expected = logsumexp(log_joint(pd.concat([earlier, frame.loc[[6]]])))
    found = engine.density_by_time(as_draw(values))[0, 6]
    assert found == pytest.approx(expected - logsumexp(log_joint(earlier)), abs=0.02)


def test_the_moves_keep_the_posterior_of_replicates():
    frame, model, params, paths, log_joint = with_states()
    system = model.engine.switched(model.engine.parameters.complete(params))
    rng = np.random.default_rng(0)
    drawn = [system.guess()]
    for _ in range(4000):
        drawn.append(system.move(drawn[-1], rng))
    for path, expected in zip(np.transpose(drawn), softmax(log_joint(frame)) @ paths, strict=True):
        assert_mean(path[None, 1:], expected)


def test_the_plot_shades_each_series_by_its_own_regimes():
    frame = pd.DataFrame({"t": [*range(8)] * 2, "g": [*"a" * 8, *"b" * 8]})
    frame["y"] = np.where((frame["t"] < 4) == (frame["g"] == "a"), -1.0, 1.5)
    model = bg.MarkovSSM("y ~ 1", frame, time="t", group="g")
    figure = at(model, {"mu_intercept": MEANS, "sigma": 0.2, "transition": TWO}).plot()
    for ax, expected in zip(figure.axes, [(0, 3.5), (3.5, 7)], strict=True):
        x, height = ax.collections[-2].get_paths()[0].vertices.T
        assert (x[height > 0].min(), x[height > 0].max()) == expected
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ rw()", {"group": "g"}, "`group` does not go with `rw\\(\\)`.*its own chain"),
        ("y ~ rw()", {"censor_below": 0}, "`censor_below`.*states are not normal"),
        ("y ~ 1", {"order": 1}, "`replicates` does not go with `order`"),
        ("y ~ ar(1, drivers=[x])", {}, "share one step of the state"),
        ("y ~ 1", {"transition": "x"}, "`x` differs between the replicates at 0"),
        ("y ~ 1", {"spacing": "continuous"}, "a whole number of steps"),
    ],
)
def test_a_refusal_gives_its_reason(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bg.MarkovSSM(formula, ragged_panel(), time="t", replicates=True, **options)
