"""The features that quilting matches: the exemplar's colours and edges, at the scale of a cell.

The channel for nearness to an edge follows Kaspar et al. (2015). It makes thin lines wide enough to
be matched up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.arrays import has_alpha
from texjax.ops.grids import CROSS, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import blur
from texjax.ops.staging import stage
from texjax.patch.periodicity import measure_periodicity, measure_rows
from texjax.patch.plan import LARGE, LARGEST_CELL, Blocks
from texjax.patch.source import Source

_EDGE_WEIGHT = 0.7
_BORDER = 2 * LARGEST_CELL
_REACH = LARGE.size * LARGEST_CELL


class Features(NamedTuple):
    """The images have zero mean and unit variance, so costs don't depend on the contrast."""

    sharp: Float[Array, "h w c"]
    soft: Float[Array, "h w d"]
    inside: Bool[Array, "h w"]  # where a cell may be copied from
    counts: Int[Array, "H W"]  # a summed-area table of the usable pixels
    moments: Float[Array, " 2*d"]  # the mean of `soft`, and of its square
    periodicity: Float[Array, "n m"]  # how well the exemplar repeats at each offset
    frequencies: Float[Array, "4 2"]  # of its rows, if it has any
    deviation: Float[Array, ""]  # of the exemplar's colours
    cell: Int[Array, ""]


@stage
def make_features(
    source: Source,
    cell: Int[Array, ""],
    least_cell: Int[Array, ""],
    *,
    frame: tuple[int, int],
    blocks: Blocks,
    stride: int,
) -> Features:
    """Cells shrink, down to `least_cell`, until blocks fit between the transparent parts."""
    rows, columns = frame
    colour, usable = source.colour[:rows, :columns], source.usable[:rows, :columns]
    counts = usable.astype(jnp.int32).cumsum(0).cumsum(1)
    counts = jnp.pad(jnp.pad(counts, (0, _REACH), "edge"), (_BORDER + 1, 0))

    def crowded(cell: Array) -> Array:
        fits = where_cells_fit(counts, blocks.size - 2 * blocks.overhang, cell, stride)
        return (cell > least_cell) & (jnp.sum(fits) < counts[-1, -1] / 5)

    if has_alpha(source.pixels):
        cell = jax.lax.while_loop(crowded, lambda cell: cell - 1, cell)

    share = usable / jnp.maximum(counts[-1, -1], 1)
    sharp, deviation = standardise(colour, share)
    steps = sum(
        squared_length(shifted(sharp, move) - sharp) * (usable & shifted(usable, move))
        for move in CROSS[3:]
    )
    edges, _ = standardise(blur(jnp.sqrt(steps)[..., None], 0.55 * cell, radius=5), share)
    soft = jnp.concatenate([blur(sharp, 0.33 * cell, radius=3), _EDGE_WEIGHT * edges], axis=-1)
    soft /= np.float32(np.hypot(1, _EDGE_WEIGHT))
    powers = jnp.concatenate([soft, soft**2], axis=-1)
    moments = jnp.tensordot(share, powers, 2, precision="highest")  # blocks' own are subtracted
    inside = where_cells_fit(counts, 1, cell, stride)
    return Features(
        sharp,
        soft,
        inside,
        counts,
        moments,
        measure_periodicity(soft, usable, cell),
        measure_rows(soft, usable),
        deviation,
        cell,
    )


def where_cells_fit(
    counts: Int[Array, "H W"], cells: int, cell: Int[Array, ""], stride: int
) -> Bool[Array, "h w"]:
    """The corners where a square of cells, and any patch that is centred in it, is all usable."""
    margin = stride + (cell + 1) // 2
    span = (cells - 1) * cell + 2 * margin
    shape = [side - _BORDER - 1 - _REACH for side in counts.shape]

    def corner(down: int, right: int) -> Array:
        start = _BORDER - margin + down * span, _BORDER - margin + right * span
        return jax.lax.dynamic_slice(counts, start, shape)

    return corner(1, 1) - corner(0, 1) - corner(1, 0) + corner(0, 0) == span * span


def standardise(
    image: Float[Array, "h w c"], share: Float[Array, "h w"]
) -> tuple[Float[Array, "h w c"], Float[Array, ""]]:
    mean = jnp.tensordot(share, image, 2, precision="highest")
    centred = jnp.where(share[..., None] > 0, image - mean[None, None], 0)
    deviation = jnp.sqrt(jnp.vdot(share, squared_length(centred))) + 1e-5
    return centred / deviation, deviation
