"""Choosing the picture to work from, and the settings that the tabs share."""

from functools import cache
from pathlib import Path
from typing import Any

import gradio as gr

from texjax import examples
from texjax.errors import InputError
from texjax.io.images import read_image
from texjax.ui import pad
from texjax.ui.results import lines
from texjax.ui.shelf import Shelf

QUIETLY: dict[str, Any] = {"show_progress": "hidden", "api_visibility": "private", "queue": False}


class Picker:
    """A photo that is dropped, or an example, on a pad. `source` holds its file."""

    def __init__(self, shelf: Shelf, name: str, first: str, colours: tuple[str, ...] = ()) -> None:
        self.shelf, path = shelf, str(examples.path(first))
        self.source = gr.State(path)
        shown, caption = self._describe(path)
        thumbnails = "".join(
            f'<button data-name="{each}" title="{each}"><img alt="{each}" '
            f'src="{_example(shelf, each)}"></button>'
            for each in examples.NAMES
        )
        drop = dropzone("Drop a photo, or pick an example", f"{name}-photo")
        gallery = pad.clickable(thumbnails, elem_classes="examples", elem_id=f"{name}-examples")
        self.caption = gr.HTML(caption, elem_id=f"{name}-caption")
        self.pad = pad.brushable(f"{name}-pad", colours, **shown)

        def dropped(path: str) -> tuple[Any, ...]:
            return None, *self._choose(path)

        def picked(click: gr.EventData) -> tuple[Any, ...]:
            return self._choose(str(examples.path(click.name)))

        outputs = [self.source, self.pad, self.caption]
        drop.upload(dropped, drop, [drop, *outputs], **QUIETLY)
        gallery.select(picked, None, outputs, **QUIETLY)
        self.changed = self.caption.change

    def _choose(self, path: str) -> tuple[Any, ...]:
        try:
            shown, caption = self._describe(path)
        except InputError as error:
            return gr.skip(), gr.skip(), lines(self.shelf, [f"error: {error}"])
        return path, gr.update(value=[], **shown), caption

    def _describe(self, path: str) -> tuple[dict[str, Any], str]:
        pixels = read_image(path)
        height, width, _ = pixels.shape
        shown = {"picture": self.shelf.show(pixels), "proportions": width / height}
        return shown, lines(self.shelf, [f"Using {Path(path).name}, {width}x{height}"])


def dropzone(label: str, name: str, count: Any = "single") -> gr.File:
    """Empty it after each upload. It would show a link to the file, which isn't served."""
    return gr.File(label=label, file_count=count, height=84, elem_id=name, elem_classes="drop")


def method_box(methods: list[tuple[str, str]]) -> gr.Dropdown:
    return gr.Dropdown(methods, label="Method", filterable=False, scale=2, min_width=240)


def size_box(value: str | None = None) -> gr.Textbox:
    return gr.Textbox(value, label="Size", placeholder="512 or 640x480", min_width=140, max_lines=1)


def seed_box() -> gr.Number:
    return gr.Number(0, label="Seed", precision=0, min_width=80)


def scale_box() -> gr.Textbox:
    return gr.Textbox(label="Scale", placeholder="0.5 halves it", min_width=120, max_lines=1)


def settings(seed: int | None, size: str | None = None, scale: str | None = None) -> dict[str, Any]:
    """A command's options, from what is in the boxes."""
    try:
        factor = float(scale) if scale and scale.strip() else None
    except ValueError:
        raise InputError(f"the scale must be a number above 0, not {scale}.") from None
    return {"seed": seed or 0, "size": (size or "").strip() or None, "scale": factor}


@cache
def _example(shelf: Shelf, name: str) -> str:
    return shelf.show(read_image(examples.path(name)))
