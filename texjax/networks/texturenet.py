"""The generator of Ulyanov et al. (2016): noise at five scales, joined from coarse to fine."""

from collections.abc import Hashable, Sequence
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from texjax.errors import InputError
from texjax.networks.layers import (
    LECUN,
    as_batch,
    batch_norm,
    check_settings,
    convolution,
    enlarged,
)


class TextureNet(nn.Module):
    """TextureNet (Ulyanov et al., 2016), which Zhou et al. (2023) train by guided correspondence.

    Each scale's noise goes through three convolutions, and joins the enlarged features of the
    coarser ones. Padding is circular, so a result tiles.

    Attributes:
        width: The channels that each scale adds.
        channels: Of the result.
        dtype: Of the activations. Parameters and batch statistics stay in float32.
        axis_name: Under `pmap` or `shard_map`, the axis that the batch is split over.
        joined: The channels of each scale once it has joined, from coarse to fine. By default
            they add up, so that the finest has the most, which costs the most too.
        standardised: Whether a last batch norm gives each channel a mean of 0, and the first a
            variance of 1. The others learn theirs, or they would make it up in fine stripes.
    """

    width: int = 8
    channels: int = 3
    dtype: DTypeLike = jnp.float32
    axis_name: Hashable = None
    joined: Sequence[int] | None = None
    standardised: bool = False

    @nn.compact
    def __call__(self, noise: Sequence[ArrayLike], train: bool = False) -> Float[Array, "b h w c"]:
        """Images of the last noise's size, in about −1..1: nothing bounds them.

        Args:
            noise: A list of (b, n, m, 3), each twice the size of the last. The paper has five.
            train: Whether to use and update the batch's own statistics.
        """
        check_settings(self.dtype, width=self.width, channels=self.channels)
        if not isinstance(noise, Sequence) or not noise:
            raise InputError("the noise must be a list of batches, from coarse to fine.")
        joined = self.joined or [self.width * (scale + 1) for scale in range(len(noise))]
        if len(joined) != len(noise):
            raise InputError(f"joined has {len(joined)} scales, and the noise has {len(noise)}.")
        conv = convolution(LECUN, self.dtype)
        norm = partial(batch_norm, train=train, dtype=self.dtype, axis_name=self.axis_name)

        def block(x: Array, features: int) -> Array:
            for size in 3, 3, 1:
                x = conv(features, (size, size), padding="CIRCULAR")(x)
                x = nn.leaky_relu(norm(x))
            return x

        x = block(as_batch(noise[0], "noise[0]"), joined[0])
        for scale in range(1, len(noise)):
            x = enlarged(x)
            fresh = block(as_batch(noise[scale], f"noise[{scale}]", x.shape[:3]), self.width)
            x = jnp.concatenate([norm(x), norm(fresh)], axis=-1)
            x = block(x, joined[scale])
        x = conv(self.channels, (1, 1), padding=0)(x)
        if not self.standardised:
            return x
        shape = 1, 1, 1, self.channels
        deviations = self.param("deviations", nn.initializers.ones, shape, jnp.float32)
        return norm(x, affine=False) * deviations.at[..., 0].set(1).astype(x.dtype)
