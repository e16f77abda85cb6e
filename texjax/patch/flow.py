"""Patch flow (Chatillon, Rabin and Tschumperlé, 2025): flow matching that needs no training.

Noise is added to part of a result, and taken away step by step. The denoiser replaces each patch by
the exemplar's nearest, and averages where they overlap. Under much noise only the layout counts, so
lines find partners and merged things come apart. It starts from a nearest-neighbour field and ends
on one, so the average's blur is never seen.

All of it works on a lattice of every few pixels, whose spacing is traced. Beside the colour it
matches the distance to an outline (Kaspar et al., 2015), which spreads a thin line over the stone
or brick beside it. Two pieces then match only if they expect the line in the same place.
"""

from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from texjax.arrays import round_up
from texjax.ops.blocks import space_to_depth
from texjax.ops.filters import distance_to, signed_distance
from texjax.ops.grids import grid, read, read_patches, shifted, update_where, write_patches
from texjax.ops.nearest import largest_product
from texjax.ops.platforms import GPU, Platform, stored, tuned
from texjax.ops.pyramid import edge_strength, mean_of_usable
from texjax.ops.sharding import varying_like
from texjax.patch.guidance import GuideChannels
from texjax.patch.patches import ONWARD, PatchGrid
from texjax.patch.source import Source, standardise, where_patches_fit

_FARTHEST = 12  # pixels; no distance to an outline is told from a longer one
_OUTLINE_WEIGHT = 1.2  # beside the colour's 1, and the edges' 1
_SPACING = 0.3  # of the coarse lattice, for the elements' size
_MARGIN = 20  # around the result, so that its edge is in the middle of patches too
_DEVIATION = 1.5  # of the channels together, beside noise of 1 in each
_RENEWED = 0.25  # of the noise's variance, at each step
_NOISE = 128  # the side of the array of noise, which repeats, and which each step reads elsewhere
_LAST_TIME = 0.9
_CPU_PATCHES = 16384  # a batch's distances are counted as if to so many, which suits a CPU's cache
_REGION = 16  # the side, in pixels, of the parts of the exemplar whose use is counted
_OCCURRENCE = 1.2  # how fast a penalty grows on a part that is used twice as much as most


class FlowScale(NamedTuple):
    """The settings of patch flow on one lattice."""

    least_spacing: int
    size: int  # of a patch, on the lattice
    stride: int  # between the result's patches
    patches: int  # of the exemplar, at most
    components: int  # that they are compared in
    start: float  # the time to go back to: 0 is all noise, and 1 the picture
    steps: int


COARSE = FlowScale(
    least_spacing=3, size=16, stride=8, patches=6144, components=31, start=0.34, steps=6
)
FINE = FlowScale(
    least_spacing=2, size=12, stride=6, patches=12288, components=31, start=0.7, steps=2
)


class Dictionary(NamedTuple):
    """The exemplar's patches at one scale, in their leading principal components."""

    blurred: Float[Array, "H W c"]  # its channels, fit to be read at the spacing
    spacing: Int[Array, ""]
    corners: Int[Array, "n 2"]  # on the lattice
    basis: Float[Array, "d k"]
    codes: Float[Array, "n k"]
    any_fit: Bool[Array, ""]


def find_elements(
    colour: Float[Array, "h w c"], usable: Bool[Array, "h w"], cell: Int[Array, ""]
) -> tuple[Float[Array, "h w d"], Int[Array, ""], Int[Array, ""]]:
    """Add two distances to a standardised colour, and choose the coarse and the fine spacing.

    The outline of the dark parts suits joints and cracks, and edges suit things that touch. A
    coarse patch spans an element and its neighbours' edges, within a third of the exemplar.
    """
    share, soft = Source(colour, usable).shares, mean_of_usable(colour, usable, 1.5)
    light = _above_threshold(jnp.mean(mean_of_usable(colour, usable, 1.0), axis=-1), usable)
    edges = _above_threshold(jnp.sqrt(edge_strength(soft) + 1e-12), usable)
    outline, edge = (
        standardise(signed_distance(inside, usable, _FARTHEST)[..., None], share)[0]
        for inside in (light, edges)
    )
    channels, _ = standardise(jnp.concatenate([colour, _OUTLINE_WEIGHT * outline, edge], -1), share)

    # The elements' area for each pixel of outline is about a fifth of their width.
    crossings = sum(jnp.vdot(share, shifted(light, move) != light) for move in ONWARD)
    lighter = jnp.vdot(share, light)
    size = jnp.maximum(lighter, 1 - lighter) / (crossings + 1e-3)
    coarse = jnp.round(_SPACING * size).astype(jnp.int32).clip((3 * cell + 2) // 4, 5 * cell // 4)
    coarse = jnp.maximum(coarse, COARSE.least_spacing)
    return channels, coarse, (2 * coarse + 1) // 3


def make_dictionary(
    channels: Float[Array, "H W c"],
    usable: Bool[Array, "H W"],
    guide: Float[Array, "h w g"] | None,
    spacing: Int[Array, ""],
    *,
    scale: FlowScale,
) -> Dictionary:
    """Sample the exemplar's patches evenly, with any guide channels, and encode them."""
    blurred = _DEVIATION * mean_of_usable(channels, usable, 0.4 * spacing)
    places = _lattice(usable.shape, spacing, scale)
    clear = distance_to(~usable, 6) > jnp.minimum(spacing / 2, 5)
    fits = where_patches_fit(read(clear, places), scale.size)
    counts = jnp.cumsum(fits.ravel())
    ranks = (np.arange(scale.patches, dtype=np.float32) + 0.5) / scale.patches * counts[-1]
    numbers = jnp.searchsorted(counts, ranks.astype(jnp.int32) + 1, method="scan_unrolled")
    corners = jnp.stack(jnp.divmod(numbers.astype(jnp.int32), fits.shape[1]), axis=-1)

    lattice = read(blurred, places)
    if guide is not None:
        lattice = jnp.concatenate([lattice, _DEVIATION * read(guide, places)], axis=-1)
    patches = read_patches(lattice, corners, scale.size).reshape(scale.patches, -1)
    basis = _leading_components(patches[:: scale.patches // 2048], scale.components)
    return Dictionary(blurred, spacing, corners, basis, patches @ basis, counts[-1] > 0)


class FlowTarget(NamedTuple):
    """The result at the quilt's scale, and what it must follow."""

    patches: PatchGrid
    guide: GuideChannels | None
    kept: Bool[Array, "h w"] | None  # where it is the exemplar itself, as around a hole
    joined: Bool[Array, "n m"] | None = None  # the patches that other tiles share, and that stay


class _Sampled(NamedTuple):
    """The result on the lattice, with its margin."""

    points: Int[Array, "h w 2"]  # which in a tile's margin are those across from it
    origins: Int[Array, "h w 2"]  # where each is copied from, in pixels
    inside: Bool[Array, "h w"]  # the rest is room for a lattice that is finer
    free: Bool[Array, "h w"]
    near: Bool[Array, "h w"]  # the middles of the patches that must be searched for


class _FlowState(NamedTuple):
    image: Float[Array, "h w c"]
    noise: Float[Array, "h w c"]  # the part that is carried on
    penalties: Float[Array, " regions"]
    offsets: Int[Array, "n m 2"]  # of the patches, on the lattice


def flow(
    key: PRNGKeyArray,
    dictionary: Dictionary,
    target: FlowTarget,
    offsets: Int[Array, "n m 2"],
    free: Bool[Array, "n m"],
    scale: FlowScale,
) -> Int[Array, "n m 2"]:
    """Find new offsets for the `free` patches of a field.

    At time t the image is x + z·(1 − t)/t. A step denoises that, and carries on the z that this
    implies. Patches lie on a grid that is shifted at random, and on the last step is not.
    """
    spacing, blurred = dictionary.spacing, dictionary.blurred
    points, origins, inside, loose, near = _sample(target, offsets, free, spacing, scale)
    start, lattice = read(blurred, origins), read(blurred, _lattice(blurred.shape, spacing, scale))
    wanted = [] if target.guide is None else [_DEVIATION * target.guide.wanted(spacing * points)]
    (height, width, channels), loose = start.shape, jnp.broadcast_to(loose[..., None], start.shape)
    drawn = np.random.default_rng(0).standard_normal((_NOISE, _NOISE, channels), np.float32)
    laps = height // _NOISE + 2, width // _NOISE + 2, 1
    noise = jnp.tile(jax.lax.optimization_barrier(drawn), laps)
    patches = scale.stride * grid(
        *(side // scale.stride - scale.size // scale.stride for side in (height, width))
    )

    # Left to the nearest, the flow drifts to plain patches. A guide or a hole has its own mix.
    even = target.kept is None and (target.guide is None or target.guide.target is None)
    regions = _regions(spacing * (dictionary.corners + scale.size // 2), blurred.shape)
    count = (len(blurred) // _REGION + 1) * (blurred.shape[1] // _REGION + 1)
    shares = jnp.bincount(regions, length=count).astype(jnp.float32) / scale.patches
    lengths = jnp.sum(dictionary.codes**2, axis=1) / 2

    def step(state: _FlowState, settings: tuple[Array, Array, Array]) -> tuple[_FlowState, None]:
        level, renewed, move = settings
        fresh = jax.lax.dynamic_slice(noise, (*move, np.int32(0)), start.shape)
        mixed = jnp.sqrt(1 - renewed) * state.noise + jnp.sqrt(renewed) * fresh
        noisy = state.image + level * mixed
        noisy = noisy if target.patches.period is None else read(noisy, points + _MARGIN)
        shift = move % scale.stride
        middles = patches + shift[None, None] + scale.size // 2
        active, penalties = read(near, middles), state.penalties
        index = jnp.concatenate([dictionary.codes, -(lengths + penalties[regions])[:, None]], 1)
        seen = jnp.concatenate([noisy, *wanted], -1)
        best = _search(_encode(seen, shift, dictionary.basis, scale), active, index)
        found = dictionary.corners[best]
        voted = _average(lattice, found, jnp.float32(active) + 1e-6, scale.stride)
        first = *(shift + scale.size - scale.stride), np.int32(0)
        image = jnp.where(loose, jax.lax.dynamic_update_slice(start, stored(voted), first), start)
        if even:
            used = jnp.where(active, regions[best], _regions(read(origins, middles), blurred.shape))
            counted = read(inside, middles).ravel().astype(jnp.int32)
            usage = jnp.float32(jnp.bincount(used.ravel(), counted, length=count))
            usage /= jnp.sum(usage)
            penalties += _OCCURRENCE * jnp.clip(usage / (shares + 1e-9) - 1, -1, 2)
        return _FlowState(image, (noisy - image) / level, penalties, found - patches), None

    times = np.linspace(scale.start, _LAST_TIME, scale.steps, dtype=np.float32)
    renewed = jnp.array([1] + [_RENEWED] * (scale.steps - 1), np.float32)
    moves = jax.random.randint(key, (scale.steps, 2), 0, _NOISE, jnp.int32).at[-1].set(0)
    first = varying_like(_FlowState(start, 0 * start, 0 * shares, patches), start)
    last, _ = jax.lax.scan(step, first, (jnp.asarray((1 - times) / times), renewed, moves))

    corners = target.patches.centres // spacing + _MARGIN - (scale.size - scale.stride) // 2
    found = spacing * (read(last.offsets, corners // scale.stride) + _MARGIN)
    # The lattice can't tell an offset from one that is nearly the same, and the old one is exact.
    moved = free & dictionary.any_fit & (abs(found - offsets) > spacing).any(-1)
    return jnp.where(moved[..., None], found, offsets)


def _sample(
    target: FlowTarget,
    offsets: Int[Array, "n m 2"],
    free: Bool[Array, "n m"],
    spacing: Int[Array, ""],
    scale: FlowScale,
) -> _Sampled:
    patches, torus, stride = target.patches, target.patches.torus, target.patches.stride
    sides = (n * stride // scale.least_spacing + 2 * _MARGIN + scale.size for n in patches.shape)
    height, width = (round_up(side, scale.stride) for side in sides)
    lines = grid(max(height, width), 1)[:, 0, :1] - _MARGIN  # which serve for rows and for columns
    counts = ((patches.extent if torus is None else torus.period) + spacing // 2) // spacing
    within = lines < counts[None] + _MARGIN
    lines = lines + 0 * counts[None] if torus is None else lines % jnp.maximum(counts, 1)[None]
    cells = (spacing * lines + stride // 2) // stride
    cells, back = (cells, 0 * cells) if torus is None else torus.wrap(cells)
    lines, cells, back = stored(jnp.stack([lines, cells, back]))

    def crossed(pairs: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(pairs[:height, None, 0], pairs[None, :width, 1]), -1)

    def at_cells(array: Array) -> Array:
        return _on_lines(array, cells[:height, 0], cells[:width, 1])

    points, inside = crossed(lines), within[:height, None, 0] & within[None, :width, 1]
    places = spacing * points
    origins, loose = places - crossed(back) + at_cells(offsets), inside & at_cells(free)
    near = distance_to(loose, scale.size // 2) <= scale.stride
    if target.kept is not None:
        kept = read(target.kept, places) & (places >= 0).all(-1)
        origins, loose = jnp.where(kept[..., None], places, origins), loose & ~kept
    return _Sampled(points, origins, inside, loose, near)


def _on_lines(image: Array, rows: Int[Array, " h"], columns: Int[Array, " w"]) -> Array:
    """Read where these rows and columns cross. Whole rows are quick to gather, so they go last."""
    return jnp.take(jnp.take(image, columns, 1, mode="clip"), rows, 0, mode="clip")


def _lattice(
    shape: tuple[int, ...], spacing: Int[Array, ""], scale: FlowScale
) -> Int[Array, "h w 2"]:
    return spacing * grid(*(side // scale.least_spacing + scale.size for side in shape[:2]))


def _regions(places: Int[Array, "... 2"], shape: tuple[int, ...]) -> Int[Array, "..."]:
    row, column = (jnp.clip(places[..., i], 0, shape[i]) // _REGION for i in (0, 1))
    return row * (shape[1] // _REGION + 1) + column


def _encode(
    image: Float[Array, "h w c"],
    shift: Int[Array, "2"],
    basis: Float[Array, "d k"],
    scale: FlowScale,
) -> Float[Array, "n m k"]:
    """Encode the patches that lie every stride from `shift` on.

    Each is four squares of a stride, which it shares with its neighbours. So one product of the
    squares with the basis's four quarters serves, and no patch is gathered.
    """
    (height, width, channels), stride = image.shape, scale.stride
    covered = height - stride, width - stride, channels
    squares = space_to_depth(jax.lax.dynamic_slice(image, (*shift, np.int32(0)), covered), stride)
    quarters = basis.reshape(2, stride, 2, stride * channels, -1).transpose(1, 3, 0, 2, 4)
    parts = jnp.split(squares @ quarters.reshape(squares.shape[-1], -1), 4, axis=-1)
    return parts[0][:-1, :-1] + parts[1][:-1, 1:] + parts[2][1:, :-1] + parts[3][1:, 1:]


def _average(
    lattice: Float[Array, "h w c"],
    corners: Int[Array, "n m 2"],
    weights: Float[Array, "n m"],
    stride: int,
) -> Float[Array, "H W c"]:
    """Do as `vote` does with a flat window, which lets a CPU take each square as one long run."""
    voters = list(product((np.s_[1:], np.s_[:-1]), repeat=2))
    squares = jnp.zeros((), jnp.float32)
    total = sum((weights[each] for each in voters), squares)
    for each, move in zip(voters, stride * grid(2, 2).reshape(4, 1, 1, 2), strict=True):
        pieces = read_patches(lattice, corners[each] + move, stride)
        squares += pieces.reshape(*total.shape, -1) * (weights[each] / total)[..., None]
    rows = squares.reshape(*total.shape, stride, -1).swapaxes(1, 2)
    return rows.reshape(stride * len(total), -1, lattice.shape[-1])


def _search(
    codes: Float[Array, "n m k"], active: Bool[Array, "n m"], index: Float[Array, "patches k+1"]
) -> Int[Array, "n m"]:
    """Find each active patch's nearest. A row of `index` is a code, and −‖code‖²/2."""
    queries = jnp.pad(codes, ((0, 0), (0, 0), (0, 1)), constant_values=1)

    def update(best: Array, places: Int[Array, "k 2"]) -> Array:
        found = largest_product(read(queries, places), index)
        return write_patches(best, places, found[:, None, None])

    def search(platform: Platform) -> Array:
        batch = platform.distances // (len(index) if platform == GPU else _CPU_PATCHES)
        return update_where(active, update, jnp.zeros_like(active, jnp.int32), batch=batch)

    return tuned(search)


def _leading_components(rows: Float[Array, "n d"], count: int) -> Float[Array, "d count"]:
    """Find an orthonormal basis that nearly spans the rows, by subspace iteration."""
    centred = rows - jnp.mean(rows, axis=0, keepdims=True)

    def improve(_: Array, basis: Array) -> Array:
        return jnp.linalg.qr(centred.T @ (centred @ basis))[0]

    # A start made of the rows is the same with or without channels that are all zero.
    mixtures = np.random.default_rng(0).normal(size=(len(rows), count)).astype(np.float32)
    return jax.lax.fori_loop(0, 2, improve, centred.T @ mixtures)


def _above_threshold(values: Float[Array, "h w"], usable: Bool[Array, "h w"]) -> Bool[Array, "h w"]:
    """Split the values midway between the means on the two sides, as Otsu's method does."""

    def mean(where: Array) -> Array:
        return jnp.sum(values, where=where & usable) / jnp.maximum(jnp.sum(where & usable), 1)

    def improve(_: Array, threshold: Array) -> Array:
        return (mean(values > threshold) + mean(values <= threshold)) / 2

    return values > jax.lax.fori_loop(0, 6, improve, mean(usable))
