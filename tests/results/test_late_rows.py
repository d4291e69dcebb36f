"""`update` with late rows, revised values and new series is a fit to the whole data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_gest as bg
from tests.support.stated import fit_at

pytestmark = pytest.mark.filterwarnings("ignore:.*no row:bayes_gest.DataWarning")

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-03-01", periods=20)
SERIES = pd.DataFrame({"t": DAYS, "y": RNG.normal(size=20), "x": RNG.normal(size=20)})
SERIES["z"] = RNG.normal(size=20)
PANEL = pd.concat([SERIES.assign(g=g, y=RNG.normal(size=20)) for g in "abc"], ignore_index=True)


def build(data, formula="y ~ rw() + x", **options):
    return bg.GaussianSSM(formula, data, time="t", **options)


def table_after(model, rows):
    return model.inputs.append(model.engine.observations.table, rows)


def assert_same_rows(table, model):
    expected = model.engine.observations.table
    pd.testing.assert_frame_equal(
        table.frame, expected.frame, check_index_type=False, check_freq=False
    )
    assert table.present.tolist() == expected.present.tolist()


@pytest.mark.parametrize("spacing", ["calendar", "rows", "continuous"])
@pytest.mark.parametrize("late", [[5], [0, 1], [0, 7, 19]])
def test_late_rows_take_their_places(spacing, late):
    whole = SERIES.drop([2, 6, 8])
    table = table_after(build(whole.drop(late), spacing=spacing), whole.loc[late[::-1]])
    assert_same_rows(table, build(whole, spacing=spacing))


def test_a_new_series_may_start_before_the_others():
    is_late = PANEL["g"] == "c"
    whole = PANEL[is_late | (PANEL["t"] > DAYS[3])]
    table = table_after(build(whole[whole["g"] != "c"], group="g"), PANEL[is_late])
    assert_same_rows(table, build(whole, group="g"))


def test_a_revision_keeps_what_it_lacks():
    model = build(SERIES, "y + z ~ rw() + x")
    table = table_after(model, {"t": DAYS[[3, 4]], "z": [9.0, np.nan]})
    revised = SERIES.copy()
    revised.loc[3, "z"] = 9.0
    assert_same_rows(table, build(revised, "y + z ~ rw() + x"))
    with pytest.raises(bg.DataError, match="no column `y`"):
        table_after(model, {"t": [DAYS[3], DAYS[-1] + pd.Timedelta("1D")], "z": 1.0})


def test_a_revision_keeps_a_missing_covariate_but_a_new_row_needs_it():
    data = SERIES.assign(c=list("ab") * 10)
    formula = "y ~ rw() + x + z + c"
    model = build(data[:-1], formula)
    rows = data.loc[[19, 4, 3]].copy()
    rows.loc[[3, 4], "z"] = np.nan
    rows.loc[3, ["x", "c"]] = np.nan
    rows.loc[4, ["x", "c"]] = data.loc[4, ["x", "c"]] = 9.0, "b"
    assert_same_rows(table_after(model, rows), build(data, formula))
    assert_same_rows(table_after(model, rows[1:]), build(data[:-1], formula))
    with pytest.raises(bg.DataError, match="`x` is missing at 2024-03-20"):
        table_after(model, rows.assign(x=np.nan))


def test_a_revision_can_lift_a_censored_value():
    text = SERIES.assign(y=SERIES["y"].round(2).astype(str))
    text.loc[[3, 4], "y"] = "<-1"
    table = table_after(build(text), {"t": DAYS[[3, 4]], "y": ["-1.5", None], "x": 0.0})
    assert table.sides[3:5].tolist() == [0, -1]
    assert table.numbers("y")[3:5].tolist() == [-1.5, -1]


def test_a_late_replicate_is_one_more_unless_it_is_numbered():
    model = build(PANEL, replicates=True)
    row = {"t": DAYS[[2]], "y": [7.0], "x": [1.0]}
    added = table_after(model, row).frame.loc[DAYS[2], "y"]
    assert added.tolist() == [*PANEL["y"][2::20], 7.0]
    revised = table_after(model, row | {"replicate": [1]}).frame.loc[DAYS[2], "y"]
    assert revised.tolist() == [PANEL["y"][2], 7.0, PANEL["y"][42]]
    with pytest.raises(bg.DataError, match="counted twice"):
        table_after(model, PANEL)
    with pytest.raises(bg.DataError, match="repeat 57 of the 60"):
        table_after(model, PANEL.assign(y=PANEL["y"].mask(PANEL.index == 3, 7.0)))


def test_an_index_that_may_only_number_the_new_rows_revises_nothing():
    model = bg.GaussianSSM("y ~ rw()", SERIES[["y"]])
    batch = pd.DataFrame({"y": [np.nan, 1.0, 2.0]}).dropna()
    years = bg.GaussianSSM("y ~ rw()", SERIES[["y"]].set_axis(range(30, 50)))
    for fitted, rows in (model, batch), (model, batch[1:]), (years, batch):
        with pytest.raises(bg.DataError, match="may only number them"):
            table_after(fitted, rows)
    assert table_after(model, batch.rename_axis("time")).numbers("y")[1:3].tolist() == [1, 2]


def test_rows_that_are_sent_again_unchanged_need_no_sampling():
    fit = fit_at(build(SERIES[:-1]), {"mu_rw_sd": 0.3, "mu_x": 0.0, "sigma": 1.0})
    assert fit.update(SERIES[5:-1]) is fit
    assert fit.update(SERIES).source.weighted is not None


def test_breaks_that_are_positions_cannot_move():
    model = bg.RegimeSSM("y ~ 1", SERIES[1:], time="t", breaks=[10])
    with pytest.raises(bg.DataError, match="Give them as times"):
        model.restated(table_after(model, SERIES[:1]))


def test_a_revised_fit_has_the_conjugate_posterior_and_reopens(tmp_path):
    priors = {"sigma": 1.0, "mu_intercept": bg.Prior("Normal", mu=0, sigma=2)}
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    fit = build(SERIES[2:], "y ~ 1", priors=priors).fit(**options)
    revised = SERIES.assign(y=SERIES["y"].mask(SERIES.index == 9, 15.0))
    updated = fit.update(revised.loc[[0, 1, 9]])
    found = updated.summary().loc["mu_intercept"]
    precision = 20 + 1 / 4
    assert abs(found["mean"] - revised["y"].sum() / precision) < 4 * found["mcse_mean"]
    assert abs(found["sd"] - precision**-0.5) < 4 * found["mcse_sd"]
    updated.save(tmp_path / "fit.nc")
    assert_allclose(bg.load(tmp_path / "fit.nc").waic().elpd, updated.waic().elpd)
