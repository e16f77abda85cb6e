"""What a picture file holds beside its samples, and what each decoder gives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

Tag = ExifTags.Base

MAX_PIXELS = 2**28

# A TIFF's first directory also describes its layout, so only these tags are taken from any.
_DESCRIPTIVE = (
    Tag.ImageDescription,
    Tag.Make,
    Tag.Model,
    Tag.Software,
    Tag.DateTime,
    Tag.Artist,
    Tag.Copyright,
    Tag.Rating,
    *range(Tag.XPTitle, Tag.XPSubject + 1),
)
_LARGEST_EXIF = 65533  # bytes, in a JPEG


class Metadata(NamedTuple):
    """What `write_image` needs, beyond a `Picture`, to write a file like the one that was read."""

    dpi: tuple[float, float] | None = None
    """Across and down."""
    exif: bytes | None = None
    """For the upright picture, and without a thumbnail."""
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()
    """A PNG's `cICP`, `gAMA` and `cHRM`, if the profile was made from them."""
    integers: str | None = None
    """The NumPy type of signed or 32-bit samples. The pixels are shares of its largest value."""
    linear: bool = False
    """Whether the format's colours are linear light, though no profile says so."""


class Decoded(NamedTuple):
    """A file's (h, w, c) samples, grey or RGB with any alpha last: uint8, uint16 or floats."""

    samples: np.ndarray
    profile: bytes | None = None
    orientation: int = 1
    metadata: Metadata = Metadata()
    extra: bool = False  # whether the file says that the channel in alpha's place is not alpha


def check_area(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise Image.DecompressionBombError


def read_exif(load: Callable[[], Image.Exif]) -> tuple[int, bytes | None]:
    """The orientation, and the EXIF that suits the picture once it is upright."""
    orientation = 1
    try:
        tags = load()
        orientation = tags.get(Tag.Orientation, 1)
        return orientation, _upright_exif(tags, orientation)
    except Exception:  # Damaged EXIF is no reason to refuse sound pixels.
        return orientation, None


def parse_exif(exif: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    tags.load(exif or b"")
    return tags


def _upright_exif(tags: Image.Exif, orientation: int) -> bytes | None:
    """The thumbnail is left out, as it would still show whatever is retouched away."""
    kept = Image.Exif()
    kept.update({tag: tags[tag] for tag in _DESCRIPTIVE if tag in tags})
    camera, place = dict(tags.get_ifd(ExifTags.IFD.Exif)), tags.get_ifd(ExifTags.IFD.GPSInfo)
    camera.pop(ExifTags.IFD.Interop, None)
    camera.pop(Tag.MakerNote, None)  # It points to places in the old file, and may hold a preview.
    width, height = Tag.ExifImageWidth, Tag.ExifImageHeight
    if orientation in (5, 6, 7, 8) and width in camera and height in camera:
        camera[width], camera[height] = camera[height], camera[width]
    directories = {ExifTags.IFD.Exif: camera, ExifTags.IFD.GPSInfo: place}
    kept.update({tag: directory for tag, directory in directories.items() if directory})
    if not kept:
        return None
    kept[Tag.Orientation] = 1
    exif = kept.tobytes()
    return exif if len(exif) <= _LARGEST_EXIF else None
