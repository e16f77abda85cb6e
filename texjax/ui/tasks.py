"""Calling the library in the background, and the panel that shows the call and can cancel it."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import gradio as gr
from gradio.components import Component
from jaxtyping import ArrayLike

import texjax
from texjax.arrays import Pixels
from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.memory import explaining_memory
from texjax.inputs.requests import Request
from texjax.io.input_files import Exemplars
from texjax.io.output_files import OutputFiles
from texjax.runtime.devices import describe_device
from texjax.runtime.progress import Progress, time_left
from texjax.runtime.stepwise import viewer
from texjax.synthesis.folders import make_files
from texjax.ui.components import Updates, lines, message_box, on_each, on_latest, scripted
from texjax.ui.results import ServedFiles, TaskResult, figure

Owner = tuple[str | None, str]  # a browser tab's session, or "" for all, and a panel's name
BackboneLoader = Callable[[Progress], texjax.Backbone]
Action = Callable[["Task"], TaskResult]

_log = logging.getLogger(__name__)
_log.propagate = False  # or the command's handler would print it as a note

_SECONDS_PER_POLL = 0.5
_POLLS_PER_PREVIEW = 2
_EMPTY = '<p class="empty">The result will be here.</p>'
_OUTDATED = '<p class="outdated">This is the last result. The settings have changed since.</p>'
_GONE = "error: texjax has lost this tab's photo and maps. Reload the page, and drop them again."
_UNDER_WAY = "This is still under way. To start with other settings, cancel it first."


class _CancelledError(Exception):
    """Nobody wants this result any more."""


class Task:
    """One press of a button: its status, messages and preview so far, and its files in `folder`."""

    def __init__(self, files: ServedFiles, loader: BackboneLoader) -> None:
        self.files, self.folder, self.loader = files, files.new_folder(), loader
        self.status, self.share = "Waiting for other work to end…", 0.0
        self.messages: list[str] = []
        self.result: TaskResult | None = None
        self.preview: Callable[[], ArrayLike] | None = None
        self.cancelled, self.began = False, time.monotonic()
        self.ended = threading.Event()

    def load_backbone(self) -> texjax.Backbone:
        return self.loader(self._progress("weights"))

    def begin(self, label: str) -> Progress:
        """Name the device, and give the hook by which the work reports, and is stopped."""
        self.say(describe_device())
        return self._progress(label)

    def outputs(
        self,
        stem: str,
        like: Exemplars,
        kind: Callable[..., OutputFiles] = OutputFiles,
        **traits: bool,
    ) -> OutputFiles:
        """Name a result's files, in a format that loses nothing. `traits` go to their `kind`."""
        suffix = ".png" if like.bits < 32 else ".exr" if like.metadata.linear else ".tif"
        return kind(str(self.folder / f"{stem}{suffix}"), 1, like, **traits)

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
        """End the task at once for those who watch it. The work stops when it next reports."""
        if not self.ended.is_set():
            self.cancelled = True
            self.ended.set()

    def run(self, action: Action) -> None:
        thread, library_log = threading.get_ident(), logging.getLogger("texjax")

        def divert(record: logging.LogRecord) -> bool:
            """Send what this thread logs to the page, and not to the terminal."""
            if record.thread == thread:
                self.say(f"note: {record.getMessage()}")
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
            self.say(f"error: {error or type(error).__name__}")
            if not isinstance(error, InputError):
                _log.exception("a command failed")
        finally:
            library_log.removeFilter(divert)
            self.preview = None
            self.ended.set()

    def say(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    def _progress(self, label: str) -> Progress:
        describe = time_left(label)

        def report(done: float, total: float) -> None:
            if self.cancelled:
                raise _CancelledError
            self.status = describe(done, total) or self.status
            self.share = done / total

        return report


@dataclass
class TaskQueue:
    """Runs tasks one at a time, as each uses all of the device."""

    files: ServedFiles
    loader: BackboneLoader
    context: contextvars.Context  # which holds the compiled programs
    loaded: gr.State = field(init=False)  # true in a tab whose photos and maps the server still has
    lock: threading.Lock = field(default_factory=threading.Lock)
    latest: dict[Owner, Task] = field(default_factory=dict)

    def start(self, owner: Owner, action: Action) -> Task:
        """Queue an action, which takes the place of any other task of the owner's."""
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
        """Cancel the tasks of a browser's tab that has closed."""
        for owner in [owner for owner in list(self.latest) if owner[0] == request.session_hash]:
            self.latest.pop(owner).cancel()


class Panel:
    """The button that starts a task, with its progress, its messages and its result.

    The last result stays in view, and in `result`, until another has been made. `then` is the label
    of a button, `go_on`, that appears with the first result. A `lasting` task belongs to no tab,
    and only Cancel stops it. Its files are `kept`.
    """

    def __init__(
        self, tasks: TaskQueue, name: str, verb: str, then: str = "", lasting: bool = False
    ) -> None:
        self.tasks, self.name, self.lasting = tasks, name, lasting
        self.kept: list[Path] = []
        self.result, self.made_from = gr.State(), gr.State()
        with gr.Column(elem_classes="task"):
            with gr.Row():
                self.start = gr.Button(
                    verb, variant="primary", scale=2, min_width=120, elem_id=f"{name}-start"
                )
                cancel = gr.Button("Cancel", min_width=90, elem_id=f"{name}-cancel")
            self.status = message_box(f"{name}-status")
            self.preview = scripted("reveal.js", f"{name}-preview")
            self.notice = message_box(f"{name}-notice")
            self.go_on = gr.Button(then, visible=False, elem_id=f"{name}-go-on")
            self.view = scripted("lighting.js", f"{name}-view", _EMPTY)

        def stop(request: gr.Request) -> None:
            tasks.cancel(self._owner(request))

        on_each(cancel.click, stop)
        self.outputs = [
            self.status,
            self.preview,
            self.view,
            self.go_on,
            self.result,
            self.made_from,
        ]

    def runs(self, action: Callable[..., TaskResult], inputs: Sequence[Component]) -> None:
        """Have the button call `action(task, *values)`, in place of any call but a lasting one."""

        def act(values: tuple[object, ...], task: Task) -> TaskResult:
            self.kept.append((result := action(task, *values)).path)
            return result

        def run(request: gr.Request, loaded: bool, *values: object) -> Iterator[Updates]:
            owner = self._owner(request)
            if task := self._under_way():
                task.say(_UNDER_WAY)
                yield from self._watch(owner, task, None)
            elif loaded:
                yield from self._watch(owner, self.tasks.start(owner, partial(act, values)), values)
            else:  # The server was restarted, or has forgotten a tab that was long cut off.
                yield {self.status: lines(self.tasks.files, [_GONE])}

        def notice(made_from: tuple[object, ...] | None, *values: object) -> str:
            return "" if made_from in (None, values) else _OUTDATED

        given = [self.tasks.loaded, *inputs]
        on_each(self.start.click, run, given, self.outputs, concurrency_limit=None)
        watched = [self.made_from, *inputs]
        changes = [each.change for each in watched]  # type: ignore[attr-defined]
        on_latest(changes, notice, watched, self.notice)

    def rejoins(self, tab: gr.Tab) -> None:
        """Whenever `tab` is opened, show a lasting task that an earlier page has left under way."""

        def rejoin(request: gr.Request) -> Iterator[Updates]:
            if task := self._under_way():
                yield from self._watch(self._owner(request), task, None)
            else:  # Given nothing, Gradio would clear the last result.
                yield {self.status: gr.skip()}

        on_each(tab.select, rejoin, None, self.outputs, concurrency_limit=None, trigger_mode="once")

    def _owner(self, request: gr.Request) -> Owner:
        return "" if self.lasting else request.session_hash, self.name

    def _under_way(self) -> Task | None:
        task = self.tasks.latest.get(("", self.name))
        return task if task and not task.ended.is_set() else None

    def _watch(
        self, owner: Owner, task: Task, values: tuple[object, ...] | None
    ) -> Iterator[Updates]:
        yield from self._progress(task)
        if self.tasks.latest.get(owner) is task:
            yield self._outcome(task, values)
        else:
            yield {self.status: gr.skip()}  # or Gradio would send its last progress again

    def _progress(self, task: Task) -> Iterator[Updates]:
        files, polls, shown = self.tasks.files, 0, None
        while not task.ended.wait(_SECONDS_PER_POLL if polls else 0.05):
            share = f' value="{task.share}"' if task.share else ""
            said = lines(files, [task.status, *task.messages])
            updates: Updates = {self.status: f"<progress{share}></progress>{said}"}
            if not polls:
                updates[self.preview] = ""
            polls += 1
            if (draw := task.preview) and draw is not shown and polls % _POLLS_PER_PREVIEW == 0:
                picture, shown = files.show(draw(), transient=True), draw
                updates[self.preview] = figure(picture, "So far", "preview")
            if not task.ended.is_set():
                yield updates

    def _outcome(self, task: Task, values: tuple[object, ...] | None) -> Updates:
        files, seconds = self.tasks.files, time.monotonic() - task.began
        said = ["Cancelled."] if task.cancelled else [m for m in task.messages if m != _UNDER_WAY]
        if task.cancelled or task.result is None:
            return {self.status: lines(files, said), self.preview: ""}
        return {
            self.status: lines(files, [f"Done in {seconds:.1f} s.", *said]),
            self.preview: "",
            self.view: task.result.html,
            self.go_on: gr.update(visible=bool(self.go_on.value)),
            self.result: task.result,
            self.made_from: values,
        }
