"""Naming and writing the files of results, in their exemplars' channels, depths and profiles."""

import hashlib
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from texjax.arrays import Pixels, Shape, has_alpha
from texjax.errors import InputError
from texjax.inputs.materials import Material, unpack
from texjax.inputs.normal_maps import find_normals
from texjax.io.colour_spaces import SRGB, make_profile, to_linear
from texjax.io.files import PathLike, check_writable, made_folder, whole_file
from texjax.io.folders import MaterialFiles
from texjax.io.image_reading import Picture, PictureFile
from texjax.io.image_writing import (
    can_write,
    check_output,
    check_range,
    deepest_bits,
    holds,
    write_file,
)
from texjax.io.input_files import Exemplars, InputFiles, is_spare, note_spare
from texjax.io.metadata import Metadata

RECEIPTS = ".texjax"  # the folder of them, beside the results

_log = logging.getLogger("texjax")

_RECEIPT_VERSION = 1
_TIFF, _JPEG = (".tif", ".tiff"), (".jpg", ".jpeg")


class OutputFile(NamedTuple):
    """One file of a result: its colour, or a map."""

    stem: str
    ending: str  # what follows the stem and the result's number
    channels: int
    bits: int
    profile: bytes | None
    metadata: Metadata
    to_linear: bool = False  # whether a photo's colours are going into OpenEXR
    maps: tuple[str, ...] = ()  # that it holds. The colour's may hold some as a TIFF's bands.


class OutputFiles:
    """Where `count` results go. For a.png they are a-0.png, a-1.png, ..., or a.png if there is one.

    A map's name is added, as in a-normal.png. It has the result's format if that would lose
    nothing, and is otherwise a PNG, or for floats a TIFF or OpenEXR file. An `opaque` result has no
    alpha, so any format holds it. A `retouched` one is still the photo, with its metadata.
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
        self.numbers = _numbers(count)
        self.job: bytes | None = None  # With one, each file gets a receipt. b"" is an unknown one.
        colour, maps = _colour_file(path, like, opaque), dict(like.maps)
        if colour.ending.lower() in _TIFF and not like.metadata.linear:
            colour = colour._replace(maps=tuple(like.layers))
        elif is_spare(like.layers):
            note_spare(like.names[0], maps.pop(like.layers[0]).picture.pixels)
        self.files = [colour]
        for name, source in (each for each in maps.items() if each[0] not in colour.maps):
            (pixels, bits, profile), given = source.picture, Path(name)
            if own_names and name not in like.layers:
                parts = str(Path(path).with_name(given.stem)), _lossless(given.suffix, source)
            else:
                label = name if name in like.layers else given.stem
                parts = colour.stem, f"-{label}{_lossless(colour.ending, source)}"
            if any(f"{f.stem}{f.ending}".lower() == "".join(parts).lower() for f in self.files):
                raise InputError(
                    f"{name} has the name of another of the --maps. Rename one of them."
                )
            # A map comes out on the colour's pixels, so it has the colour's place on Earth.
            metadata = source.metadata._replace(geo=like.metadata.geo)
            self.files.append(
                OutputFile(*parts, pixels.shape[-1], bits, profile, metadata, maps=(name,))
            )
        if not retouched:
            self.files = [
                f._replace(metadata=f.metadata._replace(dpi=None, exif=None, geo=(), no_data=None))
                for f in self.files
            ]
        elif like.metadata.geo and colour.ending.lower() not in _TIFF:
            _log.warning("%s can't hold the picture's place on Earth, as a .tif would.", path)

    def paths(self, numbers: Sequence[str] = ()) -> Iterator[tuple[str, OutputFile]]:
        return ((f.stem + n + f.ending, f) for n in numbers or self.numbers for f in self.files)

    def check(self, shape: Shape, inputs: InputFiles) -> None:
        """Refuse now what `write` would refuse later, or what would replace an input."""
        for path, file in self.paths():
            self.check_file(path, file, shape)
            inputs.check_spared(path)

    def check_file(self, path: str, file: OutputFile, shape: Shape) -> None:
        check_output(path, (*shape, file.channels), bits=file.bits)

    def keep_receipts(self, settings: str, inputs: InputFiles) -> None:
        """Have the receipts name this job, so that it will know which of its results are done."""
        digests = b"".join(map(_digest, inputs.paths))
        self.job = hashlib.sha256(os.fsencode(settings) + digests).hexdigest().encode()

    def missing(self, indices: Sequence[int]) -> list[int]:
        """Return those of these results that this job has not made, or that have changed since."""

        def is_done(number: str) -> bool:
            return bool(self.job) and all(_job_of(p) == self.job for p, _ in self.paths([number]))

        left = [index for index in indices if not is_done(self.numbers[index])]
        if len(left) < len(indices):
            _log.warning("results that this job has already made are kept.")
        return left

    def write(
        self, results: Iterable[Pixels | Material], indices: Sequence[int] = (0,)
    ) -> Iterator[str]:
        """Write each result as it comes, with all of its files or none, and yield their paths."""
        for number, result in zip((self.numbers[i] for i in indices), results, strict=True):
            with ExitStack() as unfinished:
                for path, file in self.paths([number]):
                    scratch = unfinished.enter_context(whole_file(path))
                    self.write_file(path, file, unpack(result), scratch)
                    self._sign(path, scratch)
            yield from (path for path, _ in self.paths([number]))

    def write_file(self, path: str, file: OutputFile, result: Material, scratch: Path) -> None:
        own = [result.colour[..., : file.channels]] * (file is self.files[0])
        first, *bands = map(np.asarray, (*own, *(result.maps[name] for name in file.maps)))
        pixels = np.dstack([first, *bands]) if bands else first
        pixels = to_linear(pixels, file.profile) if file.to_linear else pixels
        write_file(path, pixels, file.bits, file.profile, file.metadata, len(bands), scratch)

    def _sign(self, path: str, content: Path) -> None:
        """Leave a file's receipt before the file, so that a stop never leaves one without."""
        if self.job is not None:
            made_folder((receipt := _receipt(path, content)).parent)
            with whole_file(receipt) as scratch:
                scratch.write_bytes(self.job)


class OutputFolder:
    """A folder, made if need be, where results keep their inputs' names and subfolders.

    Unless told to `overwrite`, it refuses to replace a file for which texjax has left no receipt.
    Results that are `renamed` take a material's name, without the word for its colour.
    """

    def __init__(
        self,
        path: PathLike,
        found: Sequence[MaterialFiles],
        count: int,
        overwrite: bool,
        renamed: bool = False,
    ) -> None:
        self.path, self.count, self.overwrite, self.renamed = Path(path), count, overwrite, renamed
        self.inputs = {_identity(name) for each in found for name in (each.colour, *each.maps)}
        self.taken: dict[str, str] = {}  # the input that each result's file is for
        self.lock = threading.Lock()
        check_writable(made_folder(self.path) / "probe")
        # A file's content may still change its result's suffix, so `files` checks again.
        self._check_ours(
            str(
                self.path / each.subfolder / (Path(name).stem + number + _likely_suffix(name, each))
            )
            for each in (() if renamed else found)
            for name in (each.colour, *each.maps)
            for number in _numbers(count)
        )

    def files(
        self,
        material: MaterialFiles,
        like: Exemplars,
        *,
        opaque: bool = False,
        retouched: bool = False,
        kind: Callable[..., OutputFiles] = OutputFiles,
    ) -> OutputFiles:
        """Name a material's results. A format that can't hold one becomes a format that can."""
        picture = Picture(like.images[0], like.bits, like.profile)
        suffix = _likely_suffix(material.colour, material)
        if suffix.lower() not in _JPEG or like.bits > 8 or has_alpha(picture.pixels):
            suffix = _lossless(suffix, PictureFile(picture, like.metadata))
        stem = material.name if self.renamed else Path(material.colour).stem
        path = str(made_folder(self.path / material.subfolder) / (stem + suffix))
        outputs = kind(path, self.count, like, opaque=opaque, retouched=retouched, own_names=True)
        outputs.job = b""
        for path, _ in outputs.paths():
            if _identity(path) in self.inputs:
                raise InputError(f"{path} is an input, and would be lost. Choose another folder.")
            with self.lock:
                first = self.taken.setdefault(_identity(path), material.colour)
            if first != material.colour:
                raise InputError(
                    f"{first} and {material.colour} would both give {path}. Rename one."
                )
        self._check_ours(path for path, _ in outputs.paths())
        return outputs

    def _check_ours(self, paths: Iterable[str]) -> None:
        paths = () if self.overwrite else filter(os.path.isfile, paths)
        if others := [path for path in paths if _job_of(path) is None]:
            more = f", and so would {len(others) - 1} more" * (len(others) > 1)
            raise InputError(
                f"{others[0]} is not as texjax left it, or was never made by it, and would be "
                f"lost{more}. Choose another folder, or give --overwrite."
            )


def _numbers(count: int) -> list[str]:
    return [""] if count == 1 else [f"-{number}" for number in range(count)]


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _receipt(path: str, content: Path) -> Path:
    """Name the receipt of a file after the file's name and content. It holds the job's digest."""
    name = hashlib.sha256(os.fsencode(Path(path).name) + _digest(content)).hexdigest()
    return Path(path).with_name(RECEIPTS) / f"v{_RECEIPT_VERSION}-{name}"


def _job_of(path: str) -> bytes | None:
    """Return the job that made a file as it is now, or None if texjax did not."""
    try:
        return _receipt(path, Path(path)).read_bytes()
    except OSError:
        return None


def _identity(path: str) -> str:
    """Return one key for all names of a file, even on a file system that ignores case."""
    return os.path.realpath(path).casefold()


def _colour_file(path: str, like: Exemplars, opaque: bool) -> OutputFile:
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
    linear = suffix.lower() == ".exr" and colours == 3 and like.bits < 32
    linear = linear and not find_normals("", like.images[0]).in_red  # which are no colours
    return OutputFile(
        path.removesuffix(suffix), suffix, channels, bits, profile, like.metadata, linear
    )


def _likely_suffix(name: str, material: MaterialFiles) -> str:
    """Keep a suffix that texjax writes. Only a colour stays a JPEG, so that links to it hold."""
    suffix, is_colour = Path(name).suffix, name == material.colour and not material.is_data
    return suffix if can_write(suffix) and (is_colour or suffix.lower() not in _JPEG) else ".png"


def _lossless(suffix: str, source: PictureFile) -> str:
    """Return this suffix if its format holds the picture, and otherwise one that does."""
    pixels, bits, profile = source.picture
    if can_write(suffix) and holds(suffix, pixels.shape[-1], bits, profile):
        return suffix
    return ".png" if bits < 32 else ".exr" if source.metadata.linear else ".tif"
