"""Image quilting (Efros and Freeman, 2001), on a grid of cells.

Fills a quilt a block at a time: all of it in raster order, or only its gaps. Each block is the best
of a shortlist. Large blocks keep rows in step, which small patches can't.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.ops.grids import around, grid, read, read_patches, read_run, write_patches
from texjax.ops.loops import bounded_loop
from texjax.ops.staging import stage
from texjax.patch import block
from texjax.patch.block import BlockSearch, Window
from texjax.patch.candidates import Candidates
from texjax.patch.features import Features
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.periodicity import periodicity_at
from texjax.patch.plan import Blocks
from texjax.patch.salience import salience_penalties, salient_share
from texjax.patch.torus import of_cells, read_offsets
from texjax.patch.usage import REACH, penalties, phase_penalties

_DEEPEST = 1 << 14  # cells


class Quilt(NamedTuple):
    """The result begins `Blocks.margin` into it, where blocks that overhang leave no holes."""

    offsets: Int[Array, "n m 2"]
    filled: Bool[Array, "n m"]
    chosen: Int[Array, "rows columns"]  # each block's candidate, in a border of -1


def empty_quilt(shape: tuple[int, int], blocks: Blocks) -> Quilt:
    counts = [side // (blocks.size - blocks.overlap) + 2 * REACH + 1 for side in shape]
    parts = np.zeros((*shape, 2), np.int32), np.zeros(shape, bool), np.full(counts, -1, np.int32)
    return Quilt(*jax.device_put(parts))


@stage
def quilt_rows(
    key: PRNGKeyArray,
    features: Features,
    candidates: Candidates,
    quilt: Quilt,
    shape: Int[Array, "2"],
    part: Int[Array, "2"],
    guide: GuideChannels | None,
    *,
    blocks: Blocks,
    most_cells: tuple[int, int] | None = None,
) -> Quilt:
    """Place part `part[0]`, out of `part[1]`, of the blocks that cover `shape` pixels.

    Several rows go at once, as a wavefront: each is two blocks behind the row above it.
    `most_cells` is a bound on `shape`, in cells, for a program that serves only one.
    """
    search = BlockSearch(features, candidates, blocks).guided(guide, blocks.margin * features.cell)
    step = blocks.size - blocks.overlap
    rows, columns = blocks.covering(shape // features.cell)
    lanes = min(quilt.filled.shape[1] // (3 * step), 16)
    period = jnp.maximum(columns, 2 * lanes)
    noise = jax.random.uniform(key, (4 * len(candidates.corners),))

    share = _salient_share(guide, rows * columns)

    def place_one(quilt: Quilt, place: Int[Array, "2"]) -> tuple[Window, Int[Array, ""]]:
        return _place_block(search, quilt, place, step * place, noise, share)

    def place_wavefront(time: Int[Array, ""], quilt: Quilt) -> Quilt:
        lane = jnp.arange(lanes)
        turn, column = jnp.divmod(time - 2 * lane, period)
        row = turn * lanes + lane
        idle = (row < 0) | (row >= rows) | (column >= columns)
        places = jnp.stack([jnp.where(idle, len(quilt.filled), row), column], axis=-1)
        windows, numbers = jax.vmap(place_one, (None, 0))(quilt, places)
        return Quilt(
            write_patches(quilt.offsets, step * places, windows.offsets),
            write_patches(quilt.filled, step * places, windows.filled),
            write_patches(quilt.chosen, places + REACH, numbers[:, None, None]),
        )

    wavefronts = (rows - 1) // lanes * period + (rows - 1) % lanes * 2 + columns
    start, stop = (wavefronts * number // part[1] for number in (part[0], part[0] + 1))
    most = None
    if most_cells is not None:
        down, across = map(blocks.covering, most_cells)
        most = (down - 1) // lanes * max(across, 2 * lanes) + (down - 1) % lanes * 2 + across
    return bounded_loop(start, stop, place_wavefront, quilt, most=most)


@stage
def open_edges(
    quilt: Quilt, cell: Int[Array, ""], period: Int[Array, "2"], *, blocks: Blocks
) -> Quilt:
    """Cut off the margin, and empty the cells where the opposite edges will meet."""
    cells, margin = grid(*quilt.filled.shape), blocks.margin
    depth = (blocks.size - 2 * blocks.overlap) // 2
    inner = (cells >= depth) & (cells < (period // cell)[None, None] - depth)
    offsets = read(quilt.offsets, cells + margin) + margin * cell
    return Quilt(offsets, inner.all(-1), jnp.full_like(quilt.chosen, -1))


@stage
def quilt_gaps(
    key: PRNGKeyArray,
    features: Features,
    candidates: Candidates,
    quilt: Quilt,
    gaps: Int[Array, "n m"] | None,
    period: Int[Array, "2"],
    anchor: Int[Array, "2"],
    guide: GuideChannels | None,
    *,
    blocks: Blocks,
) -> Quilt:
    """Fill `gaps`, or all that is empty, on a torus with no margin. The most enclosed go first.

    `gaps` holds each cell's depth in a gap, or 0, so that a wide one is filled from its edges.
    One block is centred on the cell `anchor`, and the rest lie on a grid with it.
    """
    torus = of_cells(period, features.cell)
    assert torus is not None
    search = BlockSearch(features, candidates, blocks, torus).guided(guide, 0 * features.cell)
    step, gaps = blocks.size - blocks.overlap, 1 - quilt.filled if gaps is None else gaps
    noise = jax.random.uniform(key, (4 * len(candidates.corners),))
    places = grid(*(side // step + 1 for side in gaps.shape)).reshape(-1, 2)
    first = (anchor + step // 2) % step - step // 2 - blocks.size // 2
    corners = step * places + first[None] - step * (first + blocks.margin > 0)[None]

    def inspect(quilt: Quilt, corner: Int[Array, "2"]) -> tuple[Array, Array]:
        cells, _ = torus.wrap(around(corner, grid(blocks.size, blocks.size)))
        empty, core = ~read(quilt.filled, cells), slice(blocks.margin, blocks.margin + step)
        within = (corner + blocks.margin < torus.counts).all()
        depths = (empty * read(gaps, cells))[core, core]
        nearest = jnp.min(depths, where=depths > 0, initial=_DEEPEST)
        return within & depths.any(), _DEEPEST * jnp.sum(empty) + nearest

    needed, emptiness = jax.vmap(inspect, (None, 0))(quilt, corners)
    order = jnp.argsort(jnp.where(needed, emptiness, 1 << 30))

    share = _salient_share(guide, jnp.prod(torus.counts // step + 1))

    def place_next(turn: Int[Array, ""], quilt: Quilt) -> Quilt:
        place, corner = places[order[turn]], corners[order[turn]]
        window, number = _place_block(search, quilt, place, corner, noise, share)
        real = inspect(quilt, corner)[0][None]
        return Quilt(
            block.put_back(search, quilt.offsets, corner[None], window.offsets[None], real),
            block.put_back(search, quilt.filled, corner[None], window.filled[None], real),
            write_patches(quilt.chosen, place[None] + REACH, number[None, None, None]),
        )

    return jax.lax.fori_loop(0, jnp.sum(needed), place_next, quilt)


@stage
def to_patches(
    offsets: Int[Array, "n m 2"],
    cell: Int[Array, ""],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None,
    *,
    margin: int,
    stride: int,
    shape: tuple[int, int],
) -> Int[Array, "N M 2"]:
    """From a quilt's offsets to those of patches `stride` pixels apart.

    Patches beyond `extent` pixels are never seen, and repeat the offset of the last one that is.
    """
    centres = jnp.minimum(stride * grid(*shape), extent[None, None])
    cells = (centres + cell // 2) // cell + margin
    return read_offsets(offsets, cells, of_cells(period, cell)) + margin * cell


def _salient_share(guide: GuideChannels | None, blocks: Int[Array, ""]) -> Float[Array, ""] | float:
    """A guide map may ask for the very thing that stands out."""
    return salient_share(blocks) if guide is None or guide.target is None else 1.0


def _place_block(
    search: BlockSearch,
    quilt: Quilt,
    place: Int[Array, "2"],
    corner: Int[Array, "2"],
    noise: Float[Array, " n"],
    share: Float[Array, ""] | float,
) -> tuple[Window, Int[Array, ""]]:
    """Paste the best of the shortlist and of the two blocks that go on from left and above.

    `share` is the chance that it may hold something that stands out.
    """
    known = search.candidates.corners
    window = block.open_window(search, quilt.offsets, quilt.filled, corner)
    start = (place[0] * 7919 + place[1] * 104729) % (len(noise) - len(known))
    jitter = read_run(noise, start, len(known))
    nearby = read_patches(quilt.chosen, place, 2 * REACH + 1)
    middle = search.blocks.size // 2
    entries = np.array([middle, 1]), np.array([1, middle])
    onward, reached = around(window.origin, window.offsets[entries]), window.filled[entries]

    def slips(corners: Int[Array, "k 2"]) -> tuple[Array, Array]:
        return corners[None, :, 0] - onward[:, :1], corners[None, :, 1] - onward[:, 1:]

    def out_of_step(corners: Int[Array, "k 2"]) -> Float[Array, " k"]:
        return (-0.8 * reached) @ periodicity_at(
            search.features.periodicity, search.features.cell, *slips(corners)
        )

    unwanted = salience_penalties(search.candidates.salience, jitter[0] < share)
    if search.torus is None and search.guide_index is None:
        unwanted += phase_penalties(search, window.origin, nearby)
    listed = block.shortlist(search, window, 0.03 * jitter + out_of_step(known) / 2 + unwanted / 2)
    possible = reached & search.fits(onward)
    alike = jnp.argmin(sum(map(abs, slips(known))), axis=1)
    numbers = jnp.concatenate([listed, jnp.where(possible, alike, listed[:2])])
    corners = known[numbers].at[-2:].set(jnp.where(possible[:, None], onward, known[listed[:2]]))

    costs = block.costs(search, window, corners, overlap_weight=4.0)
    scores = jnp.log(costs + 0.3) + penalties(search, numbers, corners, nearby) + unwanted[numbers]
    if search.guide_index is not None:
        scores += 2 * jnp.mean(block.guide_errors(search, window, corners), axis=(0, 1))
    best = jnp.argmin(scores + 0.2 * jitter[::-1][numbers])
    return block.paste(search, window, corners[best], out_of_step), numbers[best]
