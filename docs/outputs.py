"""A MkDocs hook: run some pages, and show them and the stored case studies with their outputs."""

import base64
import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib
import nbformat
from matplotlib import pyplot
from mkdocs.structure.files import File

DOCS = Path(__file__).parent
STUDIES = DOCS.parent / "case_studies"
RUN = (
    "tutorial.md",
    "auto.md",
    "impact.md",
    "drivers.md",
    "anomalies.md",
    "sensitivity.md",
    "panels.md",
    "missing-covariates.md",
    "totals.md",
    "late-data.md",
    "nowcasting.md",
    "predicting.md",
    "effects.md",
    "delayed-effects.md",
    "markov.md",
    "volatility.md",
)
PYTHON = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def on_files(files, config):
    def add(path, content):
        files.append(File.generated(config, path, content=content))

    def picture(page, png):
        name = f"{Path(page).stem}-{len(files)}.png"
        add(Path(page).with_name(name).as_posix(), png)
        return f"![The figure that this code draws]({name})"

    for page in RUN:
        files.remove(files.get_file_from_path(page))
        text = (DOCS / page).read_text(encoding="utf-8").replace("](../", "](")
        add(page, _run(text.replace(".ipynb)", ".md)"), lambda png, page=page: picture(page, png)))

    index = (STUDIES / "README.md").read_text(encoding="utf-8")
    add("case_studies/README.md", _linked(index))
    for path in sorted(STUDIES.glob("*.ipynb")):
        page = f"case_studies/{path.stem}.md"
        add(page, _stored(path, lambda png, page=page: picture(page, png)))
    return files


def _linked(text):
    return text.replace(".ipynb)", ".md)").replace("](../docs/", "](../")


def _printed(text):
    return f"```{{.text .output}}\n{text.rstrip()}\n```" if text.strip() else ""


def _run(text, picture):
    """Follow each block of a page with what it prints and draws."""
    matplotlib.use("Agg")
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        parts = [block[0], _printed(printed.getvalue())]
        for number in pyplot.get_fignums():
            pyplot.figure(number).savefig(png := io.BytesIO(), format="png")
            parts.append(picture(png.getvalue()))
        pyplot.close("all")
        return "\n\n".join(parts)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return PYTHON.sub(run, text)


def _stored(path, picture):
    """Turn a notebook into a page, without running it."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else _linked(cell.source))
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                parts.append(picture(base64.b64decode(data["image/png"])))
            elif "text/html" in data:
                parts.append(f'<div class="output">{data["text/html"]}</div>')
            else:
                parts.append(_printed(output.get("text") or data.get("text/plain", "")))
    return "\n\n".join(parts)
