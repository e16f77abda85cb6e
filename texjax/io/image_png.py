"""The parts of PNG that Pillow leaves out: 16-bit colour, and chunks that name a colour space."""

import os
import struct
import zlib
from typing import BinaryIO

import numpy as np

from texjax.io import cicp
from texjax.io.image_metadata import Metadata
from texjax.io.image_profiles import cicp_profile, make_profile

LEVEL = 1  # of compression

_SIGNATURE_BYTES, _HEADER_BYTES = 8, 33
_SIZES = {b"cICP": 4, b"gAMA": 4, b"cHRM": 32, b"sRGB": 1}
_UNIT = 100_000  # of gAMA's and cHRM's numbers
_METRE = 39.3700787  # inches


def colour_space(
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
    usual = not points.size or points[1::2].min() == 0 or np.allclose(points, cicp.SRGB, atol=2e-3)
    # Programs write a gamma of 2.2 to mean sRGB.
    if (abs(gamma - 2.2) < 0.03 and (usual or channels < 3)) or not 0.1 <= gamma <= 10:
        return None
    return make_profile(cicp.SRGB if usual else tuple(points), gamma, channels)


def encode_deep(
    file: BinaryIO, samples: np.ndarray, profile: bytes | None, metadata: Metadata
) -> None:
    """Pillow can't write 16-bit colour, and imagecodecs can't add chunks, so both help."""
    import imagecodecs
    from PIL.PngImagePlugin import putchunk

    # imagecodecs' own buffer is too small for narrow noise, where filter bytes add the most.
    room = (samples.nbytes + len(samples)) * 9 // 8 + 1024
    encoded = memoryview(imagecodecs.png_encode(samples, level=LEVEL, out=room))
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
        if _SIZES.get(name) == size:
            chunks[name], size = file.read(size), 0
        file.seek(size + 4, os.SEEK_CUR)
