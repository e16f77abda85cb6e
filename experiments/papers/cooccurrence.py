"""The experiments of Darzi et al. (2020), on the fast preset of cooc.

A generator learns the top two thirds of a texture. Conditions are those of crops of the last third.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

import texjax
from experiments.papers import ablation, common, measures
from experiments.papers.common import KEY, Options, Result, Row, Size
from texjax.training import cooc
from texjax.training.fast.painter import GRAIN
from texjax.training.fast.sketcher import CHANNELS
from texjax.training.parts import Parts

SIZES = {
    "side": Size(288, 192, "of each texture, which is three crops", 192),
    "steps": Size(2000, 2, "of each training"),
    "crops": Size(48, 4, "whose conditions are tried", 2),
    "rounds": Size(10, 2, "of the stability test"),
}
PATHS = {"generator": "a trained one, to measure on crops of the exemplar that it learned"}
SHOWN = 3
MODEL = texjax.make_model("cooc")


class Unconditional(nn.Module):
    critic: nn.Module

    def __call__(self, images: jax.Array, conditions: jax.Array) -> Any:
        return self.critic(images, 0 * conditions)


def blind_discriminator(parts: Parts) -> Parts:
    return parts._replace(discriminator=Unconditional(parts.discriminator))


def blind_painter(parts: Parts) -> Parts:
    def read(constants: Any, guide: Any, shape: tuple[int, int]) -> jax.Array:
        return 0 * parts.conditioning.read(constants, guide, shape)

    def example(key: jax.Array, state: Any, number: jax.Array) -> Any:
        seen = parts.sampler.example(key, state, number)
        return seen._replace(inputs=seen.inputs.at[..., CHANNELS:-GRAIN].set(0))

    return parts._replace(
        conditioning=parts.conditioning._replace(read=read),
        sampler=parts.sampler._replace(example=example),
    )


BLIND_DISCRIMINATOR = ablation.altered(MODEL, blind_discriminator)
# The condition neither steers the sketch nor reaches the painter.
BLIND_GENERATOR = ablation.altered(
    dataclasses.replace(MODEL, assemble=partial(cooc.fast, guide_weight=0.0)), blind_painter
)


class Subject(NamedTuple):
    name: str
    generator: texjax.Generator
    crops: np.ndarray

    def sample(self, number: int, guide: Any) -> np.ndarray:
        return np.asarray(
            self.generator.sample(jax.random.key(number), self.crops.shape[1:3], guide)
        )

    def samples(self, guides: Any, seed: int = 0) -> np.ndarray:
        return np.stack([self.sample(seed + n, guide) for n, guide in enumerate(guides)])

    def tensors(self, images: Any) -> np.ndarray:
        return np.stack([self.generator.condition(image) for image in images])


def subjects(options: Options) -> list[Subject]:
    """They are trained once for all the parts."""
    if "subjects" not in options:
        options.subjects = list(_subjects(options))
    return options.subjects


def _subjects(options: Options) -> Iterator[Subject]:
    side = options.side // 3
    if source := options.generator or (options.tiny and "cooc"):
        generator = texjax.load_generator(source)
        yield Subject(source, generator, crops_of(generator.exemplar, side, options.crops))
        return
    for name, texture in common.squares(options).items():
        state = MODEL.init(KEY, texture[:-side])
        ((_, generator),) = ablation.train_each(MODEL, state, options.steps, {"all": []})
        yield Subject(name, generator, crops_of(texture[-side:], side, options.crops))


def crops_of(image: Any, side: int, count: int) -> np.ndarray:
    if side > min(image.shape[:2]):
        raise texjax.InputError(
            f"the exemplar has no crop of {side} pixels. Give a smaller --side."
        )
    windows = np.lib.stride_tricks.sliding_window_view(np.asarray(image), (side, side), (0, 1))
    corners = np.random.default_rng(0).integers(windows.shape[:2], size=(count, 2))
    return np.moveaxis(windows[*corners.T], 1, -1)


def apart(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The L1 distance between tensors, from 0 to 2."""
    return abs(ours - theirs).sum(-1).mean((-2, -1))


def following(subject: Subject) -> tuple[Row, np.ndarray, np.ndarray]:
    """Each condition's sample, against it and against every other condition."""
    first, second = (subject.samples(subject.crops, seed) for seed in (0, len(subject.crops)))
    errors = apart(subject.tensors(first)[:, None], subject.tensors(subject.crops)[None])
    own, others = np.diag(errors), ~np.eye(len(errors), dtype=bool)
    real = crops_of(subject.generator.exemplar, first.shape[1], 32)
    row = {
        "L1 to its condition": own.mean(),
        "L1 to others": errors[others].mean(),
        "Nearer its own": (own[:, None] < errors)[others].mean(),
        "Diversity": abs(first - second).mean() / abs(np.diff(real, axis=0)).mean(),
    }
    return row, first, second


def spread(subject: Subject) -> np.ndarray:
    """Which crops to show: from the darkest to the lightest."""
    order = subject.crops.mean((1, 2, 3)).argsort()
    return order[np.linspace(0, len(order) - 1, SHOWN).astype(int)]


def fidelity(options: Options) -> Result:
    """Figure 1. Diversity is how two seeds' pixels differ, over how two real crops' do."""
    rows, pictures = [], []
    for subject in subjects(options):
        row, *seeds = following(subject)
        if not options.generator and not options.tiny:
            rows.append({"Texture": subject.name, "Conditions": "held out"} | row)
            learned = crops_of(subject.generator.exemplar, subject.crops.shape[1], options.crops)
            row = following(subject._replace(crops=learned))[0]
        rows.append({"Texture": subject.name, "Conditions": "learned"} | row)
        line = {}
        for place, number in enumerate(spread(subject), 1):
            line[f"crop {place}"] = subject.crops[number]
            line |= {f"{place}, seed {n}": fake[number] for n, fake in enumerate(seeds)}
        pictures.append(line)
    return Result(rows, common.sheet(pictures))


def novelty(options: Options) -> Result:
    """Figure 5, searching every place by pixels, and some crops by co-occurrence."""
    rows, pictures = [], []
    for subject in subjects(options):
        learned, side = np.asarray(subject.generator.exemplar), subject.crops.shape[1]
        fake = subject.samples(subject.crops)
        row: Row = {"Texture": subject.name}
        for size in side, side // 2:
            for label, images in ("Sample", fake), ("Real crop", subject.crops):
                found = measures.nearest(learned, images[:, :size, :size])[0]
                row[f"{label}, {size}²"] = found.mean()
        rows.append(row)
        known, shown = crops_of(learned, side, 4 * options.crops), fake[spread(subject)]
        alike = apart(subject.tensors(shown)[:, None], subject.tensors(known)[None]).argmin(1)
        line = {}
        for n, (top, left) in enumerate(measures.nearest(learned, shown)[1]):
            line[f"sample {n + 1}"] = shown[n]
            line[f"{n + 1}, by pixels"] = learned[top : top + side, left : left + side]
            line[f"{n + 1}, by tensor"] = known[alike[n]]
        pictures.append(line)
    return Result(rows, common.sheet(pictures))


def stability(options: Options) -> Result:
    """Figure 6: each sample's tensor is the next one's condition, with the same noise."""
    rows, pictures = [], []
    for subject in subjects(options):
        history, shown = [subject.crops], spread(subject)
        for _ in range(options.rounds):
            history.append(subject.samples(history[-1]))
        tensors = np.stack([subject.tensors(images) for images in history])
        drifts, steps = (apart(tensors[1:], x).mean(1) for x in (tensors[:1], tensors[:-1]))
        for n in range(options.rounds):
            rows.append({"Texture": subject.name, "Round": n + 1})
            for name, errors in ("L1 to its input", steps), ("L1 to the first crop", drifts):
                rows[-1] |= {name: errors[n], f"{name}, % more": 100 * (errors[n] / errors[0] - 1)}
        captions = "crop", *(f"round {n}" for n in range(1, len(history)))
        pictures += [dict(zip(captions, np.stack(history)[:, n], strict=True)) for n in shown[::2]]
    return Result(rows, common.sheet(pictures))


def ablations(options: Options) -> Result:
    """Figure 12: no condition at either network in turn, and no co-occurrence loss."""
    rows: list[Row] = []
    pictures = []
    for subject in subjects(options):
        generators, learned = {"all": subject.generator}, subject.generator.exemplar
        constants = subject.generator.weights.constants
        for model, known, lacking in (
            (MODEL, constants, {"no loss": ["cooccurrence"]}),
            (BLIND_DISCRIMINATOR, constants, {"blind discriminator": []}),
            (BLIND_GENERATOR, None, {"blind generator": []}),  # it has other dual potentials
        ):
            state = model.init(KEY, learned, constants=known)
            generators |= ablation.train_each(model, state, options.steps, lacking)
        pictures += (block := [{"crop": subject.crops[n]} for n in spread(subject)])
        for variant, generator in generators.items():
            row, fake, _ = following(subject._replace(generator=generator))
            rows.append({"Texture": subject.name, "Variant": variant} | row)
            for line, number in zip(block, spread(subject), strict=True):
                line[variant] = fake[number]
    return Result(common.with_means(rows, "Variant"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts, tiny = (fidelity, novelty, stability, ablations), ["fidelity", "novelty", "stability"]
    return common.run("cooccurrence", __doc__, parts, SIZES, arguments, tiny=tiny, paths=PATHS)


if __name__ == "__main__":
    main()
