"""Every code block in the README and the manual runs. A page's blocks share their variables."""

import re
import shlex
import tomllib
from pathlib import Path
from unittest import mock

import pymc as pm
import pytest

from bayes_gest.models.model import Model
from bayes_gest.terms.keywords import TERMS

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)

pytestmark = pytest.mark.filterwarnings("error::bayes_gest.DataWarning")


def text_of(page):
    return PAGES[page].read_text(encoding="utf-8")


def blocks(page, language):
    return [match for match in FENCE.finditer(text_of(page)) if match[1] == language]


def run(page):
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        # Leading newlines make a traceback give the line of the page.
        padding = "\n" * text_of(page).count("\n", 0, block.start(2))
        exec(compile(padding + block[2], PAGES[page], "exec"), names)
    return names


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def few_draws(monkeypatch):
    fit, sample = Model.fit, pm.sample

    def short_fit(self, draws=None, **options):
        warm_up = {} if options.get("method") == "laplace" else {"tune": 100}
        return fit(self, 100, **options | warm_up | {"chains": 2, "progressbar": False})

    def short_sample(draws=20, tune=20, chains=1, **options):
        return sample(draws, tune=tune, chains=chains, **options | {"cores": 1})

    monkeypatch.setattr(Model, "fit", short_fit)
    monkeypatch.setattr(pm, "sample", short_sample)


@pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_the_python_runs_and_prints_what_the_page_shows(page, few_draws, capsys):
    with mock.patch.dict(TERMS):  # which a page may add to
        run(page)
    printed = capsys.readouterr().out
    for block in blocks(page, "text"):
        assert block[2] in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("error::bayes_gest.ConvergenceWarning")
def test_the_readme_converges_as_written_and_finds_the_published_effect():
    law = run("README")["fits"]["poisson"].summary().loc["mu_law"]
    # Durbin and Koopman's -0.28 holds the variances fixed, so it is near but not equal.
    assert abs(law["mean"] + 0.28) < 0.25 * law["sd"]
    assert Path("vans.png").stat().st_size > 0


@pytest.mark.parametrize("page", PAGES)
def test_no_block_escapes(page):
    """A block with no language, or `text`, is not a program; `sh` is checked below."""
    found = FENCE.findall(text_of(page))
    assert 2 * len(found) == text_of(page).count("```")
    assert {language for language, _ in found} <= {"python", "sh", "text", ""}
    assert not any("bg." in code for language, code in found if language != "python")


def test_the_commands_name_things_that_exist():
    makefile = (ROOT / "Makefile").read_text(encoding="utf-8")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    everything = "\n".join(map(text_of, PAGES))
    lines = [line for page in PAGES for b in blocks(page, "sh") for line in b[2].splitlines()]
    lines += re.findall(r"`((?:make|pip|python) [^`]*)`", everything)
    assert "make docs" in lines
    for line in lines:
        match shlex.split(line, comments=True):
            case ["make", target, *_]:
                assert re.search(rf"^{target}:", makefile, re.MULTILINE), line
            case ["python", "-m", "benchmarks", *cases]:
                assert all((ROOT / "benchmarks" / f"{case}.py").exists() for case in cases), line
            case ["python", "-m", module]:
                assert (ROOT / f"{module.replace('.', '/')}.py").exists(), line
            case ["python", script, *_] if script.endswith(".py"):
                assert (ROOT / script).exists(), line
            case ["pip", *arguments]:
                for wheel in [word for word in arguments if word.endswith(".whl")]:
                    assert wheel.endswith(f"bayes_gest-{project['version']}-py3-none-any.whl")
                for extra in re.findall(r"\[(\w+)\]", line):
                    assert extra in project["optional-dependencies"], line
            case _:
                pytest.fail(f"No test checks `{line}`.")


def test_the_tests_that_pages_cite_exist():
    cited = re.findall(r"`(tests/[\w/]+(?:\.py)?)", "\n".join(map(text_of, PAGES)))
    assert cited
    assert [path for path in cited if not (ROOT / path).exists()] == []


def test_every_term_is_in_the_manual():
    assert [word for word in TERMS if f"| `{word}(" not in text_of("terms")] == []
