"""A photo and its maps as layers of one size, for work that redraws a part and keeps the rest."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels
from texjax.images import normals
from texjax.inputs.filters import put, restored
from texjax.inputs.masks import blanked
from texjax.inputs.materials import Material, MaterialOptions, repack, unpack
from texjax.inputs.tracing import either, readable, values_of
from texjax.inputs.working import Working, to_working
from texjax.patch.field import NearestNeighbourField
from texjax.retouching.gaps import blend, blend_map
from texjax.runtime.stepwise import run_part
from texjax.synthesis.resizing import map_at_size, with_cut_out_bled


class Photo(NamedTuple):
    """An image or a material as it was given, and in the ranges that the methods work in."""

    given: object
    working: Working

    def layers(self) -> list[np.ndarray]:
        """Return the colour and each map, at one size. They may be the very arrays given."""
        (colour,), maps, labels = self.working.pictures, self.working.maps, self.working.labels
        sized = (map_at_size(maps[name], colour.shape[:2], labels[name]) for name in maps)
        return [_writable(each) for each in (colour, *sized)]

    def result(
        self, layers: Sequence[Pixels], changed: Pixels, place: tuple[slice, slice] = np.s_[:, :]
    ) -> Pixels | Material:
        """Turn layers back into the kind and ranges of what was given, which lies at `place`."""
        working, original = self.working, unpack(self.given)

        def of_unit_length(layer: Pixels) -> Pixels:
            if values_of(changed) is None:
                return normals.normalised(layer)
            return put(
                layer, changed, readable(run_part(normals.normalised, layer[changed][None]))[0]
            )

        def with_the_rest(new: Pixels, old: Pixels) -> Pixels:
            """The way there and back rounds, and fills voids."""
            if (new := readable(new))[place].shape != old.shape:
                return new
            return put(new, place, restored(new[place], readable(old), ~changed[place]))

        drawn = dict(zip(working.maps, layers[1:], strict=True))
        for name, layer in drawn.items() if not working.keep_colours else ():
            unit = working.normals[name].unit if layer.shape[-1] > 2 else False
            drawn[name] = either(unit, partial(of_unit_length, layer), partial(readable, layer))
        colour, maps = working.restore(layers[0], drawn)
        maps = {name: with_the_rest(each, original.maps[name]) for name, each in maps.items()}
        return repack(self.given, with_the_rest(colour, original.colour), maps)


def _writable(picture: Pixels) -> np.ndarray:
    values = values_of(picture)
    return readable(picture).astype(np.float32) if values is None else np.require(values, "f4", "W")


def as_photo(given: object, options: MaterialOptions, hole: Pixels | None = None) -> Photo:
    """Take a photo in. With a `hole`, it is copied, and what was there affects no range or kind."""
    colour, maps = unpack(given)
    if hole is not None:
        colour, maps = blanked(colour, hole), {name: blanked(x, hole) for name, x in maps.items()}
    return Photo(given, with_cut_out_bled(to_working([colour], maps, options)))


def redrawn(
    field: NearestNeighbourField, layers: Sequence[Pixels], hole: Pixels, working: Working
) -> list[Pixels]:
    """Return the layers with their hole drawn from the field."""
    if working.keep_colours:
        copies = (_writable(field.copy(x))[: len(hole), : hole.shape[1]] for x in layers)
        return [restored(*pair, ~hole) for pair in zip(copies, layers, strict=True)]
    colour = blend(layers[0], field.draw(), hole, field.plan)
    maps = zip(layers[1:], working.labels.values(), strict=True)
    return [colour, *(blend_map(each, labels, field, hole) for each, labels in maps)]
