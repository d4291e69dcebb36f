"""The manual's page on families is current, and its examples run."""

import re
import runpy
from pathlib import Path

from bayes_gest.families.links import LINKS

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "families.md").read_text(encoding="utf-8")


def test_the_tables_are_current():
    current = runpy.run_path(str(DOCS / "families_table.py"))["current_page"]()
    assert current == PAGE, "run `python docs/families_table.py`"
    assert all(f"`{name}`" in PAGE for name in LINKS)


def test_the_examples_run():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert "rayleigh" in str(names["model"])
