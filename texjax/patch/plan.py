"""The sizes that the fast method works at, chosen from the exemplar's.

A photo taken at twice the resolution has stones twice as wide, so blocks are a fixed share of the
exemplar: about a quarter of its side once their overlaps are cut away. A large exemplar is quilted
at a reduced scale. True sizes reach the programs as values, so where a driver pads the arrays, most
photos share one compiled program. No result depends on that padding.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array

from texjax.arrays import Shape, round_up
from texjax.ops.driver import Driver
from texjax.patch.patches import PatchGrid

Count = TypeVar("Count", int, Array)

LARGEST_CELL = 8  # pixels
QUILT_STEP = 216  # cells, a multiple of which a driver may pad a quilt to. It holds a 512² result.
_QUILTED_SIDE = 448  # pixels. A larger exemplar is halved.
_CELLS_ACROSS = 68
_BORDER = 16  # unusable pixels after an exemplar, further than any filter or patch reaches
_FEW_BLOCKS = 144  # in a result too small for rows to drift, or for a stain to come back often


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

    @property
    def step(self) -> int:
        return self.size - self.overlap

    @property
    def core(self) -> int:
        return self.size - 2 * self.overhang

    def covering(self, cells: Count) -> Count:
        """Count the blocks in a row that cover so many cells."""
        return (cells + self.step + 1) // self.step


LARGE = Blocks(size=26, overlap=10, overhang=4, regions=8, members=32)
MEDIUM = Blocks(size=14, overlap=6, overhang=2, regions=6, members=24)
SMALL = Blocks(size=6, overlap=2, overhang=0, regions=4, members=16)
SEAM = Blocks(size=12, overlap=5, overhang=0, regions=6, members=64)  # for re-quilting
OUTLINE = Blocks(size=8, overlap=4, overhang=0, regions=6, members=64)  # then along guides


class Plan(NamedTuple):
    """The static choices for one exemplar and one result. Level n is the scale of n halvings."""

    atlas: Shape  # of all the exemplar's copies
    shape: Shape  # of the result
    halvings: int  # from the exemplar's scale to the quilt's
    cell: int  # a cell's side, in pixels of the quilt
    least_cell: int  # how small cells may get, for blocks to fit between transparent parts
    blocks: Blocks
    stride: int  # between the patches of texture optimisation, in pixels; each is twice as wide
    tile: bool
    flow: bool = False  # whether patch flow follows the quilt

    @property
    def clearance(self) -> int:
        """Return how far past a cell's own pixels a patch may read."""
        return self.stride + self.tile * (LARGEST_CELL // 2 if self.stride > 2 else 1)

    @property
    def room(self) -> int:
        """Return the side of a usable square that a block is sure to fit in, at level 0."""
        return (self.blocks.core + 1) * self.least_cell + 2 * self.clearance << self.halvings

    @property
    def large(self) -> bool:
        """Say whether the quilt has so many blocks that it needs the rows' phase, and salience."""
        count = math.prod(map(self.blocks.covering, self._cells(self.cell)))
        return count > _FEW_BLOCKS and self.blocks != SMALL

    @property
    def quilt(self) -> Shape:
        """Count the cells that the blocks can reach, with room for a window past them."""
        rows, columns = self._cells(self.least_cell)
        spare = self.blocks.size + self.blocks.overlap + 3
        return rows + spare, columns + spare

    def frame(self, level: int, driver: Driver) -> Shape:
        """Return the size of the arrays that hold the exemplar at a level."""

        def framed(side: int) -> int:
            step = _QUILTED_SIDE if level == self.halvings else 1024 if side <= 1024 else 512
            return driver.padded(round_up(side, 4), step) + _BORDER

        return framed(self.atlas[0] >> level), framed(self.atlas[1] >> level)

    def patches(self, level: int, driver: Driver) -> PatchGrid:
        """Lay out the patches that cover the result at a level, and a last row that doesn't."""
        sides, stride = [_halved(side, level) for side in self.shape], self.stride
        rows, columns = (driver.padded(-(-side // stride), 128) + 3 for side in sides)
        period = np.array([max(round(side / 2**level), 1) for side in self.shape], np.int32)
        extent = np.array(sides, np.int32) + stride
        return PatchGrid(extent, period if self.tile else None, (rows, columns), stride)

    def _cells(self, cell: int) -> list[int]:
        return [(_halved(side, self.halvings) + self.stride) // cell for side in self.shape]


def make_plan(
    exemplar: tuple[int, ...],
    atlas: tuple[int, ...],
    shape: tuple[int, ...],
    *,
    alpha: bool = False,
    tile: bool = False,
    block: int | None = None,
) -> Plan:
    """Choose blocks for an exemplar of this size, with sides of at most `block` pixels."""
    short, long = sorted(exemplar)
    halvings = 0
    while long > _QUILTED_SIDE and short >= 192:
        halvings, short, long = halvings + 1, short // 2, long // 2
    cell = max(1, round(min(math.sqrt(short * long), 1.5 * short) / _CELLS_ACROSS))
    side = short * LARGE.size // 48
    if block is not None:
        side = min(side, block >> halvings)
        cell = max(min(cell, round(side / LARGE.size)), 1)
    least = (cell + 1) // 2 if alpha else cell
    blocks = LARGE if side >= LARGE.size else MEDIUM if side >= LARGE.size // 2 else SMALL
    stride = 4 if cell > 1 else 2
    sizes = (atlas[0], atlas[1]), (shape[0], shape[1])
    return Plan(*sizes, halvings, cell, least, blocks, stride, tile)


def _halved(size: int, times: int) -> int:
    """Count the pixels at a reduced scale that cover `size` pixels."""
    return -(-size >> times)
