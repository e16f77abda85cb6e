"""The experiments of Sendik and Cohen-Or (2017), on deep correlations."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import texjax
from experiments.papers import common
from experiments.papers.common import KEY, Options, Result, Size
from experiments.papers.measures import likeness

SIZES = {
    "side": Size(112, 64, "of each texture", 32),
    "steps": Size(100, 40, "of L-BFGS, in terms and smoothness"),
    "rounds": Size(10, 2, "of the stress test"),
}
POOLS = "pool1", "pool2", "pool3", "pool4"


class Weights(NamedTuple):
    """Of equation 12's terms, each relative to its target, so that they suit any VGG-19."""

    gram: float = 1.0
    correlation: float = 1.0
    diversity: float = 0.002
    smoothness: float = 0.002
    normalised: bool = True  # a correlation is divided by the area that overlaps at its offset


def objective(
    vgg: texjax.Backbone, weights: Weights, wanted: dict[str, jax.Array], image: jax.Array
) -> jax.Array:
    found = vgg(image, wanted, pooling="average", padding="reflect")
    grams = [texjax.gram_loss(found[name], wanted[name]) for name in POOLS if name in wanted]
    ours, theirs = (texjax.deep_correlation_matrix(each["pool2"]) for each in (found, wanted))
    shares = [1 - abs(np.arange(side) - side // 2) / side for side in theirs.shape[:2]]
    errors = (ours - theirs) * jnp.where(weights.normalised, 1, np.outer(*shares)[..., None])
    variance = jnp.var(wanted["conv1_1"]) + 1e-12
    return (
        weights.gram * sum(grams)
        + weights.correlation * jnp.mean(errors**2) / (jnp.var(theirs, (0, 1)).mean() + 1e-12)
        + weights.diversity * texjax.diversity_loss(found["pool2"], wanted["pool2"])
        + weights.smoothness * texjax.smoothness_loss(found["conv1_1"] / jnp.sqrt(variance))
    )


def vary(options: Options, variants: Mapping[str, Weights]) -> Result:
    """Each variant starts from the same faint noise, and has the exemplar's size."""
    vgg, rows, pictures = texjax.load_vgg19(), [], []
    layers = "conv1_1", *POOLS[: 2 if options.tiny else None]
    for name, exemplar in common.squares(options).items():
        wanted = jax.jit(lambda vgg, x: vgg(x, layers, pooling="average", padding="reflect"))(
            vgg, exemplar
        )
        start = np.float32(
            np.random.default_rng(0).normal(exemplar.mean((0, 1)), 0.01, exemplar.shape)
        )
        pictures.append({name: exemplar})
        for variant, weights in variants.items():
            loss = Partial(objective, vgg, weights, wanted)
            result = np.asarray(texjax.optimise(KEY, start, loss, steps=options.steps))
            checks = [np.diff(np.diff(x, axis=0), axis=1).std() + 1e-9 for x in (result, exemplar)]
            alike = np.corrcoef(result.mean(-1).ravel(), exemplar.mean(-1).ravel())[0, 1]
            found = likeness(exemplar, result) | {
                "Checker": checks[0] / checks[1],
                "In place": alike,
            }
            rows.append({"Texture": name, "Variant": variant} | found)
            pictures[-1][variant] = result
    return Result(common.with_means(rows, "Variant"), common.sheet(pictures))


def terms(options: Options) -> Result:
    """Figures 8 and 9: each term removed in turn, and correlations left unnormalised."""
    variants = {
        "all": Weights(),
        "no Gram": Weights(gram=0.0),
        "no correlation": Weights(correlation=0.0),
        "no diversity": Weights(diversity=0.0),
        "no smoothness": Weights(smoothness=0.0),
        "unnormalised": Weights(normalised=False),
    }
    return vary(options, variants)


def smoothness(options: Options) -> Result:
    """Figure 7: four weights, each ten times the last."""
    return vary(options, {f"weight {w}": Weights(smoothness=w) for w in (0.02, 0.2, 2.0, 20.0)})


def larger(options: Options) -> Result:
    """Section 3.1: a result of twice the exemplar's side, by the fast presets."""
    vgg, shape, rows, pictures = texjax.load_vgg19(), (2 * options.side,) * 2, [], []
    for name, exemplar in common.squares(options).items():
        pictures.append({name: exemplar})
        for method in "deepcorr", "gram":
            result = np.asarray(
                texjax.synthesize(KEY, exemplar, shape, method=method, backbone=vgg)
            )
            rows.append({"Texture": name, "Method": method} | likeness(exemplar, result))
            pictures[-1][method] = result
    return Result(common.with_means(rows, "Method"), common.sheet(pictures))


def stress(options: Options) -> Result:
    """Figures 16 and 17: each result of the fast preset is the next one's exemplar."""
    vgg, rows, pictures = texjax.load_vgg19(), [], []
    for name, exemplar in common.squares(options).items():
        pictures.append({name: (image := exemplar)})
        for number, key in enumerate(jax.random.split(KEY, options.rounds), 1):
            image = texjax.synthesize(key, image, image.shape[:2], method="deepcorr", backbone=vgg)
            rows.append({"Texture": name, "Round": number} | likeness(exemplar, image))
            if number in (1, 2, 3, 7, options.rounds):
                pictures[-1][f"round {number}"] = image
    return Result(common.with_means(rows, "Round"), common.sheet(pictures))


def main(arguments: Sequence[str] | None = None) -> dict[str, Result]:
    parts = terms, smoothness, larger, stress
    return common.run("deep_correlations", __doc__, parts, SIZES, arguments, tiny=["terms"])


if __name__ == "__main__":
    main()
