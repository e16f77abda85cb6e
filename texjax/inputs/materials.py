"""A colour picture with the maps that belong to it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

from texjax.arrays import Pixels, adopted, has_alpha
from texjax.errors import InputError, check_choice
from texjax.inputs.normal_maps import KINDS
from texjax.inputs.pictures import check_picture, check_proportions, check_visible
from texjax.inputs.ranges import is_8_bit_colour

ALPHAS = ("transparency", "data")  # what a colour's last channel may be

_Pixels = TypeVar("_Pixels", bound=Pixels)


class Material(NamedTuple):
    """Give one in place of an image, and the result is one too, with the same names.

    Attributes:
        colour: The image, which alone decides what is copied where.
        maps: Images by name, with any channels, any range, and any size of the colour's
            proportions. Normal maps are known by their content, unless `map_kinds` says otherwise.
    """

    colour: Pixels
    maps: Mapping[str, Pixels]


class MaterialOptions(NamedTuple):
    """What the caller says that the channels hold. `synthesize` explains each."""

    alpha: str = "transparency"
    map_kinds: Mapping[str, str] | None = None
    keep_colours: bool = False

    def carries_alpha(self, colour: Pixels) -> bool:
        return self.alpha == "data" and has_alpha(colour)


def unpack(given: object) -> Material:
    """Return a material, or an image as a material with no maps. Nothing is checked."""
    colour, maps = given if isinstance(given, Material) else (cast(Pixels, given), {})
    if isinstance(maps, Mapping):
        maps = {name: adopted(picture) for name, picture in maps.items()}
    return Material(adopted(colour), maps)


def repack(given: object, colour: _Pixels, maps: Mapping[str, Pixels]) -> _Pixels | Material:
    """Return a result of the same kind as what was given: an image, or a material."""
    return Material(colour, dict(maps)) if isinstance(given, Material) else colour


def check_material(
    pictures: Sequence[Pixels], maps: object, options: MaterialOptions, names: Sequence[str]
) -> None:
    """Check the pictures, and the maps and their kinds, which belong to the first picture."""
    check_choice("use of alpha", options.alpha, ALPHAS)
    for picture, name in zip(pictures, names, strict=True):
        if options.alpha == "data":
            check_picture(picture, name, any_range=True)
        else:
            check_visible(picture, name)
        if is_8_bit_colour(picture):
            raise InputError(f"{name} looks like 8-bit colour. Divide it by 255, to 0..1.")
    if len(pictures) > 1 and any(map(options.carries_alpha, pictures)):
        raise InputError("an alpha that is data belongs to one exemplar. Leave out the others.")
    if not isinstance(maps, Mapping):
        raise InputError(f"a material's maps must be a dict of images by name, not {maps!r:.60}.")
    for label, picture in maps.items():
        check_picture(picture, f"the map {label}", any_range=True)
        check_proportions(picture, f"the map {label}", pictures[0], names[0])
    if not isinstance(kinds := options.map_kinds or {}, Mapping):
        raise InputError(f"map_kinds must be a dict of kinds by name, not {kinds!r:.60}.")
    for label, kind in kinds.items():
        if label not in maps:
            raise InputError(f"{label} is given a kind, but is no map. Add it to the maps.")
        check_choice("kind of map", kind, KINDS)
        if (channels := maps[label].shape[-1]) < KINDS[kind].channels:
            raise InputError(
                f"the map {label} can't be {kind}, which needs {KINDS[kind].channels} channels. "
                f"It has {channels}."
            )
