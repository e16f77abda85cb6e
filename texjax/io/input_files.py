"""Reading the pictures that a result is made from: exemplars, their maps, and guide maps."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from texjax.errors import InputError
from texjax.inputs.guides import GuideOptions, check_guides
from texjax.inputs.materials import Material
from texjax.inputs.pictures import has_alpha
from texjax.io.files import PathLike
from texjax.io.images import Picture, in_one_space, read_picture


class Exemplars(NamedTuple):
    """Images in one colour space, with the depth and profile that a result should have."""

    images: list[np.ndarray]
    bits: int
    profile: bytes | None
    maps: Sequence[tuple[str, Picture]] = ()  # a material's, each after its file's name

    @property
    def subject(self) -> np.ndarray | list[np.ndarray] | Material:
        """What the library is given: an image, several, or a material."""
        if self.maps:
            return Material(self.images[0], {name: each.pixels for name, each in self.maps})
        return self.images if len(self.images) > 1 else self.images[0]

    def apply(self, change: Callable[[np.ndarray], np.ndarray]) -> "Exemplars":
        """Change the images, and leave the maps."""
        return self._replace(images=[change(image) for image in self.images])


class InputFiles:
    """Reads pictures, and remembers their files and `others`, so that no result replaces one."""

    def __init__(self, *others: PathLike | None) -> None:
        self.paths = [Path(path) for path in others if path]

    def picture(self, name: str) -> Picture:
        self.paths.append(Path(name))
        return read_picture(name)

    def image(self, name: str) -> np.ndarray:
        """It never has two channels, which would be taken for vectors."""
        pixels = self.picture(name).pixels
        return pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels

    def exemplars(self, names: Sequence[str], maps: Sequence[str] | None = None) -> Exemplars:
        """An alpha channel that is opaque everywhere is left out."""
        if maps and len(names) > 1:
            raise InputError("--maps belong to one exemplar. Leave out the maps, or the others.")
        pictures = in_one_space([self.picture(name) for name in names])
        images = [
            pixels[..., :-1] if has_alpha(pixels) and pixels[..., -1].min() == 1 else pixels
            for pixels, _, _ in pictures
        ]
        named = [(name, self.picture(name)) for name in maps or ()]
        return Exemplars(images, max(each.bits for each in pictures), pictures[0].profile, named)

    def guides(
        self,
        labels: tuple[str, str] | None = None,
        progression: tuple[str, str] | None = None,
        orientation: str | None = None,
        flips: bool = False,
        rotations: int | None = None,
    ) -> GuideOptions:
        """As `check_guides`, from the names of files."""
        field = None if orientation is None else self.image(orientation)
        regions = labels and (self.image(labels[0]), self.image(labels[1]))
        ramps = progression and (
            "auto" if progression[0] == "auto" else self.image(progression[0]),
            self.image(progression[1]),
        )
        names = {
            "labels": labels or (),
            "progression": progression or (),
            "orientation": [orientation or ""],
        }
        return check_guides(regions, ramps, field, flips, rotations, names=names)

    def check_spared(self, output: str) -> None:
        path = Path(output)
        if path.exists() and any(each.exists() and path.samefile(each) for each in self.paths):
            raise InputError(f"{output} is an input, and would be lost. Choose another -o.")
