"""What the small presets share: their optimiser, their GAN loss, and their range of colours.

They follow StyleGAN2's recipe (Karras et al., 2020), under which a narrow GAN with no norms learns
in many cheap steps. Their generators don't pad. On crops this small, one that did would learn where
the border is, and paint a large picture's middle differently.
"""

import math
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from texjax.arrays import Tree
from texjax.ops.blocks import depth_to_space
from texjax.training.parts import LossTerm
from texjax.training.terms import adversarial_terms, r1_penalty

AVERAGING = 0.995
REACH = 3.0  # what a generator's tanh is multiplied by, which lets it reach six deviations

_RATE = 1e-2
_BIAS = 0.3  # the size that an array of zeros is taken to have
_GROWTH = 1.1
_AS_MATRIX = optax.contrib.MuonDimensionNumbers((0, 1, 2), 3)


def gan_terms(crop: int) -> tuple[LossTerm, ...]:
    """The non-saturating loss. R1 is of the mean score, so its weight grows with the area."""
    penalty = LossTerm("penalty", (crop / 64) ** 2, r1_penalty)
    return *adversarial_terms(nn.softplus, nn.softplus), penalty


def optimiser(steps: int, momentum: float = 0.0) -> optax.GradientTransformation:
    """Adam, with each kernel's step made orthogonal as in Muon (Jordan et al., 2024).

    Faint detail is then learned as soon as the broad colours. The rate decays over the second half.
    """
    orthogonal = optax.contrib.scale_by_muon(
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


def split_noise(cells: Float[Array, "b n m c"], stride: int) -> tuple[Array, Array]:
    """Each cell starts with a value for each of its pixels. This gives those, and the rest."""
    return depth_to_space(cells[..., : stride**2], stride), cells[..., stride**2 :]


def _is_kernel(array: Array) -> bool:
    return array.ndim == 4 and 1 < array.shape[-1] < array.size


def _to_unit_variance(orthogonal: Array, _: Tree) -> Array:
    filters = orthogonal.shape[-1]
    return orthogonal * math.sqrt(max(filters, orthogonal.size // filters))


def _equalised() -> optax.GradientTransformation:
    """Scales each array's steps by its first RMS, and keeps it from growing much beyond that.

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
