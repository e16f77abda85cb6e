"""Video textures (Schödl et al., 2000): a clip that goes on for ever, or loops, without a jump.

One run of frames gives way to another place by place: each neighbourhood goes over at the frame
where the two match best. So a join is spread over many frames, and few pixels are ever a blend.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from PIL import Image
from scipy import ndimage

from texjax.representation.sources import floats, reduced

_JOIN = 12  # frames
_FADE = 2.5  # frames that one place takes to go over
_SIDE = 80  # of the area that matches are measured in
_REACH = 2.5  # pixels, at that size
_CHANCE = 0.3


def endless(frames: np.ndarray, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Play uint8 frames to near their end, go back to near their start, and so on. Gives floats."""
    count, length = len(frames), max(min(_JOIN, len(frames) // 3), 1)
    small = np.stack([reduced(frame, _SIDE // 2)[0].ravel() for frame in frames])
    slack, now = (count - 2 * length) // 3, 0
    jumps = list(
        itertools.product(range(count - length - slack, count - length + 1), range(slack + 1))
    )
    apart = np.stack([np.mean((small - each) ** 2, axis=1) for each in small])
    costs = np.array([np.trace(apart[i : i + length, j : j + length]) for i, j in jumps]) + 1e-9
    while True:
        leave, arrive = jumps[np.argmin(costs * random.uniform(1, 1 + _CHANCE, len(costs)))]
        yield from map(floats, frames[now:leave])
        yield from _spliced(floats(frames[leave:][:length]), floats(frames[arrive:][:length]))
        now = arrive + length


def looped(stream: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """`count` frames, of which the last lead into the first. It holds only a join's worth."""
    length = min(_JOIN, count)
    opening = np.stack(list(itertools.islice(stream, length)))
    yield from itertools.islice(stream, count - length)
    yield from _spliced(np.stack(list(itertools.islice(stream, length))), opening)


def _spliced(old: np.ndarray, new: np.ndarray) -> Iterator[np.ndarray]:
    length, height, width, _ = old.shape
    errors = np.stack(
        [
            reduced(np.sum((a - b) ** 2, -1, keepdims=True), _SIDE)[0]
            for a, b in zip(old, new, strict=True)
        ]
    )[..., 0]
    errors = np.log(ndimage.gaussian_filter(errors, (0.5, _REACH, _REACH)) + 1e-9)
    # Without this, all places would go over in the one frame that matches best as a whole.
    errors -= errors.mean((1, 2), keepdims=True)
    spare = min(1, (length - 1) // 2)
    best = spare + np.argmin(errors[spare : length - spare], axis=0).astype(np.float32)
    smooth = Image.fromarray(ndimage.gaussian_filter(best, 1.0))
    times = np.asarray(smooth.resize((width, height), Image.Resampling.BILINEAR))[..., None]
    for number, (before, after) in enumerate(zip(old, new, strict=True)):
        yield before + np.clip((number - times) / _FADE + 0.5, 0, 1) * (after - before)
