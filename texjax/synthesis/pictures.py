"""Checks on a picture that a caller gives. No JAX here, so refusals come at once."""

from typing import Any

import numpy as np

from texjax.errors import InputError


def values_of(picture: Any) -> np.ndarray | None:
    """None if it is traced, and has no values yet."""
    try:
        return np.asarray(picture)
    except TypeError:
        return None


def concrete(array: Any, name: str) -> np.ndarray:
    if (values := values_of(array)) is None:
        raise InputError(
            f"{name} is traced. This works on its values, so call it outside jit and vmap."
        )
    return values


def has_alpha(image: Any) -> bool:
    return image.shape[-1] in (2, 4)


def opaque(image: Any) -> Any:
    """Which pixels are at least half opaque."""
    return image[..., -1] >= 0.5 if has_alpha(image) else np.ones(image.shape[:-1], bool)


def colour_of(image: Any) -> Any:
    return image[..., : 1 if image.shape[-1] < 3 else 3]


def check_picture(picture: Any, name: str) -> None:
    shape = getattr(picture, "shape", None)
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
        return
    low, high = pixels.min(initial=0), pixels.max(initial=0)
    if not np.isfinite([low, high]).all():
        raise InputError(f"{name} has NaN or infinite pixels. Replace them, as nan_to_num does.")
    if low < -0.5 or high > 1.5:
        raise InputError(f"{name} runs from {low:g} to {high:g}. Scale it to 0..1.")


def check_visible(picture: Any, name: str) -> None:
    check_picture(picture, name)
    pixels = values_of(picture)
    if pixels is not None and has_alpha(pixels) and not opaque(pixels).any():
        raise InputError(f"{name} is transparent everywhere, so there is nothing to copy.")


def like(picture: Any, other: Any, name: str, side: int = 1) -> Any:
    """A checked picture of at least `side` pixels each way, in the other's colour channels."""
    check_picture(picture, name)
    if min(picture.shape[:2]) < side:
        raise InputError(
            f"{name} is {picture.shape[1]}x{len(picture)}, and needs {side} pixels a side."
        )
    colour = colour_of(picture).astype(np.float32)
    if other.shape[-1] == 1:
        return colour.mean(-1, keepdims=True)
    return colour.repeat(3 // colour.shape[-1], axis=-1)


def check_proportions(picture: Any, name: str, other: Any, others_name: str) -> None:
    """The two must cover the same ground, give or take a fiftieth, or a pixel of the smaller."""
    (height, width), (rows, columns) = picture.shape[:2], other.shape[:2]
    slack = max(0.02, 1 / max(min(height, width, rows, columns), 10))
    if abs(np.log(width * rows / (height * columns))) > slack:
        raise InputError(
            f"{name} is {width}x{height} and {others_name} is {columns}x{rows}, so they don't "
            "line up. Crop them alike: only their proportions must match."
        )
