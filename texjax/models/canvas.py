"""What a generator reads and paints: a canvas of cells, random maps, and standardised colours.

Every generator is fully convolutional, so a large canvas can be painted in overlapping blocks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.arrays import Shape, Tree
from texjax.ops.blocks import from_blocks
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize

# Precomputed from the exemplar, and stored under these keys. Every model has "exemplar", in 8 bits.
# Each function that adds others says what they are.
Constants = dict[str, Tree]

# A block's side is bounded by both. Smaller blocks repeat more work, and larger ones take memory.
_RADII_A_BLOCK = 8
_LARGEST_BLOCK = 512  # pixels


class Geometry(NamedTuple):
    """How the canvas, which is the grid of cells that a generator reads, lies over its result."""

    noise: int  # channels
    stride: int  # pixels for each cell
    radius: int  # of a pixel's receptive field, in cells, or 0 if that is unknown
    margin: int  # cells that the canvas has on each side of the result
    side_multiple: int = 1  # of the canvas's sides

    def canvas(self, shape: Shape) -> Shape:
        """Return its rows and columns, for a result of `shape`."""
        cells = (math.ceil(side / self.stride) + 2 * self.margin for side in shape)
        rows, columns = (side + -side % self.side_multiple for side in cells)
        return rows, columns

    def spread(self, guide: Array, shape: Shape, detail: int = 1) -> Array:
        """Stretch a map over a result, at `detail` places a cell, and on into the margins."""
        rows, columns = (math.ceil(side * detail / self.stride) for side in shape)
        before = self.margin * detail
        after = detail * np.array(self.canvas(shape)) - before - (rows, columns)
        padding = (before, after[0]), (before, after[1]), (0, 0)
        return jnp.pad(resize(guide, (rows, columns)), padding, "edge")


def paint_in_blocks(
    paint: Callable[[Array], Array], inputs: Array, shape: Shape, geometry: Geometry
) -> Float[Array, "h w c"]:
    """Return what `paint` would make of all the `inputs`, without their margin.

    Each block is given the whole of its receptive field, or ends where the inputs do, so there is
    no seam to hide.
    """
    _, stride, radius, margin, _ = geometry
    if not radius:
        return paint(inputs)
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


def white_noise(key: PRNGKeyArray, *shape: int) -> Array:
    """Draw standard normal values, which are float32 in JAX's 64-bit mode too."""
    return jax.random.normal(key, shape, jnp.float32)


def smooth_noise(key: PRNGKeyArray, shape: Shape, channels: int, spacing: float | int) -> Array:
    """Draw value noise of about unit variance, which changes over `spacing` places."""
    rows, columns = (math.ceil(side / spacing) + 2 for side in shape)
    knots = white_noise(key, rows, columns, channels)
    whole = resize(knots, (math.ceil(rows * spacing), math.ceil(columns * spacing)))
    return 1.2 * whole[int(spacing) :, int(spacing) :][: shape[0], : shape[1]]


def wander(
    key: PRNGKeyArray, within: tuple[int, ...], shape: Shape, pace: float, sway: float
) -> Int[Array, "h w 2"]:
    """Choose a place `within` a map for each place in `shape`. They cover it smoothly and evenly.

    Neighbours are `pace` apart, and stray from a straight course by `sway` of the map's size.
    """
    key_start, key_sway = jax.random.split(key)
    sides = np.array([[within[:2]]], np.float32)
    start = jax.random.uniform(key_start, (1, 1, 2), jnp.float32)
    straying = sway * smooth_noise(key_sway, shape, 2, max(min(within[:2]) / pace, 1))
    places = pace * grid(*shape).astype(jnp.float32) + sides * (2 * start + straying)
    return jnp.minimum(abs(places % (2 * sides) - sides), sides - 1).astype(jnp.int32)


def random_corner(
    key: PRNGKeyArray, within: tuple[int, ...], side: int, beyond: int = 0
) -> Int[Array, "2"]:
    """Draw the top left of a square that fits.

    It may be drawn so far `beyond` an edge, and is then moved in. Edges are then seen more often.
    """
    last = np.array(within[:2], np.int32) - side
    return jnp.clip(jax.random.randint(key, (2,), -beyond, last + beyond + 1, jnp.int32), 0, last)


def colour_range(exemplar: Float[Array, "h w c"]) -> Constants:
    """Measure the "mean" colour, and as the unit twice the standard "deviation".

    In colours that are standardised by these, a GAN learns a faint texture as soon as a bold one.
    """
    mean = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    return {"mean": mean, "deviation": 2 * jnp.sqrt(jnp.mean((exemplar - mean) ** 2)) + 1e-3}


def standardise(constants: Constants, images: Float[Array, "*batch h w c"]) -> Array:
    return (images - jnp.broadcast_to(constants["mean"], images.shape)) / constants["deviation"]


def destandardise(constants: Constants, values: Float[Array, "*batch h w c"]) -> Array:
    return values * constants["deviation"] + jnp.broadcast_to(constants["mean"], values.shape)
