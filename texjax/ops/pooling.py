"""Shrinking an image by taking one value from each window."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from texjax.ops.precision import at_least_float32
from texjax.ops.sharding import reshape

POOLINGS = ("max", "average")


def pool(
    image: Float[Array, "*batch h w c"], pooling: str, *, size: int = 2, stride: int = 2
) -> Float[Array, "*batch H W c"]:
    """The maximum or the average of each window. One that overhangs the edge is dropped.

    >>> pool(jnp.arange(9.0).reshape(3, 3, 1), "average").tolist()
    [[[2.0]]]
    """
    batch = (1,) * (image.ndim - 3)
    window, strides = (*batch, size, size, 1), (*batch, stride, stride, 1)
    if pooling == "max":
        return lax.reduce_window(image, -jnp.inf, lax.max, window, strides, "VALID")
    if size == stride > 2:  # the gradient of `reduce_window` would do size² times the work
        return _block_means(at_least_float32(image), size).astype(image.dtype)
    sums = lax.reduce_window(at_least_float32(image), 0.0, lax.add, window, strides, "VALID")
    return (sums / size**2).astype(image.dtype)


def _block_means(image: Float[Array, "*batch h w c"], size: int) -> Float[Array, "*batch H W c"]:
    *batch, height, width, channels = image.shape
    rows, columns = height // size, width // size
    whole = image[..., : rows * size, : columns * size, :]
    lines = reshape(whole, *batch, rows, size, columns * size, channels).mean(-3)
    return reshape(lines, *batch, rows, columns, size, channels).mean(-2)
