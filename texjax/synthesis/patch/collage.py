"""A result as copies from the exemplar, which can be drawn, or moved to follow another picture."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur, local_mean, resize
from texjax.synthesis.patch.healing import Field, draw, heal, unroll
from texjax.synthesis.patch.plan import reach
from texjax.synthesis.patch.shading import FADE, even_out
from texjax.synthesis.patch.source import Source, framed
from texjax.synthesis.patch.steering import Steering
from texjax.synthesis.patch.torus import beside, of_patches

_TRACING_ROUNDS = 20
_FIDELITY = 3.0  # how far following the picture counts above agreeing with the neighbours
_GRAIN = 3.0


class Collage(NamedTuple):
    source: Source
    field: Field
    deviation: Float[Array, ""]
    stride: int
    shape: tuple[int, int]
    period: Int[Array, "2"] | None  # if it tiles
    labels: Steering | None = None  # whose outlines are drawn to the pixel

    def draw(self) -> Float[Array, "h w c"]:
        return self._drawn(self.source.pixels, self.field)

    def showing(self, pixels: Any) -> "Collage":
        """The same copies and tints, from another frame of the source."""
        return self._replace(source=self.source._replace(pixels=framed(pixels)))

    def carry(self, pixels: Any) -> Float[Array, "h w c"]:
        """The same copies from another picture that is aligned with the source."""
        return self._drawn(framed(pixels), self.field._replace(tints=self.field.tints[..., :0]))

    def _drawn(self, pixels: Array, field: Field) -> Float[Array, "h w c"]:
        return draw(pixels, field, self.labels, stride=self.stride, shape=self.shape)

    def traced(self, key: PRNGKeyArray, picture: Float[Array, "h w _"]) -> "Collage":
        """Move the patches until they show `picture`, as nearly as the exemplar's pixels can.

        A picture of half the size is compared with an exemplar that has lost as much detail.
        """
        source, offsets, stride = self.source, self.field.offsets, self.stride
        colour = source.colour
        if picture.shape[:2] != self.shape:
            height, width, _ = colour.shape
            colour = resize(resize(colour, (height // 2, width // 2)), (height, width))
        rim, (height, width) = 0 if self.period is None else 5, self.shape
        wanted = _with_grain(wrap(resize(picture, self.shape, wraps=rim > 0), (rim, rim)))
        maps = _with_grain(colour), wanted[rim : rim + height, rim : rim + width]
        steering, extent = Steering(*maps).scaled(_FIDELITY), reach(self.shape, 0, stride)
        for luck in jax.random.split(key, _TRACING_ROUNDS):
            offsets = heal(source, offsets, extent, self.period, steering, luck, stride=stride)
        field = Field(offsets, jnp.zeros_like(self.field.tints))
        fade, period = jnp.float32(FADE), self.period
        field = Field(offsets, even_out(source, field, self.deviation, fade, period, stride=stride))
        return self._replace(
            field=field if period is None else unroll(field, period, stride=stride)
        )

    def seams(self, size: tuple[int, int]) -> Float[Array, "h w 1"]:
        """A soft mask of about half of the result: where neighbouring patches disagree most."""
        rows, columns = (-(-side // self.stride) for side in self.shape)
        offsets = self.field.offsets[:rows, :columns]
        return _seams(self.source.colour, offsets, self.period, self.stride, size)


class Drawn(NamedTuple):
    """A result, and the collage that can carry other maps along with it."""

    image: Float[Array, "h w c"]
    collage: Collage


@partial(jax.jit, static_argnames=("stride", "size"))
def _seams(colour: Array, offsets: Array, period: Any, stride: int, size: tuple[int, int]) -> Array:
    centres, torus = stride * grid(*offsets.shape[:2]), of_patches(period, stride)
    own, *theirs = (read(colour, centres + beside(offsets, move, torus)) for move in CROSS)
    damage = local_mean(
        squared_length(jnp.concatenate([t - own for t in theirs], -1))[..., None], 2.5
    )
    return jnp.clip(resize(jnp.clip(damage / (jnp.median(damage) + 1e-9) - 0.5, 0, 1), size), 0, 1)


@jax.jit
def _with_grain(image: Float[Array, "h w c"]) -> Float[Array, "h w c+1"]:
    """Add the local contrast. By colour alone, a smooth patch is nearer than a rough one."""
    steps = squared_length(jnp.concatenate([shifted(image, m) - image for m in CROSS[3:]], axis=-1))
    return jnp.concatenate(
        [image, _GRAIN * blur(jnp.sqrt(steps)[..., None], 2.0, radius=4)], axis=-1
    )
