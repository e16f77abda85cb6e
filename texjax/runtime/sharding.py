"""Keeping the members of a sharded batch apart."""

from collections.abc import Callable
from functools import partial, wraps
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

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

        def of_arrays(arrays: dict[int, Array]) -> R:
            given = jax.tree.unflatten(tree, [arrays.get(*each) for each in enumerate(leaves)])
            return function(*given[0], **given[1])

        mapped = jax.custom_batching.custom_vmap(of_arrays)
        mapped.def_vmap(partial(_on_each_device, of_arrays))
        differentiable = jax.custom_jvp(mapped)
        differentiable.defjvp(partial(jax.jvp, of_arrays))
        return differentiable(traced)

    return run


def _on_each_device(
    function: Callable, _: int, batched: list[dict[int, bool]], arrays: dict[int, Array]
) -> tuple[PyTree, PyTree]:
    (flags,) = batched
    batch = jax.vmap(function, ({n: 0 if flag else None for n, flag in flags.items()},))
    shardings = [jax.typeof(arrays[n]).sharding for n, flag in flags.items() if flag]
    if split := next((each for each in shardings if each.spec[0] is not None), None):
        spec = PartitionSpec(split.spec[0])
        specs = {n: spec if flag else PartitionSpec() for n, flag in flags.items()}
        arrays = {
            n: jax.sharding.reshard(x, split.update(spec=specs[n])) for n, x in arrays.items()
        }
        batch = jax.shard_map(
            batch, mesh=split.mesh, in_specs=(specs,), out_specs=spec, check_vma=False
        )
    results = batch(arrays)
    return results, jax.tree.map(lambda _: True, results)
