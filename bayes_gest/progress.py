"""One line that shows how far a long call has come, in a terminal, a notebook or a log.

The call that the user made decides whether anything is shown. Loops inside it only count, and a
thread draws the line, so its clock runs while nothing can be counted.
"""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from threading import Event, Lock, Thread
from typing import Any, Protocol

from tqdm import tqdm

from bayes_gest.arguments import flag

QUIET_SECONDS = 2.0
"""How long a call runs before its line appears."""

_REDRAW_SECONDS = 0.5
_COLUMNS = 79
_BAR = "{desc} [{bar}] {n}/{total} {note} {elapsed}, {remaining} left"
_LOG = logging.getLogger("bayes_gest")


class Reporter(Protocol):
    """Moves a progress bar."""

    def __call__(self, done: int, note: str = "") -> None:
        """Show the number done so far, with a note after it."""


@dataclass(eq=False)
class _Loop:
    description: str
    total: int
    done: int = 0
    note: str = ""
    started: float = field(default_factory=time.monotonic)

    def report(self, done: int, note: str = "") -> None:
        self.done = done
        self.note = note

    def bar(self) -> str:
        elapsed = time.monotonic() - self.started
        style: dict[str, Any] = {"ascii": " =", "bar_format": _BAR, "note": self.note}
        return tqdm.format_meter(
            self.done, self.total, elapsed, _COLUMNS, self.description, **style
        )


class _Call:
    """A call by the user, with the loops that are running inside it, outermost first."""

    def __init__(self, name: str, is_shown: bool) -> None:
        self.name = name
        self.is_shown = is_shown
        self.loops: list[_Loop] = []
        self.ended = Event()
        self._started = time.monotonic()
        self._writing = Lock()

    def draw_until_ended(self) -> None:
        if self.ended.wait(QUIET_SECONDS):
            return
        self.write(self._line())
        while not self.ended.wait(_REDRAW_SECONDS):
            self.write(self._line())
        self.write("")

    def write(self, text: str, end: str = "\r") -> None:
        """Leave the cursor at the start, so that the next line or a warning covers this one."""
        # The level that hides the notice of compiling hides this too.
        if _LOG.isEnabledFor(logging.WARNING):
            with self._writing:
                print(text.ljust(_COLUMNS), end=end, file=sys.stderr, flush=True)

    def _line(self) -> str:
        now = time.monotonic()
        for loop in self.loops[:]:
            if loop.total > 1 and now - loop.started > _REDRAW_SECONDS:
                return loop.bar()
        return f"{self.name} {tqdm.format_interval(now - self._started)}"

    @contextmanager
    def counting(self, description: str, total: int) -> Iterator[_Loop]:
        loop = _Loop(description, total)
        self.loops.append(loop)
        try:
            yield loop
        finally:
            self.loops.remove(loop)


_CALL = ContextVar[_Call | None]("call", default=None)


@contextmanager
def waiting(name: str, show: bool) -> Iterator[_Call]:
    """Show a line if the block takes long. Inside another such block, that one decides."""
    if (outer := _CALL.get()) is not None:
        yield outer
        return
    call = _Call(name, show)
    token = _CALL.set(call)
    drawer = Thread(target=call.draw_until_ended, daemon=True)
    try:
        if show:
            drawer.start()
        yield call
    finally:
        _CALL.reset(token)
        call.ended.set()
        if drawer.is_alive():
            drawer.join()


def is_shown() -> bool:
    """Tell whether the running call shows progress, which what it returns will then do too."""
    call = _CALL.get()
    return call is None or call.is_shown


def shows_progress[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run a public call under `waiting`, as its keyword ``progressbar`` says.

    With no value there, a result does as the call that made it did.
    """

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        show = options.get("progressbar")
        if show is None:
            show = _was_made_showing(arguments[0]) if arguments else True
        with waiting(function.__name__.lstrip("_"), flag(show, "progressbar")):
            return function(*arguments, **options)

    return wrapped


def _was_made_showing(subject: object) -> bool:
    """Ask a result, or the results in a dict or a list, whether it shows progress."""
    if isinstance(subject, dict):
        return any(map(_was_made_showing, subject.values()))
    if isinstance(subject, list | tuple):
        return any(map(_was_made_showing, subject))
    return bool(getattr(subject, "_progressbar", True))


@contextmanager
def progress(description: str, total: int, show: bool) -> Iterator[Reporter]:
    """Yield the function that moves the bar of a sampler, or of many fits. Its last state stays."""
    with waiting(description, show) as call:
        if not (show and call.is_shown):
            yield lambda done, note="": None
            return
        with call.counting(description, total) as loop:
            yield loop.report
        call.write(loop.bar(), end="\n")


def track[T](items: Collection[T], description: str | None = None) -> Iterator[T]:
    """Yield the items, and count them on the line of the running call."""
    call = _CALL.get()
    if call is None or not call.is_shown:
        yield from items
        return
    with call.counting(description or call.name, len(items)) as loop:
        for item in items:
            yield item
            loop.done += 1
