"""Correlating an image with itself at every offset at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.ops.sharding import on_mesh, per_device


def autocorrelation(image: Float[Array, "h w c"]) -> Float[Array, "2*h 2*w c"]:
    """Σ image[p]·image[p + offset] for each channel, with no wrap-around, by a zero-padded FFT.

    Offset zero is at [h, w].

    >>> autocorrelation(jnp.ones((1, 2, 1)))[1, :, 0].round().tolist()[1:]
    [1.0, 2.0, 1.0]
    """
    # By JAX's own rules, an FFT gathers a sharded batch, and in 0.7 fails under `shard_map`.
    sums = _on_mesh(image) if on_mesh(image) else _forward(image)[0]
    return jnp.roll(sums, image.shape[:2], axis=(0, 1))


@jax.custom_vjp
def _on_mesh(image: Array) -> Array:
    return per_device(_forward)(image)[0]


def _forward(image: Array) -> tuple[Array, Array]:
    shape = 2 * image.shape[0], 2 * image.shape[1]
    spectrum = jnp.fft.rfft2(image, shape, axes=(0, 1))
    return jnp.fft.irfft2(spectrum.real**2 + spectrum.imag**2, shape, axes=(0, 1)), spectrum


def _backward(spectrum: Array, gradient: Array) -> tuple[Array]:
    """The image, filtered by the gradient plus its mirror image."""
    height, width, _ = gradient.shape
    symmetric = 2 * jnp.fft.rfft2(gradient, axes=(0, 1)).real
    filtered = jnp.fft.irfft2(symmetric * spectrum, (height, width), axes=(0, 1))
    return (filtered[: height // 2, : width // 2],)


_on_mesh.defvjp(per_device(_forward), per_device(_backward))
