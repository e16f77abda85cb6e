"""Numbering label maps that are traced, as `inputs/labels.py` numbers those that have values.

That one checks a file before JAX is imported, and its arrays' shapes depend on the colours. Here
there are always `MOST_LABELS`, and nothing can be refused: a pixel takes the nearest label.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from texjax.arrays import Pixels
from texjax.inputs.labels import MOST_LABELS, NOISE, Labels, find_labels, thinned
from texjax.inputs.tracing import values_of
from texjax.ops.pooling import pool


def number_labels(source: Pixels, target: Pixels) -> Labels:
    """Both are RGBA, and either may have values."""
    if (values := values_of(source)) is None:
        colours = _palette(jnp.asarray(thinned(source)))
        ours = _nearest(jnp.asarray(thinned(source)), colours)
    else:
        colours, ours = map(jnp.asarray, find_labels(values, "the source's label map"))
    if (values := values_of(target)) is None:
        return Labels(ours, _nearest(jnp.asarray(thinned(target)), colours), len(colours))
    wanted, theirs = map(jnp.asarray, find_labels(values, "the target's label map"))
    return Labels(ours, _nearest(wanted[None], colours)[0][theirs], len(colours))


@jax.jit
def _palette(pixels: Float[Array, "h w 4"]) -> Float[Array, "labels 4"]:
    """All its colours if they are few, and otherwise the commonest of its flat regions."""
    codes = jnp.sum(jnp.round(255 * pixels).astype(jnp.uint32) << _shifts(8), axis=-1).ravel()
    _, first, counts = jnp.unique(codes, True, return_counts=True, size=MOST_LABELS + 1)
    colours = pixels.reshape(-1, 4)
    few = jnp.where(counts[:-1, None] > 0, colours[first[:-1]], jnp.inf)

    padded = jnp.pad(pixels, ((2, 2), (2, 2), (0, 0)), "edge")
    spread = sum(pool(sign * padded, "max", size=5, stride=1) for sign in (1, -1))
    bins = jnp.sum(jnp.round(15 * pixels).astype(jnp.uint32) << _shifts(4), axis=-1).ravel()

    def commonest(left: Bool[Array, " n"], _: None) -> tuple[Array, Array]:
        members = left & (bins == jnp.argmax(jnp.bincount(bins, left * 1.0, length=1 << 16)))
        colour = jnp.mean(colours, axis=0, where=members[:, None])
        colour = jnp.where(jnp.sum(left) < max(4, left.size // 20_000), jnp.inf, colour)
        return left & (abs(colours - colour[None]).max(-1) > NOISE), colour

    _, flat = jax.lax.scan(commonest, jnp.max(spread, -1).ravel() < 0.02, length=MOST_LABELS)
    return jnp.where(counts[-1] > 0, flat, few)


def _shifts(bits: int) -> Array:
    return bits * jnp.arange(4, dtype=jnp.uint32)[None, None]


def _nearest(pixels: Float[Array, "h w 4"], colours: Float[Array, "n 4"]) -> Int[Array, "h w"]:
    return jnp.argmin(abs(pixels[None] - colours[:, None, None]).max(-1), axis=0)
