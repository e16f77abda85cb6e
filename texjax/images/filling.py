"""Filling a picture's transparent parts with shifted copies of it (after He and Sun, 2012).

Each round takes the one offset that covers most of what is missing and agrees best around it, so a
regular pattern goes on in step. It is far rougher than `inpaint`, but it is a few FFTs, and gives
the same under `jit`. That suits an exemplar, of which only the statistics are wanted.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import blur
from texjax.ops.sharding import varying_like

_ROUNDS = 12


def fill_by_offsets(
    layers: Float[Array, "h w n"], colour: Float[Array, "h w c"], known: Bool[Array, "h w"]
) -> Float[Array, "h w n"]:
    """Fill `layers` by offsets that suit `colour`. No pixel is read that is not `known`."""
    height, width, channels = colour.shape
    size = 2 * height, 2 * width
    stack = jnp.where(known[..., None], jnp.concatenate([colour, layers], axis=-1), 0)
    mean = jnp.sum(stack, axis=(0, 1), keepdims=True) / jnp.maximum(jnp.sum(known), 1)
    stack = jnp.concatenate([stack - mean, jnp.ones_like(stack[..., :1])], -1) * known[..., None]
    variance = jnp.sum(stack[..., :channels] ** 2) / jnp.maximum(jnp.sum(known), 1) + 1e-6

    def products(here: Array, there: Array) -> Float[Array, "H W"]:
        """Σ here[p]·there[p − offset], at every offset."""
        ours, theirs = (jnp.fft.rfft2(x, size, axes=(0, 1)) for x in (here, there))
        return jnp.fft.irfft2(jnp.sum(ours * theirs.conj(), axis=-1), size)

    def fill(stack: Array, _: None) -> tuple[Array, None]:
        colour, filled = stack[..., :channels], stack[..., -1:]
        ring = filled * (blur(1 - filled, 2.0, radius=4) > 0.01)
        squares = squared_length(colour)[..., None]
        errors = products(
            ring * jnp.concatenate([squares, -2 * colour, filled], axis=-1),
            jnp.concatenate([filled, colour, squares], axis=-1),
        )
        # An offset that compares few pixels is taken to match by chance.
        errors = (errors / variance + 2 * 32) / (jnp.round(products(ring, filled)) + 32)
        scores = jnp.round(products(1 - filled, filled)) * jnp.exp(-2 * errors)
        offset = jnp.stack(jnp.unravel_index(jnp.argmax(scores), size))
        moved = jnp.roll(jnp.pad(stack, ((0, height), (0, width), (0, 0))), offset, (0, 1))
        return jnp.where(filled > 0, stack, moved[:height, :width]), None

    stack, _ = jax.lax.scan(fill, varying_like(stack, stack), length=_ROUNDS)
    return jnp.where(known[..., None], layers, (stack[..., :-1] + mean)[..., channels:].clip(0, 1))
