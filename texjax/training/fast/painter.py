"""The fast presets' networks: a small generator that paints a sketch, and its PatchGAN.

Neither pads, so neither can tell where a picture ends, and blocks that are painted apart join.
"""

import math
from collections.abc import Callable

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.networks.layers import DiscriminatorOutput, leaky
from texjax.ops.blocks import depth_to_space
from texjax.ops.unpadded import correlate, correlate_enlarged, correlate_strided, trim

GRAIN = 2 * (4 + 16)  # channels of noise in a cell: two at quarter size, and two at half
TRIM = 29  # pixels that the result lacks on each side


class Conv(nn.Module):
    """An unpadded convolution whose weights are stored at unit variance, and scaled on use.

    One rate then suits every layer (Karras et al., 2018).
    """

    features: int
    size: int = 3
    operation: Callable[[Array, Array], Array] = correlate
    gain: float = math.sqrt(2)

    @nn.compact
    def __call__(self, x: Float[Array, "b h w c"]) -> Float[Array, "b H W d"]:
        shape = self.size, self.size, x.shape[-1], self.features
        kernel = self.param("kernel", nn.initializers.normal(1.0), shape)
        bias = self.param("bias", nn.initializers.zeros, (1, 1, 1, self.features))
        return self.operation(x, kernel * (self.gain / math.sqrt(math.prod(shape[:3])))) + bias


class Painter(nn.Module):
    """From cells of (sketch, guide, noise) to 8x8 pixels each.

    With `modulated`, the guide scales and shifts the features at each size, as in SPADE.
    """

    channels: int
    guides: int = 0
    modulated: bool = False
    width: int = 32

    @nn.compact
    def __call__(self, cells: Float[Array, "b n m c"]) -> Array:
        known, quarter, half = cells[..., :-GRAIN], cells[..., -GRAIN:-32], cells[..., -32:]
        guide = known[..., known.shape[-1] - self.guides :]
        x = leaky(Conv(3 * self.width)(known))
        x = trim(x, 1) + leaky(Conv(3 * self.width)(x))
        for size, noise, border in (2, quarter, 5), (4, half, 13):
            features = 4 * self.width // size
            x = Conv(features, operation=correlate_enlarged)(x)
            x += Conv(features, 1, gain=0.2)(trim(depth_to_space(noise, size), border))
            if self.modulated:
                each = depth_to_space(jnp.tile(guide, size * size), size)
                both = Conv(2 * features, 1, gain=0.2)(trim(each, border))
                x = x * (1 + both[..., :features]) + both[..., features:]
            x = leaky(Conv(features)(leaky(x)))
        return Conv(self.channels, operation=correlate_enlarged, gain=0.5)(x)


class Discriminator(nn.Module):
    """Scores patches of 14 and of 30 pixels, knowing the condition that each picture is under.

    Each further level about doubles both.
    """

    width: int = 32
    levels: int = 3

    @nn.compact
    def __call__(
        self, x: Float[Array, "b h w c"], condition: Float[Array, "b g"]
    ) -> DiscriminatorOutput:
        features = []
        for level in range(self.levels):
            x = Conv(self.width << level, 4, correlate_strided)(x)
            if level == 1 and condition.size:
                x += Conv(x.shape[-1], 1, gain=0.5)(condition[:, None, None])
            features.append(x := leaky(x))
        return DiscriminatorOutput([Conv(1, 2, gain=1.0)(x) for x in features[-2:]], features)
