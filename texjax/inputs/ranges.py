"""Pictures whose values aren't in 0..1: heights in metres, signed maps and HDR colour.

The methods work in 0..1, so a front door maps such a picture there, and maps its result back. A
picture that is known to be in 0..1 gets no `Range`. If it is traced, it gets the identity.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from texjax.arrays import Pixels, colour_of, has_alpha
from texjax.inputs.tracing import either, namespace, readable, surely, values_of

_Pixels = TypeVar("_Pixels", bound=Pixels)

_FAINTEST = 1 / 256  # a smaller span than this is lost in 8 bits
_OVERSHOOT = 0.004  # as a filter leaves; clipping so little does no harm
_SAMPLES = 64  # along each side, for the median of HDR colour


class Range(NamedTuple):
    """For each channel, the value that is mapped to 0, and how far above it the one for 1 is.

    With a `knee` above 0, the map is logarithmic: log(1 + (x − low) / knee), scaled to end at 1.
    Otherwise a few highlights would leave the rest of a picture black.
    """

    low: Pixels
    span: Pixels
    knee: Pixels = np.zeros((), np.float32)


def fits_integers(pixels: np.ndarray) -> bool:
    """Tell whether unsigned integers would hold these values, neither clipped nor flattened."""
    low, high = float(pixels.min()), float(pixels.max())
    return low >= -_OVERSHOOT and high <= 1 + _OVERSHOOT and not 0 < high - low < _FAINTEST


def is_8_bit_colour(picture: Pixels) -> bool:
    """Tell whether floats are whole numbers up to 255, as when nobody has divided them by that."""
    values = values_of(picture)
    if values is None or values.shape[-1] < 3 or not 2 <= values.max() <= 255:
        return False
    return bool(values.min() >= 0 and abs(values - values.round()).max() < 1e-3)


def colour_range(pictures: Sequence[Pixels]) -> Range | None:
    """Find one range for the colours of all the pictures."""
    colours = [colour_of(readable(picture)) for picture in pictures]
    xp = namespace(*colours)
    ends = xp.asarray([[colour.min(), colour.max()] for colour in colours])
    low, high = ends.min(keepdims=True)[0], ends.max(keepdims=True)[0]
    if surely(usual := _is_usual(low, high)):
        return None
    range_ = _between(low, high, usual)
    if all(colour.shape[-1] == 1 for colour in colours):
        return range_
    down, across = (1 + side // _SAMPLES for side in colours[0].shape[:2])
    knee = xp.maximum(xp.median(colours[0][::down, ::across]) - low, 1e-4 * (high - low))
    return range_._replace(knee=xp.where(high > 1, knee, 0)[0].astype(np.float32))


def map_range(picture: Pixels, labels: Pixels | bool = False) -> Range | None:
    """Find a range for each channel, as a packed map's are unrelated. Signed vectors share one.

    Channels of `labels` get a range by which they come back exactly.
    """
    pixels = readable(picture)
    if surely(whole := _is_usual(pixels.min(), pixels.max())):
        return None
    xp, planes = namespace(pixels), [pixels[..., n] for n in range(pixels.shape[-1])]
    low, high = xp.asarray([[plane.min(), plane.max()] for plane in planes]).T
    longest = xp.maximum(-low[:3].min(), high[:3].max())
    signed = (low[:2].max() < 0) & (high[:2].min() > 0) & (longest > 0.01) & (longest < 1.01)
    signed &= len(planes) > 1
    signed = signed & (np.arange(len(planes)) < 3)
    usual = (whole | _is_usual(low, high)) & ~signed
    low, high = xp.where(signed, low.clip(None, -1), low), xp.where(signed, high.clip(1), high)
    whole, exact = xp.floor(low).clip(None, 0), labels & ~signed
    power = xp.ldexp(xp.ones_like(high), xp.frexp(high - whole)[1])
    return _between(xp.where(exact, whole, low), xp.where(exact, whole + power, high), usual)


def to_unit(picture: _Pixels, range_: Range | None) -> _Pixels:
    """Map a picture to 0..1. Under a colour's range, alpha is left as it is."""
    if range_ is None:
        return picture
    above, span = picture - range_.low[None, None], range_.span[None, None]
    xp, knee = namespace(above), range_.knee + (range_.knee == 0)
    unit = either(
        range_.knee > 0,
        lambda: xp.log1p(above.clip(0) / knee) / xp.log1p(span / knee),
        lambda: above / span,
    )
    return _with_alpha(unit, picture, range_)


def from_unit(picture: _Pixels, range_: Range | None) -> _Pixels:
    """Undo `to_unit`."""
    if range_ is None:
        return picture
    span, knee = range_.span[None, None], range_.knee + (range_.knee == 0)
    xp = namespace(picture, span)
    above = either(
        range_.knee > 0,
        lambda: knee * xp.expm1(picture * xp.log1p(span / knee)),
        lambda: picture * span,
    )
    return _with_alpha(above + range_.low[None, None], picture, range_)


def _with_alpha(mapped: Pixels, picture: _Pixels, range_: Range) -> _Pixels:
    if len(range_.low) == 1 and has_alpha(picture):
        mapped = namespace(mapped).concat([mapped[..., :-1], picture[..., -1:]], axis=-1)
    return cast(_Pixels, mapped)


def _between(low: Pixels, high: Pixels, usual: Pixels) -> Range:
    xp = namespace(low)
    low, span = xp.where(usual, 0, low), xp.where(usual | (low == high), 1, high - low)
    return Range(low.astype(np.float32), span.astype(np.float32))


def _is_usual(low: Pixels, high: Pixels) -> Pixels:
    return (low >= 0) & (high <= 1) & ((low == high) | (high - low >= _FAINTEST))
