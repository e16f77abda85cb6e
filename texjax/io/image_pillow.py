"""The formats that Pillow decodes, with other help where it would lose depth or misread alpha."""

import os
from typing import BinaryIO

import numpy as np
from PIL import Image

from texjax.io import image_png
from texjax.io.image_metadata import Decoded, Metadata, read_exif
from texjax.io.image_profiles import cicp_profile, cmyk_to_rgb

# TGA has no signature, so it is tried after the usual ones. Pillow loads all its plug-ins to find
# one that is not among the first four.
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "AVIF", "DDS", "TGA")
_PNG_DEPTH = 24  # this and the next four are places in the file
_TGA_DESCRIPTOR = 17
_DDS_FLAGS, _DDS_BITS, _DXGI_FORMAT = 80, 88, 128
_UNCOMPRESSED = 0x40
_BC6H = 94, 95, 96  # DDS's compressed half floats
_TGA_FOOTER, _TGA_ATTRIBUTES = 26, 494
_BAND_PIXELS = 2**22


def decode_with_pillow(file: BinaryIO, head: bytes) -> Decoded:
    """The first frame. `head` is the start of the file."""
    with Image.open(file, formats=_FORMATS) as image:
        image.load()
        samples = np.atleast_3d(_samples(image, file, head))
        profile, channels = image.info.get("icc_profile"), samples.shape[2]
        orientation, exif = read_exif(image.getexif)
        metadata = Metadata(image.info.get("dpi"), exif)
        if image.format == "PNG":
            profile, chunks = image_png.colour_space(file, profile, channels)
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
