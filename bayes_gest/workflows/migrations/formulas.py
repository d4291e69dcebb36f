"""Rewrite terms in the text of a saved model's formulas."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayes_gest.terms.formula_syntax import TOKEN

type Specification = dict[str, Any]

_FORMULA_OPTIONS = ("sigma", "nu", "tau", "variance_drivers", "transition")


def rewrite_formulas(specification: Specification, rewrite: Callable[[str, str], str]) -> None:
    """Replace each formula by ``rewrite(parameter, text)``."""
    specification["formula"] = rewrite("mu", specification["formula"])
    options = specification["options"]
    for name in _FORMULA_OPTIONS:
        stated = options.get(name)
        if isinstance(stated, str):
            options[name] = rewrite(name, stated)
        elif isinstance(stated, list):
            options[name] = [rewrite(name, text) for text in stated]


def rewrite_calls(formula: str, function: str, rewrite: Callable[[str], str]) -> str:
    """Replace the text of each call of a function by ``rewrite(text)``."""
    for start, end in reversed(list(_calls_of(function, formula))):
        formula = formula[:start] + rewrite(formula[start:end]) + formula[end:]
    return formula


def with_argument(call: str, argument: str) -> str:
    """Add an argument to the text of a call that already has some."""
    opened = call.removesuffix(")").rstrip().removesuffix(",")
    return f"{opened}, {argument})"


def _calls_of(function: str, formula: str) -> Iterator[tuple[int, int]]:
    """Yield where each call of a function starts and ends in the text of a formula."""
    tokens = [token for token in TOKEN.finditer(formula) if token.lastgroup != "space"]
    depths = np.cumsum([(token[0] == "(") - (token[0] == ")") for token in tokens])
    for position, token in enumerate(tokens[:-1]):
        if token[0] == function and tokens[position + 1][0] == "(":
            closing = np.flatnonzero(depths[position + 1 :] == depths[position])
            if len(closing):
                yield token.start(), tokens[position + 1 + closing[0]].end()
