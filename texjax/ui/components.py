"""The components that the tabs are built from, and reading their values.

These are boxes for settings, pads to brush on or to drag four corners over, and messages. The
scripts of those that Gradio lacks are in `scripts/`.
"""

import re
from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Literal, TypedDict

import gradio as gr
import numpy as np
from PIL import Image, ImageDraw

import texjax
from texjax.errors import InputError
from texjax.inputs.corners import CORNERS
from texjax.inputs.numbers import check_seed, parse_factor
from texjax.io.input_files import Exemplars
from texjax.ui.results import ServedFiles

Update = dict[str, object]  # from `gr.update` or `gr.skip`
Updates = dict[gr.blocks.Block, object]  # the new values of some of an event's outputs

# As `gr.on`, with no spinner and no public route. By default Gradio drops an event that comes while
# it is busy with the last. `on_each` drops none, and `on_latest` only those that are out of date.
on_each = partial(gr.on, show_progress="hidden", api_visibility="private", trigger_mode="multiple")
on_latest = partial(on_each, trigger_mode="always_last")

_SLIDER = """
<label>{label}<input type="number" {limits} step="any"></label>
<input type="range" {limits} step="{step}" aria-label="Slider for {label}">
"""


COLOURS = {"#e69f00": "orange", "#56b4e9": "blue", "#d55e99": "pink", "#009e73": "green"}
_LAYERS = '<svg class="other-layers"></svg><svg class="layer"></svg>'
_SWATCH = '<button data-colour="{0}" aria-label="{1}" style="background: {0}"></button>'
_BRUSH_TOOLS = """
<div class="tools">
  {swatches}<input type="range" min="2" max="40" value="12" aria-label="Brush size"
    data-first="{first}">
  <button data-does="undo">Undo</button><button data-does="clear">Clear</button>
</div>
"""

Corners = list[tuple[float, float]]  # (x, y) in 0..1, clockwise. With none, all is texture.

_OUTLINE = """
<svg viewBox="0 0 1 1" preserveAspectRatio="none">
  <path class="outside"></path><path class="grid"></path>
</svg>
"""
_HANDLES = "".join(
    f'<button data-corner="{number}" aria-label="The {name} corner"></button>'
    for number, name in enumerate(CORNERS)
)
_CORNER_TOOLS = """
<div class="tools">
  <p class="said">Drag the corners onto a rectangle of the texture, and it is straightened.</p>
  <button data-does="reset">Use it all</button>
</div>
"""

# The library's messages are written for the command, and name its flags.
_MISSING_LABEL = r"the canvas has the label (\S+), which .*"
_REWORDINGS = {
    r"with --alpha data": "with “Alpha is data”, on the Make tab",
    r"--alpha data carries it": "“Alpha is data”, on the Make tab, carries it",
    r" --map-kind .*=\w+ overrules that\.": "",
    r" If that is the wrong way round, give --invert-mask\.": "",
    r"a larger --size, or --scale": "a larger size, or a scale of",
    r"--(size|grid) (.*) is not a ": r"“\2” is not a ",
    r", or --memory": "",
    r"another of the --maps": "another map",
    r"Give (a \S+ file with --weights)": r"Start texjax ui again, and give it \1",
    r"Give a run that texjax train made": "Drop one that you have saved, or a photo to train on",
    r"Make fewer results or smaller ones, .*": "Choose a smaller size.",
    r"Choose patch or guided, with the fast preset": "Choose patch or guided",
    r"(?<!\S)--(seed|size|scale|corners|maps)\b": r"the \1",
}


def scripted(
    script: str,
    name: str,
    value: object = "",
    template: str = "${value}",
    classes: str | None = None,
    **props: object,
) -> gr.HTML:
    """Make HTML that `script` brings to life. Both can read `value` and `props`."""
    return gr.HTML(
        value,
        html_template=template,
        js_on_load=Path(__file__).with_name("scripts").joinpath(script).read_text("utf-8"),
        apply_default_css=False,
        elem_id=name,
        elem_classes=classes,
        **props,  # type: ignore[arg-type]
    )


def clickable(name: str, html: str = "", classes: str | None = None) -> gr.HTML:
    """Make HTML whose buttons send a `select` event, with their data, and `x` and `y` in 0..1."""
    return scripted("clicks.js", name, html, classes=classes)


def message_box(name: str, html: str = "") -> gr.HTML:
    """Make a box for messages. An error in it goes as soon as the user does anything else."""
    return scripted("messages.js", name, html, '<div role="status">${value}</div>', "messages")


def slider(name: str, label: str, ends: tuple[float, float], step: float, value: float) -> gr.HTML:
    """Make a slider whose value is always in range. Gradio's own sends whatever is half typed."""
    limits = 'min="{}" max="{}"'.format(*ends)
    template = _SLIDER.format(label=label, limits=limits, step=step)
    return scripted("slider.js", name, value, template, "slider")


def dropzone(label: str, name: str, count: Literal["single", "multiple"] = "single") -> gr.File:
    """Make a place to drop files. Empty it after each, or it shows a link that isn't served."""
    return gr.File(label=label, file_count=count, height=72, elem_id=name, elem_classes="drop")


def sheet(over: str) -> str:
    """Return a template for the props `picture` and `proportions`, with `over` laid on top."""
    picture = """${picture ? `<img src="${picture}" alt="" draggable="false">` : ''}"""
    return f'<div class="sheet" style="--proportions: ${{proportions}}">{picture}{over}</div>'


def method_box(methods: list[tuple[str, str]]) -> gr.Dropdown:
    return gr.Dropdown(methods, label="Method", filterable=False, scale=2, min_width=240)


def size_box(value: str | None = None) -> gr.Textbox:
    return gr.Textbox(value, label="Size", placeholder="512, 640x480", min_width=130, max_lines=1)


def scale_box() -> gr.Textbox:
    return gr.Textbox(label="Scale", placeholder="0.5 halves it", min_width=115, max_lines=1)


def seed_box() -> gr.Number:
    return gr.Number(0, label="Seed", placeholder="0", min_width=80)


def typed(text: str | None) -> str | None:
    """Return a box's text, or None if it is blank."""
    return (text or "").strip() or None


def parse_scale(text: str | None) -> float | None:
    return parse_factor(text, "the scale") if text and typed(text) else None


def parse_seed(number: float | None) -> int:
    """Check the seed's box. One that is empty or half typed holds None, which is taken for 0."""
    seed = int(number or 0)
    if number and seed != number:
        raise InputError(f"the seed must be a whole number, not {number}.")
    check_seed(seed)
    return seed


class Stroke(TypedDict):
    colour: str
    points: list[tuple[float, float]]  # (x, y), in 0..1
    width: float  # as a share of the picture's
    layer: str


Strokes = list[Stroke]


def brush_pad(
    name: str,
    picture: str = "",
    proportions: float = 1.0,
    *,
    colours: Sequence[str],
    layer: str = "",
) -> gr.HTML:
    """Make a picture to brush on. Its value is `Strokes`, and each change is an `input` event.

    New strokes go on the layer that the prop `layer` names, and Clear empties only that one. Only
    the strokes are sent, so they can be drawn at any size. Gradio's own editor uploads whole
    layers, at the size of the screen.
    """
    swatches = [_SWATCH.format(each, COLOURS[each]) for each in colours if len(colours) > 1]
    return scripted(
        "brush.js",
        name,
        [],
        sheet(_LAYERS) + _BRUSH_TOOLS.format(swatches="".join(swatches), first=colours[0]),
        "pad brushed",
        picture=picture,
        proportions=proportions,
        layer=layer,
    )


def drawn(strokes: Strokes, shape: tuple[int, ...], longest: int = 1024) -> np.ndarray:
    """Draw strokes on a transparent RGBA picture, in the proportions of `shape`.

    >>> dot = {"colour": "#ff0000", "width": 0.5, "points": [[0.25, 0.5]]}
    >>> drawn([dot], (20, 40))[10, [10, 30]].tolist()
    [[1.0, 0.0, 0.0, 1.0], [0.0, 0.0, 0.0, 0.0]]
    """
    shrink = min(longest / max(shape[:2]), 1)
    height, width = (max(round(side * shrink), 1) for side in shape[:2])
    picture = Image.new("RGBA", (width, height))
    pen = ImageDraw.Draw(picture)
    for stroke in strokes:
        points = [(x * width, y * height) for x, y in stroke["points"]]
        radius = stroke["width"] * width / 2
        pen.line(points, stroke["colour"], round(2 * radius))
        for point in points:
            pen.circle(point, radius, stroke["colour"])
    return np.asarray(picture, np.float32) / 255


def corner_pad(name: str, picture: str, proportions: float) -> gr.HTML:
    """Make a photo with four handles. Its value is `Corners`, which never cross or leave it."""
    template = sheet(_OUTLINE + _HANDLES) + _CORNER_TOOLS
    return scripted(
        "corners.js", name, [], template, "pad cornered", picture=picture, proportions=proportions
    )


def straightened(photo: Exemplars, corners: Corners) -> tuple[Exemplars, str]:
    """Cut the texture and its maps out of the photo, and say what messages should call it."""
    (name,), (image,) = photo.names, photo.images
    if not corners:
        return photo, name
    pixels = np.multiply(corners, [image.shape[1::-1]])
    cut = partial(
        texjax.rectify, corners=pixels, focal_length=photo.focal_length, alpha=photo.alpha
    )
    return photo.cut(cut), f"the chosen part of {name}"


def _missing_label(match: re.Match[str]) -> str:
    if match[1] == "transparent":
        return (
            "part of the canvas is bare, and none of the photo is. "
            "Brush the rest of the canvas, or leave some of the photo bare."
        )
    colour = COLOURS.get(match[1], "a colour")
    return f"the canvas has {colour}, and the photo has none. Brush some of the photo with it."


def reworded(message: str) -> str:
    """Put one of the library's messages in the page's terms.

    >>> reworded("--seed -1 is out of range.")
    'the seed -1 is out of range.'
    """
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(_MISSING_LABEL, _missing_label, message)


def lines(files: ServedFiles, messages: Sequence[str]) -> str:
    """Return messages as HTML, with any names in them escaped."""
    return "".join(
        f'<p class="{"error" if text.startswith("error:") else "said"}">{escape(text)}</p>'
        for text in (reworded(files.without_folders(message)) for message in messages)
    )


def error_lines(files: ServedFiles, *errors: Exception) -> str:
    return lines(files, [f"error: {error}" for error in errors])
