"""What differs between a CPU and an accelerator: which kernels run, and on how much at once.

A CPU wants small chunks that stay in its cache, and gathers cheaply. A GPU or a TPU wants few,
large, dense kernels. The choice is made when a program is lowered, so one traced function suits
every device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


class Platform(NamedTuple):
    """A platform's settings. Each count is how many of these it works on at once."""

    dense: bool  # slices and matrix products, in place of gathers and of kernels tuned for a cache
    windows: int  # that are re-quilted
    patches: int  # in texture optimisation; a multiple of the CPU's
    distances: int  # in an exact search
    pixels: int  # that are interpolated
    cosines: int  # in the guided loss; the accelerator's also bounds what a CPU holds
    strips: int  # of one image, as the batch of a convolution
    steps: int  # of an optimiser, between two reports
    quilt_bytes: int  # of working memory for a quilt, whatever its size


CPU = Platform(
    dense=False,
    windows=16,
    patches=256,
    distances=1 << 21,
    pixels=1 << 14,
    cosines=1 << 19,
    strips=1,
    steps=1,
    quilt_bytes=0,
)
ACCELERATOR = Platform(
    dense=True,
    windows=64,
    patches=3584,
    distances=1 << 25,
    pixels=1 << 16,
    cosines=1 << 25,
    strips=8,
    steps=10,
    quilt_bytes=1_700_000_000,
)


def current() -> Platform:
    """Return this process's platform, for a choice that is made outside any program."""
    return CPU if jax.local_devices()[0].platform == "cpu" else ACCELERATOR


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """Call `function(platform, *arrays)` with the settings of the platform it is lowered for."""
    # `vmap` goes over each branch several times, but over a jitted function only once.
    cpu, accelerator = (jax.jit(partial(function, each)) for each in (CPU, ACCELERATOR))
    return jax.lax.platform_dependent(*arrays, cpu=cpu, default=accelerator)


def stored(array: jax.Array) -> jax.Array:
    """Make XLA keep an array in memory, where it would work it out again for each reader.

    It does so by a loop that never runs, since XLA fuses through an `optimization_barrier`.
    """
    return jax.lax.while_loop(lambda x: x.ravel()[0] < jnp.finfo(jnp.float32).min, abs, array)


def bounded_loop(
    start: jax.Array, stop: jax.Array, step: Callable[[jax.Array, T], T], state: T, *, most: int
) -> T:
    """Run `fori_loop` with a traced `stop` that is known never to pass `most`.

    The bound changes no result. It shows in the compiled program, whose cost can then be added up.
    """

    def unfinished(carry: tuple[jax.Array, T]) -> jax.Array:
        return (carry[0] < stop) & (carry[0] < most)

    step = jax.jit(step)  # for the same reason as in `tuned`
    return jax.lax.while_loop(unfinished, lambda c: (c[0] + 1, step(*c)), (start, state))[1]
