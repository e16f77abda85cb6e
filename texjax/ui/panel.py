"""The panel that runs a task, and shows its progress, its messages and its result."""

import time
from collections.abc import Callable, Iterator, Sequence

import gradio as gr
from gradio.components import Component

from texjax.ui.components import Updates, message_box, on_each, on_latest, scripted
from texjax.ui.messages import lines
from texjax.ui.results import Result, figure
from texjax.ui.tasks import Task, TaskQueue

_SECONDS_PER_POLL = 0.5
_POLLS_PER_PREVIEW = 2
_EMPTY = '<p class="empty">The result will be here.</p>'
_OUTDATED = '<p class="outdated">This is the last result. The settings have changed since.</p>'


class Panel:
    """The last result stays in view, and in `result`, until another has been made.

    `then` is the label of a button, `go_on`, that appears with the first result.
    """

    def __init__(self, tasks: TaskQueue, name: str, verb: str, then: str = "") -> None:
        self.tasks, self.name = tasks, name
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
            tasks.cancel((request.session_hash, name))

        on_each(cancel.click, stop)

    def runs(self, action: Callable[..., Result], inputs: Sequence[Component]) -> None:
        """The button calls `action(task, *values)`, in place of any call that is under way."""

        def run(request: gr.Request, *values: object) -> Iterator[Updates]:
            owner, began = (request.session_hash, self.name), time.monotonic()
            task = self.tasks.start(owner, lambda task: action(task, *values))
            yield from self._progress(task)
            if self.tasks.latest.get(owner) is task:
                yield self._outcome(task, time.monotonic() - began, values)
            else:
                yield {self.status: gr.skip()}  # or Gradio would send its last progress again

        def notice(made_from: tuple[object, ...] | None, *values: object) -> str:
            return "" if made_from in (None, values) else _OUTDATED

        outputs = [self.status, self.preview, self.view, self.go_on, self.result, self.made_from]
        on_each(self.start.click, run, inputs, outputs, concurrency_limit=None)
        watched = [self.made_from, *inputs]
        changes = [each.change for each in watched]  # type: ignore[attr-defined]
        on_latest(changes, notice, watched, self.notice)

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

    def _outcome(self, task: Task, seconds: float, values: tuple[object, ...]) -> Updates:
        files = self.tasks.files
        if task.cancelled or task.result is None:
            said = ["Cancelled."] if task.cancelled else task.messages
            return {self.status: lines(files, said), self.preview: ""}
        return {
            self.status: lines(files, [f"Done in {seconds:.1f} s.", *task.messages]),
            self.preview: "",
            self.view: task.result.html,
            self.go_on: gr.update(visible=bool(self.go_on.value)),
            self.result: task.result,
            self.made_from: values,
        }
