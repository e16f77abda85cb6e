"""The panel that runs a command, and shows its progress, its messages and its files."""

import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from html import escape
from pathlib import Path
from typing import Any

import gradio as gr

from texjax.ui.shelf import Shelf
from texjax.ui.work import Work, Workshop

_SECONDS_A_LOOK = 0.5
_LOOKS_A_PREVIEW = 2


class Panel:
    def __init__(self, workshop: Workshop, name: str, verb: str, *, tiled: bool = False) -> None:
        self.workshop, self.name, self.tiled = workshop, name, tiled
        with gr.Row():
            self.start = gr.Button(verb, variant="primary", scale=2, elem_id=f"{name}-start")
            cancel = gr.Button("Cancel", min_width=90, elem_id=f"{name}-cancel")
        self.status = gr.HTML(elem_id=f"{name}-status")
        self.view = gr.HTML('<p class="empty">The result will be here.</p>', elem_id=f"{name}-view")

        def stop(request: gr.Request) -> None:
            workshop.cancel((request.session_hash, name))

        cancel.click(stop, queue=False, api_visibility="private")

    def runs(self, command: Callable[..., None], inputs: Sequence[Any]) -> None:
        """The button calls `command(folder, *values)`, with a new folder for its results."""

        def watch(request: gr.Request, *values: Any) -> Iterator[tuple[Any, Any]]:
            folder = self.workshop.shelf.new_folder()
            owner = request.session_hash, self.name
            yield from self._follow(self.workshop.start(owner, lambda: command(folder, *values)))

        self.start.click(
            watch,
            list(inputs),
            [self.status, self.view],
            show_progress="hidden",
            concurrency_limit=None,
            api_visibility="private",
        )

    def _follow(self, work: Work) -> Iterator[tuple[Any, Any]]:
        shelf, began, looks, shown = self.workshop.shelf, time.monotonic(), 0, None
        while not work.ended.wait(_SECONDS_A_LOOK if looks else 0.05):
            bar = (
                f'<progress value="{work.share}"></progress>'
                if work.share
                else "<progress></progress>"
            )
            view, looks = gr.skip(), looks + 1
            if (draw := work.draw) and draw is not shown and looks % _LOOKS_A_PREVIEW == 0:
                view, shown = _figure(shelf.show(draw(), passing=True), "So far", "preview"), draw
            yield bar + lines(shelf, [work.status, *work.messages]), view
        if work.cancelled or work.failed:
            yield lines(shelf, ["Cancelled."] if work.cancelled else work.messages), gr.skip()
        else:
            took = f"Done in {time.monotonic() - began:.1f} s."
            yield lines(shelf, [took, *work.messages]), self._finished(work.files)

    def _finished(self, files: list[Path]) -> str:
        address, (result, *maps) = self.workshop.shelf.address, files
        downloads = [_zipped(files), *files] if maps else files
        parts = [links({path.name: address(path) for path in downloads})]
        parts.append(_figure(address(result), "Click it for its full size", "result"))
        if self.tiled:
            nine = f'<img src="{address(result)}" alt="">' * 9
            parts.append(f'<figure><div class="nine">{nine}</div><figcaption>Laid 3x3</figure>')
        if maps:
            figures = (_figure(address(path), path.name, "map") for path in maps)
            parts.append(f'<div class="maps">{"".join(figures)}</div>')
        return "".join(parts)


def lines(shelf: Shelf, messages: Sequence[str]) -> str:
    """Messages as text, whatever the names in them."""
    return "".join(
        f'<p class="{"error" if m.startswith("error") else "said"}">{escape(shelf.plain(m))}</p>'
        for m in messages
    )


def links(addresses: dict[str, str]) -> str:
    each = (
        f'<a href="{address}" download="{escape(name)}">Save {escape(name)}</a>'
        for name, address in addresses.items()
    )
    return f'<div class="links">{"".join(each)}</div>'


def _figure(address: str, caption: str, kind: str) -> str:
    picture = f'<a href="{address}" target="_blank"><img src="{address}" alt="The {kind}"></a>'
    return f'<figure class="{kind}">{picture}<figcaption>{escape(caption)}</figcaption></figure>'


def _zipped(files: list[Path]) -> Path:
    path = files[0].with_suffix(".zip")
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, file.name)
    return path
