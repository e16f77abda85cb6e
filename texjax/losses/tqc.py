"""The Texture Qualitative Criterion of Georgiadis et al. (2015)."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from texjax.errors import InputError, check_counts
from texjax.losses.checks import as_image, as_jax, check_channels
from texjax.ops.blocks import count_patches, unfold
from texjax.ops.fourier import leung_malik, respond
from texjax.ops.grids import grid, read_patches
from texjax.ops.nearest import nearest_in
from texjax.ops.platforms import by_platform
from texjax.ops.pyramid import halve
from texjax.ops.sharding import independently

_PATCH = 8
_SCALES = 3
_MOST_QUERIES = 1024
_BINS = 32
_RESPONSES = 1 << 22  # that a GPU works on at once
# No response to an image in 0..1 passes ½, and most are near 0.01. Bins widen beyond this one.
_FINE_RESPONSE = 0.005


class TQC(NamedTuple):
    """How unlike two textures are: in their patches, in their statistics, and the sum of both."""

    structural: Array
    statistical: Array
    total: Array


def tqc(a: ArrayLike, b: ArrayLike, *, stride: int | None = None) -> TQC:
    """Compare two images of any sizes. It is symmetric, and zero for an image and itself.

    `structural` is the mean squared distance from each 8x8 patch of one image to its nearest in
    the other, averaged over both directions and three scales. `statistical` is the mean χ²
    distance between the histograms of their grey levels' responses to 48 filters.

    The patches that are looked up lie `stride` pixels apart, and the search among the other
    image's is always complete. The default leaves about 1,000 of them; the paper's is 1.

    >>> stripes = jnp.indices((16, 16, 1))[1] % 4 / 3
    >>> tqc(stripes, stripes).total.item(), bool(tqc(stripes, stripes.swapaxes(0, 1)).total > 0.1)
    (0.0, True)
    """
    a, b = as_image(a, "the first image", side=_PATCH), as_image(b, "the second image", side=_PATCH)
    check_channels(a, b)
    check_counts(stride=1 if stride is None else stride)
    return independently(partial(_tqc, stride=stride), a, b)


def _tqc(a: Float[Array, "h w c"], b: Float[Array, "H W c"], stride: int | None) -> TQC:
    statistical = chi_squared(response_histograms(a), response_histograms(b))
    errors = [
        (_one_way(ours[None], theirs, stride)[0] + _one_way(theirs[None], ours, stride)[0]) / 2
        for ours, theirs in zip(pyramid(a), pyramid(b), strict=False)
    ]
    structural = jnp.mean(jnp.stack(errors))
    return TQC(structural, statistical, structural + statistical)


def tqc_matrix(images: ArrayLike, *, stride: int | None = None) -> TQC:
    """Return `tqc` of every pair of (n, height, width, channels) images, as three (n, n) matrices.

    Each image's histograms are computed once, and it is searched once for all the others' patches.
    """
    images = as_jax(images)
    if images.ndim != 4 or not len(images):
        raise InputError(f"the images must be (n, height, width, channels), not {images.shape}.")
    images = jax.vmap(partial(as_image, name="each image", side=_PATCH))(images)
    check_counts(stride=1 if stride is None else stride)
    return _matrix(images, stride)


@partial(jax.jit, static_argnames="stride")
def _matrix(images: Float[Array, "n h w c"], stride: int | None) -> TQC:
    histograms = jax.lax.map(response_histograms, images)
    statistical = jax.lax.map(lambda h: jax.vmap(chi_squared, (None, 0))(h, histograms), histograms)
    stacks = jax.vmap(pyramid)(images)
    errors = sum(jax.lax.map(partial(_one_way, stack, stride=stride), stack) for stack in stacks)
    structural = jnp.add(errors, jnp.transpose(errors)) / (2 * len(stacks))
    return TQC(structural, statistical, structural + statistical)


def tqc_loss(image: ArrayLike, target: ArrayLike, *, stride: int | None = None) -> Float[Array, ""]:
    """Return `tqc(image, target).total`. The histograms are soft, so both parts have gradients."""
    return tqc(image, target, stride=stride).total


@jax.jit
def response_histograms(image: Float[Array, "h w c"]) -> Float[Array, "48 32"]:
    """Make a histogram of the image's responses to each filter."""
    grey = jnp.mean(image, axis=-1)

    def over_filters(grey: Array, at_once: int | None = None) -> Array:
        histogram = jax.checkpoint(lambda kernel: soft_histogram(respond(grey, kernel)))
        return jax.lax.map(histogram, jnp.asarray(leung_malik()), batch_size=at_once)

    together = partial(over_filters, at_once=max(_RESPONSES // grey.size, 1))
    return by_platform(grey - jnp.mean(grey), cpu=over_filters, tpu=over_filters, default=together)


def soft_histogram(responses: Float[Array, "..."]) -> Float[Array, " bins"]:
    """Make a histogram in which each response is shared between the two bins nearest to it."""
    squeezed = jnp.arcsinh(responses / _FINE_RESPONSE)
    places = (squeezed / math.asinh(0.5 / _FINE_RESPONSE) + 1) * (_BINS - 1) / 2
    places = jnp.clip(places, 0, _BINS - 1).reshape(1, -1)
    return jnp.mean(jax.nn.relu(1 - abs(places - jnp.arange(_BINS)[:, None])), axis=1)


def probes(images: Float[Array, "n h w c"], stride: int | None) -> tuple[Array, Array]:
    """Return the patches of each image that are looked up, and their corners."""
    if stride is None:
        patches = math.prod(count_patches(images.shape[1:], _PATCH, 1))
        stride = math.ceil(math.sqrt(patches / _MOST_QUERIES))
    corners = stride * grid(*count_patches(images.shape[1:], _PATCH, stride)).reshape(-1, 2)
    cut = jax.vmap(lambda image: unfold(image, _PATCH, stride))(images)
    return cut.reshape(len(images), -1, *cut.shape[3:]), corners


def chi_squared(ours: Float[Array, "48 32"], theirs: Float[Array, "48 32"]) -> Float[Array, ""]:
    return jnp.mean(jnp.sum((ours - theirs) ** 2 / (ours + theirs + 1e-9), axis=1)) / 2


def pyramid(image: Float[Array, "h w c"]) -> list[Array]:
    images = [image]
    while len(images) < _SCALES and min(images[-1].shape[:2]) >= 2 * _PATCH:
        images.append(halve(images[-1]))
    return images


@partial(jax.jit, static_argnames="stride")
def _one_way(
    images: Float[Array, "n h w c"], other: Float[Array, "H W c"], stride: int | None
) -> Float[Array, " n"]:
    ours = probes(images, stride)[0].reshape(-1, _PATCH, _PATCH, images.shape[-1])
    theirs = read_patches(other, nearest_in(*jax.lax.stop_gradient((ours, other))), _PATCH)
    return jnp.mean(((ours - theirs) ** 2).reshape(len(images), -1), axis=1)
