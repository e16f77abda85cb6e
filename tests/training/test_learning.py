"""Each paper's model, narrowed, learns a toy texture by each loss, unless that has the wrong sign.

The texture has upright stripes, red on the left and blue on the right. A loss is tried alone, as
the others would learn the same and hide a wrong sign. `test_paper_learning.py` has the paper
presets' slower trials, and spade's second stage.
"""

import dataclasses
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest

import texjax
from tests.networks.random_weights import random_backbone
from tests.training.tiny import KEY
from texjax.training.changes import Changes

RED = np.float32([[[0.7, 0.4, 0.3]]] + 0.2 * np.sin(np.indices((96, 64, 1))[1] * np.pi / 4))
HALVES = RED, RED[..., ::-1]
SIDES = np.float32(np.indices((96, 128, 1))[1] >= 64)
NARROW = {
    ("cooc", "paper"): {"width": 4, "crop": 32, "batch": 4, "colours": 2},
    ("cooc", "small"): {"width": 8, "crop": 32, "batch": 2, "colours": 2},
    ("expand", "paper"): {"width": 4, "crop": 64, "batch": 1},
    ("expand", "small"): {"width": 8, "crop": 32, "batch": 2},
    ("texturenet", "paper"): {"width": 4, "crop": 32, "batch": 1},
    ("texturenet", "small"): {"width": 1, "crop": 32},
    ("spade", "paper"): {"width": 2, "crop": 32, "batch": 2},
    ("spade", "small"): {"width": 8, "crop": 32, "batch": 2},
}


def colours(picture, wanted):
    """How far it falls short of its own half's red or blue. A mix of the halves has 1."""
    found, right = (np.mean(x[..., 0] - x[..., 2]) for x in (picture, wanted))
    return max(1 - found / right, 0)


def stripes(picture, _):
    """Half a period down, the texture is the same, and across it is the opposite. Noise has 1."""
    grey = picture.mean(-1) - picture.mean()
    down, across = np.mean(grey[4:] * grey[:-4]), np.mean(grey[:, 4:] * grey[:, :-4])
    return 1 - (down - across) / (2 * grey.var() + 1e-4)


class Trial(NamedTuple):
    model: str
    flipped: tuple[str, ...]  # each in turn
    measure: object
    steps: int
    presets: tuple[str, ...] = ("paper", "small")
    wrong: float = 0.8  # the least error with a flipped sign


GAN, SMALL = ("adversarial", "critic"), ("small",)
TRIALS = {
    "cooc by its tensor": Trial("cooc", ("cooccurrence",), colours, 100),
    "cooc by GAN": Trial("cooc", GAN, stripes, 400, SMALL),
    # The paper's batch norm of one crop takes away its colour, so its L1 is tried on one colour.
    "expand by l1": Trial("expand", ("l1",), colours, 100, SMALL),
    "expand by style": Trial("expand", ("style",), stripes, 200, SMALL),
    "expand by GAN": Trial("expand", GAN, stripes, 400, SMALL),
    # An input's stripes show faintly through this generator, however it is trained.
    "expand as published": Trial("expand", GAN, stripes, 400, ("paper",), wrong=0.5),
    "texturenet as published": Trial("texturenet", ("correspondence",), stripes, 200, ("paper",)),
    "texturenet": Trial("texturenet", ("correspondence",), stripes, 600, SMALL),
    "spade by l1": Trial("spade", ("l1",), colours, 100),
    "spade by content": Trial("spade", ("content",), colours, 100),
    "spade by GAN": Trial("spade", GAN, stripes, 400, SMALL),
}


@cache
def prepared(name, preset):
    """A model, its first state, and one compiled step for any factors on its terms."""
    optimiser = optax.adam(2e-3, b1=0.5, b2=0.99) if preset == "paper" else None
    model = texjax.make_model(name, preset=preset, optimiser=optimiser, **NARROW[name, preset])

    @jax.jit
    def step(state, factors):
        changed = dataclasses.replace(model, changes=Changes(optimiser, (*factors.items(),)))
        return changed.step(jax.random.fold_in(KEY, state.step), state)[0]

    backbone = random_backbone("vgg19", "conv5_1", widest=8)
    progression = SIDES if name == "spade" else None
    # Each of its samples has all the exemplar's variance, so that must be even.
    toy = np.hstack((RED, RED) if (name, preset) == ("texturenet", "small") else HALVES)
    first = model.init(KEY, toy, progression=progression, backbone=backbone)
    return model, first, step


def error(trial, preset, flipped=None):
    """A GAN wavers, so this is a median over five samples from the second half of the run."""
    model, state, step = prepared(trial.model, preset)
    factors = dict.fromkeys((*trial.flipped, "critic", "penalty"), 1) | {flipped: -1}
    factors = {term.name: np.float32(factors.get(term.name, 0)) for term in model.parts.terms}
    errors = []
    for done in range(1, trial.steps + 1):
        state = jax.block_until_ready(step(state, factors))
        if 2 * done > trial.steps and done % (trial.steps // 10) == 0:
            weights = state.weights._replace(params=state.params["generator"])
            errors.append([trial.measure(drawn(model, weights, n), HALVES[n]) for n in (0, 1)])
    return np.median(np.nan_to_num(errors, nan=9), axis=0).mean()


def drawn(model, weights, half):
    guides = {"texturenet": None, "spade": np.full((4, 4, 1), half, np.float32)}
    return np.asarray(model.sample(KEY, weights, (64, 64), guides.get(model.name, HALVES[half])))


def cases():
    """Most of the time is compiling, so CI has only the quicker two small models."""
    for name, trial in TRIALS.items():
        for preset in trial.presets:
            quick = trial.model in ("cooc", "expand") and preset == "small"
            mark = pytest.mark.long if quick else pytest.mark.exhaustive
            yield pytest.param(trial, preset, id=f"{name}, {preset}", marks=mark)


@pytest.mark.parametrize(("trial", "preset"), list(cases()))
def test_a_model_learns_unless_a_loss_has_the_wrong_sign(trial, preset):
    assert error(trial, preset) < 0.5
    assert [name for name in trial.flipped if error(trial, preset, name) < trial.wrong] == []
