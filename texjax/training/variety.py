"""Varying the input of an expand generator, and so its result (Zhou et al., 2018)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import InputError, check_counts
from texjax.inputs.pictures import in_channels_of
from texjax.losses.checks import as_image
from texjax.ops.blocks import from_blocks, to_blocks
from texjax.ops.grids import grid, read, read_patches
from texjax.training.random_maps import random_corner


def random_crop(key: PRNGKeyArray, image: ArrayLike, side: int) -> Float[Array, "side side c"]:
    """A square of `side` pixels, from anywhere in the image."""
    check_counts(side=side)
    image = as_image(image, "the picture to crop", side=side)
    return read_patches(image, random_corner(key, image.shape, side), side)


def shuffle_tiles(key: PRNGKeyArray, image: ArrayLike, tiles: int = 4) -> Float[Array, "H W c"]:
    """Cut it into `tiles` x `tiles`, and shuffle them. What is left over is dropped."""
    check_counts(tiles=tiles)
    image = as_image(image, "the picture to shuffle", side=tiles)
    cut = to_blocks(image, (len(image) // tiles, image.shape[1] // tiles))[:tiles, :tiles]
    mixed = jax.random.permutation(key, cut.reshape(tiles**2, *cut.shape[2:]))
    return from_blocks(mixed.reshape(cut.shape))


def add_perlin(
    key: PRNGKeyArray, image: ArrayLike, strength: float | Array = 0.1, *, spacing: int = 48
) -> Float[Array, "h w c"]:
    """Lighten and darken by up to about `strength`, with Perlin's (2002) gradient noise."""
    check_counts(spacing=spacing)
    if isinstance(strength, int | float) and not 0 <= strength < math.inf:
        raise InputError(f"the strength of the noise must be 0 or more, not {strength}.")
    image = as_image(image, "the picture")
    angles = 2 * np.pi * jax.random.uniform(key, [side // spacing + 2 for side in image.shape[:2]])
    slopes = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)
    knots, within = jnp.divmod(grid(*image.shape[:2]), spacing)
    noise = jnp.zeros(image.shape[:2])
    for corner in np.ndindex(2, 2):
        offset = within / spacing - np.array([[corner]])
        near = 1 - abs(offset)
        weight = jnp.prod(near**3 * (10 + near * (6 * near - 15)), axis=-1)
        noise += weight * jnp.sum(read(slopes, knots + np.array([[corner]])) * offset, axis=-1)
    return jnp.clip(image + 2 * strength * noise[..., None], 0, 1)


def recolour(image: ArrayLike, exemplar: ArrayLike) -> Float[Array, "h w c"]:
    """A picture in the exemplar's colours: each pixel takes those of the same rank in lightness.

    >>> recolour(jnp.array([[[0.6], [0.5]]]), jnp.array([[[0.0], [0.25]]])).ravel().tolist()
    [0.25, 0.0]
    """
    exemplar = as_image(exemplar, "the exemplar")
    grey = in_channels_of(as_image(image, "the picture"), exemplar, "the picture").mean(-1)
    colours = exemplar.reshape(-1, exemplar.shape[-1])
    bands = min(len(colours), 32)
    ranked = colours[jnp.argsort(colours.mean(-1))][: len(colours) // bands * bands]
    ordered = jnp.sort(grey.ravel())
    below, upto = (jnp.searchsorted(ordered, grey, side) for side in ("left", "right"))
    ranks = (below + upto) / (2 * grey.size)
    return ranked.reshape(bands, -1, colours.shape[-1]).mean(1)[(ranks * bands).astype(jnp.int32)]
