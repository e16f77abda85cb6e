"""The experiments of Darzi et al. (2020), on the small preset of cooc.

As in the paper, the conditions are those of random crops, which overlap those that were trained on
and are none of them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

import texjax
from experiments.papers import ablation, common, measures
from experiments.papers.common import KEY, Options, Result, Row, Size
from texjax.training.conditions import extremes

SIZES = {
    "side": Size(216, 128, "of each texture", 128),
    "steps": Size(2000, 2, "of each training"),
    "crops": Size(48, 4, "whose conditions are tried", 2),
    "rounds": Size(10, 2, "of the stability test"),
}
PATHS = {"generator": "a trained one, to measure in place of training"}
SHOWN = 3
CROP = 96
MODEL = texjax.make_model("cooc", preset="small")


def judge_blind(_: Any, network: nn.Module, images: jax.Array, told: Any, train: bool) -> Any:
    return MODEL.discriminate(network, images, jax.tree.map(jax.numpy.zeros_like, told), train)


def paint_blind(_: Any, network: nn.Module, cells: jax.Array, train: bool) -> jax.Array:
    return MODEL.generate(network, cells.at[..., MODEL.geometry.noise :].set(0), train)


VARIANTS = {
    "all": (MODEL, []),
    "no loss": (MODEL, ["cooccurrence"]),
    "blind discriminator": (ablation.altered(MODEL, discriminate=judge_blind), []),
    "blind generator": (ablation.altered(MODEL, generate=paint_blind), []),
}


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


def subjects(options: Options) -> Iterator[Subject]:
    if source := options.generator or (options.tiny and "cooc-small"):
        generator = texjax.load_generator(source)
        yield Subject(source, generator, crops_of(generator.exemplar, CROP, options.crops))
    else:
        yield from (trained(options, name, "all") for name in common.squares(options))


def trained(options: Options, name: str, variant: str) -> Subject:
    """None is trained twice."""
    kept, (model, lacking) = vars(options).setdefault("trained", {}), VARIANTS[variant]
    if (name, variant) not in kept:
        texture = common.squares(options)[name]
        state = model.init(KEY, texture)
        ((_, generator),) = ablation.train_each(model, state, options.steps, {variant: lacking})
        kept[name, variant] = Subject(name, generator, crops_of(texture, CROP, options.crops))
    return kept[name, variant]


def crops_of(image: Any, side: int, count: int) -> np.ndarray:
    if side > min(image.shape[:2]):
        raise texjax.InputError(f"the exemplar has no crop of {side} pixels. Give a larger one.")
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
        rows.append({"Texture": subject.name} | row)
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
    """Figure 6: each sample's tensor is the next one's condition, with the same noise.

    Variety is how far the crops' tensors still are from one another, over how far they were.
    """
    rows, pictures = [], []
    for subject in subjects(options):
        history, shown = [subject.crops], spread(subject)
        for _ in range(options.rounds):
            history.append(subject.samples(history[-1]))
        tensors = np.stack([subject.tensors(images) for images in history])
        drifts, steps = (apart(tensors[1:], x).mean(1) for x in (tensors[:1], tensors[:-1]))
        variety = apart(tensors[:, None], tensors[:, :, None]).mean((1, 2))
        for n in range(options.rounds):
            rows.append({"Texture": subject.name, "Round": n + 1})
            rows[-1]["Variety"] = variety[n + 1] / variety[0]
            for name, errors in ("L1 to its input", steps), ("L1 to the first crop", drifts):
                rows[-1] |= {name: errors[n], f"{name}, % more": 100 * (errors[n] / errors[0] - 1)}
        captions = "crop", *(f"round {n}" for n in range(1, len(history)))
        pictures += [dict(zip(captions, np.stack(history)[:, n], strict=True)) for n in shown[::2]]
    return Result(rows, common.sheet(pictures))


def morphs(options: Options) -> Result:
    """Figure 4: from one extreme to the other in 25 frames. Steps are RMS changes, in 0..255."""
    rows, pictures = [], []
    for name, generator, _ in subjects(options):
        frames = np.stack([*texjax.morph(KEY, generator, *extremes(generator), (CROP, CROP))])
        steps = 255 * np.sqrt(np.mean(np.diff(frames, axis=0) ** 2, (1, 2, 3)))
        whole = 255 * np.sqrt(np.mean((frames[-1] - frames[0]) ** 2))
        rows.append({"Texture": name, "Mean step": steps.mean(), "Largest step": steps.max()})
        rows[-1]["End to end"] = whole
        pictures.append({f"frame {n + 1}": frames[n] for n in range(0, len(frames), 3)})
    return Result(rows, common.sheet(pictures))


def ablations(options: Options) -> Result:
    """Figure 12: no condition at either network in turn, and no co-occurrence loss."""
    rows: list[Row] = []
    pictures = []
    for name in common.squares(options):
        whole = trained(options, name, "all")
        pictures += (block := [{"crop": whole.crops[n]} for n in spread(whole)])
        for variant in VARIANTS:
            row, fake, _ = following(trained(options, name, variant))
            rows.append({"Texture": name, "Variant": variant} | row)
            for line, number in zip(block, spread(whole), strict=True):
                line[variant] = fake[number]
    return Result(common.with_means(rows, "Variant"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts = fidelity, novelty, stability, morphs, ablations
    tiny = [part.__name__ for part in parts[:-1]]
    return common.run("cooccurrence", __doc__, parts, SIZES, arguments, tiny=tiny, paths=PATHS)


if __name__ == "__main__":
    main()
