"""The offsets at which a photo's lines repeat, as a constraint on a nearest-neighbour field.

Thin joints hardly show in an autocorrelation of grey levels, but they do in one of a map of lines
(Liu, Collins and Tsin, 2004). A lattice is held as two frequencies, the columns of a matrix. An
offset is on it if it is a whole number of cycles of both. Rows have only one, and the rest is zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.ops.grids import CROSS, SQUARE, grid, read, shifted
from texjax.ops.pyramid import blur, edge_strength, mean_of_usable

# For each side of the square that is measured, the longest offset. They add up to a quick FFT.
_REACHES = {256: 143, 448: 191}
_LOBE = 7  # pixels, within which any picture is like itself
_REGULAR = 0.3  # the autocorrelation that no irregular texture reaches
_STRONG = 0.72  # of the highest peak, for a peak of the lattice, and not of its rows alone
_EXACT = 0.06  # by which such a peak may fall short of a perfect repeat
_RIGID = 0.85  # and for a far one each way. Flat photos reach 0.9, and those at an angle 0.8.
_PEAKS = 48
_SLACK = 0.12  # cycles, by which a peak may miss the lattice
_SHEAR = 3  # how much worse than a stretch
MOST_STRETCH = 0.3
NEGLIGIBLE = 0.003  # a stretch that the seams can take up, so that pixels stay exact copies


def find_periods(
    grey: Float[Array, "n n"], usable: Bool[Array, "n n"], *, rigid: bool = False
) -> Float[Array, "2 2"]:
    """Find the frequencies of the lattice or the rows in a square's usable part, or else zeros.

    A `rigid` lattice is one that a whole result can be held to. It is not rows alone, which are
    often uneven, and it repeats far off as well as it does nearby, which perspective prevents.
    """
    reach = _REACHES[len(grey)]
    alike, lags = _autocorrelation(grey, usable, reach), grid(2 * reach + 1, 2 * reach + 1) - reach
    peaks = jnp.stack([shifted(alike, move) <= alike for move in SQUARE]).all(0)
    peaks &= (abs(lags).max(-1) > _LOBE) & (lags[..., 0] >= 0) & (abs(lags).max(-1) < reach)
    top, lengths = jnp.max(alike * peaks), jnp.sum(lags**2, axis=-1)
    # Where repeats are all but exact, a slightly lower peak misses a faint part of the motif.
    heights = sum((_above_samples(alike, move) for move in CROSS[3:]), alike)
    peaks &= (alike > _STRONG * top) & (
        1 - heights < _EXACT + 3 * (1 - jnp.max(heights * peaks)).clip(0)
    )

    # Where planks run on, a ridge of the autocorrelation does too, and any offset along it fits.
    angles = np.linspace(0, np.pi, 720, endpoint=False, dtype=np.float32)
    headings = np.stack([np.sin(angles), np.cos(angles)], axis=-1)
    rays = np.rint(headings[:, None] * np.linspace(16, 110, 48)[None, :, None]).astype(np.int32)
    ridges = jnp.mean(read(alike, jnp.asarray(rays + reach)), axis=1)
    rows = jnp.max(ridges) > _STRONG * top

    def shortest(among: Bool[Array, "n n"]) -> Float[Array, "2"]:
        return jnp.float32(lags.reshape(-1, 2)[jnp.argmin(jnp.where(among, lengths, 1 << 30))])

    first = jnp.where(rows, jnp.asarray(headings)[jnp.argmax(ridges)], shortest(peaks))
    normal = jnp.stack([first[1], -first[0]]) / (jnp.linalg.norm(first) + 1e-9)
    apart = abs(_product(jnp.float32(lags), normal))
    nearest = jnp.min(jnp.where(peaks & (apart > _LOBE), apart, np.inf))
    second = shortest(peaks & (abs(apart - nearest) < 2))
    periods = _inverse(jnp.stack([first, second])) * jnp.stack([~rows, np.True_])[None]

    strengths, numbers = jax.lax.top_k((alike * peaks).ravel(), _PEAKS)
    places, moves = lags.reshape(-1, 2)[numbers] + reach, np.eye(2, dtype=np.int32)[None]
    before, here, after = (read(alike, places[:, None] + n * moves) for n in (-1, 0, 1))
    exact = places - reach + (after - before) / (2 * (2 * here - before - after) + 1e-6)
    for near in 48, 96, 2 * reach:  # The near peaks tell how many cycles the far ones are.
        cycles = _product(exact, periods)
        fitting = (abs(cycles - cycles.round()).max(1) < _SLACK) & (strengths > 0)
        used = exact * (fitting & (abs(exact).max(1) < near))[:, None]
        squares, errors = (
            jnp.sum(used[:, :, None] * x[:, None], axis=0) for x in (used, cycles.round() - cycles)
        )
        periods += _product(_inverse(squares + 30 * np.eye(2, dtype=np.float32)), errors)
    found = (top > _REGULAR) & (nearest < np.inf) & (fitting.sum() > 0.7 * (strengths > 0).sum())
    found &= fitting.sum() > 2
    if rigid:
        far = jnp.max(alike[..., None] * (abs(lags) > len(grey) // 4), axis=(0, 1))
        found &= ~rows & (far.min() > _RIGID * top)
    return jnp.where(found, jnp.round(periods * 2**18) / 2**18, 0)


def periods_of_middle(colour: Float[Array, "h w c"], usable: Bool[Array, "h w"]) -> Array:
    """Find the periods in the square around the middle of a picture's usable part."""
    side, known = max(_REACHES), usable.astype(jnp.float32)
    middle = jnp.tensordot(known / jnp.maximum(known.sum(), 1), jnp.float32(grid(*known.shape)), 2)
    start = tuple(jnp.int32(middle + 0.25) // 16 * 16)
    padded = (jnp.pad(plane, side // 2) for plane in (jnp.mean(colour, -1), usable))
    return find_periods(*(jax.lax.dynamic_slice(plane, start, (side, side)) for plane in padded))


def close_periods(
    periods: Float[Array, "2 2"], sides: Float[Array, "2"]
) -> tuple[Float[Array, "2 2"], Float[Array, "2 2"]]:
    """Find the stretch after which a tile's sides are offsets on a lattice, and its new periods.

    A shear would tilt level rows, so it counts for more. Where it would all take too much, the
    periods are zeros.
    """
    axes = np.eye(2, dtype=np.float32)
    cycles = jnp.round(sides[:, None] * periods)[:, None] + (grid(5, 5).reshape(1, -1, 2) - 2)
    steps = _product(cycles, _inverse(periods)) / sides[:, None, None]
    costs = jnp.sum(((steps - axes[:, None]) * (_SHEAR - (_SHEAR - 1) * axes[:, None])) ** 2, -1)
    best = np.arange(2), jnp.argmin(costs, axis=1)
    stretch = jnp.where(abs(steps[best] - axes).max() < NEGLIGIBLE, axes, steps[best].T)
    fits = abs(stretch - axes).max() < MOST_STRETCH
    return jnp.where(fits, stretch, axes), jnp.where(fits, cycles[best] / sides[:, None], 0)


def to_lattice(offsets: Int[Array, "*n 2"], periods: Float[Array, "2 2"]) -> Int[Array, "*n 2"]:
    """Return the move that takes each offset to the nearest on the lattice."""
    cycles, squares = _product(offsets.astype(jnp.float32), periods), _product(periods.T, periods)
    inverse = _product(_inverse(squares + (squares == 0) * np.eye(2, dtype=np.float32)), periods.T)
    return jnp.round(_product(cycles.round() - cycles, inverse)).astype(jnp.int32)


def onto_lattice(offsets: Int[Array, "n m 2"], periods: Float[Array, "2 2"]) -> Int[Array, "n m 2"]:
    """Undo the rounding of offsets that were found on the lattice at half the scale."""
    moves = to_lattice(offsets, periods)
    return offsets + moves * (abs(moves) <= 1).all(-1, keepdims=True)


def _product(rows: Array, matrix: Float[Array, "2 *m"]) -> Array:
    """Return `rows @ matrix`, written out so that it fuses. A GPU would launch a kernel for it."""
    first, second = (
        x.reshape(*x.shape, *[1] * (matrix.ndim - 1)) for x in jnp.unstack(rows, axis=-1)
    )
    matrix = matrix.reshape(2, *[1] * (rows.ndim - 1), *matrix.shape[1:])
    return first * matrix[0] + second * matrix[1]


def _inverse(matrix: Float[Array, "2 2"]) -> Float[Array, "2 2"]:
    adjugate = matrix[::-1, ::-1].T * np.array([[1, -1], [-1, 1]], np.float32)
    return adjugate / (matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])


def _above_samples(values: Float[Array, "n n"], move: np.ndarray) -> Float[Array, "n n"]:
    """Measure how far a parabola's top lies above a peak, along one axis."""
    before, after = shifted(values, -move), shifted(values, move)
    return (after - before) ** 2 / (8 * abs(2 * values - before - after) + 1e-6)


def _autocorrelation(grey: Float[Array, "n n"], usable: Bool[Array, "n n"], reach: int) -> Array:
    """Correlate the map of lines with itself, at each offset that leaves enough of an overlap."""
    known, area = usable[..., None], jnp.sum(usable, dtype=jnp.float32) + 1
    grey = jnp.log(grey[..., None].clip(0) + 0.1)
    lines = jnp.sqrt(edge_strength(mean_of_usable(grey, usable, 0.5)))[..., None] * known
    lines = jnp.minimum(lines, 4 * jnp.sum(lines) / area)
    sums = blur(jnp.concatenate([lines, known], axis=-1), 10.0, radius=24)
    lines = mean_of_usable(lines, usable, 1.0) - sums[..., :1] / (sums[..., 1:] + 1e-6)
    planes, size = jnp.stack([lines[..., 0] * usable, usable]), (len(grey) + reach + 1,) * 2
    both = jnp.fft.irfft2(abs(jnp.fft.rfft2(planes, size)) ** 2, size)
    products, counts = jnp.roll(both, reach, (1, 2))[:, : 2 * reach + 1, : 2 * reach + 1]
    alike = products / (counts + 1) / (products[reach, reach] / area + 1e-9)
    return jnp.where(counts > 0.2 * area, alike, 0)
