"""Colour spaces: ICC profiles, and those that a file names by number, and conversion to sRGB.

The numbers are the code points of ITU-T H.273, or CICP, which video, HEIC, AVIF and PNG all use.
HDR light is scaled to the reference white of ITU-R BT.2408, and its highlights are rolled off to
fit under 1.
"""

import struct
from functools import cache

import numpy as np

from texjax.arrays import has_alpha

Chromaticities = tuple[float, ...]  # x and y of white, red, green and blue, as in PNG's cHRM

PQ, HLG, _SRGB_CURVE = 16, 18, 13
_D65 = 0.3127, 0.3290
SRGB: Chromaticities = *_D65, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06
_SMPTE_C = *_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07
_P3 = 0.68, 0.32, 0.265, 0.69, 0.15, 0.06
_PRIMARIES: dict[int, Chromaticities] = {
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: _SMPTE_C,
    7: _SMPTE_C,
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),  # BT.2020
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
}
_GAMMAS = {5: 2.8, 8: 1.0, 17: 2.6}
WIDE_GAMUTS = 9, 11, 12

_WHITE, _PEAK = 203, 1000  # cd/m²
_KNEE = 0.6  # light under this share of white is left as it is
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)  # BT.2020's
_LEVELS = 65536

_COLOUR_COUNTS = {b"GRAY": 1, b"RGB ": 3, b"CMYK": 4}
_DATE = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)  # fixed, so that equal profiles have equal bytes
_CURVE_POINTS = 1024
_CHUNK_SIZES = {b"cICP": 4, b"gAMA": 4, b"cHRM": 32, b"sRGB": 1}
_UNIT = 100_000  # of gAMA's and cHRM's numbers


def chromaticities(primaries: int) -> Chromaticities:
    """A number that is unknown, or that stands for unspecified, is taken for sRGB's."""
    return _PRIMARIES.get(primaries, SRGB)


def is_srgb_curve(transfer: int) -> bool:
    """Ordinary video's curves count, as players show them unchanged."""
    return transfer not in (PQ, HLG, *_GAMMAS)


def grey_response(signal: np.ndarray, transfer: int) -> np.ndarray:
    """The light, in 0..1, that an ordinary display should give for each grey signal in 0..1."""
    light = _linear(signal, transfer)
    if transfer == HLG:
        light = light * _system_gain(light)
    return _rolled_off(light) if transfer in (PQ, HLG) else light


def signal_to_srgb(samples: np.ndarray, primaries: int, transfer: int) -> np.ndarray:
    """From 16-bit (h, w, 3) R′G′B′ to 8-bit sRGB."""
    light = _linear_table(transfer)[samples]
    if transfer == HLG:
        light *= _system_gain(light @ _LUMINANCE)[..., None]
    matrix = np.linalg.solve(_to_xyz(SRGB), _to_xyz(chromaticities(primaries)))
    light = light @ matrix.T.astype(np.float32)
    if transfer in (PQ, HLG):  # by the largest channel, which keeps the hue
        largest = np.maximum(np.maximum(light[..., 0], light[..., 1]), light[..., 2]).clip(_KNEE)
        light *= (_rolled_off(largest) / largest)[..., None]
    return _srgb_table()[(light.clip(0, 1) * (_LEVELS - 1) + 0.5).astype(np.uint16)]


def _linear(signal: np.ndarray, transfer: int) -> np.ndarray:
    """Display light, with white at 1. For HLG it is scene light, with the peak at 1."""
    if transfer == PQ:
        power = signal ** (1 / 78.84375)
        ratio = (power - 0.8359375).clip(0) / (18.8515625 - 18.6875 * power)
        return 10000 / _WHITE * ratio ** (16384 / 2610)
    if transfer == HLG:
        upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, upper)
    if transfer in _GAMMAS:
        return signal ** _GAMMAS[transfer]
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _system_gain(luminance: np.ndarray) -> np.ndarray:
    """From HLG's scene light to display light, by BT.2100's system gamma of 1.2."""
    return _PEAK / _WHITE * luminance**0.2


def _rolled_off(light: np.ndarray) -> np.ndarray:
    """Reinhard's curve above the knee."""
    excess = (light - _KNEE).clip(0)
    return np.minimum(light, _KNEE) + excess / (1 + excess / (1 - _KNEE))


def _to_xyz(points: Chromaticities) -> np.ndarray:
    x, y = np.reshape(points, (4, 2)).T
    xyz = np.stack([x, y, 1 - x - y]) / y
    return xyz[:, 1:] * np.linalg.solve(xyz[:, 1:], xyz[:, 0])


@cache
def _linear_table(transfer: int) -> np.ndarray:
    return _linear(np.linspace(0, 1, _LEVELS), transfer).astype(np.float32)


@cache
def _srgb_table() -> np.ndarray:
    boundaries = _linear((np.arange(255) + 0.5) / 255, _SRGB_CURVE)
    return np.searchsorted(boundaries, np.linspace(0, 1, _LEVELS)).astype(np.uint8)


def make_profile(points: Chromaticities, curve: float | np.ndarray, channels: int) -> bytes | None:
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
    points = chromaticities(primaries)
    if full_range and is_srgb_curve(transfer) and (points == SRGB or channels < 3):
        return None
    signal = np.linspace(0, 1, _CURVE_POINTS)
    signal = signal if full_range else ((255 * signal - 16) / 219).clip(0, 1)
    return make_profile(points, grey_response(signal, transfer), channels)


def png_profile(
    chunks: dict[bytes, bytes], embedded: bytes | None, channels: int
) -> tuple[bytes | None, tuple[tuple[bytes, bytes], ...]]:
    """Return a PNG's profile, and any chunks that it was made from.

    As in PNG's third edition, cICP outranks iCCP, then sRGB, and gAMA and cHRM come last.
    """
    chunks = {name: chunk for name, chunk in chunks.items() if len(chunk) == _CHUNK_SIZES[name]}
    if code_points := chunks.get(b"cICP"):
        primaries, transfer, _, full_range = code_points
        profile = cicp_profile(primaries, transfer, channels, full_range=bool(full_range))
        return profile, ((b"cICP", code_points),) if profile else ()
    gamma = _UNIT / (int.from_bytes(chunks.get(b"gAMA", b"")) or _UNIT / 2.2)
    points = np.frombuffer(chunks.get(b"cHRM", b""), ">u4") / _UNIT
    usual = not points.size or points[1::2].min() == 0 or np.allclose(points, SRGB, atol=2e-3)
    # Programs write a gamma of 2.2 to mean sRGB.
    srgb = b"sRGB" in chunks or (abs(gamma - 2.2) < 0.03 and (usual or channels < 3))
    if srgb or not 0.1 <= gamma <= 10:
        return embedded, ()
    made = make_profile(SRGB if usual else tuple(points), gamma, channels)
    # What texjax writes has both the chunks and the profile that it made from them.
    return (made, tuple(chunks.items())) if made and embedded in (None, made) else (embedded, ())


def unpremultiplied(samples: np.ndarray) -> np.ndarray:
    """Divide the colours by alpha, where that is above 0."""
    colours, alpha = samples[..., :-1], samples[..., -1:]
    straight = np.divide(colours, alpha, out=colours.astype(np.float32), where=alpha > 0)
    if samples.dtype.kind != "f":
        straight = np.rint(straight.clip(0, 1) * np.iinfo(samples.dtype).max).astype(samples.dtype)
    return np.dstack([straight, alpha])


def is_coverage(pixels: np.ndarray) -> bool:
    """Tell whether floats have an alpha that can be the share of each pixel that is covered."""
    return has_alpha(pixels) and 0 <= pixels[..., -1].min() <= pixels[..., -1].max() <= 1.01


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


def to_linear(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Convert RGB floats in 0..1 to linear light, with sRGB's primaries. Alpha is kept."""
    pixels = to_srgb(pixels.astype(np.float32), profile)
    return np.dstack([_linear(pixels[..., :3].clip(0), _SRGB_CURVE), pixels[..., 3:]])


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
