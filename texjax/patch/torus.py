"""Grids of cells or patches whose opposite edges are neighbours: a torus, for a result that tiles.

One period further on, the same place in the exemplar is an offset that is shorter by the period.
The period is exact in pixels, so it needn't be a whole number of the grid's steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from texjax.ops.grids import read, shifted


class Torus(NamedTuple):
    counts: Int[Array, "2"]  # of the grid's rows and columns in a lap; any further ones are unused
    period: Int[Array, "2"]  # in pixels

    def wrap(self, places: Int[Array, "... 2"]) -> tuple[Array, Array]:
        """The same places on the first lap, and how many pixels back that is."""
        counts, period = (jnp.broadcast_to(part, places.shape) for part in self)
        laps, wrapped = jnp.divmod(places, counts)
        return wrapped, laps * period


def of_patches(period: Int[Array, "2"] | None, stride: int) -> Torus | None:
    return None if period is None else Torus(-(-period // stride), period)


def of_cells(period: Int[Array, "2"] | None, cell: Int[Array, ""]) -> Torus | None:
    """A cell on the second lap is then out of place by at most half a cell."""
    return None if period is None else Torus(jnp.maximum((period + cell // 2) // cell, 1), period)


def read_offsets(
    offsets: Int[Array, "n m 2"], places: Int[Array, "... 2"], torus: Torus | None
) -> Int[Array, "... 2"]:
    if torus is None:
        return read(offsets, places)
    wrapped, back = torus.wrap(places)
    return read(offsets, wrapped) - back


def neighbour(array: Array, move: np.ndarray, torus: Torus | None) -> Array:
    """Each entry's neighbour in one of the four directions. Integers are taken for offsets."""
    moved = shifted(array, move)
    for axis, step in enumerate(move):
        if step and torus is not None:
            here, there = (torus.counts[axis] - 1, 0)[::step]
            far = jax.lax.dynamic_index_in_dim(array, there, axis)
            if array.dtype == jnp.int32:
                far -= (move * torus.period)[None, None]
            at_edge = jax.lax.broadcasted_iota(jnp.int32, array.shape, axis) == here
            moved = jnp.where(at_edge, far, moved)
    return moved
