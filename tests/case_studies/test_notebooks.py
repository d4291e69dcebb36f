"""Each case study runs with few draws, and is committed with small, clean outputs."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).parents[2] / "case_studies"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]


def write_notebook(path, source):
    nbformat.write(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)]), path)


def test_the_readme_lists_every_notebook():
    listed = re.findall(r"\]\((\w+\.ipynb)\)", (FOLDER / "README.md").read_text(encoding="utf-8"))
    assert listed == [path.name for path in NOTEBOOKS] != []


# These compile for a minute or more, however few the draws.
SLOW = ("4_sp500", "5_intensive_care", "7_your_own_model")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.study] * (path.stem in SLOW))
        for path in NOTEBOOKS
    ],
)
@pytest.mark.filterwarnings("ignore::bayes_gest.ConvergenceWarning")
def test_it_runs_with_few_draws(path, monkeypatch, tmp_path):
    """The cells run in this process, so that the notebooks share imports and compiled kernels."""
    monkeypatch.setenv("BAYES_GEST_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    names = {}
    try:
        for number, cell in enumerate(code_cells(path), 1):
            exec(compile(cell.source, f"{path.name}, cell {number}", "exec"), names)
    finally:
        pyplot.close("all")
    assert names["QUICK"]
    assert all(fit.waic().elpd_i.notnull().all() for fit in names["fits"].values())
    assert not list(tmp_path.iterdir())


@each_notebook
def test_it_is_committed_with_the_outputs_of_one_clean_run(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not [output for output in outputs if output.output_type == "error"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert path.stat().st_size < 400_000
    assert not re.search(r"site-packages|ipykernel_|\.py:\d", path.read_text(encoding="utf-8"))


def test_the_runner_saves_figures_and_plain_warnings_but_no_failed_run(tmp_path):
    run, path = runpy.run_path(str(FOLDER / "run.py"))["run"], tmp_path / "trial.ipynb"
    write_notebook(
        path, "import warnings, matplotlib.pyplot as plt; warnings.warn('Hm.'); plt.plot([1, 2]);"
    )
    run(path)
    warning, figure = code_cells(path)[0].outputs
    assert warning.text.endswith("UserWarning: Hm.\n")
    assert ".py" not in warning.text
    assert "image/png" in figure.data

    write_notebook(path, "1 / 0")
    before = path.read_bytes()
    with pytest.raises(CellExecutionError, match="ZeroDivisionError"):
        run(path)
    assert path.read_bytes() == before
