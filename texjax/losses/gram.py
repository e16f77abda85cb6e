"""The Gram matrix of Gatys et al. (2015), the loss between two of them, and the grain loss.

The grain loss is ours. It holds an image's mean colour and finest patterns, which a network's
features pin down poorly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError
from texjax.losses.checks import as_jax, as_map, relative_to
from texjax.ops.blocks import im2col
from texjax.ops.padding import divides, to_strips
from texjax.ops.platforms import by_platform


def gram_matrix(features: ArrayLike) -> Float[Array, "c c"]:
    """Measure how strongly each pair of channels of (h, w, c) features fires together, anywhere.

    G = FᵀF / (h·w). Dividing by the area lets images of different sizes be compared.

    >>> gram_matrix(jnp.ones((4, 4, 2))).tolist()
    [[1.0, 1.0], [1.0, 1.0]]
    """
    return _mean_products(as_map(features, "features"))


def gram_loss(features: ArrayLike, target: ArrayLike, *, relative: bool = True) -> Float[Array, ""]:
    """Return ‖G − G̃‖² / ‖G̃‖², where `target` is a feature map of any size or its Gram matrix G̃.

    Scaling both sides alike leaves this unchanged, so one set of weights suits every layer and
    every backbone. With `relative=False` it is the published mean((G − G̃)²) / 4.

    >>> gram_loss(jnp.zeros((4, 4, 2)), jnp.ones((9, 9, 2))).item()
    1.0
    """
    found, target = gram_matrix(features), as_jax(target)
    wanted = target.astype(jnp.float32) if target.ndim == 2 else gram_matrix(target)
    if wanted.shape != found.shape:
        raise InputError(
            f"a target of shape {target.shape} doesn't go with features of {len(found)} channels. "
            "Take both from the same layer."
        )
    error = jnp.mean((found - wanted) ** 2)
    return relative_to(error, jnp.mean(wanted**2)) if relative else error / 4


@jax.jit
def _mean_products(features: Float[Array, "h w c"]) -> Float[Array, "c c"]:
    def by_rows(features: Array) -> Array:
        return _products(features.reshape(-1, channels))

    def by_strips(features: Array) -> Array:
        # This is the layout that the backbone left them in, which spares a TPU a copy.
        return _products(to_strips(features)) if divides(features) else by_rows(features)

    height, width, channels = features.shape
    return by_platform(features, tpu=by_strips, default=by_rows) / (height * width)


@jax.custom_jvp
def _products(rows: Float[Array, "*places c"]) -> Float[Array, "c c"]:
    """Return FᵀF. Its derivative is a matrix plus its transpose, which halves a gradient's work."""
    if rows.ndim == 2:  # In JAX 0.10 on a CPU, a constant that is fused into the product gives NaN.
        rows = jax.lax.optimization_barrier(rows)
    return _over_places(rows, rows)


@_products.defjvp
def _products_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = _over_places(tangents[0], primals[0])
    return _products(*primals), half + half.T


def _over_places(a: Float[Array, "*places c"], b: Float[Array, "*places c"]) -> Float[Array, "c c"]:
    return a.T @ b if a.ndim == 2 else jnp.einsum("nhwa,nhwb->ab", a, b)


class Grain(NamedTuple):
    """An exemplar's colour and 3x3 patterns, as `grain_loss` needs them."""

    mean: Float[Array, "1 1 c"]
    variance: Float[Array, ""]
    whitening: Float[Array, "n n"]
    covariance: Float[Array, "n n"]  # of the whitened 3x3 patches


def measure_grain(exemplar: Float[Array, "h w c"]) -> Grain:
    mean = jnp.mean(exemplar, axis=(0, 1), keepdims=True)
    patches = im2col(exemplar - mean, 3)
    variances, directions = jnp.linalg.eigh(gram_matrix(patches))
    floor = 0.003 * jnp.mean(variances) + 1e-5
    whitening = directions / jnp.sqrt(variances + floor)[None]
    covariance = jnp.diag((variances + floor / 10) / (variances + floor))
    return Grain(mean, jnp.mean(variances) + floor, whitening, covariance)


def grain_loss(image: Float[Array, "h w c"], grain: Grain) -> Float[Array, ""]:
    """Add the Gram loss on whitened 3x3 patches to the error in the mean colour.

    Whitening makes a pattern count the more, the less of it the exemplar has. That is what stops
    the coloured speckle and checkerboard that a strided network can't see.
    """
    centred = image - grain.mean
    shift = jnp.mean(jnp.mean(centred, axis=(0, 1)) ** 2) / grain.variance
    return shift + 0.1 * gram_loss(im2col(centred, 3) @ grain.whitening, grain.covariance)


def grain_spectrum(image: Float[Array, "h w c"], grain: Grain) -> Float[Array, " n"]:
    """Return the logarithm of how strongly each of the whitened 3x3 patterns shows."""
    return jnp.log(jnp.mean((im2col(image, 3) @ grain.whitening) ** 2, axis=(0, 1)) + 0.05) / 2
