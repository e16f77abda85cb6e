"""A texture atlas: several pictures side by side, so that one search covers them all."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from texjax.arrays import Pixels, Shape
from texjax.ops.blocks import from_blocks

_GAP = 16  # the least, between exemplars


class Box(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)


def as_atlas(copies: Shaped[Array, "copies h w c"]) -> Shaped[Array, "H W c"]:
    """Lay copies of one shape out as an image that is about square, with zeros between them."""
    count, height, width, _ = copies.shape
    if count == 1:
        return copies[0]
    columns, gap = math.ceil(math.sqrt(count)), max(height, width) // 16
    padded = jnp.pad(copies, [(0, -count % columns), (0, gap), (0, gap), (0, 0)])
    return from_blocks(padded.reshape(-1, columns, *padded.shape[1:]))


def pack(pictures: Sequence[Pixels]) -> tuple[Float[Array, "h w c"], tuple[Box, ...]]:
    """Pack pictures of any sizes into one, and say where each lies. Each is mirrored into the gaps.

    The atlas has colour if any of them has, and likewise alpha. Its shelves have the width that
    makes it smallest and squarest.
    """
    shapes = [(len(picture), picture.shape[1]) for picture in pictures]
    widths = np.cumsum([width + _GAP for _, width in sorted(shapes, key=lambda shape: -shape[0])])
    boxes = min((shelve(shapes, w, _GAP) for w in widths.tolist()), key=lambda b: sum(extent(b)))
    colours = 3 if any(picture.shape[-1] > 2 for picture in pictures) else 1
    alpha = any(picture.shape[-1] in (2, 4) for picture in pictures)
    height, width = extent(boxes)
    atlas = jnp.full((height + _GAP, width + _GAP, colours + alpha), 0.5, jnp.float32)
    for picture, box in zip(pictures, boxes, strict=True):
        channels = picture.shape[-1]
        order = [0] * colours if channels < 3 else [0, 1, 2]
        order += [-1 if channels in (1, 3) else channels - 1] * alpha
        whole = jnp.pad(picture, ((0, 0), (0, 0), (0, 1)), constant_values=1)[..., order]
        framed = jnp.pad(whole, ((_GAP // 2,) * 2, (_GAP // 2,) * 2, (0, 0)), "reflect")
        atlas = atlas.at[Box(box.top, box.left, *framed.shape[:2]).slices].set(framed)
    return atlas[_GAP // 2 :, _GAP // 2 :][:height, :width], boxes


def shelve(
    shapes: Sequence[Shape], width: int | float, gap: int, *, overhang: float = 0.0
) -> tuple[Box, ...]:
    """Pack by next-fit shelves, the tallest first. A share `overhang` of a box may pass `width`.

    >>> shelve([(20, 50), (40, 50)], 80, 16)
    (Box(top=56, left=0, height=20, width=50), Box(top=0, left=0, height=40, width=50))
    """
    boxes, top, left, bottom = {}, 0, 0, 0
    for number, (rows, columns) in sorted(enumerate(shapes), key=lambda each: -each[1][0]):
        if left and left + (1 - overhang) * columns > width:
            top, left = bottom, 0
        boxes[number] = Box(top, left, rows, columns)
        left, bottom = left + columns + gap, max(bottom, top + rows + gap)
    return tuple(boxes[number] for number in range(len(shapes)))


def extent(boxes: Sequence[Box]) -> Shape:
    return max(b.top + b.height for b in boxes), max(b.left + b.width for b in boxes)


def equal_weights(boxes: Sequence[Box]) -> np.ndarray:
    """Weigh each pixel of the atlas so that every box has the same total."""
    weights = np.zeros(extent(boxes), np.float32)
    for box in boxes:
        weights[box.slices] = 1 / (box.height * box.width)
    return weights / weights.max()
