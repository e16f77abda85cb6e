"""Convolutions without padding, over a batch: the layers of generators and discriminators.

Enlarging and striding both become a smaller kernel on the coarser grid. On a CPU that is then one
matrix product, whose gradient for the kernel is far quicker than a convolution's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.blocks import depth_to_space, im2col, space_to_depth

_FEW = 12  # filters, up to which their products are shifted, and not the far wider input


def correlate(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """Cross-correlate where the kernel fits: (b, h − k + 1, w − k + 1, d)."""
    on_cpu = _by_taps if kernel.shape[-1] <= _FEW else _by_product
    return jax.lax.platform_dependent(images, kernel, cpu=on_cpu, default=_plain)


def correlate_enlarged(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """`correlate`, for an odd k, after repeating each pixel 2x2.

    Taps that fall on the same pixel are added first, so a 3x3 kernel takes 4 products for 9.
    """
    size, _, channels, _ = kernel.shape
    pixels = (np.arange(2)[:, None] + np.arange(size)[None]) // 2
    falls = jax.nn.one_hot(pixels, size // 2 + 1, dtype=kernel.dtype)
    merged = jnp.einsum("yia,xjb,ijcd->abcyxd", falls, falls, kernel, precision="highest")
    return depth_to_space(correlate(images, merged.reshape(*merged.shape[:2], channels, -1)), 2)


def correlate_strided(images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"]) -> Array:
    """Every other row and column of `correlate`, for an even k."""
    half = space_to_depth(kernel.reshape(*kernel.shape[:2], -1), 2)
    return correlate(space_to_depth(images, 2), half.reshape(*half.shape[:2], -1, kernel.shape[-1]))


def trim(images: Float[Array, "*batch h w c"], border: int) -> Float[Array, "*batch H W c"]:
    height, width = images.shape[-3:-1]
    return images[..., border : height - border, border : width - border, :]


def _plain(images: Array, kernel: Array) -> Array:
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(images, kernel, (1, 1), "VALID", dimension_numbers=layout)


def _by_product(images: Array, kernel: Array) -> Array:
    patches = im2col(images, len(kernel))
    rows = patches.reshape(-1, patches.shape[-1])
    # With the filters as rows, their gradient takes a quarter less time.
    filters = jnp.moveaxis(kernel, -1, 0).reshape(kernel.shape[-1], -1)
    return jnp.einsum("nk,dk->nd", rows, filters).reshape(*patches.shape[:-1], -1)


def _by_taps(images: Array, kernel: Array) -> Array:
    size, _, channels, _ = kernel.shape
    height, width = (side - size + 1 for side in images.shape[1:3])
    products = images @ jnp.moveaxis(kernel, 2, 0).reshape(channels, -1)
    parts = jnp.split(products, size * size, axis=-1)
    first, *rest = (
        part[:, n // size : n // size + height, n % size : n % size + width]
        for n, part in enumerate(parts)
    )
    return sum(rest, first)
