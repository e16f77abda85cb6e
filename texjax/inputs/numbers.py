"""Checks on single numbers: counts, factors and seeds."""

import math

import numpy as np

from texjax.errors import InputError


def check_counts(**counts: object) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")


def check_scale(scale: object) -> None:
    """None leaves the choice to texjax."""
    real = isinstance(scale, int | float | np.integer | np.floating)
    if scale is not None and not (real and 0 < scale < math.inf):  # type: ignore[operator]
        raise InputError(f"the scale must be a number above 0, not {scale}.")


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed {seed} is out of range. Give 0 to {2**32 - 1}.")
