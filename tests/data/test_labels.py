"""A label is the same one wherever it is read or looked up, however it is stored or typed."""

import io
import json
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayes_gest as bg
from bayes_gest.data import Table, with_future, with_rows
from bayes_gest.data.labels import find_labels
from bayes_gest.workflows.named_frames import by_fitted_name, name_frames
from tests.support.saved import twin_labels
from tests.support.stated import estimate_at, fit_at

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.DataWarning")

TIMES = 4
SIGNED = [10**17, 10**17 + 1, 10**17 + 2]
UNSIGNED = [5, 2**64 - 2, 2**64 - 1]
SAME = [
    ("new york", " new  york"),
    ("new york", "new\u00a0york"),
    ("new york", "newyork"),
    ("north", "\ufeffnor\u200bth\u00ad"),
    ("caf\u00e9", "cafe\u0301"),
    ("A1", "\uff21\uff11"),
]


def long(labels, first=0):
    """Each series lies near 10 times its place among the labels."""
    count = len(labels)
    noise = np.random.default_rng(0).normal(size=TIMES * count)
    return {
        "t": np.repeat(np.arange(first, first + TIMES), count),
        "g": list(labels) * TIMES,
        "y": 10.0 * np.tile(np.arange(count), TIMES) + noise,
    }


def panel(data, formula="y ~ (1 | g)"):
    return bg.GaussianSSM(formula, data, time="t", group="g")


def table_of(model):
    """Return the model's table as a file gives it back."""
    return Table.from_dataset(model.engine.observations.table.to_dataset())


def coefficients(data):
    return [name for name in bg.GaussianSSM("y ~ 0 + C(g)", data).priors if name != "sigma"]


def stored(data, kind, signed):
    frame = pd.DataFrame(data)
    nullable = frame.astype({"g": "Int64" if signed else "UInt64"})
    arrow = pa.Table.from_pandas(frame).replace_schema_metadata()
    empty_row = pa.table({field.name: pa.nulls(1, field.type) for field in arrow.schema})
    return {
        "lists": data,
        "numpy": frame,
        "nullable": nullable,
        "objects": frame.astype({"g": object}),
        "categorical": frame.astype({"g": "category"}),
        "text": frame.astype({"g": str}),
        "index": frame.set_index(["g", "t"]),
        "arrow types": nullable.convert_dtypes(dtype_backend="pyarrow"),
        "arrow with an empty row": pa.concat_tables([arrow, empty_row]),
        "arrow columns": dict(zip(arrow.column_names, arrow.columns, strict=True)),
        "polars": pl.from_pandas(frame),
    }[kind]


KINDS = [
    "lists",
    "numpy",
    "nullable",
    "objects",
    "categorical",
    "text",
    "index",
    "arrow types",
    "arrow with an empty row",
    "arrow columns",
    "polars",
]


@pytest.mark.parametrize("ids", [SIGNED, UNSIGNED])
@pytest.mark.parametrize("kind", KINDS)
def test_large_integers_stay_exact_in_first_and_later_rows(kind, ids):
    table = table_of(panel(stored(long(ids), kind, ids is SIGNED)))
    for later in (kind, "numpy", "text"):
        longer = with_rows(table, stored(long(ids[::-1], TIMES), later, ids is SIGNED))
        assert list(map(str, longer.groups.labels)) == list(map(str, ids))
        assert np.bincount(longer.groups.codes).tolist() == [2 * TIMES] * 3


@pytest.mark.parametrize("ids", [SIGNED, UNSIGNED, ["001", "01", "1"], ["1.1", "1.10", "1E3"]])
def test_each_label_in_c_has_its_own_coefficient(ids):
    assert coefficients(long(ids)) == [f"mu_g_{label}" for label in ids]


def test_numbers_as_text_have_the_order_of_the_numbers():
    expected = ["mu_g_2", "mu_g_9", "mu_g_10"]
    assert coefficients(long(["10", "9", "2"])) == coefficients(long([10, 9, 2.0])) == expected
    assert list(table_of(panel(long(["10", "9", "2"]))).groups.labels) == ["2", "9", "10"]


def test_a_column_may_be_both_an_amount_and_a_label():
    model = bg.GEST("y ~ g", long(["00", "06", "12"]), sigma="C(g)")
    assert {"mu_g", "sigma_g_6", "sigma_g_12"} < set(model.priors)
    assert "mu_g" in panel(long([1, 2, 3]), "y ~ g + (1 | g)").priors


def test_crossed_labels_stay_exact_and_distinct():
    data = long(UNSIGNED) | {"h": -1}
    model = bg.GaussianSSM("y ~ 1", data, time="t", group=["g", "h"])
    assert list(table_of(model).groups.labels) == [f"{label}:-1" for label in UNSIGNED]
    data = long(["a:b", "a"]) | {"h": ["c", "b:c"] * TIMES}
    with pytest.raises(bg.DataError, match="would both be called 'a:b:c'"):
        bg.GaussianSSM("y ~ 1", data, time="t", group=["g", "h"])


def test_signed_and_unsigned_rows_are_joined_exactly_or_refused():
    table = with_rows(table_of(panel(long(SIGNED))), long(UNSIGNED, TIMES))
    assert list(table.groups.labels) == sorted(SIGNED + UNSIGNED)
    with pytest.raises(bg.DataError, match="No type of number holds"):
        with_rows(table, long([-1], 2 * TIMES))


@pytest.mark.parametrize(
    "floats",
    [
        pd.Series([1.0, 2.0**53]),
        pd.Series([1.0, 2.0**24], dtype="float32"),
        pd.Series([1.0, 1e17], dtype="Float64"),
        pd.Series([1.0, 1e17], dtype=object),
        pd.Series([1.0, 1e17], dtype="category"),
    ],
)
def test_labels_that_arrive_rounded_are_refused(floats):
    data = long([1, 2], TIMES) | {"g": pd.concat([floats] * TIMES).array}
    for read in (panel, coefficients, partial(with_rows, table_of(panel(long([1, 2]))))):
        with pytest.raises(bg.DataError, match="as a float, which at that size is ambiguous"):
            read(data)


@pytest.mark.parametrize(("plain", "typed"), SAME)
def test_labels_that_look_the_same_are_the_same(plain, typed):
    tidy = long([plain, "x"])
    untidy = tidy | {"g": [typed, *tidy["g"][1:]]}
    categorical = untidy | {"g": pd.Categorical(untidy["g"], [typed, plain, "x"])}
    for data in (untidy, categorical):
        assert coefficients(data) == [f"mu_g_{plain}", "mu_g_x"]
        assert list(table_of(panel(data)).groups.labels) == [plain, "x"]
    longer = with_rows(table_of(panel(tidy)), long([typed], TIMES))
    assert np.bincount(longer.groups.codes).tolist() == [2 * TIMES, TIMES]
    assert find_labels([typed], ["x", plain], "`treated`").tolist() == [1]


def test_a_space_between_digits_tells_labels_apart():
    assert coefficients(long(["1 11", "11 1"])) == ["mu_g_1 11", "mu_g_11 1"]


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ C(g)", "y ~ (1 | g)", "y ~ ar(1, by=g)"])
def test_labels_that_differ_only_in_case_are_refused_unless_categorical(formula):
    data = long(["North", "north ", "south"])
    with pytest.raises(bg.DataError, match="`g` has the labels 'North' and 'north'"):
        bg.GaussianSSM(formula, data)
    polars = pl.Series(data["g"], dtype=pl.Categorical)
    for declared in (pd.Categorical(data["g"]), polars, pa.array(data["g"]).dictionary_encode()):
        table = table_of(bg.GaussianSSM(formula, data | {"g": declared}))
        assert list(table.categories("g").categories) == ["North", "north", "south"]


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (["NORTH"], "'NORTH', which differs from the earlier 'north' only in case"),
        (["West", "west"], "'West' and 'west', which differ only in case"),
    ],
)
def test_a_likely_slip_in_later_rows_is_refused_unless_categorical(later, message):
    table = table_of(panel(long(["north", "007"])))
    rows = pd.DataFrame(long(later, TIMES))
    for add in (
        partial(with_rows, table),
        lambda rows: with_future(table, TIMES, rows.drop(columns="y")),
    ):
        with pytest.raises(bg.DataError, match=message):
            add(rows)
        assert list(add(rows.astype({"g": "category"})).groups.labels) == ["007", "north", *later]


def test_a_number_written_in_two_ways_is_two_labels_in_later_rows_too():
    first = long(["07", "x"])
    table = table_of(panel(first))
    both = long(["7", "07"], TIMES)
    together = panel(pd.concat(map(pd.DataFrame, (first, both))))
    assert list(with_rows(table, both).index) == list(table_of(together).index)
    with pytest.warns(bg.DataWarning, match="'7', which differs from the earlier '07' only in how"):
        assert list(with_rows(table, long(["7"], TIMES)).groups.labels) == ["07", "x", "7"]


@pytest.mark.parametrize("hold", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_list_is_no_label(hold):
    rows = hold(long([["a"], ["a", "b"]], TIMES))
    for read in (panel, coefficients, partial(with_rows, table_of(panel(long("ab"))))):
        with pytest.raises(bg.DataError, match="`g` is .*'a'.* but a label is a single value"):
            read(rows)


def test_a_value_finds_the_text_that_it_was_read_from():
    known = ["007", "TRUE", "2024-03-01", "a:05"]
    wanted = [7, 7.0, np.uint64(7), True, pd.Timestamp("2024-03-01"), ("a", 5), 8]
    assert find_labels(wanted, known, "`treated`").tolist() == [0, 0, 0, 1, 2, 3, -1]
    assert find_labels(["007", str(SIGNED[1])], [7, *SIGNED], "`treated`").tolist() == [0, 2]
    with pytest.raises(bg.DataError, match="the label 7, which may be '07' or '7'"):
        find_labels([7], ["07", "7"], "`treated`")


@pytest.mark.parametrize(
    ("labels", "asked"),
    [(UNSIGNED, [UNSIGNED[2]] * 2), (["a", "b", "new york"], ["new  york", "new york\u200b"])],
)
def test_a_forecast_is_that_of_the_series_that_its_label_names(labels, asked):
    estimate = estimate_at(panel(long(labels)), {"mu_intercept": 0, "mu_g_sd": 50, "sigma": 0.01})
    table = estimate.forecast_table(2, pd.DataFrame({"g": asked}), random_seed=1)
    assert table["group"].tolist() == [labels[2]] * 2
    np.testing.assert_allclose(table["mean"], long(labels)["y"][2::3].mean(), atol=0.01)


def test_large_labels_name_states_and_parameters_also_from_a_file(tmp_path):
    options = {"time": "t", "group": "g", "by_group": ["sigma"]}
    model = bg.GaussianSSM("y ~ (1 | g)", long(UNSIGNED), **options)
    params = {item.name: np.ones(item.shape) for item in model.engine.parameters.free}
    fit_at(model, params).save(tmp_path / "fit.nc")
    fit = bg.load(tmp_path / "fit.nc")
    longer = model.on(with_rows(table_of(model), long([2**64 - 3], TIMES)))
    assert fit.states()["group"].values.tolist() == UNSIGNED
    assert fit.idata.posterior["group"].values.tolist() == UNSIGNED
    assert np.array(longer.engine.parameters.coords["group"]).tolist() == [*UNSIGNED, 2**64 - 3]


def test_a_saved_fit_keeps_the_labels_that_it_told_apart():
    expected = json.loads(twin_labels.PATH.with_suffix(".json").read_text())
    fit = bg.load(twin_labels.PATH)
    for name, figure in twin_labels.figures(fit).items():
        assert figure == pytest.approx(expected[name])
    with pytest.raises(bg.DataError, match="may be 'new  york' or 'new york'"):
        fit.forecast(1, {"g": "new\tyork"})


def test_compare_matches_rows_by_label():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(long([1, 2, 10]))
    frame = pd.concat([frame, frame.assign(y=frame["y"] + rng.normal(size=len(frame)))])
    shuffled = frame.sample(frac=1, random_state=1)
    text = shuffled["g"].map("{:03}".format)
    frames = {
        "numbers": frame,
        "text": shuffled.assign(g=pd.Categorical(text, ["010", "002", "001"])),
    }
    options = {"time": "t", "group": "g", "replicates": True}
    params = {"mu_intercept": 0, "sigma": 10}
    fits = {
        name: fit_at(bg.GaussianSSM("y ~ 1", data, **options), params)
        for name, data in frames.items()
    }
    table = bg.compare(fits)
    assert table.attrs["times"] == len(frame)
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-9)
    swapped = frame.assign(g=frame["g"].replace({1: 2, 2: 1}))
    fits["text"] = fit_at(bg.GaussianSSM("y ~ 1", swapped, **options), params)
    with pytest.raises(bg.DataError, match="the responses differ"):
        bg.compare(fits)


def test_the_names_of_many_series_are_labels():
    frame = pd.DataFrame({"g": ["north ", "south", "north", "north "], "y": [1, 2, 3, 4]})
    for grouped in (frame.groupby("g"), frame.groupby("g", as_index=False)):
        named = name_frames(grouped)
        assert {name: rows["y"].tolist() for name, rows in named.items()} == {
            "north": [1, 3, 4],
            "south": [2],
        }
    assert list(name_frames(frame.groupby(["g"]))) == [("north",), ("south",)]
    assert list(name_frames(frame.assign(g=[(1, 2)] * 4).groupby("g"))) == [(1, 2)]
    assert by_fitted_name({"south\u200b": frame}, ["north", "south"]).keys() == {"south"}
    assert by_fitted_name({"price": [1.0]}, ["Price"]) == {}
    with pytest.raises(bg.DataError, match="only in case"):
        by_fitted_name({"South": frame}, ["north", "south"])
    twins = frame.assign(g=["a", "A", "a", "A"])
    with pytest.raises(bg.DataError, match="only in case"):
        name_frames(twins.groupby(["g", "y"]))
    assert list(name_frames(twins.astype({"g": "category"}).groupby("g", observed=True))) == [
        "A",
        "a",
    ]


@pytest.mark.parametrize(
    ("short", "written_out"),
    [
        ("(x || g)", "(1 | g) + (0 + x | g)"),
        ("(0 + x + x:z || g)", "(0 + x | g) + (0 + x:z | g)"),
        ("(1 + I(x^2) + z || g)", "(1 | g) + (0 + I(x^2) | g) + (0 + z | g)"),
    ],
)
def test_a_double_bar_makes_uncorrelated_effects(short, written_out):
    x, z = np.random.default_rng(2).normal(size=(2, 3 * TIMES))
    data = long("abc") | {"x": x, "z": z}
    first, second = (panel(data, f"y ~ x + {terms}") for terms in (short, written_out))
    assert first.priors == second.priors
    params = {name: 0.5 + place for place, name in enumerate(first.priors)}
    assert first.log_likelihood(params) == second.log_likelihood(params)


@pytest.mark.parametrize("options", [{}, {"group": "g"}])
@pytest.mark.parametrize(
    ("line", "mark", "read_with", "advice"),
    [
        ("sep=,", ",", ",", "header=1"),
        ("```", ",", ",", "header=1"),
        ("sep=;", ";", ";", "header=1"),
        ("sep=;", ";", ",", "header=1 and sep=';'"),
    ],
)
def test_a_short_line_above_the_header_is_named_as_the_cause(
    line, mark, read_with, advice, options
):
    text = pd.DataFrame(long("ab") | {"x": 1}).to_csv(sep=mark, index=False)
    frame = pd.read_csv(io.StringIO(f"{line}\n{text}"), sep=read_with)
    with pytest.raises(bg.FormulaError, match=advice):
        bg.GaussianSSM("y ~ 1", frame, time="t", **options)


def test_absent_periods_of_a_count_that_is_never_zero_may_be_zeros():
    sales = pd.DataFrame({"t": range(40)}).merge(pd.DataFrame({"g": list("abcdef")}), how="cross")
    sales["y"] = np.random.default_rng(3).poisson(1.0, len(sales))
    sold = sales.query("y > 0")
    assert sold["t"].nunique() == 40
    for data, options in ((sold, {"group": "g"}), (sold.query("g == 'a'"), {})):
        with pytest.warns(
            bg.DataWarning, match="if the absent periods mean none, fill them with 0"
        ):
            bg.GEST("y ~ 1", data, family="poisson", time="t", **options)
    with pytest.warns(bg.DataWarning, match="have no row") as caught:
        bg.GEST("y ~ 1", sales.query("g == 'a' and t % 7 != 3"), family="poisson", time="t")
    assert "fill" not in str(caught[0].message)


def test_groups_whose_keys_read_the_same_are_refused():
    frame = pd.DataFrame({"g": [1, "1"], "y": [0.0, 1.0]})
    with pytest.raises(bg.DataError, match="read the same"):
        name_frames(frame.groupby("g", sort=False))


def test_grouped_future_rows_must_name_a_fitted_series():
    frame = pd.DataFrame({"g": ["east"], "x": [0.0]})
    with pytest.raises(bg.DataError, match="`east`.*`north`"):
        by_fitted_name(frame.groupby("g"), ["north"])


def test_hashes_are_exact_and_sorted_as_the_same_labels_in_text_are():
    """They cannot stay in their order of arrival, or the order of the rows would matter."""
    hashes = pd.util.hash_array(np.array(list("abcdef"), object))
    expected = sorted(hashes.tolist())
    assert hashes.tolist() != expected
    for labels in (hashes, hashes[::-1], hashes.astype(str)):
        data = {"t": np.repeat(range(4), 6), "id": np.tile(labels, 4), "y": np.arange(24.0) % 5}
        model = bg.GaussianSSM("y ~ 1", data, time="t", group="id")
        found = model.simulate(random_seed=0)["group"].values
        assert [int(label) for label in found] == expected
