"""Messages and progress, on standard error."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from texjax.runtime.progress import Progress, progress_bar, time_left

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
def working(label: str) -> Iterator[Progress]:
    """Name the device, turn the caches on, and yield a `progress`. This imports JAX."""
    from texjax.io.programs import cached_programs
    from texjax.runtime.devices import announce_device

    announce_device()
    with cached_programs(), progress(label) as report:
        yield report


def progress(label: str) -> AbstractContextManager[Progress]:
    """Give a `report(done, total)` that shows the time left: as a bar, or in a log as lines."""
    if sys.stderr.isatty():
        return progress_bar(label)
    describe, last = time_left(label), time.monotonic()

    def report(done: float, total: float) -> None:
        nonlocal last
        if (line := describe(done, total)) and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(line)

    return nullcontext(report)
