"""Strips, such as trims and horizons, which tile along one axis and keep their order across it.

A strip is made as a tile. Across it, the exemplar is repeated, so that its two edges meet in a line
that is copied like any other, and a guide map holds each row to its own place. The rows around
that line are then cut off.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.arrays import Pixels, Shape, colour_of
from texjax.images.periods import MOST_STRETCH
from texjax.losses.guided_correspondence import GuideMaps
from texjax.ops.pyramid import local_mean

_MARGIN = 0.06  # of the exemplar's breadth, mirrored at each edge, for a row that strays
_OVERLAP = 0.3  # of its shorter side: half a block, and some more
_STRAY = 0.075, 0.15  # the share of the breadth that is 1 in the guide, and more when resized
_PHASE = 0.4  # the radius of the guide's circle along the strip
_REGULAR = 0.5  # the least autocorrelation at a period


class Strip(NamedTuple):
    """The shapes of an exemplar and of its result, and the axis whose order is kept."""

    exemplar: Shape
    shape: Shape
    across: int

    @property
    def tile(self) -> Shape:
        """The shape of the tile that holds the result."""
        height, width = self.shape
        extra = 2 * self._margin(self.shape)
        return (height, width + extra) if self.across else (height + extra, width)

    def source(self, picture: Pixels) -> Array:
        """Lay the exemplar, or a map of it, out as that tile is made from it."""
        padding = self._padding(self._overlap)
        return jnp.pad(self._mirrored(picture, self.exemplar), padding[: picture.ndim], "wrap")

    def target(self, picture: Pixels) -> Array:
        """Extend a guide map of the result over the tile."""
        return self._mirrored(picture, self.shape)

    def cut(self, tile: Array) -> Array:
        """Cut the result out of the tile."""
        start = self._margin(self.shape)
        return jax.lax.slice_in_dim(tile, start, start + self.shape[self.across], axis=self.across)

    def places(self, exemplar: Pixels, periods: Float[Array, ""]) -> GuideMaps:
        """Make the guide that holds each row in its place, and each of `periods` in step.

        It holds points on two circles: one lap across the tile, and one for each period along it.
        """
        own, wanted = self.exemplar[self.across], self.shape[self.across]
        stray = max(_STRAY[0], 3 / own) + _STRAY[1] * (1 - min(own, wanted) / max(own, wanted))
        radii = np.array([[[1 / (2 * np.pi * stray), _PHASE]]], np.float32)
        frequency, lap = (
            periods / self.shape[1 - self.across],
            own + 2 * self._margin(self.exemplar),
        )

        def points(rows: Array, shape: Shape) -> Array:
            columns = np.arange(shape[1 - self.across], dtype=np.float32) * frequency % 1
            turns = jnp.stack(jnp.meshgrid(rows / lap, columns, indexing="ij"), axis=-1)
            angles = 2 * np.pi * jnp.moveaxis(turns, 0, self.across)
            return jnp.concatenate([radii * jnp.cos(angles), radii * jnp.sin(angles)], axis=-1)

        rows = _rows(jnp.moveaxis(jnp.asarray(colour_of(exemplar)), self.across, 0), wanted)
        source, target = (
            points(jnp.arange(own, dtype=jnp.float32) + 0.5, self.exemplar),
            points(rows, self.shape),
        )
        return GuideMaps(self.source(source), self.target(target))

    @property
    def _overlap(self) -> int:
        return math.ceil(_OVERLAP * min(self.exemplar))

    def _margin(self, shape: Shape) -> int:
        return math.ceil(_MARGIN * shape[self.across]) + 2

    def _padding(self, width: int) -> list[tuple[int, int]]:
        return [(width, width) if axis == self.across else (0, 0) for axis in range(3)]

    def _mirrored(self, picture: Pixels, shape: Shape) -> Array:
        return jnp.pad(picture, self._padding(self._margin(shape))[: picture.ndim], "symmetric")


@partial(jax.jit, static_argnames="count")
def _rows(exemplar: Float[Array, "h w c"], count: int) -> Float[Array, " count"]:
    """Choose where each of `count` rows is to come from.

    As in seam carving, rows are added or dropped where one is most like the next, so that a
    horizon or a line keeps its breadth.
    """
    own, means = len(exemplar), jnp.mean(exemplar, axis=1, keepdims=True)
    means = local_mean(means, max(own / 100, 1.0))
    slopes = jnp.diff(means, axis=0, append=means[-1:])
    change = local_mean(jnp.sum(slopes**2, axis=-1, keepdims=True), own / 25).ravel()
    slack = 1 / (change + 0.05 * jnp.mean(change) + 1e-12)
    rate = jnp.maximum(
        1 + (count - own) * slack / jnp.sum(slack), 0.5 * count / own * (count < own)
    )
    ends = jnp.cumsum(jnp.pad(rate, (1, 0)))
    middles = (np.arange(count, dtype=np.float32) + 0.5) * ends[-1] / count
    return jnp.interp(middles, ends, np.arange(own + 1, dtype=np.float32))


@partial(jax.jit, static_argnames=("length", "across"))
def fit_period(
    exemplar: Float[Array, "h w c"], length: int, across: int
) -> tuple[Float[Array, "2 2"], Float[Array, ""]]:
    """Find the stretch after which a whole number of periods fill a strip, and that number.

    If nothing repeats along the exemplar, they are the identity and 0.
    """
    rows = jnp.moveaxis(jnp.mean(colour_of(exemplar), axis=-1), across, 0)
    rows, side = rows - jnp.mean(rows, axis=1, keepdims=True), rows.shape[1]
    power = jnp.sum(abs(jnp.fft.rfft(rows, 2 * side, axis=1)) ** 2, axis=0)
    lags = np.arange(2 * side // 3, dtype=np.int32)
    correlation = jnp.fft.irfft(power)[lags] / (side - lags)
    correlation /= correlation[0] + 1e-9
    rise, fall = correlation - jnp.roll(correlation, 1), correlation - jnp.roll(correlation, -1)
    peaks = (rise > 0) & (fall >= 0) & (jax.lax.cummin(correlation) < 0) & (lags < lags[-1])
    heights = jnp.where(peaks, correlation, 0)
    exact = lags + (rise - fall) / (2 * (rise + fall) + 1e-9)  # the top of a parabola

    period = exact[jnp.argmax(heights * (lags <= side // 2) >= 0.85 * heights.max())]
    multiple = jnp.maximum(0.6 * side // jnp.maximum(period, 2), 1)  # the furthest is the surest
    furthest = jnp.argmax(heights * (abs(lags - multiple * period) < period / 3))
    period = exact[furthest] / multiple
    count = jnp.round(length / jnp.maximum(period, 2))
    stretch = period * count / length
    regular = (heights[furthest] > _REGULAR) & (abs(stretch - 1) < MOST_STRETCH)
    stretch = jnp.where(regular & (abs(stretch - 1) * length > 1), stretch, 1)
    return jnp.eye(2, dtype=jnp.float32).at[1 - across, 1 - across].set(stretch), count * regular
