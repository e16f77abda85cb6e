"""Checks on single numbers: counts, factors and seeds."""

import math
import re

import numpy as np

from texjax.errors import InputError


def check_scale(scale: object) -> None:
    """None leaves the choice to texjax."""
    real = isinstance(scale, int | float | np.integer | np.floating)
    if scale is not None and not (real and 0 < scale < math.inf):  # type: ignore[operator]
        raise InputError(f"the scale must be a number above 0, not {scale}.")


def parse_factor(text: str, name: str) -> float:
    """A number as people type it: with a decimal point or comma, in per cent, or as a fraction.

    >>> [parse_factor(text, "--scale") for text in ("0.5", "0,5", "50 %", "1/2", "2x", "1:100")]
    [0.5, 0.5, 0.5, 0.5, 2.0, 0.01]
    """
    number = text.strip().lower().removesuffix("x").replace("%", "/100")
    # The comma in 1,000 might be either kind.
    if not re.search(r"\b[1-9][0-9]{0,2},[0-9]{3}\b", number):
        number = number.replace(",", ".")
    above, *below = re.split("[/:]", number, maxsplit=1)
    try:
        return float(above) / float(*below or "1")
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{name} must be a number above 0, not {text}. Try 0.5 or 50%.") from None


def check_seed(seed: int) -> None:
    if not 0 <= seed < 2**32:
        raise InputError(f"--seed {seed} is out of range. Give 0 to {2**32 - 1}.")
