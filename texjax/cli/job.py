"""What the commands that make pictures have in common: reading, checking, running and writing."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from texjax import examples
from texjax.cli import device, terminal
from texjax.errors import InputError
from texjax.inputs.numbers import check_seed

_MOST_RESULTS = 10_000
_BATCH_BYTES = 400_000_000


class Output(NamedTuple):
    """One file of a result: its colour, or a map."""

    ending: str  # what follows the result's stem
    channels: int
    bits: int
    profile: bytes | None


class Inputs:
    """The files that a command reads. Nothing before `load` imports JAX."""

    def __init__(self, weights: str | None) -> None:
        self.weights = weights
        self.files: list[str | Path] = [weights] if weights else []

    def picture(self, name: str) -> Any:
        """A file, or a shipped example, with its depth and profile."""
        from texjax.io.images import read_picture

        shipped = name in examples.NAMES and not os.path.isfile(name)  # noqa: PTH113
        if not shipped and name.isalpha() and not os.path.lexists(name):
            raise InputError(
                f"{name} does not exist. The examples are {', '.join(examples.NAMES)}."
            )
        self.files.append(examples.path(name) if shipped else name)
        return read_picture(self.files[-1])

    def read(self, name: str) -> Any:
        """Another input. It never has two channels, which would be taken for vectors."""
        pixels = self.picture(name).pixels
        return pixels[..., [0, 0, 0, 1]] if pixels.shape[-1] == 2 else pixels

    def load(self, backbone: str | None, *, own: bool = True) -> Any:
        """A network. With `own`, it is the one that --weights is for."""
        from texjax.io.weights import load_backbone

        with terminal.progress("weights") as report:
            return load_backbone(
                backbone or "vgg19", self.weights if own else None, progress=report
            )

    def check_spared(self, output: str) -> None:
        path = Path(output)
        if path.exists() and any(Path(i).exists() and path.samefile(i) for i in self.files):
            raise InputError(f"{output} is an input, and would be lost. Choose another -o.")


class Job(Inputs):
    """A command that writes pictures like its exemplars."""

    def __init__(
        self,
        exemplars: Sequence[str],
        output: str,
        seed: int,
        count: int,
        weights: str | None = None,
        maps: Sequence[str] | None = None,
    ) -> None:
        from texjax.io.images import deepest_bits, in_one_space

        super().__init__(weights)
        check_seed(seed)
        if not 1 <= count <= _MOST_RESULTS:
            raise InputError(f"--count {count} is out of range. Give 1 to {_MOST_RESULTS}.")
        if maps and len(exemplars) > 1:
            raise InputError("--maps belong to one exemplar. Leave out the maps, or the others.")
        self.seed, self.deepest, self.suffix = seed, deepest_bits(output), Path(output).suffix
        self.stems = numbered(output.removesuffix(self.suffix), count)
        self.maps: dict[str, Any] = {}
        if not exemplars:
            return

        pictures = in_one_space([self.picture(name) for name in exemplars])
        images = [_without_idle_alpha(picture.pixels) for picture in pictures]
        counts = {picture.shape[-1] for picture in images}
        channels = (3 if max(counts) > 2 else 1) + bool(counts & {2, 4})
        self.expect(images, channels, max(p.bits for p in pictures), pictures[0].profile)
        for name in maps or ():
            self._add_map(name, self.suffix)

    def expect(self, sources: list[Any], channels: int, bits: int, profile: bytes | None) -> None:
        """Say what the results are made from, and what they will be like."""
        self.pictures = sources
        self.outputs = [Output(self.suffix, channels, min(bits, self.deepest), profile)]

    @property
    def subject(self) -> Any:
        """What the library is given: an image, several, or a material."""
        from texjax.inputs.materials import Material

        if self.maps:
            return Material(self.pictures[0], self.maps)
        return self.pictures if len(self.pictures) > 1 else self.pictures[0]

    def even_light(self) -> None:
        from texjax.images.lighting import even_light

        self.pictures = [even_light(picture) for picture in self.pictures]

    def drop_alpha(self) -> None:
        """The result will be opaque, so any format holds it."""
        channels = self.outputs[0].channels
        self.outputs[0] = self.outputs[0]._replace(channels=channels - (channels in (2, 4)))

    def read_guides(
        self,
        labels: tuple[str, str] | None = None,
        progression: tuple[str, str] | None = None,
        orientation: str | None = None,
        flips: bool = False,
        rotations: int | None = None,
    ) -> Any:
        from texjax.inputs.guides import check_guides

        def pair(names: tuple[str, str] | None, *words: str) -> tuple[Any, Any] | None:
            return names and (
                names[0] if names[0] in words else self.read(names[0]),
                self.read(names[1]),
            )

        field = None if orientation is None else self.read(orientation)
        names = {
            "labels": labels or (),
            "progression": progression or (),
            "orientation": [orientation or ""],
        }
        maps = pair(labels), pair(progression, "auto"), field
        return check_guides(*maps, flips, rotations, names=names)

    def check_outputs(self, shape: tuple[int, int]) -> None:
        from texjax.io.images import check_output

        for stem in self.stems:
            for ending, channels, bits, _ in self.outputs:
                check_output(stem + ending, (*shape, channels), bits=bits)
                self.check_spared(stem + ending)

    def run(
        self, label: str, make: Callable[..., Any], request: Any = None, **options: Any
    ) -> None:
        """Write `make(key, subject, **options)` for each of the results."""
        import jax

        from texjax.inputs.materials import unpack
        from texjax.io.images import write_image
        from texjax.io.programs import rehearse
        from texjax.runtime.batches import many

        key, count, subject, at_once = jax.random.key(self.seed), len(self.stems), self.subject, 1
        if request is not None:
            each = request.limits.bytes_per_pixel[options["preset"]] * len(self.outputs)
            at_once = max(_BATCH_BYTES // (each * max(math.prod(request.shape), 256**2)), 1)
        with device.working(label) as report:
            if (label, options.get("preset"), options.get("tile")) == ("patch", "fast", False):
                rehearse(lambda key, subject: make(key, subject, **options), key, subject)
            results = many(make, key, count, subject, at_once=at_once, progress=report, **options)
            for stem, result in zip(self.stems, results, strict=True):
                colour, maps = unpack(result)
                images = colour, *(maps[name] for name in self.maps)
                for image, (ending, channels, bits, profile) in zip(
                    images, self.outputs, strict=True
                ):
                    write_image(stem + ending, image[..., :channels], bits=bits, profile=profile)
                    terminal.wrote(stem + ending)

    def _add_map(self, name: str, suffix: str) -> None:
        """It is written in the result's format if that would lose nothing, and otherwise as PNG."""
        from texjax.io.images import holds

        pixels, bits, profile = self.picture(name)
        channels = pixels.shape[-1]
        ending = f"-{Path(name).stem}{suffix if holds(suffix, channels, bits, profile) else '.png'}"
        if any(output.ending.lower() == ending.lower() for output in self.outputs):
            raise InputError(f"{name} has the name of another of the --maps. Rename one of them.")
        self.maps[name] = pixels
        self.outputs.append(Output(ending, channels, bits, profile))


def _without_idle_alpha(pixels: Any) -> Any:
    idle = pixels.shape[-1] in (2, 4) and pixels[..., -1].min() == 1
    return pixels[..., :-1] if idle else pixels


def numbered(stem: str, count: int) -> list[str]:
    """
    >>> numbered("a", 1), numbered("a", 2)
    (['a'], ['a-0', 'a-1'])
    """
    return [stem] if count == 1 else [f"{stem}-{number}" for number in range(count)]
