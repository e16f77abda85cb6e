"""Measure texjax on the device that JAX finds, against the peers that are installed."""

import argparse
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import jax

import texjax
from experiments.benchmarks import batches, commands, growth, limit, patch, steps
from experiments.benchmarks.timing import COLUMNS, Row

_OF_A_FILE = {
    "command": patch.as_a_command,
    "folder": commands.folder,
    "photos": commands.photos,
    "materials": commands.materials,
    "neural": commands.neural,
    "patch": patch.in_a_program,
}
PARTS = "growth", *_OF_A_FILE, "gram", "loss", "guided", "training", "batches"
_FIGURES = re.compile(r"(?<=<!-- measured -->\n).*(?=<!-- end -->)", re.DOTALL)


def rows(parts: list[str], path: Path, rounds: int) -> Iterator[Row]:
    for name, measure in _OF_A_FILE.items():
        yield from measure(path, rounds) if name in parts else ()
    for measure in steps.gram, steps.loss, steps.guided, steps.training, batches.batches:
        yield from measure(texjax.read_image(path), rounds) if measure.__name__ in parts else ()


def table(cells: Iterable[list[str]]) -> str:
    """In Markdown, printed as it is measured."""
    lines = []
    for row in cells:
        for each in [row] if lines else [row, ["---"] * len(row)]:
            lines.append(f"| {' | '.join(each)} |".replace("  |", " |"))
            print(lines[-1], flush=True)
    print()
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exemplar", type=Path, default=texjax.examples.path("leaves"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--page", type=Path, help="a page whose figures to replace")
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch shares the GPU
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_enable_compilation_cache", False)

    # Work in other processes comes first, as a TPU serves only one.
    sizes = table(growth.table(options.exemplar)) if "growth" in options.only else ""
    measured = rows(options.only, options.exemplar, options.rounds)
    ratios = table(chain([COLUMNS], map(Row.cells, measured)))
    print(heading := limit.machine())
    if options.page:
        figures = f"{heading}\n\n{ratios}\n\n{sizes}\n"
        options.page.write_text(_FIGURES.sub(figures, options.page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
