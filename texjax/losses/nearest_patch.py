"""The plain Markov random field energy: each patch's distance to its nearest in another image."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import check_counts
from texjax.losses.checks import as_map, check_channels, relative_to
from texjax.ops.blocks import unfold
from texjax.ops.nearest import index_patches, nearest
from texjax.ops.sharding import independently


def nearest_patch_loss(
    target: ArrayLike,
    source: ArrayLike,
    *,
    size: int = 3,
    stride: int = 1,
    source_stride: int = 1,
    relative: bool = True,
) -> Float[Array, ""]:
    """Return the mean squared difference from each patch of `target` to its nearest in `source`.

    On a network's features this is CNNMRF (Li and Wand, 2016), with matches found by L2 distance.
    It is divided by the source's mean square unless `relative` is false.

    >>> ramp = jnp.arange(25.0).reshape(5, 5, 1)
    >>> nearest_patch_loss(ramp[1:, 2:], ramp).item()
    0.0
    """
    check_counts(size=size, stride=stride, source_stride=source_stride)
    target, source = (
        as_map(target, "the target", side=size),
        as_map(source, "the source", side=size),
    )
    check_channels(target, source)

    def mean_error(target: Array, source: Array) -> Array:
        # The search subtracts large products, and is the more exact for a mean of zero.
        centre = jax.lax.stop_gradient(jnp.mean(source, axis=(0, 1), keepdims=True))
        ours, theirs = (
            unfold(image - centre, size, step).reshape(-1, size * size, image.shape[-1])
            for image, step in ((target, stride), (source, source_stride))
        )
        queries, index = jax.lax.stop_gradient((ours, index_patches(theirs)))
        return jnp.mean((ours - theirs[nearest(queries, index, jnp.ones(len(index), bool))]) ** 2)

    error = independently(mean_error, target, source)
    return relative_to(error, jnp.mean(source**2)) if relative else error
