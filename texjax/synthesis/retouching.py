"""Inpainting part of a photo: a hole in it, or the border that stops it from tiling."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.images import normals
from texjax.images.borders import Piece, border_pieces
from texjax.images.resizing import at_size
from texjax.inputs.masks import check_inpaint, check_seamless
from texjax.inputs.materials import Material, MaterialOptions, repack, unpack
from texjax.inputs.memory import check_memory
from texjax.inputs.pictures import Pixels, colour_of, opaque
from texjax.inputs.sizes import round_up
from texjax.inputs.working import Working, to_working
from texjax.neural.settings import REFINING_STEPS
from texjax.patch.field import NearestNeighbourField
from texjax.patch.inpainting import blend, blend_map, fill_gap, plan_for
from texjax.patch.plan import Plan, make_plan
from texjax.patch.shadows import gains_for_even_light
from texjax.runtime.keys import concrete_key
from texjax.runtime.programs import count_size
from texjax.runtime.progress import Progress, share
from texjax.synthesis.methods import Method, backbone_for
from texjax.synthesis.settings import as_method

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone

_TRIES = 4
_SOFT = 0.09
_THIN = 6  # the depth of a hole that patches fill as well as a network does
_WHOLE = 4096**2  # pixels. A larger photo's border is redrawn in pieces, to bound the memory.
_PIECE = 3072  # pixels a side
_WORKING_BYTES = 30  # at least, for each value of the colour that is being redrawn from


def inpaint(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    mask: ArrayLike | None = None,
    *,
    invert_mask: bool = False,
    method: str | Method = "patch",
    preset: str = "fast",
    steps: int | None = None,
    backbone: "Backbone | None" = None,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Fill a hole from its surroundings. No pixel outside it changes, and none under it is read.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays.
        mask: Light or true in the hole, at any size of the image's proportions. Without one, the
            hole is where the image is not opaque.
        invert_mask: Dark is the hole.
        method: "patch", or "guided", which goes on to join up lines, and takes `steps` and a
            `backbone`. `make_method` gives either too. Neither runs under `jit` or `vmap`.
        preset: "best" adds patch flow to "patch", and lets a material's maps count in the matching.

    Ranges, `alpha` and `map_kinds` are as in `synthesize`.
    """
    material = MaterialOptions(alpha, map_kinds)
    name = method.name if isinstance(method, Method) else method
    if isinstance(method, Method) and method.preset == "best":
        preset = "best"
    hole = check_inpaint(
        image,
        mask,
        invert_mask=invert_mask,
        method=name,
        preset=preset,
        steps=steps,
        backbone=backbone,
        material=material,
    )
    key, refine = concrete_key(key), None
    if name == "guided":
        from texjax.neural.guided import refine_hole

        method = as_method(method, "fast", steps or (REFINING_STEPS if method is name else None))
        refine = partial(refine_hole, method, backbone_for(method, backbone))
    colour, maps = unpack(image)
    blanked = {name: _blanked(each, hole) for name, each in maps.items()}
    working = to_working([_blanked(colour, hole)], blanked, material)
    layers = _layers(working)
    for layer in layers:
        layer[hole] = 0
    parts = list(_parts(hole))
    works = [area for *_, area in parts]
    left = hole.copy()
    for number, (crop, part, depth, _) in enumerate(parts):
        views = [layer[crop] for layer in layers]
        key_part, report = jax.random.fold_in(key, number), share(progress, works, number)
        deep = depth > _THIN
        flow, refined = deep and preset == "best", refine if deep else None
        _fill(key_part, views, left[crop], part, depth, refined, report, flow=flow)
    return _result(image, working, layers, hole)


def seamless(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    *,
    border: float = 0.125,
    preset: str = "fast",
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Make a photo tile at its own size, by redrawing its border from the rest of it.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays. If its light is
            uneven, pass it through `even_light` first.
        border: The width that may change, as a share of the shorter side.
        preset: "best" adds patch flow, and lets a material's maps count in the matching.

    Ranges, `alpha` and `map_kinds` are as in `synthesize`.
    """
    material, (colour, maps) = MaterialOptions(alpha, map_kinds), unpack(image)
    width = check_seamless(image, border, preset=preset, material=material)
    key, shape, flow = concrete_key(key), (len(colour), colour.shape[1]), preset == "best"
    area, channels = math.prod(shape), sum(each.shape[-1] for each in (colour, *maps.values()))
    at_once = (area if area <= _WHOLE else _PIECE**2) * (jax.default_backend() == "cpu")
    needed = 4 * area * channels + _WORKING_BYTES * at_once * colour.shape[-1]
    check_memory(needed, f"making {shape[1]}x{shape[0]} seamless", "Crop or reduce the photo.")

    working = to_working([colour], maps, material)
    layers, kept = _layers(working), np.zeros(shape, bool)
    kept[width:-width, width:-width] = True
    if area > _WHOLE:
        layers = [layer.copy() for layer in layers]
        _redraw_in_pieces(key, layers, width, progress, flow=flow)
        return _result(image, working, layers, ~kept)
    usable, gap = np.ones(shape, bool), np.ones(shape, bool)
    gap[1:-1, 1:-1] = False
    plan = make_plan(shape, shape, shape, tile=True, block=2 * width)._replace(flow=flow)
    field = fill_gap(
        key, plan, layers[0], shape, progress, usable=usable, kept=kept, gap=gap, maps=layers[1:]
    )
    return _result(image, working, _blended(field, layers, ~kept, plan), ~kept)


def _redraw_in_pieces(
    key: PRNGKeyArray,
    layers: list[np.ndarray],
    width: int,
    progress: Progress | None,
    *,
    flow: bool,
) -> None:
    """Redraw the border of each layer in place, each piece from the crop around it."""

    def redrawn(key: PRNGKeyArray, piece: Piece) -> list[np.ndarray]:
        crops, shape = [layer[piece.crop] for layer in layers], piece.hole.shape
        plan = make_plan(shape, shape, shape, block=2 * piece.width)._replace(flow=flow)
        field = fill_gap(
            key,
            plan,
            crops[0],
            shape,
            None,
            usable=piece.usable,
            kept=~piece.hole,
            gap=piece.gap,
            maps=crops[1:],
        )
        return _blended(field, crops, piece.hole, plan)

    for number, piece in enumerate(border_pieces(layers[0].shape[:2], width, _PIECE)):
        for layer, crop in zip(
            layers, redrawn(jax.random.fold_in(key, number), piece), strict=True
        ):
            layer[piece.crop] = crop
        if progress is not None:
            progress(number + 1, piece.among)


def _blanked(picture: Pixels, hole: np.ndarray) -> np.ndarray:
    """A copy with its mean in the hole, so that what was there affects no range and no kind."""
    copy = np.array(picture, np.float32)
    if copy.shape[:2] == hole.shape:
        copy[hole] = copy.mean((0, 1), np.float64, where=~hole[..., None])
    return copy


def _layers(working: Working) -> list[np.ndarray]:
    """The colour and each map, at one size. They may be the very arrays that were given."""
    (colour,), maps = working.pictures, working.maps.values()
    if maps:
        count_size(colour.shape)
    return [np.require(at_size(each, colour.shape[:2]), None, ["W"]) for each in (colour, *maps)]


def _result(
    given: object, working: Working, layers: list[np.ndarray], changed: np.ndarray
) -> np.ndarray | Material:
    drawn = dict(zip(working.maps, layers[1:], strict=True))
    for name, layer in drawn.items():
        if working.normals[name].unit:
            layer[changed] = normals.normalised(jnp.asarray(layer[changed][None]))[0]
    (colour, maps), source = working.restore(layers[0], drawn), unpack(given)
    if working.rescaled:  # The way there and back rounds.
        for new, old in (colour, source.colour), *((maps[n], source.maps[n]) for n in maps):
            if new.shape == old.shape:
                np.copyto(np.asarray(new), np.asarray(old, np.float32), where=~changed[..., None])
    return repack(given, np.asarray(colour), maps)


def _blended(
    field: NearestNeighbourField, layers: list[np.ndarray], hole: np.ndarray, plan: Plan
) -> list[np.ndarray]:
    return [
        blend(layers[0], field.draw(), hole, plan),
        *(blend_map(m, field, hole) for m in layers[1:]),
    ]


def _parts(hole: np.ndarray) -> Iterator[tuple[tuple[slice, ...], np.ndarray, int, int]]:
    """Split the hole into parts that are each filled from a crop around them, the thinnest first.

    Yields the crop, the part within it, how deep its hole is, and its area.
    """
    depths = ndimage.distance_transform_cdt(hole, "chessboard")
    labels, count = ndimage.label(hole, np.ones((3, 3)))
    deepest = np.zeros(count + 1, np.int32)
    np.maximum.at(deepest, labels[hole], depths[hole])
    boxes, left = ndimage.find_objects(labels), hole.copy()
    for label in np.argsort(deepest[1:], kind="stable") + 1:
        box, depth = boxes[label - 1], int(deepest[label])
        while (mine := left[box] & (labels[box] == label)).any():
            reach = max(5 * depth // 2, 64)
            first = np.unravel_index(np.argmax(mine * depths[box]), mine.shape)
            middle = [_middle(side, at, reach) for side, at in zip(box, first, strict=True)]
            crop = tuple(map(_span, middle, [reach + max(3 * depth, 96)] * 2, hole.shape))
            part = left[crop] & (deepest[labels[crop]] <= max(2 * depth, _THIN))
            distances = np.ix_(*(abs(np.r_[s] - m) for s, m in zip(crop, middle, strict=True)))
            part &= np.maximum(*distances) <= reach
            left[crop] &= ~part
            yield crop, part, depth, int(part.sum())


def _middle(side: slice, at: np.intp, reach: int) -> int:
    """Of a whole hole if a part can hold it, and otherwise the place `at` within it."""
    length = side.stop - side.start
    return side.start + (length // 2 if length < 2 * reach else int(at))


def _span(middle: int, reach: int, side: int) -> slice:
    """From `reach` before `middle` to as far after it, moved or cut to lie in the picture."""
    start = max(min(middle - reach, side - 2 * reach - 1), 0)
    return slice(start, min(start + 2 * reach + 1, side))


def _fill(
    key: PRNGKeyArray,
    layers: list[np.ndarray],
    hole: np.ndarray,
    part: np.ndarray,
    depth: int,
    refine: Callable[..., NearestNeighbourField] | None,
    progress: Progress | None,
    *,
    flow: bool,
) -> None:
    """Fill `part` of the hole in each layer, and take it out of `hole`, all in place."""
    usable = opaque(layers[0]) & ~hole
    # Filters that reach into the hole must find something like its edge there.
    nearest = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    filled = [layer[tuple(nearest)] for layer in layers]
    if plan := plan_for(usable, depth):
        plan, (height, width) = plan._replace(flow=flow), hole.shape
        gains = gains_for_even_light(layers[0], usable, depth) if depth > _THIN else None
        if gains is not None:
            filled[0] = (layers[0] * gains)[tuple(nearest)]
        shape = hole.shape if refine else (round_up(height, 512), round_up(width, 512))
        # The closest match is often a smooth one, so a fill that is too soft is made again.
        around = ndimage.maximum_filter(part, 49) & usable
        tries = []
        for key_try in jax.random.split(key, _TRIES if depth > _THIN and around.any() else 1):
            field = fill_gap(
                key_try,
                plan,
                filled[0],
                shape,
                None,
                usable=usable,
                kept=usable,
                gap=hole,
                maps=filled[1:],
            )
            start = colour_of(blend(filled[0], field.draw(), hole, plan))
            tries.append((_softness(start, part, around), field, start))
            if tries[-1][0] < _SOFT:
                break
        _, field, start = min(tries, key=lambda one: one[0])
        if refine:
            field = refine(key, field, jnp.asarray(start), usable, hole, progress)
        filled = _blended(field, filled, hole, plan)
        if gains is not None:
            filled[0] = np.clip(filled[0] / gains, 0, 1)
    for layer, fill in zip(layers, filled, strict=True):
        layer[part] = fill[part]
    hole &= ~part
    if progress is not None:
        progress(1.0, 1.0)


def _softness(picture: np.ndarray, part: np.ndarray, around: np.ndarray) -> float:
    """How far apart the two regions' gradient energies are, as a logarithm."""
    squares = np.sum(np.square(np.gradient(picture, axis=(0, 1))), axis=(0, 3))
    inside, outside = (squares[where].sum() / (where.sum() + 1) + 1e-7 for where in (part, around))
    return float(abs(np.log(inside / outside)) / 2)
