"""Checking what `inpaint`, `seamless` and `extend` are given, and reading any kind of mask."""

import operator
from functools import reduce

import numpy as np
from PIL import Image

from texjax.arrays import Pixels, Shape, colour_of, has_alpha, opaque
from texjax.errors import InputError, check_choice
from texjax.inputs.materials import MaterialOptions, check_material, unpack
from texjax.inputs.methods import Patch, as_method
from texjax.inputs.numbers import checked_shape
from texjax.inputs.pictures import AS_DATA, check_picture, check_proportions, in_unit_range
from texjax.inputs.requests import Tile, kept_axis, listed
from texjax.inputs.tracing import concrete, namespace, readable, surely, values_of

LARGEST_PHOTO = 8192  # the side of a square of that area
_PRESETS = ("fast", "best")
_NOISE = 0.2  # how far compression moves a mask's values
_SOLID = 0.99  # any less opaque pixel is part of the hole


def check_inpaint(
    given: object,
    mask: object,
    *,
    invert_mask: bool,
    method: str,
    steps: int | None,
    backbone: object,
    preset: str | None = None,
    grow: int = 0,
    material: MaterialOptions,
    names: tuple[str, str] = ("the image", "the mask"),
) -> np.ndarray:
    """Return the hole, as (height, width) booleans. The photo may have voids, which are NaN."""
    check_choice("method for inpainting", method, ("patch", "guided"))
    check_choice("preset", preset or "fast", _PRESETS)
    smallest = as_method(method, preset, steps, backbone).smallest_exemplar
    voids = find_voids(given)
    image = _checked_photo(given, names[0], smallest, material, voids)
    if not (isinstance(grow, int | np.integer) and grow >= 0):
        raise InputError(f"grow must be a whole number of pixels, 0 or more, not {grow!r}.")
    carried, by_voids = material.carries_alpha(image), mask is None and not invert_mask
    hole = voids if by_voids and voids.any() else _hole(image, mask, invert_mask, carried, names)
    if grow:
        from scipy import ndimage

        hole = concrete(hole, "the hole, which is to grow,")
        around = ndimage.find_objects(ndimage.maximum_filter(hole, 2 * grow + 1).view(np.uint8))[0]
        hole = hole.copy()
        hole[around] = ndimage.distance_transform_edt(~hole[around]) < grow + 0.5
    if surely(hole | voids | (False if carried else ~opaque(image))):
        raise InputError(
            f"growing the hole by {grow} leaves nothing of {names[0]}. Grow it less."
            if grow
            else f"{names[0]} has no data outside the hole, so there is nothing to copy from."
        )
    return hole


def find_voids(given: object) -> np.ndarray:
    """Mark where a photo, or any map of its size, is NaN. With none, this is one False."""
    (colour, maps), voids = unpack(given), np.zeros((1, 1), bool)
    for picture in colour, *(maps.values() if isinstance(maps, dict) else ()):
        pixels = values_of(picture) if hasattr(picture, "shape") else None
        if pixels is not None and pixels.ndim == 3 and np.isnan(pixels.min(initial=0)):
            voids = (
                voids | np.isnan(pixels).any(-1) if pixels.shape[:2] == colour.shape[:2] else voids
            )
    return voids


def blanked(picture: Pixels, hole: Pixels) -> np.ndarray:
    """Copy a picture, with one of its other pixels all over the hole, if that has its size."""
    xp = namespace(picture := readable(picture), hole)
    if picture.shape[:2] != hole.shape:
        return xp.array(picture, np.float32)
    other = xp.nan_to_num(xp.asarray(picture)[xp.unravel_index(hole.argmin(), hole.shape)])
    return xp.where(hole[..., None], other[None, None], picture).astype(np.float32, copy=False)


def check_exclude(
    mask: object, exemplar: object, names: tuple[str, str] = ("the exemplar", "exclude")
) -> Pixels | None:
    """Return where a mask marks the part of one exemplar that is not to be used."""
    if mask is None:
        return None
    (picture, *others), marks = listed(exemplar)[0], readable(in_unit_range(mask, names[1]))
    if others:
        raise InputError(f"{names[1]} belongs to one exemplar. Leave out it, or the others.")
    check_proportions(marks, names[1], check_picture(picture, names[0], any_range=True), names[0])
    if values_of(marks) is None:
        return colour_of(marks).max(-1) > 0.5
    if (marked := _marked(marks, False)).all():
        raise InputError(
            f"{names[1]} leaves nothing of {names[0]}. Paint what is to go white, on black."
        )
    return marked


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
    if not material.carries_alpha(image) and surely(~opaque(image).all()):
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
    for picture in (photo := unpack(given)).colour, *photo.maps.values():
        concrete(picture, name)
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
        if values_of(image) is None:
            return hole | (image != image).any(-1)
        if not hole.any():
            raise InputError(
                f"{names[0]} has no transparent part to fill. Erase one, or give a mask."
            )
        if hole.all():
            raise InputError(
                f"{names[0]} has no fully opaque pixel to copy from. Give a mask. {AS_DATA}"
            )
        return hole

    if has_alpha(image) and not carried:  # whose clear parts may run on under the mask
        concrete(image, f"{names[0]}, which has a mask and an alpha that is not data,")
        concrete(mask, "the mask of an image with an alpha that is not data")
    marks = readable(in_unit_range(mask, names[1]))
    check_proportions(marks, names[1], image, names[0])
    if values_of(marks) is None:
        if has_alpha(marks) or marks.shape[:2] != image.shape[:2]:
            raise InputError(f"a traced mask must have the size of {names[0]}, and no alpha.")
        return (marks.max(-1) > 0.5) != invert_mask
    hole = _marked(marks, invert_mask)
    if hole.all() or not hole.any():
        colour = "white" if hole.any() != invert_mask else "black"
        raise InputError(
            f"{names[1]} is {colour} everywhere, so nothing is left to "
            f"{'copy from' if hole.all() else 'fill'}. Paint the hole "
            f"{'black on white' if invert_mask else 'white on black'}."
        )
    if hole.shape != image.shape[:2]:
        picture = Image.fromarray(hole.astype(np.float32))
        hole = np.asarray(picture.resize(image.shape[1::-1], Image.Resampling.BILINEAR)) > 0.05
    if not carried and surely(~opaque(image) | hole):
        raise InputError(f"{names[1]} leaves no opaque part of {names[0]} to copy from. {AS_DATA}")
    return hole


def _checked_photo(
    given: object,
    name: str,
    smallest: int,
    material: MaterialOptions,
    voids: np.ndarray | None = None,
) -> np.ndarray:
    image, maps = unpack(given)
    if voids is not None and voids.any():
        image, maps = blanked(image, voids), {n: blanked(each, voids) for n, each in maps.items()}
    check_material([image], maps, material, [name])
    height, width, _ = image.shape
    if min(height, width) < smallest or height * width > LARGEST_PHOTO**2:
        raise InputError(
            f"{name} is {width}x{height}. It must have {smallest} pixels a side, and at most the "
            f"area of {LARGEST_PHOTO}x{LARGEST_PHOTO}. Resize it."
        )
    return readable(image)


def _marked(mask: np.ndarray, inverted: bool) -> np.ndarray:
    """Find what a mask marks: all but its darkest colour, or if `inverted` all but its lightest.

    On a clear layer it is the strokes, however faint. A photo with a part erased marks that part.
    """
    colour = colour_of(mask)
    if has_alpha(mask) and (alpha := mask[..., -1]).min() < 0.5:
        light, solid = colour.max(-1), alpha >= 0.5
        one_colour = not solid.any() or np.ptp(light[solid]) < 0.2
        if not one_colour and _has_many_tones(light[solid]):
            return (alpha < _SOLID) != inverted
        if one_colour or solid.mean() < 0.5:
            return (_stands_out(alpha - alpha.min()) if np.ptp(alpha) else solid) != inverted
        colour = colour * alpha[..., None]
    brightness = colour.sum(-1)
    place = brightness.argmax() if inverted else brightness.argmin()
    background = colour[np.unravel_index(place, brightness.shape)]
    del brightness
    planes = (abs(colour[..., n] - level) for n, level in enumerate(background))
    marked = _stands_out(reduce(np.maximum, planes))
    return marked if marked.any() else np.full(marked.shape, (background.max() > 0.5) != inverted)


def _stands_out(strength: np.ndarray) -> np.ndarray:
    """Mark what differs from a background of 0: exactly if it is clean, and else by a threshold."""
    from scipy import ndimage

    marked, peak = strength > 0, strength.max()
    down, across = strength[1:] != strength[:-1], strength[:, 1:] != strength[:, :-1]
    # Noise and soft edges have pixels that equal no neighbour, which regions of numbers lack.
    lone = down[1:, 1:-1] & down[:-1, 1:-1] & across[1:-1, 1:] & across[1:-1, :-1]
    if lone.sum() <= 0.002 * (down.sum() + across.sum()) or (strength[marked] == peak).all():
        return marked
    if peak < _NOISE:
        return np.zeros_like(marked)
    least = ndimage.minimum_filter(strength, 5)
    level = (least > _NOISE * peak) & (ndimage.maximum_filter(strength, 5) - least < 0.04)
    return (strength > peak / 2) | ndimage.maximum_filter(level, 5)


def _has_many_tones(light: np.ndarray) -> bool:
    """Tell whether the three commonest of sixteen tones leave much over, as a mask's never do."""
    counts = np.histogram(light, 16, (light.min(), light.max()))[0]
    return bool(np.sort(counts)[-3:].sum() < 0.85 * light.size)
