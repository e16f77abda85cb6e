"""The one place that knows whether a call, or an array, is being traced.

The shell's guesses about a picture are written once, for NumPy and JAX alike. With values they run
in NumPy, which has nothing to compile and can skip what doesn't apply. While tracing, the same code
becomes part of the caller's program, and gives the same answer. JAX is imported only then.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import numpy as np

from texjax.arrays import Pixels, adopted
from texjax.errors import InputError

T = TypeVar("T")


def is_traced() -> bool:
    """Tell whether this call is being built into a caller's program, as under `jit`.

    Under a bare `vmap` or `grad` it is not: arrays may lack values, but each operation runs.
    """
    import jax

    return is_tracer(jax.device_put(np.int32(0)))


def is_tracer(leaf: object) -> bool:
    """Tell whether an array stands for values that don't exist yet, without fetching any."""
    import jax

    return isinstance(leaf, jax.core.Tracer)


def values_of(array: object) -> np.ndarray | None:
    """Return an array in NumPy, or None if it is traced and has no values yet."""
    try:
        return np.asarray(adopted(array))
    except TypeError:
        return None


def concrete(array: object, name: str) -> np.ndarray:
    """Return an array in NumPy, for work that can't be traced."""
    if (values := values_of(array)) is None:
        raise InputError(
            f"{name} is traced. This works on its values, so call it outside jit and vmap."
        )
    return values


def readable(array: object) -> np.ndarray:
    """Return an array in NumPy if it has values. A traced one has the same methods."""
    values = values_of(array)
    return cast(np.ndarray, array) if values is None else values


def namespace(*arrays: Pixels) -> ModuleType:
    """Return `numpy`, or `jax.numpy` if any of the arrays is JAX's."""
    spaces = [array.__array_namespace__() for array in arrays]
    return next((space for space in spaces if space is not np), np)


def surely(condition: object) -> bool:
    """Tell whether a condition is known to hold. One that is traced is not."""
    values = values_of(condition)
    return values is not None and bool(values.all())


def either(condition: Pixels | bool, first: Callable[[], T], second: Callable[[], T]) -> T:
    """Return `first()` if the condition holds, and else `second()`. If it is traced, both run."""
    if (holds := values_of(condition)) is not None:
        return first() if holds else second()
    import jax

    return jax.tree.map(lambda *both: jax.numpy.where(condition, *both), first(), second())


def settled(going: Callable[[T], Pixels], step: Callable[[T], T], state: T, *, most: int) -> T:
    """Apply `step` to an array for as long as `going` says so, which is at `most` so many times."""
    if values_of(state) is None:
        import jax

        return jax.lax.while_loop(
            lambda pair: (pair[0] < most) & going(pair[1]),
            lambda pair: (pair[0] + 1, step(pair[1])),
            (0, state),
        )[1]
    while going(state):
        state = step(state)
    return state
