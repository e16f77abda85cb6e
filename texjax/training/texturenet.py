"""A generator from noise alone, trained with guided correspondence (Zhou et al., 2023)."""

from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from texjax.networks import texturenet
from texjax.neural.correspondence import PUBLISHED
from texjax.training.correspondence import SMALL, correspondence, sources
from texjax.training.model import Example, Model, State, Terms, occasionally
from texjax.training.sketched import Sketched

_WEIGHT = 0.05
_PERIOD = 16  # the backbone costs more than all the rest of a step


@dataclass(frozen=True)
class Fast(Sketched):
    name = "texturenet"
    needs_backbone = True

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        lessons = super().lessons(key, exemplar, constants, backbone)
        return lessons | sources(backbone, self.copies(exemplar), SMALL)

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        def loss(made: Array) -> Array:
            return _WEIGHT * correspondence(state, self.to_image(state.constants, made), SMALL)

        own = {"correspondence": occasionally(state.step + 1, _PERIOD, loss, made)}
        return super().own_terms(state, batch, made) | own


@dataclass(frozen=True)
class Paper(Model):
    batch: int = 16
    width: int = 8
    crop: int = 256

    name, preset, steps = "texturenet", "paper", 2000
    largest_exemplar = 512
    needs_backbone = True
    cell, halo, margin = texturenet.SCALES[-1], 5, 5

    @property
    def smallest_exemplar(self) -> int:
        return 96  # for a few patches at the deepest layer

    @property
    def noise_channels(self) -> int:
        return texturenet.NOISE

    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]:
        return {"generator": texturenet.Generator(constants["exemplar"].shape[-1], self.width)}

    def optimiser(self, part: str) -> optax.GradientTransformation:
        return optax.adam(optax.exponential_decay(0.1, 200, 0.7, 800, staircase=True))

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        return sources(backbone, exemplar[None], PUBLISHED)

    def example(self, state: State, key: Any, number: Any) -> Example:
        side = self.crop // self.cell
        return Example(jax.random.normal(key, (side, side, texturenet.NOISE)), jnp.zeros(()))

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        images = self.to_image(state.constants, made)
        return {"correspondence": correspondence(state, images, PUBLISHED)}
