"""Correlating an image with itself at every offset at once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.ops.sharding import on_mesh, per_device


def autocorrelation(
    image: Float[Array, "h w c"], reach: tuple[int, ...] | None = None
) -> Float[Array, "H W c"]:
    """Σ image[p]·image[p + offset] for each channel, with no wrap-around, by a zero-padded FFT.

    Offsets go from −`reach` to `reach` − 1, which is (h, w) by default and at most.

    >>> autocorrelation(jnp.ones((1, 2, 1)))[1, :, 0].round().tolist()[1:]
    [1.0, 2.0, 1.0]
    """
    height, width, _ = image.shape
    down, across = reach or (height, width)
    rows, columns = _fast_length(height + down), _fast_length(width + across)
    padded = jnp.pad(image, ((0, rows - height), (0, columns - width), (0, 0)))
    # By JAX's own rules, an FFT gathers a sharded batch, and in 0.7 fails under `shard_map`.
    sums = _on_mesh(padded) if on_mesh(image) else _forward(padded)[0]
    sums = jnp.concatenate([sums[-down:], sums[:down]])
    return jnp.concatenate([sums[:, -across:], sums[:, :across]], axis=1)


def _fast_length(least: int) -> int:
    """An FFT's length with small prime factors. Importing SciPy's would slow every command."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


@jax.custom_vjp
def _on_mesh(image: Array) -> Array:
    return per_device(_forward)(image)[0]


def _forward(image: Array) -> tuple[Array, Array]:
    """The circular autocorrelation, and the spectrum."""
    spectrum = jnp.fft.rfft2(image, axes=(0, 1))
    power = spectrum.real**2 + spectrum.imag**2
    return jnp.fft.irfft2(power, image.shape[:2], axes=(0, 1)), spectrum


def _backward(spectrum: Array, gradient: Array) -> tuple[Array]:
    """The image, filtered by the gradient plus its mirror image."""
    symmetric = 2 * jnp.fft.rfft2(gradient, axes=(0, 1)).real
    return (jnp.fft.irfft2(symmetric * spectrum, gradient.shape[:2], axes=(0, 1)),)


_on_mesh.defvjp(per_device(_forward), per_device(_backward))
