"""A picture or a clip, as the one kind of array that this folder works on. No JAX here."""

import math

import numpy as np

from texjax.errors import InputError
from texjax.inputs.pictures import check_picture
from texjax.inputs.tracing import concrete
from texjax.io.clips import MOST_PIXELS, Clip, eight_bits


def as_frames(source: object, name: str, side: int = 16) -> np.ndarray:
    """uint8 (frames, h, w, c), from an image, a `Clip`, or frames in 8 bits or in 0..1."""
    array = concrete(source.frames if isinstance(source, Clip) else source, name)
    frames = array[None] if array.ndim == 3 else array
    if frames.ndim != 4 or not frames.size or frames.shape[-1] > 4:
        raise InputError(
            f"{name} must be (height, width, channels) or (frames, height, width, channels), "
            f"not {array.shape}."
        )
    if min(frames.shape[1:3]) < side or math.prod(frames.shape[:3]) > MOST_PIXELS:
        raise InputError(
            f"{name} is {frames.shape[2]}x{frames.shape[1]}. It must have {side} pixels a side, "
            f"and at most {MOST_PIXELS:,} in all its frames."
        )
    if frames.dtype == np.uint8:
        return frames
    for frame in frames:
        check_picture(frame, name)
    return np.stack([eight_bits(frame) for frame in frames])


def is_still(source: object) -> bool:
    return not isinstance(source, Clip) and np.asarray(source).ndim == 3


def floats(pixels: np.ndarray) -> np.ndarray:
    return np.divide(pixels, 255, dtype=np.float32)


def reduced(frame: np.ndarray, side: int) -> tuple[np.ndarray, int]:
    """In floats, and shrunk to about the area of `side`², with the whole factor that took."""
    height, width, _ = frame.shape
    factor = max(min(round((height * width) ** 0.5 / side), min(height, width) // 16), 1)
    rows, columns = height // factor, width // factor
    bands = frame[: rows * factor].reshape(rows, factor, width, -1).mean(1, dtype=np.float32)
    return floats(bands[:, : columns * factor].reshape(rows, columns, factor, -1).mean(2)), factor


def check_ratio(ratio: object) -> None:
    if not (isinstance(ratio, int | float | np.floating) and 0 < ratio < math.inf):
        raise InputError(f"the ratio must be a number above 0, such as 0.4, not {ratio!r}.")
