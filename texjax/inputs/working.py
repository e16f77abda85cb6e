"""From what a caller gave to what the methods work on, and from their result back again.

A method takes pictures in 0..1, and takes a colour's alpha for the part that it may copy. So other
ranges are mapped there, and an alpha that is data goes along as one more map.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels, colour_of
from texjax.inputs.materials import Material, MaterialOptions
from texjax.inputs.normal_maps import KINDS, Normals, find_normals
from texjax.inputs.ranges import Range, colour_range, from_unit, map_range, to_unit
from texjax.inputs.tracing import values_of

_CARRIED = "\0the colour's own channels"  # a map's name that no caller's has


class Working(NamedTuple):
    """Colours and maps in 0..1, what each map holds, and the ranges that they came from."""

    pictures: Sequence[Pixels]
    maps: Mapping[str, Pixels]
    normals: dict[str, Normals]
    colour_range: Range | None
    map_ranges: dict[str, Range | None]
    keep_colours: bool  # whether pixels may only be copied, and never blended

    @property
    def rescaled(self) -> bool:
        return self.colour_range is not None or any(self.map_ranges.values())

    def restore(self, colour: Pixels, maps: Mapping[str, Pixels]) -> Material:
        """A result in the channels and ranges of what was given."""
        maps = {name: from_unit(each, self.map_ranges[name]) for name, each in maps.items()}
        if (carried := maps.pop(_CARRIED, None)) is None:
            return Material(from_unit(colour, self.colour_range), maps)
        if carried.shape[-1] > 1:
            return Material(from_unit(carried, self.colour_range), maps)
        layers = [from_unit(colour, self.colour_range), carried]
        return Material(colour.__array_namespace__().concat(layers, axis=-1), maps)


def to_working(
    pictures: Sequence[Pixels], maps: Mapping[str, Pixels], options: MaterialOptions
) -> Working:
    """What is in 0..1 already is passed on as it is."""
    range_, kinds = colour_range(pictures), dict(options.map_kinds or {})
    pictures, maps = [to_unit(picture, range_) for picture in pictures], dict(maps)
    if options.carries_alpha(first := pictures[0]):
        kinds[_CARRIED] = "data"
        if _is_cut_out(first):
            pictures, maps[_CARRIED] = [_on_a_background(first)], first
        else:
            pictures, maps[_CARRIED] = [colour_of(first)], first[..., -1:]
    ranges = {name: map_range(each) for name, each in maps.items()}
    maps = {name: to_unit(each, ranges[name]) for name, each in maps.items()}
    normals = {
        name: KINDS[kinds[name]] if name in kinds else find_normals(name, each)
        for name, each in maps.items()
    }
    return Working(pictures, maps, normals, range_, ranges, bool(options.keep_colours))


def _is_cut_out(picture: Pixels) -> bool:
    """Whether much of it is clear and some is solid. If it is traced, that can't be told."""
    if (values := values_of(picture)) is None:
        return False
    alpha = values[..., -1]
    clear, solid = np.mean(abs(alpha) < 0.02), np.mean(abs(alpha - 1) < 0.1)
    return bool(min(clear, solid) > 0.01 and clear + solid > 0.5)


def _on_a_background(picture: Pixels) -> np.ndarray:
    """A cut-out's outlines must be matched, and its colour alone may not show them."""
    values = np.asarray(picture)
    colour, alpha = colour_of(values), values[..., -1:].clip(0, 1)
    background = np.float32((colour * alpha).mean() < 0.5 * alpha.mean())
    return background + alpha * (colour - background)
