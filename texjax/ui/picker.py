"""Choosing the picture to work from, and the settings that the tabs share."""

from functools import cache, partial
from pathlib import Path
from typing import Literal

import gradio as gr

from texjax import examples
from texjax.errors import InputError
from texjax.inputs.numbers import parse_factor
from texjax.io.images import read_image
from texjax.ui import pad
from texjax.ui.files import ServedFiles
from texjax.ui.results import Update, error_line, lines

# As `gr.on`, with no spinner, no queue and no public route.
quietly_on = partial(gr.on, show_progress="hidden", api_visibility="private", queue=False)


class Picker:
    """A photo that is dropped, or an example, on a pad. `source` holds its file."""

    def __init__(
        self, files: ServedFiles, name: str, first: str, colours: tuple[str, ...] = ()
    ) -> None:
        self.files, path = files, str(examples.path(first))
        self.source = gr.State(path)
        picture, proportions, caption = self._describe(path)
        thumbnails = "".join(
            f'<button data-name="{each}" title="{each}"><img alt="{each}" '
            f'src="{_example(files, each)}"></button>'
            for each in examples.NAMES
        )
        drop = dropzone("Drop a photo, or pick an example", f"{name}-photo")
        gallery = pad.clickable(f"{name}-examples", thumbnails, "examples")
        self.caption = gr.HTML(caption, elem_id=f"{name}-caption")
        self.pad = pad.brushable(f"{name}-pad", colours, picture, proportions)

        def dropped(path: str) -> tuple[None, str | Update, Update, str]:
            return None, *self._choose(path)

        def picked(click: gr.EventData) -> tuple[str | Update, Update, str]:
            return self._choose(str(examples.path(click.name)))

        outputs = [self.source, self.pad, self.caption]
        quietly_on(drop.upload, dropped, drop, [drop, *outputs])
        quietly_on(gallery.select, picked, None, outputs)
        self.changed = self.caption.change

    def _choose(self, path: str) -> tuple[str | Update, Update, str]:
        try:
            picture, proportions, caption = self._describe(path)
        except InputError as error:
            return gr.skip(), gr.skip(), error_line(self.files, error)
        return path, gr.update(value=[], picture=picture, proportions=proportions), caption

    def _describe(self, path: str) -> tuple[str, float, str]:
        """The address of a copy to show, its width over its height, and a caption."""
        pixels = read_image(path)
        height, width, _ = pixels.shape
        caption = lines(self.files, [f"Using {Path(path).name}, {width}x{height}"])
        return self.files.show(pixels), width / height, caption


def dropzone(label: str, name: str, count: Literal["single", "multiple"] = "single") -> gr.File:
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


def parse_scale(text: str | None) -> float | None:
    return parse_factor(text, "the scale") if text and text.strip() else None


@cache
def _example(files: ServedFiles, name: str) -> str:
    return files.show(read_image(examples.path(name)))
