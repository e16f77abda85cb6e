"""The cheapest path down a table of costs, by dynamic programming."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from texjax.ops.platforms import Platform, tuned


def seam_cost(costs: Float[Array, "rows columns *batch"]) -> Float[Array, "*batch"]:
    """The least total of a path that takes one entry a row, and moves at most a column a row.

    >>> seam_cost(jnp.array([[1.0, 5.0, 9.0], [9.0, 5.0, 0.0]])).item()
    5.0
    """
    return jnp.min(_totals(costs)[0], axis=0)


def cheapest_seam(costs: Float[Array, "rows columns *batch"]) -> Int[Array, "rows *batch"]:
    """The column that this path takes in each row.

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
    """The least total of any path from the first row: to each entry of the last, and of all."""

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
