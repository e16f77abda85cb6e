"""The blocks of the exemplar that quilting chooses from, each with a descriptor to search by.

They are a low-discrepancy sample of all its blocks, so a search costs the same for any exemplar.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from texjax.images.lattice import Sinusoids, as_complex, as_real
from texjax.ops.grids import around, grid, read, read_lattices
from texjax.ops.loops import stored
from texjax.ops.nearest import index_patches
from texjax.ops.platforms import Platform, tuned
from texjax.ops.pyramid import halve
from texjax.ops.staging import stage
from texjax.patch.features import Features, where_cells_fit
from texjax.patch.plan import Blocks

# Multiples of this pair, modulo 1, cover a square evenly.
_IRRATIONAL = np.array([0.7548776662, 0.5698402910])
_CHANCE = 0.2  # the share of a sinusoid's power that may be in step by chance


class Candidates(NamedTuple):
    """Blocks spread evenly over the exemplar, in order of the region that they come from."""

    fits: Bool[Array, "h w"]  # where a block's core, which can't overhang, may start
    corners: Int[Array, "n 2"]
    descriptors: Float[Array, "n _"]  # indexed for search
    moments: Float[Array, "n m"]  # how their colour and contrast differ from the exemplar's
    phases: Float[Array, "n 8"]  # of the exemplar's pattern, at their corners
    salience: Float[Array, " n"]  # how far their oddest spot stands out, where 1 is usual
    cells: Float[Array, "n _"] | None = None  # their soft features, for a kind that can't overhang


@stage
def make_candidates(
    features: Features, weights: Float[Array, "h w"] | None, *, blocks: Blocks, stride: int
) -> Candidates:
    """`weights` is each pixel's share of the candidates, if not all the same."""
    size, cell = blocks.size, features.cell
    fits = where_cells_fit(features.counts, size - 2 * blocks.overhang, cell, stride)
    density = fits.astype(jnp.float32) if weights is None else fits * weights
    corners = _scatter(density, blocks) - blocks.overhang * cell
    cells = read_blocks(features.soft, corners, cell, size)
    described = jax.vmap(describe)(cells)

    kept = slice(blocks.overlap // 2, size - blocks.overlap // 2)
    cores = cells[:, kept, kept]
    own = jnp.concatenate([cores.mean((1, 2)), (cores**2).mean((1, 2))], axis=-1)
    channels = cells.shape[-1]
    importance = np.array([[1] * (channels - 1) + [0.2] + [0.6] * channels], np.float32)
    usual = features.moments if weights is None else jnp.mean(own, axis=0)
    moments = (own - usual[None]) * importance
    moments /= jnp.sqrt(jnp.sum(moments**2) / len(moments) + 1e-9)
    table = None if blocks.overhang else cells.reshape(len(cells), -1)
    phases, salience = jnp.zeros_like(moments, shape=(len(cells), 8)), 0 * moments[:, 0]
    if blocks.overhang:  # these are the kinds that lay a quilt out
        phases = _phases(features.frequencies, cores, corners, cell * grid(size, size)[kept, kept])
        salience = _salience(described.reshape(len(cells), size // 2, size // 2, -1)[..., :-1])
    return Candidates(fits, corners, index_patches(described), moments, phases, salience, table)


def read_blocks(
    image: Float[Array, "h w c"], corners: Int[Array, "n 2"], cell: Int[Array, ""], size: int
) -> Float[Array, "n b b c"]:
    """One pixel for each cell of the blocks at `corners`."""

    def kernel(platform: Platform) -> Array:
        if platform.dense:
            return jnp.moveaxis(read_lattices([image], corners, cell * jnp.arange(size))[0], 2, 0)
        return read(image, around(corners, cell * grid(size, size)))

    return tuned(kernel)


def describe(cells: Float[Array, "b b c"]) -> Float[Array, "b*b//4 c"]:
    """A block at half its resolution, which is enough to draw up a shortlist."""
    return halve(cells).reshape(-1, cells.shape[-1])


def _phases(
    frequencies: Float[Array, "k 2"],
    cores: Float[Array, "n b b c"],
    corners: Int[Array, "n 2"],
    cells: Int[Array, "b b 2"],
) -> Float[Array, "n 2*k"]:
    """Where in each sinusoid's cycle a block's corner lies, as a cosine and a sine.

    Their length is near 1 if all the blocks show one pattern, and 0 if they agree only by chance.
    """
    sinusoids = Sinusoids(frequencies, jnp.any(frequencies != 0, axis=1).astype(jnp.float32))
    carriers = sinusoids.at(cells).reshape(-1, 2 * len(frequencies))
    channels = np.eye(cores.shape[-1], dtype=np.float32)
    each = jnp.einsum("pk,cd->pcdk", carriers - carriers.mean(0, keepdims=True), channels)
    sums = cores.reshape(len(cores), -1) @ each.reshape(cores[0].size, -1)
    own = as_complex(sums.reshape(len(cores), len(channels), -1).swapaxes(0, 1)).conj()
    pattern = jnp.mean(own * as_complex(sinusoids.at(corners)).conj()[None], axis=1, keepdims=True)
    power = jnp.sum(jnp.mean(abs(own) ** 2, axis=1), axis=0) + 1e-9
    coherence = jnp.sum(abs(pattern) ** 2, axis=(0, 1)) / power
    trust = jnp.clip((coherence - _CHANCE) / _CHANCE, 0, 1) / (coherence * power + 1e-9)
    return as_real(jnp.sum(own * pattern.conj(), axis=0) * trust[None])


def _salience(colours: Float[Array, "n b b c"]) -> Float[Array, " n"]:
    """Each block's largest squared Mahalanobis distance, over that of a plainer block.

    So a stain stands out, and spots that most blocks have one of do not.
    """
    planes = colours.transpose(3, 1, 2, 0)
    planes = tuned(lambda platform, planes: planes if platform.dense else stored(planes), planes)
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


def _scatter(density: Float[Array, "h w"], blocks: Blocks) -> Int[Array, "n 2"]:
    """Even points on a square, moved to where they have this density: by row, then along it."""
    side = blocks.regions
    steps = np.arange(side * side * blocks.members).reshape(side, side, -1, 1)
    regions = np.moveaxis(np.indices((side, side)), 0, -1)[:, :, None]
    spread = ((regions + steps * _IRRATIONAL % 1) / side).reshape(-1, 2).astype(np.float32)

    def pick(weights: Array, rows: Array | np.ndarray, shares: np.ndarray) -> Array:
        totals = jnp.cumsum(weights, axis=1)
        reached = jnp.where(weights > 0, totals, -1)[rows] >= (shares * totals[rows, -1])[:, None]
        return jnp.argmax(reached, axis=1)

    rows = pick(jnp.sum(density, axis=1)[None], np.zeros(1, int), spread[:, 0])
    return jnp.stack([rows, pick(density, rows, spread[:, 1])], axis=-1)
