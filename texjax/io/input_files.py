"""Reading the pictures that a result is made from: exemplars, their maps, and guide maps."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags

from texjax.arrays import has_alpha
from texjax.errors import InputError, check_choice
from texjax.inputs.guides import GuideOptions, check_guides
from texjax.inputs.materials import ALPHAS, Material
from texjax.inputs.ranges import colour_range, fits_integers, is_8_bit_colour, to_unit
from texjax.io.files import PathLike
from texjax.io.image_reading import Picture, PictureFile, in_one_space, in_srgb, read_file
from texjax.io.metadata import Metadata, moved, parse_exif

_log = logging.getLogger("texjax")


class Exemplars(NamedTuple):
    """Images in one colour space, with the depth and profile that a result should have."""

    images: list[np.ndarray]
    bits: int
    profile: bytes | None
    maps: Sequence[tuple[str, PictureFile]] = ()  # a material's, each after its file's name
    metadata: Metadata = Metadata()
    names: Sequence[str] = ()  # of the images' files
    alpha: str = "transparency"
    layers: Sequence[str] = ()  # the names of those maps that are in the image's own file

    @classmethod
    def of(cls, material: Material) -> "Exemplars":
        """Describe arrays that came from no file. The colour has 8 bits, if its range allows."""
        maps = [
            (name, PictureFile(Picture(np.asarray(pixels), 8, None), Metadata()))
            for name, pixels in material.maps.items()
        ]
        colour = np.asarray(material.colour)
        return cls([colour], 8 if fits_integers(colour) else 32, None, maps)

    def for_engines(self) -> "Exemplars":
        """Convert the images to sRGB, since an engine reads no profile."""
        if self.profile is None or self.bits == 32:
            return self
        converted = self.apply(lambda x: in_srgb(Picture(x, self.bits, self.profile)).pixels)
        return converted._replace(profile=None)

    @property
    def subject(self) -> np.ndarray | list[np.ndarray] | Material:
        """Return what the library is given: an image, several, or a material."""
        if self.maps:
            return Material(self.images[0], {n: each.picture.pixels for n, each in self.maps})
        return self.images if len(self.images) > 1 else self.images[0]

    @property
    def focal_length(self) -> int | None:
        """Return the lens's 35 mm equivalent, if the camera noted a likely one."""
        camera = parse_exif(self.metadata.exif).get_ifd(ExifTags.IFD.Exif)
        lens = camera.get(ExifTags.Base.FocalLengthIn35mmFilm)
        return lens if isinstance(lens, int) and 1 <= lens <= 5000 else None

    def apply(self, change: Callable[[np.ndarray], np.ndarray]) -> "Exemplars":
        """Change the images, and leave the maps, and an alpha that is data."""

        def changed(image: np.ndarray) -> np.ndarray:
            if self.alpha == "data" and has_alpha(image):
                return np.dstack([change(image[..., :-1]), image[..., -1:]])
            return change(image)

        return self._replace(images=list(map(changed, self.images)))

    def cut(self, cut: Callable[[Material], Material]) -> "Exemplars":
        """Cut each image, and the maps with theirs."""
        maps = {name: file.picture.pixels for name, file in self.maps}
        materials = [cut(Material(image, maps)) for image in self.images]
        files = [
            (name, file._replace(picture=file.picture._replace(pixels=np.asarray(pixels))))
            for (name, file), pixels in zip(self.maps, materials[0].maps.values(), strict=True)
        ]
        return self._replace(images=[np.asarray(each.colour) for each in materials], maps=files)

    def moved(self, x: float, y: float) -> "Exemplars":
        """Say that a result will have the image's top left pixel at (x, y), as a GeoTIFF needs."""
        return self._replace(metadata=moved(self.metadata, x, y))


class InputFiles:
    """Reads pictures, and remembers their files and `others`, so that no result replaces one."""

    def __init__(self, *others: PathLike | None, keep_location: bool = False) -> None:
        self.paths, self.keep_location = [Path(path) for path in others if path], keep_location

    def locate(self, name: str) -> str:
        """Return the file that a name stands for."""
        return name

    def picture(self, name: str) -> Picture:
        """Read a picture for work that needs it to be in 0..1."""
        return _in_unit_range(self._read(name).picture, name)

    def whole_picture(self, name: str) -> Picture:
        """Do as `picture` does, for work whose result would lack any other layer or page."""
        return _in_unit_range(_alone(self._read(name), name).picture, name)

    def image(self, name: str) -> np.ndarray:
        """Read data as it is stored. Grey with alpha becomes RGBA, or it would pass for vectors."""
        return _without_two_channels(self.picture(name).pixels)

    def colours(self, name: str) -> np.ndarray:
        """Read a picture as `image` does, but convert it to sRGB."""
        return _without_two_channels(in_srgb(self.picture(name)).pixels)

    def mask(self, name: str) -> np.ndarray:
        """Read a picture as `image` does, but scale any range to 0..1."""
        pixels = self._read(name).picture.pixels
        return _without_two_channels(to_unit(pixels, colour_range([pixels])))

    def exemplars(
        self,
        names: Sequence[str],
        maps: Sequence[str] | None = None,
        alpha: str = "transparency",
        *,
        carrying: bool = True,
        voids: bool = False,
    ) -> Exemplars:
        """Read exemplars and maps. An alpha that is opaque everywhere goes, unless it is data.

        For work that is `carrying` maps, a file's other layers become maps. Otherwise they are
        refused, and so are voids, unless the work can fill `voids`.
        """
        check_choice("use of alpha", alpha, ALPHAS)
        if maps and len(names) > 1:
            raise InputError("--maps belong to one exemplar. Leave out the maps, or the others.")
        files = [self._exemplar(n, alpha, carrying and len(names) == 1, voids) for n in names]
        pictures = in_one_space([file.picture for file in files])
        metadata, bits = files[0].metadata, max(each.bits for each in pictures)
        if len({file.metadata.integers for file in files}) > 1:
            metadata = metadata._replace(integers=None)
        layers: dict[str, PictureFile] = {}
        for layer, pixels in files[0].layers.items():
            name = re.sub(r"[^\w.-]", "_", layer)  # It may end up in a file's name.
            while name.lower() in map(str.lower, layers):
                name += "_"
            layers[name] = PictureFile(Picture(pixels, bits, None), metadata._replace(packed=True))
        return Exemplars(
            images=[each.pixels for each in pictures],
            bits=bits,
            profile=pictures[0].profile,
            maps=[*layers.items(), *((name, self._map(name, voids)) for name in maps or ())],
            metadata=metadata,
            names=names,
            alpha=alpha,
            layers=list(layers),
        )

    def guides(
        self,
        labels: tuple[str, str] | None = None,
        progression: tuple[str, str] | None = None,
        orientation: str | None = None,
        flips: bool = False,
        rotations: int | None = None,
        cut: Callable[[np.ndarray], np.ndarray] = lambda source: source,
    ) -> GuideOptions:
        """Read and check the guide maps. Those that lie over the exemplar go through `cut`."""
        field = None if orientation is None else self.image(orientation)
        regions = labels and (cut(self.image(labels[0])), self.image(labels[1]))
        ramps = progression and (
            "auto" if progression[0] == "auto" else cut(self.image(progression[0])),
            self.image(progression[1]),
        )
        names = {
            "labels": labels or (),
            "progression": progression or (),
            "orientation": [orientation or ""],
        }
        return check_guides(regions, ramps, field, flips, rotations, names=names)

    def check_spared(self, output: str) -> None:
        """Refuse an output that would replace one of the inputs."""
        path = Path(output)
        if path.exists() and any(each.exists() and path.samefile(each) for each in self.paths):
            raise InputError(f"{output} is an input, and would be lost. Choose another -o.")

    def _read(self, name: str, *, data: bool = False, voids: bool = False) -> PictureFile:
        self.paths.append(Path(located := self.locate(name)))
        return read_file(located, data=data, voids=voids, keep_location=self.keep_location)

    def _exemplar(self, name: str, alpha: str, carrying: bool, voids: bool) -> PictureFile:
        file = self._read(name, voids=voids)
        file = _band_as_alpha(file) if alpha == "data" else file
        file = file if carrying and file.pages == 1 else _alone(file, name)
        pixels, layers = file.picture.pixels, file.layers
        looks_8_bit = file.picture.bits == 32 and is_8_bit_colour(pixels)
        if looks_8_bit and all(is_8_bit_colour(x.repeat(3, -1)) for x in layers.values()):
            pixels, layers = pixels / 255, {name: layer / 255 for name, layer in layers.items()}
            file = file._replace(metadata=file.metadata._replace(integers="uint8"))
        if alpha != "data" and has_alpha(pixels) and np.all(pixels[..., -1] == 1):
            pixels = pixels[..., :-1]
        return file._replace(picture=file.picture._replace(pixels=pixels), layers=layers)

    def _map(self, name: str, voids: bool) -> PictureFile:
        """Read a material's map. Its values are data, so a PNG's gamma is ignored."""
        file = _alone(_band_as_alpha(self._read(name, data=True, voids=voids)), name)
        if file.metadata.colour_chunks:
            return file._replace(picture=file.picture._replace(profile=None))
        return file


def is_spare(layers: Collection[str]) -> bool:
    """Tell whether these are one band alone, as a saved selection or an unused channel is."""
    return set(layers) in ({"band2"}, {"band4"}, {"band5"})


def note_spare(name: str, pixels: np.ndarray) -> None:
    """Log that a spare band is left out, unless it is the same all over."""
    if pixels.min() < pixels.max():
        _log.warning(
            "%s has a channel that it says is not alpha, which is left out. "
            "--alpha data carries it.",
            name,
        )


def _alone(file: PictureFile, name: str) -> PictureFile:
    """Refuse a file of which more than a spare band would be lost."""
    if file.pages > 1:
        raise InputError(
            f"{name} has {file.pages} pages, and all but the first would be lost. Save each as a "
            "file of its own. --maps keeps such files aligned."
        )
    if is_spare(file.layers):
        note_spare(name, *file.layers.values())
    elif file.layers:
        raise InputError(
            f"{name} also holds {', '.join(file.layers):.200}, which would be lost. Save the "
            "picture alone, or make it the only exemplar of the patch method, which carries them."
        )
    return file._replace(layers={})


def _band_as_alpha(file: PictureFile) -> PictureFile:
    """Append the first band that the file says is not alpha, if there is room for it."""
    pixels, layers = file.picture.pixels, dict(file.layers)
    band = layers.pop(f"band{pixels.shape[-1] + 1}", None)
    if band is None or has_alpha(pixels) or band.min() == band.max():
        return file
    return file._replace(
        picture=file.picture._replace(pixels=np.dstack([pixels, band])), layers=layers
    )


def _in_unit_range(picture: Picture, name: str) -> Picture:
    if picture.bits == 32 and not fits_integers(pixels := picture.pixels):
        raise InputError(
            f"{name} runs from {pixels.min():g} to {pixels.max():g}, and only an exemplar or a "
            "material's map can keep its own range. Scale it to 0..1."
        )
    return picture


def _without_two_channels(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels
