"""Loops that suit both a caller's program and stages that run one by one."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from texjax.ops.staging import in_use

T = TypeVar("T")


def in_one_program() -> bool:
    """Whether stages are being traced into a caller's program, as under `jit`, and not run."""
    return in_use() is None and isinstance(jax.device_put(np.int32(0)), jax.core.Tracer)


def repeat(
    step: Callable[[T, jax.Array], T],
    state: T,
    items: np.ndarray,
    report: Callable[[T], None] = lambda state: None,
) -> T:
    """Run `state = step(state, item)` for each item, and `report` each state.

    Under `jit` this is one `scan`, so that the step compiles once, and reports come at the end.
    The first state must then vary under `shard_map` as the last does.
    """
    if not len(items):
        return state
    if in_one_program():
        state, _ = jax.lax.scan(lambda old, x: (step(old, x), None), state, jnp.asarray(items))
        for _ in items:
            report(state)
        return state
    for item in items:
        state = step(state, jax.device_put(item))
        report(state)
    return state


def stored(array: jax.Array) -> jax.Array:
    """The same, after a loop that never runs. XLA would work it out again for each reader."""
    return jax.lax.while_loop(lambda x: x.ravel()[0] < jnp.finfo(jnp.float32).min, abs, array)


def bounded_loop(
    start: jax.Array,
    stop: jax.Array,
    step: Callable[[jax.Array, T], T],
    state: T,
    *,
    most: int | None,
) -> T:
    """`fori_loop`, with a traced `stop` that is known never to pass `most`.

    The bound changes no result. It shows in the compiled program, whose cost can then be added up.
    """

    def unfinished(carry: tuple[jax.Array, T]) -> jax.Array:
        return carry[0] < stop if most is None else (carry[0] < stop) & (carry[0] < most)

    return jax.lax.while_loop(unfinished, lambda c: (c[0] + 1, step(*c)), (start, state))[1]
