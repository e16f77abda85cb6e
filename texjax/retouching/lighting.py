"""Flat-field correction: taking out the uneven light that makes a tiled photo look like a grid.

It is in NumPy, so that a command can warn of uneven light before it imports JAX.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage

from texjax.arrays import colour_of, opaque
from texjax.errors import InputError
from texjax.inputs.pictures import check_visible
from texjax.inputs.ranges import colour_range, from_unit, to_unit
from texjax.inputs.tracing import concrete

_SIDE = 256  # of the square with the area that the light is measured at
_DEGREE = 3  # of the surface that follows a slope of light
_DARK = 0.004  # keeps the logarithm of black finite
_RADII = 2.0 ** -np.arange(3, 6.5, 0.5)  # to choose from, as shares of the shorter side
_ROUNDS = 3  # of blurring what is left of the light
_MOST_GAIN = 12.0  # with more, there would be only noise to see
_MURKY = 0.12  # below about this brightness, a pixel's hue is mostly its file's noise


def even_light(
    image: ArrayLike, strength: float | int = 1.0, radius: float | int | None = None
) -> np.ndarray:
    """Give the image the same brightness all over, and keep its own hues and mean.

    The light is a cubic surface, which follows a slope right to the edge, and a blur of what that
    leaves. All of a pixel's colours are divided by one number. Two things that a camera does are
    undone too: a hot spot gets its saturation back, and a deep shadow takes the hue around it.

    Args:
        strength: How much of the unevenness to take out, from 0 to 1.
        radius: The blur's, as a share of the shorter side. A smaller one takes out smaller hot
            spots, and more of the texture's own shading. The default lies between the scale of the
            texture and that of the light.

    >>> ramp = np.linspace(0.3, 0.6, 48)[None, :, None].repeat(48, axis=0)
    >>> np.ptp(even_light(ramp)).item() < 0.01
    True
    """
    check_visible(image, "the image")
    check_light_options(strength, radius)
    pixels = concrete(image, "the image")
    range_ = colour_range([pixels])
    result = to_unit(pixels, range_).astype(np.float32)
    colour, light = colour_of(result), strength * measure_light(result, radius)
    if colour.shape[-1] == 3:
        _mend_chroma(colour, opaque(result), light)
    colour *= _gains(colour, resized(light, colour.shape))[..., None]
    return from_unit(result.clip(0, 1, out=result), range_)


def check_light_options(strength: object, radius: object) -> None:
    if not (isinstance(strength, int | float) and 0 <= strength <= 1):
        raise InputError(f"the light's strength must be from 0 to 1, not {strength!r}.")
    if radius is not None and not (isinstance(radius, int | float) and 0 < radius <= 1):
        raise InputError(
            f"the light's radius is a share of the shorter side, above 0 and up to 1, and can't be "
            f"{radius!r}. Try 0.05."
        )


def measure_light(image: np.ndarray, radius: float | int | None = None) -> np.ndarray:
    """Return the logarithm of the light over its mean, on a coarse grid."""
    image = to_unit(image, colour_range([image]))
    shrink = min(_SIDE / math.sqrt(math.prod(image.shape[:2])), 1)
    cells, shown = [math.ceil(side * shrink) for side in image.shape[:2]], opaque(image)
    weights = resized(shown, cells, "BOX")
    sums = resized(colour_of(image).mean(-1) * shown, cells, "BOX")
    grey, mean = sums / (weights + 1e-6) + _DARK, sums.sum() / weights.sum() + _DARK

    sigma = min(cells) * (radius or _between_texture_and_light(grey, weights))
    light = _cubic(np.log(_blurred(grey, weights, min(cells) / 48) / mean), weights)
    # One blur rounds off the top of a hot spot, and the next finds what that left.
    for _ in range(1 if radius is None and sigma >= min(cells) * _RADII[0] else _ROUNDS):
        light += np.log(_blurred(grey * np.exp(-light), weights, sigma) / mean)
    return light.clip(-math.log(_MOST_GAIN))


def resized(values: np.ndarray, shape: Sequence[int], filter_name: str = "BILINEAR") -> np.ndarray:
    """Resize a plane, or each channel of an image, by one of Pillow's filters."""
    if values.ndim == 3:
        return np.dstack([resized(x, shape, filter_name) for x in np.moveaxis(values, -1, 0)])
    plane = Image.fromarray(values.astype(np.float32))
    return np.asarray(plane.resize((shape[1], shape[0]), Image.Resampling[filter_name]))


def _between_texture_and_light(grey: np.ndarray, weights: np.ndarray) -> float:
    """Find the radius at which a difference of Gaussians is weakest.

    Past the size of a texture's elements it falls, and uneven light makes it rise again.
    """
    flat = grey * np.exp(-_cubic(np.log(grey), weights))
    blurs = np.log([_blurred(flat, weights, radius * min(grey.shape)) for radius in _RADII])
    powers = np.sum(weights * np.diff(blurs, axis=0) ** 2, axis=(1, 2))
    weakest = int(np.argmin(powers))
    return float(_RADII[weakest if powers[:weakest].max(initial=0) > 1.5 * powers.min() else 0])


def _mend_chroma(colour: np.ndarray, shown: np.ndarray, light: np.ndarray) -> None:
    """Mend hue and saturation in place, as far as each part is about to be darkened or lifted."""
    grey, sigma = colour.mean(-1), min(light.shape) / 12
    planes = np.moveaxis(colour, -1, 0)
    means = np.stack([resized(each * shown, light.shape, "BOX") for each in planes])
    weights = means.mean(0) + 1e-6

    # Only the part of the saturation that goes with the light is evened.
    saturation = np.ptp(means, axis=0) / weights
    roots = np.sqrt(weights)
    basis = np.stack([roots, roots * light.clip(0) ** 2]).reshape(2, -1)
    usual, loss = np.linalg.lstsq(basis.T, (saturation * roots).ravel())[0]
    boost = usual / np.maximum(usual + loss * light.clip(0) ** 2, 1e-3)
    boost = resized(boost.clip(1, np.exp(light.clip(0) / 2)), grey.shape)

    lifted = resized(-np.expm1(light.clip(None, 0)), grey.shape)
    darkness = resized(_blurred(weights, np.ones_like(weights), sigma / 8), grey.shape) / _MURKY
    doubt = lifted / (1 + darkness**4)
    for plane, mean in zip(planes, means, strict=True):
        around = grey * resized(_blurred(mean / weights, weights**3, sigma), grey.shape)
        plane += doubt * (around - plane)
        plane += np.maximum((boost - 1) * (plane - grey), -plane)


def _gains(colour: np.ndarray, light: np.ndarray) -> np.ndarray:
    """Return each pixel's gain. Highlights near white but don't clip, which would shift hues."""
    brightest = np.maximum(colour.max(-1), 1e-6)
    change, room = brightest * np.expm1(-light), np.maximum(1 - brightest, 1e-6)
    return 1 + np.minimum(change, room * np.tanh(change / room)) / brightest


def _blurred(plane: np.ndarray, weights: np.ndarray, sigma: float | int) -> np.ndarray:
    """Blur the pixels that have weight. Far from any of them, the result is their mean."""
    sums, total = (
        ndimage.gaussian_filter(each, sigma, mode="constant") + 1e-4 * each.mean()
        for each in (plane * weights, weights)
    )
    return sums / total


def _cubic(plane: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a polynomial surface. A small ridge keeps it tame where nothing shows."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in plane.shape), indexing="ij")
    pairs = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    powers = np.stack([(y**i * x**j).ravel() for i, j in pairs])
    weighted = powers * weights.ravel()
    normal = weighted @ powers.T + 1e-4 * weights.sum() * np.eye(len(pairs))
    return (np.linalg.solve(normal, weighted @ plane.ravel()) @ powers).reshape(plane.shape)
