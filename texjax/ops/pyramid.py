"""Blurring an image and changing its scale, by resampling or by pooling."""

import math
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.ops.blocks import taps
from texjax.ops.filters import separable
from texjax.ops.grids import CROSS, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.padding import wrap
from texjax.ops.platforms import by_platform
from texjax.ops.sharding import reshape

POOLINGS = ("max", "average")


def blur(
    image: Float[Array, "h w c"], sigma: float | Float[Array, ""], *, radius: int
) -> Float[Array, "h w c"]:
    """Blur by a Gaussian, cut off at `radius` pixels, with zeros outside. `sigma` may be traced."""
    lags = jnp.arange(-radius, radius + 1, dtype=jnp.float32)
    taps = jnp.exp(-0.5 * (lags / jnp.float32(sigma)) ** 2)
    return separable(image, taps / jnp.sum(taps))


@partial(jax.jit, static_argnames="sigma")
def local_mean(image: Float[Array, "h w c"], sigma: float) -> Float[Array, "h w c"]:
    """Blur by a Gaussian that averages only what is inside the image, so edges don't darken."""
    weighted = jnp.concatenate([image, jnp.ones_like(image[..., :1])], axis=-1)
    sums = blur(weighted, sigma, radius=math.ceil(3 * sigma))
    return sums[..., :-1] / sums[..., -1:]


def edge_strength(image: Float[Array, "h w c"]) -> Float[Array, "h w"]:
    """Return the squared length of the gradient, by central differences."""
    up, left, right, down = (shifted(image, move) for move in CROSS[1:])
    return (squared_length(down - up) + squared_length(right - left)) / 4


def mean_of_usable(
    image: Float[Array, "h w c"], usable: Bool[Array, "h w"], sigma: float | Float[Array, ""]
) -> Float[Array, "h w c"]:
    """Blur by a Gaussian that leaves out the unusable pixels."""
    known = usable[..., None].astype(jnp.float32)
    sums = blur(jnp.concatenate([known * image, known], axis=-1), sigma, radius=8)
    return sums[..., :-1] / (sums[..., -1:] + 1e-6)


def halve(image: Float[Array, "h w c"]) -> Float[Array, "h//2 w//2 c"]:
    """Take the mean of each 2x2 square. An odd last row or column is dropped."""
    height, width, _ = image.shape
    rows = image[0 : height - 1 : 2] + image[1:height:2]
    return (rows[:, 0 : width - 1 : 2] + rows[:, 1:width:2]) / 4


def resize(
    image: Float[Array, "h w c"], shape: tuple[int, ...], *, wraps: bool = False
) -> Float[Array, "H W c"]:
    """Resample with a cubic filter, which is widened when shrinking so that nothing aliases.

    With `wraps`, an image that tiles still does.
    """
    size = (*shape, image.shape[-1])
    if not wraps:
        return jax.image.resize(image, size, "cubic")
    scales = np.divide(shape, image.shape[:2], dtype=np.float32)
    rim = math.ceil(2 / min(*scales, 1)) + 1
    padded, shifts = wrap(image, (rim, rim)), jnp.asarray(-rim * scales)
    return jax.image.scale_and_translate(padded, size, (0, 1), jnp.asarray(scales), shifts, "cubic")


def pool(
    image: Float[Array, "*batch h w c"], pooling: str, *, size: int = 2, stride: int = 2
) -> Float[Array, "*batch H W c"]:
    """Take the maximum or the average of each window. One that overhangs the edge is dropped.

    >>> pool(jnp.arange(9.0).reshape(3, 3, 1), "average").tolist()
    [[[2.0]]]
    """
    batch = (1,) * (image.ndim - 3)
    window, strides = (*batch, size, size, 1), (*batch, stride, stride, 1)
    if pooling == "max":

        def reduced(image: Array) -> Array:
            return jax.lax.reduce_window(image, -jnp.inf, jax.lax.max, window, strides, "VALID")

        def chosen(image: Array) -> Array:
            # On a GPU the gradient of `reduce_window` is a scatter, and that of this is not.
            return reduce(lambda most, x: jnp.where(x > most, x, most), taps(image, size, stride))

        return by_platform(image, cpu=reduced, tpu=reduced, default=chosen if size < 4 else reduced)
    values = image.astype(jnp.float32)
    if size == stride > 2:  # the gradient of `reduce_window` would do size² times the work
        return _block_means(values, size).astype(image.dtype)
    sums = jax.lax.reduce_window(values, 0.0, jax.lax.add, window, strides, "VALID")
    return (sums / size**2).astype(image.dtype)


def _block_means(image: Float[Array, "*batch h w c"], size: int) -> Float[Array, "*batch H W c"]:
    *batch, height, width, channels = image.shape
    rows, columns = height // size, width // size
    whole = image[..., : rows * size, : columns * size, :]
    lines = reshape(whole, *batch, rows, size, columns * size, channels).mean(-3)
    return reshape(lines, *batch, rows, columns, size, channels).mean(-2)
