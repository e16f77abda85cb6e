"""Patch flow (Chatillon, Rabin and Tschumperlé, 2025): flow matching that needs no training.

Noise is added to part of a result, and taken away step by step. The denoiser replaces each patch by
the exemplar's nearest, and averages where they overlap. Under much noise only the layout counts, so
lines find partners and merged things come apart. It starts from a nearest-neighbour field and ends
on one, so the average's blur is never seen.

All of it works on a lattice of every few pixels, whose spacing is traced.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import round_up
from texjax.ops.distance import distance_to
from texjax.ops.grids import grid, patch_reader, read, read_patches, update_where, write_patches
from texjax.ops.nearest import largest_product
from texjax.ops.platforms import Platform, tuned
from texjax.ops.sharding import varying_like
from texjax.ops.staging import stage
from texjax.ops.voting import vote
from texjax.patch.elements import mean_of_usable
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.source import where_patches_fit
from texjax.patch.torus import of_patches, read_offsets

_STRIDE = 4  # between patches, on the lattice
_MARGIN = 20  # around the result, so that its edge is in the middle of patches too
_DEVIATION = 1.5  # of the channels together, beside noise of 1 in each
_RENEWED = 0.25  # of the noise's variance, at each step
_SLACK = 64  # each step's noise is one array, read up to this far along
_LAST_TIME = 0.9
_REGION = 16  # the side, in pixels, of the parts of the exemplar whose use is counted
_OCCURRENCE = 1.2  # how fast a penalty grows on a part that is used twice as much as most


class Scale(NamedTuple):
    least_spacing: int
    size: int  # of a patch, on the lattice
    patches: int  # of the exemplar, at most
    components: int  # that they are compared in
    start: float  # the time to go back to: 0 is all noise, and 1 the picture
    steps: int


COARSE = Scale(least_spacing=3, size=16, patches=4096, components=48, start=0.34, steps=16)
FINE = Scale(least_spacing=2, size=12, patches=16384, components=32, start=0.55, steps=4)


class Dictionary(NamedTuple):
    """The exemplar's patches at one scale, in their leading principal components."""

    blurred: Float[Array, "H W c"]  # its channels, fit to be read at the spacing
    spacing: Int[Array, ""]
    corners: Int[Array, "n 2"]  # on the lattice
    basis: Float[Array, "d k"]
    codes: Float[Array, "n k"]
    any_fit: Bool[Array, ""]


@stage
def make_dictionary(
    channels: Float[Array, "H W c"],
    usable: Bool[Array, "H W"],
    guide: Float[Array, "h w g"] | None,
    spacing: Int[Array, ""],
    *,
    scale: Scale,
) -> Dictionary:
    blurred = _DEVIATION * mean_of_usable(channels, usable, 0.4 * spacing)
    places = _lattice(usable.shape, spacing, scale)
    clear = jnp.pad(distance_to(~usable, 6) > jnp.minimum(spacing / 2, 5), (0, 1))
    fits = where_patches_fit(read(clear, places), scale.size)
    counts = jnp.cumsum(fits.ravel())
    ranks = (np.arange(scale.patches, dtype=np.float32) + 0.5) / scale.patches * counts[-1]
    numbers = jnp.searchsorted(counts, ranks.astype(jnp.int32) + 1, method="scan_unrolled")
    corners = jnp.stack(jnp.divmod(numbers, fits.shape[1]), axis=-1)

    lattice = read(blurred, places)
    if guide is not None:
        lattice = jnp.concatenate([lattice, _DEVIATION * read(guide, places)], axis=-1)
    patches = read_patches(lattice, corners, scale.size).reshape(scale.patches, -1)
    basis = _leading_components(patches[:: scale.patches // 2048], scale.components)
    return Dictionary(blurred, spacing, corners, basis, patches @ basis, counts[-1] > 0)


class Target(NamedTuple):
    """The result at the quilt's scale, and what it must follow."""

    extent: Int[Array, "2"]
    period: Int[Array, "2"] | None
    guide: GuideChannels | None
    kept: Bool[Array, "h w"] | None  # where it is the exemplar itself, as around a hole


class _Sampled(NamedTuple):
    """The result on the lattice, with its margin."""

    points: Int[Array, "h w 2"]  # which in a tile's margin are those across from it
    origins: Int[Array, "h w 2"]  # where each is copied from, in pixels
    inside: Bool[Array, "h w"]  # the rest is room for a lattice that is finer
    free: Bool[Array, "h w"]
    near: Bool[Array, "h w"]  # the middles of the patches that must be searched for


class _State(NamedTuple):
    image: Float[Array, "h w c"]
    noise: Float[Array, "h w c"]  # the part that is carried on
    penalties: Float[Array, " regions"]
    offsets: Int[Array, "n m 2"]  # of the patches, on the lattice


@stage
def flow(
    key: PRNGKeyArray,
    dictionary: Dictionary,
    target: Target,
    offsets: Int[Array, "n m 2"],
    free: Bool[Array, "n m"],
    *,
    scale: Scale,
    stride: int,
) -> Int[Array, "n m 2"]:
    """New offsets for the `free` patches of a field, which are `stride` pixels apart.

    At time t the image is x + z·(1 − t)/t. A step denoises that, and carries on the z that this
    implies. Patches lie on a grid that is shifted at random, and on the last step is not.
    """
    spacing, blurred = dictionary.spacing, dictionary.blurred
    points, origins, inside, loose, near = _sample(target, offsets, free, spacing, scale, stride)
    start, lattice = read(blurred, origins), read(blurred, _lattice(blurred.shape, spacing, scale))
    wanted = [] if target.guide is None else [_DEVIATION * target.guide.wanted(spacing * points)]
    (height, width, channels), (key_noise, key_moves) = start.shape, jax.random.split(key)
    noise = jax.random.normal(key_noise, (height + _SLACK, width + _SLACK, channels))
    patches = _STRIDE * grid(*(side // _STRIDE - scale.size // _STRIDE for side in (height, width)))

    # Left to the nearest, the flow drifts to plain patches. A guide or a hole has its own mix.
    even = target.kept is None and (target.guide is None or target.guide.target is None)
    regions = _regions(spacing * (dictionary.corners + scale.size // 2), blurred.shape)
    count = len(blurred) // _REGION * (blurred.shape[1] // _REGION)
    shares = jnp.bincount(regions, length=count) / scale.patches
    lengths = jnp.sum(dictionary.codes**2, axis=1) / 2

    def step(state: _State, settings: tuple[Array, Array, Array]) -> tuple[_State, None]:
        level, renewed, move = settings
        fresh = jax.lax.dynamic_slice(noise, (move[0], move[1], 0), start.shape)
        noisy = state.image + level * (
            jnp.sqrt(1 - renewed) * state.noise + jnp.sqrt(renewed) * fresh
        )
        noisy = noisy if target.period is None else read(noisy, points + _MARGIN)
        shift = move % _STRIDE
        middles = patches + shift[None, None] + scale.size // 2
        active, penalties = read(near, middles), state.penalties
        index = jnp.concatenate([dictionary.codes, -(lengths + penalties[regions])[:, None]], 1)
        best = _search(
            jnp.concatenate([noisy, *wanted], -1),
            shift,
            active,
            dictionary.basis,
            index,
            scale.size,
        )
        found = dictionary.corners[best]
        voted = vote(lattice, found, jnp.ones(scale.size), _STRIDE, weights=active + 1e-6)
        voted = jax.lax.dynamic_update_slice(start, voted, (*(shift + scale.size - _STRIDE), 0))
        image = jnp.where(loose[..., None], voted, start)
        if even:
            used = jnp.where(active, regions[best], _regions(read(origins, middles), blurred.shape))
            counted = read(inside, middles).ravel()
            usage = jnp.bincount(used.ravel(), counted / jnp.sum(counted), length=count)
            penalties += _OCCURRENCE * jnp.clip(usage / (shares + 1e-9) - 1, -1, 2)
        return _State(image, (noisy - image) / level, penalties, found - patches), None

    times = np.linspace(scale.start, _LAST_TIME, scale.steps, dtype=np.float32)
    renewed = jnp.full(scale.steps, _RENEWED).at[0].set(1)
    moves = jax.random.randint(key_moves, (scale.steps, 2), 0, _SLACK).at[-1].set(0)
    first = varying_like(_State(start, 0 * start, 0 * shares, patches), start)
    last, _ = jax.lax.scan(step, first, (jnp.asarray((1 - times) / times), renewed, moves))

    centres = stride * grid(*free.shape) // spacing + _MARGIN
    found = spacing * (
        read(last.offsets, (centres - (scale.size - _STRIDE) // 2) // _STRIDE) + _MARGIN
    )
    # The lattice can't tell an offset from one that is nearly the same, and the old one is exact.
    moved = free & dictionary.any_fit & (abs(found - offsets) > spacing).any(-1)
    return jnp.where(moved[..., None], found, offsets)


def _sample(
    target: Target,
    offsets: Int[Array, "n m 2"],
    free: Bool[Array, "n m"],
    spacing: Int[Array, ""],
    scale: Scale,
    stride: int,
) -> _Sampled:
    torus, sides = of_patches(target.period, stride), np.multiply(free.shape, stride)
    height, width = (round_up(int(n) // scale.least_spacing + 2 * _MARGIN, _STRIDE) for n in sides)
    points = grid(height, width) - _MARGIN
    counts = ((target.extent if torus is None else torus.period) + spacing // 2) // spacing
    inside = (points < counts[None, None] + _MARGIN).all(-1)
    points = points if torus is None else points % jnp.maximum(counts, 1)[None, None]
    places = spacing * points
    cells = (places + stride // 2) // stride
    origins, loose = places + read_offsets(offsets, cells, torus), inside & read(free, cells)
    near = distance_to(loose, scale.size // 2) <= _STRIDE
    if target.kept is not None:
        kept = read(target.kept, places) & (places >= 0).all(-1)
        origins, loose = jnp.where(kept[..., None], places, origins), loose & ~kept
    return _Sampled(points, origins, inside, loose, near)


def _lattice(shape: tuple[int, ...], spacing: Int[Array, ""], scale: Scale) -> Int[Array, "h w 2"]:
    return spacing * grid(*(side // scale.least_spacing for side in shape[:2]))


def _regions(places: Int[Array, "... 2"], shape: tuple[int, ...]) -> Int[Array, "..."]:
    row, column = (jnp.clip(places[..., i], 0, shape[i] - 1) // _REGION for i in (0, 1))
    return row * (shape[1] // _REGION) + column


def _search(
    image: Float[Array, "h w c"],
    shift: Int[Array, "2"],
    active: Bool[Array, "n m"],
    basis: Float[Array, "d k"],
    index: Float[Array, "patches k+1"],
    size: int,
) -> Int[Array, "n m"]:
    """The nearest to each active patch. A row of `index` is a code, and −‖code‖²/2."""

    def search(platform: Platform) -> Array:
        batch = platform.distances // FINE.patches
        read_noisy = patch_reader(platform, image, size, batch)

        def update(best: Array, places: Int[Array, "k 2"]) -> Array:
            codes = read_noisy(_STRIDE * places + shift[None]).reshape(batch, -1) @ basis
            found = largest_product(jnp.pad(codes, ((0, 0), (0, 1)), constant_values=1), index)
            return write_patches(best, places, found[:, None, None])

        return update_where(active, update, jnp.zeros_like(active, jnp.int32), batch=batch)

    return tuned(search)


def _leading_components(rows: Float[Array, "n d"], count: int) -> Float[Array, "d count"]:
    """An orthonormal basis that nearly spans them, by subspace iteration."""
    centred = rows - jnp.mean(rows, axis=0, keepdims=True)
    covariance = centred.T @ centred
    basis = jnp.asarray(np.random.default_rng(0).normal(size=(len(covariance), count)), jnp.float32)
    return jax.lax.fori_loop(
        0, 3, lambda _, b: jnp.linalg.qr(covariance @ b)[0], varying_like(basis, rows)
    )
