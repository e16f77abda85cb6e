"""What differs between a CPU and an accelerator: which kernels run, and on how much at once.

A CPU wants small chunks that stay in its cache, and gathers cheaply. A GPU or a TPU wants few,
large, dense kernels. The choice is made when a program is lowered, so one traced function suits
every device.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple, TypeVar

import jax

T = TypeVar("T")

# JAX keeps traces under such a context apart from others. An older JAX has none.
_HERE = jax.make_user_context(False) if hasattr(jax, "make_user_context") else None


class Platform(NamedTuple):
    """Each count is how many of these are worked on at once."""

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
    """For a choice that is made in Python, outside any program."""
    return CPU if jax.local_devices()[0].platform == "cpu" else ACCELERATOR


def for_this_platform() -> AbstractContextManager[object]:
    """Inside, only the current platform's kernels are traced, which is quicker."""
    return nullcontext() if _HERE is None else _HERE(True)


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """`function(platform, *arrays)`, with the settings of the platform that it is lowered for."""
    if _HERE is not None and _HERE.value:
        return function(current(), *arrays)
    return jax.lax.platform_dependent(
        *arrays, cpu=partial(function, CPU), default=partial(function, ACCELERATOR)
    )
