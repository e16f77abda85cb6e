"""A nearest-neighbour field (Barnes et al., 2009): where each patch of a result is copied from.

It holds no colours of its own, so it can be drawn from any picture that is aligned with the
exemplar, or be moved to follow another picture. It is drawn by voting, a strip at a time.
"""

from functools import partial, reduce
from itertools import pairwise
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import Pixels, Shape
from texjax.ops.driver import Driver
from texjax.ops.grids import CROSS, around, grid, read, shifted
from texjax.ops.nearest import squared_length, vote
from texjax.ops.padding import wrap
from texjax.ops.pyramid import blur, local_mean, resize
from texjax.patch.blending import FADE, register, restore_contrast, solve_biases
from texjax.patch.guidance import GuideChannels
from texjax.patch.laying import Laying
from texjax.patch.patches import ONWARD, PatchGrid, enlarge, gaussian_window, halve_offsets
from texjax.patch.plan import Plan
from texjax.patch.source import Source, as_source, framed, pyramid, standardise
from texjax.patch.texture_optimisation import RandomSearch, optimise_offsets

_ROUNDS = 20  # of texture optimisation, in following a picture
_FIDELITY = 3.0  # how far following a picture counts above agreeing with the neighbours
_CONTRAST_WEIGHT = 3.0  # of its local contrast, beside its colour's 1
_LABEL_WEIGHT = 2.0  # and of its labels, which then outweigh any colour
_STRIP = 128  # rows of patches that are drawn at once
_WRONG_LABEL = 1e-10  # what a pixel's vote counts for; about the window's least weight
_FLAT_SHARE = 0.6  # of a mask's pixels, at least, equal their neighbours
_ROUNDING = 1.3 / 255  # steps up to this may be a smooth map's, stored in eight bits


class Matches(NamedTuple):
    """Where each patch is copied from, and the colour that is added to it."""

    offsets: Int[Array, "n m 2"]
    shifts: Float[Array, "n m 2"]  # to add to the offsets
    biases: Float[Array, "n m c"]


class MapChannels(NamedTuple):
    """What each channel of a material's map holds, which decides how it is drawn."""

    least: Float[Array, " c"]
    most: Float[Array, " c"]
    flat: Bool[Array, " c"]  # a mask or labels, whose values must be kept


class NearestNeighbourField(NamedTuple):
    """The matches of a result's patches, and all that it takes to draw from them."""

    source: Source
    matches: Matches
    deviation: Float[Array, ""]  # of the source's colours
    plan: Plan
    driver: Driver  # whose padding the arrays have
    labels: GuideChannels | None = None  # whose outlines are drawn to the pixel
    kept: Bool[Array, "h w"] | None = None  # where the result is the source, as around a hole
    quilted: Int[Array, "n m 2"] | None = None  # the offsets at the quilt's scale before patch flow

    @property
    def shape(self) -> Shape:
        return self.plan.shape

    @property
    def stride(self) -> int:
        return self.plan.stride

    def draw(self, pixels: Pixels | None = None) -> Float[Array, "h w c"]:
        """Draw from the source, or with the same biases from another frame of it."""
        source = self.source if pixels is None else self._aligned(pixels)
        return self._draw(source, self.matches, "sharp")

    def copy(self, pixels: Pixels) -> Float[Array, "h w c"]:
        """Draw from a picture that is aligned with the source, with only values that it has."""
        offsets, shifts, biases = self.matches
        return self._draw(self._aligned(pixels), Matches(offsets, 0 * shifts, biases), "nearest")

    def describe_map(self, pixels: Pixels, labels: Pixels) -> MapChannels:
        """Say what each channel holds, of a map that is aligned with the source."""
        return self._described(self._aligned(pixels), labels)

    def draw_map(self, pixels: Pixels, labels: Pixels) -> Float[Array, "h w c"]:
        """Draw from a material's map, levelled across seams, but for the channels of `labels`."""
        source, offsets = self._aligned(pixels), self.matches.offsets
        biases = self._biases(source.pixels, None)
        if self.kept is None or self.plan.tile:  # a hole has its surroundings to keep the contrast
            arrays = source, offsets, biases, self._patches(), self.kept
            biases = self.driver.call(restore_contrast, *arrays)
        channels = self._described(source, labels)
        return self._draw(source, self.matches._replace(biases=biases), "smooth", channels)

    def without_pixels(self) -> "NearestNeighbourField":
        """Let go of the source's pixels, which drawing from any other picture doesn't need."""
        return self._replace(source=self.source._replace(pixels=self.source.pixels[..., :0]))

    def with_offsets(self, offsets: Int[Array, "n m 2"]) -> "NearestNeighbourField":
        """Take these offsets, and find the shifts and the biases that hide their seams."""
        source = jax.lax.stop_gradient(self.source)
        arrays = source, offsets, self._patches(), self.deviation, self.kept
        matches = self.matches._replace(offsets=offsets, shifts=self.driver.call(register, *arrays))
        return self._replace(matches=matches)._blended()

    def with_pixels(self, pixels: Pixels) -> "NearestNeighbourField":
        """Move to another picture, which is aligned with the one that was matched."""
        source = self._aligned(pixels)
        _, deviation = standardise(jax.lax.stop_gradient(source.colour), source.shares)
        return self._replace(source=source, deviation=deviation)._blended()

    def matched_to(
        self, key: PRNGKeyArray, picture: Float[Array, "h w _"]
    ) -> "NearestNeighbourField":
        """Move the patches until they show `picture`, as nearly as the exemplar's pixels can.

        A picture of half the size is compared with an exemplar that has lost as much detail.
        """
        search = RandomSearch(key, np.array(self.plan.atlas, np.int32))
        arrays = self.source, self.matches.offsets, self._patches(), picture, self.labels, search
        return self.with_offsets(self.driver.call(_follow, *arrays, shape=self.shape))

    def seams(self, size: Shape) -> Float[Array, "h w 1"]:
        """Return a soft mask of about half of the result: where the seam error is highest."""
        arrays = self.source, self.matches.offsets, self._patches()
        return self.driver.call(_worst_seams, *arrays, shape=self.shape, size=size)

    def _described(self, source: Source, labels: Pixels) -> MapChannels:
        return self.driver.call(_describe_map, source, labels, every=1 + self.plan.atlas[0] // 1025)

    def _patches(self, level: int = 0) -> PatchGrid:
        return self.plan.patches(level, self.driver)

    def _aligned(self, pixels: Pixels) -> Source:
        frame = self.plan.frame(0, self.driver)
        return as_source(framed(pixels, frame), self.source.usable)

    def _draw(
        self, source: Source, matches: Matches, blending: str, channels: MapChannels | None = None
    ) -> Float[Array, "h w c"]:
        arrays = source.pixels, matches, self._patches(), self.labels, channels
        return self.driver.call(_draw, *arrays, shape=self.shape, blending=blending)

    def _blended(self) -> "NearestNeighbourField":
        biases = self._biases(jax.lax.stop_gradient(self.source.colour), self.deviation)
        return self._replace(matches=self.matches._replace(biases=biases))

    def _biases(self, pixels: Array, deviation: Float[Array, ""] | None) -> Float[Array, "n m c"]:
        """Solve for biases from coarse to fine, as they reach further in a larger exemplar."""
        call, halvings = self.driver.call, self.plan.halvings
        source = Source(pixels, self.source.usable if self.kept is None else self.kept)
        sources, offsets = pyramid(source, self.plan, self.driver), [self.matches.offsets]
        grids = [self._patches(level) for level in range(halvings + 1)]
        for finer, coarser in pairwise(grids):
            offsets.append(call(halve_offsets, offsets[-1], finer, shape=coarser.shape))
        labels = self.labels and GuideChannels(self.labels.source, None)
        biases = jax.device_put(np.zeros((*grids[-1].shape, pixels.shape[-1]), np.float32))
        quilted = self.quilted
        for level in reversed(range(halvings + 1)):
            if level < halvings:
                biases = call(enlarge, biases, shape=grids[level].shape)
                if quilted is not None:
                    quilted = call(enlarge, quilted, shape=grids[level].shape)
            biases = call(
                solve_biases,
                sources[level].pixels,
                offsets[level],
                biases,
                grids[level],
                np.float32(FADE / 4 ** (halvings - level)),
                deviation,
                labels and labels.halved(level).source,
                None if self.kept is None else sources[level].usable,
                quilted,
            )
        return biases


class Result(NamedTuple):
    """What a method makes. With a field, a material's maps can be drawn to go with the image."""

    image: Float[Array, "h w c"]
    field: NearestNeighbourField | Laying | None = None


def _draw(
    pixels: Float[Array, "H W c"],
    matches: Matches,
    patches: PatchGrid,
    labels: GuideChannels | None,
    channels: MapChannels | None,
    *,
    shape: Shape,
    blending: Literal["sharp", "smooth", "nearest"],
) -> Float[Array, "h w c"]:
    """Blend the patches under a window.

    Args:
        labels: Each pixel favours the patches that have its own. Otherwise an outline that the
            exemplar lacks would follow the patches' grid, in steps.
        channels: Of a map, whose ranges are then kept, and the values of those that are flat.
        blending: "sharp" is a window narrow enough not to blur. "smooth" is bilinear, and so shows
            no steps between biases. "nearest" gives only values that `pixels` has.
    """
    stride, whole = patches.stride, jnp.round(matches.shifts)
    rows, columns = (-(-side // stride) for side in shape)
    count = -(-rows // _STRIP)
    height = -(-rows // count)
    split = matches.offsets + whole.astype(jnp.int32), matches.shifts - whole, matches.biases
    below = (0, count * height - rows), (0, 0), (0, 0)
    parts = [jnp.pad(patches.unrolled(x)[: rows + 1, : columns + 1], below, "edge") for x in split]
    tent = 1 - abs((np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1)
    window = jnp.asarray(gaussian_window(stride, 0.2) if blending == "sharp" else tent)

    def draw_strip(top: Int[Array, ""]) -> Float[Array, "rows w c"]:
        offsets, shifts, biases = (jax.lax.dynamic_slice_in_dim(x, top, height + 1) for x in parts)
        places = stride * around(jnp.array([top, 0], jnp.int32), grid(*offsets.shape[:2]))
        favour = labels and partial(_favour, labels, stride, places[:-1, :-1])
        voted = partial(vote, pixels, places - stride + offsets, window, stride, favour=favour)
        if blending == "nearest":
            return voted(blend=False)
        carried = pixels.shape[-1] - biases.shape[-1]
        strip = voted(biases=jnp.pad(biases, ((0, 0), (0, 0), (0, carried))))
        moved = _interpolated(shifts, window, strip.shape[-1])
        # The conditional also keeps XLA from voting again for each of a pixel's neighbours.
        strip = jax.lax.cond(shifts.any(), _resampled, lambda image, _: image, strip, moved)
        if channels is None:
            return jnp.clip(strip, 0, 1)
        least, most, flat = (part[None, None] for part in channels)
        strip = jnp.clip(strip, least, most)
        return jax.lax.cond(
            flat.any(), lambda: jnp.where(flat, voted(blend=False), strip), lambda: strip
        )

    tops = height * jnp.arange(count, dtype=jnp.int32)
    strips = jax.lax.map(lambda top: draw_strip(top)[:, : shape[1]], tops)
    return strips.reshape(-1, *strips.shape[2:])[: shape[0]]


def _interpolated(
    shifts: Float[Array, "n m 2"], window: Array, channels: int
) -> Float[Array, "2 h _"]:
    """Blend the patches' shifts as their pixels are blended, and repeat them for each channel."""
    after, before = window.reshape(2, -1)
    share, planes = after / (after + before), jnp.moveaxis(shifts, -1, 0)
    across = jnp.repeat(share, channels)[None, None, None]
    rows = planes[..., :-1, None] + across * jnp.diff(planes, axis=2)[..., None]
    rows = rows.reshape(2, len(shifts), 1, -1)
    down = rows[:, :-1] + share[None, None, :, None] * jnp.diff(rows, axis=1)
    return down.reshape(2, -1, rows.shape[-1])


def _resampled(
    image: Float[Array, "h w c"], shifts: Float[Array, "2 h w*c"]
) -> Float[Array, "h w c"]:
    """Read up to half a pixel away, by Taylor's series, with no overshoot.

    The first term alone would sharpen the grain, and with all of the second it would be blurred.
    """
    height, width, channels = image.shape
    # With the channels folded into the rows, every slice is one long run.
    image = image.reshape(height, -1)
    tall = jnp.concatenate([image[:1], image, image[-1:]])
    wide = jnp.concatenate([image[:, :channels], image, image[:, -channels:]], axis=1)
    up, down, left, right = tall[:-2], tall[2:], wide[:, : -2 * channels], wide[:, 2 * channels :]
    y, x = shifts
    slopes = y * (down - up) + x * (right - left)
    bends = y**2 * (down + up - 2 * image) + x**2 * (right + left - 2 * image)
    near = up, down, left, right
    least, most = reduce(jnp.minimum, near, image), reduce(jnp.maximum, near, image)
    return jnp.clip(image + slopes / 2 + bends / 4, least, most).reshape(height, width, channels)


def _favour(
    labels: GuideChannels, stride: int, squares: Int[Array, "n m 2"], corners: Int[Array, "n m 2"]
) -> Float[Array, "n m s s"]:
    """Weigh each pixel that is offered from `corners`, by whether it has the label wanted."""
    places, sources = (around(each, grid(stride, stride)) for each in (squares, corners))
    return jnp.where(labels.error(places, sources) > 0.5, np.float32(_WRONG_LABEL), 1)


def _describe_map(source: Source, labels: Bool[Array, " c"], *, every: int) -> MapChannels:
    """Find each channel's range, and add to the `labels` any mask, though its edges be soft.

    To spare memory, nothing is made that has more than one in `every` of the rows.
    """
    pixels, usable = jax.lax.stop_gradient(source)

    def with_neighbours(array: Array) -> tuple[Array, Array]:
        here, below = array[: -1 : every**2], array[1 :: every**2]
        return here[None, :, :-1], jnp.stack([below[:, :-1], here[:, 1:]])

    pairs = jnp.logical_and(*with_neighbours(usable))[..., None]
    steps = pairs * abs(jnp.subtract(*with_neighbours(pixels)))
    changes = jnp.sum(steps > 1e-6, (0, 1, 2))
    abrupt = jnp.sum(steps, (0, 1, 2)) > _ROUNDING * changes
    mask = abrupt & (changes < (1 - _FLAT_SHARE) * jnp.sum(pairs))

    def limits(top: Array) -> tuple[Array, Array]:
        """Take a band at a time, as XLA would copy all the map to reduce it under a mask."""
        band = partial(jax.lax.dynamic_slice_in_dim, start_index=top, slice_size=height)
        values, known = band(pixels), band(usable)[..., None]
        return jnp.where(known, values, 1).min((0, 1)), jnp.where(known, values, 0).max((0, 1))

    height = -(-len(pixels) // every)
    least, most = jax.lax.map(limits, height * jnp.arange(every, dtype=jnp.int32))
    return MapChannels(least.min(0), most.max(0), labels | mask)


def _follow(
    source: Source,
    offsets: Int[Array, "n m 2"],
    patches: PatchGrid,
    picture: Float[Array, "h w _"],
    labels: GuideChannels | None,
    search: RandomSearch,
    *,
    shape: Shape,
) -> Int[Array, "n m 2"]:
    """Run texture optimisation with a picture as the guide, and with any labels."""
    colour, rim = source.colour, 0 if patches.period is None else 5
    if picture.shape[:2] != shape:
        height, width, _ = colour.shape
        colour = resize(resize(colour, (height // 2, width // 2)), (height, width))
    wanted = _with_contrast(wrap(resize(picture, shape, wraps=rim > 0), (rim, rim)))
    wanted = wanted[rim : rim + shape[0], rim : rim + shape[1]]
    offered = _with_contrast(colour)
    if labels is not None and labels.target is not None:
        own = _LABEL_WEIGHT * framed(labels.source, offered.shape[:2])
        offered = jnp.concatenate([offered, own], axis=-1)
        wanted = jnp.concatenate([wanted, _LABEL_WEIGHT * labels.target], axis=-1)
    guide = GuideChannels(offered, wanted).scaled(_FIDELITY)

    def step(offsets: Array, number: Array) -> tuple[Array, None]:
        return optimise_offsets(number, offsets, source, patches, guide, search)

    return jax.lax.scan(step, offsets, jnp.arange(_ROUNDS, dtype=jnp.int32))[0]


def _with_contrast(image: Float[Array, "h w c"]) -> Float[Array, "h w c+1"]:
    """Add the local contrast. By colour alone, a smooth patch is nearer than a rough one."""
    steps = squared_length(jnp.concatenate([shifted(image, m) - image for m in ONWARD], axis=-1))
    contrast = blur(jnp.sqrt(steps)[..., None], 2.0, radius=4)
    return jnp.concatenate([image, _CONTRAST_WEIGHT * contrast], axis=-1)


def _worst_seams(
    source: Source, offsets: Int[Array, "n m 2"], patches: PatchGrid, *, shape: Shape, size: Shape
) -> Float[Array, "h w 1"]:
    rows, columns = (-(-side // patches.stride) for side in shape)
    places = (patches.centres + patches.neighbour(offsets, move) for move in CROSS)
    own, *theirs = (read(source.colour, each[:rows, :columns]) for each in places)
    errors = squared_length(jnp.concatenate([each - own for each in theirs], -1))
    errors = local_mean(errors[..., None], 2.5)
    return jnp.clip(resize(jnp.clip(errors / (jnp.median(errors) + 1e-9) - 0.5, 0, 1), size), 0, 1)
