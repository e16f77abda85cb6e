"""Adversarial expansion (Zhou et al., 2018): a GAN that doubles a texture and keeps its form."""

import math
from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.errors import InputError
from texjax.guides.orientation import edges
from texjax.inputs.pictures import in_channels_of
from texjax.losses.gram import gram_loss
from texjax.networks.expand import ExpansionDiscriminator, ExpansionGenerator
from texjax.networks.layers import DiscriminatorOutput, bordered
from texjax.neural.objective import features_at
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.grids import read_patches
from texjax.ops.pyramid import local_mean
from texjax.training.blocks import Geometry
from texjax.training.colours import colour_range, destandardise, standardise
from texjax.training.fast.preset import fast_parts
from texjax.training.fast.sketches import SketchOptions, wandering_guide
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.random_maps import random_corner
from texjax.training.small import AVERAGING, REACH, gan_terms, optimiser, split_noise
from texjax.training.state import Constants, Example, State
from texjax.training.terms import adversarial_terms, l1

_LAYERS = "relu1_1", "relu2_1", "relu3_1", "relu4_1", "relu5_1"
_BLUR = 4.0  # pixels of the input, over which its form is measured
_FOLD = 4  # a cell is a square of the input with this side, so every block starts on its strides
_OPTIONS = SketchOptions(
    # With less, pieces of a leaf's midrib turn up elsewhere.
    weight=lambda constants: 2 + 3 * constants["unevenness"],
    pooling=2,
    random_guide=partial(wandering_guide, pace=1.0, sway=0.0),  # a block, at twice its size
    # Where the form says what goes where, even usage would only force things in elsewhere.
    evenness=lambda constants: 1 - constants["unevenness"],
)


def fast(steps: int, rehearsals: int) -> Parts:
    """The input's form is stretched over the result, and filled with elements of their own size."""

    def measure(key: PRNGKeyArray, exemplar: Array, _: object) -> tuple[Array, Constants]:
        constants = _scales(exemplar)
        return _form(constants, exemplar)[None], constants

    def read_guide(constants: Constants, guide: object, _: Shape) -> Array:
        return _form(constants, in_channels_of(guide, constants["exemplar"], "the input", 8))

    return fast_parts(steps, rehearsals, _OPTIONS, Conditioning(_exemplar, read_guide), measure)


def paper(steps: int, width: int, crop: int, padding: str | None = None) -> Parts:
    """As published: a crop is made from a block of half its side, within it.

    With `padding="edge"` it has the generator of format 1, whose input is mirrored all round.
    """
    if crop < 64:
        raise InputError(f"expand's discriminator needs a crop of 64 or more, not {crop}.")
    network = partial(ExpansionGenerator, padding=padding or "zeros")
    geometry = Geometry(noise=0, stride=2 * _FOLD, radius=18, margin=18 if padding else 0)

    def read_guide(_: Constants, guide: Tree, shape: Shape) -> Array:
        return _padded(geometry, 2 * jnp.asarray(guide) - 1, shape)

    def example(key: PRNGKeyArray, state: State, _: Array) -> Example:
        source, target = _pair(key, state.lessons["pixels"], crop)
        return Example(space_to_depth(source, _FOLD), target)

    return Parts(
        generator=lambda constants: network(width, constants["exemplar"].shape[-1]),
        generate=lambda network, cells, train: network(depth_to_space(cells, _FOLD), train),
        discriminator=ExpansionDiscriminator(width),
        discriminate=lambda network, x, _, train: DiscriminatorOutput([network(x, train)], []),
        optimiser=optax.adam(optax.linear_schedule(2e-4, 0.0, steps // 2, steps // 2), b1=0.5),
        sampler=BatchSampler(lambda key, exemplar, _: {"pixels": 2 * exemplar - 1}, example),
        terms=(
            LossTerm("l1", 100.0, l1),
            LossTerm("style", 1.0, _style, needs_backbone=True),
            *adversarial_terms(nn.softplus, nn.softplus),
        ),
        geometry=geometry,
        conditioning=Conditioning(_exemplar, read_guide, _at_half_size),
        inputs=lambda constants, noise, guide, shape: space_to_depth(guide, _FOLD),
        smallest_exemplar=crop,
        largest_exemplar=1024,
        features=lambda *_: {},  # the style loss takes them from each crop
    )


def small(steps: int, width: int, crop: int) -> Parts:
    """The same pairs, and two residual blocks. The style loss is on the discriminator's layers."""
    geometry = Geometry(noise=(2 * _FOLD) ** 2, stride=2 * _FOLD, radius=7, margin=7)

    def example(key: PRNGKeyArray, state: State, _: Array) -> Example:
        source, target = _pair(key, state.lessons["pixels"], crop, geometry.margin * _FOLD)
        shape = *geometry.canvas((crop, crop)), geometry.noise
        noise = jax.random.normal(jax.random.fold_in(key, 2), shape)
        return Example(cells(noise, source), target)

    def cells(noise: Array, source: Array) -> Array:
        return jnp.dstack([noise, space_to_depth(source, _FOLD)])

    def read_guide(constants: Constants, guide: Tree, shape: Shape) -> Array:
        return _padded(geometry, standardise(constants, jnp.asarray(guide)), shape)

    def generate(network: nn.Module, inputs: Array, train: bool) -> Array:
        pixel_noise, folded = split_noise(inputs, geometry.stride)
        return REACH * network(depth_to_space(folded, _FOLD), train, pixel_noise=pixel_noise)

    def generator(constants: Constants) -> nn.Module:
        channels = constants["exemplar"].shape[-1]
        return ExpansionGenerator(
            width, channels, kernel=5, blocks=2, half_size=True, skip=True, norm=False, padded=False
        )

    return Parts(
        generator=generator,
        generate=generate,
        discriminator=ExpansionDiscriminator(2 * width, depth=3, heads=2, norm=False),
        discriminate=lambda network, x, _, train: network.scores_and_features(x, train),
        optimiser=optimiser(steps),
        averaging=AVERAGING,
        precompute=lambda key, exemplar, _: colour_range(exemplar),
        sampler=BatchSampler(lambda key, image, c: {"pixels": standardise(c, image)}, example),
        terms=(LossTerm("l1", 2.0, l1), LossTerm("style", 1.0, _critic_style), *gan_terms(crop)),
        geometry=geometry,
        conditioning=Conditioning(_exemplar, read_guide, _at_half_size),
        inputs=lambda _, noise, guide, shape: cells(noise, guide),
        to_image=destandardise,
        smallest_exemplar=crop,
        largest_exemplar=320,
    )


def _pair(key: PRNGKeyArray, pixels: Array, crop: int, margin: int = 0) -> tuple[Array, Array]:
    """A source block, and the target block of twice its side that it lies in.

    The source's `margin` is what really lies around it, as it is when a large picture is expanded.
    Only at the exemplar's edges is that a mirror image, so those are then drawn more often.
    """
    key_target, key_source = jax.random.split(key)
    corner = random_corner(key_target, pixels.shape, crop, beyond=2 * margin)
    within = random_corner(key_source, (crop, crop), crop // 2, beyond=margin // 2)
    around = bordered(pixels[None], margin, "reflect")[0]
    source = read_patches(around, corner + within, crop // 2 + 2 * margin)
    return source, read_patches(pixels, corner, crop)


def _critic_style(forward: Forward) -> Array:
    pairs = zip(
        forward.g_fake.features, jax.lax.stop_gradient(forward.d_real.features), strict=True
    )
    return jnp.mean(jnp.stack([jnp.sqrt(jax.vmap(gram_loss)(*pair) + 1e-6) for pair in pairs]))


def _style(forward: Forward) -> Array:
    def loss(*pair: Array) -> Array:
        backbone = forward.state.lessons["backbone"]
        ours, theirs = (features_at(backbone, image, _LAYERS, "zeros") for image in pair)
        return jnp.mean(jnp.stack([gram_loss(ours[name], theirs[name]) for name in _LAYERS]))

    return jnp.mean(jax.vmap(loss)(forward.images, (forward.batch.real + 1) / 2))


def _exemplar(key: PRNGKeyArray, constants: Constants, shape: Shape) -> Pixels:
    return constants["exemplar"] / 255


def _at_half_size(
    sample: Callable[[Shape, Pixels], Array], constants: Constants, guide: object, shape: Shape
) -> Pixels:
    """The middle of the input, doubled as often as it takes."""
    picture = in_channels_of(guide, constants["exemplar"], "the input", 8)
    height, width = (math.ceil(side / 2) for side in shape)
    if height > len(picture) or width > picture.shape[1]:
        picture = sample((height, width), picture)
    top, left = (len(picture) - height) // 2, (picture.shape[1] - width) // 2
    return picture[top:, left:][:height, :width]


def _padded(geometry: Geometry, guide: Array, shape: Shape) -> Array:
    before = geometry.margin * _FOLD
    sides = zip(geometry.canvas(shape), guide.shape, strict=False)
    padding = [(before, cells * _FOLD - before - side) for cells, side in sides]
    return jnp.pad(guide, [*padding, (0, 0)], "reflect")


@jax.jit
def _scales(exemplar: Float[Array, "h w c"]) -> Constants:
    scales = Constants(
        middle=jnp.mean(exemplar, axis=(0, 1), keepdims=True),
        contrast=jnp.sqrt(jnp.var(exemplar, (0, 1)).sum()) + 1e-3,
        strength=jnp.mean(jnp.linalg.norm(edges(exemplar), axis=-1)) + 1e-7,
    )
    # In an even texture the fine form is only its elements, which must not be enlarged.
    fine, broad = (jnp.var(x, axis=(0, 1)).sum() for x in _fine_and_broad(scales, exemplar))
    return scales | {"unevenness": jnp.clip(6 * broad / (fine + 1e-6) - 1, 0, 1)}


@jax.jit
def _form(constants: Constants, picture: Float[Array, "h w c"]) -> Float[Array, "h w c+2"]:
    """What stays the same when a texture is expanded: its local colour, and how its lines run."""
    fine, broad = _fine_and_broad(constants, picture)
    return broad + constants["unevenness"] * (fine - broad)


def _fine_and_broad(constants: Constants, picture: Array) -> tuple[Array, Array]:
    colour = local_mean((picture - constants["middle"]) / constants["contrast"], 2 * _BLUR)
    lines = local_mean(edges(picture) / constants["strength"], _BLUR)
    lines *= 0.7 * (jnp.sum(lines**2, axis=-1, keepdims=True) + 0.1) ** -0.125
    fine = jnp.concatenate([colour, lines], axis=-1)
    return fine, local_mean(fine, 8 * _BLUR)
