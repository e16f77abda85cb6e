"""Block coordinate descent, for an image that is too large to do at once, or that tiles.

A texture's statistics are the same everywhere, so a loss holds for any large block of it. Blocks
are done in raster order, and each sees a fixed strip of those before it.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.padding import wrap

_STRIP = 32  # pixels. Blocks overlap by twice this, and the later one redoes the nearer half.
RIM = 32


class Span(NamedTuple):
    """A block's rows, or its columns."""

    pixels: np.ndarray
    free: np.ndarray  # which of them may change
    rim: int  # how far the loss sees round onto the opposite edge


class Window(NamedTuple):
    """What one loss sees of an image of `size`."""

    size: tuple[int, int]
    rows: Span
    columns: Span

    @property
    def shape(self) -> tuple[int, int]:
        height, width = (len(span.pixels) + 2 * span.rim for span in (self.rows, self.columns))
        return height, width

    @property
    def rim(self) -> tuple[int, int]:
        return self.rows.rim, self.columns.rim

    @property
    def own_shape(self) -> tuple[int, int]:
        """Without the rim."""
        return len(self.rows.pixels), len(self.columns.pixels)

    @property
    def whole(self) -> bool:
        return self.own_shape == self.size

    @property
    def free(self) -> Float[Array, "h w 1"]:
        return jnp.asarray(np.outer(self.rows.free, self.columns.free)[..., None], jnp.float32)

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.rows.pixels, self.columns.pixels)

    def cut(self, picture: Array) -> Array:
        return picture if self.whole else picture[self.indices]

    def view(self, picture: Array) -> Array:
        """The part of a picture of `size` that lies under what the loss sees."""
        return wrap(self.cut(picture), self.rim)


def split(shape: tuple[int, int], rim: int | None, block_pixels: int) -> list[Window]:
    """Blocks of one shape that fit the budget, with the least work in all. A tile has a rim."""

    def spans(axis: int, count: int) -> list[Span]:
        return _spans(shape[axis], count, rim)

    def area(counts: tuple[int, ...]) -> int:
        return math.prod(Window(shape, spans(0, counts[0])[0], spans(1, counts[1])[0]).shape)

    ways = list(itertools.product(*(range(1, max(side // 64, 1) + 1) for side in shape)))
    if area(ways[0]) > block_pixels:
        areas = {way: area(way) for way in ways}
        limit = max(block_pixels, min(areas.values()))
        ways = sorted((w for w in ways if areas[w] <= limit), key=lambda w: math.prod(w) * areas[w])
    down, across = ways[0]
    return [Window(shape, *pair) for pair in itertools.product(spans(0, down), spans(1, across))]


def _spans(side: int, count: int, rim: int | None) -> list[Span]:
    """`rim` is None unless the side's two ends meet."""
    if count == 1:
        return [Span(np.arange(side), np.ones(side, bool), rim or 0)]
    overlaps = count - (rim is None)
    length = math.ceil((side + 2 * _STRIP * overlaps) / count)
    last = side - length if rim is None else side - side / count
    spans = []
    for number, start in enumerate(np.linspace(0, last, count).astype(int)):
        free = np.arange(length) >= _STRIP * (number > 0)
        if rim is not None and number == count - 1:
            free[-_STRIP:] = False
        spans.append(Span((start + np.arange(length)) % side, free, 0))
    return spans
