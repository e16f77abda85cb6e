"""The fast preset, which is our own design: a sketcher lays out what a small GAN then paints.

Three examples in four are the exemplar's own sketch, faintly blended with another, from which the
painter must reconstruct the exemplar. That teaches it edges and shading far sooner than a
discriminator can. The fourth is drawn from noise, and has no real picture to match. With more of
those, the painter learns to tell them apart, and covers them in speckle.

Neither network pads, so neither can tell where a picture ends, and blocks that are painted apart
join.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.arrays import Shape
from texjax.losses.gram import grain_spectrum, gram_loss, measure_grain
from texjax.models import canvas, sketcher, terms
from texjax.models.canvas import Constants, Geometry, random_corner, smooth_noise, white_noise
from texjax.models.recipe import Recipe, Setup
from texjax.models.sketcher import CHANNELS, SIDE_MULTIPLE, STRIDE, whitened
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData
from texjax.networks.backbone import Backbone
from texjax.networks.layers import DiscriminatorOutput, leaky
from texjax.neural.correspondence import Patches, source_features
from texjax.ops.blocks import depth_to_space, space_to_depth
from texjax.ops.filters import correlate, correlate_enlarged, correlate_strided, trim
from texjax.ops.grids import around, grid, read, read_patches
from texjax.ops.padding import pad

GRAIN = 2 * (4 + 16)  # channels of noise in a cell: two at quarter size, and two at half
TRIM = 29  # pixels that the painter's result lacks on each side
WINDOW = 15  # cells of sketch in an example
CROP = STRIDE * WINDOW - 2 * TRIM  # pixels of picture
UNALIGNED_WEIGHT = 0.15  # in the adversarial loss, of an example that is drawn from noise

_JITTER = 0.1  # the deviation of the noise that is added to an example's sketch
_MOST_BLENDED = 0.45  # the largest share of a drawn sketch in an aligned one
# A small crop can't use the whole exemplar, so it has no occurrence penalty.
_PATCHES = (Patches("relu3_1", 3, 2, 0.0),)


@dataclass(frozen=True, kw_only=True)
class Fast(Recipe):
    """The sketcher and the painter, under any conditioning."""

    steps: int = 4000
    batch: int = 4
    largest_exemplar: int = 384
    averaging: float = 0.995
    rehearsals: int = 200  # the iterations that fit the sketcher

    geometry = Geometry(CHANNELS + GRAIN, STRIDE, radius=4, margin=8, side_multiple=SIDE_MULTIPLE)
    smallest_exemplar = 64

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        channels, guides = (constants[name].shape[-1] for name in ("exemplar", "guides"))
        painter = Painter(channels, guides, self.conditioning.modulated)
        return {"generator": painter, "critic": Discriminator()}

    def preset_terms(self) -> tuple[LossTerm, ...]:
        guided = LossTerm("correspondence", 0.05, _correspondence, needs_backbone=True)
        return self.conditioning.terms((*TERMS, guided) if self.conditioning.guided_loss else TERMS)

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        rate = optax.linear_schedule(1e-2, 1e-3, self.steps // 2, self.steps // 2)
        return optax.adam(rate, b1=0.0, b2=0.99)

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        key_measure, key_fit = jax.random.split(key)
        guides, constants = self.conditioning.measure(key_measure, setup)
        constants |= sketcher.describe(self.conditioning.copies(setup.exemplar), guides)
        return sketcher.fit(key_fit, self.conditioning, constants, self.rehearsals, setup.driver)

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        """Frame the exemplar, and draw a quarter as many sketches as the sketcher was fitted on."""
        count, driver = -(-self.rehearsals // 4), setup.driver
        drawn, places = sketcher.training_sketches(key, self.conditioning, constants, count, driver)
        pixels = canvas.standardise(constants, self.conditioning.copies(setup.exemplar))
        framed = jax.vmap(partial(pad, width=TRIM, padding="reflect"))(pixels)
        grain = jax.jit(measure_grain)(pixels[0])
        return {"pixels": framed, "grain": grain, "sketches": drawn, "places": places}

    def features(self, backbone: Backbone, exemplar: Array) -> dict[str, Array]:
        return source_features(backbone, self.conditioning.copies(exemplar), _PATCHES)

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        """Cut a window of the exemplar's own sketch, or one time in four of a drawn one."""
        early = state.step < self.conditioning.first_stage * self.steps
        aligned = early | ((state.step + number) % 4 != 0)
        data, constants, guides = state.data, state.constants, state.constants["guides"]
        key_crop, key_corner, key_noise, key_blend = jax.random.split(key, 4)
        counts = jnp.array([len(data["sketches"]), len(guides), STRIDE, STRIDE])
        sketch, copy, down, across = jax.random.randint(key_crop, (4,), 0, counts, jnp.int32)
        corner = random_corner(key_corner, sketcher.TRAINING_SKETCH, WINDOW)
        drawn = read_patches(data["sketches"][sketch], corner, WINDOW)

        # The real crop is from where the drawn one's guide is from.
        centre = STRIDE // 2 * read(data["places"][sketch], corner + WINDOW // 2)
        last = jnp.array(constants["exemplar"].shape[:2]) - CROP
        top = jnp.clip(centre + jnp.array([down, across]) - CROP // 2, 0, last)
        window = read_patches(data["pixels"][copy], top, STRIDE * WINDOW)
        first = (top - TRIM + 2) // (STRIDE // 2)
        there = read(guides[copy], around(first, 2 * grid(WINDOW, WINDOW)))
        own = jnp.dstack([space_to_depth(window, STRIDE) @ constants["basis"], there])

        noise = white_noise(key_noise, WINDOW, WINDOW, own.shape[-1] + GRAIN)
        blend = 0.1 + 0.2 * smooth_noise(key_blend, (WINDOW, WINDOW), 1, 4)
        cells = jnp.where(aligned, own, drawn)
        told = slice(CHANNELS, None if self.conditioning.conditional else CHANNELS)
        condition, real = (trim(x, 3)[..., told].mean((0, 1)) for x in (cells, own))
        cells += aligned * blend.clip(0, _MOST_BLENDED) * (drawn - own)
        # A drawn sketch follows its guide loosely, so the exemplar's own must not give itself away.
        error = aligned * self.conditioning.guide_noise * noise[:1, :1, CHANNELS:-GRAIN]
        error /= max(guides.shape[-1], 1) ** 0.5
        cells = whitened(constants, cells.at[..., CHANNELS:].add(error))
        inputs = jnp.dstack([cells + _JITTER * noise[..., :-GRAIN], noise[..., -GRAIN:]])
        return Example(inputs, trim(window, TRIM), condition, real, aligned.astype(jnp.float32))

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        guide = self.geometry.spread(guide, shape) if guide.size else guide
        cells = sketcher.sketch(self.conditioning, constants, noise[..., :CHANNELS], guide)
        return jnp.concatenate([whitened(constants, cells), noise[..., CHANNELS:]], axis=-1)

    def to_image(self, constants: Constants, fake: Array) -> Array:
        return canvas.destandardise(constants, fake)


class Conv(nn.Module):
    """An unpadded convolution whose weights are stored at unit variance, and scaled on use.

    One rate then suits every layer (Karras et al., 2018).
    """

    features: int
    size: int = 3
    operation: Callable[[Array, Array], Array] = correlate
    gain: float = math.sqrt(2)

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"]) -> Float[Array, "b H W d"]:
        shape = self.size, self.size, x.shape[-1], self.features
        kernel = self.param("kernel", nn.initializers.normal(1.0), shape, jnp.float32)
        bias = self.param("bias", nn.initializers.zeros, (1, 1, 1, self.features), jnp.float32)
        return self.operation(x, kernel * (self.gain / math.sqrt(math.prod(shape[:3])))) + bias


class Painter(nn.Module):
    """Paints cells of (sketch, guide, noise) as 8x8 pixels each.

    With `modulated`, the guide scales and shifts the features at each size, as in SPADE.
    """

    channels: int
    guides: int = 0
    modulated: bool = False
    width: int = 32

    @nn.compact
    def __call__(self, cells: Float[Array, "b n m c"]) -> Array:
        known, quarter, half = cells[..., :-GRAIN], cells[..., -GRAIN:-32], cells[..., -32:]
        guide = known[..., known.shape[-1] - self.guides :]
        x = leaky(Conv(3 * self.width)(known))
        x = trim(x, 1) + leaky(Conv(3 * self.width)(x))
        for size, noise, border in (2, quarter, 5), (4, half, 13):
            features = 4 * self.width // size
            x = Conv(features, operation=correlate_enlarged)(x)
            x += Conv(features, 1, gain=0.2)(trim(depth_to_space(noise, size), border))
            if self.modulated:
                each = depth_to_space(jnp.tile(guide, size * size), size)
                both = Conv(2 * features, 1, gain=0.2)(trim(each, border))
                x = x * (1 + both[..., :features]) + both[..., features:]
            x = leaky(Conv(features)(leaky(x)))
        return Conv(self.channels, operation=correlate_enlarged, gain=0.5)(x)


class Discriminator(nn.Module):
    """Scores patches of 14 and of 30 pixels, knowing the condition that each picture is under.

    Each further level about doubles both.
    """

    width: int = 32
    levels: int = 3

    @nn.compact
    def __call__(
        self, x: Float[Array, "b h w c"], condition: Float[Array, "b g"]
    ) -> DiscriminatorOutput:
        features = []
        for level in range(self.levels):
            x = Conv(self.width << level, 4, correlate_strided)(x)
            if level == 1 and condition.size:
                x += Conv(x.shape[-1], 1, gain=0.5)(condition[:, None, None])
            features.append(x := leaky(x))
        return DiscriminatorOutput([Conv(1, 2, gain=1.0)(x) for x in features[-2:]], features)


def _l1(forward: Forward) -> Array:
    return jnp.mean(forward.batch.aligned * _mean_size(forward.fake - forward.batch.real))


def _grain(forward: Forward) -> Array:
    ours, theirs = _spectra(forward)
    sharpness = abs(_roughness(forward.fake) - _roughness(forward.batch.real))
    return jnp.mean(forward.batch.aligned * (_mean_size(ours - theirs) + sharpness))


def _sketch(forward: Forward) -> Array:
    """Keep a drawn picture, which has no original, to its sketch and to the exemplar's grain."""
    constants, (ours, theirs) = forward.state.constants, _spectra(forward)
    cells = space_to_depth(trim(forward.fake, -TRIM % STRIDE), STRIDE) @ constants["basis"]
    asked = trim(forward.batch.inputs, Fast.geometry.radius)[..., :CHANNELS]
    errors = _mean_size(whitened(constants, cells) - asked)
    errors += 2 * _mean_size(nn.relu(ours - nn.relu(theirs) - 0.3))
    return jnp.mean((1 - forward.batch.aligned) * errors)


def _adversarial(forward: Forward) -> Array:
    each = sum(nn.softplus(-scores).mean((1, 2, 3)) for scores in forward.g_fake.scores) / 2
    return jnp.mean(jnp.maximum(forward.batch.aligned, UNALIGNED_WEIGHT) * each)


def _content(forward: Forward) -> Array:
    each = sum(_mean_size(a - b) / (_mean_size(b) + 1e-6) for a, b in terms.feature_pairs(forward))
    return jnp.mean(forward.batch.aligned * (each / 3))


def _style(forward: Forward) -> Array:
    pairs = terms.feature_pairs(forward)[:2]
    each = sum(jnp.sqrt(jax.vmap(gram_loss)(a, b) + 1e-6) for a, b in pairs)
    return jnp.mean(forward.batch.aligned * (each / 2))


def _correspondence(forward: Forward) -> Array:
    """Take the guided loss on one step in 16, as the backbone costs more than all the rest.

    It compares features alone, whatever guides the model.
    """
    loss = partial(terms.correspondence, forward.state.data, kinds=_PATCHES, guides={})
    return terms.occasionally(forward.state.step + 1, 16, loss, forward.images)


TERMS = (
    LossTerm("l1", 2.6, _l1),
    LossTerm("grain", 1.0, _grain),
    LossTerm("sketch", 1.5, _sketch),
    terms.adversarial_terms(nn.softplus, nn.softplus)[0],
    LossTerm("adversarial", 1.0, _adversarial),
    LossTerm("content", 2.6, _content),
    LossTerm("style", 1.0, _style),
    LossTerm("penalty", 0.3, terms.r1_penalty),
)


def _spectra(forward: Forward) -> list[Array]:
    spectra = jax.vmap(partial(grain_spectrum, grain=forward.state.data["grain"]))
    return [spectra(trim(x, CROP // 4)) for x in (forward.fake, forward.batch.real)]


def _mean_size(x: Array) -> Float[Array, " b"]:
    return jnp.mean(abs(x).reshape(len(x), -1), axis=1)


def _roughness(images: Array) -> Float[Array, " b"]:
    steps = (_mean_size(jnp.diff(images, axis=axis) ** 2) for axis in (1, 2))
    return jnp.log(sum(steps, 1e-4)) / 2
