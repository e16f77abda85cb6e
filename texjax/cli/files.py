"""The files that a command names: examples and weights to read, and results to write."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

import texjax
from texjax import examples
from texjax.arrays import Pixels
from texjax.cli import terminal
from texjax.errors import InputError
from texjax.inputs.materials import Material
from texjax.inputs.numbers import check_seed
from texjax.inputs.requests import Request
from texjax.io.image_writing import deepest_bits
from texjax.io.input_files import InputFiles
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
