"""Co-occurrence statistics (Darzi et al., 2020): which colours lie near which."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from texjax.errors import InputError, check_counts
from texjax.losses.checks import as_image, as_jax
from texjax.ops.filters import separable
from texjax.ops.nearest import squared_length
from texjax.ops.pyramid import pool

_WINDOW = 51  # its Gaussian has this variance too
_PATCH = 65
_LEAST_DEVIATION = 1 / 255
_LEAST_MEMBERSHIP = 1e-8
_SAMPLES = 16384
_ROUNDS = 30


class Palette(NamedTuple):
    """Clusters of colours: the mean and the standard deviation of each, both (k, channels)."""

    centres: Array | np.ndarray
    deviations: Array | np.ndarray


def fit_palette(key: PRNGKeyArray, image: ArrayLike, k: int) -> Palette:
    """Find the `k` main colours of an image, from dark to light, by k-means++ on a sample of it.

    >>> halves = jnp.array([[[0.0], [1.0]]])
    >>> fit_palette(jax.random.key(0), halves, 2).centres.tolist()
    [[0.0], [1.0]]
    """
    check_counts(k=k)
    image = as_image(image, "the image")
    return _fit(key, image.reshape(-1, image.shape[-1]), k)


def cooccurrence_matrix(image: ArrayLike, palette: Palette) -> Float[Array, "k k"]:
    """Measure how often each pair of the palette's colours is found close together. It sums to 1.

    M[a, b] ∝ Σ exp(−‖p − q‖² / 2σ²)·K(p, a)·K(q, b), over pairs of pixels in a 51x51 window, with
    σ² = 51 and K(p, a) = exp(−Σ (colour − centre)² / deviation²).

    >>> cooccurrence_matrix(jnp.ones((4, 4, 1)), Palette([[0], [1]], [[0.1], [0.1]])).round(3)
    Array([[0., 0.],
           [0., 1.]], dtype=float32)
    """
    here, nearby = _memberships(as_image(image, "the image"), palette)
    return _normalised(jnp.einsum("hwa,hwb->ab", here, nearby, precision="highest"))


def cooccurrence_tensor(
    image: ArrayLike, palette: Palette, *, stride: int = 32
) -> Float[Array, "n m _"]:
    """Measure local matrices, (height // stride, width // stride, k²), each summing to 1.

    Every pixel has the matrix of the pairs that start in the 65x65 patch around it, and these are
    averaged over squares of `stride` pixels. Both sums are separable, so no patch is ever cut out.
    """
    check_counts(stride=stride)
    here, nearby = _memberships(as_image(image, "the image", side=stride), palette)
    height, width, k = here.shape
    pairs = (here[..., :, None] * nearby[..., None, :]).reshape(height, width, -1)
    local = _normalised(separable(pairs, jnp.ones(_PATCH, here.dtype)).reshape(height, width, k, k))
    return pool(local.reshape(height, width, -1), "average", size=stride, stride=stride)


def cooccurrence_loss(
    image: ArrayLike, target: ArrayLike, palette: Palette, *, stride: int = 32
) -> Float[Array, ""]:
    """Return the L1 distance, 0 to 2, from the image's co-occurrences to the target's.

    `target` is a matrix or an image of any size, to compare as wholes, or a tensor, to compare
    place by place.
    """
    image, wanted, k = as_image(image, "the image"), as_jax(target), len(palette[0])
    tensor = (image.shape[0] // stride, image.shape[1] // stride, k * k)
    if wanted.shape == tensor:
        found = cooccurrence_tensor(image, palette, stride=stride)
        return jnp.mean(jnp.sum(abs(found - wanted), axis=-1))
    if wanted.shape[2:] == image.shape[2:]:
        wanted = cooccurrence_matrix(wanted, palette)
    if wanted.shape != (k, k):
        raise InputError(
            f"a target of shape {wanted.shape} is not a matrix {k, k}, a tensor {tensor}, or an "
            f"image of {image.shape[2]} channels. Make it with the same palette and stride."
        )
    return jnp.sum(abs(cooccurrence_matrix(image, palette) - wanted))


def _memberships(
    image: Float[Array, "h w c"], palette: Palette
) -> tuple[Float[Array, "h w k"], Float[Array, "h w k"]]:
    """Return K at each pixel, and its sum over the window."""
    centres, deviations = (as_jax(part).astype(jnp.float32) for part in palette)
    if centres.shape[1:] != image.shape[2:] or deviations.shape != centres.shape:
        raise InputError(
            f"an image of shape {image.shape} needs a palette of two (k, {image.shape[2]}) arrays, "
            f"not {centres.shape} and {deviations.shape}. Make one with fit_palette."
        )
    scales = jnp.maximum(deviations, _LEAST_DEVIATION)[None, None]
    distances = squared_length((image[:, :, None] - centres[None, None]) / scales)
    # A common factor cancels, and without this one an image far from every centre would vanish.
    here = jnp.exp(jax.lax.stop_gradient(distances).min() - distances) + _LEAST_MEMBERSHIP
    lags = jnp.arange(_WINDOW, dtype=here.dtype) - _WINDOW // 2
    return here, separable(here, jnp.exp(-(lags**2) / (2 * _WINDOW)))


def _normalised(matrices: Float[Array, "*places k k"]) -> Float[Array, "*places k k"]:
    both_ways = matrices + matrices.mT
    return both_ways / jnp.sum(both_ways, axis=(-2, -1), keepdims=True)


@partial(jax.jit, static_argnames="k")
def _fit(key: PRNGKeyArray, colours: Float[Array, "n c"], k: int) -> Palette:
    key_sample, key_seeds = jax.random.split(key)
    if len(colours) > _SAMPLES:
        colours = colours[jax.random.randint(key_sample, (_SAMPLES,), 0, len(colours), jnp.int32)]

    def seed(distances: Array, key: Array) -> tuple[Array, Array]:
        centre = colours[jax.random.categorical(key, jnp.log(distances + 1e-12))]
        return jnp.minimum(distances, squared_length(colours - centre[None])), centre

    def improve(_: Array, palette: Palette) -> Palette:
        offsets = colours[:, None] - palette.centres[None]
        nearest = jnp.argmin(squared_length(offsets), axis=1)
        members = jax.nn.one_hot(nearest, k, dtype=colours.dtype)[..., None]
        shares = members / jnp.maximum(jnp.sum(members, axis=0, keepdims=True), 1)
        move = jnp.sum(shares * offsets, axis=0)
        variances = jnp.sum(shares * (offsets - move[None]) ** 2, axis=0)
        return Palette(
            palette.centres + move, jnp.sqrt(jnp.maximum(variances, _LEAST_DEVIATION**2))
        )

    _, centres = jax.lax.scan(seed, jnp.full_like(colours[:, 0], 9), jax.random.split(key_seeds, k))
    palette = jax.lax.fori_loop(0, _ROUNDS, improve, Palette(centres, jnp.ones_like(centres)))
    order = jnp.argsort(jnp.sum(palette.centres, axis=1))
    return Palette(palette.centres[order], palette.deviations[order])
