"""The generator and the discriminator of Zhou et al. (2018)."""

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.networks.layers import NORMAL, DiscriminatorOutput, Training, batch_norm, leaky
from texjax.ops.blocks import depth_to_space

FOLD = 4  # the input comes in squares of this side, so that every block starts on its strides


class Generator(nn.Module):
    """Doubles a picture's size. A convolution before a batch norm has no bias."""

    channels: int = 3
    width: int = 64

    @nn.compact
    def __call__(self, folded: Float[Array, "b n m d"], training: Training | None = None) -> Array:
        conv, width = partial(nn.Conv, use_bias=False, kernel_init=NORMAL), self.width

        def layer(x: Array, features: int, size: int = 3, stride: int = 1) -> Array:
            x = conv(features, (size, size), stride, "VALID")(_framed(x, size // 2))
            return batch_norm(x, training)

        x = nn.relu(layer(depth_to_space(folded, FOLD), width, 7))
        for level in 1, 2:
            x = nn.relu(layer(x, width << level, stride=2))
        for block in range(6):
            x += layer(_dropout(nn.relu(layer(x, 4 * width)), training, block), 4 * width)
        x = nn.relu(layer(x, 8 * width))
        for level in 2, 1, 0:
            up = nn.ConvTranspose(
                width << level, (3, 3), (2, 2), use_bias=False, kernel_init=NORMAL
            )
            x = nn.relu(batch_norm(up(x), training))
        return jnp.tanh(conv(self.channels, (7, 7), 1, "VALID", use_bias=True)(_framed(x, 3)))


class Discriminator(nn.Module):
    """A PatchGAN: 256² gives 14x14 scores, each of which sees 142²."""

    width: int = 64

    @nn.compact
    def __call__(
        self, x: Float[Array, "b h w c"], _: None = None, training: Training | None = None
    ) -> DiscriminatorOutput:
        conv = partial(nn.Conv, kernel_size=(4, 4), padding=1, kernel_init=NORMAL)
        x = leaky(conv(self.width, strides=2)(x))
        for level, stride in (1, 2), (2, 2), (3, 2), (3, 1):
            x = conv(self.width << level, strides=stride, use_bias=False)(x)
            x = leaky(batch_norm(x, training))
        return DiscriminatorOutput([conv(1)(x)], [])


def _framed(x: Array, border: int) -> Array:
    return jnp.pad(x, ((0, 0), (border, border), (border, border), (0, 0)), "edge")


def _dropout(x: Array, training: Training | None, block: int) -> Array:
    """By each picture's own key, so that it doesn't matter which device has the picture."""
    if training is None:
        return x

    def kept(key: PRNGKeyArray) -> Array:
        return jax.random.bernoulli(jax.random.fold_in(key, block), 0.5, x.shape[1:])

    return jnp.where(jax.vmap(kept)(training.keys), 2 * x, 0)
