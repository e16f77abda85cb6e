"""Screened Poisson blending (Darabi et al., 2012), on the grid of patches.

It gives each patch a bias, so that the result has the exemplar's gradients across its seams too.
Links that cross a strong edge are weak. So joints take up the error, and a brick that is made of
two comes out in one tone. A bias is smooth within an element, and one for each patch is enough.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import CROSS, grid, read, read_patches
from texjax.ops.nearest import squared_length
from texjax.ops.staging import stage
from texjax.patch.relaxation import ONWARD, linked, screened_poisson, shown
from texjax.patch.seams import measure_seams, seams
from texjax.patch.source import Source
from texjax.patch.torus import Torus, neighbour, of_patches

FADE = 0.01  # at the quilt's scale
_EDGE = 12.0  # times the median variance between two patches' centres
_FAINTEST_EDGE = 0.01  # of the exemplar's variance
_KEPT = 16.0  # the fidelity of a patch to the pixels that are kept, beside a link's weight of 1
_CONTRAST = 0.9  # the share of a map's that is restored; all of it would steepen the map
_OTHER = 1.0  # deviations; a larger change is to another thing, and not of tone
_MOST_GAIN = 3.0


@stage
def solve_biases(
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    start: Float[Array, "n m c"],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None,
    fade: Float[Array, ""],
    deviation: Float[Array, ""] | None,
    labels: Float[Array, "H W g"] | None,
    kept: Bool[Array, "h w"] | None,
    former: Int[Array, "n m 2"] | None,
    *,
    stride: int,
) -> Float[Array, "n m c"]:
    """Lower Σ weight·(bias − its neighbour's − step)² + fade·bias², from the biases in `start`.

    Args:
        extent: How far the patches that show go, in pixels.
        fade: A bias dies away over about 1/√fade patches.
        deviation: Of a colour picture. Without it, every step is levelled, as suits a map.
        labels: Of `pixels`. A step between two of them is meant to be there, and is left.
        kept: Where the result is to be `pixels` itself, as around a hole.
        former: Other offsets, toward whose tones the result fades, and not toward its own.
    """
    torus, channels = of_patches(period, stride), pixels.shape[-1]
    centres, patches = stride * grid(*offsets.shape[:2]), shown(offsets.shape, extent, stride)
    smooth, limits = jnp.ones((2, *patches.shape)), None
    if deviation is not None:
        smooth, edge = _smoothness(pixels, offsets, extent, torus, deviation, stride)
        limits = deviation**2, edge
    links, measure = linked(patches, torus), partial(_steps, channels, limits)
    measured = measure_seams(
        measure,
        pixels,
        offsets,
        links & seams(offsets, torus),
        torus,
        stride=stride,
        count=channels + 1,
    )
    steps, weights = measured[:-1] * smooth[None], links * smooth * (1 + 1e-3 - measured[-1])
    # A patch on an edge fades as little as it is linked, and so takes its neighbours' biases.
    fidelities = fade * (weights[0] + weights[1]) / 2
    if labels is not None:
        here = read(labels, centres + offsets)
        gaps = jnp.stack([neighbour(here, move, torus) - here for move in ONWARD])
        weights *= squared_length(gaps) < 0.5

    values = jnp.zeros_like(start)
    if former is not None and deviation is not None:
        values = read(pixels, centres + former) - read(pixels, centres + offsets)
        values /= 1 + (squared_length(values)[..., None] / (_OTHER * deviation) ** 2) ** 4
    if kept is not None:
        shares, values = _kept_biases(pixels, offsets, kept, stride, robust=deviation is not None)
        fidelities += _KEPT * shares * patches

    def solve(steps: Array, values: Array, start: Array) -> Array:
        return screened_poisson(steps, weights, values, fidelities, start, torus)

    return jnp.moveaxis(
        jax.vmap(solve)(steps, *(jnp.moveaxis(x, -1, 0) for x in (values, start))), 0, -1
    )


@stage
def restore_contrast(
    source: Source,
    offsets: Int[Array, "n m 2"],
    biases: Float[Array, "n m c"],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None,
    kept: Bool[Array, "h w"] | None,
    *,
    stride: int,
) -> Float[Array, "n m c"]:
    """Levelling takes a smooth map toward its mean. Raise its low frequencies to make up."""
    torus, patches = of_patches(period, stride), shown(offsets.shape, extent, stride)
    weights, centres = 4.0 * linked(patches, torus), stride * grid(*offsets.shape[:2])
    fixed = jnp.zeros_like(patches) if kept is None else read(kept, centres)

    def restore(pixels: Array, biases: Array) -> Array:
        copied, mean = read(pixels, centres + offsets), partial(jnp.mean, where=patches)
        levelled = copied + biases - mean(copied + biases)
        low = screened_poisson(
            0 * weights, weights, ~fixed * levelled, 1.0 + 99 * fixed, 0 * levelled, torus
        )
        # A guide may have asked for a part of the exemplar that varies less than all of it does.
        own = jnp.var(pixels[::4, ::4], where=source.usable[::4, ::4])
        variance = jnp.minimum(own, 2 * jnp.var(copied, where=patches))
        # The gain that solves var(levelled + gain·low) = variance.
        a, b = mean(low**2) + 1e-12, mean(low * levelled)
        lost = jnp.maximum(_CONTRAST**2 * variance - mean(levelled**2), 0)
        gain = (jnp.sqrt(b**2 + a * lost + 1e-30) - b) / a
        return biases + jnp.clip(gain, 0, _MOST_GAIN - 1) * low

    return jax.vmap(restore, -1, -1)(source.pixels, biases)


def _steps(
    channels: int,
    limits: tuple[Array, Array] | None,
    theirs: Float[Array, "k d"],
    ours: Float[Array, "k d"],
) -> Float[Array, "k _"]:
    """How much lighter theirs is, and then how surely that is two different things meeting.

    It is if the step's square passes the first of the `limits`, or its variance the second.
    """
    differences, count = theirs - ours, ours.shape[1] // channels
    average = np.tile(np.eye(channels, dtype=np.float32), (count, 1)) / count
    steps = jnp.matmul(differences, average, precision="highest")
    if limits is None:
        return jnp.pad(steps, ((0, 0), (0, 1)))
    squares = squared_length(steps)
    variances = jnp.sum(differences**2, axis=1) / count - squares
    alike = 1 / (1 + (squares / limits[0] + 2 * variances / limits[1])[:, None] ** 2)
    return jnp.concatenate([alike * steps, 1 - alike], axis=1)


def _smoothness(
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    extent: Int[Array, "2"],
    torus: Torus | None,
    deviation: Float[Array, ""],
    stride: int,
) -> tuple[Float[Array, "2 n m"], Float[Array, ""]]:
    """Near 0 for a link with an edge between its patches' centres, and what counts as an edge."""
    places = stride * grid(*offsets.shape[:2]) + offsets
    moves = np.concatenate([CROSS[:1], stride // 2 * CROSS[1:], stride * CROSS[1:]])
    centre, *arms = (read(pixels, places + move[None, None]) for move in moves)
    up, left, right, down = (
        squared_length(near - centre) + squared_length(far - near)
        for near, far in zip(arms[:4], arms[4:], strict=True)
    )
    theirs = neighbour(left, ONWARD[0], torus), neighbour(up, ONWARD[1], torus)
    squares = jnp.maximum(jnp.stack([right, down]), jnp.stack(theirs))
    sample = read(squares.min(0), grid(32, 32) * extent[None, None] // (32 * stride))
    edge = _EDGE * jnp.median(sample) + _FAINTEST_EDGE * deviation**2
    return 1 / (1 + (squares / edge) ** 2) + 1e-6, edge


def _kept_biases(
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    kept: Bool[Array, "h w"],
    stride: int,
    *,
    robust: bool,
) -> tuple[Float[Array, "n m"], Float[Array, "n m c"]]:
    """The share of each patch's middle that is kept, and the bias that would match it there."""
    squares = stride * grid(*offsets.shape[:2]) - stride // 2
    squares = jnp.maximum(squares, 0)
    inside = read_patches(kept, squares, stride)[..., None]
    own, copied = read_patches(pixels, jnp.stack([squares, squares + offsets]), stride)
    counts = jnp.sum(inside, axis=(2, 3))
    differences = inside * (own - copied)
    biases = jnp.sum(differences, axis=(2, 3)) / jnp.maximum(counts, 1)
    if robust:
        errors = jnp.sum(differences**2, axis=(2, 3, 4))[..., None] / jnp.maximum(counts, 1)
        biases *= squared_length(biases)[..., None] / (errors + 1e-9)
    return counts[..., 0] / stride**2, biases
