"""One synthesis by a neural method: what its scales share, and the descent through them.

An image that is too large to optimise at once is done by block coordinate descent. A texture's
statistics are the same everywhere, so a loss holds for any large block of it. Blocks are done in
raster order, and each sees a fixed strip of those before it.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, scaled
from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.networks.backbone import Backbone
from texjax.neural.objective import Objective, Term, measured
from texjax.neural.optimiser import Level, Optimiser, cost, descend
from texjax.neural.texture_loss import Choice
from texjax.ops.driver import Driver
from texjax.ops.padding import wrap
from texjax.ops.pyramid import resize

History = list[dict[str, Array]]  # for each run of steps in turn, each term's value at every one
IMAGE = "\0the image"  # in a history with snapshots, at the end of each run

RIM = 32  # pixels that a tile's loss sees of the opposite edges
_STRIP = 32  # pixels. Blocks overlap by twice this, and the later one redoes the nearer half.


class Span(NamedTuple):
    """A block's rows, or its columns."""

    pixels: np.ndarray
    free: np.ndarray  # which of them may change
    rim: int  # how far the loss sees round onto the opposite edge


class Window(NamedTuple):
    """What one loss sees of an image of `size`: a block, and any rim around it."""

    size: Shape
    rows: Span
    columns: Span

    @property
    def block(self) -> Shape:
        return len(self.rows.pixels), len(self.columns.pixels)

    @property
    def shape(self) -> Shape:
        return self.block[0] + 2 * self.rows.rim, self.block[1] + 2 * self.columns.rim

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.rows.pixels, self.columns.pixels)

    def cut(self, picture: Array) -> Array:
        """Return the block of a picture of `size`."""
        return picture if self.block == self.size else picture[self.indices]

    def paste(self, picture: Array, block: Array) -> Array:
        """Return a picture of `size` with its block replaced."""
        return block if self.block == self.size else picture.at[self.indices].set(block)

    def view(self, picture: Array) -> Array:
        """Return the block of a picture of `size`, with its rim."""
        return wrap(self.cut(picture), (self.rows.rim, self.columns.rim))


class Scale(NamedTuple):
    """One size of the image, with a function that makes the method's terms for each window."""

    shape: Shape
    terms_in: Callable[[Window], list[Term]]
    steps: int
    padding: str = "reflect"  # of the network, for those terms
    mask: Float[Array, "h w 1"] | None = None
    rim: int = RIM
    noise: Float[Array, "h w c"] | None = None  # which is added to the image first

    @property
    def work(self) -> int:
        return self.steps * cost(self.shape)


class Problem(NamedTuple):
    """What is to be made, and the caller's settings, which `make_method` explains."""

    backbone: Backbone
    exemplar: Exemplar
    canvas: Canvas
    guides: Guides
    steps: int | None = None
    layers: tuple[str, ...] | None = None
    factors: tuple[float, ...] = (1.0,)  # each scale's size, as a share of the canvas's
    loss_weights: Mapping[str, float | Array] = MappingProxyType({})
    extra_terms: tuple[Term, ...] = ()
    statistics: Choice = Choice()  # the caller's, which are measured at each scale
    snapshots: int = 0  # how many pictures to keep of each level
    optimiser: Optimiser | None = None  # in place of the method's own
    block_pixels: int = 1 << 62  # the most that may be optimised at once
    start: Float[Array, "h w c"] | None = None  # in place of the method's own

    @property
    def pictures(self) -> list[Array]:
        """Cut the pictures out of the exemplar's atlas."""
        pixels = jnp.asarray(self.exemplar.pixels, jnp.float32)
        return [pixels[box.slices] for box in self.exemplar.boxes] or [pixels]

    def windows(self, scale: Scale) -> list[Window]:
        return split(scale.shape, scale.rim if self.canvas.tile else None, self.block_pixels)

    def level(self, scale: Scale, window: Window) -> Level:
        """Gather a window's loss from the method's terms and the caller's, with their weights."""
        mask = None if scale.mask is None else window.cut(scale.mask)
        if window.block != window.size:
            free = jnp.float32(np.outer(window.rows.free, window.columns.free)[..., None])
            mask = free if mask is None else mask * free
        own = [t.replace(pooling="average", padding=scale.padding) for t in scale.terms_in(window)]
        measures = self.statistics.measures(self.backbone, None)
        factor = scale.shape[0] / self.canvas.shape[0]
        for picture in (pictures := self.pictures if measures else []):
            small = resize(picture, scaled(picture.shape, factor))
            terms = measured(self.backbone, small, measures, scale.padding)
            own += [term.replace(weight=1 / len(pictures)) for term in terms]
        rim = window.rows.rim, window.columns.rim
        loss = Objective(self.backbone, [*own, *self.extra_terms], rim, dict(self.loss_weights))
        return Level(window.block, loss, scale.steps, mask)

    def optimise(
        self,
        key: PRNGKeyArray,
        image: Float[Array, "h w c"],
        scales: Sequence[Scale],
        optimiser: Optimiser,
        driver: Driver,
    ) -> tuple[Float[Array, "H W c"], History]:
        """Take each scale's steps, a block at a time, from the result of the scale before."""
        optimiser = self.optimiser or optimiser
        history: History = []
        windows = [self.windows(scale) for scale in scales]
        works = [s.steps * cost(w.shape) for s, ws in zip(scales, windows, strict=True) for w in ws]
        drivers = iter(driver.split(works))
        for scale, blocks in zip(scales, windows, strict=True):
            if image.shape[:2] != scale.shape:
                image = resize(image, scale.shape, wraps=self.canvas.tile)
            image = jnp.float32(image if scale.noise is None else image + scale.noise)
            for window in blocks:
                level, driver = self.level(scale, window), next(drivers)
                for block, terms in descend(
                    key, window.cut(image), level, optimiser, driver, self.snapshots
                ):
                    image = window.paste(image, block)
                    history.append(terms | {IMAGE: image} if self.snapshots else terms)
        return image, history


def split(shape: Shape, rim: int | None, block_pixels: int) -> list[Window]:
    """Choose blocks of one shape that fit the budget, with the least work. A tile has a `rim`."""

    def spans(axis: int, count: int) -> list[Span]:
        return _spans(shape[axis], count, rim)

    def area(counts: tuple[int, ...]) -> int:
        return math.prod(Window(shape, spans(0, counts[0])[0], spans(1, counts[1])[0]).shape)

    ways = list(itertools.product(*(range(1, max(side // 64, 1) + 1) for side in shape)))
    if area(ways[0]) > block_pixels:
        areas = {way: area(way) for way in ways}
        limit = max(block_pixels, min(areas.values()))
        ways = sorted((w for w in ways if areas[w] <= limit), key=lambda w: math.prod(w) * areas[w])
    down, across = ways[0]
    return [Window(shape, *pair) for pair in itertools.product(spans(0, down), spans(1, across))]


def _spans(side: int, count: int, rim: int | None) -> list[Span]:
    """Cover one side with `count` spans that overlap. `rim` is None unless its two ends meet."""
    if count == 1:
        return [Span(np.arange(side), np.ones(side, bool), rim or 0)]
    overlaps = count - (rim is None)
    length = math.ceil((side + 2 * _STRIP * overlaps) / count)
    last = side - length if rim is None else side - side / count
    spans = []
    for number, start in enumerate(np.linspace(0, last, count).astype(int)):
        free = np.arange(length) >= _STRIP * (number > 0)
        if rim is not None and number == count - 1:
            free[-_STRIP:] = False
        spans.append(Span((start + np.arange(length)) % side, free, 0))
    return spans
