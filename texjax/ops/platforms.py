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


CPU = Platform(dense=False)
ACCELERATOR = Platform(dense=True)


def tuned(function: Callable[..., T], *arrays: object) -> T:
    """`function(platform, *arrays)`, with the settings of the platform that it is lowered for."""
    return jax.lax.platform_dependent(
        *arrays, cpu=partial(function, CPU), default=partial(function, ACCELERATOR)
    )
