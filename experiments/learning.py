"""Whether each paper's model, narrowed, learns a toy texture by each loss, and not by its opposite.

The textures have upright stripes. A loss is tried alone, as the others would learn the same and
hide a wrong sign. Each trial takes from one to several minutes on a CPU, and the exit code is 1 if
any fails.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import texjax
from tests.networks.random_weights import random_backbone

KEY = jax.random.key(0)
WAVE = np.sin(np.indices((96, 96, 1))[1] * np.pi / 4)
RED = np.float32([[[0.7, 0.4, 0.3]]] + 0.2 * WAVE[:, :64])
HALVES = RED, RED[..., ::-1]
SIDES = np.float32(np.indices((96, 128, 1))[1] >= 64)
ORANGE = np.float32([[[0.7, 0.3, 0.2]]] + 0.15 * WAVE)
OPPOSITES = np.hstack([ORANGE[:, :48], 1 - ORANGE[:, 48:]])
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


def colours(picture: np.ndarray, wanted: np.ndarray) -> float:
    """Measure how far it falls short of its own half's red or blue. A mix of the halves has 1."""
    found, right = (np.mean(x[..., 0] - x[..., 2]) for x in (picture, wanted))
    return max(1 - found / right, 0)


def stripes(picture: np.ndarray, wanted: np.ndarray) -> float:
    """Half a period down, the texture is the same, and across it is the opposite. Noise has 1."""
    grey = picture.mean(-1) - picture.mean()
    down, across = np.mean(grey[4:] * grey[:-4]), np.mean(grey[:, 4:] * grey[:, :-4])
    return 1 - (down - across) / (2 * grey.var() + 1e-4)


def mean_colour(picture: np.ndarray, wanted: np.ndarray) -> float:
    """Measure the distance between the mean colours. Plain grey has 1."""
    found, right = picture.mean((0, 1)), wanted.mean((0, 1))
    return np.linalg.norm(found - right) / np.linalg.norm(0.5 - right)


def colour_and_slopes(picture: np.ndarray, wanted: np.ndarray) -> float:
    """Take the worse of that, and the error in how much the picture changes down and across."""
    found, right = (
        np.array([np.diff(x.mean(-1), axis=axis).std() for axis in (0, 1)])
        for x in (picture, wanted)
    )
    return max(mean_colour(picture, wanted), np.linalg.norm(found - right) / np.linalg.norm(right))


class Trial(NamedTuple):
    """With `off`, it has VGG-19 itself, the orange texture, and all of the model's other terms."""

    model: str
    preset: str
    flipped: tuple[str, ...]  # each in turn
    measure: Callable[[np.ndarray, np.ndarray], float]
    steps: int
    right: float = 0.5  # the most error
    wrong: float = 0.8  # the least error with a flipped sign
    off: tuple[str, ...] | None = None
    rate: float = 2e-3  # for a paper preset
    first_step: int = 0


def in_full(
    model: str, flipped: tuple[str, ...], steps: int, rate: float, *off: str, **more: Any
) -> Trial:
    """Describe a trial of a paper preset. In so few steps, its GAN learns only the colours."""
    return Trial(model, "paper", flipped, mean_colour, steps, 0.6, 0.7, off, rate)._replace(**more)


GAN, GUIDED, BOTH = ("adversarial", "critic"), ("correspondence",), ("paper", "small")
TRIALS = [
    *(Trial("cooc", preset, ("cooccurrence",), colours, 100) for preset in BOTH),
    Trial("cooc", "small", GAN, stripes, 400),
    in_full("cooc", ("cooccurrence", *GAN), 2000, 2e-4),
    Trial("expand", "small", ("l1",), colours, 100),
    Trial("expand", "small", ("style",), stripes, 200),
    Trial("expand", "small", GAN, stripes, 400),
    # An input's stripes show faintly through this generator, however it is trained.
    Trial("expand", "paper", GAN, stripes, 400, wrong=0.5),
    # The paper's batch norm of one crop takes away its colour, so its L1 is tried on one colour.
    in_full("expand", ("l1",), 200, 2e-3, "style"),
    in_full("expand", ("style",), 100, 5e-3, "l1", "adversarial"),
    Trial("texturenet", "paper", GUIDED, stripes, 200),
    Trial("texturenet", "small", GUIDED, stripes, 600),
    in_full("texturenet", GUIDED, 100, 5e-3, measure=colour_and_slopes),
    *(Trial("spade", preset, (x,), colours, 100) for x in ("l1", "content") for preset in BOTH),
    Trial("spade", "small", GAN, stripes, 400),
    in_full("spade", ("l1",), 100, 5e-3, "content", "adversarial"),
    in_full("spade", ("content",), 200, 5e-3, "l1", "adversarial"),
    in_full("spade", ("adversarial",), 200, 5e-3, "l1", "content"),
    in_full("spade", GUIDED, 200, 5e-3, "adversarial", first_step=5000),
]


@cache
def prepared(name: str, preset: str, full: bool) -> tuple[texjax.Model, Any, Any]:
    """Make a model, its first state, and one compiled step for any rate and loss weights."""

    def adam(rate: Any) -> optax.GradientTransformation | None:
        return optax.adam(rate, b1=0.5, b2=0.999 if full else 0.99) if preset == "paper" else None

    model = texjax.make_model(name, preset=preset, optimiser=adam(1.0), **NARROW[name, preset])

    @jax.jit
    def step(state: Any, rate: Any, factors: dict[str, Any]) -> Any:
        changed = model.replace(own_optimiser=adam(rate), loss_weights=(*factors.items(),))
        after, _ = changed.step(jax.random.fold_in(KEY, state.step), state)
        return after._replace(data={})  # or every step would copy the backbone

    if full:
        return model, model.init(KEY, OPPOSITES if name == "cooc" else ORANGE), step
    backbone = random_backbone("vgg19", "conv5_1", widest=8)
    progression = SIDES if name == "spade" else None
    # Each of its samples has all the exemplar's variance, so that must be even.
    toy = np.hstack((RED, RED) if (name, preset) == ("texturenet", "small") else HALVES)
    return model, model.init(KEY, toy, progression=progression, backbone=backbone), step


def cases(trial: Trial) -> Iterator[tuple[np.ndarray | None, np.ndarray]]:
    """Yield each guide, with the texture that it should give."""
    if trial.off is None:
        for number, half in enumerate(HALVES):
            guides = {"texturenet": None, "spade": np.full((4, 4, 1), number, np.float32)}
            yield guides.get(trial.model, half), half
    elif trial.model == "cooc":
        yield from ((crop, crop) for crop in (OPPOSITES[:32, :32], OPPOSITES[:32, -32:]))
    else:
        yield None, ORANGE


def error(trial: Trial, flipped: str | None = None) -> float:
    """Train, and take a median over five samples from the second half, as a GAN wavers."""
    model, first, step = prepared(trial.model, trial.preset, full := trial.off is not None)
    on = {term.name for term in model.terms if term.name not in (trial.off or ())}
    on &= on if full else {*trial.flipped, "critic", "penalty"}
    factors = {t.name: np.float32(-1 if t.name == flipped else t.name in on) for t in model.terms}
    state, errors = first._replace(step=jnp.int32(trial.first_step)), []
    for done in range(1, trial.steps + 1):
        state = jax.block_until_ready(step(state, trial.rate, factors))._replace(data=first.data)
        if 2 * done > trial.steps and done % (trial.steps // 10) == 0:
            weights = state.weights._replace(params=state.params["generator"])
            drawn = ((model.sample(KEY, weights, (64, 64), g), x) for g, x in cases(trial))
            errors.append([trial.measure(np.asarray(picture), x) for picture, x in drawn])
    medians = np.median(np.nan_to_num(errors, nan=9), axis=0)
    return medians.max() if full else medians.mean()


def main() -> int:
    parser = argparse.ArgumentParser("python -m experiments.learning", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="a model, preset or term that each trial must have"
    )
    words, failed = set(parser.parse_args().words), False
    for trial in (t for t in TRIALS if words <= {t.model, t.preset, *t.flipped}):
        right, wrong = error(trial), {name: error(trial, name) for name in trial.flipped}
        passed = right < trial.right and min(wrong.values()) >= trial.wrong
        flips = ", ".join(f"{value:.2f} with {name} flipped" for name, value in wrong.items())
        verdict = "passed" if passed else "FAILED"
        print(f"{verdict}: {trial.model} {trial.preset} has an error of {right:.2f}, and {flips}")
        failed |= not passed
    return failed


if __name__ == "__main__":
    sys.exit(main())
