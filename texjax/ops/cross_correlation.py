"""XLA's own convolution, with gradients that run under `vmap` on a mesh.

JAX's rules don't always: that for the kernel mixes a sharded batch into the channels, and
JAX 0.7 can't map that for the image. The rules here leave no forward-mode derivative, so they are
used only on a mesh.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.ops.sharding import on_mesh, reshape, varying_like

_LAYOUT = "NHWC", "HWIO", "NHWC"


def cross_correlate(
    images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"], border: int, stride: int
) -> Float[Array, "b H W d"]:
    """With a `border` of zeros. XLA adds bfloat16 products up in float32, and rounds once."""
    if on_mesh(images):
        return _with_rules(*varying_like((images, kernel), images, kernel), border, stride)
    return _correlate(images, kernel, border, stride)


def kernel_gradient(
    images: Float[Array, "b h w c"],
    gradient: Float[Array, "b H W d"],
    size: int,
    border: int,
    stride: int,
) -> Float[Array, "k k c d"]:
    """From the `gradient` for the result, by one matrix product for each tap."""
    padded = jnp.pad(images, ((0, 0), (border, border), (border, border), (0, 0)))
    over_places = ((0, 1, 2), (0, 1, 2)), ((), ())
    # Pooling drops an odd last row or column, so the gradient may be smaller than the result.
    height, width = (stride * (side - 1) + size for side in gradient.shape[1:3])
    seen = taps(padded[:, :height, :width], size, stride)
    products = jnp.stack([jax.lax.dot_general(tap, gradient, over_places) for tap in seen])
    return reshape(products, size, size, *products.shape[1:])


def taps(images: Float[Array, "b h w c"], size: int, stride: int) -> list[Array]:
    """What each tap of a kernel sees, row by row, wherever the kernel fits."""
    batch, height, width, channels = images.shape
    return [
        jax.lax.slice(
            images,
            (0, y, x, 0),
            (batch, height - size + 1 + y, width - size + 1 + x, channels),
            (1, stride, stride, 1),
        )
        for y in range(size)
        for x in range(size)
    ]


def _correlate(images: Array, kernel: Array, border: int, stride: int) -> Array:
    strides, borders = (stride, stride), [(border, border)] * 2
    return jax.lax.conv_general_dilated(images, kernel, strides, borders, dimension_numbers=_LAYOUT)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _with_rules(images: Array, kernel: Array, border: int, stride: int) -> Array:
    return _correlate(images, kernel, border, stride)


def _forward(images: Array, kernel: Array, border: int, stride: int) -> tuple[Array, tuple]:
    return _correlate(images, kernel, border, stride), (images, kernel)


def _backward(border: int, stride: int, saved: tuple, gradient: Array) -> tuple[Array, Array]:
    images, kernel = saved
    borders = [
        (len(kernel) - 1 - border, side + border - 1 - stride * (outputs - 1))
        for side, outputs in zip(images.shape[1:3], gradient.shape[1:3], strict=True)
    ]
    flipped = jnp.flip(kernel, (0, 1)).swapaxes(2, 3)
    to_images = jax.lax.conv_general_dilated(
        gradient, flipped, (1, 1), borders, (stride, stride), dimension_numbers=_LAYOUT
    )
    return to_images, kernel_gradient(images, gradient, len(kernel), border, stride)


_with_rules.defvjp(_forward, _backward)
