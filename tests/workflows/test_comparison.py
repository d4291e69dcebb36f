import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize, minimize_scalar
from scipy.special import logit, logsumexp
from statsmodels.formula.api import ols
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayes_gest as bg
from bayes_gest.results.criteria import WAIC
from bayes_gest.workflows.comparison import _ranked
from tests.support.fits import CASES, data_of, estimate_of, fit_of, quietly
from tests.support.stated import fit_at

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")

Y, POP = np.random.default_rng(0).uniform([[0.1], [1]], [[0.9], [2]], (2, 30))
POSITIVE = pd.DataFrame({"y": Y, "pop": POP, "y2": Y**2})


def fixed(formula, frame, **priors):
    model = bg.GaussianSSM(formula, frame, priors={"sigma": 2.0, **priors})
    return model.fit(25, chains=2, progressbar=False)


@pytest.mark.parametrize("ic", ["waic", "loo"])
def test_only_the_times_that_every_model_scores_count(ic):
    level = fit_of("gaussian")
    smooth = fixed("y ~ 0 + lag(x, 3)", data_of("gaussian"), **{"mu_lag(x, 3)": 0.0})
    table = bg.compare({"smooth": smooth, "level": level}, ic=ic)
    own, other = getattr(level, ic)().elpd_i, getattr(smooth, ic)().elpd_i
    assert (len(own), len(other), table.attrs["times"]) == (77, 74, 74)
    assert list(table.index) == ["level", "smooth"]
    assert_allclose(table["elpd"], [own[3:].sum(), other.sum()])
    assert table.loc["smooth", "dse"] == pytest.approx(np.sqrt(74) * float((own - other).std()))


def test_a_renamed_response_or_dropped_empty_rows_are_the_same_data():
    frame = data_of("gaussian").dropna().rename(columns={"y": "w"})
    model = CASES["gaussian"].build(frame.rename(columns={"w": "y"}), spacing="rows")
    by_rows = bg.Fit(model, fit_of("gaussian").source.trace)
    with pytest.warns(bg.DataWarning):
        renamed = fixed("w ~ rw()", frame, mu_rw_sd=1.0)
    assert bg.compare({"rows": by_rows, "renamed": renamed}).attrs["times"] == 77


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame.iloc[:-1], "77 observed times and the other 76"),
        (lambda frame: frame.assign(y=frame["y"].where(frame.index != "1900-01", 0)), "1900-01"),
        (lambda frame: frame.shift(1, "MS"), "their times differ"),
        (lambda frame: frame.reset_index(drop=True), "their times differ"),
    ],
)
def test_different_data_are_refused(change, reason):
    other = fixed("y ~ rw()", change(data_of("gaussian")), mu_rw_sd=1.0)
    with pytest.raises(bg.DataError, match=f"`a` and `b` were fitted to different data.*{reason}"):
        bg.compare({"a": fit_of("gaussian"), "b": other})


def constant(left, mean=0.3, sigma=1.5, data=POSITIVE):
    return fit_at(bg.GaussianSSM(f"{left} ~ 1", data), {"mu_intercept": mean, "sigma": sigma})


@pytest.mark.parametrize(
    ("left", "transform"),
    [
        ("log(y)", np.log),
        ("log1p(y)", np.log1p),
        ("sqrt(y)", np.sqrt),
        ("asinh(3 * y)", lambda y: np.arcsinh(3 * y)),
        ("I(5 - y / 4)", lambda y: 5 - y / 4),
        ("I(y ** -0.5)", lambda y: y**-0.5),
        ("I(y ** 2)", np.square),
        ("log(y / (1 - y))", logit),
        ("log(y / pop)", lambda y: np.log(y / POP)),
        ("I(log(y) - log(lag(y, 1)))", lambda y: np.log(y / np.r_[np.nan, Y[:-1]])),
    ],
)
@pytest.mark.parametrize("ic", ["waic", "loo"])
def test_a_transformed_response_is_scored_by_the_density_of_its_column(left, transform, ic):
    law = stats.norm(0.3, 1.5)
    density = np.abs(law.cdf(transform(Y + 1e-6)) - law.cdf(transform(Y - 1e-6))) / 2e-6
    table = bg.compare({"plain": constant("y"), "other": constant(left)}, ic)
    expected = np.nansum(np.log(density)), law.logpdf(Y[~np.isnan(density)]).sum()
    assert_allclose(table["elpd"][["other", "plain"]], expected, rtol=1e-6)


def test_a_normal_of_logs_is_a_log_normal_under_every_criterion():
    models = {
        "logs": lambda **k: bg.GaussianSSM("log(y) ~ 1", POSITIVE, **k),
        "family": lambda **k: bg.GEST("y ~ 1", POSITIVE, family="LOGNO", **k),
    }
    table = bg.compare({name: build().mle() for name, build in models.items()})
    best = stats.lognorm.logpdf(Y, *stats.lognorm.fit(Y, floc=0)).sum()
    assert_allclose(table, [[-2 * best + 4, -2 * best + 2 * np.log(len(Y))]] * 2, atol=1e-4)
    priors = {"mu_intercept": -1.0, "sigma": 0.5}
    fits = {name: fit_at(build(priors=priors), {}) for name, build in models.items()}
    expected = stats.lognorm.logpdf(Y, 0.5, scale=np.exp(-1))
    assert_allclose(bg.compare(fits)["elpd"], expected.sum())
    assert_allclose(bg.compare(fits, "lfo", 20)["elpd"], expected[20:].sum())


def test_rescaling_or_reordering_several_series_changes_no_score():
    data = POSITIVE.assign(y=POSITIVE["y"].drop(3))
    params = {"mu_intercept": 0.0, "sigma_corr": 0.3}
    fits = {
        left: fit_at(bg.GaussianSSM(f"{left} ~ 1", data), params | {"sigma": sigma})
        for left, sigma in {"y + pop": [1, 2], "I(pop / 2) + I(100 * y)": [1, 100]}.items()
    }
    assert_allclose(bg.compare(fits)["elpd"], fits["y + pop"].waic().elpd)


def test_rescaling_the_response_changes_no_score_of_a_model_with_states():
    fits = {
        scale: fit_at(
            bg.GaussianSSM(f"I({scale} * y) ~ rw()", POSITIVE),
            {"mu_rw_sd": 0.1 * scale, "sigma": 0.2 * scale},
        )
        for scale in (1, 1000)
    }
    assert_allclose(*bg.compare(fits)["elpd"])


@pytest.mark.parametrize(
    ("left", "message"),
    [
        ("abs(y - 0.5)", "not a monotone function of `y`"),
        ("I((y - 0.5) ** 2)", "not a monotone function of `y`"),
        ("I(y * (1 - y))", "not a monotone function of `y`"),
        ("sin(y)", "not a monotone function of `y`"),
        ("I(y > 0.5)", "not a monotone function of `y`"),
        (f"sqrt(y - {float(Y.min())!r})", f"no finite, non-zero slope at {Y.argmin()}"),
        ("log(pop)", "different data"),
    ],
)
def test_a_response_that_loses_its_column_is_ranked_only_against_itself(left, message):
    with pytest.raises(bg.DataError, match=message):
        bg.compare({"plain": constant("y"), "other": constant(left)})
    fits = {"a": constant(left), "b": constant(left, mean=9.0)}
    gap = fits["a"].waic().elpd - fits["b"].waic().elpd
    assert np.ptp(bg.compare(fits)["elpd"]) == pytest.approx(gap)


def test_weights_must_be_the_same_and_then_multiply_the_jacobian():
    def weighted(left, weights):
        model = bg.GEST(f"{left} ~ 1", POSITIVE, weights=weights)
        return fit_at(model, {"mu_intercept": 0.3, "sigma": 1.5})

    for other in weighted("y", "y2"), constant("y"):
        with pytest.raises(bg.DataError, match="different `weights` at 0"):
            bg.compare({"a": weighted("y", "pop"), "b": other})
    table = bg.compare({"a": weighted("y", "pop"), "b": weighted("log(y)", "pop")})
    expected = POP @ stats.lognorm.logpdf(Y, 1.5, scale=np.exp(0.3))
    assert table["elpd"]["b"] == pytest.approx(expected)


def test_probabilities_are_ranked_only_against_probabilities():
    polio = bg.datasets.load("polio")
    masses = {
        "gest": bg.GEST("cases ~ 1", polio, family="poisson"),
        "glarma": bg.GLARMA("cases ~ 1", polio, family="poisson", ma=[1]),
        "gamma_beta": bg.GammaBetaSSM("cases ~ 1", polio, family="poisson"),
        "regimes": bg.RegimeSSM("cases ~ 1", polio, family="poisson", breaks=["1975-01"]),
    }
    masses = {name: model.mle() for name, model in masses.items()}
    assert_allclose(bg.compare(masses)["aic"][list(masses)], [e.aic for e in masses.values()])
    density = bg.GaussianSSM("log1p(cases) ~ 1", polio).mle()
    mixed = bg.GEST("cases ~ 1", polio, family="ZAGA").mle()
    pairs = [(mass, density) for mass in masses.values()]
    for mass, other in [*pairs, (masses["gest"], mixed), (mixed, density)]:
        with pytest.raises(bg.DataError, match="`b` gives the response a probability, and `a` a"):
            bg.compare({"a": other, "b": mass})


def test_a_zero_adjusted_family_has_a_jacobian_only_at_its_positive_values():
    data = POSITIVE.assign(y=np.where(np.arange(len(Y)) % 4, Y, 0))
    lefts = "y", "I(1000 * y)"
    table = bg.compare({k: bg.GEST(f"{k} ~ 1", data, family="ZAGA").mle() for k in lefts})
    assert_allclose(*table["aic"], atol=1e-4)


@pytest.mark.parametrize("builder", [bg.GaussianSSM, bg.GEST])
def test_estimates_are_maximised_again_on_the_times_that_all_of_them_score(builder):
    data = POSITIVE.assign(y=(POSITIVE["y"] + 2.0 * (POSITIVE.index < 3)).drop(15))
    estimates = {text: builder(text, data).mle() for text in ("y ~ 1", "y ~ lag(y, 3)")}
    shared = data.assign(lag=data["y"].shift(3)).dropna()
    table = bg.compare(estimates, "bic")
    assert table.attrs == {"ic": "bic", "times": len(shared)}
    for text, peer in zip(estimates, ("y ~ 1", "y ~ lag"), strict=True):
        best = ols(peer, shared).fit()  # which does not count sigma
        assert_allclose(table.loc[text], [best.aic + 2, best.bic + np.log(len(shared))], atol=1e-4)


@pytest.mark.parametrize("skipped", [0, 3])
def test_a_starting_value_is_maximised_over_and_counted(skipped):
    flow = bg.datasets.load("nile")["flow"].astype(float)
    other = f"flow ~ lag(flow, {skipped})" if skipped else "flow ~ 1"
    estimates = {text: bg.GaussianSSM(text, flow).mle() for text in ("flow ~ rw()", other)}
    peer = UnobservedComponents(flow.to_numpy(), "llevel", loglikelihood_burn=0)

    def loss(x):  # The start stands one shock before the first level.
        peer.ssm.initialize_known(1000 * x[2:], np.exp(x[1]) * np.eye(1))
        return -peer.loglikeobs(np.exp(x[:2]))[skipped:].sum()

    best = minimize(loss, [9.0, 7.0, 1.1]).fun
    expected = [2 * best + 6, 2 * best + 3 * np.log(100 - skipped)]
    assert_allclose(bg.compare(estimates).loc["flow ~ rw()"], expected, atol=1e-3)
    if not skipped:
        assert estimates["flow ~ rw()"].aic == pytest.approx(expected[0], abs=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda right, data: bg.GaussianSSM(f"log(drivers) ~ {right}", data),
        lambda right, data: bg.GEST(f"van_killed ~ {right}", data, family="poisson"),
        lambda right, data: bg.GaussianSSM(f"log(drivers) ~ {right}", data, replicates=True),
        lambda right, data: bg.RegimeSSM(
            f"log(drivers) ~ {right}", data, breaks=["1972-01"], switching=["sigma"]
        ),
    ],
    ids=["gaussian", "counts", "panel", "breaks"],
)
def test_aic_is_the_same_for_an_effect_written_as_a_state_or_as_coefficients(build):
    data = bg.datasets.load("seatbelts").iloc[:72]
    seasons = "fourier(12, 2)", "seasonal(12, harmonics=2, fixed=True)"
    table = bg.compare({text: build(f"rw() + {text}", data).mle() for text in seasons})
    assert_allclose(table.iloc[0], table.iloc[1], atol=0.02)


@pytest.mark.parametrize("spike", [-20.0, -5000.0])
def test_stacking_weights_survive_a_time_that_every_model_finds_impossible(spike):
    scores = np.random.default_rng(0).normal([[0.0], [-0.3]], 1.0, (2, 200))
    scores[:, 100] = spike, 2 * spike
    best = minimize_scalar(
        lambda w: -logsumexp(scores, axis=0, b=[[w], [1 - w]]).sum(), bounds=(0, 1)
    ).x
    parts = [xr.DataArray(row, dims="time") for row in scores]
    table = _ranked({k: WAIC.of(part, 0 * part, 100) for k, part in zip("ab", parts, strict=True)})
    assert_allclose(table["weight"][["a", "b"]], [best, 1 - best], atol=1e-4)


@pytest.mark.slow
def test_an_estimate_by_laplaces_method_is_maximised_again_too():
    flow = bg.datasets.load("nile")["flow"].astype(float)[:40]
    estimates = {
        "exact": bg.GaussianSSM("flow ~ rw()", flow, priors={"mu_rw_sd": 40}).mle(),
        "laplace": bg.GEST("flow ~ rw()", flow, priors={"mu_rw_sd": 40}).mle(),
        "lagged": bg.GaussianSSM("flow ~ lag(flow, 15)", flow).mle(),
    }
    aic = bg.compare(estimates)["aic"]
    assert aic["laplace"] == pytest.approx(aic["exact"], abs=0.05)


@pytest.mark.slow
def test_leave_future_out_at_known_parameters_is_the_kalman_filters_score():
    flow = bg.datasets.load("nile")["flow"].astype(float)
    flow = flow.where(flow.index != 1965)
    fits = {sd: fixed("flow ~ rw()", flow, mu_rw_sd=sd, sigma=120.0) for sd in (10.0, 40.0)}
    peer = UnobservedComponents(flow.to_numpy(), "llevel", use_exact_diffuse=True)
    for start, count in (1961, 10), (None, 20):
        table = bg.compare(fits, ic="lfo", start=start)
        assert table.attrs == {"ic": "lfo", "times": count - 1}
        for sd in fits:
            expected = peer.loglikeobs([120.0**2, sd**2])[-count:].sum()
            assert table["elpd"][sd] == pytest.approx(expected)


@pytest.mark.slow
def test_leave_future_out_makes_the_default_priors_from_the_past():
    flow = bg.datasets.load("nile")["flow"].astype(float)[:12]
    options = {"draws": 100, "chains": 1, "method": "laplace", "progressbar": False}
    scores = []
    for last in 900.0, 1e5:
        data = flow.where(flow.index != 1882, last)
        model = bg.GaussianSSM("flow ~ 1", data.to_frame())
        result = quietly(bg.backtest, model, 1879, **options, random_seed=0)
        scores.append(result.lfo.elpd_i.values[:-1].tolist())
    assert len(scores[0]) == 3
    assert scores[0] == scores[1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda data: bg.GaussianSSM("y ~ step(25)", data), "an intervention at 25"),
        (lambda data: bg.RegimeSSM("y ~ 1", data, breaks=[20]), "one of its `breaks` at 20"),
    ],
)
def test_leave_future_out_refuses_a_model_that_is_told_the_future(build, message):
    model = build(POSITIVE)
    fit = fit_at(model, model.mle().params)
    with pytest.raises(bg.DataError, match=f"`told` has no leave-future-out score.*{message}"):
        bg.compare({"told": fit}, "lfo", 20)


@pytest.mark.slow
def test_leave_future_out_finds_a_change_point_among_the_new_rows():
    y = np.random.default_rng(0).normal(size=46) + 8 * (np.arange(46) >= 38)
    wide = {"sigma": 1.0, "mu_intercept": bg.Prior("Normal", mu=0.0, sigma=10.0)}
    model = bg.RegimeSSM(
        "y ~ 1",
        pd.DataFrame({"y": y}),
        switching=["mu_intercept"],
        max_regimes=2,
        min_length=2,
        priors=wide,
    )
    result = quietly(bg.backtest, model, 36, draws=200, chains=1, random_seed=0, progressbar=False)
    assert len(result.refits) == 10
    assert_allclose(result.lfo.elpd_i, result.forecasts["log_score"])
    for t in range(41, 46):
        # By now the change is certain, so the forecast is that of the new regime's mean.
        variance = 1 / (t - 38 + 1 / 100)
        error = np.sqrt(variance / 100) * (1 + abs(y[t] - y[38:t].mean()))  # 100 effective draws
        expected = stats.norm.logpdf(y[t], variance * y[38:t].sum(), np.sqrt(1 + variance))
        assert abs(result.lfo.elpd_i[t - 36] - expected) < 4 * error


def test_bad_arguments_are_named():
    fit = fit_of("gaussian")
    with pytest.raises(ValueError, match="dict of fits"):
        bg.compare([fit, fit])
    with pytest.raises(ValueError, match="`aic` and `bic`"):
        bg.compare({"a": fit, "b": estimate_of("gaussian")})
    with pytest.raises(ValueError, match="Did you mean `waic`"):
        bg.compare({"a": fit}, ic="WAIC")
    with pytest.raises(ValueError, match='`start` .* does not apply to ic="waic"'):
        bg.compare({"a": fit}, start=70)
    with pytest.raises(ValueError, match=r"needs what `model.mle\(\)` returns"):
        bg.compare({"a": fit}, ic="aic")
    with pytest.raises(ValueError, match=r"needs what `model.fit\(\)` returns"):
        bg.compare({"a": estimate_of("gaussian")}, ic="waic")
    with pytest.raises(bg.DataError, match="1 series and the other 2"):
        bg.compare({"a": fit, "b": fit_of("multivariate")})
