"""The generator and the discriminator of Park et al. (2019), with noise at every place."""

from collections.abc import Hashable
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.networks.layers import (
    FAINT,
    HE,
    LECUN,
    AddNoise,
    DiscriminatorOutput,
    EnlargingConv,
    as_batch,
    as_images,
    as_noise,
    batch_norm,
    check_settings,
    convolution,
    enlarged,
    leaky,
    middle,
)

STRIDE = 32
NOISE = 256

# For each published block: its channels, as a power of 2 times the width, and whether it upsamples.
_BLOCKS = (4, False), (4, True), (4, False), (3, True), (2, True), (1, True), (0, True)


class SpadeGenerator(nn.Module):
    """SPADE's generator (Park et al., 2019), as Zhou et al. (2023) train it on one texture.

    Seven residual blocks, in which a guide map scales and shifts each batch norm. It has noise at
    every place, where Park et al. have one vector, so that any size works.

    Attributes:
        width: The channels of the narrowest layer. The widest has 16 times as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
        blocks: How many of the seven it has, from the last.
        half_size: Whether the blocks end at half the result's size, and the last layer upsamples.
        guide_width: The channels that the guide is embedded in. The default is twice `width`.
        guide_kernel: The side of the kernels that read the guide.
        norm: Whether it has batch and spectral norms. Without them, the guide scales and shifts
            the features themselves, and kernels start by He's rule.
        padded: Whether it pads with zeros. If not, the result lacks a border, and a block upsamples
            within its first convolution, which halves the work.
    """

    width: int = 64
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None
    blocks: int = len(_BLOCKS)
    half_size: bool = False
    guide_width: int | None = None
    guide_kernel: int = 3
    norm: bool = True
    padded: bool = True

    @nn.compact
    def __call__(
        self,
        noise: ArrayLike,
        guide: ArrayLike,
        train: bool = False,
        *,
        pixel_noise: ArrayLike | None = None,
    ) -> Float[Array, "b h w c"]:
        """Images in −1..1, of the guide's size.

        Args:
            noise: (b, n, m, 256), or with any other number of channels.
            guide: (b, 32n, 32m, g), with the published blocks.
            train: Whether to use and update the batch's own statistics, and the spectral norms.
            pixel_noise: (b, 32n, 32m, 1), to add at every scale. The paper has none.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels, blocks=self.blocks)
        x, blocks = as_batch(noise, "the noise"), _BLOCKS[-self.blocks :]
        stride = 1 << sum(upsamples for _, upsamples in blocks) + self.half_size
        guide = as_batch(guide, "the guide", (len(x), stride * x.shape[1], stride * x.shape[2]))
        fine = as_noise(pixel_noise, x, stride)
        block = partial(
            _Block,
            hidden=self.guide_width or 2 * self.width,
            guide_kernel=self.guide_kernel,
            norm=self.norm,
            padded=self.padded,
            dtype=self.dtype,
            axis_name=self.axis_name,
        )
        x = convolution(LECUN, self.dtype)(self.width << blocks[0][0], (1, 1), padding=0)(x)
        for level, upsamples in blocks:
            stride >>= upsamples
            x = block(self.width << level, upsamples, stride)(x, guide, fine, train)
        start = LECUN if self.norm else FAINT
        if self.half_size:
            return jnp.tanh(EnlargingConv(self.channels, 3, self.padded, start)(leaky(x)))
        last = convolution(start, self.dtype)(self.channels, (3, 3), padding=int(self.padded))
        return jnp.tanh(last(leaky(x)))


class SpadeDiscriminator(nn.Module):
    """SPADE's discriminator (Park et al., 2019): two PatchGANs, the second at half size.

    Each sees the picture beside its guide, and has spectral and instance norms.

    Attributes:
        width: The channels of the first layer. The widest has eight times as many.
        dtype: Of the activations. Parameters stay in float32.
        depth: The layers of each before its scores. The first three have a stride of 2.
        norm: Whether it has the norms. Without them, kernels start by He's rule.
    """

    width: int = 64
    dtype: DTypeLike = jnp.float32
    depth: int = 4
    norm: bool = True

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
        check_settings(self.dtype, width=self.width, depth=self.depth)
        start = LECUN if self.norm else HE
        conv = partial(convolution(start, self.dtype), kernel_size=(4, 4), padding=2)
        images, output = as_images(images), DiscriminatorOutput([], [])
        both = jnp.concatenate([images, as_batch(guide, "the guide", images.shape[:3])], axis=-1)
        for x in both, nn.avg_pool(both, (3, 3), (2, 2), "SAME", count_include_pad=False):
            for level in range(self.depth):
                normed, stride = self.norm and level > 0, 2 if level < 3 else 1
                layer = conv(self.width << min(level, 3), strides=stride, use_bias=not normed)
                x = _instance_norm(_bounded(layer, x, train)) if normed else layer(x)
                output.features.append(x := leaky(x))
            output.scores.append(conv(1)(x))
        return output


class _Block(nn.Module):
    features: int
    upsamples: bool
    stride: int  # pixels for each place of its result
    hidden: int
    guide_kernel: int
    norm: bool
    padded: bool
    dtype: DTypeLike
    axis_name: Hashable

    @nn.compact
    def __call__(self, x: Array, guide: Array, pixel_noise: Array | None, train: bool) -> Array:
        size, start = self.guide_kernel, LECUN if self.norm else HE
        read = partial(convolution(LECUN, self.dtype), kernel_size=(size, size), padding=size // 2)
        conv = partial(convolution(start, self.dtype), padding=int(self.padded))
        late = self.upsamples and not self.padded
        x = enlarged(x) if self.upsamples and not late else x

        def modulated(x: Array, stride: int) -> Array:
            there = middle(guide[:, stride // 2 :: stride, stride // 2 :: stride], x)
            hidden = nn.relu(read(self.hidden)(there))
            scale, shift = jnp.split(read(2 * x.shape[-1])(hidden), 2, axis=-1)
            if not self.norm:
                return x + (x * scale + shift) / 4  # or the blocks' factors would multiply up
            return (
                batch_norm(x, train, self.dtype, self.axis_name, affine=False) * (1 + scale) + shift
            )

        def weighted(layer: nn.Module, x: Array) -> Array:
            return _bounded(layer, x, train) if self.norm else layer(x)

        def step(layer: nn.Module, x: Array, stride: int) -> Array:
            return AddNoise(self.stride)(weighted(layer, leaky(modulated(x, stride))), pixel_noise)

        between, stride = min(x.shape[-1], self.features), self.stride << late
        first = EnlargingConv(between, 3, False, start) if late else conv(between, (3, 3))
        change = step(first, x, stride)
        change = step(conv(self.features, (3, 3)), change, self.stride)
        if x.shape[-1] != self.features:
            skip = conv(self.features, (1, 1), padding=0, use_bias=False)
            x = weighted(skip, modulated(x, stride))
        return (middle(enlarged(x) if late else x, change) + change) * (1 if self.norm else 0.5)


def _bounded(layer: nn.Module, x: Array, train: bool) -> Array:
    return nn.SpectralNorm(layer)(x, update_stats=train)


def _instance_norm(x: Array) -> Array:
    return nn.standardize(x.astype(jnp.float32), axis=(1, 2)).astype(x.dtype)
