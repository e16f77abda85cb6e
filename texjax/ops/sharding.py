"""What a kernel needs in order to run on a batch that is spread over several devices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

T = TypeVar("T")


def reshape(x: jax.Array, *shape: int) -> jax.Array:
    """`x.reshape(shape)`, in a form that runs under `vmap` over an `Explicit` mesh axis.

    JAX can tell the result's sharding only if one axis is split, or one run of axes merged. So
    this merges them all and splits them again, which XLA makes one step.
    """
    return x.reshape(-1).reshape(shape)


def varying_like(tree: T, *others: object) -> T:
    """`tree`, typed under `shard_map` as differing between devices wherever any of `others` does.

    A loop's first carry must vary as its result will, and the arguments of a `custom_vjp` as
    their gradients will. This is `lax.pcast(..., to="varying")` in a form that every supported
    JAX has. Outside `shard_map` it does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    never = jnp.zeros((), bool)
    for leaf in jax.tree.leaves(others):
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        never |= jax.lax.full_like(jax.random.key_data(leaf) if is_key else leaf, False, bool, ())
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), tree)


def varying_alike(tree: T) -> T:
    """Each array of `tree`, typed as varying wherever any of them does."""
    return varying_like(tree, tree)


def independently(function: Callable[..., T], *arrays: jax.Array) -> T:
    """`function(*arrays)`, by `per_device` if they lie on an `Explicit` mesh axis.

    Such axes have no rule for many reshapes and gathers. A gradient then repeats the forward pass.
    """
    if not any(jax.typeof(x).sharding.mesh.explicit_axes for x in arrays):
        return function(*arrays)

    def pull_back(arrays: tuple[jax.Array, ...], gradient: T) -> tuple[jax.Array, ...]:
        leaves, tree = jax.tree.flatten(gradient)

        def flat(*both: jax.Array) -> tuple[jax.Array, ...]:
            both, n = varying_alike(both), len(arrays)
            return jax.vjp(function, *both[:n])[1](jax.tree.unflatten(tree, both[n:]))

        return per_device(flat)(*arrays, *leaves)

    forward = per_device(function)
    differentiable = jax.custom_vjp(lambda *arrays: forward(*arrays))
    differentiable.defvjp(lambda *arrays: (forward(*arrays), arrays), pull_back)
    return differentiable(*arrays)


def per_device(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap` over an `Explicit` mesh axis, have each device run its own part of the batch.

    XLA would gather the whole batch for an FFT. The arguments are arrays, and there is no
    reverse-mode derivative, so use it within a `custom_vjp`, on constants, or by `independently`.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def over_batch(_size: int, batched: list[bool], *arrays: jax.Array) -> tuple[T, object]:
        batch = jax.vmap(function, tuple(0 if b else None for b in batched))
        sharding = jax.typeof(arrays[batched.index(True)]).sharding
        if (axis := sharding.spec[0]) is not None:
            specs = tuple(PartitionSpec(axis) if b else PartitionSpec() for b in batched)
            batch = jax.shard_map(
                batch, mesh=sharding.mesh, in_specs=specs, out_specs=PartitionSpec(axis)
            )
        results = per_device(batch)(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def on_mesh(x: jax.Array) -> bool:
    """Whether a mesh of any kind and size is set, or `x` lies on one."""
    return not (jax.sharding.get_abstract_mesh().empty and jax.typeof(x).sharding.mesh.empty)


def may_be_sharded(*arrays: object) -> bool:
    """Whether these may lie across devices, so that a loop over an axis would gather them first."""
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)]
    return any(
        size > 1 and kind != AxisType.Manual
        for mesh in (jax.sharding.get_abstract_mesh(), *meshes)
        for size, kind in zip(mesh.axis_sizes, mesh.axis_types or (), strict=True)
    )
