"""Patch attention from noise to a sketch, at an eighth of the size: the fast presets' layout.

A small GAN learns grain and edges in minutes, but not whole objects. So the layout comes from
attention: each patch of the canvas becomes a soft choice among the patches of the exemplar's own
sketch. Each of those has a dual potential, of the optimal transport from the canvas's patches to
the exemplar's, which evens out their usage.

The search and the voting are not `ops.nearest`'s and `ops.voting`'s: a choice here is a softmax, so
that a sketch moves with its noise, and what votes is a mixture that lies nowhere in the exemplar.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.blocks import space_to_depth, to_blocks, unfold

STRIDE = 8  # pixels in a cell
CHANNELS = 8  # of a sketch
SIDE_MULTIPLE = 8  # cells; a canvas's sides are multiples of this

_SHARPNESS = 600.0
_TINT = 0.5  # how far a patch's mean moves to that of the place where it is put
_AT_ONCE = 1024  # patches


class _Layer(NamedTuple):
    size: int  # of a patch, in cells; they overlap by half
    spacing: int  # between the exemplar's patches, in half cells
    spread: float  # of a patch's window, as a share of its size
    trust: float  # how much more a patch that fits well counts, where patches overlap
    cuts: bool = False  # the same for each cell, which cuts between patches that a mean would blur


_LAYERS = (
    _Layer(16, 2, 0.25, 0),
    _Layer(16, 2, 0.2, 20),
    _Layer(16, 1, 0.2, 15),
    _Layer(8, 1, 0.25, 8, cuts=True),
    _Layer(8, 1, 0.2, 5, cuts=True),
)


class MatchingFeatures(NamedTuple):
    """Maps whose squared difference, from the exemplar to the canvas, counts against a choice."""

    guide: Float[Array, "... g"]  # compared by its mean over each square of `pooling` cells
    phases: Float[Array, "... p"]  # of a regular pattern; compared at one cell


class Candidates(NamedTuple):
    """What one layer chooses from."""

    patches: Float[Array, "n d"]
    features: Float[Array, "n s"]
    marginal: Float[Array, " n"]  # how often each is due to be chosen


def encode(images: Float[Array, "copies h w c"]) -> tuple[Array, Array]:
    """A cell's principal components, and in them the cell that starts at every fourth pixel.

    They are scaled so that a sketch has a mean square of one.
    """
    cells = jax.vmap(lambda image: unfold(image, STRIDE, STRIDE // 2))(images)
    rows = cells.reshape(-1, STRIDE * STRIDE * images.shape[-1])
    variances, axes = jnp.linalg.eigh(jnp.matmul(rows.T, rows, precision="highest") / len(rows))
    basis = axes[:, -CHANNELS:] * jax.lax.rsqrt(jnp.sum(variances[-CHANNELS:]) + 1e-6)
    return basis, cells.reshape(*cells.shape[:3], -1) @ basis


def candidates_of(sketches: Array, maps: MatchingFeatures, pooling: int) -> list[Candidates]:
    """Each layer's, from a dense sketch and its maps."""
    # A small exemplar has smaller patches, and each of several copies has fewer.
    largest = 1 << int(np.log2((min(sketches.shape[1:3]) + 1) / 3))
    sparse = 2 if len(sketches) > 1 else 1
    kinds = [(min(layer.size, largest), layer.spacing * sparse) for layer in _LAYERS]

    def gather(size: int, spacing: int) -> Candidates:
        cut = jax.vmap(lambda x: unfold(x, 2 * size - 1, spacing)[:, :, ::2, ::2])
        patches = cut(sketches)
        copies, rows, columns = patches.shape[:3]
        due = np.outer(*(_coverage(count, size / spacing / 8) for count in (rows, columns)))
        return Candidates(
            space_to_depth(patches, size // 2).reshape(copies * rows * columns, -1),
            _summary(MatchingFeatures(*map(cut, maps)), pooling),
            jnp.tile(due.ravel() / copies, copies),
        )

    gathered = {kind: gather(*kind) for kind in set(kinds)}
    return [gathered[kind] for kind in kinds]


def sketch(
    noise: Float[Array, "h w c"],
    maps: MatchingFeatures,
    pooling: int,
    candidates: list[Candidates],
    potentials: list[Array],
) -> tuple[Float[Array, "h w c"], list[Array]]:
    """The sketch, which wraps around, and the usage of each layer's candidates, which sums to 1."""
    canvas, usage = noise, []
    sizes = [round((each.patches.shape[1] / CHANNELS) ** 0.5) for each in candidates]
    for n, (layer, size) in enumerate(zip(_LAYERS, sizes, strict=True)):
        # Moving on each time puts the last layer's seams in the middle of this one's patches.
        canvas, maps = jax.tree.map(partial(_rolled, by=size // 4), (canvas, maps))
        wanted = _summary(jax.tree.map(partial(_around, size=size), maps), pooling)
        layer = layer._replace(size=size)
        canvas, used = _attend(layer, canvas, wanted, candidates[n], potentials[n], first=not n)
        usage.append(used)
    return _rolled(canvas, -sum(size // 4 for size in sizes)), usage


def _attend(
    layer: _Layer, canvas: Array, wanted: Array, keys: Candidates, potential: Array, first: bool
) -> tuple[Array, Array]:
    area = layer.size**2
    queries, add_up = jax.vjp(partial(_overlapping, size=layer.size), canvas)
    squares = jnp.sum(keys.patches**2, axis=1)
    # Noise is near to nothing, so the first layer goes by its direction alone.
    scales = 0.1 * jax.lax.rsqrt(squares + 1e-6) if first else 1 / area
    norms = jnp.sum(keys.features**2, axis=1)
    costs = potential + norms / 2 + (not first) * squares / (2 * area)

    def choose(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        likeness, suiting = map(partial(jnp.matmul, precision="highest"), keys[:2], pair)
        weights = jax.nn.softmax(_SHARPNESS * (scales * likeness + suiting - costs))
        return weights @ keys.patches, weights

    chosen, weights = jax.lax.map(choose, (queries, wanted), batch_size=_AT_ONCE)
    ours, theirs = (x.reshape(len(x), area, CHANNELS) for x in (queries, chosen))
    # A small difference in the mean is uneven light, and would show as a step. A large one is not.
    tint = jnp.mean(ours - theirs, axis=1, keepdims=True)
    theirs += (not first) * _TINT * tint / (1 + 10 * jnp.sum(tint**2, axis=-1, keepdims=True))
    votes = _votes(layer, ours, theirs).repeat(CHANNELS, axis=1)
    total, coverage = (add_up(x)[0] for x in (votes * theirs.reshape(votes.shape), votes))
    return total / coverage, jnp.mean(weights, axis=0)


def _votes(
    layer: _Layer, ours: Float[Array, "n cells c"], theirs: Float[Array, "n cells c"]
) -> Float[Array, "n cells"]:
    """How much each cell of each chosen patch counts."""
    offsets = (jnp.arange(layer.size) + 0.5) / layer.size - 0.5
    bell = jnp.exp(-0.5 * (offsets / layer.spread) ** 2)
    window = space_to_depth(jnp.outer(bell, bell)[..., None], layer.size // 2).reshape(1, -1)
    products = [jnp.sum(x, axis=(1, 2)) for x in (ours * theirs, ours**2, theirs**2)]
    cosines = products[0] * jax.lax.rsqrt(products[1] * products[2] + 1e-9)
    votes = jnp.exp(layer.trust * cosines)[:, None] * window
    return votes / (jnp.sum((ours - theirs) ** 2, axis=-1) + 0.1) if layer.cuts else votes


def _overlapping(canvas: Float[Array, "h w c"], size: int) -> Float[Array, "n d"]:
    """Patches around a torus, each by its quarters. Unlike `unfold`, this is quick to transpose."""
    quarters, moves = space_to_depth(canvas, size // 2), ((0, 0), (0, -1), (-1, 0), (-1, -1))
    patches = jnp.concatenate([jnp.roll(quarters, move, (0, 1)) for move in moves], axis=-1)
    return patches.reshape(-1, patches.shape[-1])


def _around(image: Float[Array, "h w c"], size: int) -> Float[Array, "n m size size c"]:
    """The same patches, row by row."""
    half = size // 2
    return unfold(jnp.pad(image, ((0, half), (0, half), (0, 0)), "wrap"), size, half)


def _summary(patches: MatchingFeatures, pooling: int) -> Float[Array, "n s"]:
    """Of each patch of the maps, a vector whose squared distance to another is their cost."""
    *counts, size, _, _ = patches.guide.shape
    count, side = int(np.prod(counts)), max(size // pooling, 1)
    means = to_blocks(patches.guide, (size // side, size // side)).mean((-3, -2))
    middle = patches.phases[..., size // 2, size // 2, :].reshape(count, -1)
    return jnp.concatenate([means.reshape(count, -1) / side, middle], axis=1)


def _rolled(x: Array, by: int) -> Array:
    return jnp.roll(x, (by, by), (0, 1))


def _coverage(count: int, reach: float) -> np.ndarray:
    """Shares for patches in a row. The outer ones get more, as few others show what they do."""
    inward = np.minimum(np.arange(count), np.arange(count)[::-1])
    shares = 1 + 6 * np.exp(-inward / reach)
    return (shares / shares.sum()).astype(np.float32)
