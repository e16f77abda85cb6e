"""The decoder of Georgiadis et al. (2015): a `.texjax` file's holes, filled from its samples."""

import numpy as np
from PIL import Image
from scipy import ndimage

from texjax.errors import InputError
from texjax.io import container
from texjax.io.clips import Clip, eight_bits
from texjax.io.container import BLOCK, HOLE, SAMPLE, STRUCTURE, Packed
from texjax.representation.sources import floats
from texjax.representation.structure import in_pixels
from texjax.runtime.progress import Progress

FADE = 4  # frames over which a block turns from synthesised to stored

_TONE_SIDE = 12  # of the square with the thumbnail's area
_FEATHER = 6  # pixels
_RIM = 2  # pixels of a stored block that the codec smears with a hole beside it


def decompress(
    data: bytes, *, name: str = "the data", progress: Progress | None = None
) -> np.ndarray | Clip:
    """The image or the `Clip` in a `.texjax` file's bytes. The same bytes give the same result.

    Raises:
        InputError: if they are cut short, altered, newer or too large. The message uses `name`.
    """
    if not isinstance(data, bytes | bytearray):
        raise InputError(f"{name} must be a file's bytes, not {type(data).__name__}.")
    packed = container.unpack(bytes(data), name)
    count, height, width, channels = packed.shape
    shape, tone, alpha = (height, width, 1 if channels < 3 else 3), None, []
    with container.decoding(name):
        if packed.rate:
            frames = container.decode_clip(packed.kept, (count, *shape))
        else:
            frames = container.decode_picture(packed.kept, shape)[None].copy()
        if packed.tone:
            tone = floats(container.decode_picture(packed.tone, (*tone_shape(shape), shape[2])))
        if packed.alpha:
            alpha = [container.decode_picture(packed.alpha, (height, width, 1))]
    if (packed.kinds == SAMPLE).any():
        _fill(frames, packed, tone, name, progress)
    return Clip(frames, packed.rate) if packed.rate else floats(np.dstack([frames[0], *alpha]))


def tone_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    pitch = max((shape[0] * shape[1]) ** 0.5 / _TONE_SIDE, 2 * BLOCK)
    return max(round(shape[0] / pitch), 1), max(round(shape[1] / pitch), 1)


def tone_of(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A thumbnail of the colour `where` there is texture, carried on under the rest."""
    weights = where[..., None].astype(np.float32)
    sums = _resized(np.dstack([image * weights, weights]), tone_shape(image.shape), "BOX")
    sums += 0.02 * ndimage.gaussian_filter(sums, (1.5, 1.5, 0)) + 1e-4 * sums.mean((0, 1))
    return sums[..., :-1] / (sums[..., -1:] + 1e-12)


def _fill(
    frames: np.ndarray,
    packed: Packed,
    tone: np.ndarray | None,
    name: str,
    progress: Progress | None,
) -> None:
    """Find a nearest-neighbour field on the first frame, and draw it from each frame's samples."""
    import jax

    from texjax.arrays import round_up
    from texjax.retouching.gaps import fill_gap, plan_for

    kinds, first = packed.kinds, floats(frames[0])
    stored = in_pixels((kinds == SAMPLE) | (kinds == STRUCTURE), first.shape)
    kept = ndimage.minimum_filter(stored, 2 * _RIM + 1)
    usable = kept & in_pixels(kinds == SAMPLE, first.shape)
    if (plan := plan_for(usable, min(usable.shape))) is None:
        raise InputError(f"{name} is damaged: it has no sample to fill its holes from.")
    shape = round_up(len(first), 512), round_up(first.shape[1], 512)
    wanted = None if tone is None else _resized(tone, first.shape[:2], "BICUBIC")
    report = progress if len(frames) == 1 else None
    field = fill_gap(
        jax.random.key(packed.seed),
        plan,
        first,
        shape,
        report,
        usable=usable,
        kept=kept,
        gap=~usable,
        tone=wanted,
    )

    shade = None
    for number, frame in enumerate(frames):
        real = floats(frame)
        drawn = np.asarray(field.draw(real))[: len(first), : first.shape[1]]
        if shade is None and tone is not None:
            found = tone_of(drawn, in_pixels(kinds != STRUCTURE, first.shape))
            shade = _resized(
                ndimage.gaussian_filter(tone - found, (0.5, 0.5, 0)), first.shape, "BICUBIC"
            )
        drawn = drawn if shade is None else drawn + shade
        ages = np.where(kinds > STRUCTURE, (number + STRUCTURE + 1 - kinds) / FADE, kinds > HOLE)
        shares = in_pixels(ages.clip(0, 1).astype(np.float32), first.shape)
        inner = ndimage.minimum_filter(shares, _FEATHER + 1)
        shares = ndimage.uniform_filter(inner, _FEATHER + 1)[..., None]
        frame[...] = eight_bits(drawn + shares * (real - drawn))
        if progress is not None and len(frames) > 1:
            progress(number + 1, len(frames))


def _resized(image: np.ndarray, shape: tuple[int, ...], how: str) -> np.ndarray:
    planes = (Image.fromarray(np.float32(plane)) for plane in np.moveaxis(image, -1, 0))
    size, kind = (shape[1], shape[0]), Image.Resampling[how]
    return np.dstack([np.asarray(plane.resize(size, kind)) for plane in planes])
