"""The generator and the discriminator of Darzi et al. (2020)."""

from collections.abc import Hashable
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.networks.layers import (
    FAINT,
    HE,
    NORMAL,
    AddNoise,
    DiscriminatorOutput,
    EnlargingConv,
    Initializer,
    as_batch,
    as_images,
    as_noise,
    batch_norm,
    check_settings,
    convolution,
    leaky,
    middle,
)


class CoocGenerator(nn.Module):
    """The co-occurrence GAN's generator (Darzi et al., 2020).

    Five times, nearest upsampling and a 5x5 convolution, with batch norm and ReLU between them.

    Attributes:
        width: The channels of the narrowest layer. Each wider one has twice as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
        depth: How often it upsamples.
        kernel: The side of the kernels, which is odd.
        blocks: Residual convolutions after each upsampling but the last.
        norm: Whether it has batch norm. Without it, ReLU leaks, and kernels start by He's rule.
        padded: Whether it pads with zeros. If not, the result lacks a border.
    """

    width: int = 120
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None
    depth: int = 5
    kernel: int = 5
    blocks: int = 0
    norm: bool = True
    padded: bool = True

    @nn.compact
    def __call__(
        self, inputs: ArrayLike, train: bool = False, *, pixel_noise: ArrayLike | None = None
    ) -> Float[Array, "b h w c"]:
        """Images in −1..1, with 32x32 pixels for each place in `inputs`, at the published depth.

        Args:
            inputs: (b, n, m, 2k²): noise, beside a co-occurrence tensor of k colours.
            train: Whether to use and update the batch's own statistics.
            pixel_noise: (b, 32n, 32m, 1), to add at every scale. The paper has none.
        """
        check_settings(
            self.dtype,
            width=self.width,
            channels=self.channels,
            depth=self.depth,
            kernel=self.kernel,
        )
        x = as_batch(inputs, "inputs").astype(self.dtype)
        noise, start = as_noise(pixel_noise, x, 1 << self.depth), NORMAL if self.norm else HE
        conv = partial(convolution(start, self.dtype), padding=self.padded * (self.kernel // 2))

        def enlarge(x: Array, features: int, level: int, start: Initializer) -> Array:
            name = f"_Enlarging_{self.depth - 1 - level}"  # as files have it
            return EnlargingConv(features, self.kernel, self.padded, start, name=name)(x)

        def activate(x: Array, level: int) -> Array:
            x = AddNoise(1 << level)(x, noise)
            if not self.norm:
                return leaky(x)
            return nn.relu(batch_norm(x, train, self.dtype, self.axis_name))

        for level in reversed(range(1, self.depth)):
            x = activate(enlarge(x, self.width << level - 1, level, start), level)
            for _ in range(self.blocks):
                change = activate(conv(x.shape[-1], (self.kernel, self.kernel))(x), level)
                x = (middle(x, change) + change) * 0.5**0.5
        return jnp.tanh(enlarge(x, self.channels, 0, NORMAL if self.norm else FAINT))


class CoocDiscriminator(nn.Module):
    """The co-occurrence GAN's discriminator (Darzi et al., 2020).

    Five 5x5 convolutions of stride 2, with leaky ReLU and no norm. The condition joins after the
    third.

    Attributes:
        width: The channels of the first layer. Each of the next three has twice as many.
        dtype: Of the activations. Parameters stay in float32.
        depth: The layers before the scores, 2 or more. The condition joins before the last of them.
        kernel: The side of the kernels.
        heads: How many of those layers, from the last, are each given a map of scores.
        kernel_init: How the kernels start.
    """

    width: int = 120
    dtype: DTypeLike = jnp.float32
    depth: int = 4
    kernel: int = 5
    heads: int = 1
    kernel_init: Initializer = NORMAL

    def __call__(self, images: ArrayLike, condition: ArrayLike) -> Float[Array, "b n m 1"]:
        """A score for every 32x32 pixels, with no sigmoid. The authors take their mean.

        Args:
            images: (b, h, w, c), in −1..1.
            condition: (b, h / 8, w / 8, k²): a co-occurrence tensor at a stride of 8. Each layer
                less halves both strides.
        """
        return self.scores_and_features(images, condition).scores[-1]

    @nn.compact
    def scores_and_features(self, images: ArrayLike, condition: ArrayLike) -> DiscriminatorOutput:
        """Two lists: the map of each head, and the features of each layer."""
        check_settings(
            self.dtype, width=self.width, depth=self.depth, kernel=self.kernel, heads=self.heads
        )
        conv = partial(
            convolution(self.kernel_init, self.dtype),
            kernel_size=(self.kernel, self.kernel),
            strides=2,
            padding=(self.kernel - 1) // 2,
        )
        x, features = as_images(images), []
        for level in range(self.depth):
            if level == self.depth - 1:
                x = jnp.concatenate([x, as_batch(condition, "the condition", x.shape[:3])], axis=-1)
            features.append(x := leaky(conv(self.width << level)(x)))
        return DiscriminatorOutput([conv(1)(x) for x in features[-self.heads :]], features)
