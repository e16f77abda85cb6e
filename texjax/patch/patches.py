"""The grid of overlapping patches that a nearest-neighbour field lives on, which may be a torus.

Patch (i, j) is `2 * stride` pixels wide and centred on the result's pixel `stride * (i, j)`. On a
torus, the same place in the exemplar is, one lap further on, an offset that is shorter by the
period. The period is exact in pixels, so it needn't be a whole number of the grid's steps.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from texjax.arrays import STATIC, Shape
from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.platforms import by_platform
from texjax.ops.sharding import varying_like

ONWARD = CROSS[3:]  # each patch has two links: to its neighbours on the right, and below
_ITERATIONS = 48


class Torus(NamedTuple):
    """A grid of cells or patches whose opposite edges are neighbours, as a tile's are."""

    counts: Int[Array, "2"]  # of the grid's rows and columns in a lap; any further ones are unused
    period: Int[Array, "2"]  # in pixels

    def wrap(self, places: Int[Array, "... 2"]) -> tuple[Array, Array]:
        """Return the same places on the first lap, and how many pixels back that is."""
        counts, period = (jnp.broadcast_to(part, places.shape) for part in self)
        # A CPU divides floats many at a time, and integers one by one.
        laps = jnp.int32(jnp.floor((jnp.float32(places) + 0.5) / jnp.float32(counts)))
        return places - laps * counts, laps * period


def read_offsets(
    offsets: Int[Array, "n m 2"], places: Int[Array, "... 2"], torus: Torus | None
) -> Int[Array, "... 2"]:
    """Read a grid of offsets, at places that may be on any lap of a torus."""
    if torus is None:
        return read(offsets, places)
    wrapped, back = torus.wrap(places)
    return read(offsets, wrapped) - back


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PatchGrid:
    """Where a result's patches lie at one scale. In its methods, integers are taken for offsets."""

    extent: Int[Array | np.ndarray, "2"]  # how far the centres of those that show go, in pixels
    period: Int[Array | np.ndarray, "2"] | None  # in pixels, if the result tiles
    shape: Shape = field(metadata=STATIC)  # of the arrays, which go on past the extent
    stride: int = field(metadata=STATIC)

    @property
    def torus(self) -> Torus | None:
        if self.period is None:
            return None
        return Torus(jnp.asarray(-(-self.period // self.stride)), jnp.asarray(self.period))

    @property
    def centres(self) -> Int[Array, "n m 2"]:
        return self.stride * grid(*self.shape)

    def shown(self, inset: int = 0) -> Bool[Array, "n m"]:
        """Mark the patches whose centres are within the extent, by at least `inset` pixels."""
        rows, columns = (
            self.stride * np.arange(side, dtype=np.int32) + inset for side in self.shape
        )
        return jnp.asarray((self.extent[0] >= rows[:, None]) & (self.extent[1] >= columns[None]))

    def border(self) -> Bool[Array, "n m"]:
        """Mark the patches that a tile's outermost pixels are drawn from."""
        centres, last = self.centres, (self.extent - 2 * self.stride)[None, None]
        return ((centres <= self.stride) | (centres >= last)).any(-1)

    def links(self) -> Bool[Array, "2 n m"]:
        """Mark the links that join two patches that show."""
        shown = self.shown()
        return jnp.stack([shown & self.neighbour(shown, move) for move in ONWARD])

    def seams(self, offsets: Int[Array, "n m 2"]) -> Bool[Array, "2 n m"]:
        """Mark the links between two patches that are not one piece of the exemplar."""
        return jnp.stack([(self.neighbour(offsets, move) != offsets).any(-1) for move in ONWARD])

    def neighbour(self, array: Shaped[Array, "n m ..."], move: np.ndarray) -> Array:
        """Give each patch its neighbour's value, for a `move` in `CROSS`."""
        moved, torus = shifted(array, move), self.torus
        for axis, step in enumerate(move):
            if step and torus is not None:
                here, there = (torus.counts[axis] - 1, 0)[::step]
                far = jax.lax.dynamic_index_in_dim(array, there, axis)
                if array.dtype == jnp.int32:
                    far -= (move * torus.period)[None, None]
                at_edge = jax.lax.broadcasted_iota(jnp.int32, array.shape, axis) == here
                moved = jnp.where(at_edge, far, moved)
        return moved

    def unrolled(self, array: Shaped[Array, "n m c"]) -> Shaped[Array, "n m c"]:
        """Follow a torus's last patches with its first, so that it can be read as a plain grid."""
        if (torus := self.torus) is None:
            return array
        wrapped, back = torus.wrap(jnp.minimum(grid(*self.shape), torus.counts[None, None]))
        return read(array, wrapped) - (back if array.dtype == jnp.int32 else 0)


def enlarge(array: Shaped[Array, "n m c"], *, shape: Shape) -> Shaped[Array, "N M c"]:
    """Return the patches' values at twice the scale. Integers are taken for offsets."""
    parents = read(array, (grid(*shape) + 1) >> 1)
    return 2 * parents if array.dtype == jnp.int32 else parents


def halve_offsets(offsets: Int[Array, "n m 2"], patches: PatchGrid, *, shape: Shape) -> Array:
    """Return the offsets of the same copies at half the scale, to the nearest pixel."""
    last = patches.extent // patches.stride + 1
    return read(offsets, jnp.minimum(2 * grid(*shape), last[None, None])) >> 1


def with_border(offsets: Int[Array, "n m 2"], shared: Array, patches: PatchGrid) -> Array:
    """Give the patches along a tile's edges the offsets that it shares with other tiles."""
    return jnp.where(patches.border()[..., None], shared, offsets)


def gaussian_window(stride: int, sigma: float) -> np.ndarray:
    """Return weights across a patch. `sigma` is in strides."""
    distances = (np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1
    return np.exp(-0.5 * (distances / sigma) ** 2)


def screened_poisson(
    patches: PatchGrid,
    steps: Float[Array, "2 n m"],
    weights: Float[Array, "2 n m"],
    values: Float[Array, "n m"],
    fidelities: Float[Array, "n m"],
    start: Float[Array, "n m"],
) -> Float[Array, "n m"]:
    """Lower Σ weight·(u − its neighbour's − step)² + Σ fidelity·(u − value)², from `start`.

    These are Jacobi steps with the momentum of fourth-kind Chebyshev iteration. They reach about as
    many patches as there are steps, where plain ones would reach the square root, and each is one
    dense kernel. Without a torus, links that leave the grid must have no weight.
    """

    def all_four(onward: Array, sign: int) -> list[Array]:
        up, left = map(patches.neighbour, onward[::-1], CROSS[1:3])
        if patches.period is None:
            rows, columns = np.indices(patches.shape, sparse=True)
            up, left = jnp.where(rows > 0, up, 0), jnp.where(columns > 0, left, 0)
        return [sign * up, sign * left, *onward]

    diagonal = sum(all_four(weights, 1), fidelities + 1e-12)
    shares = jnp.stack(all_four(weights, 1)) / diagonal[None]
    pull = sum(all_four(weights * steps, -1), fidelities * values) / diagonal

    def improve(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (u, before), i = state, jnp.float32(number)
        theirs = (shares[n] * patches.neighbour(u, move) for n, move in enumerate(CROSS[1:]))
        change = (2 * i - 3) * (u - before) + (4 * i - 2) * (sum(theirs, pull) - u)
        return u + change / (2 * i + 1), u

    def solve(unroll: int) -> Array:
        first = varying_like((start, start), pull)
        return jax.lax.fori_loop(1, _ITERATIONS + 1, improve, first, unroll=unroll)[0]

    # A GPU would launch three more kernels at each turn, to count and to copy.
    looped = partial(solve, 1)
    return by_platform(cpu=looped, tpu=looped, default=partial(solve, 6))
