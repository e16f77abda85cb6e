"""Resizing an exemplar or a map, which may be very large, or partly transparent."""

import logging
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from PIL import Image

from texjax.arrays import Pixels, Shape, has_alpha, opaque
from texjax.inputs.pictures import by_channel
from texjax.inputs.tracing import either, namespace, readable, values_of
from texjax.inputs.working import ALPHA, CUT_OUT, Working, is_blank
from texjax.ops.pyramid import blur, resize
from texjax.runtime.stepwise import run_part

_log = logging.getLogger("texjax")

_LARGE = 2048**2  # pixels. Past this, JAX's copies and its dense filters take gigabytes.
_BAND = 2**22  # pixels


def at_sizes(
    pictures: Sequence[Pixels], shapes: Sequence[Shape], *, resampled: bool, asked: bool
) -> list[Pixels]:
    """Resize exemplars, so that no transparent pixel's colour leaks into one that shows.

    `resampled` is whether they will be resampled later. Unless the caller `asked` for these sizes,
    a change is logged.
    """
    sized = []
    for picture, shape in zip(pictures, shapes, strict=True):
        if (changes := shape != picture.shape[:2]) and not asked:
            sizes = (*picture.shape[1::-1], *shape[::-1])
            _log.warning("shrank the exemplar from %dx%d to %dx%d; a scale overrides that", *sizes)
        picture = at_size(picture, shape, weighted=has_alpha(picture))
        if has_alpha(picture) and (changes or resampled):
            picture = run_part(_bleed_colours, picture)
        sized.append(picture)
    return sized


def with_cut_out_bled(working: Working) -> Working:
    """Paint a cut-out's clear pixels like those that show, unless they hold colours of their own.

    Its alpha is blended apart from its colour, and so may show what was under a clear pixel.
    """
    if CUT_OUT not in working.maps or working.keep_colours:
        return working
    colour, clear = readable(working.maps[CUT_OUT]), readable(working.maps[ALPHA]) == 0
    shown, blank = (
        namespace(colour, clear).concat([colour, ~clear], axis=-1),
        is_blank(colour, clear),
    )
    bled = either(
        blank, lambda: readable(run_part(_bleed_colours, shown)[..., :-1]), lambda: colour
    )
    return working._replace(maps={**working.maps, CUT_OUT: bled})


def at_size(picture: Pixels, shape: tuple[int, ...], *, weighted: bool = False) -> Pixels:
    """Resize by a cubic filter. If `weighted`, transparent pixels' colours don't count."""
    picture = picture.astype(np.float32, copy=False)
    if picture.shape[:2] == shape:
        return picture
    large = max(math.prod(picture.shape[:2]), math.prod(shape)) > _LARGE
    sized: Pixels
    if large and (values := values_of(picture)) is not None:
        sized = _resized_in_bands(values, shape, weighted)
    else:
        sized = run_part(resize, _premultiplied(picture) if weighted else picture, shape=shape)
    if weighted:
        colour = sized[..., :-2] / sized[..., -1:].clip(1e-3)
        sized = namespace(sized).concat([colour, sized[..., -2:-1]], axis=-1)
    return sized.clip(0, 1, out=sized) if isinstance(sized, np.ndarray) else sized.clip(0, 1)


def map_at_size(picture: Pixels, shape: tuple[int, ...], labels: Pixels) -> Pixels:
    """Resize a material's map, so that its channels of `labels` keep their values."""
    if picture.shape[:2] == shape:
        return picture.astype(np.float32, copy=False)
    return by_channel(
        labels, lambda: nearest_at_size(picture, shape), lambda: at_size(picture, shape)
    )


def nearest_at_size(picture: Pixels, shape: tuple[int, ...]) -> Pixels:
    """Resize by taking the nearest pixel, so that no new value appears."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for new, old in zip(shape, picture.shape[:2], strict=True)
    )
    return picture[rows][:, columns].astype(np.float32, copy=False)


def _premultiplied(picture: Pixels) -> Pixels:
    """Blacken transparent pixels, and add a channel that marks the others."""
    shown = opaque(picture)[..., None].astype(np.float32)
    return namespace(picture).concat([picture[..., :-1] * shown, picture[..., -1:], shown], axis=-1)


def _resized_in_bands(picture: np.ndarray, shape: tuple[int, ...], weighted: bool) -> np.ndarray:
    """Resize as `resize` does, but with no copy of the whole picture."""
    height, width, channels = picture.shape
    rows = max(_BAND // width, 1)
    narrow = np.empty((channels + weighted, height, shape[1]), np.float32)
    for top in range(0, height, rows):
        band = picture[top : top + rows]
        planes = np.asarray(_premultiplied(band) if weighted else band).transpose(2, 0, 1)
        for plane, target in zip(planes, narrow, strict=True):
            target[top : top + rows] = _cubic(plane, len(band), shape[1])
    result = np.empty((*shape, len(narrow)), np.float32)
    for channel, plane in enumerate(narrow):
        result[..., channel] = _cubic(plane, *shape)
    return result


def _cubic(plane: np.ndarray, height: int, width: int) -> np.ndarray:
    image = Image.fromarray(np.ascontiguousarray(plane, np.float32))
    return np.asarray(image.resize((width, height), Image.Resampling.BICUBIC))


def _bleed_colours(picture: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
    """Paint transparent pixels like the nearest that show, or resampling would mix theirs in."""
    colour, shown = picture[..., :-1], opaque(picture)[..., None]
    sums = jnp.concatenate([colour * shown, shown], axis=-1)
    sums = blur(sums, 3.0, radius=8) + 1e-4 * jnp.mean(sums, axis=(0, 1), keepdims=True)
    return picture.at[..., :-1].set(jnp.where(shown, colour, sums[..., :-1] / sums[..., -1:]))
