"""Cutting an image into blocks, and joining them again.

Overlapping patches come from `unfold`, which suits any size and stride, or from `im2col`,
which on a CPU is quicker for a few taps, and quicker to differentiate.
"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from texjax.ops.grids import grid, read_patches
from texjax.ops.platforms import Platform, tuned


@partial(jax.jit, static_argnames=("size", "stride"), inline=True)
def unfold(image: Shaped[Array, "h w ..."], size: int, stride: int) -> Shaped[Array, "n m ..."]:
    """The square patches that start every `stride` pixels, and fit.

    >>> unfold(jnp.zeros((9, 7, 3)), 3, 2).shape
    (4, 3, 3, 3, 3)
    """
    counts = count_patches(image.shape, size, stride)

    def kernel(platform: Platform, image: Array) -> Array:
        if not platform.dense:
            return read_patches(image, stride * grid(*counts), size)
        for axis, count in enumerate(counts):
            span = (count - 1) * stride + 1
            taps = [jax.lax.slice_in_dim(image, i, i + span, stride, axis) for i in range(size)]
            image = jnp.stack(taps, axis=2 + axis)
        return image

    return tuned(kernel, image)


def count_patches(shape: tuple[int, ...], size: int, stride: int) -> tuple[int, int]:
    """How many rows and columns of patches `unfold` gives for an image of this shape."""
    return (shape[0] - size) // stride + 1, (shape[1] - size) // stride + 1


def im2col(images: Float[Array, "*batch h w c"], size: int) -> Float[Array, "*batch H W d"]:
    """Each patch that fits, as the channels of its top-left pixel."""
    height, width = (side - size + 1 for side in images.shape[-3:-1])
    taps = product(range(size), repeat=2)
    return jnp.concatenate([images[..., y : y + height, x : x + width, :] for y, x in taps], -1)


def to_blocks(
    images: Shaped[Array, "*batch h w c"], shape: tuple[int, int]
) -> Shaped[Array, "*batch n m y x c"]:
    """Rows and columns of blocks that don't overlap. What is left over is dropped."""
    *batch, height, width, channels = images.shape
    rows, columns = height // shape[0], width // shape[1]
    whole = images[..., : rows * shape[0], : columns * shape[1], :]
    return whole.reshape(*batch, rows, shape[0], columns, shape[1], channels).swapaxes(-3, -4)


def from_blocks(blocks: Shaped[Array, "*batch n m y x c"]) -> Shaped[Array, "*batch h w c"]:
    """The inverse of `to_blocks`.

    >>> from_blocks(jnp.arange(4).reshape(1, 2, 2, 1, 1))[..., 0].tolist()
    [[0, 2], [1, 3]]
    """
    *batch, rows, columns, height, width, channels = blocks.shape
    return blocks.swapaxes(-3, -4).reshape(*batch, rows * height, columns * width, channels)


def space_to_depth(images: Float[Array, "*batch h w c"], size: int) -> Float[Array, "*batch n m d"]:
    """Make each square of pixels into one, with all their channels.

    >>> space_to_depth(jnp.arange(6.0).reshape(2, 3, 1), 2).tolist()
    [[[0.0, 1.0, 3.0, 4.0]]]
    """
    blocks = to_blocks(images, (size, size))
    return blocks.reshape(*blocks.shape[:-3], size * size * images.shape[-1])


def depth_to_space(images: Float[Array, "*batch n m d"], size: int) -> Float[Array, "*batch h w c"]:
    """The inverse of `space_to_depth`."""
    return from_blocks(images.reshape(*images.shape[:-1], size, size, images.shape[-1] // size**2))
