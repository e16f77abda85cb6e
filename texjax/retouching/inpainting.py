"""Inpainting holes in a photo: thin ones all at once, and each of the others from a crop."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray
from scipy import ndimage

from texjax.arrays import colour_of, opaque, round_up
from texjax.inputs.masks import check_inpaint
from texjax.inputs.materials import Material, MaterialOptions
from texjax.patch.field import NearestNeighbourField
from texjax.retouching.gaps import blend, fill_gap, plan_for
from texjax.retouching.layers import as_photo, redrawn
from texjax.retouching.shadows import gains_for_even_light
from texjax.retouching.specks import fill_specks
from texjax.runtime.keys import concrete_key
from texjax.runtime.progress import Progress, share
from texjax.synthesis.methods import Method, backbone_for
from texjax.synthesis.settings import as_method

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone

_TRIES = 4
_SOFT = 0.09
_THIN = 6  # the depth of a hole that one small patch spans
_SPECK_WORK = 2e-5  # the time for a pixel of a thin hole, over that for a part of another


class _Part(NamedTuple):
    """Of the hole, with the crop that it is filled from."""

    crop: tuple[slice, ...]
    mask: np.ndarray  # within the crop
    depth: int  # of its hole

    @property
    def work(self) -> float:
        """A crop is worked on at a multiple of 512²."""
        return round_up(len(self.mask), 512) * round_up(self.mask.shape[1], 512) / 512**2


def inpaint(
    key: PRNGKeyArray,
    image: ArrayLike | Material,
    mask: ArrayLike | None = None,
    *,
    invert_mask: bool = False,
    grow: int = 0,
    method: str | Method = "patch",
    preset: str = "fast",
    steps: int | None = None,
    backbone: "Backbone | None" = None,
    alpha: str = "transparency",
    map_kinds: Mapping[str, str] | None = None,
    keep_colours: bool = False,
    progress: Progress | None = None,
) -> np.ndarray | Material:
    """Fill a hole from its surroundings. No pixel outside it changes, and none under it is read.

    Args:
        image: An image or a `Material`. The result is the same, in NumPy arrays.
        mask: Light or true in the hole, at any size of the image's proportions. Without one, the
            hole is where the image is not opaque.
        invert_mask: Dark is the hole.
        grow: Widens the hole by so many pixels all round, to take in a fringe or a shadow.
        method: "patch", or "guided", which goes on to join up lines, and takes `steps` and a
            `backbone`. `make_method` gives either too. Neither runs under `jit` or `vmap`.
        preset: "best" adds patch flow to "patch", and lets a material's maps count in the matching.

    Ranges, `alpha`, `map_kinds` and `keep_colours` are as in `synthesize`.
    """
    material = MaterialOptions(alpha, map_kinds, keep_colours)
    name = method.name if isinstance(method, Method) else method
    if isinstance(method, Method) and method.preset == "best":
        preset = "best"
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
    key, refine = concrete_key(key), None
    if name == "guided":
        from texjax.neural.guided import refine_hole

        method = as_method(method, "fast", steps)
        refine = partial(refine_hole, method, backbone_for(method, backbone))
    photo = as_photo(image, material, hole)
    layers, left = photo.layers(), hole.copy()
    for layer in layers:
        layer[hole] = 0
    _, labels, deepest = _depths(hole)
    thin = hole & (deepest <= _THIN)[labels]
    parts = list(_parts(hole & ~thin))
    works = [_SPECK_WORK * int(thin.sum()), sum(part.work for part in parts)]
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    fill_specks(random, layers, left, thin, share(progress, works, 0), keep_colours=keep_colours)

    if (left & thin).any():
        parts = list(_parts(left))
    rest, works = share(progress, [works[0], works[1] + 1e-9], 1), [part.work for part in parts]
    for number, part in enumerate(parts):
        deep = part.depth > _THIN
        _fill(
            jax.random.fold_in(key, number),
            [layer[part.crop] for layer in layers],
            left[part.crop],
            part,
            refine if deep else None,
            share(rest, works, number),
            flow=deep and preset == "best",
            keep_colours=keep_colours,
        )
    return photo.result(layers, hole)


def _depths(hole: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's depth in the hole, the label of its component, and each label's deepest."""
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
            reach = max(5 * depth // 2, 64)
            first = np.unravel_index(np.argmax(mine * depths[box]), mine.shape)
            middle = [_middle(side, at, reach) for side, at in zip(box, first, strict=True)]
            crop = tuple(map(_span, middle, [reach + max(3 * depth, 96)] * 2, hole.shape))
            part = left[crop] & (deepest[labels[crop]] <= max(2 * depth, _THIN))
            distances = np.ix_(*(abs(np.r_[s] - m) for s, m in zip(crop, middle, strict=True)))
            part &= np.maximum(*distances) <= reach
            left[crop] &= ~part
            yield _Part(crop, part, depth)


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
    part: _Part,
    refine: Callable[..., NearestNeighbourField] | None,
    progress: Progress | None,
    *,
    flow: bool,
    keep_colours: bool,
) -> None:
    """Fill `part` of the hole in each layer, and take it out of `hole`, all in place."""
    usable, (_, mask, depth) = opaque(layers[0]) & ~hole, part
    # Filters that reach into the hole must find something like its edge there.
    nearest = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    filled = [layer[tuple(nearest)] for layer in layers]
    if plan := plan_for(usable, depth):
        plan, (height, width) = plan._replace(flow=flow), hole.shape
        shaded = depth > _THIN and not keep_colours
        gains = gains_for_even_light(layers[0], usable, depth) if shaded else None
        if gains is not None:
            filled[0] = (layers[0] * gains)[tuple(nearest)]
        shape = hole.shape if refine else (round_up(height, 512), round_up(width, 512))
        # The closest match is often a smooth one, so a fill that is too soft is made again.
        around = ndimage.maximum_filter(mask, 49) & usable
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
            tries.append((_softness(start, mask, around), field, start))
            if tries[-1][0] < _SOFT:
                break
        _, field, start = min(tries, key=lambda one: one[0])
        if refine:
            field = refine(key, field, jnp.asarray(start), usable, hole, progress)
        filled = redrawn(field, filled, hole, keep_colours)
        if gains is not None:
            filled[0] = np.clip(filled[0] / gains, 0, 1)
    for layer, fill in zip(layers, filled, strict=True):
        layer[mask] = fill[mask]
    hole &= ~mask
    if progress is not None:
        progress(1.0, 1.0)


def _softness(picture: np.ndarray, part: np.ndarray, around: np.ndarray) -> float:
    """How far apart the two regions' gradient energies are, as a logarithm."""
    squares = np.sum(np.square(np.gradient(picture, axis=(0, 1))), axis=(0, 3))
    inside, outside = (squares[where].sum() / (where.sum() + 1) + 1e-7 for where in (part, around))
    return float(abs(np.log(inside / outside)) / 2)
