import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import bayes_gest as bg
from bayes_gest.workflows import resuming
from tests.support.fits import CASES, data_of, quietly, simulate

pytestmark = pytest.mark.filterwarnings("ignore:.* series gave warnings")
OPTIONS = {"draws": 20, "tune": 30, "chains": 1, "random_seed": 1, "progressbar": False}
BUILD = CASES["gaussian"].build


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def run(frames, build=BUILD, **options):
    """Return the fits, and how many of them were sampled."""
    with Counting(2) as executor:
        return bg.fit_many(build, frames, executor, **OPTIONS | options), executor.tasks


def draws(fit):
    return fit.source.trace.parameters["sigma"]


@pytest.fixture(scope="module")
def frames():
    return {name: simulate("gaussian", 30, seed) for seed, name in enumerate(["a", "A", "b/c"])}


def test_draws_depend_on_the_seed_and_the_name_alone(frames):
    fits, _ = run(frames | {"twin": frames["a"]})
    assert list(fits) == ["a", "A", "b/c", "twin"]
    fewer, _ = run({name: frames[name] for name in ["b/c", "a"]})
    for name, fit in fewer.items():
        assert_array_equal(draws(fit), draws(fits[name]))
    assert (draws(fits["twin"]) != draws(fits["a"])).all()
    assert (draws(run({"a": frames["a"]}, random_seed=2)[0]["a"]) != draws(fits["a"])).all()


def test_series_of_other_lengths_and_scales_compile_nothing_more(frames, monkeypatch):
    run([frames["a"]])
    monkeypatch.setattr("bayes_gest.inference.target._compile", None)
    fits, _ = run([frames["A"].iloc[:20], 1000 * frames["b/c"]])
    assert not fits.failures


def test_a_bad_series_is_reported_and_the_rest_go_on(frames):
    bad = {"bad": frames["a"].assign(y="many"), "good": frames["a"]}
    with pytest.warns(bg.BayesGestWarning, match="1 of 2 series failed.*`bad`") as caught:
        fits, _ = run(bad)
    assert len(caught) == 1
    assert list(fits) == ["good"]
    assert fits.failures["bad"].startswith("DataError: `y`")
    assert "effective sample size" in fits.warnings["good"][0]


def test_a_rerun_samples_only_what_is_unfinished_or_changed(frames, tmp_path):
    first, tasks = run(frames, directory=tmp_path / "fits")
    files = sorted((tmp_path / "fits").iterdir())
    assert tasks == len(files) == 3
    assert bg.load(files[0]).summary().equals(first["A"].summary())
    files[0].write_bytes(b"cut short")
    again, tasks = run(frames, directory=tmp_path / "fits")
    assert tasks == 1
    assert again.warnings == first.warnings
    for name, fit in first.items():
        assert_array_equal(draws(again[name]), draws(fit))


@pytest.mark.parametrize(
    "change",
    [
        {"frames": [simulate("gaussian", 30, 1)]},
        {"build": lambda frame: BUILD(frame, priors={"sigma": bg.Prior("HalfNormal", sigma=1)})},
        {"draws": 21},
        {"random_seed": 2},
    ],
)
def test_a_saved_fit_of_something_else_is_not_reused(change, tmp_path):
    arguments = {"frames": [simulate("gaussian", 30)], "directory": tmp_path}
    assert [run(**arguments | own)[1] for own in ({}, {}, change)] == [1, 0, 1]


@pytest.mark.parametrize(
    ("name", "other"), [("_version", lambda package: "99"), ("source_digest", lambda file: "new")]
)
def test_a_fit_by_other_software_is_not_reused(name, other, tmp_path, monkeypatch):
    arguments = {"frames": [simulate("gaussian", 30)], "directory": tmp_path}
    assert [run(**arguments)[1] for _ in range(2)] == [1, 0]
    monkeypatch.setattr(resuming, name, other)
    assert run(**arguments)[1] == 1


def test_generators_that_differ_are_different_seeds(tmp_path):
    arguments = {"frames": [simulate("gaussian", 30)], "directory": tmp_path}
    tasks = [run(**arguments, random_seed=np.random.default_rng(seed))[1] for seed in (1, 1, 2)]
    assert tasks == [1, 0, 1]


def test_a_custom_family_is_known_by_its_density(tmp_path):
    def tasks(degrees, cap=1e9):
        def density(mu, sigma):
            return pm.StudentT.dist(degrees, mu=pm.math.minimum(mu, cap), sigma=sigma)

        family = bg.Family("mine", density, links={"mu": "identity", "sigma": "log"})
        priors = {"mu_intercept": 0.0, "sigma": 3.0}

        def build(frame):
            return bg.GEST("y ~ 1", frame, family=family, priors=priors)

        fits, count = run([simulate("gaussian", 30)], build, directory=tmp_path)
        assert not fits.failures
        return count

    assert [tasks(4), tasks(4), tasks(5), tasks(5, cap=1e8)] == [1, 0, 1, 1]


def test_no_one_series_ends_the_run(frames, tmp_path):
    def build(frame):
        return bg.GaussianSSM(f"`{frame.name}` ~ 1", frame) if frame.name else sys.exit("no name")

    series = {name: frames["a"]["y"].rename(name) for name in (".", "", "y")}
    resuming.file_for(tmp_path, "y").mkdir()
    with pytest.warns(bg.BayesGestWarning, match="1 of 3 series failed"):
        fits, _ = run(series, build, directory=tmp_path, method="laplace", tune=None)
    assert (list(fits), fits.failures) == ([".", "y"], {"": "SystemExit: no name"})
    assert "could not be saved" in fits.warnings["y"][-1]
    assert bg.load(resuming.file_for(tmp_path, ".")).summary().equals(fits["."].summary())


def test_a_failure_to_save_does_not_lose_the_fit(frames, tmp_path, monkeypatch):
    def full(fit, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(bg.Fit, "save", full)
    fits, _ = run({"a": frames["a"]}, directory=tmp_path)
    assert "No space left" in fits.warnings["a"][-1]
    assert list(fits) == ["a"]


def test_a_groupby_gives_the_names_and_a_bar_shows_progress(frames, capsys):
    long = pd.concat(frames, names=["place"]).reset_index("place").astype({"place": "category"})
    fits, _ = run(long.groupby("place", observed=True), progressbar=True)
    assert set(fits) == set(frames)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frames": pd.DataFrame({"y": [1]})}, "groupby"),
        ({"frames": {1: None, "1": None}}, "read the same"),
        ({"build": "y ~ rw()"}, "must be a function"),
        ({"build": lambda frame, lock=threading.Lock(): frame}, "cannot be sent"),  # noqa: B008
        ({"executor": 4}, "Dask client"),
        ({"draw": 4}, "Did you mean `draws`"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bg.fit_many(**{"build": BUILD, "frames": []} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_builder(name):
    fit = run([data_of(name)], CASES[name].build, tune=100)[0][0]
    assert quietly(fit.forecast, 2, {"x": 0})["y"].shape == (1, 20, 2)


@pytest.mark.study
def test_200_series_on_a_dask_cluster_match_a_local_run_despite_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    frames = {number: simulate("gaussian", 30, number) for number in range(200)}
    frames[7] = frames[7].assign(y="many")
    frames[50] = frames[50].assign(fatal=1)
    parent = os.getpid()

    def build_and_die_once(marker):
        def build(frame):
            if "fatal" in frame and os.getpid() != parent and not marker.exists():
                marker.touch()
                os._exit(1)
            return bg.GaussianSSM("y ~ rw() + x", frame)

        return build

    some = {number: frames[number] for number in [7, *range(0, 200, 10)]}
    with pytest.warns(bg.BayesGestWarning, match="1 of 21 series failed"):
        local = bg.fit_many(build_and_die_once(tmp_path / "local"), some, **OPTIONS)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(bg.BayesGestWarning, match="1 of 200 series failed"),
    ):
        remote = bg.fit_many(build_and_die_once(tmp_path / "dask"), frames, client, **OPTIONS)
    assert (tmp_path / "local").exists() and (tmp_path / "dask").exists()
    assert list(remote.failures) == list(local.failures) == [7]
    assert list(remote) == [number for number in frames if number != 7]
    assert len(local) == 20
    for number, fit in local.items():
        assert_array_equal(draws(remote[number]), draws(fit))
