"""How a result differs from its exemplar, by every statistic that needs no weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from texjax.arrays import colour_of
from texjax.inputs.pictures import check_picture, in_channels_of
from texjax.inputs.tracing import concrete
from texjax.losses.cooccurrence import cooccurrence_loss, fit_palette
from texjax.losses.deep_correlation import deep_correlation_matrix
from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
from texjax.losses.tqc import chi_squared, probes, pyramid, response_histograms, soft_histogram
from texjax.ops.grids import read_patches
from texjax.ops.nearest import nearest_in
from texjax.representation.tree_search import nearest_by_tree, sample_responses
from texjax.runtime.progress import Meter, Progress

SMALLEST = 8  # pixels a side
_LARGE = 1 << 21  # pixels
_MOST_SEARCHED = 1 << 19  # pixels of a large image's scale that is still searched in full
_RESPONSES = 1 << 16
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


def compare(
    exemplar: ArrayLike, result: ArrayLike, *, progress: Progress | None = None
) -> Comparison:
    """Compare two images of any sizes. The result is taken in the exemplar's colour channels.

    In an image of over two megapixels, filter responses are sampled and the search for patches is
    approximate. `tqc` itself is always exact.
    """
    exemplar = concrete(check_picture(exemplar, "the exemplar"), "the exemplar")
    result = concrete(check_picture(result, "the result"), "the result")
    exemplar = in_channels_of(exemplar, colour_of(exemplar), "the exemplar", SMALLEST)
    ours = jnp.asarray(in_channels_of(result, exemplar, "the result", SMALLEST))
    theirs = jnp.asarray(exemplar)

    searches = [
        (image, other, _is_large(whole) and _area(other) > _MOST_SEARCHED)
        for a, b in zip(_pyramid(ours), _pyramid(theirs), strict=False)
        for image, other, whole in ((a, b, theirs), (b, a, ours))
    ]
    works = [_MOST_SEARCHED // 2 if rough else _area(other) for _, other, rough in searches]
    histogram_works = [_MOST_SEARCHED // 2 if _is_large(x) else _area(x) for x in (ours, theirs)]
    meter = Meter(progress, sum(works) + sum(histogram_works) + _MOST_SEARCHED)
    matches, histograms = [], []
    for search, work in zip(searches, works, strict=True):
        matches.append(_match(*search))
        meter.add(matches[-1], work)
    for image, work in zip((ours, theirs), histogram_works, strict=True):
        histograms.append(_sampled(image) if _is_large(image) else response_histograms(image))
        meter.add(histograms[-1], work)
    structural = np.mean([each.error for each in matches])
    statistical = float(jax.jit(chi_squared)(*histograms))

    patches, corners, sources, _ = matches[0]
    distances = _statistics(ours, theirs, patches, matches[1].patches)
    verbatim, offsets = (
        np.asarray(_verbatim(patches, theirs, sources)),
        np.subtract(sources, corners),
    )
    # Equal patches split their votes between offsets, so the leading ones are each counted again.
    found, votes = np.unique(offsets[verbatim], axis=0, return_counts=True)
    leading = [np.zeros(2, np.int32), *found[np.argsort(-votes, kind="stable")[:_RECOUNTED]]]
    largest = max(float(_share_at(patches, corners, theirs, offset)) for offset in leading)
    copies = verbatim.mean(), min(largest * ours.size / theirs.size, 1)
    values = structural + statistical, structural, statistical, *distances, *copies
    return meter.finish(Comparison(*map(float, values)))


class _Matches(NamedTuple):
    """An image's patches, where they are, where their nearest are, and the mean squared error."""

    patches: Float[Array, "n s s c"]
    corners: Array
    sources: Array
    error: Float[Array, ""]


_pyramid, _nearest_in = jax.jit(pyramid), jax.jit(nearest_in)


@jax.jit
def _probes(image: Float[Array, "h w c"]) -> tuple[Array, Array]:
    (patches,), corners = probes(image[None], None)
    return patches, corners


def _area(image: Array) -> int:
    return image.shape[0] * image.shape[1]


def _is_large(image: Array) -> bool:
    return _area(image) > _LARGE


def _match(image: Float[Array, "h w c"], other: Float[Array, "H W c"], rough: bool) -> _Matches:
    patches, corners = _probes(image)
    if rough:
        arrays = np.asarray(image), np.asarray(corners), np.asarray(other)
        sources = jnp.asarray(nearest_by_tree(*arrays, patches.shape[1]), jnp.int32)
    else:
        sources = _nearest_in(patches, other)
    return _Matches(patches, corners, sources, _error(patches, other, sources))


@jax.jit
def _error(patches: Array, other: Float[Array, "H W c"], sources: Array) -> Float[Array, ""]:
    return jnp.mean((patches - read_patches(other, sources, patches.shape[1])) ** 2)


def _sampled(image: Float[Array, "h w c"]) -> Float[Array, "48 32"]:
    grey = np.asarray(image) @ np.full(image.shape[-1], 1 / image.shape[-1], np.float32)
    return jax.lax.map(soft_histogram, sample_responses(grey - grey.mean(), _RESPONSES))


@jax.jit
def _statistics(
    result: Float[Array, "H W c"], exemplar: Float[Array, "h w c"], patches: Array, known: Array
) -> tuple[Array, ...]:
    key, pair = jax.random.key(0), (result, exemplar)
    ours, theirs = map(_middle, pair)
    cooccurrence = cooccurrence_loss(ours, theirs, fit_palette(key, theirs, _COLOURS))
    offsets = tuple(min(_FARTHEST, ours.shape[axis], theirs.shape[axis]) for axis in (0, 1))
    correlation = jnp.mean(
        (_autocorrelation(ours, offsets) - _autocorrelation(theirs, offsets)) ** 2
    )
    found, wanted = (each.reshape(len(each), 1, -1) for each in (patches, known))
    wasserstein = sliced_wasserstein_loss(key, found, wanted, directions=256, relative=False)
    steps = [sum(jnp.mean(jnp.diff(image, axis=a) ** 2) for a in (0, 1)) + 1e-12 for image in pair]
    roots = jnp.sqrt(jnp.array([correlation, 255**2 * wasserstein, steps[0] / steps[1]]))
    return cooccurrence, *roots


@jax.jit
def _share_at(
    patches: Array, corners: Array, exemplar: Float[Array, "h w c"], offset: Array
) -> Array:
    """The share of the result's patches that the exemplar has at this offset."""
    sources, last = corners + offset[None], np.array([exemplar.shape[:2]]) - patches.shape[1]
    inside = jnp.all((sources >= 0) & (sources <= last), axis=-1)
    return jnp.sum(inside & _verbatim(patches, exemplar, sources)) / len(patches)


@jax.jit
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
