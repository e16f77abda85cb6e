"""`jax.jit` for the stages of a method, with a place to keep them between runs.

JAX's own cache spares compilation but not tracing, which is half of a short command's time.
While a `Store` is in use, a stage asks it for a ready program.

Beside it is what a stage needs inside a caller's program: loops that stay loops under `jit`, and
types that suit a sharded batch.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

Flat = Callable[..., list[jax.Array]]
# From a program's name, its function and the arguments to its results, or to None if it declines.
Store = Callable[[str, Flat, list[jax.Array]], list[jax.Array] | None]

_store: ContextVar[Store | None] = ContextVar("store", default=None)


def in_use() -> Store | None:
    return _store.get()


@contextmanager
def using(store: Store) -> Iterator[None]:
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def stage(function: Callable[P, R]) -> Callable[P, R]:
    """Jit a function whose keyword-only arguments are static, and print as what they are.

    It must return one array, or be annotated to return a NamedTuple of arrays.
    """
    signature = inspect.signature(function)
    static = [name for name, p in signature.parameters.items() if p.kind is p.KEYWORD_ONLY]

    @wraps(function)
    def varying(*arguments: P.args, **options: P.kwargs) -> R:
        arguments = varying_alike(arguments)
        return function(*arguments, **options)

    jitted = jax.jit(varying, static_argnames=static)
    returns = signature.return_annotation

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> R:
        store = in_use()
        arrays, tree = jax.tree.flatten(arguments)

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(jitted(*jax.tree.unflatten(tree, arrays), **options))

        name = f"{function.__module__}.{function.__name__}{options}"
        if store is None or (results := store(name, flat, arrays)) is None:
            return jitted(*arguments, **options)
        return returns(*results) if hasattr(returns, "_fields") else cast(R, results[0])

    return run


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


def varying_alike(tree: T) -> T:
    """The same arrays, each marked as varying over every axis of `shard_map` that any does.

    A loop's first carry must vary as its result does. Outside `shard_map`, this does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    never = jnp.zeros((), bool)
    for leaf in jax.tree.leaves(tree):
        is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
        never |= jax.lax.full_like(jax.random.key_data(leaf) if is_key else leaf, False, bool, ())
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), tree)


def independently(function: Callable[..., R], *arrays: PyTree) -> R:
    """`function(*arrays)`. Under `vmap` over an `Explicit` axis, each device does its own part.

    Such axes have no rule for many reshapes and gathers, and XLA would gather the whole batch for
    an FFT. Under `shard_map` neither arises. A gradient then repeats the forward pass.
    """
    if not any(jax.typeof(x).sharding.mesh.explicit_axes for x in jax.tree.leaves(arrays)):
        return function(*arrays)

    def pull_back(arrays: PyTree, gradient: R) -> PyTree:
        return jax.vjp(function, *arrays)[1](gradient)

    forward = _on_each_device(function)
    differentiable = jax.custom_vjp(lambda *arrays: forward(*arrays))
    differentiable.defvjp(lambda *arrays: (forward(*arrays), arrays), _on_each_device(pull_back))
    return differentiable(*arrays)


def _on_each_device(function: Callable[..., R]) -> Callable[..., R]:
    def rule(_: int, batched: list[PyTree], *arrays: PyTree) -> tuple[R, PyTree]:
        flags = tuple(batched)
        run: Callable = jax.vmap(function, jax.tree.map(lambda f: 0 if f else None, flags))
        pairs = zip(jax.tree.leaves(arrays), jax.tree.leaves(flags), strict=True)
        shardings = [jax.typeof(array).sharding for array, flag in pairs if flag]
        if split := next((each for each in shardings if each.spec[0] is not None), None):
            spec = PartitionSpec(split.spec[0])
            specs = jax.tree.map(lambda flag: spec if flag else PartitionSpec(), flags)
            arrays = jax.sharding.reshard(
                arrays, jax.tree.map(lambda s: split.update(spec=s), specs)
            )
            run = jax.shard_map(
                run, mesh=split.mesh, in_specs=specs, out_specs=spec, check_vma=False
            )
        results = run(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    mapped = jax.custom_batching.custom_vmap(function)
    mapped.def_vmap(rule)
    return mapped
