"""The generator and the discriminator of Darzi et al. (2020)."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.networks.layers import NORMAL, DiscriminatorOutput, Training, batch_norm, leaky
from texjax.ops.unpadded import correlate_enlarged


class Generator(nn.Module):
    """From noise beside a co-occurrence tensor to 32x32 pixels for each place in them."""

    channels: int = 3
    width: int = 120

    @nn.compact
    def __call__(self, x: Float[Array, "b n m c"], training: Training | None = None) -> Array:
        for level in 3, 2, 1, 0:
            x = nn.relu(batch_norm(_Enlarging(self.width << level)(x), training))
        return jnp.tanh(_Enlarging(self.channels)(x))


class Discriminator(nn.Module):
    """The condition, at an eighth of the picture's size, joins after the third layer."""

    width: int = 120

    @nn.compact
    def __call__(
        self, x: Float[Array, "b h w c"], condition: Array, _: Training | None = None
    ) -> DiscriminatorOutput:
        for level in range(4):
            x = leaky(nn.Conv(self.width << level, (5, 5), 2, 2, kernel_init=NORMAL)(x))
            x = jnp.concatenate([x, condition], axis=-1) if level == 2 else x
        return DiscriminatorOutput([nn.Conv(1, (5, 5), 2, 2, kernel_init=NORMAL)(x)], [])


class _Enlarging(nn.Module):
    """Nearest upsampling, and a 5x5 convolution with zeros around it."""

    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"]) -> Float[Array, "b H W d"]:
        kernel = self.param("kernel", NORMAL, (5, 5, x.shape[-1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (1, 1, 1, self.features))
        return correlate_enlarged(jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0))), kernel) + bias
