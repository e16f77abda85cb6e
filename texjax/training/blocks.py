"""Running a fully convolutional generator over a large canvas, by overlapping tiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.inputs.sizes import Shape
from texjax.ops.blocks import from_blocks
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize
from texjax.ops.unpadded import trim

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
    paint: Callable[[Array], Array], inputs: Array, shape: Shape, stride: int, radius: int
) -> Float[Array, "h w c"]:
    """What `paint` would make of all the `inputs`, from `radius` cells in.

    Each block is given the whole of its receptive field, so there is no seam to hide.
    """
    cells = [math.ceil(side / stride) for side in shape]
    longest = min(_RADII_A_BLOCK * radius, _LARGEST_BLOCK // stride)
    down, across = (math.ceil(side / longest) for side in cells)
    rows, columns = math.ceil(cells[0] / down), math.ceil(cells[1] / across)
    inputs = jnp.pad(inputs, ((0, down), (0, across), (0, 0)))

    def block(place: Array) -> Array:
        corner = place[0] * rows, place[1] * columns, 0
        size = rows + 2 * radius, columns + 2 * radius, inputs.shape[-1]
        picture = paint(jax.lax.dynamic_slice(inputs, corner, size))
        return trim(picture, (len(picture) - rows * stride) // 2)

    pictures = jax.lax.map(block, grid(down, across).reshape(-1, 2))
    return from_blocks(pictures.reshape(down, across, *pictures.shape[1:]))[: shape[0], : shape[1]]
