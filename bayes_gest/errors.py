"""The errors and warnings that users meet."""

import contextlib
import difflib
import functools
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path


class DataError(ValueError):
    """The data cannot be modelled as they stand."""


class FormulaError(ValueError):
    """The statement of a model is wrong: its formula, family, links or priors."""


class NumericalError(RuntimeError):
    """A computation failed, so there is no result to return."""


class BayesGestWarning(UserWarning):
    """The base of every warning that this package gives."""


class DataWarning(BayesGestWarning):
    """The data were usable, but not exactly as given."""


class ConvergenceWarning(BayesGestWarning):
    """A sampler, an optimiser or an approximation may not be trustworthy."""


_HOLDERS = ContextVar[tuple[tuple[type[BayesGestWarning], list[str]], ...]]("holders", default=())

# The package's decorators and cached properties put frames of these two modules in the stack.
_NOT_THE_USERS = (
    str(Path(__file__).parent),
    *(module.__file__.removesuffix(".py") for module in (contextlib, functools) if module.__file__),
)


def warn(message: str, category: type[BayesGestWarning] = BayesGestWarning) -> None:
    """Warn, pointing at the user's line however deep the call is."""
    for held_category, messages in reversed(_HOLDERS.get()):
        if issubclass(category, held_category):
            messages.append(message)
            return
    warnings.warn(message, category, skip_file_prefixes=_NOT_THE_USERS)


@contextlib.contextmanager
def holding_warnings(category: type[BayesGestWarning] = BayesGestWarning) -> Iterator[list[str]]:
    """Collect this thread's warnings of a category in a list, in place of giving them.

    Python's warning filters belong to the whole process. Threads that changed them would restore
    each other's, and could leave a warning switched off for good.
    """
    messages: list[str] = []
    token = _HOLDERS.set((*_HOLDERS.get(), (category, messages)))
    try:
        yield messages
    finally:
        _HOLDERS.reset(token)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the nearest known name, or else lists them."""
    names = [str(option) for option in known]
    by_case = {option.lower(): option for option in names}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    if close:
        return f"Did you mean `{by_case[close[0]]}`?"
    if not names:
        return "There are none to choose from."
    listed = ", ".join(f"`{option}`" for option in names[:20])
    return f"Choose from {listed}{', ...' if len(names) > 20 else '.'}"
