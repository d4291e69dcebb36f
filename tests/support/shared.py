"""Data and values that the tests check against."""

import json
from pathlib import Path

import pandas as pd
import pytest

TESTS = Path(__file__).resolve().parents[1]
SHARED = TESTS.parents[1] / "shared"


def reference_data(name):
    """Read a series that may not be redistributed, indexed by its first column, or skip."""
    folder = SHARED / "data" / "reference"
    if not folder.is_dir():
        pytest.skip(f"`{name}` may not be redistributed, and ../shared/data/reference is absent")
    frame = pd.read_csv(folder / f"{name}.csv", index_col=0)
    if pd.api.types.is_string_dtype(frame.index.dtype):
        frame.index = pd.DatetimeIndex(frame.index)
    return frame


def reference_values(name):
    """Read tests/reference/<name>.json: numbers computed by other software."""
    return json.loads((TESTS / "reference" / f"{name}.json").read_text(encoding="utf-8"))
