"""Random smooth maps, made of value noise, and random crops."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.arrays import Shape
from texjax.ops.grids import grid
from texjax.ops.pyramid import resize


def smooth_noise(key: PRNGKeyArray, shape: Shape, channels: int, spacing: float | int) -> Array:
    """Noise of about unit variance that changes over `spacing` places."""
    rows, columns = (math.ceil(side / spacing) + 2 for side in shape)
    knots = jax.random.normal(key, (rows, columns, channels))
    whole = resize(knots, (math.ceil(rows * spacing), math.ceil(columns * spacing)))
    return 1.2 * whole[int(spacing) :, int(spacing) :][: shape[0], : shape[1]]


def wander(
    key: PRNGKeyArray, within: tuple[int, ...], shape: Shape, pace: float, sway: float
) -> Int[Array, "h w 2"]:
    """For each place in `shape`, one `within` a map. They move smoothly, and cover it evenly.

    Neighbours are `pace` apart, and stray from a straight course by `sway` of the map's size.
    """
    key_start, key_sway = jax.random.split(key)
    sides = np.array([[within[:2]]], np.float32)
    straying = sway * smooth_noise(key_sway, shape, 2, max(min(within[:2]) / pace, 1))
    places = pace * grid(*shape) + sides * (2 * jax.random.uniform(key_start, (1, 1, 2)) + straying)
    return jnp.minimum(abs(places % (2 * sides) - sides), sides - 1).astype(jnp.int32)


def random_field(key: PRNGKeyArray, shape: Shape, spacing: float | int) -> Float[Array, "h w 2"]:
    """Orientations that swirl, as doubled angles."""
    key_angle, key_swirl = jax.random.split(key)
    swirl = 1.5 * smooth_noise(key_swirl, shape, 1, spacing)
    angles = 2 * np.pi * jax.random.uniform(key_angle) + swirl
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)


def random_corner(
    key: PRNGKeyArray, within: tuple[int, ...], side: int, beyond: int = 0
) -> Int[Array, "2"]:
    """The top left of a square that fits.

    It may be drawn so far `beyond` an edge, and is then moved in. Edges are then seen more often.
    """
    last = np.array(within[:2]) - side
    return jnp.clip(jax.random.randint(key, (2,), -beyond, last + beyond + 1), 0, last)
