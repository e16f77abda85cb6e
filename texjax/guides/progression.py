"""Progression maps: one number that follows a gradual change, such as light or rust."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.arrays import colour_of
from texjax.losses.checks import as_image
from texjax.ops.pyramid import local_mean, resize

_SIDE = 96  # of the square with the area that the estimate works at
_SIGMA = 4.0


def estimate_progression(image: ArrayLike) -> Float[Array, "h w 1"]:
    """Find the main slow change across an image, from 0 where it is darker to 1 where lighter.

    It is the first principal component of the local colour and the local contrast.

    >>> ramp = jnp.indices((8, 40, 1))[1] / 39
    >>> estimate_progression(ramp)[0, [0, -1], 0].round(1).tolist()
    [0.0, 1.0]
    """
    return _estimate(colour_of(as_image(image, "the image")))


@jax.jit
def _estimate(image: Float[Array, "h w c"]) -> Float[Array, "h w 1"]:
    height, width, _ = image.shape
    shrink = _SIDE / math.sqrt(height * width)
    small = partial(resize, shape=(math.ceil(height * shrink), math.ceil(width * shrink)))
    grey = jnp.mean(image, axis=-1, keepdims=True)
    grain = abs(grey - local_mean(grey, max(1.0, 1 / shrink)))
    local = local_mean(small(jnp.concatenate([image, 2 * grain], axis=-1)), _SIGMA)
    centred = local - jnp.mean(local, axis=(0, 1), keepdims=True)
    axis = jnp.linalg.eigh(jnp.einsum("hwa,hwb->ab", centred, centred))[1][:, -1:]
    axis *= jnp.where(jnp.sum(axis[:-1]) < 0, -1, 1)
    return stretch(resize(centred @ axis, (height, width)))


def stretch(values: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    """Spread all but the outer fiftieths over 0..1."""
    low, high = jnp.quantile(_sample(values), jnp.array([0.02, 0.98], jnp.float32))
    rare = high - low < 0.1 * jnp.ptp(values)
    low, high = jnp.where(rare, jnp.min(values), low), jnp.where(rare, jnp.max(values), high)
    return jnp.clip((values - low) / (high - low + 1e-6), 0, 1)


def match_histogram(values: Float[Array, "H W 1"], other: Float[Array, "h w 1"]) -> Array:
    """Give each value the one of the same rank in `other`. Equal values take their middle rank."""
    ours, theirs = jnp.sort(_sample(values)), jnp.sort(_sample(other))
    below, upto = (jnp.searchsorted(ours, values, side) for side in ("left", "right"))
    ranks = (below + upto) / (2 * len(ours))
    return theirs[jnp.round(ranks * (len(theirs) - 1)).astype(jnp.int32)]


def _sample(values: Float[Array, "h w c"]) -> Float[Array, " n"]:
    down, across = (max(side // 128, 1) for side in values.shape[:2])
    return values[::down, ::across].ravel()
