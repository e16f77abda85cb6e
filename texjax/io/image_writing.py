"""From floats in 0..1 to a picture file, refusing whatever its format would lose."""

import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax.errors import InputError
from texjax.io.files import PathLike, check_writable, whole_stream
from texjax.io.image_profiles import describes, to_srgb


class _Format(NamedTuple):
    name: str
    options: Mapping[str, int]  # for Pillow
    max_side: int
    bits: int = 8
    grey: bool = True
    alpha: bool = True
    profile: bool = True


_PNG_LEVEL = 1
_JPEG = _Format("JPEG", {"quality": 95, "subsampling": 0}, 65500, alpha=False)
_TIFF = _Format("TIFF", {}, 2**32 - 1, bits=16)
# Lossless WebP takes `quality` as effort. `exact` keeps the colour of transparent pixels.
_WEBP_OPTIONS = {"lossless": True, "exact": True, "quality": 20, "method": 1}
_FORMATS = {
    ".png": _Format("PNG", {"compress_level": _PNG_LEVEL}, 10**6, bits=16),  # libpng's limit
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": _Format("WebP", _WEBP_OPTIONS, 16383, grey=False),
    ".bmp": _Format("BMP", {}, 32767, alpha=False, profile=False),  # keeps a file under 4 GB
    ".tga": _Format("TGA", {}, 65535, profile=False),
}

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_PNG_HEADER_BYTES = 33
_BAND_SAMPLES = 2**19

_Bands = Iterator[tuple[int, np.ndarray]]


def write_image(
    path: PathLike, image: ArrayLike, *, bits: int = 8, profile: bytes | None = None
) -> None:
    """Write an (h, w, c) or (h, w) image in the format that the suffix names, whole or not at all.

    Values are clipped to 0..1 and rounded to `bits`, 8 or 16. `profile` is the ICC profile of the
    colours: it is embedded if the format can hold it, and otherwise they are converted to sRGB.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"write_image takes a path first, not {type(path).__name__}.")
    if hasattr(image, "maps"):
        raise InputError(f"can't write {path} from a material. Write its colour and maps singly.")
    pixels = np.asarray(image)
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    check_output(path, pixels.shape, bits=bits)
    _check_dtype(path, pixels.dtype)
    if np.mean(pixels[:: 1 + len(pixels) // 64] > 2) > 0.5:
        raise InputError(f"can't write {path}: most values are over 2. Scale them to 0..1.")

    format_ = _format_of(path)
    if format_.profile and describes(profile, pixels.shape[2] if format_.grey else 3):
        bands = _bands(path, pixels, bits, convert_from=None)
    else:
        bands, profile = _bands(path, pixels, bits, convert_from=profile), None

    with whole_stream(path) as file:
        if format_ is _TIFF:
            from texjax.io.image_tiff import encode_tiff

            encode_tiff(file, _as_array(bands, pixels.shape, bits), profile)
        elif bits == 16:
            _encode_deep_png(file, _as_array(bands, pixels.shape, bits), profile)
        else:
            picture = _as_pillow(bands, pixels.shape)
            picture.save(file, format_.name, icc_profile=profile, **format_.options)


def check_output(path: PathLike, shape: tuple[int, ...], *, bits: int = 8) -> None:
    """Refuse now what `write_image` would refuse later, for an image of shape (h, w, c)."""
    check_writable(path)
    format_ = _format_of(path)
    if len(shape) != 3 or shape[2] not in _MODES or min(shape) < 1:
        raise InputError(
            f"can't write {path} from shape {shape}. "
            "Give one image, (height, width, channels), with 1 to 4 channels."
        )
    height, width, channels = shape
    if bits not in (8, 16):
        raise InputError(f"can't write {path} with {bits} bits. Choose 8 or 16.")
    if bits > format_.bits:
        raise InputError(
            f"can't write {path} with 16 bits: {format_.name} has only 8. Use .png or .tif."
        )
    if channels in (2, 4) and not format_.alpha:
        raise InputError(
            f"can't write {path}: {format_.name} would lose the transparency. Use .png or .tif."
        )
    if max(height, width) > format_.max_side:
        raise InputError(
            f"can't write {path} at {width}x{height}: {format_.name} stops at "
            f"{format_.max_side} pixels a side. Use .tif, or a smaller size."
        )


def deepest_bits(path: PathLike) -> int:
    """The most bits a channel that the format named by the suffix holds.

    >>> deepest_bits("wall.png"), deepest_bits("wall.JPG")
    (16, 8)
    """
    return _format_of(path).bits


def holds(suffix: str, channels: int, bits: int, profile: bytes | None) -> bool:
    """Whether a format would keep all of such an image as it is.

    >>> holds(".tga", 3, 8, None), holds(".jpg", 3, 8, None), holds(".webp", 1, 8, None)
    (True, False, False)
    """
    format_ = _format_of(f"image{suffix}")
    fits = (format_.grey or channels > 2) and (format_.alpha or channels % 2 == 1)
    return (
        format_ is not _JPEG and fits and bits <= format_.bits and (format_.profile or not profile)
    )


def _format_of(path: PathLike) -> _Format:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(
            f"can't tell which format to write {path} in. End it with one of {', '.join(_FORMATS)}."
        )
    return _FORMATS[suffix]


def _check_dtype(path: PathLike, dtype: np.dtype) -> None:
    if dtype.kind == "b" or "float" in dtype.name:  # bfloat16 is not of NumPy's float kind
        return
    remedy = f": divide by {65535 if dtype == np.uint16 else 255}" if dtype.kind in "iu" else ""
    raise InputError(f"can't write {path} from {dtype} values. Give floats in 0..1{remedy}.")


def _bands(path: PathLike, pixels: np.ndarray, bits: int, convert_from: bytes | None) -> _Bands:
    """Yield the integer samples a few rows at a time, each band after the index of its first row.

    This way no float temporary is the size of the image.
    """
    rows = max(1, _BAND_SAMPLES // pixels[0].size)
    for top in range(0, len(pixels), rows):
        band = pixels[top : top + rows].astype(np.float64).clip(0, 1)
        if np.isnan(band.min()):
            raise InputError(
                f"can't write {path}: the image has NaN pixels. Replace them, as nan_to_num does."
            )
        band *= 2**bits - 1
        samples = band.round(out=band).astype(f"uint{bits}")
        yield top, to_srgb(samples, convert_from) if convert_from else samples


def _as_array(bands: _Bands, shape: tuple[int, ...], bits: int) -> np.ndarray:
    samples = np.empty(shape, f"uint{bits}")
    for top, band in bands:
        samples[top : top + len(band)] = band
    return samples


def _as_pillow(bands: _Bands, shape: tuple[int, ...]) -> Image.Image:
    height, width, channels = shape
    picture = Image.new(_MODES[channels], (width, height))
    for top, band in bands:
        picture.paste(Image.frombytes(picture.mode, (width, len(band)), band.tobytes()), (0, top))
    return picture


def _encode_deep_png(file: BinaryIO, samples: np.ndarray, profile: bytes | None) -> None:
    """Pillow can't write 16-bit colour, and imagecodecs can't embed a profile, so both help."""
    import imagecodecs
    from PIL.PngImagePlugin import putchunk

    # imagecodecs' own buffer is too small for narrow noise, where filter bytes add the most.
    room = (samples.nbytes + len(samples)) * 9 // 8 + 1024
    encoded = memoryview(imagecodecs.png_encode(samples, level=_PNG_LEVEL, out=room))
    file.write(encoded[:_PNG_HEADER_BYTES])
    if profile:
        putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(profile))
    file.write(encoded[_PNG_HEADER_BYTES:])
