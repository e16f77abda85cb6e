"""The 48 filters of Leung and Malik (2001), and an image's responses to them."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

SIZE = 49


@cache
def leung_malik() -> Float[np.ndarray, "48 49 49"]:
    """Edges and bars at three scales and six angles, then Gaussians and their Laplacians.

    Each has zero mean and unit L1 norm.
    """
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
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


def sample_responses(grey: Float[np.ndarray, "h w"], count: int) -> Float[np.ndarray, "48 count"]:
    """What `respond` gives for each filter, at `count` places all over the image.

    They follow the R2 sequence (Roberts, 2018), which unlike a grid keeps step with no pattern.
    """
    places = np.arange(count)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1 * grey.shape
    places = places[places[:, 0].argsort()].astype(int)
    windows = sliding_window_view(np.pad(grey, SIZE // 2, "symmetric"), (SIZE, SIZE))
    kernels = leung_malik()[:, ::-1, ::-1].reshape(-1, SIZE**2)
    parts = np.array_split(places, -(-count // 256))
    return np.hstack([kernels @ windows[*part.T].reshape(len(part), -1).T for part in parts])
