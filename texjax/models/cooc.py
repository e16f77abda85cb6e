"""A GAN that follows a map of co-occurrence matrices (Darzi et al., 2020)."""

from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Pixels, Shape, Tree
from texjax.errors import InputError
from texjax.losses.cooccurrence import (
    Palette,
    cooccurrence_matrix,
    cooccurrence_tensor,
    fit_palette,
)
from texjax.models.canvas import Constants, Geometry, random_corner, wander, white_noise
from texjax.models.fast import Fast
from texjax.models.published import SMALL_GAN, Published, orthogonal_adam
from texjax.models.recipe import Conditioning, Setup
from texjax.models.terms import Example, Forward, LossTerm, State, TrainingData, adversarial_terms
from texjax.networks.cooc import CoocDiscriminator, CoocGenerator
from texjax.networks.layers import HE, DiscriminatorOutput
from texjax.ops.grids import read, read_patches
from texjax.ops.pyramid import local_mean, pool, resize

STRIDE = 32  # pixels for each matrix of a condition

_WEIGHT = 0.3  # of the co-occurrence loss, which the paper doesn't give
_MIXED = 0.25  # the share of small's conditions that are a mix of two, as a morph's are
_TOWARD_MEAN = 0.12  # of small's random guide. More leaves no part of a result pure.
_CROPS = 2000  # which the paper's 120 epochs pass over

tensor_of = jax.jit(cooccurrence_tensor, static_argnames="stride")


@dataclass(frozen=True)
class Cooccurrences(Conditioning):
    """A tensor of matrices. The fast preset takes square roots, so a rare pair counts for more."""

    colours: int = 4  # in the palette

    kind = "cooccurrence"
    guided_loss = False
    conditional = True
    guide_noise = 2.0  # with less, the painter dithers under a mixture of two conditions

    def __post_init__(self) -> None:
        if not 2 <= self.colours <= 8:
            raise InputError(f"colours must be from 2 to 8, not {self.colours}.")

    def default(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
        tensor, (rows, columns) = constants["tensor"], (-(-side // STRIDE) for side in shape)
        return read(tensor, wander(key, tensor.shape, (rows, columns), 2.0, 0.25))

    def count(self, key: PRNGKeyArray, exemplar: Array) -> tuple[Array, Constants]:
        """Return the exemplar's tensor at a stride of 4, and the constants of every preset.

        Those are the palette's "centres" and "deviations", and the "tensor" at a stride of 16.
        """
        palette = fit_palette(key, exemplar, self.colours)
        tensor = tensor_of(exemplar, palette, stride=4)
        return tensor, {**palette._asdict(), "tensor": tensor[1::4, 1::4]}

    def measure(self, key: PRNGKeyArray, setup: Setup) -> tuple[Array, Constants]:
        tensor, constants = self.count(key, setup.exemplar)
        roots, shape = jnp.sqrt(tensor), (len(setup.exemplar), setup.exemplar.shape[1])
        constants["root_mean"] = jnp.mean(roots, axis=(0, 1), keepdims=True)
        constants["root_deviation"] = jnp.sqrt(jnp.var(roots, (0, 1)).sum() + 1e-3)
        return resize(self.encode(constants, tensor, shape), shape)[None], constants

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        roots = jnp.sqrt(jnp.maximum(guide, 1e-8))
        return (roots - constants["root_mean"]) / constants["root_deviation"]

    def weight(self, constants: Constants) -> float:
        return 0.3

    def terms(self, shared: tuple[LossTerm, ...]) -> tuple[LossTerm, ...]:
        terms = *shared, LossTerm("cooccurrence", _WEIGHT, _matrix_loss)
        on_pixels = "l1", "grain", "sketch", "cooccurrence"
        return tuple(_blurred(term) if term.name in on_pixels else term for term in terms)


@dataclass(frozen=True)
class GentleCooccurrences(Cooccurrences):
    """For the small preset, whose random guide must change as slowly as its crops' conditions."""

    def default(self, key: PRNGKeyArray, constants: Constants, shape: Shape) -> Array:
        """Keep off the exemplar's rim, whose extremes draw a grid if they fill more than a crop."""
        tensor, (rows, columns) = constants["tensor"], (-(-side // STRIDE) for side in shape)
        inner = tensor[1:-1, 1:-1] if min(tensor.shape[:2]) > 2 else tensor
        found = local_mean(read(inner, wander(key, inner.shape, (rows, columns), 1.5, 0.25)), 0.9)
        return found + _TOWARD_MEAN * (tensor.mean((0, 1), keepdims=True) - found)


@dataclass(frozen=True, kw_only=True)
class Cooc(Published):
    """WGAN-GP, with the condition at both networks.

    The small one has four upsamplings, from a condition that is interpolated to every 16th pixel.
    """

    conditioning: Cooccurrences = Cooccurrences()
    steps: int = 15_000
    batch: int = 16
    width: int = 120
    crop: int = 128
    largest_exemplar: int = 1024

    excess = 3

    @property
    def geometry(self) -> Geometry:
        stride = 16 if self.small else STRIDE
        noise = self.small * stride**2 + self.conditioning.colours**2
        return Geometry(noise, stride, radius=2, margin=2)

    def networks(self, constants: Constants) -> dict[str, nn.Module]:
        generator = CoocGenerator(self.width, constants["exemplar"].shape[-1])
        critic = CoocDiscriminator(self.width)
        if self.small:
            generator = generator.clone(depth=4, kernel=3, blocks=1, norm=False, padded=False)
            critic = critic.clone(depth=3, kernel=4, heads=2, kernel_init=HE)
        return {"generator": generator, "critic": critic}

    def discriminate(
        self, network: nn.Module, images: Array, condition: Tree, train: bool
    ) -> DiscriminatorOutput:
        return network.scores_and_features(images, condition[0])

    def preset_terms(self) -> tuple[LossTerm, ...]:
        if self.small:
            return LossTerm("cooccurrence", 1.0, _tensor_loss), *self.small_gan_terms()
        return (
            LossTerm("cooccurrence", _WEIGHT, _tensor_loss),
            *adversarial_terms(jnp.positive, jnp.positive),
            LossTerm("penalty", 1.0, _gradient_penalty),
        )

    def preset_optimiser(self, part: str) -> optax.GradientTransformation:
        return orthogonal_adam(self.steps) if self.small else optax.adam(2e-4, b1=0.5)

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        return super().precompute(key, setup) | self.conditioning.count(key, setup.exemplar)[1]

    def prepare(self, key: PRNGKeyArray, setup: Setup, constants: Constants) -> TrainingData:
        """Choose the "corners" of the crops. The small preset counts their "tensors" at once."""
        exemplar, beyond = setup.exemplar, self.small * self.crop // 4
        place = partial(random_corner, within=exemplar.shape, side=self.crop, beyond=beyond)
        corners = jax.vmap(place)(jax.random.split(key, _CROPS))
        if not self.small:
            return {"pixels": exemplar, "corners": corners}
        pixels = self.from_image(constants, exemplar)
        tensors = _tensors_of_crops(exemplar, corners, palette_of(constants), self.crop)
        return {"pixels": pixels, "corners": corners, "tensors": tensors}

    def example(self, key: PRNGKeyArray, state: State, number: Array) -> Example:
        """Its condition is a pair: what the discriminator is told, and the tensor to be made."""
        if self.small:
            return self._small_example(key, state)
        key_crop, key_noise = jax.random.split(key)
        corner = jax.random.choice(key_crop, state.data["corners"])
        real = read_patches(state.data["pixels"], corner, self.crop)
        fine = cooccurrence_tensor(real, palette_of(state.constants), stride=8)
        tensor = pool(fine, "average", size=4, stride=4)
        coarse = self.encode(state.constants, tensor, (self.crop, self.crop))
        inputs = jnp.dstack([white_noise(key_noise, *coarse.shape), coarse])
        return Example(inputs, 2 * real - 1, (fine, tensor), (fine, tensor))

    def _small_example(self, key: PRNGKeyArray, state: State) -> Example:
        key_crop, key_turn, key_mixed, key_share, key_noise = jax.random.split(key, 5)
        constants, data, shape = state.constants, state.data, (self.crop, self.crop)
        number, other = jax.random.randint(key_crop, (2,), 0, _CROPS, jnp.int32)
        real = read_patches(data["pixels"], data["corners"][number], self.crop)
        # Or the generator would learn only the directions in which the exemplar changes.
        turns = jnp.stack([jnp.rot90(data["tensors"][number], n) for n in range(4)])
        tensor, mixed = jax.random.choice(key_turn, turns), jax.random.bernoulli(key_mixed, _MIXED)
        share = jax.random.uniform(key_share, dtype=jnp.float32)
        tensor += mixed * share * (data["tensors"][other] - tensor)
        guide = self.encode(constants, tensor, shape)
        cells = self.inputs(constants, self.noise(key_noise, shape), guide, shape)
        # No real crop has a mix of conditions, so the discriminator is told nothing with either.
        matrix = ~mixed * self.encode(constants, tensor.mean((0, 1), keepdims=True), shape)
        condition = jnp.tile(matrix, (self.crop // 4, self.crop // 4, 1)), tensor
        return Example(cells, real, condition, condition)

    def encode(self, constants: Constants, guide: Pixels, shape: Shape) -> Array:
        """Take the mean and the variance of the exemplar's own tensor to 0 and 1."""
        own = constants["tensor"]
        if not self.small:
            centred = guide - own.mean((0, 1), keepdims=True)
            return centred / (own.std((0, 1), keepdims=True) + 1e-3)
        # As a root, a rare pair counts for more. The offset keeps a morph's ends from jumping.
        own, roots = (jnp.sqrt(jnp.maximum(x, 0) + 0.01) for x in (own, guide))
        centred = roots - own.mean((0, 1), keepdims=True)
        return centred / jnp.sqrt(jnp.var(own, (0, 1)).mean() + 1e-2)

    def inputs(self, constants: Constants, noise: Array, guide: Array, shape: Shape) -> Array:
        return jnp.dstack([noise, self.geometry.spread(guide, shape)])


PRESETS = {
    "fast": Fast(conditioning=Cooccurrences()),
    "small": Cooc(
        conditioning=GentleCooccurrences(),
        steps=10_000,
        batch=4,
        width=32,
        crop=64,
        largest_exemplar=320,
        **SMALL_GAN,
    ),
    "paper": Cooc(),
}


def palette_of(constants: Constants) -> Palette:
    """Return the colours that a model's matrices count."""
    return Palette(constants["centres"], constants["deviations"])


@partial(jax.jit, static_argnames="crop")
def _tensors_of_crops(exemplar: Array, corners: Array, palette: Palette, crop: int) -> Array:
    return jax.lax.map(lambda at: tensor_of(read_patches(exemplar, at, crop), palette), corners)


def _blurred(term: LossTerm) -> LossTerm:
    """Blur a term's gradient, so that it may shade a picture but can't dither single pixels."""

    def blur(x: Array) -> Array:
        fixed = jax.lax.stop_gradient(x)
        return fixed + jax.vmap(partial(local_mean, sigma=4.0))(x - fixed)

    def loss(forward: Forward) -> Array:
        return term.loss(forward._replace(fake=blur(forward.fake), images=blur(forward.images)))

    return term._replace(loss=loss)


def _matrix_loss(forward: Forward) -> Array:
    constants = forward.state.constants
    roots = forward.batch.condition * constants["root_deviation"] + constants["root_mean"][0]
    found = jax.vmap(partial(cooccurrence_matrix, palette=palette_of(constants)))(forward.images)
    return jnp.mean(jnp.sum(abs(found.reshape(roots.shape) - roots**2), axis=-1))


def _tensor_loss(forward: Forward) -> Array:
    palette, (_, wanted) = palette_of(forward.state.constants), forward.batch.condition
    found = jax.vmap(partial(cooccurrence_tensor, palette=palette, stride=STRIDE))(forward.images)
    return jnp.mean(jnp.sum(abs(found - wanted), axis=-1))


def _gradient_penalty(forward: Forward) -> Array:
    """Hold the discriminator's slope to 1 between real and fake, as WGAN-GP does."""
    batch, fake = forward.batch, jax.lax.stop_gradient(forward.fake)

    def score(images: Array) -> Array:
        (scores,) = forward.discriminate(forward.d_params, images, batch.condition).scores
        return jnp.sum(scores.mean((1, 2, 3)))

    shares = jax.vmap(partial(jax.random.uniform, shape=(1, 1, 1), dtype=jnp.float32))(forward.keys)
    slopes = jax.grad(score)(fake + shares * (batch.real - fake))
    return jnp.mean((jnp.sqrt(jnp.sum(slopes**2, (1, 2, 3)) + 1e-12) - 1) ** 2)
