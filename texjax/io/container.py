"""The `.texjax` file: its header, its checksum, and the codecs of its sections.

docs/formats.md describes the format. A size is checked before it is allocated.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import WebPImagePlugin

from texjax.errors import InputError
from texjax.io.clips import MOST_PIXELS, video_frame, video_library
from texjax.io.files import PathLike, open_input
from texjax.io.image_writing import as_pillow

VERSION = 1
BLOCK = 16  # pixels a side; WebP and H.264 have blocks of this size too
LOSSLESS = 101  # the quality above the best lossy one
# What a block holds. From STRUCTURE on, the number also counts the frames before it begins.
HOLE, SAMPLE, STRUCTURE = range(3)

_MAGIC = b"TEXJAX"
_HEADER = struct.Struct("<6sBBHHHIHI4I")
_LONGEST_SIDE, _LARGEST_FRAME, _MOST_FRAMES = 16383, 8192, 65000
_LARGEST_FILE = 1 << 31


class Packed(NamedTuple):
    """A file's contents, with the pictures still encoded."""

    shape: tuple[int, ...]  # (frames, h, w, channels)
    rate: Fraction  # 0 for a picture
    seed: int
    kinds: np.ndarray  # of each block
    kept: bytes
    tone: bytes = b""
    alpha: bytes = b""


def check_size(shape: tuple[int, ...], name: str) -> None:
    """Refuse a shape, (frames, h, w, channels), that is too large for the format."""
    frames, height, width, _ = shape
    if (
        max(height, width) > _LONGEST_SIDE
        or height * width > _LARGEST_FRAME**2
        or frames > _MOST_FRAMES
        or frames * height * width > MOST_PIXELS
    ):
        raise InputError(
            f"{name} has {frames} frame{'s' * (frames > 1)} of {width}x{height}. A .texjax file "
            f"holds at most {_LONGEST_SIDE} pixels a side, {_LARGEST_FRAME}² a frame, and "
            f"{MOST_PIXELS:,} in all."
        )


def pack(packed: Packed) -> bytes:
    """Write the header, the sections and the checksum."""
    frames, height, width, channels = packed.shape
    sections = zlib.compress(packed.kinds.astype("<u2").tobytes(), 9, -15), *packed[4:]
    numbers = channels, width, height, frames, *packed.rate.as_integer_ratio(), packed.seed
    body = _HEADER.pack(_MAGIC, VERSION, *numbers, *map(len, sections)) + b"".join(sections)
    return body + struct.pack("<I", zlib.crc32(body))


def unpack(data: bytes, name: str) -> Packed:
    """Check a file's bytes and split them into sections. Messages call the file by `name`."""
    _check_start(data, name)
    if len(data) < _HEADER.size:
        raise InputError(f"{name} is cut short. Copy it again.")
    _, _, channels, width, height, frames, ticks, seconds, seed, *sizes = _HEADER.unpack_from(data)
    if len(data) < _HEADER.size + sum(sizes) + 4:
        raise InputError(f"{name} is cut short or damaged. Copy it again.")
    if data[_HEADER.size + sum(sizes) :] != struct.pack("<I", zlib.crc32(data[:-4])):
        raise InputError(f"{name} is damaged: its checksum is wrong. Copy it again.")
    check_size(shape := (frames, height, width, channels), name)
    ends = np.cumsum([_HEADER.size, *sizes])
    kinds, *sections = (data[ends[n] : ends[n + 1]] for n in range(4))
    with decoding(name):
        blocks = -(-height // BLOCK), -(-width // BLOCK)
        _require(min(*shape, seconds) > 0 and channels <= 4 and (ticks > 0 or frames == 1))
        _require(not ticks or (channels % 2 == 1 and 0.01 <= ticks / seconds <= 1000))
        _require(bool(sections[2]) == (channels % 2 == 0))
        flat = zlib.decompressobj(-15).decompress(kinds, 2 * blocks[0] * blocks[1] + 2)
        grid = np.frombuffer(flat, "<u2").reshape(blocks).astype(np.int32)
        _require(grid.max() < STRUCTURE + frames)
        _require((grid == SAMPLE).any() or (grid == STRUCTURE).all())
    return Packed(shape, Fraction(ticks, seconds), seed, grid, *sections)


def read_bytes(path: PathLike) -> bytes:
    """Read all of a file, once its start shows that it is one of ours."""
    with open_input(path, "a .texjax file") as file:
        _check_start(start := file.read(_HEADER.size), str(path))
        claimed = sum(_HEADER.unpack(start)[-4:]) if len(start) == _HEADER.size else 0
        return start + file.read(min(claimed + 5, Path(path).stat().st_size, _LARGEST_FILE))


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Turn any complaint about a section into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, OSError, EOFError, SyntaxError, zlib.error) as error:
        raise InputError(f"{name} is damaged: its parts don't agree with its header.") from error


def encode_picture(pixels: np.ndarray, quality: int) -> bytes:
    lossless, file = quality == LOSSLESS, io.BytesIO()
    effort = 6 if pixels.size < 1 << 21 and not lossless else 3
    as_pillow(pixels).save(
        file, "WebP", quality=50 if lossless else quality, lossless=lossless, method=effort
    )
    return file.getvalue()


def decode_picture(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    _require(_webp_shape(data) == shape[:2])
    with WebPImagePlugin.WebPImageFile(io.BytesIO(data)) as picture:
        return np.atleast_3d(np.asarray(picture.convert("L" if shape[2] == 1 else "RGB")))


def encode_clip(frames: Iterator[np.ndarray], shape: tuple[int, ...], quality: int) -> bytes:
    """Encode frames as a bare H.264 stream. An odd side gets one more pixel."""
    codec = video_library("av").CodecContext.create("libx264", "w")
    padding = (0, shape[1] % 2), (0, shape[2] % 2), (0, 0)
    codec.height, codec.width = shape[1] + shape[1] % 2, shape[2] + shape[2] % 2
    codec.pix_fmt, codec.time_base, codec.thread_count = "yuv420p", Fraction(1, 25), 2
    codec.options = {"crf": f"{51 - 0.48 * quality:.2f}", "preset": "faster"}
    packets = []
    for number, pixels in enumerate(frames):
        frame = video_frame(np.pad(pixels, padding, "edge"))
        frame.pts = number
        packets += codec.encode(frame)
    return b"".join(map(bytes, packets + codec.encode(None)))


def decode_clip(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    av, (count, height, width, channels) = video_library("av"), shape
    frames: list[np.ndarray] = []
    codec = av.CodecContext.create("h264", "r")
    codec.options = {"max_pixels": str((height + 64) * (width + 128)), "err_detect": "explode"}
    try:
        for packet in [*codec.parse(data), *codec.parse(None), None]:
            for frame in codec.decode(packet):
                _require((frame.height, frame.width) == (height + height % 2, width + width % 2))
                _require(len(frames) < count)
                pixels = frame.to_ndarray(format="rgb24")[:height, :width]
                frames.append(pixels if channels == 3 else pixels[..., 1:2])
    except av.FFmpegError as error:
        raise ValueError from error
    _require(len(frames) == count)
    return np.stack(frames)


def _check_start(data: bytes, name: str) -> None:
    if not data or not _MAGIC.startswith(data[: len(_MAGIC)]):
        raise InputError(f"{name} is not a .texjax file. texjax compress makes one.")
    if len(data) > len(_MAGIC) and (version := data[len(_MAGIC)]) != VERSION:
        raise InputError(
            f"{name} has format version {version}, and this texjax reads {VERSION}. Upgrade texjax."
        )


def _webp_shape(data: bytes) -> tuple[int, int] | None:
    """Read the size in a simple WebP's header, as Pillow would allocate it on opening the file."""
    if len(data) >= 30 and data[8:16] == b"WEBPVP8 ":
        width, height = struct.unpack_from("<HH", data, 26)
        return height, width
    if len(data) >= 25 and data[8:16] == b"WEBPVP8L":
        (bits,) = struct.unpack_from("<I", data, 21)
        return (bits >> 14 & 0x3FFF) + 1, (bits & 0x3FFF) + 1
    return None


def _require(condition: object) -> None:
    if not condition:
        raise ValueError
