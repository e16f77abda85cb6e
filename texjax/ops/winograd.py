"""Winograd's F(4x4, 3x3) (Lavin and Gray, 2016): a 3x3 convolution in a quarter of the products.

Each 6x6 tile of the image and each kernel is turned into 36 numbers. The convolution is then 36
matrix products over the channels, and turning those back gives a 4x4 tile of the result.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.sharding import may_be_sharded, reshape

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

Outputs = TypeVar("Outputs")

_TILES_PER_CHANNEL, _FEWEST_TILES = 4, 256


def transform_kernel(kernel: Float[Array, "3 3 c d"]) -> Float[Array, "36 c d"]:
    half = _mix(_KERNEL, jnp.unstack(kernel, axis=1), axis=0)
    return _mix(_KERNEL, jnp.unstack(half, axis=1), axis=0).reshape(36, *kernel.shape[2:])


def convolve_in_strips(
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
    # A matrix product needs this many tiles to reach its speed. More only fall out of the cache.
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
    """`matrix @ parts`, term by term. XLA doesn't fuse two stacks, so no term is computed twice."""
    rows = []
    for weights in matrix.tolist():
        pairs = zip(weights, parts, strict=True)
        # There are thousands of terms, and `lax` traces them in less time than operators do.
        terms = (x if w == 1 else jax.lax.mul(x.dtype.type(w), x) for w, x in pairs if w)
        rows.append(reduce(jax.lax.add, terms))
    return jnp.stack(rows, axis)
