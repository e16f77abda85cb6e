"""One step of image quilting (Efros and Freeman, 2001): choosing a block, and cutting it in.

The quilt is a grid of cells, each a few pixels wide. It holds no colours: only the offset from each
cell to the place in the exemplar that it shows. A block is joined along the minimum-error cut down
each of its four sides. Unlike in the paper, blocks are ranked by what that cut will cost, and a cut
is credited with the old seams that it covers up (Kwatra et al., 2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.images.periods import to_lattice
from texjax.ops.cuts import cheapest_seam, seam_cost
from texjax.ops.grids import (
    CROSS,
    SQUARE,
    around,
    grid,
    read,
    read_lattices,
    read_packed,
    read_patches,
    shifted,
    write_patches,
)
from texjax.ops.nearest import best_of, index_patches, relative_distances, squared_length
from texjax.ops.platforms import by_platform
from texjax.patch.features import Candidates, Features, describe, read_blocks
from texjax.patch.guidance import GuideChannels
from texjax.patch.patches import Torus, read_offsets
from texjax.patch.plan import Blocks

_FORBIDDEN = 1e3  # the cost of a cut that would leave a hole
_ASTRAY = 0.1  # the cost of each pixel by which a block is off a lattice
# What to add to the mismatch of the blocks at some corners.
Penalty = Callable[[Int[Array, "k 2"]], Float[Array, " k"]]


class GuideIndex(NamedTuple):
    """Guide channels, with the source's indexed under each candidate."""

    guide: GuideChannels
    descriptors: Float[Array, "n _"]  # as `Candidates.descriptors`


class BlockSearch(NamedTuple):
    """What blocks are chosen from, and what they are compared by."""

    features: Features
    candidates: Candidates
    blocks: Blocks
    torus: Torus | None = None
    margin: int = 0  # how many cells into the quilt the result begins
    guide_index: GuideIndex | None = None

    def guided(self, guide: GuideChannels | None) -> "BlockSearch":
        """Add any guide channels."""
        if guide is None:
            return self
        corners, cell = self.candidates.corners, self.features.cell
        maps = read_blocks(guide.source, corners, cell, self.blocks.size)
        descriptors = index_patches(jax.vmap(describe)(maps))
        return self._replace(guide_index=GuideIndex(guide, descriptors))

    def fits(self, corners: Int[Array, "k 2"]) -> Bool[Array, " k"]:
        """Say whether a block may be copied from each of these corners."""
        return read(self.candidates.fits, corners + self.blocks.overhang * self.features.cell)

    def on_lattice(self, corners: Int[Array, "k 2"], origin: Int[Array, "2"]) -> Int[Array, "k 2"]:
        """Move the blocks for a window at `origin` onto any lattice, if they fit there."""
        if self.features.periods is None:
            return corners
        moved = corners + self._to_lattice(corners, origin, self.features.periods)
        return jnp.where(self.fits(moved)[:, None], moved, corners)

    def astray(self, corners: Int[Array, "k 2"], origin: Int[Array, "2"]) -> Array | float:
        """Return what it costs for each of these blocks to be off any lattice."""
        if self.features.periods is None:
            return 0.0
        moves = self._to_lattice(corners, origin, self.features.periods)
        return _ASTRAY * jnp.sum(abs(moves), axis=-1, dtype=jnp.float32)

    def _to_lattice(self, corners: Array, origin: Array, periods: Array) -> Int[Array, "k 2"]:
        if self.torus is not None:  # A window that wraps round belongs to the picture's start.
            end = origin + (self.blocks.size - self.blocks.margin) * self.features.cell
            origin -= self.torus.period * (end > self.torus.period)
        return to_lattice(corners - origin[None] + self.margin * self.features.cell, periods)

    def places(self, origin: Int[Array, "2"]) -> Int[Array, "b b 2"]:
        """Return where in the result the cells of a window lie."""
        places = around(origin - self.margin * self.features.cell, self.cells)
        return places if self.torus is None else places % self.torus.period[None, None]

    @property
    def cells(self) -> Int[Array, "b b 2"]:
        """Return the moves from a block's corner to each of its cells, in pixels."""
        return self.features.cell * grid(self.blocks.size, self.blocks.size)


class QuiltWindow(NamedTuple):
    """A part of the quilt, whose first cell lies at the pixel `origin` of the result."""

    origin: Int[Array, "2"]
    offsets: Int[Array, "n m 2"]
    filled: Bool[Array, "n m"]


def open_window(
    search: BlockSearch,
    offsets: Int[Array, "n m 2"],
    filled: Bool[Array, "n m"],
    corner: Int[Array, "2"],
) -> QuiltWindow:
    """Read the cells that a block would cover, from the cell `corner` on."""
    origin, size = search.features.cell * corner, search.blocks.size
    if search.torus is None:
        return QuiltWindow(
            origin, *(read_patches(part, corner, size) for part in (offsets, filled))
        )
    cells = around(corner, grid(size, size))
    return QuiltWindow(
        origin,
        read_offsets(offsets, cells, search.torus),
        read(filled, search.torus.wrap(cells)[0]),
    )


def put_back(
    search: BlockSearch,
    array: Array,
    corners: Int[Array, "k 2"],
    windows: Array,
    real: Bool[Array, " k"],
) -> Array:
    """Write the `real` windows, of offsets or flags, into the quilt that they were opened on."""
    size, torus = search.blocks.size, search.torus
    if torus is None:
        return write_patches(array, jnp.where(real[:, None], corners, len(array)), windows)
    cells = grid(size, size)
    wrapped, back = torus.wrap(around(corners, cells))
    # A window that is wider than the torus meets itself, and only its middle is kept.
    lap = cells - (size // 2 - torus.counts // 2)[None, None]
    once = ((lap >= 0) & (lap < torus.counts[None, None])).all(-1)
    kept = once[None] & real[:, None, None]
    rows, columns = jnp.unstack(jnp.where(kept[..., None], wrapped, len(array)), axis=-1)
    windows = windows + back if array.ndim == 3 else windows
    return array.at[rows, columns].set(windows, mode="drop", unique_indices=True)


def seam_errors(search: BlockSearch, window: QuiltWindow) -> Float[Array, "n m"]:
    """Measure how far each cell is from what its neighbours, and any guide channels, expect."""
    soft, index = search.features.soft, search.guide_index
    places = around(window.origin, search.cells)
    offsets, filled = (jnp.stack([shifted(x, move) for move in CROSS[1:]]) for x in window[1:])
    differences = read_packed(soft, places[None] + offsets) - _seen(search, window)[None]
    errors = jnp.sum(filled * _convex(jnp.sum(differences**2, axis=-1)), axis=0)
    if index is not None:
        errors += index.guide.error(search.places(window.origin), places + window.offsets)
    return window.filled * errors


def shortlist(
    search: BlockSearch, window: QuiltWindow, penalty: Float[Array, " n"] | float = 0.0
) -> Int[Array, " k"]:
    """Pick from each region of the exemplar the candidate that looks most like the overlap."""
    query = describe(_seen(search, window))
    weights = describe(_overlap(search, window)[..., None])
    distances = relative_distances(query[None], search.candidates.descriptors, weights.T)[0]
    if (index := search.guide_index) is not None:
        places = search.places(window.origin)
        wanted = describe(index.guide.wanted(places))
        weights = describe(index.guide.weights(places)[..., None])
        distances += relative_distances(wanted[None], index.descriptors, weights.T)[0] / len(wanted)
    best = jax.lax.argmin((distances + penalty).reshape(-1, search.blocks.members), 1, jnp.int32)
    return best + search.blocks.members * np.arange(len(best), dtype=np.int32)


def costs(
    search: BlockSearch,
    window: QuiltWindow,
    corners: Int[Array, "k 2"],
    numbers: Int[Array, " k"] | None = None,
    *,
    overlap_weight: float,
) -> Float[Array, " k"]:
    """Measure how badly each of the blocks at `corners` would sit in the window.

    This is the mean mismatch along its best cut, which keeps lines and outlines whole, plus
    `overlap_weight` times that over the whole overlap, which keeps rows in step. If the blocks are
    candidates, giving their `numbers` spares a TPU reading them again.
    """
    mismatch, cuts = _cut_costs(search, window, corners, numbers)
    length = 2 * jnp.sum(_sides(window.filled, 1), dtype=jnp.float32) + 1
    along_cut = jnp.sum(seam_cost(cuts), axis=0) / length
    return along_cut + overlap_weight * jnp.tensordot(_overlap(search, window), mismatch, 2)


def guide_errors(
    search: BlockSearch, index: GuideIndex, window: QuiltWindow, corners: Int[Array, "k 2"]
) -> Float[Array, "b b k"]:
    """Measure how badly each cell of each of these blocks would follow the guide."""
    places = search.places(window.origin)
    return index.guide.error(places[:, :, None], around(search.cells, corners))


def paste(
    search: BlockSearch,
    window: QuiltWindow,
    corner: Int[Array, "2"],
    penalty: Penalty | None = None,
) -> QuiltWindow:
    """Cut the block at `corner` into the window."""
    corner = _align(search, window, corner, penalty)
    _, cuts = _cut_costs(search, window, corner[None])
    present = read(search.features.inside, around(corner, search.cells))
    replaced = present & (_within(cheapest_seam(cuts[..., 0])) | ~window.filled)
    offsets = jnp.where(replaced[..., None], (corner - window.origin)[None, None], window.offsets)
    return QuiltWindow(window.origin, offsets, window.filled | present)


def _align(
    search: BlockSearch, window: QuiltWindow, corner: Int[Array, "2"], penalty: Penalty | None
) -> Int[Array, "2"]:
    """Nudge a block into register to the pixel, or rows would jog at every seam."""
    image, overlap = search.features.sharp, _overlap(search, window)
    # Each cell is read at another place within it, or a slip could fall between the samples.
    cell, numbers = search.features.cell, grid(*overlap.shape)
    samples = search.cells + numbers[..., ::-1] % cell - cell // 2
    seen = read_packed(image, around(window.origin, samples) + window.offsets)

    def nudge(corner: Int[Array, "2"], step: Int[Array, ""]) -> tuple[Int[Array, "2"], None]:
        corners = around(corner, step * SQUARE)
        differences = read_packed(image, around(corners, samples)) - seen[None]
        errors = jnp.tensordot(squared_length(differences), overlap, 2)
        errors += search.astray(corners, window.origin) + (penalty(corners) if penalty else 0)
        return best_of(corners, errors, search.fits(corners)), None

    return jax.lax.scan(nudge, corner, jnp.array([(cell + 1) // 2, 1], jnp.int32))[0]


def _cut_costs(
    search: BlockSearch,
    window: QuiltWindow,
    corners: Int[Array, "k 2"],
    numbers: Int[Array, " k"] | None = None,
) -> tuple[Float[Array, "b b k"], Float[Array, "b overlap 4 k"]]:
    """Return each block's mismatch, and the cost of starting it at each depth along each side."""
    depth, filled = search.blocks.overlap, window.filled[..., None]
    offered, inside = _offered(search, corners, numbers)
    mismatch = filled * squared_length(offered - _seen(search, window)[:, :, None])
    missing = 0 if inside is None else _forbidden(filled & ~inside)
    inner = _sides(_convex(mismatch) + missing, depth)
    outer = jnp.concatenate([inner[:, :1], inner[:, :-1]], axis=1)

    # A cut also pays for the seam errors and holes that it leaves outside itself.
    errors = _sides(seam_errors(search, window) + _forbidden(~window.filled), depth - 1)
    unseen = _forbidden(_sides(window.filled, 1))  # at depth 0 it borders on cells out of view
    left_over = jnp.concatenate([unseen, jnp.cumsum(errors, axis=1)], axis=1)
    cuts = inner + outer + left_over[..., None]
    if (index := search.guide_index) is not None:  # And for the guide error that it lets in.
        let_in = _sides(filled * guide_errors(search, index, window, corners), depth)
        cuts += jax.lax.cumsum(let_in, 1, reverse=True)
    return mismatch, cuts


def _forbidden(flags: Array) -> Array:
    return _FORBIDDEN * flags.astype(jnp.float32)


def _convex(errors: Array) -> Array:
    """Make one broken line cost more than a long seam between two tones, which blending hides."""
    return errors + jnp.minimum(errors**2, _FORBIDDEN / 20)


def _offered(
    search: BlockSearch, corners: Int[Array, "k 2"], numbers: Int[Array, " k"] | None
) -> tuple[Float[Array, "b b k d"], Bool[Array, "b b k"] | None]:
    """Read the blocks' soft features, and if they may overhang, which cells are in the exemplar."""
    features, table, steps = search.features, search.candidates.cells, search.cells[:, 0, 0]
    if table is None or numbers is None:
        soft, inside = read_lattices((features.soft, features.inside), corners, steps)
        return soft, inside if search.blocks.overhang else None

    def looked_up() -> Array:
        return jnp.moveaxis(table[numbers].reshape(len(numbers), *2 * steps.shape, -1), 0, 2)

    def gathered() -> Array:
        return read_lattices([features.soft], corners, steps)[0]

    return by_platform(tpu=looked_up, default=gathered), None


def _seen(search: BlockSearch, window: QuiltWindow) -> Float[Array, "b b d"]:
    return read_packed(search.features.soft, around(window.origin, search.cells) + window.offsets)


def _overlap(search: BlockSearch, window: QuiltWindow) -> Float[Array, "b b"]:
    """Put equal weights, which sum to 1, on the filled cells that a seam may cross."""
    size, depth = search.blocks.size, search.blocks.overlap
    band = np.pad(np.zeros((size - 2 * depth,) * 2, np.float32), depth, constant_values=1)
    overlap = window.filled * band
    return overlap / jnp.maximum(jnp.sum(overlap), 1)


def _sides(square: Array, depth: int) -> Array:
    """Return the left, right, top and bottom bands as (along, inward, side, ...)."""
    turned = square.swapaxes(0, 1)
    views = square, square[:, ::-1], turned, turned[:, ::-1]
    return jnp.stack([view[:, :depth] for view in views], axis=2)


def _within(depths: Int[Array, "b 4"]) -> Bool[Array, "b b"]:
    """Mark the cells that lie within all four cuts."""
    inward = jnp.arange(len(depths))[None, :, None] >= depths[:, None]
    left, right, top, bottom = jnp.unstack(inward, axis=2)
    return left & right[:, ::-1] & (top & bottom[:, ::-1]).T
