"""Time and peak memory as the result grows. Each cell is measured in a process of its own."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax

import texjax
from experiments.benchmarks.timing import run_python, seconds

SIDES = 256, 512, 1024, 2048, 4096
WORKS = {
    "`patch`, `fast`": 4096,
    "A generator": 4096,
    "A Gram step": 2048,
}  # each with its largest side


def table(exemplar: Path) -> Iterator[list[str]]:
    yield ["Size", *WORKS]
    for side in SIDES:
        yield [f"{side}²", *(_cell(work, side, exemplar) for work in WORKS)]


def _cell(work: str, side: int, exemplar: Path) -> str:
    if side > WORKS[work]:
        return ""
    (best,), peak = run_python("-m", __spec__.name, work, side, exemplar)
    return f"{float(best):.2f} s, {peak / 1e9:.1f} GB"


def _call(work: str, side: int, exemplar: Any) -> Callable[[], Any]:
    key = jax.random.key(0)
    if work == "`patch`, `fast`":
        return partial(texjax.synthesize, key, exemplar, (side, side), preset="fast")
    if work == "A generator":
        return partial(texjax.load_generator("texturenet").sample, key, (side, side))
    from experiments.benchmarks import steps

    targets = steps.gram_targets(vgg := steps.random_vgg(), exemplar)
    return partial(steps.step_of(texjax.gram_loss), steps.noise(side, side), vgg, targets)


if __name__ == "__main__":
    sys.modules["torch"] = None  # whose memory would be counted
    side = int(sys.argv[2])
    call = _call(sys.argv[1], side, texjax.read_image(sys.argv[3]))
    calls = range(2 if side > 1024 else 4)
    print(min(seconds(lambda: jax.block_until_ready(call())) for _ in calls))
