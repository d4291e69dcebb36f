"""`make case-studies`: run the notebooks in place, or only those named on the command line."""

import base64
import io
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

# A warning normally starts with a path of the machine that ran it. Compiling and progress belong
# to that machine too.
PLAIN_WARNINGS = (
    "import logging, warnings; logging.getLogger('bayes_gest').setLevel('ERROR'); "
    "warnings.formatwarning = lambda message, kind, *_: f'{kind.__name__}: {message}\\n'"
)
KERNEL_ARGUMENTS = [f"--IPKernelApp.exec_lines={PLAIN_WARNINGS}", "--HistoryManager.enabled=False"]
WIDEST_FIGURE = 900


def shrink(png: str) -> str:
    """Return a base64 PNG with a palette of colours, which is several times smaller."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDEST_FIGURE, image.height), Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def run(path: Path) -> None:
    """Run a notebook in a new kernel. The file changes only if every cell succeeds."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, extra_arguments=KERNEL_ARGUMENTS, record_timing=False, coalesce_streams=True
    )
    client.execute(env=os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"})
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = shrink(output.data["image/png"])
    nbformat.write(notebook, path)


def kernel_seconds() -> float:
    """Return the CPU time of the kernels that have ended."""
    times = os.times()
    return times.children_user + times.children_system


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(name, end="", flush=True)
        started, cpu_before = time.monotonic(), kernel_seconds()
        run(Path(name))
        print(f": {time.monotonic() - started:.0f} s, {kernel_seconds() - cpu_before:.0f} s of CPU")
