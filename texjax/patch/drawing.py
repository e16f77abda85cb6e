"""Drawing from a nearest-neighbour field by voting (Wexler et al., 2007), a strip at a time."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from texjax.ops.grids import (
    around,
    grid,
)
from texjax.ops.staging import stage
from texjax.ops.voting import vote
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.matches import Matches, gaussian_window

_STRIP = 128  # rows of patches that are drawn at once
_WRONG_LABEL = 1e-4  # what a pixel's vote counts for; about the window's least weight


@stage
def draw(
    pixels: Float[Array, "H W c"],
    matches: Matches,
    labels: GuideChannels | None = None,
    *,
    stride: int,
    shape: tuple[int, int],
) -> Float[Array, "h w c"]:
    """Blend the patches, under a window that is narrow enough not to blur.

    With `labels`, each pixel favours the patches that have its own. Otherwise an outline that the
    exemplar lacks would follow the patches' grid, in steps.
    """
    window = jnp.asarray(gaussian_window(stride, 0.3))
    carried = pixels.shape[-1] - matches.biases.shape[-1]

    def draw_strip(top: Int[Array, ""]) -> Float[Array, "rows w c"]:
        offsets, biases = (jax.lax.dynamic_slice_in_dim(part, top, _STRIP + 1) for part in matches)
        corners = stride * around(jnp.array([top - 1, -1]), grid(*offsets.shape[:2])) + offsets
        biases = jnp.pad(biases, ((0, 0), (0, 0), (0, carried)))
        favour = labels and partial(_favour, labels, stride, top)
        strip = vote(pixels, corners, window, stride, biases=biases, favour=favour)
        return jnp.clip(strip[:, : shape[1]], 0, 1)

    strips = jax.lax.map(draw_strip, jnp.arange(0, len(matches.offsets) - 1, _STRIP))
    return strips.reshape(-1, *strips.shape[2:])[: shape[0]]


def _favour(
    labels: GuideChannels, stride: int, top: Int[Array, ""], corners: Int[Array, "n m 2"]
) -> Float[Array, "n m s s"]:
    squares = stride * around(jnp.array([top, 0]), grid(*corners.shape[:2]))
    places, sources = (around(each, grid(stride, stride)) for each in (squares, corners))
    return jnp.where(labels.error(places, sources) > 0.5, _WRONG_LABEL, 1.0)
