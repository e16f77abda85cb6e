"""Naming and writing the files of results, in their exemplars' channels, depths and profiles."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from texjax.errors import InputError
from texjax.inputs.materials import Material, unpack
from texjax.inputs.pictures import Pixels, has_alpha
from texjax.inputs.sizes import Shape
from texjax.io.images import check_output, deepest_bits, holds, write_image
from texjax.io.input_files import Exemplars, InputFiles


class _File(NamedTuple):
    """One file of a result: its colour, or a map."""

    ending: str  # what follows the result's stem
    channels: int
    bits: int
    profile: bytes | None


class OutputFiles:
    """Where `count` results go. For a.png they are a-0.png, a-1.png, ..., or a.png if there is one.

    A map's name is added, as in a-normal.png. It has the result's format if that would lose
    nothing, and is otherwise a PNG. An `opaque` result has no alpha, so any format holds it.
    """

    def __init__(self, path: str, count: int, like: Exemplars, *, opaque: bool = False) -> None:
        suffix = Path(path).suffix
        stem = path.removesuffix(suffix)
        self.stems = [stem] if count == 1 else [f"{stem}-{number}" for number in range(count)]
        self.maps = [name for name, _ in like.maps]

        colours = 3 if any(image.shape[-1] > 2 for image in like.images) else 1
        alpha = not opaque and any(map(has_alpha, like.images))
        bits = min(like.bits, deepest_bits(path))
        self.files = [_File(suffix, colours + alpha, bits, like.profile)]
        for name, (pixels, bits, profile) in like.maps:
            kept = holds(suffix, pixels.shape[-1], bits, profile)
            ending = f"-{Path(name).stem}{suffix if kept else '.png'}"
            if any(file.ending.lower() == ending.lower() for file in self.files):
                raise InputError(
                    f"{name} has the name of another of the --maps. Rename one of them."
                )
            self.files.append(_File(ending, pixels.shape[-1], bits, profile))

    def check(self, shape: Shape, inputs: InputFiles) -> None:
        """Refuse now what `write` would refuse later, or what would replace an input."""
        for stem in self.stems:
            for ending, channels, bits, _ in self.files:
                check_output(stem + ending, (*shape, channels), bits=bits)
                inputs.check_spared(stem + ending)

    def write(self, results: Iterable[Pixels | Material]) -> Iterator[str]:
        """Write each result as it comes, and yield the path of each file once it is whole."""
        for stem, result in zip(self.stems, results, strict=True):
            colour, maps = unpack(result)
            images = colour, *(maps[name] for name in self.maps)
            for image, (ending, channels, bits, profile) in zip(images, self.files, strict=True):
                write_image(stem + ending, image[..., :channels], bits=bits, profile=profile)
                yield stem + ending
