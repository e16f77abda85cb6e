"""ICC colour profiles: making one, which pixels it describes, and conversion from it to sRGB."""

import struct

import numpy as np

from texjax.io import cicp

_COLOUR_COUNTS = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}
_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # fixed, so that equal profiles have equal bytes
_CURVE_POINTS = 1024


def make_profile(
    points: cicp.Chromaticities, curve: float | np.ndarray, channels: int
) -> bytes | None:
    """`curve` is a gamma, or the light at even steps of the signal. None if there can be none."""
    import imagecodecs

    white, *primaries = ([*point, 1.0] for point in np.reshape(points, (4, 2)))
    table = np.rint(65535 * curve).astype(np.uint16) if isinstance(curve, np.ndarray) else None
    try:
        profile = imagecodecs.cms_profile(
            "gray" if channels < 3 else "rgb",
            whitepoint=white,
            primaries=None if channels < 3 else np.ravel(primaries).tolist(),
            gamma=None if isinstance(curve, np.ndarray) else curve,
            transferfunction=table,
        )
    except (imagecodecs.CmsError, ValueError, MemoryError):  # as for primaries in one line
        return None
    return profile[:24] + _DATE + profile[36:]


def cicp_profile(
    primaries: int, transfer: int, channels: int, *, full_range: bool = True
) -> bytes | None:
    """None for sRGB. An HDR signal's profile rolls off its highlights."""
    points = cicp.chromaticities(primaries)
    if full_range and cicp.is_srgb_curve(transfer) and (points == cicp.SRGB or channels < 3):
        return None
    signal = np.linspace(0, 1, _CURVE_POINTS)
    signal = signal if full_range else ((255 * signal - 16) / 219).clip(0, 1)
    return make_profile(points, cicp.grey_response(signal, transfer), channels)


def describes(profile: bytes | None, channels: int) -> bool:
    """Whether `profile` is for the colours of an image with so many channels, alpha included."""
    return _colour_count(profile) == (1 if channels < 3 else 3)


def to_srgb(samples: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Convert 8-bit, 16-bit or float32 (h, w, c) samples from a grey or RGB profile to sRGB.

    Grey stays grey, and alpha is kept. A damaged profile is ignored, as viewers ignore it.
    """
    count = 1 if samples.shape[2] < 3 else 3
    colours, alpha = samples[..., :count], samples[..., count:]
    if _colour_count(profile) == 1:
        # Every channel goes through the one grey curve.
        rgb = _transform(colours.reshape(len(colours), -1), profile, "gray")
        converted = None if rgb is None else rgb[..., 1].reshape(colours.shape)
    else:
        rgb = _transform(np.broadcast_to(colours, (*colours.shape[:2], 3)), profile, "rgb")
        converted = None if rgb is None else rgb[..., :count]
    return samples if converted is None else np.dstack([converted, alpha])


def cmyk_to_rgb(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Convert 8- or 16-bit (h, w, 4) inks to sRGB: by their profile, or else as (1 - C)(1 - K)."""
    if _colour_count(profile) == 4 and (rgb := _transform(inks, profile, "cmyk")) is not None:
        return rgb
    full = np.iinfo(inks.dtype).max
    light = np.multiply(full - inks[..., :3], full - inks[..., 3:], dtype=np.uint32)
    light += full // 2
    light //= full
    return light.astype(inks.dtype)


def _colour_count(profile: bytes | None) -> int | None:
    """How many colour channels the profile's header says that it is for."""
    return _COLOUR_COUNTS.get(profile[16:20]) if profile else None


def _transform(colours: np.ndarray, profile: bytes | None, space: str) -> np.ndarray | None:
    """The colours as sRGB, or None if the profile can't be used."""
    if not profile:
        return None
    import imagecodecs

    try:
        return imagecodecs.cms_transform(
            np.ascontiguousarray(colours),
            profile,
            imagecodecs.cms_profile("srgb"),
            colorspace=space,
            outcolorspace="rgb",
            planar=False,
            outplanar=False,
        )
    except imagecodecs.CmsError:
        return None
