"""Deep correlations (Sendik and Cohen-Or, 2017): how each feature repeats across the image."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError, check_counts
from texjax.losses.checks import as_map, check_channels, relative_to
from texjax.ops.fourier import autocorrelation


def deep_correlation_matrix(
    features: ArrayLike, shape: tuple[int, ...] | None = None
) -> Float[Array, "h w c"]:
    """Measure each channel's mean product with itself at every offset, from 0 at [h//2, w//2].

    R[i, j] = Σ f[q, m]·f[q − i, m − j] / ((Q − |i|)(M − |j|)), by a zero-padded FFT. `shape` is
    (h, w), and the features' own (Q, M) by default. Offsets that are too long for any overlap read
    the features as a torus.

    >>> stripes = jnp.array([[[1.0], [0.0], [1.0], [0.0]]])
    >>> abs(deep_correlation_matrix(stripes))[0, :, 0].round(3).tolist()
    [0.5, 0.0, 0.5, 0.0]
    """
    features = as_map(features, "features")
    shape = features.shape[:2] if shape is None else shape
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (height, width), not {shape!r}.")
    check_counts(height=shape[0], width=shape[1])
    sizes = list(zip(shape, features.shape[:2], strict=True))
    sums = autocorrelation(features, tuple(min(count // 2 + 1, side) for count, side in sizes))
    for count, side in sizes:
        sums = _means(sums, count, side).swapaxes(0, 1)
    return sums


def deep_correlation_loss(
    features: ArrayLike,
    target: ArrayLike,
    *,
    shape: tuple[int, ...] | None = None,
    relative: bool = True,
) -> Float[Array, ""]:
    """Return ‖R − R̃‖² over the variance of R̃ across offsets, for a `target` map of any size.

    Both matrices have `shape`, by default that of `features`. Scaling both sides alike changes
    nothing. With `relative=False` it is the published Σ(R − R̃)².
    """
    features, target = as_map(features, "features"), as_map(target, "the target")
    check_channels(features, target)
    shape = features.shape[:2] if shape is None else shape
    return correlation_error(features, deep_correlation_matrix(target, shape), relative=relative)


def correlation_error(
    features: Float[Array, "_ _ c"], wanted: Float[Array, "h w c"], *, relative: bool
) -> Float[Array, ""]:
    """Return `deep_correlation_loss` against a matrix that is already measured."""
    squares = (deep_correlation_matrix(features, wanted.shape[:2]) - wanted) ** 2
    if not relative:
        return jnp.sum(squares)
    # The floor is for a flat target, whose variance is only rounding error.
    energy = jnp.mean(jnp.var(wanted, axis=(0, 1))) + 1e-6 * jnp.mean(wanted**2)
    return relative_to(jnp.mean(squares), energy)


def _means(sums: Float[Array, "_ w c"], count: int, side: int) -> Float[Array, "{count} w c"]:
    """Turn sums at offsets about the middle row into means at `count` offsets."""
    offsets = np.arange(count) - count // 2
    near = abs(offsets) < side
    overlaps = np.where(near, side - abs(offsets), side).astype(np.float32)[:, None, None]
    if near.all():
        return sums[len(sums) // 2 + offsets[0] :][:count] / overlaps
    torus = sums[:side] + sums[side:]
    rows = np.where(near, side + offsets, 2 * side + offsets % side)
    return jnp.concatenate([sums, torus])[rows] / overlaps
