"""Algorithm 1 of Georgiadis et al. (2015), as published: texture optimisation from noise.

It minimises E = Σ ν‖result patch − its nearest exemplar patch‖², by turns over the matches and
the pixels, at three patch sizes for each of several image sizes. The result is a torus, so every
pixel has the same sixteen patches over it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import opaque, round_up
from texjax.guides.maps import Guides
from texjax.images.exemplar import Canvas, Exemplar
from texjax.ops.driver import Driver
from texjax.ops.grids import SQUARE, around, grid, read, read_patches
from texjax.ops.nearest import best_of, index_patches, nearest, vote
from texjax.ops.platforms import bounded_loop
from texjax.ops.pyramid import resize
from texjax.ops.sharding import varying_alike
from texjax.patch.field import Result
from texjax.patch.source import Source, as_source, halve_source, where_patches_fit

_ITERATIONS = 20  # the paper's j_max
_EXPONENT = 0.7  # the paper's b
_SIZES = (32, 16, 8)
_EXACT_UP_TO = 4096  # patches in the exemplar
_SMALLEST_DISTANCE = 1 / 255  # keeps ν finite on an exact match
_OnPatches = Callable[[Array, Array], Array]  # of patches, and the corners of their matches


class PaperState(NamedTuple):
    """The image so far, each patch's match and its weight ν, and whether the image just moved."""

    image: Float[Array, "h w c"]
    corners: Int[Array, "n m 2"]
    weights: Float[Array, "n m"]
    changed: Bool[Array, ""]


def synthesize(
    key: PRNGKeyArray, exemplar: Exemplar, canvas: Canvas, guides: Guides, driver: Driver
) -> Result:
    """Run the `paper` preset, which takes no guides."""
    pixels, shape = jnp.asarray(exemplar.pixels), canvas.shape
    mask = True if exemplar.mask is None else exemplar.mask
    sources = [as_source(pixels, opaque(pixels) & mask)]
    side = min(min(box[2:]) for box in exemplar.boxes or [(0, 0, *exemplar.shape)])
    while side >= 96:
        sources.append(halve_source(sources[-1]))
        side //= 2
    sizes = [size for size in _SIZES if 2 * size <= side]
    height, width = (round_up(side, 8 << len(sources) - 1) >> len(sources) - 1 for side in shape)

    parts = iter(driver.split([4**level for level in range(len(sources)) for _ in sizes]))
    image = jax.random.uniform(key, (height, width, pixels.shape[-1]), jnp.float32)
    for level, source in enumerate(reversed(sources)):
        image = resize(image, (height << level, width << level))
        for size in sizes:
            image = converge(source, image, size, None, next(parts)).image
    if canvas.tile and image.shape[:2] != shape:  # cropping would undo the torus
        image = jnp.clip(resize(image, shape, wraps=True), 0, 1)
    return Result(image[: shape[0], : shape[1]])


def init(image: Float[Array, "h w c"], size: int) -> PaperState:
    """Start from an image, with no matches and equal weights."""
    counts = [side // (size // 4) for side in image.shape[:2]]
    corners, weights = jnp.full((*counts, 2), -1, jnp.int32), jnp.ones(counts, jnp.float32)
    return PaperState(image, corners, weights, jnp.array(True))


def converge(
    source: Source,
    image: Float[Array, "h w c"],
    size: int,
    among: Int[Array, "k 2"] | None,
    driver: Driver,
) -> PaperState:
    """Take the algorithm's steps at one size of patch."""
    return driver.loop(_loop_step, init(image, size), _ITERATIONS, source, among, size=size)[0]


def _loop_step(
    _number: Array, state: PaperState, source: Source, among: Array | None, *, size: int
) -> tuple[PaperState, None]:
    return step(source, state, size, among), None


@partial(jax.jit, static_argnames="size")
def step(
    source: Source, state: PaperState, size: int, among: Int[Array, "k 2"] | None = None
) -> PaperState:
    """Run lines 4 to 8 of the algorithm. Once a step has changed nothing, later ones do no work.

    `among` lists the corners to search, where a lattice would miss the few that are usable.
    """
    source, state, among = varying_alike((source, state, among))
    stride = size // 4
    places = stride * grid(*state.weights.shape)
    at_once = max(1024 // places.shape[1], 1)

    def by_row(function: _OnPatches, image: Array, corners: Array) -> Array:
        """Apply `function` to each row of the image's patches, and the corners of their matches."""
        torus = jnp.pad(image, ((0, size), (0, size), (0, 0)), "wrap")
        rows = places, corners
        return jax.lax.map(
            lambda row: function(read_patches(torus, row[0], size), row[1]),
            rows,
            batch_size=at_once,
        )

    def distances(patches: Array, corners: Array) -> Array:
        differences = patches - read_patches(source.pixels, corners, size)
        return jnp.sqrt(jnp.sum(differences.reshape(len(patches), -1) ** 2, axis=1))

    def update(state: PaperState) -> PaperState:
        corners = by_row(_searcher(source, size, among), state.image, state.corners)
        wrapped = jnp.pad(corners, ((3, 0), (3, 0), (0, 0)), "wrap")
        weights = jnp.pad(state.weights, ((3, 0), (3, 0)), "wrap")
        image = vote(source.pixels, wrapped, jnp.ones(size, jnp.float32), stride, weights=weights)
        errors = jnp.maximum(by_row(distances, image, corners), _SMALLEST_DISTANCE)
        changed = jnp.max(abs(image - state.image)) > 0.5 / 255
        return PaperState(image, corners, errors ** (_EXPONENT - 2), changed)

    # A `cond` would do its work under `vmap` regardless, and fail there under `shard_map`.
    turns = jnp.int32(state.changed)
    return bounded_loop(0 * turns, turns, lambda _, state: update(state), state, most=1)


def _searcher(source: Source, size: int, among: Int[Array, "k 2"] | None) -> _OnPatches:
    """Return a function from patches, and their last matches, to their nearest in the exemplar.

    The search is exact over a small exemplar. Over a larger one it is exact on a lattice, and then
    descends from the better of that match and the last.
    """
    fits = where_patches_fit(source.usable, size)
    spacing = math.ceil(math.sqrt(fits.size / _EXACT_UP_TO))
    lattice = grid(*fits.shape)[::spacing, ::spacing].reshape(-1, 2) if among is None else among
    colours = source.colour.shape[-1]

    def flat(patches: Array) -> Array:
        return patches[..., :colours].reshape(len(patches), -1, colours)

    index = index_patches(flat(read_patches(source.pixels, lattice, size)))

    def closest(patches: Array, options: Int[Array, "q k 2"]) -> Int[Array, "q 2"]:
        options = jnp.clip(options, 0, np.array([[fits.shape]], np.int32) - 1)
        differences = read_patches(source.colour, options, size) - patches[:, None, ..., :colours]
        errors = jnp.sum(differences.reshape(*options.shape[:2], -1) ** 2, axis=-1)
        return best_of(options, errors, read(fits, options))

    def search(patches: Array, last: Int[Array, "q 2"]) -> Int[Array, "q 2"]:
        found = lattice[nearest(flat(patches), index, read(fits, lattice))]
        if spacing > 1:
            found = closest(patches, jnp.stack([last, found], axis=1))
        for power in reversed(range((spacing // 2).bit_length())):
            found = closest(patches, around(found, SQUARE << power))
        return found

    return search
