"""The generator and the discriminator of Zhou et al. (2018)."""

from collections.abc import Hashable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.networks.layers import NORMAL, as_images, batch_norm, check_settings, leaky

BLOCKS = 6  # residual ones


class ExpansionGenerator(nn.Module):
    """The generator of adversarial expansion (Zhou et al., 2018), which doubles a picture's size.

    Two convolutions of stride 2, six residual blocks with dropout, and three transposed
    convolutions. As released, the 7x7 layers and the blocks pad by the edge, the rest by zeros.

    Attributes:
        width: The channels of the narrowest layer. The widest has eight times as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
    """

    width: int = 64
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None

    _padding = "constant"  # of the layers that change the number of channels
    _transposed_padding = 1, 2  # PyTorch's padding=1, output_padding=1

    @nn.compact
    def __call__(self, images: ArrayLike, train: bool = False) -> Float[Array, "b H W c"]:
        """Images in −1..1, of twice the size. A side is first rounded up to a multiple of 4.

        Args:
            images: (b, h, w, c), in −1..1.
            train: Whether to use and update the batch's own statistics. There is then dropout too,
                if `apply` is given `rngs={"dropout": key}`.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels)
        conv = partial(nn.Conv, padding="VALID", kernel_init=NORMAL, dtype=self.dtype)
        norm = partial(batch_norm, train=train, dtype=self.dtype, axis_name=self.axis_name)

        def layer(x: Array, features: int, padding: str, size: int = 3, stride: int = 1) -> Array:
            x = _padded(x, size // 2, padding)
            return norm(conv(features, (size, size), stride, use_bias=False)(x))

        x = nn.relu(layer(as_images(images), self.width, "edge", size=7))
        for level in 1, 2:
            x = nn.relu(layer(x, self.width << level, self._padding, stride=2))
        for _ in range(BLOCKS):
            hidden = nn.relu(layer(x, 4 * self.width, "edge"))
            hidden = self._dropout(hidden) if train and self.has_rng("dropout") else hidden
            x += layer(hidden, 4 * self.width, "edge")
        x = nn.relu(layer(x, 8 * self.width, self._padding))
        for level in 2, 1, 0:
            up = nn.ConvTranspose(
                self.width << level,
                (3, 3),
                (2, 2),
                (self._transposed_padding,) * 2,
                use_bias=False,
                kernel_init=NORMAL,
                dtype=self.dtype,
            )
            x = nn.relu(norm(up(x)))
        return jnp.tanh(conv(self.channels, (7, 7))(_padded(x, 3, "edge")))

    @nn.nowrap
    def _dropout(self, x: Array) -> Array:
        """By each picture's place in the whole batch, whichever device has the picture."""
        key, numbers = self.make_rng("dropout"), jnp.arange(len(x))
        if self.axis_name is not None and not self.is_initializing():
            numbers += len(x) * jax.lax.axis_index(self.axis_name)

        def kept(number: Array) -> Array:
            return jax.random.bernoulli(jax.random.fold_in(key, number), 0.5, x.shape[1:])

        return jnp.where(jax.vmap(kept)(numbers), 2 * x, 0)


class EdgePaddedGenerator(ExpansionGenerator):
    """The network of files in format 1. Every layer pads by the edge, and the result lies 7 pixels
    further down and to the right."""

    _padding = "edge"
    _transposed_padding = 2, 1


class ExpansionDiscriminator(nn.Module):
    """The PatchGAN of adversarial expansion (Zhou et al., 2018).

    Six 4x4 convolutions, four of them of stride 2, with leaky ReLU and batch norm.

    Attributes:
        width: The channels of the first layer. The widest has eight times as many.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
    """

    width: int = 64
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None

    @nn.compact
    def __call__(self, images: ArrayLike, train: bool = False) -> Float[Array, "b n m 1"]:
        """Scores with no sigmoid. 256² gives 14x14, each of which sees 142².

        Args:
            images: (b, h, w, c), in −1..1, of at least 48x48.
            train: Whether to use and update the batch's own statistics.
        """
        check_settings(self.dtype, width=self.width)
        conv = partial(nn.Conv, kernel_size=(4, 4), padding=1, kernel_init=NORMAL, dtype=self.dtype)
        x = leaky(conv(self.width, strides=2)(as_images(images, smallest=48)))
        for level, stride in (1, 2), (2, 2), (3, 2), (3, 1):
            x = conv(self.width << level, strides=stride, use_bias=False)(x)
            x = leaky(batch_norm(x, train, self.dtype, self.axis_name))
        return conv(1)(x)


def _padded(x: Array, border: int, mode: str) -> Array:
    return jnp.pad(x, ((0, 0), (border, border), (border, border), (0, 0)), mode)
