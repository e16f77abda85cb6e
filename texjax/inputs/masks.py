"""Checking what `inpaint`, `seamless` and `extend` are given, and reading any kind of mask."""

import operator

import numpy as np
from PIL import Image

from texjax.arrays import Shape, has_alpha, opaque
from texjax.errors import InputError, check_choice
from texjax.inputs.materials import MaterialOptions, check_material, unpack
from texjax.inputs.methods import Patch, as_method
from texjax.inputs.numbers import checked_shape
from texjax.inputs.pictures import AS_DATA, as_rgba, check_proportions
from texjax.inputs.requests import Tile, kept_axis
from texjax.inputs.tracing import concrete

LARGEST_PHOTO = 8192  # the side of a square of that area
_PRESETS = ("fast", "best")
_SOLID = 0.99  # any less opaque pixel is part of the hole


def check_inpaint(
    given: object,
    mask: object,
    *,
    invert_mask: bool,
    method: str,
    steps: int | None,
    backbone: object,
    preset: str = "fast",
    grow: int = 0,
    material: MaterialOptions,
    names: tuple[str, str] = ("the image", "the mask"),
) -> np.ndarray:
    """Return the hole, as (height, width) booleans."""
    check_choice("method for inpainting", method, ("patch", "guided"))
    check_choice("preset", preset, _PRESETS)
    smallest = as_method(method, preset, steps, backbone).smallest_exemplar
    image = _checked_photo(given, names[0], smallest, material)
    if not (isinstance(grow, int | np.integer) and grow >= 0):
        raise InputError(f"grow must be a whole number of pixels, 0 or more, not {grow!r}.")
    hole = _hole(image, mask, invert_mask, material.carries_alpha(image), names)
    if not grow:
        return hole
    from scipy import ndimage

    hole = ndimage.distance_transform_edt(~hole) < grow + 0.5
    if (hole if material.carries_alpha(image) else hole | ~opaque(image)).all():
        raise InputError(f"growing the hole by {grow} leaves nothing of {names[0]}. Grow it less.")
    return hole


def check_seamless(
    given: object,
    border: float,
    name: str = "the image",
    *,
    preset: str = "fast",
    tile: Tile = True,
    material: MaterialOptions,
) -> int:
    """Return the border's width in pixels."""
    check_choice("preset", preset, _PRESETS)
    image = _checked_photo(given, name, Patch.smallest_exemplar, material)
    if kept_axis(tile) is None and not tile:
        raise InputError('seamless always tiles, so tile must be True, "x" or "y".')
    if not (isinstance(border, int | float) and 0 < border <= 0.5):
        raise InputError(f"the border must be a share above 0 and up to 0.5, not {border!r}.")
    if not material.carries_alpha(image) and not opaque(image).all():
        raise InputError(
            f"{name} has transparent parts. {AS_DATA} If they are holes, inpaint them first."
        )
    return max(int(border * min(image.shape[:2])), 2)


def check_extend(
    given: object,
    shape: Shape,
    at: Shape | None,
    name: str = "the image",
    *,
    preset: str = "fast",
    material: MaterialOptions,
) -> tuple[Shape, tuple[slice, slice]]:
    """Return the result's shape, and the rows and columns of it that the photo has."""
    check_choice("preset", preset, _PRESETS)
    rows, columns, _ = _checked_photo(given, name, Patch.smallest_exemplar, material).shape
    height, width = checked_shape(shape, LARGEST_PHOTO, "extend")
    if height < rows or width < columns:
        raise InputError(
            f"{name} is {columns}x{rows}, which a result of {width}x{height} can't hold. "
            "Choose a larger size."
        )
    right, below = width - columns, height - rows
    try:
        x, y = map(operator.index, (right // 2, below // 2) if at is None else at)
    except (TypeError, ValueError):
        raise InputError(f"at must be two whole numbers, (x, y), not {at!r}.") from None
    if not (0 <= x <= right and 0 <= y <= below):
        raise InputError(
            f"at {x},{y}, {name} would stick out of the result. Put it from 0,0 to {right},{below}."
        )
    return (height, width), (slice(y, y + rows), slice(x, x + columns))


def _hole(
    image: np.ndarray, mask: object, invert_mask: bool, carried: bool, names: tuple[str, str]
) -> np.ndarray:
    if mask is None:
        if invert_mask:
            raise InputError("there is no mask to invert. Give one, or don't invert it.")
        if carried:
            raise InputError(f"the alpha of {names[0]} is data, and marks no hole. Give a mask.")
        hole = image[..., -1] < _SOLID if has_alpha(image) else np.zeros(1, bool)
        if not hole.any():
            raise InputError(
                f"{names[0]} has no transparent part to fill. Erase one, or give a mask."
            )
        if hole.all():
            raise InputError(
                f"{names[0]} has no fully opaque pixel to copy from. Give a mask. {AS_DATA}"
            )
        return hole

    marked = _marked(concrete(as_rgba(mask, names[1]), names[1]))
    check_proportions(marked, names[1], image, names[0])
    hole, colour = marked != invert_mask, "white" if marked.any() else "black"
    if hole.all() or not hole.any():
        raise InputError(
            f"{names[1]} is {colour} everywhere, so nothing is left to "
            f"{'copy from' if hole.all() else 'fill'}. Paint the hole "
            f"{'black on white' if invert_mask else 'white on black'}."
        )
    if hole.shape != image.shape[:2]:
        picture = Image.fromarray(hole.astype(np.float32))
        hole = np.asarray(picture.resize(image.shape[1::-1], Image.Resampling.BILINEAR)) > 0.05
    if not carried and not (opaque(image) & ~hole).any():
        raise InputError(f"{names[1]} leaves no opaque part of {names[0]} to copy from. {AS_DATA}")
    return hole


def _checked_photo(
    given: object, name: str, smallest: int, material: MaterialOptions
) -> np.ndarray:
    image, maps = unpack(given)
    check_material([image], maps, material, [name])
    height, width, _ = image.shape
    if min(height, width) < smallest or height * width > LARGEST_PHOTO**2:
        raise InputError(
            f"{name} is {width}x{height}. It must have {smallest} pixels a side, and at most the "
            f"area of {LARGEST_PHOTO}x{LARGEST_PHOTO}. Resize it."
        )
    for picture in maps.values():
        concrete(picture, name)
    return concrete(image, name)


def _marked(mask: np.ndarray) -> np.ndarray:
    """Find the light part of an RGBA mask, or what is painted on a transparent one in one colour.

    A photo with a part erased marks that part.
    """
    light, alpha = mask[..., :3].max(-1), mask[..., 3]
    painted = alpha >= 0.5
    if not painted.all() and (not painted.any() or np.ptp(light[painted]) < 0.2):
        return painted
    if not painted.all() and _has_many_tones(light[painted]):
        return alpha < _SOLID
    light = light * alpha
    low, high = light.min(), light.max()
    # A mask of the whole numbers 0 and 1 looks black, but has no noise.
    distinct = high - low > 0.2 or (low < high and np.isin(light, (low, high)).all())
    return light > ((low + high) / 2 if distinct else 0.5)


def _has_many_tones(light: np.ndarray) -> bool:
    """Tell whether the three commonest of sixteen tones leave much over, as a mask's never do."""
    counts = np.histogram(light, 16, (light.min(), light.max()))[0]
    return bool(np.sort(counts)[-3:].sum() < 0.85 * light.size)
