"""What the flags do to a photo before any method sees it: cut it, straighten it, even its light."""

from functools import partial
from typing import NamedTuple

import numpy as np

import texjax
from texjax.errors import InputError
from texjax.inputs.corners import check_corners, corners_of_crop, parse_numbers
from texjax.inputs.materials import Material, MaterialOptions
from texjax.io.input_files import Exemplars


class Preparation(NamedTuple):
    crop: str | None = None
    corners: tuple[str, str, str, str] | None = None
    even_light: bool = False
    strength: float | None = None
    radius: float | None = None

    @property
    def evens_light(self) -> bool:
        return self.even_light or (self.strength, self.radius) != (None, None)

    def check(self) -> None:
        """Refuse what is wrong whatever the photo."""
        if self.crop is not None and self.corners:
            raise InputError("--crop and --corners each choose a part. Leave one out.")
        if self.crop is not None:
            parse_numbers(self.crop, "--crop", "X,Y,W,H")
        for corner in self.corners or ():
            parse_numbers(corner, "--corners", "X,Y")
        if self.evens_light:
            from texjax.retouching.lighting import check_light_options

            check_light_options(self.strength or 0, self.radius)

    def cut(self, photo: Exemplars, material: MaterialOptions) -> Exemplars:
        if (corners := self._corners_in(photo)) is None:
            return photo

        def straightened(given: Material) -> Material:
            return texjax.rectify(
                given,
                corners,
                focal_length=photo.focal_length,
                alpha=material.alpha,
                map_kinds=material.map_kinds,
                keep_colours=material.keep_colours,
            )

        return photo.cut(straightened)

    def cut_guide(self, photo: Exemplars, guide: np.ndarray) -> np.ndarray:
        """A guide map that is stretched over the whole photo."""
        if (corners := self._corners_in(photo)) is None:
            return guide
        from texjax.images.resizing import nearest_at_size

        whole = nearest_at_size(guide, photo.images[0].shape[:2])
        return texjax.rectify(np.asarray(whole), corners, alpha="data", keep_colours=True)

    def lit(self, photo: Exemplars, material: MaterialOptions) -> Exemplars:
        if not self.evens_light:
            return photo
        if material.keep_colours:
            raise InputError("evening the light changes colours. Leave out it or --keep-colours.")
        strength = 1.0 if self.strength is None else self.strength
        return photo.apply(partial(texjax.even_light, strength=strength, radius=self.radius))

    def _corners_in(self, photo: Exemplars) -> np.ndarray | None:
        if self.crop is None and not self.corners:
            return None
        if len(photo.images) > 1:
            raise InputError("--crop and --corners are for one exemplar. Leave out the others.")
        shape, name = photo.images[0].shape, photo.names[0]
        if self.crop is not None:
            return corners_of_crop(self.crop, shape, name)
        given = [parse_numbers(corner, "--corners", "X,Y") for corner in self.corners or ()]
        return check_corners(given, shape, name)
