"""Reading and writing moving pictures: video files, folders of frames, and animations that loop.

Video goes through PyAV a frame at a time, and is read as a player shows it: upright, with square
pixels, in sRGB.
"""

import itertools
import logging
import math
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from texjax.arrays import adopted
from texjax.errors import InputError, MissingFileError, require
from texjax.io.colour_spaces import WIDE_GAMUTS, is_srgb_curve, signal_to_srgb, to_srgb
from texjax.io.files import PathLike, check_writable, scratch_in, whole_file
from texjax.io.image_reading import in_srgb
from texjax.io.image_writing import as_pillow, write_image
from texjax.io.input_files import InputFiles

if TYPE_CHECKING:
    from av import VideoFrame, VideoStream

MOST_PIXELS = 1 << 28  # over all the frames that are held at once
DEFAULT_RATE = Fraction(25)

_PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".webp", ".bmp", ".tga", ".heic", ".avif")
_CLUTTER = ("lost+found", "System Volume Information", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini")
# FFmpeg would also open playlists, and follow them to other files and hosts.
_CONTAINERS = "mov,avi,matroska,gif"
_LONGEST_SIDE = 8192
_FASTEST_GIF = Fraction(50)  # it counts in hundredths of a second, and browsers want two or more

_BT709, _UNSPECIFIED, _BT2020 = 1, 2, 9  # in H.273's numbers
_LIMITED, _FULL = 1, 2  # FFmpeg's ranges
_WIDEST_PIXEL = 4

_ANIMATIONS = {".gif": "GIF", ".webp": "WebP", ".png": "PNG"}
_LONGEST_ANIMATED_SIDE = 16383


class _Format(NamedTuple):
    container: str
    codec: str
    pixels: str
    options: dict[str, str]
    even: bool = False  # needs even sides


_H264 = _Format("mp4", "libx264", "yuv420p", {"crf": "16", "preset": "fast"}, even=True)
_VP9 = {"crf": "18", "b": "0", "cpu-used": "4", "row-mt": "1"}
_FORMATS = {
    ".mp4": _H264,
    ".avi": _Format("avi", "mjpeg", "yuvj444p", {"qmin": "2", "qmax": "2"}),
    ".webm": _Format("webm", "libvpx-vp9", "yuv420p", _VP9),
    ".gif": _Format("gif", "gif", "pal8", {}),
}


class Clip(NamedTuple):
    """A moving picture, as `read_clip` gives it."""

    frames: np.ndarray
    """uint8, (frames, h, w, 3), or 1 channel from a folder of grey pictures."""
    rate: Fraction
    """Frames a second."""


def video_library(name: str) -> ModuleType:
    """Import a module of the video extra, or say how to install it."""
    return require(name, "video", "clips need")


def is_clip(path: PathLike) -> bool:
    """Tell whether a path is a clip, by its name alone."""
    return Path(path).is_dir() or Path(path).suffix.lower() in (*_FORMATS, ".mov", ".mkv", ".m4v")


def read_clip(
    path: PathLike, *, start: int = 0, count: int | None = None, scale: float = 1
) -> Clip:
    """Read an MP4, MOV, AVI, WebM, MKV or GIF file, or a folder of pictures in order of name.

    At most `count` frames are read, from number `start` on, and resized by `scale`. They stay in
    8 bits, a quarter of the size of floats. A folder has 25 frames a second.
    """
    if start < 0 or (count is not None and count < 1) or not 0 < scale <= 4:
        raise InputError("the start must be 0 or more, the count 1 or more, the scale 0 to 4.")
    if not Path(path).exists():
        raise MissingFileError(f"there is no file or folder {path}.")
    kept: list[np.ndarray] = []
    with _open_folder(Path(path)) if Path(path).is_dir() else _open_file(path) as (frames, rate):
        stop = None if count is None else start + count
        for frame in itertools.islice(_of_one_shape(frames, path), start, stop):
            kept.append(frame if scale == 1 else resized(frame, scale))
            if len(kept) * math.prod(kept[0].shape[:2]) > MOST_PIXELS:
                raise InputError(
                    f"{path} is too long to hold: at its size, {len(kept) - 1} frames fit. "
                    "Take fewer with --frames, or make them smaller with --scale."
                )
    if not kept:
        raise InputError(f"{path} has no frames{f' from number {start} on' if start else ''}.")
    return Clip(np.stack(kept), rate)


def check_clip_output(path: PathLike, shape: tuple[int, ...]) -> None:
    """Refuse now what `write_clip` would. A name with no suffix is a new or empty folder."""
    target, (height, width) = Path(path), shape[:2]
    if not target.suffix or target.is_dir():
        if target.exists() and (not target.is_dir() or any(map(_is_content, target.iterdir()))):
            raise InputError(f"{path} is not an empty folder. Name a new one for the frames.")
        return check_writable(target / "0.png" if target.exists() else target)
    check_writable(path)
    if (kind := _FORMATS.get(target.suffix.lower())) is None:
        raise InputError(
            f"can't write {path} as a clip. Use {', '.join(_FORMATS)}, or no suffix for a folder."
        )
    video_library("av")
    if kind.even and (height % 2 or width % 2):
        raise InputError(
            f"can't write {path} at {width}x{height}: browsers play an MP4 only if both sides are "
            "even. Choose such a size, or write .webm, .avi, .gif or a folder."
        )
    if max(height, width) > _LONGEST_SIDE:
        raise InputError(f"can't write {path} with over {_LONGEST_SIDE} pixels a side.")


def write_clip(
    path: PathLike, frames: Clip | Iterable[ArrayLike], *, rate: float | Fraction | None = None
) -> None:
    """Write frames, in 8 bits or in 0..1, as they come: to MP4, AVI, WebM, GIF or a folder.

    `frames` may be a `Clip`. The default rate is then its own, and otherwise 25 frames a second.
    """
    images, usual = frames if isinstance(frames, Clip) else (frames, DEFAULT_RATE)
    rate = playable_rate(path, usual if rate is None else rate)
    stream = _of_one_shape(map(eight_bits, images), path)
    if (first := next(stream, None)) is None:
        raise InputError(f"can't write {path} from no frames.")
    check_clip_output(path, first.shape)
    stream, target = itertools.chain([first], stream), Path(path)
    if not target.suffix or target.is_dir():
        _to_folder(target.resolve(), stream)
    else:
        _to_file(target, stream, first.shape, rate)


def check_animation(path: PathLike, frames: int, shape: tuple[int, int]) -> None:
    """Refuse now what `write_animation` would, which holds all the frames in memory."""
    check_writable(path)
    if Path(path).suffix.lower() not in _ANIMATIONS:
        raise InputError(f"can't write {path} as an animation. Use {', '.join(_ANIMATIONS)}.")
    if frames * shape[0] * shape[1] > MOST_PIXELS or max(shape) > _LONGEST_ANIMATED_SIDE:
        raise InputError(
            f"{frames} frames of {shape[1]}x{shape[0]} are too much for {path}. "
            "Choose fewer frames or a smaller size."
        )


def write_animation(
    path: PathLike, frames: Iterable[ArrayLike], *, rate: float = 12.5, profile: bytes | None = None
) -> None:
    """Write a GIF, WebP or PNG that loops, at `rate` frames a second, in sRGB.

    Frames are (h, w, c), in 8 bits or in 0..1. `profile` is the ICC profile of their colours.
    """
    duration = round(1000 / playable_rate(path, rate))
    pictures = [as_pillow(to_srgb(eight_bits(frame), profile)) for frame in frames]
    if not pictures:
        raise InputError(f"can't write {path} from no frames.")
    check_animation(path, len(pictures), (pictures[0].height, pictures[0].width))
    (first, *rest), kind = pictures, _ANIMATIONS[Path(path).suffix.lower()]
    with whole_file(path) as scratch, scratch.open("wb") as file:
        first.save(
            file, kind, save_all=True, append_images=rest, duration=duration, loop=0, quality=90
        )


def checked_rate(rate: float | Fraction) -> Fraction:
    """Return a frame rate as the simple fraction that it stands for.

    >>> checked_rate(Fraction(1000000, 66667)), checked_rate(30000 / 1001)
    (Fraction(15, 1), Fraction(30000, 1001))
    """
    if not (isinstance(rate, int | float | Fraction) and 0.01 <= rate <= 1000):
        raise InputError(f"a clip must have from 0.01 to 1000 frames a second, not {rate}.")
    return Fraction(rate).limit_denominator(1001)


def playable_rate(path: PathLike, rate: float | Fraction) -> Fraction:
    """Return the checked rate, or the most that the file's format plays at."""
    if (rate := checked_rate(rate)) <= _FASTEST_GIF or Path(path).suffix.lower() != ".gif":
        return rate
    note = "%s is slowed to %s frames a second, the most for a GIF."
    logging.getLogger("texjax").warning(note, path, _FASTEST_GIF)
    return _FASTEST_GIF


def eight_bits(pixels: ArrayLike) -> np.ndarray:
    """Round an image in 0..1 to uint8. One that is uint8 already is returned as it is."""
    pixels = np.asarray(adopted(pixels))
    return pixels if pixels.dtype == np.uint8 else np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)


def video_frame(pixels: np.ndarray) -> "VideoFrame":
    rgb = np.repeat(pixels[..., :1], 3, -1) if pixels.shape[-1] < 3 else pixels[..., :3]
    return video_library("av").VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")


def resized(frame: np.ndarray, scale: float) -> np.ndarray:
    picture = as_pillow(frame)
    width, height = (max(round(scale * side), 1) for side in picture.size)
    return np.atleast_3d(np.asarray(picture.resize((width, height), Image.Resampling.LANCZOS)))


def _is_content(path: Path) -> bool:
    """Tell a user's file from those that systems leave in a folder that looks empty."""
    return not path.name.startswith(".") and path.name not in _CLUTTER


def _of_one_shape(frames: Iterator[np.ndarray], path: PathLike) -> Iterator[np.ndarray]:
    shape = None
    for number, frame in enumerate(frames):
        if frame.ndim != 3 or frame.shape != (shape := shape or frame.shape):
            raise InputError(
                f"frame {number} of {path} has shape {frame.shape}. "
                "All must have one (height, width, channels)."
            )
        yield frame


@contextmanager
def _open_folder(folder: Path) -> Iterator[tuple[Iterator[np.ndarray], Fraction]]:
    """Yield the frames, read on demand, and the rate. Numbers in names sort by their value."""

    def order(path: Path) -> str:
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.name)

    def frames() -> Iterator[np.ndarray]:
        for path in sorted(folder.iterdir(), key=order):
            if path.suffix.lower() in _PICTURES and not path.name.startswith("."):
                pixels = eight_bits(in_srgb(InputFiles().picture(str(path))).pixels)
                yield pixels[..., : 1 if pixels.shape[-1] < 3 else 3]

    yield frames(), DEFAULT_RATE


@contextmanager
def _open_file(path: PathLike) -> Iterator[tuple[Iterator[np.ndarray], Fraction]]:
    def frames() -> Iterator[np.ndarray]:
        for packet in container.demux(stream):
            if packet.is_corrupt:
                raise InputError(f"{path} is damaged or cut short. Copy it again.")
            for frame in packet.decode():
                yield _as_shown(frame, stream)

    av = video_library("av")
    try:
        with (
            Path(path).open("rb") as file,
            av.open(file, container_options={"format_whitelist": _CONTAINERS}) as container,
        ):
            if not container.streams.video or not container.streams.video[0].codec_context:
                raise InputError(f"{path} has no pictures in it that can be read.")
            stream = container.streams.video[0]
            stream.codec_context.options = {"max_pixels": str(_LONGEST_SIDE**2)}
            yield frames(), checked_rate(stream.average_rate or stream.guessed_rate or DEFAULT_RATE)
    except av.FFmpegError as error:
        raise InputError(
            f"{path} is not a whole MP4, MOV, AVI, WebM, MKV or GIF clip. "
            "Convert it to one, or to a folder of frames."
        ) from error
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}.") from error


def _to_folder(folder: Path, frames: Iterator[np.ndarray]) -> None:
    """Write numbered PNGs, which appear only once all are written.

    A folder that exists is filled and never replaced, as it may be a mount point, or be open.
    """
    scratch = scratch_in(folder if folder.exists() else folder.parent)
    try:
        scratch.mkdir()
        for number, frame in enumerate(frames):
            write_image(scratch / f"{number:05}.png", frame / np.float32(255))
    except BaseException as error:
        shutil.rmtree(scratch, ignore_errors=True)
        if isinstance(error, OSError):
            raise InputError(f"can't write {folder}: {error.strerror}.") from error
        raise
    try:
        if not folder.exists():
            scratch.rename(folder)
            return
        for path in sorted(scratch.iterdir()):
            path.rename(folder / path.name)
        scratch.rmdir()
    except OSError as error:
        raise InputError(
            f"can't move the frames into {folder}: {error.strerror}. They are in {scratch}."
        ) from error


def _to_file(
    path: Path, frames: Iterator[np.ndarray], shape: tuple[int, ...], rate: Fraction
) -> None:
    av, kind = video_library("av"), _FORMATS[path.suffix.lower()]
    options = {"movflags": "faststart"} if kind is _H264 else {}
    with whole_file(path) as scratch:
        try:
            with av.open(str(scratch), "w", kind.container, container_options=options) as container:
                stream = container.add_stream(kind.codec, rate, dict(kind.options))
                stream.height, stream.width, stream.pix_fmt = shape[0], shape[1], kind.pixels
                if kind.pixels == "yuv420p":  # FFmpeg converts by BT.601, and players must know
                    stream.codec_context.colorspace, stream.codec_context.color_range = 6, 1
                convert = _one_palette() if kind.pixels == "pal8" else video_frame
                for frame in itertools.chain(map(convert, frames), [None]):
                    container.mux(stream.encode(frame))
        except av.FFmpegError as error:
            raise InputError(f"can't write {path}: {error.strerror}.") from error


def _one_palette() -> Callable[[np.ndarray], "VideoFrame"]:
    """Make a converter that keeps the first frame's palette, as one for each would flicker."""
    palettes: list[Image.Image] = []

    def convert(pixels: np.ndarray) -> "VideoFrame":
        picture = video_frame(pixels).to_image()
        if not palettes:
            palettes.append(picture.quantize(256))
        numbers = picture.quantize(palette=palettes[0], dither=Image.Dither.NONE)
        colours = np.full((256, 4), 255, np.uint8)
        known = np.reshape(palettes[0].getpalette() or [], (-1, 3))
        colours[: len(known), 1:] = known
        return video_library("av").VideoFrame.from_ndarray((np.asarray(numbers), colours), "pal8")

    return convert


def _as_shown(frame: "VideoFrame", stream: "VideoStream") -> np.ndarray:
    """Convert a frame to uint8 (h, w, 3): upright, with square pixels, in sRGB."""
    codec = stream.codec_context
    primaries, transfer = codec.color_primaries, codec.color_trc
    aspect = stream.sample_aspect_ratio or codec.sample_aspect_ratio or 1
    stretch = aspect if 1 / _WIDEST_PIXEL <= aspect <= _WIDEST_PIXEL else 1
    width = max(round(frame.width * stretch), 1)

    if frame.colorspace == _UNSPECIFIED and frame.format.name.startswith(("yuv", "nv")):
        shorter, longer = sorted((frame.width, frame.height))
        if primaries == _BT2020:
            frame.colorspace = _BT2020
        elif primaries == _BT709 or shorter > 576 or longer >= 1280:  # HD, as players assume
            frame.colorspace = _BT709
    matrix = _display_matrix(frame)
    if is_srgb_curve(transfer) and primaries not in WIDE_GAMUTS:
        pixels = _in_rgb(frame, width, "rgb24")
    else:
        pixels = signal_to_srgb(_in_rgb(frame, width, "rgb48le"), primaries, transfer)

    (a, b), (c, d) = matrix  # which shows (x, y) at (ax + cy, bx + dy)
    if abs(b) > abs(a):
        pixels, a, d = pixels.swapaxes(0, 1), c, b
    return pixels[:: -1 if d < 0 else 1, :: -1 if a < 0 else 1]


def _in_rgb(frame: "VideoFrame", width: int, layout: str) -> np.ndarray:
    """Convert to RGB. The ranges are named, or older PyAVs would convert everything by BT.601."""
    size = width, frame.height
    if not frame.format.name.startswith(("yuv", "nv")):
        return frame.reformat(*size, layout).to_ndarray()
    stored = _FULL if frame.color_range == _FULL or "yuvj" in frame.format.name else _LIMITED
    return frame.reformat(*size, layout, src_color_range=stored, dst_color_range=_FULL).to_ndarray()


def _display_matrix(frame: "VideoFrame") -> np.ndarray:
    """Read how the frame is turned. Its angle alone would take a mirror for a half turn."""
    stored = frame.side_data.get("DISPLAYMATRIX")
    return np.eye(2) if stored is None else np.frombuffer(stored, np.int32).reshape(3, 3)[:2, :2]
