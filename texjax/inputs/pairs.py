"""Checking two exemplars and the mask that shares a result between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels, Shape, colour_of, has_alpha
from texjax.errors import InputError
from texjax.inputs.materials import Material, repack, unpack
from texjax.inputs.numbers import with_proportions
from texjax.inputs.pictures import in_unit_range
from texjax.inputs.requests import Options, Request, check_request
from texjax.inputs.roles import MADE, by_role, last_word, role_of
from texjax.inputs.tracing import readable

SMALLEST = 8  # pixels a side, of a result


class Pair(NamedTuple):
    """Two checked exemplars, each with its request. Their maps have the first one's names."""

    exemplars: tuple[object, object]
    requests: tuple[Request, Request]
    mask: Pixels  # (n, m, 1), in 0..1
    height: str | None  # the name of the map that is a real height in both


def check_pair(
    exemplars: object,
    mask: object,
    shape: Shape | None,
    options: Options,
    names: Sequence[str] = ("exemplar 0", "exemplar 1", "the mask"),
) -> Pair:
    """Refuse all that can be before the work starts. Messages call the pictures by `names`."""
    if not isinstance(exemplars, list | tuple) or isinstance(exemplars, Material):
        exemplars = [exemplars]
    if len(exemplars) != 2:
        raise InputError(
            f"a mask shares the result between two exemplars, and not {len(exemplars)}. Give two: "
            "the first goes where it is black. To leave out a part of one exemplar, use exclude."
        )
    if options.joined or options.guides.kinds or options.grid not in (None, "none"):
        raise InputError("a mask takes no guides, grid or joined tiles. Leave out it, or those.")
    marks = readable(in_unit_range(mask, names[2])).astype(np.float32)
    grey = colour_of(marks).mean(-1, keepdims=True)
    if has_alpha(marks):  # Strokes on a clear layer are the second texture, whatever their colour.
        alpha = marks[..., -1:]
        grey = alpha * (grey + ((grey * alpha).max() < 0.1) * (alpha.min() < 0.5))
    kinds = options.material.map_kinds or {}

    def checked(exemplar: object, name: str, shape: Shape | None) -> Request:
        own = {key: kind for key, kind in kinds.items() if key in unpack(exemplar).maps}
        material = options.material._replace(map_kinds=own)
        return check_request(exemplar, shape, options._replace(material=material), names=[name])

    first, second = (checked(*each, shape) for each in zip(exemplars, names, strict=False))
    side = max(first.shape + second.shape)
    shape = first.shape if shape else with_proportions(side, grey.shape[1] / len(grey))
    if min(shape) < SMALLEST:
        raise InputError(f"two textures need {SMALLEST} pixels a side. Choose a larger size.")
    ours, theirs = (_by_purpose(exemplar, options) for exemplar in exemplars)
    for purpose in ours.keys() ^ theirs.keys():
        if not (options.relief and purpose in MADE):
            has, lacks = names[:2] if purpose in ours else names[1::-1]
            raise InputError(
                f"{has} has a map of {purpose}, and {lacks} has none. Give both the same maps, or "
                "leave that one out."
            )
    height = next((ours[x] for x in ("height", "depth") if x in ours and x in theirs), None)
    if not options.relief:
        (_, own), (colour, maps) = map(unpack, exemplars)
        maps = {name: _like(maps[theirs[key]], own[name], name) for key, name in ours.items()}
        exemplars = exemplars[0], repack(exemplars[0], colour, maps)
    requests = checked(exemplars[0], names[0], shape), checked(exemplars[1], names[1], shape)
    return Pair((exemplars[0], exemplars[1]), requests, grey, height)


def _by_purpose(exemplar: object, options: Options) -> dict[str, str]:
    """Name each map by what it is for, which is how it finds its partner in the other material."""
    maps, kinds, named = unpack(exemplar).maps, options.material.map_kinds, {}
    if options.relief:
        return {last_word(name): name for name in by_role(maps, kinds)}
    for name, picture in maps.items():
        purpose = " and ".join(filter(None, role_of(name, picture, kinds))) or last_word(name)
        named[f"{purpose} ({last_word(name)})" if purpose in named else purpose] = name
    return named


def _like(picture: Pixels, other: Pixels, name: str) -> Pixels:
    """Give a map its partner's channels, if one of them is only grey saved as RGB."""
    if {picture.shape[-1], other.shape[-1]} == {1, 3}:
        return picture[..., :1].repeat(other.shape[-1], -1)
    if picture.shape[-1] != other.shape[-1]:
        raise InputError(
            f"the map {name} has {other.shape[-1]} channels, and its partner has "
            f"{picture.shape[-1]}. Save them alike."
        )
    return picture
