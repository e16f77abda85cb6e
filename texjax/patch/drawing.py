"""Drawing from a nearest-neighbour field by voting (Wexler et al., 2007), a strip at a time."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from texjax.ops.grids import around, grid
from texjax.ops.staging import stage
from texjax.ops.voting import vote
from texjax.patch.guide_channels import GuideChannels
from texjax.patch.matches import gaussian_window, unroll

SHARP, SMOOTH, NEAREST = "sharp", "smooth", "nearest"
_STRIP = 128  # rows of patches that are drawn at once
_WRONG_LABEL = 1e-10  # what a pixel's vote counts for; about the window's least weight


class Matches(NamedTuple):
    """Where each patch is copied from, and the colour that is added to it."""

    offsets: Int[Array, "n m 2"]
    shifts: Float[Array, "n m 2"]  # to add to the offsets
    biases: Float[Array, "n m c"]


@stage
def draw(
    pixels: Float[Array, "H W c"],
    matches: Matches,
    period: Int[Array, "2"] | None,
    labels: GuideChannels | None,
    *,
    stride: int,
    shape: tuple[int, int],
    blending: str,
) -> Float[Array, "h w c"]:
    """Blend the patches under a window.

    With `labels`, each pixel favours the patches that have its own. Otherwise an outline that the
    exemplar lacks would follow the patches' grid, in steps.

    Args:
        blending: `SHARP` is a window narrow enough not to blur. `SMOOTH` is bilinear, and so shows
            no steps between biases. `NEAREST` gives only values that `pixels` has.
    """
    whole = jnp.round(matches.shifts)
    matches = Matches(
        matches.offsets + whole.astype(jnp.int32), matches.shifts - whole, matches.biases
    )
    matches = Matches(*(unroll(part, period, stride) for part in matches))
    distances = abs((np.arange(2 * stride, dtype=np.float32) + 0.5) / stride - 1)
    windows = {SHARP: gaussian_window(stride, 0.2), SMOOTH: 1 - distances, NEAREST: 1 - distances}
    window, carried = jnp.asarray(windows[blending]), pixels.shape[-1] - matches.biases.shape[-1]

    def draw_strip(top: Int[Array, ""]) -> Float[Array, "rows w c"]:
        offsets, shifts, biases = (
            jax.lax.dynamic_slice_in_dim(p, top, _STRIP + 1) for p in matches
        )
        corners = stride * around(jnp.array([top - 1, -1]), grid(*offsets.shape[:2])) + offsets
        favour = labels and partial(_favour, labels, stride, top)
        if blending == NEAREST:
            return vote(pixels, corners, window, stride, favour=favour, blend=False)[:, : shape[1]]
        biases = jnp.pad(biases, ((0, 0), (0, 0), (0, carried)))
        strip = vote(pixels, corners, window, stride, biases=biases, favour=favour)
        moved = _interpolated(shifts, window, strip.shape[-1])
        # The conditional also keeps XLA from voting again for each of a pixel's neighbours.
        strip = jax.lax.cond(shifts.any(), _resampled, lambda image, _: image, strip, moved)
        return jnp.clip(strip[:, : shape[1]], 0, 1)

    strips = jax.lax.map(draw_strip, jnp.arange(0, len(matches.offsets) - 1, _STRIP))
    return strips.reshape(-1, *strips.shape[2:])[: shape[0]]


def _interpolated(
    shifts: Float[Array, "n m 2"], window: Array, channels: int
) -> Float[Array, "2 h _"]:
    """The patches' shifts, blended as their pixels are, and repeated for each channel."""
    after, before = window.reshape(2, -1)
    share, planes = after / (after + before), jnp.moveaxis(shifts, -1, 0)
    across = jnp.repeat(share, channels)[None, None, None]
    rows = planes[..., :-1, None] + across * jnp.diff(planes, axis=2)[..., None]
    rows = rows.reshape(2, len(shifts), 1, -1)
    down = rows[:, :-1] + share[None, None, :, None] * jnp.diff(rows, axis=1)
    return down.reshape(2, -1, rows.shape[-1])


def _resampled(
    image: Float[Array, "h w c"], shifts: Float[Array, "2 h w*c"]
) -> Float[Array, "h w c"]:
    """Read up to half a pixel away, by Taylor's series, with no overshoot.

    The first term alone would sharpen the grain, and with all of the second it would be blurred.
    """
    height, width, channels = image.shape
    # With the channels folded into the rows, every slice is one long run.
    image = image.reshape(height, -1)
    tall = jnp.concatenate([image[:1], image, image[-1:]])
    wide = jnp.concatenate([image[:, :channels], image, image[:, -channels:]], axis=1)
    up, down, left, right = tall[:-2], tall[2:], wide[:, : -2 * channels], wide[:, 2 * channels :]
    y, x = shifts
    slopes = y * (down - up) + x * (right - left)
    bends = y**2 * (down + up - 2 * image) + x**2 * (right + left - 2 * image)
    near = up, down, left, right
    least, most = reduce(jnp.minimum, near, image), reduce(jnp.maximum, near, image)
    return jnp.clip(image + slopes / 2 + bends / 4, least, most).reshape(height, width, channels)


def _favour(
    labels: GuideChannels, stride: int, top: Int[Array, ""], corners: Int[Array, "n m 2"]
) -> Float[Array, "n m s s"]:
    squares = stride * around(jnp.array([top, 0]), grid(*corners.shape[:2]))
    places, sources = (around(each, grid(stride, stride)) for each in (squares, corners))
    return jnp.where(labels.error(places, sources) > 0.5, _WRONG_LABEL, 1.0)
