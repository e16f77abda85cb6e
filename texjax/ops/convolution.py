"""A convolutional layer: padding, convolution, bias, ReLU and pooling."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from texjax.ops.padding import pad
from texjax.ops.pooling import pool
from texjax.ops.pyramid import halve
from texjax.ops.winograd import convolve_in_strips, transform_kernel

# Below either of these, Winograd's transforms cost more than they save.
_FEWEST_CHANNELS = 64
_FEWEST_PIXELS = 800


class _Layer(NamedTuple):
    border: int  # of zeros
    stride: int
    relu: bool
    pooling: str | None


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

    On a CPU a wide 3x3 layer runs by Winograd's method, to a relative 1e-5, and strip by strip:
    fresh memory costs as much there as arithmetic. That path has no forward-mode derivative.
    """
    border = len(kernel) // 2
    if padding != "zeros":
        image, border = pad(image, border, padding), 0
    layer = _Layer(border, stride, relu, pooling)
    small = min(kernel.shape[2:]) < _FEWEST_CHANNELS or image[..., 0].size < _FEWEST_PIXELS
    if len(kernel) != 3 or stride != 1 or small:
        return _plain(layer, image, kernel, bias)
    return jax.lax.platform_dependent(
        image, kernel, bias, cpu=partial(_tuned, layer), default=partial(_plain, layer)
    )


def _plain(layer: _Layer, image: Array, kernel: Array, bias: Array) -> Array:
    strides, borders = (layer.stride,) * 2, [(layer.border,) * 2] * 2
    layout = "NHWC", "HWIO", "NHWC"
    x = jax.lax.conv_general_dilated(
        image[None], kernel, strides, borders, dimension_numbers=layout
    )
    x = x[0] + bias[None, None]
    x = _relu(x) if layer.relu else x
    return pool(x, layer.pooling) if layer.pooling else x


@jax.custom_jvp
def _relu(x: Array) -> Array:
    """As `jax.nn.relu`, whose derivative keeps a whole array of zeros."""
    return jnp.maximum(x, 0)


_relu.defjvps(lambda tangent, result, _: tangent * (result > 0))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _tuned(layer: _Layer, image: Array, kernel: Array, bias: Array) -> Array:
    return _forward(layer, image, kernel, bias)[0]


def _forward(layer: _Layer, image: Array, kernel: Array, bias: Array) -> tuple[Array, tuple]:
    """The result, and for the way back one bit a value: whether it got through to the result."""
    step = 2 if layer.pooling else 1
    height, width = ((side + 2 * layer.border - 2) // step * step for side in image.shape[:2])
    late = _zero_after(image)
    transformed = transform_kernel(kernel + late)

    def store(outputs: tuple[Array, Array], strip: Array, top: Array) -> tuple[Array, Array]:
        values, passed = _activate(layer, strip + bias[None, None])
        write = partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
        return write(outputs[0], values, top // step), write(outputs[1], passed, top)

    empty = (
        jnp.full((height // step, width // step, len(bias)), late),
        jnp.full((height, width, len(bias)), late > 0),
    )

    def load(rows: Array) -> Array:
        return _bordered(lambda rows: image[rows], image.shape, rows, layer.border, width)

    result, passed = convolve_in_strips(load, store, empty, transformed, (height, width))
    return result, (image, kernel, bias, transformed, passed)


def _backward(layer: _Layer, saved: tuple, gradient: Array) -> tuple[Array, Array, Array]:
    image, kernel, bias, transformed, passed = saved

    def before_activation(rows: Array) -> Array:
        spread = gradient[rows // 2].repeat(2, axis=1) if layer.pooling else gradient[rows]
        return jnp.where(passed[rows], spread / (4 if layer.pooling == "average" else 1), 0)

    def load(rows: Array) -> Array:
        return _bordered(before_activation, passed.shape, rows, 2 - layer.border, image.shape[1])

    store = partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
    empty, shape = jnp.full_like(image, _zero_after(gradient)), image.shape[:2]
    to_image = convolve_in_strips(load, store, empty, transformed, shape, backward=True)

    # XLA drops this part when the weights are frozen.
    def linear(kernel: Array, bias: Array) -> Array:
        whole = _plain(layer._replace(relu=False, pooling=None), image, kernel, bias)
        return whole[: passed.shape[0], : passed.shape[1]]

    to_kernel, to_bias = jax.vjp(linear, kernel, bias)[1](
        before_activation(jnp.arange(len(passed)))
    )
    return to_image, to_kernel, to_bias


_tuned.defvjp(_forward, _backward)


def _zero_after(x: Array) -> Array:
    """A zero that waits for `x`.

    XLA starts on whatever is ready. It would fill the buffers of all layers at once, and they
    could not then share memory.
    """
    return _zero_from(jnp.isnan(x[0, 0, 0])).astype(x.dtype)


@jax.custom_batching.custom_vmap
def _zero_from(flag: Bool[Array, ""]) -> Array:
    return jnp.minimum(flag.astype(jnp.float32), 0)


# A batch shares one zero, or each of its members would transform the kernel for itself.
_zero_from.def_vmap(lambda _size, _batched, flags: (_zero_from(flags.any()), False))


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
    squares = x.reshape(len(x) // 2, 2, -1, 2, x.shape[-1])
    a, b, c, d = (squares[:, row, :, column] for row in (0, 1) for column in (0, 1))
    top = jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d))
    first = jnp.where(a == top, 0, jnp.where(b == top, 1, jnp.where(c == top, 2, 3)))
    winners = first[:, None, :, None] == jnp.arange(4).reshape(1, 2, 1, 2, 1)
    return top, passed & winners.reshape(x.shape)
