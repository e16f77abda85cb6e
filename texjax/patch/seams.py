"""Measuring the links of a nearest-neighbour field that cross a seam. They are about a fifth."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import CROSS, around, patch_reader, update_where, write_patches
from texjax.ops.platforms import Platform, tuned
from texjax.patch.relaxation import ONWARD
from texjax.patch.torus import Torus, neighbour, read_offsets

# From squares as they are in two patches, each (links, pixels · channels), to each link's numbers.
Measure = Callable[[Array, Array], Array]


def seams(offsets: Int[Array, "n m 2"], torus: Torus | None) -> Bool[Array, "2 n m"]:
    """The links between two patches that are not one piece of the exemplar."""
    return jnp.stack([(neighbour(offsets, move, torus) != offsets).any(-1) for move in ONWARD])


def measure_seams(
    measure: Measure,
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    wanted: Bool[Array, "2 n m"],
    torus: Torus | None,
    *,
    stride: int,
    count: int,
) -> Float[Array, "count 2 n m"]:
    """`measure(theirs, ours)` gives `count` numbers for each wanted link. The rest get zeros.

    Its squares have `stride + 1` pixels a side, from one patch's centre to its neighbour's.
    """

    def measure_all(platform: Platform) -> Array:
        read = patch_reader(platform, pixels, stride + 1, 4 * platform.patches)

        def update(results: Array, places: Int[Array, "k 2"]) -> Array:
            own, right, below = jnp.unstack(
                read_offsets(offsets, around(places, CROSS[[0, 3, 4]]), torus), axis=1
            )
            squares = around(stride * places, stride // 2 * (ONWARD - 1))
            corners = jnp.stack([jnp.stack([right, below], 1), jnp.stack([own, own], 1)])
            theirs, ours = read(corners + squares[None]).reshape(2, 2 * len(places), -1)
            return write_patches(
                results, places, measure(theirs, ours).reshape(-1, 1, 1, 2 * count)
            )

        zeros = jnp.zeros_like(offsets, pixels.dtype, (*offsets.shape[:2], 2 * count))
        return update_where(wanted.any(0), update, zeros, batch=platform.patches)

    results = tuned(measure_all).reshape(*offsets.shape[:2], 2, count)
    return results.transpose(3, 2, 0, 1) * wanted[None]
