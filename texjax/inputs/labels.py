"""Reading label maps that have any colours, soft edges or JPEG noise.

No array's shape depends on the colours, so a traced map is read by the same code. It then has room
for `MOST_LABELS`, and nothing can be refused: a pixel takes the nearest label.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from texjax.errors import InputError
from texjax.inputs.tracing import either, namespace, settled, surely

MOST_LABELS = 16
_LONGEST_SIDE = 1024  # a larger map is thinned out first
_NOISE = 0.1  # how far compression moves a colour, in its worst channel
_SAME = 0.2  # how far apart one label's colours in two files may be
_UNUSED = 9.0  # the colour of a palette's free rows, which is far from any pixel's
_BINS = 256  # the commonest colours that a palette is chosen from
_LUMA = np.array([0.299, 0.587, 0.114, 0], np.float32)[None, None, None]


class Labels(NamedTuple):
    """Each pixel's label, as a number below `count`."""

    source: np.ndarray
    target: np.ndarray
    count: int  # type: ignore[assignment]


def match_labels(source: np.ndarray, target: np.ndarray, names: tuple[str, str]) -> Labels:
    """Number both RGBA maps by the source's colours. Messages call the maps by `names`."""
    (known, ours), (wanted, theirs) = map(_find_labels, (source, target), names)
    gaps = abs(wanted[:, None] - known[None]).max(-1)
    apart = abs(known[:, None] - known[None]).max(-1) + np.eye(len(known))
    for colour, gap in zip(wanted, gaps.min(1), strict=True):
        if surely((gap > _SAME) | (gap > apart.min() / 2)):
            raise InputError(
                f"{names[1]} has the label {_name(colour)}, which {names[0]} lacks. Paint it in "
                f"the source too, or use only {', '.join(map(_name, known))}."
            )
    return Labels(ours, gaps.argmin(1)[theirs], len(known))


def _find_labels(picture: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels' colours, and which of them each pixel has."""
    xp, step = namespace(picture), -(-max(picture.shape[:2]) // _LONGEST_SIDE)
    colour, alpha = picture[::step, ::step, :3], picture[::step, ::step, 3:]
    levels = xp.round(255 * xp.concat([colour * alpha, alpha], axis=-1)).astype(np.uint8)

    codes = levels.ravel().view(np.uint32).reshape(levels.shape[:2])
    ordered = xp.sort(codes.ravel())
    ranks = xp.cumsum(xp.diff(ordered, prepend=ordered[:1]) != 0)
    numbers = np.arange(MOST_LABELS + 1)
    distinct, used = ordered[xp.searchsorted(ranks, numbers) % len(ranks)], numbers <= ranks[-1]
    regions = codes[None] == distinct[:, None, None]
    solid = _over_squares(xp.minimum, regions, 3).any((1, 2)) | (min(codes.shape) < 32)
    exact = xp.where(used[:, None], _as_colours(distinct[:, None].view(np.uint8)), _UNUSED)
    colours, labels = either(
        ~used[-1] & solid.all(),
        lambda: (exact, regions.argmax(0)),
        partial(_find_noisy_labels, levels, name),
    )
    return _without_free_rows(colours)[:MOST_LABELS], labels


def _find_noisy_labels(levels: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    xp, pixels, palette = namespace(levels), _as_colours(levels), _palette(levels)
    errors = pixels[None] - _without_free_rows(palette)[:MOST_LABELS, None, None]
    sure, steps = abs(errors).max(-1) < _NOISE, abs(xp.diff(pixels, axis=1)).max(-1)
    # A few colours come near most of a photo too, but hardly any pixel equals its neighbours.
    photo = (steps < 0.015).sum() < 0.3 * steps.size
    if surely((palette[-1, 0] < _UNUSED) | (sure.any(0).mean() < 0.6) | photo):
        raise InputError(
            f"{name} doesn't look like a label map. "
            f"Paint each region in one flat colour, with at most {MOST_LABELS} in all."
        )
    # An edge between black and white is grey, but it is no part of a grey label far away.
    nearby = _over_squares(xp.maximum, _over_squares(xp.minimum, sure, 3), 13)
    light = (errors * _LUMA).sum(-1)  # which JPEG keeps more exactly than colour
    return palette, ((errors**2).sum(-1) + 8 * light**2 + 2 * ~nearby).argmin(0)


def _palette(levels: np.ndarray) -> np.ndarray:
    """Find the colours of the flat regions, and then of any strokes that are no blend of those."""
    xp, planes = namespace(levels), levels.transpose(2, 0, 1)
    spread = (_over_squares(xp.maximum, planes, 5) - _over_squares(xp.minimum, planes, 5)).max(0)
    planes = planes.reshape(4, -1).astype(np.int32)
    bins = reduce(lambda high, low: 17 * high + low, (planes + 8) // 16)
    total = partial(xp.bincount, bins, **{"minlength" if xp is np else "length": 17**4})

    def extended(palette: np.ndarray, roughness: float, apart: float, *blends: float) -> np.ndarray:
        flat = (spread.ravel() < 255 * roughness).astype(np.int32)
        commonest = xp.argsort(-total(flat), stable=True)[:_BINS]
        counts, *sums = (total(flat * weights)[commonest] for weights in (1, *planes))
        colours = _as_colours(xp.round(xp.stack(sums, -1) / counts.clip(1)[:, None]))

        def left(palette: np.ndarray) -> np.ndarray:
            mixed = [(1 - share) * palette[None] + share * palette[:, None] for share in blends]
            taken = xp.concat([palette, *(each.reshape(-1, 4) for each in mixed)])
            return counts * (abs(colours[:, None] - taken[None]).max(-1).min(1) > apart)

        def add(palette: np.ndarray) -> np.ndarray:
            first_free = np.arange(len(palette)) == palette[:, 0].argmax()
            return xp.where(first_free[:, None], colours[left(palette).argmax()][None], palette)

        def going(palette: np.ndarray) -> np.ndarray:
            enough = left(palette).sum() >= max(4, spread.size // 20_000)
            return enough & (palette[-1, 0] == _UNUSED)

        return settled(going, add, palette, most=len(palette))

    empty = np.full((MOST_LABELS + 1, 4), _UNUSED, np.float32) + 0 * levels[0, :1]
    return extended(extended(empty, 0.02, _NOISE), 2 * _NOISE, 2 * _NOISE, 0.25, 0.5)


def _over_squares(combine: Callable[..., np.ndarray], planes: np.ndarray, side: int) -> np.ndarray:
    """Filter each of a stack of planes by the minimum or the maximum over a square."""
    _, height, width = planes.shape
    planes = namespace(planes).pad(planes, [(0, 0), *[(side // 2, side // 2)] * 2], "edge")
    planes = reduce(combine, (planes[:, n : n + height] for n in range(side)))
    return reduce(combine, (planes[:, :, n : n + width] for n in range(side)))


def _without_free_rows(palette: np.ndarray) -> np.ndarray:
    return palette[: len(palette) - sum(surely(row[0] == _UNUSED) for row in palette)]


def _as_colours(levels: np.ndarray) -> np.ndarray:
    return levels.astype(np.float32) / 255


def _name(colour: np.ndarray) -> str:
    if colour[3] < 0.5:
        return "transparent"
    return "#{:02x}{:02x}{:02x}".format(*np.round(255 * colour[:3] / colour[3]).astype(int))
