"""Flipped, rotated and stretched copies of a picture, each of the original's shape.

A transform is the 2x2 matrix that takes a copy's (row, column), from its middle, to the original's.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.arrays import Pixels
from texjax.ops.grids import grid, mirrored, read, sample
from texjax.ops.padding import wrap


def _rotations(angles: np.ndarray) -> np.ndarray:
    cosines, sines = np.cos(angles), np.sin(angles)
    return np.array([[cosines, sines], [-sines, cosines]], np.float32).transpose(2, 0, 1)


IDENTITY = np.eye(2, dtype=np.float32)[None]
FLIPS = np.array([np.diag(signs) for signs in ((1, 1), (1, -1), (-1, 1), (-1, -1))], np.float32)
# A half turn holds every orientation, and keeps the light as nearly on top as it can be.
HALF_TURN = _rotations(np.pi / 8 * np.array([0, 1, -1, 2, -2, 3, -3, 4]))


def choose_transforms(rotations: int | None, *, flips: bool) -> np.ndarray:
    """List so many rotations, each with any mirror images. The identity is first, and none repeats.

    With None they are `HALF_TURN`, and otherwise evenly spaced around the circle.
    """
    turns = _rotations(2 * np.pi / rotations * np.arange(rotations)) if rotations else HALF_TURN
    transforms = np.array(
        [flip @ turn for flip in (FLIPS if flips else IDENTITY) for turn in turns]
    )
    _, first = np.unique(transforms.round(5) + 0.0, axis=0, return_index=True)
    return transforms[np.sort(first)].astype(np.float32)


def augment(
    image: Pixels, transforms: np.ndarray, *, interpolate: bool = True
) -> Float[Array, "copies h w c"]:
    """Copy the image under each of `transforms`, of which the first is the identity."""
    image = jnp.asarray(image)
    return image[None] if len(transforms) == 1 else _warp_each(image, transforms, interpolate)


@partial(jax.jit, static_argnames="interpolate")
def warp(image: Pixels, transform: Array, interpolate: bool = True) -> Float[Array, "h w c"]:
    """Copy the image under one transform. Beyond its edges it is mirrored."""
    return _read_at(jnp.asarray(image), affine_positions(transform, image.shape), interpolate)


def unwarp_interior(
    tile: Pixels, transform: Array, *, width: int, interpolate: bool = True
) -> Float[Array, "h w c"]:
    """Undo `warp` but for a border of this width, which takes up the difference and still tiles."""
    halves, rim = np.array([[tile.shape[:2]]], np.float32) / 2, 4
    places = grid(*tile.shape[:2]) + 0.5 - halves
    tapered = jnp.sign(places) * jnp.minimum(
        abs(places), (halves - abs(places)) * (halves / width - 1)
    )
    moves = jnp.matmul(tapered, jnp.linalg.inv(transform).T - IDENTITY[0], precision="highest")
    positions = (grid(*tile.shape[:2]) + moves) % (2 * halves) + rim
    return _read_at(wrap(jnp.asarray(tile), (rim, rim)), positions, interpolate)


def _read_at(image: Array, positions: Array, interpolate: bool) -> Float[Array, "h w c"]:
    if interpolate:
        return jnp.clip(sample(image, positions), 0, 1)
    return read(image, jnp.round(mirrored(positions, image.shape)).astype(jnp.int32))


def affine_positions(transform: Array, shape: tuple[int, ...]) -> Float[Array, "h w 2"]:
    """Find where a copy's pixels lie in the original."""
    centre = (np.array([[shape[:2]]], np.float32) - 1) / 2
    return jnp.matmul(grid(*shape[:2]) - centre, transform.T, precision="highest") + centre


def within(positions: Float[Array, "*shape 2"], shape: tuple[int, ...]) -> Bool[Array, "*shape"]:
    return (abs(mirrored(positions, shape) - positions) < 0.02).all(-1)


@partial(jax.jit, static_argnames="interpolate")
def _warp_each(image: Array, transforms: Array, interpolate: bool) -> Float[Array, "copies h w c"]:
    return jax.lax.map(lambda transform: warp(image, transform, interpolate), transforms)
