"""Writing a few frames as an animated picture."""

from collections.abc import Iterable
from pathlib import Path

from numpy.typing import ArrayLike

from texjax.errors import InputError
from texjax.io.clips import as_pillow, eight_bits, playable_rate
from texjax.io.files import PathLike, check_writable, whole_stream
from texjax.io.image_profiles import to_srgb

_FORMATS = {".gif": "GIF", ".webp": "WebP", ".png": "PNG"}
_MOST_PIXELS = 1 << 28  # over all frames, which are held in memory
_LONGEST_SIDE = 16383


def check_animation(path: PathLike, frames: int, shape: tuple[int, int]) -> None:
    check_writable(path)
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"can't write {path} as an animation. Use {', '.join(_FORMATS)}.")
    if frames * shape[0] * shape[1] > _MOST_PIXELS or max(shape) > _LONGEST_SIDE:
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
    (first, *rest), kind = pictures, _FORMATS[Path(path).suffix.lower()]
    with whole_stream(path) as file:
        first.save(
            file, kind, save_all=True, append_images=rest, duration=duration, loop=0, quality=90
        )
