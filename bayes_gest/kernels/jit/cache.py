"""Keep compiled code on disk, for as long as the source that it came from stays the same.

Numba looks only at the file of a function itself, and so misses a change in what that calls.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(rf"^\s*from {PACKAGE.name}([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


@cache
def source_digest(file: str | Path) -> str:
    """Hash a module with each module of this package that it imports, directly or not."""
    found, pending = set[Path](), [Path(file)]
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            pending += _imports(path)
    return hashlib.sha256("".join(sorted(map(_source, found))).encode()).hexdigest()


def cached(jit: Callable[..., Any], function: Any, *arguments: Any, **options: Any) -> Any:
    """Compile with ``jit``, cached under a name that only this source gives, if there is room."""
    own = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    own.__defaults__, own.__doc__ = function.__defaults__, function.__doc__
    checked = "_checked" * bool(numba.config.BOUNDSCHECK)
    digest = source_digest(function.__code__.co_filename)[:12]
    own.__qualname__ = f"{function.__qualname__}_{digest}{checked}"
    return cached_if_possible(jit, own, *arguments, **options)


def cached_if_possible(
    jit: Callable[..., Any], function: Any, *arguments: Any, **options: Any
) -> Any:
    """Compile with ``jit``, for this process alone if no cache can be written."""
    try:
        return jit(*arguments, cache=True, **options)(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
    return jit(*arguments, **options)(function)


@cache
def _source(path: Path) -> str:
    return path.read_text(encoding="utf-8") if path.is_file() else ""


def _imports(path: Path) -> Iterator[Path]:
    for module, names in _IMPORT.findall(_source(path)):
        base = PACKAGE.joinpath(*module.split("."))
        for name in re.findall(r"\w+", names):
            options = (base / f"{name}.py", base.with_suffix(".py"), base / "__init__.py")
            yield from [option for option in options if _source(option)][:1]
