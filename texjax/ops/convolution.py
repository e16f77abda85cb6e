"""A convolutional layer: padding, convolution, bias, ReLU and pooling."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from texjax.ops.cross_correlation import cross_correlate, kernel_gradient, taps
from texjax.ops.padding import pad
from texjax.ops.platforms import tuned
from texjax.ops.pooling import pool
from texjax.ops.precision import at_least_float32
from texjax.ops.pyramid import halve
from texjax.ops.sharding import may_be_sharded, reshape, varying_like
from texjax.ops.strips import STRIPS, divides, from_strips, pad_strips, to_strips
from texjax.ops.winograd import convolve_in_strips, transform_kernel

# Below either of these, Winograd's transforms cost more than they save.
_FEWEST_CHANNELS = 64
_FEWEST_PIXELS = 800


class _Layer(NamedTuple):
    border: int  # of zeros
    stride: int
    relu: bool
    pooling: str | None

    @property
    def shrink(self) -> int:
        return 2 if self.pooling else 1


_Path = Callable[[_Layer, str, Array, Array, Array], Array]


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
    Other small kernels are one matrix product there. An accelerator takes its own convolution,
    with the image as a batch of strips.
    """
    layer = _Layer(len(kernel) // 2, stride, relu, pooling)
    paths = _cpu_path(layer, padding, image, kernel), _accelerator_path(layer, image)
    arrays = image, kernel.astype(image.dtype), bias
    if paths == (_whole, _whole):
        return _whole(layer, padding, *arrays)
    return tuned(lambda platform, *arrays: paths[platform.dense](layer, padding, *arrays), *arrays)


def _cpu_path(layer: _Layer, padding: str, image: Array, kernel: Array) -> _Path:
    height, width = (side + 2 * layer.border * (padding != "zeros") for side in image.shape[:2])
    small = min(kernel.shape[2:]) < _FEWEST_CHANNELS or height * width < _FEWEST_PIXELS
    if len(kernel) == 3 and layer.stride == 1 and not small:
        return _by_winograd
    return _by_product if len(kernel) <= 3 else _whole


def _accelerator_path(layer: _Layer, image: Array) -> _Path:
    roomy = min(len(image) // STRIPS, image.shape[1]) > layer.border
    return _as_strips if roomy and divides(image, layer.stride * layer.shrink) else _whole


def _padded(layer: _Layer, padding: str, image: Array) -> tuple[_Layer, Array]:
    """Zeros are left to the convolution itself."""
    if padding == "zeros":
        return layer, image
    return layer._replace(border=0), pad(image, layer.border, padding)


def _whole(layer: _Layer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    layer, image = _padded(layer, padding, image)
    return _plain(layer, image[None], kernel, bias)[0]


def _as_strips(layer: _Layer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    strips = pad_strips(to_strips(image), layer.border, padding)
    return from_strips(_plain(layer._replace(border=0), strips, kernel, bias))


def _by_product(layer: _Layer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    """Inside a loop, the gradient of XLA's own convolution is up to four times slower."""
    padded = pad(at_least_float32(image), layer.border, padding)[None]
    patches = jnp.concatenate(taps(padded, len(kernel), layer.stride), axis=-1)
    sums = patches @ at_least_float32(kernel).reshape(-1, len(bias))
    return _finish(layer, sums, bias, image.dtype)[0]


def _by_winograd(layer: _Layer, padding: str, image: Array, kernel: Array, bias: Array) -> Array:
    layer, image = _padded(layer, padding, image)
    # The transforms magnify rounding error, so only what is stored has the image's dtype.
    arrays = image, at_least_float32(kernel), at_least_float32(bias)
    return _winograd(layer, *varying_like(arrays, arrays))


def _plain(layer: _Layer, images: Array, kernel: Array, bias: Array) -> Array:
    sums = cross_correlate(images, kernel, layer.border, layer.stride)
    return _finish(layer, sums, bias, images.dtype)


def _finish(layer: _Layer, sums: Array, bias: Array, dtype: DTypeLike) -> Array:
    x = (sums + bias[None, None, None]).astype(dtype)
    x = _relu(x) if layer.relu else x
    return pool(x, layer.pooling) if layer.pooling else x


@jax.custom_jvp
def _relu(x: Array) -> Array:
    """As `jax.nn.relu`, whose derivative keeps a whole array of zeros."""
    return jnp.maximum(x, 0)


_relu.defjvps(lambda tangent, result, _: tangent * (result > 0))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _winograd(layer: _Layer, image: Array, kernel: Array, bias: Array) -> Array:
    return _forward(layer, image, kernel, bias)[0]


@partial(jax.jit, static_argnums=0)  # or a gradient would trace it twice
def _forward(layer: _Layer, image: Array, kernel: Array, bias: Array) -> tuple[Array, tuple]:
    """The result, and for the way back one bit a value: whether it got through to the result."""
    step = layer.shrink
    height, width = ((side + 2 * layer.border - 2) // step * step for side in image.shape[:2])
    late = _zero_after(image)
    transformed = transform_kernel(kernel + late)

    def store(outputs: tuple[Array, Array], strip: Array, top: Array) -> tuple[Array, Array]:
        values, passed = _activate(layer, strip + bias[None, None])
        write = partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
        values = values.astype(image.dtype)
        return write(outputs[0], values, top // step), write(outputs[1], passed, top)

    empty = (
        jnp.full((height // step, width // step, len(bias)), late),
        jnp.full((height, width, len(bias)), late > 0),
    )

    def load(rows: Array) -> Array:
        return at_least_float32(
            _bordered(lambda rows: image[rows], image.shape, rows, layer.border, width)
        )

    result, passed = convolve_in_strips(load, store, empty, transformed, (height, width))
    return result, (image, transformed, passed)


def _backward(layer: _Layer, saved: tuple, gradient: Array) -> tuple[Array, Array, Array]:
    image, transformed, passed = saved

    def before_activation(rows: Array) -> Array:
        spread = gradient[rows // 2].repeat(2, axis=1) if layer.pooling else gradient[rows]
        spread = at_least_float32(spread)
        return jnp.where(passed[rows], spread / (4 if layer.pooling == "average" else 1), 0)

    def load(rows: Array) -> Array:
        return _bordered(before_activation, passed.shape, rows, 2 - layer.border, image.shape[1])

    def store(output: Array, strip: Array, top: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(output, strip.astype(image.dtype), top, 0)

    empty, shape = jnp.full(image.shape, _zero_after(gradient)), image.shape[:2]
    to_image = convolve_in_strips(load, store, empty, transformed, shape, backward=True)

    # XLA drops this part when the weights are frozen.
    inner = before_activation(jnp.arange(len(passed)))
    to_kernel = kernel_gradient(at_least_float32(image)[None], inner[None], 3, layer.border, 1)
    return to_image, to_kernel, jnp.sum(inner, axis=(0, 1))


_winograd.defvjp(_forward, _backward)


def _zero_after(x: Array) -> Array:
    """A zero that waits for `x`.

    XLA starts on whatever is ready. It would fill the buffers of all layers at once, and they
    could not then share memory.
    """
    return _zero_from(jnp.isnan(x[0, 0, 0])).astype(x.dtype)


@jax.custom_batching.custom_vmap
def _zero_from(flag: Bool[Array, ""]) -> Array:
    return jnp.minimum(flag.astype(jnp.float32), 0)


@_zero_from.def_vmap
def _shared_zero(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    """A batch shares one zero, or each of its members would transform the kernel for itself.

    Devices must not wait for one another, so between them it is a constant.
    """
    if may_be_sharded(flags):
        return varying_like(jnp.zeros((), jnp.float32), flags), False
    return _zero_from(flags.any()), False


def _bordered(
    rows_of: Callable[[Array], Array], shape: tuple[int, ...], rows: Array, border: int, width: int
) -> Array:
    """These rows of an image of `shape` in a border of zeros, at least `width + 2` wide."""
    rows = rows - border
    inside = (rows >= 0) & (rows < shape[0])
    strip = jnp.where(inside[:, None, None], rows_of(jnp.clip(rows, 0, shape[0] - 1)), 0)
    return jnp.pad(strip, ((0, 0), (border, max(width + 2 - border - shape[1], 0)), (0, 0)))


def _activate(layer: _Layer, x: Float[Array, "h w c"]) -> tuple[Array, Bool[Array, "h w c"]]:
    passed = x > 0 if layer.relu else jnp.ones(x.shape, bool)
    x = jnp.maximum(x, 0) if layer.relu else x
    if layer.pooling != "max":
        return halve(x) if layer.pooling else x, passed
    squares = reshape(x, len(x) // 2, 2, -1, 2, x.shape[-1])
    a, b, c, d = (squares[:, row, :, column] for row in (0, 1) for column in (0, 1))
    top = jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d))
    first = jnp.where(a == top, 0, jnp.where(b == top, 1, jnp.where(c == top, 2, 3)))
    winners = first[:, None, :, None] == jnp.arange(4).reshape(1, 2, 1, 2, 1)
    return top, passed & reshape(winners, *x.shape)
