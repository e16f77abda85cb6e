"""Pictures that can be brushed on.

A brush sends only its strokes, which are drawn here at any size. Gradio's own editor uploads whole
layers, at the size of the screen.
"""

from collections.abc import Sequence
from typing import TypedDict

import gradio as gr
import numpy as np
from PIL import Image, ImageDraw

from texjax.ui.components import scripted, sheet

COLOURS = {"#e69f00": "orange", "#56b4e9": "blue", "#d55e99": "pink", "#009e73": "green"}


class Stroke(TypedDict):
    colour: str
    points: list[tuple[float, float]]  # (x, y), in 0..1
    width: float  # as a share of the picture's
    layer: str


Strokes = list[Stroke]

_LAYERS = '<svg class="other-layers"></svg><svg class="layer"></svg>'
_SWATCH = '<button data-colour="{0}" aria-label="{1}" style="background: {0}"></button>'
_TOOLS = """
<div class="tools">
  {swatches}<input type="range" min="2" max="40" value="12" aria-label="Brush size">
  <button data-does="undo">Undo</button><button data-does="clear">Clear</button>
</div>
"""


def brush_pad(
    name: str,
    picture: str = "",
    proportions: float = 1.0,
    *,
    colours: Sequence[str],
    layer: str = "",
) -> gr.HTML:
    """Its value is `Strokes`, and each change to them is an `input` event.

    New strokes go on the layer that the prop `layer` names, and Clear empties only that one.
    """
    swatches = [_SWATCH.format(each, COLOURS[each]) for each in colours if len(colours) > 1]
    return scripted(
        "brush.js",
        name,
        [],
        sheet(_LAYERS) + _TOOLS.format(swatches="".join(swatches)),
        "pad brushed",
        colours=list(colours),
        picture=picture,
        proportions=proportions,
        layer=layer,
    )


def drawn(strokes: Strokes, shape: tuple[int, ...], longest: int = 1024) -> np.ndarray:
    """RGBA, transparent between the strokes, in the proportions of `shape`.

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
