"""Orientation fields: the direction of a texture's lines, which has no sign.

Users give and get vectors (x, y), with y up. Inside, an angle θ is (cos 2θ, sin 2θ), so that
opposite vectors are equal, and fields can be blurred and resized.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from texjax.arrays import Pixels, colour_of
from texjax.errors import InputError
from texjax.losses.checks import as_image
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import local_mean, resize

_DRAWING_SIDE = 256


def estimate_orientation(image: ArrayLike, *, sigma: float = 8.0) -> Float[Array, "h w 2"]:
    """Find unit vectors (x, y), with y up, along an image's lines.

    They come from its structure tensor, averaged over `sigma` pixels.

    >>> rows = jnp.indices((16, 16, 1))[0] % 4 / 3
    >>> abs(estimate_orientation(rows))[8, 8].round(2).tolist()
    [1.0, 0.0]
    """
    if not 0 < sigma < math.inf:
        raise InputError(f"sigma must be a number above 0, not {sigma}.")
    return as_vectors(measure(as_image(image, "the image", side=2), float(sigma)))


@partial(jax.jit, static_argnames="sigma")
def measure(image: Float[Array, "h w c"], sigma: float = 8.0) -> Float[Array, "h w 2"]:
    return unit(local_mean(edges(image), sigma))


@partial(jax.jit, static_argnames="shape")
def read_field(picture: Pixels, shape: tuple[int, int]) -> Float[Array, "h w 2"]:
    """Read the field that a map shows, which may be vectors, strokes, a flow map or grey angles."""
    picture = jnp.asarray(picture)
    if picture.shape[-1] == 2:
        return unit(resize(_doubled(picture), shape))
    grey = picture.mean(-1, keepdims=True)
    paper = jnp.median(grey[:: 1 + len(grey) // 64, :: 1 + grey.shape[1] // 64])
    plain, inked = (abs(grey - paper) < 0.08).mean(), (abs(grey - paper) > 0.25).mean()
    strokes = (abs(paper - 0.5) > 0.4) & (plain > 0.6) & (inked > 2e-4)

    flow = _doubled(2 * picture[..., :2] - 1)
    angles = jnp.concatenate([jnp.cos(2 * np.pi * grey), jnp.sin(2 * np.pi * grey)], axis=-1)
    doubled = jnp.where(jnp.ptp(picture, axis=-1).mean() > 0.04, flow, angles)
    of_pixels = unit(local_mean(resize(doubled, shape), 2.0))
    return jnp.where(strokes, _follow_strokes(grey, shape), of_pixels)


def as_vectors(doubled: Float[Array, "*shape 2"]) -> Float[Array, "*shape 2"]:
    angles = jnp.arctan2(doubled[..., 1], doubled[..., 0]) / 2
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1)


@jax.jit
def transformed(doubled: Float[Array, "h w 2"], transform: Array) -> Float[Array, "h w 2"]:
    """Turn orientations for a copy that reads the original at `transform @ (row, column)`."""
    x, y = jnp.unstack(as_vectors(doubled), axis=-1)
    down, right = jnp.unstack(jnp.stack([-y, x], axis=-1) @ transform, axis=-1)
    return _doubled(jnp.stack([right, -down], axis=-1))


def unit(field: Float[Array, "h w 2"]) -> Float[Array, "h w 2"]:
    return field * jax.lax.rsqrt(squared_length(field) + 1e-30)[..., None]


def _doubled(vectors: Float[Array, "h w 2"]) -> Float[Array, "h w 2"]:
    x, y = jnp.unstack(vectors, axis=-1)
    return jnp.stack([x * x - y * y, 2 * x * y], axis=-1)


def edges(image: Float[Array, "h w c"]) -> Float[Array, "h w 2"]:
    colour = colour_of(image)
    down, right = jnp.gradient(local_mean(jnp.mean(colour, -1, keepdims=True), 1.0), axis=(0, 1))
    return _doubled(jnp.concatenate([down, right], axis=-1))


def _follow_strokes(drawing: Float[Array, "H W 1"], shape: tuple[int, int]) -> Array:
    """Spread the strokes' directions over the paper between them, the nearest counting most."""
    shrink = _DRAWING_SIDE / max(shape)
    strokes = edges(
        resize(drawing, (max(round(shape[0] * shrink), 2), max(round(shape[1] * shrink), 2)))
    )
    field = sum(
        local_mean(strokes, sigma) * (4 / sigma) ** 2 for sigma in (4.0, 8.0, 16.0, 32.0, 128.0)
    )
    return unit(resize(unit(jnp.asarray(field)), shape))
