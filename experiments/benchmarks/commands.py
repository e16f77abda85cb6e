"""Whole commands with a warm cache: neural methods, large photos, a folder and materials."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from PIL import Image, ImageDraw
from safetensors.numpy import save_file

import texjax
from experiments.benchmarks import patch, steps
from experiments.benchmarks.timing import Peer, Row, race, run_python

_FOLDER = object()
_CONVOLUTIONS = 0, 2, 5, 7, 10, 12, 14, 16, 19, 21, 23, 25, 28, 30, 32, 34  # torchvision's numbers


def command(work: str, peer: Peer | None, rounds: int, *arguments: object) -> Row:
    """The best of several rounds leaves out the first, which may fill the cache.

    Each round has a new folder in place of `_FOLDER`, as a command would skip what it has made.
    """
    peaks: list[int] = []

    def run() -> None:
        with tempfile.TemporaryDirectory() as new:
            words = (new if each is _FOLDER else each for each in arguments)
            peaks.append(run_python("-m", "texjax", *words)[1])

    return race(work, run, peer, rounds)._replace(memory=min(peaks))


def neural(exemplar: Path, rounds: int) -> Iterator[Row]:
    """Each method's command from a 256² exemplar, beside one of PyTorch's steps at its size."""
    with tempfile.TemporaryDirectory() as folder, Image.open(exemplar) as picture:
        small, weights, output = (Path(folder, n) for n in ("in.png", "vgg.safetensors", "out.png"))
        picture.convert("RGB").resize((256, 256)).save(small)
        _save(vgg := steps.random_vgg(), weights)
        image, start = texjax.read_image(small), steps.noise(512, 512)
        gram = steps.torch_step("gram", start, vgg, steps.gram_targets(vgg, image))
        guided = steps.torch_step("guided", start, vgg, vgg(image, steps.GRAM_LAYERS[1:]))
        for method, peer in ("gram", gram), ("deepcorr", gram), ("guided", guided):
            if peer:
                peer.run()
            line = "synth", small, "-o", output, "--size", 512, "--weights", weights
            named = peer and peer._replace(name=f"a step of {peer.name}")
            yield command(f"`{method}`, 512²", named, min(rounds, 2), *line, "--method", method)


def photos(exemplar: Path, rounds: int) -> Iterator[Row]:
    """The photos are synthesised from the exemplar."""
    image, rounds = texjax.read_image(exemplar), min(rounds, 3)
    with tempfile.TemporaryDirectory() as folder:
        small, middle, large, mask, output = (
            Path(folder, name) for name in ("a.png", "b.png", "c.jpg", "mask.png", "out.jpg")
        )
        for path, shape in (small, (512, 512)), (middle, (1024, 1024)), (large, (3000, 4000)):
            texjax.write_image(
                path, texjax.synthesize(jax.random.key(0), image, shape, preset="fast")
            )

        line = ["gmic", "-v", "-99", middle, mask, "inpaint_matchpatch[0]", "[1]", "o[0]", output]
        gmic = Peer("G'MIC", partial(subprocess.run, line, check=True))
        for work, photo, count, peer in (
            ("100 specks in 1024²", middle, 100, gmic if shutil.which("gmic") else None),
            ("2,000 specks in 12 MP", large, 2000, None),
        ):
            _specks(photo, count).save(mask)
            arguments = "inpaint", photo, "--mask", mask, "-o", output
            yield command(f"`inpaint`, {work}", peer, rounds, *arguments)
        yield command("`compare`, 12 MP against 512²", None, 2, "compare", large, small)

        command("", None, 1, "seamless", large, "-o", output)
        before = sum(os.times()[2:4])
        row = command("`seamless`, 12 MP, in CPU time", None, 1, "seamless", large, "-o", output)
        yield row._replace(ours=sum(os.times()[2:4]) - before)


def folder(exemplar: Path, rounds: int) -> Iterator[Row]:
    """Twelve exemplars of different sizes, against G'MIC on each in turn."""
    with tempfile.TemporaryDirectory() as top, Image.open(exemplar) as picture:
        paths = [Path(top, "in", f"{number}.png") for number in range(12)]
        paths[0].parent.mkdir()
        for number, path in enumerate(paths):
            picture.resize((230 + 10 * number, 256)).save(path)
        rounds = min(rounds, 3)
        one = patch.gmic(rounds * paths, 512, top)
        peer = one and one._replace(run=lambda: [one.run() for _ in paths])
        line = "synth", paths[0].parent, "-o", _FOLDER, "--size", 512
        yield command("A folder of twelve, 512²", peer, rounds, *line)


def materials(exemplar: Path, rounds: int) -> Iterator[Row]:
    """A material against a plain tile, and four joined tiles against four plain ones."""
    with tempfile.TemporaryDirectory() as top:
        plain = "synth", exemplar, "--size", 1024, "--tile", "-o", Path(top, "tile.png")
        yield command("`synth --tile`, 1024²", None, 2, *plain)
        peer = Peer("`synth --tile`", partial(run_python, "-m", "texjax", *plain))
        line = "material", exemplar, "--size", 1024, "-o", _FOLDER
        yield command("`material`, 1024²", peer, rounds, *line)
        peer = Peer("plain ones", partial(peer.run, "--count", 4))
        yield command("Four joined tiles, 1024²", peer, 2, *plain, "--count", 4, "--joined")


def _specks(photo: Path, count: int) -> Image.Image:
    """A mask of discs that are 5 to 11 pixels across."""
    with Image.open(photo) as picture:
        mask, random = Image.new("L", picture.size), np.random.default_rng(0)
    for x, y in random.integers(mask.size, size=(count, 2)).tolist():
        ImageDraw.Draw(mask).circle((x, y), int(random.integers(2, 6)), fill=255)
    return mask


def _save(vgg: texjax.Backbone, path: Path) -> None:
    tensors = {}
    layers = (vgg.params[name] for name in sorted(vgg.params) if name != "input")
    for number, layer in zip(_CONVOLUTIONS, layers, strict=True):
        kernel = np.asarray(layer["kernel"]).transpose(3, 2, 0, 1)
        tensors[f"features.{number}.weight"] = np.ascontiguousarray(kernel)
        tensors[f"features.{number}.bias"] = np.asarray(layer["bias"])
    save_file(tensors, path)
