"""Each paper preset, narrowed, learns from a toy texture, and doesn't if a loss has the wrong sign.

Only TextureNet is held to the stripes. In so few steps, the GANs reliably learn only the colours.
"""

import dataclasses
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import texjax
from tests.training.tiny import KEY
from texjax.training.changes import Changes
from texjax.training.terms import only_if

pytestmark = pytest.mark.exhaustive

WAVE = np.sin(np.indices((96, 96, 1))[1] * np.pi / 4)
STRIPES = np.float32([[[0.7, 0.3, 0.2]]] + 0.15 * WAVE)
HALVES = np.hstack([STRIPES[:, :48], 1 - STRIPES[:, 48:]])  # red, and blue
NARROW = {
    "cooc": {"width": 4, "crop": 32, "batch": 4, "colours": 2},
    "expand": {"width": 4, "crop": 64, "batch": 1},
    "texturenet": {"width": 4, "crop": 32, "batch": 1},
    "spade": {"width": 2, "crop": 32, "batch": 2},
}


def colour(image):
    return image.mean((0, 1))


def stripes(image):
    """How much it changes down and across."""
    return np.array([np.diff(image.mean(-1), axis=axis).std() for axis in (0, 1)])


class Trial(NamedTuple):
    model: str
    steps: int
    rate: float
    flipped: tuple[str, ...]  # each in turn
    off: tuple[str, ...] = ()  # terms that would learn the same, and hide a wrong sign
    measures: tuple = (colour, stripes)
    first_step: int = 0


TRIALS = {
    "cooc": Trial("cooc", 2000, 2e-4, ("cooccurrence", "adversarial", "critic"), (), (colour,)),
    "expand by l1": Trial("expand", 200, 2e-3, ("l1",), ("style",), (colour,)),
    "expand by style": Trial("expand", 100, 5e-3, ("style",), ("l1", "adversarial"), (colour,)),
    "texturenet": Trial("texturenet", 100, 5e-3, ("correspondence",)),
    "spade by l1": Trial("spade", 100, 5e-3, ("l1",), ("content", "adversarial"), (colour,)),
    "spade by content": Trial("spade", 200, 5e-3, ("content",), ("l1", "adversarial"), (colour,)),
    "spade by GAN": Trial("spade", 200, 5e-3, ("adversarial",), ("l1", "content"), (colour,)),
    "spade's second stage": Trial(
        "spade", 200, 5e-3, ("correspondence",), ("adversarial",), (colour,), first_step=5000
    ),
}


@cache
def prepared(name):
    """A model, its first state, and one compiled step for any rate and any factors on its terms."""
    model = texjax.make_model(name, preset="paper", optimiser=optax.adam(1.0), **NARROW[name])

    def scaled(factors, term):
        def unless_off(forward):
            def loss(images):
                return term.loss(forward._replace(images=images))

            return only_if(factors[term.name] != 0, loss, forward.images)

        loss = unless_off if term.needs_backbone else term.loss
        return term._replace(weight=term.weight * factors[term.name], loss=loss)

    @jax.jit
    def step(state, rate, factors):
        def assemble(*arguments, **settings):
            parts = model.assemble(*arguments, **settings)
            return parts._replace(terms=tuple(map(partial(scaled, factors), parts.terms)))

        changes = Changes(optimiser=optax.adam(rate, b1=0.5))
        changed = dataclasses.replace(model, assemble=assemble, changes=changes)
        return changed.step(jax.random.fold_in(KEY, state.step), state)[0]._replace(lessons={})

    return model, model.init(KEY, HALVES if name == "cooc" else STRIPES), step


def errors(trial, model, weights):
    """Plain grey has 1. `cooc` must give each half under that half's condition."""
    for wanted in (HALVES[:32, :32], HALVES[:32, -32:]) if model.name == "cooc" else (STRIPES,):
        guide = wanted if model.name == "cooc" else None
        picture = np.asarray(model.sample(KEY, weights, (64, 64), guide))
        for measure in trial.measures:
            found, grey, right = map(measure, (picture, 0 * wanted + 0.5, wanted))
            yield np.linalg.norm(found - right) / np.linalg.norm(grey - right)


def worst_error(trial, flipped=None):
    """A GAN wavers, so each error is a median over five samples from the second half of the run."""
    model, first, step = prepared(trial.model)
    factors = dict.fromkeys(trial.off, 0) | {flipped: -1}
    factors = {term.name: np.float32(factors.get(term.name, 1)) for term in model.parts.terms}
    state, found = first._replace(step=jnp.int32(trial.first_step)), []
    for done in range(1, trial.steps + 1):
        state = jax.block_until_ready(step(state, trial.rate, factors))
        state = state._replace(lessons=first.lessons)
        if 2 * done > trial.steps and done % (trial.steps // 10) == 0:
            found.append(list(errors(trial, model, state.weights)))
    return np.median(found, axis=0).max()


@pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)
def test_a_model_learns_unless_a_loss_has_the_wrong_sign(trial):
    right, wrong = worst_error(trial), {name: worst_error(trial, name) for name in trial.flipped}
    assert right < 0.6
    assert [name for name, error in wrong.items() if error < 0.7] == []
