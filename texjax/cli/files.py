"""The files that a command names: examples and weights to read, and results to write."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import texjax
from texjax import examples
from texjax.arrays import Pixels
from texjax.cli import terminal
from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.numbers import check_seed
from texjax.inputs.requests import Request
from texjax.io.folders import find_materials
from texjax.io.image_reading import Picture, in_one_space
from texjax.io.image_writing import deepest_bits
from texjax.io.input_files import Exemplars, InputFiles
from texjax.io.output_files import OutputFiles

if TYPE_CHECKING:
    from texjax.networks.backbone import Backbone

_MOST_RESULTS = 10_000


class Inputs(InputFiles):
    """Reads a command's pictures, any of which may be named as a shipped example."""

    def locate(self, name: str) -> str:
        if (path := located(name)) != name:
            return path
        if name.isalpha() and not os.path.lexists(name):
            raise InputError(
                f"{name} does not exist. The examples are {', '.join(examples.NAMES)}."
            )
        return name

    def material(self, name: str, maps: Sequence[str]) -> tuple[str, Sequence[str]]:
        """Return a picture with these maps, or the one material in a folder with its own too."""
        if not os.path.isdir(located(name)):  # noqa: PTH112
            return name, maps
        first, *others = find_materials([name], os.devnull)
        if others:
            raise InputError(f"{name} holds {len(others) + 1} textures. Name the picture of one.")
        return first.colour, (*first.maps, *maps)

    def pair(
        self, names: Sequence[str], maps: Sequence[str], alpha: str, *, carrying: bool
    ) -> list[Exemplars]:
        """Read textures in one colour space. A map goes to the one whose name is most alike."""

        def owner(number: int) -> int:
            alike = [len(os.path.commonprefix([x, maps[number]])) for x in names]  # noqa: RUF071
            in_turn = number * len(names) // len(maps)
            return in_turn if len(set(alike)) == 1 else alike.index(max(alike))

        found = []
        for at, name in enumerate(names):
            colour, own = self.material(name, [x for n, x in enumerate(maps) if owner(n) == at])
            found.append(self.exemplars([colour], own, alpha, carrying=carrying))
        alike = in_one_space([Picture(each.images[0], each.bits, each.profile) for each in found])
        return [
            each._replace(images=[pixels], bits=max(x.bits for x in alike), profile=profile)
            for each, (pixels, _, profile) in zip(found, alike, strict=True)
        ]


def located(name: str) -> str:
    """Return the file of a shipped example's name, unless a file has that very name."""
    shipped = name in examples.NAMES and not os.path.isfile(name)  # noqa: PTH113
    return str(examples.path(name)) if shipped else name


def load_backbone(name: str | None, weights: str | None = None) -> "Backbone":
    """Load a backbone, and show any download's progress. This imports JAX."""
    with terminal.progress("weights") as report:
        return texjax.load_backbone(name or "vgg19", weights, progress=report)


def check_result_flags(output: str, seed: int, count: int) -> None:
    """Refuse a seed, a count or an output's suffix, which can be done before any file is read."""
    check_seed_and_count(seed, count)
    deepest_bits(output)


def check_seed_and_count(seed: int, count: int) -> None:
    check_seed(seed)
    if not 1 <= count <= _MOST_RESULTS:
        raise InputError(f"--count {count} is out of range. Give 1 to {_MOST_RESULTS}.")


def write_results(
    label: str,
    make: Callable[..., Pixels | Material],
    seed: int,
    subject: object,
    outputs: OutputFiles,
    request: Request | None = None,
    **networks: "Backbone | None",
) -> None:
    """Write `make(key, subject, **networks)` for each of `outputs`, and print the paths."""
    from texjax.synthesis.folders import make_files

    with terminal.working(label) as report:
        for path in make_files(make, seed, subject, outputs, request, report, None, **networks):
            print(path, flush=True)
