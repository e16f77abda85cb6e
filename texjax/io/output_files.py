"""Naming and writing the files of results, in their exemplars' channels, depths and profiles."""

import hashlib
import logging
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from texjax.arrays import Pixels, Shape, has_alpha
from texjax.errors import InputError
from texjax.inputs.materials import Material, unpack
from texjax.io.colour_spaces import SRGB, make_profile
from texjax.io.files import PathLike, check_writable, whole_file
from texjax.io.folders import MaterialFiles
from texjax.io.image_formats import Metadata
from texjax.io.image_reading import Picture, PictureFile
from texjax.io.image_writing import (
    can_write,
    check_output,
    check_range,
    deepest_bits,
    holds,
    write_image,
)
from texjax.io.input_files import Exemplars, InputFiles


class _File(NamedTuple):
    """One file of a result: its colour, or a map."""

    stem: str
    ending: str  # what follows the stem and the result's number
    channels: int
    bits: int
    profile: bytes | None
    metadata: Metadata


class OutputFiles:
    """Where `count` results go. For a.png they are a-0.png, a-1.png, ..., or a.png if there is one.

    A map's name is added, as in a-normal.png. It has the result's format if that would lose
    nothing, and is otherwise a PNG, or for floats a TIFF or OpenEXR file. An `opaque` result has no
    alpha, so any format holds it. A `retouched` one is still the photo, with its dpi and EXIF.
    With `own_names`, each map has its own name and format, beside `path`.
    """

    def __init__(
        self,
        path: str,
        count: int,
        like: Exemplars,
        *,
        opaque: bool = False,
        retouched: bool = False,
        own_names: bool = False,
    ) -> None:
        self.numbers = [""] if count == 1 else [f"-{number}" for number in range(count)]
        self.job: bytes | None = None
        self.maps = [name for name, _ in like.maps]
        self.files = [colour := _colour_file(path, like, opaque)]
        for name, source in like.maps:
            (pixels, bits, profile), stem = source.picture, Path(name).stem
            suffix = _own_suffix(name, source) if own_names else _lossless(colour.ending, source)
            parts = (colour.stem, f"-{stem}{suffix}")
            parts = (str(Path(path).with_name(stem)), suffix) if own_names else parts
            if any(f"{f.stem}{f.ending}".lower() == "".join(parts).lower() for f in self.files):
                raise InputError(
                    f"{name} has the name of another of the --maps. Rename one of them."
                )
            self.files.append(_File(*parts, pixels.shape[-1], bits, profile, source.metadata))
        if not retouched:
            self.files = [
                file._replace(metadata=file.metadata._replace(dpi=None, exif=None))
                for file in self.files
            ]

    def paths(self) -> Iterator[tuple[str, _File]]:
        return ((f.stem + number + f.ending, f) for number in self.numbers for f in self.files)

    def check(self, shape: Shape, inputs: InputFiles) -> None:
        """Refuse now what `write` would refuse later, or what would replace an input."""
        for path, file in self.paths():
            check_output(path, (*shape, file.channels), bits=file.bits)
            inputs.check_spared(path)

    def keep_receipts(self, settings: str, inputs: InputFiles) -> None:
        """Leave a receipt for each result, by which the same job will know that it is done."""
        self.job = settings.encode() + _digest(inputs.paths)

    def missing(self, indices: Sequence[int]) -> list[int]:
        """Return those of these results that have no receipt, or have changed since."""

        def is_done(number: str) -> bool:
            try:
                return self.job is not None and self._receipt(self.job, number).exists()
            except OSError:
                return False

        left = [index for index in indices if not is_done(self.numbers[index])]
        if len(left) < len(indices):
            logging.getLogger("texjax").warning("results that this job has already made are kept.")
        return left

    def write(
        self, results: Iterable[Pixels | Material], indices: Sequence[int] = (0,)
    ) -> Iterator[str]:
        """Write each result as it comes, and yield the path of each file once it is whole."""
        for number, result in zip((self.numbers[i] for i in indices), results, strict=True):
            colour, maps = unpack(result)
            images = colour, *(maps[name] for name in self.maps)
            for image, file in zip(images, self.files, strict=True):
                path, pixels = file.stem + number + file.ending, image[..., : file.channels]
                write_image(
                    path, pixels, bits=file.bits, profile=file.profile, metadata=file.metadata
                )
                yield path
            if self.job is not None:
                _made((receipt := self._receipt(self.job, number)).parent)
                with whole_file(receipt) as scratch:
                    scratch.touch()

    def _receipt(self, job: bytes, number: str) -> Path:
        """Name an empty file after the job, and the names and contents of one result's files."""
        paths = [Path(file.stem + number + file.ending) for file in self.files]
        name = hashlib.sha256(job + os.fsencode(paths[0].name) + _digest(paths)).hexdigest()
        return paths[0].with_name(".texjax") / name


class OutputFolder:
    """A folder, made if need be, where results keep their inputs' names and subfolders."""

    def __init__(self, path: PathLike, found: Sequence[MaterialFiles]) -> None:
        self.path, self.lock = Path(path), threading.Lock()
        self.inputs = {_identity(name) for each in found for name in (each.colour, *each.maps)}
        self.taken: dict[str, str] = {}  # the input that each result's file is for
        check_writable(_made(self.path) / "probe")

    def files(
        self,
        material: MaterialFiles,
        count: int,
        like: Exemplars,
        *,
        opaque: bool = False,
        retouched: bool = False,
    ) -> OutputFiles:
        """Name a material's results. A format that can't hold one becomes a format that can."""
        name, picture = Path(material.colour), Picture(like.images[0], like.bits, like.profile)
        suffix = _own_suffix(material.colour, PictureFile(picture, like.metadata, None))
        path = str(_made(self.path / material.subfolder) / (name.stem + suffix))
        outputs = OutputFiles(path, count, like, opaque=opaque, retouched=retouched, own_names=True)
        for path, _ in outputs.paths():
            if _identity(path) in self.inputs:
                raise InputError(f"{path} is an input, and would be lost. Choose another folder.")
            with self.lock:
                first = self.taken.setdefault(_identity(path), material.colour)
            if first != material.colour:
                raise InputError(
                    f"{first} and {material.colour} would both give {path}. Rename one."
                )
        return outputs


def _digest(paths: Iterable[Path]) -> bytes:
    digests = b""
    for path in paths:
        with path.open("rb") as file:
            digests += hashlib.file_digest(file, "sha256").digest()
    return digests


def _identity(path: str) -> str:
    """Return one key for all names of a file, even on a file system that ignores case."""
    return str(Path(path).resolve()).casefold()


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"can't make the folder {folder}: {error.strerror}.") from error
    return folder


def _colour_file(path: str, like: Exemplars, opaque: bool) -> _File:
    """Choose the channels, depth and profile of the colour's file, from the exemplars'."""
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
            profile = make_profile(SRGB, 1.0, channels)
    elif suffix.lower() == ".exr" and colours == 3:
        logging.getLogger("texjax").warning(
            "%s gets the colours' values as they are, and a viewer will take them for linear.", path
        )
    return _File(path.removesuffix(suffix), suffix, channels, bits, profile, like.metadata)


def _own_suffix(name: str, source: PictureFile) -> str:
    """Keep a file's suffix if that loses nothing. A JPEG stays one, so that links to it hold."""
    suffix, (pixels, bits, _) = Path(name).suffix, source.picture
    stays = suffix.lower() in (".jpg", ".jpeg") and bits == 8 and not has_alpha(pixels)
    return suffix if stays else _lossless(suffix, source)


def _lossless(suffix: str, source: PictureFile) -> str:
    """Return this suffix if its format holds the picture, and otherwise one that does."""
    pixels, bits, profile = source.picture
    if can_write(suffix) and holds(suffix, pixels.shape[-1], bits, profile):
        return suffix
    return ".png" if bits < 32 else ".exr" if source.metadata.linear else ".tif"
