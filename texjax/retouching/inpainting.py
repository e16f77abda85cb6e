"""Inpainting the holes in a photo: thin ones as `specks`, and others by quilting a crop around.

There are two fillers because quilting first prepares a whole crop, while a speck of dust takes
about a millisecond on the host.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import Pixels, Shape, has_alpha, opaque, round_up
from texjax.inputs.filters import put
from texjax.inputs.masks import check_inpaint, find_voids
from texjax.inputs.materials import Material, MaterialOptions, unpack
from texjax.inputs.memory import check_programs
from texjax.inputs.methods import Guided, Patch, Settings, as_method
from texjax.inputs.tracing import concrete, is_traced, is_tracer, values_of
from texjax.inputs.working import Working
from texjax.io.weights import checked_backbone
from texjax.ops.driver import Driver
from texjax.retouching.gaps import working_bytes
from texjax.retouching.holes import THIN, Refiner, fill_hole
from texjax.retouching.layers import as_photo
from texjax.retouching.specks import fill_specks
from texjax.runtime.keys import checked_key, independent
from texjax.runtime.progress import Progress
from texjax.runtime.stepwise import driver_for
from texjax.synthesis.methods import Method

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone

_STEP = 512  # a crop is worked on at a multiple of this side, so that crops share programs
_MEETS = 1.5  # the step across a tile's edge, at most, over the steps beside it
_SPECK_WORK = 5  # the time for a pixel of a thin hole, over that for a pixel of a crop


class _Part(NamedTuple):
    """A part of the hole, with the crop that it is filled from."""

    crop: tuple[slice, ...]
    mask: np.ndarray  # within the crop
    depth: int  # of its hole

    @property
    def padded(self) -> Shape:
        return round_up(len(self.mask), _STEP), round_up(self.mask.shape[1], _STEP)


class _Job(NamedTuple):
    """What all the parts are filled with."""

    working: Working
    flow: bool
    refine: Refiner | None


@independent
def inpaint(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    mask: ArrayLike | None = None,
    *,
    invert_mask: bool = False,
    grow: int = 0,
    tile: bool = False,
    method: str | Method = "patch",
    preset: str | None = None,
    steps: int | None = None,
    backbone: "Backbone | None" = None,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> Pixels | Material:
    """Fill a hole from its surroundings. No pixel outside it changes, and none under it is read.

    To save time on a large photo, each hole is filled from a crop around it. It runs under `jit`
    and `vmap`, where several holes, or a mask that is traced too, are filled from the whole photo.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays unless it is
            traced.
        mask: Light or true in the hole, at any size of the image's proportions. Without one, the
            hole is where the image is NaN, or else where it is not opaque. NaN outside it stays.
        invert_mask: Dark is the hole.
        grow: Widens the hole by so many pixels all round, to take in a fringe or a shadow.
        tile: The image is a tile, so a hole at one edge goes on at the other. Without this, that is
            taken to be so wherever the opposite edges already meet.
        method: "patch", or "guided", which goes on to join up lines, and takes `steps` and a
            `backbone`. `make_method` gives either too.
        preset: For "patch": "fast" leaves out patch flow, and matches a material by its colour.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material = MaterialOptions(alpha, map_kinds, keep_colours)
    name = method.name if isinstance(method, Settings) else method
    if isinstance(method, Patch) and method.preset != "paper":
        preset = method.preset
    preset = preset or ("best" if name == "patch" else "fast")
    hole = check_inpaint(
        image,
        mask,
        invert_mask=invert_mask,
        method=name,
        preset=preset,
        grow=grow,
        steps=steps,
        backbone=backbone,
        material=material,
    )
    key, refine = checked_key(key), None
    if name == "guided":
        guided = cast(Guided, as_method(method, "fast", steps))
        refine = partial(guided.refine_hole, checked_backbone(backbone))
    traced = is_traced() or any(map(is_tracer, jax.tree.leaves((key, image, mask))))
    if not traced:
        _check_memory(unpack(image), hole)
    elif refine:
        concrete(hole, "the mask of a guided fill")
    unknown = hole | find_voids(image)
    photo, driver = as_photo(image, material, unknown), driver_for(progress)
    layers, job = photo.layers(), _Job(photo.working, preset == "best", refine)
    if mask is not None and has_alpha(layers[0]):
        layers[0][clear := _clear_part(layers[0], hole), -1] = 0
        unknown &= ~clear
    if traced:
        whole, key = _as_one_part(hole & unknown, tile), jax.random.fold_in(key, 0)
        blank = [jnp.where(unknown[..., None], 0, layer) for layer in layers]
        return photo.result(_fill(key, blank, unknown, whole, job, driver, tile), hole)
    for layer in layers:
        layer[unknown] = 0
    views = list(_views(hole & unknown, _wraps(layers[0], unknown, tile)))
    shares = driver.split([int(part.sum()) for _, part in views])
    for number, ((shift, part), share) in enumerate(zip(views, shares, strict=True)):
        _roll([*layers, unknown], shift)
        key_view = jax.random.fold_in(key, ~np.uint32(number)) if number else key
        _fill_all(key_view, layers, unknown, part, job, share)
        _roll([*layers, unknown], -shift)
    return driver.finish(photo.result(layers, hole))


def _check_memory(photo: Material, hole: np.ndarray) -> None:
    """Allow for a copy of the photo, maps of the hole's depth, and the largest crop."""
    depth = 8 * int(ndimage.distance_transform_cdt(hole[::8, ::8]).max())
    side, layers = 2 * sum(_reaches(depth)), [photo.colour, *photo.maps.values()]
    crop = math.prod(round_up(min(side, each), _STEP) for each in hole.shape)
    held = hole.size * (10 + 4 * sum(layer.shape[-1] for layer in layers))
    work = f"filling this hole in {hole.shape[1]}x{len(hole)}"
    check_programs(held, working_bytes(crop, layers), work, "Crop or reduce the photo.")


def _clear_part(picture: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Mark the part of the hole that lies in a clear background, by carrying outlines across it."""
    clear = np.zeros_like(hole)
    if (opaque(picture) | hole).all():
        return clear
    for box in ndimage.find_objects(ndimage.label(hole)[0]):
        box = tuple(slice(max(side.start - THIN, 0), side.stop + THIN) for side in box)
        distances, nearest = ndimage.distance_transform_edt(hole[box], return_indices=True)
        shown = np.float32(opaque(picture[box])[tuple(nearest)])
        width = 1 + 2 * round(distances.max() / 2)
        clear[box] |= hole[box] & (ndimage.uniform_filter(shown, width) < 0.5)
    return clear


def _wraps(picture: np.ndarray, unknown: np.ndarray, tile: bool) -> np.ndarray:
    """Tell for each axis whether the picture's edges meet, as its other rows and columns do."""

    def meets(pixels: np.ndarray, missing: np.ndarray) -> bool:
        known = ~missing[[-2, -1, 0, 1]].any(0)
        before, across, after = abs(np.diff(pixels[[-2, -1, 0, 1]][:, known], axis=0)).sum((1, 2))
        return bool(across < _MEETS * (before + after) / 2)

    return np.array([meets(picture, unknown), meets(picture.swapaxes(0, 1), unknown.T)]) | tile


def _views(hole: np.ndarray, wraps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield shifts of a tile, each with the part of the hole that it takes away from the edges.

    The first shift puts the edges as far from the hole as they can be. A hole that runs all the way
    round still crosses them, and takes up to three.
    """
    wraps = wraps & [hole[[0, -1]].any(), hole[:, [0, -1]].any()]
    crowds = (ndimage.gaussian_filter1d(hole.mean(1 - n), 16, mode="wrap") for n in (0, 1))
    first = np.array([-crowd.argmin() for crowd in crowds])
    for turn in 0, 0.5, 0.25:
        shift = (first + np.int32(turn * np.array(hole.shape))) * wraps
        part = np.roll(hole, shift, (0, 1))
        for view, wrapping in zip((part, part.T), wraps, strict=True):
            if wrapping and turn != 0.25 and view[[0, -1]].any():
                view[: len(view) // 8] = view[-(len(view) // 8) :] = False
        if part.any():
            yield shift, part
        hole = hole & ~np.roll(part, -shift, (0, 1))


def _roll(arrays: list[np.ndarray], shift: np.ndarray) -> None:
    for array in arrays if shift.any() else ():
        array[...] = np.roll(array, shift, (0, 1))


def _fill_all(
    key: PRNGKeyArray,
    layers: list[np.ndarray],
    unknown: np.ndarray,
    hole: np.ndarray,
    job: _Job,
    driver: Driver,
) -> None:
    """Fill the hole in each layer, and take it out of what is `unknown`, all in place."""
    _, labels, deepest = _depths(hole)
    thin = hole & (deepest <= THIN)[labels]
    del labels
    parts = list(_parts(hole & ~thin))
    work = sum(math.prod(part.padded) for part in parts)
    specks, rest = driver.split([_SPECK_WORK * int(thin.sum()), work])
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    fill_specks(random, layers, unknown, thin, job.working, specks)

    if (unknown & thin).any():
        parts = list(_parts(unknown & hole))
    shares = rest.split([math.prod(part.padded) for part in parts])
    for number, (part, share) in enumerate(zip(parts, shares, strict=True)):
        _fill(jax.random.fold_in(key, number), layers, unknown, part, job, share)
        unknown[part.crop] &= ~part.mask


def _fill(
    key: PRNGKeyArray,
    layers: Sequence[Pixels],
    unknown: Pixels,
    part: _Part,
    job: _Job,
    driver: Driver,
    tile: bool = False,
) -> list[Pixels]:
    """Fill a part of the hole in each layer, in place if that has values."""
    refine = job.refine if part.depth > THIN else None
    filled = fill_hole(
        key,
        [layer[part.crop] for layer in layers],
        unknown[part.crop],
        part.mask,
        job.working,
        driver,
        depth=part.depth,
        shape=(len(part.mask), part.mask.shape[1]) if refine or tile else part.padded,
        tile=tile,
        flow=job.flow,
        refine=refine,
    )
    return driver.finish([put(x, part.crop, fill) for x, fill in zip(layers, filled, strict=True)])


def _as_one_part(hole: np.ndarray, tile: bool) -> _Part:
    """Choose one part for a traced call, since each further one would be compiled on its own."""
    depth = min(hole.shape) // 8
    if values_of(hole) is not None:
        parts = list(_parts(hole))
        depth = max(part.depth for part in parts)
        if len(parts) == 1 and not tile:
            return parts[0]
    return _Part(np.s_[:, :], hole, depth)


def _depths(hole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's depth in the hole, its component's label, and each label's deepest."""
    depths = ndimage.distance_transform_cdt(hole, "chessboard")
    labels, count = ndimage.label(hole, np.ones((3, 3)))
    deepest = np.zeros(count + 1, np.int32)
    np.maximum.at(deepest, labels[hole], depths[hole])
    return depths, labels, deepest


def _parts(hole: np.ndarray) -> Iterator[_Part]:
    """Split the hole into parts that are each filled from a crop around them, thinnest first."""
    if not hole.any():
        return
    depths, labels, deepest = _depths(hole)
    boxes, left = ndimage.find_objects(labels), hole.copy()
    for label in np.argsort(deepest[1:], kind="stable") + 1:
        box, depth = boxes[label - 1], int(deepest[label])
        while (mine := left[box] & (labels[box] == label)).any():
            reach, around = _reaches(depth)
            first = np.unravel_index(np.argmax(mine * depths[box]), mine.shape)
            middle = [_middle(side, at, reach) for side, at in zip(box, first, strict=True)]
            crop = tuple(map(_span, middle, [reach + around] * 2, hole.shape))
            part = left[crop] & (deepest[labels[crop]] <= max(2 * depth, THIN))
            distances = np.ix_(*(abs(np.r_[s] - m) for s, m in zip(crop, middle, strict=True)))
            part &= np.maximum(*distances) <= reach
            left[crop] &= ~part
            yield _Part(crop, part, depth)


def _reaches(depth: int) -> tuple[int, int]:
    """Return how far a part of a hole of this depth reaches, and how much further its crop does."""
    return max(5 * depth // 2, 64), max(3 * depth, 96)


def _middle(side: slice, at: np.intp, reach: int) -> int:
    """Return the middle of a whole hole if a part can hold it, or else the place `at` within it."""
    length = side.stop - side.start
    return side.start + (length // 2 if length < 2 * reach else int(at))


def _span(middle: int, reach: int, side: int) -> slice:
    """Span `reach` pixels on each side of `middle`, moved or cut to lie in the picture."""
    start = max(min(middle - reach, side - 2 * reach - 1), 0)
    return slice(start, min(start + 2 * reach + 1, side))
