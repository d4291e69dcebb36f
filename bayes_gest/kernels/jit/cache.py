"""Keep compiled code on disk, for as long as the source that it came from stays the same.

Numba looks only at the file of a function itself, and so misses a change in what that calls.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

PACKAGE = Path(__file__).parents[2]
_KERNELS = PACKAGE / "kernels"


@cache
def source_digest(file: str | Path) -> str:
    """Hash a module, with all the code of this package that it could call.

    Kernels call only kernels, so they stay compiled through a change to anything else.
    """
    path = Path(file)
    folder = _KERNELS if path.is_relative_to(_KERNELS) else PACKAGE
    source = path.read_bytes() if path.is_file() else b""
    return hashlib.sha256(source + _folder_digest(folder)).hexdigest()


@cache
def _folder_digest(folder: Path) -> bytes:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"\0".join(sources)).digest()


def cached(jit: Callable[..., Any], function: Any, *arguments: Any, **options: Any) -> Any:
    """Compile with ``jit``, cached under a name that only this source gives, if there is room."""
    renamed = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    renamed.__defaults__ = function.__defaults__
    renamed.__doc__ = function.__doc__
    digest = source_digest(function.__code__.co_filename)[:12]
    renamed.__qualname__ = f"{function.__qualname__}_{digest}"
    if numba.config.BOUNDSCHECK:
        renamed.__qualname__ += "_checked"
    return cached_if_possible(jit, renamed, *arguments, **options)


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
