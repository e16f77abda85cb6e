"""Re-quilting the worst seams with small blocks, as Kwatra et al. (2003) refine theirs.

This is what joins up broken lines.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from texjax.ops.grids import around, grid, update_where
from texjax.ops.platforms import tuned
from texjax.ops.staging import stage
from texjax.patch import block
from texjax.patch.block import BlockSearch
from texjax.patch.candidates import Candidates
from texjax.patch.features import Features
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.plan import Blocks
from texjax.patch.torus import of_cells

# In quarters of a block. One pass for each puts every stretch of seam near some window's middle.
SHIFTS = np.array([[0, 0], [2, 2], [0, 2], [2, 0], [1, 1], [3, 3], [1, 3], [3, 1]])
_WORTHWHILE = 0.8


@stage
def requilt_seams(
    features: Features,
    candidates: Candidates,
    offsets: Int[Array, "n m 2"],
    filled: Bool[Array, "n m"],
    shift: Int[Array, "2"],
    guide: GuideChannels | None,
    period: Int[Array, "2"] | None,
    *,
    blocks: Blocks,
    margin: int,
) -> Int[Array, "n m 2"]:
    """Tile the quilt with windows, and try a block on each with more seam error than most.

    The windows start at the cell `shift`. On a torus, so does the gap that they leave.
    """
    torus, size = of_cells(period, features.cell), blocks.size
    search = BlockSearch(features, candidates, blocks, torus).guided(guide, margin * features.cell)
    tiles = grid(*(side // size - 1 for side in filled.shape))

    def inspect(corner: Int[Array, "2"]) -> tuple[Array, Array]:
        window = block.open_window(search, offsets, filled, corner)
        return window.filled.all(), jnp.sum(block.seam_errors(search, window)[2:-2, 2:-2])

    whole, errors = jax.vmap(jax.vmap(inspect))(around(shift, size * tiles))
    if torus is not None:
        whole &= (tiles < jnp.maximum(torus.counts // size, 1)[None, None]).all(-1)
    errors *= whole

    @partial(jax.jit, inline=True)  # traced once for both platforms
    def requilt_one(offsets: Int[Array, "n m 2"], corner: Int[Array, "2"]) -> Int[Array, "b b 2"]:
        old = block.open_window(search, offsets, filled, corner)
        numbers = block.shortlist(search, old)
        corners = candidates.corners[numbers]
        best = jnp.argmin(block.costs(search, old, corners, numbers, overlap_weight=2.0))
        new = block.paste(search, old, corners[best])
        before, after = (jnp.sum(block.seam_errors(search, window)) for window in (old, new))
        return jnp.where(after < _WORTHWHILE * before, new.offsets, old.offsets)

    def update(offsets: Int[Array, "n m 2"], which: Int[Array, "k 2"]) -> Int[Array, "n m 2"]:
        corners = around(shift, size * which)
        windows = jax.vmap(requilt_one, (None, 0))(offsets, corners)
        return block.put_back(search, offsets, corners, windows, which[:, 0] < len(tiles))

    wanted = errors * jnp.sum(whole) > 1.1 * jnp.sum(errors)
    return tuned(lambda platform: update_where(wanted, update, offsets, batch=platform.windows))
