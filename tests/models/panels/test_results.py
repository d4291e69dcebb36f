"""What a fit of a panel, of uneven times or of censored values shows."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_gest as bg
from bayes_gest.arrays import evaluate
from bayes_gest.filtering.accuracy import tolerance
from bayes_gest.inference.nuts import sample_static
from bayes_gest.inference.records import Sampling
from bayes_gest.models.plain import from_plain
from tests.support.fits import SAMPLING, quietly
from tests.support.panels import Rows, random_panel
from tests.support.saved.panels import FOLDER, GROUPED, MODELS, figures, saved

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")


def at(params, formula, frame, **options):
    """A fit whose parameters are known, so that only its states are drawn."""
    model = bg.GEST(formula, frame, priors=params, **options)
    return model.fit(2000, chains=2, random_seed=0, progressbar=False)


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_fit_opens_whole_and_shows_everything(name):
    fit, data = saved(name), {"x": 0.0} if name == "slopes" else None
    for key, expected in json.loads((FOLDER / f"{name}.json").read_text()).items():
        assert figures(fit)[key] == pytest.approx(expected, rel=1e-6), key
    stated, priors = str(fit.model).split("Priors")
    assert stated == str(MODELS[name]()).split("Priors")[0]
    # The defaults have changed since, so the file says what the priors were.
    with h5py.File(FOLDER / f"{name}.nc") as file:
        recorded = json.loads(file.attrs["specification"])["resolved_priors"]
    for parameter, prior in from_plain(recorded, None).items():
        line = next(line for line in priors.splitlines() if line.startswith(f"  {parameter} "))
        assert f"~ {prior}" in line or f"{parameter}_typical" in line
    assert np.isfinite(fit.waic().elpd) and len(fit.diagnose())
    assert np.isfinite(fit.forecast(2, data, random_seed=0)["y"]).all()
    for kind in ("fit", "residuals", "prior"):
        assert fit.plot(kind).axes
    assert fit.plot("forecast", steps=2, data=data).axes
    pyplot.close("all")


def test_forecasts_of_an_old_and_a_new_series_are_the_dense_conditionals():
    frame = random_panel(6).dropna()
    params = {"mu_intercept": 2.0, "mu_ar_sd": 0.5, "mu_ar_phi": 0.7, "mu_g_sd": 1.2, "sigma": 0.3}
    params |= {"mu_shared_sd": 0.4, "mu_shared_phi": 0.9}
    fit = at(params, "y ~ ar(1, name='shared') + ar(1, by=g) + (1 | g)", frame, **GROUPED)
    later = pd.DataFrame({"t": frame["t"].max() + 1, "g": ["s1", "new"]})
    both, n = pd.concat([frame, later], ignore_index=True), len(frame)
    pieces = (
        Rows(both).ar(0.4, 0.9),
        Rows(both, "g").ar(0.5, 0.7),
        Rows(both, "g").effects([1], 1.44),
    )
    cov = sum(piece.cov for piece in pieces) + 0.09 * np.eye(n + 2)
    gain = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    sd = np.sqrt(np.diag(cov[n:, n:] - gain @ cov[:n, n:]))
    table = fit.forecast_table(1, later, random_seed=0).set_index("group").loc[later["g"]]
    assert (abs(table["mean"] - 2 - gain @ (frame["y"] - 2)) < 4 * sd / np.sqrt(4000)).all()
    assert_allclose(table["sd"], sd, rtol=4 / np.sqrt(8000))


def test_a_continuous_forecast_widens_with_the_real_gap():
    times = pd.to_datetime(["2020-01-01 00:00", "2020-01-01 09:00", "2020-01-04 00:00"])
    frame, options = (
        pd.DataFrame({"y": [1.0, 3, 2]}, times),
        {"spacing": "continuous", "unit": "6h"},
    )
    fit = at({"mu_rw_sd": 0.5, "sigma": 0}, "y ~ rw()", frame, **options)
    table = fit.forecast_table(times=["2020-01-04 03:00", "2020-01-13 00:00"], random_seed=0)
    assert_allclose(table["sd"], 0.5 * np.sqrt([0.5, 36]), rtol=4 / np.sqrt(8000))


def test_count_scores_are_near_those_of_quadrature_on_a_small_panel():
    """With a shared effect and one for each series, the exact score is a double integral."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.repeat(np.arange(10), 6), "g": np.tile(np.arange(6), 10)})
    frame["region"] = frame["g"] % 2
    frame["y"] = rng.poisson(np.exp(0.5 + rng.normal(0, 0.7, 6)[frame["g"]]))
    params = {"mu_intercept": 0.5, "mu_g_sd": 0.6, "mu_region_sd": 0.5}
    model = bg.GEST("y ~ (1 | g) + (1 | region)", frame, family="PO", priors=params, **GROUPED)
    z = np.linspace(-6, 6, 121)
    weights, rates = stats.norm.pdf(z) * 0.1, np.exp(0.5 + 0.5 * z[:, None] + 0.6 * z)

    def evidence(rows):
        each = (
            stats.poisson.pmf(own["y"].to_numpy()[:, None, None], rates).prod(axis=0) @ weights
            for _, own in rows.groupby("g")
        )
        return np.log(np.sum(np.prod(list(each), axis=0) * weights))

    expected = []
    for i, row in frame.iterrows():
        past = frame.index[(frame.index < i) & (frame["region"] == row["region"])]
        expected.append(evidence(frame.loc[[*past, i]]) - evidence(frame.loc[past]))
    found = model.engine.one_step_density({k: np.array([v]) for k, v in params.items()})[0]
    assert found.sum() == pytest.approx(sum(expected), abs=tolerance(len(frame)))
    assert_allclose(found, expected, atol=0.1)


def test_a_censored_level_has_its_exact_posterior():
    frame = pd.DataFrame({"y": ["<1", "<1", "1.4", "<1", "2.0", ">3"]})
    priors = {"sigma": 1, "mu_intercept": bg.Prior("Normal", mu=0, sigma=3)}
    row = at(priors, "y ~ 1", frame).summary().loc["mu_intercept"]
    mu = np.linspace(-4, 6, 2001)
    law = stats.norm(mu)
    density = law.cdf(1) ** 3 * law.pdf(1.4) * law.pdf(2) * law.sf(3) * stats.norm.pdf(mu, 0, 3)
    mean = integrate.trapezoid(mu * density) / integrate.trapezoid(density)
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse_mean"])


def test_censored_residuals_are_standard_normal_and_marked_in_the_plot():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=500)})
    estimate = bg.GEST("y ~ 1", frame, censor_below=0).mle()
    assert stats.kstest(np.ravel(estimate.residuals()), "norm").pvalue > 0.01
    labels = [own for ax in estimate.plot().axes for own in ax.get_legend_handles_labels()[1]]
    assert any("below" in label for label in labels)
    pyplot.close("all")


def test_an_update_with_a_later_time_is_a_fit_of_all_the_rows():
    sleep, options = bg.datasets.load("sleep"), {"time": "day", "group": "subject"}
    early, whole = (
        bg.GaussianSSM("reaction ~ day + (1 | subject)", rows, **options).fit(
            random_seed=0, progressbar=False
        )
        for rows in (sleep[sleep["day"] < 9], sleep)
    )
    found, wanted = early.update(sleep[sleep["day"] == 9]).summary(), whole.summary()
    error = np.hypot(found["mcse_mean"], wanted["mcse_mean"])
    assert (abs(found["mean"] - wanted["mean"]) < 4 * error).all()


def test_pooling_is_ranked_against_no_pooling_and_backtested():
    sleep, options = bg.datasets.load("sleep"), {"time": "day", "group": "subject"}
    formulas = {"pooled": "reaction ~ day + (1 | subject)", "common": "reaction ~ day"}
    models = {name: bg.GaussianSSM(text, sleep, **options) for name, text in formulas.items()}
    fits = {name: model.fit(**SAMPLING, random_seed=0) for name, model in models.items()}
    assert list(bg.compare(fits).index) == ["pooled", "common"]
    test = quietly(bg.backtest, models["pooled"], 8, **SAMPLING, random_seed=0)
    assert len(test.forecasts) == 36


def test_the_default_prior_of_random_slopes_ignores_where_the_covariates_zero_lies():
    frame, found = bg.datasets.load("sleep").query("subject < 333"), []
    for shift in (0, 2000):
        rows = frame.assign(x=frame["day"] + shift)
        model = bg.GaussianSSM(
            "reaction ~ x + (1 + x | subject)", rows, time="day", group="subject"
        )
        table = model.fit(random_seed=shift, progressbar=False).summary()
        found.append(table.loc[["mu_subject_sd[x]", "sigma", "mu_x"]])
    error = np.hypot(*(table["mcse_mean"] for table in found))
    assert (abs(found[0]["mean"] - found[1]["mean"]) < 4 * error).all()


def test_that_prior_is_half_normal_and_lkj_about_the_covariates_mean():
    rows = random_panel(0).dropna().assign(x=lambda frame: frame["x"] + 2)
    parameters = bg.GaussianSSM("y ~ (1 + x | g)", rows, **GROUPED).engine.parameters
    law, size = parameters.centred["mu_g_sd"], rows["y"].std(ddof=0)
    matrix = np.array([[1, rows["x"].mean()], [0, rows["x"].std(ddof=0)]])

    def centred(own):
        cov = matrix @ (np.outer(own[:2], own[:2]) * [[1, own[2]], [own[2], 1]]) @ matrix.T
        sds = np.sqrt(np.diag(cov))
        return np.r_[sds, cov[0, 1] / sds.prod()]

    draws = parameters.draw(2000, np.random.default_rng(0))
    points, gaps = np.c_[draws["mu_g_sd"], draws["mu_g_corr"][:, 0, 1]], []
    laws = stats.halfnorm(0, size), stats.halfnorm(0, size), stats.uniform(-1, 2)
    for column, wanted in zip(np.transpose(list(map(centred, points))), laws, strict=True):
        assert stats.kstest(column, wanted.cdf).pvalue > 0.001
    sampling = Sampling(draws=4000, tune=None, chains=2, cores=1, seed=0, progressbar=False)
    walked = sample_static(parameters, lambda *_: 0.0, sampling).parameters["mu_g_sd"][:, ::5]
    assert stats.ks_2samp(points[:, :2], walked.reshape(-1, 2)).pvalue.min() > 0.001
    for i, point in enumerate(points[:3]):
        expected = sum(own.logpdf(x) for own, x in zip(laws, centred(point), strict=True))
        found = evaluate(law.log_prior({name: own[i] for name, own in draws.items()}))
        gaps.append(found - expected)
    assert np.ptp(gaps) < 1e-8


def test_hundreds_of_series_keep_the_summary_and_the_plot_short():
    frame = pd.DataFrame({"t": np.tile(np.arange(5), 300), "g": np.repeat(np.arange(300), 5)})
    frame["y"] = np.random.default_rng(0).normal(frame["g"] % 7)
    estimate = bg.GaussianSSM("y ~ (1 | g)", frame, **GROUPED).mle()
    assert len(estimate.summary()) == 3
    assert len(estimate.plot().axes) == 13
    assert [ax.get_title("left") for ax in estimate.plot(groups=[7, 250]).axes[:2]] == [
        "g 7",
        "g 250",
    ]
    pyplot.close("all")
