"""Separable filters, at a cost that depends on their length and not on its square."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.sharding import reshape


def separable(image: Float[Array, "h w c"], taps: Float[Array, " n"]) -> Float[Array, "h w c"]:
    """Correlate with an odd number of `taps` down and across, with zeros outside.

    Each pass is a banded matrix product over blocks of rows. On a CPU that is quicker, and far
    quicker to compile and to differentiate, than a convolution of one channel or a sum of slices.

    >>> separable(jnp.ones((1, 3, 1)), jnp.ones(3))[0, :, 0].tolist()
    [2.0, 3.0, 2.0]
    """
    for _ in range(2):
        image = _down(image, taps).swapaxes(0, 1)
    return image


def _down(image: Float[Array, "h w c"], taps: Float[Array, " n"]) -> Float[Array, "h w c"]:
    height, radius, block = len(image), len(taps) // 2, max(len(taps) - 1, 16)
    count = -(-height // block)
    rows = jnp.pad(
        image.reshape(height, -1), ((radius, (count + 1) * block - height - radius), (0, 0))
    )
    blocks = reshape(rows, count + 1, block, -1)
    lags = np.arange(2 * block)[None] - np.arange(block)[:, None]
    band = jnp.pad(taps, (0, 2 * block))[lags]
    pairs = jnp.concatenate([blocks[:-1], blocks[1:]], axis=1)
    bands = jnp.broadcast_to(band, (count, *band.shape))
    filtered = jnp.matmul(bands, pairs, precision="highest")
    return reshape(filtered, -1, *image.shape[1:])[:height]
