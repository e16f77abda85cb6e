"""A run that compiles in seconds and has batch norms: the paper's cooc, two channels wide."""

import jax
import numpy as np

import texjax

KEY = jax.random.key(0)
SETTINGS = {"preset": "paper", "width": 2, "crop": 32, "batch": 4, "colours": 2}
MODEL = texjax.make_model("cooc", **SETTINGS)
EXEMPLAR = texjax.read_image(texjax.examples.path("leaves"))[:64, :64]


def train(folder=None, steps=6, **options):
    return texjax.train(KEY, MODEL, EXEMPLAR, folder=folder, steps=steps, **options)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
