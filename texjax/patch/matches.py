"""The arrays of a nearest-neighbour field, on a grid of overlapping patches.

Patch (i, j) is `2 * stride` pixels wide and centred on the result's pixel `stride * (i, j)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from texjax.ops.grids import grid, read
from texjax.ops.staging import stage
from texjax.patch.torus import of_patches


class Matches(NamedTuple):
    """Where each patch is copied from, and the colour that is added to it."""

    offsets: Int[Array, "n m 2"]
    biases: Float[Array, "n m c"]


@stage
def enlarge(matches: Matches, *, shape: tuple[int, int]) -> Matches:
    """The same copies at twice the scale."""
    parents = (grid(*shape) + 1) // 2
    return Matches(2 * read(matches.offsets, parents), read(matches.biases, parents))


@stage
def unroll(matches: Matches, period: Int[Array, "2"], *, stride: int) -> Matches:
    """Follow a torus's last patches with its first, so that it can be read as a plain grid."""
    torus = of_patches(period, stride)
    assert torus is not None
    wrapped, back = torus.wrap(
        jnp.minimum(grid(*matches.offsets.shape[:2]), torus.counts[None, None])
    )
    return Matches(read(matches.offsets, wrapped) - back, read(matches.biases, wrapped))


def gaussian_window(stride: int, sigma: float) -> np.ndarray:
    """Weights across a patch. `sigma` is in strides."""
    distances = (np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1
    return np.exp(-0.5 * (distances / sigma) ** 2)
