"""Positions as (row, column), and reading and writing an image at them.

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

from texjax.ops.platforms import TPU, Platform, bounded_loop, by_platform, stored, tuned

# No move comes first, so that `argmin` settles a tie by staying put.
CROSS = np.array([[0, 0], [-1, 0], [0, -1], [0, 1], [1, 0]], np.int32)
SQUARE = np.concatenate([CROSS, np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]], np.int32)])

_LOBES = 3  # of the Lanczos filter
_ROW = 128  # values; a TPU pads each row that it gathers to a multiple of this
_LARGE_PATCH = 32  # pixels a side
_LARGEST_TABLE = 1 << 28  # values


def grid(height: int, width: int) -> Int[Array, "{height} {width} 2"]:
    """Return the position of every pixel of an image of this size.

    >>> grid(1, 2).tolist()
    [[[0, 0], [0, 1]]]
    """
    rows, columns, axis = (_iota((height, width, 2), axis) for axis in range(3))
    return jax.lax.select(axis == 0, rows, columns)  # which fuses, where a stack would not


def around(positions: Int[Array, "... 2"], moves: Array | np.ndarray) -> Int[Array, "... 2"]:
    """Add every move to every position. The moves' axes come after the positions'.

    >>> around(jnp.array([[10, 20]]), CROSS[:2]).tolist()
    [[[10, 20], [9, 20]]]
    """
    outer, inner = positions.shape[:-1], moves.shape[:-1]
    spread = positions.reshape(*outer, *(1 for _ in inner), 2)
    return spread + moves.reshape(*(1 for _ in outer), *inner, 2)


def read(image: Shaped[Array, "h w ..."], positions: Int[Array, "... 2"]) -> Shaped[Array, "..."]:
    """Read the pixels at `positions`. One that lies outside reads the nearest edge.

    >>> read(jnp.array([[1, 2], [3, 4]]), jnp.array([[1, 0], [-5, 9]])).tolist()
    [3, 2]
    """
    return _gather(image, positions, 1).reshape(*positions.shape[:-1], *image.shape[2:])


@jax.jit
def read_packed(
    image: Float[Array, "h w c"], positions: Int[Array, "... 2"]
) -> Float[Array, "..."]:
    """Do as `read` does, for a loop that takes a few pixels of a large image at each turn.

    A TPU would copy the whole image at each, to pad every pixel to a row. Here a row holds many.
    """
    height, width, channels = image.shape
    run = 1 << max(_ROW // channels, 1).bit_length() - 1

    def by_runs(image: Array, positions: Array) -> Array:
        planes = jnp.pad(image.reshape(-1, channels).T, ((0, 0), (0, -height * width % run)))
        table = planes.reshape(channels, -1, run).swapaxes(0, 1).reshape(-1, channels * run)
        rows, columns = positions[..., 0].clip(0, height - 1), positions[..., 1].clip(0, width - 1)
        numbers = jnp.ravel(width * rows + columns)
        runs = _take(table, numbers // run).T.reshape(channels, run, -1)
        chosen = np.arange(run)[:, None] == numbers[None] % run
        return jnp.where(chosen[None], runs, 0).sum(1).T.reshape(*rows.shape, channels)

    return by_platform(image, positions, tpu=by_runs, default=read)


@jax.jit
def read_lattices(
    images: Sequence[Shaped[Array, "h w ..."]], corners: Int[Array, "k 2"], steps: Int[Array, " b"]
) -> list[Shaped[Array, "b b k ..."]]:
    """Read each image at all pairs of `steps` down and across from each corner.

    It equals `read`, and is quicker. The images' values must be finite, and exact in float32.

    >>> image, corners = jnp.arange(9).reshape(3, 3), jnp.array([[0, 1]])
    >>> read_lattices([image], corners, jnp.array([0, 2]))[0].tolist()
    [[[1], [2]], [[7], [8]]]
    """
    height, width = images[0].shape[:2]
    rows = jnp.clip(steps[:, None] + corners[None, :, 0], 0, height - 1)
    columns = jnp.clip(steps[:, None] + corners[None, :, 1], 0, width - 1)

    def gathered(images: Sequence[Array], rows: Array, columns: Array) -> list[Array]:
        numbers = width * rows[:, None] + columns[None]
        numbers = stored(numbers) if len(corners) > 1 else numbers
        return [_take(image.reshape(-1, *image.shape[2:]), numbers) for image in images]

    return by_platform(images, rows, columns, tpu=_lattices_by_one_hot, default=gathered)


@partial(jax.jit, static_argnames="size")
def read_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "... 2"], size: int
) -> Shaped[Array, "..."]:
    """Read the square patches with these top-left corners. One that overhangs is moved inside."""

    def dense(image: Array, corners: Array) -> Array:
        return patch_reader(TPU, image, size, corners.size // 2)(corners)

    return by_platform(image, corners, tpu=dense, default=partial(_gather, size=size))


def patch_reader(
    platform: Platform, image: Shaped[Array, "h w ..."], size: int, count: int
) -> Callable[[Int[Array, "... 2"]], Shaped[Array, "..."]]:
    """Return a function that does as `read_patches` does, for about `count` corners at a time.

    Any table is then made once, before a loop. On a TPU, many patches come from a table,
    a few are read by pixels, and one large one by its rows and then its columns.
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
    """Read `values[start : start + length]`, which must lie inside, with no loop under `vmap`."""
    return by_platform(
        tpu=lambda: _take(values, start + np.arange(length)),
        default=lambda: jax.lax.dynamic_slice_in_dim(values, start, length),
    )


@jax.jit
def write_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "n 2"], patches: Shaped[Array, "n ..."]
) -> Shaped[Array, "h w ..."]:
    """Put patches that don't overlap into an image. One that overhangs is dropped."""

    def whole(image: Array, corners: Array, patches: Array) -> Array:
        axes = jax.lax.ScatterDimensionNumbers(tuple(range(1, patches.ndim)), (), (0, 1))
        return jax.lax.scatter(image, corners, patches, axes, unique_indices=True, mode="drop")

    def by_pixels(image: Array, corners: Array, patches: Array) -> Array:
        (height, width), (rows, columns) = image.shape[:2], patches.shape[1:3]
        inside = ((corners >= 0) & (corners <= np.array([[height - rows, width - columns]]))).all(1)
        firsts = jnp.where(inside, width * corners[:, 0] + corners[:, 1], height * width)
        numbers = firsts[:, None, None] + np.add.outer(width * np.r_[:rows], np.r_[:columns])[None]
        pixels = image.reshape(-1, *image.shape[2:])
        return pixels.at[numbers].set(patches, mode="drop").reshape(image.shape)

    return by_platform(image, corners, patches.astype(image.dtype), tpu=by_pixels, default=whole)


@partial(jax.jit, static_argnums=(1, 2))
def _shifted(image: Array, down: int, right: int) -> Array:
    """Slice one padded copy for all four moves. XLA makes three kernels of each concatenation."""
    (height, width), axis, step = image.shape[:2], int(down == 0), down + right
    padding = [(1, 1, 0)] * 2 + [(0, 0, 0)] * (image.ndim - 2)
    padded = jax.lax.pad(image, np.zeros((), image.dtype), padding)
    moved = padded[1 + down : 1 + down + height, 1 + right : 1 + right + width]
    at_edge = np.arange(image.shape[axis]) == (image.shape[axis] - 1 if step > 0 else 0)
    return jax.lax.select(jax.lax.broadcast_in_dim(at_edge, image.shape, [axis]), image, moved)


def shifted(image: Shaped[Array, "h w ..."], move: np.ndarray) -> Shaped[Array, "h w ..."]:
    """Give each pixel its neighbour's value, for a `move` in `CROSS`. Edges repeat."""
    return _shifted(image, *move.tolist()) if move.any() else image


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
    (height, width), most, batch = wanted.shape, -(-wanted.size // batch), min(batch, wanted.size)
    bits = width.bit_length()  # Each position is sorted as one number, with its row above these.
    beyond = 2 * (height + 1) << bits
    numbers = jnp.where(wanted, _iota(wanted.shape, 0) << bits | _iota(wanted.shape, 1), beyond)
    numbers = jnp.pad(numbers.ravel(), (0, most * batch - wanted.size), constant_values=beyond)
    batches = jnp.sort(numbers, stable=False).reshape(most, batch, 1)
    needed = most_in_batch(jnp.sum(batches[:, 0, 0] < beyond, dtype=jnp.int32))
    shifts, masks = np.array([[[bits, 0]], [[-1, (1 << bits) - 1]]], np.int32)

    def step(index: Array, state: Array) -> Array:
        numbers = jax.lax.dynamic_index_in_dim(batches, index, keepdims=False)
        return update(state, numbers >> shifts & masks)

    if most == 1:  # A GPU would wait for the host at each turn of a loop.
        return step(jnp.int32(0), state)
    return bounded_loop(jnp.int32(0), needed, step, state, most=most)


@jax.custom_batching.custom_vmap
def most_in_batch(count: Array) -> Array:
    """Give all members of a `vmap` the largest count, so that a loop need not mask its state."""
    return count


most_in_batch.def_vmap(lambda _size, _batched, counts: (most_in_batch(counts.max(0)), False))


def mirrored(places: Float[Array, "... 2"], shape: tuple[int, ...]) -> Float[Array, "... 2"]:
    """Fold places that lie beyond an image's edge back into it."""
    last = jnp.broadcast_to(np.array(shape[:2], np.float32) - 1, places.shape)
    return jnp.clip(last - abs(last - abs(places)), 0, last)


@partial(jax.jit, inline=True)
def sample(image: Float[Array, "h w c"], places: Float[Array, "H W 2"]) -> Float[Array, "H W c"]:
    """Read an image at these (row, column) places, by a Lanczos filter, which hardly blurs.

    >>> sample(jnp.arange(4.0).reshape(2, 2, 1), jnp.array([[[1.0, 0.0]]])).round(5).item()
    2.0
    """
    padded = jnp.pad(image, ((_LOBES, _LOBES), (_LOBES, _LOBES), (0, 0)), "reflect")
    taps = np.arange(1 - _LOBES, _LOBES + 1, dtype=np.float32)

    def sample_row(places: Float[Array, "W 2"]) -> Float[Array, "W c"]:
        whole, parts = jnp.divmod(mirrored(places, image.shape), 1)
        distances = taps[None, None] - parts[..., None]
        weights = jnp.sinc(distances) * jnp.sinc(distances / _LOBES)
        down, across = jnp.unstack(weights / jnp.sum(weights, axis=-1, keepdims=True), axis=1)
        patches = read_patches(padded, whole.astype(jnp.int32) + 1, len(taps))
        rows = sum(down[:, i, None, None] * patches[:, i] for i in range(len(taps)))
        return jnp.einsum("nx,nxc->nc", across, rows, precision="highest")

    def sample_rows(platform: Platform, places: Array) -> Array:
        rows = max(platform.pixels // places.shape[1], 1)
        return jax.lax.map(sample_row, places, batch_size=rows)

    return tuned(sample_rows, places)


def _iota(shape: tuple[int, ...], axis: int) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, shape, axis)


def _take(table: Array, numbers: Array) -> Array:
    return jnp.take(table, numbers, axis=0, mode="clip")


def _gather(image: Array, corners: Array, size: int) -> Array:
    axes = tuple(range(corners.ndim - 1, corners.ndim + image.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(axes, (), (0, 1))
    return jax.lax.gather(image, corners, numbers, (size, size, *image.shape[2:]), mode="clip")


def _tabulate(image: Array, size: int) -> Shaped[Array, "bands w _"]:
    """List the patches whose corners are on every `size`th row, each flattened."""
    height, width = image.shape[:2]
    bands, padding = -(-height // size), ((0, -height % size), (0, size - 1), (0, 0))
    planes = jnp.pad(image.reshape(height, width, -1), padding)
    planes = planes.reshape(bands, size, *planes.shape[1:]).transpose(1, 3, 0, 2)
    shifts = [jax.lax.slice_in_dim(planes, x, x + width, axis=3) for x in range(size)]
    return jnp.stack(shifts, axis=1).reshape(-1, bands * width).T.reshape(bands, width, -1)


def _look_up(table: Array, corners: Array, size: int) -> Array:
    """Shift each patch out of the two in the table that it lies across, a bit at a time."""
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
        "kycw,kxw->yxkc",
        lines,
        jax.nn.one_hot(columns.T, width, dtype=jnp.float32),
        precision="highest",
    )
    parts = jnp.split(picked, np.cumsum([plane.shape[1] for plane in planes[:-1]]), axis=-1)
    return [
        part.reshape(*picked.shape[:3], *image.shape[2:]).astype(image.dtype)
        for part, image in zip(parts, images, strict=True)
    ]
