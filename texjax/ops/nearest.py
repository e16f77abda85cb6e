"""Nearest-neighbour search among patches, and the voting that makes an image of the matches.

`nearest` is exact over listed patches, and `nearest_in` over all of an image's, which are too many
to list. Both rank by `relative_distances`, as quilting does. `largest_product` is for patch flow's
short codes, where finding the least costs more than the products do, and `best_of` settles a few
candidates. The guided loss needs every cosine and not only the best, so it has its own search. The
sketcher's choice is a softmax with no corner to read at, so it has its own search and voting.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.blocks import count_patches, from_blocks, unfold
from texjax.ops.grids import patch_reader, read_patches
from texjax.ops.platforms import CPU, Platform, by_platform, tuned
from texjax.ops.sharding import varying_alike

_RUN, _RUNS = 16, 64  # patches that are ranked together, and how many such are compared at once


def squared_length(x: Float[Array, "*shape c"]) -> Float[Array, "*shape"]:
    """Sum x² over the channels. With a few, writing it out is five times as fast on a CPU."""
    if x.shape[-1] > 8:
        return jnp.sum(x * x, axis=-1)
    first, *rest = (plane * plane for plane in jnp.unstack(x, axis=-1))
    return sum(rest, first)


def precise_products(left: Float[Array, "n k"], right: Float[Array, "m k"]) -> Float[Array, "n m"]:
    """Return `left @ right.T` with float32's precision, and without a gradient on a GPU.

    A GPU's tensor cores have no such precision, and are many times as fast as the rest of it. So
    there each factor is the sum of two float16 numbers, and three of their four products are taken
    (Ootomo and Yokota, 2022).
    """

    def plain(left: Array, right: Array) -> Array:
        return jnp.matmul(left, right.T, precision="highest")

    def halves(x: Array) -> tuple[Array, Array, Array]:
        unit = jnp.maximum(jnp.max(abs(x)), 1e-12) / 2**14  # which keeps both parts in range
        high = jax.lax.reduce_precision(x / unit, exponent_bits=5, mantissa_bits=10)
        return jnp.float16(high), jnp.float16(x / unit - high), unit

    def split(left: Array, right: Array) -> Array:
        (a, da, ours), (b, db, theirs) = halves(jnp.float32(left)), halves(jnp.float32(right))
        # The small terms are added first, as tensor cores round their sums toward zero.
        rows, columns = jnp.concatenate([da, a, a], 1), jnp.concatenate([b, db, b], 1)
        products = jnp.matmul(rows, columns.T, preferred_element_type=jnp.float32)
        return (products * (ours * theirs)).astype(left.dtype)

    return by_platform(left, right, cpu=plain, tpu=plain, default=split)


def index_patches(patches: Float[Array, "n pixels c"]) -> Float[Array, "n pixels*(c+1)"]:
    """Prepare patches for many searches, by giving each pixel its squared length as a channel."""
    squares = squared_length(patches)[..., None]
    return jnp.concatenate([patches, squares], axis=-1).reshape(len(patches), -1)


def relative_distances(
    queries: Float[Array, "q pixels c"],
    index: Float[Array, "n _"],
    weights: Float[Array, "q pixels"] | None = None,
) -> Float[Array, "q n"]:
    """Return Σ weight·(‖query − patch‖² − ‖query‖²) for every query and every indexed patch.

    That ranks the patches as their distances do, and is one matrix product whatever the weights.

    >>> relative_distances(jnp.ones((1, 1, 2)), index_patches(jnp.array([[[3.0, 4.0]]]))).tolist()
    [[11.0]]
    """
    factors = jnp.pad(-2 * queries, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    factors = factors if weights is None else weights[..., None] * factors
    return jnp.matmul(index, factors.reshape(len(queries), -1).T, precision="highest").T


def best_of(
    candidates: Int[Array, "*queries k 2"],
    errors: Float[Array, "*queries k"],
    allowed: Bool[Array, "*queries k"],
) -> Int[Array, "*queries 2"]:
    """Pick each query's allowed candidate with the least error, or its first if none is allowed."""
    best = jnp.argmin(jnp.where(allowed, errors, jnp.inf), axis=-1)
    return jnp.take_along_axis(candidates, best[..., None, None], -2, mode="clip")[..., 0, :]


@partial(jax.jit, inline=True)
def nearest(
    queries: Float[Array, "q pixels c"], index: Float[Array, "n _"], allowed: Bool[Array, " n"]
) -> Int[Array, " q"]:
    """Find each query's closest allowed patch. Memory does not grow with q·n."""

    def closest(query: Float[Array, "pixels c"]) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(allowed, relative_distances(query[None], index)[0], jnp.inf))

    def search(platform: Platform, queries: Array) -> Array:
        return jax.lax.map(closest, queries, batch_size=max(platform.distances // len(index), 64))

    return tuned(search, queries)


def largest_product(queries: Float[Array, "q d"], rows: Float[Array, "n d"]) -> Int[Array, " q"]:
    """Return `argmax(queries @ rows.T, axis=1)`, for a multiple of 512 rows.

    A maximum is far quicker than its place, so the best group of runs of rows is found first, then
    its best run, and then the row.
    """
    runs = rows.reshape(-1, 2 * _RUN, rows.shape[1])
    products = precise_products(rows, queries).reshape(*runs.shape[:2], -1)
    groups = jnp.max(products, axis=1).reshape(-1, _RUN, len(queries))
    group = jnp.argmax(jnp.max(groups, axis=1), axis=0)
    members = jnp.take_along_axis(groups, group[None, None], axis=0, mode="clip")[0]
    run = _RUN * group + jnp.argmax(members, axis=0)
    within = jnp.einsum("qrd,qd->qr", runs[run], queries, precision="highest")
    return 2 * _RUN * run + jnp.argmax(within, axis=1)


def nearest_in(queries: Float[Array, "q s s c"], image: Float[Array, "h w c"]) -> Int[Array, "q 2"]:
    """Find the corner of each query's closest among all an image's patches.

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

    def best_run(read: Callable[[Array], Array], runs: int, start: Array) -> tuple[Array, Array]:
        offered = patches(read, start + jnp.arange(_RUN * runs)).reshape(_RUN * runs, -1)
        products = precise_products(offered, queries.reshape(count, -1))
        distances = jnp.sum(offered**2, axis=1, keepdims=True) - 2 * products
        least = jnp.min(distances.reshape(runs, _RUN, count), axis=1)
        return jnp.min(least, axis=0), start + _RUN * jnp.argmin(least, axis=0)

    def best_in_strip(height: int, top: Array) -> tuple[Array, Array]:
        top = jnp.minimum(top, rows - height)
        strip = unfold(jax.lax.dynamic_slice_in_dim(image, top, height + size - 1), size, 1)
        distances = relative_distances(queries, index_patches(strip.reshape(-1, size**2, channels)))
        numbers = top * columns + jnp.argmin(distances, axis=1)
        return jnp.min(distances, axis=1), numbers - numbers % _RUN

    def settle(read: Callable[[Array], Array], pair: tuple[Array, Array]) -> Array:
        numbers = pair[1] + jnp.arange(_RUN)
        errors = jnp.sum((patches(read, numbers) - pair[0][None]).reshape(_RUN, -1) ** 2, axis=1)
        return corners(numbers[jnp.argmin(errors)])

    def search(platform: Platform) -> Array:
        read = patch_reader(platform, image, size, count * _RUN)
        best_from: Callable[[Array], tuple[Array, Array]]
        parts = -(-rows * columns * max(count, size**2 * channels) // platform.distances)
        if platform.dense:
            height = -(-rows // parts)
            best_from, starts = partial(best_in_strip, height), jnp.arange(0, rows, height)
        else:
            runs = -(-rows * columns // (_RUN * parts)) if platform != CPU else _RUNS
            best_from = partial(best_run, read, runs)
            starts = jnp.arange(0, rows * columns, _RUN * runs)

        def keep_best(best: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
            distances, firsts = best_from(start)
            better = distances < best[0]
            return (jnp.where(better, distances, best[0]), jnp.where(better, firsts, best[1])), None

        none = jnp.full(count, jnp.inf, image.dtype), jnp.zeros(count, starts.dtype)
        (_, firsts), _ = jax.lax.scan(keep_best, varying_alike((none, queries))[0], starts)
        return jax.lax.map(partial(settle, read), (queries, firsts), batch_size=platform.patches)

    return tuned(search)


def vote(
    source: Float[Array, "h w c"],
    corners: Int[Array, "n m 2"],
    window: Float[Array, " size"],
    stride: int,
    *,
    weights: Float[Array, "n m"] | None = None,
    biases: Float[Array, "n m c"] | None = None,
    favour: Callable[[Array], Array] | None = None,
    blend: bool = True,
) -> Float[Array, "H W c"]:
    """Take the weighted mean of the patches of `source` at `corners`, laid `stride` pixels apart.

    A pixel of a patch counts for `window[row] * window[column]`, times that patch's weight, and
    has that patch's bias added. With k = size / stride, the result is the part that k x k patches
    cover: `(n - k + 1) * stride` rows, starting `size - stride` into the first patch.
    `favour` weighs single pixels. It takes the corners in `source` of the stride x stride squares
    that one set of voters offers, (rows, columns, 2), and gives (rows, columns, stride, stride).
    Without `blend`, each pixel is that of the patch that counts most there.

    This is the voting of Wexler et al. (2007). It equals adding each patch into the image in turn,
    but gathers where that would scatter.
    """
    depth = len(window) // stride
    rows, columns = (count - depth + 1 for count in corners.shape[:2])
    parts = window.reshape(depth, stride)
    total, coverage = jnp.zeros((), source.dtype), jnp.zeros((), source.dtype)
    for down, right in product(range(depth), repeat=2):
        voters = slice(down, down + rows), slice(right, right + columns)
        y, x = depth - 1 - down, depth - 1 - right
        offered = corners[voters] + stride * np.array([[[y, x]]], np.int32)
        pieces = read_patches(source, offered, stride)
        weight = jnp.outer(parts[y], parts[x])[None, None, :, :, None]
        if weights is not None:
            weight *= weights[voters][:, :, None, None, None]
        if favour is not None:
            weight *= favour(offered)[..., None]
        if biases is not None:
            pieces += biases[voters][:, :, None, None]
        if blend:
            total, coverage = total + weight * pieces, coverage + weight
        else:
            total = jnp.where(weight > coverage, pieces, total)
            coverage = jnp.maximum(weight, coverage)
    return from_blocks(total / coverage if blend else total)
