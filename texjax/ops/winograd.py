"""Winograd's F(4x4, 3x3) (Lavin and Gray, 2016): a 3x3 convolution in a quarter of the products.

Each 6x6 tile of the image and each kernel is turned into 36 numbers. The convolution is then 36
matrix products over the channels, and turning those back gives a 4x4 tile of the result.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.ops.blocks import taps
from texjax.ops.pyramid import halve
from texjax.ops.sharding import may_be_sharded, reshape, varying_like

_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_KERNEL = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)
# A matrix product needs this many tiles to reach its speed. More only fall out of the cache.
_TILES_PER_CHANNEL, _FEWEST_TILES = 4, 256

Outputs = TypeVar("Outputs")


class ConvLayer(NamedTuple):
    """What a convolutional layer does, apart from its weights."""

    border: int  # of zeros
    stride: int
    relu: bool
    pooling: str | None

    @property
    def shrink(self) -> int:
        return 2 if self.pooling else 1


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def winograd(layer: ConvLayer, image: Array, kernel: Array, bias: Array) -> Array:
    """Apply a 3x3 layer of stride 1, whose kernel and bias are float32."""
    return _forward(layer, image, kernel, bias)[0]


@partial(jax.jit, static_argnums=0)  # or a gradient would trace it twice
def _forward(layer: ConvLayer, image: Array, kernel: Array, bias: Array) -> tuple[Array, tuple]:
    """Return the result, and for the gradient one bit a value: whether it reached the result."""
    step = layer.shrink
    height, width = ((side + 2 * layer.border - 2) // step * step for side in image.shape[:2])
    late = _zero_after(image)
    transformed = _transform_kernel(kernel + late)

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
        strip = _bordered(lambda rows: image[rows], image.shape, rows, layer.border, width)
        return strip.astype(jnp.float32)

    result, passed = _in_strips(load, store, empty, transformed, (height, width))
    return result, (image, transformed, passed)


def _backward(layer: ConvLayer, saved: tuple, gradient: Array) -> tuple[Array, Array, Array]:
    image, transformed, passed = saved

    def before_activation(rows: Array) -> Array:
        spread = gradient[rows // 2].repeat(2, axis=1) if layer.pooling else gradient[rows]
        spread = spread.astype(jnp.float32)
        return jnp.where(passed[rows], spread / (4 if layer.pooling == "average" else 1), 0)

    def load(rows: Array) -> Array:
        return _bordered(before_activation, passed.shape, rows, 2 - layer.border, image.shape[1])

    def store(output: Array, strip: Array, top: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(output, strip.astype(image.dtype), top, 0)

    empty, shape = jnp.full(image.shape, _zero_after(gradient)), image.shape[:2]
    to_image = _in_strips(load, store, empty, transformed, shape, backward=True)

    # XLA drops this part when the weights are frozen.
    inner = before_activation(jnp.arange(len(passed)))
    to_kernel = kernel_gradient(image[None].astype(jnp.float32), inner[None], 3, layer.border, 1)
    return to_image, to_kernel, jnp.sum(inner, axis=(0, 1))


winograd.defvjp(_forward, _backward)


def _zero_after(x: Array) -> Array:
    """Return a zero that waits for `x`.

    XLA starts on whatever is ready. It would fill the buffers of all layers at once, and they
    could not then share memory.
    """
    return _zero_from(jnp.isnan(x[0, 0, 0])).astype(x.dtype)


@jax.custom_batching.custom_vmap
def _zero_from(flag: Bool[Array, ""]) -> Array:
    return jnp.minimum(flag.astype(jnp.float32), 0)


@_zero_from.def_vmap
def _shared_zero(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    """Share one zero over a batch, or each of its members would transform the kernel for itself.

    Devices must not wait for one another, so between them it is a constant.
    """
    if may_be_sharded(flags):
        return varying_like(jnp.zeros((), jnp.float32), flags), False
    return _zero_from(flags.any()), False


def _bordered(
    rows_of: Callable[[Array], Array], shape: tuple[int, ...], rows: Array, border: int, width: int
) -> Array:
    """Read these rows of an image of `shape` in a border of zeros, at least `width + 2` wide."""
    rows = rows - border
    inside = (rows >= 0) & (rows < shape[0])
    strip = jnp.where(inside[:, None, None], rows_of(jnp.clip(rows, 0, shape[0] - 1)), 0)
    return jnp.pad(strip, ((0, 0), (border, max(width + 2 - border - shape[1], 0)), (0, 0)))


def _activate(layer: ConvLayer, x: Float[Array, "h w c"]) -> tuple[Array, Bool[Array, "h w c"]]:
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


def kernel_gradient(
    images: Float[Array, "b h w c"],
    gradient: Float[Array, "b H W d"],
    size: int,
    border: int,
    stride: int,
) -> Float[Array, "k k c d"]:
    """Find a kernel's gradient from that of its result, by one matrix product for each tap."""
    padded = jnp.pad(images, ((0, 0), (border, border), (border, border), (0, 0)))
    over_places = ((0, 1, 2), (0, 1, 2)), ((), ())
    # Pooling drops an odd last row or column, so the gradient may be smaller than the result.
    height, width = (stride * (side - 1) + size for side in gradient.shape[1:3])
    seen = taps(padded[:, :height, :width], size, stride)
    products = jnp.stack([jax.lax.dot_general(tap, gradient, over_places) for tap in seen])
    return reshape(products, size, size, *products.shape[1:])


def _transform_kernel(kernel: Float[Array, "3 3 c d"]) -> Float[Array, "36 c d"]:
    half = _mix(_KERNEL, jnp.unstack(kernel, axis=1), axis=0)
    return _mix(_KERNEL, jnp.unstack(half, axis=1), axis=0).reshape(36, *kernel.shape[2:])


def _in_strips(
    load: Callable[[Array], Float[Array, "rows w c"]],
    store: Callable[[Outputs, Float[Array, "rows w d"], Array], Outputs],
    outputs: Outputs,
    kernel: Float[Array, "36 _ _"],
    shape: tuple[int, int],
    *,
    backward: bool = False,
) -> Outputs:
    """Compute a result of `shape` a few rows at a time, so that nothing in between is large.

    `load(rows)` gives those rows of the input, which is two pixels larger than the result.
    `store(outputs, strip, top)` puts rows of the result away; it may be given some twice, and
    `top` is even if the height is. `backward` flips the kernel and swaps its channels.
    """
    height, width = shape
    down, across = -(-height // 4), -(-width // 4)
    enough = max(_TILES_PER_CHANNEL * min(kernel.shape[1:]), _FEWEST_TILES)
    strips = min(max(down * across // enough, 1), down)
    rows = 4 * -(-down // strips)
    convolve: Callable = partial(_convolve, backward=backward)
    if down * across >= _FEWEST_TILES:
        convolve = _in_turn(convolve)

    def step(number: Array, outputs: Outputs) -> Outputs:
        top = jnp.minimum(number * rows, max(height - rows, 0))
        strip = load(top + jnp.arange(rows + 2))[:, : width + 2]
        strip = jnp.pad(strip, ((0, 0), (0, 4 * across - width), (0, 0)))
        return store(outputs, convolve(strip, kernel)[:height, :width], top)

    return jax.lax.fori_loop(0, -(-height // rows), step, outputs)


def _in_turn(function: Callable) -> Callable:
    """Under `vmap`, take one member of the batch at a time, or it would fall out of the cache.

    A batch that is spread over devices goes as one, since a loop would gather it on each.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def over_batch(_size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if may_be_sharded(arrays):
            return jax.vmap(function, tuple(0 if b else None for b in batched))(*arrays), True

        def one(members: list[Array | None]) -> Array:
            pairs = zip(arrays, members, strict=True)
            return mapped(*(shared if member is None else member for shared, member in pairs))

        members = [x if b else None for x, b in zip(arrays, batched, strict=True)]
        return jax.lax.map(one, members), True

    sequential = jax.custom_jvp(mapped)
    sequential.defjvp(partial(jax.jvp, function))  # which keeps second derivatives
    return sequential


def _convolve(
    strip: Float[Array, "h w c"], kernel: Float[Array, "36 _ _"], backward: bool
) -> Float[Array, "h-2 w-2 d"]:
    # Flipping the tiles, going in and coming out, lets both directions share one kernel.
    enter, leave = (_INPUT[:, ::-1], _OUTPUT[::-1]) if backward else (_INPUT, _OUTPUT)
    height, width = strip.shape[0] - 2, strip.shape[1] - 2
    tiles = _mix(enter, [strip[i : i + height - 3 : 4] for i in range(6)], axis=0)
    tiles = _mix(enter, [tiles[:, :, i : i + width - 3 : 4] for i in range(6)], axis=1)
    tiles = reshape(tiles, 36, -1, strip.shape[-1])
    tiles = jnp.einsum("ktc,kdc->ktd" if backward else "ktc,kcd->ktd", tiles, kernel)
    tiles = reshape(tiles, 6, 6, height // 4, width // 4, -1)
    tiles = _mix(leave, jnp.unstack(tiles, axis=1), axis=3)
    return reshape(_mix(leave, jnp.unstack(tiles), axis=1), height, width, -1)


def _mix(matrix: np.ndarray, parts: Sequence[Array], axis: int) -> Array:
    """Return `matrix @ parts`, term by term. XLA doesn't fuse two stacks, so no term repeats."""
    rows = []
    for weights in matrix.tolist():
        pairs = zip(weights, parts, strict=True)
        # There are thousands of terms, and `lax` traces them in less time than operators do.
        terms = (x if w == 1 else jax.lax.mul(x.dtype.type(w), x) for w, x in pairs if w)
        rows.append(reduce(jax.lax.add, terms))
    return jnp.stack(rows, axis)
