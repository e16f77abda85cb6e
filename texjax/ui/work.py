"""Running a command in the background, where it can be watched and cancelled."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gradio as gr

from texjax.cli import terminal
from texjax.errors import InputError
from texjax.runtime.progress import viewer
from texjax.ui.shelf import Shelf

_log = logging.getLogger(__name__)
_log.propagate = False  # or the command's handler would print it as a note


class _CancelledError(Exception):
    """Nobody wants this result any more."""


class Work:
    """What one command has said and made so far. It is the command's `terminal.Listener`."""

    def __init__(self) -> None:
        self.status, self.share = "Waiting for other work to end…", 0.0
        self.messages: list[str] = []
        self.files: list[Path] = []
        self.draw: Callable[[], Any] | None = None
        self.cancelled = self.failed = False
        self.ended, self.paces = threading.Event(), dict[str, terminal.Pace]()

    def say(self, message: str) -> None:
        if message not in self.messages and not message.startswith("warning: this machine"):
            self.messages.append(message)

    def wrote(self, path: str) -> None:
        self.files.append(Path(path))

    def report(self, label: str, done: float, total: float) -> None:
        if self.cancelled:
            raise _CancelledError
        pace = self.paces.setdefault(label, terminal.Pace())
        self.status = pace.describe(label, done, total, time.monotonic()) or self.status
        self.share = done / total

    def cancel(self) -> None:
        """The command stops when it next reports, but nobody need wait for that."""
        self.cancelled = True
        self.ended.set()

    def run(self, command: Callable[[], None]) -> None:
        terminal.listener.set(self)
        viewer.set(lambda draw: setattr(self, "draw", draw))
        self.status = "Starting. The first time, this compiles for a while…"
        try:
            self.report("start", 0, 1)
            command()
        except _CancelledError:
            pass
        except Exception as error:
            self.failed = True
            self.say(f"error: {error or type(error).__name__}")
            if not isinstance(error, InputError):
                _log.exception("a command failed")
        finally:
            self.draw = None
            self.ended.set()


@dataclass
class Workshop:
    """Runs commands one at a time, as each uses all of the device."""

    shelf: Shelf
    network: dict[str, Any]  # the options of the neural methods
    context: contextvars.Context  # which holds the compiled programs
    turn: threading.Lock = field(default_factory=threading.Lock)
    running: dict[tuple[Any, Any], Work] = field(default_factory=dict)  # by browser tab and panel

    def start(self, owner: tuple[Any, Any], command: Callable[[], None]) -> Work:
        """It takes the place of any other work of the owner's."""
        self.cancel(owner)
        work = self.running[owner] = Work()

        def in_turn() -> None:
            with self.turn:
                self.context.copy().run(work.run, command)

        threading.Thread(target=in_turn, daemon=True).start()
        return work

    def cancel(self, owner: tuple[Any, Any]) -> None:
        if (work := self.running.pop(owner, None)) and not work.ended.is_set():
            work.cancel()

    def abandon(self, request: gr.Request) -> None:
        """The browser's tab has closed."""
        for owner in [owner for owner in list(self.running) if owner[0] == request.session_hash]:
            self.cancel(owner)

    def options_for(self, method: str) -> dict[str, Any]:
        return {"method": method} | ({} if method == "patch" else self.network)
