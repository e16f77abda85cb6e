"""Patch synthesis against G'MIC, if it is there: as a whole command, and in a running program."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import repeat
from pathlib import Path

import jax
from PIL import Image

import texjax
from experiments.benchmarks.timing import Peer, Row, race, race_warm, run_python


def gmic(photos: Iterable[Path], side: int, folder: str) -> Peer | None:
    """Each of its runs takes the next photo."""
    steps, each = f"srand 1 syntexturize_matchpatch {side},{side} cut 0,255 round", iter(photos)

    def run() -> None:
        line = ["gmic", "-v", "-99", next(each), *steps.split(), "output", Path(folder, "gmic.png")]
        subprocess.run(line, check=True)

    return Peer("G'MIC", run) if shutil.which("gmic") else None


def in_a_program(exemplar: Path, rounds: int) -> Iterator[Row]:
    """The default's time depends on the texture, so it is also timed on each of the examples."""

    def row(work: str, path: Path, side: int, preset: str, rounds: int) -> Row:
        image, peer = texjax.read_image(path), gmic(repeat(path), side, folder)
        make = partial(texjax.synthesize, jax.random.key(1), image, (side, side), preset=preset)
        return race_warm(
            f"Patch, {work}, {side}²", lambda: make().block_until_ready(), peer, rounds
        )

    with tempfile.TemporaryDirectory() as folder:
        yield row("`fast`, warm", exemplar, 512, "fast", 2 * rounds)
        yield row("`fast`, warm", exemplar, 2048, "fast", min(rounds, 3))
        yield row("warm", exemplar, 512, "best", rounds)
        for name in texjax.examples.NAMES:
            if (path := texjax.examples.path(name)) != exemplar:
                yield row(f"warm, `{name}`", path, 512, "best", rounds)._replace(compiling=None)


def as_a_command(exemplar: Path, rounds: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def run(flags: tuple[str, ...], photo: Path, cache: str) -> int:
            line = "-m", "texjax", "synth", photo, "-o", Path(folder, "ours.png"), "--size", 512
            return run_python(*line, *flags, environment=os.environ | {"XDG_CACHE_HOME": cache})[1]

        def row(work: str, photos: list[Path], caches: Iterable[str], *flags: str) -> Row:
            peaks, runs = [], map(partial(run, flags), photos, caches)
            peer = gmic(photos, 512, folder)
            timed = race(
                f"Command, 512², {work}", lambda: peaks.append(next(runs)), peer, len(photos)
            )
            return timed._replace(memory=max(peaks))

        yield row("empty cache", [exemplar] * 2, [tempfile.mkdtemp(dir=folder), folder])
        yield row("after that", [exemplar] * rounds, repeat(folder))
        others = [Path(folder, f"{number}.png") for number in range(rounds)]
        with Image.open(exemplar) as picture:
            for number, path in enumerate(others):
                picture.resize((300 + 20 * number, 230 + 10 * number)).save(path)
        yield row("a photo of a new size", others, repeat(folder))
        yield row("`fast`", [exemplar] * (rounds + 1), repeat(folder), "--preset", "fast")
