"""A colour picture with the maps that belong to it."""

import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import NamedTuple, TypeVar, cast

from texjax.errors import InputError
from texjax.inputs.pictures import Pixels, check_picture, check_proportions, values_of

ALPHAS = ("transparency", "data")  # what a colour's last channel may be

_NORMAL_NAMES = re.compile(r"normal|(?<![a-z])(nrm|nor|norm)(?![a-z])", re.IGNORECASE)
_Pixels = TypeVar("_Pixels", bound=Pixels)


class Material(NamedTuple):
    """Give one in place of an image, and the result is one too, with the same names.

    Attributes:
        colour: The image, which alone decides what is copied where.
        maps: Images by name, with any channels, and any size of the colour's proportions. One that
            holds unit vectors, or has "normal" or "nrm" in its name, is a normal map.
    """

    colour: Pixels
    maps: Mapping[str, Pixels]


def unpack(given: object) -> Material:
    """An image is a material with no maps. Nothing is checked."""
    return given if isinstance(given, Material) else Material(cast(Pixels, given), {})


def repack(given: object, colour: _Pixels, maps: Mapping[str, Pixels]) -> _Pixels | Material:
    """A result of the same kind as what was given."""
    return Material(colour, dict(maps)) if isinstance(given, Material) else colour


def check_maps(maps: object, colour: Pixels, name: str) -> None:
    if not isinstance(maps, Mapping):
        raise InputError(f"a material's maps must be a dict of images by name, not {maps!r:.60}.")
    for label, picture in maps.items():
        check_picture(picture, f"the map {label}")
        check_proportions(picture, f"the map {label}", colour, name)


def is_normal_map(name: object, picture: Pixels) -> bool | Pixels:
    """By its name or its content. For a picture that is traced, the answer may be too."""
    if picture.shape[-1] < 3:
        return False
    if _NORMAL_NAMES.search(PurePath(str(name)).stem):
        return True
    pixels = picture if (values := values_of(picture)) is None else values
    vectors = 2 * pixels[:: 1 + len(pixels) // 64, :: 1 + pixels.shape[1] // 64, :3] - 1
    x, y, z = vectors.mean(axis=(0, 1))
    unit = abs((vectors**2).sum(-1) ** 0.5 - 1).mean() < 0.12
    normal = unit & (z > 0.5) & (x**2 + y**2 < 0.25**2)
    return normal if values is None else bool(normal)
