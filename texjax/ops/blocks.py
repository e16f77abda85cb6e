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
from texjax.ops.platforms import by_platform


@partial(jax.jit, static_argnames=("size", "stride"), inline=True)
def unfold(image: Shaped[Array, "h w ..."], size: int, stride: int) -> Shaped[Array, "n m ..."]:
    """Cut out the square patches that start every `stride` pixels, and fit.

    >>> unfold(jnp.zeros((9, 7, 3)), 3, 2).shape
    (4, 3, 3, 3, 3)
    """

    def gathered(image: Array) -> Array:
        return read_patches(image, stride * grid(*count_patches(image.shape, size, stride)), size)

    sliced = partial(unfold_by_slices, size=size, stride=stride)
    return by_platform(image, cpu=gathered, default=sliced)


def unfold_by_slices(image: Shaped[Array, "h w ..."], size: int, stride: int) -> Array:
    """Do as `unfold` does, one axis at a time. A TPU would gather its patches one by one."""
    for axis, count in enumerate(count_patches(image.shape, size, stride)):
        span = (count - 1) * stride + 1
        shifts = [jax.lax.slice_in_dim(image, i, i + span, stride, axis) for i in range(size)]
        image = jnp.stack(shifts, axis=2 + axis)
    return image


def count_patches(shape: tuple[int, ...], size: int, stride: int) -> tuple[int, int]:
    """Count the rows and columns of patches that `unfold` gives for an image of this shape."""
    return (shape[0] - size) // stride + 1, (shape[1] - size) // stride + 1


def im2col(
    images: Float[Array, "*batch h w c"], size: int, stride: int = 1
) -> Float[Array, "*batch H W d"]:
    """Make each patch that fits into the channels of one pixel."""
    return jnp.concatenate(taps(images, size, stride), axis=-1)


def taps(images: Float[Array, "*batch h w c"], size: int, stride: int) -> list[Array]:
    """Return what each tap of a square kernel sees, row by row, wherever the kernel fits."""
    *batch, height, width, channels = images.shape
    return [
        jax.lax.slice(
            images,
            (*(0 for _ in batch), y, x, 0),
            (*batch, height - size + 1 + y, width - size + 1 + x, channels),
            (*(1 for _ in batch), stride, stride, 1),
        )
        for y, x in product(range(size), repeat=2)
    ]


def to_blocks(
    images: Shaped[Array, "*batch h w c"], shape: tuple[int, int]
) -> Shaped[Array, "*batch n m y x c"]:
    """Cut images into rows and columns of blocks that don't overlap, and drop what is left over."""
    *batch, height, width, channels = images.shape
    rows, columns = height // shape[0], width // shape[1]
    whole = images[..., : rows * shape[0], : columns * shape[1], :]
    return whole.reshape(*batch, rows, shape[0], columns, shape[1], channels).swapaxes(-3, -4)


def from_blocks(blocks: Shaped[Array, "*batch n m y x c"]) -> Shaped[Array, "*batch h w c"]:
    """Join rows and columns of blocks into images, which undoes `to_blocks`.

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
    """Spread each pixel's channels over a square, which undoes `space_to_depth`."""
    return from_blocks(images.reshape(*images.shape[:-1], size, size, images.shape[-1] // size**2))
