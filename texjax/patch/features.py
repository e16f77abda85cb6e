"""What quilting knows of the exemplar: its colours and edges, how it repeats, and its blocks.

The channel for nearness to an edge follows Kaspar et al. (2015). It makes thin lines wide enough to
be matched up. The candidate blocks are a low-discrepancy sample of all the exemplar's, so a search
costs the same for any exemplar.

There are two measures of period, as neither does the other's job. The autocorrelation tells which
short offsets keep even a loose pattern in step, across plain stretches where an overlap shows
nothing to match. Its errors add up until a row slips, so the blocks of a large result also keep to
the phase of the spectral peaks that `images/lattice.py` finds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.arrays import has_alpha
from texjax.images.lattice import Sinusoids, as_complex, as_real, main_frequencies
from texjax.ops.filters import running_sums, separable
from texjax.ops.fourier import autocorrelation
from texjax.ops.grids import around, grid, read, read_lattices, shifted
from texjax.ops.nearest import index_patches, squared_length
from texjax.ops.platforms import by_platform, stored
from texjax.ops.pyramid import halve
from texjax.patch.patches import ONWARD
from texjax.patch.plan import LARGE, LARGEST_CELL, Blocks
from texjax.patch.source import Source, standardise

_EDGE_WEIGHT = 0.7  # beside the colour's 1
_BEFORE, _AFTER = 2 * LARGEST_CELL, LARGE.size * LARGEST_CELL  # pixels around a table of counts
_CELLS = 96  # over which the autocorrelation is measured, each way
_FINENESS = 3  # its entries for each cell; odd, so that one is centred on it
_CHANCE = 0.12  # the autocorrelation that a texture with no pattern reaches
_IN_STEP = 0.2  # the share of a sinusoid's power that may be in step by chance
_SAMPLES = 80  # each way, in the search for rows
_IRRATIONAL = np.array([0.7548776662, 0.5698402910])  # its multiples modulo 1 cover a square evenly


class Features(NamedTuple):
    """The exemplar at the quilt's scale. Images are standardised, so costs ignore its contrast."""

    sharp: Float[Array, "h w c"]  # its colour
    soft: Float[Array, "h w d"]  # its colour and its edges, blurred to the size of a cell
    inside: Bool[Array, "h w"]  # where a cell may be copied from
    counts: Int[Array, "H W"]  # a summed-area table of the usable pixels
    weights: Float[Array, "h w"] | None  # each pixel's share of the candidates, if not the same
    moments: Float[Array, " 2*d"]  # the mean of `soft`, and of its square
    periodicity: Float[Array, "n m"]  # how well it repeats at each offset
    deviation: Float[Array, ""]  # of its colours
    cell: Int[Array, ""]  # a cell's side, in pixels
    periods: Float[Array, "2 2"] | None = None  # of a lattice that every offset must lie on

    def periodicity_at(self, slips: Int[Array, "*shape 2"]) -> Float[Array, "*shape"]:
        """Look up how well the exemplar repeats at these offsets, which are in pixels."""
        middle = _CELLS * _FINENESS + _FINENESS // 2
        # The division rounds toward zero, and whatever is negative lies outside the table anyway.
        scaled = 2 * _FINENESS * slips + (2 * middle + 1) * self.cell
        return read(self.periodicity, jax.lax.div(scaled, 2 * self.cell))


class Candidates(NamedTuple):
    """Blocks spread evenly over the exemplar, in order of the region that they come from."""

    fits: Bool[Array, "h w"]  # where a block's core, which can't overhang, may start
    corners: Int[Array, "n 2"]
    descriptors: Float[Array, "n _"]  # indexed for search
    cells: Float[Array, "n _"] | None  # their soft features, for a kind that can't overhang
    moments: Float[Array, "n m"]  # how their colour and contrast differ from the exemplar's
    # The rest are measured only for a large result.
    frequencies: Float[Array, "4 2"] | None = None  # of the exemplar's rows, if it has any
    phases: Float[Array, "n 8"] | None = None  # of those rows, at the blocks' corners
    salience: Float[Array, " n"] | None = None  # how far their oddest spot stands out; 1 is usual


def make_features(
    source: Source,
    weights: Float[Array, "h w"] | None,
    cell: Int[Array, ""],
    least_cell: Int[Array, ""],
    *,
    core: int,
    clearance: int,
) -> Features:
    """Describe the exemplar. Cells shrink until `core` of them fit between transparent parts."""
    usable, share = source.usable, source.shares
    known = jnp.pad(usable.astype(jnp.float32), (_BEFORE + 1, _AFTER))
    if known.size < 1 << 24:  # up to which float32 counts exactly
        counts = running_sums(running_sums(known).T).T.astype(jnp.int32)
    else:
        counts = known.astype(jnp.int32).cumsum(0, jnp.int32).cumsum(1, jnp.int32)

    def shrink(_: Array, cell: Array) -> Array:
        fits = _where_cells_fit(counts, core, cell, clearance)
        return cell - ((cell > least_cell) & (jnp.sum(fits) < counts[-1, -1] / 5))

    if has_alpha(source.pixels):
        cell = jax.lax.fori_loop(0, LARGEST_CELL // 2, shrink, cell)

    sharp, deviation = standardise(source.colour, share)
    steps = sum(
        squared_length(shifted(sharp, move) - sharp) * (usable & shifted(usable, move))
        for move in ONWARD
    )
    # Edges are blurred more widely than colour is, in the same pass.
    colours, lags = sharp.shape[-1], np.arange(-5, 6, dtype=np.float32)[None]
    sigmas = np.array([[0.33]] * colours + [[0.55]], np.float32) * jnp.float32(cell)
    taps = jnp.exp(-0.5 * (lags / sigmas) ** 2) * (abs(lags) <= np.c_[[3] * colours + [5]])
    planes = jnp.concatenate([jnp.moveaxis(sharp, -1, 0), jnp.sqrt(steps)[None]])[..., None]
    planes = jax.vmap(separable)(planes, taps / jnp.sum(taps, axis=1, keepdims=True))
    edges, _ = standardise(planes[-1], share)
    soft = jnp.concatenate([*planes[:-1], _EDGE_WEIGHT * edges], axis=-1)
    soft /= np.float32(np.hypot(1, _EDGE_WEIGHT))

    # Blocks' own moments are subtracted from these, so they must be precise.
    moments = jnp.tensordot(share, jnp.concatenate([soft, soft**2], -1), 2, precision="highest")
    inside = _where_cells_fit(counts, 1, cell, clearance)
    periodicity = _periodicity(soft, usable, counts, cell)
    return Features(sharp, soft, inside, counts, weights, moments, periodicity, deviation, cell)


def make_candidates(
    features: Features, *, blocks: Blocks, clearance: int, large: bool
) -> Candidates:
    """Sample blocks of one kind, and measure what quilting chooses them by."""
    size, cell, weights = blocks.size, features.cell, features.weights
    fits = _where_cells_fit(features.counts, blocks.core, cell, clearance)
    density = fits.astype(jnp.float32) if weights is None else fits * weights
    corners = _scatter(density, blocks) - blocks.overhang * cell
    cells = read_blocks(features.soft, corners, cell, size)
    described = stored(jax.vmap(describe)(cells))

    cores = cells[:, blocks.margin : size - blocks.margin, blocks.margin : size - blocks.margin]
    own = jnp.concatenate([cores.mean((1, 2)), (cores**2).mean((1, 2))], axis=-1)
    channels = cells.shape[-1]
    importance = np.array([[1] * (channels - 1) + [0.2] + [0.6] * channels], np.float32)
    usual = features.moments if weights is None else jnp.mean(own, axis=0)
    moments = (own - usual[None]) * importance
    moments /= jnp.sqrt(jnp.sum(moments**2) / len(moments) + 1e-9)
    table = None if blocks.overhang else cells.reshape(len(cells), -1)
    candidates = Candidates(fits, corners, index_patches(described), table, moments)
    if not large:
        return candidates
    halved, frequencies = described.reshape(len(cells), size // 2, size // 2, -1), _rows(features)
    places = 2 * cell * grid(size // 2, size // 2) + cell // 2
    phases, salience = _phases(frequencies, halved, corners, places), _salience(halved[..., :-1])
    return candidates._replace(frequencies=frequencies, phases=phases, salience=salience)


def read_blocks(
    image: Float[Array, "h w c"], corners: Int[Array, "n 2"], cell: Int[Array, ""], size: int
) -> Float[Array, "n b b c"]:
    """Read one pixel for each cell of the blocks at `corners`."""
    steps = cell * jnp.arange(size, dtype=jnp.int32)
    return by_platform(
        tpu=lambda: jnp.moveaxis(read_lattices([image], corners, steps)[0], 2, 0),
        default=lambda: read(image, around(corners, cell * grid(size, size))),
    )


def describe(cells: Float[Array, "b b c"]) -> Float[Array, "b*b//4 c"]:
    """Halve a block's resolution, which leaves what is enough to draw up a shortlist."""
    return halve(cells).reshape(-1, cells.shape[-1])


def _where_cells_fit(
    counts: Int[Array, "H W"], cells: int, cell: Int[Array, ""], clearance: int
) -> Bool[Array, "h w"]:
    """Mark the corners where a square of cells, and any patch centred in it, is all usable."""
    margin = clearance + (cell + 1) // 2
    span = (cells - 1) * cell + 2 * margin
    shape = [side - _BEFORE - 1 - _AFTER for side in counts.shape]

    def corner(down: int, right: int) -> Array:
        start = _BEFORE - margin + down * span, _BEFORE - margin + right * span
        return jax.lax.dynamic_slice(counts, start, shape)

    return corner(1, 1) - corner(0, 1) - corner(1, 0) + corner(0, 0) == span * span


def _scatter(density: Float[Array, "h w"], blocks: Blocks) -> Int[Array, "n 2"]:
    """Move even points on a square to where they have this density: by row, then along it."""
    side = blocks.regions
    steps = np.arange(side * side * blocks.members).reshape(side, side, -1, 1)
    regions = np.moveaxis(np.indices((side, side)), 0, -1)[:, :, None]
    spread = ((regions + steps * _IRRATIONAL % 1) / side).reshape(-1, 2).astype(np.float32)

    def pick(weights: Array, totals: Array, rows: Array | np.ndarray, shares: np.ndarray) -> Array:
        reached = jnp.where(weights > 0, totals, -1)[rows] >= (shares * totals[rows, -1])[:, None]
        return jax.lax.argmax(reached, 1, jnp.int32)

    totals = running_sums(density)
    by_row = totals[None, :, -1]
    rows = pick(by_row, running_sums(by_row), np.zeros(1, np.int32), spread[:, 0])
    return jnp.stack([rows, pick(density, totals, rows, spread[:, 1])], axis=-1)


def _periodicity(
    soft: Float[Array, "h w d"],
    usable: Bool[Array, "h w"],
    counts: Int[Array, "H W"],
    cell: Int[Array, ""],
) -> Float[Array, "n n"]:
    """Tabulate how far the autocorrelation stands above chance, in the fullest square."""
    corners, square = 8 * grid(*(side // 8 for side in usable.shape)).reshape(-1, 2), grid(2, 2)
    sums = read(counts, around(corners + _BEFORE, _CELLS * cell * square))
    fullest = corners[jnp.argmax(sums[:, 1, 1] - sums[:, 0, 1] - sums[:, 1, 0] + sums[:, 0, 0])]
    places = around(fullest, cell * grid(_CELLS, _CELLS))
    known = read(usable, places)[..., None].astype(jnp.float32)
    cells = known * read(soft, places)

    # Slow changes of light correlate at any offset, and say nothing of a pattern.
    lags = abs(np.subtract.outer(np.arange(_CELLS), np.arange(_CELLS)))
    gaussian = np.exp(-0.5 * (lags / 6) ** 2) * (lags <= 10)
    light = _both_ways(gaussian / gaussian.sum(1).max(), jnp.concatenate([cells, known], axis=-1))
    detail = known * (cells - light[..., :-1] / (light[..., -1:] + 1e-6))
    sums = autocorrelation(jnp.concatenate([detail, known], axis=-1))
    products, overlaps = jnp.sum(sums[..., :-1], axis=-1), sums[..., -1]
    # Far offsets overlap in few cells, and are believed less.
    share = 0.9 * overlaps / jnp.maximum(overlaps[_CELLS, _CELLS], 1) + 0.1
    correlation = products / (products[_CELLS, _CELLS] + 1e-6) / share

    # Every texture matches itself in place, which earns no more than its best true repeat.
    far = abs(np.arange(2 * _CELLS) - _CELLS) > 6
    best = jnp.max(jnp.where(far[:, None] | far[None], correlation, 0))
    entries = (np.arange(2 * _CELLS * _FINENESS) - _FINENESS // 2) / _FINENESS
    x = abs(np.subtract.outer(entries, np.arange(2 * _CELLS)))
    cubic = np.where(x < 1, (1.5 * x - 2.5) * x**2 + 1, (1 - x) * np.minimum(x - 2, 0) ** 2 / 2)
    fine = _both_ways(cubic, correlation[..., None])[..., 0]
    return jnp.maximum(jnp.minimum(fine, 1.1 * best) - _CHANCE, 0)


def _both_ways(matrix: np.ndarray, image: Float[Array, "n n c"]) -> Float[Array, "m m c"]:
    """Filter down and across by a constant matrix, which leaves XLA no kernel to compile."""
    matrix = matrix.astype(np.float32)
    return jnp.einsum("ay,bx,yxc->abc", matrix, matrix, image, precision="highest")


def _rows(features: Features) -> Float[Array, "4 2"]:
    """Find the two main frequencies, and their halves, as a harmonic may be the strongest."""
    totals = features.counts[:, -1], features.counts[-1]
    sizes = jnp.stack([jnp.argmax(each == each[-1]) - _BEFORE for each in totals])
    pitch = jnp.maximum(sizes, 1).astype(jnp.float32) / _SAMPLES
    places = ((grid(_SAMPLES, _SAMPLES) + 0.5) * pitch[None, None]).astype(jnp.int32)
    found = main_frequencies(read(features.soft, places)[..., :-1].mean(-1, keepdims=True))
    return jnp.concatenate([found, found / 2]) / pitch[None]


def _phases(
    frequencies: Float[Array, "k 2"],
    blocks: Float[Array, "n b b c"],
    corners: Int[Array, "n 2"],
    cells: Int[Array, "b b 2"],
) -> Float[Array, "n 2*k"]:
    """Measure where in each sinusoid's cycle a block's corner lies, as a cosine and a sine.

    Their length is 1 if all the blocks show one pattern, and 0 if they agree only by chance.
    """
    sinusoids = Sinusoids(frequencies, jnp.any(frequencies != 0, axis=1).astype(jnp.float32))
    carriers = sinusoids.at(cells).reshape(-1, 2 * len(frequencies))
    channels = np.eye(blocks.shape[-1], dtype=np.float32)
    each = jnp.einsum("pk,cd->pcdk", carriers - carriers.mean(0, keepdims=True), channels)
    sums = blocks.reshape(len(blocks), -1) @ each.reshape(blocks[0].size, -1)
    own = as_complex(sums.reshape(len(blocks), len(channels), -1).swapaxes(0, 1)).conj()
    pattern = jnp.mean(own * as_complex(sinusoids.at(corners)).conj()[None], axis=1, keepdims=True)
    power = jnp.sum(jnp.mean(abs(own) ** 2, axis=1), axis=0) + 1e-9
    coherence = jnp.sum(abs(pattern) ** 2, axis=(0, 1)) / power
    trust, phases = (
        jnp.clip((coherence - _IN_STEP) / _IN_STEP, 0, 1),
        jnp.sum(own * pattern.conj(), 0),
    )
    return as_real(phases / (abs(phases) + 1e-12) * trust[None])


def _salience(colours: Float[Array, "n b b c"]) -> Float[Array, " n"]:
    """Measure each block's largest squared Mahalanobis distance, over that of a plainer block.

    So a stain stands out, and spots that most blocks have one of do not.
    """
    planes = colours.transpose(3, 1, 2, 0)
    planes = planes[:, 1:] + planes[:, :-1]
    planes = (planes[:, :, 1:] + planes[:, :, :-1]).reshape(len(planes), -1, len(colours))
    # Half of a block's own mean is put down to the light.
    spots = list(planes - jnp.mean(planes, axis=1, keepdims=True) / 2)
    ridge, distances = 0.003 * sum(jnp.mean(spot**2) for spot in spots) + 1e-6, 0 * spots[0]
    while spots:  # Gram–Schmidt
        spot = spots.pop()
        variance = jnp.mean(spot**2) + ridge
        spots = [other - spot * jnp.mean(spot * other) / variance for other in spots]
        distances += spot**2 / variance
    oddest = jnp.max(distances, axis=0)
    return oddest / (jnp.quantile(oddest, 0.3) + 1)
