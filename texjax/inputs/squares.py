"""Resampling a picture to a square, so that one compiled guess serves pictures of every size."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from texjax.arrays import Pixels, colour_of, has_alpha, opaque
from texjax.inputs.tracing import namespace


def as_square(pixels: Pixels, side: int, measure: Callable[[Pixels], Pixels]) -> Pixels:
    """Resample a measure of each pixel. Of a large picture, only some pixels are read."""
    every = 1 + min(pixels.shape[:2]) // 1536
    down, across = (_resampling(length, every, side) for length in pixels.shape[:2])
    return product(product(down, measure(pixels[::every, ::every])), across.T)


def mean_colour(pixels: Pixels) -> Pixels:
    """Average the colour's channels, by adding planes, which is quicker than a reduction."""
    first, *rest = namespace(pixels).unstack(colour_of(pixels), axis=-1)
    return sum(rest, first) / (1 + len(rest))


def hidden_share(pixels: Pixels, side: int) -> Pixels:
    """Measure how much of each of the square's pixels is transparent."""
    if not has_alpha(pixels):
        return np.zeros((side, side), np.float32)
    return as_square(pixels, side, lambda few: (~opaque(few)).astype(np.float32))


def product(first: Pixels, second: Pixels) -> Pixels:
    xp = namespace(first, second)
    return xp.matmul(first, second, **({} if xp is np else {"precision": "highest"}))


@lru_cache(8)
def _resampling(length: int, every: int, side: int) -> np.ndarray:
    """Make the matrix that takes one in `every` of so many pixels to `side`, by a tent filter."""
    wanted, known = (np.arange(side) + 0.5) * length / side, np.arange(0, length, every) + 0.5
    weights = (1 - abs(wanted[:, None] - known[None]) / max(length / side, every)).clip(0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
