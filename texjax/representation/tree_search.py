"""Approximate nearest patches in a large image, by a k-d tree of their principal components.

Only patches on a coarse grid go into the tree. Each query is looked up at every shift within the
grid's step, so one that lies in a verbatim copy finds its source. It runs in NumPy.
"""

import math

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import KDTree

from texjax.ops.fourier import leung_malik

_MOST_KEYS = 400_000
_COMPONENTS = 16
_CANDIDATES = 32_000  # over all queries and shifts
_SLACK = 2.0  # a neighbour may be farther than the nearest by this share
_AROUND = np.indices((3, 3)).reshape(2, -1).T - 1


def nearest_by_tree(
    image: Float[np.ndarray, "h w c"],
    corners: Int[np.ndarray, "q 2"],
    other: Float[np.ndarray, "H W c"],
    size: int,
) -> Int[np.ndarray, "q 2"]:
    """For the patch of `image` at each corner, the corner of one of the closest in `other`."""
    ours, theirs = (
        np.moveaxis(sliding_window_view(x, (size, size), (0, 1)), 2, -1) for x in (image, other)
    )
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
    count = min(math.ceil(_CANDIDATES / queries[..., 0].size), len(distinct))
    _, found = tree.query(queries, range(1, count + 1), eps=_SLACK, workers=-1)
    places = step * np.stack(np.divmod(distinct[found], keys.shape[1]), axis=-1)
    wanted = ours[*corners.T][:, None]

    def closest(candidates: np.ndarray) -> np.ndarray:
        candidates = _within(theirs, candidates.reshape(len(corners), -1, 2))
        steps = theirs[candidates[..., 0], candidates[..., 1]] - wanted
        best = np.einsum("qkhwc,qkhwc->qk", steps, steps).argmin(1)
        return candidates[np.arange(len(corners)), best]

    best = closest(places - (shifted - corners[:, None])[:, :, None])
    return closest(closest(best[:, None] + _AROUND)[:, None] + _AROUND)


def _within(windows: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return corners.clip(0, np.subtract(windows.shape[:2], 1))


def sample_responses(grey: Float[np.ndarray, "h w"], count: int) -> Float[np.ndarray, "48 count"]:
    """What `respond` gives for each filter, at `count` places all over the image.

    They follow the R2 sequence (Roberts, 2018), which unlike a grid keeps step with no pattern.
    """
    places = np.arange(count)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1 * grey.shape
    places = places[places[:, 0].argsort()].astype(int)
    side = leung_malik().shape[-1]
    windows = sliding_window_view(np.pad(grey, side // 2, "symmetric"), (side, side))
    kernels = leung_malik()[:, ::-1, ::-1].reshape(-1, side**2)
    parts = np.array_split(places, -(-count // 256))
    return np.hstack([kernels @ windows[*part.T].reshape(len(part), -1).T for part in parts])
