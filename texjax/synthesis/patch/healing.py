"""Hiding seams with small overlapping patches, scale by scale, and drawing the result.

Patch (i, j) is `2 * stride` pixels wide and centred on the result's pixel `stride * (i, j)`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from texjax.ops.grids import (
    CROSS,
    SQUARE,
    around,
    grid,
    read,
    read_patches,
    update_where,
    write_patches,
)
from texjax.ops.staging import stage
from texjax.ops.voting import vote
from texjax.synthesis.patch.source import Source
from texjax.synthesis.patch.steering import Steering
from texjax.synthesis.patch.torus import beside, of_patches, read_offsets

_STRIP = 128  # rows of patches that are drawn at once
_JUMPS = (3, 8, 24, 64)  # how far from its own offset a steered patch looks at random
_GUESSES = 4  # and how many times it looks anywhere
_WRONG_LABEL = 1e-4  # what a pixel's vote counts for; about the window's least weight


class Field(NamedTuple):
    """Where each patch is copied from, and the colour that is added to it."""

    offsets: Int[Array, "n m 2"]
    tints: Float[Array, "n m c"]


@stage
def heal(
    source: Source,
    offsets: Int[Array, "n m 2"],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None = None,
    steering: Steering | None = None,
    key: PRNGKeyArray | None = None,
    *,
    stride: int,
) -> Int[Array, "n m 2"]:
    """One round of texture optimisation (Kwatra et al., 2005), along the seams within `extent`.

    A patch is compared with what it and its neighbours vote for. It takes the closest of its own
    offset, theirs, and a pixel each way. With a steering, which is in the colours' own units, a
    patch that misfits takes part too, and tries offsets at random as in PatchMatch (Barnes et al.,
    2009).
    """
    size, colour, torus = 2 * stride, source.colour, of_patches(period, stride)
    window = _gaussian(stride, 0.5)
    before, after = np.pad(window[stride:], (0, stride)), np.pad(window[:stride], (stride, 0))
    shares = np.stack([before, window, after]) / (before + window + after)
    votes = [np.outer(shares[y + 1], shares[x + 1]).repeat(colour.shape[-1]) for y, x in SQUARE]

    def update(healed: Int[Array, "n m 2"], places: Int[Array, "k 2"]) -> Int[Array, "n m 2"]:
        theirs = read_offsets(offsets, around(places, SQUARE), torus)
        options = jnp.concatenate([theirs, around(theirs[:, 0], CROSS[1:])], axis=1)
        starts = stride * (places[:, None] - 1)
        if key is not None:
            luck = jax.random.fold_in(key, places[0, 0] * offsets.shape[1] + places[0, 1])
            options = jnp.concatenate([options, guesses(luck, theirs[:, :1], starts)], axis=1)
        corners = starts + options
        patches = read_patches(colour, corners, size).reshape(*corners.shape[:2], -1)
        voted = sum(patches[:, i : i + 1] * share[None, None] for i, share in enumerate(votes))
        errors = jnp.sum((patches - voted) ** 2, axis=-1)
        if steering is not None:
            pixels = around(starts, grid(size, size))
            if period is not None:
                pixels %= jnp.broadcast_to(period, pixels.shape)
            misfits = (read_patches(steering.source, corners, size) - steering.wanted(pixels)) ** 2
            if steering.trust is not None:
                misfits *= steering.weights(pixels)[..., None]
            errors += jnp.sum(misfits.reshape(*errors.shape, -1), axis=-1)
        framed = (corners >= 0) & (corners + size <= np.array([[source.usable.shape]]))
        usable = framed.all(-1) & read_patches(source.usable, corners, size).all((2, 3))
        best = jnp.argmin(jnp.where(usable, errors, jnp.inf), axis=1)
        return write_patches(healed, places, options[jnp.arange(len(best)), best, None, None])

    def guesses(key: PRNGKeyArray, own: Int[Array, "k 1 2"], starts: Array) -> Array:
        near, far = jnp.split(
            jax.random.uniform(key, (len(own), len(_JUMPS) + _GUESSES, 2)), [len(_JUMPS)], 1
        )
        jumps = jnp.round((2 * near - 1) * np.array(_JUMPS)[None, :, None])
        anywhere = far * np.array([[(steering.source if steering else colour).shape[:2]]])
        return jnp.concatenate([own + jumps, anywhere - starts], axis=1).astype(jnp.int32)

    centres = stride * grid(*offsets.shape[:2])
    seams = sum(abs(beside(offsets, move, torus) - offsets) for move in CROSS[1:])
    wanted = jnp.any(seams > 0, -1)
    if steering is not None:
        wanted |= steering.misfit(centres, centres + offsets) > 1e-4
    return update_where(
        wanted & (centres <= extent[None, None]).all(-1), update, offsets, batch=256
    )


@stage
def enlarge(field: Field, *, shape: tuple[int, int]) -> Field:
    """The same copies at twice the scale."""
    parents = (grid(*shape) + 1) // 2
    return Field(2 * read(field.offsets, parents), read(field.tints, parents))


@stage
def unroll(field: Field, period: Int[Array, "2"], *, stride: int) -> Field:
    """Follow a torus's last patches with its first, so that it can be read as a plain grid."""
    torus = of_patches(period, stride)
    assert torus is not None
    home, back = torus.home(jnp.minimum(grid(*field.offsets.shape[:2]), torus.counts[None, None]))
    return Field(read(field.offsets, home) - back, read(field.tints, home))


@stage
def draw(
    pixels: Float[Array, "H W c"],
    field: Field,
    labels: Steering | None = None,
    *,
    stride: int,
    shape: tuple[int, int],
) -> Float[Array, "h w c"]:
    """Blend the patches, under a window that is narrow enough not to blur.

    With `labels`, each pixel favours the patches that have its own. Otherwise an outline that the
    exemplar lacks would follow the patches' grid, in steps.
    """
    window = jnp.asarray(_gaussian(stride, 0.3))
    carried = pixels.shape[-1] - field.tints.shape[-1]

    def draw_strip(top: Int[Array, ""]) -> Float[Array, "rows w c"]:
        offsets, tints = (jax.lax.dynamic_slice_in_dim(part, top, _STRIP + 1) for part in field)
        corners = stride * around(jnp.array([top - 1, -1]), grid(*offsets.shape[:2])) + offsets
        tints = jnp.pad(tints, ((0, 0), (0, 0), (0, carried)))
        favour = labels and partial(_favour, labels, stride, top)
        strip = vote(pixels, corners, window, stride, tints=tints, favour=favour)
        return jnp.clip(strip[:, : shape[1]], 0, 1)

    strips = jax.lax.map(draw_strip, jnp.arange(0, len(field.offsets) - 1, _STRIP))
    return strips.reshape(-1, *strips.shape[2:])[: shape[0]]


def _favour(
    labels: Steering, stride: int, top: Int[Array, ""], corners: Int[Array, "n m 2"]
) -> Float[Array, "n m s s"]:
    squares = stride * around(jnp.array([top, 0]), grid(*corners.shape[:2]))
    places, sources = (around(each, grid(stride, stride)) for each in (squares, corners))
    return jnp.where(labels.misfit(places, sources) > 0.5, _WRONG_LABEL, 1.0)


def _gaussian(stride: int, sigma: float) -> np.ndarray:
    """Weights across a patch. `sigma` is in strides."""
    distances = (np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1
    return np.exp(-0.5 * (distances / sigma) ** 2)
