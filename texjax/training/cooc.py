"""A GAN that follows a map of co-occurrence matrices (Darzi et al., 2020)."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape
from texjax.errors import InputError
from texjax.inputs.pictures import in_channels_of
from texjax.losses.cooccurrence import (
    Palette,
    cooccurrence_matrix,
    cooccurrence_tensor,
    fit_palette,
)
from texjax.networks.cooc import CoocDiscriminator, CoocGenerator
from texjax.networks.layers import HE, DiscriminatorOutput
from texjax.ops.grids import read, read_patches
from texjax.ops.pooling import pool
from texjax.ops.pyramid import local_mean, resize
from texjax.ops.unpadded import trim
from texjax.training.blocks import Geometry
from texjax.training.colours import colour_range, destandardise, standardise
from texjax.training.fast.preset import fast_parts
from texjax.training.fast.sketches import SketchOptions
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.random_maps import random_corner, wander
from texjax.training.small import AVERAGING, REACH, gan_terms, optimiser, split_noise
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import adversarial_terms

STRIDE = 32  # pixels for each matrix of a condition

_SMALL_STRIDE = 16
_WEIGHT = 0.3  # of the co-occurrence loss, which the paper doesn't give
_MIXED = 0.25  # the share of small's conditions that are a mix of two, as a morph's are
_CROPS = 2000  # which the paper's 120 epochs pass over

_tensor = jax.jit(cooccurrence_tensor, static_argnames="stride")


def fast(steps: int, colours: int, rehearsals: int, guide_weight: float = 0.3) -> Parts:
    """Conditions go in as square roots, where a rare pair of colours counts for more."""
    _check_colours(colours)

    def measure(key: PRNGKeyArray, exemplar: Array, _: object) -> tuple[Array, Constants]:
        tensor, constants = _precompute(key, exemplar, colours)
        roots = jnp.sqrt(tensor)
        constants["usual"] = jnp.mean(roots, axis=(0, 1), keepdims=True)
        constants["range"] = jnp.sqrt(jnp.var(roots, (0, 1)).sum() + 1e-3)
        return resize(_standard_roots(constants, tensor), exemplar.shape[:2])[None], constants

    def read_guide(constants: Constants, guide: object, _: Shape) -> Array:
        return _standard_roots(constants, as_condition(constants, guide))

    parts = fast_parts(
        steps,
        rehearsals,
        SketchOptions(guide_weight),
        Conditioning(_random_guide, read_guide),
        measure=measure,
        conditional=True,
        guide_noise=2.0,  # with less, the painter dithers under a mixture of two conditions
    )
    terms = *parts.terms, LossTerm("cooccurrence", _WEIGHT, _matrix_loss)
    on_pixels = "l1", "grain", "sketch", "cooccurrence"
    return parts._replace(terms=tuple(_blurred(t) if t.name in on_pixels else t for t in terms))


def paper(steps: int, colours: int, width: int, crop: int) -> Parts:
    """As published: WGAN-GP, with the condition at both networks."""
    _check_colours(colours)
    geometry = Geometry(colours**2, STRIDE, radius=2, margin=2)

    def prepare(key: PRNGKeyArray, exemplar: Array, _: Constants) -> TrainingData:
        return {"pixels": exemplar, "corners": _training_corners(key, exemplar, crop)}

    def example(key: PRNGKeyArray, state: State, _: Array) -> Example:
        key_crop, key_noise = jax.random.split(key)
        corner = jax.random.choice(key_crop, state.lessons["corners"])
        real = read_patches(state.lessons["pixels"], corner, crop)
        fine = cooccurrence_tensor(real, palette_of(state.constants), stride=8)
        coarse = _standardised(state.constants, pool(fine, "average", size=4, stride=4))
        inputs = jnp.concatenate([jax.random.normal(key_noise, coarse.shape), coarse], axis=-1)
        return Example(inputs, 2 * real - 1, fine, fine)

    return Parts(
        generator=lambda constants: CoocGenerator(width, constants["exemplar"].shape[-1]),
        generate=lambda network, cells, train: network(cells, train),
        discriminator=CoocDiscriminator(width),
        discriminate=lambda network, x, given, _: DiscriminatorOutput([network(x, given)], []),
        optimiser=optax.adam(2e-4, b1=0.5),
        precompute=lambda key, exemplar, _: _precompute(key, exemplar, colours)[1],
        sampler=BatchSampler(prepare, example),
        terms=(
            LossTerm("cooccurrence", _WEIGHT, _tensor_loss),
            *adversarial_terms(jnp.positive, jnp.positive),
            LossTerm("penalty", 1.0, _gradient_penalty),
        ),
        geometry=geometry,
        conditioning=Conditioning(_random_guide, lambda c, guide, _: _standardised(c, guide)),
        inputs=lambda _, noise, guide, shape: jnp.dstack([noise, geometry.spread(guide, shape)]),
        smallest_exemplar=crop,
        largest_exemplar=1024,
    )


def small(steps: int, colours: int, width: int, crop: int) -> Parts:
    """Four upsamplings, from a condition that is interpolated to every 16th pixel."""
    _check_colours(colours)
    stride = _SMALL_STRIDE
    geometry = Geometry(stride**2 + colours**2, stride, radius=2, margin=2)

    def precompute(key: PRNGKeyArray, exemplar: Array, _: object) -> Constants:
        return _precompute(key, exemplar, colours)[1] | colour_range(exemplar)

    def prepare(key: PRNGKeyArray, exemplar: Array, constants: Constants) -> TrainingData:
        corners = _training_corners(key, exemplar, crop, beyond=crop // 4)
        tensors = _tensors_of_crops(exemplar, corners, palette_of(constants), crop)
        return {"pixels": standardise(constants, exemplar), "corners": corners, "tensors": tensors}

    def example(key: PRNGKeyArray, state: State, _: Array) -> Example:
        key_crop, key_turn, key_mixed, key_share, key_noise = jax.random.split(key, 5)
        data, (number, other) = state.lessons, jax.random.randint(key_crop, (2,), 0, _CROPS)
        real = read_patches(data["pixels"], data["corners"][number], crop)
        # Or the generator would learn only the directions in which the exemplar changes.
        turns = jnp.stack([jnp.rot90(data["tensors"][number], n) for n in range(4)])
        tensor, mixed = jax.random.choice(key_turn, turns), jax.random.bernoulli(key_mixed, _MIXED)
        tensor += mixed * jax.random.uniform(key_share) * (data["tensors"][other] - tensor)
        noise = jax.random.normal(key_noise, (*geometry.canvas((crop, crop)), geometry.noise))
        cells = inputs(
            state.constants, noise, _whitened_roots(state.constants, tensor), (crop, crop)
        )
        # No real crop has a mix of conditions, so the discriminator is told nothing with either.
        matrix = ~mixed * _whitened_roots(state.constants, tensor.mean((0, 1), keepdims=True))
        told = jnp.tile(matrix, (crop // 4, crop // 4, 1)), tensor
        return Example(cells, real, told, told)

    def inputs(constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        return jnp.dstack([noise, geometry.spread(guide, shape)])

    def generate(network: nn.Module, cells: Array, train: bool) -> Array:
        pixel_noise, cells = split_noise(cells, stride)
        images = REACH * network(cells, train, pixel_noise=pixel_noise)
        return trim(images, 3)

    def generator(constants: Constants) -> nn.Module:
        channels = constants["exemplar"].shape[-1]
        return CoocGenerator(width, channels, depth=4, kernel=3, blocks=1, norm=False, padded=False)

    def tensor_loss(forward: Forward) -> Array:
        return _tensor_distance(forward, forward.batch.condition[1])

    return Parts(
        generator=generator,
        generate=generate,
        discriminator=CoocDiscriminator(width, depth=3, kernel=4, heads=2, kernel_init=HE),
        discriminate=lambda network, x, given, _: network.scores_and_features(x, given[0]),
        optimiser=optimiser(steps),
        averaging=AVERAGING,
        precompute=precompute,
        sampler=BatchSampler(prepare, example),
        terms=(LossTerm("cooccurrence", 1.0, tensor_loss), *gan_terms(crop)),
        geometry=geometry,
        conditioning=Conditioning(
            _random_guide, lambda c, guide, _: _whitened_roots(c, as_condition(c, guide))
        ),
        inputs=inputs,
        to_image=destandardise,
        smallest_exemplar=crop,
        largest_exemplar=320,
    )


def palette_of(constants: Constants) -> Palette:
    """The colours that a model's matrices count."""
    return Palette(constants["centres"], constants["deviations"])


def as_condition(constants: Constants, given: object) -> Float[Array, "n m bins"]:
    """A tensor, from one or from a matrix or a picture."""
    shape, colours = getattr(given, "shape", ()), len(constants["centres"])
    if shape == (colours, colours):
        return jnp.asarray(given).reshape(1, 1, -1)
    # With four bins, a tensor is what is too small to be a picture with alpha.
    if shape[2:] == (colours**2,) and (
        0 not in shape if colours > 2 else 0 < max(shape[:2]) < STRIDE
    ):
        return jnp.asarray(given)
    picture = in_channels_of(given, constants["exemplar"], "the input")
    if min(picture.shape[:2]) < 2 * STRIDE:
        return cooccurrence_matrix(picture, palette_of(constants)).reshape(1, 1, -1)
    return _tensor(picture, palette_of(constants), stride=STRIDE)


def _blurred(term: LossTerm) -> LossTerm:
    """With a blurred gradient, it may shade a picture. Left single pixels, it would dither them."""

    def blur(x: Array) -> Array:
        fixed = jax.lax.stop_gradient(x)
        return fixed + jax.vmap(partial(local_mean, sigma=4.0))(x - fixed)

    def loss(forward: Forward) -> Array:
        return term.loss(forward._replace(fake=blur(forward.fake), images=blur(forward.images)))

    return term._replace(loss=loss)


def _matrix_loss(forward: Forward) -> Array:
    constants = forward.state.constants
    wanted = (forward.batch.condition * constants["range"] + constants["usual"][0]) ** 2
    found = jax.vmap(partial(cooccurrence_matrix, palette=palette_of(constants)))(forward.images)
    return jnp.mean(jnp.sum(abs(found.reshape(wanted.shape) - wanted), axis=-1))


def _training_corners(key: PRNGKeyArray, exemplar: Array, crop: int, beyond: int = 0) -> Array:
    place = partial(random_corner, within=exemplar.shape, side=crop, beyond=beyond)
    return jax.vmap(place)(jax.random.split(key, _CROPS))


@partial(jax.jit, static_argnames="crop")
def _tensors_of_crops(exemplar: Array, corners: Array, palette: Palette, crop: int) -> Array:
    return jax.lax.map(lambda at: _tensor(read_patches(exemplar, at, crop), palette), corners)


def _whitened_roots(constants: Constants, tensor: Array) -> Array:
    """A rare pair of colours then counts for more. The offset keeps a morph's ends from jumping."""
    own, roots = (jnp.sqrt(jnp.maximum(x, 0) + 0.01) for x in (constants["tensor"], tensor))
    return (roots - own.mean((0, 1), keepdims=True)) / jnp.sqrt(jnp.var(own, (0, 1)).mean() + 1e-2)


def _tensor_loss(forward: Forward) -> Array:
    return _tensor_distance(forward, nn.avg_pool(forward.batch.condition, (4, 4), (4, 4)))


def _tensor_distance(forward: Forward, wanted: Array) -> Array:
    palette = palette_of(forward.state.constants)
    found = jax.vmap(partial(cooccurrence_tensor, palette=palette, stride=STRIDE))(forward.images)
    return jnp.mean(jnp.sum(abs(found - wanted), axis=-1))


def _gradient_penalty(forward: Forward) -> Array:
    """WGAN-GP's: between real and fake, the discriminator's slope should be 1."""
    batch, fake = forward.batch, jax.lax.stop_gradient(forward.fake)

    def score(images: Array) -> Array:
        (scores,) = forward.discriminate(forward.d_params, images, batch.condition).scores
        return jnp.sum(scores.mean((1, 2, 3)))

    shares = jax.vmap(partial(jax.random.uniform, shape=(1, 1, 1)))(forward.keys)
    slopes = jax.grad(score)(fake + shares * (batch.real - fake))
    return jnp.mean((jnp.sqrt(jnp.sum(slopes**2, (1, 2, 3)) + 1e-12) - 1) ** 2)


def _check_colours(colours: int) -> None:
    if not 2 <= colours <= 8:
        raise InputError(f"colours must be from 2 to 8, not {colours}.")


def _precompute(key: PRNGKeyArray, exemplar: Array, colours: int) -> tuple[Array, Constants]:
    """The exemplar's tensor at a stride of 4, and the constants of both presets."""
    palette = fit_palette(key, exemplar, colours)
    tensor, (centres, deviations) = _tensor(exemplar, palette, stride=4), map(jnp.asarray, palette)
    return tensor, {"centres": centres, "deviations": deviations, "tensor": tensor[1::4, 1::4]}


def _random_guide(key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
    tensor, (rows, columns) = constants["tensor"], (-(-side // STRIDE) for side in shape)
    return read(tensor, wander(key, tensor.shape, (rows, columns), 2.0, 0.25))


def _standardised(constants: Constants, guide: object) -> Array:
    """With the mean and the variance of the exemplar's tensor taken to 0 and 1."""
    tensor = constants["tensor"]
    centred = as_condition(constants, guide) - tensor.mean((0, 1), keepdims=True)
    return centred / (tensor.std((0, 1), keepdims=True) + 1e-3)


def _standard_roots(constants: Constants, tensor: Array) -> Array:
    return (jnp.sqrt(jnp.maximum(tensor, 1e-8)) - constants["usual"]) / constants["range"]
