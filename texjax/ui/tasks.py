"""Calling the library in the background, where the call can be watched and cancelled."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import gradio as gr
from jaxtyping import ArrayLike

import texjax
from texjax.arrays import Pixels
from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.requests import Request
from texjax.io.output_files import OutputFiles
from texjax.runtime.devices import describe_device
from texjax.runtime.memory import explaining_memory
from texjax.runtime.progress import Progress, viewer
from texjax.runtime.time_left import TimeLeft
from texjax.synthesis.results import make_files
from texjax.ui.files import ServedFiles
from texjax.ui.results import Result

Owner = tuple[str | None, str]  # a browser tab's session, and a panel's name
BackboneLoader = Callable[[Progress], texjax.Backbone]
Action = Callable[["Task"], Result]

_log = logging.getLogger(__name__)
_log.propagate = False  # or the command's handler would print it as a note


class _CancelledError(Exception):
    """Nobody wants this result any more."""


class Task:
    """One press of a button: its status, messages and preview so far, and its files in `folder`."""

    def __init__(self, files: ServedFiles, loader: BackboneLoader) -> None:
        self.files, self.folder, self.loader = files, files.new_folder(), loader
        self.status, self.share = "Waiting for other work to end…", 0.0
        self.messages: list[str] = []
        self.result: Result | None = None
        self.preview: Callable[[], ArrayLike] | None = None
        self.cancelled = False
        self.ended = threading.Event()

    def load_backbone(self) -> texjax.Backbone:
        return self.loader(self._progress("weights"))

    def begin(self, label: str) -> Progress:
        """Name the device, and give the hook by which the work reports, and is stopped."""
        self._say(describe_device())
        return self._progress(label)

    def write_result(
        self,
        label: str,
        make: Callable[..., Pixels | Material],
        seed: int,
        subject: object,
        outputs: OutputFiles,
        request: Request | None = None,
    ) -> list[Path]:
        """Write `make(key, subject)`, with the key that a command gives its first result."""
        return list(map(Path, make_files(make, seed, subject, outputs, request, self.begin(label))))

    def cancel(self) -> None:
        """The work stops when it next reports, but nobody need wait for that."""
        if not self.ended.is_set():
            self.cancelled = True
            self.ended.set()

    def run(self, action: Action) -> None:
        thread, library_log = threading.get_ident(), logging.getLogger("texjax")

        def divert(record: logging.LogRecord) -> bool:
            """What this thread logs goes to the page, and not to the terminal."""
            if record.thread == thread:
                self._say(f"note: {record.getMessage()}")
            return record.thread != thread

        library_log.addFilter(divert)
        viewer.set(lambda draw: setattr(self, "preview", draw))
        self.status = "Starting. The first time, this compiles for a while…"
        try:
            if not self.cancelled:
                with explaining_memory("Choose a smaller size or scale."):
                    self.result = action(self)
        except _CancelledError:
            pass
        except Exception as error:
            self._say(f"error: {error or type(error).__name__}")
            if not isinstance(error, InputError):
                _log.exception("a command failed")
        finally:
            library_log.removeFilter(divert)
            self.preview = None
            self.ended.set()

    def _say(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    def _progress(self, label: str) -> Progress:
        time_left = TimeLeft(label)

        def report(done: float, total: float) -> None:
            if self.cancelled:
                raise _CancelledError
            self.status = time_left.describe(done, total, time.monotonic()) or self.status
            self.share = done / total

        return report


@dataclass
class TaskQueue:
    """Runs tasks one at a time, as each uses all of the device."""

    files: ServedFiles
    loader: BackboneLoader
    context: contextvars.Context  # which holds the compiled programs
    lock: threading.Lock = field(default_factory=threading.Lock)
    latest: dict[Owner, Task] = field(default_factory=dict)

    def start(self, owner: Owner, action: Action) -> Task:
        """It takes the place of any other task of the owner's."""
        task, earlier = Task(self.files, self.loader), self.latest.get(owner)
        self.latest[owner] = task  # first, so that whoever watches the earlier one can tell
        if earlier:
            earlier.cancel()

        def in_turn() -> None:
            with self.lock:
                self.context.copy().run(task.run, action)

        threading.Thread(target=in_turn, daemon=True).start()
        return task

    def cancel(self, owner: Owner) -> None:
        if task := self.latest.get(owner):
            task.cancel()

    def abandon(self, request: gr.Request) -> None:
        """The browser's tab has closed."""
        for owner in [owner for owner in list(self.latest) if owner[0] == request.session_hash]:
            self.latest.pop(owner).cancel()
