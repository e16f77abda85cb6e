"""Four handles on a photo, which choose the part of it that is texture."""

from functools import partial

import gradio as gr
import numpy as np

import texjax
from texjax.inputs.corners import CORNERS
from texjax.io.input_files import Exemplars
from texjax.ui.components import scripted, sheet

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
_TOOLS = """
<div class="tools">
  <p class="said">Drag the corners onto a rectangle of the texture, and it is straightened.</p>
  <button data-does="reset">Use it all</button>
</div>
"""


def corner_pad(name: str, picture: str, proportions: float) -> gr.HTML:
    """Its value is `Corners`, which never cross or leave the photo."""
    template = sheet(_OUTLINE + _HANDLES) + _TOOLS
    return scripted(
        "corners.js", name, [], template, "pad cornered", picture=picture, proportions=proportions
    )


def straightened(photo: Exemplars, corners: Corners) -> tuple[Exemplars, str]:
    """The texture with its maps, and what messages should call it."""
    (name,), (image,) = photo.names, photo.images
    if not corners:
        return photo, name
    pixels = np.multiply(corners, [image.shape[1::-1]])
    cut = partial(
        texjax.rectify, corners=pixels, focal_length=photo.focal_length, alpha=photo.alpha
    )
    return photo.cut(cut), f"the chosen part of {name}"
