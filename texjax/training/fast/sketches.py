"""The sketcher's constants, and drawing sketches with them.

Its dual potentials are fitted by stochastic ascent, as in semi-discrete optimal transport: each
iteration draws a sketch, and raises the potential of every patch that was used more than its due.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Shape, Tree
from texjax.images.lattice import Sinusoids, fit_lattice
from texjax.ops.grids import grid, read
from texjax.ops.pooling import pool
from texjax.training.colours import colour_range, standardise
from texjax.training.fast import sketcher
from texjax.training.fast.sketcher import CHANNELS, STRIDE, Candidates, MatchingFeatures
from texjax.training.random_maps import wander
from texjax.training.state import Constants

TRAINING_SKETCH = 40, 40  # cells

_LATTICE_WEIGHT = 0.3
_Layers = tuple[list[Candidates], list[Array]]  # each one's candidates, and their potentials


def wandering_guide(
    key: PRNGKeyArray, guides: Array, shape: Shape, pace: float = 1.5, sway: float = 0.25
) -> tuple[Array, Array]:
    """A random guide of `shape` cells, and for each the place in `guides` that it was read at."""
    places = wander(key, guides.shape[1:], shape, pace, sway)
    return read(guides[0], places), places


class SketchOptions(NamedTuple):
    """How a model's guide steers the sketcher."""

    weight: float | Callable[[Constants], Array] = 1.0  # of following it, beside fitting together
    pooling: int = 4  # cells that it is compared over
    random_guide: Callable[[PRNGKeyArray, Array, Shape], tuple[Array, Array]] = wandering_guide
    copies: Callable[[Array], Array] = lambda exemplar: exemplar[None]  # to take patches from
    evenness: Callable[[Constants], float | Array] = lambda _: 1.0  # scales the fitted potentials


def fit_sketcher(
    key: PRNGKeyArray, options: SketchOptions, constants: Constants, iterations: int
) -> Constants:
    """Add the potentials and the gains to what `describe` gave."""
    constants = constants | {"gains": jnp.ones((1, 1, CHANNELS))}
    candidates, powers = _candidates(options, constants), []
    potentials = [jnp.zeros(len(layer.marginal)) for layer in candidates]
    moments = _optimiser(iterations).init(potentials)
    for number in range(iterations):
        cells, _, usage = _random_sketch(options, key, number, constants, (candidates, potentials))
        powers.append(np.mean(np.asarray(cells)[..., :CHANNELS] ** 2, axis=(0, 1)))
        potentials, moments = _ascend(iterations, potentials, moments, usage, candidates)
    # Overlapping patches blur each other, and the gains give each channel its power back.
    due = np.mean(np.asarray(constants["sketches"]) ** 2, axis=(0, 1, 2))
    gains = np.sqrt(due / (np.mean(powers[len(powers) // 2 :], axis=0) + 1e-9))
    constants["gains"] *= gains.clip(1, 1.25)[None, None]
    evenness = options.evenness(constants)
    return constants | {"prices": {str(n): evenness * each for n, each in enumerate(potentials)}}


def training_sketches(
    key: PRNGKeyArray, options: SketchOptions, constants: Constants, count: int
) -> tuple[Array, Array]:
    """Random sketches beside their guides, and the places in the exemplar of those guides."""
    layers = _layers(options, constants)
    drawn = [_random_sketch(options, key, number, constants, layers) for number in range(count)]
    return jnp.stack([each[0] for each in drawn]), jnp.stack([each[1] for each in drawn])


def draw_sketch(options: SketchOptions, constants: Constants, noise: Array, guide: Array) -> Array:
    """The sketch for this noise, beside its guide."""
    return _sketch(options, constants, _layers(options, constants), noise, guide)[0]


@jax.jit
def describe(copies: Array, guides: Array) -> Constants:
    """The exemplar as the sketcher knows it, with a value at every half cell."""
    colours = colour_range(copies[0])
    basis, sketches = sketcher.encode(standardise(colours, copies))
    # Over so large a result, no stretch is needed for the lattice's periods to fit.
    _, (phases, waves) = fit_lattice(copies[0], jnp.ones(copies.shape[1:3], bool), (1 << 16,) * 2)
    regular = len(copies) == 1
    return colours | Constants(
        basis=basis,
        sketches=sketches,
        guides=jax.vmap(partial(pool, pooling="average", size=STRIDE, stride=STRIDE // 2))(guides),
        phases=(phases[None] if regular else copies[..., :0])[:, 4:-3:4, 4:-3:4],
        frequencies=waves.frequencies[: 2 * regular],
        heights=waves.amplitudes[: 2 * regular],
    )


def whitened(constants: Constants, cells: Array) -> Array:
    """Halfway: the painter sees faint channels more strongly, and noise in them stays small."""
    powers = jnp.mean(constants["sketches"] ** 2, axis=(0, 1, 2))
    gains = (CHANNELS / (powers + 1e-6)) ** 0.25
    gains = jnp.pad(gains, (0, cells.shape[-1] - CHANNELS), constant_values=1)
    return cells * jnp.broadcast_to(gains, cells.shape)


def _features(
    options: SketchOptions, constants: Constants, guide: Array, phases: Array
) -> MatchingFeatures:
    weight = options.weight(constants) if callable(options.weight) else options.weight
    return MatchingFeatures(weight**0.5 * guide, _LATTICE_WEIGHT**0.5 * phases)


@partial(jax.jit, static_argnums=0)
def _candidates(options: SketchOptions, constants: Constants) -> list[Candidates]:
    features = _features(options, constants, constants["guides"], constants["phases"])
    return sketcher.candidates_of(constants["sketches"], features, options.pooling)


def _layers(options: SketchOptions, constants: Constants) -> _Layers:
    potentials = [jnp.asarray(each) for _, each in sorted(constants["prices"].items())]
    return _candidates(options, constants), potentials


def _sketch(
    options: SketchOptions, constants: Constants, layers: _Layers, noise: Array, guide: Array
) -> tuple[Array, list[Array]]:
    """The sketch beside its guide, and the usage. Sinusoids keep a lattice in step."""
    lattice = Sinusoids(constants["frequencies"], constants["heights"])
    features = _features(options, constants, guide, lattice.at(STRIDE * grid(*noise.shape[:2])))
    drawn, usage = sketcher.sketch(noise, features, options.pooling, *layers)
    return jnp.concatenate([constants["gains"] * drawn, guide], axis=-1), usage


@partial(jax.jit, static_argnums=0)
def _random_sketch(
    options: SketchOptions, key: PRNGKeyArray, number: Array, constants: Constants, layers: _Layers
) -> tuple[Array, Array, list[Array]]:
    key_guide, key_noise = jax.random.split(jax.random.fold_in(key, number))
    guide, places = options.random_guide(key_guide, constants["guides"], TRAINING_SKETCH)
    noise = jax.random.normal(key_noise, (*TRAINING_SKETCH, CHANNELS))
    cells, usage = _sketch(options, constants, layers, noise, guide)
    return cells, places, usage


def _optimiser(iterations: int) -> optax.GradientTransformation:
    return optax.adam(optax.linear_schedule(3e-3, 2e-4, iterations))


@partial(jax.jit, static_argnums=0)
def _ascend(
    iterations: int, potentials: Tree, moments: Tree, usage: Tree, candidates: list[Candidates]
) -> tuple[Tree, Tree]:
    slack = [layer.marginal - used for layer, used in zip(candidates, usage, strict=True)]
    changes, moments = _optimiser(iterations).update(slack, moments)
    return optax.apply_updates(potentials, changes), moments
