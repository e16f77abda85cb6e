"""Choosing one block, and cutting it into what is already there.

The canvas is a grid of cells, each a few pixels wide. It holds no colours: only the offset from
each cell to the place in the exemplar that it shows. A block is cut along the cheapest seam down
each of its four sides, as in image quilting (Efros and Freeman, 2001). Unlike there, blocks are
ranked by what that cut will cost, and a cut is credited with the old seams that it covers up
(Kwatra et al., 2003).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import (
    CROSS,
    SQUARE,
    around,
    grid,
    read,
    read_lattices,
    read_patches,
    shifted,
    write_patches,
)
from texjax.ops.nearest import index_patches, squared_distances, squared_length
from texjax.ops.seams import cheapest_seam, seam_cost
from texjax.synthesis.patch.catalogue import Catalogue, sketch
from texjax.synthesis.patch.guide import Guide
from texjax.synthesis.patch.plan import Blocks
from texjax.synthesis.patch.steering import Steering
from texjax.synthesis.patch.torus import Torus, read_offsets

_FORBIDDEN = 1e3
# What to add to the mismatch of the blocks at some corners.
Bias = Callable[[Int[Array, "k 2"]], Float[Array, " k"]]


class Helm(NamedTuple):
    """A steering, ready for the search."""

    steering: Steering
    margin: Int[Array, ""]  # how many pixels into the canvas the result begins
    sketches: Float[Array, "n _"]  # of the source's map under each block of the catalogue


class Kit(NamedTuple):
    """Everything that stays the same from one block to the next."""

    guide: Guide
    catalogue: Catalogue
    blocks: Blocks
    torus: Torus | None = None
    helm: Helm | None = None

    def steered(self, steering: Steering | None, margin: Int[Array, ""]) -> "Kit":
        if steering is None:
            return self
        maps = read(steering.source, around(self.catalogue.corners, self.cells))
        return self._replace(helm=Helm(steering, margin, index_patches(jax.vmap(sketch)(maps))))

    def fits(self, corners: Int[Array, "k 2"]) -> Bool[Array, " k"]:
        """Whether a block may be copied from each of these corners."""
        return read(self.catalogue.fits, corners + self.blocks.overhang * self.guide.cell)

    def places(self, helm: Helm, origin: Int[Array, "2"]) -> Int[Array, "b b 2"]:
        """Where in the result the cells of a window lie."""
        places = around(origin - helm.margin, self.cells)
        return places if self.torus is None else places % self.torus.period[None, None]

    @property
    def cells(self) -> Int[Array, "b b 2"]:
        """From a block's corner to each of its cells, in pixels."""
        return self.guide.cell * grid(self.blocks.size, self.blocks.size)


class Window(NamedTuple):
    """A part of the canvas, whose first cell lies at the pixel `origin` of the result."""

    origin: Int[Array, "2"]
    offsets: Int[Array, "n m 2"]
    filled: Bool[Array, "n m"]


def open_window(
    kit: Kit, offsets: Int[Array, "n m 2"], filled: Bool[Array, "n m"], corner: Int[Array, "2"]
) -> Window:
    """The cells that a block would cover, from the cell `corner` on."""
    origin, size = kit.guide.cell * corner, kit.blocks.size
    if kit.torus is None:
        return Window(origin, *(read_patches(part, corner, size) for part in (offsets, filled)))
    cells = around(corner, grid(size, size))
    return Window(
        origin, read_offsets(offsets, cells, kit.torus), read(filled, kit.torus.home(cells)[0])
    )


def put_back(
    kit: Kit, array: Array, corners: Int[Array, "k 2"], windows: Array, real: Bool[Array, " k"]
) -> Array:
    """Write the `real` windows, of offsets or flags, into the canvas that they were opened on."""
    size, torus = kit.blocks.size, kit.torus
    if torus is None:
        return write_patches(array, jnp.where(real[:, None], corners, len(array)), windows)
    cells = grid(size, size)
    home, back = torus.home(around(corners, cells))
    # A window that is wider than the torus meets itself, and only its middle is kept.
    lap = cells - (size // 2 - torus.counts // 2)[None, None]
    once = ((lap >= 0) & (lap < torus.counts[None, None])).all(-1)
    kept = once[None] & real[:, None, None]
    rows, columns = jnp.unstack(jnp.where(kept[..., None], home, len(array)), axis=-1)
    return array.at[rows, columns].set(windows + back if array.ndim == 3 else windows, mode="drop")


def scars(kit: Kit, window: Window) -> Float[Array, "n m"]:
    """How far each cell is from what its neighbours, and any steering, expect there."""
    guide, helm = kit.guide, kit.helm
    places = around(window.origin, kit.cells)
    expected = jnp.stack([shifted(window.offsets, move) for move in CROSS])
    both = window.filled[None] & jnp.stack([shifted(window.filled, move) for move in CROSS])
    seen = read(guide.soft, places[None] + expected)
    first, *rest = jnp.unstack(both * squared_length(seen - seen[:1]))
    if helm is not None:
        shown = kit.places(helm, window.origin)
        first = window.filled * helm.steering.misfit(shown, places + window.offsets)
    return sum(rest, first)


def shortlist(kit: Kit, window: Window, bias: Float[Array, " n"] | float = 0.0) -> Int[Array, " k"]:
    """From each region of the exemplar, the number of the block that looks most like the rim."""
    query = sketch(_seen(kit.guide.soft, kit, window))
    weights = sketch(_rim(kit, window)[..., None])
    distances = squared_distances(query[None], kit.catalogue.sketches, weights.T)[0] + bias
    if kit.helm is not None:
        places, steering = kit.places(kit.helm, window.origin), kit.helm.steering
        wanted, trust = sketch(steering.wanted(places)), sketch(steering.weights(places)[..., None])
        distances += squared_distances(wanted[None], kit.helm.sketches, trust.T)[0] / len(wanted)
    best = jnp.argmin(distances.reshape(-1, kit.blocks.members), axis=1)
    return best + kit.blocks.members * jnp.arange(len(best))


def costs(
    kit: Kit, window: Window, corners: Int[Array, "k 2"], *, rim_weight: float
) -> Float[Array, " k"]:
    """How badly each of the blocks at `corners` would sit in the window.

    This is the mean mismatch along its best cut, which keeps lines and outlines whole, plus
    `rim_weight` times that over the whole overlap, which keeps rows in step.
    """
    mismatch, cuts = _price_cuts(kit, window, corners)
    length = 2 * jnp.sum(_sides(window.filled, 1)) + 1
    along_cut = jnp.sum(seam_cost(cuts), axis=0) / length
    return along_cut + rim_weight * jnp.tensordot(_rim(kit, window), mismatch, 2)


def misfits(kit: Kit, window: Window, corners: Int[Array, "k 2"]) -> Float[Array, "b b k"]:
    """How badly each cell of each of these blocks would follow the steering."""
    if kit.helm is None:
        return jnp.zeros((*window.filled.shape, len(corners)))
    places = kit.places(kit.helm, window.origin)
    return kit.helm.steering.misfit(places[:, :, None], around(kit.cells, corners))


def paste(kit: Kit, window: Window, corner: Int[Array, "2"], bias: Bias | None = None) -> Window:
    """The window with the block at `corner` cut into it."""
    corner = _align(kit, window, corner, bias)
    _, cuts = _price_cuts(kit, window, corner[None])
    present = read(kit.guide.inside, around(corner, kit.cells))
    replaced = present & (_within(cheapest_seam(cuts[..., 0])) | ~window.filled)
    offsets = jnp.where(replaced[..., None], (corner - window.origin)[None, None], window.offsets)
    return Window(window.origin, offsets, window.filled | present)


def _align(kit: Kit, window: Window, corner: Int[Array, "2"], bias: Bias | None) -> Int[Array, "2"]:
    """Nudge a block into register to the pixel, or rows would jog at every seam."""
    image, rim = kit.guide.sharp, _rim(kit, window)
    # Each cell is read at another place within it, or a slip could fall between the samples.
    cell, numbers = kit.guide.cell, grid(*rim.shape)
    samples = kit.cells + numbers[..., ::-1] % cell - cell // 2
    seen = read(image, around(window.origin, samples) + window.offsets)

    def nudge(corner: Int[Array, "2"], step: Int[Array, ""]) -> tuple[Int[Array, "2"], None]:
        corners = around(corner, step * SQUARE)
        differences = read(image, around(corners, samples)) - seen[None]
        errors = jnp.tensordot(squared_length(differences), rim, 2) + (bias(corners) if bias else 0)
        return corners[jnp.argmin(jnp.where(kit.fits(corners), errors, jnp.inf))], None

    return jax.lax.scan(nudge, corner, jnp.array([(kit.guide.cell + 1) // 2, 1]))[0]


def _price_cuts(
    kit: Kit, window: Window, corners: Int[Array, "k 2"]
) -> tuple[Float[Array, "b b k"], Float[Array, "b overlap 4 k"]]:
    """Each block's mismatch, and the cost of starting it at each depth along each side."""
    guide, depth, filled = kit.guide, kit.blocks.overlap, window.filled[..., None]
    offered, inside = read_lattices((guide.soft, guide.inside), corners, kit.cells[:, 0, 0])
    mismatch = filled * squared_length(offered - _seen(guide.soft, kit, window)[:, :, None])
    missing = filled & ~inside if kit.blocks.overhang else False
    inner = _sides(mismatch + _FORBIDDEN * missing, depth)
    outer = jnp.concatenate([inner[:, :1], inner[:, :-1]], axis=1)

    # A cut also pays for the scars and holes that it leaves outside itself.
    faults = _sides(scars(kit, window) + _FORBIDDEN * ~window.filled, depth - 1)
    unseen = _FORBIDDEN * _sides(window.filled, 1)  # at depth 0 it borders on cells out of view
    left_over = jnp.concatenate([unseen, jnp.cumsum(faults, axis=1)], axis=1)
    cuts = inner + outer + left_over[..., None]
    if kit.helm is not None:
        # And for the misfit that it lets in.
        cuts += jax.lax.cumsum(
            _sides(filled * misfits(kit, window, corners), depth), 1, reverse=True
        )
    return mismatch, cuts


def _seen(image: Float[Array, "h w c"], kit: Kit, window: Window) -> Float[Array, "b b c"]:
    return read(image, around(window.origin, kit.cells) + window.offsets)


def _rim(kit: Kit, window: Window) -> Float[Array, "b b"]:
    """Equal weights, which sum to 1, on the filled cells that a seam may cross."""
    core = slice(kit.blocks.overlap, -kit.blocks.overlap)
    rim = window.filled.at[core, core].set(False)
    return rim / jnp.maximum(jnp.sum(rim), 1)


def _sides(square: Array, depth: int) -> Array:
    """The left, right, top and bottom bands as (along, inward, side, ...)."""
    turned = square.swapaxes(0, 1)
    views = square, square[:, ::-1], turned, turned[:, ::-1]
    return jnp.stack([view[:, :depth] for view in views], axis=2)


def _within(depths: Int[Array, "b 4"]) -> Bool[Array, "b b"]:
    """The cells that lie within all four cuts."""
    inward = jnp.arange(len(depths))[None, :, None] >= depths[:, None]
    left, right, top, bottom = jnp.unstack(inward, axis=2)
    return left & right[:, ::-1] & (top & bottom[:, ::-1]).T
