"""A nearest-neighbour field (Barnes et al., 2009): where each patch of a result is copied from.

It holds no colours of its own, so it can be drawn from any picture that is aligned with the
exemplar, or be moved to follow another picture.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.inputs.pictures import Pixels
from texjax.inputs.sizes import Shape
from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur, local_mean, resize
from texjax.patch.drawing import draw
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.matches import Matches, unroll
from texjax.patch.plan import reach
from texjax.patch.poisson import FADE, solve_biases
from texjax.patch.source import Source, framed
from texjax.patch.texture_optimisation import optimise_offsets
from texjax.patch.torus import neighbour, of_patches

_ROUNDS = 20
_FIDELITY = 3.0  # how far following a picture counts above agreeing with the neighbours
_CONTRAST_WEIGHT = 3.0


class NearestNeighbourField(NamedTuple):
    source: Source
    matches: Matches
    deviation: Float[Array, ""]  # of the source's colours
    stride: int
    shape: Shape
    period: Int[Array, "2"] | None  # if it tiles
    labels: GuideChannels | None = None  # whose outlines are drawn to the pixel

    def draw(self, pixels: Pixels | None = None) -> Float[Array, "h w c"]:
        """From the source, or with the same biases from another frame of it."""
        frame = self.source.pixels if pixels is None else framed(pixels)
        return draw(frame, self.matches, self.labels, stride=self.stride, shape=self.shape)

    def draw_map(self, pixels: Pixels) -> Float[Array, "h w c"]:
        """From one of a material's maps, which the colour's biases don't apply to."""
        offsets, biases = self.matches
        return self._replace(matches=Matches(offsets, biases[..., :0])).draw(pixels)

    def matched_to(
        self, key: PRNGKeyArray, picture: Float[Array, "h w _"]
    ) -> "NearestNeighbourField":
        """Move the patches until they show `picture`, as nearly as the exemplar's pixels can.

        A picture of half the size is compared with an exemplar that has lost as much detail.
        """
        source, offsets, stride, period = (
            self.source,
            self.matches.offsets,
            self.stride,
            self.period,
        )
        colour = source.colour
        if picture.shape[:2] != self.shape:
            height, width, _ = colour.shape
            colour = resize(resize(colour, (height // 2, width // 2)), (height, width))
        rim, (height, width) = 0 if period is None else 5, self.shape
        wanted = _with_contrast(wrap(resize(picture, self.shape, wraps=rim > 0), (rim, rim)))
        guide = GuideChannels(_with_contrast(colour), wanted[rim : rim + height, rim : rim + width])
        guide, extent = guide.scaled(_FIDELITY), reach(self.shape, 0, stride)
        for key_round in jax.random.split(key, _ROUNDS):
            offsets = optimise_offsets(
                source, offsets, extent, period, guide, key_round, stride=stride
            )
        matches, fade = Matches(offsets, jnp.zeros_like(self.matches.biases)), jnp.float32(FADE)
        biases = solve_biases(source, matches, self.deviation, fade, period, stride=stride)
        matches = Matches(offsets, biases)
        return self._replace(
            matches=matches if period is None else unroll(matches, period, stride=stride)
        )

    def seams(self, size: Shape) -> Float[Array, "h w 1"]:
        """A soft mask of about half of the result: where the seam error is highest."""
        rows, columns = (-(-side // self.stride) for side in self.shape)
        offsets = self.matches.offsets[:rows, :columns]
        return _seams(self.source.colour, offsets, self.period, self.stride, size)


class Result(NamedTuple):
    """What a method makes. With a field, a material's maps can be drawn to go with the image."""

    image: Float[Array, "h w c"]
    field: NearestNeighbourField | None = None


@partial(jax.jit, static_argnames=("stride", "size"))
def _seams(colour: Array, offsets: Array, period: Array | None, stride: int, size: Shape) -> Array:
    centres, torus = stride * grid(*offsets.shape[:2]), of_patches(period, stride)
    own, *theirs = (read(colour, centres + neighbour(offsets, move, torus)) for move in CROSS)
    errors = squared_length(jnp.concatenate([each - own for each in theirs], -1))
    errors = local_mean(errors[..., None], 2.5)
    return jnp.clip(resize(jnp.clip(errors / (jnp.median(errors) + 1e-9) - 0.5, 0, 1), size), 0, 1)


@jax.jit
def _with_contrast(image: Float[Array, "h w c"]) -> Float[Array, "h w c+1"]:
    """Add the local contrast. By colour alone, a smooth patch is nearer than a rough one."""
    steps = squared_length(jnp.concatenate([shifted(image, m) - image for m in CROSS[3:]], axis=-1))
    contrast = blur(jnp.sqrt(steps)[..., None], 2.0, radius=4)
    return jnp.concatenate([image, _CONTRAST_WEIGHT * contrast], axis=-1)
