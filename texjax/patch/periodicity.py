"""The exemplar's autocorrelation, as a table of how well it repeats at each offset.

Quilting favours blocks whose offsets differ by a period. That carries a pattern across plain
stretches, where the overlap shows nothing to match. Small errors would still add up until a row
slipped, so blocks also keep to the phase of the pattern's main sinusoids, across the whole result.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.images.lattice import Sinusoids, as_complex, as_real, main_frequencies
from texjax.ops.correlation import autocorrelation
from texjax.ops.grids import around, grid, read
from texjax.ops.pyramid import blur, resize

_CELLS = 96  # measured, each way
_FINENESS = 3  # entries for each cell; odd, so that one is centred on it
_CHANCE = 0.12
_IN_STEP = 0.2  # the share of a sinusoid's power that may be in step by chance
_SAMPLES = 80  # each way, in the search for rows


def measure_periodicity(
    soft: Float[Array, "h w d"], usable: Bool[Array, "h w"], cell: Int[Array, ""]
) -> Float[Array, "n n"]:
    """How far the autocorrelation stands above chance. Zero for a texture with no pattern."""
    places = around(_fullest(usable, cell * _CELLS), cell * grid(_CELLS, _CELLS))
    known = read(jnp.pad(usable, (0, 1)), places)[..., None].astype(jnp.float32)
    cells = known * read(soft, places)
    # Slow changes of light correlate at any offset, and say nothing of a pattern.
    light = blur(jnp.concatenate([cells, known], axis=-1), 6.0, radius=10)
    detail = known * (cells - light[..., :-1] / (light[..., -1:] + 1e-6))
    sums = autocorrelation(jnp.concatenate([detail, known], axis=-1))
    products, overlaps = jnp.sum(sums[..., :-1], axis=-1), sums[..., -1]
    # Far offsets overlap in few cells, and are believed less.
    share = 0.9 * overlaps / jnp.maximum(overlaps[_CELLS, _CELLS], 1) + 0.1
    correlation = products / (products[_CELLS, _CELLS] + 1e-6) / share

    # Every texture matches itself in place, which earns no more than its best true repeat.
    near = slice(_CELLS - 6, _CELLS + 7)
    best = jnp.max(correlation.at[near, near].set(0))
    fine = resize(correlation[..., None], (2 * _CELLS * _FINENESS,) * 2)[..., 0]
    return jnp.maximum(jnp.minimum(fine, 1.1 * best) - _CHANCE, 0)


def measure_rows(soft: Float[Array, "h w d"], usable: Bool[Array, "h w"]) -> Float[Array, "4 2"]:
    """Its two main frequencies, and their halves, as a harmonic may be the strongest."""
    sizes = jnp.stack(
        [jnp.max(usable.any(1 - a) * jnp.arange(1, usable.shape[a] + 1)) for a in (0, 1)]
    )
    pitch = jnp.maximum(sizes, 1) / _SAMPLES
    places = ((grid(_SAMPLES, _SAMPLES) + 0.5) * pitch[None, None]).astype(jnp.int32)
    found = main_frequencies(jnp.mean(read(soft, places)[..., :-1], axis=-1, keepdims=True))
    return jnp.concatenate([found, found / 2]) / pitch[None]


def _fullest(usable: Bool[Array, "h w"], side: Int[Array, ""]) -> Int[Array, "2"]:
    """The corner of the square that holds most usable pixels, to within eight."""
    sums = jnp.pad(usable[::8, ::8].astype(jnp.int32), (1, 0)).cumsum(0).cumsum(1)
    corners = grid(*sums.shape).reshape(-1, 2)
    counts = read(sums, around(corners, side // 8 * grid(2, 2).reshape(4, 2)))
    return 8 * corners[jnp.argmax(counts @ jnp.array([1, -1, -1, 1]))]


def periodicity_at(
    periodicity: Float[Array, "n n"],
    cell: Int[Array, ""],
    dy: Int[Array, "j k"],
    dx: Int[Array, "j k"],
) -> Float[Array, "j k"]:
    """The table's entries for these offsets, which are in pixels."""
    entries = (2 * _FINENESS * jnp.stack([dy, dx], axis=-1) + cell) // (2 * cell)
    return read(periodicity, entries + _CELLS * _FINENESS + _FINENESS // 2)


def block_phases(
    frequencies: Float[Array, "k 2"],
    blocks: Float[Array, "n b b c"],
    corners: Int[Array, "n 2"],
    cells: Int[Array, "b b 2"],
) -> Float[Array, "n 2*k"]:
    """Where in each sinusoid's cycle a block's corner lies, as a cosine and a sine.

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
