"""Let a benchmark or a study write its own rows of a table in the manual.

A row that ends in ``<!-- name -->`` belongs to whatever has that name, which replaces it.
"""

import fcntl
import os
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def replace_rows(name, rows, docs=DOCS):
    """Put rows, each a list of cells, in place of those with this name. Say if there were any."""
    ending = f" <!-- {name} --> |\n"
    for page in sorted(docs.glob("*.md")):
        with page.open("r+", encoding="utf-8") as file:
            fcntl.flock(file, fcntl.LOCK_EX)  # Studies run in several processes.
            lines = file.readlines()
            places = [place for place, line in enumerate(lines) if line.endswith(ending)]
            if not places:
                continue
            kept = [line for line in lines if not line.endswith(ending)]
            kept[places[0] : places[0]] = [f"| {' | '.join(row)}{ending}" for row in rows]
            file.seek(0)
            file.writelines(kept)
            file.truncate()
            return True
    return False


def write_rows(name, rows):
    """Print a study's rows. With ``WRITE_TABLES`` set, put them in the manual as well."""
    for row in rows:
        print(f"\n| {' | '.join(row)} |")
    if os.environ.get("WRITE_TABLES") and not replace_rows(name, rows):
        raise LookupError(f"No row of the manual ends in <!-- {name} -->.")
