"""Voting (Wexler et al., 2007): making an image from overlapping patches of another.

The sketcher has its own voting, as its patches are soft mixtures with no corner to read them at.
"""

from collections.abc import Callable
from itertools import product

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from texjax.ops.blocks import from_blocks
from texjax.ops.grids import read_patches


def vote(
    source: Float[Array, "h w c"],
    corners: Int[Array, "n m 2"],
    window: Float[Array, " size"],
    stride: int,
    *,
    weights: Float[Array, "n m"] | None = None,
    biases: Float[Array, "n m c"] | None = None,
    favour: Callable[[Array], Array] | None = None,
    blend: bool = True,
) -> Float[Array, "H W c"]:
    """The weighted mean of the patches of `source` at `corners`, laid `stride` pixels apart.

    A pixel of a patch counts for `window[row] * window[column]`, times that patch's weight, and
    has that patch's bias added. With k = size / stride, the result is the part that k x k patches
    cover: `(n - k + 1) * stride` rows, starting `size - stride` into the first patch.
    `favour` weighs single pixels. It takes the corners in `source` of the stride x stride squares
    that one set of voters offers, (rows, columns, 2), and gives (rows, columns, stride, stride).
    Without `blend`, each pixel is that of the patch that counts most there.

    It equals adding each patch into the image in turn, but gathers where that would scatter.
    """
    depth = len(window) // stride
    rows, columns = (count - depth + 1 for count in corners.shape[:2])
    parts = window.reshape(depth, stride)
    total, coverage = jnp.zeros(()), jnp.zeros(())
    for down, right in product(range(depth), repeat=2):
        voters = slice(down, down + rows), slice(right, right + columns)
        y, x = depth - 1 - down, depth - 1 - right
        offered = corners[voters] + jnp.array([[[y, x]]]) * stride
        pieces = read_patches(source, offered, stride)
        weight = jnp.outer(parts[y], parts[x])[None, None, :, :, None]
        if weights is not None:
            weight *= weights[voters][:, :, None, None, None]
        if favour is not None:
            weight *= favour(offered)[..., None]
        if biases is not None:
            pieces += biases[voters][:, :, None, None]
        if blend:
            total, coverage = total + weight * pieces, coverage + weight
        else:
            total = jnp.where(weight > coverage, pieces, total)
            coverage = jnp.maximum(weight, coverage)
    return from_blocks(total / coverage if blend else total)
