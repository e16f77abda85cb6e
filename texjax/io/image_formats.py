"""Decoding each picture format but TIFF into samples, a profile and metadata.

Pillow does most, with help where it would lose depth or misread alpha. HEIC goes through libheif,
PSD through psd-tools, and OpenEXR through its own library. The encoders for what Pillow can't
write are here too. Any library but Pillow is imported only for the files that need it.
"""

import io
import os
import struct
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import ExifTags, Image

from texjax.errors import InputError
from texjax.io.colour_spaces import SRGB, cicp_profile, cmyk_to_rgb, make_profile
from texjax.io.files import PathLike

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

# TGA has no signature, so it is tried after the usual ones. Pillow loads all its plug-ins to find
# one that is not among the first four.
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "AVIF", "DDS", "TGA")
_PNG_DEPTH = 24  # this and the next four are places in the file
_TGA_DESCRIPTOR = 17
_DDS_FLAGS, _DDS_BITS, _DXGI_FORMAT = 80, 88, 128
_UNCOMPRESSED = 0x40
_BC6H = 94, 95, 96  # DDS's compressed half floats
_TGA_FOOTER, _TGA_ATTRIBUTES = 26, 494
_BAND_PIXELS = 2**22

PNG_LEVEL = 1  # of compression

_SIGNATURE_BYTES, _HEADER_BYTES = 8, 33
_CHUNK_SIZES = {b"cICP": 4, b"gAMA": 4, b"cHRM": 32, b"sRGB": 1}
_UNIT = 100_000  # of gAMA's and cHRM's numbers
_METRE = 39.3700787  # inches

_PSD_COLOURS = {"BITMAP": 1, "GRAYSCALE": 1, "DUOTONE": 1, "INDEXED": 3, "RGB": 3, "CMYK": 4}
_EXR_NAMES = {1: "Y", 2: "YA", 3: "RGB", 4: "RGBA"}
_EXR_LAYOUTS = "RGBA", "RGB", "XYZ", "RG", "XY", "YA"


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


def decode_with_pillow(file: BinaryIO, head: bytes) -> Decoded:
    """The first frame. `head` is the start of the file."""
    with Image.open(file, formats=_PILLOW_FORMATS) as image:
        image.load()
        samples = np.atleast_3d(_samples(image, file, head))
        profile, channels = image.info.get("icc_profile"), samples.shape[2]
        orientation, exif = read_exif(image.getexif)
        metadata = Metadata(image.info.get("dpi"), exif)
        if image.format == "PNG":
            profile, chunks = _png_colour_space(file, profile, channels)
            metadata = metadata._replace(colour_chunks=chunks)
        elif image.format == "AVIF" and not profile and (box := head.partition(b"colrnclx")[2]):
            profile = cicp_profile(int.from_bytes(box[:2]), int.from_bytes(box[2:4]), channels)
        elif not _states_dpi(image):
            metadata = metadata._replace(dpi=None)
        extra = (
            image.format == "TGA" and image.mode in ("LA", "RGBA") and not _has_alpha(file, head)
        )
        return Decoded(samples, profile, orientation, metadata, extra)


def _samples(image: Image.Image, file: BinaryIO, head: bytes) -> np.ndarray:
    file.seek(0)
    colour_keyed = image.mode != "P" and "transparency" in image.info
    if image.format == "PNG" and (head[_PNG_DEPTH] == 16 or colour_keyed):
        import imagecodecs  # Pillow cuts 16 bits to 8, and misses a colour key at some depths.

        return imagecodecs.png_decode(file.read())
    if image.format == "AVIF" and (depth := _av1_depth(head)) > 8:
        import imagecodecs

        return in_16_bits(imagecodecs.avif_decode(file.read(), index=0) << 16 - depth, depth)
    if image.format == "DDS" and head[84:88] == b"DX10" and head[_DXGI_FORMAT] in _BC6H:
        import imagecodecs

        return np.reshape(imagecodecs.dds_decode(file.read()), (-1, *image.size[::-1], 3))[0]
    if image.format == "DDS" and head[_DDS_FLAGS] & _UNCOMPRESSED:
        size = _DXGI_FORMAT + image.width * image.height * head[_DDS_BITS] // 8
        if file.seek(0, os.SEEK_END) < size:
            raise EOFError  # Pillow 11 would make the rest black.
    if image.mode == "CMYK":
        return cmyk_to_rgb(np.asarray(image), image.info.get("icc_profile"))
    if image.mode == "1":
        image = image.convert("L")
    elif image.mode not in ("L", "LA", "RGB", "RGBA"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    return _in_bands(image)


def in_16_bits(samples: np.ndarray, depth: int) -> np.ndarray:
    """Stretch samples that are in the top `depth` bits, so that white is 65535."""
    return samples | samples >> depth


def _in_bands(image: Image.Image) -> np.ndarray:
    """As `np.asarray`, which would hold two more copies on the way."""
    samples = np.empty((image.height, image.width, len(image.mode)), np.uint8)
    rows = max(_BAND_PIXELS // image.width, 1)
    for top in range(0, image.height, rows):
        band = image.crop((0, top, image.width, min(top + rows, image.height)))
        samples[top : top + rows] = np.atleast_3d(np.asarray(band))
    return samples


def _av1_depth(head: bytes) -> int:
    flags = head.partition(b"av1C")[2][2:3] or b"\0"
    return 8 if not flags[0] & 0x40 else 12 if flags[0] & 0x20 else 10


def _states_dpi(image: Image.Image) -> bool:
    """Pillow gives 72 dpi to a JPEG whose EXIF has none."""
    if image.format not in ("JPEG", "MPO") or image.info.get("jfif_unit"):
        return True
    return image.info.get("dpi") != (72, 72) or 282 in image.getexif()


def _has_alpha(tga: BinaryIO, head: bytes) -> bool:
    """By the attributes type in the extension area if there is one, or else by the alpha bits."""
    tga.seek(max(tga.seek(0, os.SEEK_END) - _TGA_FOOTER, 0))
    footer = tga.read()
    if footer[8:] == b"TRUEVISION-XFILE.\0" and (area := int.from_bytes(footer[:4], "little")):
        tga.seek(area + _TGA_ATTRIBUTES)
        return tga.read(1) in (b"\3", b"\4")
    return bool(head[_TGA_DESCRIPTOR] & 0x0F)


def _png_colour_space(
    file: BinaryIO, embedded: bytes | None, channels: int
) -> tuple[bytes | None, tuple[tuple[bytes, bytes], ...]]:
    """The profile, and any chunks that it was made from.

    As in PNG's third edition, cICP outranks iCCP, then sRGB, and gAMA and cHRM come last.
    """
    chunks = _colour_chunks(file)
    if code_points := chunks.get(b"cICP"):
        primaries, transfer, _, full_range = code_points
        profile = cicp_profile(primaries, transfer, channels, full_range=bool(full_range))
        return profile, ((b"cICP", code_points),) if profile else ()
    made = None if b"sRGB" in chunks else _gamma_profile(chunks, channels)
    # What texjax writes has both the chunks and the profile that it made from them.
    return (made, tuple(chunks.items())) if made and embedded in (None, made) else (embedded, ())


def _gamma_profile(chunks: dict[bytes, bytes], channels: int) -> bytes | None:
    gamma = _UNIT / (int.from_bytes(chunks.get(b"gAMA", b"")) or _UNIT / 2.2)
    points = np.frombuffer(chunks.get(b"cHRM", b""), ">u4") / _UNIT
    usual = not points.size or points[1::2].min() == 0 or np.allclose(points, SRGB, atol=2e-3)
    # Programs write a gamma of 2.2 to mean sRGB.
    if (abs(gamma - 2.2) < 0.03 and (usual or channels < 3)) or not 0.1 <= gamma <= 10:
        return None
    return make_profile(SRGB if usual else tuple(points), gamma, channels)


def encode_deep_png(
    file: BinaryIO, samples: np.ndarray, profile: bytes | None, metadata: Metadata
) -> None:
    """Pillow can't write 16-bit colour, and imagecodecs can't add chunks, so both help."""
    import imagecodecs
    from PIL.PngImagePlugin import putchunk

    # imagecodecs' own buffer is too small for narrow noise, where filter bytes add the most.
    room = (samples.nbytes + len(samples)) * 9 // 8 + 1024
    encoded = memoryview(imagecodecs.png_encode(samples, level=PNG_LEVEL, out=room))
    file.write(encoded[:_HEADER_BYTES])
    if profile:
        putchunk(file, b"iCCP", b"ICC profile\0\0", zlib.compress(profile))
    for name, content in metadata.colour_chunks:
        putchunk(file, name, content)
    if metadata.dpi:
        putchunk(file, b"pHYs", struct.pack(">IIB", *(round(d * _METRE) for d in metadata.dpi), 1))
    if metadata.exif:
        putchunk(file, b"eXIf", metadata.exif.removeprefix(b"Exif\0\0"))
    file.write(encoded[_HEADER_BYTES:])


def _colour_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    file.seek(_SIGNATURE_BYTES)
    chunks: dict[bytes, bytes] = {}
    while True:
        size, name = struct.unpack(">I4s", file.read(8))
        if name == b"IDAT":
            return chunks
        if _CHUNK_SIZES.get(name) == size:
            chunks[name], size = file.read(size), 0
        file.seek(size + 4, os.SEEK_CUR)


def decode_heic(file: BinaryIO) -> Decoded:
    """The primary picture. libheif turns it upright, so its EXIF's orientation is spent."""
    import pillow_heif

    photo = pillow_heif.open_heif(file, convert_hdr_to_8bit=False)
    check_area(photo.size[0] * photo.size[1])
    samples, info = np.atleast_3d(np.array(photo)), photo.info
    if samples.dtype != np.uint8:
        samples = in_16_bits(samples, info["bit_depth"])
    profile = info.get("icc_profile")
    if not profile and (numbers := info.get("nclx_profile")):
        primaries, transfer = numbers["color_primaries"], numbers["transfer_characteristics"]
        profile = cicp_profile(primaries, transfer, samples.shape[2])
    _, exif = read_exif(lambda: parse_exif(info["exif"]))
    return Decoded(samples, profile, metadata=Metadata(exif=exif))


def decode_psd(file: BinaryIO, head: bytes, path: PathLike) -> Decoded:
    """Of the channels after the colours, only the first is kept."""
    from psd_tools import PSDImage
    from psd_tools.api.utils import has_transparency
    from psd_tools.constants import ColorMode, Resource

    check_area(int.from_bytes(head[14:18]) * int.from_bytes(head[18:22]))
    document = PSDImage.open(file)
    if document.color_mode.name not in _PSD_COLOURS:
        raise InputError(f"{path} is a kind of PSD that texjax can't read. Convert it to RGB.")
    if not document.has_preview():
        raise InputError(
            f"{path} has no flattened picture. Save it with Maximize Compatibility, or export it."
        )
    resources = document.image_resources
    profile = resources.get_data(Resource.ICC_PROFILE)
    samples = document.numpy()[..., : _PSD_COLOURS[document.color_mode.name] + 1]
    if document.depth < 32:
        bits = max(document.depth, 8)
        samples = np.rint(samples.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
    if document.color_mode == ColorMode.CMYK:  # whose inks are stored inverted
        samples = np.dstack([cmyk_to_rgb(~samples[..., :4], profile), samples[..., 4:]])
    resolution = resources.get_data(Resource.RESOLUTION_INFO)
    dpi = (resolution.horizontal / 65536, resolution.vertical / 65536) if resolution else None
    _, exif = read_exif(lambda: parse_exif(resources.get_data(Resource.EXIF_DATA_1)))
    extra = samples.shape[2] % 2 == 0 and not has_transparency(document)
    return Decoded(samples, profile, metadata=Metadata(dpi, exif), extra=extra)


def decode_exr(path: PathLike) -> Decoded:
    """The first part's data window. OpenEXR's values are read and written as they are."""
    import OpenEXR

    with _muted():
        header = OpenEXR.File(os.fspath(path), header_only=True).header()
        low, high = np.array(header["dataWindow"], np.int64)
        check_area(int(np.prod(high - low + 1, dtype=np.float64)))
        names = _picture_channels([channel.name for channel in header["channels"]], path)
        channels = OpenEXR.File(os.fspath(path), separate_channels=True).channels()
    planes = [channels[name].pixels for name in names]
    if len(planes) == 2 and not names[1].upper().endswith("A"):
        planes.append(np.zeros_like(planes[0]))  # or the second would be taken for alpha
    return Decoded(np.stack(planes, axis=-1, dtype=np.float32), metadata=Metadata(linear=True))


def encode_exr(path: Path, pixels: np.ndarray) -> None:
    """Write (h, w, c) float32 pixels, losslessly compressed."""
    import OpenEXR

    planes = map(np.ascontiguousarray, np.moveaxis(pixels, -1, 0))
    channels = dict(zip(_EXR_NAMES[pixels.shape[2]], planes, strict=True))
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    try:
        OpenEXR.File(header, channels).write(os.fspath(path))
        with _muted():  # A write that fails as the file is closed raises nothing.
            OpenEXR.File(os.fspath(path)).channels()
    except (RuntimeError, ValueError) as error:
        raise OSError("the disk may be full") from error


def _picture_channels(names: Collection[str], path: PathLike) -> list[str]:
    """Those of the unnamed layer, or else of the only layer, or else of a renderer's main one."""
    layers: dict[str, dict[str, str]] = {}
    for name in names:
        layer, _, channel = name.rpartition(".")
        layers.setdefault(layer, {})[channel.upper()] = name
    main = [n for n in layers if not n or len(layers) == 1 or n.lower().endswith("combined")]
    channels = layers[min(main)] if main else {}
    if len(channels) == 1:
        return list(channels.values())
    for layout in _EXR_LAYOUTS:
        if channels.keys() >= set(layout) and "RY" not in channels:
            return [channels[letter] for letter in layout]
    raise InputError(
        f"{path} has the channels {', '.join(names):.200}, and texjax can't tell which are the "
        "picture. Export one layer, as grey or RGB."
    )


@contextmanager
def _muted() -> Iterator[None]:
    """The library prints its complaints about a damaged file, both from Python and from C."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere, redirect_stdout(io.StringIO()):
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
