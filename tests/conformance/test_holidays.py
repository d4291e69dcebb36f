"""No day counts more than once, whatever else the model has."""

import holidays
import numpy as np
import pandas as pd
import pytest

from tests.conformance.cases import each_case

pytestmark = pytest.mark.filterwarnings("ignore::bayes_gest.DataWarning")

# In November 2023 both countries keep the 11th, a Saturday, and observe it on the 10th or the 13th.
TERMS = "holidays('US', before=2, after=2) + holidays('CA-BC', before=2, after=2)"


def days_off(years):
    return pd.DatetimeIndex([*holidays.US(years=years), *holidays.CA(subdiv="BC", years=years)])


def counted(case, frame, terms, **options):
    """Return what the holidays add to the predictor at each row, if every effect is 1."""
    formula = case.statement.formula.replace("holidays('US')", terms)
    predictor = case.model(frame, formula, **options).engine.parts["mu"].predictor
    design = predictor.design
    is_holiday = [name.startswith("holidays") for name in design.names]
    table = predictor.table
    total = pd.Series(design.matrix[:, is_holiday].sum(axis=1), table.axis.index[table.steps])
    return total[design.usable]


@each_case("holidays")
def test_a_day_near_any_holiday_counts_once(case):
    found = counted(case, case.data(), TERMS)
    distances = abs(found.index.normalize().to_numpy()[:, None] - days_off([2023, 2024]).to_numpy())
    np.testing.assert_allclose(found, distances.min(axis=1) <= np.timedelta64(2, "D"), atol=1e-12)


@each_case("holidays", where=lambda case: "continuous time" not in case)
def test_a_week_counts_the_working_days_that_it_loses(case):
    """In continuous time a row is a moment, and never a week."""
    frame = case.data()
    start = frame["t"].min()
    frame["t"] = start + 7 * (frame["t"] - start)
    options = {"breaks": [start + pd.Timedelta(weeks=20)]} if "RegimeSSM" in case else {}
    found = counted(case, frame, "holidays('US', dated='end')", **options)
    lost = [day for day in holidays.US(years=[2023, 2024]) if day.weekday() < 5]
    ago = (found.index.to_numpy()[:, None] - pd.DatetimeIndex(lost).to_numpy()) / np.timedelta64(
        1, "D"
    )
    np.testing.assert_allclose(found, ((ago >= 0) & (ago < 7)).sum(axis=1), atol=1e-12)
