"""`jax.jit` for the stages of a method, with a place to keep them between runs.

JAX's own cache spares compilation but not tracing, which is half of a short command's time.
While a `Store` is in use, a stage asks it for a ready program.

Beside it is what a stage needs inside a caller's program: loops that stay loops under `jit`, and
types that suit a sharded batch.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar, cast

import jax

from texjax.ops.sharding import varying_alike

P = ParamSpec("P")
R = TypeVar("R")

Flat = Callable[..., list[jax.Array]]
# From a program's name, its function and the arguments to its results, or to None if it declines.
Store = Callable[[str, Flat, list[jax.Array]], list[jax.Array] | None]

KEPT = 16  # programs of each stage. One takes a few megabytes, and each new size needs its own.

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


def from_store(function: Callable[..., R], like: R, *arguments: object) -> R:
    """`function(*arguments)`, whose result has the structure of `like`, through any store in use.

    It suits arguments that hold functions, as a loss does. The program is named by their names, so
    it is not stored if one of them is local, and could have captured anything.
    """
    leaves, tree = jax.tree.flatten(arguments)
    name = "" if in_use() is None else re.sub(r" at 0x\w+", "", f"{function} {tree}")
    if (store := in_use()) is None or "<locals>" in name or "<lambda>" in name:
        return function(*arguments)

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, arrays)))

    if (results := store(name, flat, list(map(jax.numpy.asarray, leaves)))) is None:
        return function(*arguments)
    return cast(R, jax.tree.unflatten(jax.tree.structure(like), results))


def stage(function: Callable[P, R]) -> Callable[P, R]:
    """Jit a function whose keyword-only arguments are static, and print as what they are.

    It must return one array, or be annotated to return a NamedTuple of arrays. Only the programs
    that were last used are kept.
    """
    signature = inspect.signature(function)
    static = [name for name, p in signature.parameters.items() if p.kind is p.KEYWORD_ONLY]

    @lru_cache(KEPT)
    def jit_for(*sizes: object) -> Callable[P, R]:
        """JAX keeps a function's programs for as long as the function lives."""

        @wraps(function)
        def varying(*arguments: P.args, **options: P.kwargs) -> R:
            arguments = varying_alike(arguments)
            return function(*arguments, **options)

        return jax.jit(varying, static_argnames=static)

    returns = signature.return_annotation

    @wraps(function)
    def run(*arguments: P.args, **options: P.kwargs) -> R:
        store = in_use()
        arrays, tree = jax.tree.flatten(arguments)
        jitted = jit_for(*options.items(), *(getattr(array, "shape", ()) for array in arrays))

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(jitted(*jax.tree.unflatten(tree, arrays), **options))

        name = f"{function.__module__}.{function.__name__}{options}"
        if store is None or (results := store(name, flat, arrays)) is None:
            return jitted(*arguments, **options)
        return returns(*results) if hasattr(returns, "_fields") else cast(R, results[0])

    return run
