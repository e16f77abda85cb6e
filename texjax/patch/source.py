"""The exemplar as patch synthesis reads it: its pixels, and which of them may be copied."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.arrays import Pixels, Shape, colour_of
from texjax.ops.driver import Driver
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import halve
from texjax.patch.plan import Plan

_MAPS_WEIGHT = 0.8  # of all a material's maps together, beside the colour's 1


class Source(NamedTuple):
    """An exemplar at one scale, which may lie in the top-left corner of a larger frame.

    The rest of the frame and transparency are the same thing to a search: pixels that are unusable.
    """

    pixels: Float[Array, "h w c"]
    usable: Bool[Array, "h w"]

    @property
    def colour(self) -> Float[Array, "h w _"]:
        """Return the channels that are matched. Any others are carried along."""
        return colour_of(self.pixels)

    @property
    def shares(self) -> Float[Array, "h w"]:
        """Give the usable pixels equal weights that sum to 1."""
        known = self.usable.astype(jnp.float32)
        return known / jnp.maximum(jnp.sum(known), 1)


def as_source(pixels: Pixels, usable: Pixels) -> Source:
    """Hide any constant from XLA, which would take a minute to work out all that follows."""
    return Source(*map(jax.lax.optimization_barrier, (pixels, usable)))


def framed(array: Pixels, frame: tuple[int, ...]) -> Pixels:
    """Pad an array with zeros, or crop it, to the size of a frame."""
    array = array[: frame[0], : frame[1]] if np.greater(array.shape[:2], frame).any() else array
    padding = [(0, side - size) for side, size in zip(frame, array.shape, strict=False)]
    pad = np.pad if isinstance(array, np.ndarray) else jnp.pad  # NumPy has nothing to compile.
    return pad(array, padding + [(0, 0)] * (array.ndim - 2))


def pyramid(source: Source, plan: Plan, driver: Driver) -> list[Source]:
    """Return a framed source at each level, from its own down to the quilt's."""
    sources = [source]
    for level in range(1, plan.halvings + 1):
        sources.append(driver.call(halve_source, sources[-1], frame=plan.frame(level, driver)))
    return sources


def halve_source(source: Source, *, frame: Shape | None = None) -> Source:
    """Halve a source. A pixel is usable if all four that it comes from are."""
    halves = halve(source.pixels), halve(source.usable[..., None].astype(jnp.float32))[..., 0] == 1
    return Source(*(jnp.asarray(framed(half, frame)) if frame else half for half in halves))


def where_patches_fit(usable: Bool[Array, "h w"], size: int) -> Bool[Array, "H W"]:
    """Mark the corners of the square patches that are all usable."""
    hidden = ~usable
    for window in (size, 1), (1, size):
        hidden = jax.lax.reduce_window(hidden, False, jax.lax.bitwise_or, window, (1, 1), "VALID")
    return ~hidden


def standardise(
    image: Float[Array, "h w c"], share: Float[Array, "h w"]
) -> tuple[Float[Array, "h w c"], Float[Array, ""]]:
    """Give an image zero mean and unit variance under these weights, and return its deviation.

    Both are rounded to a thousandth of the deviation. Their last bits depend on the frame's size
    and on XLA's order of adding, and patch flow would turn those into another picture.
    """
    mean, known = jnp.tensordot(share, image, 2, precision="highest"), share[..., None] > 0
    variance = jnp.vdot(share, squared_length(jnp.where(known, image - mean[None, None], 0)))
    deviation = jax.lax.reduce_precision(jnp.sqrt(variance) + 1e-5, 8, 10)
    centre = jnp.round(1024 * mean / deviation) / 1024
    return jnp.where(known, image / deviation - centre[None, None], 0), deviation


def with_maps(picture: Pixels, maps: Sequence[Pixels], usable: Pixels) -> Float[Array, "h w _"]:
    """Return the first three principal components of a material, to match in place of colour.

    Any alpha follows them.
    """
    share, colour = Source(*map(jnp.asarray, (picture, usable))).shares, colour_of(picture)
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
