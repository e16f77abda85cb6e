"""What differs between a CPU, a GPU and a TPU: which kernels run, and on how much at once.

A CPU wants small chunks that stay in its cache. A GPU gathers as cheaply as a CPU does, and wants
few, large kernels. A TPU wants slices and matrix products in place of gathers. The choice is made
when a program is lowered, so one traced function suits every device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


class Platform(NamedTuple):
    """A platform's settings. Each count is how many of these it works on at once."""

    dense: bool  # slices and matrix products, in place of gathers
    windows: int  # that are re-quilted
    patches: int  # in texture optimisation; a multiple of the CPU's
    distances: int  # in an exact search
    pixels: int  # that are interpolated
    steps: int  # of an optimiser, between two reports


CPU = Platform(dense=False, windows=16, patches=256, distances=1 << 21, pixels=1 << 14, steps=1)
GPU = Platform(dense=False, windows=256, patches=4608, distances=1 << 25, pixels=1 << 18, steps=10)
TPU = Platform(dense=True, windows=64, patches=3584, distances=1 << 25, pixels=1 << 16, steps=10)


def current() -> Platform:
    """Return this process's platform, for a choice that is made outside any program."""
    return {"cpu": CPU, "tpu": TPU}.get(jax.local_devices()[0].platform, GPU)


def by_platform(*arrays: object, **kernels: Callable[..., T]) -> T:
    """Call the kernel named `cpu` or `tpu` where the program is lowered for one, or `default`."""
    # `vmap` goes over each branch several times, but over a jitted function only once.
    jitted = {kernel: jax.jit(kernel) for kernel in kernels.values()}
    return jax.lax.platform_dependent(*arrays, **{name: jitted[k] for name, k in kernels.items()})


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """Call `function(platform, *arrays)` with the settings of the platform it is lowered for."""
    cpu, gpu, tpu = (partial(function, each) for each in (CPU, GPU, TPU))
    return by_platform(*arrays, cpu=cpu, tpu=tpu, default=gpu)


def stored(array: jax.Array) -> jax.Array:
    """Make a CPU keep an array in memory, where XLA would work it out again for each reader.

    It does so by a loop that never runs, since XLA fuses through an `optimization_barrier` there.
    """

    def idle_loop(array: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda x: x.ravel()[0] < jnp.finfo(jnp.float32).min, abs, array)

    return by_platform(array, cpu=idle_loop, default=lambda same: same)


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
