"""TextureNet (Ulyanov et al., 2016), trained by guided correspondence (Zhou et al., 2023)."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape
from texjax.errors import InputError
from texjax.losses.guided_correspondence import loss_under_counts
from texjax.networks.texturenet import TextureNet
from texjax.neural.correspondence import PUBLISHED, Patches, source_features
from texjax.neural.objective import features_at
from texjax.ops.blocks import count_patches, depth_to_space
from texjax.ops.patch_products import number_patches
from texjax.training.blocks import Geometry
from texjax.training.colours import from_principal_colours, principal_colours
from texjax.training.fast.preset import fast_parts, with_correspondence
from texjax.training.fast.sketches import SketchOptions
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.small import optimiser
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import correspondence

_SCALES = 1, 2, 4, 8, 16  # the side of each scale's noise in a cell
_ENDS = np.cumsum([3 * scale**2 for scale in _SCALES]).tolist()  # of their channels there
PATCHES = Patches("relu1_1"), *PUBLISHED  # only guided synthesis leaves the first out
# A stride of 5 has no factor in common with the generator's, so every kind of pixel is compared.
_SMALL_PATCHES = tuple(
    Patches(layer, size, stride, occurrence=0.3, bandwidth=1.0)
    for layer, size, stride in (
        ("relu1_1", 2, 5),
        ("relu2_1", 1, 3),
        ("relu3_1", 1, 1),
        ("relu4_1", 1, 1),
    )
)
_MEMORY = 0.99  # the decay of the running occurrence counts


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


def small(steps: int, width: int, crop: int) -> Parts:
    """Patches of one or four places, and occurrence counts over about the last hundred samples.

    One sample has too few patches to count in. Without a penalty that lasts, the generator settles
    on the few patches that are easiest to match, and draws a cartoon.
    """
    joined = tuple(width * factor for factor in (16, 16, 12, 6, 3))
    term = LossTerm("correspondence", 1.0, _with_running_counts, True, _first_counts)
    return paper(steps, width, crop)._replace(
        generator=lambda c: TextureNet(
            width, c["exemplar"].shape[-1], joined=joined, standardised=True
        ),
        optimiser=optimiser(steps, momentum=0.9),
        precompute=lambda key, exemplar, _: principal_colours(exemplar),
        terms=(term,),
        to_image=from_principal_colours,
        largest_exemplar=256,
        features=lambda backbone, image: source_features(backbone, image[None], _SMALL_PATCHES),
    )


def _first_counts(data: TrainingData) -> dict[str, Array]:
    def even(kind: Patches) -> Array:
        shape = count_patches(data["features"][kind.layer].shape[1:], kind.size, kind.stride)
        return number_patches(jnp.ones(shape), kind.size, kind.stride)

    return {kind.layer: even(kind) for kind in _SMALL_PATCHES}


def _with_running_counts(forward: Forward) -> tuple[Array, dict[str, Array]]:
    data, counts = forward.state.lessons, forward.state.statistics["correspondence"]

    def one(image: Array) -> tuple[Array, dict[str, Array]]:
        features = features_at(data["backbone"], image, tuple(sorted(counts)), "reflect")
        total, found = jnp.float32(0), {}
        for kind in _SMALL_PATCHES:
            ours, theirs = features[kind.layer], data["features"][kind.layer][0]
            loss, found[kind.layer] = loss_under_counts(
                ours,
                theirs,
                counts[kind.layer],
                kind.occurrence,
                kind.bandwidth,
                kind.size,
                kind.stride,
            )
            total += loss
        return total, found

    loss, found = jax.tree.map(lambda x: x.mean(0), jax.vmap(one)(forward.images))
    return loss, optax.incremental_update(found, counts, 1 - _MEMORY)


def _generate(network: nn.Module, cells: Float[Array, "b n m c"], train: bool) -> Array:
    folded = jnp.split(cells, _ENDS[:-1], axis=-1)
    return network([depth_to_space(*pair) for pair in zip(folded, _SCALES, strict=True)], train)


def _refuse(constants: Constants, guide: object, shape: Shape) -> None:
    if guide is not None:
        raise InputError("a texturenet generator takes no input. Leave it out.")


_UNCONDITIONAL = Conditioning(lambda *_: None, _refuse)
