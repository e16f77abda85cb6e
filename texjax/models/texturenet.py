"""TextureNet (Ulyanov et al., 2016), trained by guided correspondence (Zhou et al., 2023)."""

from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Shape
from texjax.losses.guided_correspondence import loss_under_counts
from texjax.models.canvas import Constants, Geometry, white_noise
from texjax.models.fast import Fast
from texjax.models.published import Published, orthogonal_adam
from texjax.models.recipe import Setup
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData, correspondence
from texjax.networks.backbone import Backbone
from texjax.networks.texturenet import TextureNet
from texjax.neural.correspondence import PUBLISHED, Patches, source_features
from texjax.neural.objective import features_at
from texjax.ops.blocks import count_patches, depth_to_space
from texjax.ops.patch_products import number_patches

PATCHES = Patches("relu1_1"), *PUBLISHED  # only guided synthesis leaves the first out

_SCALES = 1, 2, 4, 8, 16  # the side of each scale's noise in a cell
_ENDS = np.cumsum([3 * scale**2 for scale in _SCALES]).tolist()  # of their channels there
# A stride of 5 has no factor in common with the generator's, so every kind of pixel is compared.
_SMALL_PATCHES = tuple(
    Patches(*kind, occurrence=0.3, bandwidth=1.0)
    for kind in (("relu1_1", 2, 5), ("relu2_1", 1, 3), ("relu3_1", 1, 1), ("relu4_1", 1, 1))
)
_MEMORY = 0.99  # the decay of the running occurrence counts


@dataclass(frozen=True, kw_only=True)
class GuidedTextureNet(Published):
    """A generator from noise at five scales, which has no discriminator.

    The small one compares patches of one or four places, and counts occurrences over about the last
    hundred samples, as one sample has too few patches to count in. Without a penalty that lasts,
    the generator settles on the few patches that are easiest to match, and draws a cartoon.
    """

    steps: int = 2000
    batch: int = 16
    width: int = 8
    crop: int = 256
    largest_exemplar: int = 512

    geometry = Geometry(_ENDS[-1], stride=_SCALES[-1], radius=5, margin=5)
    smallest_exemplar = 96  # for a few patches at the deepest layer

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        generator = TextureNet(self.width, constants["exemplar"].shape[-1])
        if self.small:
            joined = tuple(self.width * factor for factor in (16, 16, 12, 6, 3))
            generator = generator.clone(joined=joined, standardised=True)
        return {"generator": generator}

    def generate(self, network: nn.Module, cells: Array, train: bool) -> Array:
        folded = jnp.split(cells, _ENDS[:-1], axis=-1)
        return network([depth_to_space(*pair) for pair in zip(folded, _SCALES, strict=True)], train)

    def preset_terms(self) -> tuple[LossTerm, ...]:
        if self.small:
            return (LossTerm("correspondence", 1.0, _with_running_counts, True, _first_counts),)
        return (LossTerm("correspondence", 1.0, published_loss, needs_backbone=True),)

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        rate = optax.exponential_decay(0.1, 200, 0.7, 800, staircase=True)
        return orthogonal_adam(self.steps, momentum=0.9) if self.small else optax.adam(rate)

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        """Find the "mean" colour and the principal "axes", along which the small one paints.

        They are rows, each as long as its deviation, with the longest first.
        """
        if not self.small:
            return {}
        mean = jnp.mean(setup.exemplar, axis=(0, 1), keepdims=True)
        centred = (setup.exemplar - mean).reshape(-1, mean.size)
        variances, axes = jnp.linalg.eigh(centred.T @ centred / len(centred))
        return {"mean": mean, "axes": (axes * jnp.sqrt(jnp.maximum(variances, 0))[None]).T[::-1]}

    def to_image(self, constants: Constants, fake: Array) -> Array:
        if not self.small:
            return super().to_image(constants, fake)
        return fake @ constants["axes"] + jnp.broadcast_to(constants["mean"], fake.shape)

    def features(self, backbone: Backbone, exemplar: Array) -> dict[str, Array]:
        return source_features(backbone, exemplar[None], _SMALL_PATCHES if self.small else PATCHES)

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        side = self.crop // self.geometry.stride
        return Example(white_noise(key, side, side, self.geometry.noise), jnp.float32(0))

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        return noise


PRESETS = {
    "fast": Fast(),
    "small": GuidedTextureNet(
        steps=2500, batch=1, width=4, crop=96, largest_exemplar=256, small=True
    ),
    "paper": GuidedTextureNet(),
}


def published_loss(forward: Forward) -> Array:
    """Take the guided correspondence loss with the paper's patches."""
    return correspondence(forward.state.data, forward.images, PATCHES, {})


def _first_counts(data: TrainingData) -> dict[str, Array]:
    def even(kind: Patches) -> Array:
        shape = count_patches(data["features"][kind.layer].shape[1:], kind.size, kind.stride)
        return number_patches(jnp.ones(shape, jnp.float32), kind.size, kind.stride)

    return {kind.layer: even(kind) for kind in _SMALL_PATCHES}


def _with_running_counts(forward: Forward) -> tuple[Array, dict[str, Array]]:
    data, counts = forward.state.data, forward.state.statistics["correspondence"]

    def one(image: Array) -> tuple[Array, dict[str, Array]]:
        features = features_at(data["backbone"], image, tuple(sorted(counts)), "reflect")
        total, found = jnp.float32(0), {}
        for kind in _SMALL_PATCHES:
            ours, theirs = features[kind.layer], data["features"][kind.layer][0]
            settings = kind.occurrence, kind.bandwidth, kind.size, kind.stride
            loss, found[kind.layer] = loss_under_counts(ours, theirs, counts[kind.layer], *settings)
            total += loss
        return total, found

    loss, found = jax.tree.map(lambda x: x.mean(0), jax.vmap(one)(forward.images))
    return loss, optax.incremental_update(found, counts, 1 - _MEMORY)
