"""Finding the joints of tiles, planks and bricks, and the whole elements between them.

A joint is thin, and carries too little energy to show in a spectrum. But it is straight, so it
stands out in a map of lines that is summed along it. That gives the courses, and the same within
each course gives the joints across it. Like the shell's other guesses, this runs in NumPy if there
are values, and otherwise in the caller's program.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from texjax.arrays import (
    MOST_ELEMENTS,
    SMALLEST_ELEMENT,
    Pixels,
    Shape,
)
from texjax.inputs.pictures import as_square, hidden_share, mean_colour, product
from texjax.inputs.tracing import either, namespace, surely
from texjax.patch.laying import Courses

_KEPT = 256  # elements
_SEGMENTS = 32  # along a course, over each of which a line is averaged
_SLOPES = np.linspace(-0.12, 0.12, 61, dtype=np.float32)  # by which courses may be off level
_WIDTHS = np.array([0.8, 1.3, 2, 3, 4.5, 7], np.float32)  # blurs, to merge a joint's edges
_STRAIGHT = 0.55  # the share of the lines' variance that must run right across the picture
_PLAIN = 1.15  # that share and the joints' strength together. Scallops and weaves have less.
_ENDLESS = 0.85  # the share for planks that have no ends
_FAINTEST = 0.35  # the strength of a joint, over the strongest one's
_EVEN = 0.06  # the mean deviation of sizes that are meant to be equal
_ALTERNATING = 1.5  # how much more neighbours differ than next neighbours, in a chequerboard
_CHANCE = 40  # over the number of pairs, is added to that, as a few may alternate by chance
_MOST_STRETCH = 0.45  # of elements to fill a tile, as a logarithm
_COVERED = 0.2  # the share of the picture that whole elements must have


class _Rows(NamedTuple):
    """The picture's courses, on a square of `side` pixels in which they are level."""

    planes: Pixels  # (side, side, 2): its grey, and where it is hidden
    scales: Pixels  # (2,): the picture's pixels for each of these, across the courses and along
    turn: Pixels  # (2, 2)
    upright: Pixels
    straightness: Pixels
    unit: Pixels  # the usual change in grey from one pixel to the next


def find_courses(pixels: Pixels, result: Shape, tile: bool, grid: Shape | None) -> Courses | None:
    """Find the elements to lay a result with, or return None if there are known to be none.

    `grid` is how many rows and columns of them the picture is said to hold.
    """
    if (level := _levelled(pixels, guessing=grid is None)) is None:
        return None
    (planes, scales, turn, upright, straightness, unit), xp = level, namespace(pixels)
    grey, side = planes[..., 0], len(planes)
    profile = _lines(_segments(grey), unit).mean(1)
    rows, width, strength, found = _course_joints(profile)
    rows = rows if grid is None else _comb(profile[None], grid[0])[0][0]
    tops, breadths, real = rows[:-1, None], xp.diff(rows)[:, None], rows[1:, None] < side + 2
    thirds = tops + breadths * np.array([[0.14, 0.38, 0.62, 0.86]], np.float32)
    bands = _means(grey, thirds[:, :-1], thirds[:, 1:])
    profiles = _lines(bands.transpose(2, 0, 1), unit).min(2).T * real
    if grid is None:
        joints = _cross_joints(profiles, width * (scales[0] / scales[1]).clip(1), strength)
    else:
        joints = _in_a_bond(profiles, grid[1])

    # Planks may run right through the picture. Stripes do too, but have no joints between them.
    jointed = (real & (joints[:, :1] < side)).sum() / real.sum().clip(1)
    endless = (jointed < 0.25) & (straightness > _ENDLESS) & _are_grooves(grey, rows, bands, width)
    inset, joints = 0.6 * side * abs(turn[0, 1]), xp.where(endless, 9 * side, joints)
    ends = xp.concat([xp.stack([inset, side - inset]), joints[0, 2:]])[None]
    joints = xp.where(endless, ends, joints)

    def of_usual_size(joints: Pixels, length: Pixels, shortest: float) -> Pixels:
        across, along = breadths / _median(breadths, real), xp.diff(joints) / length
        alike = (across > 0.45) & (across < 1.6) & (along > shortest) & (along < 2.5)
        return alike & real & (joints[:, 1:] < side + 2)

    length = _median(xp.diff(joints), real & (joints[:, 1:] < side + 2))
    inside = of_usual_size(joints, length, 0.4)
    regular, bond = _bond(joints, inside, length)
    regular &= ~endless
    found &= (straightness + strength > _PLAIN) & ~_alternates(bands, joints, inside)
    found &= (xp.diff(joints) * breadths * inside).sum() > _COVERED * side**2
    found &= (inside.sum() >= 4) & (endless | (jointed >= 0.75))

    # Boards are so long that few are whole, so the picture's edge may stand for one end.
    boards = ~regular & ~endless & (length * scales[1] > 3 * _median(breadths, real) * scales[0])
    edges = xp.where(boards & (joints[:, :1] < side), np.array([[0, side]], np.float32), 9 * side)
    joints = xp.sort(xp.concat([joints, edges], axis=1))[:, : MOST_ELEMENTS + 1]
    cuts = boards * (1 * (joints[:, 1:] == side) - 1 * (joints[:, :-1] == 0))
    hidden = _box_means(_means(planes[..., 1], tops, tops + breadths), joints, 1)[..., 0]
    whole = xp.where(cuts, *(of_usual_size(joints, length, least) for least in (0.65, 0.4)))
    whole &= hidden * xp.diff(joints) * breadths < 0.1

    corners, sizes = (
        xp.stack(xp.broadcast_arrays(*pair), axis=-1) * scales[None, None]
        for pair in ((tops - side / 2, joints[:, :-1] - side / 2), (breadths, xp.diff(joints)))
    )
    reach = product(sizes, xp.abs(turn).T) / 2 + xp.abs(product(corners + sizes / 2, turn.T))
    whole &= ((reach < (side / 2 + 1.5) * scales[None, None]) & (sizes >= SMALLEST_ELEMENT)).all(-1)
    usual = (sizes * whole[..., None]).sum((0, 1)) / whole.sum().clip(1).astype(np.float32)
    sides = xp.where(upright, *(np.array(each, np.float32) for each in (result[::-1], result)))
    usual = xp.where(endless & np.array([False, True]), sides, usual)
    counts, stretch = _counts(usual.clip(1), sides, regular * bond)
    found = (found | (grid is not None)) & whole.any()
    found &= (not tile) | (abs(xp.log(stretch)) < _MOST_STRETCH).all()
    if surely(~found):
        return None

    # All the cuts move together to the nearest edges of pixels, so copies stay sharp if they can.
    phases = xp.exp(2j * np.pi * (corners + side / 2 * scales[None, None])) * whole[..., None]
    corners -= xp.angle(phases.sum((0, 1), keepdims=True)) / (2 * np.pi)
    order = (~whole.ravel() + np.arange(whole.size, dtype=np.float32) * 0.618 % 1).argsort()[:_KEPT]
    sizes = xp.where(whole[..., None], sizes, SMALLEST_ELEMENT)
    tones = _box_means(bands, joints, 3)
    oddness = ((tones - _median(tones.mean(-1), whole)) ** 2).mean(-1)
    boxes = (x.reshape(-1, *x.shape[2:])[order] for x in (corners, sizes, cuts, whole, oddness))
    axes = xp.where(upright, turn[::-1], turn)
    parts = *boxes, axes, upright, endless, regular, bond, counts, usual, 1.3 * width * scales[0]
    types = "f4", "f4", "i4", "?", "f4", "f4", "?", "?", "?", "f4", "i4", "f4", "f4"
    return Courses(surely(found) or found, *map(xp.asarray, parts, types))


def _levelled(pixels: Pixels, *, guessing: bool) -> _Rows | None:
    """Turn the picture so that its straightest lines are level, unless it is known to have none."""
    xp, shape = namespace(pixels), np.array(pixels.shape[:2], np.float32)
    side = 256 if shape.max() <= 320 else 512
    grey = as_square(pixels, side, lambda few: xp.sqrt(xp.maximum(mean_colour(few), 0) + 0.02))
    segments = _segments(grey), _segments(grey.T)
    unit = xp.stack([abs(xp.diff(each, axis=0)).mean() for each in segments]).sum() + 1e-4
    (level, slope), (plumb, lean) = (_direction(_lines(each, unit)) for each in segments)
    if guessing and surely(xp.maximum(level, plumb) < _STRAIGHT):
        return None

    upright = (plumb > 1.1 * level) & guessing
    straightness = xp.maximum(level, plumb)
    slope = xp.where(upright, lean, slope) * (straightness > _STRAIGHT)
    scales = xp.where(upright, shape[::-1], shape) / side
    angle = xp.where(abs(slope) * side < 1, 0, slope * scales[0] / scales[1])
    turn = xp.asarray([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])
    planes = xp.stack([grey, hidden_share(pixels, side)], axis=-1)
    planes = xp.where(upright, planes.swapaxes(0, 1), planes)
    planes = either(angle == 0, lambda: planes, lambda: _turned(planes, turn, scales))
    return _Rows(planes, scales, turn, upright, straightness * (straightness > _STRAIGHT), unit)


def _counts(usual: Pixels, sides: Pixels, bond: Pixels) -> tuple[Pixels, Pixels]:
    """Count the courses and the elements that best fill a tile, and say how it stretches them."""
    xp = namespace(usual, sides)
    period = xp.where(bond == 0, 1, 1 / xp.minimum(bond, 1 - bond).clip(0.1)).round()
    steps = xp.stack([period, xp.ones_like(period)])
    counts = steps * (sides / usual / steps).round().clip(1)
    return counts.astype(np.int32), sides / (counts * usual)


def _segments(grey: Pixels) -> Pixels:
    return grey.reshape(len(grey), _SEGMENTS, -1).mean(-1)


def _lines(means: Pixels, unit: Pixels) -> Pixels:
    """Measure the change down the first axis, up to 1, so that no one strong edge counts much."""
    squares = namespace(means).gradient(means, axis=0) ** 2
    return squares / (squares + unit**2)


@cache
def _shears(side: int) -> np.ndarray:
    """Make the phases that shift each segment's profile by each of the slopes, and blur it."""
    places = (np.arange(_SEGMENTS) + 0.5) * side / _SEGMENTS - side / 2
    angles = 2 * np.pi * np.fft.rfftfreq(side)[:, None, None]
    return np.exp(1j * angles * np.outer(_SLOPES, places)[None]).astype(np.complex64)


def _direction(lines: Pixels) -> tuple[Pixels, Pixels]:
    """Find the slope along which the lines add up most, and their share of the variance there."""
    xp, frequencies = namespace(lines), np.fft.rfftfreq(len(lines)).astype(np.float32)[:, None]
    band = np.exp(-((7 * frequencies) ** 2)) * (frequencies * len(lines) > 2.5)
    spectra = xp.fft.rfft(lines, axis=0) * band
    powers = (xp.abs(product(_shears(len(lines)), spectra[..., None])) ** 2).sum((0, 2))
    best = powers[1:-1].argmax() + 1
    before, here, after = powers[best - 1], powers[best], powers[best + 1]
    nudge = ((after - before) / (2 * (2 * here - before - after) + 1e-9)).clip(-1, 1)
    slope = xp.asarray(_SLOPES)[best] + nudge * (_SLOPES[1] - _SLOPES[0])
    return here / (_SEGMENTS * (abs(spectra) ** 2).sum() + 1e-3), slope


def _turned(planes: Pixels, turn: Pixels, scales: Pixels) -> Pixels:
    """Level the courses, by bilinear interpolation."""
    xp, side = namespace(planes, turn), len(planes)
    centred = np.moveaxis(np.indices((side, side), np.float32), 0, -1) - (side - 1) / 2
    places = product(centred, (turn * scales[None] / scales[:, None]).T) + (side - 1) / 2
    whole, parts = xp.divmod(places.clip(0, side - 1.001), 1)
    (y, x), (down, across) = (
        xp.moveaxis(a, -1, 0) for a in (whole.astype("i4"), parts[..., None, :])
    )
    upper, lower = (
        planes[y + n, x] + across * (planes[y + n, x + 1] - planes[y + n, x]) for n in (0, 1)
    )
    return upper + down * (lower - upper)


def _blurred(profiles: Pixels, widths: Pixels) -> Pixels:
    xp, side = namespace(profiles, widths), profiles.shape[-1]
    angles = 2 * np.pi * np.fft.rfftfreq(side).astype(np.float32)[None]
    return xp.fft.irfft(xp.fft.rfft(profiles) * xp.exp(-0.5 * (widths * angles) ** 2), side)


def _peaks(smooth: Pixels, least: Pixels) -> Pixels:
    """List each profile's peaks above `least`, to a fraction of a pixel. Far ones fill the list."""
    xp, side = namespace(smooth), smooth.shape[-1]
    rise, fall = smooth - xp.roll(smooth, 1, -1), smooth - xp.roll(smooth, -1, -1)
    places = np.arange(side, dtype=np.float32)[None] + 0.5
    exact = places + (rise - fall) / (2 * abs(rise + fall) + 1e-9)
    peaks = (rise > 0) & (fall >= 0) & (smooth > least) & (abs(places - side / 2) < 0.488 * side)
    return xp.sort(xp.where(peaks, exact, 9 * side))[:, : MOST_ELEMENTS + 1]


def _course_joints(profile: Pixels) -> tuple[Pixels, Pixels, Pixels, Pixels]:
    """Find the joints under the least blur that leaves them about evenly spaced.

    Returns them, that blur, how far a joint stands out under it, and whether there was one.
    """
    xp, side = namespace(profile), len(profile)
    smooth = _blurred(profile[None], _WIDTHS[:, None])
    base, top = xp.median(smooth, 1, keepdims=True), smooth.max(1, keepdims=True)
    joints = _peaks(smooth, base + _FAINTEST * (top - base))
    gaps, real = xp.diff(joints), joints[:, 1:] < side
    even = xp.where(real, gaps, side).min(1) > 0.38 * (gaps * real).max(1)
    even &= (real.sum(1) >= 2) & ~real[:, -1] & (top > 1.8 * base)[:, 0]
    best = even.argmax()
    # A little more blur, if it finds the same joints, finds their middles more surely.
    more = xp.minimum(best + 1, len(even) - 1)
    best = xp.where(even[more] & (real[more].sum() == real[best].sum()), more, best)
    joints = _with_ends(joints[best][None], side)[0]
    return joints, xp.asarray(_WIDTHS)[best], (top - base)[best, 0], even.any()


def _cross_joints(profiles: Pixels, width: Pixels, strength: Pixels) -> Pixels:
    xp = namespace(profiles)
    smooth = _blurred(profiles, width * xp.ones((1, 1), np.float32))
    least = xp.median(smooth, 1, keepdims=True) + _FAINTEST * strength
    joints, side = _peaks(smooth, least), profiles.shape[1]
    # The grain beside a joint draws a blurred peak toward it, and hardly moves the strongest lines.
    apart = np.arange(side, dtype=np.float32)[None, None] + 0.5 - joints[..., None]
    weights = (1 - (apart / (3 * width)) ** 2).clip(0) * profiles[:, None] ** 2
    return _with_ends(joints + (weights * apart).sum(-1) / (weights.sum(-1) + 1e-6), side)


def _are_grooves(grey: Pixels, rows: Pixels, bands: Pixels, width: Pixels) -> Pixels:
    """Tell whether most joints are darker than the courses on both sides, or most are lighter."""
    xp, real = namespace(grey), rows[2:] < len(grey) + 2
    joints = _means(grey, rows[1:-1, None] - width / 2, rows[1:-1, None] + width / 2).mean((1, 2))
    above, below = bands[:-1].mean((1, 2)) - joints, bands[1:].mean((1, 2)) - joints
    depths = xp.stack([xp.minimum(above, below), -xp.maximum(above, below)])
    return ((depths > 0.02) & real[None]).sum(1).max() > 0.75 * real.sum()


def _with_ends(joints: Pixels, side: int) -> Pixels:
    """Add the joints that even spacing puts on the picture's very edges, as a tile often has."""
    xp, gaps, real = namespace(joints), namespace(joints).diff(joints), joints[:, 1:] < side
    pitch = _median(gaps, real)
    first = joints[:, :1] - pitch
    last = xp.where(joints < side, joints, -side).max(1, keepdims=True) + pitch
    ends = xp.concat([first, last], axis=1)
    kept = (abs(abs(ends - side / 2) - side / 2) < 0.012 * side) & _is_even(gaps, real, pitch)
    joints = xp.sort(xp.concat([joints, xp.where(kept, ends, 9 * side)], axis=1))
    return joints[:, : MOST_ELEMENTS + 1]


def _is_even(sizes: Pixels, real: Pixels, usual: Pixels) -> Pixels:
    return _median(namespace(sizes).abs(sizes - usual), real, 0.7) < _EVEN * usual


def _median(values: Pixels, where: Pixels, share: float = 0.5) -> Pixels:
    xp = namespace(values, where)
    return xp.sort(xp.where(where, values, 1e6).ravel())[(share * where.sum()).astype("i4")]


def _comb(profiles: Pixels, count: int) -> tuple[Pixels, Pixels]:
    """Place `count` even joints on each profile, where it is strongest. Give that strength too."""
    xp, side = namespace(profiles), profiles.shape[1]
    pitch, places = side / count, np.arange(side, dtype=np.float32) + 0.5
    phases = np.arange(0, pitch if count > 1 else 0.1, 0.25, dtype=np.float32)
    apart = (places[:, None] - phases[None] + pitch / 2) % pitch - pitch / 2
    sums = product(profiles, np.exp(-0.5 * (apart / max(pitch / 25, 1.5)) ** 2))
    phase = xp.asarray(phases)[sums.argmax(1)][:, None]
    phase = xp.where(abs(phase - pitch / 2) > pitch / 2 - 1.5, 0, phase)
    joints = phase + pitch * np.arange(MOST_ELEMENTS + 1, dtype=np.float32)[None]
    return xp.where(joints < side + 1, joints, 9 * side), sums.max(1)


def _in_a_bond(profiles: Pixels, count: int) -> Pixels:
    """Place even joints across all courses: one above the other, or shifted by half if better."""
    xp, odd, side = namespace(profiles), np.arange(len(profiles))[:, None] % 2, profiles.shape[1]
    evens, odds = ((profiles * (odd == n)).sum(0) for n in (0, 1))
    halved = xp.roll(odds, -round(side / count / 2))
    (stacked, running), strengths = _comb(xp.stack([evens + odds, evens + halved]), count)
    shifted = (running[0] + side / count / 2) % (side / count) - running[0] + running
    shifted = xp.where(shifted < side + 1, shifted, 9 * side)
    return xp.where(
        (strengths[1] > 1.1 * strengths[0]),
        xp.where(odd, shifted[None], running[None]),
        stacked[None],
    )


def _means(plane: Pixels, starts: Pixels, stops: Pixels) -> Pixels:
    """Average the rows of a plane in each of these bands."""
    places = np.arange(len(plane), dtype=np.float32)[None, None] + 0.5
    members = ((places >= starts[..., None]) & (places < stops[..., None])).astype(np.float32)
    return product(members / members.sum(-1, keepdims=True).clip(1), plane)


def _box_means(bands: Pixels, joints: Pixels, parts: int) -> Pixels:
    """Average each course's bands over so many parts of each of its elements."""
    xp, side = namespace(bands, joints), bands.shape[-1]
    steps = np.linspace(0, 1, parts + 1, dtype=np.float32)[None, None]
    cuts = (joints[:, :-1, None] + xp.diff(joints)[..., None] * steps).clip(0, side).astype("i4")
    sums = xp.pad(bands.cumsum(-1), ((0, 0), (0, 0), (1, 0))).swapaxes(1, 2)
    sums = sums[np.arange(len(bands))[:, None, None], cuts]
    means = xp.diff(sums, axis=2) / xp.diff(cuts)[..., None].clip(1).astype(np.float32)
    return means.reshape(*cuts.shape[:2], -1)


def _alternates(bands: Pixels, joints: Pixels, inside: Pixels) -> Pixels:
    """Tell whether elements take turns, as in a chequerboard or a weave, and can't be shuffled."""
    xp, side = namespace(bands, joints), bands.shape[-1]
    tones, lengths = _box_means(bands, joints, 3), xp.diff(joints)
    grain = _box_means(abs(xp.gradient(bands, axis=-1)), joints, 1)

    def alternates(looks: Pixels, axis: int) -> Pixels:
        def distance(steps: int) -> Pixels:
            pairs = inside & xp.roll(inside, steps, axis)
            squares = ((looks - xp.roll(looks, steps, axis)) ** 2).mean(-1)
            count = pairs.sum().clip(1).astype(np.float32)
            margin = 1 if steps == 1 else _ALTERNATING + _CHANCE / count
            return xp.where(count > 3, margin * (squares * pairs).sum() / count, np.nan)

        spread = 0.05 * xp.abs(looks * inside[..., None]).mean() / inside.mean().clip(1e-4)
        further = xp.fmin(distance(2), distance(3))
        return distance(1) > further + spread.astype(np.float32) ** 2

    kinds = tones, grain, lengths[..., None].clip(0, side)
    return xp.stack([alternates(looks, axis) for looks in kinds for axis in (0, 1)]).any()


def _bond(joints: Pixels, inside: Pixels, usual: Pixels) -> tuple[Pixels, Pixels]:
    """Tell whether each course is shifted alike from the last, and by what share of a length."""
    xp, starts = namespace(joints), joints[:, :-1]
    lengths = xp.diff(joints)
    pitch = _median(lengths, inside & (abs(lengths / usual - 1) < 0.3))
    phases = (xp.exp(2j * np.pi * starts / pitch) * inside).sum(1) / inside.sum(1).clip(1)
    steps, pairs = (phases[1:] * phases[:-1].conj()).sum(), inside[1:].any(1) & inside[:-1].any(1)
    shares = np.array([0, 1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4], np.float32)
    fits = (steps * np.exp(-2j * np.pi * shares)).real * np.array([1, 1, 0.9, 0.9, 0.85, 0.85])
    regular = _is_even(lengths, inside, usual) & (fits.max() > 0.5 * pairs.sum())
    return regular, xp.asarray(shares)[fits.argmax()]
