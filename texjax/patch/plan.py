"""The sizes that the fast method works at, chosen from the exemplar's.

A photo taken at twice the resolution has stones twice as wide, so blocks are a fixed share of the
exemplar: about a quarter of its side once their overlaps are cut away. A large exemplar is quilted
at a reduced scale. Array sizes are rounded up, and true sizes passed as values, so that most
photos share one compiled program.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from texjax.arrays import round_up

Count = TypeVar("Count", int, Array)

LARGEST_CELL = 8
_FRAME = 448
_CELLS_ACROSS = 68


class Blocks(NamedTuple):
    """A kind of block. Lengths are in cells."""

    size: int
    overlap: int  # the depth of the band, on each side, that a seam may run in
    overhang: int  # how far a block may stick out of the exemplar
    regions: int  # the exemplar is split into regions x regions, and each offers its best block
    members: int  # how many blocks a region has to choose from

    @property
    def margin(self) -> int:
        return self.overlap // 2

    def covering(self, cells: Count) -> Count:
        """How many blocks in a row cover so many cells."""
        step = self.size - self.overlap
        return (cells + step + 1) // step


LARGE = Blocks(size=26, overlap=10, overhang=4, regions=8, members=32)
MEDIUM = Blocks(size=14, overlap=6, overhang=2, regions=6, members=24)
SMALL = Blocks(size=6, overlap=2, overhang=0, regions=4, members=16)
SEAM = Blocks(size=12, overlap=5, overhang=0, regions=6, members=64)  # for re-quilting
OUTLINE = Blocks(size=8, overlap=4, overhang=0, regions=6, members=64)  # then along guides


class Plan(NamedTuple):
    halvings: int  # from the exemplar's scale to the quilt's
    frame: tuple[int, int]  # the part of the source's frame that holds the halved exemplar
    cell: int  # a cell's side, in pixels of the quilt
    least_cell: int  # how small cells may get, for blocks to fit between transparent parts
    blocks: Blocks
    quilt: tuple[int, int]  # in cells
    stride: int  # between the patches of texture optimisation, in pixels; each is twice as wide
    tile: bool
    flow: bool = False  # whether patch flow follows the quilt

    @property
    def clearance(self) -> int:
        """How far past a cell's own pixels a patch may read."""
        return self.stride + self.tile * (LARGEST_CELL // 2 if self.stride > 2 else 1)

    @property
    def room(self) -> int:
        """The side of the smallest usable square that a block fits in, at the exemplar's scale."""
        core = self.blocks.size - 2 * self.blocks.overhang
        return (core + 1) * self.least_cell + 2 * self.clearance << self.halvings

    def most_cells(self, shape: tuple[int, int]) -> tuple[int, int]:
        """How many cells, at their smallest, `reach` comes to for a result of `shape`."""
        rows, columns = ((halved(n, self.halvings) + self.stride) // self.least_cell for n in shape)
        return rows, columns


def make_plan(
    exemplar: tuple[int, ...],
    atlas: tuple[int, ...],
    shape: tuple[int, ...],
    *,
    alpha: bool = False,
    tile: bool = False,
    block: int | None = None,
) -> Plan:
    """`atlas` is the size of all the exemplar's copies, and `block` the most for a block's side."""
    short, long = sorted(exemplar)
    halvings = 0
    while long > _FRAME and short >= 192:
        halvings, short, long = halvings + 1, short // 2, long // 2
    cell = max(1, round(min(math.sqrt(short * long), 1.5 * short) / _CELLS_ACROSS))
    side = short * LARGE.size // 48
    if block is not None:
        side = min(side, block >> halvings)
        cell = max(min(cell, round(side / LARGE.size)), 1)
    least = (cell + 1) // 2 if alpha else cell
    blocks = LARGE if side >= LARGE.size else MEDIUM if side >= LARGE.size // 2 else SMALL
    rows, columns = (round_up(side >> halvings, _FRAME) for side in atlas)
    cells = (halved(side, halvings) // least + blocks.overlap + blocks.size for side in shape)
    height, width = (round_up(count, 208) for count in cells)
    stride = 4 if cell > 1 else 2
    return Plan(halvings, (rows, columns), cell, least, blocks, (height, width), stride, tile)


def halved(size: int, times: int) -> int:
    """How many pixels at a reduced scale cover `size` pixels."""
    return -(-size >> times)


def field_shape(shape: tuple[int, int], level: int, stride: int) -> tuple[int, int]:
    """Room for the patches that cover a result of `shape`, once it is halved `level` times."""
    rows, columns = (round_up(halved(side, level), 128 * stride) // stride + 1 for side in shape)
    return rows, columns


def reach(shape: tuple[int, int], level: int, stride: int) -> Array:
    """How far the centres of the patches that show in the result go, at a reduced scale."""
    return integers([halved(side, level) + stride for side in shape])


def period(shape: tuple[int, int], level: int) -> Array:
    """The size of a result that tiles, at a reduced scale."""
    return integers([max(round(side / 2**level), 1) for side in shape])


def integers(values: int | Sequence[int] | np.ndarray) -> Array:
    return jax.device_put(np.array(values, np.int32))
