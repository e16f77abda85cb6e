"""The blocks of the exemplar that quilting chooses from, each with a descriptor to search by.

They are a low-discrepancy sample of all its blocks, so a search costs the same for any exemplar.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import around, grid, read, read_lattices
from texjax.ops.loops import stored
from texjax.ops.nearest import index_patches
from texjax.ops.platforms import Platform, tuned
from texjax.ops.pyramid import halve
from texjax.ops.staging import stage
from texjax.patch.features import Features, where_cells_fit
from texjax.patch.periodicity import block_phases
from texjax.patch.plan import Blocks
from texjax.patch.salience import block_salience

# Multiples of this pair, modulo 1, cover a square evenly.
_IRRATIONAL = np.array([0.7548776662, 0.5698402910])


class Candidates(NamedTuple):
    """Blocks spread evenly over the exemplar, in order of the region that they come from."""

    fits: Bool[Array, "h w"]  # where a block's core, which can't overhang, may start
    corners: Int[Array, "n 2"]
    descriptors: Float[Array, "n _"]  # indexed for search
    moments: Float[Array, "n m"]  # how their colour and contrast differ from the exemplar's
    phases: Float[Array, "n 8"]  # of the exemplar's pattern, at their corners
    salience: Float[Array, " n"]  # how far their oddest spot stands out, where 1 is usual
    cells: Float[Array, "n _"] | None = None  # their soft features, for a kind that can't overhang


@stage
def make_candidates(
    features: Features, weights: Float[Array, "h w"] | None, *, blocks: Blocks, stride: int
) -> Candidates:
    """`weights` is each pixel's share of the candidates, if not all the same."""
    size, cell = blocks.size, features.cell
    fits = where_cells_fit(features.counts, size - 2 * blocks.overhang, cell, stride)
    density = fits.astype(jnp.float32) if weights is None else fits * weights
    corners = _scatter(density, blocks) - blocks.overhang * cell
    cells = read_blocks(features.soft, corners, cell, size)
    described = jax.vmap(describe)(cells)
    described = tuned(lambda platform, x: x if platform.dense else stored(x), described)

    kept = slice(blocks.overlap // 2, size - blocks.overlap // 2)
    cores = cells[:, kept, kept]
    own = jnp.concatenate([cores.mean((1, 2)), (cores**2).mean((1, 2))], axis=-1)
    channels = cells.shape[-1]
    importance = np.array([[1] * (channels - 1) + [0.2] + [0.6] * channels], np.float32)
    usual = features.moments if weights is None else jnp.mean(own, axis=0)
    moments = (own - usual[None]) * importance
    moments /= jnp.sqrt(jnp.sum(moments**2) / len(moments) + 1e-9)
    table = None if blocks.overhang else cells.reshape(len(cells), -1)
    phases, salience = jnp.zeros_like(moments, shape=(len(cells), 8)), 0 * moments[:, 0]
    if blocks.overhang:  # these are the kinds that lay a quilt out
        halved = described.reshape(len(cells), size // 2, size // 2, -1)
        places = 2 * cell * grid(size // 2, size // 2) + cell // 2
        phases = block_phases(features.frequencies, halved, corners, places)
        salience = block_salience(halved[..., :-1])
    return Candidates(fits, corners, index_patches(described), moments, phases, salience, table)


def read_blocks(
    image: Float[Array, "h w c"], corners: Int[Array, "n 2"], cell: Int[Array, ""], size: int
) -> Float[Array, "n b b c"]:
    """One pixel for each cell of the blocks at `corners`."""

    def kernel(platform: Platform) -> Array:
        if platform.dense:
            return jnp.moveaxis(read_lattices([image], corners, cell * jnp.arange(size))[0], 2, 0)
        return read(image, around(corners, cell * grid(size, size)))

    return tuned(kernel)


def describe(cells: Float[Array, "b b c"]) -> Float[Array, "b*b//4 c"]:
    """A block at half its resolution, which is enough to draw up a shortlist."""
    return halve(cells).reshape(-1, cells.shape[-1])


def _scatter(density: Float[Array, "h w"], blocks: Blocks) -> Int[Array, "n 2"]:
    """Even points on a square, moved to where they have this density: by row, then along it."""
    side = blocks.regions
    steps = np.arange(side * side * blocks.members).reshape(side, side, -1, 1)
    regions = np.moveaxis(np.indices((side, side)), 0, -1)[:, :, None]
    spread = ((regions + steps * _IRRATIONAL % 1) / side).reshape(-1, 2).astype(np.float32)

    def pick(weights: Array, rows: Array | np.ndarray, shares: np.ndarray) -> Array:
        totals = jnp.cumsum(weights, axis=1)
        reached = jnp.where(weights > 0, totals, -1)[rows] >= (shares * totals[rows, -1])[:, None]
        return jnp.argmax(reached, axis=1)

    rows = pick(jnp.sum(density, axis=1)[None], np.zeros(1, int), spread[:, 0])
    return jnp.stack([rows, pick(density, rows, spread[:, 1])], axis=-1)
