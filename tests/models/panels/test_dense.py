"""Gaussian panels against one dense normal density."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_gest as bg
from tests.support.panels import Piece, Rows, dense_log_likelihood, random_panel

SLOPES = np.array([[0.49, -0.14], [-0.14, 0.16]])
SDS, LOADINGS = np.array([0.2, 0.9, 0.5, 0.3]), np.array([0.8, -0.3, 0.5, 1.1])


def own(frame, values):
    return values[frame["g"].str[1].astype(int)]


# The terms, their parameters, and their pieces from the frame and whether time is continuous.
CASES = {
    "rw() + x": (
        {"mu_rw_sd": 0.4, "mu_x": 0.7},
        lambda d, _: [Rows(d).walk(0.4), Piece(mean=0.7 * d["x"])],
    ),
    "rw(by=g)": ({"mu_rw_sd": 0.4}, lambda d, _: [Rows(d, "g").walk(0.4)]),
    "rw() + rw(by=g)": (
        {"mu_rw_sd": 0.4, "mu_rw_g_sd": 0.3, "mu_rw_g_start_sd": 0.6},
        lambda d, _: [
            Rows(d).walk(0.4),
            Rows(d, "g").walk(0.3, flat=False),
            Rows(d, "g").effects([1], 0.36),
        ],
    ),
    "trend() + ar(1, by=g) + (1 | g)": (
        {"mu_trend_level_sd": 0.4, "mu_trend_slope_sd": 0.1, "mu_g_sd": 0.6}
        | {"mu_ar_sd": 0.5, "mu_ar_phi": 0.7},
        lambda d, continuous: [
            Rows(d).trend(0.4, 0.1, continuous),
            Rows(d, "g").ar(0.5, 0.7),
            Rows(d, "g").effects([1], 0.36),
        ],
    ),
    "trend(by=region) + cycle(5) + (1 | rater)": (
        {"mu_trend_level_sd": 0.4, "mu_trend_slope_sd": 0.1, "mu_rater_sd": 0.6}
        | {"mu_cycle_sd": 0.5, "mu_cycle_damping": 0.8},
        lambda d, continuous: [
            Rows(d, "region").trend(0.4, 0.1, continuous),
            Rows(d).cycle(0.5, 0.8, 5),
            Rows(d, "rater").effects([1], 0.36),
        ],
    ),
    "(1 + x | g) + (1 | region) + (0 + x | rater)": (
        {"mu_intercept": 2.0, "mu_g_sd": [0.7, 0.4], "mu_g_corr": [[1, -0.5], [-0.5, 1]]}
        | {"mu_region_sd": 0.3, "mu_rater_sd": 0.2},
        lambda d, _: [
            Piece(mean=2.0),
            Rows(d, "g").effects([1, d["x"]], SLOPES),
            Rows(d, "region").effects([1], 0.09),
            Rows(d, "rater").effects([d["x"]], 0.04),
        ],
    ),
    "rw() + seasonal(5.5, harmonics=1) + varying(x, by=g)": (
        {"mu_rw_sd": 0.4, "mu_seasonal_sd": 0.2, "mu_varying_sd": 0.3},
        lambda d, _: [Rows(d).walk(0.4), Rows(d).wave(0.2, 5.5), Rows(d, "g").walk(0.3, d["x"])],
    ),
}
WHOLE_STEPS = {
    "rw(by=region) + seasonal(4)": (
        {"mu_rw_sd": 0.4, "mu_seasonal_sd": 0.2},
        lambda d, _: [Rows(d, "region").walk(0.4), Rows(d).season(0.2, 4)],
    ),
    "factor(1)": (
        {"mu_intercept": 2.0, "mu_factor_phi": 0.6, "mu_factor_loading": LOADINGS[:, None]},
        lambda d, _: [Piece(Rows(d).ar(own(d, LOADINGS), 0.6).cov, mean=2.0)],
    ),
}


def model_of(terms, frame, continuous=False, **options):
    spacing = "continuous" if continuous else "calendar"
    return bg.GaussianSSM(f"y ~ {terms}", frame, time="t", group="g", spacing=spacing, **options)


@pytest.mark.parametrize("replicates", [False, True])
@pytest.mark.parametrize(
    ("terms", "continuous"),
    [*((k, False) for k in CASES | WHOLE_STEPS), *((k, True) for k in CASES)],
)
def test_the_likelihood_is_one_dense_normal_density(terms, continuous, replicates):
    params, pieces = (CASES | WHOLE_STEPS)[terms]
    for seed in range(3):
        frame = random_panel(seed, continuous=continuous, replicates=replicates)
        model = model_of(terms, frame, continuous, replicates=replicates)
        expected = dense_log_likelihood(frame["y"], pieces(frame, continuous), 0.8)
        assert model.log_likelihood(params | {"sigma": 0.8}) == pytest.approx(expected, abs=1e-8)


def test_parameters_that_differ_by_series():
    frame = random_panel(4)
    model = model_of("rw(by=g) + x", frame, by_group=["sigma", "mu_rw_sd", "mu_x"])
    params = {"sigma": SDS[::-1], "mu_rw_sd": SDS, "mu_x": LOADINGS}
    params |= {f"{name}_{what}": 0.5 for name in params for what in ("typical", "between")}
    pieces = [Rows(frame, "g").walk(own(frame, SDS)), Piece(mean=own(frame, LOADINGS) * frame["x"])]
    expected = dense_log_likelihood(frame["y"], pieces, own(frame, SDS[::-1]))
    assert model.log_likelihood(params) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "terms", ["rw() + varying(x)", "ar(1) + cycle()", "rw() + seasonal(6, harmonics=2)"]
)
def test_continuous_time_is_the_calendar_at_whole_gaps(terms):
    frame = random_panel(0, groups=1, times=40).sample(30, random_state=0)
    with pytest.warns(bg.DataWarning, match="have no row"):
        calendar = bg.GaussianSSM(f"y ~ {terms}", frame, time="t")
    continuous = bg.GaussianSSM(f"y ~ {terms}", frame, time="t", spacing="continuous")
    params = {name: 7.0 if "period" in name else 0.6 for name in calendar.priors}
    assert continuous.log_likelihood(params) == pytest.approx(calendar.log_likelihood(params))


@pytest.mark.parametrize("replicates", [False, True])
def test_a_score_is_given_all_earlier_rows_and_a_forecast_given_earlier_times(replicates):
    frame = random_panel(5, replicates=replicates).dropna().sort_values(["t", "g"])
    priors = {"mu_intercept": 2.0, "mu_ar_sd": 0.5, "mu_ar_phi": 0.7, "mu_g_sd": 0.6, "sigma": 0.8}
    engine = model_of("ar(1) + (1 | g)", frame, priors=priors, replicates=replicates).engine
    cov = Rows(frame).ar(0.5, 0.7).cov + Rows(frame, "g").effects([1], 0.36).cov
    cov = cov + 0.64 * np.eye(len(frame))
    error = frame["y"].to_numpy() - 2

    def given_earlier(order):
        for i, place in enumerate(order):
            past = order < place
            gain = np.linalg.solve(cov[np.ix_(past, past)], cov[past, i])
            sd = np.sqrt(cov[i, i] - gain @ cov[past, i])
            yield stats.norm.logpdf(error[i], gain @ error[past], sd)

    draws = {name: np.array([value]) for name, value in priors.items()}
    scores = engine.one_step_density(draws)[0]
    assert_allclose(scores, list(given_earlier(np.arange(len(frame)))), atol=1e-8)
    forecasts = engine.density_by_time(draws)[0]
    assert_allclose(forecasts, list(given_earlier(frame["t"].to_numpy())), atol=1e-8)
