"""Running a fully convolutional generator over a large canvas, by overlapping tiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Shape
from texjax.ops.blocks import from_blocks
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize

_RADII_A_BLOCK = 8
_LARGEST_BLOCK = 512  # pixels


class Geometry(NamedTuple):
    """How the canvas, which is the grid of cells that a generator reads, lies over its result."""

    noise: int  # channels
    stride: int  # pixels for each cell
    radius: int  # of a pixel's receptive field, in cells
    margin: int  # cells that the canvas has on each side of the result
    side_multiple: int = 1  # of the canvas's sides

    def canvas(self, shape: Shape) -> Shape:
        """Its rows and columns, for a result of `shape`."""
        cells = (math.ceil(side / self.stride) + 2 * self.margin for side in shape)
        rows, columns = (side + -side % self.side_multiple for side in cells)
        return rows, columns

    def spread(self, guide: Array, shape: Shape, detail: int = 1) -> Array:
        """A map stretched over a result, at `detail` places a cell, and on into the margins."""
        rows, columns = (math.ceil(side * detail / self.stride) for side in shape)
        before = self.margin * detail
        after = detail * np.array(self.canvas(shape)) - before - (rows, columns)
        padding = (before, after[0]), (before, after[1]), (0, 0)
        return jnp.pad(resize(guide, (rows, columns)), padding, "edge")


def painted(
    paint: Callable[[Array], Array], inputs: Array, shape: Shape, geometry: Geometry
) -> Float[Array, "h w c"]:
    """What `paint` would make of all the `inputs`, without their margin.

    Each block is given the whole of its receptive field, or ends where the inputs do, so there is
    no seam to hide.
    """
    _, stride, radius, margin, _ = geometry
    cells = np.ceil(np.array(shape) / stride).astype(int)
    counts = -(-cells // min(_RADII_A_BLOCK * radius, _LARGEST_BLOCK // stride))
    sides, whole = -(-cells // counts), np.array(inputs.shape[:2])
    window = np.minimum(sides + 2 * radius, whole)

    def block(place: Array) -> Array:
        first = margin + place * sides
        corner = jnp.clip(first - radius, 0, whole - window)
        picture = paint(jax.lax.dynamic_slice(inputs, (*corner, 0), (*window, inputs.shape[-1])))
        lost = (window[0] * stride - len(picture)) // 2  # by a generator that doesn't pad
        picture = jnp.pad(picture, [(0, count * stride) for count in (*counts, 0)])
        size = *(sides * stride), picture.shape[-1]
        return jax.lax.dynamic_slice(picture, (*((first - corner) * stride - lost), 0), size)

    pictures = jax.lax.map(block, grid(*counts.tolist()).reshape(-1, 2))
    return from_blocks(pictures.reshape(*counts, *pictures.shape[1:]))[: shape[0], : shape[1]]
