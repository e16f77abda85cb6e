"""The panel that runs a task, and shows its progress, its messages and its files."""

import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path

import gradio as gr
from gradio.components import Component

from texjax.errors import InputError
from texjax.ui.files import ServedFiles
from texjax.ui.tasks import Task, TaskQueue

Update = dict[str, object]  # from `gr.update` or `gr.skip`

_SECONDS_PER_POLL = 0.5
_POLLS_PER_PREVIEW = 2


class Panel:
    def __init__(self, tasks: TaskQueue, name: str, verb: str, *, tiled: bool = False) -> None:
        self.tasks, self.name, self.tiled = tasks, name, tiled
        with gr.Row():
            self.start = gr.Button(verb, variant="primary", scale=2, elem_id=f"{name}-start")
            cancel = gr.Button("Cancel", min_width=90, elem_id=f"{name}-cancel")
        self.status = gr.HTML(elem_id=f"{name}-status")
        self.view = gr.HTML('<p class="empty">The result will be here.</p>', elem_id=f"{name}-view")

        def stop(request: gr.Request) -> None:
            tasks.cancel((request.session_hash, name))

        cancel.click(stop, queue=False, api_visibility="private")

    def runs(self, action: Callable[..., None], inputs: Sequence[Component]) -> None:
        """The button calls `action(task, *values)`, with the values of `inputs`."""

        def watch(request: gr.Request, *values: object) -> Iterator[tuple[str, str | Update]]:
            owner = request.session_hash, self.name
            yield from self._follow(self.tasks.start(owner, lambda task: action(task, *values)))

        self.start.click(
            watch,
            list(inputs),
            [self.status, self.view],
            show_progress="hidden",
            concurrency_limit=None,
            api_visibility="private",
        )

    def _follow(self, task: Task) -> Iterator[tuple[str, str | Update]]:
        files, began, polls, shown = self.tasks.files, time.monotonic(), 0, None
        while not task.ended.wait(_SECONDS_PER_POLL if polls else 0.05):
            bar = (
                f'<progress value="{task.share}"></progress>'
                if task.share
                else "<progress></progress>"
            )
            view: str | Update = gr.skip()
            polls += 1
            if (draw := task.preview) and draw is not shown and polls % _POLLS_PER_PREVIEW == 0:
                view, shown = _figure(files.show(draw(), transient=True), "So far", "preview"), draw
            yield bar + lines(files, [task.status, *task.messages]), view
        if task.cancelled or task.failed:
            yield lines(files, ["Cancelled."] if task.cancelled else task.messages), gr.skip()
        else:
            took = f"Done in {time.monotonic() - began:.1f} s."
            yield lines(files, [took, *task.messages]), self._finished(task.files)

    def _finished(self, paths: list[Path]) -> str:
        address, (result, *maps) = self.tasks.files.address, paths
        downloads = [_zipped(paths), *paths] if maps else paths
        parts = [links({path.name: address(path) for path in downloads})]
        shown = self.tasks.files.viewable(result)
        parts.append(_figure(shown, "Click it for its full size", "result"))
        if self.tiled:
            nine = f'<img src="{shown}" alt="">' * 9
            parts.append(f'<figure><div class="nine">{nine}</div><figcaption>Laid 3x3</figure>')
        if maps:
            figures = (_figure(self.tasks.files.viewable(path), path.name, "map") for path in maps)
            parts.append(f'<div class="maps">{"".join(figures)}</div>')
        return "".join(parts)


def lines(files: ServedFiles, messages: Sequence[str]) -> str:
    """Messages as text, whatever the names in them."""
    return "".join(
        f'<p class="{"error" if m.startswith("error") else "said"}">{escape(m)}</p>'
        for m in map(files.without_folders, messages)
    )


def error_line(files: ServedFiles, error: InputError) -> str:
    return lines(files, [f"error: {error}"])


def links(addresses: dict[str, str]) -> str:
    each = (
        f'<a href="{address}" download="{escape(name)}">Save {escape(name)}</a>'
        for name, address in addresses.items()
    )
    return f'<div class="links">{"".join(each)}</div>'


def _figure(address: str, caption: str, kind: str) -> str:
    picture = f'<a href="{address}" target="_blank"><img src="{address}" alt="The {kind}"></a>'
    return f'<figure class="{kind}">{picture}<figcaption>{escape(caption)}</figcaption></figure>'


def _zipped(paths: list[Path]) -> Path:
    path = paths[0].with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in paths:
            archive.write(file, file.name)
    return path
