"""Texture optimisation (Kwatra et al., 2005), which hides seams with small overlapping patches.

Its search is PatchMatch's (Barnes et al., 2009): each patch tries its neighbours' offsets, and some
at random. A quilt is a good start, so only the patches along its seams take part.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from texjax.ops.grids import (
    CROSS,
    SQUARE,
    around,
    grid,
    patch_reader,
    read,
    read_patches,
    update_where,
    write_patches,
)
from texjax.ops.nearest import best_of
from texjax.ops.platforms import CPU, Platform, stored, tuned
from texjax.patch.guidance import GuideChannels
from texjax.patch.patches import PatchGrid, gaussian_window, read_offsets
from texjax.patch.source import Source, where_patches_fit

_JUMPS = (3, 8, 24, 64)  # how far from its own offset a guided patch looks at random
_GUESSES = 4  # and how many times it looks anywhere


class RandomSearch(NamedTuple):
    """What PatchMatch needs in order to try offsets at random."""

    key: PRNGKeyArray
    size: Int[Array | np.ndarray, "2"]  # of the exemplar, within its frame


def optimise_offsets(
    number: Int[Array, ""],
    offsets: Int[Array, "n m 2"],
    source: Source,
    patches: PatchGrid,
    guide: GuideChannels | None = None,
    search: RandomSearch | None = None,
) -> tuple[Int[Array, "n m 2"], None]:
    """Take one round of texture optimisation, as a loop's step.

    A patch is compared with what it and its neighbours vote for. It takes the closest of its own
    offset, theirs, and a pixel each way. With guide channels, which are in the colours' own units,
    a patch that strays from them takes part too.
    """
    stride, size, colours = patches.stride, 2 * patches.stride, source.colour.shape[-1]
    window = gaussian_window(stride, 0.5)
    before, after = np.pad(window[stride:], (0, stride)), np.pad(window[:stride], (stride, 0))
    shares = np.stack([before, window, after]) / (before + window + after)
    votes = [np.outer(shares[y + 1], shares[x + 1]).repeat(colours) for y, x in SQUARE]
    fits = where_patches_fit(jnp.pad(source.usable, 1), size)  # whose rim stands for all outside

    def update(
        read_colour: Callable[[Array], Array], axis: int, improved: Array, places: Int[Array, "k 2"]
    ) -> Array:
        theirs = read_offsets(offsets, around(places, SQUARE), patches.torus)
        options = jnp.concatenate([theirs, around(theirs[:, 0], CROSS[1:])], axis=1)
        starts = stride * (places[:, None] - 1)
        if search is not None:
            tries = random_search(search, places, theirs[:, :1], starts)
            options = jnp.concatenate([options, tries], axis=1)
        corners = starts + options
        each = jnp.moveaxis(corners, 1, axis)
        offered = read_colour(each).reshape(*each.shape[:2], -1)
        voted = sum(  # Written out, this is several times as fast as a reduction.
            jax.lax.index_in_dim(offered, i, axis) * share[None, None]
            for i, share in enumerate(votes)
        )
        errors = jnp.sum((offered - stored(jnp.asarray(voted))) ** 2, axis=-1)
        if guide is not None:
            pixels = around(jnp.moveaxis(starts, 1, axis), grid(size, size))
            if patches.period is not None:
                pixels %= jnp.broadcast_to(patches.period, pixels.shape)
            guide_errors = (read_patches(guide.source, each, size) - guide.wanted(pixels)) ** 2
            if guide.confidence is not None:
                guide_errors *= guide.weights(pixels)[..., None]
            errors += jnp.sum(guide_errors.reshape(*errors.shape, -1), axis=-1)
        best = best_of(options, jnp.moveaxis(errors, axis, 1), read(fits, corners + 1))
        return write_patches(improved, places, best[:, None, None])

    def random_search(
        search: RandomSearch, places: Array, own: Int[Array, "k 1 2"], starts: Array
    ) -> Array:
        def draw(first: Int[Array, "2"]) -> Array:
            key = jax.random.fold_in(search.key, number << 26 ^ first[0] << 13 ^ first[1])
            return jax.random.uniform(key, (CPU.patches, len(_JUMPS) + _GUESSES, 2), jnp.float32)

        # Every platform draws in the CPU's batches, and so tries the same offsets.
        draws = jax.vmap(draw)(places[:: CPU.patches])
        near, far = jnp.split(draws.reshape(-1, *draws.shape[2:])[: len(own)], [len(_JUMPS)], 1)
        jumps = jnp.round((2 * near - 1) * np.array(_JUMPS, np.float32)[None, :, None])
        anywhere = far * search.size[None, None]
        return jnp.concatenate([own + jumps, anywhere - starts], axis=1).astype(jnp.int32)

    def update_all(platform: Platform, wanted: Array) -> Array:
        colour = patch_reader(platform, source.colour, size, len(SQUARE) * platform.patches)
        axis = 0 if platform.dense else 1  # of the options, as a TPU would pad a short second one
        return update_where(wanted, partial(update, colour, axis), offsets, batch=platform.patches)

    seams = sum(abs(patches.neighbour(offsets, move) - offsets) for move in CROSS[1:])
    wanted = jnp.any(seams > 0, -1)
    if guide is not None:
        wanted |= guide.error(patches.centres, patches.centres + offsets) > 1e-4
    return tuned(update_all, wanted & patches.shown()), None
