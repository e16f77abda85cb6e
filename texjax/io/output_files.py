"""Naming and writing the files of results, in their exemplars' channels, depths and profiles."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from texjax.errors import InputError
from texjax.inputs.materials import Material, unpack
from texjax.inputs.pictures import Pixels, has_alpha
from texjax.inputs.sizes import Shape
from texjax.io import cicp
from texjax.io.image_profiles import make_profile
from texjax.io.image_reading import PictureFile
from texjax.io.image_writing import check_range
from texjax.io.images import Metadata, check_output, deepest_bits, holds, write_image
from texjax.io.input_files import Exemplars, InputFiles


class _File(NamedTuple):
    """One file of a result: its colour, or a map."""

    ending: str  # what follows the result's stem
    channels: int
    bits: int
    profile: bytes | None
    metadata: Metadata


class OutputFiles:
    """Where `count` results go. For a.png they are a-0.png, a-1.png, ..., or a.png if there is one.

    A map's name is added, as in a-normal.png. It has the result's format if that would lose
    nothing, and is otherwise a PNG, or for floats a TIFF or OpenEXR file. An `opaque` result has no
    alpha, so any format holds it. A `retouched` one is still the photo, with its dpi and EXIF.
    """

    def __init__(
        self,
        path: str,
        count: int,
        like: Exemplars,
        *,
        opaque: bool = False,
        retouched: bool = False,
    ) -> None:
        suffix = Path(path).suffix
        stem = path.removesuffix(suffix)
        self.stems = [stem] if count == 1 else [f"{stem}-{number}" for number in range(count)]
        self.maps = [name for name, _ in like.maps]

        self.files = [_colour_file(path, like, opaque)]
        for name, source in like.maps:
            new = _map_file(name, source, suffix)
            if any(file.ending.lower() == new.ending.lower() for file in self.files):
                raise InputError(
                    f"{name} has the name of another of the --maps. Rename one of them."
                )
            self.files.append(new)
        if not retouched:
            self.files = [
                file._replace(metadata=file.metadata._replace(dpi=None, exif=None))
                for file in self.files
            ]

    def check(self, shape: Shape, inputs: InputFiles) -> None:
        """Refuse now what `write` would refuse later, or what would replace an input."""
        for stem in self.stems:
            for ending, channels, bits, _, _ in self.files:
                check_output(stem + ending, (*shape, channels), bits=bits)
                inputs.check_spared(stem + ending)

    def write(self, results: Iterable[Pixels | Material]) -> Iterator[str]:
        """Write each result as it comes, and yield the path of each file once it is whole."""
        for stem, result in zip(self.stems, results, strict=True):
            colour, maps = unpack(result)
            images = colour, *(maps[name] for name in self.maps)
            for image, file in zip(images, self.files, strict=True):
                path, pixels = stem + file.ending, image[..., : file.channels]
                write_image(
                    path, pixels, bits=file.bits, profile=file.profile, metadata=file.metadata
                )
                yield path


def _colour_file(path: str, like: Exemplars, opaque: bool) -> _File:
    suffix, profile = Path(path).suffix, like.profile
    colours = 3 if any(image.shape[-1] > 2 for image in like.images) else 1
    channels = colours + (not opaque and any(map(has_alpha, like.images)))
    bits = min(like.bits, deepest_bits(path))
    if like.bits == 32 and holds(suffix, channels, 32, None):
        bits = 32
    elif like.bits == 32:
        for image, name in zip(like.images, like.names, strict=False):
            check_range(path, image, name)
        if like.metadata.linear and colours == 3:
            profile = make_profile(cicp.SRGB, 1.0, channels)
    elif suffix.lower() == ".exr" and colours == 3:
        logging.getLogger("texjax").warning(
            "%s gets the colours' values as they are, and a viewer will take them for linear.", path
        )
    return _File(suffix, channels, bits, profile, like.metadata)


def _map_file(name: str, source: PictureFile, suffix: str) -> _File:
    pixels, bits, profile = source.picture
    if not holds(suffix, pixels.shape[-1], bits, profile):
        suffix = ".png" if bits < 32 else ".exr" if source.metadata.linear else ".tif"
    return _File(f"-{Path(name).stem}{suffix}", pixels.shape[-1], bits, profile, source.metadata)
