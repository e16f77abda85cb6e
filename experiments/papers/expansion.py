"""The experiments of Zhou et al. (2018), on the small preset of expand."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

import texjax
from experiments.papers import ablation, common
from experiments.papers.common import KEY, Options, Result, Size
from experiments.papers.measures import likeness, sources

SIZES = {
    "side": Size(216, 128, "of each texture", 128),
    "steps": Size(2000, 2, "of each training"),
    "rounds": Size(4, 2, "of the stress test"),
}
PATHS = {"generator": "a trained one, for the stress test"}
SHOWN = 192  # the side of the part of a result that a figure has
MODEL = texjax.make_model("expand", preset="small")

LOSSES = {
    "all": (),
    "no adversarial": ("adversarial",),
    "no L1": ("l1",),
    "no style": ("style",),
    "adversarial alone": ("l1", "style"),
}


@cache
def with_levels(levels: int) -> texjax.Model:
    """Return the model with a discriminator of this depth."""

    def networks(_: Any, constants: Any) -> dict[str, Any]:
        both = MODEL.networks(constants)
        return both | {"critic": both["critic"].clone(depth=levels)}

    return ablation.altered(MODEL, networks=networks)


def trained(options: Options, name: str, levels: int, variants: Iterable[str]) -> dict[str, Any]:
    """A generator for each of `variants`. None is trained twice."""
    kept = vars(options).setdefault("trained", {}).setdefault(name, {})
    if missing := {
        variant: LOSSES[variant] for variant in variants if (levels, variant) not in kept
    }:
        model = with_levels(levels)
        state = model.init(KEY, common.squares(options)[name])
        for variant, generator in ablation.train_each(model, state, options.steps, missing):
            kept[levels, variant] = generator.replace(model=MODEL)
    return {variant: kept[levels, variant] for variant in variants}


def compared(generators: dict[str, dict[str, texjax.Generator]]) -> Result:
    rows, pictures = [], []
    for name, variants in generators.items():
        exemplar = np.asarray(next(iter(variants.values())).exemplar)
        pictures.append({name: exemplar[:SHOWN, :SHOWN]})
        for variant, generator in variants.items():
            result = np.asarray(generator.sample(KEY))
            row = likeness(exemplar, result)
            row["Colour distance"] = sources(exemplar, result[:288, :288])["Colour distance"]
            rows.append({"Texture": name, "Variant": variant} | row)
            pictures[-1][variant] = result[:SHOWN, :SHOWN]
    return Result(common.with_means(rows, "Variant"), common.sheet(pictures))


def losses(options: Options) -> Result:
    """Figure 10: the losses removed in turn."""
    return compared({name: trained(options, name, 3, LOSSES) for name in common.squares(options)})


def patches(options: Options) -> Result:
    """Figure 11: the side of the discriminator's largest patch."""

    def each(name: str) -> dict[str, texjax.Generator]:
        return {
            f"patch {(6 << n) - 2}": trained(options, name, n, ["all"])["all"] for n in (2, 3, 4)
        }

    return compared({name: each(name) for name in common.squares(options)})


def stress(options: Options) -> Result:
    """Figure 12: a random crop of each result, of the first input's size, is the next input."""
    if source := options.generator or (options.tiny and "expand-small"):
        generators = {source: texjax.load_generator(source)}
    else:
        generators = {n: trained(options, n, 3, ["all"])["all"] for n in common.squares(options)}
    rows, pictures = [], []
    for name, generator in generators.items():
        side = min(options.side, *generator.exemplar.shape[:2])
        image = first = np.asarray(generator.exemplar)[:side, :side]
        pictures.append({name: first[:SHOWN, :SHOWN]})
        for number in range(1, options.rounds + 1):
            key_sample, key_crop = jax.random.split(jax.random.key(number))
            expanded = generator.sample(key_sample, guide=image)
            image = np.asarray(texjax.random_crop(key_crop, expanded, side))
            rows.append({"Texture": name, "Round": number} | likeness(first, image))
            pictures[-1][f"round {number}"] = image[:SHOWN, :SHOWN]
    return Result(common.with_means(rows, "Round"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts = losses, patches, stress
    return common.run("expansion", __doc__, parts, SIZES, arguments, tiny=["stress"], paths=PATHS)


if __name__ == "__main__":
    main()
