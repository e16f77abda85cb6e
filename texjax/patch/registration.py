"""Registering the pieces of a result to a fraction of a pixel, so that lines cross seams smoothly.

No row of a photo is quite level, or a whole number of pixels from the next. So a thin line jogs at
a seam, however well the pieces were chosen. Each jog is measured as Lucas and Kanade (1981) measure
motion, and a screened Poisson equation spreads it along the line.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import grid, read, read_patches
from texjax.ops.staging import stage
from texjax.patch.relaxation import linked, screened_poisson, shown
from texjax.patch.seams import measure_seams, seams
from texjax.patch.source import Source
from texjax.patch.torus import of_patches

_LARGEST_JOG = 2.5  # pixels
_FAINT = 0.03  # of the exemplar's deviation: the slope of a line too faint to measure
_LINE = 8.0  # the weight of a seam that a line crosses, beside a link within a piece
_LOOSE = 0.35  # pixels: the error in a jog that makes it doubtful
_SEAM = 0.1  # of a seam that none crosses
_STRETCH = 0.1  # and of a link along the shift, as only a shear bends a row
_UNSEEN = 0.1  # pixels; a smaller shift is dropped, so that the copy stays exact
_FADE = 0.01


@stage
def register(
    source: Source,
    offsets: Int[Array, "n m 2"],
    extent: Int[Array, "2"],
    period: Int[Array, "2"] | None,
    deviation: Float[Array, ""],
    kept: Bool[Array, "h w"] | None,
    *,
    stride: int,
) -> Float[Array, "n m 2"]:
    """What to add to each offset. It moves no patch onto unusable pixels, or that is `kept`."""
    torus, centres = of_patches(period, stride), stride * grid(*offsets.shape[:2])
    links = linked(shown(offsets.shape, extent, stride), torus)
    crossing, measure = links & seams(offsets, torus), partial(_jogs, stride + 1, deviation)
    measured = measure_seams(
        measure, source.colour, offsets, crossing, torus, stride=stride, count=4
    )
    within = np.array([[1, _STRETCH], [_STRETCH, 1]], np.float32)[..., None, None]
    weights = links[None] * jnp.where(crossing[None], _LINE * measured[2:] + _SEAM * within, within)
    zeros = jnp.zeros_like(weights[0, 0])
    fidelities = zeros + _FADE + (0 if kept is None else 4 * read(kept, centres))

    def solve(steps: Array, weights: Array) -> Array:
        return screened_poisson(steps, weights, zeros, fidelities, zeros, torus)

    shifts = jnp.moveaxis(jax.vmap(solve)(measured[:2], weights), 0, -1)
    shifts *= jnp.maximum(1 - _UNSEEN**2 / (shifts**2 + 1e-12), 0)
    corners = centres - stride + offsets + jnp.round(shifts).astype(jnp.int32)
    usable = read_patches(source.usable, corners, 2 * stride).all((2, 3)) & (corners >= 0).all(-1)
    return jnp.where(usable[..., None], shifts, jnp.clip(shifts, -0.49, 0.49))


def _jogs(
    size: int, deviation: Float[Array, ""], theirs: Float[Array, "k d"], ours: Float[Array, "k d"]
) -> Float[Array, "k 4"]:
    """How far ours must move to be theirs, down and across, and how sure that is of each."""
    channels = ours.shape[1] // size**2
    first, second = np.eye(size - 1, size), np.eye(size - 1, size, 1)
    mean, slope, grey = (first + second) / 2, second - first, np.full((1, channels), channels**-0.5)

    def filtered(down: np.ndarray, across: np.ndarray, squares: Array) -> Array:
        taps = np.kron(np.kron(down, across), grey).astype(np.float32)
        return jnp.matmul(taps, squares.T, precision="highest") / deviation

    y, x = filtered(slope, mean, (theirs + ours) / 2), filtered(mean, slope, (theirs + ours) / 2)
    change = filtered(mean, mean, theirs - ours)

    def product(a: Array, b: Array) -> Array:
        """Mostly about the mean, as two bricks differ in tone too."""
        return jnp.mean(a * b, axis=0) - 0.8 * a.mean(0) * b.mean(0)

    yy, xy, xx = product(y, y), product(x, y), product(x, x)
    ridge = 0.02 * (yy + xx) + 1e-6
    along_y, along_x = product(y, change), product(x, change)
    determinant = (yy + ridge) * (xx + ridge) - xy**2
    down = ((xx + ridge) * along_y - xy * along_x) / determinant
    across = ((yy + ridge) * along_x - xy * along_y) / determinant

    unexplained = product(change, change) - down * along_y - across * along_x
    sure = 1 / (1 + ((unexplained + _FAINT**2) / (_LOOSE**2 * (yy + xx) + 1e-9)) ** 2) ** 2
    sure *= down**2 + across**2 < _LARGEST_JOG**2
    shares = jnp.stack([yy, xx]) / (yy + xx + 1e-9)[None]
    return jnp.concatenate([jnp.stack([down, across]) * (sure > 0.05)[None], sure[None] * shares]).T
