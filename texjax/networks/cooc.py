"""The generator and the discriminator of Darzi et al. (2020)."""

from collections.abc import Hashable
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.networks.layers import NORMAL, as_batch, as_images, batch_norm, check_settings, leaky
from texjax.ops.unpadded import correlate_enlarged


class CoocGenerator(nn.Module):
    """The co-occurrence GAN's generator (Darzi et al., 2020).

    Five times, nearest upsampling and a 5x5 convolution, with batch norm and ReLU between them.

    Attributes:
        width: The channels of the narrowest layer. The widest has eight times as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
    """

    width: int = 120
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None

    @nn.compact
    def __call__(self, inputs: ArrayLike, train: bool = False) -> Float[Array, "b h w c"]:
        """Images in −1..1, with 32x32 pixels for each place in `inputs`.

        Args:
            inputs: (b, n, m, 2k²): noise, beside a co-occurrence tensor of k colours.
            train: Whether to use and update the batch's own statistics.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels)
        x = as_batch(inputs, "inputs").astype(self.dtype)
        for level in 3, 2, 1, 0:
            x = _Enlarging(self.width << level)(x)
            x = nn.relu(batch_norm(x, train, self.dtype, self.axis_name))
        return jnp.tanh(_Enlarging(self.channels)(x))


class CoocDiscriminator(nn.Module):
    """The co-occurrence GAN's discriminator (Darzi et al., 2020).

    Five 5x5 convolutions of stride 2, with leaky ReLU and no norm. The condition joins after the
    third.

    Attributes:
        width: The channels of the first layer. Each of the next three has twice as many.
        dtype: Of the activations. Parameters stay in float32.
    """

    width: int = 120
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, images: ArrayLike, condition: ArrayLike) -> Float[Array, "b n m 1"]:
        """A score for every 32x32 pixels, with no sigmoid. The authors take their mean.

        Args:
            images: (b, h, w, c), in −1..1.
            condition: (b, h / 8, w / 8, k²): a co-occurrence tensor at a stride of 8.
        """
        check_settings(self.dtype, width=self.width)
        conv = partial(
            nn.Conv, kernel_size=(5, 5), strides=2, padding=2, kernel_init=NORMAL, dtype=self.dtype
        )
        x = as_images(images)
        for level in range(3):
            x = leaky(conv(self.width << level)(x))
        x = jnp.concatenate([x, as_batch(condition, "the condition", x.shape[:3])], axis=-1)
        x = leaky(conv(8 * self.width)(x))
        return conv(1)(x)


class _Enlarging(nn.Module):
    """Nearest upsampling, and a 5x5 convolution with zeros around it."""

    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"]) -> Float[Array, "b H W d"]:
        kernel = self.param("kernel", NORMAL, (5, 5, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (1, 1, 1, self.features))
        padded = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)))
        return correlate_enlarged(padded, jnp.asarray(kernel, x.dtype)) + bias.astype(x.dtype)
