"""Results whose dimension changes from draw to draw."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import bayes_gest as bg
from tests.support.fits import quietly
from tests.support.posteriors import assert_mean
from tests.support.regimes import sample

NILE = bg.datasets.load("nile")


def shifting(data=NILE, **options):
    return bg.RegimeSSM("flow ~ 1", data, switching=["mu_intercept"], **options)


@pytest.fixture(scope="module")
def fit():
    return sample(shifting(), 600, 2)


def test_nile_mean_changes_at_1899(fit):
    regimes = fit.regimes()
    assert regimes["probability"].idxmax() == 2
    assert regimes["change_probability"].idxmax() == regimes["change_point"].item() == 1899
    assert 1895 < regimes["change_lower"].item() < 1899 <= regimes["change_upper"].item() < 1903
    expected_changes = (regimes["probability"] * (regimes["n_regimes"] - 1)).sum()
    assert float(regimes["change_probability"].sum()) == pytest.approx(float(expected_changes))
    assert not fit.source.problems()
    assert "1899 (" in repr(fit)


def test_coal_rate_changes_near_1890():
    model = bg.RegimeSSM("disasters ~ 1", bg.datasets.load("coal"), family="poisson")
    fit = sample(model, 400, 2)
    assert fit.regimes()["change_probability"].sel(time=slice(1886, 1896)).sum() > 0.9
    assert 1888 <= fit.regimes()["change_point"][0] <= 1893
    rate = fit.states()["mu"].mean(["chain", "draw"])
    assert rate.sel(time=1870) == pytest.approx(3.1, abs=0.3)
    assert rate.sel(time=1915) == pytest.approx(1.0, abs=0.2)
    assert abs(fit.residuals().std() - 1) < 0.2


def test_summary_is_of_one_count(fit):
    posterior = fit.idata.posterior
    assert (posterior["mu_intercept"].count("regime") == posterior["n_regimes"]).all()
    assert (posterior["change_points"].count("change") == posterior["n_regimes"] - 1).all()
    assert fit.summary().equals(fit.summary(n_regimes=2))
    three = fit.summary(n_regimes=3)
    assert len(three) == 1 + 2 + 3 + 1
    assert np.isfinite(three.to_numpy()).all()
    last = posterior["mu_intercept"].sel(regime=2).where(posterior["n_regimes"] == 3)
    assert three.loc["mu_intercept[2]", "mean"] == pytest.approx(float(last.mean()))
    assert fit.regimes(3).sizes["change"] == 2
    with pytest.raises(ValueError, match="No draw has 9 regimes"):
        fit.summary(n_regimes=9)


def paths_by_hand(fit):
    posterior = fit.idata.posterior
    position = posterior["n_regimes"] * 0 + fit.regimes()["time"] - 1871
    regime = (posterior["change_points"] <= position).sum("change")
    return posterior["mu_intercept"].isel(regime=regime).values


def test_paths_and_forecasts_without_changes_follow_each_draw(fit):
    mu, sigma = paths_by_hand(fit), fit.idata.posterior["sigma"].values[..., None]
    np.testing.assert_allclose(fit.states()["mu_intercept"], mu)
    ahead = fit.forecast(3, random_seed=0, changes=False)["flow"].values[..., 2]
    assert_mean(((ahead - mu[..., -1]) / sigma[..., 0]) ** 2, 1.0)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_scores_residuals_and_filtered_paths_do_not_foresee_the_change(fit):
    before = NILE.loc[:1898, "flow"].mean()
    unwarned = stats.norm(before, fit.idata.posterior["sigma"].mean())
    assert fit.waic().elpd_i.sel(time=1899) < unwarned.logpdf(NILE.loc[1899, "flow"]) + 0.7
    assert fit.loo().elpd == pytest.approx(fit.waic().elpd, abs=0.5)
    assert fit.residuals()[1899] < -2
    assert abs(fit.residuals().std() - 1) < 0.1
    filtered = fit.states(filtered=True)["mu"].mean(["chain", "draw"])
    assert filtered.sel(time=1899) > 1000 > 900 > filtered.sel(time=1910)


def test_forecasts_take_new_regimes_from_the_prior(fit):
    prior, counts = fit.model.priors["mu_intercept"].arguments, fit.source.counts
    ahead = fit.forecast(200, random_seed=0)["mu_intercept"].values
    starts = np.diff(ahead, prepend=paths_by_hand(fit)[..., -1:]) != 0
    # Half the sum of the changes expected and seen in 100 times, which is 1 + counts - 1.
    assert_mean(starts.sum(axis=-1) - counts, 0.0)
    assert stats.kstest(ahead[starts], stats.norm(prior["mu"], prior["sigma"]).cdf).pvalue > 0.001
    for lag in range(1, 5):
        assert not (starts[..., lag:] & starts[..., :-lag]).any()
    default, fixed = (fit.risk(0.99, steps=20, changes=x).iloc[0, 0] for x in (None, False))
    assert default > 1.1 * fixed


def test_one_regime_so_far_does_not_rule_out_a_change():
    calm = sample(shifting(NILE[30:]), 200, 2)
    ahead = calm.forecast(30, random_seed=0)["mu_intercept"].values[calm.source.counts == 1]
    assert 0.1 < (np.ptp(ahead, axis=-1) > 0).mean() < 0.3  # 1 - exp(-0.5 * 30 / 70) is 0.19


def test_check_sees_chains_that_disagree_on_the_count(fit):
    counts = np.broadcast_to([[1], [2]], (2, 600))
    stuck = replace(
        fit.source.trace, parameters={**fit.source.trace.parameters, "n_regimes": counts}
    )
    assert "The chains disagree" in type(fit)(fit.model, stuck).source.problems()[0]


def test_dic_refuses_unknown_change_points(fit):
    with pytest.raises(ValueError, match="Use `waic"):
        fit.dic()


def test_mass_at_the_limit_warns():
    with pytest.warns(bg.ConvergenceWarning, match="at `max_regimes`, 2"):
        shifting(max_regimes=2).fit(100, chains=2, random_seed=1, progressbar=False)


def test_cores_do_not_change_the_draws():
    one, two = (sample(shifting(), 30, 2, tune=20, cores=cores) for cores in (1, 2))
    assert one.idata.posterior.equals(two.idata.posterior)


def test_dates_survive_saving(tmp_path):
    dated = NILE.set_index(pd.date_range("2001-01", periods=100, freq="MS"))
    fit = sample(shifting(dated, regimes=2), 100, 2)
    fit.save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    assert loaded.regimes().identical(fit.regimes())
    assert loaded.regimes()["change_point"][0] == dated.index[28]
    assert loaded.summary().equals(fit.summary())


def test_update_can_find_a_change_among_the_new_rows():
    early = sample(shifting(NILE[:28]), 200, 2)
    assert early.regimes()["probability"].idxmax() == 1
    assert quietly(early.update, NILE[28:]).regimes()["change_point"].item() == 1899


def test_backtest_scores_the_future():
    options = {"draws": 100, "tune": 50, "chains": 2, "progressbar": False, "random_seed": 0}
    scores = quietly(bg.backtest, shifting(), start=97, **options).forecasts
    # The last regime has a mean of about 850, where the whole series has 920.
    np.testing.assert_allclose(scores["mean"], 850, atol=45)
    assert len(scores) == 3


def test_plot_shows_the_data_the_changes_and_the_count(fit):
    figure = fit.plot()
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles[0] == "flow"
    assert "new regime starts" in titles[1]
    heights = [bar.get_height() for bar in figure.axes[-1].patches]
    np.testing.assert_allclose(heights, fit.regimes()["probability"])
    pyplot.close(figure)


def test_forecasts_may_change_at_the_rate_seen_to_a_regime_seen():
    nile = bg.datasets.load("nile")
    model = bg.RegimeSSM("flow ~ 1", nile, breaks=[1899, 1930], switching=["mu_intercept"])
    fit = model.fit(method="laplace", random_seed=1, progressbar=False)
    seen = fit.idata.posterior["mu_intercept"].values
    assert (fit.forecast(30)["mu_intercept"].values == seen[..., 2:]).all()
    ahead = fit.forecast(30, random_seed=0, changes=True)["mu_intercept"].values
    assert (ahead[..., None] == seen[:, :, None]).any(axis=-1).all()
    moves = np.diff(ahead, prepend=seen[..., 2:]) != 0
    assert abs(moves.mean() - 2 / 99) < 4 * np.sqrt(2 / 99 / moves.size)
    wide, narrow = (
        fit.forecast_table(30, None, 0, changes=x)["sd"].iloc[-1] for x in (True, False)
    )
    assert wide > 1.1 * narrow


def test_new_rates_in_a_forecast_are_on_the_scale_of_the_data():
    counts = np.random.default_rng(0).poisson(np.repeat([1000, 1100], 30))
    prior = bg.RegimeSSM("y ~ 1", {"y": counts}, family="poisson").priors["mu_intercept"]
    assert prior.arguments["sigma"] == pytest.approx(2.5 * np.log(counts).std())
    coal = bg.RegimeSSM("disasters ~ 1", bg.datasets.load("coal"), family="poisson")
    assert coal.priors["mu_intercept"].arguments["sigma"] == 1
