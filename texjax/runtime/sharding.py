"""Keeping the members of a sharded batch apart."""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax
from jaxtyping import Array

from texjax.ops.sharding import per_device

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
        if not any(jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in traced.values()):
            return function(*arguments, **options)

        def of_arrays(*arrays: Array) -> R:
            values = dict(zip(traced, arrays, strict=True))
            given = jax.tree.unflatten(tree, [values.get(*each) for each in enumerate(leaves)])
            return function(*given[0], **given[1])

        differentiable = jax.custom_jvp(per_device(of_arrays))
        differentiable.defjvp(partial(jax.jvp, of_arrays))
        return differentiable(*traced.values())

    return run
