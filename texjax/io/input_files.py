"""Reading the pictures that a result is made from: exemplars, their maps, and guide maps."""

import logging
from collections.abc import Callable, Sequence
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
from texjax.io.image_formats import Metadata, parse_exif
from texjax.io.image_reading import Picture, PictureFile, in_one_space, in_srgb, read_file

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


class InputFiles:
    """Reads pictures, and remembers their files and `others`, so that no result replaces one."""

    def __init__(self, *others: PathLike | None) -> None:
        self.paths = [Path(path) for path in others if path]

    def locate(self, name: str) -> str:
        """Return the file that a name stands for."""
        return name

    def picture(self, name: str) -> Picture:
        """Read a picture for work that needs it to be in 0..1."""
        picture = self._read(name).picture
        if picture.bits == 32 and not fits_integers(pixels := picture.pixels):
            raise InputError(
                f"{name} runs from {pixels.min():g} to {pixels.max():g}, and only an exemplar or a "
                "material's map can keep its own range. Scale it to 0..1."
            )
        return picture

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
        self, names: Sequence[str], maps: Sequence[str] | None = None, alpha: str = "transparency"
    ) -> Exemplars:
        """Read exemplars and maps. An alpha that is opaque everywhere goes, unless it is data."""
        check_choice("use of alpha", alpha, ALPHAS)
        if maps and len(names) > 1:
            raise InputError("--maps belong to one exemplar. Leave out the maps, or the others.")
        files = [self._exemplar(name, alpha) for name in names]
        pictures = in_one_space([file.picture for file in files])
        metadata, profile = files[0].metadata, pictures[0].profile
        if len({file.metadata.integers for file in files}) > 1:
            metadata = metadata._replace(integers=None)
        return Exemplars(
            images=[each.pixels for each in pictures],
            bits=max(each.bits for each in pictures),
            profile=profile,
            maps=[(name, self._map(name)) for name in maps or ()],
            metadata=metadata,
            names=names,
            alpha=alpha,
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

    def _read(self, name: str) -> PictureFile:
        self.paths.append(Path(located := self.locate(name)))
        return read_file(located)

    def _exemplar(self, name: str, alpha: str) -> PictureFile:
        file = self._read(name)
        if file.picture.bits == 32 and is_8_bit_colour(file.picture.pixels):
            picture = file.picture._replace(pixels=file.picture.pixels / 255)
            file = file._replace(picture=picture, metadata=file.metadata._replace(integers="uint8"))
        pixels = file.picture.pixels
        if alpha == "data":
            return _with_extra(file)
        if file.extra is not None:
            _log.warning(
                "%s has a channel that it says is not alpha, which is left out. "
                "--alpha data carries it.",
                name,
            )
        if has_alpha(pixels) and pixels[..., -1].min() == 1 == pixels[..., -1].max():
            return file._replace(picture=file.picture._replace(pixels=pixels[..., :-1]))
        return file

    def _map(self, name: str) -> PictureFile:
        """Read a material's map. Its values are data, so a PNG's gamma is ignored."""
        file = _with_extra(self._read(name))
        if file.metadata.colour_chunks:
            return file._replace(picture=file.picture._replace(profile=None))
        return file


def _with_extra(file: PictureFile) -> PictureFile:
    """Append the channel that the file says is not alpha, if it has one."""
    if file.extra is None:
        return file
    pixels = np.dstack([file.picture.pixels, file.extra])
    return PictureFile(file.picture._replace(pixels=pixels), file.metadata, None)


def _without_two_channels(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels
