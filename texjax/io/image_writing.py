"""Writing floats to a picture file, and refusing whatever its format would lose.

OpenImageIO writes OpenEXR alone, which is then read back, since it misses a write that fails at the
end. On a full disk its JPEG writer ends the process, and its WebP drops the colour of clear pixels.
"""

import os
import struct
import zlib
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax.arrays import adopted
from texjax.errors import InputError
from texjax.inputs.ranges import fits_integers
from texjax.io.colour_spaces import describes, is_coverage, to_srgb
from texjax.io.files import PathLike, check_writable, whole_file
from texjax.io.image_formats import opened
from texjax.io.metadata import Metadata


class _Format(NamedTuple):
    name: str
    max_side: int
    options: Mapping[str, int] = {}  # for Pillow
    bits: int = 8
    grey: bool = True
    alpha: bool = True
    profile: bool = True
    floats: bool = False


_PNG = _Format("PNG", 10**6, bits=16)  # libpng's limit
_EXR = _Format("OpenEXR", 2**20, bits=32, profile=False, floats=True)
_JPEG = _Format("JPEG", 65500, {"quality": 95, "subsampling": 0}, alpha=False)
_TIFF = _Format("TIFF", 2**32 - 1, bits=16, floats=True)
# Lossless WebP takes `quality` as effort. `exact` keeps the colour of transparent pixels.
_WEBP_OPTIONS = {"lossless": True, "exact": True, "quality": 20, "method": 1}
_FORMATS = {
    ".png": _PNG,
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": _Format("WebP", 16383, _WEBP_OPTIONS, grey=False),
    ".bmp": _Format("BMP", 32767, alpha=False, profile=False),  # keeps a file under 4 GB
    ".tga": _Format("TGA", 65535, profile=False),
    ".exr": _EXR,
}
_STRIP_SAMPLES = 2**19
_PNG_HEADER = 33  # bytes
_METRE = 39.3700787  # inches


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
    write_file(path, pixels[..., None] if pixels.ndim == 2 else pixels, bits, profile, metadata)


def write_file(
    path: PathLike,
    pixels: np.ndarray,
    bits: int,
    profile: bytes | None,
    metadata: Metadata | None,
    bands: int = 0,
    into: Path | None = None,
) -> None:
    """Do as `write_image` does, with a TIFF's last `bands` channels as data.

    With a scratch file to write `into`, it is the caller who moves that to `path`.
    """
    own = pixels[..., : pixels.shape[-1] - bands] if bands else pixels
    check_output(path, own.shape, bits=bits)
    _check_dtype(path, pixels.dtype)
    format_, metadata = _format_of(path), metadata or Metadata()
    if bits == 32 and not format_.floats:
        check_range(path, pixels, "the image")
    bits = 32 if format_ is _EXR or (bits == 32 and format_.floats) else min(bits, 16)
    if bits < 32 and np.mean(pixels[:: 1 + len(pixels) // 64] > 2) > 0.5:
        raise InputError(
            f"can't write {path}: most values are over 2. Scale them to 0..1, or keep them in an "
            ".exr, or in a .tif with bits=32."
        )
    metadata = metadata if format_.floats else metadata._replace(no_data=None)
    samples = _samples(path, pixels, bits, metadata)
    if not (format_.profile and describes(profile, own.shape[2] if format_.grey else 3)):
        samples = to_srgb(samples, profile) if profile and bits < 32 and not bands else samples
        profile = None
    if format_ is _EXR:
        samples = samples.astype(np.float32)
        if is_coverage(samples) and not metadata.packed:
            samples[..., :-1] *= samples[..., -1:]

    with nullcontext(into) if into else whole_file(path) as scratch, scratch.open("w+b") as file:
        if format_ is _TIFF:
            from texjax.io.image_tiff import encode_tiff

            encode_tiff(file, samples, bands, profile, metadata)
        elif format_ is _PNG:
            _encode_png(file, samples, profile, metadata)
        elif format_ is _EXR:
            _encode_exr(scratch, file, samples)
        else:
            dpi = metadata.dpi if metadata.dpi and max(metadata.dpi) < 2**16 else None
            tags = {"icc_profile": profile, "exif": metadata.exif, "dpi": dpi}
            stated = {name: value for name, value in tags.items() if value}
            as_pillow(samples).save(file, format_.name, **format_.options, **stated)


def as_pillow(samples: np.ndarray) -> Image.Image:
    return Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)


def check_range(path: PathLike, pixels: np.ndarray, name: str) -> None:
    """Refuse a format of integers for floats that it would clip or flatten."""
    ends = np.array([np.fmin.reduce(pixels, None), np.fmax.reduce(pixels, None)])  # but for voids
    if not _format_of(path).floats and np.isfinite(ends[0]) and not fits_integers(ends):
        raise InputError(
            f"{name} runs from {ends[0]:g} to {ends[1]:g}, which {path} can't hold. "
            "Use .tif or .exr."
        )


def check_output(path: PathLike, shape: tuple[int, ...], *, bits: int = 8) -> None:
    """Refuse now what `write_image` would refuse later, for an image of shape (h, w, c)."""
    check_writable(path)
    format_ = _format_of(path)
    if len(shape) != 3 or shape[2] > 4 or min(shape) < 1:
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


def _samples(path: PathLike, pixels: np.ndarray, bits: int, metadata: Metadata) -> np.ndarray:
    """Convert to the file's type a few rows at a time, so no temporary has the image's size.

    Pixels that were read from signed or 32-bit integers go back to those numbers.
    """
    dtype = np.dtype(f"uint{bits}" if bits < 32 else metadata.integers or "float32")
    samples, rows = np.empty(pixels.shape, dtype), max(1, _STRIP_SAMPLES // pixels[0].size)
    for top in range(0, len(pixels), rows):
        strip = pixels[top : top + rows].astype(np.float64)
        if dtype.kind != "f":
            limits = np.iinfo(dtype)
            largest = np.nextafter(limits.max, 0) if limits.bits == 64 else limits.max
            strip *= limits.max
            strip.round(out=strip).clip(limits.min, largest, out=strip)
        if np.isnan(strip.min()):
            if metadata.no_data is None:
                raise InputError(
                    f"can't write {path}: the image has NaN pixels. Replace them, as nan_to_num "
                    "does."
                )
            strip[np.isnan(strip)] = metadata.no_data
        samples[top : top + rows] = strip
    return samples


def _encode_exr(path: Path, file: BinaryIO, samples: np.ndarray) -> None:
    import OpenImageIO as oiio  # noqa: N813

    height, width, channels = samples.shape
    spec, writer = (
        oiio.ImageSpec(width, height, channels, oiio.FLOAT),
        oiio.ImageOutput.create("exr"),
    )
    spec.channelnames = ("Y", "A")[:channels] if channels < 3 else spec.channelnames
    spec["DateTime"], spec["compression"] = "", "zip"  # With a time, no two files would be equal.
    try:
        if not (writer and writer.open(os.fspath(path), spec) and writer.write_image(samples.data)):
            raise OSError(writer and writer.geterror())
        writer.close()
        with opened(path, file) as reader:
            reader.read_scanline(height - 1, 0, oiio.FLOAT)
    except OSError as error:
        raise OSError("the disk may be full") from error


def _encode_png(
    file: BinaryIO, samples: np.ndarray, profile: bytes | None, metadata: Metadata
) -> None:
    import imagecodecs
    from PIL.PngImagePlugin import putchunk

    # imagecodecs' own buffer is too small for narrow noise, where filter bytes add the most.
    room = (samples.nbytes + len(samples)) * 9 // 8 + 1024
    quick = imagecodecs.PNG.FILTER.SUB
    encoded = memoryview(imagecodecs.png_encode(samples, level=1, filter=quick, out=room))
    file.write(encoded[:_PNG_HEADER])
    if profile:
        putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(profile))
        for name, content in metadata.colour_chunks:
            putchunk(file, name, content)
    if metadata.dpi:
        putchunk(file, b"pHYs", struct.pack(">IIB", *(round(d * _METRE) for d in metadata.dpi), 1))
    if metadata.exif:
        putchunk(file, b"eXIf", metadata.exif.removeprefix(b"Exif\0\0"))
    file.write(encoded[_PNG_HEADER:])
