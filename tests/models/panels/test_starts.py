"""How a path by group starts beside other terms, against one dense normal density."""

import json

import numpy as np
import pandas as pd
import pytest

import bayes_gest as bg
from tests.support.panels import Piece, Rows, dense_log_likelihood, random_panel
from tests.support.saved import starts as saved

GROUPED = {"time": "t", "group": "g"}
SHOCK, START, SLOPE, EFFECT, NOISE = 0.3, 1.7, 0.6, 0.9, 0.8


def panel(seed=0, **options):
    frame = random_panel(seed, groups=6, times=18, **options)
    number = frame["g"].str[1].astype(int)
    return frame.assign(quarter=frame["t"] // 1 % 4, size=number % 3, age=frame["t"] + 7 * number)


def params_of(model):
    """Give each kind of parameter one value. The coefficients are 0."""
    values = {}
    for name in model.priors:
        if name.endswith("start_sd"):
            values[name] = START
        elif name.endswith(("start_slope_sd", "start_season_sd")):
            values[name] = SLOPE
        elif name in ("mu_g_sd", "mu_region_sd"):
            values[name] = np.full(model.engine.parameters[name].shape, EFFECT)
        elif name.endswith("corr"):
            values[name] = np.eye(model.engine.parameters[name].shape[0])
        else:
            values[name] = SHOCK if name.endswith("_sd") else 0.0
    return values | {"sigma": NOISE}


def spread(rows, sd, column=1.0):
    return rows.effects([column], sd**2)


def flat(rows, column):
    return Piece(flat=rows.members * np.reshape(column, (-1, 1)))


def from_zero(piece):
    return piece._replace(flat=None)


def pattern(rows, sd, period):
    """Exchangeable effects that sum to 0 over the period."""
    correlation = np.where(rows.gap % period == 0, 1.0, -1 / (period - 1))
    return Piece(rows.same * sd**2 * correlation)


def wave(rows, sd, period):
    return Piece(rows.same * sd**2 * np.cos(2 * np.pi * rows.gap / period))


class Terms:
    """The pieces that the cases are made of, on one frame."""

    def __init__(self, frame, continuous):
        self.frame, self.x = frame, frame["x"].to_numpy()
        self.all, self.g, self.region = (Rows(frame, by) for by in (None, "g", "region"))
        self.walk = self.g.walk(SHOCK, flat=False)
        self.trend = self.g.trend(SHOCK, SHOCK, continuous, flat=False)
        self.shared_trend = self.all.trend(SHOCK, SHOCK, continuous)
        self.varying = self.g.walk(SHOCK, self.x, flat=False)
        self.levels, self.intercepts = spread(self.g, START), spread(self.g, EFFECT)
        self.slopes, self.flat_slopes = spread(self.g, SLOPE, self.g.age), flat(self.g, self.g.age)


ANY_TIMES = {
    "rw() + rw(by=g)": lambda p: [p.all.walk(SHOCK), p.walk, p.levels],
    "rw() + rw(by=g) + (1 | g)": lambda p: [p.all.walk(SHOCK), p.walk, p.intercepts],
    "rw() + rw(by=g) + C(g)": lambda p: [p.all.walk(SHOCK), p.walk],
    "rw() + rw(by=g) + region": lambda p: [p.all.walk(SHOCK), p.walk, p.levels],
    "rw() + rw(by=g, start='zero')": lambda p: [p.all.walk(SHOCK), p.walk],
    "rw(by=g, start='random') + region": lambda p: [p.walk, p.levels],
    "rw(by=g) + (1 | region)": lambda p: [p.walk, p.levels, spread(p.region, EFFECT)],
    "rw(by=region) + (1 | g)": lambda p: [p.region.walk(SHOCK), p.intercepts],
    "rw(by=g) + rw(by=region)": lambda p: [p.region.walk(SHOCK), p.walk, p.levels],
    "rw(by=g) + rw(by=region, start='zero')": lambda p: [
        p.region.walk(SHOCK, flat=False),
        p.g.walk(SHOCK),
    ],
    "rw(by=size) + rw(by=region)": lambda p: [
        p.region.walk(SHOCK),
        Rows(p.frame, "size").walk(SHOCK, flat=False),
        spread(Rows(p.frame, "size"), START),
    ],
    "trend(by=g) + (1 | g)": lambda p: [p.trend, p.intercepts, p.flat_slopes],
    "trend(by=g) + rw()": lambda p: [p.trend, p.all.walk(SHOCK), p.levels, p.flat_slopes],
    "trend(by=g) + trend()": lambda p: [p.trend, p.shared_trend, p.levels, p.slopes],
    "trend(by=g) + trend() + (1 | g)": lambda p: [p.trend, p.shared_trend, p.intercepts, p.slopes],
    "trend(by=g) + t": lambda p: [p.trend, flat(p.g, 1.0), p.slopes],
    "trend(by=g) + age + (1 | g)": lambda p: [p.trend, p.intercepts, p.slopes],
    "trend(by=g) + t + (1 + t | g)": lambda p: [
        p.trend,
        p.intercepts,
        spread(p.g, EFFECT, p.frame["t"]),
    ],
    "trend(by=g) + (0 + t | g)": lambda p: [
        p.trend,
        flat(p.g, 1.0),
        spread(p.g, EFFECT, p.frame["t"]),
    ],
    "trend(by=g) + C(g):t + (1 | g)": lambda p: [p.trend, p.intercepts],
    "rw(by=g) + trend()": lambda p: [p.walk, p.shared_trend, p.levels],
    "varying(x, by=g) + x": lambda p: [p.varying, spread(p.g, START, p.x)],
    "varying(x, by=g, scale=100) + x": lambda p: [p.varying, spread(p.g, START, p.x)],
    "varying(x, by=g) + I(2 * x + 1)": lambda p: [p.varying, spread(p.g, START, p.x)],
    "varying(x, by=g) + varying(x)": lambda p: [
        p.varying,
        p.all.walk(SHOCK, p.x),
        spread(p.g, START, p.x),
    ],
    "varying(x, by=g) + x + (0 + x | g)": lambda p: [p.varying, spread(p.g, EFFECT, p.x)],
    "varying(x, by=g) + (1 | g)": lambda p: [p.g.walk(SHOCK, p.x), p.intercepts],
    "seasonal(5, harmonics=1, by=g) + fourier(5, 1)": lambda p: [
        from_zero(p.g.wave(SHOCK, 5)),
        wave(p.g, START, 5),
    ],
    "seasonal(5, harmonics=1, by=g) + seasonal(10, harmonics=2, fixed=True)": lambda p: [
        from_zero(p.g.wave(SHOCK, 5)),
        wave(p.g, START, 5),
        p.all.wave(0.0, 10),
        p.all.wave(0.0, 5),
    ],
    "seasonal(5, harmonics=1, by=g) + seasonal(7, harmonics=1)": lambda p: [
        p.g.wave(SHOCK, 5),
        p.all.wave(SHOCK, 7),
    ],
}
WHOLE_STEPS = {
    "seasonal(4) + seasonal(4, by=g)": lambda p: [
        p.all.season(SHOCK, 4),
        from_zero(p.g.season(SHOCK, 4)),
        pattern(p.g, START, 4),
    ],
    "seasonal(4, fixed=True) + seasonal(4, fixed=True, by=g)": lambda p: [
        p.all.season(0.0, 4),
        pattern(p.g, START, 4),
    ],
    "C(quarter) + seasonal(4, harmonics=2, fixed=True, by=g)": lambda p: [pattern(p.g, START, 4)],
    "seasonal(4, harmonics=1) + seasonal(4, fixed=True, by=g)": lambda p: [
        p.all.wave(SHOCK, 4),
        pattern(p.g, START, 4),
    ],
    "seasonal(4, by=g) + C(g) * C(quarter)": lambda p: [from_zero(p.g.season(SHOCK, 4))],
    "rw(2, by=g) + (1 | g)": lambda p: [
        p.g.trend(0.0, SHOCK, False, flat=False),
        p.intercepts,
        p.flat_slopes,
    ],
}


@pytest.mark.parametrize(
    ("terms", "continuous"),
    [*((k, False) for k in ANY_TIMES | WHOLE_STEPS), *((k, True) for k in ANY_TIMES)],
)
def test_a_start_is_zero_only_where_something_else_holds_it(terms, continuous):
    frame = panel(1, continuous=continuous)
    spacing = "continuous" if continuous else "calendar"
    model = bg.GaussianSSM(f"y ~ {terms}", frame, spacing=spacing, **GROUPED)
    pieces = (ANY_TIMES | WHOLE_STEPS)[terms](Terms(frame, continuous))
    params = params_of(model)
    expected = dense_log_likelihood(frame["y"], pieces, NOISE)
    assert model.log_likelihood(params) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("terms", "starts"),
    [
        ("spline(x) + spline(x, by=g)", {"mu_spline_g_start_sd"}),
        ("x + spline(x, by=g) + (1 + x | g)", set()),
        ("trend(damped=True) + trend(by=g)", {"mu_trend_g_start_sd"}),
        ("trend() + trend(damped=True, by=g)", {"mu_trend_g_start_sd"}),
        ("rw() + arima(1, 1, 0, by=g)", {"mu_arima_start_sd"}),
        ("(1 | g) + arima(0, 2, 1, by=g)", set()),
        ("(1 | g) + arima(0, 0, 0, seasonal=[0, 1, 0, 4], by=g)", {"mu_arima_start_season_sd"}),
        ("seasonal(4, by=g) + (fourier(4, 1) | g)", {"mu_seasonal_start_sd"}),
        ("seasonal(4, by=g) + (fourier(4, 2) | g)", set()),
        ("rw() + rw(by=region) + rw(by=g)", {"mu_rw_region_start_sd", "mu_rw_g_start_sd"}),
    ],
)
def test_which_starts_are_random(terms, starts):
    model = bg.GaussianSSM(f"y ~ {terms}", panel(), **GROUPED)
    assert {name for name in model.priors if "_start_" in name} == starts
    assert np.isfinite(model.log_likelihood(params_of(model)))


def test_the_start_of_a_seasonal_arima_is_a_level_and_a_pattern():
    frame = panel(1)
    formula = "y ~ rw() + arima(0, 0, 0, seasonal=[0, 1, 0, 4], by=g)"
    model, rows = bg.GaussianSSM(formula, frame, **GROUPED), Rows(frame, "g")
    shocks = Piece(rows.same * SHOCK**2 * (rows.gap % 4 == 0) * (rows.earlier // 4 + 1))
    pieces = [Rows(frame).walk(SHOCK), shocks, spread(rows, START), pattern(rows, SLOPE, 4)]
    expected = dense_log_likelihood(frame["y"], pieces, NOISE)
    assert model.log_likelihood(params_of(model)) == pytest.approx(expected, abs=1e-7)


def test_a_random_start_beside_parameters_that_differ_by_series():
    frame, sds = panel(1), np.linspace(0.2, 0.7, 6)
    model = bg.GaussianSSM("y ~ rw() + rw(by=g)", frame, by_group="mu_rw_g_sd", **GROUPED)
    params = {"mu_rw_sd": SHOCK, "mu_rw_g_sd": sds, "mu_rw_g_start_sd": START, "sigma": NOISE}
    params |= {"mu_rw_g_sd_typical": 0.5, "mu_rw_g_sd_between": 0.5}
    rows, each = Rows(frame, "g"), sds[frame["g"].str[1].astype(int)]
    pieces = [Rows(frame).walk(SHOCK), rows.walk(each, flat=False), spread(rows, START)]
    expected = dense_log_likelihood(frame["y"], pieces, NOISE)
    assert model.log_likelihood(params) == pytest.approx(expected, abs=1e-7)


@pytest.fixture(scope="module")
def lines():
    """Simulated straight lines with noise of sd 1, and their values 12 steps on."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.tile(np.arange(30), 8), "g": np.repeat(np.arange(8), 30)})
    heights, slopes = rng.normal(0, 5, 8), rng.normal(2, 1, 8)
    frame["y"] = heights[frame["g"]] + slopes[frame["g"]] * frame["t"] + rng.normal(size=240)
    return frame, heights + 41 * slopes


@pytest.mark.parametrize("beside", ["(1 | g)", pytest.param("trend()", marks=pytest.mark.slow)])
def test_straight_lines_are_forecast_as_by_least_squares(lines, beside):
    frame, truth = lines
    estimate = bg.GaussianSSM(f"y ~ trend(by=g) + {beside}", frame, **GROUPED).mle()
    last = estimate.forecast_table(12, random_seed=1).query("time == 41")
    # Least squares has the variance 1 + 1 / 30 + 26.5^2 / 2247.5, so an sd of 1.16.
    assert last["sd"].max() < 1.5 * 1.16
    assert np.abs(last["mean"].to_numpy() - truth).max() < 2


def test_a_new_series_starts_anywhere_in_the_population():
    priors = {"mu_rw_sd": 0.0, "mu_rw_g_sd": 0.0, "mu_rw_g_start_sd": 5.0, "sigma": 1.0}
    estimate = bg.GaussianSSM("y ~ rw() + rw(by=g)", panel(), priors=priors, **GROUPED).mle()
    table = estimate.forecast_table(1, pd.DataFrame({"g": ["new"]}), random_seed=1)
    # Its own start, the noise, and the shared level as six series tell it.
    assert table["sd"].item() == pytest.approx(np.sqrt(25 + 1 + 25 / 6), rel=0.07)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("rw(by=g, start='flat')", "`start` cannot be 'flat'"),
        ("ar(1, by=g, start='zero')", "drop `start`"),
        ("rw(start='zero')", "no argument `start`"),
        ("seasonal(4, fixed=True, by=g) + C(g) * C(quarter)", "adds nothing"),
    ],
)
def test_a_start_that_cannot_be_is_refused(terms, message):
    with pytest.raises(bg.FormulaError, match=message):
        bg.GaussianSSM(f"y ~ {terms}", panel(1), **GROUPED)


@pytest.mark.parametrize("name", saved.MODELS)
def test_an_old_file_opens_with_the_starts_that_it_had(name):
    expected = json.loads((saved.FOLDER / f"{name}.json").read_text())
    found = saved.figures(bg.load(saved.FOLDER / f"{name}.nc"))
    for key, values in expected.items():
        assert found[key] == pytest.approx(values, rel=1e-7), key


def test_a_number_of_groups_to_plot_is_never_a_label(lines):
    estimate = bg.GaussianSSM("y ~ t + (1 | g)", lines[0], **GROUPED).mle()

    def drawn(groups):
        titles = [ax.get_title("left") for ax in estimate.plot(groups=groups).axes]
        return [title for title in titles if title.startswith("g ")]

    assert drawn(2) == ["g 0", "g 7"]
    assert drawn([2]) == ["g 2"]


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_whether_starts_can_be_told_apart_does_not_depend_on_the_units(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.repeat(range(12), 3), "g": list("abc") * 12})
    data = data.assign(y=size * rng.normal(size=36), x=rng.normal(size=36), code=[1, 2, 3] * 12)
    model = bg.GaussianSSM("y ~ rw(by=g) + varying(x)", data, time="t", group="g")
    assert model.engine.scored.any()
    with pytest.raises(bg.DataError, match="cannot be told apart"):
        bg.GaussianSSM("y ~ rw(by=g, start='diffuse') + varying(code)", data, time="t", group="g")
