"""The codec of Georgiadis et al. (2015): structure as pixels, and texture as a few samples.

`compress` decides which blocks to store, and leaves the others as holes. `decompress` fills those
from the samples by patch synthesis. `io/container.py` has the file's layout.
"""

import itertools
import math
from bisect import bisect_left
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import colour_of, has_alpha, round_up
from texjax.errors import InputError
from texjax.inputs.memory import check_memory, check_programs
from texjax.io import container
from texjax.io.clips import DEFAULT_RATE, Clip, checked_rate, eight_bits
from texjax.io.container import BLOCK, HOLE, LOSSLESS, SAMPLE, STRUCTURE, Packed
from texjax.ops.driver import Driver
from texjax.representation.structure import (
    MAJOR,
    MINOR,
    as_frames,
    check_ratio,
    floats,
    in_pixels,
    is_still,
    reduced,
    structures,
    unevenness,
)
from texjax.representation.summary import Choice, Region, best_choice, choose, scales
from texjax.retouching.gaps import fill_gap, plan_for, working_bytes
from texjax.retouching.lighting import resized
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for

_GOOD, _POOR = 35, 10  # qualities: what samples are budgeted at, and the least that they settle for
_CRISP = 0.93  # of a picture's steps from pixel to pixel
_SHARP = 0.87  # and the least share of them that a file may come back with
_FINE = 90  # a quality that loses no grain
_LEAST_COST = 0.025  # of a raw value's bits. A codec that is given less smooths the grain away.
_SMALLEST_SAMPLE = 48  # pixels a side
_FEWEST_HOLES = 0.2  # as a share of the picture; less isn't worth their seams
_FOR_MINOR = 0.15  # the most of a file that faint, small structures may take
_CAUTION = 2.5  # in a scene, where little is texture
_UNEVEN, _SCENE = (0.03, 0.55), (0.095, 0.6)  # unevenness that needs a tone, and that of a scene

_FADE = 4  # frames over which a block turns from synthesised to stored
_TONE_SIDE = 12  # of the square with the thumbnail's area
_SEARCH_WORK = 20  # the time to find the field, in frames drawn, as progress counts it
_FEATHER = 6  # pixels over which a stored block fades into a synthesised one
_RIM = 2  # pixels of a stored block that the codec smears with a hole beside it


class Compressed(NamedTuple):
    """What `compress` made, and how much of the source it holds."""

    data: bytes
    """The whole `.texjax` file."""
    ratio: float
    """Its size over that of the raw 8-bit pixels."""
    texture_ratio: float
    """The paper's ξ: the share of the texture regions' pixels that is stored."""
    structure: float
    """The share of all pixels that is structure."""
    synthesised: float
    """The share that is not stored, and that decoding synthesises."""


def compress(
    key: PRNGKeyArray,
    source: ArrayLike | Clip,
    *,
    ratio: float = 0.4,
    name: str = "the source",
    progress: Progress | None = None,
) -> Compressed:
    """Store an image or a clip in at most `ratio` of its raw 8-bit pixels' bytes.

    If all of it fits at a good quality, all of it is stored. Otherwise structure is, with the
    samples of texture that fit, and `decompress` synthesises the rest. The file is decoded to
    see that it is sharp.

    Raises:
        InputError: if no sharp file fits. The message has `name`, and the least ratio that can.
    """
    key, frames = concrete_key(key), as_frames(source, name, 1)
    check_ratio(ratio)
    container.check_size(frames.shape, name)
    check_memory(15 * frames[0].size + 2 * frames.size, f"compressing {name}", "Give a --scale.")
    rate = Fraction(0)
    if not is_still(source):
        rate = checked_rate(source.rate if isinstance(source, Clip) else DEFAULT_RATE)
        frames = colour_of(frames)
    seed, driver = int(jax.random.bits(key, (), np.uint32)), driver_for(progress)
    encoder = _Encoder(frames, rate, seed, int(ratio * frames.size))
    since, major = _structure_since(colour_of(frames))
    cost = len(encoder.file(since, _GOOD)) - len(encoder.file(major, _GOOD))
    since = since if cost < _FOR_MINOR * encoder.limit else major
    kinds, data = driver.finish(encoder.best(key, since, name, driver))

    def share(kinds: np.ndarray, kind: int) -> float:
        """Return the share of the pixels that this kind of block holds."""
        lasting = len(frames) - (kinds - STRUCTURE).clip(0)
        counts = np.where(np.minimum(kinds, STRUCTURE) == kind, lasting, 0)
        return float(in_pixels(counts, frames.shape[1:]).mean() / len(frames))

    structure, holes = share(since, STRUCTURE), 1 - share(kinds, STRUCTURE) - share(kinds, SAMPLE)
    stored = 1 - holes / (1 - structure) if structure < 1 else 1.0
    return Compressed(data, len(data) / frames.size, stored, structure, holes)


class _Encoder:
    """Tries maps of the blocks' kinds on one source, against a limit in bytes."""

    def __init__(self, frames: np.ndarray, rate: Fraction, seed: int, limit: int) -> None:
        self.frames, self.limit, self.colours = frames, limit, colour_of(frames)
        last = frames[0, ..., -1:]
        alpha = container.encode_picture(last, LOSSLESS) if has_alpha(frames) else b""
        self.blank = Packed(frames.shape, rate, seed, np.zeros(0), b"", alpha=alpha)
        self.mean = eight_bits(reduced(self.colours[0], 64)[0].mean((0, 1)))

    def best(
        self, key: PRNGKeyArray, since: np.ndarray, name: str, driver: Driver
    ) -> tuple[np.ndarray, bytes]:
        """Choose the blocks' kinds, and return them with the best file that fits."""
        whole, values = np.full_like(since, STRUCTURE), self.frames.size
        free = ~in_pixels(since > HOLE, self.frames.shape[1:])
        region = Region(self.colours, free, len(self.frames), BLOCK)
        crisp = self.crisp_quality()
        good = max(len(self.file(whole, crisp)), _LEAST_COST * values)
        fits = good <= self.limit or len(self.file(whole, _FINE)) <= self.limit
        if fits and self.is_sharp(data := self.fitted(whole)[1]):
            return whole, data

        least, tone = choose(key, region, {_SMALLEST_SAMPLE: 1}), self.tone(free)
        last_resorts = [whole] + [_with_samples(since, least)] * bool(least)
        structure = len(self.file(since, crisp, tone))
        area = max(self.limit - structure, self.limit / 3) / good * free.size
        if least and free.mean() - area / free.size > _FEWEST_HOLES:
            last_resorts.reverse()
            for choice in _choices(key, region, area, driver):
                quality, data = self.fitted(kinds := _with_samples(since, choice), tone)
                if quality >= _POOR and self.is_sharp(data):
                    return kinds, data
        for thumbnail, kinds in itertools.product(dict.fromkeys([tone, b""]), last_resorts):
            quality, data = self.fitted(kinds, thumbnail)
            if quality >= 0 and self.is_sharp(data):
                return kinds, data
        files = [(kinds, self.least_sharp_file(kinds)) for kinds in last_resorts]
        kinds, data = min(((k, file) for k, file in files if file), key=lambda pair: len(pair[1]))
        if len(data) > self.limit:
            raise InputError(
                f"{name} would be blurred at that ratio. The smallest that keeps it sharp is "
                f"{self.ratio_for(len(data)):g}, or {len(data)} bytes."
            )
        return kinds, data

    def is_sharp(self, data: bytes) -> bool:
        """Tell whether a file's first frame, once decoded, keeps enough of the source's steps."""
        frames = _decoded(container.unpack(data, ""), "the file", None, count=1)
        return _steps(frames[0]) >= _SHARP * _steps(self.colours[0])

    def least_sharp_file(self, kinds: np.ndarray) -> bytes | None:
        """Find the lowest quality that is sharp, and return its file. Stored whole, one is."""
        qualities = range(LOSSLESS + (not self.blank.rate))
        last = len(qualities) - (kinds == STRUCTURE).all()
        at = bisect_left(qualities, True, 0, last, key=lambda q: self.is_sharp(self.file(kinds, q)))
        return self.file(kinds, qualities[at]) if at < len(qualities) else None

    def ratio_for(self, size: int) -> float:
        """Return the ratio that allows `size` bytes, rounded up to three digits."""
        digits = 10 ** (2 - math.floor(math.log10(size / self.frames.size)))
        return math.ceil((size + 0.5) / self.frames.size * digits) / digits

    def crisp_quality(self) -> int:
        """Find the least quality that keeps a picture's grain. A faint grain needs more."""
        top, left = (max(side // 2 - 256, 0) for side in self.frames.shape[1:3])
        part = self.colours[0, top : top + 512, left : left + 512]

        def keeps(quality: int) -> bool:
            back = container.decode_picture(container.encode_picture(part, quality), part.shape)
            return _steps(back) >= _CRISP * _steps(part)

        qualities = [] if self.blank.rate else range(_GOOD, _FINE - 10, 10)
        return next(filter(keeps, qualities), max(qualities, default=_GOOD))

    def tone(self, free: np.ndarray) -> bytes:
        """Encode a thumbnail of the texture's colour, unless that is the same all over."""
        first = self.colours[0]
        if min(free.shape) < _SMALLEST_SAMPLE or np.less(unevenness(first), _UNEVEN).any():
            return b""
        return container.encode_picture(eight_bits(_tone_of(floats(first), free)), 80)

    def fitted(self, kinds: np.ndarray, tone: bytes = b"") -> tuple[int, bytes]:
        """Find the best quality that fits, or −1, and its file."""
        file = cache(lambda quality: self.file(kinds, quality, tone))
        qualities = range(LOSSLESS + (not self.blank.rate))
        quality = bisect_left(qualities, True, key=lambda q: len(file(q)) > self.limit) - 1
        return quality, file(max(quality, 0))

    def file(self, kinds: np.ndarray, quality: int, tone: bytes = b"") -> bytes:
        """Encode a whole file. Holes are made flat, and then cost almost nothing."""
        since = np.where(kinds == HOLE, 1 << 16, kinds - STRUCTURE)
        first = in_pixels(since, self.frames.shape[1:])
        kept = (np.where(first[..., None] <= n, f, self.mean) for n, f in enumerate(self.colours))
        if self.blank.rate:
            stream = container.encode_clip(kept, self.frames.shape, quality)
        else:
            stream = container.encode_picture(next(kept), quality)
        tone = tone if (kinds != STRUCTURE).any() else b""
        return container.pack(self.blank._replace(kinds=kinds, kept=stream, tone=tone))


def _choices(key: PRNGKeyArray, region: Region, area: float, driver: Driver) -> Iterator[Choice]:
    """Yield TQC's choice of samples with this area, and then with ever smaller ones."""
    while splits := scales(area, region.free.shape, BLOCK, _SMALLEST_SAMPLE):
        now, driver = driver.split([4, 1])  # The first choice usually fits.
        if choice := best_choice(key, region, splits, now):
            yield choice
        area /= 2


def _structure_since(frames: np.ndarray) -> list[np.ndarray]:
    """Return each block's kind before any samples: with all structures, and with the major ones.

    A block that a structure has reached stays stored. Otherwise a patch of the true background
    would travel with the object, over the synthesised one.
    """
    if min(frames.shape[1:3]) < _SMALLEST_SAMPLE:
        return [np.full([-(-side // BLOCK) for side in frames.shape[1:3]], STRUCTURE)] * 2
    scene = np.greater(unevenness(frames[0]), _SCENE).all()
    levels = structures(frames, _CAUTION if scene else 1.0)
    if len(frames) > 1:
        levels = ndimage.maximum_filter(levels, (1, 3, 3))
    return [
        np.where(found.any(0), STRUCTURE + (found.argmax(0) - _FADE).clip(0), HOLE)
        for found in (levels >= MINOR, levels >= (MINOR if scene else MAJOR))
    ]


def _steps(frame: np.ndarray) -> float:
    """Measure the root of the sum of the squared steps between neighbouring 8-bit pixels."""
    steps = (np.diff(floats(frame[..., c]), axis=axis) for c, axis in np.ndindex(frame.shape[2], 2))
    return math.sqrt(sum(float(np.sum(each**2)) for each in steps))


def _with_samples(since: np.ndarray, choice: Choice) -> np.ndarray:
    kinds = since.copy()
    for side, (_, top, left) in choice:
        kinds[top // BLOCK :, left // BLOCK :][: side // BLOCK, : side // BLOCK] = SAMPLE
    return kinds


def decompress(
    data: bytes, *, name: str = "the data", progress: Progress | None = None
) -> np.ndarray | Clip:
    """Decode the image or the `Clip` in a `.texjax` file. The same bytes give the same result.

    Raises:
        InputError: if they are cut short, altered, newer or too large. The message uses `name`.
    """
    if not isinstance(data, bytes | bytearray):
        raise InputError(f"{name} must be a file's bytes, not {type(data).__name__}.")
    packed = container.unpack(bytes(data), name)
    frames, alpha = _decoded(packed, name, progress), []
    if packed.alpha:
        with container.decoding(name):
            alpha = [container.decode_picture(packed.alpha, (*packed.shape[1:3], 1))]
    return Clip(frames, packed.rate) if packed.rate else floats(np.dstack([frames[0], *alpha]))


def _decoded(
    packed: Packed, name: str, progress: Progress | None, count: int | None = None
) -> np.ndarray:
    """Decode the colours of the first `count` frames, or of all, and fill their holes."""
    shape, tone = (*packed.shape[1:3], 1 if packed.shape[3] < 3 else 3), None
    with container.decoding(name):
        if packed.rate:
            frames = container.decode_clip(packed.kept, (packed.shape[0], *shape))[:count]
        else:
            frames = container.decode_picture(packed.kept, shape)[None].copy()
        if packed.tone:
            tone = floats(container.decode_picture(packed.tone, (*_tone_shape(shape), shape[2])))
    if (packed.kinds == SAMPLE).any():
        _fill(frames, packed, tone, name, progress)
    return frames


def _tone_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    pitch = max((shape[0] * shape[1]) ** 0.5 / _TONE_SIDE, 2 * BLOCK)
    return max(round(shape[0] / pitch), 1), max(round(shape[1] / pitch), 1)


def _tone_of(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Make a thumbnail of the colour `where` there is texture, carried on under the rest."""
    weights = where[..., None].astype(np.float32)
    sums = resized(np.dstack([image * weights, weights]), _tone_shape(image.shape), "BOX")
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
    kinds, first = packed.kinds, floats(frames[0])
    stored = in_pixels((kinds == SAMPLE) | (kinds == STRUCTURE), first.shape)
    kept = ndimage.minimum_filter(stored, 2 * _RIM + 1)
    usable = kept & in_pixels(kinds == SAMPLE, first.shape)
    if (plan := plan_for(usable, min(usable.shape))) is None:
        raise InputError(f"{name} is damaged: it has no sample to fill its holes from.")
    shape = round_up(len(first), 512), round_up(first.shape[1], 512)
    needed = working_bytes(math.prod(shape), [first])
    check_programs(0, needed, f"synthesising {name}", "Use a machine with more.")
    wanted = None if tone is None else resized(tone, first.shape[:2], "BICUBIC")
    key = jax.random.key(packed.seed)
    search, *drawings = driver_for(progress).split([_SEARCH_WORK] + [1] * len(frames))
    field = fill_gap(
        key, plan, first, shape, search, usable=usable, kept=kept, gap=~usable, tone=wanted
    )

    shade = None
    for number, frame in enumerate(frames):
        real = floats(frame)
        drawn = np.asarray(field.draw(real))[: len(first), : first.shape[1]]
        if shade is None and tone is not None:
            found = _tone_of(drawn, in_pixels(kinds != STRUCTURE, first.shape))
            error = ndimage.gaussian_filter(tone - found, (0.5, 0.5, 0))
            shade = resized(error, first.shape, "BICUBIC")
        drawn = drawn if shade is None else drawn + shade
        ages = np.where(kinds > STRUCTURE, (number + STRUCTURE + 1 - kinds) / _FADE, kinds > HOLE)
        shares = in_pixels(ages.clip(0, 1).astype(np.float32), first.shape)
        inner = ndimage.minimum_filter(shares, _FEATHER + 1)
        shares = ndimage.uniform_filter(inner, _FEATHER + 1)[..., None]
        frame[...] = eight_bits(drawn + shares * (real - drawn))
        drawings[number].finish(None)
