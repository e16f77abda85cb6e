"""Cutting a large photo's border into pieces, each of which can be redrawn from a crop around it.

A crop wraps around the photo's edges, so that the seam between them runs through its middle.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from texjax.arrays import Shape


class Piece(NamedTuple):
    """A crop, as an index into the photo, and three masks of its shape."""

    crop: tuple[np.ndarray, ...] | None  # None for the whole photo, as a torus
    usable: np.ndarray  # all but the seam that is not yet redrawn
    gap: np.ndarray  # this piece's share of that seam
    hole: np.ndarray  # what may change
    width: int  # of the hole, on each side of the seam
    number: int
    among: int  # how many pieces there are


def border_pieces(
    shape: Shape, width: int, side: int, across: int | None = None
) -> Iterator[Piece]:
    """Crops have at most `side` pixels each way, and a border is at most a sixth of one.

    A strip has one piece, which is as broad as the photo `across` it.
    """
    if across is not None:
        yield _strip_piece(shape, width, side, across)
        return
    sides = [min(side, each) for each in shape]
    width = min(width, max(min(sides) // 6, 2))
    counts = [math.ceil(2 * whole / part) for whole, part in zip(shape, sides, strict=True)]
    halves = [whole // count // 2 + 2 for whole, count in zip(shape, counts, strict=True)]
    centres = [(0, shape[1] * number // counts[1]) for number in range(counts[1])]
    centres += [(shape[0] * number // counts[0], 0) for number in range(1, counts[0])]
    seam, border = border_mask(shape, 1), border_mask(shape, width)
    rows, columns = (np.arange(each) - each // 2 for each in sides)
    down, along = abs(rows)[:, None] - halves[0], abs(columns)[None] - halves[1]
    for number, (row, column) in enumerate(centres):
        crop = np.ix_((row + rows) % shape[0], (column + columns) % shape[1])
        left = seam[crop]
        gap = left & (down <= 0) & (along <= 0)
        hole = border[crop] & (down < width) & (along < width)
        yield Piece(crop, ~left, gap, hole, width, number, len(centres))
        seam[crop] = left & ~gap


def border_mask(shape: Shape, width: int, across: int | None = None) -> np.ndarray:
    """The pixels within `width` of an edge. A strip's has only the two edges that meet."""
    border, inner = np.ones(shape, bool), slice(width, -width)
    border[tuple(slice(None) if axis == across else inner for axis in (0, 1))] = False
    return border


def _strip_piece(shape: Shape, width: int, side: int, across: int) -> Piece:
    length = shape[1 - across]
    part = min(length, max(side, 6 * width))
    lines = [(np.arange(part) - part // 2) % length, np.arange(shape[across])]
    crop = np.ix_(*(lines if across else lines[::-1]))
    seam, hole = (border_mask(shape, each, across)[crop] for each in (1, width))
    return Piece(crop, ~seam, seam, hole, width, 0, 1)
