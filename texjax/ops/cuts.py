"""Minimum cuts through an image: a seam by dynamic programming, or one of any shape by relaxation.

A seam is exact and quick, but can't turn back, so it suits only the overlap of two blocks.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from texjax.ops.platforms import Platform, tuned


def seam_cost(costs: Float[Array, "rows columns *batch"]) -> Float[Array, "*batch"]:
    """Find the least total of a path that takes one entry a row, and moves at most a column a row.

    >>> seam_cost(jnp.array([[1.0, 5.0, 9.0], [9.0, 5.0, 0.0]])).item()
    5.0
    """
    return jnp.min(_totals(costs)[0], axis=0)


def cheapest_seam(costs: Float[Array, "rows columns *batch"]) -> Int[Array, "rows *batch"]:
    """Return the column that the cheapest path takes in each row.

    >>> cheapest_seam(jnp.array([[1.0, 5.0, 9.0], [9.0, 5.0, 0.0]])).tolist()
    [1, 2]
    """
    last, totals = _totals(costs)
    columns = jax.lax.broadcasted_iota(jnp.int32, costs.shape[1:], 0)

    def step_back(below: Array, row: Array) -> tuple[Array, Array]:
        column = jnp.argmin(jnp.where(jnp.abs(columns - below[None]) <= 1, row, jnp.inf), axis=0)
        return column, column

    return jax.lax.scan(step_back, jnp.argmin(last, axis=0), totals, reverse=True)[1]


def _totals(costs: Array) -> tuple[Array, Array]:
    """Return the least total from the first row to each entry of the last, and of all rows."""

    def step(platform: Platform, above: Array, row: Array) -> tuple[Array, Array]:
        if platform.dense:  # a TPU fuses a pad, but makes each slice a kernel of its own
            rest, beyond = [(0, 0, 0)] * (above.ndim - 1), jnp.array(jnp.inf, above.dtype)
            left, right = (jax.lax.pad(above, beyond, [(n, -n, 0), *rest]) for n in (1, -1))
        else:
            left = jnp.concatenate([above[:1], above[:-1]])
            right = jnp.concatenate([above[1:], above[-1:]])
        total = row + jnp.minimum(above, jnp.minimum(left, right))
        return total, total

    def scan(platform: Platform, costs: Array) -> tuple[Array, Array]:
        return jax.lax.scan(partial(step, platform), jnp.zeros_like(costs[0]), costs)

    return tuned(scan, costs)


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
