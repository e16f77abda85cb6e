"""Hiding the seams that are left, by a bias and a shift for each patch.

Both measure a difference across each seam, and spread it by one screened Poisson solver.

Biases give the result the exemplar's gradients across its seams too (Darabi et al., 2012). Links
that cross a strong edge are weak. So joints take up the error, and a brick that is made of two
comes out in one tone. A bias is smooth within an element, and one for each patch is enough.

Shifts register the pieces to a fraction of a pixel. No row of a photo is quite level, or a whole
number of pixels from the next, so a thin line jogs at a seam however well the pieces were chosen.
Each jog is measured as Lucas and Kanade (1981) measure motion.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import (
    CROSS,
    around,
    grid,
    patch_reader,
    read,
    read_patches,
    update_where,
    write_patches,
)
from texjax.ops.nearest import squared_length
from texjax.ops.platforms import Platform, tuned
from texjax.patch.patches import ONWARD, PatchGrid, read_offsets, screened_poisson
from texjax.patch.source import Source

FADE = 0.01  # of a shift, and of a bias at the quilt's scale
_EDGE = 12.0  # times the median variance between two patches' centres
_FAINTEST_EDGE = 0.01  # of the exemplar's variance
_KEPT = 16.0  # the fidelity of a patch to the pixels that are kept, beside a link's weight of 1
_CONTRAST = 0.9  # the share of a map's that is restored; all of it would steepen the map
_MOST_GAIN = 3.0  # of a map's low frequencies

_LARGEST_JOG = 2.5  # pixels
_FAINT = 0.03  # of the exemplar's deviation: the slope of a line too faint to measure
_LINE = 8.0  # the weight of a seam that a line crosses, beside a link within a piece
_LOOSE = 0.35  # pixels: the error in a jog that makes it doubtful
_SEAM = 0.1  # of a seam that none crosses
_STRETCH = 0.1  # and of a link along the shift, as only a shear bends a row
_UNSEEN = 0.1  # pixels; a smaller shift is dropped, so that the copy stays exact


def solve_biases(
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    start: Float[Array, "n m c"],
    patches: PatchGrid,
    fade: Float[Array, ""],
    deviation: Float[Array, ""] | None,
    labels: Float[Array, "H W g"] | None,
    kept: Bool[Array, "h w"] | None,
    quilted: Int[Array, "n m 2"] | None,
) -> Float[Array, "n m c"]:
    """Lower Σ weight·(bias − its neighbour's − step)² + fade·bias², from the biases in `start`.

    Args:
        fade: A bias dies away over about 1/√fade patches.
        deviation: Of a colour picture. Without it, every step is levelled, as suits a map.
        labels: Of `pixels`. A step between two of them is meant to be there, and is left.
        kept: Where the result is to be `pixels` itself, as around a hole.
        quilted: The offsets before patch flow. The result then fades toward their tones, which
            use the exemplar evenly, and not toward its own.
    """
    channels, centres, links = pixels.shape[-1], patches.centres, patches.links()
    smooth, limits = jnp.ones(links.shape, jnp.float32), None
    if deviation is not None:
        smooth, edge = _smoothness(pixels, offsets, patches, deviation)
        limits = deviation**2, edge
    measure, crossing = partial(_steps, channels, limits), links & patches.seams(offsets)
    measured = _measure_seams(measure, pixels, offsets, crossing, patches, channels + 1)
    steps, weights = measured[:-1] * smooth[None], links * smooth * (1 + 1e-3 - measured[-1])
    # A patch on an edge fades as little as it is linked, and so takes its neighbours' biases.
    fidelities = fade * (weights[0] + weights[1]) / 2
    if labels is not None:
        here = read(labels, centres + offsets)
        gaps = jnp.stack([patches.neighbour(here, move) - here for move in ONWARD])
        weights *= squared_length(gaps) < 0.5

    values = jnp.zeros_like(start)
    if quilted is not None and deviation is not None:
        values = read(pixels, centres + quilted) - read(pixels, centres + offsets)
        # A change of more than a deviation is to another thing, and not of tone.
        values /= 1 + (squared_length(values)[..., None] / deviation**2) ** 4
    if kept is not None:
        shares, values = _kept_biases(pixels, offsets, kept, patches, robust=deviation is not None)
        fidelities += _KEPT * shares * patches.shown()

    def solve(steps: Array, values: Array, start: Array) -> Array:
        return screened_poisson(patches, steps, weights, values, fidelities, start)

    planes = (jnp.moveaxis(x, -1, 0) for x in (values, start))
    return jnp.moveaxis(jax.vmap(solve)(steps, *planes), 0, -1)


def restore_contrast(
    source: Source,
    offsets: Int[Array, "n m 2"],
    biases: Float[Array, "n m c"],
    patches: PatchGrid,
    kept: Bool[Array, "h w"] | None,
) -> Float[Array, "n m c"]:
    """Raise a smooth map's low frequencies, as levelling has taken it toward its mean."""
    shown, weights, centres = patches.shown(), 4 * jnp.float32(patches.links()), patches.centres
    fixed = jnp.float32(jnp.zeros_like(shown) if kept is None else read(kept, centres))

    def restore(pixels: Array, biases: Array) -> Array:
        copied, mean = read(pixels, centres + offsets), partial(jnp.mean, where=shown)
        levelled = copied + biases - mean(copied + biases)
        free, fidelities = (1 - fixed) * levelled, 1 + 99 * fixed
        low = screened_poisson(patches, 0 * weights, weights, free, fidelities, 0 * free)
        # A guide may have asked for a part of the exemplar that varies less than all of it does.
        own = jnp.var(pixels[::4, ::4], where=source.usable[::4, ::4])
        variance = jnp.minimum(own, 2 * jnp.var(copied, where=shown))
        # The gain that solves var(levelled + gain·low) = variance.
        a, b = mean(low**2) + 1e-12, mean(low * levelled)
        lost = jnp.maximum(_CONTRAST**2 * variance - mean(levelled**2), 0)
        gain = (jnp.sqrt(b**2 + a * lost + 1e-30) - b) / a
        return biases + jnp.clip(gain, 0, _MOST_GAIN - 1) * low

    return jax.vmap(restore, -1, -1)(source.pixels, biases)


def register(
    source: Source,
    offsets: Int[Array, "n m 2"],
    patches: PatchGrid,
    deviation: Float[Array, ""],
    kept: Bool[Array, "h w"] | None,
) -> Float[Array, "n m 2"]:
    """Find what to add to each offset. No patch moves onto unusable pixels, or if it is `kept`."""
    stride, centres, links = patches.stride, patches.centres, patches.links()
    measure, crossing = partial(_jogs, stride + 1, deviation), links & patches.seams(offsets)
    measured = _measure_seams(measure, source.colour, offsets, crossing, patches, 4)
    within = np.array([[1, _STRETCH], [_STRETCH, 1]], np.float32)[..., None, None]
    weights = links[None] * jnp.where(crossing[None], _LINE * measured[2:] + _SEAM * within, within)
    zeros = jnp.zeros_like(weights[0, 0])
    fidelities = zeros + FADE + (0 if kept is None else 4 * jnp.float32(read(kept, centres)))

    def solve(steps: Array, weights: Array) -> Array:
        return screened_poisson(patches, steps, weights, zeros, fidelities, zeros)

    shifts = jnp.moveaxis(jax.vmap(solve)(measured[:2], weights), 0, -1)
    shifts *= jnp.maximum(1 - _UNSEEN**2 / (shifts**2 + 1e-12), 0)
    corners = centres - stride + offsets + jnp.round(shifts).astype(jnp.int32)
    usable = read_patches(source.usable, corners, 2 * stride).all((2, 3)) & (corners >= 0).all(-1)
    return jnp.where(usable[..., None], shifts, jnp.clip(shifts, -0.49, 0.49))


def _measure_seams(
    measure: Callable[[Array, Array], Array],
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    wanted: Bool[Array, "2 n m"],
    patches: PatchGrid,
    count: int,
) -> Float[Array, "count 2 n m"]:
    """Take `count` numbers from `measure(theirs, ours)` for each wanted link, and 0 for the rest.

    It is given one square as each of the two patches has it, (links, pixels · channels). A square
    has `stride + 1` pixels a side, from one centre to the other. About a fifth of links are seams.
    """
    stride = patches.stride

    def measure_all(platform: Platform) -> Array:
        read = patch_reader(platform, pixels, stride + 1, 4 * platform.patches)

        def update(results: Array, places: Int[Array, "k 2"]) -> Array:
            # The neighbour and then the patch itself, for each of its two links.
            pairs = places[None, :, None] + np.stack([ONWARD, 0 * ONWARD])[:, None]
            squares = around(stride * places, stride // 2 * (ONWARD - 1))
            corners = read_offsets(offsets, pairs, patches.torus) + squares[None]
            theirs, ours = read(corners).reshape(2, 2 * len(places), -1)
            numbers = measure(theirs, ours).reshape(-1, 1, 1, 2 * count)
            return write_patches(results, places, numbers)

        zeros = jnp.zeros_like(offsets, pixels.dtype, (*offsets.shape[:2], 2 * count))
        return update_where(wanted.any(0), update, zeros, batch=platform.patches)

    results = tuned(measure_all).reshape(*offsets.shape[:2], 2, count)
    return results.transpose(3, 2, 0, 1) * wanted[None]


def _steps(
    channels: int,
    limits: tuple[Array, Array] | None,
    theirs: Float[Array, "k d"],
    ours: Float[Array, "k d"],
) -> Float[Array, "k _"]:
    """Measure how much lighter theirs is, and then how surely that is two different things meeting.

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
    patches: PatchGrid,
    deviation: Float[Array, ""],
) -> tuple[Float[Array, "2 n m"], Float[Array, ""]]:
    """Weigh each link, near 0 if an edge runs between its centres. Say what counts as an edge."""
    stride, places = patches.stride, patches.centres + offsets
    moves = np.concatenate([CROSS[:1], stride // 2 * CROSS[1:], stride * CROSS[1:]])
    centre, *arms = read(pixels, around(jnp.asarray(moves), places))
    up, left, right, down = (
        squared_length(near - centre) + squared_length(far - near)
        for near, far in zip(arms[:4], arms[4:], strict=True)
    )
    theirs = patches.neighbour(left, ONWARD[0]), patches.neighbour(up, ONWARD[1])
    squares = jnp.maximum(jnp.stack([right, down]), jnp.stack(theirs))
    sample = read(squares.min(0), grid(32, 32) * (patches.extent[None, None] // stride - 1) >> 5)
    median = jnp.sort(sample.ravel(), stable=False)[sample.size // 2]
    edge = _EDGE * median + _FAINTEST_EDGE * deviation**2
    return 1 / (1 + (squares / edge) ** 2) + 1e-6, edge


def _kept_biases(
    pixels: Float[Array, "h w c"],
    offsets: Int[Array, "n m 2"],
    kept: Bool[Array, "h w"],
    patches: PatchGrid,
    *,
    robust: bool,
) -> tuple[Float[Array, "n m"], Float[Array, "n m c"]]:
    """Return the share of each patch's middle that is kept, and the bias to match it there."""
    stride = patches.stride
    squares = jnp.maximum(patches.centres - stride // 2, 0)
    inside = read_patches(kept, squares, stride)[..., None]
    own, copied = read_patches(pixels, jnp.stack([squares, squares + offsets]), stride)
    counts = jnp.sum(inside, axis=(2, 3), dtype=jnp.float32)
    differences = inside * (own - copied)
    biases = jnp.sum(differences, axis=(2, 3)) / jnp.maximum(counts, 1)
    if robust:
        errors = jnp.sum(differences**2, axis=(2, 3, 4))[..., None] / jnp.maximum(counts, 1)
        biases *= squared_length(biases)[..., None] / (errors + 1e-9)
    return counts[..., 0] / stride**2, biases


def _jogs(
    size: int, deviation: Float[Array, ""], theirs: Float[Array, "k d"], ours: Float[Array, "k d"]
) -> Float[Array, "k 4"]:
    """Measure how far ours must move to be theirs, down and across, and how sure each is."""
    channels = ours.shape[1] // size**2
    first, second = np.eye(size - 1, size), np.eye(size - 1, size, 1)
    mean, slope, grey = (first + second) / 2, second - first, np.full((1, channels), channels**-0.5)

    # One product gives both slopes of the squares' mean, and their difference, at every pixel.
    y, x, level = (
        np.kron(np.kron(*pair), grey) for pair in ((slope, mean), (mean, slope), (mean, mean))
    )
    taps = np.block([[y / 2, y / 2], [x / 2, x / 2], [level, -level]]).astype(np.float32)
    both = jnp.concatenate([theirs, ours], axis=1)
    parts = jnp.matmul(both, taps.T, precision="highest").reshape(len(ours), 3, -1) / deviation
    # Their products are taken mostly about the mean, as two bricks differ in tone too.
    parts -= (1 - 0.2**0.5) * jnp.mean(parts, axis=-1, keepdims=True)
    pairs = combinations_with_replacement(jnp.unstack(parts, axis=1), 2)
    yy, xy, along_y, xx, along_x, changed = (jnp.mean(a * b, axis=-1) for a, b in pairs)
    ridge = 0.02 * (yy + xx) + 1e-6
    determinant = (yy + ridge) * (xx + ridge) - xy**2
    down = ((xx + ridge) * along_y - xy * along_x) / determinant
    across = ((yy + ridge) * along_x - xy * along_y) / determinant

    unexplained = changed - down * along_y - across * along_x
    sure = 1 / (1 + ((unexplained + _FAINT**2) / (_LOOSE**2 * (yy + xx) + 1e-9)) ** 2) ** 2
    sure *= down**2 + across**2 < _LARGEST_JOG**2
    shares = jnp.stack([yy, xx]) / (yy + xx + 1e-9)[None]
    return jnp.concatenate([jnp.stack([down, across]) * (sure > 0.05)[None], sure[None] * shares]).T
