"""SPADE (Park et al., 2019) under a progression map or an orientation field (Zhou et al., 2023).

It first learns to reconstruct the exemplar from the exemplar's own map. Then it is given random
maps, with a conditional discriminator and the guided correspondence loss. Inside, a progression
runs from −1 to 1, and an orientation is a doubled angle.
"""

from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.errors import check_choice
from texjax.guides import orientation
from texjax.guides.progression import estimate_progression, stretch
from texjax.images.augmentation import HALF_TURN, augment
from texjax.losses.guided_correspondence import GuideMaps
from texjax.models import canvas, sketcher, terms
from texjax.models.canvas import Constants, Geometry, white_noise
from texjax.models.fast import Fast
from texjax.models.published import SMALL_GAN, Published, orthogonal_adam
from texjax.models.recipe import Conditioning, Setup
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData
from texjax.networks.backbone import Backbone
from texjax.networks.layers import DiscriminatorOutput, bordered
from texjax.networks.spade import NOISE, STRIDE, SpadeDiscriminator, SpadeGenerator
from texjax.neural.correspondence import PUBLISHED, Patches, source_features
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.filters import trim
from texjax.ops.grids import read, read_patches
from texjax.ops.pyramid import resize

_SMALL_NOISE = 32  # channels
_SMALL_PATCHES = (Patches("relu3_1", 3, 2),)


@dataclass(frozen=True)
class GuideMap(Conditioning):
    """A map. In the fast preset it steers the sketcher, the painter and the discriminator."""

    guide: str = "progression"

    modulated = True
    conditional = True
    first_stage = 0.1

    def __post_init__(self) -> None:
        check_choice("guide", self.guide, ("progression", "orientation"))

    @property
    def kind(self) -> str:
        return self.guide

    def random_map(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
        """Draw an encoded map that has a place for every 16 pixels."""
        if self.guide == "orientation":
            return _swirls(key, shape, 16.0)
        guides = constants["guides"]
        return read(guides[0], canvas.wander(key, guides.shape[1:], shape, pace=4.0, sway=0.25))

    def default(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
        drawn = self.random_map(key, constants, (-(-shape[0] // 16), -(-shape[1] // 16)))
        return orientation.as_vectors(drawn) if self.guide == "orientation" else (drawn + 1) / 2

    def copies(self, exemplar: Array) -> Float[Array, "copies h w c"]:
        return augment(exemplar, HALF_TURN) if self.guide == "orientation" else exemplar[None]

    def measure(self, key: PRNGKeyArray, setup: Setup) -> tuple[Array, Constants]:
        exemplar, progression, _ = setup
        if self.guide == "orientation":
            return jax.vmap(orientation.measure)(self.copies(exemplar)), {}
        if progression is None:
            return 2 * estimate_progression(exemplar)[None] - 1, {}
        return 2 * stretch(resize(progression, exemplar.shape[:2]))[None] - 1, {}

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        if self.guide == "progression":
            return 2 * jnp.asarray(guide) - 1
        return orientation.read_field(guide, (-(-shape[0] // 4), -(-shape[1] // 4)))

    def training_guide(self, key: PRNGKeyArray, guides: Array, shape: Shape) -> tuple[Array, Array]:
        drawn, places = super().training_guide(key, guides, shape)
        if self.guide == "orientation":
            drawn = _swirls(jax.random.fold_in(key, 1), shape, 256 / sketcher.STRIDE)
        return drawn, places

    def weight(self, constants: Constants) -> float:
        return 3.0 if self.guide == "progression" else 1.0


@dataclass(frozen=True, kw_only=True)
class Spade(Published):
    """A GAN with the hinge loss, and in its first stage L1 and feature matching.

    The small one has three blocks and a first stage twice as long, and takes the guided loss on one
    step in eight.
    """

    conditioning: GuideMap = GuideMap()
    steps: int = 50_000
    batch: int = 4
    width: int = 64
    crop: int = 128
    largest_exemplar: int = 512

    excess = 3

    @property
    def geometry(self) -> Geometry:
        if self.small:
            return Geometry(16**2 + _SMALL_NOISE, stride=16, radius=2, margin=2)
        return Geometry(NOISE, STRIDE, radius=8, margin=8)

    @property
    def first_stage(self) -> float:
        """Give the step at which the first stage ends."""
        return (2 if self.small else 1) * self.conditioning.first_stage * self.steps

    @property
    def patches(self) -> tuple[Patches, ...]:
        """List what the guided loss compares."""
        return _SMALL_PATCHES if self.small else PUBLISHED

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        generator = SpadeGenerator(self.width, constants["exemplar"].shape[-1])
        critic = SpadeDiscriminator(self.width)
        if self.small:
            generator = generator.clone(
                blocks=3, half_size=True, guide_width=8, guide_kernel=1, norm=False, padded=False
            )
            critic = critic.clone(depth=3, norm=False)
        return {"generator": generator, "critic": critic}

    def unfolded(self, cells: Array) -> tuple[Array, Array]:
        """Split the cells into their noise, and the guide's pixels that follow it."""
        noise = _SMALL_NOISE if self.small else NOISE
        return cells[..., :noise], depth_to_space(cells[..., noise:], self.geometry.stride)

    def discriminate(
        self, network: nn.Module, images: Array, condition: Tree, train: bool
    ) -> DiscriminatorOutput:
        # Given all of a guide, a small one would tell random guides from the exemplar's, and not
        # look at the picture.
        if self.small:
            condition = jnp.broadcast_to(condition.mean((1, 2), keepdims=True), condition.shape)
        return network.scores_and_features(images, condition, train)

    def preset_terms(self) -> tuple[LossTerm, ...]:
        hinge = terms.adversarial_terms(lambda scores: nn.relu(1 + scores), jnp.positive)
        l1, guided, content = (1.0, 0.1, 0.1) if self.small else (10.0, 1.0, 10.0)
        return (
            LossTerm("l1", l1, _reconstruction),
            LossTerm("correspondence", guided, self._second_stage, needs_backbone=True),
            *(self.small_gan_terms() if self.small else hinge),
            LossTerm("content", content, _feature_matching),
        )

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        rate = 1e-4 if part == "generator" else 4e-4
        return orthogonal_adam(self.steps) if self.small else optax.adam(rate, b1=0.0, b2=0.9)

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        """Keep the "guides" of the exemplar's copies, at every fourth pixel."""
        guides = self.conditioning.measure(key, setup)[0][:, 2::4, 2::4]
        return super().precompute(key, setup) | {"guides": guides}

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        pixels = self.from_image(constants, self.conditioning.copies(setup.exemplar))
        maps = jax.vmap(lambda each: resize(each, setup.exemplar.shape[:2]))(constants["guides"])
        return {"pixels": pixels, "maps": maps}

    def features(self, backbone: Backbone, exemplar: Array) -> dict[str, Array]:
        return source_features(backbone, self.conditioning.copies(exemplar), self.patches)

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        """Cut a crop. The guide of the small generator, which doesn't pad, has a margin."""
        key_copy, key_corner, key_guide, key_noise = jax.random.split(key, 4)
        (channels, stride, _, margin, _), crop = self.geometry, self.crop
        border = self.small * margin * stride
        side = crop + 2 * border
        pixels, maps = state.data["pixels"], bordered(state.data["maps"], border, "edge")
        copy = jax.random.randint(key_copy, (), 0, len(pixels), jnp.int32)
        corner = canvas.random_corner(key_corner, pixels.shape[1:], crop, beyond=border // 2)
        real, own = read_patches(pixels[copy], corner, crop), read_patches(maps[copy], corner, side)
        random = self.conditioning.random_map(key_guide, state.constants, (side // 16, side // 16))
        aligned = state.step < self.first_stage
        guide = jnp.where(aligned, own, resize(random, own.shape[:2]))
        noise = white_noise(key_noise, side // stride, side // stride, channels)
        inputs = jnp.dstack([noise, space_to_depth(guide, stride)])
        conditions = trim(guide, border), trim(own, border)
        return Example(inputs, real, *conditions, aligned.astype(jnp.float32))

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        spread = self.geometry.spread(guide, shape, stride := self.geometry.stride)
        return jnp.dstack([noise, space_to_depth(spread, stride)])

    def _second_stage(self, forward: Forward) -> Array:
        step, data, kind = forward.state.step, forward.state.data, self.conditioning.guide

        def loss(images: Array) -> Array:
            maps = GuideMaps(data["maps"], forward.batch.condition)
            if kind == "progression":
                maps = jax.tree.map(lambda x: (x + 1) / 2, maps)
            return terms.correspondence(data, images, self.patches, {kind: maps})

        due = step >= self.first_stage
        if self.small:
            return 8 * terms.only_if(due & (step % 8 == 4), loss, forward.images)
        return terms.only_if(due, loss, forward.images)


PRESETS = {
    "fast": Fast(conditioning=GuideMap()),
    "small": Spade(steps=4000, width=32, crop=64, largest_exemplar=256, **SMALL_GAN),
    "paper": Spade(),
}


def _reconstruction(forward: Forward) -> Array:
    return jnp.mean(forward.batch.aligned) * terms.l1(forward)


def _feature_matching(forward: Forward) -> Array:
    distance = sum(jnp.mean(abs(ours - theirs)) for ours, theirs in terms.feature_pairs(forward))
    return jnp.mean(forward.batch.aligned) * (distance / len(forward.d_real.scores))


def _swirls(key: PRNGKeyArray, shape: Shape, spacing: float) -> Float[Array, "h w 2"]:
    """Draw orientations that turn over `spacing` places, as doubled angles."""
    key_angle, key_swirl = jax.random.split(key)
    swirl = 1.5 * canvas.smooth_noise(key_swirl, shape, 1, spacing)
    angles = 2 * jnp.pi * jax.random.uniform(key_angle, dtype=jnp.float32) + swirl
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles)], axis=-1)
