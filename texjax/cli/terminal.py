"""Messages and progress, on standard error."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from texjax.runtime.progress import TimeLeft

if TYPE_CHECKING:
    from texjax.runtime.progress import Progress

_SECONDS_BETWEEN_LINES = 5.0


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Notes(logging.Handler):
    """Prints what the library logs, each thing once."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said:
            self.said.add(message)
            say(f"note: {message}")


@contextmanager
def working(label: str) -> Iterator["Progress"]:
    """Name the device, turn the caches on, and yield a `progress`. This imports JAX."""
    from texjax.io.programs import cached_programs
    from texjax.runtime.devices import announce_device

    announce_device()
    with cached_programs(), progress(label) as report:
        yield report


@contextmanager
def progress(label: str) -> Iterator["Progress"]:
    """Yield a `report(done, total)` that shows the time left: as a bar, or in a log as lines."""
    if not sys.stderr.isatty():
        yield _line_reporter(label)
        return

    from rich import progress as bars
    from rich.console import Console

    columns, time_left = (bars.BarColumn(), bars.TextColumn("{task.description}")), TimeLeft(label)
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=None)

        def report(done: float, total: float) -> None:
            line = time_left.describe(done, total, time.monotonic())
            bar.update(task, completed=done, total=total, description=line)

        yield report


def _line_reporter(label: str) -> "Progress":
    """Make a `progress` that prints a line every few seconds, for a log."""
    time_left, last = TimeLeft(label), time.monotonic()

    def report(done: float, total: float) -> None:
        nonlocal last
        now = time.monotonic()
        line = time_left.describe(done, total, now)
        if line and now - max(last, time_left.since) >= _SECONDS_BETWEEN_LINES:
            last = now
            say(line)

    return report
