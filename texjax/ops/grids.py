"""Integer (row, column) positions, and reading and writing an image at them.

A TPU gathers and scatters whole rows of a table in one kernel, but takes any other window in a loop
with one turn for each. So the dense versions of these kernels index nothing but rows and pixels.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from texjax.ops.loops import bounded_loop, stored
from texjax.ops.platforms import Platform, tuned

# No move comes first, so that `argmin` settles a tie by staying put.
CROSS = np.array([[0, 0], [-1, 0], [0, -1], [0, 1], [1, 0]], np.int32)
SQUARE = np.concatenate([CROSS, np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]], np.int32)])

_ROW = 128  # values; a TPU pads each row that it gathers to a multiple of this
_LARGE_PATCH = 32  # pixels a side
_LARGEST_TABLE = 1 << 28  # values


def grid(height: int, width: int) -> Int[Array, "{height} {width} 2"]:
    """The position of every pixel of an image of this size.

    >>> grid(1, 2).tolist()
    [[[0, 0], [0, 1]]]
    """
    return jnp.stack(jnp.indices((height, width), dtype=jnp.int32), axis=-1)


def around(positions: Int[Array, "... 2"], moves: Array | np.ndarray) -> Int[Array, "... 2"]:
    """Every position plus every move. The moves' axes come after the positions'.

    >>> around(jnp.array([[10, 20]]), CROSS[:2]).tolist()
    [[[10, 20], [9, 20]]]
    """
    outer, inner = positions.shape[:-1], moves.shape[:-1]
    spread = positions.reshape(*outer, *(1 for _ in inner), 2)
    return spread + moves.reshape(*(1 for _ in outer), *inner, 2)


def read(image: Shaped[Array, "h w ..."], positions: Int[Array, "... 2"]) -> Shaped[Array, "..."]:
    """The pixels at `positions`. One that lies outside reads the nearest edge.

    >>> read(jnp.array([[1, 2], [3, 4]]), jnp.array([[1, 0], [-5, 9]])).tolist()
    [3, 2]
    """
    return _gather(image, positions, 1).reshape(*positions.shape[:-1], *image.shape[2:])


@partial(jax.jit, inline=True)
def read_packed(
    image: Float[Array, "h w c"], positions: Int[Array, "... 2"]
) -> Float[Array, "..."]:
    """`read`, for a loop that takes a few pixels of a large image at each turn.

    A TPU would copy the whole image at each, to pad every pixel to a row. Here a row holds many.
    """
    height, width, channels = image.shape
    run = 1 << max(_ROW // channels, 1).bit_length() - 1

    def kernel(platform: Platform, image: Array, positions: Array) -> Array:
        if not platform.dense:
            return read(image, positions)
        planes = jnp.pad(image.reshape(-1, channels).T, ((0, 0), (0, -height * width % run)))
        table = planes.reshape(channels, -1, run).swapaxes(0, 1).reshape(-1, channels * run)
        rows, columns = positions[..., 0].clip(0, height - 1), positions[..., 1].clip(0, width - 1)
        numbers = jnp.ravel(width * rows + columns)
        runs = _take(table, numbers // run).T.reshape(channels, run, -1)
        chosen = np.arange(run)[:, None] == numbers[None] % run
        return jnp.where(chosen[None], runs, 0).sum(1).T.reshape(*rows.shape, channels)

    return tuned(kernel, image, positions)


@partial(jax.jit, inline=True)
def read_lattices(
    images: Sequence[Shaped[Array, "h w ..."]], corners: Int[Array, "k 2"], steps: Int[Array, " b"]
) -> list[Shaped[Array, "b b k ..."]]:
    """`read` each image at all pairs of `steps` down and across from each corner, but quicker.

    The images' values must be finite, and exact in float32.

    >>> image, corners = jnp.arange(9).reshape(3, 3), jnp.array([[0, 1]])
    >>> read_lattices([image], corners, jnp.array([0, 2]))[0].tolist()
    [[[1], [2]], [[7], [8]]]
    """
    height, width = images[0].shape[:2]
    rows = jnp.clip(steps[:, None] + corners[None, :, 0], 0, height - 1)
    columns = jnp.clip(steps[:, None] + corners[None, :, 1], 0, width - 1)

    def kernel(platform: Platform, rows: Array, columns: Array) -> list[Array]:
        if platform.dense:
            return _lattices_by_one_hot(images, rows, columns)
        numbers = stored(width * rows[:, None] + columns[None])
        return [_take(image.reshape(-1, *image.shape[2:]), numbers) for image in images]

    return tuned(kernel, rows, columns)


@partial(jax.jit, static_argnames="size", inline=True)
def read_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "... 2"], size: int
) -> Shaped[Array, "..."]:
    """The square patches with these top-left corners. One that overhangs is moved inside."""

    def kernel(platform: Platform, image: Array, corners: Array) -> Array:
        return patch_reader(platform, image, size, corners.size // 2)(corners)

    return tuned(kernel, image, corners)


def patch_reader(
    platform: Platform, image: Shaped[Array, "h w ..."], size: int, count: int
) -> Callable[[Int[Array, "... 2"]], Shaped[Array, "..."]]:
    """`read_patches` of about `count` corners at a time, with any table made once, before a loop.

    On an accelerator, many patches come from a table, a few are read by pixels, and one large one
    by its rows and then its columns.
    """
    if not platform.dense or size == 1 or not image.size:
        return partial(_gather, image, size=size)
    padded_pixels = count * size**2 * max(_ROW, math.prod(image.shape[2:]))
    tabulated = count > 1 and size * image.size <= min(padded_pixels, _LARGEST_TABLE)
    table = _tabulate(image, size) if tabulated else None

    def read_dense(corners: Array) -> Array:
        shape = (*corners.shape[:-1], size, size, *image.shape[2:])
        last = np.array([image.shape[:2]], np.int32) - size
        corners = jnp.clip(corners.reshape(-1, 2).astype(jnp.int32), 0, last)
        if table is not None:
            return _look_up(table, corners, size).reshape(shape)
        if len(corners) == 1 and size >= _LARGE_PATCH:
            rows, columns = corners.T + np.arange(size)[None]
            return _take(_take(image, rows).swapaxes(0, 1), columns).swapaxes(0, 1).reshape(shape)
        return read(image, around(corners, grid(size, size))).reshape(shape)

    return read_dense


def read_run(
    values: Shaped[Array, " n"], start: Int[Array, ""], length: int
) -> Shaped[Array, " _"]:
    """`values[start : start + length]`, which must lie inside. Under `vmap` it is still no loop."""

    def kernel(platform: Platform, values: Array, start: Array) -> Array:
        if platform.dense:
            return _take(values, start + np.arange(length))
        return jax.lax.dynamic_slice_in_dim(values, start, length)

    return tuned(kernel, values, start)


@partial(jax.jit, inline=True)
def write_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "n 2"], patches: Shaped[Array, "n ..."]
) -> Shaped[Array, "h w ..."]:
    """Put patches that don't overlap into an image. One that overhangs is dropped."""

    def kernel(platform: Platform, image: Array, corners: Array, patches: Array) -> Array:
        if not platform.dense:
            axes = jax.lax.ScatterDimensionNumbers(tuple(range(1, patches.ndim)), (), (0, 1))
            return jax.lax.scatter(image, corners, patches, axes, mode="drop")
        (height, width), (rows, columns) = image.shape[:2], patches.shape[1:3]
        inside = ((corners >= 0) & (corners <= np.array([[height - rows, width - columns]]))).all(1)
        firsts = jnp.where(inside, width * corners[:, 0] + corners[:, 1], height * width)
        numbers = firsts[:, None, None] + np.add.outer(width * np.r_[:rows], np.r_[:columns])[None]
        pixels = image.reshape(-1, *image.shape[2:])
        return pixels.at[numbers].set(patches, mode="drop").reshape(image.shape)

    return tuned(kernel, image, corners, patches)


def shifted(image: Shaped[Array, "h w ..."], move: np.ndarray) -> Shaped[Array, "h w ..."]:
    """Each pixel's neighbour at a fixed `move` of at most one pixel. Edges repeat."""
    for axis, step in enumerate(move):
        if step:
            pieces = jnp.split(image, [1 if step > 0 else image.shape[axis] - 1], axis)
            edge = jax.lax.index_in_dim(image, -1 if step > 0 else 0, axis)
            image = jnp.concatenate([pieces[1], edge] if step > 0 else [edge, pieces[0]], axis)
    return image


def update_where(
    wanted: Bool[Array, "h w"],
    update: Callable[[Array, Int[Array, "n 2"]], Array],
    state: Array,
    *,
    batch: int,
) -> Array:
    """Run `state = update(state, positions)` over the wanted positions, a batch at a time.

    The work grows with how many are wanted, which may be traced. The last batch is filled up
    with a position below the last row, where `write_patches` drops it.
    """
    height, width = wanted.shape
    beyond = 2 * (height + 1) * width
    numbers = jnp.where(wanted.ravel(), jnp.arange(wanted.size), beyond)
    most, needed = -(-wanted.size // batch), (jnp.sum(wanted) + batch - 1) // batch
    numbers = jnp.pad(numbers, (0, most * batch - wanted.size), constant_values=beyond)
    batches = jnp.sort(numbers, stable=False).reshape(most, batch)

    def step(index: Array, state: Array) -> Array:
        return update(state, jnp.stack(jnp.divmod(batches[index], width), axis=-1))

    return bounded_loop(jnp.int32(0), needed, step, state, most=most)


def _take(table: Array, numbers: Array) -> Array:
    return jnp.take(table, numbers, axis=0, mode="clip")


def _gather(image: Array, corners: Array, size: int) -> Array:
    axes = tuple(range(corners.ndim - 1, corners.ndim + image.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(axes, (), (0, 1))
    return jax.lax.gather(image, corners, numbers, (size, size, *image.shape[2:]), mode="clip")


def _tabulate(image: Array, size: int) -> Shaped[Array, "bands w _"]:
    """The patches whose corners are on every `size`th row, each flattened."""
    height, width = image.shape[:2]
    bands, padding = -(-height // size), ((0, -height % size), (0, size - 1), (0, 0))
    planes = jnp.pad(image.reshape(height, width, -1), padding)
    planes = planes.reshape(bands, size, *planes.shape[1:]).transpose(1, 3, 0, 2)
    shifts = [jax.lax.slice_in_dim(planes, x, x + width, axis=3) for x in range(size)]
    return jnp.stack(shifts, axis=1).reshape(-1, bands * width).T.reshape(bands, width, -1)


def _look_up(table: Array, corners: Array, size: int) -> Array:
    """A patch lies across two of the table's, and is shifted out by a selection for each bit."""
    width, line, table = table.shape[1], table.shape[2] // size, table.reshape(-1, table.shape[2])
    upper, distance = corners[:, 0] // size * width + corners[:, 1], corners[:, :1] % size
    pairs = jnp.concatenate([_take(table, upper), _take(table, upper + width)], axis=1)
    bits = (size - 1).bit_length()
    pairs = jnp.pad(pairs, ((0, 0), (0, line * ((1 << bits) - size))))
    for bit in reversed(range(bits)):
        start, length = line << bit, line * (size + (1 << bit) - 1)
        pairs = jnp.where(distance >> bit & 1, pairs[:, start : start + length], pairs[:, :length])
    return pairs


def _lattices_by_one_hot(images: Sequence[Array], rows: Array, columns: Array) -> list[Array]:
    """Gather whole rows of all the images, and pick their columns by a one-hot product."""
    height, width = images[0].shape[:2]
    planes = [image.reshape(height, width, -1).swapaxes(1, 2) for image in images]
    lines = _take(jnp.concatenate(planes, axis=1, dtype=jnp.float32).reshape(height, -1), rows.T)
    lines = lines.reshape(*rows.T.shape, -1, width)
    picked = jnp.einsum(
        "kycw,kxw->yxkc", lines, jax.nn.one_hot(columns.T, width), precision="highest"
    )
    parts = jnp.split(picked, np.cumsum([plane.shape[1] for plane in planes[:-1]]), axis=-1)
    return [
        part.reshape(*picked.shape[:3], *image.shape[2:]).astype(image.dtype)
        for part, image in zip(parts, images, strict=True)
    ]
