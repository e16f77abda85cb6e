"""The layers and records that the generators and their discriminators share."""

from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

NORMAL = nn.initializers.normal(0.02)  # how the published GANs start their kernels

leaky = partial(nn.leaky_relu, negative_slope=0.2)


class Training(NamedTuple):
    """Given to a network in a training step. Without it, a network uses its running statistics."""

    keys: Array  # one for each picture of the batch
    axis_name: Any = None  # over which the batch is split, under `pmap`


class DiscriminatorOutput(NamedTuple):
    """Maps of scores, higher for what looks real, and the features behind them."""

    scores: list[Array]
    features: list[Array]


def batch_norm(x: Array, training: Training | None, *, affine: bool = True) -> Array:
    """Over the whole batch, on however many devices. Call it inside a compact module."""
    axis_name = None if training is None else training.axis_name
    norm = nn.BatchNorm(
        training is None, momentum=0.9, use_bias=affine, use_scale=affine, axis_name=axis_name
    )
    return norm(x)


def enlarged(x: Float[Array, "b h w c"]) -> Float[Array, "b 2*h 2*w c"]:
    """Nearest upsampling."""
    return jnp.repeat(jnp.repeat(x, 2, axis=1), 2, axis=2)
