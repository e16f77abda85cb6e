"""Distances between patches, and nearest-neighbour search.

Every search on squared distances is built from these. `nearest` is exact over listed patches,
`nearest_in` over all of an image's, which are too many to list, and `best_of` settles a few
candidates. Two searches are their own: the guided loss needs every cosine and not only the best,
and the sketcher's choice is a softmax.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.blocks import count_patches, unfold
from texjax.ops.grids import patch_reader
from texjax.ops.platforms import Platform, tuned
from texjax.ops.sharding import varying_alike

_RUN, _RUNS = 16, 64  # patches that are ranked together, and how many such are compared at once


def squared_length(x: Float[Array, "*shape c"]) -> Float[Array, "*shape"]:
    """Σ x² over the channels. With a few, writing it out is five times as fast on a CPU."""
    if x.shape[-1] > 8:
        return jnp.sum(x * x, axis=-1)
    first, *rest = jnp.unstack(x * x, axis=-1)
    return sum(rest, first)


def index_patches(patches: Float[Array, "n pixels c"]) -> Float[Array, "n pixels*(c+1)"]:
    """Prepare patches for many searches, by giving each pixel its squared length as a channel."""
    squares = squared_length(patches)[..., None]
    return jnp.concatenate([patches, squares], axis=-1).reshape(len(patches), -1)


def squared_distances(
    queries: Float[Array, "q pixels c"],
    index: Float[Array, "n _"],
    weights: Float[Array, "q pixels"] | None = None,
) -> Float[Array, "q n"]:
    """Σ weight·‖query − patch‖² over the pixels, for every query and every indexed patch.

    Expanding the square turns this into one matrix product, whatever each query's weights are.

    >>> squared_distances(jnp.zeros((1, 1, 2)), index_patches(jnp.array([[[3.0, 4.0]]]))).tolist()
    [[25.0]]
    """
    weights = jnp.ones(queries.shape[:2]) if weights is None else weights
    factors = jnp.concatenate([-2 * queries, jnp.ones_like(queries[..., :1])], axis=-1)
    factors = (weights[..., None] * factors).reshape(len(queries), -1)
    products = jnp.matmul(index, factors.T, precision="highest").T
    return jnp.maximum(products + jnp.sum(weights * squared_length(queries), axis=1)[:, None], 0)


def best_of(
    candidates: Int[Array, "*queries k 2"],
    errors: Float[Array, "*queries k"],
    allowed: Bool[Array, "*queries k"],
) -> Int[Array, "*queries 2"]:
    """Each query's allowed candidate with the least error, or its first if none is allowed."""
    best = jnp.argmin(jnp.where(allowed, errors, jnp.inf), axis=-1)
    return candidates[(*jnp.indices(best.shape, sparse=True), best)]


@partial(jax.jit, inline=True)
def nearest(
    queries: Float[Array, "q pixels c"], index: Float[Array, "n _"], allowed: Bool[Array, " n"]
) -> Int[Array, " q"]:
    """For each query, the closest of the allowed patches. Memory does not grow with q·n."""

    def closest(query: Float[Array, "pixels c"]) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(allowed, squared_distances(query[None], index)[0], jnp.inf))

    def search(platform: Platform, queries: Array) -> Array:
        return jax.lax.map(closest, queries, batch_size=max(platform.distances // len(index), 64))

    return tuned(search, queries)


def largest_product(queries: Float[Array, "q d"], rows: Float[Array, "n d"]) -> Int[Array, " q"]:
    """`argmax(queries @ rows.T, axis=1)`, for a multiple of 32 rows.

    A maximum is far quicker than its place, so the best run of rows is found first.
    """
    runs = rows.reshape(-1, 2 * _RUN, rows.shape[1])
    products = jnp.matmul(rows, queries.T, precision="highest").reshape(*runs.shape[:2], -1)
    best = jnp.argmax(jnp.max(products, axis=1), axis=0)
    within = jnp.einsum("qrd,qd->qr", runs[best], queries, precision="highest")
    return 2 * _RUN * best + jnp.argmax(within, axis=1)


def nearest_in(queries: Float[Array, "q s s c"], image: Float[Array, "h w c"]) -> Int[Array, "q 2"]:
    """For each query, the corner of the closest of all an image's patches.

    It equals `nearest` on the unfolded image, in memory that doesn't grow with the image. A minimum
    is far quicker than its place, so the best run of patches is found first, and then the patch.
    """
    count, size, _, channels = queries.shape
    rows, columns = count_patches(image.shape, size, 1)
    # The search subtracts large products, and is the more exact for a mean of zero.
    centre = jnp.mean(image, axis=(0, 1), keepdims=True)
    image, queries = image - centre, (queries - centre[None]).reshape(count, -1, channels)

    def corners(numbers: Array) -> Array:
        return jnp.stack(jnp.divmod(jnp.minimum(numbers, rows * columns - 1), columns), axis=-1)

    def patches(read: Callable[[Array], Array], numbers: Array) -> Array:
        return read(corners(numbers)).reshape(len(numbers), -1, channels)

    def best_run(read: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        index = index_patches(patches(read, start + jnp.arange(_RUN * _RUNS)))
        least = jnp.min(squared_distances(queries, index).T.reshape(_RUNS, _RUN, count), axis=1)
        return jnp.min(least, axis=0), start + _RUN * jnp.argmin(least, axis=0)

    def best_in_strip(height: int, top: Array) -> tuple[Array, Array]:
        top = jnp.minimum(top, rows - height)
        strip = unfold(jax.lax.dynamic_slice_in_dim(image, top, height + size - 1), size, 1)
        distances = squared_distances(queries, index_patches(strip.reshape(-1, size**2, channels)))
        numbers = top * columns + jnp.argmin(distances, axis=1)
        return jnp.min(distances, axis=1), numbers - numbers % _RUN

    def settle(read: Callable[[Array], Array], pair: tuple[Array, Array]) -> Array:
        numbers = pair[1] + jnp.arange(_RUN)
        errors = jnp.sum((patches(read, numbers) - pair[0][None]).reshape(_RUN, -1) ** 2, axis=1)
        return corners(numbers[jnp.argmin(errors)])

    def search(platform: Platform) -> Array:
        read = patch_reader(platform, image, size, count * _RUN)
        best_from: Callable[[Array], tuple[Array, Array]]
        if platform.dense:
            strips = -(-rows * columns * max(count, size**2 * channels) // platform.distances)
            height = -(-rows // strips)
            best_from, starts = partial(best_in_strip, height), jnp.arange(0, rows, height)
        else:
            best_from, starts = partial(best_run, read), jnp.arange(0, rows * columns, _RUN * _RUNS)

        def keep_best(best: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
            distances, firsts = best_from(start)
            better = distances < best[0]
            return (jnp.where(better, distances, best[0]), jnp.where(better, firsts, best[1])), None

        none = jnp.full(count, jnp.inf, image.dtype), jnp.zeros(count, int)
        (_, firsts), _ = jax.lax.scan(keep_best, varying_alike((none, queries))[0], starts)
        return jax.lax.map(partial(settle, read), (queries, firsts), batch_size=platform.patches)

    return tuned(search)
