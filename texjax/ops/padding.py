"""Padding an image, whole or as a batch of horizontal strips, which is how a TPU wants it.

A TPU's registers hold 8 members of a batch by 128 channels. Given a batch of one, its compiler
cuts up each layer's input itself, and spends half of the time copying between layouts. When one
kernel joins its strips and the next cuts them again, the two reshapes cancel.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

PADDINGS = {"zeros": "constant", "reflect": "reflect", "wrap": "wrap"}

STRIPS = 8


def pad(image: Float[Array, "h w c"], width: int, padding: str) -> Float[Array, "H W c"]:
    """Add `width` pixels on every side: zeros, a mirror image, or the opposite edge.

    >>> pad(jnp.arange(1.0, 4.0).reshape(1, 3, 1), 1, "wrap")[1, :, 0].tolist()
    [3.0, 1.0, 2.0, 3.0, 1.0]
    """
    return jnp.pad(image, ((width, width), (width, width), (0, 0)), PADDINGS[padding])


def wrap(image: Float[Array, "h w c"], rim: tuple[int, int]) -> Float[Array, "H W c"]:
    """Add so many rows above and below, and columns on each side, from the opposite edges."""
    return jnp.pad(image, ((rim[0],) * 2, (rim[1],) * 2, (0, 0)), "wrap") if any(rim) else image


def divides(image: Float[Array, "h w c"], multiple: int = 1) -> bool:
    """Say whether the image cuts into equal strips, each with a `multiple` of rows."""
    return len(image) % (STRIPS * multiple) == 0


def to_strips(image: Float[Array, "h w c"]) -> Float[Array, "n rows w c"]:
    return image.reshape(STRIPS, -1, *image.shape[1:])


def from_strips(strips: Float[Array, "n rows w c"]) -> Float[Array, "h w c"]:
    return strips.reshape(-1, *strips.shape[2:])


def pad_strips(
    strips: Float[Array, "n rows w c"], width: int, padding: str
) -> Float[Array, "n ROWS W c"]:
    """Give each strip `width` rows of its neighbours, and the image's padding around them all.

    `width` must be less than both sides of a strip.
    """
    if not width:
        return strips
    above, below = _beyond(strips[:1], strips[-1:], 1, width, padding)
    above = jnp.concatenate([above, strips[:-1, -width:]])
    below = jnp.concatenate([strips[1:, :width], below])
    strips = jnp.concatenate([above, strips, below], axis=1)
    left, right = _beyond(strips, strips, 2, width, padding)
    return jnp.concatenate([left, strips, right], axis=2)


def _beyond(first: Array, last: Array, axis: int, width: int, padding: str) -> tuple[Array, Array]:
    """Return what lies before the start of `first` and after the end of `last`, along `axis`."""
    skip = int(padding == "reflect")
    start = jax.lax.slice_in_dim(first, skip, skip + width, axis=axis)
    end = jax.lax.slice_in_dim(last, -skip - width, last.shape[axis] - skip, axis=axis)
    if padding == "reflect":
        return (start, end) if width == 1 else (jnp.flip(start, axis), jnp.flip(end, axis))
    return (end, start) if padding == "wrap" else (jnp.zeros_like(start), jnp.zeros_like(end))
