"""Whatever holds the data gives the same table, or an error that names the real cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import bayes_gest as bg

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.DataWarning")

Y, X = np.array([1.0, 3.0, np.nan, 2.0, 7.0, 4.0]), np.array([0.0, 1.0, 5.0, 2.0, 2.0, 1.0])
FRAME = pd.DataFrame({"y": Y, "x": X})
DAYS = pd.date_range("2020-01-01", periods=6, name="date")


def frame_of(formula, data, **options):
    return bg.GaussianSSM(formula, data, **options).engine.observations.table.frame


@pytest.mark.parametrize(
    "data",
    [
        Y,
        Y[:, None],
        list(Y),
        tuple(Y),
        np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y)),
        xr.DataArray(Y),
    ],
)
def test_bare_values_are_the_response(data):
    np.testing.assert_array_equal(frame_of("y ~ 1", data)["y"], Y)


@pytest.mark.parametrize(
    "data",
    [
        {"y": Y, "x": list(X), "note": "spare"},
        FRAME.to_dict("records"),
        FRAME.to_records(index=False),
        FRAME.to_xarray(),
        pa.table({"y": Y, "x": X}),
    ],
)
def test_named_columns_may_be_in_any_container(data):
    pd.testing.assert_frame_equal(frame_of("y ~ x", data), frame_of("y ~ x", FRAME))


def test_an_xarray_object_brings_its_times_and_may_hold_other_things():
    dataset = FRAME.set_index(DAYS).to_xarray().assign(height=("station", [1, 2]))
    assert list(frame_of("y ~ x", dataset, time="date").index) == list(DAYS)
    assert list(frame_of("y ~ 1", dataset["y"].expand_dims("site")).index) == list(DAYS)
    with pytest.raises(bg.DataError, match=r"\('site', 'date'\).*sel"):
        frame_of("y ~ 1", dataset["y"].expand_dims(site=2))


def test_a_matrix_holds_several_responses_and_nothing_else():
    np.testing.assert_array_equal(frame_of("y + x ~ 1", FRAME.to_numpy()), FRAME)
    with pytest.raises(bg.DataError, match=r"shape \(6, 2\), which names no column"):
        frame_of("y ~ x", FRAME.to_numpy())


def test_a_dict_keeps_the_order_of_its_categories():
    data = {"y": Y, "g": pd.Categorical(list("babab" + "a"), ["b", "a"])}
    assert "mu_g_a" in bg.GaussianSSM("y ~ g", data).priors


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv, lambda f: pd.read_csv(f, index_col=0)])
def test_rows_of_bare_commas_are_dropped(read):
    text = FRAME.set_index(DAYS).to_csv()
    padded, clean = (
        frame_of("y ~ x", read(io.StringIO(t)), time="date") for t in (text + ",,\n,,\n", text)
    )
    pd.testing.assert_frame_equal(padded, clean)
    with pytest.raises(bg.DataError, match="no time in row 6"):
        frame_of("y ~ x", read(io.StringIO(text + ",3,\n")), time="date")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((FRAME.to_csv(sep=mark), "wrong separator") for mark in ";\t|"),
        ("Sales by day,,\n" + FRAME.to_csv(), "header=1"),
    ],
)
def test_a_misread_file_is_named_as_the_cause(text, message):
    with pytest.raises(bg.FormulaError, match=message):
        frame_of("y ~ x", pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("codes", [["0", "a"], [0, "a"], ["1 kg", "2 kg"]])
def test_anything_inside_c_is_a_label(codes):
    model = bg.GaussianSSM("y ~ C(h)", {"y": Y, "h": [codes[i] for i in (0, 0, 0, 1, 0, 0)]})
    assert f"mu_h_{codes[1]}" in model.priors
