"""Showing progress and the time left, with Rich. This needs no JAX, so a download can use it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

Progress = Callable[[float, float], None]  # called with the work that is done, and the total


def time_left(label: str) -> Callable[[float, float], str | None]:
    """Make a function from each report to a line with the time left, once there is a pace."""
    began = time.monotonic()

    @cache
    def pace() -> "rich.progress.Progress":
        from rich import progress as bars

        (made := bars.Progress(disable=True, get_time=time.monotonic)).add_task(label)
        return made

    def describe(done: float, total: float) -> str | None:
        if time.monotonic() - began < 1:  # Work that is over by then doesn't wait for the import.
            return None
        pace().update((task := pace().tasks[0]).id, completed=done, total=total)
        if not (left := task.time_remaining):
            return None
        return f"{label}: {done / total:.0%}, {left // 60:.0f}:{left % 60:02.0f} left"

    return describe


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Yield a `progress` that draws a bar on standard error, in a terminal or a notebook."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    with bars.Progress(
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not (sys.stderr.isatty() or console.is_jupyter),
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def part_of(progress: Progress | None, before: int, share: int, whole: int) -> Progress | None:
    """Report a job as so many shares of a whole, which come after others."""
    return progress and (lambda done, total: progress(before + share * done / total, whole))
