"""Kernels that run by FFT: autocorrelation, spot noise, and the Leung-Malik filter bank.

By JAX's own rules an FFT gathers a sharded batch, and in JAX 0.7 it fails under `shard_map`. So on
a mesh each device transforms its own part.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from texjax.ops.sharding import on_mesh, per_device

_FILTER_SIDE = 49


def autocorrelation(
    image: Float[Array, "h w c"], reach: tuple[int, ...] | None = None
) -> Float[Array, "H W c"]:
    """Sum image[p]·image[p + offset] for each channel and offset, with no wrap-around.

    Offsets go from −`reach` to `reach` − 1, which is (h, w) by default and at most.

    >>> autocorrelation(jnp.ones((1, 2, 1)))[1, :, 0].round().tolist()[1:]
    [1.0, 2.0, 1.0]
    """
    height, width, _ = image.shape
    down, across = reach or (height, width)
    rows, columns = _fast_length(height + down), _fast_length(width + across)
    padded = jnp.pad(image, ((0, rows - height), (0, columns - width), (0, 0)))
    sums = _on_mesh(padded) if on_mesh(image) else _forward(padded)[0]
    sums = jnp.concatenate([sums[-down:], sums[:down]])
    return jnp.concatenate([sums[:, -across:], sums[:, :across]], axis=1)


def _fast_length(least: int) -> int:
    """Find an FFT length with small prime factors, and at least this long."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def _forward(image: Array) -> tuple[Array, Array]:
    """Return the circular autocorrelation, and the spectrum."""
    spectrum = jnp.fft.rfft2(image, axes=(0, 1))
    power = spectrum.real**2 + spectrum.imag**2
    return jnp.fft.irfft2(power, image.shape[:2], axes=(0, 1)), spectrum


def _backward(spectrum: Array, gradient: Array) -> tuple[Array]:
    """Filter the image by the gradient plus its mirror image."""
    symmetric = 2 * jnp.fft.rfft2(gradient, axes=(0, 1)).real
    return (jnp.fft.irfft2(symmetric * spectrum, gradient.shape[:2], axes=(0, 1)),)


_on_mesh = jax.custom_vjp(lambda image: per_device(_forward)(image)[0])
_on_mesh.defvjp(per_device(_forward), per_device(_backward))


def spot_noise(
    key: PRNGKeyArray, spot: Float[Array, "h w c"], shape: tuple[int, int]
) -> Float[Array, "H W c"]:
    """Convolve white noise with `spot`, whose mean should be 0 (Galerne et al., 2011).

    The result is Gaussian, with the spot's own spectrum. It tiles, and has no gradient.
    """
    spot = jax.lax.stop_gradient(spot[: shape[0], : shape[1]])
    white = jax.random.normal(key, (*shape, 1), spot.dtype)
    return per_device(_convolved)(white, spot / spot[..., 0].size ** 0.5)


def _convolved(image: Float[Array, "H W 1"], kernel: Float[Array, "h w c"]) -> Array:
    shape = image.shape[:2]
    spectrum = jnp.fft.rfft2(image, axes=(0, 1)) * jnp.fft.rfft2(kernel, shape, axes=(0, 1))
    return jnp.fft.irfft2(spectrum, shape, axes=(0, 1))


@cache
def leung_malik() -> Float[np.ndarray, "48 49 49"]:
    """Make the 48 filters of Leung and Malik (2001).

    They are edges and bars at three scales and six angles, then Gaussians and their Laplacians.
    Each has zero mean and unit L1 norm.
    """
    y, x = np.indices((_FILTER_SIDE, _FILTER_SIDE)) - _FILTER_SIDE // 2
    sigmas, filters = 2 ** np.arange(0.5, 2.5, 0.5), []
    for sigma in sigmas[:3]:
        for angle in np.arange(6) * np.pi / 6:
            along = (x * np.cos(angle) - y * np.sin(angle)) / (3 * sigma)
            across = (x * np.sin(angle) + y * np.cos(angle)) / sigma
            bell = np.exp(-(along**2 + across**2) / 2)
            filters += [-across * bell, (across**2 - 1) * bell]
    for sigma in sigmas:
        near, far = ((x**2 + y**2) / (2 * width**2) for width in (sigma, 3 * sigma))
        filters += [np.exp(-near), (near - 1) * np.exp(-near), (far - 1) * np.exp(-far)]
    bank = np.stack(filters)
    bank -= bank.mean((1, 2), keepdims=True)
    return (bank / abs(bank).sum((1, 2), keepdims=True)).astype(np.float32)


def respond(grey: Float[Array, "h w"], kernel: Float[Array, "k k"]) -> Float[Array, "h w"]:
    """Convolve by FFT, with the image mirrored beyond its edges."""
    reach = len(kernel) - 1
    padded = jnp.pad(grey, reach // 2, "symmetric")
    spectrum = jnp.fft.rfft2(padded) * jnp.fft.rfft2(kernel, padded.shape)
    return jnp.fft.irfft2(spectrum, padded.shape)[reach:, reach:]
