"""How a result differs from its exemplar, by every statistic that needs no weights."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from texjax.arrays import colour_of
from texjax.inputs.memory import check_programs
from texjax.inputs.pictures import check_picture, in_channels_of
from texjax.inputs.tracing import concrete, is_tracer, readable
from texjax.losses.cooccurrence import cooccurrence_loss, fit_palette
from texjax.losses.deep_correlation import deep_correlation_matrix
from texjax.losses.sliced_wasserstein import sliced_wasserstein_loss
from texjax.losses.tqc import chi_squared, probes, pyramid, response_histograms, soft_histogram
from texjax.ops.driver import Driver
from texjax.ops.fourier import leung_malik
from texjax.ops.grids import read_patches
from texjax.ops.nearest import nearest_in
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for

SMALLEST = 8  # pixels a side
_LARGE = 1 << 21  # pixels, beyond which searches and histograms are approximate
_MOST_SEARCHED = 1 << 19  # pixels of a large image's scale that is still searched in full
_RESPONSES = 1 << 16  # to each filter, that are sampled from a large image
_COLOURS = 6  # of the co-occurrence matrix
_MIDDLE = 1024  # the side of the part that co-occurrence and correlation are measured on
_FARTHEST = 128  # offset of the correlation
_RECOUNTED = 8  # offsets at which copies are counted again
_VERBATIM = 0.02  # of a patch's own variance: the most that a copy differs by, beside its shade

_MOST_KEYS, _COMPONENTS = 400_000, 16  # patches in the k-d tree, and the dimensions of each
_TRIED = 32_000  # neighbours, over all queries and shifts
_SLACK = 2.0  # a neighbour may be farther than the nearest by this share
_AROUND = np.indices((3, 3)).reshape(2, -1).T - 1


class Comparison(NamedTuple):
    """How a result differs from its exemplar. The first six are distances, and 0 for a copy."""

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
    approximate. `tqc` itself is always exact. Smaller images may be traced by `jit` or `vmap`.
    """
    exemplar = readable(check_picture(exemplar, "the exemplar"))
    result = readable(check_picture(result, "the result"))
    if max(_area(exemplar), _area(result)) > _LARGE:
        exemplar, result = (
            concrete(x, "a picture of over two megapixels") for x in (exemplar, result)
        )
    values = colour_of(exemplar).shape[-1] * (_area(exemplar) + _area(result))
    check_programs(4 * values, 25 * values, "comparing these", "Crop or reduce them.")
    exemplar = in_channels_of(exemplar, colour_of(exemplar), "the exemplar", SMALLEST)
    result, driver = in_channels_of(result, exemplar, "the result", SMALLEST), driver_for(progress)
    pair = ours, theirs = jax.device_put((result, exemplar))

    searches = [
        (image, other, _area(whole) > _LARGE and _area(other) > _MOST_SEARCHED)
        for a, b in zip(driver.call(pyramid, ours), driver.call(pyramid, theirs), strict=False)
        for image, other, whole in ((a, b, theirs), (b, a, ours))
    ]
    works = [_MOST_SEARCHED // 2 if rough else _area(other) for _, other, rough in searches]
    works += [_MOST_SEARCHED // 2 if _area(x) > _LARGE else _area(x) for x in pair]
    shares = iter(driver.split([*works, _MOST_SEARCHED]))
    found = [_search(next(shares), *search) for search in searches]
    histograms = [_histograms(next(shares), image) for image in pair]
    structural = sum(each.error for each in found) / len(found)
    statistical = driver.call(chi_squared, *histograms)

    distances = driver.call(_statistics, ours, theirs, found[0].patches, found[1].patches)
    copied, largest = driver.call(_copied, found[0], theirs)
    copies = copied, jnp.minimum(largest * (ours.size / theirs.size), 1)
    values = structural + statistical, structural, statistical, *distances, *copies
    return driver.finish(Comparison._make(x if is_tracer(x) else float(x) for x in values))


class _Neighbours(NamedTuple):
    """An image's patches, where they are, where their nearest are, and the mean squared error."""

    patches: Float[Array, "n s s c"]
    corners: Array
    nearest: Array
    error: Float[Array, ""]


def _area(image: Array | np.ndarray) -> int:
    return image.shape[0] * image.shape[1]


def _search(driver: Driver, image: Array, other: Array, rough: bool) -> _Neighbours:
    nearest = None
    if rough:
        patches, corners = driver.call(probes, np.asarray(image)[None], stride=None)
        ours, places, theirs = map(np.asarray, (image, corners, other))
        nearest = _nearest_by_tree(ours, places, theirs, patches.shape[2])
    return driver.finish(driver.call(_neighbours, image, other, nearest))


def _neighbours(image: Array, other: Array, nearest: Array | None) -> _Neighbours:
    (patches,), corners = probes(image[None], None)
    nearest = nearest_in(patches, other) if nearest is None else nearest
    errors = patches - read_patches(other, nearest, patches.shape[1])
    return _Neighbours(patches, corners, nearest, jnp.mean(errors**2))


def _histograms(driver: Driver, image: Float[Array, "h w c"]) -> Float[Array, "48 32"]:
    if _area(image) <= _LARGE:
        return driver.finish(driver.call(response_histograms, image))
    grey = np.asarray(image) @ np.full(image.shape[-1], 1 / image.shape[-1], np.float32)
    responses = _sample_responses(grey - grey.mean(), _RESPONSES)
    return driver.finish(jax.lax.map(soft_histogram, responses))


def _copied(found: _Neighbours, exemplar: Float[Array, "h w c"]) -> tuple[Array, Array]:
    """Return the share of the patches that are verbatim copies, and the most at any one offset."""
    patches, corners, nearest, _ = found
    last = np.array([exemplar.shape[:2]], np.int32) - patches.shape[1]

    def verbatim(places: Array) -> Array:
        errors = patches - read_patches(
            exemplar, inside := jnp.clip(places, 0, last), patches.shape[1]
        )
        missed, contrast = (x.var((1, 2)).mean(-1) for x in (errors, patches))
        alike = (missed <= _VERBATIM * contrast + 1e-9) & (abs(errors.mean((1, 2, 3))) < 0.05)
        return (alike & (inside == places).all(-1)).astype(jnp.float32)

    # Equal patches split their votes between offsets, so the leading ones are each counted again.
    copies, offsets = verbatim(nearest), nearest - corners
    same = (offsets[:, None] == offsets[None]).all(-1)
    votes = (same * copies[None]).sum(1) * (same.argmax(1) == jnp.arange(len(same)))
    leading = jnp.pad(offsets[jnp.argsort(-votes)[:_RECOUNTED]], ((1, 0), (0, 0)))
    return copies.mean(), jax.lax.map(lambda at: verbatim(corners + at[None]).mean(), leading).max()


def _statistics(
    result: Float[Array, "H W c"], exemplar: Float[Array, "h w c"], patches: Array, known: Array
) -> tuple[Array, ...]:
    key, pair = jax.random.key(0), (result, exemplar)
    ours, theirs = map(_middle, pair)
    cooccurrence = cooccurrence_loss(ours, theirs, fit_palette(key, theirs, _COLOURS))
    offsets = tuple(min(_FARTHEST, ours.shape[axis], theirs.shape[axis]) for axis in (0, 1))
    errors = _autocorrelation(ours, offsets) - _autocorrelation(theirs, offsets)
    found, wanted = (each.reshape(len(each), 1, -1) for each in (patches, known))
    wasserstein = sliced_wasserstein_loss(key, found, wanted, directions=256, relative=False)
    steps = [sum(jnp.mean(jnp.diff(image, axis=a) ** 2) for a in (0, 1)) + 1e-12 for image in pair]
    roots = jnp.sqrt(jnp.array([jnp.mean(errors**2), 255**2 * wasserstein, steps[0] / steps[1]]))
    return cooccurrence, *roots


def _middle(image: Float[Array, "h w c"]) -> Array:
    top, left = (max(side - _MIDDLE, 0) // 2 for side in image.shape[:2])
    return image[top : top + _MIDDLE, left : left + _MIDDLE]


def _autocorrelation(image: Float[Array, "h w c"], offsets: tuple[int, ...]) -> Array:
    grey = jnp.mean(image, axis=-1, keepdims=True) - jnp.mean(image)
    return deep_correlation_matrix(grey, offsets) / (jnp.var(grey) + 1e-6)


def _nearest_by_tree(
    image: Float[np.ndarray, "h w c"],
    corners: Int[np.ndarray, "q 2"],
    other: Float[np.ndarray, "H W c"],
    size: int,
) -> Int[np.ndarray, "q 2"]:
    """For the patch of `image` at each corner, find the corner of one of the closest in `other`.

    The exact `nearest_in` takes time in proportion to the image, so a large one is searched by a
    k-d tree of principal components. Only patches on a coarse grid go into the tree. Each query is
    looked up at every shift within the grid's step, so one in a verbatim copy finds its source.
    """
    ours, theirs = _windows(image, size), _windows(other, size)
    step = math.ceil(math.sqrt(theirs.shape[0] * theirs.shape[1] / _MOST_KEYS))
    keys = theirs[::step, ::step]
    sample = keys[::8, ::8].reshape(-1, keys[0, 0].size)
    axes = np.linalg.eigh(np.cov(sample.T))[1][:, -_COMPONENTS:].astype(np.float32)
    points = np.concatenate([row.reshape(len(row), -1) @ axes for row in keys])
    # A tree can't split equal points, as a flat region has, and would compare them all.
    _, distinct = np.unique(points @ np.sqrt(np.arange(1.0, axes.shape[1] + 1)), return_index=True)
    tree = KDTree(points[distinct], leafsize=32, balanced_tree=False, compact_nodes=False)

    shifts = np.indices((step, step)).reshape(2, -1).T - step // 2
    shifted = _within(ours, corners[:, None] + shifts)
    queries = ours[shifted[..., 0], shifted[..., 1]].reshape(*shifted.shape[:2], -1) @ axes
    count = min(math.ceil(_TRIED / queries[..., 0].size), len(distinct))
    _, found = tree.query(queries, range(1, count + 1), eps=_SLACK, workers=-1)
    places = step * np.stack(np.divmod(distinct[found], keys.shape[1]), axis=-1)
    wanted = ours[*corners.T][:, None]

    def closest(candidates: np.ndarray) -> np.ndarray:
        candidates = _within(theirs, candidates.reshape(len(corners), -1, 2))
        steps = theirs[candidates[..., 0], candidates[..., 1]] - wanted
        best = np.einsum("qkhwc,qkhwc->qk", steps, steps).argmin(1)
        return candidates[np.arange(len(corners)), best]

    best = closest(places - (shifted - corners[:, None])[:, :, None])
    return closest(closest(best[:, None] + _AROUND)[:, None] + _AROUND).astype(np.int32)


def _windows(image: Float[np.ndarray, "h w c"], size: int) -> Float[np.ndarray, "n m s s c"]:
    return np.moveaxis(sliding_window_view(image, (size, size), (0, 1)), 2, -1)


def _within(windows: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return corners.clip(0, np.subtract(windows.shape[:2], 1))


def _sample_responses(grey: Float[np.ndarray, "h w"], count: int) -> Float[np.ndarray, "48 count"]:
    """Return what `fourier.respond` gives for each filter, at `count` places all over the image.

    They follow the R2 sequence (Roberts, 2018), which unlike a grid keeps step with no pattern.
    """
    places = np.arange(count)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1 * grey.shape
    places = places[places[:, 0].argsort()].astype(int)
    side = leung_malik().shape[-1]
    windows = sliding_window_view(np.pad(grey, side // 2, "symmetric"), (side, side))
    kernels = leung_malik()[:, ::-1, ::-1].reshape(-1, side**2)
    parts = np.array_split(places, -(-count // 256))
    return np.hstack([kernels @ windows[*part.T].reshape(len(part), -1).T for part in parts])
