"""Guide channels (Hertzmann et al., 2001): which parts of the exemplar suit each of the result's.

All the guide maps, and any lattice's phases, are stacked into one pair of images, whose squared
difference is added to the distance between patches.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.guides.maps import Guides, augment_guide, resize_guide
from texjax.images.atlas import as_atlas, extent
from texjax.images.exemplar import Canvas, Exemplar
from texjax.images.lattice import Lattice, Sinusoids
from texjax.losses.guide_distances import GuideMaps
from texjax.ops.grids import read
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import halve, resize

_WEIGHTS = {"labels": 8.0, "progression": 20.0, "orientation": 1.0, "tone": 1.0, "place": 6.0}
_LATTICE_WEIGHT = 0.5
_RIPPLES = 0.22
# Small patches that chased a smooth map would break up the blocks, and gain nothing.
_FINE = ("labels", "tone")


class GuideChannels(NamedTuple):
    """A pixel's error is the squared distance between the two maps, where it is from and to.

    An error of 1 weighs as much as a colour that is off by the exemplar's standard deviation.
    """

    source: Float[Array, "h w g"]
    target: Float[Array, "H W _"] | None
    confidence: Float[Array, "H W 1"] | None = (
        None  # multiplies the error at each place in the target
    )
    sinusoids: Sinusoids | None = (
        None  # the target's last channels, which are worked out and not stored
    )

    def wanted(self, places: Int[Array, "... 2"]) -> Array:
        stored = [] if self.target is None else [read(self.target, places)]
        return jnp.concatenate(
            stored + ([self.sinusoids.at(places)] if self.sinusoids else []), axis=-1
        )

    def weights(self, places: Int[Array, "... 2"]) -> Array:
        if self.confidence is None:
            return jnp.ones(places.shape[:-1])
        return read(self.confidence, places)[..., 0]

    def error(self, places: Int[Array, "... 2"], sources: Int[Array, "... 2"]) -> Array:
        squares = squared_length(read(self.source, sources) - self.wanted(places))
        return squares if self.confidence is None else squares * self.weights(places)

    def halved(self, times: int) -> "GuideChannels":
        if not times:
            return self
        source, confidence = _halved(self.source), _halved(self.confidence)
        target = source if self.target is self.source else _halved(self.target)
        sinusoids = self.sinusoids and self.sinusoids._replace(
            frequencies=2 * self.sinusoids.frequencies
        )
        return GuideChannels(source, target, confidence, sinusoids).halved(times - 1)

    def scaled(self, factor: Float[Array, ""] | float) -> "GuideChannels":
        source = factor * self.source
        if self.target is None or self.target is self.source:
            target = None if self.target is None else source
        else:
            target = factor * self.target
        return self._replace(
            source=source,
            target=target,
            sinusoids=self.sinusoids
            and self.sinusoids._replace(amplitudes=factor * self.sinusoids.amplitudes),
        )


def stack_guides(
    guides: Guides, transforms: np.ndarray, lattice: Lattice | None
) -> tuple[GuideChannels | None, GuideChannels | None]:
    """The channels that blocks follow, and those that small patches follow too."""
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
    """Equal shares of the result for an atlas's pictures, in random blobs about `side` across.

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
    shares = resize(jax.nn.one_hot(blobs, count), (3 * rows, 3 * columns), wraps=canvas.tile)
    shares += _RIPPLES * jax.random.normal(key_ripples, shares.shape)
    small = [min(length, 24 * n) for length, n in zip(canvas.shape, (rows, columns), strict=True)]
    largest = jnp.argmax(resize(shares, tuple(small), wraps=canvas.tile), axis=-1, keepdims=True)
    target = resize_guide((largest >> powers & 1).astype(jnp.float32), "labels", canvas.shape)
    return GuideMaps(jnp.asarray(source >> powers & 1, jnp.float32), target)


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
