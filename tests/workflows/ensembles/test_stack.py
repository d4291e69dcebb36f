import json
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayes_gest as bg

SAVED = Path(__file__).parents[2] / "saved" / "format_3"
OPTIONS = {"draws": 1000, "chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
LAWS = {"normal": stats.norm(5, 1), "lognormal": stats.lognorm(0.4, scale=np.exp(1.5))}
Y = np.random.default_rng(0).permutation(
    np.concatenate([law.ppf((np.arange(20) + 0.5) / 20) for law in LAWS.values()])
)


def known(formula, mean, sd, data=None, **options):
    priors = {"mu_intercept": mean, "sigma": sd, **options.pop("priors", {})}
    data = {"y": Y} if data is None else data
    return bg.GaussianSSM(formula, data, priors=priors, **options).fit(**OPTIONS)


@cache
def pair():
    return bg.stack({"normal": known("y ~ 1", 5, 1), "lognormal": known("log(y) ~ 1", 1.5, 0.4)})


def mixed(method, x, y=Y):
    """The two laws' mixture, under the weight that maximises its likelihood on y."""

    def at(weight, method, x):
        normal, lognormal = (getattr(law, method)(x) for law in LAWS.values())
        return weight * normal + (1 - weight) * lognormal

    best = optimize.minimize_scalar(lambda w: -np.log(at(w, "pdf", y)).sum(), bounds=(0, 1))
    return at(best.x, method, x)


def test_the_forecast_is_the_best_mixture_on_the_scale_of_the_column():
    assert 0.2 < pair().weights["normal"] < 0.8
    density = pair().weights @ [law.pdf(4.0) for law in LAWS.values()]
    assert density == pytest.approx(mixed("pdf", 4.0), rel=1e-3)
    draws = pair().forecast(1, random_seed=0)["y"].values.ravel()
    for part in draws, draws[:500]:
        assert stats.kstest(part, lambda x: mixed("cdf", x)).pvalue > 0.001
    found = pair().risk([0.05, 0.99])["value_at_risk"]
    levels = found.index.to_numpy()
    assert (abs(mixed("cdf", found) - levels) < 4 * np.sqrt(levels * (1 - levels) / 40_000)).all()


def test_a_backtest_weights_the_members_by_the_past_alone():
    result = bg.backtest(pair(), 37, 2, random_seed=0, progressbar=False)
    rows = result.forecasts
    expected = [mixed("pdf", Y[row.time], Y[: row.origin + 1]) for row in rows.itertuples()]
    assert_allclose(rows["log_score"], np.log(expected), atol=2e-3)
    assert_allclose(result.lfo.elpd_i, rows.query("horizon == 1")["log_score"])
    assert result.exceedances(0.5)["n"].tolist() == [3, 2]


def test_an_update_weights_again():
    later = pair().update({"y": [9.5]})
    density = later.weights @ [law.pdf(4.0) for law in LAWS.values()]
    assert density == pytest.approx(mixed("pdf", 4.0, np.r_[Y, 9.5]), rel=1e-3)


@pytest.mark.filterwarnings("error::bayes_gest.DataWarning")
def test_each_member_reads_its_own_covariates_and_scenarios_share_their_noise():
    data = {"y": Y, "x": np.arange(40) % 2}
    ensemble = bg.stack([known("y ~ x", 5, 1, data, priors={"mu_x": 0.1}), known("y ~ 1", 5, 2)])
    low, high = (ensemble.forecast(2, {"x": x}, random_seed=0)["y"] for x in (0, 10))
    assert set(np.unique((high - low).round(9))) == {0, 1}
    assert float((high - low).mean()) == pytest.approx(ensemble.weights[0], abs=1e-3)


def test_panels_and_several_responses_keep_their_labels():
    long = pd.DataFrame({"y": Y, "t": np.arange(40) // 2, "g": ["a", "b"] * 20})
    panels = bg.stack([known("y ~ 1", 5, sd, long, time="t", group="g") for sd in (1, 2)])
    assert panels.forecast(3)["y"].sizes == {"chain": 1, "draw": 2000, "time": 3, "group": 2}
    assert len(panels.plot("forecast", ax=Figure()).axes) == 2
    wide, priors = {"a": Y, "b": Y[::-1] + 100}, {"sigma_corr": 0}
    fits = [
        known("a + b ~ 1", [5, 105], 1, wide, priors=priors),
        known("b + a ~ 1", [105, 5], 2, wide, priors=priors),
    ]
    table = bg.stack(fits).forecast_table(1, random_seed=0)
    assert_allclose(table["mean"], [5, 105], atol=4 * 2 / np.sqrt(2000))


def test_a_saved_stack_forecasts_as_it_did_and_damage_is_named(tmp_path):
    ensemble = bg.stack(dict(zip([("a", 1), 2], pair().fits.values(), strict=True)))
    ensemble.save(path := tmp_path / "stack.nc")
    loaded = bg.load(path)
    assert loaded.weights.equals(ensemble.weights)
    assert loaded.forecast(2, random_seed=1).identical(ensemble.forecast(2, random_seed=1))
    with h5py.File(path, "r+") as file:
        file.attrs["ensemble"] = json.dumps({"names": [1, 2], "weights": [0.9, 0.9]})
    with pytest.raises(bg.DataError, match="was edited or damaged"):
        bg.load(path)


def test_the_stored_automatic_ensemble_still_opens():
    ensemble = bg.load(SAVED / "ensemble.nc")
    expected = json.loads((SAVED / "ensemble.json").read_text())
    assert ensemble.weights.to_dict() == expected["weights"]
    draws = ensemble.forecast(1, random_seed=0)["flow"].values
    assert abs(draws.mean() - expected["mean"]) < 4 * draws.std() * np.sqrt(2 / 400)
    assert (draws % 1 == 0).all()


def test_plots_show_the_column_and_not_its_logarithm():
    ensemble = bg.stack(dict(reversed(pair().fits.items())))
    for kind in "fit", "forecast":
        assert_allclose(ensemble.plot(kind, ax=Figure()).axes[0].lines[0].get_ydata(), Y)
    with pytest.raises(ValueError, match="`steps` does not apply"):
        ensemble.plot(steps=3)


def test_what_cannot_be_stacked_is_named():
    fit = pair().fits["normal"]
    for fits, error, message in [
        ({}, ValueError, "takes a list of fits"),
        ([fit.model], ValueError, "type GaussianSSM"),
        ([fit, known("y ~ 1", 5, 1, {"y": Y + 1})], bg.DataError, "different data"),
        ([fit, known("y ~ 1", 5, 1, {"y": [*Y, np.nan]})], bg.DataError, "different rows"),
    ]:
        with pytest.raises(error, match=message):
            bg.stack(fits)
