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
    dense: bool  # slices and matrix products, in place of gathers and of kernels tuned for a cache
    steps_at_once: int  # of an optimiser, between two reports


CPU = Platform(dense=False, steps_at_once=1)
ACCELERATOR = Platform(dense=True, steps_at_once=10)


def current() -> Platform:
    """For a choice that is made in Python, outside any program."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """`function(platform, *arrays)`, with the settings of the platform that it is lowered for."""
    return jax.lax.platform_dependent(
        *arrays, cpu=partial(function, CPU), default=partial(function, ACCELERATOR)
    )
