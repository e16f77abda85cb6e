"""What the fast presets share: a sketch for the layout, and a small GAN that learns to paint it.

Three examples in four are the exemplar's own sketch, with the ghost of another over it, which the
painter must turn back into the exemplar. That teaches it edges and shading far sooner than a critic
can. The fourth is drawn from noise, and only the critic and the model's own losses judge it. With
more of those, the painter learns to tell them apart, and covers them in speckle.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from texjax.images.lattice import Sinusoids, fit_lattice
from texjax.losses.grain import grain_spectrum, measure_grain
from texjax.losses.gram import gram_loss
from texjax.networks import sketcher
from texjax.networks.layers import Verdict
from texjax.networks.painter import GRAIN, TRIM, Critic, Painter
from texjax.networks.sketcher import CELL, CHANNELS
from texjax.ops.blocks import space_to_depth
from texjax.ops.grids import around, grid, read, read_patches
from texjax.ops.padding import pad
from texjax.ops.pooling import pool
from texjax.ops.unpadded import trim
from texjax.training.fields import random_corner, smooth_noise, wander
from texjax.training.model import Example, Model, State, Terms, Tree, occasionally

WINDOW = 15  # cells of sketch in an example
CROP = CELL * WINDOW - 2 * TRIM  # pixels of picture
WEIGHTS = {
    "l1": 2.6,
    "grain": 1.0,
    "content": 2.6,
    "style": 1.0,
    "sketch": 1.5,
    "drawn": 0.15,
    "penalty": 0.3,
}

_PRACTICE = 40, 40  # cells in a sketch that is drawn for training
_WAVE_WEIGHT = 0.3
_RATE = 1e-2
_JITTER = 0.1
_GHOST = 0.45


@dataclass(frozen=True)
class Sketched(Model):
    rehearsals: int = 200  # sketches to fit the prices on; a quarter as many are drawn to train on

    preset = "fast"
    steps = 4000
    largest_exemplar = 384
    averaging = 0.995
    cell, halo, margin, side_multiple = CELL, 4, 8, sketcher.SIDE_MULTIPLE
    detail: ClassVar[int] = 4  # cells that a sketch compares the guide over
    misfit: ClassVar[float] = 0.5  # the error that is added to the guide of an aligned example
    modulated: ClassVar[bool] = False  # the guide modulates the painter
    conditional: ClassVar[bool] = False  # the critic is told the guide

    @property
    def noise_channels(self) -> int:
        return CHANNELS + GRAIN

    def pull(self, constants: dict[str, Any]) -> Any:
        """How much following the guide counts in a sketch, beside fitting together."""
        return 1.0

    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]:
        channels, guides = constants["exemplar"].shape[-1], constants["guides"].shape[-1]
        return {"generator": Painter(channels, guides, self.modulated), "critic": Critic()}

    def optimiser(self, part: str) -> optax.GradientTransformation:
        half = self.steps // 2
        return optax.adam(optax.linear_schedule(_RATE, _RATE / 10, half, half), b1=0.0, b2=0.99)

    def copies(self, exemplar: Array) -> Float[Array, "copies h w c"]:
        return exemplar[None]

    def measure(self, key: Any, exemplar: Array, progression: Any) -> tuple[Array, dict[str, Any]]:
        """The guide at every pixel of each copy, and any constants that it needs."""
        return exemplar[None, :, :, :0], {}

    def practice(self, key: Any, guides: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """A random guide of `shape` cells, and for each a place in `guides` that is like it."""
        places = wander(key, guides.shape[1:], shape, 1.5, 0.25)
        return read(guides[0], places), places

    def survey(self, key: Any, exemplar: Array, progression: Any) -> dict[str, Any]:
        measuring, rehearsing = jax.random.split(key)
        guides, constants = self.measure(measuring, exemplar, progression)
        constants |= _describe(self.copies(exemplar), guides)
        offered, fitting = _offers(self, constants), _fitting(self.rehearsals)
        prices = [jnp.zeros(len(choice.shares)) for choice in offered]
        moments = fitting.init(prices)
        constants["gains"], powers = jnp.ones((1, 1, CHANNELS)), []
        for number in range(self.rehearsals):
            cells, _, demands = _rehearse(self, rehearsing, number, constants, offered, prices)
            powers.append(np.mean(np.asarray(cells)[..., :CHANNELS] ** 2, axis=(0, 1)))
            prices, moments = _reprice(self.rehearsals, prices, moments, demands, offered)
        # Overlapping patches blur each other, and the gains give each channel its power back.
        due = np.mean(np.asarray(constants["sketches"]) ** 2, axis=(0, 1, 2))
        gains = np.sqrt(due / (np.mean(powers[len(powers) // 2 :], axis=0) + 1e-9))
        constants["gains"] *= gains.clip(1, 1.25)[None, None]
        return constants | {"prices": {str(layer): price for layer, price in enumerate(prices)}}

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        offered, prices = _offers(self, constants), _prices(constants)
        drawn = [
            _rehearse(self, key, number, constants, offered, prices)[:2]
            for number in range(math.ceil(self.rehearsals / 4))
        ]
        cells, places = (jnp.stack(part) for part in zip(*drawn, strict=True))
        pixels = (self.copies(exemplar) - constants["mean"][None]) / constants["deviation"]
        framed = jax.vmap(partial(pad, width=TRIM, padding="reflect"))(pixels)
        grain = jax.jit(measure_grain)(pixels[0])
        return {"pixels": framed, "grain": grain, "cells": cells, "places": places}

    def aligned(self, step: Any, number: Any) -> Any:
        """Whether an example is of the exemplar's own sketch."""
        return (step + number) % 4 != 0

    def example(self, state: State, key: Any, number: Any) -> Example:
        lessons, guides = state.lessons, state.constants["guides"]
        choosing, placing, shaking, haunting = jax.random.split(key, 4)
        sketch, copy, down, across = jax.random.randint(
            choosing, (4,), 0, jnp.array([len(lessons["cells"]), len(guides), CELL, CELL])
        )
        corner = random_corner(placing, _PRACTICE, WINDOW)
        drawn = read_patches(lessons["cells"][sketch], corner, WINDOW)

        # The real crop is from where the drawn one's guide is from.
        centre = CELL // 2 * read(lessons["places"][sketch], corner + WINDOW // 2)
        last = jnp.array(state.constants["exemplar"].shape[:2]) - CROP
        top = jnp.clip(centre + jnp.array([down, across]) - CROP // 2, 0, last)
        window = read_patches(lessons["pixels"][copy], top, CELL * WINDOW)
        there = read(
            guides[copy], around((top - TRIM + 2) // (CELL // 2), 2 * grid(WINDOW, WINDOW))
        )
        own = jnp.concatenate(
            [space_to_depth(window, CELL) @ state.constants["basis"], there], axis=-1
        )

        aligned = self.aligned(state.step, number)
        noise = jax.random.normal(shaking, (WINDOW, WINDOW, own.shape[-1] + GRAIN))
        ghost = jnp.clip(0.1 + 0.2 * smooth_noise(haunting, (WINDOW, WINDOW), 1, 4), 0, _GHOST)
        cells = jnp.where(aligned, own, drawn)
        told = slice(CHANNELS, None if self.conditional else CHANNELS)
        condition, real_condition = (trim(x, 3)[..., told].mean((0, 1)) for x in (cells, own))
        cells += aligned * ghost * (drawn - own)
        # A drawn sketch follows its guide loosely, so the exemplar's own must not give itself away.
        cells = cells.at[..., CHANNELS:].add(
            aligned * self.misfit * noise[:1, :1, CHANNELS:-GRAIN] / max(guides.shape[-1], 1) ** 0.5
        )
        shaken = whitened(state.constants, cells) + _JITTER * noise[..., :-GRAIN]
        return Example(
            jnp.concatenate([shaken, noise[..., -GRAIN:]], axis=-1),
            window[TRIM:-TRIM, TRIM:-TRIM],
            condition,
            real_condition,
            aligned.astype(jnp.float32),
        )

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        spectra = jax.vmap(partial(grain_spectrum, grain=state.lessons["grain"]))
        ours, theirs = (spectra(trim(x, CROP // 4)) for x in (made, batch.real))
        # A drawn picture has no original. It keeps to its sketch, and adds no grain of its own.
        cells = space_to_depth(trim(made, -TRIM % CELL), CELL) @ state.constants["basis"]
        asked = trim(batch.inputs, self.halo)[..., :CHANNELS]
        strays = _mean_size(whitened(state.constants, cells) - asked)
        strays += 2 * _mean_size(nn.relu(ours - nn.relu(theirs) - 0.3))
        sharpness = abs(_roughness(made) - _roughness(batch.real))
        grain = _mean_size(ours - theirs) + sharpness
        terms = _if_aligned(batch, l1=_mean_size(made - batch.real), grain=grain)
        return terms | {"sketch": WEIGHTS["sketch"] * jnp.mean((1 - batch.aligned) * strays)}

    def contest(self, batch: Example, real: Verdict, caught: Verdict, fooled: Verdict) -> Terms:
        """The critic's features stand in for a backbone's, in a content loss and a style loss."""
        pairs = list(zip(fooled.features, jax.lax.stop_gradient(real.features), strict=True))
        content = sum(_mean_size(a - b) / (_mean_size(b) + 1e-6) for a, b in pairs)
        style = sum(jnp.sqrt(jax.vmap(gram_loss)(*pair) + 1e-6) for pair in pairs[:2])
        terms = _if_aligned(batch, content=content / 3, style=style / 2)
        each = sum(nn.softplus(-scores).mean((1, 2, 3)) for scores in fooled.scores) / 2
        terms["adversarial"] = jnp.mean(jnp.maximum(batch.aligned, WEIGHTS["drawn"]) * each)
        return super().contest(batch, real, caught, fooled) | terms

    def penalties(
        self, state: State, judge: Any, params: Tree, batch: Example, made: Array, keys: Any
    ) -> Terms:
        """R1 (Mescheder et al., 2018): the square of the critic's slope at real pictures."""

        def steepness(params: Tree) -> Array:
            def score(images: Array) -> Array:
                scores = judge(params, images, batch.real_condition).scores
                return jnp.sum(jnp.stack([each.mean((1, 2, 3)) for each in scores]))

            return WEIGHTS["penalty"] / 2 * jnp.sum(jax.grad(score)(batch.real) ** 2) / len(made)

        return {"penalty": occasionally(state.step, 8, steepness, params)}

    def inputs(self, constants: dict[str, Any], noise: Array, guide: Any, shape: Any) -> Array:
        guide = noise[..., :0] if guide is None else self.spread(guide, shape)
        offered, prices = _offers(self, constants), _prices(constants)
        cells, _ = _sketch(self, constants, noise[..., :CHANNELS], guide, offered, prices)
        return jnp.concatenate([whitened(constants, cells), noise[..., CHANNELS:]], axis=-1)

    def to_image(self, constants: dict[str, Any], made: Array) -> Array:
        return made * constants["deviation"] + jnp.broadcast_to(constants["mean"], made.shape)


@jax.jit
def _describe(copies: Array, guides: Array) -> dict[str, Array]:
    """The exemplar as the sketcher knows it, with a value at every half cell."""
    mean = jnp.mean(copies[0], axis=(0, 1), keepdims=True)
    deviation = 2 * jnp.sqrt(jnp.mean((copies[0] - mean) ** 2)) + 1e-3
    pixels = (copies - mean[None]) / deviation
    basis = sketcher.fit_basis(pixels)
    # Over so large a result, no stretch is needed for a pattern's repeats to fit.
    _, (phases, waves) = fit_lattice(copies[0], jnp.ones(copies.shape[1:3], bool), (1 << 16,) * 2)
    thin = jax.vmap(partial(pool, pooling="average", size=CELL, stride=CELL // 2))
    regular = len(copies) == 1

    def middles(image: Array) -> Array:
        return image[4:-3:4, 4:-3:4]

    return {
        "mean": mean,
        "deviation": deviation,
        "basis": basis,
        "sketches": sketcher.dense_sketch(pixels, basis),
        "guides": thin(guides),
        "phases": jax.vmap(middles)(phases[None] if regular else copies[..., :0]),
        "frequencies": waves.frequencies[: 2 * regular],
        "heights": waves.amplitudes[: 2 * regular],
    }


def _steering(pull: Any, guide: Array, phases: Array) -> sketcher.Steering:
    return sketcher.Steering(pull**0.5 * guide, _WAVE_WEIGHT**0.5 * phases)


@partial(jax.jit, static_argnums=0)
def _offers(model: Sketched, constants: dict[str, Any]) -> list[sketcher.Choices]:
    steering = _steering(model.pull(constants), constants["guides"], constants["phases"])
    return sketcher.choices(constants["sketches"], steering, model.detail)


def _prices(constants: dict[str, Any]) -> list[Any]:
    return [price for _, price in sorted(constants["prices"].items())]


def _sketch(
    model: Sketched, constants: dict[str, Any], noise: Array, guide: Array, *market: Any
) -> tuple[Array, list[Array]]:
    """The sketch beside its guide, and the demand. Sinusoids keep a regular pattern in step."""
    phases = Sinusoids(constants["frequencies"], constants["heights"]).at(
        CELL * grid(*noise.shape[:2])
    )
    steering = _steering(model.pull(constants), guide, phases)
    drawn, demands = sketcher.sketch(noise, steering, model.detail, *market)
    return jnp.concatenate([constants["gains"] * drawn, guide], axis=-1), demands


@partial(jax.jit, static_argnums=0)
def _rehearse(
    model: Sketched, key: Any, number: Any, constants: dict[str, Any], *market: Any
) -> tuple[Array, Array, list[Array]]:
    guiding, drawing = jax.random.split(jax.random.fold_in(key, number))
    guide, places = model.practice(guiding, constants["guides"], _PRACTICE)
    noise = jax.random.normal(drawing, (*_PRACTICE, CHANNELS))
    cells, demands = _sketch(model, constants, noise, guide, *market)
    return cells, places, demands


def _fitting(rehearsals: int) -> optax.GradientTransformation:
    return optax.adam(optax.linear_schedule(3e-3, 2e-4, rehearsals))


@partial(jax.jit, static_argnums=0)
def _reprice(
    rehearsals: int, prices: Any, moments: Any, demands: Any, offered: list[sketcher.Choices]
) -> tuple[Any, Any]:
    slack = [choice.shares - demand for choice, demand in zip(offered, demands, strict=True)]
    changes, moments = _fitting(rehearsals).update(slack, moments)
    return optax.apply_updates(prices, changes), moments


def whitened(constants: dict[str, Any], cells: Array) -> Array:
    """Halfway: the painter sees faint channels more strongly, and noise in them stays small."""
    powers = jnp.mean(constants["sketches"] ** 2, axis=(0, 1, 2))
    gains = jnp.pad(
        (CHANNELS / (powers + 1e-6)) ** 0.25, (0, cells.shape[-1] - CHANNELS), constant_values=1
    )
    return cells * jnp.broadcast_to(gains, cells.shape)


def _if_aligned(batch: Example, **losses: Any) -> Terms:
    """Weighted terms, from each example's losses, that count only where it is to be reproduced."""
    return {name: WEIGHTS[name] * jnp.mean(batch.aligned * each) for name, each in losses.items()}


def _mean_size(x: Array) -> Float[Array, " b"]:
    return jnp.mean(abs(x).reshape(len(x), -1), axis=1)


def _roughness(images: Array) -> Float[Array, " b"]:
    steps = (_mean_size(jnp.diff(images, axis=axis) ** 2) for axis in (1, 2))
    return jnp.log(sum(steps, 1e-4)) / 2
