"""Rectification: a rectangle that was photographed at an angle, as it looks square on.

Four corners give a homography. The rectangle's proportions then follow from the camera's focal
length, which the corners show too unless two sides are parallel (Zhang and He, 2007).
"""

import math
from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import ndimage

from texjax.arrays import Pixels, Shape, has_alpha, opaque
from texjax.errors import InputError
from texjax.inputs.corners import check_corners
from texjax.inputs.materials import Material, MaterialOptions, check_material, repack, unpack
from texjax.inputs.memory import check_memory
from texjax.inputs.normal_maps import KINDS, Normals, find_normals
from texjax.inputs.pictures import holds_labels
from texjax.inputs.ranges import from_unit, map_range, to_unit
from texjax.inputs.tracing import concrete

Homography = Float[np.ndarray, "3 3"]  # from (x, y, 1) in the unit square to the photo's pixels
_Subject = TypeVar("_Subject", np.ndarray, Material)

_FILM_DIAGONAL = math.hypot(36, 24)  # millimetres
_PHONE = 28.0  # the focal length that is assumed, on that film
_UNKNOWN, _KNOWN = 0.6, 0.05  # how far its logarithm may be off
_SKEW = 0.02  # and the cosine between two sides, with corners that are placed by eye
_ALIASING = 1.3  # what is reduced by more than this is blurred first
_BAND = 2**20  # pixels whose places are worked out at once


def rectify(
    image: _Subject,
    corners: ArrayLike,
    *,
    focal_length: float | int | None = None,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
) -> _Subject:
    """Cut a rectangle out of a photo, and show it square on, at its true proportions.

    The result has the area that the rectangle has in the photo. Whole pixels of an upright
    rectangle come back unchanged, so this crops too.

    Args:
        image: An image, or a `Material`, whose maps are cut alike and whose normals are turned.
        corners: Four (x, y), clockwise from the top left. The photo runs from (0, 0) to (width,
            height). Starting at another corner turns the result.
        focal_length: The lens's 35 mm equivalent, in millimetres. It settles the proportions where
            the corners can't, which is when two sides are parallel. The default is a phone's.

    `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.

    >>> rectify(np.zeros((60, 80, 3)), [(10, 5), (50, 5), (50, 35), (10, 35)]).shape
    (30, 40, 3)
    """
    (colour, maps), kinds = unpack(image), map_kinds or {}
    check_material([colour], maps, MaterialOptions(alpha, map_kinds), ["the image"])
    if focal_length is not None and not (
        isinstance(focal_length, int | float) and 1 <= focal_length <= 5000
    ):
        raise InputError(f"the focal length must be 1 to 5000 millimetres, not {focal_length!r}.")
    colour = concrete(colour, "the image")
    points = check_corners(corners, colour.shape, "the image")
    homography = _from_unit_square(points)
    proportions = _proportions(homography, colour.shape, focal_length)
    x, y = points.T
    area = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    sides = np.sqrt([area * proportions, area / proportions])

    def cut(picture: np.ndarray, *, is_map: bool = True) -> np.ndarray:
        factors = np.array([picture.shape[1] / colour.shape[1], len(picture) / len(colour), 1])
        width, height = np.maximum(np.rint(sides * factors[:2].mean()), 1).astype(int)
        own = factors[:, None] * homography
        transparent = not is_map and alpha != "data" and has_alpha(picture)
        nearest = np.asarray(holds_labels(picture)) & is_map | keep_colours
        return _warped(picture, own, (int(height), int(width)), transparent, nearest)

    def cut_map(name: str) -> np.ndarray:
        picture = concrete(maps[name], f"the map {name}")
        range_ = map_range(picture)
        unit = to_unit(picture, range_)
        kind = KINDS[kinds[name]] if name in kinds else find_normals(name, unit)
        if kind == Normals() or _upright_box(homography):
            return cut(picture)
        from texjax.runtime.stepwise import run_part  # Only normals are worth importing JAX for.

        turn = _rotation(homography, sides)
        turned = run_part(_turned, cut(unit), turn, unit, kind=tuple(map(bool, kind)))
        return from_unit(np.asarray(turned), range_)

    shown = cut(colour, is_map=False)
    return cast(_Subject, repack(image, shown, {name: cut_map(name) for name in maps}))


def _from_unit_square(corners: Float[np.ndarray, "4 2"]) -> Homography:
    first, right, opposite, below = np.pad(corners, ((0, 0), (0, 1)), constant_values=1)
    # A parallelogram's corners have right + below − first = opposite, at their true depths.
    depths = np.linalg.solve(np.stack([right, below, -opposite], axis=1), first)
    return np.stack([depths[0] * right - first, depths[1] * below - first, first], axis=1)


def _proportions(
    homography: Homography, shape: tuple[int, ...], given: float | int | None
) -> float:
    """Find the rectangle's width over its height, at the likeliest focal length.

    That is one near what is expected, for which the sides are near to square.
    """
    height, width = shape[:2]
    logarithms = np.linspace(-3, 3, 6001)
    focal = (given or _PHONE) / _FILM_DIAGONAL * math.hypot(height, width) * np.exp(logarithms)
    across, down = (
        np.stack(np.broadcast_arrays(x - z * width / 2, y - z * height / 2, z * focal))
        for x, y, z in homography.T[:2]
    )
    widths, heights = np.linalg.norm(across, axis=0), np.linalg.norm(down, axis=0)
    cosines = np.sum(across * down, axis=0) / (widths * heights)
    # With a heavy tail, sides that no lens makes square don't drag the focal length to an extreme.
    costs = 8 * np.log1p((cosines / _SKEW) ** 2 / 8)
    best = np.argmin(costs + (logarithms / (_KNOWN if given else _UNKNOWN)) ** 2)
    return float(widths[best] / heights[best])


def _places(homography: Homography, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Map the unit square to (row, column) in the photo, where pixels are at whole numbers."""
    across, down, depth = (a * x + b * y + c for a, b, c in homography)
    return np.stack([down, across]) / depth - 0.5


def _rotation(homography: Homography, sides: np.ndarray) -> Float[np.ndarray, "2 2"]:
    """Find the rotation of (row, column) that is nearest to what the result's middle undergoes."""
    steps = 0.5 + np.array([[0, 0, 1], [0, 1, 0]]) / sides[:, None]
    places = _places(homography, *steps)
    left, _, right = np.linalg.svd(places[:, 1:] - places[:, :1])
    return (left @ right).astype(np.float32)


def _turned(picture: Pixels, turn: Pixels, whole: Pixels, *, kind: tuple[bool, ...]) -> Pixels:
    from texjax.images import normals

    turned = normals.turned(picture[None], kind, turn[None], whole)[0]
    return normals.normalised(turned) if Normals(*kind).unit else turned.clip(0, 1)


def _upright_box(homography: Homography) -> tuple[slice, slice] | None:
    """Return the rectangle's rows and columns, if it is upright and of whole pixels."""
    (width, _, left), (_, height, top), _ = homography.round().astype(int)
    box = np.array([[width, 0, left], [0, height, top], [0, 0, 1]])
    exact = min(width, height) > 0 and np.allclose(homography, box, rtol=0, atol=1e-7)
    return (slice(top, top + height), slice(left, left + width)) if exact else None


def _warped(
    picture: np.ndarray,
    homography: Homography,
    shape: Shape,
    transparent: bool,
    nearest: np.ndarray,
) -> np.ndarray:
    if box := _upright_box(homography):
        return picture[box].astype(np.float32)
    check_memory(4 * math.prod(shape) * (picture.shape[-1] + 8), "straightening", "Choose less.")
    ends = _places(homography, *np.indices((2, 2)).reshape(2, -1))
    (top, left), (bottom, right) = ends.min(1) - 8, ends.max(1) + 9
    top, left = max(int(top), 0), max(int(left), 0)
    part = picture[top : int(bottom), left : int(right)].astype(np.float32, copy=False)
    homography = np.array([[1, 0, -left], [0, 1, -top], [0, 0, 1]]) @ homography
    if transparent and (shown := opaque(part).astype(bool)).any():  # or hidden colours would mix in
        near = ndimage.distance_transform_edt(~shown, return_distances=False, return_indices=True)
        part = np.dstack([part[*near, :-1], part[..., -1]])

    y, x = ((np.arange(side) + 0.5) / side for side in shape)
    bands = np.array_split(y, 1 + math.prod(shape) // _BAND)
    places = np.hstack([np.float32(_places(homography, x, band[:, None])) for band in bands])
    reduction = _reduction(places)
    planes = zip(np.moveaxis(part, -1, 0), nearest.tolist(), strict=True)
    return np.stack([_sampled(plane, places, reduction, exact) for plane, exact in planes], -1)


def _reduction(places: Float[np.ndarray, "2 h w"]) -> Float[np.ndarray, "h w"]:
    """Count the photo's pixels that a step of one of the result's crosses, at most."""
    if min(places.shape) < 2:
        return np.ones(places.shape[1:], np.float32)
    return np.maximum(*(np.hypot(*np.gradient(places, axis=axis)) for axis in (1, 2)))


def _sampled(
    plane: np.ndarray, places: np.ndarray, reduction: np.ndarray, nearest: bool
) -> np.ndarray:
    """Sample by cubic splines, fading to a blurred copy where much is reduced, as a mipmap does."""
    if nearest:
        return ndimage.map_coordinates(plane, places, order=0, mode="nearest")
    result = ndimage.map_coordinates(plane, places, order=3, mode="nearest")
    if (most := float(reduction.max())) > _ALIASING:
        blurred = ndimage.gaussian_filter(plane, 0.4 * math.sqrt(most**2 - 1))
        soft = ndimage.map_coordinates(blurred, places, order=1, mode="nearest")
        result += (soft - result) * np.clip((reduction - _ALIASING) / (most - _ALIASING), 0, 1)
    return result.clip(plane.min(), plane.max())
