"""A nearest-neighbour field (Barnes et al., 2009): where each patch of a result is copied from.

It holds no colours of its own, so it can be drawn from any picture that is aligned with the
exemplar, or be moved to follow another picture.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape
from texjax.inputs.tracing import values_of
from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur, local_mean, resize
from texjax.patch.drawing import NEAREST, SHARP, SMOOTH, Matches, draw
from texjax.patch.features import standardise
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.maps import describe_channels
from texjax.patch.matches import enlarge, reduce
from texjax.patch.plan import Plan, field_shape, period, reach
from texjax.patch.poisson import FADE, restore_contrast, solve_biases
from texjax.patch.registration import register
from texjax.patch.source import Source, framed, shrink
from texjax.patch.texture_optimisation import optimise_offsets
from texjax.patch.torus import neighbour, of_patches

_ROUNDS = 20
_FIDELITY = 3.0  # how far following a picture counts above agreeing with the neighbours
_CONTRAST_WEIGHT = 3.0


class NearestNeighbourField(NamedTuple):
    source: Source
    matches: Matches
    deviation: Float[Array, ""]  # of the source's colours
    plan: Plan
    shape: Shape
    labels: GuideChannels | None = None  # whose outlines are drawn to the pixel
    kept: Bool[Array, "h w"] | None = None  # where the result is the source, as around a hole
    former: Int[Array, "n m 2"] | None = None  # the offsets at the quilt's scale before patch flow

    @property
    def stride(self) -> int:
        return self.plan.stride

    def period(self, level: int = 0) -> Int[Array, "2"] | None:
        """If it tiles."""
        return period(self.shape, level) if self.plan.tile else None

    def draw(self, pixels: Pixels | None = None) -> Float[Array, "h w c"]:
        """From the source, or with the same biases from another frame of it."""
        frame = self.source.pixels if pixels is None else framed(pixels)
        return self._draw(frame, self.matches, SHARP)

    def copy(self, pixels: Pixels) -> Float[Array, "h w c"]:
        """From a picture that is aligned with the source, with no value that it doesn't have."""
        offsets, shifts, biases = self.matches
        return self._draw(framed(pixels), Matches(offsets, 0 * shifts, biases), NEAREST)

    def draw_map(self, pixels: Pixels) -> Float[Array, "h w c"]:
        """From one of a material's maps, levelled across the seams. Masks keep their values."""
        source = Source(framed(pixels), self.source.usable)
        least, most, flat = (
            part[None, None] for part in describe_channels(jax.lax.stop_gradient(source))
        )
        known = values_of(flat)
        if known is None or known.any():
            copied = self._draw(source.pixels, self.matches, NEAREST)
            if known is not None and known.all():
                return copied
        offsets, biases = self.matches.offsets, self._biases(source.pixels, None)
        if self.kept is None or self.plan.tile:  # a hole has its surroundings to keep the contrast
            extent = reach(self.shape, 0, self.stride)
            biases = restore_contrast(
                source, offsets, biases, extent, self.period(), self.kept, stride=self.stride
            )
        levelled = self._draw(source.pixels, self.matches._replace(biases=biases), SMOOTH)
        levelled = jnp.clip(levelled, least, most)
        return jnp.where(flat, copied, levelled) if known is None or known.any() else levelled

    def with_offsets(self, offsets: Int[Array, "n m 2"]) -> "NearestNeighbourField":
        """These offsets, with the shifts and the biases that hide their seams."""
        shifts = register(
            jax.lax.stop_gradient(self.source),
            offsets,
            reach(self.shape, 0, self.stride),
            self.period(),
            self.deviation,
            self.kept,
            stride=self.stride,
        )
        field = self._replace(matches=Matches(offsets, shifts, shifts))
        biases = field._biases(jax.lax.stop_gradient(self.source.colour), self.deviation)
        return field._replace(matches=Matches(offsets, shifts, biases))

    def with_pixels(self, pixels: Pixels) -> "NearestNeighbourField":
        """The same field on another picture, which is aligned with the one that was matched."""
        source = self.source._replace(pixels=framed(pixels))
        colour = jax.lax.stop_gradient(source.colour)
        _, deviation = standardise(colour, source.usable / jnp.sum(source.usable))
        matches = self.matches._replace(biases=self._biases(colour, deviation))
        return self._replace(source=source, matches=matches, deviation=deviation)

    def _draw(self, frame: Array, matches: Matches, blending: str) -> Float[Array, "h w c"]:
        stride, shape = self.stride, self.shape
        return draw(
            frame,
            matches,
            self.period(),
            self.labels,
            stride=stride,
            shape=shape,
            blending=blending,
        )

    def _biases(self, frame: Array, deviation: Float[Array, ""] | None) -> Float[Array, "n m c"]:
        """Solved from coarse to fine, as they reach further in a larger exemplar."""
        shape, stride, halvings = self.shape, self.stride, self.plan.halvings
        sources = [Source(frame, self.source.usable if self.kept is None else self.kept)]
        offsets, labels = (
            [self.matches.offsets],
            self.labels and GuideChannels(self.labels.source, None),
        )
        for level in range(1, halvings + 1):
            sources.append(shrink(sources[-1]))
            offsets.append(reduce(offsets[-1], shape=field_shape(shape, level, stride)))
        biases = jax.device_put(np.zeros((*offsets[-1].shape[:2], frame.shape[-1]), np.float32))
        former = self.former
        for level in reversed(range(halvings + 1)):
            if level < halvings:
                former = (
                    former
                    if former is None
                    else enlarge(former, shape=field_shape(shape, level, stride))
                )
                biases = enlarge(biases, shape=field_shape(shape, level, stride))
            biases = solve_biases(
                sources[level].pixels,
                offsets[level],
                biases,
                reach(shape, level, stride),
                self.period(level),
                jax.device_put(np.float32(FADE / 4 ** (halvings - level))),
                deviation,
                labels and labels.halved(level).source,
                None if self.kept is None else sources[level].usable,
                former,
                stride=stride,
            )
        return biases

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
            self.period(),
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
        return self.with_offsets(offsets)

    def seams(self, size: Shape) -> Float[Array, "h w 1"]:
        """A soft mask of about half of the result: where the seam error is highest."""
        rows, columns = (-(-side // self.stride) for side in self.shape)
        offsets = self.matches.offsets[:rows, :columns]
        return _seams(self.source.colour, offsets, self.period(), self.stride, size)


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
