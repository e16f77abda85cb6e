"""Choosing a summary: its samples by clustering, and their scale by TQC.

This is sections 4.5 and 4.6 of Georgiadis et al. (2015).
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from numpy.lib.stride_tricks import sliding_window_view

from texjax.arrays import colour_of, opaque, round_up
from texjax.errors import InputError, check_choice, check_counts
from texjax.inputs.limits import PRESETS
from texjax.io.clips import Clip
from texjax.losses.tqc import tqc
from texjax.patch import paper
from texjax.patch.source import Source
from texjax.representation.medians import k_medians
from texjax.representation.sources import as_frames, check_ratio, floats, is_still, reduced
from texjax.representation.structure import describe
from texjax.representation.summary import Summary, regrow
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress, share

_DEPTH = 16  # frames in a clip's samples
_JUDGED = 320  # the side of the area that a larger picture is described and judged in
_MOST_CANDIDATES = 1500
_LARGEST_PAPER_SIDE = 128
_LARGEST_PAPER_REGION = 640

# How many samples there are of each side.
Split = dict[int, int]
# The side of each sample, and its (frame, row, column).
Choice = list[tuple[int, np.ndarray]]


class Region(NamedTuple):
    """What samples are chosen from."""

    frames: np.ndarray
    free: np.ndarray  # (h, w): where they may lie
    depth: int = 1
    step: int = 4  # their corners lie on a lattice of this spacing
    preset: str = "fast"


def summarise(
    key: PRNGKeyArray,
    source: ArrayLike | Clip,
    *,
    ratio: float = 0.25,
    preset: str = "fast",
    side: int | None = None,
    region: int | None = None,
    progress: Progress | None = None,
) -> Summary:
    """The samples that best stand for a texture, within a budget.

    Args:
        source: An image, or a clip, whose samples run through up to 16 frames.
        ratio: The most for `Summary.ratio`.
        preset: "paper" clusters the patches that Algorithm 1 uses, by their pixels. "fast"
            clusters all patches by their colour, contrast and motion.
        side: Of the samples. Without it, several are tried, and TQC judges what each regrows.
        region: Summarise regions of about this side one by one, each with samples at up to three
            scales. This is for a source with several textures. The paper's is 128.
    """
    key, frames = concrete_key(key), as_frames(source, "the source")
    check_ratio(ratio)
    check_choice("preset", preset, PRESETS)
    check_counts(side=16 if side is None else side, region=1 if region is None else region)
    free = np.all([opaque(frame.astype(np.float32) / 255) for frame in frames], axis=0)
    colours, depth = colour_of(frames), min(len(frames), _DEPTH)
    parts = list(_partition(free.shape, region))
    samples, corners = [], []
    for number, (rows, columns) in enumerate(parts):
        part = Region(colours[:, rows, columns], free[rows, columns], depth, preset=preset)
        budget = min(ratio, 1) * part.free.size * len(frames)
        splits = _splits(part, budget, side, mixed=region is not None)
        report = share(progress, [1] * len(parts), number)
        for length, (start, top, left) in best_choice(key, part, splits, report):
            tube = part.frames[start : start + depth, top : top + length, left : left + length]
            samples.append(floats(tube[0] if is_still(source) else tube))
            corners.append((start, rows.start + top, columns.start + left)[is_still(source) :])
    if not samples:
        raise InputError("the source has no opaque square that is large enough for a sample.")
    return Summary(tuple(samples), np.array(corners), colours.shape[is_still(source) :])


def best_choice(
    key: PRNGKeyArray, region: Region, splits: Sequence[Split], progress: Progress | None = None
) -> Choice:
    """The samples of the split that regrows the texture with the least TQC."""
    choices = [choice for split in splits if (choice := choose(key, region, split))]
    whole, factor = reduced(region.frames[len(region.frames) // 2], _JUDGED)
    least = 16 if region.preset == "fast" else 4
    judged = [choice for choice in choices if choice[-1][0] // factor >= least]
    if len(judged) < 2:
        return choices[0] if choices else []
    scores = []
    for choice in judged:
        small = {start: reduced(region.frames[start], _JUDGED)[0] for _, (start, *_) in choice}
        samples = []
        for side, (start, top, left) in choice:
            length = side // factor // 4 * 4
            samples.append(small[start][top // factor :, left // factor :][:length, :length])
        summary = Summary(tuple(samples), np.zeros(0), whole.shape)
        grown = regrow(key, summary, whole.shape[:2], preset=region.preset)
        scores.append(float(tqc(grown, whole).total))
        if progress is not None:
            progress(len(scores), len(judged))
    return judged[np.argmin(scores)]


def choose(key: PRNGKeyArray, region: Region, split: Split) -> Choice:
    """The centres of as many clusters as the split has samples, the largest first."""
    choice, free = [], region.free.copy()
    for side, count in sorted(split.items(), reverse=True):
        if side > min(free.shape):
            continue
        find = _described if region.preset == "fast" else _matched
        corners, vectors = find(key, region._replace(free=free), side)
        if not len(corners):
            continue
        extents = np.array([region.depth, side, side])
        overlaps = (1 - abs(corners[:, None] - corners) / extents).clip(0).prod(-1)
        most = 0.2 if region.preset == "fast" else 0.999
        for corner in corners[k_medians(vectors, count, overlaps > most)]:
            choice.append((side, corner))
            free[corner[1] :, corner[2] :][:side, :side] = False
    return choice


def scales(area: float, shape: tuple[int, ...], step: int, least: int) -> list[Split]:
    """One sample of this area, or two, four or nine smaller ones, of sides in whole steps."""
    sides = {min(math.sqrt(area / count), *shape[:2]) // step * step for count in (1, 2, 4, 9)}
    kept = sorted((int(side) for side in sides if side >= least), reverse=True)
    return [{side: int(area // side**2)} for side in kept]


def _splits(region: Region, budget: float, side: int | None, *, mixed: bool) -> list[Split]:
    """The ways to spend `budget`, which is in pixels. A sample's place costs four, or six."""
    shape, fast = region.free.shape, region.preset == "fast"
    least, place = 16 if fast else 4, 4 if len(region.frames) == 1 else 6
    if not fast and math.prod(shape) > _LARGEST_PAPER_REGION**2:
        raise InputError('preset="paper" takes at most 640x640 pixels at once. Give a region.')
    if side is not None and not (least <= side <= min(shape) and side % 4 == 0):
        raise InputError(f"side must be a multiple of 4 from {least} to {min(shape)}, not {side}.")

    def count(side: int, share: float = 1.0) -> int:
        return int(share * budget // (region.depth * side**2 + place))

    if side is not None:
        sides = [side]
    elif fast:
        area = max(budget / region.depth - 9 * place, 0)
        sides = [next(iter(split)) for split in scales(area, shape, 4, least)]
    else:
        sides = [*range(min(*shape, _LARGEST_PAPER_SIDE) // 16 * 16, 0, -16), 8, 4]
    splits = [{side: count(side)} for side in sides if count(side)]
    if not splits:
        needed = (region.depth * (side or least) ** 2 + 9 * place) / region.frames[..., 0].size
        raise InputError(f"no sample fits in that ratio. Give {1.01 * needed:.3g} or more.")
    for side in sides if mixed else []:
        for shares in (0.5, 0.5), (0.5, 0.25, 0.25):
            split = {side // 4 // 2**n * 4: part for n, part in enumerate(shares)}
            if min(split) >= least and all(count(*pair) for pair in split.items()):
                splits.append({side: count(side, part) for side, part in split.items()})
    return splits


def _partition(shape: tuple[int, ...], side: int | None) -> Iterator[tuple[slice, slice]]:
    """Equal regions, as each new size would compile again. Neighbours may share a pixel."""
    spans = []
    for length in shape:
        count = max(round(length / max(side or length, 16)), 1)
        size = length // count
        spans.append([slice(n * length // count, n * length // count + size) for n in range(count)])
    return ((rows, columns) for rows in spans[0] for columns in spans[1])


def _starts(region: Region) -> list[int]:
    last = len(region.frames) - region.depth
    return np.linspace(0, last, min(last // region.depth + 1, 8)).round().astype(int).tolist()


def _lies_in(free: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    sums = np.pad(free.cumsum(0, np.int32).cumsum(1), ((1, 0), (1, 0)))
    top, left = corners.T
    outer = sums[top + side, left + side] + sums[top, left]
    return outer - sums[top, left + side] - sums[top + side, left] == side**2


def _described(key: PRNGKeyArray, region: Region, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Patches on a lattice, each by the mean and the spread of its colour, contrast and motion.

    By pixels, the middle of a cluster of large patches would be the one with the least contrast.
    """
    starts, room = _starts(region), np.subtract(region.free.shape, side).clip(-1) + 1
    places = np.mgrid[: room[0] : region.step, : room[1] : region.step].reshape(2, -1).T
    places = places[_lies_in(region.free, places, side)]
    places = np.random.default_rng(0).permutation(places)[: _MOST_CANDIDATES // len(starts)]
    corners, vectors = [], []
    for start in starts:
        middle = start + (region.depth - 1) // 2
        now, factor = reduced(region.frames[middle], _JUDGED)
        after, _ = reduced(region.frames[middle + (region.depth > 1)], _JUDGED)
        maps = np.dstack([describe(now, 4, 4), describe(abs(after - now), 4, 4)[..., :1]])
        size = min(max(side // factor // 4, 1), *maps.shape[:2])
        windows = sliding_window_view(maps, (size, size), (0, 1))
        patches = windows[*np.minimum(places // factor // 4, np.subtract(windows.shape[:2], 1)).T]
        corners.append(np.insert(places, 0, start, axis=1))
        # Synthesis copies a sample's middle far more often than its rim.
        inner = patches[..., size // 6 : size - size // 6, size // 6 : size - size // 6]
        vectors.append(
            np.hstack([f(x, (2, 3)) for x in (patches, inner) for f in (np.mean, np.std)])
        )
    return np.concatenate(corners), np.concatenate(vectors)


def _matched(key: PRNGKeyArray, region: Region, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The patches that Algorithm 1 makes a texture from at this one scale, each by its pixels."""
    corners, vectors, starts = [], [], _starts(region)
    for start in starts:
        pair = floats(region.frames[start : start + min(region.depth, 2)])
        shape = [round_up(length, side // 4) for length in region.free.shape]
        noise = jax.random.uniform(key, (*shape, pair.shape[-1]))
        state = paper.converge(Source(*jax.device_put((pair[0], region.free))), noise, side)
        places = np.asarray(state.corners).reshape(-1, 2)
        places = places[_lies_in(region.free, places, side)]
        places = np.random.default_rng(0).permutation(places)[: _MOST_CANDIDATES // len(starts)]
        patches = sliding_window_view(np.dstack([*pair]), (side, side), (0, 1))[*places.T]
        corners.append(np.insert(places, 0, start, axis=1))
        vectors.append(patches.reshape(len(places), pair[:, 0, 0].size * side**2))
    return np.concatenate(corners), np.concatenate(vectors)
