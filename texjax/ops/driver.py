"""How the core runs the parts of a method, and the one loop that drives every step.

A method is a few large pure functions, and loops over pure steps. It runs them through the
`Driver` that it is given. This one makes them part of whatever program is being built, with
arrays at their true sizes and each loop a `scan`. The shell has another, which runs the same
functions one by one, so that it can report progress, be interrupted, and share compiled programs
between sizes. A method's result is the same with either.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from texjax.arrays import Tree
from texjax.ops.sharding import varying_alike, varying_like

T = TypeVar("T")
Step = Callable[..., tuple[T, Tree]]  # step(number, state, *constants, **static) -> (state, info)
Static = tuple[tuple[str, Hashable], ...]


class Driver:
    """Runs a method's parts within one program. It has no state, and reports to nobody."""

    def call(self, function: Callable[..., T], *arrays: Tree, **static: Hashable) -> T:
        """Return `function(*arrays, **static)`, which is compiled as a whole.

        For its program to be kept between runs, the function must be defined at the top of a
        module, and return arrays in tuples, lists, dicts or NamedTuples.
        """
        return _compiled(function, tuple(static.items()), *arrays)

    def loop(
        self, step: Step[T], state: T, count: int, *constants: Tree, **static: Hashable
    ) -> tuple[T, Tree]:
        """Run `state, info = step(number, state, *constants, **static)` for `count` numbers from 0.

        Returns the last state, and the infos stacked. The loop is all of this driver's work.
        """
        leaves, infos = self.call(
            take_steps, 0, state, constants, step=step, count=count, static=tuple(static.items())
        )
        return jax.tree.unflatten(jax.tree.structure(state), leaves), infos

    def padded(self, size: int, step: int) -> int:
        """Return the room to make for `size` items: that many, or the next multiple of `step`."""
        return size

    def split(self, works: Sequence[float | int]) -> "list[Driver]":
        """Return a driver for each of several jobs in a row, whose times are as `works`."""
        return [self] * len(works)

    def finish(self, result: T) -> T:
        """Say that this driver's work is done once `result` is, and return that."""
        return result

    def preview(self, draw: Callable[..., ArrayLike], *arrays: Tree) -> None:
        """Offer `draw(*arrays)` as the picture so far. It is drawn only if someone is watching."""


def apply(function: Callable[..., T], static: Static, *arrays: Tree) -> T:
    """Call a part of a method, with types that suit a batch under `shard_map`."""
    return function(*varying_alike(arrays), **dict(static))


_compiled = jax.jit(apply, static_argnums=(0, 1))


def take_steps(
    first: ArrayLike, state: Tree, constants: Tree, *, step: Step[Tree], count: int, static: Static
) -> tuple[list[jax.Array], Tree]:
    """Return the leaves of the state after `count` steps from number `first`, and the infos."""

    def advance(state: Tree, number: jax.Array) -> tuple[Tree, Tree]:
        moved, info = step(number, state, *constants, **dict(static))
        return varying_like(moved, state), info

    numbers = jnp.asarray(first, jnp.int32) + jnp.arange(count, dtype=jnp.int32)
    if count == 1:  # On a CPU, XLA runs a loop's body more slowly than a program of its own.
        state, info = advance(state, numbers[0])
        return jax.tree.leaves(state), jax.tree.map(partial(jnp.expand_dims, axis=0), info)
    state, infos = jax.lax.scan(advance, state, numbers)
    return jax.tree.leaves(state), infos
