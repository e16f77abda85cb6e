"""Reading a picture file as upright floats, or saying what is wrong with it.

JAX is never imported here, so that the command can refuse a mistake at once.
"""

from collections.abc import Mapping, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from texjax.errors import InputError
from texjax.inputs.memory import check_memory
from texjax.io import image_formats as formats
from texjax.io.colour_spaces import describes, is_coverage, to_srgb, unpremultiplied
from texjax.io.files import PathLike, open_input
from texjax.io.metadata import Metadata, without_place

_FORMATS = "PNG, JPEG, TIFF, WebP, BMP, TGA, OpenEXR, HEIC, AVIF, GIF, DDS or PSD"
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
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
    layers: Mapping[str, np.ndarray] = {}
    """By name: OpenEXR's other layers, or bands, which are channels that aren't colour or alpha."""
    pages: int = 1
    """How many a TIFF has. Only the first is read."""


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


def read_metadata(path: PathLike, *, keep_location: bool = False) -> Metadata:
    """Read a picture's dpi, EXIF and the like, for `write_image` to put into a retouched copy.

    Where a photo was taken is left out, unless `keep_location` is true.
    """
    return read_file(path, voids=True, keep_location=keep_location).metadata


def read_file(
    path: PathLike, *, data: bool = False, voids: bool = False, keep_location: bool = False
) -> PictureFile:
    """Read all of a file. An alpha of `data` scales nothing. `voids` are NaN, and else refused."""
    with open_input(path, "a picture") as file:
        head = file.read(_HEAD_BYTES)
        file.seek(0)
        try:
            samples, profile, orientation, metadata, layers, pages = _decode(file, head, path)
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # Decoders meet damage with every kind of exception.
            raise InputError(f"{path} {_diagnose(head[:512], error)}") from error
    swap, row_step, column_step = _UPRIGHT.get(orientation, _UPRIGHT[1])
    marks = []

    def floats(samples: np.ndarray) -> np.ndarray:
        upright = (samples.swapaxes(0, 1) if swap else samples)[::row_step, ::column_step]
        pixels, mark = _to_floats(upright, metadata.no_data, path, voids)
        marks.append(mark)
        return pixels

    pixels, layers = floats(samples), {name: floats(layer) for name, layer in layers.items()}
    if metadata.linear and is_coverage(pixels):
        # No colour that was multiplied by its alpha is above that, unless the picture is HDR.
        above = (pixels[..., :-1] > pixels[..., -1:] + 0.02).any(-1).mean() > 0.01
        metadata = metadata._replace(packed=data or bool(above and pixels.max() <= 1))
        pixels = pixels if metadata.packed else unpremultiplied(pixels)
    dpi = None
    if metadata.dpi and all(1 < each < 10**6 for each in map(float, metadata.dpi)):
        dpi = float(metadata.dpi[swap]), float(metadata.dpi[not swap])
    no_data = next((mark for mark in (metadata.no_data, *marks) if mark is not None), None)
    metadata = metadata._replace(dpi=dpi, no_data=no_data)
    bits = 8 * samples.itemsize if samples.dtype.name in ("uint8", "uint16") else 32
    picture = Picture(pixels, bits, profile if describes(profile, samples.shape[2]) else None)
    metadata = metadata if keep_location else without_place(metadata)
    return PictureFile(picture, metadata, layers, pages)


def _decode(file: BinaryIO, head: bytes, path: PathLike) -> formats.Decoded:
    if head.startswith(_TIFF_SIGNATURES):
        from texjax.io.image_tiff import decode_tiff

        return decode_tiff(file, path)
    if head.startswith(b"v/1\1"):
        return formats.decode_exr(file, path)
    if head.startswith(b"8BPS"):
        return formats.decode_psd(file, head, path)
    if head[4:].startswith(_HEIC_BRANDS) and b"avif" not in head[: int.from_bytes(head[:4])]:
        return formats.decode_heic(file)
    return formats.decode(file, head, path)


def _to_floats(
    samples: np.ndarray, no_data: float | None, path: PathLike, voids: bool
) -> tuple[np.ndarray, float | None]:
    """Return shares of the type's largest value, with NaN in voids, and what had marked those."""
    check_memory(4 * samples.size, str(path), "Crop or reduce it.")
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    with np.errstate(over="ignore"):
        floats = np.require(samples, np.float32, ["C", "W"])
        floats /= np.float32(white)
        # GDAL gives many a photo a no-data value of 0, which is also its black.
        missing = (samples == no_data).all(-1) if no_data or (voids and no_data == 0) else False
    if white == 1 and not -_NO_DATA < floats.min() <= floats.max() < _NO_DATA:
        overflowed = floats == np.inf  # a highlight, and no void
        floats[overflowed] = floats.max(initial=1, where=floats < _NO_DATA)
        missing = missing | ~(abs(floats) < _NO_DATA).all(-1)
    if not np.any(missing):
        return floats, None
    first = samples[np.unravel_index(np.argmax(missing), samples.shape[:2])]
    mark = float(first[np.argmax(abs(first))])
    if not voids:
        raise InputError(
            f"{path} has pixels with no data, marked {'NaN' if np.isnan(mark) else f'{mark:g}'}. "
            "Fill them in with texjax inpaint, or crop them away."
        )
    floats[missing] = np.nan
    return floats, mark


def _diagnose(head: bytes, error: Exception) -> str:
    """Say what is wrong with a file that starts with `head`, and the way out."""
    if isinstance(error, Image.DecompressionBombError):
        limit = formats.MAX_PIXELS // 10**6
        return f"has more than {limit} megapixels, the most that texjax reads. Crop or reduce it."
    if not head:
        return "is empty. Download or export it again."
    if head[4:].startswith(_HEIC_BRANDS):
        return "is cut short, or is a kind of HEIC that texjax can't read. Export it as JPEG."
    if head.startswith(b"DDS "):
        return "is cut short, or is a kind of DDS that texjax can't read. Export it as PNG."
    if b"<html" in head.lower() or b"<!doctype html" in head.lower():
        return (
            "is a web page, not a picture. Open it in a browser, and save the picture from there."
        )
    if isinstance(error, formats.UnknownFormatError):
        return f"is not a {_FORMATS} picture. Export it as one of those."
    return "is cut short or damaged. Download or export it again."
