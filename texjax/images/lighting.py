"""Flat-field correction: taking out the uneven light that makes a tiled photo look like a grid.

It is in NumPy, so that a command can warn of uneven light before it imports JAX.
"""

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax.inputs.pictures import check_visible, colour_of, concrete, opaque
from texjax.inputs.ranges import colour_range, from_unit, to_unit

_CELLS = 24  # each way
_DEGREE = 3
_DARK = 0.004  # keeps the logarithm of black finite
_BLUR = 3.0  # in cells


def even_light(image: ArrayLike) -> np.ndarray:
    """The image with the same brightness and tint all over, and with its own mean.

    The light is a cubic surface, which follows a slope right to the edge, and a wide blur of what
    that leaves. Each colour is divided by its own.

    >>> ramp = np.linspace(0.3, 0.6, 48)[None, :, None].repeat(48, axis=0)
    >>> np.ptp(even_light(ramp)).item() < 0.01
    True
    """
    check_visible(image, "the image")
    pixels = concrete(image, "the image")
    range_ = colour_range([pixels])
    result = to_unit(pixels, range_).astype(np.float32)
    for channel, logarithms in enumerate(np.moveaxis(measure_light(result), -1, 0)):
        plane = result[..., channel]
        change = plane * np.expm1(-_resized(logarithms, plane.shape))
        room = np.maximum(1 - plane, 1e-6)  # highlights come near to white, and don't burn out
        plane += np.minimum(change, room * np.tanh(change / room))
    return from_unit(result.clip(0, 1, out=result), range_)


def measure_light(image: np.ndarray) -> np.ndarray:
    """The logarithm of each colour's light over its mean, on a coarse grid."""
    image = to_unit(image, colour_range([image]))
    shown, cells = opaque(image), (_CELLS, _CELLS)
    weights = _shrunk(shown, cells)
    sums = np.stack([_shrunk(c * shown, cells) for c in np.moveaxis(colour_of(image), -1, 0)], -1)
    means = sums.sum(axis=(0, 1)) / weights.sum()
    logarithms = np.log((sums / (weights[..., None] + 1e-6) + _DARK) / (means + _DARK))

    centres, points = (np.arange(_CELLS) + 0.5) / _CELLS, np.linspace(0, 1, 4 * _CELLS)
    known, wanted = _powers(centres), _powers(points)
    root = np.sqrt(weights).reshape(-1, 1)
    flat = logarithms.reshape(_CELLS**2, -1)
    # The small ridge keeps the surface tame where the picture is transparent.
    normal = (root * known).T @ (root * known) + 1e-4 * weights.sum() * np.eye(known.shape[1])
    fit = np.linalg.solve(normal, known.T @ (root**2 * flat))
    rest = (flat - known @ fit).reshape(logarithms.shape)

    near = np.exp(-0.5 * ((points[:, None] - centres[None]) * _CELLS / _BLUR) ** 2)
    stacked = np.concatenate([rest, np.ones_like(rest[..., :1])], axis=-1) * weights[..., None]
    blurred = np.einsum("ay,bx,yxc->abc", near, near, stacked, optimize=True)
    light = (wanted @ fit).reshape(len(points), len(points), -1)
    return light + blurred[..., :-1] / (blurred[..., -1:] + 1e-3)


def _powers(places: np.ndarray) -> np.ndarray:
    y, x = (axis.ravel() for axis in np.meshgrid(2 * places - 1, 2 * places - 1, indexing="ij"))
    pairs = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    return np.stack([y**i * x**j for i, j in pairs], axis=1)


def _shrunk(plane: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return _resized(plane, shape, Image.Resampling.BOX)


def _resized(
    plane: np.ndarray, shape: tuple[int, ...], how: Image.Resampling = Image.Resampling.BILINEAR
) -> np.ndarray:
    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize((shape[1], shape[0]), how))
