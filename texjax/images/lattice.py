"""Spectral peaks, which fit a whole number of periods into a tile where a pattern is not rigid.

The sharp peaks of the exemplar's spectrum sum to its autocorrelation at any distance. So they tell
which step, near each side of the result, brings the pattern back onto itself. The exemplar is
stretched and sheared until those two steps are the sides.

`periods.py` comes first for a field, as it finds the whole motif where a peak may be a harmonic.
But its lattice is rigid, and a peak's local phase follows uneven rows or a photo's perspective.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from texjax.arrays import colour_of
from texjax.images.augmentation import IDENTITY, affine_positions
from texjax.images.periods import MOST_STRETCH, NEGLIGIBLE
from texjax.ops.grids import grid, read, sample
from texjax.ops.pyramid import local_mean, pool, resize
from texjax.ops.sharding import varying_like

_SIDE = 256  # an exemplar is measured at no more than this
_PEAKS = 12
_PROMINENCE = 40.0  # of a peak's power over that around it; chance reaches about 20
_OVER_RING = 30.0  # and over the median at its distance from zero
_LEAST_SHARE = 0.004  # of the exemplar's detail, for a peak
_FINEST = 26  # cycles over the exemplar; a finer sinusoid is too fine to steer blocks by
_LEAST_EVENNESS = 0.6  # for one peak at least: patterns reach 0.8, and horizons 0.4
_ODD_HARMONICS = 0.6  # of a peak's power, if it is the second harmonic of a longer period

# By default a TPU rounds operands to eight bits, which would put a far phase out by whole radians.
_product = partial(jnp.matmul, precision="highest")


class Sinusoids(NamedTuple):
    frequencies: Float[Array, "n 2"]  # in cycles a pixel, down and across
    amplitudes: Float[Array, " n"]  # 0 for a sinusoid that isn't there

    def at(self, places: Array) -> Array:
        """Evaluate the cosine and the sine of each sinusoid."""
        cycles = _product(places.astype(jnp.float32), self.frequencies.T)
        amplitudes = jnp.broadcast_to(self.amplitudes, cycles.shape)
        angles = 2 * np.pi * (cycles % 1)
        return jnp.concatenate(
            [amplitudes * jnp.cos(angles), amplitudes * jnp.sin(angles)], axis=-1
        )


class Lattice(NamedTuple):
    """The pattern's two main sinusoids: as the stretched exemplar has them, and as a tile must."""

    phases: Float[Array, "h w 4"]
    sinusoids: Sinusoids

    def only_if(self, wanted: ArrayLike) -> "Lattice":
        """Return this lattice if it is `wanted`, and otherwise one that asks for nothing."""
        amplitudes = self.sinusoids.amplitudes * wanted
        return Lattice(self.phases * wanted, self.sinusoids._replace(amplitudes=amplitudes))


@partial(jax.jit, static_argnames="shape")
def fit_lattice(
    exemplar: Float[Array, "h w c"], usable: Bool[Array, "h w"], shape: tuple[int, int]
) -> tuple[Float[Array, "2 2"], Lattice]:
    """Find the stretch after which the exemplar's pattern fits a tile of `shape`, and its lattice.

    The stretch is the matrix that takes the stretched exemplar's pixels back to its own.
    """
    small = min(usable.shape[0], _SIDE), min(usable.shape[1], _SIDE)
    grey = jnp.mean(colour_of(exemplar), axis=-1, keepdims=True)
    grey = resize(
        jnp.where(usable[..., None], grey, jnp.mean(grey, where=usable[..., None])), small
    )
    detail = _detail(grey)
    cycles, shares = _peaks(detail, 2 * _SIDE)
    phases, zeros = jnp.zeros((*usable.shape, 4), jnp.float32), jnp.zeros((2, 2), jnp.float32)
    none = varying_like((IDENTITY[0], Lattice(phases, Sinusoids(zeros, zeros[0]))), detail)
    fit = partial(_fit_peaks, detail, cycles, shares, usable.shape, shape)
    return jax.lax.cond(shares.any(), fit, lambda: none)


def _fit_peaks(
    detail: Float[Array, "n m"],
    cycles: Float[Array, "k 2"],
    shares: Float[Array, " k"],
    exemplar: tuple[int, ...],
    shape: tuple[int, int],
) -> tuple[Float[Array, "2 2"], Lattice]:
    (cycles, shares), size = (
        _with_fundamental(detail, cycles, shares),
        np.array(exemplar, np.float32),
    )
    found = Sinusoids(cycles / size[None], shares)

    sides = np.diag(shape).astype(np.float32)
    steps = jnp.stack([_closing_step(found, side, float(size.min())) for side in sides], axis=1)
    stretch = steps / np.array([shape], np.float32)
    stretch = jnp.where(jnp.max(abs(stretch - IDENTITY[0])) < NEGLIGIBLE, IDENTITY[0], stretch)

    main, there = _main_two(cycles, shares)
    periods = _product(found.frequencies[main], steps)
    there &= (abs(periods - periods.round()) < 0.3).all(1)
    own = Sinusoids(found.frequencies[main], there.astype(jnp.float32))
    phases = _phases(detail, own, exemplar, stretch)
    frequencies = _product(periods.round(), np.linalg.inv(sides))
    return stretch, Lattice(phases, own._replace(frequencies=frequencies))


def main_frequencies(grey: Float[Array, "h w 1"]) -> Float[Array, "2 2"]:
    """Find the two frequencies that `fit_lattice` would close, or zeros for one that is absent."""
    cycles, shares = _peaks(_detail(grey), 2 * max(grey.shape))
    main, there = _main_two(cycles, shares)
    return there[:, None] * cycles[main] / np.array([grey.shape[:2]], np.float32)


def peak_frequencies(grey: Float[Array, "h w 1"]) -> Float[Array, "n 2"]:
    """Find the sharp peaks with a tenth of the strongest one's power. The other rows are zeros."""
    cycles, shares = _peaks(_detail(grey), 2 * max(grey.shape))
    return (shares > 0.1 * shares[0])[:, None] * cycles / np.array([grey.shape[:2]], np.float32)


def _detail(grey: Float[Array, "h w 1"]) -> Float[Array, "h w"]:
    return (grey - local_mean(grey, math.sqrt(grey.size) / 8))[..., 0]


def _main_two(
    cycles: Float[Array, "n 2"], shares: Float[Array, " n"]
) -> tuple[Int[Array, "2"], Bool[Array, "2"]]:
    """Pick the strongest peak and the strongest that runs another way, and say if each exists."""
    lengths = jnp.linalg.norm(cycles, axis=1) + 1e-9
    broad, directions = shares * (lengths < _FINEST), cycles / lengths[:, None]
    crossing = broad * (abs(_product(directions, directions[jnp.argmax(broad)])) < 0.95)
    both = jnp.stack([broad, crossing])
    return jnp.argmax(both, axis=1), both.any(axis=1)


def _peaks(
    detail: Float[Array, "h w"], side: int
) -> tuple[Float[Array, "n 2"], Float[Array, " n"]]:
    """Find the strongest sharp peaks, in cycles over the exemplar, and their shares of power."""
    window = np.outer(*(np.hanning(side + 2)[1:-1] for side in detail.shape)).astype(np.float32)
    middle = side // 2
    power = jnp.fft.fftshift(abs(jnp.fft.fft2(detail * window, (side, side))) ** 2)
    bins = np.array(detail.shape, np.float32) / side  # in cycles
    cycles = (grid(side, side) - middle) * bins[None, None]
    power = power / (jnp.sum(power) + 1e-6) + 1e-12
    logs = jnp.log(power)[..., None]
    around = local_mean(logs, float(4 / bins.min()))[..., 0]
    highest = pool(jnp.pad(logs, ((2, 2), (2, 2), (0, 0)), "wrap"), "max", size=5, stride=1)

    shares = power * 2 * 2.25 / bins.prod()  # both signs, and the window's spread
    peaks = (logs >= highest)[..., 0] & (logs[..., 0] - around > math.log(_PROMINENCE))
    peaks &= (jnp.linalg.norm(cycles, axis=-1) > 1.8) & (shares > _LEAST_SHARE)
    peaks &= (
        jnp.arange(side * side).reshape(side, side) > middle * side + middle
    )  # one of each pair
    shares, numbers = jax.lax.top_k(jnp.where(peaks, shares, 0).ravel(), _PEAKS)
    places = jnp.stack(jnp.divmod(numbers, side), axis=-1)

    # The top of a parabola through three logarithms gives a fiftieth of a cycle.
    moves = np.eye(2, dtype=np.int32)[None]
    before, here, after = (read(logs[..., 0], places[:, None] + n * moves) for n in (-1, 0, 1))
    nudges = jnp.clip((after - before) / (2 * (2 * here - before - after) + 1e-9), -0.5, 0.5)
    cycles = (places - middle + nudges) * bins[None]
    # Things that are scattered but keep their distance make a ring, which has peaks by chance.
    turns = np.exp(1j * np.linspace(0, np.pi, 48, endpoint=False, dtype=np.float32))[None, :, None]
    rings = as_real(as_complex(cycles)[:, None] * turns) / bins[None, None]
    ring = jnp.median(read(logs[..., 0], jnp.int32(rings + middle + 0.5)), axis=1)
    sure = here[:, 0] - ring > math.log(_OVER_RING)
    sure &= _evenness(detail, cycles) > _LEAST_EVENNESS
    return cycles, shares * jnp.any((shares > 0) & sure)


def _with_fundamental(
    detail: Float[Array, "h w"], cycles: Float[Array, "n 2"], shares: Float[Array, " n"]
) -> tuple[Float[Array, "n 2"], Float[Array, " n"]]:
    """Add the fundamental of uneven rows, which may have a sharp peak only at twice that.

    Otherwise a tile could close on half a row.
    """
    main = _main_two(cycles, shares)[0][0]
    harmonics = np.array([[1], [0.5], [1.5]], np.float32) * cycles[main][None]
    places = grid(*detail.shape) / np.array([[detail.shape]], np.float32)
    window = np.outer(*map(np.hanning, detail.shape)).astype(np.float32)
    carriers = Sinusoids(jnp.asarray(harmonics), jnp.ones(3, jnp.float32)).at(places)
    powers = abs(as_complex(jnp.sum((detail * window)[..., None] * carriers, axis=(0, 1)))) ** 2
    longer = powers[1] + powers[2] > _ODD_HARMONICS * powers[0]
    return (
        jnp.where(longer, cycles.at[-1].set(harmonics[1]), cycles),
        jnp.where(longer, shares.at[-1].set(1.01 * shares[main]), shares),
    )


def _evenness(detail: Float[Array, "h w"], cycles: Float[Array, "n 2"]) -> Float[Array, " n"]:
    """Measure each sinusoid's amplitude in the picture's weaker parts, over that in all of them.

    A horizon makes sharp peaks too, but only a pattern's are there all over.
    """

    def windowed(side: int, cycles: Float[Array, " n"]) -> Array:
        places = (np.arange(side, dtype=np.float32) + 0.5) / side
        windows = np.exp(
            -50 * (places[None] - np.linspace(0.1, 0.9, 5, dtype=np.float32)[:, None]) ** 2
        )
        return jnp.asarray(windows)[None] * jnp.exp(
            2j * np.pi * cycles[:, None, None] * places[None, None]
        )

    down, across = map(windowed, detail.shape, cycles.T)
    amplitudes = abs(
        jnp.einsum("nay,yx,nbx->nab", down, detail + 0j, across, precision="highest")
    ).reshape(len(cycles), -1)
    return jnp.quantile(amplitudes, 0.25, axis=1) / jnp.sqrt(
        jnp.mean(amplitudes**2, axis=1) + 1e-12
    )


def _closing_step(sinusoids: Sinusoids, side: np.ndarray, exemplar: float) -> Float[Array, "2"]:
    """Find the step nearest to `side` after which the sinusoids are back in phase.

    A shear would tilt level rows, so a stretch is preferred, even a larger one.
    """
    weights = jnp.sqrt(sinusoids.amplitudes)
    weights /= jnp.sum(weights) + 1e-9
    reach = np.float32(min(MOST_STRETCH * side.max(), exemplar / 3))
    best = jnp.zeros(2, jnp.float32)
    for spacing, count in (reach / 96, 96), (reach / 96 / 24, 24):
        tries = best[None] + spacing * (grid(2 * count + 1, 2 * count + 1).reshape(-1, 2) - count)
        cosines = sinusoids._replace(amplitudes=weights).at(tries + side[None])[:, :_PEAKS]
        costs = 0.5 * jnp.sum((tries / reach) ** 2, axis=1) - jnp.sum(cosines, axis=1)
        shears = _product(tries, side[::-1]) / side.max() ** 2
        best = tries[jnp.argmin(costs - 0.4 * jnp.exp(-((shears / 0.02) ** 2)))]
    return best + side


def _phases(
    detail: Float[Array, "n m"], sinusoids: Sinusoids, shape: tuple[int, ...], stretch: Array
) -> Float[Array, "h w 4"]:
    """Measure each sinusoid as the exemplar has it, with any bend or perspective in the photo.

    Its phase is zero where the pattern is plainest, so a tile's edge runs through the bricks and
    not along the mortar.
    """
    scale = np.array([[shape]], np.float32) / np.array([[detail.shape]], np.float32)
    carriers = sinusoids.at((grid(*detail.shape) + 0.5) * scale - 0.5)
    edges = jnp.hypot(*jnp.gradient(detail))
    slow, busy = (
        as_complex(local_mean(signal[..., None] * carriers, math.sqrt(detail.size) / 8))
        for signal in (detail, edges - jnp.mean(edges))
    )
    slow *= -jnp.sum(busy * slow.conj(), axis=(0, 1), keepdims=True)
    places = affine_positions(stretch, shape)
    shifts = as_complex(sample(as_real(slow), (places + 0.5) / scale - 0.5))
    return as_real(as_complex(sinusoids.at(places)) * jnp.exp(-1j * jnp.angle(shifts)))


def as_complex(parts: Array) -> Array:
    return jax.lax.complex(*jnp.split(parts, 2, axis=-1))


def as_real(numbers: Array) -> Array:
    return jnp.concatenate([numbers.real, numbers.imag], axis=-1)
