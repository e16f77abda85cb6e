"""Steering a generator by what it is given.

For cooc, that is editing, mixing and laying out conditions (Darzi et al., 2020). A condition is a
tensor (rows, columns, k²) of matrices, or one (k, k) matrix. For expand, it is varying the input,
and so the result (Zhou et al., 2018).
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.arrays import adopted
from texjax.errors import InputError, check_counts
from texjax.inputs.pictures import in_channels_of
from texjax.losses.checks import as_image
from texjax.losses.cooccurrence import cooccurrence_matrix
from texjax.models.canvas import random_corner
from texjax.ops.blocks import from_blocks, to_blocks
from texjax.ops.grids import grid, read, read_patches
from texjax.ops.pyramid import resize
from texjax.training.generator import Generator

SPOT = 96  # pixels across

_matrix = jax.jit(cooccurrence_matrix)


def edit_bin(
    condition: ArrayLike,
    first: int,
    second: int,
    factor: float | Array,
    *,
    region: ArrayLike | None = None,
) -> Float[Array, "n m bins"]:
    """Multiply how often two of the palette's colours lie together, and make the sums 1 again.

    `region` is a map in 0..1, stretched over the condition, of where to do so.

    >>> edit_bin(jnp.full((2, 2), 0.25), 0, 1, 3.0).ravel().tolist()
    [0.125, 0.375, 0.375, 0.125]
    """
    tensor = _as_tensor(condition)
    colours = math.isqrt(tensor.shape[-1])
    if not all(isinstance(n, int | np.integer) and 0 <= n < colours for n in (first, second)):
        raise InputError(f"a bin is two colours from 0 to {colours - 1}, not {first} and {second}.")
    if isinstance(factor, int | float) and not 0 <= factor < math.inf:
        raise InputError(f"a bin's factor must be 0 or more, not {factor}.")
    factors = jnp.ones((colours, colours), jnp.float32)
    factors = factors.at[[first, second], [second, first]].set(_floats(factor))
    edited = _normalised(tensor * factors.reshape(1, 1, -1))
    return edited if region is None else mix_conditions(tensor, edited, region)


def mix_conditions(
    first: ArrayLike, second: ArrayLike, amount: ArrayLike
) -> Float[Array, "n m bins"]:
    """Mix from `first` at 0 to `second` at 1. Below 0 and above 1, it extrapolates.

    `amount` may be a map: a ramp makes a strip from one to the other. All three are stretched to
    the size of the largest.

    >>> mix_conditions(jnp.eye(2) / 2, jnp.full((2, 2), 0.25), jnp.array([[0.0, 1.0]]))[0, :, 0]
    Array([0.5 , 0.25], dtype=float32)
    """
    amount = jnp.atleast_3d(_floats(amount)).mean(-1, keepdims=True)
    first, second, amount = _at_one_size([*_as_tensors([first, second]), amount])
    return _normalised(first + amount * (second - first))


def lay_out(
    conditions: Sequence[ArrayLike], layout: ArrayLike | Sequence[Sequence[int]]
) -> Float[Array, "n m bins"]:
    """Make one large condition, with `conditions[layout[row, column]]` in each part of it.

    >>> lay_out([jnp.eye(2), 1 - jnp.eye(2)], [[0, 1, 0]])[0, :, 0]
    Array([0.5, 0. , 0.5], dtype=float32)
    """
    numbers, parts = np.asarray(layout), jnp.stack(_at_one_size(_as_tensors(conditions)))
    if (
        numbers.ndim != 2
        or numbers.dtype.kind not in "iu"
        or not set(numbers.flat) <= set(range(len(parts)))
    ):
        raise InputError(f"a layout is rows of whole numbers from 0 to {len(parts) - 1}.")
    return _normalised(from_blocks(parts[numbers]))


def mix_noise(first: ArrayLike, second: ArrayLike, amount: ArrayLike) -> Float[Array, "n m c"]:
    """Mix from one generator's noise at 0 to another at 1, with the same variance all the way."""
    angle = np.pi / 2 * _floats(amount)
    return jnp.cos(angle) * _floats(first) + jnp.sin(angle) * _floats(second)


def at_spot(generator: Generator, x: int, y: int) -> Float[Array, "1 1 bins"]:
    """Measure the condition of a square around a pixel of the exemplar, moved to lie within it."""
    exemplar = np.asarray(generator.exemplar)
    height, width, _ = exemplar.shape
    if not (0 <= x < width and 0 <= y < height):
        raise InputError(f"the spot {x},{y} is outside the exemplar, which is {width}x{height}.")
    top, left = (max(min(at - SPOT // 2, side - SPOT), 0) for at, side in ((y, height), (x, width)))
    return _as_tensor(_matrix(exemplar[top : top + SPOT, left : left + SPOT], generator.palette))


def extreme_spots(generator: Generator) -> list[tuple[int, int]]:
    """Find two places (x, y) of the exemplar that differ about the most, the darker first."""
    sides = generator.exemplar.shape[1::-1]
    halves = (min(SPOT, side) // 2 for side in sides)
    places = (np.linspace(half, side - half, 6) for half, side in zip(halves, sides, strict=True))
    spots = [(int(x), int(y)) for x, y in product(*places)]
    rows = np.array([at_spot(generator, *spot)[0, 0] for spot in spots])
    axis = np.linalg.svd(rows - rows.mean(0), full_matrices=False)[2][0]
    lightness = np.mean(generator.palette.centres, axis=1)
    lighter = rows @ axis * np.sign(axis @ np.repeat(lightness, len(lightness)))
    return [spots[lighter.argmin()], spots[lighter.argmax()]]


def extremes(generator: Generator) -> list[Array]:
    """Measure the conditions at `extreme_spots`."""
    return [at_spot(generator, *spot) for spot in extreme_spots(generator)]


def morph(
    key: PRNGKeyArray,
    generator: Generator,
    first: ArrayLike,
    second: ArrayLike,
    shape: tuple[int, int],
    *,
    frames: int = 25,
) -> Iterator[Array]:
    """Draw pictures from one condition to another, all from the same noise."""
    check_counts(frames=frames)
    start, end = generator.condition(first), generator.condition(second)
    noise, amounts = generator.noise(key, shape), np.linspace(0, 1, frames)
    return (generator.draw(noise, shape, mix_conditions(start, end, t)) for t in amounts)


def random_crop(key: PRNGKeyArray, image: ArrayLike, side: int) -> Float[Array, "side side c"]:
    """Cut a square of `side` pixels from anywhere in the image."""
    check_counts(side=side)
    image = as_image(image, "the picture to crop", side=side)
    return read_patches(image, random_corner(key, image.shape, side), side)


def shuffle_tiles(key: PRNGKeyArray, image: ArrayLike, tiles: int = 4) -> Float[Array, "H W c"]:
    """Cut a picture into `tiles` x `tiles`, and shuffle them. What is left over is dropped."""
    check_counts(tiles=tiles)
    image = as_image(image, "the picture to shuffle", side=tiles)
    cut = to_blocks(image, (len(image) // tiles, image.shape[1] // tiles))[:tiles, :tiles]
    mixed = jax.random.permutation(key, cut.reshape(tiles**2, *cut.shape[2:]))
    return from_blocks(mixed.reshape(cut.shape))


def add_perlin(
    key: PRNGKeyArray, image: ArrayLike, strength: float | Array = 0.1, *, spacing: int = 48
) -> Float[Array, "h w c"]:
    """Lighten and darken by up to about `strength`, with Perlin's (2002) gradient noise."""
    check_counts(spacing=spacing)
    if isinstance(strength, int | float) and not 0 <= strength < math.inf:
        raise InputError(f"the strength of the noise must be 0 or more, not {strength}.")
    image = as_image(image, "the picture")
    counts = [side // spacing + 2 for side in image.shape[:2]]
    angles = 2 * np.pi * jax.random.uniform(key, counts, jnp.float32)
    slopes = jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)
    knots, within = jnp.divmod(grid(*image.shape[:2]), spacing)
    noise = jnp.zeros(image.shape[:2], jnp.float32)
    for corner in np.ndindex(2, 2):
        offset = within / spacing - np.array([[corner]], np.float32)
        near = 1 - abs(offset)
        weight = jnp.prod(near**3 * (10 + near * (6 * near - 15)), axis=-1)
        noise += weight * jnp.sum(read(slopes, knots + np.array([[corner]])) * offset, axis=-1)
    return jnp.clip(image + 2 * _floats(strength) * noise[..., None], 0, 1)


def recolour(image: ArrayLike, exemplar: ArrayLike) -> Float[Array, "h w c"]:
    """Give each pixel the exemplar's colour that has the same rank in lightness.

    >>> recolour(jnp.array([[[0.6], [0.5]]]), jnp.array([[[0.0], [0.25]]])).ravel().tolist()
    [0.25, 0.0]
    """
    exemplar = as_image(exemplar, "the exemplar")
    grey = in_channels_of(as_image(image, "the picture"), exemplar, "the picture").mean(-1)
    colours = exemplar.reshape(-1, exemplar.shape[-1])
    bands = min(len(colours), 32)
    ranked = colours[jnp.argsort(colours.mean(-1))][: len(colours) // bands * bands]
    ordered = jnp.sort(grey.ravel())
    below, upto = (jnp.searchsorted(ordered, grey, side) for side in ("left", "right"))
    ranks = (below + upto) / (2 * grey.size)
    return ranked.reshape(bands, -1, colours.shape[-1]).mean(1)[(ranks * bands).astype(jnp.int32)]


def _floats(given: object) -> Array:
    return jnp.asarray(adopted(given), jnp.float32)


def _as_tensor(condition: object) -> Float[Array, "n m bins"]:
    array = _floats(condition)
    square = array.ndim == 2 and len(array) == array.shape[1]
    tensor = array.reshape(1, 1, -1) if square else array
    if tensor.ndim != 3 or tensor.shape[-1] not in [k * k for k in range(2, 9)] or not tensor.size:
        raise InputError(
            f"a condition is (rows, columns, k²) or (k, k), not {array.shape}. "
            "A generator's condition() makes one from a picture."
        )
    return tensor


def _as_tensors(conditions: Sequence[object]) -> list[Array]:
    tensors = [_as_tensor(condition) for condition in conditions]
    if len({tensor.shape[-1] for tensor in tensors}) != 1:
        raise InputError("give conditions that all have the same palette.")
    return tensors


def _at_one_size(maps: list[Array]) -> list[Array]:
    rows, columns = (max(each.shape[axis] for each in maps) for axis in (0, 1))
    return [resize(each, (rows, columns)) for each in maps]


def _normalised(tensor: Array) -> Array:
    counts = jax.nn.relu(tensor)
    return counts / (jnp.sum(counts, axis=-1, keepdims=True) + 1e-12)
