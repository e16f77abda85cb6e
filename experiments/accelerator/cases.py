"""What the three parts share: a case, its outcome, and the inputs that it is given."""

import fcntl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from safetensors.numpy import load_file, save_file

import texjax
from texjax.io.trees import flatten, unflatten

PASSED, FAILED, UNFINISHED = "passed", "FAILED", "unfinished"
_PACKED = "vgg19-to-relu5_1.safetensors"


class Setting(NamedTuple):
    """What a case is run with."""

    work: Path  # a folder that is kept between runs
    picture: Path
    tiny: bool
    deadline: float  # as `time.time` gives it

    def side(self, full: int, tiny: int) -> int:
        return tiny if self.tiny else full

    def exemplar(self, side: int) -> np.ndarray:
        """Cut a square out of the exemplar. A bare machine has no codec but Pillow."""
        with Image.open(self.picture) as image:
            return np.float32(image.convert("RGB"))[:side, :side] / 255

    def backbone(self) -> "texjax.Backbone":
        """Load VGG-19, from what `pack` wrote if that is there. A tiny run has random weights."""
        from experiments.benchmarks.steps import random_vgg

        if self.tiny or not (self.work.parent / _PACKED).exists():
            return random_vgg() if self.tiny else texjax.load_vgg19()
        tensors = load_file(self.work.parent / _PACKED)
        return texjax.Backbone("vgg19", unflatten({n: np.float32(x) for n, x in tensors.items()}))

    @contextmanager
    def turn(self, *, alone: bool) -> Iterator[None]:
        """Wait for the device. Cases compile side by side, but one is timed only when alone."""
        with (self.work / "turn").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
            yield


class Outcome(NamedTuple):
    """A case's verdict, what it measured, and any picture that it made."""

    verdict: str
    figures: dict[str, float | str]
    picture: np.ndarray | None = None


class Case(NamedTuple):
    """One row of a part's table. It runs in a process of its own, with these flags for XLA."""

    name: str
    run: Callable[[Setting], Outcome]
    flags: str = ""


def pack(folder: Path) -> Path:
    """Write as much of VGG-19 as the cases use, in 26 MB, to take to a machine with no network."""
    tensors = {
        name: np.array(array, np.float16 if array.ndim == 4 else np.float32, order="C")
        for name, array in flatten(texjax.load_vgg19().params).items()
        if not name.startswith(("conv5_2", "conv5_3", "conv5_4"))
    }
    folder.mkdir(parents=True, exist_ok=True)
    save_file(tensors, folder / _PACKED)
    return folder / _PACKED


def judged(*conditions: object, picture: np.ndarray | None = None, **figures: float) -> Outcome:
    """Pass if every condition holds and every figure is finite."""
    passed = all(conditions) and np.isfinite(list(figures.values())).all()
    named = {name.replace("_", " "): float(value) for name, value in figures.items()}
    return Outcome(PASSED if passed else FAILED, dict(named), picture)


def narrowed(name: str, preset: str, setting: Setting) -> "texjax.Model":
    """Make a model. At a tiny size its networks are narrow, and its examples few and small."""
    if preset == "fast":
        return texjax.make_model(name, rehearsals=2, batch=2 if setting.tiny else None)
    if not setting.tiny:
        return texjax.make_model(name, preset=preset)
    crop = 32 if name == "texturenet" or (name, preset) == ("cooc", "small") else 64
    return texjax.make_model(name, preset=preset, width=2, batch=2, crop=crop)
