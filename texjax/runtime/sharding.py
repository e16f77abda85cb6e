"""Keeping the members of a sharded batch apart."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import Array

from texjax.ops.sharding import independently

P = ParamSpec("P")
R = TypeVar("R")


def independent(function: Callable[P, R]) -> Callable[P, R]:
    """Under `vmap` over a batch with explicit sharding, each device runs `function` on its part.

    Explicit axes have no rule for many gathers, sorts and loops. Under `shard_map` none is needed,
    and no device waits for another. Without such axes, `function` is called as it is.
    """

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> R:
        leaves, tree = jax.tree.flatten((arguments, options))
        traced = {n: leaf for n, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
        if not traced:
            return function(*arguments, **options)

        def of_arrays(*arrays: Array) -> R:
            values = dict(zip(traced, arrays, strict=True))
            given = jax.tree.unflatten(tree, [values.get(*each) for each in enumerate(leaves)])
            return function(*given[0], **given[1])

        return independently(of_arrays, *traced.values())

    return run
