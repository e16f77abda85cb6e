"""Checking a picture that a caller gives, and converting its channels or its size."""

from collections.abc import Callable
from functools import lru_cache
from typing import cast

import numpy as np

from texjax.arrays import Pixels, adopted, colour_of, has_alpha, opaque
from texjax.errors import InputError
from texjax.inputs.tracing import namespace, readable, surely, values_of

AS_DATA = "If its alpha is a cut-out or a packed map, carry that along with --alpha data."

_LINES = 128  # rows, and as many columns, that show whether a map is of labels
_ROUNDING = 1.3 / 255  # steps up to this may be a smooth map's, stored in eight bits


def holds_labels(picture: Pixels) -> Pixels:
    """Tell for each channel whether it is a mask or labels, whose values must be kept.

    Those change in abrupt steps, and seldom thrice in a row. Eight bits make a smooth map change in
    steps too, but they are small beside its range. In sixteen, labels may have smaller ones.
    """
    pixels = readable(picture)
    xp, views = namespace(pixels), (pixels, pixels.swapaxes(0, 1))
    lines = [view[:: 1 + len(view) // _LINES].astype(np.float32) for view in views]
    steps = xp.concat([abs(xp.diff(x, axis=1)).reshape(-1, x.shape[-1]) for x in lines])
    changes, span = steps > 0, lines[0].max((0, 1)) - lines[0].min((0, 1))
    runs, count = (changes[:-2] & changes[1:-1] & changes[2:]).sum(0), changes.sum(0)
    step = steps.sum(0) / count.clip(1)
    abrupt = (step > _ROUNDING * span.clip(1)) | (step >= span / xp.where(step < 0.5 / 255, 40, 5))
    return abrupt & (runs <= 0.1 * count) & (count < 0.5 * len(steps))


def by_channel(labels: Pixels, exact: Callable[[], Pixels], smooth: Callable[[], Pixels]) -> Pixels:
    """Take the channels that hold `labels` from `exact()`, and the others from `smooth()`."""
    if surely(labels) or surely(~labels):
        return exact() if surely(labels) else smooth()
    both = exact(), smooth()
    return namespace(labels, *both).where(labels.reshape(*[1] * (both[0].ndim - 1), -1), *both)


def is_grey(picture: Pixels) -> Pixels:
    """Tell whether all of an image's colour channels are equal, to within their rounding."""
    colour = colour_of(readable(picture))
    return abs(colour - colour[..., :1]).max() < 1.5 / 255


def check_picture(given: object, name: str, *, any_range: bool = False) -> Pixels:
    """Return an image of floats, or refuse it. The values of one that is traced go unchecked."""
    picture, shape = cast(Pixels, adopted(given)), getattr(given, "shape", None)
    if shape is None or len(shape) != 3 or not 1 <= shape[2] <= 4 or 0 in shape:
        raise InputError(
            f"{name} must be an array of (height, width, 1 to 4 channels), not "
            f"{type(picture).__name__ if shape is None else shape}. read_image gives one."
        )
    if "float" not in picture.dtype.name:
        raise InputError(
            f"{name} must hold floats in 0..1, not {picture.dtype}. Divide an 8-bit image by 255."
        )
    if (pixels := values_of(picture)) is None:
        return picture
    low, high = pixels.min(initial=0), pixels.max(initial=0)
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name} has NaN or infinite pixels. Replace them, as nan_to_num does.")
    if not any_range and (low < -0.5 or high > 1.5):
        raise InputError(f"{name} runs from {low:g} to {high:g}. Scale it to 0..1.")
    return picture


def check_visible(given: object, name: str) -> Pixels:
    """Return an image of any range, unless it is wholly transparent."""
    picture = check_picture(given, name, any_range=True)
    pixels = values_of(picture)
    if pixels is not None and has_alpha(pixels) and not opaque(pixels).any():
        raise InputError(
            f"{name} is transparent everywhere, so there is nothing to copy. {AS_DATA}"
        )
    return picture


def in_channels_of(given: object, other: Pixels, name: str, side: int = 1) -> Pixels:
    """Check a picture of at least `side` pixels each way, and give it the other's channels."""
    picture = check_picture(given, name)
    if min(picture.shape[:2]) < side:
        raise InputError(
            f"{name} is {picture.shape[1]}x{len(picture)}, and needs {side} pixels a side."
        )
    colour = colour_of(picture).astype(np.float32)
    if other.shape[-1] == 1:
        return colour.mean(-1, keepdims=True)
    return colour.repeat(3 // colour.shape[-1], axis=-1)


def check_proportions(picture: Pixels, name: str, other: Pixels, others_name: str) -> None:
    """Refuse pictures whose proportions differ by over a fiftieth, and a pixel of the smaller."""
    (height, width), (rows, columns) = picture.shape[:2], other.shape[:2]
    slack = max(0.02, 1 / max(min(height, width, rows, columns), 10))
    if abs(np.log(width * rows / (height * columns))) > slack:
        raise InputError(
            f"{name} is {width}x{height} and {others_name} is {columns}x{rows}, so they don't "
            "line up. Crop them alike: only their proportions must match."
        )


def as_array(picture: object, name: str) -> np.ndarray:
    """Convert a map or a mask to floats, (height, width, channels), in NumPy unless it is traced.

    Whole numbers are scaled to 0..1.
    """
    if not hasattr(picture, "shape"):
        raise InputError(f"{name} must be an array, not {picture!r:.60}. read_image gives one.")
    array = readable(picture)
    array = array[..., None] if array.ndim == 2 else array
    if array.ndim != 3 or not array.size or array.shape[2] > 4:
        raise InputError(f"{name} must be (height, width, 1 to 4 channels), not {array.shape}.")
    if array.dtype.kind in "iu":
        array = array / (255 + 65280 * (array.max().astype(np.float32) > 255))
    if surely(~namespace(array).isfinite(array).all()):
        raise InputError(f"{name} has NaN or infinite pixels. Replace them, as nan_to_num does.")
    return array.astype(np.float32, copy=False)


def in_unit_range(picture: object, name: str) -> np.ndarray:
    """Do as `as_array` does, and refuse values outside 0..1."""
    array = as_array(picture, name)
    if surely((array.min() < -0.01) | (array.max() > 1.01)):
        raise InputError(f"{name} runs from {array.min():g} to {array.max():g}. Scale it to 0..1.")
    return array


def as_rgba(picture: object, name: str) -> np.ndarray:
    array = in_unit_range(picture, name)
    xp, colour = namespace(array), colour_of(array)
    alpha = array[..., -1:] if has_alpha(array) else xp.ones_like(array[..., :1])
    return xp.concat([colour] * (3 // colour.shape[-1]) + [alpha], axis=-1).clip(0, 1)


def as_rgb(picture: object, name: str) -> Pixels:
    """Check a picture, and return it as it looks on white paper."""
    rgba = as_rgba(picture, name)
    return 1 + (rgba[..., :3] - 1) * rgba[..., 3:]


def as_grey(picture: object, name: str) -> Pixels:
    return as_rgb(picture, name).mean(-1, keepdims=True)


def as_square(pixels: Pixels, side: int, measure: Callable[[Pixels], Pixels]) -> Pixels:
    """Resample a measure of each pixel to a square, so that one program serves every size."""
    every = 1 + min(pixels.shape[:2]) // 1536
    down, across = (_resampling(length, every, side) for length in pixels.shape[:2])
    return product(product(down, measure(pixels[::every, ::every])), across.T)


def mean_colour(pixels: Pixels) -> Pixels:
    """Average the colour's channels, by adding planes, which is quicker than a reduction."""
    first, *rest = namespace(pixels).unstack(colour_of(pixels), axis=-1)
    return sum(rest, first) / (1 + len(rest))


def hidden_share(pixels: Pixels, side: int) -> Pixels:
    """Measure how much of each of the square's pixels is transparent."""
    if not has_alpha(pixels):
        return np.zeros((side, side), np.float32)
    return as_square(pixels, side, lambda few: (~opaque(few)).astype(np.float32))


def product(first: Pixels, second: Pixels) -> Pixels:
    xp = namespace(first, second)
    return xp.matmul(first, second, **({} if xp is np else {"precision": "highest"}))


@lru_cache(8)
def _resampling(length: int, every: int, side: int) -> np.ndarray:
    """Make the matrix that takes one in `every` of so many pixels to `side`, by a tent filter."""
    wanted, known = (np.arange(side) + 0.5) * length / side, np.arange(0, length, every) + 0.5
    weights = (1 - abs(wanted[:, None] - known[None]) / max(length / side, every)).clip(0)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)
