"""A photo and its maps as layers of one size, for work that redraws a part and keeps the rest."""

from typing import NamedTuple

import numpy as np

from texjax.images import normals
from texjax.inputs.masks import blanked
from texjax.inputs.materials import Material, MaterialOptions, repack, unpack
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
        sized = [map_at_size(maps[name], colour.shape[:2], labels[name]) for name in maps]
        return [np.require(each, np.float32, ["W"]) for each in (colour, *sized)]

    def result(
        self,
        layers: list[np.ndarray],
        changed: np.ndarray,
        place: tuple[slice, slice] = np.s_[:, :],
    ) -> np.ndarray | Material:
        """Turn layers back into the kind and ranges of what was given, which lies at `place`."""
        working, original = self.working, unpack(self.given)
        drawn = dict(zip(working.maps, layers[1:], strict=True))
        for name, layer in drawn.items():
            if working.normals[name].unit and not working.keep_colours:
                layer[changed] = np.asarray(run_part(normals.normalised, layer[changed][None]))[0]
        colour, maps = working.restore(layers[0], drawn)
        kept = ~changed[place][..., None]
        for new, old in (colour, original.colour), *((maps[n], original.maps[n]) for n in maps):
            if new[place].shape == old.shape:  # The way there and back rounds, and fills voids.
                np.copyto(np.asarray(new)[place], np.asarray(old, np.float32), where=kept)
        return repack(self.given, np.asarray(colour), maps)


def as_photo(given: object, options: MaterialOptions, hole: np.ndarray | None = None) -> Photo:
    """Take a photo in. With a `hole`, it is copied, and what was there affects no range or kind."""
    colour, maps = unpack(given)
    if hole is not None:
        colour, maps = blanked(colour, hole), {name: blanked(x, hole) for name, x in maps.items()}
    return Photo(given, with_cut_out_bled(to_working([colour], maps, options)))


def redrawn(
    field: NearestNeighbourField, layers: list[np.ndarray], hole: np.ndarray, working: Working
) -> list[np.ndarray]:
    """Return the layers with their hole drawn from the field."""
    if working.keep_colours:
        copies = (np.asarray(field.copy(x))[: len(hole), : hole.shape[1]] for x in layers)
        return [np.where(hole[..., None], *pair) for pair in zip(copies, layers, strict=True)]
    colour = blend(layers[0], field.draw(), hole, field.plan)
    maps = zip(layers[1:], working.labels.values(), strict=True)
    return [colour, *(blend_map(each, labels, field, hole) for each, labels in maps)]
