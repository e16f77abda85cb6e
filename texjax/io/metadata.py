"""What a file says about its picture, and which of that a retouched copy may keep.

A copy's EXIF is built anew from the tags that are known to be harmless. XMP and IPTC are never
copied, though the copyright and the place are taken from XMP if EXIF lacks them.
"""

import html
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from PIL import ExifTags, Image
from PIL.ExifTags import IFD, Base as Tag

# The first directory also describes a TIFF's layout, and `Artist` is often the camera's owner.
_DESCRIPTIVE = (
    *(Tag.ImageDescription, Tag.XPTitle, Tag.XPComment, Tag.XPKeywords, Tag.XPSubject, Tag.Rating),
    *(Tag.Make, Tag.Model, Tag.Software, Tag.DateTime, Tag.Copyright),
)
# Makers put serial numbers, places and previews in their notes, and in a user's comment too.
_PRIVATE = re.compile("Serial|Owner|Unique|Photographer|Editor|MakerNote|UserComment|Interop")
_LARGEST_EXIF = 65533  # bytes, in a JPEG
_XMP_RIGHTS = r"<dc:rights\b.*?<rdf:li\b[^>]*>([^<]+)"
_XMP_ANGLE = r"""exif:GPS{}(?:=["']|>)(\d+),([\d.]+)(?:,([\d.]+))?([NSEW])"""
TIE_POINTS, TRANSFORMATION = 33922, 34264  # the GeoTIFF tags that count pixels


class Metadata(NamedTuple):
    """What `write_image` needs, beyond a `Picture`, to write a file like the one that was read."""

    dpi: tuple[float, float] | None = None
    """Across and down."""
    exif: bytes | None = None
    """For the upright picture, with no thumbnail, serial number, owner or maker's note."""
    colour_chunks: tuple[tuple[bytes, bytes], ...] = ()
    """A PNG's `cICP`, `gAMA` and `cHRM`, if the profile was made from them."""
    integers: str | None = None
    """The NumPy type of signed or 32-bit samples. The pixels are shares of its largest value."""
    linear: bool = False
    """Whether the format's colours are linear light, though no profile says so."""
    packed: bool = False
    """Whether an OpenEXR file's alpha is data, by which the colours are not multiplied."""
    geo: tuple[tuple[int, int, Any], ...] = ()
    """A GeoTIFF's place on Earth, as each tag's number, type and value."""
    no_data: float | None = None
    """The value that stands for a void, which is NaN among the pixels."""


def parse_exif(exif: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    tags.load(exif or b"")
    return tags


def read_tags(load: Callable[[], Image.Exif], info: Mapping[Any, Any]) -> tuple[int, bytes | None]:
    """Return the orientation, and the EXIF of the upright picture. `info` is as Pillow's."""
    orientation = 1
    try:
        tags, xmp = load(), bytes(info.get("xmp") or b"").decode(errors="replace")
        orientation = tags.get(Tag.Orientation, 1)
        camera = {
            tag: value
            for tag, value in tags.get_ifd(IFD.Exif).items()
            if tag in ExifTags.TAGS and not _PRIVATE.search(ExifTags.TAGS[tag])
        }
        width, height = Tag.ExifImageWidth, Tag.ExifImageHeight
        if orientation in (5, 6, 7, 8) and width in camera and height in camera:
            camera[width], camera[height] = camera[height], camera[width]
        rights = re.search(_XMP_RIGHTS, xmp, re.DOTALL)
        notice = html.unescape(rights[1]) if rights else info.get("Copyright", "")
        kept: dict[int, object] = {Tag.Copyright: notice.encode()}
        kept |= {tag: _as_stored(tags[tag]) for tag in _DESCRIPTIVE if tags.get(tag)}
        kept |= {IFD.Exif: camera, IFD.GPSInfo: tags.get_ifd(IFD.GPSInfo) or _place_in(xmp)}
        return orientation, _exif_of(kept)
    except Exception:  # Damaged EXIF is no reason to refuse sound pixels.
        return orientation, None


def without_place(metadata: Metadata) -> Metadata:
    """Drop where a photo was taken. A GeoTIFF's place stays, since that is its content."""
    tags = parse_exif(metadata.exif)
    kept: dict[int, object] = {tag: _as_stored(tags[tag]) for tag in _DESCRIPTIVE if tag in tags}
    return metadata._replace(exif=_exif_of({**kept, IFD.Exif: tags.get_ifd(IFD.Exif)}))


def moved(metadata: Metadata, x: float, y: float) -> Metadata:
    """Keep a GeoTIFF's pixels in their place on Earth, once its top left one is at (x, y)."""

    def value(tag: int, old: Any) -> Any:
        if tag == TIE_POINTS:  # each of which is a column, a row and four other numbers
            return tuple(number + (x, y, 0, 0, 0, 0)[at % 6] for at, number in enumerate(old))
        if tag == TRANSFORMATION:  # a 4x4 matrix
            rows = (old[at : at + 4] for at in range(0, 16, 4))
            return tuple(n for a, b, c, d in rows for n in (a, b, c, d - a * x - b * y))
        return old

    return metadata._replace(geo=tuple((t, kind, value(t, old)) for t, kind, old in metadata.geo))


def _exif_of(tags: Mapping[int, object]) -> bytes | None:
    exif = Image.Exif()
    exif.update({tag: value for tag, value in tags.items() if value})
    if not exif:
        return None
    exif[Tag.Orientation] = 1
    return stored if len(stored := exif.tobytes()) <= _LARGEST_EXIF else None


def _as_stored(value: object) -> object:
    """Give text its bytes back. Pillow reads it as Latin-1, and would write © as a "?"."""
    return value.encode("latin-1") if isinstance(value, str) else value


def _place_in(xmp: str) -> dict[int, object]:
    """Return XMP's latitude and longitude as EXIF's tags: a letter and an angle for each."""
    tags: dict[int, object] = {}
    for tag, name in (1, "Latitude"), (3, "Longitude"):
        if found := re.search(_XMP_ANGLE.format(name), xmp):
            tags |= {tag: found[4], tag + 1: tuple(float(n or 0) for n in found.groups()[:3])}
    return tags
