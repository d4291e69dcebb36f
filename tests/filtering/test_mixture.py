"""The mixture filter's passes against each other, against grids, and against the Kalman filter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_gest as bg
from bayes_gest.engines.latent.steps import LatentSteps
from bayes_gest.filtering import choice
from bayes_gest.filtering.checks import CorrectedDensities
from bayes_gest.filtering.mixture import MixtureFilter
from bayes_gest.filtering.propagation import PropagationPass
from bayes_gest.filtering.resolution import Resolution, ladder
from bayes_gest.filtering.tails import row_log_density
from bayes_gest.kernels.mixture.resampling import resample_runs
from bayes_gest.structure.response import Response

PANEL = {"time": "t", "group": "g"}
AR = {"mu_intercept": 0.3, "mu_ar_phi": 0.8, "mu_ar_sd": 0.9}
SUM = ladder(["mu"])[1]


@pytest.fixture(scope="module")
def frame():
    """Simulate three series that start and end apart, with absent rows and missing values."""
    rng = np.random.default_rng(0)
    g, t = np.indices((3, 12)).reshape(2, -1)
    eta = 2 * np.sin(t / 2 + 2 * g)
    columns = {"count": rng.poisson(np.exp(eta)), "y": eta + 0.2 * rng.standard_t(2, 36)}
    frame = pd.DataFrame(columns, dtype=float).assign(g=g, t=t, x=rng.normal(size=36))
    frame.loc[[5, 24], ["count", "y"]] = np.nan
    return frame.drop([0, 1, 16, 17, 33, 34, 35]).sort_values(["t", "g"], ignore_index=True)


def draws_of(engine, params, count=2):
    """Return some draws, of which the first is ``params``."""
    values = engine.parameters.complete(params)
    return {name: np.multiply.outer(0.9 ** np.arange(count), x) for name, x in values.items()}


def filter_of(engine, resolution):
    return MixtureFilter(LatentSteps(engine.structure), resolution)


def on_a_grid(frame, column, law, learnt):
    """Return each row's log density and cdf under the autoregression, from so many rows."""
    grid = np.arange(-12, 12, 0.02)
    move = 0.02 * stats.norm.pdf(grid[:, None], 0.8 * grid, 0.9)
    result = np.full((2, len(frame)), np.nan)
    for _, series in frame.groupby("g"):
        mass = 0.02 * stats.norm.pdf(grid, 0, 1.5)
        for row, gap in zip(series.index, series["t"].diff().fillna(0), strict=True):
            for _ in range(int(gap)):
                mass = move @ mass
            y = series.loc[row, column]
            density, cdf = law(y, 0.3 + grid)
            result[:, row] = np.log(mass @ density), mass @ cdf
            if row < learnt and not np.isnan(y):
                mass = mass * density / (mass @ density)
    return result


def poisson(y, eta):
    return stats.poisson.pmf(y, np.exp(eta)), stats.poisson.cdf(y, np.exp(eta))


def student(y, eta):
    return stats.t.pdf(y, 2, eta, 0.2), stats.t.cdf(y, 2, eta, 0.2)


@pytest.mark.parametrize("learnt", [None, 14])
@pytest.mark.parametrize(
    ("column", "family", "law", "more"),
    [("count", "poisson", poisson, {}), ("y", "TF", student, {"sigma": 0.2, "nu": 2.0})],
)
def test_each_series_of_a_ragged_panel_has_the_scores_of_a_grid(
    frame, column, family, law, more, learnt
):
    engine = bg.GEST(f"{column} ~ ar(1, by=g)", frame, family=family, **PANEL).engine
    filter_ = filter_of(engine, SUM)
    draws = draws_of(engine, AR | more)
    density, cdf = on_a_grid(frame, column, law, learnt or len(frame))
    seen = frame[column].notna()
    assert_allclose(filter_.log_density(draws, learnt)[0, seen], density[seen], atol=5e-3)
    assert_allclose(filter_.one_step(draws, learnt).cdf[0, seen, 0], cdf[seen], atol=3e-3)


@pytest.mark.parametrize("resolution", [Resolution(), SUM])
def test_a_panel_of_one_has_the_scores_of_the_series(frame, resolution):
    one = frame[frame["g"] == 0]
    engines = [
        bg.GEST("count ~ ar(1)", one, family="poisson", time="t").engine,
        bg.GEST("count ~ ar(1, by=g)", one, family="poisson", **PANEL).engine,
    ]
    series, panel = (filter_of(x, resolution).log_density(draws_of(x, AR)) for x in engines)
    assert_allclose(panel, series, atol=1e-9)


def test_independent_series_keep_their_correction_when_scored_as_forecasts(frame):
    engine = bg.GEST("count ~ ar(1, by=g)", frame, family="poisson", **PANEL).engine
    draws = draws_of(engine, AR)
    by_time = filter_of(engine, Resolution()).log_density(draws, len(frame))
    engine.correction = np.linspace(0.1, 0.2, len(frame))
    assert_allclose(engine.density_by_time(draws), by_time + engine.correction)


def test_importance_sampling_judges_a_filter_as_it_has_been_corrected(frame, monkeypatch):
    engine = bg.GEST("count ~ ar(1, by=g)", frame, family="poisson", **PANEL).engine
    draws = draws_of(engine, AR, 1)
    filter_ = filter_of(engine, Resolution())
    total = filter_.log_density(draws).sum()
    # The filter is 5 nats too low, and the panel is too large for particles.
    monkeypatch.setattr(filter_.model, "importance", lambda _: (total + 5, 0.01))
    monkeypatch.setattr(choice, "particles_of", lambda _: None)

    def measured(terms):
        densities = CorrectedDensities(filter_.log_density, terms)
        return choice._measure(filter_.model, draws, engine.scored, Resolution(), densities)

    shares = engine.scored / engine.scored.sum()
    assert "5.0 nats too low" in measured(None).problem
    assert "3.0 nats too low" in measured(2 * shares).problem
    assert measured(5 * shares).is_precise


def test_one_gaussian_for_each_series_is_what_propagation_gives(frame):
    formula = "count ~ ar(1, by=g) + (1 + x | g)"
    engine = bg.GEST(formula, frame, family="poisson", **PANEL).engine
    points = engine.parameters.start() + np.array([[0.0], [0.3]])
    draws = engine.parameters.draws_at(points)
    filter_ = filter_of(engine, Resolution())
    assert filter_.n_series == 3
    found = filter_.log_density(draws)
    general = PropagationPass(filter_.model, filter_.model.state_space(draws), Resolution())
    for step in general.steps():
        assert_allclose(found[:, step.rows], step.log_density, atol=1e-8)


def test_the_filtered_states_of_a_panel_are_the_kalman_filter_s(frame):
    count = 4000
    params = AR | {"sigma": 0.5}
    engines = {
        "sum": bg.GEST("y ~ ar(1, by=g)", frame, family="TF", **PANEL).engine,
        "kalman": bg.GaussianSSM("y ~ ar(1, by=g)", frame, **PANEL).engine,
    }
    drawn = {}
    for name, engine in engines.items():
        draw = draws_of(engine, params | ({"nu": 1e7} if name == "sum" else {}), 1)
        draws = {key: np.repeat(x, count, axis=0) for key, x in draw.items()}
        states, predictors = filter_of(engine, SUM).filtered(draws, np.random.default_rng(0))
        drawn[name] = np.hstack([states[0][..., 0], predictors["mu"]])
    sd = drawn["kalman"].std(axis=0)
    gaps = drawn["sum"].mean(axis=0) - drawn["kalman"].mean(axis=0)
    assert (np.abs(gaps) < 4.5 * sd * np.sqrt(2 / count)).all()
    assert_allclose(drawn["sum"].std(axis=0), sd, rtol=4.5 / np.sqrt(count))


@pytest.mark.parametrize("rows", [0, 1, np.arange(3), np.arange(2)], ids=str)
def test_a_censored_row_keeps_its_digits_far_into_the_tail(rows):
    y = np.array([9.0, 2.0, 4.0])
    sides = np.array([1, -1, 0])
    weights = np.array([1.0, 2.0, 0.5])
    response = Response(bg.families.get("poisson"), y, weights=weights, sides=sides)
    eta = np.linspace(-6, 5, 23)[:, None] + np.zeros(3)
    log_mass = stats.poisson.logpmf(np.arange(600)[:, None], np.exp(eta[:, 0]))
    logs = special.logsumexp(log_mass[9:], 0), special.logsumexp(log_mass[:3], 0), log_mass[4]
    expected = np.transpose(logs) * weights
    found = row_log_density(response, rows, {"mu": eta[:, rows]})
    assert_allclose(found, expected[:, rows], atol=1e-7)


def test_resampling_gives_each_particle_its_expected_children_to_within_one():
    weights = np.random.default_rng(0).gamma(0.3, size=50) * (np.arange(50) % 7 > 0)
    expected = 80 * weights / weights.sum()
    uniforms = (np.arange(200) + 0.5) / 200
    parents = resample_runs(np.tile(weights.cumsum(), (200, 1)), uniforms, 80)
    children = np.bincount(parents.ravel(), minlength=200 * 50).reshape(200, 50)
    assert (np.abs(children - expected) < 1).all()
    assert_allclose(children.mean(axis=0), expected, atol=1 / 200)
