"""Near-regular synthesis (Liu, Lin and Hays, 2004): laying whole tiles, planks or bricks.

The lattice is a constraint. The result is first divided into slots, as a tiler would set it out,
and each slot gets one of the exemplar's elements, cut along the middle of its joints and stretched
to fit. So no joint can step or end, and a board keeps its one tone.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import MOST_ELEMENTS, SMALLEST_ELEMENT, Pixels, Shape
from texjax.images.augmentation import FLIPS
from texjax.ops.driver import Driver
from texjax.ops.grids import grid, mirrored, read, sample

_ALIKE = 0.14  # how far the breadths of the elements in one course may differ, as a logarithm
_PLAINEST = 0.34  # the share of the elements that may cross the edges of joined tiles
_STAGGERS = 8  # that are tried for a course, to keep its joints away from its neighbours'


class Courses(NamedTuple):
    """An exemplar's whole elements. Places are in pixels, across the courses and then along."""

    found: Pixels | bool
    corners: Pixels  # (n, 2), from the exemplar's middle
    sizes: Pixels  # (n, 2)
    cuts: Pixels  # (n,): −1 if it starts at the picture's edge and not at a joint, 1 if it ends so
    whole: Pixels  # (n,), which rows of those are elements
    oddness: Pixels  # (n,), how far each one's tones are from the usual
    axes: Pixels  # (2, 2), from such a place to the exemplar's row and column
    upright: Pixels  # whether the courses run down the picture
    endless: Pixels  # whether each is one plank, which runs right through the picture
    regular: Pixels  # whether all the elements have one length, and lie in a bond
    bond: Pixels  # the share of that length by which each course is shifted from the last
    counts: Pixels  # (2,), how many courses the result holds, and how many usual lengths
    usual: Pixels  # (2,), an element's mean size
    joint: Pixels  # how far a joint reaches into an element


class Laying(NamedTuple):
    """Where in the exemplar each pixel of a result is read from. It draws as a field does."""

    places: Float[Array, "h w 2"]
    backward: Bool[Array, "h w"]  # where that is in a mirror
    mirror: Float[Array, "2 2"]
    found: Pixels | bool
    driver: Driver

    def copy(self, pixels: Pixels) -> Float[Array, "h w c"]:
        """Draw from a picture that is aligned with the exemplar, with only values that it has."""
        return self.draw_map(pixels, np.ones(1, bool))

    def draw_map(self, pixels: Pixels, labels: Pixels) -> Float[Array, "h w c"]:
        """Draw from such a picture by interpolation, but for the channels of `labels`."""
        return self.driver.call(_draw, pixels, self.places, labels, np.array(True) & self.found)


def lay(
    key: PRNGKeyArray,
    courses: Courses,
    exemplar: Shape,
    shape: Shape,
    tile: bool,
    driver: Driver,
    key_border: PRNGKeyArray | None = None,
) -> Laying:
    """Set out a result of `shape`, and choose each slot's element.

    Tiles with the same `key_border` meet. They have the same courses, with joints along their
    edges, and share only the elements that cross an edge.
    """
    least = max(SMALLEST_ELEMENT, min(exemplar) // (2 * MOST_ELEMENTS))
    arrays = key, key_border, courses._replace(found=np.array(True)), np.array(exemplar, np.float32)
    parts = driver.call(_places, *arrays, shape=shape, tile=tile, most=max(shape) // least + 4)
    return Laying(*parts, courses.found, driver)


def _places(
    key: PRNGKeyArray,
    key_border: PRNGKeyArray | None,
    courses: Courses,
    exemplar: Float[Array, "2"],
    *,
    shape: Shape,
    tile: bool,
    most: int,
) -> tuple[Float[Array, "h w 2"], Bool[Array, "h w"], Float[Array, "2 2"]]:
    key_rows, key_elements, key_turns, key_stagger, key_origin = jax.random.split(key, 5)
    sides = jnp.where(courses.upright, *(np.array(x, np.float32) for x in (shape[::-1], shape)))
    origin = jnp.round(jax.random.uniform(key_origin, (2,), jnp.float32) * courses.usual)
    if joined := key_border is not None:
        (key_rows, key_crossing, key_stagger), origin = jax.random.split(key_border, 3), 0 * origin
    numbers, (rows, columns) = jnp.arange(most, dtype=jnp.int32), courses.counts

    whole = jnp.broadcast_to(courses.whole, (most, len(courses.whole)))
    firsts = _deal(key_rows, whole, 1)[:, :1]
    breadths = courses.sizes[firsts[:, 0], 0]
    suits = whole & (abs(jnp.log(courses.sizes[None, :, 0] / breadths[:, None])) < _ALIKE)
    elements = jnp.where(courses.endless, firsts, _deal(key_elements, suits, columns))
    turns = jax.random.uniform(key_turns, elements.shape, jnp.float32)
    if joined:
        crossing = ~courses.regular | (numbers * courses.bond % 1 > 1e-3)
        shared = crossing[:, None] & (numbers == 0)[None] & ~courses.endless
        # These come back in every tile, so they are the ones that stand out least.
        oddness = jnp.where(suits, courses.oddness[None], np.nan)
        plain = oddness <= jnp.nanquantile(oddness, _PLAINEST, axis=1, keepdims=True)
        elements = jnp.where(shared, _deal(key_crossing, plain, 1), elements)
        turns = turns.at[:, 0].set(1)
    lengths = jnp.where(courses.regular, courses.usual[1], courses.sizes[elements, 1])
    lengths *= 1 - courses.endless * turns / 3
    if joined:  # The first slot crosses the edge, and must leave room for others.
        lengths = lengths.at[:, 0].min(jnp.where(courses.regular, np.inf, 0.6 * sides[1]))
    bottoms, ends = jnp.cumsum(jnp.round(breadths)), jnp.cumsum(jnp.round(lengths), axis=1)
    # A course that doesn't have to close is a ring too, but one that is longer than the result.
    last = jnp.argmin(abs(ends - sides[1]), 1) if tile else jnp.argmax(ends >= sides[1], 1)
    last = jnp.maximum(last, int(joined))
    laps = ends[numbers, jnp.where(courses.regular & tile, columns - 1, last)][:, None]
    if tile:
        fixed = joined * ~courses.regular * ends[:, :1]
        ends = fixed + (ends - fixed) * ((sides[1] - fixed) / (laps - fixed))
        bottoms = bottoms * (sides[0] / bottoms[rows - 1])
        laps = jnp.broadcast_to(sides[1], laps.shape)

    along = np.arange(max(shape), dtype=np.float32)[None] + 0.5
    bonded = (numbers * courses.bond % 1)[:, None] * ends[:, :1] + origin[1]
    if joined:
        staggered = jax.random.uniform(key_stagger, laps.shape, jnp.float32, 0.1, 0.9) * ends[:, :1]
    else:
        staggered = _stagger(key_stagger, ends, laps, along)
    shifts = jnp.where(courses.regular, bonded, staggered)
    slots, parts = jax.vmap(_locate)(ends, (along + jnp.round(shifts)) % laps)
    across = along[0] + origin[0]
    row, depth = _locate(bottoms, across % sides[0] if tile else across)

    chosen = jnp.take_along_axis(elements, slots, axis=1)
    corners, sizes = courses.corners[chosen], courses.sizes[chosen]
    # An end that has no joint borrows the other end's, in a mirror.
    from_cut = (0.5 - (parts - 0.5) * courses.cuts[chosen]) * sizes[..., 1]
    capped = from_cut < courses.joint
    # An endless plank is followed from its middle, toward each end in turn, and back.
    spans = jnp.take_along_axis(jnp.diff(ends, prepend=0), slots, axis=1) / sizes[..., 1]
    swings = (1 - 2 * (slots % 2)) * spans.clip(0, 1) * jnp.minimum(parts, 1 - parts)
    backward = jnp.where(courses.endless, (parts > 0.5) == (slots % 2 == 0), capped)
    parts = jnp.where(courses.endless, 0.5 + swings, jnp.where(capped, 1 - parts, parts))
    table = jnp.stack([corners[..., 0], sizes[..., 0], corners[..., 1] + parts * sizes[..., 1]], -1)
    pixels = grid(*shape)
    y, x = jnp.unstack(jnp.where(courses.upright, pixels[..., ::-1], pixels), axis=-1)
    at = jnp.stack([row[y], x], axis=-1)
    top, breadth, place = jnp.unstack(read(table, at), axis=-1)
    down, (first, second) = (top + depth[y] * breadth)[..., None], courses.axes.T[:, None, None]
    places = down * first + place[..., None] * second + (exemplar[None, None] - 1) / 2
    return places, read(backward, at), jnp.where(courses.upright, FLIPS[2], FLIPS[1])


def _deal(key: PRNGKeyArray, suits: Bool[Array, "n k"], each: Array | int) -> Int[Array, "n n"]:
    """Deal each course the elements that suit it, as from a pack of which it takes about `each`.

    The pack is shuffled again only when it has run out, so all are used evenly. One that would lie
    beside its twin is changed for another.
    """
    numbers = jnp.arange(len(suits), dtype=jnp.int32)
    count = jnp.maximum(suits.sum(1, dtype=jnp.int32), 1)
    packs, first = jnp.divmod(numbers * each, count)
    order = jnp.argsort(jax.random.uniform(key, suits.shape, jnp.float32)[packs] + ~suits, axis=1)
    dealt, spare = (
        jnp.take_along_axis(order, (start[:, None] + numbers[None]) % count[:, None], axis=1)
        for start in (first, first + count // 2)
    )
    return jnp.where(dealt == jnp.roll(dealt, 1, 0), spare, dealt)


def _stagger(
    key: PRNGKeyArray, ends: Float[Array, "n n"], laps: Float[Array, "n 1"], along: np.ndarray
) -> Float[Array, "n 1"]:
    """Shift every course at random, and every other one so as to break joint with those beside."""
    shifts = laps * jax.random.uniform(key, (len(ends), _STAGGERS), jnp.float32)
    places = along[0, ::4]

    def nearness(ends: Array, lap: Array, shift: Array) -> Array:
        return (2 * _locate(ends, (places + shift) % lap)[1] - 1) ** 4

    near = jax.vmap(jax.vmap(nearness, (None, None, 0)))(ends, laps[:, 0], shifts)
    beside = jnp.roll(near[:, :1], 1, 0) + jnp.roll(near[:, :1], -1, 0)
    best = jnp.argmin(jnp.sum(near * beside, axis=-1), axis=1) * (np.arange(len(ends)) % 2)
    return jnp.take_along_axis(shifts, best[:, None], axis=1)


def _locate(ends: Float[Array, " n"], places: Array) -> tuple[Array, Array]:
    """Find the slot that each place is in, and the share of the way through it."""
    slots = jnp.searchsorted(ends, places, method="scan_unrolled").clip(0, len(ends) - 1)
    starts = jnp.pad(ends, (1, 0))[slots]
    return slots, (places - starts) / (ends[slots] - starts)


def _draw(pixels: Array, places: Array, labels: Array, found: Array) -> Float[Array, "h w c"]:
    nearest = read(pixels, jnp.round(mirrored(places, pixels.shape)).astype(jnp.int32))
    limits = (bound(pixels, axis=(0, 1), keepdims=True) for bound in (jnp.min, jnp.max))
    smooth = jax.lax.cond(found & ~labels.all(), partial(sample, pixels, places), lambda: nearest)
    return jnp.where(labels[None, None], nearest, jnp.clip(smooth, *limits))
