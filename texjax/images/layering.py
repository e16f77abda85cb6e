"""Laying one texture through another, as grass grows between stones, with no cross-fade.

Each pixel goes to the texture that is higher there, once a mask has raised the second. Without real
heights, estimates are flattened within each element by the domain transform (Gastal and Oliveira,
2011), and so is the mask. A stone then stays or goes whole, and the boundary runs along its edge.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from texjax.arrays import colour_of
from texjax.ops.padding import wrap
from texjax.ops.pyramid import local_mean, resize

_RIM = 48  # pixels around a tile, further than the filters reach
_REACH = 40.0  # pixels, over which an element is flattened where it has no edge
_BARRIER = 25.0  # the distance across a pixel of an edge, for its strength above the usual
_BEND = 4.0  # by which flattening may multiply a grey's distance from black or from white
_SPECKS = 2.0  # pixels: the blur of a majority vote, which clears the flattening's streaks
_CLOSING = 0.12  # of a tile's side, over which a mask that doesn't tile is made to


def shows_second(
    colours: tuple[Array, Array],
    heights: tuple[Array, Array],
    mask: Float[Array, "n m 1"],
    *,
    estimated: bool,
    wraps: tuple[bool, bool],
) -> Bool[Array, "h w 1"]:
    """Mark where the second of two textures shows: on about the mask's share of each area."""
    shape, rim = colours[0].shape[:2], (_RIM * wraps[0], _RIM * wraps[1])
    mask = resize(mask, shape).clip(0, 1)
    for axis in (axis for axis in (0, 1) if wraps[axis]):
        mask = _closed(mask.swapaxes(0, axis)).swapaxes(0, axis)
    lead, share = local_mean(wrap(heights[0] - heights[1], rim), 1.0 + estimated), wrap(mask, rim)
    if estimated:
        edges = sum(_edges(wrap(colour_of(colour), rim)) for colour in colours)
        steps = 1 + _BARRIER * jnp.maximum(edges / (jnp.mean(edges) + 1e-9) - 1, 0)
        flat = _flattened(jnp.concatenate([lead, share], axis=-1), steps)
        lead, share = flat[..., :1] + 0.3 * lead, flat[..., 1:]
    inner = np.s_[rim[0] : rim[0] + shape[0], rim[1] : rim[1] + shape[1]]
    lead, share = lead[inner], share[inner].clip(1 - _BEND * (1 - mask), _BEND * mask)
    levels = np.linspace(0, 1, 33, dtype=np.float32)
    shown = lead <= jnp.interp(share, levels, jnp.quantile(lead[::3, ::3], levels))
    if estimated:
        shown = local_mean(wrap(jnp.float32(shown), rim), _SPECKS)[inner] > 0.5
    return (mask > 0.002) & (shown | (mask > 0.998))


def _closed(mask: Float[Array, "h w 1"]) -> Float[Array, "h w 1"]:
    """Bend the top and the bottom of a mask until they meet, as far as they step apart."""
    places = np.linspace(0, 1, len(mask), dtype=np.float32)[:, None, None]
    fades = (1 - places / _CLOSING).clip(0) - (1 - places[::-1] / _CLOSING).clip(0)
    return (mask + fades * (mask[-1:] - mask[:1]) / 2).clip(0, 1)


def _edges(colour: Float[Array, "h w c"]) -> Float[Array, "h w 1"]:
    soft = local_mean(colour, 1.5) / (jnp.std(colour, axis=(0, 1)).mean() + 1e-6)
    squares = sum(slopes**2 for slopes in jnp.gradient(soft, axis=(0, 1)))
    return jnp.mean(squares, axis=-1, keepdims=True)


def _flattened(image: Float[Array, "h w c"], steps: Float[Array, "h w 1"]) -> Float[Array, "h w c"]:
    """Blur by recursive filters each way, as if each pixel were so many `steps` across."""

    def follow(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] + row[1] * (before - row[0]),) * 2

    for reach in _REACH, _REACH / 2, _REACH / 4:
        for _ in range(2):
            for reverse in False, True:
                rows = image, jnp.exp(-steps / reach)
                image = jax.lax.scan(follow, image[-reverse], rows, reverse=reverse)[1]
            image, steps = image.swapaxes(0, 1), steps.swapaxes(0, 1)
    return image
