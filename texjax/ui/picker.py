"""Choosing the photo to work from, and its maps: normals, roughness and any others."""

from collections.abc import Callable
from functools import cache
from html import escape
from pathlib import Path
from typing import NamedTuple

import gradio as gr

from texjax import examples
from texjax.errors import InputError
from texjax.io.image_reading import read_image, read_picture
from texjax.ui.components import (
    Update,
    Updates,
    clickable,
    dropzone,
    error_lines,
    lines,
    message_box,
    on_each,
)
from texjax.ui.results import EXAMPLES, ServedFiles, read_for_screen

PadMaker = Callable[[str, str, float], gr.HTML]  # from a name, a picture and its proportions


class Picker:
    """A photo that is dropped, or an example, on a pad. `source` holds its file."""

    def __init__(self, files: ServedFiles, name: str, first: str, make_pad: PadMaker) -> None:
        self.files, path = files, str(examples.path(first))
        self.source = gr.State(path)
        picture, proportions, caption = self._describe(path)
        self.first = picture, proportions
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
        """Return the updates of `outputs` for a new photo. One that is refused changes nothing."""
        try:
            picture, proportions, caption = self._describe(path)
        except InputError as error:
            return {self.refusal: error_lines(self.files, error)}
        pad = gr.update(value=[], picture=picture, proportions=proportions)
        return {self.source: str(path), self.pad: pad, self.caption: caption, self.refusal: ""}

    def blank_pad(self, path: str) -> Update:
        """Return the update that shows a photo on a further pad."""
        picture, proportions, _ = self._describe(path)
        return gr.update(value=[], picture=picture, proportions=proportions)

    def _describe(self, path: str) -> tuple[str, float, str]:
        """Return the address of a copy to show, its width over its height, and a caption."""
        pixels = read_for_screen(path)
        height, width, _ = pixels.shape
        caption = lines(self.files, [f"Using {Path(path).name}, {width}x{height}"])
        return self.files.show(pixels), width / height, caption


@cache
def _example(files: ServedFiles, name: str) -> str:
    return files.show(read_image(examples.path(name)))


class Maps(NamedTuple):
    """The files of a photo's maps. Those of earlier photos are set aside, and not lost."""

    photo: str
    used: tuple[str, ...] = ()
    aside: tuple[str, ...] = ()

    def adding(self, *paths: str) -> "Maps":
        """Add maps, each of which sets aside any that has its name."""
        used = {Path(path).stem.lower(): path for path in (*self.used, *paths)}
        return self._using(self.photo, list(used.values()), *paths)

    def for_photo(self, photo: str) -> "Maps":
        """Keep the maps that came before any photo, or are named more like this than the last.

        >>> Maps("oak.png", ("oak_n.png", "tile_n.png")).for_photo("tile.png")
        Maps(photo='tile.png', used=('tile_n.png',), aside=('oak_n.png',))
        """
        first = Path(self.photo).parent == EXAMPLES != Path(photo).parent
        if first or photo == self.photo:
            return self._replace(photo=photo)
        used = [path for path in self.used if _likeness(path, photo) > _likeness(path, self.photo)]
        return self._using(photo, used)

    def _using(self, photo: str, used: list[str], *others: str) -> "Maps":
        known = dict.fromkeys([*self.aside, *self.used, *others])
        return Maps(photo, tuple(used), tuple(path for path in known if path not in used))


def map_list(files: ServedFiles, source: gr.State) -> gr.State:
    """Build the list of maps for the photo in `source`, and return the state of its `Maps`."""
    state = gr.State(Maps(source.value))
    drop = dropzone("Drop its normal, roughness and other maps", "make-maps", "multiple")
    refusal, listed = message_box("make-maps-refusal"), clickable("make-listed")

    def show(maps: Maps) -> Updates:
        return {state: maps, listed: _listing(maps)}

    def dropped(maps: Maps, paths: list[str]) -> Updates:
        errors = []
        for path in paths:
            try:
                read_picture(path)
                maps = maps.adding(str(path))
            except InputError as error:
                errors.append(error)
        return show(maps) | {drop: None, refusal: error_lines(files, *errors)}

    def clicked(maps: Maps, click: gr.EventData) -> Updates:
        if click.does == "restore":
            return show(maps.adding(*maps.aside))
        kept = (path for path in maps.used if Path(path).name != click.name)
        return show(maps._replace(used=tuple(kept)))

    def follow(maps: Maps, photo: str) -> Updates:
        return show(maps.for_photo(photo))

    outputs = [state, listed, drop, refusal]
    on_each(drop.upload, dropped, [state, drop], outputs, concurrency_id="maps")
    on_each(listed.select, clicked, state, outputs, concurrency_id="maps")
    on_each(source.change, follow, [state, source], outputs, concurrency_id="maps")
    return state


def _likeness(first: str, second: str) -> int:
    """Count the letters that two names begin with alike. One or two may be chance."""
    one, other = (Path(path).name.lower() for path in (first, second))
    return max(sum(other.startswith(one[: end + 1]) for end in range(len(one))), 2)


def _listing(maps: Maps) -> str:
    used, aside = ([escape(Path(path).name) for path in paths] for paths in (maps.used, maps.aside))
    html = "".join(
        f'<button data-does="remove" data-name="{name}" aria-label="Leave out {name}">'
        f"{name} ×</button>"
        for name in used
    )
    if aside:
        html += (
            f'<p class="said">Set aside: {", ".join(aside)}</p>'
            '<button data-does="restore">Use with this one</button>'
        )
    return html and f'<div class="tools">{html}</div>'
