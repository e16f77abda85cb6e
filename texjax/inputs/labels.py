"""Reading label maps that have any colours, soft edges or JPEG noise."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from texjax.arrays import Pixels
from texjax.errors import InputError

MOST_LABELS = 16
_LONGEST_SIDE = 1024  # a larger map is thinned out first
NOISE = 0.1  # how far compression moves a colour, in its worst channel
_SAME = 0.2  # how far apart one label's colours in two files may be


class Labels(NamedTuple):
    """Each pixel's label, as a number below `count`."""

    source: Pixels
    target: Pixels
    count: int  # type: ignore[assignment]


def match_labels(source: np.ndarray, target: np.ndarray, names: tuple[str, str]) -> Labels:
    """Number both RGBA maps by the source's colours. Messages call the maps by `names`."""
    (known, ours), (wanted, theirs) = map(find_labels, (source, target), names)
    gaps = abs(wanted[:, None] - known[None]).max(-1)
    apart = abs(known[:, None] - known[None]).max(-1) + np.eye(len(known))
    tolerance = min(_SAME, apart.min() / 2)
    for colour, gap in zip(wanted, gaps.min(1), strict=True):
        if gap > tolerance:
            raise InputError(
                f"{names[1]} has the label {_name(colour)}, which {names[0]} lacks. Paint it in "
                f"the source too, or use only {', '.join(map(_name, known))}."
            )
    return Labels(ours, gaps.argmin(1)[theirs], len(known))


def thinned(picture: Pixels) -> Pixels:
    """An RGBA map of a size that is quick to read, with its colours multiplied by alpha."""
    step = -(-max(picture.shape[:2]) // _LONGEST_SIDE)
    colour, alpha = picture[::step, ::step, :3], picture[::step, ::step, 3:]
    return picture.__array_namespace__().concat([colour * alpha, alpha], axis=-1)


def find_labels(picture: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The labels' colours, and which of them each pixel has."""
    pixels = np.asarray(thinned(picture))
    codes = np.round(pixels * 255).astype(np.uint8).view(np.uint32)[..., 0]
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    colours, inverse = pixels.reshape(-1, 4)[first], inverse.reshape(codes.shape)

    def is_solid(region: np.ndarray) -> bool:
        return bool(ndimage.minimum_filter(region, 3).any())

    if len(colours) <= MOST_LABELS and (
        min(codes.shape) < 32 or all(is_solid(inverse == n) for n in range(len(colours)))
    ):
        return colours, inverse

    palette = _palette(pixels)
    distances = abs(pixels[None] - palette[:, None, None]).max(-1)
    sure = distances < NOISE
    if not 1 <= len(palette) <= MOST_LABELS or sure.any(0).mean() < 0.6 or _is_photo(pixels):
        raise InputError(
            f"{name} doesn't look like a label map. "
            f"Paint each region in one flat colour, with at most {MOST_LABELS} in all."
        )
    # An edge between black and white is grey, but it is no part of a grey label far away.
    nearby = ndimage.maximum_filter(ndimage.minimum_filter(sure, (1, 3, 3)), (1, 13, 13))
    # JPEG keeps light more exactly than colour.
    errors = pixels[None] - palette[:, None, None]
    light = errors[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32)
    return palette, np.argmin((errors**2).sum(-1) + 8 * light**2 + 2 * ~nearby, axis=0)


def _is_photo(pixels: np.ndarray) -> bool:
    """A few colours come near most of a photo too, but hardly any pixel equals its neighbours."""
    steps = abs(np.diff(pixels, axis=1)).max(-1)
    return bool(steps.size and np.mean(steps < 0.015) < 0.3)


def _palette(pixels: np.ndarray) -> np.ndarray:
    """The colours of the flat regions, and then of any strokes that are no blend of those."""
    window = (5, 5, 1)
    spread = (ndimage.maximum_filter(pixels, window) - ndimage.minimum_filter(pixels, window)).max(
        -1
    )
    palette: list[np.ndarray] = []
    for roughness, apart in (0.02, None), (2 * NOISE, 2 * NOISE):
        left = pixels[spread < roughness]
        while len(palette) <= MOST_LABELS:
            if palette:
                blends = _blends(palette) if apart else palette
                for blend in blends:
                    left = left[abs(left - blend).max(-1) > (apart or NOISE)]
            if len(left) < max(4, spread.size // 20_000):
                break
            bins = np.round(left * 16).astype(np.uint8).view(np.uint32)[:, 0]
            values, counts = np.unique(bins, return_counts=True)
            palette.append(np.median(left[bins == values[counts.argmax()]], axis=0))
    return np.array(palette).reshape(-1, 4)


def _blends(palette: list[np.ndarray]) -> list[np.ndarray]:
    pairs = [(a, b) for number, a in enumerate(palette) for b in palette[:number]]
    return palette + [a + share * (b - a) for a, b in pairs for share in (0.25, 0.5, 0.75)]


def _name(colour: np.ndarray) -> str:
    if colour[3] < 0.5:
        return "transparent"
    return "#{:02x}{:02x}{:02x}".format(*np.round(255 * colour[:3] / colour[3]).astype(int))
