"""The generator of Ulyanov et al. (2016): noise at five scales, joined from coarse to fine."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.networks.layers import Training, batch_norm, enlarged
from texjax.ops.blocks import depth_to_space

SCALES = 1, 2, 4, 8, 16
NOISE = 3 * sum(scale**2 for scale in SCALES)  # channels, with all scales folded into the coarsest


class Generator(nn.Module):
    """From cells of noise to 16x16 pixels each."""

    channels: int = 3
    width: int = 8

    @nn.compact
    def __call__(self, noise: Float[Array, "b n m c"], training: Training | None = None) -> Array:
        def block(x: Array, features: int) -> Array:
            for size in 3, 3, 1:
                x = nn.Conv(features, (size, size), padding="CIRCULAR")(x)
                x = nn.leaky_relu(batch_norm(x, training))
            return x

        x = block(noise[..., :3], self.width)
        for finer, scale in enumerate(SCALES[1:], 1):
            start = 3 * sum(each**2 for each in SCALES[:finer])
            fresh = block(
                depth_to_space(noise[..., start : start + 3 * scale**2], scale), self.width
            )
            x = jnp.concatenate([batch_norm(part, training) for part in (enlarged(x), fresh)], -1)
            x = block(x, x.shape[-1])
        return nn.Conv(self.channels, (1, 1))(x)
