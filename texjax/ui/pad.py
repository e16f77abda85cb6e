"""Pictures that can be brushed or clicked on.

A brush sends only its strokes, which are drawn here at any size. Gradio's own editor uploads whole
layers, at the size of the screen.
"""

from pathlib import Path
from typing import TypedDict

import gradio as gr
import numpy as np
from PIL import Image, ImageDraw


class Stroke(TypedDict):
    colour: str
    points: list[tuple[float, float]]  # (x, y), in 0..1
    width: float  # as a share of the picture's


Strokes = list[Stroke]

_TEMPLATE = """
<div class="sheet ${colours.length ? 'brushed' : ''}" style="--proportions: ${proportions}">
  ${picture ? `<img src="${picture}" alt="" draggable="false">` : ''}<svg></svg>
</div>
"""
_TOOLS = """
<div class="tools">
  {swatches}<input type="range" min="2" max="40" value="12" aria-label="Brush size">
  <button data-does="undo">Undo</button><button data-does="clear">Clear</button>
</div>
"""
_CLICKS = """
element.addEventListener("click", (event) => {
  const button = event.target.closest("button"), box = button?.getBoundingClientRect();
  if (!button) return;
  const x = (event.clientX - box.left) / box.width, y = (event.clientY - box.top) / box.height;
  trigger("select", { x, y, ...button.dataset });
});
"""


def brushable(name: str, colours: tuple[str, ...], picture: str, proportions: float) -> gr.HTML:
    """Its value is `Strokes`, each ending in an `input` event. With no colours it only shows."""
    swatches = "".join(
        f'<button data-colour="{each}" aria-label="{each}" style="background: {each}"></button>'
        for each in colours * (len(colours) > 1)
    )
    return gr.HTML(
        [],
        html_template=_TEMPLATE + _TOOLS.format(swatches=swatches) * bool(colours),
        js_on_load=Path(__file__).with_name("pad.js").read_text("utf-8"),
        apply_default_css=False,
        elem_id=name,
        elem_classes="pad",
        colours=colours,
        picture=picture,
        proportions=proportions,
    )


def clickable(name: str, html: str = "", classes: str | None = None) -> gr.HTML:
    """A click on a button in it is a `select` event, with its data, and `x` and `y` in 0..1."""
    return gr.HTML(
        html, js_on_load=_CLICKS, apply_default_css=False, elem_id=name, elem_classes=classes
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
