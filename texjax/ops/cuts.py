"""Minimum cuts through an image: a seam by dynamic programming, or one of any shape by relaxation.

A seam is exact and quick, but can't turn back, so it suits only the overlap of two blocks.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from texjax.ops.platforms import by_platform

_ROWS_A_KERNEL = 3  # on a GPU. Each one more saves launches, and triples the work that is repeated.


def seam_cost(costs: Float[Array, "rows columns *batch"]) -> Float[Array, "*batch"]:
    """Find the least total of a path that takes one entry a row, and moves at most a column a row.

    >>> seam_cost(jnp.array([[1.0, 5.0, 9.0], [9.0, 5.0, 0.0]])).item()
    5.0
    """
    return jnp.min(_totals(costs)[0], axis=0)


def cheapest_seam(costs: Float[Array, "rows columns *batch"]) -> Int[Array, "rows *batch"]:
    """Return the column that the cheapest path takes in each row. There may be up to 16 columns.

    >>> cheapest_seam(jnp.array([[1.0, 5.0, 9.0], [9.0, 5.0, 0.0]])).tolist()
    [1, 2]
    """
    last, totals = _totals(costs)
    # A row's best moves are two bits each of one number, so tracing the path back reads no table.
    left, right = _by_pads(totals, 1)
    moves = jnp.where(left <= jnp.minimum(totals, right), 0, 1 + jnp.int32(right < totals))
    bits = 2 * jax.lax.broadcasted_iota(jnp.int32, moves.shape, 1)
    rows = jnp.sum(moves << bits, axis=1, dtype=jnp.int32)

    def step_back(below: Array, row: Array) -> tuple[Array, Array]:
        return (below + (row >> 2 * below & 3) - 1,) * 2

    def trace_back(unroll: bool, column: Array, rows: Array) -> Array:
        column, rows = jax.lax.optimization_barrier((column, rows))
        return jax.lax.scan(step_back, column, rows, reverse=True, unroll=unroll)[1]

    looped, unrolled = partial(trace_back, False), partial(trace_back, True)
    return by_platform(jax.lax.argmin(last, 0, jnp.int32), rows, cpu=looped, default=unrolled)


def _totals(costs: Array) -> tuple[Array, Array]:
    """Return the least total from the first row to each entry of the last, and of all rows."""

    def step(sideways: Callable[[Array], list[Array]], above: Array, row: Array) -> tuple:
        return (row + jnp.minimum(above, jnp.minimum(*sideways(above))),) * 2

    def looped(sideways: Callable[[Array], list[Array]], costs: Array) -> tuple[Array, Array]:
        return jax.lax.scan(partial(step, sideways), jnp.zeros_like(costs[0]), costs)

    def unrolled(costs: Array) -> tuple[Array, Array]:
        totals, advance = list(jnp.unstack(costs)), jax.jit(partial(step, _by_pads))
        for n in range(1, len(totals)):
            total, _ = advance(totals[n - 1], totals[n])
            totals[n] = total if n % _ROWS_A_KERNEL else jax.lax.optimization_barrier(total)
        return totals[-1], jnp.stack(totals)

    cpu, tpu = partial(looped, _by_slices), partial(looped, _by_pads)
    return by_platform(costs, cpu=cpu, tpu=tpu, default=unrolled)


def _by_slices(row: Array) -> list[Array]:
    """Give each entry its neighbours on the left and on the right."""
    return [jnp.concatenate([row[:1], row[:-1]]), jnp.concatenate([row[1:], row[-1:]])]


def _by_pads(row: Array, axis: int = 0) -> list[Array]:
    """An accelerator fuses a pad, where a TPU makes each slice a kernel of its own."""
    edges = ([(n * (a == axis), -n * (a == axis), 0) for a in range(row.ndim)] for n in (1, -1))
    return [jax.lax.pad(row, jnp.array(jnp.inf, row.dtype), each) for each in edges]


def minimum_cut(
    lengths: Float[Array, "h w"], costs: Float[Array, "h w"], start: Float[Array, "h w"], steps: int
) -> Float[Array, "h w"]:
    """Find the u in 0..1 that lowers Σ length·|∇u| + cost·u. The cut is where it passes a half.

    These are the primal-dual steps of Chambolle and Pock (2011), which move a cut about a pixel in
    every five.
    """

    def forward(u: Array, axis: int) -> Array:
        return jnp.pad(jnp.diff(u, axis=axis), [(0, int(a == axis)) for a in (0, 1)])

    def backward(p: Array, axis: int) -> Array:
        return jnp.diff(jnp.pad(p, [(int(a == axis), 0) for a in (0, 1)]), axis=axis)

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, ahead, down, across = state
        down, across = down + forward(ahead, 0) / 8, across + forward(ahead, 1) / 8
        shrink = jnp.minimum(1, lengths * jax.lax.rsqrt(down**2 + across**2 + 1e-12))
        down, across = shrink * down, shrink * across
        new = jnp.clip(u + backward(down, 0) + backward(across, 1) - costs, 0, 1)
        return new, 2 * new - u, down, across

    return jax.lax.fori_loop(0, steps, step, (start, start, 0 * costs, 0 * costs))[0]
