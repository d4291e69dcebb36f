"""Rows that share a time, or a series, are not independent evidence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import bayes_gest as bg
from bayes_gest.results.clusters import Clusters, standard_error
from tests.support.classics import one_draw
from tests.support.stated import estimate_at, fit_at

GROUPED = {"time": "t", "group": "g"}


def panel(y):
    """Lay out responses (times, series)."""
    t, g = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"t": t, "g": g, "y": y.ravel()})


def shocked(seed, times=30, series=10):
    """Simulate a shock that all the series share, and noise, each with a variance of 1."""
    rng = np.random.default_rng(seed)
    return panel(rng.normal(size=(times, 1)) + rng.normal(size=(times, series)))


def stated(terms, frame, params):
    return fit_at(bg.GaussianSSM(f"y ~ {terms}", frame, **GROUPED), params, draws=4)


def dense_scores(y, cov):
    """Return the log density of each row (n, replications) given the rows before it."""
    root = np.linalg.cholesky(cov)
    errors = linalg.solve_triangular(root, y, lower=True)
    return stats.norm.logpdf(errors) - np.log(np.diag(root))[:, None]


def on_a_grid(y, distribution, prior_sd):
    """Return each row's density and cdf given the earlier rows of its time, which share a shock."""
    shocks = np.linspace(-7, 7, 1401)[:, None, None] * prior_sd
    given = distribution(shocks)
    density = given.logpmf(y) if y.dtype.kind == "i" else given.logpdf(y)
    before = density.cumsum(axis=2) - density + stats.norm.logpdf(shocks, 0, prior_sd)
    before -= special.logsumexp(before, axis=0)
    cdf = (np.exp(before) * given.cdf(y)).sum(axis=0)
    return special.logsumexp(before + density, axis=0), cdf


def test_counts_that_share_an_effect_of_their_time_have_the_conditionals_of_quadrature():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(2 + rng.normal(size=(6, 1))), (6, 12))
    scores, cdf = on_a_grid(y, lambda shock: stats.poisson(np.exp(2 + shock)), 1.0)
    engine = bg.GEST("y ~ (1 | t)", panel(y), family="poisson", **GROUPED).engine
    draw = one_draw({"mu_intercept": 2.0, "mu_t_sd": 1.0})
    exact = engine.resolved(draw).engine
    assert_allclose(exact.one_step_density(draw)[0], scores.ravel(), atol=1e-4)
    assert_allclose(exact.one_step(draw).cdf.ravel(), cdf.ravel(), atol=1e-4)
    # The filter that keeps the effect Gaussian, which serves where there are several.
    assert engine.one_step_density(draw).sum() == pytest.approx(scores.sum(), abs=0.1)
    assert np.abs(engine.one_step(draw).cdf.ravel() - cdf.ravel()).mean() < 0.01


def test_a_large_shared_shock_is_not_taken_for_many_outliers():
    y = np.array([[0.2], [4.0], [-0.5]]) + 0.3 * np.random.default_rng(0).standard_t(3, (3, 20))
    scores, _ = on_a_grid(y, lambda shock: stats.t(3, shock, 0.3), 1.0)
    engine = bg.GEST("y ~ (1 | t)", panel(y), family="student_t", **GROUPED).engine
    draw = one_draw({"mu_intercept": 0.0, "mu_t_sd": 1.0, "sigma": 0.3, "nu": 3.0})
    totals = engine.one_step_density(draw).reshape(y.shape).sum(axis=1)
    assert_allclose(totals, scores.sum(axis=1), atol=0.1)


def test_dic_and_the_pointwise_likelihood_are_of_the_joint_density():
    frame = shocked(0, times=8)
    fit = stated("(1 | t)", frame, {"mu_intercept": 0.0, "mu_t_sd": 1.0, "sigma": 1.0})
    cov = np.eye(80) + np.equal.outer(*[frame["t"].to_numpy()] * 2)
    joint = stats.multivariate_normal(cov=cov).logpdf(frame["y"])
    assert fit.dic() == pytest.approx(-2 * joint)
    assert_allclose(fit.idata["log_likelihood"]["y"].sum("observation"), joint)


# The terms, and the variances of the noise, a time's shock, a series' level and a walk's step.
PLAIN = ("1", (2, 0, 0, 0))
DESIGNS = {
    "two walks": (40, 10, ("rw()", (0.25, 0, 0, 1)), ("rw()", (0.25, 0, 0, 0.6))),
    "a missed shock": (30, 15, ("(1 | t)", (1, 1, 0, 0)), PLAIN),
    "a missed shock at few times": (4, 20, ("(1 | t)", (1, 1, 0, 0)), PLAIN),
    "missed levels": (20, 20, ("(1 | g)", (1, 0, 1, 0)), PLAIN),
    "missed levels at few times": (3, 100, ("(1 | g)", (1, 0, 1, 0)), PLAIN),
    "missed levels beside a walk": (
        20,
        20,
        ("rw() + (1 | g)", (1, 0, 1, 1)),
        ("rw()", (2, 0, 0, 1)),
    ),
    "both missed": (20, 20, ("(1 | t) + (1 | g)", (1, 1, 1, 0)), ("1", (3, 0, 0, 0))),
    "a cross-section": (1, 200, ("(1 | region)", (1, 0, 1, 0)), PLAIN),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_standard_errors_are_the_spread_over_replications(design):
    times, series, *models = DESIGNS[design]
    rng, replications = np.random.default_rng(0), 200
    frame = panel(rng.normal(size=(times, series))).assign(region=lambda rows: rows["g"] // 5)
    t, unit = frame["t"].to_numpy(), frame["g" if times > 1 else "region"].to_numpy()
    parts = [np.eye(len(t)), t[:, None] == t, unit[:, None] == unit, 1 + np.minimum(t[:, None], t)]
    covs = [np.tensordot(variances, parts, 1) for _, variances in models]
    y = np.linalg.cholesky(covs[0]) @ rng.normal(size=(len(t), replications))
    right, wrong = (dense_scores(y, cov) for cov in covs)
    engines = [bg.GaussianSSM(f"y ~ {terms}", frame, **GROUPED).engine for terms, _ in models]
    clusters = [Clusters.of(engine, np.arange(len(t))) for engine in engines]
    for scores, of in (right, clusters[:1]), (right - wrong, clusters):
        typical = np.sqrt(np.mean([standard_error(column, *of) ** 2 for column in scores.T]))
        # The spread is known to about 6%, and the largest of several variances is up to 15% high.
        assert 0.8 < typical / scores.sum(axis=0).std() < 1.35


def test_compare_takes_its_errors_and_its_weights_from_whole_times():
    frame = shocked(1, series=4)
    fits = {
        "shared": stated("(1 | t)", frame, {"mu_intercept": 0.0, "mu_t_sd": 2.0, "sigma": 1.0}),
        "plain": stated("1", frame, {"mu_intercept": 0.0, "sigma": 1.4}),
    }
    table = bg.compare(fits)
    sums = np.array([fit.waic().elpd_i.values.reshape(30, 4).sum(axis=1) for fit in fits.values()])
    dse = np.sqrt(30) * np.std(sums[0] - sums[1], ddof=1)
    assert table["dse"].max() == pytest.approx(dse, rel=0.03)
    assert table["p_worse"].iloc[1] == pytest.approx(
        stats.norm.cdf(abs(sums[0].sum() - sums[1].sum()) / dse), abs=0.01
    )
    best = optimize.minimize_scalar(
        lambda weight: -np.log([weight, 1 - weight] @ np.exp(sums)).sum(), bounds=(0, 1)
    )
    assert table.loc["shared", "weight"] == pytest.approx(best.x, abs=1e-3)
    for name, fit in fits.items():
        assert fit.waic().se == pytest.approx(table.loc[name, "se"])


def test_diagnose_finds_a_shared_shock_that_the_model_lacks():
    model = bg.GaussianSSM("y ~ 1", shocked(2), **GROUPED)
    found = estimate_at(model, {"mu_intercept": 0.0, "sigma": 1.4}).diagnose()
    expected = stats.f_oneway(*shocked(2)["y"].to_numpy().reshape(30, 10))
    assert found.loc["rows of one time", "statistic"] == pytest.approx(expected.statistic)
    assert found.loc["rows of one time", "flagged"]


def test_diagnose_finds_a_season_that_the_shared_path_lacks():
    rng = np.random.default_rng(3)
    path = rng.normal(0, 0.3, 60).cumsum() + np.tile([1.0, 0, -1, 0], 15)
    model = bg.GaussianSSM("y ~ rw()", panel(rng.normal(path[:, None], 0.5, (60, 40))), **GROUPED)
    found = estimate_at(model, {"mu_rw_sd": 1.05, "sigma": 0.5}).diagnose()
    assert found.loc["Ljung-Box on shared errors", "p_value"] < 1e-6


def test_a_cross_section_is_diagnosed_without_lags():
    model = bg.GaussianSSM("y ~ 1", shocked(4, times=1, series=50), **GROUPED)
    estimate = estimate_at(model, {"mu_intercept": 0.0, "sigma": 1.0})
    assert estimate.diagnose().index[0] == "normality"
    with pytest.raises(bg.DataError, match="No two residuals"):
        estimate.diagnose(lags=2)


@pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")
def test_leave_future_out_scores_whole_times_and_a_backtest_each_forecast():
    frame = shocked(5, times=12, series=6)
    priors = {"mu_intercept": 0.0, "mu_t_sd": 1.0, "sigma": 1.0}
    model = bg.GaussianSSM("y ~ (1 | t)", frame, priors=priors, **GROUPED)
    options = {"draws": 100, "chains": 1, "cores": 1, "random_seed": 0, "progressbar": False}
    later = frame["y"].to_numpy().reshape(12, 6)[4:]
    joint = stats.multivariate_normal(cov=np.eye(6) + 1).logpdf(later)
    table = bg.compare({"only": model.fit(**options)}, "lfo", start=4)
    assert table["elpd"].item() == pytest.approx(joint.sum())
    assert table["p"].item() == pytest.approx(0, abs=1e-8)
    apart = stats.norm.logpdf(later, 0, np.sqrt(2)).sum(axis=1)
    score = bg.backtest(model, 4, **options).lfo
    assert score.elpd == pytest.approx(apart.sum())
    assert score.p == pytest.approx(0, abs=1e-8)
    assert score.se == pytest.approx(np.sqrt(8) * apart.std(ddof=1), rel=0.1)
