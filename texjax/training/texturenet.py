"""TextureNet (Ulyanov et al., 2016), trained by guided correspondence (Zhou et al., 2023)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.errors import InputError
from texjax.inputs.sizes import Shape
from texjax.networks.texturenet import TextureNet
from texjax.neural.correspondence import PUBLISHED, Patches, source_features
from texjax.ops.blocks import depth_to_space
from texjax.training.blocks import Geometry
from texjax.training.fast.preset import fast_parts, with_correspondence
from texjax.training.fast.sketches import SketchOptions
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import correspondence

_SCALES = 1, 2, 4, 8, 16  # the side of each scale's noise in a cell
_ENDS = np.cumsum([3 * scale**2 for scale in _SCALES]).tolist()  # of their channels there
PATCHES = Patches("relu1_1"), *PUBLISHED  # only guided synthesis leaves the first out


def fast(steps: int, rehearsals: int) -> Parts:
    """The sketcher and the painter with no guide."""
    options = SketchOptions()
    return with_correspondence(fast_parts(steps, rehearsals, options, _UNCONDITIONAL), options)


def paper(steps: int, width: int, crop: int) -> Parts:
    """As published: noise at five scales, and no discriminator."""
    geometry = Geometry(_ENDS[-1], stride=_SCALES[-1], radius=5, margin=5)

    def example(key: PRNGKeyArray, state: State, number: Array) -> Example:
        side = crop // geometry.stride
        return Example(jax.random.normal(key, (side, side, geometry.noise)), jnp.zeros(()))

    def loss(forward: Forward) -> Array:
        return correspondence(forward.state.lessons, forward.images, PATCHES, {})

    return Parts(
        generator=lambda constants: TextureNet(width, constants["exemplar"].shape[-1]),
        generate=_generate,
        optimiser=optax.adam(optax.exponential_decay(0.1, 200, 0.7, 800, staircase=True)),
        sampler=BatchSampler(lambda *_: TrainingData(), example),
        terms=(LossTerm("correspondence", 1.0, loss, needs_backbone=True),),
        geometry=geometry,
        conditioning=_UNCONDITIONAL,
        inputs=lambda constants, noise, guide, shape: noise,
        smallest_exemplar=96,  # for a few patches at the deepest layer
        largest_exemplar=512,
        features=lambda backbone, exemplar: source_features(backbone, exemplar[None], PATCHES),
    )


def _generate(network: nn.Module, cells: Float[Array, "b n m c"], train: bool) -> Array:
    folded = jnp.split(cells, _ENDS[:-1], axis=-1)
    return network([depth_to_space(*pair) for pair in zip(folded, _SCALES, strict=True)], train)


def _refuse(constants: Constants, guide: object, shape: Shape) -> None:
    if guide is not None:
        raise InputError("a texturenet generator takes no input. Leave it out.")


_UNCONDITIONAL = Conditioning(lambda *_: None, _refuse)
