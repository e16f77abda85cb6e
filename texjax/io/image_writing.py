"""Writing floats to a picture file, and refusing whatever its format would lose."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax.arrays import adopted
from texjax.errors import InputError
from texjax.inputs.ranges import fits_integers
from texjax.io.colour_spaces import describes, to_srgb
from texjax.io.files import PathLike, check_writable, whole_file, whole_stream
from texjax.io.image_formats import PNG_LEVEL, Metadata, encode_deep_png, encode_exr


class _Format(NamedTuple):
    name: str
    options: Mapping[str, int]  # for Pillow
    max_side: int
    bits: int = 8
    grey: bool = True
    alpha: bool = True
    profile: bool = True
    floats: bool = False


_PNG = _Format("PNG", {"compress_level": PNG_LEVEL}, 10**6, bits=16)  # libpng's limit
_EXR = _Format("OpenEXR", {}, 2**30, bits=32, profile=False, floats=True)
_JPEG = _Format("JPEG", {"quality": 95, "subsampling": 0}, 65500, alpha=False)
_TIFF = _Format("TIFF", {}, 2**32 - 1, bits=16, floats=True)
# Lossless WebP takes `quality` as effort. `exact` keeps the colour of transparent pixels.
_WEBP_OPTIONS = {"lossless": True, "exact": True, "quality": 20, "method": 1}
_FORMATS = {
    ".png": _PNG,
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": _Format("WebP", _WEBP_OPTIONS, 16383, grey=False),
    ".bmp": _Format("BMP", {}, 32767, alpha=False, profile=False),  # keeps a file under 4 GB
    ".tga": _Format("TGA", {}, 65535, profile=False),
    ".exr": _EXR,
}

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_BAND_SAMPLES = 2**19

_Bands = Iterator[tuple[int, np.ndarray]]


def write_image(
    path: PathLike,
    image: ArrayLike,
    *,
    bits: int = 8,
    profile: bytes | None = None,
    metadata: Metadata | None = None,
) -> None:
    """Write an (h, w, c) or (h, w) image in the format that the suffix names, whole or not at all.

    Args:
        bits: With 8 or 16, values are clipped to 0..1 and rounded. With 32, a TIFF has them as they
            are, as an OpenEXR file always does. A PNG then has 16 bits, if those hold them.
        profile: The ICC profile of the colours. It is embedded if the format can hold it, and
            otherwise they are converted to sRGB. OpenEXR's values are never converted.
        metadata: What `read_metadata` gives. As much is kept as the format has room for.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"write_image takes a path first, not {type(path).__name__}.")
    if hasattr(image, "maps"):
        raise InputError(f"can't write {path} from a material. Write its colour and maps singly.")
    pixels = np.asarray(adopted(image))
    if pixels.ndim == 2:
        pixels = pixels[..., None]
    check_output(path, pixels.shape, bits=bits)
    _check_dtype(path, pixels.dtype)
    format_, metadata = _format_of(path), metadata or Metadata()
    if format_ is _EXR or (bits == 32 and format_.floats):
        return _write_floats(path, pixels, profile, metadata)
    if bits == 32:
        check_range(path, pixels, "the image")
        bits = 16
    if np.mean(pixels[:: 1 + len(pixels) // 64] > 2) > 0.5:
        raise InputError(
            f"can't write {path}: most values are over 2. Scale them to 0..1, or keep them in an "
            ".exr, or in a .tif with bits=32."
        )

    if format_.profile and describes(profile, pixels.shape[2] if format_.grey else 3):
        bands = _bands(path, pixels, bits, convert_from=None)
    else:
        bands, profile = _bands(path, pixels, bits, convert_from=profile), None
    metadata = metadata if profile else metadata._replace(colour_chunks=())

    with whole_stream(path) as file:
        if format_ is _TIFF:
            from texjax.io.image_tiff import encode_tiff

            encode_tiff(file, _as_array(bands, pixels.shape, bits), profile, metadata)
        elif bits == 16:
            encode_deep_png(file, _as_array(bands, pixels.shape, bits), profile, metadata)
        else:
            _save(file, _as_pillow(bands, pixels.shape), format_, profile, metadata)


def check_range(path: PathLike, pixels: np.ndarray, name: str) -> None:
    """Refuse a format of integers for floats that it would clip or flatten."""
    if not _format_of(path).floats and np.isfinite(pixels.min()) and not fits_integers(pixels):
        raise InputError(
            f"{name} runs from {pixels.min():g} to {pixels.max():g}, which {path} can't hold. "
            "Use .tif or .exr."
        )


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
    if bits not in (8, 16, 32):
        raise InputError(f"can't write {path} with {bits} bits. Choose 8 or 16, or 32 for floats.")
    if min(bits, 16) > format_.bits:
        raise InputError(
            f"can't write {path} with {bits} bits: {format_.name} has only 8. Use .png or .tif."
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


def can_write(suffix: str) -> bool:
    return suffix.lower() in _FORMATS


def deepest_bits(path: PathLike) -> int:
    """The most bits a channel that the format named by the suffix gives to values in 0..1.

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
    deep = format_.floats or bits <= format_.bits
    return format_ is not _JPEG and fits and deep and (format_.profile or not profile)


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
        _check_numbers(path, band)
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


def _save(
    file: BinaryIO,
    picture: Image.Image,
    format_: _Format,
    profile: bytes | None,
    metadata: Metadata,
) -> None:
    options: dict[str, object] = {**format_.options, "icc_profile": profile}
    if metadata.dpi and (format_ is not _JPEG or max(metadata.dpi) < 2**16):
        options["dpi"] = metadata.dpi
    if metadata.exif:
        options["exif"] = metadata.exif
    if format_ is _PNG and metadata.colour_chunks:
        from PIL.PngImagePlugin import PngInfo

        options["pnginfo"] = chunks = PngInfo()
        for name, content in metadata.colour_chunks:
            chunks.add(name, content)
    picture.save(file, format_.name, **options)


def _write_floats(
    path: PathLike, pixels: np.ndarray, profile: bytes | None, metadata: Metadata
) -> None:
    """Pixels that were read from signed or 32-bit integers go back to those numbers."""
    samples = pixels.astype(np.float32, copy=False)
    _check_numbers(path, samples)
    if metadata.integers:
        limits = np.iinfo(metadata.integers)
        numbers = np.rint(samples * np.float64(limits.max))
        largest = np.nextafter(limits.max, 0) if limits.bits == 64 else limits.max
        samples = numbers.clip(limits.min, largest).astype(metadata.integers)
    if _format_of(path) is _EXR:
        with whole_file(path) as scratch:
            encode_exr(scratch, samples.astype(np.float32, copy=False))
    else:
        from texjax.io.image_tiff import encode_tiff

        with whole_stream(path) as file:
            fitting = profile if describes(profile, samples.shape[2]) else None
            encode_tiff(file, samples, fitting, metadata)


def _check_numbers(path: PathLike, pixels: np.ndarray) -> None:
    if np.isnan(pixels.min()):
        raise InputError(
            f"can't write {path}: the image has NaN pixels. Replace them, as nan_to_num does."
        )
