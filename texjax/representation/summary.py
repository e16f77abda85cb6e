"""A texture as a few of its samples, and more of it from those (Georgiadis et al., 2015).

`summarise` chooses the samples by clustering, and their scale by TQC, as in sections 4.5 and 4.6.
`regrow` makes a picture of any size from them alone, as in section 3.1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.lib.stride_tricks import sliding_window_view

from texjax.arrays import Shape, adopted, colour_of, opaque, round_up
from texjax.errors import InputError, check_choice, check_counts
from texjax.images.atlas import Box, extent, shelve
from texjax.images.exemplar import Canvas, Exemplar
from texjax.inputs.methods import METHODS, PRESETS
from texjax.inputs.numbers import checked_shape
from texjax.io.clips import Clip
from texjax.losses.tqc import tqc_loss
from texjax.ops.blocks import from_blocks
from texjax.ops.driver import Driver
from texjax.ops.grids import read_patches
from texjax.patch import fast, paper
from texjax.patch.field import NearestNeighbourField
from texjax.patch.source import Source
from texjax.representation.structure import (
    as_frames,
    check_ratio,
    describe,
    floats,
    is_still,
    reduced,
    squared_distances,
)
from texjax.runtime.keys import checked_key, concrete_key
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for

_GAP = 2  # pixels between samples on a sheet
_DEPTH = 16  # frames in a clip's samples
_JUDGED = 320  # the side of the area that a larger picture is described and judged in
_MOST_CLUSTERED = 1500  # patches, all pairs of which are compared
_LARGEST_PAPER_SIDE, _LARGEST_PAPER_REGION = 128, 640

Split = dict[int, int]  # how many samples there are of each side
Choice = list[tuple[int, np.ndarray]]  # the side of each sample, and its (frame, row, column)

_ROUNDS = 8  # of k-medoids


class Summary(NamedTuple):
    """Square samples of a picture, or of a clip, where each runs through several frames."""

    samples: tuple[np.ndarray, ...]
    """Each is (side, side, c) or (frames, side, side, c), in 0..1."""
    corners: np.ndarray
    """Where each is from: (row, column) or (frame, row, column)."""
    shape: tuple[int, ...]
    """Of the source."""

    @property
    def ratio(self) -> float:
        """The paper's ξ: 8 bits a value and 16 a coordinate, over the source's 8 bits a value."""
        stored = sum(sample[..., 0].size for sample in self.samples) + 2 * self.corners.size
        return stored / math.prod(self.shape[:-1])


class SampleSheet(NamedTuple):
    """A summary's samples, laid side by side in one picture or clip."""

    frames: np.ndarray
    usable: np.ndarray
    boxes: tuple[Box, ...]

    def field(
        self, key: PRNGKeyArray, shape: Shape, *, tile: bool = False
    ) -> NearestNeighbourField:
        sides = [box.height for box in self.boxes]
        typical = (min(max(sides), 3 * min(sides) // 2),) * 2
        exemplar = Exemplar(self.frames[0], self.usable)
        return fast.find_field(key, exemplar, Canvas(shape, tile), {}, driver_for(), typical)

    def places(self, size: int) -> np.ndarray:
        """List the corners of about 4,000 patches that lie within a sample, or of all if fewer."""
        boxes = [box for box in self.boxes if box.height >= size]
        spacing = math.ceil(math.sqrt(sum((b.height - size + 1) ** 2 for b in boxes) / 4096))
        return np.concatenate([_lattice(b[2:], size, spacing) + b[:2] for b in boxes], dtype="i4")


class Region(NamedTuple):
    """The part of a picture or a clip that samples are chosen from."""

    frames: np.ndarray
    free: np.ndarray  # (h, w): where they may lie
    depth: int = 1
    step: int = 4  # their corners lie on a lattice of this spacing
    preset: str = "fast"


def pack_samples(samples: Sequence[np.ndarray]) -> SampleSheet:
    """Lay the samples on shelves, the largest first."""
    tubes = [sample.reshape(-1, *sample.shape[-3:]) for sample in map(adopted, samples)]
    tubes.sort(key=lambda tube: -tube.shape[1])
    room = math.sqrt(sum((tube.shape[1] + _GAP) ** 2 for tube in tubes))
    boxes = shelve([tube.shape[1:3] for tube in tubes], room, _GAP, overhang=0.5)
    shape = extent(boxes)[0] + _GAP, extent(boxes)[1]
    frames = np.zeros((len(tubes[0]), *shape, tubes[0].shape[-1]), np.float32)
    usable = np.zeros(shape, bool)
    for tube, box in zip(tubes, boxes, strict=True):
        frames[:, *box.slices], usable[box.slices] = tube, True
    return SampleSheet(frames, usable, boxes)


def regrow(
    key: PRNGKeyArray, summary: Summary, shape: tuple[int, int], *, preset: str = "fast"
) -> Float[Array, "h w c"]:
    """Make a picture of `shape` from a summary alone. For a clip's, `animate` gives frames.

    The `paper` preset is Algorithm 1, from a random mosaic of the samples. From noise, so few
    patches settle on the smoothest. They have a half and a quarter of the largest sample's side.
    """
    check_choice("preset", preset, PRESETS)
    if not isinstance(summary, Summary) or not summary.samples:
        raise InputError("the summary must be what summarise gives.")
    shape = checked_shape(shape, METHODS["patch"].largest_result[preset], f"the {preset} preset")
    key, sheet = checked_key(key), pack_samples(summary.samples)
    if preset == "fast":
        if sheet.boxes[-1].height < 16:
            raise InputError('samples under 16 pixels a side need preset="paper".')
        return sheet.field(key, shape).draw()

    source, side = Source(*jax.device_put((sheet.frames[0], sheet.usable))), sheet.boxes[0].height
    sizes = sorted({max(side // 4 // part * 4, 4) for part in (2, 4)}, reverse=True)
    rows, columns = (round_up(max(length, side), math.lcm(*sizes) // 4) for length in shape)
    driver, places = driver_for(), sheet.places(side)
    image = driver.call(_mosaic, key, source.pixels, places, side=side, shape=(rows, columns))
    for size in sizes:
        image = paper.converge(
            source, image, size, jax.device_put(sheet.places(size)), driver
        ).image
    return image[: shape[0], : shape[1]]


def _mosaic(key: PRNGKeyArray, pixels: Array, corners: Array, *, side: int, shape: Shape) -> Array:
    counts = shape[0] // side + 1, shape[1] // side + 1
    chosen = corners[jax.random.randint(key, counts, 0, len(corners), np.int32)]
    return from_blocks(read_patches(pixels, chosen, side))[: shape[0], : shape[1]]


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
    """Choose the samples that best stand for a texture, within a budget.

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
    parts, still = _partition(free.shape, region), is_still(source)
    driver, samples, corners = driver_for(progress), [], []
    for (rows, columns), share in zip(parts, driver.split([1] * len(parts)), strict=True):
        part = Region(colours[:, rows, columns], free[rows, columns], depth, preset=preset)
        budget = min(ratio, 1) * part.free.size * len(frames)
        splits = _splits(part, budget, side, mixed=region is not None)
        for length, (start, top, left) in best_choice(key, part, splits, share):
            tube = part.frames[start : start + depth, top : top + length, left : left + length]
            samples.append(floats(tube[0] if still else tube))
            corners.append((start, rows.start + top, columns.start + left)[still:])
    if not samples:
        raise InputError("the source has no opaque square that is large enough for a sample.")
    return Summary(driver.finish(tuple(samples)), np.array(corners), colours.shape[still:])


def best_choice(
    key: PRNGKeyArray, region: Region, splits: Sequence[Split], driver: Driver
) -> Choice:
    """Return the samples of the split that regrows the texture with the least TQC."""
    choices = [choice for split in splits if (choice := choose(key, region, split))]
    whole, factor = reduced(region.frames[len(region.frames) // 2], _JUDGED)
    least = 16 if region.preset == "fast" else 4
    judged = [choice for choice in choices if choice[-1][0] // factor >= least]
    if len(judged) < 2:
        return choices[0] if choices else []
    scores = []
    for choice, share in zip(judged, driver.split([1] * len(judged)), strict=True):
        small = {start: reduced(region.frames[start], _JUDGED)[0] for _, (start, *_) in choice}
        samples = []
        for side, (start, top, left) in choice:
            length = side // factor // 4 * 4
            samples.append(small[start][top // factor :, left // factor :][:length, :length])
        summary = Summary(tuple(samples), np.zeros(0), whole.shape)
        grown = regrow(key, summary, whole.shape[:2], preset=region.preset)
        scores.append(float(share.finish(share.call(tqc_loss, grown, whole))))
    return judged[np.argmin(scores)]


def choose(key: PRNGKeyArray, region: Region, split: Split) -> Choice:
    """Return the centres of as many clusters as the split has samples, the largest first."""
    choice, free = [], region.free.copy()
    for side, count in sorted(split.items(), reverse=True):
        if side > min(free.shape):
            continue
        corners, vectors = _patches(key, region._replace(free=free), side)
        if not len(corners):
            continue
        extents = np.array([region.depth, side, side])
        overlaps = (1 - abs(corners[:, None] - corners) / extents).clip(0).prod(-1)
        most = 0.2 if region.preset == "fast" else 0.999
        for corner in corners[_k_medoids(vectors, count, overlaps > most)]:
            choice.append((side, corner))
            free[corner[1] :, corner[2] :][:side, :side] = False
    return choice


def scales(area: float, shape: tuple[int, ...], step: int, least: int) -> list[Split]:
    """List ways to spend an area: on one sample, or two, four or nine, of sides in whole steps."""
    sides = {min(math.sqrt(area / count), *shape[:2]) // step * step for count in (1, 2, 4, 9)}
    kept = sorted((int(side) for side in sides if side >= least), reverse=True)
    return [{side: int(area // side**2)} for side in kept]


def _splits(region: Region, budget: float, side: int | None, *, mixed: bool) -> list[Split]:
    """List ways to spend `budget`, which is in pixels. A sample's place costs four, or six."""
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


def _partition(shape: tuple[int, ...], side: int | None) -> list[tuple[slice, slice]]:
    """Cut equal regions, as each new size would compile again. Neighbours may share a pixel."""
    spans = []
    for length in shape:
        count = max(round(length / max(side or length, 16)), 1)
        size = length // count
        spans.append([slice(n * length // count, n * length // count + size) for n in range(count)])
    return [(rows, columns) for rows in spans[0] for columns in spans[1]]


def _patches(key: PRNGKeyArray, region: Region, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (frame, row, column) of the patches to cluster, and a vector for each.

    The paper takes the patches that Algorithm 1 makes a texture from at this one scale, by their
    pixels. The fast preset takes all that lie on a lattice, by a description.
    """
    last, fast = len(region.frames) - region.depth, region.preset == "fast"
    starts = np.linspace(0, last, min(last // region.depth + 1, 8)).round().astype(int).tolist()
    corners, vectors = [], []
    for start in starts:
        if fast:
            places = _lattice(region.free.shape, side, region.step)
        else:
            pair = floats(region.frames[start : start + min(region.depth, 2)])
            shape = [round_up(length, side // 4) for length in region.free.shape]
            noise = jax.random.uniform(key, (*shape, pair.shape[-1]), np.float32)
            source = Source(*jax.device_put((pair[0], region.free)))
            state = paper.converge(source, noise, side, None, driver_for())
            places = np.asarray(state.corners).reshape(-1, 2)
        places = places[_lies_in(region.free, places, side)]
        places = np.random.default_rng(0).permutation(places)[: _MOST_CLUSTERED // len(starts)]
        corners.append(np.insert(places, 0, start, axis=1))
        if fast:
            vectors.append(_described(region, start, places, side))
        else:
            patches = sliding_window_view(np.dstack([*pair]), (side, side), (0, 1))[*places.T]
            vectors.append(patches.reshape(len(places), pair[:, 0, 0].size * side**2))
    return np.concatenate(corners), np.concatenate(vectors)


def _lattice(shape: tuple[int, ...], side: int, step: int) -> np.ndarray:
    """List the corners, `step` apart, of the squares that fit in `shape`."""
    return np.mgrid[: shape[0] - side + 1 : step, : shape[1] - side + 1 : step].reshape(2, -1).T


def _lies_in(free: np.ndarray, corners: np.ndarray, side: int) -> np.ndarray:
    sums = np.pad(free.cumsum(0, np.int32).cumsum(1), ((1, 0), (1, 0)))
    top, left = corners.T
    outer = sums[top + side, left + side] + sums[top, left]
    return outer - sums[top, left + side] - sums[top + side, left] == side**2


def _described(region: Region, start: int, places: np.ndarray, side: int) -> np.ndarray:
    """Describe patches by the mean and the spread of their colour, contrast and motion.

    By pixels, the middle of a cluster of large patches would be the one with the least contrast.
    """
    middle = start + (region.depth - 1) // 2
    now, factor = reduced(region.frames[middle], _JUDGED)
    after, _ = reduced(region.frames[middle + (region.depth > 1)], _JUDGED)
    maps = np.dstack([describe(now, 4, 4), describe(abs(after - now), 4, 4)[..., :1]])
    size = min(max(side // factor // 4, 1), *maps.shape[:2])
    windows = sliding_window_view(maps, (size, size), (0, 1))
    patches = windows[*np.minimum(places // factor // 4, np.subtract(windows.shape[:2], 1)).T]
    # Synthesis copies a sample's middle far more often than its rim.
    inner = patches[..., size // 6 : size - size // 6, size // 6 : size - size // 6]
    return np.hstack([f(x, (2, 3)) for x in (patches, inner) for f in (np.mean, np.std)])


def _k_medoids(vectors: np.ndarray, count: int, clash: np.ndarray) -> np.ndarray:
    """Choose up to `count` vectors by k-medoids (Kaufman and Rousseeuw, 1990), as their numbers.

    They lower the sum of the distances from all vectors to the nearest chosen one.

    No two of them `clash`. They are added greedily, and then each moves to its cluster's middle.

    >>> _k_medoids(np.array([[0], [1], [2], [10], [11], [19]]), 2, np.eye(6, dtype=bool)).tolist()
    [1, 4]
    """
    centred = vectors - vectors.mean(0)
    distances = np.sqrt(squared_distances(centred, centred))
    chosen: list[int] = []
    nearest, barred = np.full(len(vectors), np.inf, np.float32), np.zeros(len(vectors), bool)
    while len(chosen) < count and not barred.all():
        totals = np.minimum(distances, nearest).sum(1)
        chosen.append(best := int(np.argmin(np.where(barred, np.inf, totals))))
        nearest, barred = np.minimum(nearest, distances[best]), barred | clash[best]

    centres = np.array(chosen)
    for _ in range(_ROUNDS):
        before, clusters = centres.copy(), np.argmin(distances[centres], axis=0)
        for number in np.unique(clusters):
            members = np.flatnonzero(clusters == number)
            free = members[~clash[np.ix_(np.delete(centres, number), members)].any(0)]
            options = np.append(centres[number], free)
            centres[number] = options[np.argmin(distances[np.ix_(options, members)].sum(1))]
        if (centres == before).all():
            break
    return centres
