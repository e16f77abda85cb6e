"""What every method is given: the exemplar to draw from, and the canvas to fill."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.arrays import Pixels, Shape
from texjax.images.atlas import Box
from texjax.images.augmentation import FLIPS, IDENTITY, affine_positions, augment, within
from texjax.images.lattice import Lattice


class Exemplar(NamedTuple):
    """The core's record of an exemplar: a picture or an atlas, and the copies that may be used."""

    pixels: Pixels
    mask: Pixels | None = None  # (h, w) booleans: the pixels that may be used, if not all
    boxes: tuple[Box, ...] = ()  # where each picture lies, if it is an atlas
    transforms: np.ndarray = IDENTITY

    @property
    def shape(self) -> Shape:
        return len(self.pixels), self.pixels.shape[1]

    def with_flips(self) -> "Exemplar":
        """Add its mirror images, unless it has copies already."""
        return self if len(self.transforms) > 1 else self._replace(transforms=FLIPS)

    def origins(self, shape: tuple[int, ...]) -> Float[Array, "copies h w 2"]:
        """Find where each copy's pixels lie in the first, when all are resized to `shape`."""
        return jax.vmap(lambda each: affine_positions(each, shape))(jnp.asarray(self.transforms))

    def usable(self, shape: tuple[int, ...]) -> Bool[Array, "copies h w"]:
        """Resize each copy's mask to `shape`, less the corners that a rotated one doesn't reach."""
        inside = within(self.origins(shape), shape)
        if self.mask is None:
            return inside
        mask = jax.image.resize(jnp.asarray(self.mask, jnp.float32), shape[:2], "linear")
        return inside & (augment(mask[..., None], self.transforms, interpolate=False)[..., 0] > 0.6)


class Canvas(NamedTuple):
    """The result's shape, whether its opposite edges meet, and any lattice that must close."""

    shape: Shape
    tile: bool = False
    lattice: Lattice | None = None
    periods: Pixels | None = None  # of a lattice that a field's offsets must lie on
    shared: Array | None = None  # the offsets of another tile, whose border this one keeps
