"""Gaussian noise with an image's own spectrum: spot noise (Galerne, Gousseau and Morel, 2011)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.ops.sharding import per_device


def spot_noise(
    key: PRNGKeyArray, spot: Float[Array, "h w c"], shape: tuple[int, int]
) -> Float[Array, "H W c"]:
    """White noise convolved with `spot`, whose mean should be 0. It tiles, and has no gradient."""
    spot = jax.lax.stop_gradient(spot[: shape[0], : shape[1]])
    white = jax.random.normal(key, (*shape, 1), spot.dtype)
    return per_device(_convolved)(white, spot / spot[..., 0].size ** 0.5)


def _convolved(image: Float[Array, "H W 1"], kernel: Float[Array, "h w c"]) -> Array:
    shape = image.shape[:2]
    spectrum = jnp.fft.rfft2(image, axes=(0, 1)) * jnp.fft.rfft2(kernel, shape, axes=(0, 1))
    return jnp.fft.irfft2(spectrum, shape, axes=(0, 1))
