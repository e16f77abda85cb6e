"""Reading an image between its pixels."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from texjax.ops.grids import read_patches
from texjax.ops.platforms import Platform, tuned

_LOBES = 3


def mirrored(places: Float[Array, "... 2"], shape: tuple[int, ...]) -> Float[Array, "... 2"]:
    """Places that lie beyond an image's edge, folded back into it."""
    last = jnp.broadcast_to(np.array(shape[:2], np.float32) - 1, places.shape)
    return jnp.clip(last - abs(last - abs(places)), 0, last)


@partial(jax.jit, inline=True)
def sample(image: Float[Array, "h w c"], places: Float[Array, "H W 2"]) -> Float[Array, "H W c"]:
    """The image at these (row, column) places, by a Lanczos filter, which hardly blurs.

    >>> sample(jnp.arange(4.0).reshape(2, 2, 1), jnp.array([[[1.0, 0.0]]])).round(5).item()
    2.0
    """
    padded = jnp.pad(image, ((_LOBES, _LOBES), (_LOBES, _LOBES), (0, 0)), "reflect")
    taps = np.arange(1 - _LOBES, _LOBES + 1, dtype=np.float32)

    def sample_row(places: Float[Array, "W 2"]) -> Float[Array, "W c"]:
        whole, parts = jnp.divmod(mirrored(places, image.shape), 1)
        distances = taps[None, None] - parts[..., None]
        weights = jnp.sinc(distances) * jnp.sinc(distances / _LOBES)
        down, across = jnp.unstack(weights / jnp.sum(weights, axis=-1, keepdims=True), axis=1)
        patches = read_patches(padded, whole.astype(jnp.int32) + 1, len(taps))
        rows = sum(down[:, i, None, None] * patches[:, i] for i in range(len(taps)))
        return jnp.einsum("nx,nxc->nc", across, rows, precision="highest")

    def sample_rows(platform: Platform, places: Array) -> Array:
        rows = max(platform.pixels // places.shape[1], 1)
        return jax.lax.map(sample_row, places, batch_size=rows)

    return tuned(sample_rows, places)
