"""A convolutional layer: padding, convolution, bias, ReLU and pooling.

The layer has several kernels that give the same result, and takes the quickest for its size and
for the platform that it is lowered for.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from texjax.ops.blocks import im2col
from texjax.ops.padding import STRIPS, divides, from_strips, pad, pad_strips, to_strips
from texjax.ops.platforms import by_platform
from texjax.ops.pyramid import pool
from texjax.ops.sharding import on_mesh, varying_like
from texjax.ops.winograd import ConvLayer, kernel_gradient, winograd

# Below either of these, Winograd's transforms cost more than they save.
_FEWEST_CHANNELS = 64
_FEWEST_PIXELS = 800


_Path = Callable[[ConvLayer, str, Array, Array, Array], Array]

_LAYOUT = "NHWC", "HWIO", "NHWC"


@partial(jax.jit, static_argnames=("padding", "stride", "relu", "pooling"))
def convolve(
    image: Float[Array, "h w c"],
    kernel: Float[Array, "k k c d"],
    bias: Float[Array, " d"],
    *,
    padding: str = "zeros",
    stride: int = 1,
    relu: bool = False,
    pooling: str | None = None,
) -> Float[Array, "H W d"]:
    """Pad by half the kernel, cross-correlate and add the bias; then ReLU and pool 2x2, if asked.

    The result has the image's dtype, and sums are taken in float32.

    On a CPU a wide 3x3 layer runs by Winograd's method, to a relative 1e-5, and strip by strip:
    fresh memory costs as much there as arithmetic. That path has no forward-mode derivative.
    Other small kernels are one matrix product there. A GPU takes XLA's own convolution, and so
    does a TPU, with the image as a batch of strips.
    """
    layer = ConvLayer(len(kernel) // 2, stride, relu, pooling)
    paths = {"cpu": _cpu_path(layer, padding, image, kernel), "tpu": _tpu_path(layer, image)}
    kernels = {
        name: partial(path, layer, padding) for name, path in paths.items() if path != _whole
    }
    arrays = image, kernel.astype(image.dtype), bias.astype(jnp.float32)
    return by_platform(*arrays, **kernels, default=partial(_whole, layer, padding))


def _cpu_path(layer: ConvLayer, padding: str, image: Array, kernel: Array) -> _Path:
    height, width = (side + 2 * layer.border * (padding != "zeros") for side in image.shape[:2])
    small = min(kernel.shape[2:]) < _FEWEST_CHANNELS or height * width < _FEWEST_PIXELS
    if len(kernel) == 3 and layer.stride == 1 and not small:
        return _by_winograd
    return _by_product if len(kernel) <= 3 else _whole


def _tpu_path(layer: ConvLayer, image: Array) -> _Path:
    roomy = min(len(image) // STRIPS, image.shape[1]) > layer.border
    return _as_strips if roomy and divides(image, layer.stride * layer.shrink) else _whole


def _padded(layer: ConvLayer, padding: str, image: Array) -> tuple[ConvLayer, Array]:
    """Pad the image here, unless it is with zeros, which the convolution adds itself."""
    if padding == "zeros":
        return layer, image
    return layer._replace(border=0), pad(image, layer.border, padding)


def _whole(layer: ConvLayer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    layer, image = _padded(layer, padding, image)
    return _plain(layer, image[None], kernel, bias)[0]


def _as_strips(layer: ConvLayer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    strips = pad_strips(to_strips(image), layer.border, padding)
    return from_strips(_plain(layer._replace(border=0), strips, kernel, bias))


def _by_product(layer: ConvLayer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    """Convolve by one matrix product, whose gradient in a loop is up to 4x as fast as XLA's own."""
    padded = pad(image.astype(jnp.float32), layer.border, padding)[None]
    kernel_rows = kernel.astype(jnp.float32).reshape(-1, len(bias))
    sums = im2col(padded, len(kernel), layer.stride) @ kernel_rows
    return _finish(layer, sums, bias, image.dtype)[0]


def _by_winograd(layer: ConvLayer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    layer, image = _padded(layer, padding, image)
    # The transforms magnify rounding error, so only what is stored has the image's dtype.
    arrays = image, kernel.astype(jnp.float32), bias
    return winograd(layer, *varying_like(arrays, arrays))


def _plain(layer: ConvLayer, images: Array, kernel: Array, bias: Array) -> Array:
    sums = _cross_correlate(images, kernel, layer.border, layer.stride)
    return _finish(layer, sums, bias, images.dtype)


def _finish(layer: ConvLayer, sums: Array, bias: Array, dtype: DTypeLike) -> Array:
    x = (sums + bias[None, None, None]).astype(dtype)
    x = _relu(x) if layer.relu else x
    return pool(x, layer.pooling) if layer.pooling else x


@jax.custom_jvp
def _relu(x: Array) -> Array:
    """Return `jax.nn.relu(x)`, without the array of zeros that its derivative keeps."""
    return jnp.maximum(x, 0)


_relu.defjvps(lambda tangent, result, _: tangent * (result > 0))


def _cross_correlate(
    images: Float[Array, "b h w c"], kernel: Float[Array, "k k c d"], border: int, stride: int
) -> Float[Array, "b H W d"]:
    """Run XLA's own convolution, which adds bfloat16 products up in float32 and rounds once.

    JAX's gradients don't always run under `vmap` on a mesh: that for the kernel mixes a sharded
    batch into the channels, and JAX 0.7 can't map that for the image. Our own rules leave no
    forward-mode derivative, so they are used only on a mesh.
    """
    if on_mesh(images):
        return _with_rules(*varying_like((images, kernel), images, kernel), border, stride)
    return _correlate(images, kernel, border, stride)


def _correlate(images: Array, kernel: Array, border: int, stride: int) -> Array:
    strides, borders = (stride, stride), [(border, border)] * 2
    return jax.lax.conv_general_dilated(images, kernel, strides, borders, dimension_numbers=_LAYOUT)


def _pull_back(border: int, stride: int, saved: tuple, gradient: Array) -> tuple[Array, Array]:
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


_with_rules = jax.custom_vjp(_correlate, nondiff_argnums=(2, 3))
_with_rules.defvjp(lambda *given: (_correlate(*given), given[:2]), _pull_back)
