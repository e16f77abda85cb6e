"""Resizing a picture that may be partly transparent."""

import logging
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from PIL import Image

from texjax.arrays import Pixels, Shape, has_alpha, opaque
from texjax.inputs.tracing import values_of
from texjax.ops.pyramid import blur, resize

_log = logging.getLogger("texjax")

_LARGE = 2048**2  # pixels. Past this, JAX's copies and its dense filters take gigabytes.
_BAND = 2**22  # pixels


def at_sizes(
    pictures: Sequence[Pixels], shapes: Sequence[Shape], *, resampled: bool, asked: bool
) -> list[Pixels]:
    """`resampled` is whether they will be later, and `asked` whether the caller chose the sizes."""
    sized = []
    for picture, shape in zip(pictures, shapes, strict=True):
        if shape != picture.shape[:2] and not asked:
            sizes = (*picture.shape[1::-1], *shape[::-1])
            _log.warning("shrank the exemplar from %dx%d to %dx%d; a scale overrides that", *sizes)
        changes = resampled or shape != picture.shape[:2]
        if isinstance(picture, np.ndarray) and _area(picture) > max(_LARGE, math.prod(shape)):
            picture = _resized_in_bands(picture, shape, weighted=has_alpha(picture))
        if has_alpha(picture) and changes:
            picture = _bleed_colours(jnp.asarray(picture, jnp.float32))
        sized.append(at_size(picture, shape))
    return sized


def at_size(picture: Pixels, shape: tuple[int, ...]) -> Pixels:
    picture = picture.astype(np.float32, copy=False)
    if picture.shape[:2] == shape:
        return picture
    values = values_of(picture)
    if values is not None and max(_area(picture), math.prod(shape)) > _LARGE:
        return _resized_in_bands(values, shape)
    return jnp.clip(resize(jnp.asarray(picture), shape), 0, 1)


def nearest_at_size(picture: Pixels, shape: tuple[int, ...]) -> Pixels:
    """With no value that it didn't have."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, picture.shape[:2], strict=True)
    )
    return picture[rows][:, columns].astype(np.float32, copy=False)


def _resized_in_bands(
    picture: np.ndarray, shape: tuple[int, ...], *, weighted: bool = False
) -> np.ndarray:
    """As `resize`, with its cubic filter, but with no copy of the whole picture.

    If `weighted`, transparent pixels' colours don't count.
    """
    height, width, channels = picture.shape
    rows = max(_BAND // width, 1)
    narrow = np.empty((channels + weighted, height, shape[1]), np.float32)
    for top in range(0, height, rows):
        band = picture[top : top + rows]
        planes = list(np.moveaxis(band, -1, 0))
        if weighted:
            weights = opaque(band).astype(np.float32)
            planes = [*(plane * weights for plane in planes[:-1]), planes[-1], weights]
        for plane, target in zip(planes, narrow, strict=True):
            target[top : top + rows] = _cubic(plane, len(band), shape[1])
    result = np.empty((*shape, channels), np.float32)
    for channel in range(channels):
        result[..., channel] = _cubic(narrow[channel], *shape)
    if weighted:
        result[..., :-1] /= _cubic(narrow[-1], *shape).clip(1e-3)[..., None]
    return result.clip(0, 1, out=result)


def _area(picture: Pixels) -> int:
    return math.prod(picture.shape[:2])


def _cubic(plane: np.ndarray, height: int, width: int) -> np.ndarray:
    image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
    return np.asarray(image.resize((width, height), Image.Resampling.BICUBIC))


@jax.jit
def _bleed_colours(picture: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    """Paint transparent pixels like the nearest that show, or resampling would mix theirs in."""
    colour, shown = picture[..., :-1], opaque(picture)[..., None]
    sums = jnp.concatenate([colour * shown, shown], axis=-1)
    sums = blur(sums, 3.0, radius=8) + 1e-4 * jnp.mean(sums, axis=(0, 1), keepdims=True)
    return picture.at[..., :-1].set(jnp.where(shown, colour, sums[..., :-1] / sums[..., -1:]))
