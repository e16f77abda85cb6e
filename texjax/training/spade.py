"""SPADE (Park et al., 2019) under a progression map or an orientation field (Zhou et al., 2023).

It first learns to reconstruct the exemplar from the exemplar's own map. Then it is given random
maps, with a conditional discriminator and the guided correspondence loss. Inside, a progression
runs from −1 to 1, and an orientation is a doubled angle.
"""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.errors import InputError, check_choice
from texjax.guides import orientation
from texjax.guides.progression import estimate_progression, stretch
from texjax.images.augmentation import HALF_TURN, augment
from texjax.inputs.guides import check_guides
from texjax.inputs.pictures import as_grey, values_of
from texjax.inputs.sizes import Shape
from texjax.io.trees import Tree
from texjax.losses.guide_distances import GuideMaps
from texjax.networks import spade
from texjax.neural.correspondence import PUBLISHED, source_features
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.grids import read_patches
from texjax.ops.pyramid import resize
from texjax.training.blocks import Geometry
from texjax.training.fast import sketcher
from texjax.training.fast.preset import fast_parts, with_correspondence
from texjax.training.fast.sketches import SketchOptions, wandering_guide
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.random_maps import random_corner, random_field
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import adversarial_terms, correspondence, l1, only_if

_FIRST_STAGE = 0.1  # of the steps
_GEOMETRY = Geometry(spade.NOISE, spade.STRIDE, radius=8, margin=8)


def fast(steps: int, guide: str, rehearsals: int) -> Parts:
    """The guide steers the sketcher, modulates the painter, and is told to the discriminator."""
    check_choice("guide", guide, _OPTIONS)
    parts = fast_parts(
        steps,
        rehearsals,
        _OPTIONS[guide],
        Conditioning(partial(_random_guide, guide), partial(_read_guide, guide)),
        measure=lambda key, exemplar, progression: (_maps(guide, exemplar, progression), {}),
        modulated=True,
        conditional=True,
        first_stage=_FIRST_STAGE * steps,
    )
    return with_correspondence(parts, _OPTIONS[guide])


def paper(steps: int, guide: str, width: int, crop: int) -> Parts:
    """As published: the hinge loss, and in the first stage L1 and feature matching."""
    check_choice("guide", guide, _OPTIONS)
    copies, stride = _OPTIONS[guide].copies, spade.STRIDE

    def prepare(key: PRNGKeyArray, exemplar: Array, constants: Constants) -> TrainingData:
        maps = jax.vmap(lambda each: resize(each, exemplar.shape[:2]))(constants["guides"])
        return {"pixels": 2 * copies(exemplar) - 1, "maps": maps}

    def example(key: PRNGKeyArray, state: State, number: Array) -> Example:
        pixels, maps, cells = state.lessons["pixels"], state.lessons["maps"], crop // stride
        key_copy, key_corner, key_guide, key_noise = jax.random.split(key, 4)
        copy = jax.random.randint(key_copy, (), 0, len(pixels))
        corner = random_corner(key_corner, pixels.shape[1:], crop)
        real, own = (read_patches(x[copy], corner, crop) for x in (pixels, maps))
        random = _random_map(guide, key_guide, state.constants, (2 * cells, 2 * cells))
        aligned = state.step < _FIRST_STAGE * steps
        condition = jnp.where(aligned, own, resize(random, own.shape[:2]))
        noise = jax.random.normal(key_noise, (cells, cells, spade.NOISE))
        inputs = jnp.concatenate([noise, space_to_depth(condition, stride)], axis=-1)
        return Example(inputs, real, condition, own, aligned.astype(jnp.float32))

    def second_stage(forward: Forward) -> Array:
        loss = partial(_correspondence, guide, forward)
        return only_if(forward.state.step >= _FIRST_STAGE * steps, loss, forward.images)

    def inputs(constants: Constants, noise: Array, condition: Array, shape: Shape) -> Array:
        folded = space_to_depth(_GEOMETRY.spread(condition, shape, stride), stride)
        return jnp.concatenate([noise, folded], axis=-1)

    return Parts(
        generator=lambda constants: spade.SpadeGenerator(width, constants["exemplar"].shape[-1]),
        generate=_generate,
        discriminator=spade.SpadeDiscriminator(width),
        discriminate=lambda network, *inputs: network.scores_and_features(*inputs),
        optimiser=optax.adam(1e-4, b1=0.0, b2=0.9),
        discriminator_optimiser=optax.adam(4e-4, b1=0.0, b2=0.9),
        precompute=lambda key, image, given: {"guides": _maps(guide, image, given)[:, 2::4, 2::4]},
        sampler=BatchSampler(prepare, example),
        terms=(
            LossTerm("l1", 10.0, lambda forward: jnp.mean(forward.batch.aligned) * l1(forward)),
            LossTerm("correspondence", 1.0, second_stage, needs_backbone=True),
            *adversarial_terms(lambda scores: nn.relu(1 + scores), jnp.positive),
            LossTerm("content", 10.0, _feature_matching),
        ),
        geometry=_GEOMETRY,
        conditioning=Conditioning(partial(_random_guide, guide), partial(_read_guide, guide)),
        inputs=inputs,
        smallest_exemplar=crop,
        largest_exemplar=512,
        features=lambda backbone, exemplar: source_features(backbone, copies(exemplar), PUBLISHED),
    )


def _generate(network: nn.Module, cells: Float[Array, "b n m c"], train: bool) -> Array:
    """A cell holds its noise, and then the guide's 32x32 pixels."""
    noise, guide = jnp.split(cells, [spade.NOISE], axis=-1)
    return network(noise, depth_to_space(guide, spade.STRIDE), train)


def _correspondence(kind: str, forward: Forward, images: Array) -> Array:
    data, batch = forward.state.lessons, forward.batch
    maps = GuideMaps(data["maps"], batch.condition)
    if kind == "progression":
        maps = GuideMaps((data["maps"] + 1) / 2, (batch.condition + 1) / 2)
    return correspondence(data, images, PUBLISHED, {kind: maps})


def _feature_matching(forward: Forward) -> Array:
    real = jax.lax.stop_gradient(forward.d_real)
    pairs = zip(forward.g_fake.features, real.features, strict=True)
    distance = sum(jnp.mean(abs(ours - theirs)) for ours, theirs in pairs) / len(real.scores)
    return jnp.mean(forward.batch.aligned) * distance


def _maps(kind: str, exemplar: Array, progression: object) -> Float[Array, "copies h w g"]:
    if kind == "orientation":
        return jax.vmap(orientation.measure)(_rotated(exemplar))
    if progression is None:
        return 2 * estimate_progression(exemplar)[None] - 1
    given = as_grey(progression, "the exemplar's progression")
    return 2 * stretch(resize(jnp.asarray(given), exemplar.shape[:2]))[None] - 1


def _random_map(kind: str, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
    """It has a place for every 16 pixels."""
    if kind == "orientation":
        return random_field(key, shape, 16.0)
    return wandering_guide(key, constants["guides"], shape, pace=4.0)[0]


def _random_guide(kind: str, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
    guide = _random_map(kind, key, constants, (-(-shape[0] // 16), -(-shape[1] // 16)))
    return orientation.as_vectors(guide) if kind == "orientation" else (guide + 1) / 2


def _read_guide(kind: str, constants: Constants, guide: Tree, shape: Shape) -> Array:
    traced = hasattr(guide, "shape") and values_of(guide) is None
    if traced and guide.shape[2:] != (channels := 1 + (kind == "orientation"),):
        raise InputError(f"a traced {kind} must be (h, w, {channels}), not {guide.shape}.")
    if kind == "progression":
        return 2 * (guide if traced else jnp.asarray(as_grey(guide, "the progression"))) - 1
    picture: Tree = guide if traced else check_guides(orientation=guide).orientation
    return orientation.read_field(picture, (-(-shape[0] // 4), -(-shape[1] // 4)))


def _rotated(exemplar: Array) -> Float[Array, "copies h w c"]:
    return augment(exemplar, HALF_TURN)


def _swirling_guide(key: PRNGKeyArray, guides: Array, shape: Shape) -> tuple[Array, Array]:
    field = random_field(jax.random.fold_in(key, 1), shape, 256 / sketcher.STRIDE)
    return field, wandering_guide(key, guides, shape)[1]


_OPTIONS = {
    "progression": SketchOptions(weight=3.0),
    "orientation": SketchOptions(copies=_rotated, random_guide=_swirling_guide),
}
