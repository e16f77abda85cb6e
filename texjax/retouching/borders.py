"""Inpainting at a photo's edges: making it tile, and growing it outward.

`seamless` redraws the border where opposite edges meet. A large photo's border is cut into pieces,
each redrawn from a crop that wraps around the edges, so that the seam runs through its middle.
`extend` treats all that lies around the photo as one hole.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import Pixels, Shape, colour_of, opaque
from texjax.errors import InputError
from texjax.images.augmentation import affine_positions, unwarp_interior, warp
from texjax.images.periods import close_periods
from texjax.inputs.filters import put, restored
from texjax.inputs.masks import check_extend, check_seamless
from texjax.inputs.materials import Material, MaterialOptions, unpack
from texjax.inputs.memory import check_programs
from texjax.inputs.pictures import AS_DATA, by_channel
from texjax.inputs.requests import Tile, kept_axis
from texjax.inputs.tracing import namespace, readable, surely
from texjax.ops.driver import Driver
from texjax.patch.plan import make_plan
from texjax.retouching.gaps import blend, fill_gap, plan_for, working_bytes
from texjax.retouching.layers import Photo, as_photo, redrawn
from texjax.runtime.keys import checked_key, concrete_key, independent
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for, run_part
from texjax.synthesis.patterns import rigid_periods

_WHOLE = 4096**2  # pixels. A larger photo's border is redrawn in pieces, to bound the memory.
_PIECE = 3072  # pixels a side
_MOST_STRAIN = 0.5  # of the border, to close a lattice. More looks worse than a broken line.

_SCENE = 0.15  # the share of its variance that a scene has in its tones, and a texture hasn't
_SMOOTH = 0.02  # the local deviation of what is smooth enough to show an error in tone


class _BorderPiece(NamedTuple):
    """A crop, as an index into the photo, and three masks of its shape."""

    crop: tuple[np.ndarray, ...] | None  # None for the whole photo, as a torus
    usable: np.ndarray  # all but the seam that is not yet redrawn
    gap: np.ndarray  # this piece's share of that seam
    hole: np.ndarray  # what may change
    width: int  # of the hole, on each side of the seam


@independent
def seamless(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    *,
    border: float = 0.125,
    preset: str = "best",
    tile: Tile = True,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> Pixels | Material:
    """Make a photo tile at its own size, by redrawing its border from the rest of it.

    It runs under `jit` and `vmap`.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays unless it is
            traced. If its light is uneven, pass it through `even_light` first.
        border: The width that may change, as a share of the shorter side.
        preset: "fast" leaves out patch flow, and matches a material by its colour alone.
        tile: "x" makes only the left and right edges meet, and "y" the top and bottom.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material, (colour, maps) = MaterialOptions(alpha, map_kinds, keep_colours), unpack(image)
    width = check_seamless(image, border, preset=preset, tile=tile, material=material)
    key, shape, across = checked_key(key), (len(colour), colour.shape[1]), kept_axis(tile)
    area, given = math.prod(shape), [colour, *maps.values()]
    held = 4 * area * sum(each.shape[-1] for each in given)
    working = working_bytes(area if area <= _WHOLE else _PIECE**2, given)
    check_programs(held, working, f"making {shape[1]}x{shape[0]} seamless", "Crop or reduce it.")

    def redraw(
        key: PRNGKeyArray, crops: Sequence[Pixels], piece: _BorderPiece, driver: Driver
    ) -> list[Pixels]:
        size, whole = piece.hole.shape, piece.crop is None
        plan = make_plan(size, size, size, tile=whole, block=2 * piece.width)
        field = fill_gap(
            key,
            plan._replace(flow=preset == "best"),
            crops[0],
            size,
            driver,
            usable=piece.usable,
            kept=~piece.hole,
            gap=piece.gap,
            maps=crops[1:],
        )
        return redrawn(field, crops, piece.hole, photo.working)

    photo, changed = as_photo(image, material), _border_mask(shape, width, across)
    driver = driver_for(progress)
    if area <= _WHOLE and across is None:
        whole = _BorderPiece(None, np.ones(shape, bool), _border_mask(shape, 1), changed, width)
        drawn = _in_step(partial(redraw, key, driver=driver), photo, whole)
        return driver.finish(photo.result(drawn, changed))
    layers: list[Pixels] = [layer.copy() for layer in photo.layers()]
    for number, (piece, share) in enumerate(_border_pieces(shape, width, _PIECE, across, driver)):
        crops = [layer[piece.crop] for layer in layers]
        crops = redraw(jax.random.fold_in(key, number), crops, piece, share)
        layers = [put(layer, piece.crop, crop) for layer, crop in zip(layers, crops, strict=True)]
    return driver.finish(photo.result(layers, changed))


def _in_step(
    redraw: Callable[[Sequence[Pixels], _BorderPiece], list[Pixels]],
    photo: Photo,
    whole: _BorderPiece,
) -> list[Pixels]:
    """Redraw the border, so that any lattice comes round in step with itself.

    The photo is made to tile at a stretch that closes its lattice. That stretch is then undone in
    the interior, so the border is a little compressed or widened, and no line is broken.
    """
    layers, sides = photo.layers(), np.array(whole.hole.shape, np.float32)
    if photo.working.keep_colours or (periods := rigid_periods(layers[0])) is None:
        return redraw(layers, whole)
    stretch = readable(run_part(close_periods, periods, sides)[0])
    xp, axes = namespace(stretch), np.eye(2, dtype=np.float32)
    strain = (abs(stretch - axes) * sides[None]).max() / (2 * whole.width)
    if surely(plain := (strain < 1e-3) | (strain > _MOST_STRAIN)):
        return redraw(layers, whole)
    stretch, labels = xp.where(plain, axes, stretch), [False, *photo.working.labels.values()]

    def moved(move: Callable[..., Pixels], pictures: Sequence[Pixels], **more: int) -> list[Pixels]:
        ways = (partial(run_part, move, picture, stretch, **more) for picture in pictures)
        return [
            xp.where(plain, x, by_channel(np.atleast_1d(n), partial(way, interpolate=False), way))
            for x, n, way in zip(pictures, labels, ways, strict=True)
        ]

    places = run_part(affine_positions, stretch, shape=whole.hole.shape)
    depth = (sides[None, None] / 2 - abs(readable(places) + 0.5 - sides[None, None] / 2)).min(-1)
    usable = depth > 0
    piece = whole._replace(
        usable=usable, gap=whole.gap | ~usable, hole=whole.gap | (depth < whole.width)
    )
    drawn = moved(unwarp_interior, redraw(moved(warp, layers), piece), width=whole.width)
    return [restored(*pair, ~whole.hole) for pair in zip(drawn, layers, strict=True)]


def _border_pieces(
    shape: Shape, width: int, side: int, across: int | None, driver: Driver
) -> Iterator[tuple[_BorderPiece, Driver]]:
    """Yield pieces of at most `side` pixels each way, each with its share of the driver.

    A border is at most a sixth of a piece. A strip has one, as broad as the photo `across` it.
    """
    if across is not None:
        part = min(length := shape[1 - across], max(side, 6 * width))
        lines = [(np.arange(part) - part // 2) % length, np.arange(shape[across])]
        crop = np.ix_(*(lines if across else lines[::-1]))
        seam, hole = (_border_mask(shape, each, across)[crop] for each in (1, width))
        yield _BorderPiece(crop, ~seam, seam, hole, width), driver
        return
    sides = [min(side, each) for each in shape]
    width = min(width, max(min(sides) // 6, 2))
    counts = [math.ceil(2 * whole / part) for whole, part in zip(shape, sides, strict=True)]
    halves = [whole // count // 2 + 2 for whole, count in zip(shape, counts, strict=True)]
    centres = [(0, shape[1] * number // counts[1]) for number in range(counts[1])]
    centres += [(shape[0] * number // counts[0], 0) for number in range(1, counts[0])]
    seam, border = _border_mask(shape, 1), _border_mask(shape, width)
    rows, columns = (np.arange(each) - each // 2 for each in sides)
    down, along = abs(rows)[:, None] - halves[0], abs(columns)[None] - halves[1]
    for (row, column), share in zip(centres, driver.split([1] * len(centres)), strict=True):
        crop = np.ix_((row + rows) % shape[0], (column + columns) % shape[1])
        left = seam[crop]
        gap = left & (down <= 0) & (along <= 0)
        hole = border[crop] & (down < width) & (along < width)
        yield _BorderPiece(crop, ~left, gap, hole, width), share
        seam[crop] = left & ~gap


def _border_mask(shape: Shape, width: int, across: int | None = None) -> np.ndarray:
    """Mark the pixels within `width` of an edge. In a strip, only the two edges that meet count."""
    border, inner = np.ones(shape, bool), slice(width, -width)
    border[tuple(slice(None) if axis == across else inner for axis in (0, 1))] = False
    return border


def extend(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    shape: tuple[int, int],
    *,
    at: tuple[int, int] | None = None,
    preset: str = "best",
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> Pixels | Material:
    """Grow a photo outward to `shape`, (height, width). None of its own pixels changes.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays.
        at: The (x, y) of the photo's top left corner in the result. The default centres it.
        preset: "best" joins up the lines that cross the photo's edge, by patch flow, and lets a
            material's maps count in the matching. "fast" does neither.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material = MaterialOptions(alpha, map_kinds, keep_colours)
    shape, place = check_extend(image, shape, at, preset=preset, material=material)
    key, photo = concrete_key(key), as_photo(image, material)
    own = photo.layers()
    area, shrunk = math.prod(shape), min(448**2 / math.prod(own[0].shape[:2]), 1)
    held = 4 * area * sum(layer.shape[-1] for layer in own)
    working = working_bytes(area, own, area * shrunk * (preset == "best"))
    check_programs(held, working, f"making {shape[1]}x{shape[0]}", "Choose a smaller size.")

    padding = [(part.start, side - part.stop) for part, side in zip(place, shape, strict=True)]
    layers = [np.pad(layer, [*padding, (0, 0)], "symmetric") for layer in own]
    hole = np.pad(np.zeros(own[0].shape[:2], bool), padding, constant_values=True)
    if not hole.any():
        return photo.result(layers, hole, place)
    usable = opaque(layers[0]) & ~hole
    if (plan := plan_for(usable[place], min(own[0].shape[:2]), shape)) is None:
        raise InputError(f"the image is too transparent to copy from. {AS_DATA}")
    driver, size, tone = driver_for(progress), 1 + min(own[0].shape[:2]) // 8, None
    own_tone, shown = _tone(own[0], size), opaque(own[0])
    if own_tone[shown].var(0).sum() > _SCENE * colour_of(own[0])[shown].var(0).sum():
        tone = np.pad(own_tone, [*padding, (0, 0)], "edge")  # so a sky stays above its horizon
    field = fill_gap(
        key,
        plan._replace(flow=preset == "best"),
        layers[0],
        shape,
        driver,
        usable=usable,
        kept=usable,
        gap=~usable,
        tone=tone,
        maps=layers[1:],
        outward=True,
    )
    colour, *maps = redrawn(field, layers, hole, photo.working)
    if tone is not None and not keep_colours:
        colour = blend(layers[0], _shaded(np.asarray(colour), tone, size), hole, plan)
    return driver.finish(photo.result([colour, *maps], hole, place))


def _tone(picture: np.ndarray, size: int) -> np.ndarray:
    """Blur the colours that show."""
    shown = opaque(picture)[..., None]
    sums = np.dstack([colour_of(picture) * shown, shown])
    for _ in range(2):
        sums = ndimage.uniform_filter(sums, (size, size, 1), mode="nearest")
    return sums[..., :-1] / (sums[..., -1:] + 1e-6)


def _shaded(picture: np.ndarray, tone: np.ndarray, size: int) -> np.ndarray:
    """Give the picture this tone in its smooth parts, such as a sky."""
    own, shaded = _tone(picture, size), picture.copy()
    variance = np.mean(_tone(picture**2, size) - own**2, axis=-1, keepdims=True)
    colour_of(shaded)[...] += (tone - own) / (1 + (variance / _SMOOTH**2) ** 2)
    return shaded
