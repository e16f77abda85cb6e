"""Channels that tell where a pixel lies within its stone or brick, and how large those are.

A distance to an outline (Kaspar et al., 2015) spreads a thin line over the element beside it. Two
pieces then match only if they expect the line in the same place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from texjax.arrays import Pixels, colour_of
from texjax.ops.distance import signed_distance
from texjax.ops.grids import CROSS, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import blur
from texjax.ops.staging import stage
from texjax.patch.features import standardise

_FARTHEST = 12  # pixels; no distance is told from a longer one
_OUTLINE_WEIGHT = 1.2  # beside the colour's 1
_EDGE_WEIGHT = 1.0
_MAPS_WEIGHT = 0.8  # of all the maps together


class Elements(NamedTuple):
    channels: Float[Array, "h w c"]  # colour and two distances, with a joint deviation of 1
    size: Float[Array, ""]  # their area for each pixel of outline: about a fifth of their width


@stage
def find_elements(colour: Float[Array, "h w c"], usable: Bool[Array, "h w"]) -> Elements:
    """The outline of the dark parts suits joints and cracks, and edges suit things that touch.

    `colour` has zero mean and unit variance.
    """
    share, soft = usable / jnp.maximum(jnp.sum(usable), 1), mean_of_usable(colour, usable, 1.5)
    light = _above_threshold(jnp.mean(mean_of_usable(colour, usable, 1.0), axis=-1), usable)
    edges = _above_threshold(jnp.sqrt(edge_strength(soft) + 1e-12), usable)
    outline, edge = (
        standardise(signed_distance(inside, usable, _FARTHEST)[..., None], share)[0]
        for inside in (light, edges)
    )
    parts = colour, _OUTLINE_WEIGHT * outline, _EDGE_WEIGHT * edge
    channels, _ = standardise(jnp.concatenate(parts, axis=-1), share)
    crossings = sum(jnp.vdot(share, shifted(light, move) != light) for move in CROSS[3:])
    lighter = jnp.vdot(share, light)
    return Elements(channels, jnp.maximum(lighter, 1 - lighter) / (crossings + 1e-3))


def edge_strength(image: Float[Array, "h w c"]) -> Float[Array, "h w"]:
    """The squared length of the gradient, by central differences."""
    up, left, right, down = (shifted(image, move) for move in CROSS[1:])
    return (squared_length(down - up) + squared_length(right - left)) / 4


def mean_of_usable(
    image: Float[Array, "h w c"], usable: Bool[Array, "h w"], sigma: float | Float[Array, ""]
) -> Float[Array, "h w c"]:
    """A Gaussian blur that leaves out the other pixels."""
    known = usable[..., None].astype(jnp.float32)
    sums = blur(jnp.concatenate([known * image, known], axis=-1), sigma, radius=8)
    return sums[..., :-1] / (sums[..., -1:] + 1e-6)


def with_maps(picture: Pixels, maps: Sequence[Pixels], usable: Pixels) -> Float[Array, "h w _"]:
    """The first three principal components of a material, to match in place of its colour.

    Any alpha follows them.
    """
    share, colour = jnp.asarray(usable / jnp.maximum(jnp.sum(usable), 1)), colour_of(picture)
    weights = [1, *[_MAPS_WEIGHT / len(maps) ** 0.5] * len(maps)]
    parts = (standardise(jnp.asarray(layer), share) for layer in (colour, *maps))
    # A layer that is all but flat has only rounding to offer.
    scaled = [
        w * part * jnp.minimum(50 * size, 1) for w, (part, size) in zip(weights, parts, strict=True)
    ]
    stack = jnp.concatenate([*scaled, 0 * scaled[0][..., :1]], axis=-1)
    covariance = jnp.einsum("hwa,hwb->ab", share[..., None] * stack, stack, precision="highest")
    components = jnp.matmul(stack, jnp.linalg.eigh(covariance)[1][:, -3:], precision="highest")
    return jnp.concatenate([components / 8 + 0.5, picture[..., colour.shape[-1] :]], axis=-1)


def _above_threshold(values: Float[Array, "h w"], usable: Bool[Array, "h w"]) -> Bool[Array, "h w"]:
    """The threshold lies midway between the means on its two sides, as Otsu's does."""

    def mean(where: Array) -> Array:
        return jnp.sum(values, where=where & usable) / jnp.maximum(jnp.sum(where & usable), 1)

    threshold = mean(usable)
    for _ in range(6):
        threshold = (mean(values > threshold) + mean(values <= threshold)) / 2
    return values > threshold
