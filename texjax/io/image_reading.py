"""Reading a picture file as upright floats, or saying what is wrong with it.

JAX is never imported here, so that the command can refuse a mistake at once.
"""

import logging
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image, ImageFile

from texjax.errors import InputError
from texjax.inputs.memory import check_memory
from texjax.io.colour_spaces import describes, to_srgb
from texjax.io.files import PathLike, open_input
from texjax.io.image_formats import (
    MAX_PIXELS,
    Decoded,
    Metadata,
    decode_exr,
    decode_heic,
    decode_psd,
    decode_with_pillow,
)

_FORMATS = "PNG, JPEG, TIFF, WebP, BMP, TGA, OpenEXR, HEIC, AVIF, GIF, DDS or PSD"
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_OTHER_SIGNATURES = (b"\x89PNG", b"\xff\xd8", b"BM", b"GIF8", b"DDS ")
_HEIC_BRANDS = (b"ftyphei", b"ftyphev", b"ftypmif1", b"ftypmsf1")
_HEAD_BYTES = 2**14
_NO_DATA = 1e30  # programs mark a missing value with a float near the largest

# For each EXIF orientation: whether to swap the axes, then the step along rows and along columns.
_UPRIGHT = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}

_SETTINGS_LOCK = threading.Lock()


class Picture(NamedTuple):
    """An image, with what it takes to write another like it."""

    pixels: np.ndarray
    """float32, (h, w, c), in 0..1 unless `bits` is 32."""
    bits: int
    """8, 16 for up to 16, or 32 for floats and for signed or deeper integers."""
    profile: bytes | None
    """The ICC profile of `pixels`, if the file has one, or names a colour space."""


class PictureFile(NamedTuple):
    """All that is read from a file."""

    picture: Picture
    metadata: Metadata
    extra: np.ndarray | None
    """(h, w, 1): a channel that the file says is not alpha, unless it is the same all over."""


def read_image(path: PathLike) -> np.ndarray:
    """Read a PNG, JPEG, TIFF, WebP, BMP, TGA, OpenEXR, HEIC, AVIF, GIF, DDS or PSD file.

    The image is upright, float32, (h, w, c), and in 0..1 unless the file holds floats or signed
    integers. Its channels are the file's: grey, grey and alpha, RGB, or RGBA. Palettes and CMYK
    become RGB, and colours are converted to sRGB. For a map of data, use `read_picture`.
    """
    return in_srgb(read_picture(path)).pixels


def in_one_space(pictures: Sequence[Picture]) -> list[Picture]:
    """As they are if all have one profile, and otherwise in sRGB."""
    same = len({picture.profile for picture in pictures}) == 1
    return list(pictures) if same else [in_srgb(picture) for picture in pictures]


def in_srgb(picture: Picture) -> Picture:
    if picture.profile is None:
        return picture
    if picture.bits == 32:
        floats = to_srgb(picture.pixels, picture.profile)
        same = np.allclose(floats, picture.pixels, atol=1 / 255)
        return Picture(picture.pixels if same else floats, 32, None)
    white = 2**picture.bits - 1
    samples = np.rint(picture.pixels * white).astype(f"uint{picture.bits}")
    converted = to_srgb(samples, picture.profile)
    # Most profiles are sRGB's own, and converting from one would only add rounding errors.
    if (np.maximum(samples, converted) - np.minimum(samples, converted)).max() <= white // 255:
        return picture._replace(profile=None)
    return Picture(np.divide(converted, white, dtype=np.float32), picture.bits, None)


def read_picture(path: PathLike) -> Picture:
    """As `read_image`, but with the colours as they are stored, their depth and their profile."""
    return read_file(path).picture


def read_metadata(path: PathLike) -> Metadata:
    """A picture's dpi, EXIF and the like, for `write_image` to put into a retouched copy."""
    return read_file(path).metadata


def read_file(path: PathLike) -> PictureFile:
    with open_input(path, "a picture") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        try:
            with _decoder_settings():
                samples, profile, orientation, metadata, has_extra = _decode(file, head, path)
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # Decoders meet damage with every kind of exception.
            raise InputError(f"{path} {_diagnose(head[:512], error)}") from error
    swap, row_step, column_step = _UPRIGHT.get(orientation, _UPRIGHT[1])
    samples = (samples.swapaxes(0, 1) if swap else samples)[::row_step, ::column_step]
    extra = None
    if has_extra:
        samples, last = samples[..., :-1], samples[..., -1:]
        extra = _to_floats(last, path) if last.min() < last.max() else None
    picture = Picture(
        pixels=_to_floats(samples, path),
        bits=32 if samples.dtype.kind == "f" else 8 * samples.itemsize,
        profile=profile if describes(profile, samples.shape[2]) else None,
    )
    dpi = None
    if metadata.dpi and all(1 < each < 10**6 for each in map(float, metadata.dpi)):
        dpi = float(metadata.dpi[swap]), float(metadata.dpi[not swap])
    return PictureFile(picture, metadata._replace(dpi=dpi), extra)


def _decode(file: BinaryIO, head: bytes, path: PathLike) -> Decoded:
    if head.startswith(_TIFF_SIGNATURES):
        from texjax.io.image_tiff import decode_tiff

        return decode_tiff(file, path)
    if head.startswith(b"v/1\1"):
        return decode_exr(path)
    if head.startswith(b"8BPS"):
        return decode_psd(file, head, path)
    if head[4:].startswith(_HEIC_BRANDS) and b"avif" not in head[: int.from_bytes(head[:4])]:
        return decode_heic(file)
    return decode_with_pillow(file, head)


@contextmanager
def _decoder_settings() -> Iterator[None]:
    """Make the decoders quiet and strict, with our size limit, then put their settings back."""
    loggers = [logging.getLogger(name) for name in ("imagecodecs", "tifffile")]
    photoshop = logging.getLogger("psd_tools")  # whose modules each have a logger under this

    def mute(record: logging.LogRecord) -> bool:
        return False

    with _SETTINGS_LOCK, warnings.catch_warnings(action="ignore"):
        before = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
        # Pillow refuses a header that claims more than twice its setting.
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = MAX_PIXELS // 2, False
        level = photoshop.level
        photoshop.setLevel(logging.CRITICAL)
        for logger in loggers:
            logger.addFilter(mute)
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = before
            photoshop.setLevel(level)
            for logger in loggers:
                logger.removeFilter(mute)


def _to_floats(samples: np.ndarray, path: PathLike) -> np.ndarray:
    if samples.dtype.kind == "u":
        check_memory(4 * samples.size, str(path), "Crop or reduce it.")
        return np.divide(samples, np.iinfo(samples.dtype).max, dtype=np.float32, order="C")
    with np.errstate(over="ignore"):
        floats = np.require(samples, np.float32, ["C", "W"])
    low, high = floats.min(), floats.max()
    if np.isnan(low):
        raise InputError(f"{path} has NaN pixels. Fill them in, and save it again.")
    if low < -_NO_DATA or _NO_DATA < high < np.inf:
        raise InputError(
            f"{path} has pixels with no data, marked {low if low < -_NO_DATA else high:g}. "
            "Fill them in, or crop them away."
        )
    if high == np.inf:  # a highlight that overflowed
        floats.clip(None, floats.max(initial=1, where=floats < _NO_DATA), out=floats)
    return floats


def _diagnose(head: bytes, error: Exception) -> str:
    """What is wrong with a file that starts with `head`, and the way out."""
    if isinstance(error, Image.DecompressionBombError):
        limit = MAX_PIXELS // 10**6
        return f"has more than {limit} megapixels, the most that texjax reads. Crop or reduce it."
    if not head:
        return "is empty. Download or export it again."
    if head[4:].startswith(_HEIC_BRANDS):
        return "is cut short, or is a kind of HEIC that texjax can't read. Export it as JPEG."
    if isinstance(error, NotImplementedError) and head.startswith(b"DDS "):
        return "is a kind of DDS that texjax can't read. Export it as PNG or OpenEXR."
    if b"<html" in head.lower() or b"<!doctype html" in head.lower():
        return (
            "is a web page, not a picture. Open it in a browser, and save the picture from there."
        )
    known = head.startswith(_OTHER_SIGNATURES) or head[4:].startswith(b"ftypavi")
    if isinstance(error, Image.UnidentifiedImageError) and not known:
        return f"is not a {_FORMATS} picture. Export it as one of those."
    return "is cut short or damaged. Download or export it again."
