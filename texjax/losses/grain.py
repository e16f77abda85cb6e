"""An image's mean colour and finest grain, which a network's features pin down poorly."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from texjax.losses.gram import gram_loss, gram_matrix
from texjax.ops.blocks import im2col


class Grain(NamedTuple):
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
    """The Gram loss on whitened 3x3 patches, plus the error in the mean colour.

    Whitening makes a pattern count the more, the less of it the exemplar has. That is what stops
    the coloured speckle and checkerboard that a strided network can't see.
    """
    centred = image - grain.mean
    shift = jnp.mean(jnp.mean(centred, axis=(0, 1)) ** 2) / grain.variance
    return shift + 0.1 * gram_loss(im2col(centred, 3) @ grain.whitening, grain.covariance)


def grain_spectrum(image: Float[Array, "h w c"], grain: Grain) -> Float[Array, " n"]:
    """The logarithm of how strongly each of the whitened 3x3 patterns shows."""
    return jnp.log(jnp.mean((im2col(image, 3) @ grain.whitening) ** 2, axis=(0, 1)) + 0.05) / 2
