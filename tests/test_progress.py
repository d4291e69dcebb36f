"""A long call shows how far it has come, unless it or the call that made its result says not to."""

import inspect
import logging
import threading
import time

import pytest

import bayes_gest as bg
from bayes_gest import progress
from bayes_gest.engines.gaussian import GaussianEngine


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.005)


@pytest.fixture
def slow_paths(monkeypatch):
    paths = GaussianEngine.paths

    def slowly(self, draws, rng):
        time.sleep(0.05)
        return paths(self, draws, rng)

    monkeypatch.setattr(GaussianEngine, "paths", slowly)


def nile_fit(**options):
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile").iloc[:-1])
    return model.fit(500, chains=2, method="laplace", random_seed=1, **options)


def shown_by(call, capsys):
    capsys.readouterr()
    call()
    return capsys.readouterr().err


def wait_for(text, capsys):
    """Return once the line has shown some text, however busy the machine is."""
    seen = ""
    deadline = time.monotonic() + 30
    while text not in seen:
        assert time.monotonic() < deadline, seen
        time.sleep(0.005)
        seen += capsys.readouterr().err


def test_a_clock_runs_where_nothing_is_counted_and_a_bar_where_it_is(capsys):
    with progress.waiting("waic", show=True):
        wait_for("waic 00:", capsys)
        for item in progress.track(range(5), "Scoring"):
            if item == 2:
                wait_for("] 2/5", capsys)
    assert not capsys.readouterr().err.split("\r")[-2].strip()


def test_a_quick_call_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 600.0)
    with progress.waiting("waic", show=True):
        assert list(progress.track(range(3))) == [0, 1, 2]
    assert not capsys.readouterr().err


def test_a_call_that_fails_leaves_no_thread():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), progress.waiting("waic", show=True):
        for item in progress.track([0]):
            1 / item
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("made", "asked", "is_shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_a_result_does_as_its_fit_did_unless_told(made, asked, is_shown, slow_paths, capsys):
    fit = nile_fit(progressbar=made)
    assert ("states" in shown_by(lambda: fit.states(progressbar=asked), capsys)) == is_shown


def test_what_comes_of_a_silent_fit_is_silent(slow_paths, capsys):
    fit = nile_fit(progressbar=False)
    later = fit.update(bg.datasets.load("nile").iloc[-1:])
    assert not shown_by(later.states, capsys)
    assert not shown_by(lambda: bg.stack({"a": fit, "b": fit}).plot(), capsys)


def test_the_level_of_the_log_hides_every_bar(slow_paths, caplog, capsys):
    caplog.set_level(logging.ERROR, "bayes_gest")
    assert not shown_by(lambda: nile_fit().states(), capsys)


def test_a_value_that_is_no_flag_is_refused():
    with pytest.raises(ValueError, match="`progressbar` must be True or False"):
        nile_fit(progressbar="no")


@pytest.mark.parametrize("owner", [bg.Fit, bg.Estimate, bg.Ensemble])
def test_every_method_of_a_result_takes_the_keyword(owner):
    methods = dict(inspect.getmembers(owner, inspect.isfunction))
    for name in set(methods) - {"summary"}:
        if not name.startswith("_"):
            assert "progressbar" in inspect.signature(methods[name]).parameters, name


def test_a_warning_points_past_the_decorators_to_the_users_line():
    model = bg.GaussianSSM("flow ~ rw()", bg.datasets.load("nile"))
    with pytest.warns(bg.ConvergenceWarning) as caught:
        model.fit(20, chains=2, method="laplace", random_seed=1)
    assert {warning.filename for warning in caught} == {__file__}
