import pandas as pd
import pytest

from bayes_gest import datasets
from bayes_gest.errors import DataError
from tests.support.tables import read

# The rows of each, and its first time.
SHAPES = {
    "coal": (112, 1851),
    "cp6_sales": (60, pd.Timestamp("1955-01")),
    "dem_gbp": (1974, 1),
    "fed_funds": (226, pd.Timestamp("1954-07")),
    "johnson_johnson": (84, pd.Timestamp("1960-01")),
    "nile": (100, 1871),
    "polio": (168, pd.Timestamp("1970-01")),
    "seatbelts": (192, pd.Timestamp("1969-01")),
    "sp500": (8324, pd.Timestamp("1980-01-03")),
    "us_gnp": (135, pd.Timestamp("1951-04")),
    "us_inflation": (695, pd.Timestamp("1947-02")),
}
# The rows and the series of each long frame.
PANELS = {"epilepsy": (236, 59), "ovary": (308, 11), "sleep": (180, 18)}


def test_names():
    assert datasets.names() == sorted([*SHAPES, *PANELS])


@pytest.mark.parametrize("name", PANELS)
def test_a_panel_is_long_with_its_series_first(name):
    frame = datasets.load(name)
    assert (len(frame), frame.iloc[:, 0].nunique()) == PANELS[name]
    assert frame.attrs["credit"] in datasets.credit(name)


@pytest.mark.parametrize("name", SHAPES)
def test_each_is_a_credited_series_that_needs_no_cleaning(name):
    frame = datasets.load(name)
    assert (len(frame), frame.index[0]) == SHAPES[name]
    assert frame.attrs["credit"] in datasets.credit(name)
    assert frame.attrs["terms"] in datasets.credit(name)
    spacing = "rows" if name == "sp500" else "calendar"
    assert read(frame, responses=list(frame), spacing=spacing).present.all()


def test_the_nile_is_that_of_statsmodels():
    from statsmodels.datasets import nile

    assert datasets.load("nile")["flow"].tolist() == nile.load().data["volume"].tolist()


@pytest.mark.parametrize("function", [datasets.load, datasets.credit])
def test_a_misspelt_name_gets_the_nearest(function):
    with pytest.raises(DataError, match="Did you mean `seatbelts`"):
        function("seatbelt")
