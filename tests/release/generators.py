"""Stored generators, and what each draws.

At a release, `python -m tests.release.generators tests/release/COMMIT` trains a narrow `paper`
generator of each model for a few steps, and records its pictures and the shipped generators'.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import texjax
from tests.pictures import example

KEY, SHAPE = jax.random.key(3), (40, 56)
WIDTHS = {"cooc": 2, "expand": 2, "texturenet": 2, "spade": 1}


def pictures(generator):
    """With a random guide, and for a model that follows one, with ours."""
    ramp = np.indices((32, 32, 1), np.float32)[1] / 31
    crop = example("stones")[:64, :64]
    guide = {"cooc": crop, "expand": crop, "spade": ramp}.get(generator.model.name)
    return np.stack([generator.sample(KEY, SHAPE, each) for each in (None, guide)])


def load(folder, name):
    stored = Path(folder, f"{name}.safetensors")
    return texjax.load_generator(stored if name.endswith("paper") else name)


def record(folder):
    for name, width in WIDTHS.items():
        model = texjax.make_model(name, preset="paper", width=width, crop=64, batch=2)
        trained = texjax.train(KEY, model, example("leaves")[:96, :96], steps=60)
        trained.save(Path(folder, f"{name}-paper.safetensors"))
    names = [*WIDTHS, *(f"{name}-paper" for name in WIDTHS)]
    drawn = {name: pictures(load(folder, name)).astype(np.float16) for name in names}
    np.savez_compressed(Path(folder, "pictures.npz"), **drawn)


if __name__ == "__main__":
    record(sys.argv[1])
