"""Checking what `inpaint` and `seamless` are given, and reading a mask however it is painted."""

import numpy as np
from PIL import Image

from texjax.errors import InputError, check_choice
from texjax.inputs.limits import LIMITS, check_preset
from texjax.inputs.materials import MaterialOptions, check_material, unpack
from texjax.inputs.pictures import (
    AS_DATA,
    as_rgba,
    check_proportions,
    concrete,
    has_alpha,
    opaque,
)
from texjax.inputs.requests import check_neural_options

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
    material: MaterialOptions,
    names: tuple[str, str] = ("the image", "the mask"),
) -> np.ndarray:
    """The hole, as (height, width) booleans."""
    check_choice("method for inpainting", method, ("patch", "guided"))
    check_choice("preset", preset, _PRESETS)
    check_preset(method, preset)
    check_neural_options(method, steps, backbone)
    image = _checked_photo(given, names[0], LIMITS[method].smallest_exemplar, material)
    carried = material.carries_alpha(image)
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


def check_seamless(
    given: object,
    border: float,
    name: str = "the image",
    *,
    preset: str = "fast",
    material: MaterialOptions,
) -> int:
    """The border's width in pixels."""
    check_choice("preset", preset, _PRESETS)
    image = _checked_photo(given, name, LIMITS["patch"].smallest_exemplar, material)
    if not (isinstance(border, int | float) and 0 < border <= 0.5):
        raise InputError(f"the border must be a share above 0 and up to 0.5, not {border!r}.")
    if not material.carries_alpha(image) and not opaque(image).all():
        raise InputError(
            f"{name} has transparent parts. {AS_DATA} If they are holes, inpaint them first."
        )
    return max(int(border * min(image.shape[:2])), 2)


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
    """The light part of an RGBA mask, or what is painted on a transparent one in any one colour.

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
    """Whether the three commonest of sixteen tones leave much over, as a mask's never do."""
    counts = np.histogram(light, 16, (light.min(), light.max()))[0]
    return bool(np.sort(counts)[-3:].sum() < 0.85 * light.size)
