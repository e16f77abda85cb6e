"""The generator and the discriminator of Zhou et al. (2018)."""

from collections.abc import Hashable
from dataclasses import field
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.errors import check_choice
from texjax.networks.layers import (
    FAINT,
    HE,
    NORMAL,
    AddNoise,
    DiscriminatorOutput,
    EnlargingConv,
    as_images,
    as_noise,
    batch_norm,
    bordered,
    check_settings,
    convolution,
    leaky,
    middle,
)

BLOCKS = 6  # residual ones, as published

# How the layers that change the number of channels pad, and how the transposed ones do.
# (1, 2) is PyTorch's padding=1, output_padding=1.
PADDINGS = {"zeros": ("constant", (1, 2)), "edge": ("edge", (2, 1))}


class ExpansionGenerator(nn.Module):
    """The generator of adversarial expansion (Zhou et al., 2018), which doubles a picture's size.

    Two convolutions of stride 2, six residual blocks with dropout, and three transposed
    convolutions. As released, the 7x7 layers and the blocks pad by the edge, the rest by zeros.

    Attributes:
        width: The channels of the narrowest layer. The widest has eight times as many.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
        kernel: The side of the first and the last kernel, which is odd.
        blocks: How many residual blocks it has.
        half_size: Whether it leaves out the narrowest layers, which have the size of the input and
            of the result. The first kernel then strides, and the last upsamples.
        skip: Whether the input is added, through one convolution, to the decoder's layer of its
            size. A narrow network otherwise loses track of where a thin line lies.
        norm: Whether it has batch norm. Without it, ReLU leaks, and kernels start by He's rule.
        padded: Whether it pads. If not, the result lacks a border, and it upsamples by repeating
            pixels, since a transposed convolution would leave a faded one.
        padding: "zeros" as released, or "edge" for every layer to pad by the edge. The result then
            lies 7 pixels further down and to the right.
    """

    width: int = 64
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None
    kernel: int = 7
    blocks: int = BLOCKS
    half_size: bool = False
    skip: bool = False
    norm: bool = True
    padded: bool = True
    padding: str = field(default="zeros", kw_only=True)

    @nn.compact
    def __call__(
        self, images: ArrayLike, train: bool = False, *, pixel_noise: ArrayLike | None = None
    ) -> Float[Array, "b H W c"]:
        """Images in −1..1, of twice the size. A side is first rounded up to a multiple of 4.

        Args:
            images: (b, h, w, c), in −1..1.
            train: Whether to use and update the batch's own statistics. There is then dropout too,
                if `apply` is given `rngs={"dropout": key}` and there is no `pixel_noise`.
            pixel_noise: (b, 2h, 2w, 1), to add at every scale. The paper has none.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels, kernel=self.kernel)
        check_choice("padding", self.padding, PADDINGS)
        between, transposed = PADDINGS[self.padding]
        x = given = as_images(images)
        noise, start = as_noise(pixel_noise, x, 2), NORMAL if self.norm else HE
        activate = nn.relu if self.norm else leaky
        drops = train and noise is None and self.has_rng("dropout")

        def norm(x: Array) -> Array:
            return batch_norm(x, train, self.dtype, self.axis_name) if self.norm else x

        def layer(x: Array, features: int, padding: str, size: int = 3, stride: int = 1) -> Array:
            conv = convolution(start, self.dtype)
            x = bordered(x, self.padded * (size // 2), padding)
            return norm(conv(features, (size, size), stride, "VALID", use_bias=not self.norm)(x))

        def enlarge(x: Array, features: int) -> Array:
            if not self.padded:
                return EnlargingConv(features, 3, False, start)(x)
            return nn.ConvTranspose(
                features,
                (3, 3),
                (2, 2),
                (transposed, transposed),
                use_bias=False,
                kernel_init=start,
                dtype=self.dtype,
            )(x)

        finest = int(self.half_size)
        x = activate(layer(x, self.width << finest, "edge", self.kernel, stride=1 << finest))
        for level in range(finest + 1, 3):
            x = activate(layer(x, self.width << level, between, stride=2))
        for _ in range(self.blocks):
            hidden = activate(AddNoise(8)(layer(x, 4 * self.width, "edge"), noise))
            change = layer(self._dropout(hidden) if drops else hidden, 4 * self.width, "edge")
            x = (middle(x, change) + change) * (1 if self.norm else 0.5**0.5)
        x = activate(layer(x, 8 * self.width, between))
        for level in range(2, finest - 1, -1):
            x = norm(enlarge(x, self.width << level))
            if self.skip and level == 1:
                x += middle(layer(given, x.shape[-1], "edge"), x)
            x = activate(AddNoise(1 << level)(x, noise))
        start = NORMAL if self.norm else FAINT
        if self.half_size:
            return jnp.tanh(EnlargingConv(self.channels, self.kernel, self.padded, start)(x))
        last = convolution(start, self.dtype)
        x = bordered(x, self.padded * (self.kernel // 2), "edge")
        return jnp.tanh(last(self.channels, (self.kernel, self.kernel), padding="VALID")(x))

    @nn.nowrap
    def _dropout(self, x: Array) -> Array:
        """By each picture's place in the whole batch, whichever device has the picture."""
        key, numbers = self.make_rng("dropout"), jnp.arange(len(x))
        if self.axis_name is not None and not self.is_initializing():
            numbers += len(x) * jax.lax.axis_index(self.axis_name)

        def kept(number: Array) -> Array:
            return jax.random.bernoulli(jax.random.fold_in(key, number), 0.5, x.shape[1:])

        return jnp.where(jax.vmap(kept)(numbers), 2 * x, 0)


class ExpansionDiscriminator(nn.Module):
    """The PatchGAN of adversarial expansion (Zhou et al., 2018).

    Six 4x4 convolutions, four of them of stride 2, with leaky ReLU and batch norm.

    Attributes:
        width: The channels of the first layer. The widest has eight times as many.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
        depth: The layers before the scores. Up to the fourth, each about doubles a score's patch.
        heads: How many of those layers, from the last, are each given a map of scores.
        norm: Whether it has batch norm. Without it, kernels start by He's rule.
    """

    width: int = 64
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None
    depth: int = 5
    heads: int = 1
    norm: bool = True

    def __call__(self, images: ArrayLike, train: bool = False) -> Float[Array, "b n m 1"]:
        """Scores with no sigmoid. 256² gives 14x14, each of which sees 142².

        Args:
            images: (b, h, w, c), in −1..1, of at least 48x48.
            train: Whether to use and update the batch's own statistics.
        """
        return self.scores_and_features(images, train).scores[-1]

    @nn.compact
    def scores_and_features(self, images: ArrayLike, train: bool = False) -> DiscriminatorOutput:
        """Two lists: the map of each head, and the features of each layer."""
        check_settings(self.dtype, width=self.width, depth=self.depth, heads=self.heads)
        start = NORMAL if self.norm else HE
        conv = partial(convolution(start, self.dtype), kernel_size=(4, 4), padding=1)
        x, features = as_images(images, smallest=min(2 << self.depth, 48)), []
        for level in range(self.depth):
            normed, stride = self.norm and level > 0, 2 if level < 4 else 1
            x = conv(self.width << min(level, 3), strides=stride, use_bias=not normed)(x)
            x = batch_norm(x, train, self.dtype, self.axis_name) if normed else x
            features.append(x := leaky(x))
        return DiscriminatorOutput([conv(1)(x) for x in features[-self.heads :]], features)
