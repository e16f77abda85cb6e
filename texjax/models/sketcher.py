"""Patch attention from noise to a sketch, at an eighth of the size: the fast presets' layout.

A small GAN learns grain and edges in minutes, but not whole objects. So the layout comes from
attention: each patch of the canvas becomes a soft choice among the patches of the exemplar's own
sketch. Each of those has a dual potential, of the optimal transport from the canvas's patches to
the exemplar's, which evens out their usage. The potentials are fitted by stochastic ascent, as in
semi-discrete optimal transport: each iteration draws a sketch, and raises the potential of every
patch that was used more than its due.

The search and the voting are not `ops.nearest`'s: a choice here is a softmax, so
that a sketch moves with its noise, and what votes is a mixture that lies nowhere in the exemplar.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Tree
from texjax.images.lattice import Sinusoids, fit_lattice
from texjax.models.canvas import Constants, colour_range, standardise, white_noise
from texjax.models.recipe import Conditioning
from texjax.ops.blocks import space_to_depth, to_blocks, unfold
from texjax.ops.driver import Driver
from texjax.ops.grids import grid
from texjax.ops.pyramid import pool

STRIDE = 8  # pixels in a cell
CHANNELS = 8  # of a sketch
SIDE_MULTIPLE = 8  # cells; a canvas's sides are multiples of this
TRAINING_SKETCH = 40, 40  # cells

_SHARPNESS = 600.0  # of the softmax
_LATTICE_WEIGHT = 0.3  # of keeping to a regular pattern, beside fitting together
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


class _Maps(NamedTuple):
    """Maps whose squared difference, from the exemplar to the canvas, counts against a choice."""

    guide: Float[Array, "... g"]  # compared by its mean over each square of `pooling` cells
    phases: Float[Array, "... p"]  # of a regular pattern; compared at one cell


class _Keys(NamedTuple):
    """The exemplar's patches, which one layer of attention chooses from."""

    patches: Float[Array, "n d"]
    features: Float[Array, "n s"]
    marginal: Float[Array, " n"]  # how often each is due to be chosen


@jax.jit
def describe(copies: Float[Array, "copies h w c"], guides: Array) -> Constants:
    """Describe the exemplar as the sketcher knows it, with a value at every half cell.

    The "basis" takes a cell's pixels to their principal components, scaled so that the "sketches"
    have a mean square of one. The "phases" are those of the lattice's sinusoids.
    """
    colours, regular = colour_range(copies[0]), len(copies) == 1
    cells = jax.vmap(lambda x: unfold(x, STRIDE, STRIDE // 2))(standardise(colours, copies))
    rows = cells.reshape(-1, STRIDE * STRIDE * copies.shape[-1])
    variances, axes = jnp.linalg.eigh(jnp.matmul(rows.T, rows, precision="highest") / len(rows))
    basis = axes[:, -CHANNELS:] * jax.lax.rsqrt(jnp.sum(variances[-CHANNELS:]) + 1e-6)
    # Over so large a result, no stretch is needed for the lattice's periods to fit.
    _, (phases, waves) = fit_lattice(copies[0], jnp.ones(copies.shape[1:3], bool), (1 << 16,) * 2)
    return colours | {
        "basis": basis,
        "sketches": cells.reshape(*cells.shape[:3], -1) @ basis,
        "guides": jax.vmap(lambda x: pool(x, "average", size=STRIDE, stride=STRIDE // 2))(guides),
        "phases": (phases[None] if regular else copies[..., :0])[:, 4:-3:4, 4:-3:4],
        "frequencies": waves.frequencies[: 2 * regular],
        "amplitudes": waves.amplitudes[: 2 * regular],
    }


def fit(
    key: PRNGKeyArray, conditioning: Conditioning, constants: Constants, count: int, driver: Driver
) -> Constants:
    """Add each layer's dual "potentials", and each channel's "gains", in `count` iterations."""
    constants = constants | {"gains": jnp.ones((1, 1, CHANNELS), jnp.float32)}
    layers = _keys(conditioning, constants)
    zeros = {str(n): jnp.zeros_like(keys.marginal) for n, keys in enumerate(layers)}
    start, arrays = (zeros, _optimiser(count).init(zeros)), (key, constants, layers)
    last, powers = driver.loop(_ascend, start, count, *arrays, under=conditioning, total=count)
    # Overlapping patches blur each other, and the gains give each channel its power back.
    due = jnp.mean(constants["sketches"] ** 2, axis=(0, 1, 2))
    gains = jnp.sqrt(due / (jnp.mean(powers[count // 2 :], axis=0) + 1e-9))
    potentials = optax.tree.scale(conditioning.evenness(constants), last[0])
    return constants | {"gains": gains.clip(1, 1.25)[None, None], "potentials": potentials}


def training_sketches(
    key: PRNGKeyArray, conditioning: Conditioning, constants: Constants, count: int, driver: Driver
) -> tuple[Array, Array]:
    """Draw sketches beside their random guides, and give those guides' places in the exemplar."""
    arrays = key, constants, _keys(conditioning, constants)
    return driver.loop(_random_sketch, (), count, *arrays, under=conditioning)[1][:2]


def sketch(conditioning: Conditioning, constants: Constants, noise: Array, guide: Array) -> Array:
    """Return the sketch for this noise, beside its guide."""
    return _sketch(conditioning, constants, _keys(conditioning, constants), noise, guide)[0]


def whitened(constants: Constants, cells: Array) -> Array:
    """Whiten a sketch halfway: the painter then sees faint channels, and their noise stays low."""
    powers = jnp.mean(constants["sketches"] ** 2, axis=(0, 1, 2))
    gains = (CHANNELS / (powers + 1e-6)) ** 0.25
    gains = jnp.pad(gains, (0, cells.shape[-1] - CHANNELS), constant_values=1)
    return cells * jnp.broadcast_to(gains, cells.shape)


def _optimiser(iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.linear_schedule(3e-3, 2e-4, iterations))


def _random_sketch(number: Array, state: Tree, *arrays: Tree, under: Conditioning) -> Tree:
    """Draw a sketch, as a loop's step. Its info is the cells, their places and the usage."""
    key, constants, layers = arrays
    key_guide, key_noise = jax.random.split(jax.random.fold_in(key, number))
    guide, places = under.training_guide(key_guide, constants["guides"], TRAINING_SKETCH)
    noise = white_noise(key_noise, *TRAINING_SKETCH, CHANNELS)
    cells, usage = _sketch(under, constants, layers, noise, guide)
    return state, (cells, places, usage)


def _ascend(number: Array, state: Tree, *arrays: Tree, under: Conditioning, total: int) -> Tree:
    """Move the potentials by one sketch's usage. The info is its power in each channel."""
    (potentials, moments), (key, constants, layers) = state, arrays
    constants = constants | {"potentials": potentials}
    _, (cells, _, usage) = _random_sketch(number, (), key, constants, layers, under=under)
    slack = {str(n): layers[n].marginal - used for n, used in enumerate(usage)}
    changes, moments = _optimiser(total).update(slack, moments)
    powers = jnp.mean(cells[..., :CHANNELS] ** 2, axis=(0, 1))
    return (optax.apply_updates(potentials, changes), moments), powers


def _weighted(under: Conditioning, constants: Constants, guide: Array, phases: Array) -> _Maps:
    return _Maps(under.weight(constants) ** 0.5 * guide, _LATTICE_WEIGHT**0.5 * phases)


@partial(jax.jit, static_argnums=0)
def _keys(conditioning: Conditioning, constants: Constants) -> list[_Keys]:
    """Cut each layer's keys from the exemplar's dense sketch and its maps."""
    sketches = constants["sketches"]
    maps = _weighted(conditioning, constants, constants["guides"], constants["phases"])
    # A small exemplar has smaller patches, and each of several copies has fewer.
    largest = 1 << int(np.log2((min(sketches.shape[1:3]) + 1) / 3))
    sparse = 2 if len(sketches) > 1 else 1
    kinds = [(min(layer.size, largest), layer.spacing * sparse) for layer in _LAYERS]

    def gather(size: int, spacing: int) -> _Keys:
        cut = jax.vmap(lambda x: unfold(x, 2 * size - 1, spacing)[:, :, ::2, ::2])
        patches = cut(sketches)
        copies, rows, columns = patches.shape[:3]
        due = np.outer(*(_coverage(count, size / spacing / 8) for count in (rows, columns)))
        return _Keys(
            space_to_depth(patches, size // 2).reshape(copies * rows * columns, -1),
            _summary(_Maps(*map(cut, maps)), conditioning.pooling),
            jnp.tile(due.ravel() / copies, copies),
        )

    gathered = {kind: gather(*kind) for kind in set(kinds)}
    return [gathered[kind] for kind in kinds]


def _sketch(
    under: Conditioning, constants: Constants, layers: list[_Keys], noise: Array, guide: Array
) -> tuple[Array, list[Array]]:
    """Return the sketch beside its guide, and the usage of each layer's keys, which sums to 1.

    The sketch wraps around. Sinusoids keep a lattice in step.
    """
    lattice = Sinusoids(constants["frequencies"], constants["amplitudes"])
    maps = _weighted(under, constants, guide, lattice.at(STRIDE * grid(*noise.shape[:2])))
    canvas, usage = noise, []
    sizes = [round((keys.patches.shape[1] / CHANNELS) ** 0.5) for keys in layers]
    for n, (layer, size) in enumerate(zip(_LAYERS, sizes, strict=True)):
        # Moving on each time puts the last layer's seams in the middle of this one's patches.
        canvas, maps = jax.tree.map(partial(_rolled, by=size // 4), (canvas, maps))
        wanted = _summary(jax.tree.map(partial(_around, size=size), maps), under.pooling)
        layer, potential = layer._replace(size=size), constants["potentials"][str(n)]
        canvas, used = _attend(layer, canvas, wanted, layers[n], potential, first=not n)
        usage.append(used)
    canvas = _rolled(canvas, -sum(size // 4 for size in sizes))
    return jnp.concatenate([constants["gains"] * canvas, guide], axis=-1), usage


def _attend(
    layer: _Layer, canvas: Array, wanted: Array, keys: _Keys, potential: Array, first: bool
) -> tuple[Array, Array]:
    """Replace each patch by a mixture of the keys, and give the mean weight of each key."""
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
    """Weigh each cell of each chosen patch."""
    offsets = (jnp.arange(layer.size, dtype=jnp.float32) + 0.5) / layer.size - 0.5
    bell = jnp.exp(-0.5 * (offsets / layer.spread) ** 2)
    window = space_to_depth(jnp.outer(bell, bell)[..., None], layer.size // 2).reshape(1, -1)
    products = [jnp.sum(x, axis=(1, 2)) for x in (ours * theirs, ours**2, theirs**2)]
    cosines = products[0] * jax.lax.rsqrt(products[1] * products[2] + 1e-9)
    votes = jnp.exp(layer.trust * cosines)[:, None] * window
    return votes / (jnp.sum((ours - theirs) ** 2, axis=-1) + 0.1) if layer.cuts else votes


def _overlapping(canvas: Float[Array, "h w c"], size: int) -> Float[Array, "n d"]:
    """Cut patches around a torus, by their quarters. Unlike `unfold`, this transposes quickly."""
    quarters, moves = space_to_depth(canvas, size // 2), ((0, 0), (0, -1), (-1, 0), (-1, -1))
    patches = jnp.concatenate([jnp.roll(quarters, move, (0, 1)) for move in moves], axis=-1)
    return patches.reshape(-1, patches.shape[-1])


def _around(image: Float[Array, "h w c"], size: int) -> Float[Array, "n m size size c"]:
    """Cut the same patches as `_overlapping`, each row by row."""
    half = size // 2
    return unfold(jnp.pad(image, ((0, half), (0, half), (0, 0)), "wrap"), size, half)


def _summary(patches: _Maps, pooling: int) -> Float[Array, "n s"]:
    """Make each patch of the maps a vector, whose squared distance to another is their cost."""
    *counts, size, _, _ = patches.guide.shape
    count, side = int(np.prod(counts)), max(size // pooling, 1)
    means = to_blocks(patches.guide, (size // side, size // side)).mean((-3, -2))
    middle = patches.phases[..., size // 2, size // 2, :].reshape(count, -1)
    return jnp.concatenate([means.reshape(count, -1) / side, middle], axis=1)


def _rolled(x: Array, by: int) -> Array:
    return jnp.roll(x, (by, by), (0, 1))


def _coverage(count: int, reach: float) -> np.ndarray:
    """Share usage out along a row. The outer patches get more, as few others show what they do."""
    inward = np.minimum(np.arange(count), np.arange(count)[::-1])
    shares = 1 + 6 * np.exp(-inward / reach)
    return (shares / shares.sum()).astype(np.float32)
