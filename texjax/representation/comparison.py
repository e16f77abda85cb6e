"""How a result differs from its exemplar, by every statistic that needs no weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from texjax.inputs.pictures import check_picture, colour_of, concrete, in_channels_of
from texjax.losses.cooccurrence import cooccurrence_loss, fit_palette
from texjax.losses.deep_correlation import deep_correlation_matrix
from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
from texjax.losses.tqc import probes, tqc
from texjax.ops.grids import read_patches
from texjax.ops.nearest import nearest_in

SMALLEST = 8  # pixels a side
_COLOURS = 6
_MIDDLE = 1024  # the side of the part that co-occurrence and correlation are measured on
_FARTHEST = 128  # offset of the correlation
_RECOUNTED = 8
_VERBATIM = 0.02  # of a patch's own variance: the most that a copy differs by, beside its shade


class Comparison(NamedTuple):
    """The first six are distances, which are 0 for the exemplar itself."""

    tqc: float
    structural: float
    statistical: float
    cooccurrence: float
    """The L1 distance between matrices of six colours, from 0 to 2."""
    correlation: float
    """The root mean square difference of the autocorrelations, which shows lost periodicity."""
    wasserstein: float
    """The sliced distance between the two sets of patches, in 0..255."""
    sharpness: float
    """The result's steps from pixel to pixel over the exemplar's. 1 is right."""
    copied: float
    """The share of the result's patches that the exemplar has verbatim, but for their shade."""
    largest_copy: float
    """The area of those that share one offset into the exemplar, over the exemplar's."""


def compare(exemplar: ArrayLike, result: ArrayLike) -> Comparison:
    """Compare two images of any sizes. The result is taken in the exemplar's colour channels."""
    exemplar = concrete(check_picture(exemplar, "the exemplar"), "the exemplar")
    result = concrete(check_picture(result, "the result"), "the result")
    exemplar = in_channels_of(exemplar, colour_of(exemplar), "the exemplar", SMALLEST)
    ours, theirs = (
        jnp.asarray(in_channels_of(result, exemplar, "the result", SMALLEST)),
        jnp.asarray(exemplar),
    )
    parts = tqc(theirs, ours)
    *distances, offsets, verbatim = jax.device_get(_statistics(ours, theirs))
    # Equal patches split their votes between offsets, so the leading ones are each counted again.
    found, votes = np.unique(offsets[verbatim], axis=0, return_counts=True)
    leading = [np.zeros(2, np.int32), *found[np.argsort(-votes, kind="stable")[:_RECOUNTED]]]
    largest = max(_share_at(ours, theirs, offset) for offset in leading)
    copies = verbatim.mean(), min(float(largest) * ours.size / theirs.size, 1)
    return Comparison(*map(float, (parts.total, *parts[:2], *distances, *copies)))


@jax.jit
def _statistics(
    result: Float[Array, "H W c"], exemplar: Float[Array, "h w c"]
) -> tuple[Array, ...]:
    key, pair = jax.random.key(0), (result, exemplar)
    ours, theirs = map(_middle, pair)
    cooccurrence = cooccurrence_loss(ours, theirs, fit_palette(key, theirs, _COLOURS))
    offsets = tuple(min(_FARTHEST, ours.shape[axis], theirs.shape[axis]) for axis in (0, 1))
    correlation = jnp.mean(
        (_autocorrelation(ours, offsets) - _autocorrelation(theirs, offsets)) ** 2
    )
    ((patches,), corners), ((known,), _) = (probes(image[None], None) for image in pair)
    found, wanted = (each.reshape(len(each), 1, -1) for each in (patches, known))
    wasserstein = sliced_wasserstein_loss(key, found, wanted, directions=256, relative=False)
    steps = [sum(jnp.mean(jnp.diff(image, axis=a) ** 2) for a in (0, 1)) + 1e-12 for image in pair]

    sources = nearest_in(patches, exemplar)
    roots = jnp.sqrt(jnp.array([correlation, 255**2 * wasserstein, steps[0] / steps[1]]))
    return cooccurrence, *roots, sources - corners, _verbatim(patches, exemplar, sources)


@jax.jit
def _share_at(
    result: Float[Array, "H W c"], exemplar: Float[Array, "h w c"], offset: Array
) -> Array:
    """The share of the result's patches that the exemplar has at this offset."""
    (patches,), corners = probes(result[None], None)
    sources, last = corners + offset[None], np.array([exemplar.shape[:2]]) - patches.shape[1]
    inside = jnp.all((sources >= 0) & (sources <= last), axis=-1)
    return jnp.sum(inside & _verbatim(patches, exemplar, sources)) / len(patches)


def _verbatim(patches: Array, exemplar: Float[Array, "h w c"], sources: Array) -> Array:
    errors = patches - read_patches(exemplar, sources, patches.shape[1])
    missed, contrast = (jnp.var(x, axis=(1, 2)).mean(-1) for x in (errors, patches))
    return (missed <= _VERBATIM * contrast + 1e-9) & (abs(errors.mean((1, 2, 3))) < 0.05)


def _middle(image: Float[Array, "h w c"]) -> Array:
    top, left = (max(side - _MIDDLE, 0) // 2 for side in image.shape[:2])
    return image[top : top + _MIDDLE, left : left + _MIDDLE]


def _autocorrelation(image: Float[Array, "h w c"], offsets: tuple[int, ...]) -> Array:
    grey = jnp.mean(image, axis=-1, keepdims=True) - jnp.mean(image)
    return deep_correlation_matrix(grey, offsets) / (jnp.var(grey) + 1e-6)
