"""Image quilting (Efros and Freeman, 2001), on a grid of cells.

Fills a quilt a block at a time: all of it in raster order, or only its gaps. Each block is the best
of a shortlist. Large blocks keep rows in step, which small patches can't. Smaller blocks then cover
the worst seams, as Kwatra et al. (2003) refine theirs, which joins up broken lines.

Left to the best match, a quilt copies the exemplar whole, and then repeats its plainest corner. The
cure is an occurrence penalty (Kaspar et al., 2015). Only nearby blocks are counted, so a block
costs the same in a quilt of any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import round_up
from texjax.images.lattice import Sinusoids, as_complex
from texjax.ops.driver import Driver
from texjax.ops.grids import (
    CROSS,
    around,
    grid,
    read,
    read_patches,
    read_run,
    update_where,
    write_patches,
)
from texjax.ops.platforms import bounded_loop, tuned
from texjax.patch import block
from texjax.patch.block import BlockSearch, QuiltWindow
from texjax.patch.features import Candidates, Features
from texjax.patch.guidance import GuideChannels
from texjax.patch.patches import PatchGrid, Torus, read_offsets
from texjax.patch.plan import QUILT_STEP, Blocks, Plan

# In quarters of a block. One pass for each puts every stretch of seam near some window's middle.
SHIFTS = np.array([[0, 0], [2, 2], [0, 2], [2, 0], [1, 1], [3, 3], [1, 3], [3, 1]], np.int32)
_WORTHWHILE = 0.8  # of its seam error, that a re-quilted window must come under
_DEEPEST = 1 << 14  # cells into a gap
_SALIENT = 1.7  # times the usual salience
_REACH = 5  # how many blocks away one counts as nearby
_DRIFT_WEIGHT = 0.7  # of the colour and contrast that nearby blocks have too much of
_OVERUSE = 0.68  # the most that penalties on use may deviate by
_BARRED = 0.6  # at a shared border, where all tiles would otherwise choose the same block
_IN_STEP = 0.3  # an eighth of a period
_PHASE_WEIGHT = 5.0  # any weaker, and a drift breaks free by a whole row
# The places of the blocks that come before one in reading order.
_EARLIER = (
    np.argwhere(np.ones((_REACH + 1, 2 * _REACH + 1)))[: -_REACH - 1].astype(np.int32) - _REACH
)
_APART = (_EARLIER**2).sum(axis=1).astype(np.float32)
# Under a window with a hard edge, a large result settles into stripes of light and dark blocks.
# A triangle's spectrum has no negative lobe to feed them.
_TAPER = np.prod(1 - abs(_EARLIER) / (_REACH + 1), axis=1).astype(np.float32)
_OCCURRENCE_WEIGHTS = _TAPER * (1 + 0.5 * np.exp(-_APART / 4))
_STEP_WEIGHTS = 1 / _APART


class Quilt(NamedTuple):
    """A grid of cells. The result begins `Blocks.margin` into it, where overhangs leave no hole."""

    offsets: Int[Array, "n m 2"]
    filled: Bool[Array, "n m"]
    chosen: Int[Array, "rows columns"]  # each block's candidate, in a border of -1


def empty_quilt(plan: Plan, driver: Driver) -> Quilt:
    shape = [driver.padded(side, QUILT_STEP) for side in plan.quilt]
    counts = [side // plan.blocks.step + 2 * _REACH + 1 for side in shape]
    parts = np.zeros((*shape, 2), np.int32), np.zeros(shape, bool), np.full(counts, -1, np.int32)
    return Quilt(*jax.device_put(parts))


def quilt_rows(
    part: Int[Array, ""],
    quilt: Quilt,
    key: PRNGKeyArray,
    features: Features,
    candidates: Candidates,
    guide: GuideChannels | None,
    extent: Int[Array, "2"],
    parts: Int[Array, ""],
    *,
    blocks: Blocks,
) -> tuple[Quilt, None]:
    """Place one of several `parts` of the blocks that cover `extent` pixels, as a loop's step.

    Several rows go at once, as a wavefront: each is two blocks behind the row above it.
    """
    search = BlockSearch(features, candidates, blocks, None, blocks.margin).guided(guide)
    step = blocks.step
    rows, columns = blocks.covering(extent // features.cell)
    # The order of placing shows in the result, so a padded quilt must have as many lanes.
    lanes = min(round_up(quilt.filled.shape[1], QUILT_STEP) // (3 * step), 16)
    lap, noise = jnp.maximum(columns, 2 * lanes), _noise(key, candidates)

    def place_one(quilt: Quilt, place: Int[Array, "2"]) -> tuple[QuiltWindow, Int[Array, ""]]:
        return _place_block(
            search, quilt, place, step * place, step * _EARLIER, noise, rows * columns
        )

    def place_wavefront(time: Int[Array, ""], quilt: Quilt) -> Quilt:
        lane = np.arange(lanes, dtype=np.int32)
        turn, column = jnp.divmod(time - 2 * lane, lap)
        row = turn * lanes + lane
        idle = (row < 0) | (row >= rows) | (column >= columns)
        places = jnp.stack([jnp.where(idle, len(quilt.filled), row), column], axis=-1)
        windows, numbers = jax.vmap(place_one, (None, 0))(quilt, places)
        return Quilt(
            write_patches(quilt.offsets, step * places, windows.offsets),
            write_patches(quilt.filled, step * places, windows.filled),
            write_patches(quilt.chosen, places + _REACH, numbers[:, None, None]),
        )

    wavefronts = (rows - 1) // lanes * lap + (rows - 1) % lanes * 2 + columns
    start, stop = (wavefronts * number // parts for number in (part, part + 1))
    down, across = ((side - blocks.overlap) // step for side in quilt.filled.shape)
    most = (down - 1) // lanes * max(across, 2 * lanes) + (down - 1) % lanes * 2 + across
    return bounded_loop(start, stop, place_wavefront, quilt, most=most), None


def open_edges(
    quilt: Quilt, cell: Int[Array, ""], period: Int[Array, "2"], *, blocks: Blocks
) -> Quilt:
    """Cut off the margin, and empty the cells where a tile's opposite edges will meet."""
    cells, margin = grid(*quilt.filled.shape), blocks.margin
    depth = (blocks.size - 2 * blocks.overlap) // 2
    inner = (cells >= depth) & (cells < (period // cell)[None, None] - depth)
    offsets = read(quilt.offsets, cells + margin) + margin * cell
    return Quilt(offsets, inner.all(-1), jnp.full_like(quilt.chosen, -1))


def within_border(
    quilt: Quilt,
    offsets: Int[Array, "n m 2"],
    patches: PatchGrid,
    cell: Int[Array, ""],
    *,
    depth: int,
) -> Quilt:
    """Fill the cells within `depth` of a tile's edges from these offsets of its patches."""
    cells, counts = grid(*quilt.filled.shape), (patches.extent - patches.stride + cell // 2) // cell
    places = (cell * cells + patches.stride // 2) // patches.stride
    border = ((cells < depth) | (cells >= counts[None, None] - depth)).any(-1)
    return quilt._replace(offsets=read_offsets(offsets, places, patches.torus), filled=border)


def quilt_gaps(
    key: PRNGKeyArray,
    features: Features,
    candidates: Candidates,
    quilt: Quilt,
    gaps: Int[Array, "n m"] | None,
    period: Int[Array, "2"],
    anchor: Int[Array, "2"] | None,
    guide: GuideChannels | None,
    *,
    blocks: Blocks,
) -> Quilt:
    """Fill `gaps`, or all that is empty, on a torus with no margin. The most enclosed go first.

    `gaps` holds each cell's depth in a gap, or 0, so that a wide one is filled from its edges.
    One block is centred on the cell `anchor`, and the rest lie on a grid with it. Without one, the
    grid just fits inside the tile, whose outermost cells then stay as they are.
    """
    torus = _torus(period, features.cell)
    search = BlockSearch(features, candidates, blocks, torus).guided(guide)
    step, gaps = blocks.step, jnp.int32(~quilt.filled) if gaps is None else gaps
    noise, count = _noise(key, candidates), jnp.prod(torus.counts // step + 1)
    places = grid(*(side // step + 1 for side in gaps.shape)).reshape(-1, 2)

    def corners_of(places: Int[Array, "k 2"]) -> Int[Array, "k 2"]:
        if anchor is None:
            room = jnp.maximum(torus.counts - blocks.size - 2, 0)[None]
            spread = 1 + places * room // jnp.maximum(-(-room // step), 1)
            return jnp.where(step * (places - 1) < room, spread, torus.counts[None])
        first = (anchor + step // 2) % step - step // 2 - blocks.size // 2
        return step * places + first[None] - step * jnp.int32(first + blocks.margin > 0)[None]

    def inspect(quilt: Quilt, corner: Int[Array, "2"]) -> tuple[Array, Array]:
        cells, _ = torus.wrap(around(corner, grid(blocks.size, blocks.size)))
        empty, core = ~read(quilt.filled, cells), slice(blocks.margin, blocks.margin + step)
        within = (corner + blocks.margin < torus.counts).all()
        depths = (empty * read(gaps, cells))[core, core]
        nearest = jnp.min(depths, where=depths > 0, initial=_DEEPEST)
        return within & depths.any(), _DEEPEST * jnp.sum(empty) + nearest

    corners = corners_of(places)
    needed, emptiness = jax.vmap(inspect, (None, 0))(quilt, corners)
    order = jnp.argsort(jnp.where(needed, emptiness, 1 << 30))

    def place_next(turn: Int[Array, ""], quilt: Quilt) -> Quilt:
        place, corner = places[order[turn]], corners[order[turn]]
        others = corners_of(place[None] + _EARLIER) - corner[None]
        edge = ((corner <= 1) | (corner >= torus.counts - blocks.size - 1)).any()
        barred = _BARRED * edge if anchor is None else None
        window, number = _place_block(search, quilt, place, corner, others, noise, count, barred)
        real = inspect(quilt, corner)[0][None]
        return Quilt(
            block.put_back(search, quilt.offsets, corner[None], window.offsets[None], real),
            block.put_back(search, quilt.filled, corner[None], window.filled[None], real),
            write_patches(quilt.chosen, place[None] + _REACH, number[None, None, None]),
        )

    return bounded_loop(jnp.int32(0), jnp.sum(needed), place_next, quilt, most=len(places))


def requilt_seams(
    number: Int[Array, ""],
    offsets: Int[Array, "n m 2"],
    features: Features,
    candidates: Candidates,
    guide: GuideChannels | None,
    filled: Bool[Array, "n m"],
    start: Int[Array, "2"],
    period: Int[Array, "2"] | None,
    *,
    blocks: Blocks,
    margin: int,
) -> tuple[Int[Array, "n m 2"], None]:
    """Tile the quilt with windows, and try a block on each with more seam error than most.

    This is a loop's step. The windows begin at the cell `start`, plus one of the `SHIFTS`. On a
    torus, so does the gap that they leave.
    """
    torus, size = None if period is None else _torus(period, features.cell), blocks.size
    search = BlockSearch(features, candidates, blocks, torus, margin).guided(guide)
    shift = start + jnp.asarray(SHIFTS * size // 4)[number]
    tiles = grid(*(side // size - 1 for side in filled.shape))

    def inspect(corner: Int[Array, "2"]) -> tuple[Array, Array]:
        window = block.open_window(search, offsets, filled, corner)
        return window.filled.all(), jnp.sum(block.seam_errors(search, window)[2:-2, 2:-2])

    whole, errors = jax.vmap(jax.vmap(inspect))(around(shift, size * tiles))
    if torus is not None:
        whole &= (tiles < jnp.maximum(torus.counts // size, 1)[None, None]).all(-1)
    errors *= whole

    @jax.jit  # so that it is traced once for both platforms
    def requilt_one(offsets: Int[Array, "n m 2"], corner: Int[Array, "2"]) -> Int[Array, "b b 2"]:
        old = block.open_window(search, offsets, filled, corner)
        numbers = block.shortlist(search, old)
        corners = search.on_lattice(candidates.corners[numbers], old.origin)
        unmoved = numbers if features.periods is None else None
        costs = block.costs(search, old, corners, unmoved, overlap_weight=2.0)
        best = jnp.argmin(costs + 100 * search.astray(corners, old.origin))
        new = block.paste(search, old, corners[best])
        before, after = (jnp.sum(block.seam_errors(search, window)) for window in (old, new))
        return jnp.where(after < _WORTHWHILE * before, new.offsets, old.offsets)

    def update(offsets: Int[Array, "n m 2"], which: Int[Array, "k 2"]) -> Int[Array, "n m 2"]:
        corners = around(shift, size * which)
        windows = jax.vmap(requilt_one, (None, 0))(offsets, corners)
        return block.put_back(search, offsets, corners, windows, which[:, 0] < len(tiles))

    wanted = errors * jnp.sum(whole, dtype=jnp.float32) > 1.1 * jnp.sum(errors)
    return tuned(lambda p: update_where(wanted, update, offsets, batch=p.windows)), None


def to_patches(
    offsets: Int[Array, "n m 2"],
    cell: Int[Array, ""],
    period: Int[Array, "2"] | None,
    patches: PatchGrid,
    *,
    margin: int,
) -> Int[Array, "N M 2"]:
    """Turn a quilt's offsets into those of patches. Any beyond the extent repeat the last."""
    cells = (jnp.minimum(patches.centres, patches.extent[None, None]) + cell // 2) // cell + margin
    torus = None if period is None else _torus(period, cell)
    return read_offsets(offsets, cells, torus) + margin * cell


def _torus(period: Int[Array, "2"], cell: Int[Array, ""]) -> Torus:
    """Wrap a grid of cells. One on the second lap is out of place by at most half a cell."""
    return Torus(jnp.maximum((period + cell // 2) // cell, 1), period)


def _noise(key: PRNGKeyArray, candidates: Candidates) -> Float[Array, " n"]:
    return jax.random.uniform(key, (4 * len(candidates.corners),), jnp.float32)


def _place_block(
    search: BlockSearch,
    quilt: Quilt,
    place: Int[Array, "2"],
    corner: Int[Array, "2"],
    others: Int[Array | np.ndarray, "k 2"],
    noise: Float[Array, " n"],
    count: Int[Array, ""],
    barred: Float[Array, ""] | None = None,
) -> tuple[QuiltWindow, Int[Array, ""]]:
    """Paste the best of the shortlist and of the two blocks that go on from left and above.

    `place` is the block's row and column among `count` blocks, and `corner` its first cell.
    `others` are the moves, in cells, to the blocks at `_EARLIER`. `barred` is the share of the
    exemplar's regions, chosen at random, that the block may not come from.
    """
    known, index, middle = search.candidates.corners, search.guide_index, search.blocks.size // 2
    window = block.open_window(search, quilt.offsets, quilt.filled, corner)
    start = (place[0] * 7919 + place[1] * 104729) % (len(noise) - len(known))
    jitter = read_run(noise, start, len(known))
    nearby = read_patches(quilt.chosen, place, 2 * _REACH + 1)
    onward, reached = (jnp.stack([x[middle, 1], x[1, middle]]) for x in window[1:])
    onward = around(window.origin, onward)

    def slips(corners: Int[Array, "k 2"]) -> Int[Array, "2 k 2"]:
        return corners[None] - onward[:, None]

    def out_of_step(corners: Int[Array, "k 2"]) -> Float[Array, " k"]:
        left, above = reached[:, None] * search.features.periodicity_at(slips(corners))
        return -0.8 * (left + above)

    unwanted = jnp.zeros_like(jitter)
    if barred is not None:
        unwanted += 4 * jnp.repeat(jitter[:: search.blocks.members] < barred, search.blocks.members)
    # A guide map may ask for the very thing that stands out.
    salience = search.candidates.salience
    if salience is not None and (index is None or index.guide.target is None):
        unwanted += _salience_penalties(salience, jnp.float32(count), jitter[0])
    if index is None:
        unwanted += _phase_penalties(search, window.origin, nearby)
    listed = block.shortlist(search, window, 0.03 * jitter + out_of_step(known) / 2 + unwanted / 2)
    possible, apart = reached & search.fits(onward), abs(slips(known))
    alike = jax.lax.argmin(apart[..., 0] + apart[..., 1], 1, jnp.int32)
    numbers = jnp.concatenate([listed, jnp.where(possible, alike, listed[:2])])
    before = (len(listed), 0), (0, 0)
    corners = search.on_lattice(known[numbers], window.origin)
    corners = jnp.where(jnp.pad(possible[:, None], before), jnp.pad(onward, before), corners)

    scores = jnp.log(block.costs(search, window, corners, overlap_weight=4.0) + 0.3)
    scores += _usage_penalties(search, numbers, corners, nearby, others)
    scores += 10 * search.astray(corners, window.origin)
    if index is not None:
        scores += 2 * jnp.mean(block.guide_errors(search, index, window, corners), axis=(0, 1))
    best = jnp.argmin(scores + (unwanted + 0.2 * jitter[::-1])[numbers])
    return block.paste(search, window, corners[best], out_of_step), numbers[best]


def _usage_penalties(
    search: BlockSearch,
    numbers: Int[Array, " k"],
    corners: Int[Array, "k 2"],
    nearby: Int[Array, "r r"],
    others: Int[Array | np.ndarray, "n 2"],
) -> Float[Array, " k"]:
    """Return what to add to the logarithm of each block's cost, for overuse and being out of step.

    `numbers` are the blocks' nearest candidates. `nearby` holds those chosen within `_REACH` of
    the block being placed, and -1 where there is none yet.
    """
    candidates, cell = search.candidates, search.features.cell
    earlier, pitch = nearby.ravel()[: len(_EARLIER)], cell * search.blocks.step
    placed = (earlier >= 0).astype(jnp.float32)
    apart = corners[:, None] - candidates.corners[earlier][None]

    shared = jnp.maximum(1 - abs(apart) / (pitch + 2 * cell), 0)
    occurrences = (shared[..., 0] * shared[..., 1]) @ (placed * _OCCURRENCE_WEIGHTS)
    drift = candidates.moments[numbers] @ ((1.6 * placed * _TAPER) @ candidates.moments[earlier])
    # Without a bound, a good match would count for nothing in a part that is much used.
    both = jnp.stack([occurrences + _DRIFT_WEIGHT * drift, 10 * occurrences])
    mean = np.full((len(numbers),) * 2, 1 / len(numbers), np.float32)
    centred = both - jnp.matmul(both, mean, precision="highest")
    bounds = np.array([[_OVERUSE], [1]], np.float32)
    overuse, worn = centred * bounds / jnp.sqrt(jnp.maximum(centred**2 @ mean, bounds**2))

    slips = apart + others[None] * cell  # how far each block's offset is from each earlier one's
    steady = search.features.periodicity_at(slips) @ (placed * _STEP_WEIGHTS)
    steady /= placed @ _STEP_WEIGHTS + 1e-6
    # A piece stops growing when it is large, or runs into a part that is much used.
    piece = (2 * jnp.maximum(abs(slips[..., 0]), abs(slips[..., 1])) <= 5 * cell) @ placed
    return overuse + (piece > 0) * worn + 3 * jnp.maximum(piece - 4, 0) - 6 * steady


def _salience_penalties(
    salience: Float[Array, " n"], count: Float[Array, ""], chance: Float[Array, ""]
) -> Float[Array, " n"]:
    """Keep what stands out, such as a stain, from all but about 8 of a large result's blocks.

    Even use would bring it back in every area of the exemplar's size. `chance` is uniform in 0..1.
    """
    allowed = chance < 7 / count + (100 / count) ** 3
    return jnp.where(allowed, 0, 4 * jnp.clip(salience - _SALIENT, 0, 2))


def _phase_penalties(
    search: BlockSearch, origin: Int[Array, "2"], nearby: Int[Array, "r r"]
) -> Float[Array, " n"] | float:
    """Penalise the candidates whose rows are far from those of one pattern over the whole result.

    A block may be nearly as far off as those above and on its left, so it can go on with them.
    """
    phases, frequencies = search.candidates.phases, search.candidates.frequencies
    if phases is None or frequencies is None:
        return 0.0
    places = around(origin, search.features.cell * search.blocks.step * CROSS[:3])
    wanted = Sinusoids(frequencies, jnp.ones_like(frequencies[:, 0])).at(places)

    def errors(phases: Array, wanted: Array) -> Array:
        """Return 0 in step, and up to 2 at half a period."""
        own = as_complex(phases)
        return abs(own) - (own * as_complex(wanted).conj()).real

    earlier = nearby[_REACH + CROSS[1:3, 0], _REACH + CROSS[1:3, 1]]
    theirs = jnp.where(earlier[:, None] >= 0, errors(phases[earlier], wanted[1:]), 0)
    allowed = jnp.maximum(0.85 * jnp.max(theirs, axis=0), _IN_STEP)
    return _PHASE_WEIGHT * jnp.maximum(errors(phases, wanted[:1]) - allowed[None], 0).sum(1)
