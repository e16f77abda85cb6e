"""A generator that follows a map of co-occurrence matrices (Darzi et al., 2020)."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.errors import InputError
from texjax.inputs.pictures import in_channels_of
from texjax.losses.cooccurrence import (
    Palette,
    cooccurrence_matrix,
    cooccurrence_tensor,
    fit_palette,
)
from texjax.networks import cooc
from texjax.networks.layers import Verdict
from texjax.ops.grids import read, read_patches
from texjax.ops.pooling import pool
from texjax.ops.pyramid import local_mean, resize
from texjax.training.fields import random_corner, wander
from texjax.training.model import Example, Model, State, Terms, Tree, mean_of
from texjax.training.sketched import Sketched

STRIDE = 32  # pixels for each matrix of a condition

_WEIGHT = 0.3  # of the co-occurrence loss, which the paper doesn't give
_CROPS = 2000

_tensor = jax.jit(cooccurrence_tensor, static_argnames="stride")


def palette_of(constants: dict[str, Any]) -> Palette:
    return Palette(constants["centres"], constants["deviations"])


@dataclass(frozen=True)
class Conditioned(Model):
    colours: int = 4

    name = "cooc"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 2 <= self.colours <= 8:
            raise InputError(f"colours must be from 2 to 8, not {self.colours}.")

    def condition(self, constants: dict[str, Any], given: Any) -> Float[Array, "n m bins"]:
        """A tensor, from one or from a matrix or a picture."""
        shape, bins = getattr(given, "shape", ()), self.colours**2
        if shape == (self.colours,) * 2:
            return jnp.reshape(given, (1, 1, bins))
        if shape[2:] == (bins,) and bins > 4 and 0 not in shape:
            return jnp.asarray(given)
        if shape[2:] == (bins,) and 0 < max(shape[:2]) < STRIDE:
            return jnp.asarray(given)  # too small to be a picture with alpha
        picture = in_channels_of(given, constants["exemplar"], "the input")
        if min(picture.shape[:2]) < 2 * STRIDE:
            return cooccurrence_matrix(picture, palette_of(constants)).reshape(1, 1, bins)
        return _tensor(picture, palette_of(constants), stride=STRIDE)

    def observe(self, key: Any, exemplar: Array) -> tuple[Array, dict[str, Any]]:
        """The exemplar's tensor at a stride of 4, and the constants of both presets."""
        palette = fit_palette(key, exemplar, self.colours)
        tensor = _tensor(exemplar, palette, stride=4)
        return tensor, palette._asdict() | {"tensor": tensor[1::4, 1::4]}

    def random_guide(self, key: Any, constants: dict[str, Any], shape: tuple[int, int]) -> Any:
        rows, columns = (-(-side // STRIDE) for side in shape)
        tensor = constants["tensor"]
        return read(tensor, wander(key, tensor.shape, (rows, columns), 2.0, 0.25))


@dataclass(frozen=True)
class Fast(Conditioned, Sketched):
    """Conditions go in as square roots, where a rare pair of colours counts for more."""

    conditional = True
    misfit = 2.0  # with less, the painter dithers under a mixture of two conditions

    def pull(self, constants: dict[str, Any]) -> Any:
        return 0.3

    def measure(self, key: Any, exemplar: Array, progression: Any) -> tuple[Array, dict[str, Any]]:
        tensor, constants = self.observe(key, exemplar)
        roots = jnp.sqrt(tensor)
        usual = jnp.mean(roots, axis=(0, 1), keepdims=True)
        constants |= {"usual": usual, "range": jnp.sqrt(jnp.var(roots, (0, 1)).sum() + 1e-3)}
        return resize(_standard(constants, tensor), exemplar.shape[:2])[None], constants

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        return _standard(constants, self.condition(constants, guide))

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        constants = state.constants
        # The loss may shade a picture. Left to change single pixels, it would dither them.
        fixed = jax.lax.stop_gradient(made)
        made = fixed + jax.vmap(partial(local_mean, sigma=4.0))(made - fixed)
        wanted = (batch.condition * constants["range"] + constants["usual"][0]) ** 2
        measure = jax.vmap(partial(cooccurrence_matrix, palette=palette_of(constants)))
        found = measure(self.to_image(constants, made)).reshape(wanted.shape)
        loss = _WEIGHT * jnp.mean(jnp.sum(abs(found - wanted), axis=-1))
        return super().own_terms(state, batch, made) | {"cooccurrence": loss}


@dataclass(frozen=True)
class Paper(Conditioned):
    batch: int = 16
    width: int = 120
    crop: int = 128

    preset, steps = "paper", 120 * _CROPS // 16
    largest_exemplar = 1024
    cell, halo, margin = STRIDE, 2, 2

    @property
    def noise_channels(self) -> int:
        return self.colours**2

    def networks(self, constants: dict[str, Any]) -> dict[str, nn.Module]:
        generator = cooc.Generator(constants["exemplar"].shape[-1], self.width)
        return {"generator": generator, "critic": cooc.Critic(self.width)}

    def optimiser(self, part: str) -> optax.GradientTransformation:
        return optax.adam(2e-4, b1=0.5)

    def survey(self, key: Any, exemplar: Array, progression: Any) -> dict[str, Any]:
        return self.observe(key, exemplar)[1]

    def lessons(
        self, key: Any, exemplar: Array, constants: dict[str, Any], backbone: Any
    ) -> dict[str, Any]:
        place = partial(random_corner, within=exemplar.shape, side=self.crop)
        return {"pixels": exemplar, "corners": jax.vmap(place)(jax.random.split(key, _CROPS))}

    def example(self, state: State, key: Any, number: Any) -> Example:
        choosing, drawing = jax.random.split(key)
        corner = jax.random.choice(choosing, state.lessons["corners"])
        real = read_patches(state.lessons["pixels"], corner, self.crop)
        fine = cooccurrence_tensor(real, palette_of(state.constants), stride=8)
        coarse = self.read_guide(state.constants, pool(fine, "average", size=4, stride=4), (0, 0))
        inputs = jnp.concatenate([jax.random.normal(drawing, coarse.shape), coarse], axis=-1)
        return Example(inputs, 2 * real - 1, fine, fine)

    def own_terms(self, state: State, batch: Example, made: Array) -> Terms:
        measure = partial(cooccurrence_tensor, palette=palette_of(state.constants), stride=STRIDE)
        found = jax.vmap(measure)(self.to_image(state.constants, made))
        wanted = nn.avg_pool(batch.condition, (4, 4), (4, 4))
        return {"cooccurrence": _WEIGHT * jnp.mean(jnp.sum(abs(found - wanted), axis=-1))}

    def contest(self, batch: Example, real: Verdict, caught: Verdict, fooled: Verdict) -> Terms:
        return {
            "critic": mean_of(jnp.negative, real) - mean_of(jnp.negative, caught),
            "adversarial": mean_of(jnp.negative, fooled),
        }

    def penalties(
        self, state: State, judge: Any, params: Tree, batch: Example, made: Array, keys: Any
    ) -> Terms:
        """WGAN-GP's: between real and made pictures, the critic's slope should be 1."""

        def score(images: Array) -> Array:
            return jnp.sum(judge(params, images, batch.condition).scores[0].mean((1, 2, 3)))

        shares = jax.vmap(partial(jax.random.uniform, shape=(1, 1, 1)))(keys)
        slopes = jax.grad(score)(made + shares * (batch.real - made))
        return {"penalty": jnp.mean((jnp.sqrt(jnp.sum(slopes**2, (1, 2, 3)) + 1e-12) - 1) ** 2)}

    def read_guide(self, constants: dict[str, Any], guide: Any, shape: tuple[int, int]) -> Any:
        """With the mean and the variance of the exemplar's taken to 0 and 1."""
        tensor = constants["tensor"]
        centred = self.condition(constants, guide) - tensor.mean((0, 1), keepdims=True)
        return centred / (tensor.std((0, 1), keepdims=True) + 1e-3)

    def inputs(self, constants: dict[str, Any], noise: Array, guide: Any, shape: Any) -> Array:
        return jnp.concatenate([noise, self.spread(guide, shape)], axis=-1)


def _standard(constants: dict[str, Any], tensor: Array) -> Array:
    return (jnp.sqrt(jnp.maximum(tensor, 1e-8)) - constants["usual"]) / constants["range"]
