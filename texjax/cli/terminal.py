"""Messages and progress on standard error, or for a listener that takes the terminal's place."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Protocol

_SECONDS_BETWEEN_LINES = 5.0


class Listener(Protocol):
    def say(self, message: str) -> None: ...

    def wrote(self, path: str) -> None: ...

    def report(self, label: str, done: float, total: float) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def say(message: str) -> None:
    if other := listener.get():
        other.say(message)
    else:
        print(message, file=sys.stderr, flush=True)


def wrote(path: str) -> None:
    if other := listener.get():
        other.wrote(path)
    else:
        print(path, flush=True)


class Notes(logging.Handler):
    """Prints what the library logs, each thing once."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.said or listener.get():
            self.said.add(message)
            say(f"note: {message}")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float, float], None]]:
    """Yield a `report(done, total)` that shows the time left: as a bar, or in a log as lines."""
    if other := listener.get():
        yield partial(other.report, label)
        return
    if not sys.stderr.isatty():
        yield _line_reporter(label)
        return

    from rich import progress as bars
    from rich.console import Console

    columns = *bars.Progress.get_default_columns(), bars.TextColumn("left")
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class Pace:
    """Tells the time left. It counts from the first finished work, to leave out most compiling."""

    def __init__(self) -> None:
        self.since, self.first = 0.0, 0.0

    def describe(self, label: str, done: float, total: float, now: float) -> str | None:
        """None until there is a rate to go by."""
        if not self.first:
            self.since, self.first = now, done
        if not self.first < done < total:
            return None
        left = round((total - done) * (now - self.since) / (done - self.first))
        return f"{label}: {done / total:.0%}, {left // 60}:{left % 60:02} left"


def _line_reporter(label: str) -> Callable[[float, float], None]:
    pace, last = Pace(), time.monotonic()

    def report(done: float, total: float) -> None:
        nonlocal last
        now = time.monotonic()
        line = pace.describe(label, done, total, now)
        if line and now - max(last, pace.since) >= _SECONDS_BETWEEN_LINES:
            last = now
            say(line)

    return report
