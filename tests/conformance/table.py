"""The manual's tables of what works with what."""

import re

from tests.conformance.features import BUILDERS, DATA, FAMILIES, TERMS
from tests.support.shared import TESTS

PAGE = TESTS.parent / "docs" / "combinations.md"
_MARKED = re.compile(r"(?<=<!-- table start -->\n).*(?=<!-- table end -->)", re.DOTALL)


def current_page(working):
    """Return the page, with tables of these working pairs."""
    working = working | {(second, first) for first, second in working}
    text = f"\n{_by_builder(working)}\n{_refused_everywhere(working)}\n"
    return _MARKED.sub(lambda _: text, PAGE.read_text(encoding="utf-8"))


def _row(cells):
    return f"| {' | '.join(cells)} |\n"


def _by_builder(working):
    builders = [feature.name for feature in BUILDERS]
    lines = [
        "## In each builder\n\n",
        _row(["", *builders]),
        _row(["---", *[":-:"] * len(builders)]),
    ]
    for feature in [*FAMILIES, *TERMS, *DATA]:
        marks = ["✓" if (builder, feature.name) in working else "" for builder in builders]
        lines.append(_row([feature.name, *marks]))
    return "".join(lines)


def _refused_everywhere(working):
    lines = ["## Pairs that no builder takes\n\n", _row(["feature", "does not go with"])]
    lines.append(_row(["---", "---"]))
    earlier = [feature.name for feature in FAMILIES]
    for feature in [*TERMS, *DATA]:
        if refused := [name for name in earlier if (name, feature.name) not in working]:
            lines.append(_row([feature.name, ", ".join(refused)]))
        earlier.append(feature.name)
    return "".join(lines)
