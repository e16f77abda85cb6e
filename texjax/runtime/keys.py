"""What every front door does first: check its key, and find its part of a sharded batch."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Array

from texjax.errors import InputError
from texjax.inputs.tracing import concrete, is_tracer
from texjax.ops.sharding import independently


def checked_key(key: object) -> Array:
    """Return a typed key, from one or from the raw pair that `PRNGKey` gives."""
    shape, dtype = getattr(key, "shape", None), getattr(key, "dtype", np.float32)
    if shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return cast(Array, key)
    if shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(cast(Array, key))
    raise InputError("key must be one PRNG key, such as jax.random.key(0). Use jax.vmap for many.")


def concrete_key(key: object) -> Array:
    """Return a key with values, for work that looks at what it has drawn."""
    concrete(jax.random.key_data(typed := checked_key(key)), "the key")
    return typed


P = ParamSpec("P")
R = TypeVar("R")


def pick_leaves(
    tree: R, wanted: Callable[[object], bool]
) -> tuple[list[Array], Callable[[Sequence[Array]], R]]:
    """Return the wanted leaves of a tree, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    picked = {n: leaf for n, leaf in enumerate(leaves) if wanted(leaf)}

    def rebuilt(arrays: Sequence[Array]) -> R:
        others = dict(zip(picked, arrays, strict=True))
        return jax.tree.unflatten(structure, [others.get(*each) for each in enumerate(leaves)])

    return list(picked.values()), rebuilt


def independent(function: Callable[P, R]) -> Callable[P, R]:
    """Under `vmap` over a batch with explicit sharding, each device runs `function` on its part.

    Explicit axes have no rule for many gathers, sorts and loops. Under `shard_map` none is needed,
    and no device waits for another. Without such axes, `function` is called as it is.
    """

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> R:
        traced, rebuilt = pick_leaves((arguments, options), is_tracer)
        if not traced:
            return function(*arguments, **options)

        def of_arrays(*arrays: Array) -> R:
            arguments, options = rebuilt(arrays)
            return function(*arguments, **options)

        return independently(of_arrays, *traced)

    return run
