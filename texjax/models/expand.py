"""Adversarial expansion (Zhou et al., 2018): a GAN that doubles a texture and keeps its form."""

import math
from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.errors import InputError, check_choice
from texjax.guides.orientation import edges
from texjax.losses.gram import gram_loss
from texjax.models import terms
from texjax.models.canvas import Constants, Geometry, random_corner, white_noise
from texjax.models.fast import Fast
from texjax.models.published import SMALL_GAN, Published, orthogonal_adam
from texjax.models.recipe import Conditioning, Setup
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData, Weights
from texjax.networks.expand import PADDINGS, ExpansionDiscriminator, ExpansionGenerator
from texjax.networks.layers import DiscriminatorOutput, bordered
from texjax.neural.gram import gram_measures
from texjax.neural.objective import Objective, measured
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.grids import read_patches
from texjax.ops.pyramid import local_mean

_LAYERS = "relu1_1", "relu2_1", "relu3_1", "relu4_1", "relu5_1"
_BLUR = 4.0  # pixels of the input, over which its form is measured
_FOLD = 4  # a cell is a square of the input with this side, so every block starts on its strides


@dataclass(frozen=True)
class Form(Conditioning):
    """A picture to expand. The fast preset stretches its form, and keeps its elements' size."""

    kind = "picture"
    pooling = 2
    pace, sway = 1.0, 0.0  # a training guide is then a block, at twice its size
    guided_loss = False

    def default(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
        return constants["exemplar"] / 255

    def measure(self, key: PRNGKeyArray, setup: Setup) -> tuple[Array, Constants]:
        constants = _scales(setup.exemplar)
        return _form(constants, setup.exemplar)[None], constants

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        return _form(constants, guide)

    def weight(self, constants: Constants) -> Array:
        # With less, pieces of a leaf's midrib turn up elsewhere.
        return 2 + 3 * constants["unevenness"]

    def evenness(self, constants: Constants) -> Array:
        # Where the form says what goes where, even usage would only force things in elsewhere.
        return 1 - constants["unevenness"]


@dataclass(frozen=True, kw_only=True)
class Expand(Published):
    """A GAN that makes a crop from a block of half its side, which lies within it.

    The small one has two residual blocks, and takes its style loss on the discriminator's layers.
    """

    conditioning: Conditioning = Form()
    steps: int = 100_000
    batch: int = 1
    width: int = 64
    crop: int = 256
    largest_exemplar: int = 1024
    padding: str | None = "zeros"  # with "edge", the input is mirrored all round as well

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.small:
            check_choice("padding", self.padding, PADDINGS)
        if not self.small and self.crop < 64:
            raise InputError(f"expand's discriminator needs a crop of 64 or more, not {self.crop}.")

    @property
    def geometry(self) -> Geometry:
        if self.small:
            return Geometry(noise=(2 * _FOLD) ** 2, stride=2 * _FOLD, radius=7, margin=7)
        return Geometry(noise=0, stride=2 * _FOLD, radius=18, margin=18 * (self.padding == "edge"))

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        generator = ExpansionGenerator(self.width, constants["exemplar"].shape[-1])
        if not self.small:
            critic = ExpansionDiscriminator(self.width)
            return {"generator": generator.clone(padding=self.padding), "critic": critic}
        return {
            "generator": generator.clone(
                kernel=5, blocks=2, half_size=True, skip=True, norm=False, padded=False
            ),
            "critic": ExpansionDiscriminator(2 * self.width, depth=3, heads=2, norm=False),
        }

    def unfolded(self, cells: Array) -> tuple[Array]:
        return (depth_to_space(cells, _FOLD),)

    def discriminate(
        self, network: nn.Module, images: Array, condition: Tree, train: bool
    ) -> DiscriminatorOutput:
        return network.scores_and_features(images, train)

    def preset_terms(self) -> tuple[LossTerm, ...]:
        if self.small:
            style = LossTerm("style", 1.0, _critic_style)
            return LossTerm("l1", 2.0, terms.l1), style, *self.small_gan_terms()
        return (
            LossTerm("l1", 100.0, terms.l1),
            LossTerm("style", 1.0, _style, needs_backbone=True),
            *terms.adversarial_terms(nn.softplus, nn.softplus),
        )

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        rate = optax.linear_schedule(2e-4, 0.0, self.steps // 2, self.steps // 2)
        return orthogonal_adam(self.steps) if self.small else optax.adam(rate, b1=0.5)

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        return {"pixels": self.from_image(constants, setup.exemplar)}

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        """Cut a source block, and the target block of twice its side that it lies in.

        The small preset's source has a margin of what really lies around it, as it has when a large
        picture is expanded. Only at the exemplar's edges is that a mirror image, so those are then
        drawn more often.
        """
        key_target, key_source = jax.random.split(key)
        pixels, crop = state.data["pixels"], self.crop
        margin = self.small * self.geometry.margin * _FOLD
        corner = random_corner(key_target, pixels.shape, crop, beyond=2 * margin)
        within = random_corner(key_source, (crop, crop), crop // 2, beyond=margin // 2)
        around = bordered(pixels[None], margin, "reflect")[0]
        cells = space_to_depth(read_patches(around, corner + within, crop // 2 + 2 * margin), _FOLD)
        noise = white_noise(jax.random.fold_in(key, 2), *cells.shape[:2], self.geometry.noise)
        return Example(jnp.dstack([noise, cells]), read_patches(pixels, corner, crop))

    def draw(
        self, noise: Array, weights: Weights, shape: Shape, guide: Tree
    ) -> Float[Array, "h w c"]:
        """Expand the middle of the guide, after doubling that as often as it takes."""
        height, width = (math.ceil(side / 2) for side in shape)
        if height > len(guide) or width > guide.shape[1]:
            guide = self.sample(jax.random.key(0), weights, (height, width), guide)
        top, left = (len(guide) - height) // 2, (guide.shape[1] - width) // 2
        return super().draw(noise, weights, shape, guide[top:, left:][:height, :width])

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        before = self.geometry.margin * _FOLD
        sides = zip(self.geometry.canvas(shape), guide.shape, strict=False)
        padding = [(before, cells * _FOLD - before - side) for cells, side in sides]
        picture = self.from_image(constants, jnp.asarray(guide))
        return jnp.pad(picture, [*padding, (0, 0)], "reflect")

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        return jnp.dstack([noise, space_to_depth(guide, _FOLD)])


PRESETS = {
    "fast": Fast(conditioning=Form()),
    "small": Expand(
        steps=6000, width=16, crop=128, largest_exemplar=320, padding=None, **SMALL_GAN
    ),
    "paper": Expand(),
}


def _critic_style(forward: Forward) -> Array:
    pairs = terms.feature_pairs(forward)
    return jnp.mean(jnp.stack([jnp.sqrt(jax.vmap(gram_loss)(*pair) + 1e-6) for pair in pairs]))


def _style(forward: Forward) -> Array:
    backbone, measures = forward.state.data["backbone"], gram_measures(_LAYERS, 1 / len(_LAYERS))

    def loss(image: Array, real: Array) -> Array:
        return Objective(backbone, measured(backbone, real, measures, "zeros"))(image)

    return jnp.mean(jax.vmap(loss)(forward.images, (forward.batch.real + 1) / 2))


@jax.jit
def _scales(exemplar: Float[Array, "h w c"]) -> Constants:
    """Measure the units of a form, and an "unevenness" from 0, for a stationary texture, to 1."""
    scales = {
        "form_mean": jnp.mean(exemplar, axis=(0, 1), keepdims=True),
        "form_deviation": jnp.sqrt(jnp.var(exemplar, (0, 1)).sum()) + 1e-3,
        "edge_strength": jnp.mean(jnp.linalg.norm(edges(exemplar), axis=-1)) + 1e-7,
    }
    # In an even texture the fine form is only its elements, which must not be enlarged.
    fine, broad = (jnp.var(x, axis=(0, 1)).sum() for x in _fine_and_broad(scales, exemplar))
    return scales | {"unevenness": jnp.clip(6 * broad / (fine + 1e-6) - 1, 0, 1)}


@jax.jit
def _form(constants: Constants, picture: Float[Array, "h w c"]) -> Float[Array, "h w c+2"]:
    """Measure what expanding a texture keeps: its local colour, and how its lines run."""
    fine, broad = _fine_and_broad(constants, picture)
    return broad + constants["unevenness"] * (fine - broad)


def _fine_and_broad(constants: Constants, picture: Array) -> tuple[Array, Array]:
    colour = local_mean((picture - constants["form_mean"]) / constants["form_deviation"], 2 * _BLUR)
    lines = local_mean(edges(picture) / constants["edge_strength"], _BLUR)
    lines *= 0.7 * (jnp.sum(lines**2, axis=-1, keepdims=True) + 0.1) ** -0.125
    fine = jnp.concatenate([colour, lines], axis=-1)
    return fine, local_mean(fine, 8 * _BLUR)
