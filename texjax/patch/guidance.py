"""Guide channels (Hertzmann et al., 2001): which parts of the exemplar suit each of the result's.

All the guide maps, and any lattice's phases, are stacked into one pair of images, whose squared
difference is added to the distance between patches.

A border between two labels that is drawn where it was asked for slices every leaf on it. So each
side is carried on under the other, and the two are joined along a minimum cut, which is cheap on an
edge of either (Kwatra et al., 2003). The leaves of one then lie over the other.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.guides.maps import Guides, augment_guide, resize_guide
from texjax.images.atlas import as_atlas, extent
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.lattice import Lattice, Sinusoids
from texjax.losses.guided_correspondence import GuideMaps
from texjax.ops.cuts import minimum_cut
from texjax.ops.filters import signed_distance
from texjax.ops.grids import CROSS, grid, read, shifted
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import edge_strength, halve, local_mean, mean_of_usable, resize
from texjax.patch.patches import PatchGrid
from texjax.patch.source import Source, where_patches_fit

_WEIGHTS = {"labels": 8.0, "progression": 20.0, "orientation": 1.0, "tone": 1.0, "place": 6.0}
_LATTICE_WEIGHT = 0.5
_RIPPLES = 0.22  # the noise that bends the sides of a blend's blobs
# Small patches that chased a smooth map would break up the blocks, and gain nothing.
_FINE = ("labels", "tone")

_REACH = 20  # how far a border may move, in pixels at the quilt's scale
_EDGE = 1.5  # times the mean nearby: the strength of an edge that halves a cut's cost
_PULL = 0.05  # toward the border that was asked for, on a pixel that is the whole reach from it
_USUAL = 0.25  # the cost of a cut, for each pixel of its length
_STEPS = 150  # of the cut's solver


class GuideChannels(NamedTuple):
    """A pair of maps. A pixel's error is their squared distance, where it is copied from and to.

    An error of 1 weighs as much as a colour that is off by the exemplar's standard deviation.
    """

    source: Float[Array, "h w g"]
    target: Float[Array, "H W _"] | None
    confidence: Float[Array, "H W 1"] | None = None  # multiplies the error, over the target
    sinusoids: Sinusoids | None = None  # the target's last channels, which are not stored

    def wanted(self, places: Int[Array, "... 2"]) -> Array:
        stored = [] if self.target is None else [read(self.target, places)]
        worked_out = [self.sinusoids.at(places)] if self.sinusoids else []
        return jnp.concatenate(stored + worked_out, axis=-1)

    def weights(self, places: Int[Array, "... 2"]) -> Array:
        if self.confidence is None:
            return jnp.ones(places.shape[:-1], jnp.float32)
        return read(self.confidence, places)[..., 0]

    def error(self, places: Int[Array, "... 2"], sources: Int[Array, "... 2"]) -> Array:
        squares = squared_length(read(self.source, sources) - self.wanted(places))
        return squares if self.confidence is None else squares * self.weights(places)

    def halved(self, times: int) -> "GuideChannels":
        if not times:
            return self
        source, confidence = _halved(self.source), _halved(self.confidence)
        target = source if self.target is self.source else _halved(self.target)
        waves = self.sinusoids
        waves = waves and waves._replace(frequencies=2 * waves.frequencies)
        return GuideChannels(source, target, confidence, waves).halved(times - 1)

    def scaled(self, factor: Float[Array, ""] | float) -> "GuideChannels":
        source, target, waves = factor * self.source, self.target, self.sinusoids
        if target is not None:  # A photo that is its own guide is held only once.
            target = source if target is self.source else factor * target
        waves = waves and waves._replace(amplitudes=factor * waves.amplitudes)
        return GuideChannels(source, target, self.confidence, waves)


def stack_guides(
    guides: Guides, transforms: np.ndarray, lattice: Lattice | None
) -> tuple[GuideChannels | None, GuideChannels | None]:
    """Return the channels that blocks follow, and those that small patches follow too."""
    parts = {
        kind: GuideChannels(
            as_atlas(augment_guide(source, kind, transforms)), jnp.asarray(target)
        ).scaled(math.sqrt(_WEIGHTS[kind]))
        for kind, (source, target, _) in guides.items()
    }
    coarse = list(parts.values())
    if lattice is not None and len(transforms) == 1:
        phases = GuideChannels(lattice.phases, None, sinusoids=lattice.sinusoids)
        coarse.append(phases.scaled(math.sqrt(_LATTICE_WEIGHT)))
    return _stacked(coarse), _stacked([parts[kind] for kind in _FINE if kind in parts])


def random_labels(key: PRNGKeyArray, exemplar: Exemplar, canvas: Canvas, side: int) -> GuideMaps:
    """Share the result equally among an atlas's pictures, in random blobs about `side` across.

    Without them, a picture that is unlike the first block's would never match, and never show.
    """
    count, (key_blobs, key_ripples) = len(exemplar.boxes), jax.random.split(key)
    powers = np.arange((count - 1).bit_length())[None, None]
    source = np.zeros((*extent(exemplar.boxes), 1), np.int32)
    for number, box in enumerate(exemplar.boxes):
        source[box.slices] = number
    rows, columns = (max(round(n / side), math.ceil(math.sqrt(count))) for n in canvas.shape)
    blobs = jax.random.permutation(key_blobs, rows * columns).reshape(rows, columns) % count
    # Ripples bend the blobs' sides, which would follow their grid.
    shares = resize(
        jax.nn.one_hot(blobs, count, dtype=jnp.float32), (3 * rows, 3 * columns), wraps=canvas.tile
    )
    shares += _RIPPLES * jax.random.normal(key_ripples, shares.shape, jnp.float32)
    small = [min(length, 24 * n) for length, n in zip(canvas.shape, (rows, columns), strict=True)]
    largest = jnp.argmax(resize(shares, tuple(small), wraps=canvas.tile), axis=-1, keepdims=True)
    target = resize_guide((largest >> powers & 1).astype(jnp.float32), "labels", canvas.shape)
    return GuideMaps(jnp.asarray(source >> powers & 1, jnp.float32), target)


def follow_elements(
    source: Source,
    small: Source,
    labels: GuideChannels,
    offsets: Int[Array, "n m 2"],
    patches: PatchGrid,
    *,
    halvings: int,
) -> tuple[Int[Array, "n m 2"], Float[Array, "H W g"]]:
    """Move the borders between labels onto their elements' outlines.

    `small` is the source at the quilt's scale. Returns the offsets, and the labels as they now lie.
    """
    assert labels.target is not None
    step, stride, period, padded = 1 << halvings, patches.stride, patches.period, offsets
    # Offsets are carried a long way, and must not go round through a driver's padding.
    rows, columns = (-(-side // stride) + 3 for side in labels.target.shape[:2])
    patches, offsets = replace(patches, shape=(rows, columns)), offsets[:rows, :columns]
    centres, neighbour = patches.centres, patches.neighbour
    powers = np.float32(2) ** np.arange(labels.source.shape[-1], dtype=np.float32)
    numbers, wanted = (jnp.round(bits @ powers) for bits in (labels.source, labels.target))
    fits = where_patches_fit(source.usable, 2 * stride)

    def shown(offsets: Array) -> Array:
        """Return each patch's label, or −1 if it can't be copied."""
        corners = centres + offsets - stride
        usable = read(fits, corners) & (corners >= 0).all(-1)
        return jnp.where(usable, read(numbers, centres + offsets), -1)

    # Patches on a border were chosen to look like the other side, so each goes on from further in.
    own, deep = read(numbers, centres + offsets), jnp.ones_like(centres[..., 0], bool)
    for _ in range(2):
        deep = jnp.stack([neighbour(deep, m) & (neighbour(own, m) == own) for m in CROSS]).all(0)
    offsets, _ = _carried_on(offsets, deep, lambda offered: shown(offered) == own, patches, 3)
    others, found = _across(offsets, own, shown, patches, (_REACH + 4) * step // stride)
    theirs = jnp.where(found, shown(others), own)
    layers = jnp.stack([offsets, others])
    layers = jnp.where((own > theirs)[None, ..., None], layers, layers[::-1])
    kinds = jnp.stack([jnp.maximum(own, theirs), jnp.minimum(own, theirs)])[..., None]
    layers, kinds = jax.vmap(patches.unrolled)(layers), jax.vmap(patches.unrolled)(kinds)[..., 0]

    # From here on the grid is of the quilt's pixels, with a rim where a tile wraps.
    rim = 0 if period is None else 2 * _REACH
    places = step * (grid(*(-(-side // step) + 2 * rim for side in wanted.shape)) - rim)
    places = places if period is None else places % period[None, None]
    cells, asked = (places + stride // 2) // stride, read(wanted, places)
    upper, lower = (read(kind, cells) for kind in kinds)
    origins = [places + read(layer, cells) for layer in layers]
    edges = _edges(small)
    lengths = 0.02 + 1 / (1 + sum(read(edges, each // step) ** 2 for each in origins))
    inside, contested = asked == upper, upper != lower
    depths = signed_distance(inside, contested, _REACH) / _REACH
    costs = -_PULL * depths - _fixed(depths) * jnp.sign(depths)
    # A cut would shrink every island, so the curvature that was asked for is given back.
    soft = local_mean(_REACH * depths[..., None], 3.0)[..., 0]
    costs += _USUAL * sum(shifted(soft, move) - soft for move in CROSS[1:])
    costs += jnp.where(read(numbers, origins[0]) != upper, 2, 0)
    costs -= jnp.where(read(numbers, origins[1]) != lower, 2, 0)
    lengths *= contested & jnp.roll(contested, -1, 0) & jnp.roll(contested, -1, 1)
    cut = minimum_cut(lengths, costs, inside.astype(jnp.float32), _STEPS)

    cut = cut[rim : len(cut) - rim, rim : cut.shape[1] - rim]
    cut = jax.image.resize(cut, (step * len(cut), step * cut.shape[1]), "linear")
    cells = (grid(*wanted.shape) + stride // 2) // stride
    upper, lower = (read(kind, cells) for kind in kinds)
    chosen = jnp.where(cut[: len(wanted), : wanted.shape[1]] > 0.5, upper, lower)
    chosen = jnp.where(upper != lower, chosen, wanted)
    offsets = jnp.where((found & (read(chosen, centres) == theirs))[..., None], others, offsets)
    return padded.at[:rows, :columns].set(offsets), chosen[..., None] // powers[None, None] % 2


def _stacked(parts: list[GuideChannels]) -> GuideChannels | None:
    if not parts:
        return None
    targets = [part.target for part in parts if part.target is not None]
    return parts[-1]._replace(
        source=jnp.concatenate([part.source for part in parts], axis=-1),
        target=jnp.concatenate(targets, axis=-1) if targets else None,
    )


@jax.jit
def _halved(image: Float[Array, "h w c"] | None) -> Float[Array, "_ _ c"] | None:
    if image is None:
        return None
    odd = (0, len(image) % 2), (0, image.shape[1] % 2), (0, 0)
    return halve(jnp.pad(image, odd, "edge") if odd[0][1] or odd[1][1] else image)


def _carried_on(
    offsets: Int[Array, "n m 2"],
    done: Bool[Array, "n m"],
    suits: Callable[[Array], Array],
    patches: PatchGrid,
    turns: int,
) -> tuple[Int[Array, "n m 2"], Bool[Array, "n m"]]:
    """Give each patch that is not `done` an offset that suits it, from a neighbour that is."""

    def spread(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        offsets, done = state
        for move in CROSS[1:]:
            offered = patches.neighbour(state[0], move)
            taken = ~done & patches.neighbour(state[1], move) & suits(offered)
            offsets, done = jnp.where(taken[..., None], offered, offsets), done | taken
        return offsets, done

    return jax.lax.fori_loop(0, turns, spread, (offsets, done))


def _across(
    offsets: Int[Array, "n m 2"],
    own: Float[Array, "n m"],
    shown: Callable[[Array], Array],
    patches: PatchGrid,
    turns: int,
) -> tuple[Int[Array, "n m 2"], Bool[Array, "n m"]]:
    """Find the offset of the nearest patch with another label, and whether one is in reach."""

    def differs(offered: Array) -> Array:
        return (shown(offered) != own) & (shown(offered) >= 0)

    others, found = offsets, jnp.zeros_like(own, bool)
    for move in CROSS[1:]:
        offered = patches.neighbour(offsets, move)
        taken = (patches.neighbour(own, move) != own) & differs(offered)
        others, found = jnp.where(taken[..., None], offered, others), found | taken
    return _carried_on(others, found, differs, patches, turns)


def _edges(source: Source) -> Float[Array, "h w"]:
    """Measure edges beside others nearby, so that a faint texture's count as a bold one's do."""
    edges = edge_strength(mean_of_usable(source.colour, source.usable, 1.2))[..., None]
    usual = mean_of_usable(edges[::4, ::4], source.usable[::4, ::4], 4.0).repeat(4, 0).repeat(4, 1)
    return (edges / (_EDGE * usual + 1e-6))[..., 0]


def _fixed(depths: Float[Array, "h w"]) -> Bool[Array, "h w"]:
    """Mark where a border may not go: past its reach, or deeper than a thin part beside it is."""

    def most_nearby(image: Array) -> Array:
        for window in (2 * _REACH + 1, 1), (1, 2 * _REACH + 1):
            image = jax.lax.reduce_window(image, -np.inf, jax.lax.max, window, (1, 1), "SAME")
        return image

    thinner = jnp.minimum(most_nearby(depths), most_nearby(-depths))
    thinnest = -most_nearby(jnp.where(abs(depths) < 1.5 / _REACH, -thinner, -1.0))
    return abs(depths) >= jnp.where(thinnest < 0.75, 0.5 * thinnest, 0.9)
