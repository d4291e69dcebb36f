"""A step counts no references, so an array that it returned would be freed while still in use."""

import ast
from pathlib import Path

import bayes_gest as bg

ARRAYS = {"Vector", "Matrix", "Stack", "Stacks", "Indices", "Places", "Array", "NDArray"}


def steps():
    for path in Path(bg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            decorators = map(ast.unparse, getattr(node, "decorator_list", []))
            if {"step", "inlined"}.intersection(decorators):
                yield node


def returns_an_array(function):
    return any(getattr(node, "id", None) in ARRAYS for node in ast.walk(function.returns))


def test_no_step_returns_an_array():
    found = list(steps())
    assert len(found) > 100
    assert [function.name for function in found if returns_an_array(function)] == []
