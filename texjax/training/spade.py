"""SPADE (Park et al., 2019) under a progression map or an orientation field (Zhou et al., 2023).

It first learns to reconstruct the exemplar from the exemplar's own map. Then it is given random
maps, with a conditional discriminator and the guided correspondence loss. Inside, a progression
runs from −1 to 1, and an orientation is a doubled angle.
"""

from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape, Tree
from texjax.errors import InputError, check_choice
from texjax.guides import orientation
from texjax.guides.progression import estimate_progression, stretch
from texjax.images.augmentation import HALF_TURN, augment
from texjax.inputs.guides import check_guides
from texjax.inputs.pictures import as_grey
from texjax.inputs.tracing import values_of
from texjax.losses.guide_distances import GuideMaps
from texjax.networks import spade
from texjax.networks.backbone import Backbone
from texjax.networks.layers import bordered
from texjax.neural.correspondence import PUBLISHED, Patches, source_features
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.grids import read_patches
from texjax.ops.pyramid import resize
from texjax.ops.unpadded import trim
from texjax.training.blocks import Geometry
from texjax.training.colours import colour_range, destandardise, standardise
from texjax.training.fast import sketcher
from texjax.training.fast.preset import fast_parts, with_correspondence
from texjax.training.fast.sketches import SketchOptions, wandering_guide
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.random_maps import random_corner, random_field
from texjax.training.small import AVERAGING, REACH, gan_terms, optimiser, split_noise
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import adversarial_terms, correspondence, l1, only_if

_FIRST_STAGE = 0.1  # of the steps
_GEOMETRY = Geometry(spade.NOISE, spade.STRIDE, radius=8, margin=8)
_SMALL_NOISE = 32  # channels
_SMALL_PATCHES = (Patches("relu3_1", 3, 2),)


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
    first_stage = _FIRST_STAGE * steps

    def generate(network: nn.Module, cells: Array, train: bool) -> Array:
        return network(*_noise_and_guide(cells, spade.NOISE, spade.STRIDE), train)

    def second_stage(forward: Forward) -> Array:
        loss = partial(_correspondence, guide, PUBLISHED, forward)
        return only_if(forward.state.step >= first_stage, loss, forward.images)

    return Parts(
        generator=lambda constants: spade.SpadeGenerator(width, constants["exemplar"].shape[-1]),
        generate=generate,
        discriminator=spade.SpadeDiscriminator(width),
        discriminate=lambda network, *inputs: network.scores_and_features(*inputs),
        optimiser=optax.adam(1e-4, b1=0.0, b2=0.9),
        discriminator_optimiser=optax.adam(4e-4, b1=0.0, b2=0.9),
        precompute=lambda key, exemplar, given: _guides(guide, exemplar, given),
        sampler=_sampler(
            first_stage, guide, crop, _GEOMETRY._replace(margin=0), lambda _, x: 2 * x - 1
        ),
        terms=(
            LossTerm("l1", 10.0, _reconstruction),
            LossTerm("correspondence", 1.0, second_stage, needs_backbone=True),
            *adversarial_terms(lambda scores: nn.relu(1 + scores), jnp.positive),
            LossTerm("content", 10.0, _feature_matching),
        ),
        geometry=_GEOMETRY,
        conditioning=Conditioning(partial(_random_guide, guide), partial(_read_guide, guide)),
        inputs=partial(_inputs, _GEOMETRY),
        smallest_exemplar=crop,
        largest_exemplar=512,
        features=partial(_features, guide, PUBLISHED),
    )


def small(steps: int, guide: str, width: int, crop: int) -> Parts:
    """The same two stages, with three blocks. The guided loss is taken on one step in eight."""
    check_choice("guide", guide, _OPTIONS)
    geometry = Geometry(16**2 + _SMALL_NOISE, stride=16, radius=2, margin=2)
    first_stage = 2 * _FIRST_STAGE * steps

    def generator(constants: Constants) -> nn.Module:
        return spade.SpadeGenerator(
            width,
            constants["exemplar"].shape[-1],
            blocks=3,
            half_size=True,
            guide_width=8,
            guide_kernel=1,
            norm=False,
            padded=False,
        )

    def generate(network: nn.Module, cells: Array, train: bool) -> Array:
        pixel_noise, cells = split_noise(cells, geometry.stride)
        inputs = _noise_and_guide(cells, _SMALL_NOISE, geometry.stride)
        return REACH * trim(network(*inputs, train, pixel_noise=pixel_noise), 3)

    def discriminate(network: nn.Module, images: Array, guides: Array, train: bool) -> Tree:
        """Given all of a guide, it would tell the random ones from the exemplar's, and not look."""
        means = jnp.broadcast_to(guides.mean((1, 2), keepdims=True), guides.shape)
        return network.scores_and_features(images, means, train)

    def second_stage(forward: Forward) -> Array:
        step, loss = forward.state.step, partial(_correspondence, guide, _SMALL_PATCHES, forward)
        return 8 * only_if((step >= first_stage) & (step % 8 == 4), loss, forward.images)

    return Parts(
        generator=generator,
        generate=generate,
        discriminator=spade.SpadeDiscriminator(width, depth=3, norm=False),
        discriminate=discriminate,
        optimiser=optimiser(steps),
        averaging=AVERAGING,
        precompute=lambda key, image, given: _guides(guide, image, given) | colour_range(image),
        sampler=_sampler(first_stage, guide, crop, geometry, standardise),
        terms=(
            LossTerm("l1", 1.0, _reconstruction),
            LossTerm("correspondence", 0.1, second_stage, needs_backbone=True),
            *gan_terms(crop),
            LossTerm("content", 0.1, _feature_matching),
        ),
        geometry=geometry,
        conditioning=Conditioning(partial(_random_guide, guide), partial(_read_guide, guide)),
        inputs=partial(_inputs, geometry),
        to_image=destandardise,
        smallest_exemplar=crop,
        largest_exemplar=256,
        features=partial(_features, guide, _SMALL_PATCHES),
    )


def _sampler(
    first_stage: float,
    kind: str,
    crop: int,
    geometry: Geometry,
    encode: Callable[[Constants, Array], Array],
) -> BatchSampler:
    """Crops, in the range that `encode` gives. The generator's guide covers their margins too."""
    border = geometry.margin * geometry.stride
    side = crop + 2 * border

    def prepare(key: PRNGKeyArray, exemplar: Array, constants: Constants) -> TrainingData:
        maps = jax.vmap(lambda each: resize(each, exemplar.shape[:2]))(constants["guides"])
        return {"pixels": encode(constants, _OPTIONS[kind].copies(exemplar)), "maps": maps}

    def example(key: PRNGKeyArray, state: State, number: Array) -> Example:
        pixels, maps = state.lessons["pixels"], bordered(state.lessons["maps"], border, "edge")
        key_copy, key_corner, key_guide, key_noise = jax.random.split(key, 4)
        copy = jax.random.randint(key_copy, (), 0, len(pixels))
        corner = random_corner(key_corner, pixels.shape[1:], crop, beyond=border // 2)
        real, own = read_patches(pixels[copy], corner, crop), read_patches(maps[copy], corner, side)
        random = _random_map(kind, key_guide, state.constants, (side // 16, side // 16))
        aligned = state.step < first_stage
        guide = jnp.where(aligned, own, resize(random, own.shape[:2]))
        noise = jax.random.normal(key_noise, (*geometry.canvas((crop, crop)), geometry.noise))
        inputs = jnp.concatenate([noise, space_to_depth(guide, geometry.stride)], axis=-1)
        conditions = trim(guide, border), trim(own, border)
        return Example(inputs, real, *conditions, aligned.astype(jnp.float32))

    return BatchSampler(prepare, example)


def _inputs(geometry: Geometry, _: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
    folded = space_to_depth(geometry.spread(guide, shape, geometry.stride), geometry.stride)
    return jnp.concatenate([noise, folded], axis=-1)


def _noise_and_guide(
    cells: Float[Array, "b n m c"], noise: int, stride: int
) -> tuple[Array, Array]:
    """A cell holds its noise, and then the guide's pixels."""
    return cells[..., :noise], depth_to_space(cells[..., noise:], stride)


def _guides(kind: str, exemplar: Array, progression: object) -> Constants:
    return {"guides": _maps(kind, exemplar, progression)[:, 2::4, 2::4]}


def _features(
    kind: str, patches: tuple[Patches, ...], backbone: Backbone, exemplar: Array
) -> dict[str, Array]:
    return source_features(backbone, _OPTIONS[kind].copies(exemplar), patches)


def _correspondence(
    kind: str, patches: tuple[Patches, ...], forward: Forward, images: Array
) -> Array:
    data, batch = forward.state.lessons, forward.batch
    maps = GuideMaps(data["maps"], batch.condition)
    if kind == "progression":
        maps = GuideMaps((data["maps"] + 1) / 2, (batch.condition + 1) / 2)
    return correspondence(data, images, patches, {kind: maps})


def _reconstruction(forward: Forward) -> Array:
    return jnp.mean(forward.batch.aligned) * l1(forward)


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
