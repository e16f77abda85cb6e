"""The guided correspondence loss of Zhou et al. (2023), with its distances between guide maps."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from texjax.errors import InputError, check_counts
from texjax.losses.checks import as_jax, as_map, check_channels
from texjax.ops.blocks import count_patches, unfold_by_slices
from texjax.ops.grids import grid
from texjax.ops.nearest import squared_length
from texjax.ops.patch_products import number_patches, patch_products
from texjax.ops.platforms import by_platform
from texjax.ops.pyramid import pool
from texjax.ops.sharding import varying_like

_EPSILON = 1e-5
_FAR = 1e6  # the distance to a patch that may not be used
_DISTANCES_AT_ONCE = 1 << 25
_DISTANCES_IN_CACHE = 1 << 19  # of a CPU

_Target = tuple[Array, dict[str, Array]]  # features, and guide maps by kind


class GuideMaps(NamedTuple):
    """A map of the source, and one of what is wanted. Without a weight, the paper's is used."""

    source: Array | np.ndarray
    target: Array | np.ndarray
    weight: float | Array | None = None


class _SourcePatches(NamedTuple):
    """The source's copies, one below the other, and what is known of each patch."""

    features: Float[Array, "h w c"]
    usable: Bool[Array, " m"]
    group: Int[Array, " m"]  # patches of one group share an occurrence count
    along_mean: Float[Array, " m"]  # the product with the mean patch
    squares: Float[Array, " m"]


def guided_correspondence_loss(
    target: ArrayLike,
    source: ArrayLike,
    *,
    occurrence: float | Array = 0.05,
    labels: GuideMaps | tuple | None = None,
    progression: GuideMaps | tuple | None = None,
    orientation: GuideMaps | tuple | None = None,
    usable: ArrayLike | None = None,
    origins: ArrayLike | None = None,
    size: int = 7,
    stride: int = 3,
    bandwidth: float | Array = 0.5,
) -> Float[Array, ""]:
    """Measure how little each patch of `target` singles out one patch of `source`, on average.

    d = (1 − cos) / 2 + guide distances + occurrence · how overused the source patch is
    loss = mean over target patches of log Σ exp((min d − d) / (bandwidth · (min d + ε)))

    Cosines are taken about the mean source patch. No patch is unfolded, and large maps go through
    in blocks. Only reverse-mode derivatives are defined.

    Args:
        target: Features, (H, W, c).
        source: Features, (h, w, c), or (copies, h, w, c) for flipped and rotated copies.
        occurrence: The weight of the penalty on source patches that are matched often.
        labels: `GuideMaps(source, target, weight=10)`, each map the size of its features, with any
            channels. Pixels that differ at all are at distance 1.
        progression: The same, compared by squared difference.
        orientation: The same with 2-vectors, compared by 1 − |cos|. Its weight is 5, or 1 beside
            a progression.
        usable: Booleans, one for each of the source's pixels. A patch needs all of its own.
        origins: For each of the source's pixels, its (row, column) in the first copy. Patches
            that are centred on the same place share their occurrence count.

    >>> ramp = jnp.sin(jnp.arange(400.0) ** 2).reshape(20, 20, 1)
    >>> guided_correspondence_loss(ramp, ramp, occurrence=0).item()
    0.0
    """
    check_counts(size=size, stride=stride)
    target, source = as_map(target, "the target", side=size), as_jax(source)
    stacked = source.ndim == 4 and len(source) > 0
    first = as_map(source[0] if stacked else source, "the source", side=size)
    check_channels(target, first)
    if count_patches(first.shape, size, stride) == (1, 1) and not stacked:
        raise InputError(
            f"a source of shape {source.shape} has one patch, which leaves nothing to choose. "
            "Use a larger image or an earlier layer."
        )

    def strip(name: str, array: object, channels: tuple[int, ...]) -> Array:
        """Put one copy below the other, with rows of zeros between them."""
        _check_shape(name, values := as_jax(array), (*source.shape[:-1], *channels))
        copies = values if stacked else values[None]
        gap = stride - len(first) % stride
        padded = jnp.pad(copies, [(0, 0), (0, gap)] + [(0, 0)] * (copies.ndim - 2))
        return padded.reshape(-1, *copies.shape[2:])[:-gap]

    given = {"labels": labels, "progression": progression, "orientation": orientation}
    maps, guides = {}, {}
    for kind, pair in given.items():
        if pair is not None:
            theirs, ours, weight = GuideMaps(*pair)
            maps[kind] = as_map(ours, f"the target's {kind}")
            channels = 2 if kind == "orientation" else maps[kind].shape[-1]
            _check_shape(f"the target's {kind}", maps[kind], (*target.shape[:2], channels))
            weight = published_weight(kind, progression is not None) if weight is None else weight
            theirs = strip(f"the source's {kind}", theirs, (channels,)).astype(target.dtype)
            guides[kind] = theirs, as_jax(weight)

    features = strip("the source", source, source.shape[-1:]).astype(target.dtype)
    usable = strip("usable", jnp.ones(source.shape[:-1], bool) if usable is None else usable, ())
    places = grid(*usable.shape) if origins is None else strip("origins", origins, (2,))
    numbers = as_jax(occurrence), as_jax(bandwidth)
    return _loss(target, maps, features, usable > 0, places, guides, *numbers, size, stride)[0]


def correspondences(
    target: ArrayLike,
    source: ArrayLike,
    *,
    size: int = 7,
    stride: int = 3,
    occurrence: float | Array = 0.05,
) -> Int[Array, "n m 2"]:
    """Find the patch of `source` that the guided loss draws each patch of `target` toward.

    Both are features, (height, width, channels). A match is the row and the column of its top left
    corner in `source`, for the patch whose own is at `stride` times its place in the result.

    >>> ramp = jnp.sin(jnp.arange(400.0) ** 2).reshape(20, 20, 1)
    >>> correspondences(ramp[6:, 3:], ramp)[0, :2].tolist()
    [[6, 3], [6, 6]]
    """
    check_counts(size=size, stride=stride)
    target, source = (
        as_map(target, "the target", side=size),
        as_map(source, "the source", side=size),
    )
    check_channels(target, source)
    usable, places = jnp.ones(source.shape[:2], bool), grid(*source.shape[:2])
    search = partial(_loss, target, {}, source, usable, places, {}, occurrence, 0.5, size, stride)
    numbers, _ = search(search()[1], matches=True)
    corners = stride * grid(*count_patches(source.shape, size, stride))
    return number_patches(corners, size, stride)[numbers]


def loss_under_counts(
    target: Float[Array, "H W c"],
    source: Float[Array, "h w c"],
    counts: Float[Array, " m"],
    occurrence: float | Array,
    bandwidth: float | Array,
    size: int,
    stride: int,
) -> tuple[Float[Array, ""], Float[Array, " m"]]:
    """Return the loss with no guides and with given occurrence counts, and the resulting counts.

    Counts have a mean of 1, and are in the order of `number_patches`.
    """
    usable, places = jnp.ones(source.shape[:2], bool), grid(*source.shape[:2])
    return _loss(
        target, {}, source, usable, places, {}, occurrence, bandwidth, size, stride, counts
    )


def _check_shape(name: str, array: ArrayLike, shape: tuple[int, ...]) -> None:
    if jnp.shape(array) != shape:
        raise InputError(
            f"{name} must have shape {shape} to go with the features, not {jnp.shape(array)}. "
            "Resize it, and give a pair as (source, target)."
        )


@partial(jax.jit, static_argnames=("size", "stride", "matches"))
def _loss(
    target: Float[Array, "H W c"],
    maps: dict[str, Array],
    features: Float[Array, "h w c"],
    usable: Bool[Array, "h w"],
    places: Array,
    guides: dict[str, tuple[Array, Array]],
    occurrence: float | int | Array,
    bandwidth: float | int | Array,
    size: int,
    stride: int,
    given: Float[Array, " m"] | None = None,
    matches: bool = False,
) -> tuple[Array, Float[Array, " m"]]:
    """Return the loss, or else the number of each patch's match, and the occurrence counts."""
    # Neither changes a cosine. They keep the products below from cancelling, at any scale.
    known = jax.lax.stop_gradient(jnp.where(usable[..., None], features, 0))
    count = jnp.maximum(jnp.sum(usable), 1)
    centre = jnp.sum(known, axis=(0, 1), keepdims=True) / count
    energy = jnp.mean(jnp.sum(known**2, axis=(0, 1))) / count
    scale = jax.lax.rsqrt(jnp.where(energy > 1e-18, energy, 1))
    source = _describe((features - centre) * scale, usable, places, size, stride)

    def compare(target: Array, maps: dict[str, Array]) -> tuple[Array, Array, list[Array]]:
        target = (target - centre) * scale
        products = patch_products(target, source.features, size, stride)
        offsets = [
            weight * _guide_distances(kind, maps[kind], theirs, size, stride)
            for kind, (theirs, weight) in guides.items()
        ]
        return products, _squares(target, size, stride), offsets

    @jax.jit  # so that it is traced once, for all its uses
    def distances(products: Array, square: Array, offsets: list[Array]) -> Float[Array, " m"]:
        cosines = _cosines(products, square, source, size)
        return jnp.where(source.usable, sum(offsets, (1 - cosines) / 2), _FAR)

    def each_patch(function: Callable[[Array], Array], compared: tuple) -> Array:
        one = jax.checkpoint(lambda row: function(distances(*row)), prevent_cse=False)
        return _each_row(one, compared)

    def best_matches(compared: tuple) -> Int[Array, " n"]:
        fixed = jax.lax.stop_gradient(compared)  # or the search would be differentiated in vain
        extra = 0 if given is None else occurrence * given
        return _each_row(lambda row: _first_least(distances(*row) + extra), fixed)

    def counted(matches: Int[Array, "..."], weights: Array) -> Float[Array, " m"]:
        def per_group(groups: Array, amounts: Array) -> Array:
            """Add up integers, whose sum is the same in whatever order a GPU takes them."""
            # Under `vmap` on a mesh, JAX 0.7 adds a batch of amounts only at a batch of places.
            groups, amounts = groups + 0 * jnp.int32(amounts), jnp.int32(amounts)
            return jnp.zeros(len(source.group), jnp.int32).at[groups].add(amounts)

        uses = per_group(source.group, per_group(matches, weights > 0))
        groups = jnp.count_nonzero(per_group(source.group, source.usable))
        return groups * uses[source.group].astype(target.dtype) / jnp.sum(uses, dtype=target.dtype)

    def ambiguities(compared: tuple, counts: Array) -> Float[Array, " n"]:
        extra = occurrence * (counts if given is None else given)
        return each_patch(lambda d: _ambiguity(d + extra, bandwidth), compared)

    if matches and given is not None:
        rows, columns = count_patches(target.shape, size, stride)
        bands = target[stride * np.arange(rows)[:, None] + np.arange(size)[None]]
        return jax.lax.map(lambda band: best_matches(compare(band, {}))[:columns], bands), given
    blocks, weights = _split((target, maps), len(source.group), size, stride)
    if len(weights) == 1:
        compared = compare(target, maps)
        counts = counted(best_matches(compared), weights[0])
        return jnp.sum(weights[0] * ambiguities(compared, counts)), counts

    # Keeping every distance would take too much memory, so each pass finds them again.
    counts = counted(jax.lax.map(lambda b: best_matches(compare(*b)), blocks), weights)
    one_block = jax.checkpoint(lambda block: ambiguities(compare(*block), counts))
    return jnp.sum(weights * jax.lax.map(one_block, blocks)), counts


def _each_row(function: Callable[[tuple], Array], compared: tuple) -> Array:
    """Map over rows. On a CPU a few at a time stay in the cache through all their steps."""
    rows, sources = compared[0].shape
    if rows <= (at_once := max(_DISTANCES_IN_CACHE // sources, 1)):
        return jax.vmap(function)(compared)
    in_turn = partial(jax.lax.map, function, batch_size=at_once)
    return by_platform(compared, cpu=in_turn, default=jax.vmap(function))


def _describe(
    features: Array, usable: Array, places: Array, size: int, stride: int
) -> _SourcePatches:
    rows, columns = count_patches(features.shape, size, stride)
    hidden = pool((~usable)[..., None].astype(features.dtype), "max", size=size, stride=stride)
    whole = number_patches(hidden[..., 0] == 0, size, stride)

    centres = places[size // 2 :: stride, size // 2 :: stride][:rows, :columns]
    row, column = jnp.unstack(jnp.round((centres - size // 2) / stride).astype(jnp.int32), axis=-1)
    group = jnp.clip(row, 0, rows - 1) * columns + jnp.clip(column, 0, columns - 1)

    def against(patch: Array) -> Array:
        return patch_products(features, patch, size, stride)[:, 0]

    # The transpose of taking products with a patch is adding patches up.
    patch, shares = varying_like(
        (features[:size, :size], _shares(whole, features)), features, whole
    )
    (mean,) = jax.vjp(against, patch)[1](shares)
    group, squares = number_patches(group, size, stride), _squares(features, size, stride)
    return _SourcePatches(features, whole, group, against(mean), squares)


def _cosines(
    products: Array, square: Array, source: _SourcePatches, size: int
) -> Float[Array, " m"]:
    """Take cosines about the mean patch μ, by (t − μ)·(s − μ) = t·s − t·μ − s·μ + μ·μ."""
    shares = _shares(source.usable, products)
    along_mean, mean_square = jnp.sum(products * shares), jnp.sum(source.along_mean * shares)

    def inverse_length(squares: Array, along_mean: Array) -> Array:
        floor = 1e-6 * size**2 * source.features.shape[-1]
        return jax.lax.rsqrt(jnp.maximum(squares - 2 * along_mean + mean_square, 0) + floor)

    centred = products - along_mean - (source.along_mean - mean_square)
    ours = inverse_length(square, along_mean)
    return centred * ours * inverse_length(source.squares, source.along_mean)


def _squares(features: Array, size: int, stride: int) -> Array:
    means = pool(jnp.sum(features**2, axis=-1, keepdims=True), "average", size=size, stride=stride)
    return number_patches(size**2 * means[..., 0], size, stride)


def _shares(usable: Array, like: Array) -> Array:
    return usable.astype(like.dtype) / jnp.maximum(jnp.sum(usable), 1)


def _least(values: Float[Array, " m"]) -> Bool[Array, " m"]:
    """Mark the least values, up to rounding: XLA may compute a value twice, in two ways."""
    least = jnp.min(values)
    return values <= least + 2 * jnp.finfo(values.dtype).eps * (abs(least) + 0.1)


def _first_least(values: Float[Array, " m"]) -> Int[Array, ""]:
    """Find `argmin` by two plain reductions, which a CPU runs in vectors."""
    numbers = jnp.arange(len(values), dtype=jnp.float32)
    return jnp.min(jnp.where(_least(values), numbers, len(values) - 1)).astype(jnp.int32)


def _ambiguity(distances: Float[Array, " m"], bandwidth: float | int | Array) -> Float[Array, ""]:
    """Return −log of the contextual similarity to the nearest patch: equations 4 to 6."""
    nearest, fixed = _least(distances), jax.lax.stop_gradient(distances)
    # As `min`, whose own derivative is 0/0 if rounding leaves no value equal to it.
    ties = jnp.maximum(jnp.sum(nearest, dtype=distances.dtype), 1)
    least = jnp.min(fixed) + jnp.sum(jnp.where(nearest, distances - fixed, 0)) / ties
    sharpness = 1 / (bandwidth * (jnp.maximum(least, 0) + _EPSILON))
    return jnp.log(jnp.sum(jnp.exp(jnp.where(nearest, 0, (least - distances) * sharpness))))


def _split(
    maps: _Target, sources: int, size: int, stride: int
) -> tuple[_Target, Float[Array, "blocks n"]]:
    """Cut equal blocks of rows, and give each patch's share of the mean. The last may overlap."""
    rows, columns = count_patches(maps[0].shape, size, stride)
    height = math.ceil(rows / math.ceil(rows * columns * sources / _DISTANCES_AT_ONCE))
    tops = np.arange(0, rows, height)
    starts = np.minimum(tops, rows - height)
    pixels = stride * starts[:, None] + np.arange(stride * (height - 1) + size)[None]
    fresh = starts[None] + np.arange(height)[:, None] >= tops[None]
    shares = (fresh[:, None] / (rows * columns)).astype(np.float32)
    weights = jnp.broadcast_to(shares, (height, columns, len(tops)))
    return jax.tree.map(lambda x: x[pixels], maps), number_patches(weights, size, stride).T


def _labels(a: Array, b: Array) -> Array:
    return (squared_length(a - b) > 0).astype(a.dtype)


def _orientation(a: Array, b: Array) -> Array:
    return 1 - abs(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1])


DISTANCES: dict[str, Callable[[Array, Array], Array]] = {
    "labels": _labels,
    "progression": lambda a, b: squared_length(a - b),
    "orientation": _orientation,
}


def published_weight(kind: str, beside_progression: bool) -> float:
    return 10.0 if kind != "orientation" else 1.0 if beside_progression else 5.0


def _guide_distances(
    kind: str, target: Float[Array, "H W g"], source: Float[Array, "h w g"], size: int, stride: int
) -> Float[Array, "n m"]:
    """Average the guide maps' distance over a patch, for every pair of them: equations 7 to 9."""
    if kind == "orientation":
        target, source = (
            field * jax.lax.rsqrt(squared_length(field) + 1e-12)[..., None]
            for field in (target, source)
        )
    ours, theirs = (
        jnp.moveaxis(number_patches(unfold_by_slices(image, size, stride), size, stride), 0, 2)
        for image in (target, source)
    )

    def add_row(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        pairs = zip(*map(jnp.unstack, rows), strict=True)
        return sum((DISTANCES[kind](a[:, None], b[None]) for a, b in pairs), total), None

    # Like one term, so that on a mesh the first total has the type of the last.
    empty = jnp.zeros_like(DISTANCES[kind](ours[0, 0, :, None], theirs[0, 0, None]))
    return jax.lax.scan(add_row, empty, (ours, theirs))[0] / size**2
