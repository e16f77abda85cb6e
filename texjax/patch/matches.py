"""The arrays of a nearest-neighbour field, on a grid of overlapping patches.

Patch (i, j) is `2 * stride` pixels wide and centred on the result's pixel `stride * (i, j)`.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from texjax.ops.grids import grid, read
from texjax.ops.staging import stage
from texjax.patch.torus import of_patches


@stage
def enlarge(array: Shaped[Array, "n m c"], *, shape: tuple[int, int]) -> Shaped[Array, "N M c"]:
    """The same at twice the scale. Integers are taken for offsets."""
    parents = read(array, (grid(*shape) + 1) // 2)
    return 2 * parents if array.dtype == jnp.int32 else parents


@stage
def reduce(offsets: Int[Array, "n m 2"], *, shape: tuple[int, int]) -> Int[Array, "N M 2"]:
    """The same copies at half the scale, to the nearest pixel."""
    return read(offsets, 2 * grid(*shape)) // 2


def unroll(
    array: Shaped[Array, "n m c"], period: Int[Array, "2"] | None, stride: int
) -> Shaped[Array, "n m c"]:
    """Follow a torus's last patches with its first, so that it can be read as a plain grid."""
    if (torus := of_patches(period, stride)) is None:
        return array
    wrapped, back = torus.wrap(jnp.minimum(grid(*array.shape[:2]), torus.counts[None, None]))
    return read(array, wrapped) - (back if array.dtype == jnp.int32 else 0)


def gaussian_window(stride: int, sigma: float) -> np.ndarray:
    """Weights across a patch. `sigma` is in strides."""
    distances = (np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1
    return np.exp(-0.5 * (distances / sigma) ** 2)
