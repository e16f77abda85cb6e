"""Penalties on a block, so that patterns stay in step and the whole exemplar is used evenly.

Left to the best match, a quilt copies the exemplar whole, and then repeats its plainest corner. The
cure is an occurrence penalty (Kaspar et al., 2015). Only nearby blocks are counted, so a block
costs the same in a quilt of any size.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from texjax.images.lattice import Sinusoids, as_complex
from texjax.ops.grids import CROSS, around
from texjax.patch.block import BlockSearch
from texjax.patch.periodicity import periodicity_at

REACH = 5  # in blocks
_DRIFT_WEIGHT = 0.7  # of the colour and contrast that nearby blocks have too much of
_OVERUSE = 0.68  # the most that penalties on use may deviate by
_IN_STEP = 0.3  # an eighth of a period
_PHASE_WEIGHT = 5.0  # any weaker, and a drift breaks free by a whole row
# The places of the blocks that come before one in reading order.
_EARLIER = np.argwhere(np.ones((REACH + 1, 2 * REACH + 1)))[: -REACH - 1].astype(np.int32) - REACH
_APART = (_EARLIER**2).sum(axis=1).astype(np.float32)
# Under a window with a hard edge, a large result settles into stripes of light and dark blocks.
# A triangle's spectrum has no negative lobe to feed them.
_TAPER = np.prod(1 - abs(_EARLIER) / (REACH + 1), axis=1).astype(np.float32)
_OCCURRENCE_WEIGHTS = _TAPER * (1 + 0.5 * np.exp(-_APART / 4))
_STEP_WEIGHTS = 1 / _APART


def penalties(
    search: BlockSearch,
    numbers: Int[Array, " k"],
    corners: Int[Array, "k 2"],
    nearby: Int[Array, "r r"],
) -> Float[Array, " k"]:
    """What to add to the logarithm of each block's cost.

    `numbers` are the blocks' nearest candidates. `nearby` holds those chosen within
    `REACH` of the block being placed, and -1 where there is none yet.
    """
    candidates, cell = search.candidates, search.features.cell
    earlier = nearby.ravel()[: len(_EARLIER)]
    placed = (earlier >= 0).astype(jnp.float32)
    pitch = cell * (search.blocks.size - search.blocks.overlap)
    dy, dx = (corners[:, axis, None] - candidates.corners[earlier, axis][None] for axis in (0, 1))

    shared_rows, shared_columns = (
        jnp.maximum(1 - abs(d) / (pitch + 2 * cell), 0) for d in (dy, dx)
    )
    occurrences = (shared_rows * shared_columns) @ (placed * _OCCURRENCE_WEIGHTS)
    drift = candidates.moments[numbers] @ ((1.6 * placed * _TAPER) @ candidates.moments[earlier])
    # Without a bound, a good match would count for nothing in a part that is much used.
    overuse = _bounded(occurrences + _DRIFT_WEIGHT * drift, _OVERUSE)

    # How far each block's offset is from each earlier one's.
    moved_y, moved_x = _EARLIER.T[:, None] * pitch
    slip_y, slip_x = dy + moved_y, dx + moved_x
    steady = (
        periodicity_at(search.features.periodicity, cell, slip_y, slip_x)
        @ (placed * _STEP_WEIGHTS)
        / (placed @ _STEP_WEIGHTS + 1e-6)
    )

    # A piece stops growing when it is large, or runs into a part that is much used.
    piece = (jnp.maximum(abs(slip_y), abs(slip_x)) <= 2.5 * cell) @ placed
    copying = (piece > 0) * _bounded(10 * occurrences, 1.0) + 3 * jnp.maximum(piece - 4, 0)
    return overuse + copying - 6 * steady


def phase_penalties(
    search: BlockSearch, origin: Int[Array, "2"], nearby: Int[Array, "r r"]
) -> Float[Array, " n"]:
    """For candidates whose rows are far from those of one pattern over the whole result.

    A block may be nearly as far off as those above and on its left, so it can go on with them.
    """
    phases, frequencies = search.candidates.phases, search.features.frequencies
    pitch = search.features.cell * (search.blocks.size - search.blocks.overlap)
    wanted = Sinusoids(frequencies, jnp.ones(len(frequencies))).at(
        around(origin, pitch * CROSS[:3])
    )

    def errors(phases: Array, wanted: Array) -> Array:
        """From 0 in step, to 2 at half a period."""
        own = as_complex(phases)
        return abs(own) - (own * as_complex(wanted).conj()).real

    earlier = nearby[REACH + CROSS[1:3, 0], REACH + CROSS[1:3, 1]]
    theirs = jnp.where(earlier[:, None] >= 0, errors(phases[earlier], wanted[1:]), 0)
    allowed = jnp.maximum(0.85 * jnp.max(theirs, axis=0), _IN_STEP)
    return _PHASE_WEIGHT * jnp.sum(
        jnp.maximum(errors(phases, wanted[:1]) - allowed[None], 0), axis=1
    )


def _bounded(values: Float[Array, " k"], deviation: float) -> Float[Array, " k"]:
    """Centre `values`, and scale them down if they deviate by more than this."""
    centred = values - jnp.mean(values)
    return centred * deviation / jnp.sqrt(jnp.maximum(jnp.mean(centred**2), deviation**2))
