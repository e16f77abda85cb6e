"""Cutting a large photo's border into pieces, each of which can be redrawn from a crop around it.

A crop wraps around the photo's edges, so that the seam between them runs through its middle.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from texjax.inputs.sizes import Shape


class Piece(NamedTuple):
    """A crop, as an index into the photo, and three masks of its shape."""

    crop: tuple[np.ndarray, ...]
    usable: np.ndarray  # all but the seam that is not yet redrawn
    gap: np.ndarray  # this piece's share of that seam
    hole: np.ndarray  # what may change
    width: int  # of the hole, on each side of the seam
    among: int  # how many pieces there are


def border_pieces(shape: Shape, width: int, side: int) -> Iterator[Piece]:
    """Crops have at most `side` pixels each way, and a border is at most a sixth of one."""
    sides = [min(side, each) for each in shape]
    width = min(width, max(min(sides) // 6, 2))
    counts = [math.ceil(2 * whole / part) for whole, part in zip(shape, sides, strict=True)]
    halves = [whole // count // 2 + 2 for whole, count in zip(shape, counts, strict=True)]
    centres = [(0, shape[1] * number // counts[1]) for number in range(counts[1])]
    centres += [(shape[0] * number // counts[0], 0) for number in range(1, counts[0])]
    seam, border = _border(shape, 1), _border(shape, width)
    rows, columns = (np.arange(each) - each // 2 for each in sides)
    down, across = abs(rows)[:, None] - halves[0], abs(columns)[None] - halves[1]
    for row, column in centres:
        crop = np.ix_((row + rows) % shape[0], (column + columns) % shape[1])
        left = seam[crop]
        gap = left & (down <= 0) & (across <= 0)
        hole = border[crop] & (down < width) & (across < width)
        yield Piece(crop, ~left, gap, hole, width, len(centres))
        seam[crop] = left & ~gap


def _border(shape: Shape, width: int) -> np.ndarray:
    border = np.ones(shape, bool)
    border[width:-width, width:-width] = False
    return border
