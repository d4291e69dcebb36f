"""Python's warning filters belong to the user, and are shared by every thread."""

import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import bayes_gest as bg
from bayes_gest.errors import holding_warnings, warn


def test_no_module_changes_the_filters():
    changes = re.compile(r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\b")
    modules = Path(bg.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if changes.search(path.read_text("utf-8"))] == []


def test_warnings_are_held_in_one_thread_alone():
    entered, finished = threading.Event(), threading.Event()

    def hold():
        with holding_warnings() as messages:
            entered.set()
            finished.wait(60)
            warn("held")
        return messages

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(hold)
        entered.wait(60)
        with warnings.catch_warnings(record=True, action="always") as given:
            warn("given")
        finished.set()
        assert job.result() == ["held"]
    assert [str(warning.message) for warning in given] == ["given"]


def test_the_innermost_holder_of_a_category_takes_it():
    with holding_warnings() as outer, holding_warnings(bg.ConvergenceWarning) as inner:
        warn("chains", bg.ConvergenceWarning)
        warn("rows", bg.DataWarning)
    assert (outer, inner) == (["rows"], ["chains"])
    with pytest.warns(bg.ConvergenceWarning, match="later"):
        warn("later", bg.ConvergenceWarning)
