"""Texture optimisation (Kwatra et al., 2005), which hides seams with small overlapping patches.

Its search is PatchMatch's (Barnes et al., 2009): each patch tries its neighbours' offsets, and some
at random. A quilt is a good start, so only the patches along its seams take part.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from texjax.ops.grids import CROSS, SQUARE, around, grid, read_patches, update_where, write_patches
from texjax.ops.nearest import best_of
from texjax.ops.staging import stage
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.matches import gaussian_window
from texjax.patch.source import Source
from texjax.patch.torus import neighbour, of_patches, read_offsets

_JUMPS = (3, 8, 24, 64)  # how far from its own offset a guided patch looks at random
_GUESSES = 4  # and how many times it looks anywhere


@stage
def optimise_offsets(
    source: Source,
    offsets: Int[Array, "n m 2"],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None = None,
    guide: GuideChannels | None = None,
    key: PRNGKeyArray | None = None,
    *,
    stride: int,
) -> Int[Array, "n m 2"]:
    """One round, within `extent` pixels.

    A patch is compared with what it and its neighbours vote for. It takes the closest of its own
    offset, theirs, and a pixel each way. With guide channels, which are in the colours' own units,
    a patch that strays from them takes part too. With a key, it also tries offsets at random.
    """
    size, colour, torus = 2 * stride, source.colour, of_patches(period, stride)
    window = gaussian_window(stride, 0.5)
    before, after = np.pad(window[stride:], (0, stride)), np.pad(window[:stride], (stride, 0))
    shares = np.stack([before, window, after]) / (before + window + after)
    votes = [np.outer(shares[y + 1], shares[x + 1]).repeat(colour.shape[-1]) for y, x in SQUARE]

    def update(improved: Int[Array, "n m 2"], places: Int[Array, "k 2"]) -> Int[Array, "n m 2"]:
        theirs = read_offsets(offsets, around(places, SQUARE), torus)
        options = jnp.concatenate([theirs, around(theirs[:, 0], CROSS[1:])], axis=1)
        starts = stride * (places[:, None] - 1)
        if key is not None:
            key_batch = jax.random.fold_in(key, places[0, 0] * offsets.shape[1] + places[0, 1])
            options = jnp.concatenate(
                [options, random_search(key_batch, theirs[:, :1], starts)], axis=1
            )
        corners = starts + options
        patches = read_patches(colour, corners, size).reshape(*corners.shape[:2], -1)
        voted = sum(patches[:, i : i + 1] * share[None, None] for i, share in enumerate(votes))
        errors = jnp.sum((patches - voted) ** 2, axis=-1)
        if guide is not None:
            pixels = around(starts, grid(size, size))
            if period is not None:
                pixels %= jnp.broadcast_to(period, pixels.shape)
            guide_errors = (read_patches(guide.source, corners, size) - guide.wanted(pixels)) ** 2
            if guide.confidence is not None:
                guide_errors *= guide.weights(pixels)[..., None]
            errors += jnp.sum(guide_errors.reshape(*errors.shape, -1), axis=-1)
        framed = (corners >= 0) & (corners + size <= np.array([[source.usable.shape]]))
        usable = framed.all(-1) & read_patches(source.usable, corners, size).all((2, 3))
        return write_patches(improved, places, best_of(options, errors, usable)[:, None, None])

    def random_search(key: PRNGKeyArray, own: Int[Array, "k 1 2"], starts: Array) -> Array:
        near, far = jnp.split(
            jax.random.uniform(key, (len(own), len(_JUMPS) + _GUESSES, 2)), [len(_JUMPS)], 1
        )
        jumps = jnp.round((2 * near - 1) * np.array(_JUMPS)[None, :, None])
        anywhere = far * np.array([[(guide.source if guide else colour).shape[:2]]])
        return jnp.concatenate([own + jumps, anywhere - starts], axis=1).astype(jnp.int32)

    centres = stride * grid(*offsets.shape[:2])
    seams = sum(abs(neighbour(offsets, move, torus) - offsets) for move in CROSS[1:])
    wanted = jnp.any(seams > 0, -1)
    if guide is not None:
        wanted |= guide.error(centres, centres + offsets) > 1e-4
    return update_where(
        wanted & (centres <= extent[None, None]).all(-1), update, offsets, batch=256
    )
