import numpy as np
import pandas as pd
import patsy
import pytest
import xarray as xr

from bayes_gest.data import with_future
from bayes_gest.errors import DataError, DataWarning, FormulaError
from bayes_gest.terms.design import Design
from tests.support.tables import design_of, formula_of

pytestmark = pytest.mark.filterwarnings("error")

N = 48
T = np.arange(1, N + 1)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(1, 2, N) for name in ("y", "w", "x", "z")}
    columns |= {"g": rng.choice(list("abc"), N), "h": rng.choice([2, 10], N)}
    return pd.DataFrame(columns, index=pd.date_range("2000-01", periods=N, freq="MS"))


def in_order(matrix):
    return sorted(np.asarray(matrix).T.tolist())


@pytest.mark.parametrize(
    "right",
    ["1", "x*z", "g", "0 + g", "0 + g + C(h)", "x:g", "x*g", "g*C(h)", "g + g:C(h)", "0 + g:C(h)"],
)
def test_columns_match_patsy(data, right):
    design, _ = design_of(f"y ~ {right}", data)
    assert in_order(design.matrix) == in_order(patsy.dmatrix(right, data))
    assert design.matrix.flags.c_contiguous
    assert design.usable.all()
    assert not design.has_feedback


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("x + 1", ("intercept", "x")),
        ("rw()", ()),
        ("1 + rw() + g", ("g_b", "g_c")),
        ("0 + rw() + g", ("g_b", "g_c")),
        ("0 + ar(1) + C(h)", ("h_2", "h_10")),
        ("rw() + log(x):z + step('2001-03')", ("log(x):z", "step(2001-03)")),
        ("rw() + fourier(4, 2)", ("fourier_4_cos1", "fourier_4_sin1", "fourier_4_cos2")),
    ],
)
def test_names(data, right, names):
    design, _ = design_of(f"y ~ {right}", data)
    assert design.names == names
    assert design.matrix.shape == (N, len(names))


def test_awkward_names_stay_distinct_and_can_be_saved(data, tmp_path):
    data = data.rename(columns={"x": "intercept", "z": "km/h", "w": "g_b"})
    design, _ = design_of("y ~ intercept + `km/h` + g_b + g + I(1 / g_b)", data)
    assert len(set(design.names)) == design.matrix.shape[1] == 7
    tree = xr.DataTree(xr.Dataset({f"mu_{name}": 1.0 for name in design.names}))
    tree.to_netcdf(tmp_path / "names.nc", engine="h5netcdf")


def test_calendar_terms_continue_and_shorten(data):
    text = "y ~ 0 + fourier(12.5, 1) + ramp('2002-01') + I(time / 1000) + offset(log(time))"
    design, table = design_of(text, data[:40])
    angle = 2 * np.pi * T / 12.5
    expected = np.column_stack([np.cos(angle), np.sin(angle), np.maximum(T - 24, 0), T / 1000])
    longer = design.on(with_future(table, 8))
    np.testing.assert_allclose(longer.matrix, expected, atol=1e-13)
    np.testing.assert_allclose(longer.offset, np.log(T))
    np.testing.assert_array_equal(design.on(table.head(5)).matrix, design.matrix[:5])
    assert len(design.matrix) == 40
    with pytest.raises(DataError, match="start at 2000-02"):
        design.on(design_of(text, data[1:])[1])


def test_categories_keep_their_coding_and_a_new_one_is_named(data):
    design, table = design_of("y ~ g + C(h)", data)
    assert design.on(with_future(table, 1, {"g": "c", "h": 10})).matrix[-1].tolist() == [1, 0, 1, 1]
    with pytest.raises(DataError, match="`g` is 'd' at 2004-01"):
        design.on(with_future(table, 1, {"g": "d", "h": 10}))
    with pytest.raises(DataError, match="`h` is '3' at 2004-01"):
        design.on(with_future(table, 1, {"g": "a", "h": 3}))


def test_a_category_from_later_rows_does_not_reach_an_earlier_design(data):
    data.loc[data.index[40:], "g"] = "Z"  # Capitals sort first.
    _, table = design_of("y ~ g", data)
    formula = formula_of("y ~ g")
    early = Design(formula, table.head(40), responses=formula.responses, has_level=False)
    assert early.names == ("intercept", "g_b", "g_c")


def test_a_lag_never_reads_what_was_not_observed(data):
    data.iloc[10, 0] = np.nan
    with pytest.warns(DataWarning):
        design, _ = design_of("y ~ lag(y) + lag(x, 2)", data.drop(data.index[20]))
    assert np.flatnonzero(~design.usable).tolist() == [0, 1, 11, 21, 22]
    assert not design.matrix[~design.usable].any()
    expected = np.column_stack([np.ones(N), data["y"].shift(1), data["x"].shift(2)])
    np.testing.assert_array_equal(design.matrix[design.usable], expected[design.usable])


def test_a_forecast_may_lag_into_an_inserted_period(data):
    with pytest.warns(DataWarning):
        design, table = design_of("y ~ lag(x, 2)", data.drop(data.index[-2]))
    longer = design.on(with_future(table, 1, {"x": 0}))
    assert longer.matrix[-1].tolist() == [1, data["x"].iloc[-3]]


@pytest.mark.parametrize(
    ("left", "transform"),
    [
        ("y", lambda y: y),
        ("log(y)", np.log),
        ("sqrt(y + 1)", lambda y: np.sqrt(y + 1)),
        ("I(3 - 100 * log(y / 2))", lambda y: 3 - 100 * np.log(y / 2)),
    ],
)
def test_a_simulated_row_is_the_row_of_that_history(data, left, transform):
    text = f"{left} + w ~ lag(log(y)) + lag(y, 2):g + lag(w) + x + offset(lag(y, 3))"
    design, _ = design_of(text, data)
    paths = [data.assign(y=data["y"] * scale, w=data["w"] + scale) for scale in (2, 5)]
    history = np.array([np.column_stack([transform(path["y"]), path["w"]]) for path in paths])
    expected = [design_of(text, path)[0] for path in paths]
    assert design.has_feedback
    for t in (1, 3, 30):
        matrix, offset = design.row(t, history[:, :t])
        np.testing.assert_allclose(matrix, [one.matrix[t] for one in expected], rtol=1e-12)
        np.testing.assert_allclose(offset, [one.offset[t] for one in expected], rtol=1e-12)
    assert not design.row(0, history[:, :0])[0].any()


def test_a_history_that_cannot_give_the_lag(data):
    with pytest.raises(FormulaError, match=r"Write lag\(abs\(y\)"):
        design_of("abs(y) ~ lag(y)", data)[0].row(5, np.ones((2, N, 1)))
    with pytest.raises(DataError, match="missing at 2000-05"):
        design_of("y ~ lag(y)", data)[0].row(5, np.full((2, N, 1), np.nan))


@pytest.mark.parametrize("right", ["y", "log(y):x", "offset(y)", "C(y)", "I(y - lag(y))"])
def test_a_response_cannot_explain_itself(data, right):
    with pytest.raises(FormulaError, match="`y` is a response"):
        design_of(f"log(y) ~ {right}", data)


@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1, 1e6, 1e200])
def test_collinearity_is_judged_in_any_units(data, scale):
    data["sum"] = (data["x"] - 3 * data["z"]) * scale
    data["near"] = (data["x"] + 1e-6 * data["w"]) * scale
    with pytest.raises(DataError, match="effects of `x`, `z` and `sum` cannot be told apart"):
        design_of("y ~ x + w + z + sum + g", data)
    assert design_of("y ~ x + near", data)[0].names == ("intercept", "x", "near")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ rw() + x + one", "the level of the state term and `one`"),
        ("y ~ x + one", "`intercept` and `one`"),
        ("y ~ fourier(12, 2) + fourier(6, 1)", "`fourier_12_cos2` and `fourier_6_cos1`"),
        ("y + w ~ pulse('2000-04')", r"`pulse\(2000-04\)` is 0 in every row where `w` is observed"),
        ("y ~ C(x) + z", "48 usable observations, too few for 49"),
        ("y ~ C(one)", "`one` is '1' in every row"),
        ("y ~ C(time)", "time axis"),
        ("y ~ C(x):C(z)", "limits are 1,000 coefficients"),
        ("y ~ lag(x, 48)", "No observation of `y` is left"),
        ("y ~ I(x * 1e200):I(z * 1e200)", "too large to compute at 2000-01"),
    ],
)
def test_effects_that_cannot_be_estimated(data, text, message):
    data.iloc[3, 1] = np.nan
    with pytest.raises(DataError, match=message):
        design_of(text, data.assign(one=1))
