"""The generator and the discriminator of Park et al. (2019), with noise at every place."""

from collections.abc import Hashable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.networks.layers import (
    DiscriminatorOutput,
    as_batch,
    as_images,
    batch_norm,
    check_settings,
    enlarged,
    leaky,
)
from texjax.ops.precision import at_least_float32

STRIDE = 32
NOISE = 256


class SpadeGenerator(nn.Module):
    """SPADE's generator (Park et al., 2019), as Zhou et al. (2023) train it on one texture.

    Seven residual blocks, in which a guide map scales and shifts each batch norm. It has noise at
    every place, where Park et al. have one vector, so that any size works.

    Attributes:
        width: The channels of the narrowest layer. The widest has 16 times as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
    """

    width: int = 64
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None

    @nn.compact
    def __call__(
        self, noise: ArrayLike, guide: ArrayLike, train: bool = False
    ) -> Float[Array, "b h w c"]:
        """Images in −1..1, of the guide's size.

        Args:
            noise: (b, n, m, 256), or with any other number of channels.
            guide: (b, 32n, 32m, g).
            train: Whether to use and update the batch's own statistics, and the spectral norms.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels)
        x = as_batch(noise, "the noise")
        guide = as_batch(guide, "the guide", (len(x), STRIDE * x.shape[1], STRIDE * x.shape[2]))
        block = partial(_Block, hidden=2 * self.width, dtype=self.dtype, axis_name=self.axis_name)
        x = nn.Conv(16 * self.width, (1, 1), dtype=self.dtype)(x)
        # As published, the second of the middle two keeps the first one's size.
        for number, level in enumerate((4, 4, 4, 3, 2, 1, 0)):
            x = block(self.width << level)(x if number in (0, 2) else enlarged(x), guide, train)
        return jnp.tanh(nn.Conv(self.channels, (3, 3), dtype=self.dtype)(leaky(x)))


class SpadeDiscriminator(nn.Module):
    """SPADE's discriminator (Park et al., 2019): two PatchGANs, the second at half size.

    Each sees the picture beside its guide, and has spectral and instance norms.

    Attributes:
        width: The channels of the first layer. The widest has eight times as many.
        dtype: Of the activations. Parameters stay in float32.
    """

    width: int = 64
    dtype: DTypeLike = jnp.float32

    def __call__(
        self, images: ArrayLike, guide: ArrayLike, train: bool = False
    ) -> Float[Array, "b n m 2"]:
        """Scores with no sigmoid, in a channel for each PatchGAN. The second's are repeated to fit.

        Args:
            images: (b, h, w, c), in −1..1.
            guide: (b, h, w, g).
            train: Whether to update the spectral norms, which are in "batch_stats".
        """
        fine, coarse = self.scores_and_features(images, guide, train).scores
        return jnp.concatenate([fine, jax.image.resize(coarse, fine.shape, "nearest")], axis=-1)

    @nn.compact
    def scores_and_features(
        self, images: ArrayLike, guide: ArrayLike, train: bool = False
    ) -> DiscriminatorOutput:
        """Two lists: each PatchGAN's map at its own size, and every layer for feature matching."""
        check_settings(self.dtype, width=self.width)
        conv = partial(nn.Conv, kernel_size=(4, 4), padding=2, dtype=self.dtype)
        images, output = as_images(images), DiscriminatorOutput([], [])
        both = jnp.concatenate([images, as_batch(guide, "the guide", images.shape[:3])], axis=-1)
        for x in both, nn.avg_pool(both, (3, 3), (2, 2), "SAME", count_include_pad=False):
            output.features.append(x := leaky(conv(self.width, strides=2)(x)))
            for level, stride in (1, 2), (2, 2), (3, 1):
                x = _bounded(conv(self.width << level, strides=stride, use_bias=False), x, train)
                x = nn.standardize(at_least_float32(x), axis=(1, 2)).astype(x.dtype)
                output.features.append(x := leaky(x))
            output.scores.append(conv(1)(x))
        return output


class _Block(nn.Module):
    features: int
    hidden: int
    dtype: DTypeLike
    axis_name: Hashable

    @nn.compact
    def __call__(self, x: Array, guide: Array, train: bool) -> Array:
        conv, step = partial(nn.Conv, dtype=self.dtype), guide.shape[1] // x.shape[1]
        guide = guide[:, step // 2 :: step, step // 2 :: step]

        def modulated(x: Array) -> Array:
            hidden = nn.relu(conv(self.hidden, (3, 3))(guide))
            scale, shift = jnp.split(conv(2 * x.shape[-1], (3, 3))(hidden), 2, axis=-1)
            x = batch_norm(x, train, self.dtype, self.axis_name, affine=False)
            return x * (1 + scale) + shift

        change = x
        for features in min(x.shape[-1], self.features), self.features:
            change = _bounded(conv(features, (3, 3)), leaky(modulated(change)), train)
        if x.shape[-1] != self.features:
            x = _bounded(conv(self.features, (1, 1), use_bias=False), modulated(x), train)
        return x + change


def _bounded(layer: nn.Module, x: Array, train: bool) -> Array:
    return nn.SpectralNorm(layer)(x, update_stats=train)
