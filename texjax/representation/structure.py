"""A picture or a clip as 8-bit frames, and its structure (Georgiadis et al., 2015, section 4.3).

A structure is a place whose response is isolated: little else in the picture looks like it. In a
clip, so is a tracked feature that travels against the rest. All else is texture. Importing this
does not import JAX.
"""

import math
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import ndimage

from texjax.errors import InputError
from texjax.inputs.pictures import check_picture
from texjax.inputs.tracing import concrete
from texjax.io.clips import MOST_PIXELS, Clip, eight_bits, video_library
from texjax.io.container import BLOCK

MINOR, MAJOR = 1, 2

_SIDE = 256  # of the square with the area that a picture is looked at in
_STEP = 4  # pixels between descriptions, at that size
_REGIONS = 6  # across, and down
_SUPPORT = 0.3  # a texture's details recur in at least this share of the regions,
_COMMON = 0.1  # and its broader look over this share of the area
_ISOLATED, _LEAST = 3.5, 0.05  # the threshold over the usual distance, and the lowest
_STRIKING, _LARGE = 0.4, 0.02  # a distance, or a share of the area, that makes a major structure
_LOOKS = 64  # frames of a clip that are described
_TRACK = 8  # frames that a feature is followed through
_TRAVEL = 0.04  # of the side: how far it must stray from the others in that time


def as_frames(source: object, name: str, side: int = 16) -> np.ndarray:
    """Return uint8 (frames, h, w, c), from an image, a `Clip`, or frames in 8 bits or in 0..1."""
    array = concrete(source.frames if isinstance(source, Clip) else source, name)
    frames = array[None] if array.ndim == 3 else array
    if frames.ndim != 4 or not frames.size or frames.shape[-1] > 4:
        raise InputError(
            f"{name} must be (height, width, channels) or (frames, height, width, channels), "
            f"not {array.shape}."
        )
    if min(frames.shape[1:3]) < side or math.prod(frames.shape[:3]) > MOST_PIXELS:
        raise InputError(
            f"{name} is {frames.shape[2]}x{frames.shape[1]}. It must have {side} pixels a side, "
            f"and at most {MOST_PIXELS:,} in all its frames."
        )
    if frames.dtype == np.uint8:
        return frames
    for frame in frames:
        check_picture(frame, name)
    return np.stack([eight_bits(frame) for frame in frames])


def is_still(source: object) -> bool:
    return not isinstance(source, Clip) and np.ndim(cast(np.ndarray, source)) == 3


def floats(pixels: np.ndarray) -> np.ndarray:
    return np.divide(pixels, 255, dtype=np.float32)


def reduced(frame: np.ndarray, side: int) -> tuple[np.ndarray, int]:
    """Shrink a frame to about the area of `side`², in floats, and give the whole factor it took."""
    height, width, _ = frame.shape
    factor = max(min(round((height * width) ** 0.5 / side), min(height, width) // 16), 1)
    rows, columns = height // factor, width // factor
    bands = frame[: rows * factor].reshape(rows, factor, width, -1).mean(1, dtype=np.float32)
    return floats(bands[:, : columns * factor].reshape(rows, columns, factor, -1).mean(2)), factor


def check_ratio(ratio: object) -> None:
    if not (isinstance(ratio, int | float | np.floating) and 0 < ratio < math.inf):
        raise InputError(f"the ratio must be a number above 0, such as 0.4, not {ratio!r}.")


def structures(frames: np.ndarray, caution: float = 1.0) -> np.ndarray:
    """Mark each block of uint8 (frames, h, w, c) as 0 for texture, or as `MINOR` or `MAJOR`.

    Frames are compared with the clip's usual look, so an object that passes through stands out
    however large it is. With more `caution`, a texture must be more even to count as one.
    """
    count, height, width, _ = frames.shape
    looked = np.unique(np.linspace(0, count - 1, _LOOKS).round().astype(int))
    images = [reduced(frames[number], _SIDE)[0] for number in looked]
    measures = []
    for window, isolation, highest in (12, _scarcity, 0.15), (28, _rarity, 0.17):
        described = np.stack([describe(image, _STEP, window) for image in images])
        changes = np.linalg.norm(described - np.median(described, axis=0), axis=-1)
        usual = described[np.argmin(changes.mean((1, 2)))]
        isolated = np.stack([isolation(each, usual) for each in described])
        measures += [(isolated, _LEAST, highest / caution), (changes, 0.25, np.inf)]
    distances = np.max([values for values, *_ in measures], axis=0)
    ratios = [x / np.clip(_ISOLATED * np.median(x), low, high) for x, low, high in measures]
    excess = np.max(ratios, axis=0)
    found = np.stack([_in_blocks(x, frames.shape) for x in map(_objects, excess, distances)])
    if count == 1:
        return found
    numbers, blocks = np.arange(count), (-(-height // BLOCK), -(-width // BLOCK))
    before, after = np.searchsorted(looked, numbers, "right") - 1, np.searchsorted(looked, numbers)
    return np.max([found[before], found[after], MAJOR * _travellers(frames, blocks)], axis=0)


def unevenness(frame: np.ndarray) -> tuple[float, float]:
    """Measure how much a picture's large parts differ, alone and over how much small ones do."""
    image = reduced(frame, _SIDE)[0]
    broad, fine = (
        np.median(np.linalg.norm(described - np.median(described, (0, 1)), axis=-1))
        for described in (describe(image, _STEP, window) for window in (64, 12))
    )
    return float(broad), float(broad / (fine + 1e-3))


def describe(image: np.ndarray, step: int, window: int) -> np.ndarray:
    """Describe every `step`th pixel's window by its mean colour, and fine and coarse contrasts."""
    grey = image.mean(-1)
    slopes = [np.gradient(x) for x in (grey, 2 * ndimage.gaussian_filter(grey, 1.5))]
    colour = image * (3 / image.shape[-1]) ** 0.5
    maps = np.dstack([colour, *(0.5 * abs(slope) ** 0.5 for pair in slopes for slope in pair)])
    return ndimage.uniform_filter(maps, (window, window, 1))[step // 2 :: step, step // 2 :: step]


def in_pixels(blocks: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return blocks.repeat(BLOCK, 0).repeat(BLOCK, 1)[: shape[0], : shape[1]]


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare all pairs of rows. Sizes change at each call, so `ops.nearest` would recompile."""
    distances = (-2 * first) @ second.T
    distances += np.sum(first**2, axis=1)[:, None]
    distances += np.sum(second**2, axis=1)
    return distances.clip(0, out=distances)


def _scarcity(described: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Measure how far each description must reach for a match in enough of the regions."""
    ours = described.reshape(-1, described.shape[-1])
    nearest = []
    for band in np.array_split(reference, _REGIONS):
        for region in np.array_split(band, _REGIONS, axis=1):
            theirs = region.reshape(-1, region.shape[-1])
            nearest.append(squared_distances(theirs, ours).min(0))
    squares = np.sort(nearest, axis=0)[int(_SUPPORT * len(nearest))]
    return np.sqrt(squares).reshape(described.shape[:2])


def _rarity(described: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Measure how far each description must reach to take in enough of the reference's area."""
    ours, theirs = (x.reshape(-1, x.shape[-1]) for x in (described, reference[::3, ::3]))
    rank = int(_COMMON * len(theirs))
    squares = np.partition(squared_distances(ours, theirs), rank).take(rank, 1)
    return np.sqrt(squares).reshape(described.shape[:2])


def _objects(excess: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Mark what passes the threshold, what adjoins it and nearly does, and what they enclose."""
    seeds = ndimage.binary_erosion(excess > 1, np.ones((2, 2)))
    whole = ndimage.binary_fill_holes(ndimage.binary_dilation(seeds, None, 6, excess > 0.75))
    labels, count = ndimage.label(whole)
    areas = np.bincount(labels.ravel(), seeds.ravel()) / labels.size
    striking = ndimage.maximum(distances, labels, range(count + 1)) > np.float32(_STRIKING)
    return whole * np.where((areas > _LARGE) | striking, MAJOR, MINOR)[labels]


def _in_blocks(levels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    for axis, side in enumerate(shape[1:3]):
        places = np.arange(side) * levels.shape[axis] // side
        levels = np.maximum.reduceat(levels.take(places, axis), np.arange(0, side, BLOCK), axis)
    return levels


def _travellers(frames: np.ndarray, blocks: tuple[int, int]) -> np.ndarray:
    """Mark the blocks with a stable Lucas-Kanade track that moves against most others."""
    cv2 = video_library("cv2")
    found, side = np.zeros((len(frames), *blocks), bool), np.prod(frames.shape[1:3]) ** 0.5
    for start in range(0, len(frames) - 1, _TRACK // 2):
        greys = [np.ascontiguousarray(f[..., f.shape[-1] // 2]) for f in frames[start:][:_TRACK]]
        corners = cv2.goodFeaturesToTrack(greys[0], 1500, 0.01, max(side / 50, 4))
        if corners is None:
            continue
        tracks, stable = [corners], np.ones(len(corners), bool)
        for before, after in pairwise(greys):
            ahead, kept, _ = cv2.calcOpticalFlowPyrLK(before, after, tracks[-1], None)
            back, returned, _ = cv2.calcOpticalFlowPyrLK(after, before, ahead, None)
            stable &= (kept & returned)[:, 0].astype(bool)
            stable &= (abs(back - tracks[-1]) < 0.5).all((1, 2))
            tracks.append(ahead)
        if not stable.any():
            continue
        places = np.stack(tracks)[:, stable, 0, ::-1]
        moves = places[-1] - places[0]
        strays = np.linalg.norm(moves - np.median(moves, axis=0), axis=-1)
        far = strays > max(_TRAVEL * side * len(greys) / _TRACK, 4 * np.median(strays))
        cells = np.clip(places[:, far] // BLOCK, 0, np.subtract(blocks, 1)).astype(int)
        found[start + np.arange(len(greys))[:, None], cells[..., 0], cells[..., 1]] = True
    # A few stray tracks make no object.
    crowded = ndimage.uniform_filter(found.astype(np.float32), (1, 3, 3), mode="constant") > 0.25
    return np.stack([ndimage.binary_fill_holes(each) for each in found & crowded])
