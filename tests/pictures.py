"""Pictures for tests, and plain measures of them."""

import numpy as np
from scipy import ndimage, spatial

import texjax


def example(name):
    return texjax.read_image(texjax.examples.path(name))


def seam(image):
    """The step across the wrapped edge over the mean step inside, on the worse axis."""
    views = np.asarray(image), np.swapaxes(image, 0, 1)
    return max(abs(v[0] - v[-1]).mean() / abs(np.diff(v, axis=0)).mean() for v in views)


def sharpness(image):
    image = np.float32(image)
    return np.sqrt(sum(np.mean(np.diff(image, axis=axis) ** 2) for axis in (0, 1)))


def swaying(count, side=192):
    """Frames of leaves in 8 bits, each part of which moves to and fro in its own time."""
    y, x = np.indices((side, side))
    planes = np.moveaxis(example("leaves"), -1, 0)

    def frame(t):
        places = y + 8 + 2 * np.sin(t / 2 + x / 23), x + 8 + 2 * np.cos(t / 2.7 + y / 19)
        return np.dstack([ndimage.map_coordinates(plane, places, order=1) for plane in planes])

    return np.rint(255 * np.stack([frame(t) for t in range(count)])).astype(np.uint8)


def cells(side=256):
    """Convex stones of different tints, on dark joints."""
    random = np.random.default_rng(0)
    count = side // 32 + 2
    points = 32 * (
        np.indices((count, count)).reshape(2, -1).T + random.uniform(-0.85, -0.15, (count**2, 2))
    )
    distances, numbers = spatial.KDTree(points).query(
        np.moveaxis(np.indices((side, side)), 0, -1), 2
    )
    apart = np.linalg.norm(points[numbers[..., 0]] - points[numbers[..., 1]], axis=-1)
    inside = np.clip(np.diff(distances**2)[..., 0] / (2 * apart) - 1, 0, 1)[..., None]
    tints = random.uniform(0.6, 0.72, (count**2, 3))[numbers[..., 0]]
    return np.float32(0.15 + inside * (tints - 0.15) + random.normal(0, 0.02, (side, side, 1)))


def _stones(image):
    labels, _ = ndimage.label(np.asarray(image).mean(-1) > 0.4)
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        if (own := labels[box] == number).sum() > 60:
            yield np.asarray(image)[box], own


def mottled_share(image):
    """Of the area of a picture like `cells`, that in stones which are not of one hue."""
    areas = np.zeros(2)
    for pixels, own in _stones(image):
        core = pixels[ndimage.binary_erosion(own, iterations=2)]
        if len(core):
            areas[int((core - core.mean(-1, keepdims=True)).std(0).max() > 0.012)] += own.sum()
    return areas[1] / areas.sum()


def broken_share(image):
    """And that in stones with a dent of over three pixels, as where a joint ends in mid-air."""
    areas = np.zeros(2)
    for _, own in _stones(image):
        sides = spatial.ConvexHull(np.argwhere(own), qhull_options="QJ").equations
        depths = -(np.argwhere(~own) @ sides[:, :2].T + sides[:, 2]).max(axis=1)
        areas[int(depths.max(initial=0) > 3)] += own.sum()
    return areas[1] / areas.sum()


def steepness(image, tiles=False):
    """The steepest thousandth of the first channel's gradients."""
    plane = np.pad(np.asarray(image)[..., 0], (0, int(tiles)), "wrap")
    return np.quantile(np.hypot(np.diff(plane, axis=0)[:, :-1], np.diff(plane)[:-1]), 0.999)


def smooth_map(shape, sigma=14):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), sigma)
    return np.float32(0.5 + 0.12 * (noise - noise.mean()) / noise.std()).clip(0, 1)[..., None]


def floor(course=64, length=64, bond=0.0, shape=(256, 256)):
    """Slabs or boards of several tints, with thin joints. Each course is shifted by `bond`."""
    (y, x), random = np.indices(shape) + 20, np.random.default_rng(0)
    x = x + np.int32(y // course * bond * length)
    tints = random.uniform(0.55, 0.8, (32, 32, 3))[y // course, x // length]
    joints = (y % course < 3) | (x % length < 3)
    grain = random.normal(0, 0.015, (*shape, 1))
    return np.float32(np.where(joints[..., None], 0.2, tints) + grain)


def slab_sizes(image):
    """The height, the width and the share of that box, of each slab that the edges don't cut."""
    labels, _ = ndimage.label(np.asarray(image).mean(-1) > 0.4)
    cut = {*labels[[0, -1]].ravel(), *labels[:, [0, -1]].ravel()}
    owns = [
        labels[box] == n for n, box in enumerate(ndimage.find_objects(labels), 1) if n not in cut
    ]
    return np.array([(*own.shape, own.mean()) for own in owns])
