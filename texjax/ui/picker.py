"""Choosing the picture to work from."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import gradio as gr

from texjax import examples
from texjax.errors import InputError
from texjax.io.image_reading import read_image
from texjax.ui.components import Updates, clickable, dropzone, message_box, on_each
from texjax.ui.files import ServedFiles
from texjax.ui.messages import error_lines, lines

PadMaker = Callable[[str, str, float], gr.HTML]  # from a name, a picture and its proportions


class Picker:
    """A photo that is dropped, or an example, on a pad. `source` holds its file."""

    def __init__(self, files: ServedFiles, name: str, first: str, make_pad: PadMaker) -> None:
        self.files, path = files, str(examples.path(first))
        self.source = gr.State(path)
        picture, proportions, caption = self._describe(path)
        thumbnails = "".join(
            f'<button data-name="{each}" title="{each}"><img alt="{each}" '
            f'src="{_example(files, each)}"></button>'
            for each in examples.NAMES
        )
        drop = dropzone("Drop a photo, or pick an example", f"{name}-photo")
        self.refusal = message_box(f"{name}-refusal")
        gallery = clickable(f"{name}-examples", thumbnails, "examples")
        self.caption = message_box(f"{name}-caption", caption)
        self.pad = make_pad(f"{name}-pad", picture, proportions)
        self.outputs = [self.source, self.pad, self.caption, self.refusal]

        def dropped(path: str) -> Updates:
            return self.choose(path) | {drop: None}

        def picked(click: gr.EventData) -> Updates:
            return self.choose(str(examples.path(click.name)))

        on_each(drop.upload, dropped, drop, [drop, *self.outputs])
        on_each(gallery.select, picked, None, self.outputs)

    def choose(self, path: str) -> Updates:
        """For `outputs`. A file that is refused changes nothing else."""
        try:
            picture, proportions, caption = self._describe(path)
        except InputError as error:
            return {self.refusal: error_lines(self.files, error)}
        pad = gr.update(value=[], picture=picture, proportions=proportions)
        return {self.source: str(path), self.pad: pad, self.caption: caption, self.refusal: ""}

    def _describe(self, path: str) -> tuple[str, float, str]:
        """The address of a copy to show, its width over its height, and a caption."""
        pixels = read_image(path)
        height, width, _ = pixels.shape
        caption = lines(self.files, [f"Using {Path(path).name}, {width}x{height}"])
        return self.files.show(pixels), width / height, caption


@cache
def _example(files: ServedFiles, name: str) -> str:
    return files.show(read_image(examples.path(name)))
