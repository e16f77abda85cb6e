"""Writing a few frames as an animated picture."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from PIL import Image

from texjax.errors import InputError
from texjax.io.clips import eight_bits, playable_rate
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
    path: PathLike, frames: Iterable[Any], *, rate: float = 12.5, profile: bytes | None = None
) -> None:
    """Write a GIF, WebP or PNG that loops, at `rate` frames a second, in sRGB."""
    pictures, duration = [], round(1000 / playable_rate(path, rate))
    for frame in frames:
        samples = to_srgb(eight_bits(frame), profile)
        pictures.append(Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples))
    if not pictures:
        raise InputError(f"can't write {path} from no frames.")
    check_animation(path, len(pictures), (pictures[0].height, pictures[0].width))
    with whole_stream(path) as file:
        options = {"append_images": pictures[1:], "duration": duration, "loop": 0}
        pictures[0].save(
            file, _FORMATS[Path(path).suffix.lower()], save_all=True, quality=90, **options
        )
