"""Checking factors, seeds and sizes, and reading them as people type them."""

import math
import operator
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from texjax.arrays import Shape
from texjax.errors import InputError

LONGEST_SIDE = 32768

_SIDE = r"\s*([0-9]{1,9}|[0-9]{1,4}(?:[.,][0-9]{1,4})? ?k)\s*(?:px\s*)?"


def check_scale(scale: object) -> None:
    """Refuse a scale that is no number above 0. None leaves the choice to texjax."""
    real = isinstance(scale, int | float | np.integer | np.floating)
    if scale is not None and not (real and 0 < scale < math.inf):  # type: ignore[operator]
        raise InputError(f"the scale must be a number above 0, not {scale}.")


def parse_factor(text: str, name: str) -> float:
    """Read a number with a decimal point or comma, in per cent, or as a fraction.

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


def checked_shape(shape: Iterable[int], side: int, maker: str) -> Shape:
    """Return (height, width), if it has at most the area of a square of `side`."""
    try:
        height, width = map(operator.index, shape)
    except (TypeError, ValueError):
        raise InputError(
            f"shape must be two whole numbers, (height, width), not {shape!r}."
            + (" Under jit, make it static." if "Tracer" in repr(shape) else "")
        ) from None
    if min(height, width) < 1:
        raise InputError(f"a size of {width}x{height} is empty. Each side must be 1 or more.")
    if max(height, 64) * max(width, 64) > side**2 or max(height, width) > LONGEST_SIDE:
        raise InputError(
            f"a size of {width}x{height} is more than {maker} makes: "
            f"the area of {side}x{side}, and {LONGEST_SIDE} a side. Choose a smaller size."
        )
    return height, width


def parse_size(text: str | None) -> Shape | None:
    """Read "WxH" or "N" as (height, width). A K is 1024, as it is for textures.

    >>> parse_size("640x480"), parse_size("512"), parse_size("2K"), parse_size("1.5k x 64 px")
    ((480, 640), (512, 512), (2048, 2048), (64, 1536))
    """
    if text is None:
        return None
    match = re.fullmatch(rf"{_SIDE}(?:[x×*]{_SIDE})?", text, re.IGNORECASE)
    if (
        not match
        or not (width := _pixels(match[1]))
        or not (height := _pixels(match[2] or match[1]))
    ):
        raise InputError(f"--size {text} is not a size. Give pixels, as in 512, 1024x768 or 2K.")
    return height, width


def parse_grid(text: str | None) -> Shape | Literal["none"] | None:
    """Read "COLUMNSxROWS" as (rows, columns).

    >>> parse_grid("4x3"), parse_grid("None")
    ((3, 4), 'none')
    """
    if text is None or text.strip().lower() == "none":
        return None if text is None else "none"
    if not (match := re.fullmatch(r"\s*0*([1-9]\d{0,5})\s*[xX×*]\s*0*([1-9]\d{0,5})\s*", text)):
        raise InputError(f"--grid {text} is not a grid. Give columns by rows, as in 4x3, or none.")
    return int(match[2]), int(match[1])


def _pixels(side: str) -> int:
    return round(1024 * float(side[:-1].replace(",", "."))) if side[-1] in "kK" else int(side)


def with_proportions(side: int, proportions: float) -> Shape:
    """Return the shape with the area of a square of `side`, and this width over its height.

    >>> with_proportions(512, 4)
    (256, 1024)
    """
    return max(int(side / proportions**0.5), 1), max(int(side * proportions**0.5), 1)
