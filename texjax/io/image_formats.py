"""Decoding each picture format but TIFF into samples, a profile and metadata.

OpenImageIO decodes PNG, JPEG, WebP, OpenEXR and a DDS of floats. Pillow reads the headers, as it
gives the EXIF whole, and decodes what OpenImageIO misreads: CMYK, and many kinds of BMP, GIF, TGA
and DDS. HEIC, AVIF and PSD have their own libraries. Each is imported only when it is needed.
"""

import math
import os
import re
import struct
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

import numpy as np
from PIL import Image

from texjax.errors import InputError
from texjax.io.colour_spaces import cicp_profile, cmyk_to_rgb, png_profile
from texjax.io.files import PathLike
from texjax.io.metadata import Metadata, parse_exif, read_tags

if TYPE_CHECKING:
    from OpenImageIO import ImageInput

MAX_PIXELS = 2**28

# How each format starts whose header Pillow reads, under the name of its plug-in.
_HEADERS = {
    "Png": b"\x89PNG",
    "Jpeg": b"\xff\xd8",
    "Bmp": b"BM",
    "Gif": b"GIF8",
    "Dds": b"DDS ",
    "WebP": b"RIFF....WEBP",
    "Avif": b"....ftyp.{,60}avi[fs]",
    "Tga": b".[\0\1][\1\2\3\t\n\v].{13}[\1\b\20\30 ]",  # It has few values for these bytes.
}
_DDS_OF_FLOATS = b"DDS .{80}DX10.{40}[\x5f\x60]"  # BC6H
_DDS_FLAGS, _DDS_BITS, _DDS_HEADER, _UNCOMPRESSED = 80, 88, 128, 0x40
_PNG_CHUNKS = b"cICP", b"gAMA", b"cHRM", b"sRGB", b"eXIf"
_TGA_DESCRIPTOR, _TGA_FOOTER, _TGA_ATTRIBUTES = 17, 26, 494  # places in the file
_PSD_COLOURS = {"BITMAP": 1, "GRAYSCALE": 1, "DUOTONE": 1, "INDEXED": 3, "RGB": 3, "CMYK": 4}
_EXR_LAYOUTS = "RGBA", "RGB", "XYZ", "RG", "XY", "YA"
_OPENING = threading.Lock()


class Decoded(NamedTuple):
    """A file's (h, w, c) samples, grey or RGB with any alpha last, and all else that it holds."""

    samples: np.ndarray
    profile: bytes | None = None
    orientation: int = 1
    metadata: Metadata = Metadata()
    layers: Mapping[str, np.ndarray] = {}  # OpenEXR's others, or channels that are not alpha
    pages: int = 1


class UnknownFormatError(Exception):
    """No decoder that we use takes the file for its own."""


def check_area(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise Image.DecompressionBombError


def bands_of(samples: np.ndarray, first: int) -> dict[str, np.ndarray]:
    """Name the channels from index `first` on, as layers."""
    return {f"band{n + 1}": samples[..., n : n + 1] for n in range(first, samples.shape[2])}


@contextmanager
def opened(path: PathLike, file: BinaryIO) -> Iterator["ImageInput"]:
    """Open a file with OpenImageIO, and fail on any complaint: it would fill in a cut JPEG."""
    import OpenImageIO as oiio  # noqa: N813

    as_stored, name = oiio.ImageSpec(), os.fspath(path)
    as_stored["oiio:UnassociatedAlpha"], as_stored["oiio:reorient"] = 1, 0
    if re.search("[\udc80-\udcff]", name):  # It takes no name that isn't UTF-8.
        name = f"/dev/fd/{file.fileno()}"
    with _OPENING:  # Its other reader of OpenEXR prints its complaints, and the choice is global.
        chosen = oiio.get_int_attribute("openexr:core")
        oiio.attribute("openexr:core", 1)
        reader = oiio.ImageInput.open(name, as_stored)
        oiio.attribute("openexr:core", chosen)
    if not reader:
        raise OSError(oiio.geterror())
    with closing(reader):
        try:
            yield reader
        finally:
            complaint = reader.geterror()
    if complaint:
        raise OSError(complaint)


def _read(
    reader: "ImageInput", part: int = 0, channels: range | None = None, kind: str = "unknown"
) -> np.ndarray:
    """Read samples as a `kind` of number, which by default is the file's own."""
    channels = channels or range(reader.spec(part).nchannels)
    if (samples := reader.read_image(part, 0, channels.start, channels.stop, kind)) is None:
        raise EOFError
    return samples


def decode(file: BinaryIO, head: bytes, path: PathLike) -> Decoded:
    """Decode the first frame of any format whose header Pillow reads."""
    kinds = [kind for kind, start in _HEADERS.items() if re.match(start, head, re.DOTALL)]
    if not kinds:
        raise UnknownFormatError
    # Unlike `Image.open`, the class itself heeds no limit that the caller may have set.
    image = getattr(import_module(f"PIL.{kinds[0]}ImagePlugin"), f"{kinds[0]}ImageFile")(file)
    check_area(image.width * image.height)
    info, chunks = image.info, _png_chunks(file) if image.format == "PNG" else {}
    samples, profile = _samples(image, file, head, path), info.get("icc_profile")
    if image.format == "TGA" and image.mode in ("LA", "RGBA") and not _has_alpha(file, head):
        return Decoded(samples[..., :-1], layers=bands_of(samples, samples.shape[2] - 1))
    if b"eXIf" in chunks:  # which may come after the pixels
        info["exif"] = chunks.pop(b"eXIf")
    orientation, exif = read_tags(lambda: Image.Image.getexif(image), info)
    # Pillow gives 72 dpi to a JPEG whose EXIF has none.
    unstated = image.format == "JPEG" and not info.get("jfif_unit") and info.get("dpi") == (72, 72)
    profile, made_from = png_profile(chunks, profile, samples.shape[2])
    if image.format == "AVIF" and not profile and (box := head.partition(b"colrnclx")[2]):
        profile = cicp_profile(int.from_bytes(box[:2]), int.from_bytes(box[2:4]), samples.shape[2])
    metadata = Metadata(None if unstated else info.get("dpi"), exif, made_from)
    return Decoded(samples, profile, orientation, metadata)


def _samples(image: Image.Image, file: BinaryIO, head: bytes, path: PathLike) -> np.ndarray:
    if image.format == "AVIF":
        return _decode_avif(file, head)
    if image.format in ("PNG", "JPEG", "WEBP") or re.match(_DDS_OF_FLOATS, head, re.DOTALL):
        try:
            with opened(path, file) as reader:
                samples = _read(reader)
            if image.mode != "CMYK":
                return samples
        except OSError as error:  # It also complains of the stray bytes that many cameras leave.
            if image.format != "JPEG" or "Premature end" in str(error):
                raise
    if image.format == "DDS" and head[_DDS_FLAGS] & _UNCOMPRESSED:
        size = _DDS_HEADER + image.width * image.height * head[_DDS_BITS] // 8
        if os.fstat(file.fileno()).st_size < size:
            raise EOFError  # Pillow 11 would make the rest black.
    if image.mode == "CMYK":
        return cmyk_to_rgb(np.asarray(image), image.info.get("icc_profile"))
    if image.mode not in ("L", "LA", "RGB", "RGBA"):
        colours = "RGBA" if image.has_transparency_data else "RGB"
        image = image.convert("L" if image.mode == "1" else colours)
    return np.atleast_3d(np.asarray(image))


def _png_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """Read the chunks of colour and EXIF, and fail on a cut file before libpng prints of it."""
    end, chunks, pixels = file.seek(0, os.SEEK_END), {}, False
    file.seek(8)
    while len(start := file.read(8)) == 8 and (name := start[4:]) != b"IEND":
        after, pixels = file.tell() + int.from_bytes(start[:4]) + 4, pixels or name == b"IDAT"
        if after > end:
            raise EOFError
        if name in _PNG_CHUNKS and (name == b"eXIf" or not pixels):
            chunks[name] = file.read(after - 4 - file.tell())
        file.seek(after)
    return chunks


def _has_alpha(tga: BinaryIO, head: bytes) -> bool:
    """Go by the attributes type in the extension area if there is one, or else the alpha bits."""
    tga.seek(max(tga.seek(0, os.SEEK_END) - _TGA_FOOTER, 0))
    footer = tga.read()
    if footer[8:] == b"TRUEVISION-XFILE.\0" and (area := struct.unpack_from("<I", footer)[0]):
        tga.seek(area + _TGA_ATTRIBUTES)
        return tga.read(1) in (b"\3", b"\4")
    return bool(head[_TGA_DESCRIPTOR] & 0x0F)


def _exr_channels(file: BinaryIO, path: PathLike) -> Iterator[tuple[str, np.ndarray]]:
    """Yield every channel of every part, each named as layer.channel if it is in a layer."""
    with opened(path, file) as reader:
        count = 0
        for part in range(reader.spec().get_int_attribute("oiio:subimages", 1)):
            spec = reader.spec(part)
            if spec.deep or "RY" in spec.channelnames:
                raise InputError(f"{path} is a kind of OpenEXR that texjax can't read. Use RGB.")
            check_area(spec.image_pixels() * math.ceil((count := count + spec.nchannels) / 16))
            planes = _read(reader, part, kind="float")
            for at, name in enumerate(spec.channelnames):
                if str(spec.channelformat(at)) == "uint":  # objects' numbers, which it has scaled
                    planes[..., at] = _read(reader, part, range(at, at + 1), "uint")[..., 0]
                yield f"{spec['name']}.{name}" if part else name, planes[..., at]


def decode_exr(file: BinaryIO, path: PathLike) -> Decoded:
    """Take for the picture the unnamed layer, or else the only one, or a renderer's main one."""
    groups: defaultdict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for name, plane in (every := dict(_exr_channels(file, path))).items():
        layer, _, channel = name.rpartition(".")
        groups[layer][channel if channel.upper() in groups[layer] else channel.upper()] = plane
    layers = {}
    for layer, channels in groups.items():
        alone = list(channels) if len(channels) == 1 else []
        if layout := next((each for each in _EXR_LAYOUTS if channels.keys() >= set(each)), alone):
            planes = [channels.pop(letter) for letter in layout]
            blue = [np.zeros_like(planes[0])] * (
                layout in ("RG", "XY")
            )  # or y would pass for alpha
            layers[layer] = np.dstack(planes + blue)
        layers |= {f"{layer}.{name}".lstrip("."): x[..., None] for name, x in channels.items()}
    main = [n for n in groups if not n or len(groups) == 1 or n.lower().endswith("combined")]
    if not main or min(main) not in layers:
        raise InputError(
            f"{path} has the channels {', '.join(every):.200}, and texjax can't tell which are the "
            "picture. Export one layer, as grey or RGB."
        )
    return Decoded(layers.pop(min(main)), metadata=Metadata(linear=True), layers=layers)


def _in_16_bits(samples: np.ndarray, depth: int) -> np.ndarray:
    """Stretch samples that are in the top `depth` bits, so that white is 65535."""
    return samples | samples >> depth


def _decode_avif(file: BinaryIO, head: bytes) -> np.ndarray:
    import imagecodecs  # Pillow would cut it to 8 bits.

    file.seek(0)
    samples = np.atleast_3d(imagecodecs.avif_decode(file.read(), index=0))
    if samples.dtype == np.uint8:
        return samples
    depth = 12 if head.partition(b"av1C")[2][2] & 0x20 else 10
    return _in_16_bits(samples << 16 - depth, depth)


def decode_heic(file: BinaryIO) -> Decoded:
    """Decode the primary picture. libheif turns it upright, so its EXIF's orientation is spent."""
    import pi_heif

    photo = pi_heif.open_heif(file, convert_hdr_to_8bit=False)
    check_area(photo.size[0] * photo.size[1])
    samples, info = np.atleast_3d(np.array(photo)), photo.info
    if samples.dtype != np.uint8:
        samples = _in_16_bits(samples, info["bit_depth"])
    profile = info.get("icc_profile")
    if not profile and (numbers := info.get("nclx_profile")):
        primaries, transfer = numbers["color_primaries"], numbers["transfer_characteristics"]
        profile = cicp_profile(primaries, transfer, samples.shape[2])
    _, exif = read_tags(lambda: parse_exif(info["exif"]), info)
    return Decoded(samples, profile, metadata=Metadata(exif=exif))


def decode_psd(file: BinaryIO, head: bytes, path: PathLike) -> Decoded:
    """Decode the flattened picture, and the channels after it."""
    from psd_tools import PSDImage
    from psd_tools.api.utils import has_transparency
    from psd_tools.constants import ColorMode, Resource

    check_area(int.from_bytes(head[14:18]) * int.from_bytes(head[18:22]))
    document = PSDImage.open(file)
    if not (colours := _PSD_COLOURS.get(document.color_mode.name)):
        raise InputError(f"{path} is a kind of PSD that texjax can't read. Convert it to RGB.")
    if not document.has_preview():
        raise InputError(
            f"{path} has no flattened picture. Save it with Maximize Compatibility, or export it."
        )
    stored, samples = document.image_resources.get_data, document.numpy()[..., : colours + 1]
    profile, resolution = stored(Resource.ICC_PROFILE), stored(Resource.RESOLUTION_INFO)
    if document.depth < 32:
        bits = max(document.depth, 8)
        samples = np.rint(samples.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
    if document.color_mode == ColorMode.CMYK:  # whose inks are stored inverted
        samples = np.dstack([cmyk_to_rgb(~samples[..., :4], profile), samples[..., 4:]])
    dpi = (resolution.horizontal / 65536, resolution.vertical / 65536) if resolution else None
    xmp = {"xmp": stored(Resource.XMP_METADATA)}
    _, exif = read_tags(lambda: parse_exif(stored(Resource.EXIF_DATA_1)), xmp)
    own = min(colours, 3) + has_transparency(document)
    return Decoded(samples[..., :own], profile, 1, Metadata(dpi, exif), bands_of(samples, own))
