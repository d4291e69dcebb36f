"""A progress bar for samplers, and for work that takes many fits."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn


class Reporter(Protocol):
    """Moves a progress bar."""

    def __call__(self, done: int, note: str = "") -> None:
        """Show the number done so far, with a note after it."""


@contextmanager
def progress(description: str, total: int, show: bool) -> Iterator[Reporter]:
    """Show a bar while the block runs, and yield the function that moves it."""
    if not show:
        yield lambda done, note="": None
        return
    notes = TextColumn("{task.fields[note]}")
    columns = [*Progress.get_default_columns(), MofNCompleteColumn(), notes]
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)
