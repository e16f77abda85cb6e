"""The generator and the discriminator of Park et al. (2019), with noise at every place."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.networks.layers import DiscriminatorOutput, Training, batch_norm, enlarged, leaky
from texjax.ops.blocks import depth_to_space

STRIDE = 32
NOISE = 256


class Generator(nn.Module):
    """From cells of (noise, the guide's 32x32 pixels) to a picture."""

    channels: int = 3
    width: int = 64

    @nn.compact
    def __call__(self, cells: Float[Array, "b n m c"], training: Training | None = None) -> Array:
        guide = depth_to_space(cells[..., NOISE:], STRIDE)
        x = nn.Conv(16 * self.width, (1, 1))(cells[..., :NOISE])
        x = _Block(16 * self.width, 2 * self.width)(x, guide, training)
        for level in 4, 4, 3, 2, 1, 0:
            # As published, the second of the widest two keeps the first one's size.
            x = x if level == 4 and x.shape[1] > cells.shape[1] else enlarged(x)
            x = _Block(self.width << level, 2 * self.width)(x, guide, training)
        return jnp.tanh(nn.Conv(self.channels, (3, 3))(leaky(x)))


class Discriminator(nn.Module):
    """Two PatchGANs on the picture beside its guide, the second at half size."""

    width: int = 64

    @nn.compact
    def __call__(
        self, images: Float[Array, "b h w c"], guide: Array, training: Training | None = None
    ) -> DiscriminatorOutput:
        both, output = jnp.concatenate([images, guide], axis=-1), DiscriminatorOutput([], [])
        for x in both, nn.avg_pool(both, (3, 3), (2, 2), "SAME", count_include_pad=False):
            output.features.append(x := leaky(nn.Conv(self.width, (4, 4), 2, 2)(x)))
            for level, stride in (1, 2), (2, 2), (3, 1):
                conv = nn.Conv(self.width << level, (4, 4), stride, 2, use_bias=False)
                x = nn.standardize(_bounded(conv, x, training), axis=(1, 2))
                output.features.append(x := leaky(x))
            output.scores.append(nn.Conv(1, (4, 4), 1, 2)(x))
        return output


class _Block(nn.Module):
    features: int
    hidden: int

    @nn.compact
    def __call__(self, x: Array, guide: Array, training: Training | None) -> Array:
        step = guide.shape[1] // x.shape[1]
        guide = guide[:, step // 2 :: step, step // 2 :: step]

        def modulated(x: Array) -> Array:
            hidden = nn.relu(nn.Conv(self.hidden, (3, 3))(guide))
            scale, shift = jnp.split(nn.Conv(2 * x.shape[-1], (3, 3))(hidden), 2, axis=-1)
            return batch_norm(x, training, affine=False) * (1 + scale) + shift

        change = x
        for features in min(x.shape[-1], self.features), self.features:
            change = _bounded(nn.Conv(features, (3, 3)), leaky(modulated(change)), training)
        if x.shape[-1] != self.features:
            x = _bounded(nn.Conv(self.features, (1, 1), use_bias=False), modulated(x), training)
        return x + change


def _bounded(layer: nn.Module, x: Array, training: Training | None) -> Array:
    return nn.SpectralNorm(layer)(x, update_stats=training is not None)
