"""A generator that doubles a texture and keeps its overall form (Zhou et al., 2018)."""

import math
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.guides.orientation import edges
from texjax.inputs.pictures import in_channels_of
from texjax.losses.gram import gram_loss
from texjax.networks import expand
from texjax.neural.objective import features_at
from texjax.ops.blocks import space_to_depth
from texjax.ops.grids import read, read_patches
from texjax.ops.pyramid import local_mean
from texjax.training.fields import random_corner, wander
from texjax.training.model import Example, Model, State, Terms, Weights
from texjax.training.sketched import Sketched

_LAYERS = "relu1_1", "relu2_1", "relu3_1", "relu4_1", "relu5_1"
_BLUR = 4.0  # pixels of the input, over which its form is measured


@dataclass(frozen=True)
class _Expanding(Model):
    name = "expand"

    def random_guide(self, key: Any, constants: dict[str, Any], shape: tuple[int, int]) -> Any:
        return constants["exemplar"] / 255


@dataclass(frozen=True)
class Fast(_Expanding, Sketched):
    """The input's form is stretched over the result, and filled with elements of their own size."""

    detail = 2

    def pull(self, constants: dict[str, Any]) -> Any:
        """With less, pieces of a leaf's midrib turn up elsewhere."""
        return 2 + 3 * constants["unevenness"]

    def measure(self, key: Any, exemplar: Array, progression: Any) -> tuple[Array, dict[str, Any]]:
        constants = _scales(exemplar)
        return _form(constants, exemplar)[None], constants

    def survey(self, key: Any, exemplar: Array, progression: Any) -> dict[str, Any]:
        """Where the form says what goes where, prices would only force things in elsewhere."""
        constants = super().survey(key, exemplar, progression)
        prices = optax.tree.scale(1 - constants["unevenness"], constants["prices"])
        return constants | {"prices": prices}

    def practice(self, key: Any, guides: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """A block of the exemplar, at twice its size."""
        places = wander(key, guides.shape[1:], shape, 1.0, 0.0)
        return read(guides[0], places), places

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        return _form(
            constants, jnp.asarray(in_channels_of(guide, constants["exemplar"], "the input", 8))
        )


@dataclass(frozen=True)
class Paper(_Expanding):
    batch: int = 1
    width: int = 64
    crop: int = 256

    preset, steps = "paper", 100_000
    largest_exemplar = 1024
    needs_backbone = True
    cell, halo, margin = 2 * expand.FOLD, 18, 18

    @property
    def noise_channels(self) -> int:
        return 0

    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]:
        generator = expand.Generator(constants["exemplar"].shape[-1], self.width)
        return {"generator": generator, "critic": expand.Critic(self.width)}

    def optimiser(self, part: str) -> optax.GradientTransformation:
        half = self.steps // 2
        return optax.adam(optax.linear_schedule(2e-4, 0.0, half, half), b1=0.5)

    def example(self, state: State, key: Any, number: Any) -> Example:
        pixels, (outer, inner) = state.lessons["pixels"], jax.random.split(key)
        target = read_patches(pixels, random_corner(outer, pixels.shape, self.crop), self.crop)
        side = self.crop // 2
        source = read_patches(target, random_corner(inner, target.shape, side), side)
        return Example(space_to_depth(source, expand.FOLD), target)

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        def style(*pair: Array) -> Array:
            ours, theirs = (
                features_at(state.lessons["backbone"], (x + 1) / 2, _LAYERS, "zeros") for x in pair
            )
            return jnp.mean(jnp.stack([gram_loss(ours[name], theirs[name]) for name in _LAYERS]))

        return {
            "l1": 100 * jnp.mean(abs(made - batch.real)),
            "style": jnp.mean(jax.vmap(style)(made, batch.real)),
        }

    def draw(self, noise: Any, weights: Weights, shape: Any, guide: Any) -> Float[Array, "h w c"]:
        """The middle of the input, doubled as often as it takes."""
        picture = in_channels_of(guide, weights.constants["exemplar"], "the input", 8)
        height, width = (math.ceil(side / 2) for side in shape)
        if height > len(picture) or width > picture.shape[1]:
            picture = self.sample(jax.random.key(0), weights, (height, width), picture)
        top, left = (len(picture) - height) // 2, (picture.shape[1] - width) // 2
        return super().draw(noise, weights, shape, picture[top:, left:][:height, :width])

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        before = self.margin * expand.FOLD
        sides = zip(self.canvas(shape), guide.shape, strict=False)
        padding = [(before, cells * expand.FOLD - before - side) for cells, side in sides]
        return jnp.pad(2 * guide - 1, [*padding, (0, 0)], "reflect")

    def inputs(self, constants: dict[str, Any], noise: Array, guide: Any, shape: Any) -> Array:
        return space_to_depth(guide, expand.FOLD)


@jax.jit
def _scales(exemplar: Float[Array, "h w c"]) -> dict[str, Array]:
    middle = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    contrast = jnp.sqrt(jnp.var(exemplar, (0, 1)).sum()) + 1e-3
    strength = jnp.mean(jnp.linalg.norm(edges(exemplar), axis=-1)) + 1e-7
    scales = {"middle": middle, "contrast": contrast, "strength": strength}
    # In an even texture the fine form is only its elements, which must not be enlarged.
    fine, broad = (jnp.var(x, axis=(0, 1)).sum() for x in _fine_and_broad(scales, exemplar))
    return scales | {"unevenness": jnp.clip(6 * broad / (fine + 1e-6) - 1, 0, 1)}


@jax.jit
def _form(constants: dict[str, Any], picture: Float[Array, "h w c"]) -> Float[Array, "h w c+2"]:
    """What stays the same when a texture is expanded: its local colour, and how its lines run."""
    fine, broad = _fine_and_broad(constants, picture)
    return broad + constants["unevenness"] * (fine - broad)


def _fine_and_broad(constants: dict[str, Any], picture: Array) -> tuple[Array, Array]:
    colour = local_mean((picture - constants["middle"]) / constants["contrast"], 2 * _BLUR)
    lines = local_mean(edges(picture) / constants["strength"], _BLUR)
    lines *= 0.7 * (jnp.sum(lines**2, axis=-1, keepdims=True) + 0.1) ** -0.125
    fine = jnp.concatenate([colour, lines], axis=-1)
    return fine, local_mean(fine, 8 * _BLUR)
