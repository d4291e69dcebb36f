"""Rewrite the tables in families.md from the catalogue: `python docs/families_table.py`."""

import re
from itertools import groupby
from pathlib import Path

from bayes_gest.families.catalogue import DEFINITIONS
from bayes_gest.families.definition import PARAMETERS, Definition

PAGE = Path(__file__).with_name("families.md")
MARKED = re.compile(r"(?<=<!-- table start -->\n).*(?=<!-- table end -->)", re.DOTALL)


def heading(family: Definition) -> str:
    """Return the title of the table that holds this family."""
    support = family.support
    if support.discrete:
        if support.needs_trials:
            return "Successes in a known number of trials"
        return "Counts" if support.upper == float("inf") else "Categories 1, 2, ..."
    if support.upper == 1:
        return "Proportions"
    return "Real numbers" if support.lower < 0 else "Positive numbers"


def place(family: Definition) -> tuple[bool, bool, bool, bool]:
    """Order the tables: continuous supports from the widest, then counts, trials and categories."""
    support = family.support
    is_bounded = support.upper < float("inf") and not support.needs_trials
    return support.discrete, support.lower >= 0, is_bounded, support.needs_trials


def row(family: Definition, width: int) -> str:
    """Return a family's line: name, code, then each parameter's meaning and link."""
    cells = [f"{role.meaning} ({role.link})" for role in family.roles.values()]
    cells += [""] * (width - len(cells))
    return "| " + " | ".join([f"`{family.name}`", family.code, *cells]) + " |\n"


def current_page() -> str:
    """Return the page with its tables brought up to date."""
    tables = []
    for title, group in groupby(sorted(DEFINITIONS, key=place), heading):
        families = list(group)
        columns = ["name", "code", *PARAMETERS[: max(len(family.roles) for family in families)]]
        head = f"### {title}\n\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|\n"
        tables.append(head + "".join(row(family, len(columns) - 2) for family in families))
    return MARKED.sub(lambda _: "\n" + "\n".join(tables) + "\n", PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
