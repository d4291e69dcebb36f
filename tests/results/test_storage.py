import json
import os
import shutil
import subprocess
import sys

import arviz as az
import h5py
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_gest as bg
from bayes_gest.results.storage import FORMAT
from bayes_gest.terms import predictor
from bayes_gest.workflows.migrations.formulas import with_argument
from tests.support.fits import CASES, SAMPLING, SAVED, data_of, fit_of, quietly
from tests.support.saved import calendars, format_4, format_5, format_6, joint_priors, old_defaults


@pytest.fixture
def path(tmp_path):
    return shutil.copy(SAVED / "gaussian.nc", tmp_path / "fit.nc")


def edit(path, **changes):
    with h5py.File(path, "r+") as file:
        specification = json.loads(file.attrs["specification"])
        file.attrs["specification"] = json.dumps(specification | changes)
    return specification


@pytest.mark.parametrize("name", joint_priors.MODELS)
def test_a_file_opens_with_its_joint_priors(name):
    expected = json.loads((joint_priors.FOLDER / f"{name}.json").read_text())
    found = joint_priors.figures(bg.load(joint_priors.FOLDER / f"{name}.nc"))
    assert expected["residual sds"]
    for key, values in expected.items():
        assert found[key] == pytest.approx(values, rel=1e-7, abs=1e-9), key


@pytest.mark.parametrize("name", old_defaults.MODELS)
def test_a_file_opens_with_the_defaults_that_it_was_fitted_with(name, tmp_path):
    expected = json.loads((old_defaults.FOLDER / f"{name}.json").read_text())
    fit = bg.load(old_defaults.FOLDER / f"{name}.nc")
    fit.save(tmp_path / "again.nc")
    for found in map(old_defaults.figures, (fit, bg.load(tmp_path / "again.nc"))):
        for key, values in expected.items():
            assert found[key] == pytest.approx(values, rel=1e-6), key


@pytest.mark.parametrize("name", format_4.MODELS)
def test_a_file_of_format_4_opens_as_the_model_that_it_was(name):
    expected = json.loads((format_4.FOLDER / f"{name}.json").read_text())
    found = format_4.figures(bg.load(format_4.FOLDER / f"{name}.nc"))
    assert found.pop("model").replace(", overlap='add'", "") == expected.pop("model")
    for key, values in expected.items():
        assert found[key] == pytest.approx(values, rel=1e-6), key


@pytest.mark.parametrize(
    "path",
    [files.FOLDER / name for files in (format_5, format_6) for name in files.MODELS],
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_a_file_of_format_5_or_later_opens_as_the_model_that_it_was(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    found = format_5.figures(bg.load(path.with_suffix(".nc")))
    assert found.pop("model") == expected.pop("model")
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["leverage", "shrunk", "slopes"])
def test_joint_priors_are_stored_whole(name, tmp_path, monkeypatch):
    fit = bg.load(old_defaults.FOLDER / f"{name}.nc")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(predictor, "_EFFECT", 0.1)
    again = bg.load(tmp_path / "fit.nc")
    assert again.model.specification() == fit.model.specification()
    assert old_defaults.figures(again) == old_defaults.figures(fit)
    assert old_defaults.MODELS[name](old_defaults.simulated()).priors != fit.model.priors


@pytest.mark.parametrize("name", joint_priors.MODELS)
def test_an_old_files_joint_prior_keeps_its_size_whatever_the_default_becomes(name, monkeypatch):
    expected = json.loads((joint_priors.FOLDER / f"{name}.json").read_text())
    monkeypatch.setattr(predictor, "_EFFECT", 0.1)
    found = joint_priors.figures(bg.load(joint_priors.FOLDER / f"{name}.nc"))
    assert found["residual sds"] == pytest.approx(expected["residual sds"], rel=1e-7)


@pytest.mark.parametrize("name", calendars.MODELS)
def test_a_file_opens_with_its_calendar_and_its_notation(name):
    expected = json.loads((calendars.FOLDER / f"{name}.json").read_text())
    found = calendars.figures(name, bg.load(calendars.FOLDER / f"{name}.nc"))
    assert (found["later"], found["times"]) == (expected["later"], expected["times"])
    for key in ("mean", "mu"):
        assert found[key] == pytest.approx(expected[key], rel=1e-7), key


def test_a_file_of_the_first_release_keeps_its_independent_priors(tmp_path):
    with h5py.File(SAVED / "glarma.nc") as file:
        stated = json.loads(file.attrs["specification"])["resolved_priors"]
    bg.load(SAVED / "glarma.nc").save(tmp_path / "again.nc")
    model = bg.load(tmp_path / "again.nc").model
    assert "jointly" not in str(model)
    for name in ("mu_intercept", "mu_x"):
        assert dict(model.priors[name].arguments) == stated[name]["arguments"]


def test_arviz_opens_the_file(path):
    fit = bg.load(path)
    expected = fit.idata.load()
    fit.save(path)
    with az.from_netcdf(path) as tree:
        for group in expected.children:
            found, wanted = tree[group].to_dataset(), expected[group].to_dataset()
            if "time" in wanted.indexes:  # To pandas 2, equal times in other units are unequal.
                found["time"] = found.indexes["time"].as_unit(wanted.indexes["time"].unit)
            xr.testing.assert_equal(found, wanted)


@pytest.mark.slow
def test_a_new_process_loads_each_builders_fit_exactly(tmp_path):
    expression = (
        "[fit.summary().to_csv(), fit.waic().elpd, float(fit.states()['mu'].sum()), "
        "fit.forecast(3, {'x': 1}, 7)['y'].values.tolist()]"
    )
    expected = {}
    for name, case in CASES.items():
        fit = quietly(case.build(data_of(name)).fit, **SAMPLING, random_seed=4)
        fit.save(tmp_path / name)
        expected[name] = eval(expression)
    script = (
        "import json, sys, bayes_gest as bg\n"
        f"print(json.dumps({{n: {expression} for n in sys.argv[1:] for fit in [bg.load(n)]}}))"
    )
    command = [sys.executable, "-c", script, *CASES]
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    assert json.loads(output.stdout) == expected


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=80, freq="h", tz="Europe/London"),
        pd.period_range("2000Q1", periods=80, freq="Q"),
        pd.timedelta_range(0, periods=80, freq="4min"),
        pd.Index([f"week {number}" for number in range(80)]),
    ],
)
def test_any_time_axis_comes_back(index, path):
    model = CASES["gaussian"].build(data_of("gaussian").set_axis(index), spacing="rows")
    fit = bg.Fit(model, fit_of("gaussian").source.trace)
    expected = fit.idata
    fit.save(path)
    xr.testing.assert_identical(bg.load(path).idata, expected)


def test_a_loaded_fit_keeps_its_priors_whatever_the_defaults_become(path):
    priors = edit(path)["resolved_priors"]
    priors["sigma"] = {"prior": "Exponential", "arguments": {"lam": 3.0}}
    edit(path, resolved_priors=priors)
    assert bg.load(path).model.priors["sigma"] == bg.Prior("Exponential", lam=3.0)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(bg.DataError, match="cut short"):
        bg.load(path)


def test_a_damaged_draw_is_noticed(path):
    with h5py.File(path) as file:
        place = file["trace/array_0"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    with pytest.raises(bg.DataError, match="damaged"):
        bg.load(path)


def test_a_newer_format_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_gest_format"] = FORMAT + 1
    with pytest.raises(bg.DataError, match=f"format {FORMAT + 1}.*Upgrade"):
        bg.load(path)


def test_another_programs_file_is_refused(path):
    fit_of("gaussian").idata.to_netcdf(path)
    with pytest.raises(bg.DataError, match="not written by `fit.save`"):
        bg.load(path)


def test_a_formula_in_a_file_runs_no_code(path, tmp_path):
    edit(path, formula=f"y ~ rw() + I(open({str(tmp_path / 'ran')!r}, 'w'))")
    with pytest.raises(bg.FormulaError, match="cannot be rebuilt.*open"):
        bg.load(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"builder": "Other"}, "no builder `Other`"),
        ({"options": 3}, "damaged"),
        ({"formula": "y ~ rw()", "resolved_priors": {}}, "do not match"),
    ],
)
def test_a_statement_that_does_not_suit_the_file_is_refused(path, changes, message):
    edit(path, **changes)
    with pytest.raises(ValueError, match=message):
        bg.load(path)


def test_an_interrupted_save_leaves_the_old_file_whole(path, monkeypatch):
    def interrupted(descriptor):
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit_of("gest").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_write_that_fails_is_an_error_and_leaves_the_old_file_whole(path):
    resource = pytest.importorskip("resource")
    fit = bg.load(path)
    before = path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 3, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def edit_formula(file):
    file.attrs["specification"] = file.attrs["specification"].replace("y ~", "exp(y) ~")


def edit_data(file):
    file["table/column_0"][3] = 0.5


def edit_draw(file):
    file["trace/array_0"][0, 0] = 0.5


def edit_reference_rows(file):
    file.attrs["reference_rows"] = 30


def edit_format(file):
    file.attrs["bayes_gest_format"] = 4


def remove_digest(file):
    del file.attrs["bayes_gest_digest"]


@pytest.mark.parametrize(
    "change", [edit_formula, edit_data, edit_draw, edit_reference_rows, edit_format, remove_digest]
)
def test_an_edited_file_is_refused(path, change):
    bg.load(path).save(path)
    with h5py.File(path, "r+") as file:
        change(file)
    with pytest.raises(bg.DataError, match="was edited"):
        bg.load(path)


@pytest.mark.parametrize("first", ["1659-01-01", "2250-01-01"])
@pytest.mark.parametrize("options", [{}, {"replicates": True}])
def test_arviz_opens_a_file_of_far_dates(path, first, options):
    years = pd.date_range(first, periods=30, freq="YS", unit="s")
    data = data_of("gaussian").iloc[:30].set_axis(years)
    model = bg.GaussianSSM("y ~ 0 + x", data, priors={"mu_x": 0.0, "sigma": 3.0}, **options)
    model.fit(10, chains=1, progressbar=False).save(path)
    with az.from_netcdf(path) as tree:
        assert tree["observed_data"]["time"].values[0] == first
    assert bg.load(path).residuals().index.get_level_values("time").equals(years)


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit_of("gaussian").save(tmp_path / "absent" / "fit.nc")
    with pytest.raises(IsADirectoryError, match="name of a file"):
        fit_of("gaussian").save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent.nc"):
        bg.load(tmp_path / "absent.nc")


def test_a_custom_family_is_passed_again(path):
    family = bg.Family(
        "laplace",
        lambda mu, sigma: pm.Laplace.dist(mu, sigma),
        links={"mu": "identity", "sigma": "log"},
    )
    priors = {"mu_intercept": 0.0, "sigma": 3.0}
    model = bg.GEST("y ~ 1", data_of("gaussian"), family=family, priors=priors)
    fit = model.fit(10, chains=1, progressbar=False)
    fit.save(path)
    with pytest.raises(bg.FormulaError, match="pass it as `family=`"):
        bg.load(path)
    assert bg.load(path, family=family).waic().elpd == fit.waic().elpd
    with pytest.raises(ValueError, match="no custom family"):
        bg.load(SAVED / "gest.nc", family=family)


def test_an_old_term_that_ends_in_a_comma_takes_its_old_default():
    assert with_argument("varying(x, )", "scale=1") == "varying(x, scale=1)"
