"""Pictures whose values aren't in 0..1: heights in metres, signed maps and HDR colour.

The methods work in 0..1, so a front door maps such a picture there, and maps its result back.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from texjax.arrays import Pixels, colour_of, has_alpha
from texjax.inputs.tracing import values_of

_Pixels = TypeVar("_Pixels", bound=Pixels)

_FAINTEST = 1 / 256  # a smaller span than this is lost in 8 bits
_OVERSHOOT = 0.004  # as a filter leaves; clipping so little does no harm


class Range(NamedTuple):
    """For each channel, the value that is mapped to 0, and how far above it the one for 1 is.

    With a `knee`, the map is logarithmic: log(1 + (x − low) / knee), scaled to end at 1. Otherwise
    a few highlights would leave the rest of a picture black.
    """

    low: np.ndarray
    span: np.ndarray
    knee: float | None = None


def fits_integers(pixels: np.ndarray) -> bool:
    """Whether a format of unsigned integers would hold these values, neither clipped nor flat."""
    low, high = float(pixels.min()), float(pixels.max())
    return low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT and not 0 < high - low < _FAINTEST


def is_8_bit_colour(picture: Pixels) -> bool:
    """Whether floats are whole numbers up to 255, as when nobody has divided them by that."""
    values = values_of(picture)
    if values is None or values.shape[-1] < 3 or not 2 <= values.max() <= 255:
        return False
    return bool(values.min() >= 0 and abs(values - values.round()).max() < 1e-3)


def colour_range(pictures: Sequence[Pixels]) -> Range | None:
    """One for the colours of all. None if they need none, or if any is traced."""
    colours = [colour_of(each) for each in map(values_of, pictures) if each is not None]
    if len(colours) < len(pictures):
        return None
    ends = np.array([_ends(colour) for colour in colours])
    low, high = ends.min(), ends.max()
    if _is_usual(low, high):
        return None
    knee = None
    if high > 1 and low < high and any(colour.shape[-1] == 3 for colour in colours):
        sample = colours[0][:: 1 + len(colours[0]) // 256, :: 1 + colours[0].shape[1] // 256]
        knee = float(max(np.median(sample) - low, 1e-4 * (high - low)))
    return Range(np.array([low], np.float32), np.array([high - low or 1], np.float32), knee)


def map_range(picture: Pixels) -> Range | None:
    """Each channel has its own, as a packed map's are unrelated. Vectors in −1..1 share that."""
    pixels = values_of(picture)
    if pixels is None or _is_usual(*_ends(pixels)):
        return None
    low, high = np.array([_ends(plane) for plane in np.moveaxis(pixels, -1, 0)]).T
    usual = np.array([_is_usual(*ends) for ends in zip(low, high, strict=True)])
    signed = (
        len(low) > 1 and low[:2].max() < 0 and 0.01 < max(-low[:3].min(), high[:3].max()) < 1.01
    )
    low, high = np.where(usual, 0, low), np.where(usual, 1, high)
    if signed and high[:2].min() > 0:
        low[:3], high[:3] = np.minimum(low[:3], -1), np.maximum(high[:3], 1)
    return Range(low.astype(np.float32), np.where(low < high, high - low, 1).astype(np.float32))


def to_unit(picture: _Pixels, range_: Range | None) -> _Pixels:
    """Under a colour's range, alpha is left as it is."""
    if range_ is None:
        return picture
    xp, (low, span, knee) = picture.__array_namespace__(), range_
    above = picture - low[None, None]
    unit = xp.log1p(above.clip(0) / knee) if knee else above
    return _with_alpha(
        unit / (np.log1p(span / knee) if knee else span)[None, None], picture, range_
    )


def from_unit(picture: _Pixels, range_: Range | None) -> _Pixels:
    """The inverse of `to_unit`."""
    if range_ is None:
        return picture
    xp, (low, span, knee) = picture.__array_namespace__(), range_
    scaled = picture * (np.log1p(span / knee) if knee else span)[None, None]
    above = knee * xp.expm1(scaled) if knee else scaled
    return _with_alpha(above + low[None, None], picture, range_)


def _with_alpha(mapped: Pixels, picture: _Pixels, range_: Range) -> _Pixels:
    if len(range_.low) == 1 and has_alpha(picture):
        mapped = mapped.__array_namespace__().concat([mapped[..., :-1], picture[..., -1:]], axis=-1)
    return cast(_Pixels, mapped)


def _ends(values: np.ndarray) -> tuple[float, float]:
    return float(values.min()), float(values.max())


def _is_usual(low: float, high: float) -> bool:
    return low >= 0 and high <= 1 and not 0 < high - low < _FAINTEST
