"""A caller's own generator, from noise to images, which is trained on a texture loss."""

from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Shape, Tree
from texjax.errors import InputError
from texjax.models.canvas import Constants, Geometry, white_noise
from texjax.models.recipe import Recipe, Setup
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData
from texjax.networks.backbone import Backbone
from texjax.neural.texture_loss import Choice, make_loss


@dataclass(frozen=True, kw_only=True)
class Own(Recipe):
    """It has no discriminator. How far its module sees is unknown, so a result is painted whole."""

    module: nn.Module
    choice: Choice
    layers: tuple[str, ...] | None = None
    noise_channels: int = 8
    crop: int = 64
    steps: int = 2000
    batch: int = 4
    largest_exemplar: int = 256

    smallest_exemplar = 16

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.noise_channels, stride=1, radius=0, margin=0)

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        return {"generator": self.module}

    def preset_terms(self) -> tuple[LossTerm, ...]:
        needs = self.choice.needs_backbone
        return tuple(LossTerm(name, 1.0, partial(_term, name), needs) for name in self.choice.names)

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        rate = optax.linear_schedule(2e-3, 2e-4, self.steps // 2, self.steps // 2)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        self.variables((self.batch, self.crop, self.crop, setup.exemplar.shape[-1]))
        return {}

    def variables(self, wanted: tuple[int, ...]) -> Tree:
        """Return the shapes of the module's variables, unless it can't make images of this one."""
        noise = jax.ShapeDtypeStruct((*wanted[:3], self.noise_channels), jnp.float32)
        images, variables = jax.eval_shape(self.module.init_with_output, jax.random.key(0), noise)
        if (shape := getattr(images, "shape", None)) != wanted:
            raise InputError(
                f"the module gives shape {shape} for noise of {noise.shape}. For this exemplar it "
                f"must give {wanted}."
            )
        return variables

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        return {} if self.needs_backbone else {"features": self.features(None, setup.exemplar)}

    def features(self, backbone: Backbone | None, exemplar: Array) -> Tree:
        """Make the loss. The state has the backbone already, and must not hold an array twice."""
        measures = self.choice.measures(backbone, self.layers)
        loss = make_loss(backbone, [exemplar], measures, jnp.ones(1, jnp.float32), {})
        return loss.replace(backbone=None)

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        return Example(white_noise(key, self.crop, self.crop, self.noise_channels), jnp.float32(0))

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        self.variables((1, *shape, constants["exemplar"].shape[-1]))
        return noise

    def to_image(self, constants: Constants, fake: Array) -> Array:
        return fake

    def shared(self, forward: Forward) -> dict[str, Array]:
        loss = forward.state.data["features"].replace(backbone=forward.state.data.get("backbone"))
        return jax.tree.map(jnp.mean, jax.vmap(loss.terms)(forward.keys, forward.images))


def _term(name: str, forward: Forward) -> Array:
    return forward.shared[name]
