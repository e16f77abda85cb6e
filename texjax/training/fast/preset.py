"""The parts of a fast preset: a sketch for the layout, and a small GAN that learns to paint it.

Three examples in four are the exemplar's own sketch, faintly blended with another, from which the
painter must reconstruct the exemplar. That teaches it edges and shading far sooner than a
discriminator can. The fourth is drawn from noise, and has no real picture to match. With more of
those, the painter learns to tell them apart, and covers them in speckle.
"""

from collections.abc import Callable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape
from texjax.losses.grain import grain_spectrum, measure_grain
from texjax.losses.gram import gram_loss
from texjax.neural.correspondence import Patches, source_features
from texjax.ops.blocks import space_to_depth
from texjax.ops.grids import around, grid, read, read_patches
from texjax.ops.padding import pad
from texjax.ops.unpadded import trim
from texjax.training.blocks import Geometry
from texjax.training.colours import destandardise, standardise
from texjax.training.fast import sketches
from texjax.training.fast.painter import GRAIN, TRIM, Discriminator, Painter
from texjax.training.fast.sketcher import CHANNELS, SIDE_MULTIPLE, STRIDE
from texjax.training.fast.sketches import SketchOptions, whitened
from texjax.training.parts import BatchSampler, Conditioning, Forward, LossTerm, Parts
from texjax.training.random_maps import random_corner, smooth_noise
from texjax.training.state import Constants, Example, State, TrainingData
from texjax.training.terms import adversarial_terms, correspondence, occasionally, r1_penalty

WINDOW = 15  # cells of sketch in an example
CROP = STRIDE * WINDOW - 2 * TRIM  # pixels of picture
UNALIGNED_WEIGHT = 0.15  # in the adversarial loss, of an example that is drawn from noise

_GEOMETRY = Geometry(CHANNELS + GRAIN, STRIDE, radius=4, margin=8, side_multiple=SIDE_MULTIPLE)
_JITTER = 0.1
_MOST_BLENDED = 0.45

# The guide at every pixel of each copy, and its constants, from (key, exemplar, progression).
Measure = Callable[[PRNGKeyArray, Array, object], tuple[Array, Constants]]


def fast_parts(
    steps: int,
    iterations: int,
    options: SketchOptions,
    conditioning: Conditioning,
    measure: Measure = lambda key, exemplar, _: (exemplar[None, :, :, :0], {}),
    *,
    modulated: bool = False,
    conditional: bool = False,
    guide_noise: float = 0.5,
    first_stage: float = 0.0,
) -> Parts:
    """The parts that every fast model starts from.

    Args:
        iterations: Those that fit the sketcher. A quarter as many sketches are drawn to train on.
        modulated: Whether the guide modulates the painter.
        conditional: Whether the discriminator is told the guide.
        guide_noise: The error that is added to the guide of an aligned example.
        first_stage: The step until which every example is aligned.
    """

    def precompute(key: PRNGKeyArray, exemplar: Array, progression: object) -> Constants:
        key_measure, key_fit = jax.random.split(key)
        guides, constants = measure(key_measure, exemplar, progression)
        constants |= sketches.describe(options.copies(exemplar), guides)
        return sketches.fit_sketcher(key_fit, options, constants, iterations)

    def prepare(key: PRNGKeyArray, exemplar: Array, constants: Constants) -> TrainingData:
        drawn, places = sketches.training_sketches(key, options, constants, -(-iterations // 4))
        pixels = standardise(constants, options.copies(exemplar))
        framed = jax.vmap(partial(pad, width=TRIM, padding="reflect"))(pixels)
        grain = jax.jit(measure_grain)(pixels[0])
        return {"pixels": framed, "grain": grain, "sketches": drawn, "places": places}

    def example(key: PRNGKeyArray, state: State, number: Array) -> Example:
        aligned = (state.step < first_stage) | ((state.step + number) % 4 != 0)
        return _example(key, state, aligned, conditional, guide_noise)

    def inputs(constants: Constants, noise: Array, guide: Array | None, shape: Shape) -> Array:
        guide = noise[..., :0] if guide is None else _GEOMETRY.spread(guide, shape)
        cells = sketches.draw_sketch(options, constants, noise[..., :CHANNELS], guide)
        return jnp.concatenate([whitened(constants, cells), noise[..., CHANNELS:]], axis=-1)

    rate = optax.linear_schedule(1e-2, 1e-3, steps // 2, steps // 2)
    return Parts(
        generator=lambda c: Painter(c["exemplar"].shape[-1], c["guides"].shape[-1], modulated),
        discriminator=Discriminator(),
        optimiser=optax.adam(rate, b1=0.0, b2=0.99),
        averaging=0.995,
        precompute=precompute,
        sampler=BatchSampler(prepare, example),
        terms=TERMS,
        geometry=_GEOMETRY,
        conditioning=conditioning,
        inputs=inputs,
        to_image=destandardise,
        smallest_exemplar=64,
        largest_exemplar=384,
    )


def with_correspondence(parts: Parts, options: SketchOptions) -> Parts:
    """Add the guided loss, on one step in 16, as the backbone costs more than all the rest.

    It compares features alone, whatever guides the model.
    """
    # A small crop can't use the whole exemplar, so it has no occurrence penalty.
    kinds = (Patches("relu3_1", 3, 2, 0.0),)

    def term(forward: Forward) -> Array:
        loss = partial(correspondence, forward.state.lessons, kinds=kinds, guides={})
        return occasionally(forward.state.step + 1, 16, loss, forward.images)

    return parts._replace(
        terms=(*parts.terms, LossTerm("correspondence", 0.05, term, needs_backbone=True)),
        features=lambda backbone, image: source_features(backbone, options.copies(image), kinds),
    )


def _example(
    key: PRNGKeyArray, state: State, aligned: Array, conditional: bool, guide_noise: float
) -> Example:
    data, guides = state.lessons, state.constants["guides"]
    key_crop, key_corner, key_noise, key_blend = jax.random.split(key, 4)
    counts = jnp.array([len(data["sketches"]), len(guides), STRIDE, STRIDE])
    sketch, copy, down, across = jax.random.randint(key_crop, (4,), 0, counts)
    corner = random_corner(key_corner, sketches.TRAINING_SKETCH, WINDOW)
    drawn = read_patches(data["sketches"][sketch], corner, WINDOW)

    # The real crop is from where the drawn one's guide is from.
    centre = STRIDE // 2 * read(data["places"][sketch], corner + WINDOW // 2)
    last = jnp.array(state.constants["exemplar"].shape[:2]) - CROP
    top = jnp.clip(centre + jnp.array([down, across]) - CROP // 2, 0, last)
    window = read_patches(data["pixels"][copy], top, STRIDE * WINDOW)
    there = read(guides[copy], around((top - TRIM + 2) // (STRIDE // 2), 2 * grid(WINDOW, WINDOW)))
    own = jnp.dstack([space_to_depth(window, STRIDE) @ state.constants["basis"], there])

    noise = jax.random.normal(key_noise, (WINDOW, WINDOW, own.shape[-1] + GRAIN))
    blend = jnp.clip(0.1 + 0.2 * smooth_noise(key_blend, (WINDOW, WINDOW), 1, 4), 0, _MOST_BLENDED)
    cells = jnp.where(aligned, own, drawn)
    told = slice(CHANNELS, None if conditional else CHANNELS)
    condition, real_condition = (trim(x, 3)[..., told].mean((0, 1)) for x in (cells, own))
    cells += aligned * blend * (drawn - own)
    # A drawn sketch follows its guide loosely, so the exemplar's own must not give itself away.
    error = aligned * guide_noise * noise[:1, :1, CHANNELS:-GRAIN] / max(guides.shape[-1], 1) ** 0.5
    cells = whitened(state.constants, cells.at[..., CHANNELS:].add(error))
    inputs = jnp.dstack([cells + _JITTER * noise[..., :-GRAIN], noise[..., -GRAIN:]])
    return Example(inputs, trim(window, TRIM), condition, real_condition, aligned.astype("float32"))


def _l1(forward: Forward) -> Array:
    return jnp.mean(forward.batch.aligned * _mean_size(forward.fake - forward.batch.real))


def _grain(forward: Forward) -> Array:
    ours, theirs = _spectra(forward)
    sharpness = abs(_roughness(forward.fake) - _roughness(forward.batch.real))
    return jnp.mean(forward.batch.aligned * (_mean_size(ours - theirs) + sharpness))


def _sketch(forward: Forward) -> Array:
    """A drawn picture has no original. It keeps to its sketch, and adds no grain of its own."""
    constants, (ours, theirs) = forward.state.constants, _spectra(forward)
    cells = space_to_depth(trim(forward.fake, -TRIM % STRIDE), STRIDE) @ constants["basis"]
    asked = trim(forward.batch.inputs, _GEOMETRY.radius)[..., :CHANNELS]
    errors = _mean_size(whitened(constants, cells) - asked)
    errors += 2 * _mean_size(nn.relu(ours - nn.relu(theirs) - 0.3))
    return jnp.mean((1 - forward.batch.aligned) * errors)


def _adversarial(forward: Forward) -> Array:
    each = sum(nn.softplus(-scores).mean((1, 2, 3)) for scores in forward.g_fake.scores) / 2
    return jnp.mean(jnp.maximum(forward.batch.aligned, UNALIGNED_WEIGHT) * each)


def _content(forward: Forward) -> Array:
    each = sum(_mean_size(a - b) / (_mean_size(b) + 1e-6) for a, b in _feature_pairs(forward))
    return jnp.mean(forward.batch.aligned * (each / 3))


def _style(forward: Forward) -> Array:
    each = sum(jnp.sqrt(jax.vmap(gram_loss)(a, b) + 1e-6) for a, b in _feature_pairs(forward)[:2])
    return jnp.mean(forward.batch.aligned * (each / 2))


TERMS = (
    LossTerm("l1", 2.6, _l1),
    LossTerm("grain", 1.0, _grain),
    LossTerm("sketch", 1.5, _sketch),
    adversarial_terms(nn.softplus, nn.softplus)[0],
    LossTerm("adversarial", 1.0, _adversarial),
    LossTerm("content", 2.6, _content),
    LossTerm("style", 1.0, _style),
    LossTerm("penalty", 0.3, r1_penalty),
)


def _feature_pairs(forward: Forward) -> list[tuple[Array, Array]]:
    """The discriminator's features of fake and real, which stand in for a backbone's."""
    real = jax.lax.stop_gradient(forward.d_real.features)
    return list(zip(forward.g_fake.features, real, strict=True))


def _spectra(forward: Forward) -> list[Array]:
    spectra = jax.vmap(partial(grain_spectrum, grain=forward.state.lessons["grain"]))
    return [spectra(trim(x, CROP // 4)) for x in (forward.fake, forward.batch.real)]


def _mean_size(x: Array) -> Float[Array, " b"]:
    return jnp.mean(abs(x).reshape(len(x), -1), axis=1)


def _roughness(images: Array) -> Float[Array, " b"]:
    steps = (_mean_size(jnp.diff(images, axis=axis) ** 2) for axis in (1, 2))
    return jnp.log(sum(steps, 1e-4)) / 2
