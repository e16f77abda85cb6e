"""What differs between a CPU and an accelerator: which kernels run, and on how much at once.

A CPU wants small chunks that stay in its cache, and gathers cheaply. A GPU or a TPU wants few,
large, dense kernels. The choice is made when a program is lowered, so one traced function suits
every device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Platform(NamedTuple):
    """Each number is how many of these are worked on at once."""

    dense: bool  # slices and matrix products, in place of gathers and of kernels tuned for a cache
    windows: int  # that are re-quilted
    patches: int  # in texture optimisation; a multiple of the CPU's
    distances: int  # in an exact search
    pixels: int  # that are interpolated


CPU = Platform(dense=False, windows=16, patches=256, distances=1 << 21, pixels=1 << 14)
ACCELERATOR = Platform(dense=True, windows=64, patches=3584, distances=1 << 25, pixels=1 << 16)


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """`function(platform, *arrays)`, with the settings of the platform that it is lowered for."""
    return jax.lax.platform_dependent(
        *arrays, cpu=partial(function, CPU), default=partial(function, ACCELERATOR)
    )
