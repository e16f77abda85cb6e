"""What the papers' models share, at their published sizes and as the small presets.

The small ones follow StyleGAN2's recipe (Karras et al., 2020), under which a narrow GAN with no
norms learns in many cheap steps. Their generators don't pad. On crops this small, one that did
would learn where the border is, and paint a large picture's middle differently.
"""

import math
from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from texjax.arrays import Tree
from texjax.errors import InputError
from texjax.models.canvas import Constants, colour_range, destandardise, standardise
from texjax.models.recipe import Recipe, Setup
from texjax.models.terms import LossTerm, adversarial_terms, r1_penalty
from texjax.ops.blocks import depth_to_space
from texjax.ops.filters import trim

SMALL_GAN: Tree = {"small": True, "averaging": 0.995}  # the settings that all three have

_REACH = 3.0  # what a generator's tanh is multiplied by, which lets it reach six deviations
_RATE = 1e-2
_BIAS = 0.3  # the size that an array of zeros is taken to have
_GROWTH = 1.1
_AS_MATRIX = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)


@dataclass(frozen=True, kw_only=True)
class Published(Recipe):
    """A paper's model. Each one's defaults are the paper's."""

    width: int  # of the networks
    crop: int  # the side of an example
    small: bool = False  # whether it has the shallow networks and the recipe above

    excess = 0  # pixels by which the small generator's output is too large, on each side

    def __post_init__(self) -> None:
        if self.crop % 32:
            raise InputError(f"the crop must be a multiple of 32, not {self.crop}.")

    @property
    def smallest_exemplar(self) -> int:
        return self.crop

    def precompute(self, key: PRNGKeyArray, setup: Setup) -> Constants:
        return colour_range(setup.exemplar) if self.small else {}

    def from_image(self, constants: Constants, image: Array) -> Array:
        """Take a picture in 0..1 to the networks' range."""
        return standardise(constants, image) if self.small else 2 * image - 1

    def to_image(self, constants: Constants, fake: Array) -> Array:
        return destandardise(constants, fake) if self.small else (fake + 1) / 2

    def generate(self, network: nn.Module, cells: Array, train: bool) -> Array:
        """Call the generator. A small one's cells start with noise for each of their pixels."""
        if not self.small:
            return network(*self.unfolded(cells), train)
        stride = self.geometry.stride
        noise, rest = depth_to_space(cells[..., : stride**2], stride), cells[..., stride**2 :]
        return _REACH * trim(network(*self.unfolded(rest), train, pixel_noise=noise), self.excess)

    def unfolded(self, cells: Array) -> tuple[Tree, ...]:
        """Turn a batch of cells into the generator's arguments."""
        return (cells,)

    def small_gan_terms(self) -> tuple[LossTerm, ...]:
        """List the non-saturating loss, and R1. That is of the mean score, so it grows by area."""
        penalty = LossTerm("penalty", (self.crop / 64) ** 2, r1_penalty)
        return *adversarial_terms(nn.softplus, nn.softplus), penalty


def orthogonal_adam(steps: int, momentum: float = 0.0) -> optax.GradientTransformation:
    """Build Adam, with each kernel's step made orthogonal as in Muon (Jordan et al., 2024).

    Faint detail is then learned as soon as the broad colours. The rate decays over the second half.
    """
    orthogonal = optax.contrib.scale_by_muon(
        ns_coeffs=np.array([3.4445, -4.7750, 2.0315], np.float32),  # Muon's, in any mode of JAX
        ns_steps=4,
        beta=0.0,
        nesterov=False,
        weight_dimension_numbers=partial(jax.tree.map, lambda _: _AS_MATRIX),
    )
    kernels = optax.chain(orthogonal, optax.stateless_with_tree_map(_to_unit_variance))
    return optax.chain(
        optax.scale_by_adam(b1=momentum, b2=0.99),
        optax.masked(kernels, partial(jax.tree.map, _is_kernel)),
        optax.scale_by_learning_rate(
            optax.linear_schedule(_RATE, _RATE / 20, steps // 2, steps // 2)
        ),
        _equalised(),
    )


def _is_kernel(array: Array) -> bool:
    return array.ndim == 4 and 1 < array.shape[-1] < array.size


def _to_unit_variance(orthogonal: Array, _: Tree) -> Array:
    filters = orthogonal.shape[-1]
    return orthogonal * math.sqrt(max(filters, orthogonal.size // filters))


def _equalised() -> optax.GradientTransformation:
    """Scale each array's steps by its first RMS, and keep it from growing much beyond that.

    With the first, one rate suits every layer (Karras et al., 2018), while the modules stay plain
    and suit any other optimiser. Without the second, weights wander outward until the generator
    saturates (Karras et al., 2024).
    """

    def first_size(array: Array) -> Array:
        return jnp.where(array.any(), _rms(array), _BIAS)

    def bounded(step: Array, size: Array, array: Array) -> Array:
        moved = array + size * step
        return moved / jnp.maximum(_rms(moved) / (_GROWTH * size), 1) - array

    def update(steps: Tree, sizes: Tree, params: Tree = None) -> tuple[Tree, Tree]:
        return jax.tree.map(bounded, steps, sizes, params), sizes

    return optax.GradientTransformation(partial(jax.tree.map, first_size), update)


def _rms(array: Array) -> Array:
    return jnp.sqrt(jnp.mean(array**2))
