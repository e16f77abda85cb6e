"""Integer (row, column) positions, and reading and writing an image at them."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

# No move comes first, so that `argmin` settles a tie by staying put.
CROSS = np.array([[0, 0], [-1, 0], [0, -1], [0, 1], [1, 0]], np.int32)
SQUARE = np.concatenate([CROSS, np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]], np.int32)])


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
    return read_patches(image, positions, 1).reshape(*positions.shape[:-1], *image.shape[2:])


def read_lattices(
    images: Sequence[Shaped[Array, "h w ..."]], corners: Int[Array, "k 2"], steps: Int[Array, " b"]
) -> list[Shaped[Array, "b b k ..."]]:
    """`read` each image at all pairs of `steps` down and across from each corner, but quicker.

    >>> image, corners = jnp.arange(9).reshape(3, 3), jnp.array([[0, 1]])
    >>> read_lattices([image], corners, jnp.array([0, 2]))[0].tolist()
    [[[1], [2]], [[7], [8]]]
    """
    height, width = images[0].shape[:2]
    rows = jnp.clip(steps[:, None] + corners[None, :, 0], 0, height - 1)
    columns = jnp.clip(steps[:, None] + corners[None, :, 1], 0, width - 1)
    # A loop that never runs makes XLA store these. It would work each out anew for every channel.
    numbers = jax.lax.platform_dependent(
        width * rows[:, None] + columns[None],
        cpu=partial(jax.lax.while_loop, lambda numbers: numbers[0, 0, 0] < 0, abs),
        default=lambda numbers: numbers,
    )
    return [jnp.take(x.reshape(-1, *x.shape[2:]), numbers, axis=0, mode="clip") for x in images]


def read_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "... 2"], size: int
) -> Shaped[Array, "..."]:
    """The square patches with these top-left corners. One that overhangs is moved inside."""
    axes = tuple(range(corners.ndim - 1, corners.ndim + image.ndim - 1))
    numbers = jax.lax.GatherDimensionNumbers(axes, (), (0, 1))
    return jax.lax.gather(image, corners, numbers, (size, size, *image.shape[2:]), mode="clip")


def write_patches(
    image: Shaped[Array, "h w ..."], corners: Int[Array, "n 2"], patches: Shaped[Array, "n ..."]
) -> Shaped[Array, "h w ..."]:
    """Put patches that don't overlap into an image. One that overhangs is dropped."""
    numbers = jax.lax.ScatterDimensionNumbers(tuple(range(1, patches.ndim)), (), (0, 1))
    return jax.lax.scatter(image, corners, patches, numbers, mode="drop")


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
    numbers = jnp.sort(jnp.pad(numbers, (0, batch), constant_values=beyond), stable=False)

    def step(index: Array, state: Array) -> Array:
        chosen = jax.lax.dynamic_slice_in_dim(numbers, index * batch, batch)
        return update(state, jnp.stack(jnp.divmod(chosen, width), axis=-1))

    return jax.lax.fori_loop(0, (jnp.sum(wanted) + batch - 1) // batch, step, state)
